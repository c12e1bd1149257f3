"""The tables of one run."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from tvws_abm.results.folder import PathText, save
from tvws_abm.scenario.loading import Scenario
from tvws_abm.scenario.manifest import manifest_text
from tvws_abm.theory.menus import Menu

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from tvws_abm.simulation.model import Finished


@dataclass(frozen=True, eq=False)
class RunResult:
    scenario: Scenario
    episodes: pd.DataFrame = field(repr=False)
    slots: pd.DataFrame = field(repr=False)
    users: pd.DataFrame = field(repr=False)
    types: pd.DataFrame = field(repr=False)
    policy: str | None  # the class name of a caller's own policy

    def figure(self) -> "Figure":
        """μ0, μ1 and the utilities over time."""
        from tvws_abm.results.run_figures import convergence_figure

        return convergence_figure(self.scenario.name, self.slots, self.episodes)

    def learning_figure(self) -> "Figure":
        """The operator's belief beside the truth, and its regret."""
        from tvws_abm.results.run_figures import learning_figure

        return learning_figure(self.scenario, self.episodes, self.types)

    def save(self, out: PathText) -> Path:
        """Write the results folder, which must be new or empty."""
        figures = {"convergence.png": self.figure()}
        if shows_regret(self):
            figures["learning.png"] = self.learning_figure()
        manifest = manifest_text("run", seed=self.scenario.seed, policy=self.policy, scenario=self.scenario.to_dict())
        tables = {"episodes": self.episodes, "slots": self.slots, "users": self.users, "types": self.types}
        return save(out, manifest, tables, figures)


def shows_regret(result: RunResult) -> bool:
    """Regret is worth showing where the operator has something to learn, or to keep up with."""
    spec = result.scenario.spec
    return bool(spec.operator.policy == "learn" or spec.events or spec.turnover or result.policy)


def menu_columns(menu: Menu) -> dict[str, list[float]]:
    """The plan meant for each type."""
    plans = [menu.open_to(type_index)[0] for type_index in range(len(menu.market.types))]
    return {"queries": [plan.queries for plan in plans], "price": [float(plan.price) for plan in plans]}


def type_table(finished: Sequence["Finished"]) -> pd.DataFrame:
    """Each type at each episode's end."""
    columns: dict[str, list[float]] = {}
    for row, decision, game, outcome in finished:
        episode: dict[str, Sequence[float]] = {
            "episode": [row.episode] * len(game.counts),
            "type": list(map(float, game.market.types)),
            "users": game.counts,
            "believed": decision.believed.counts,
            "registered": outcome.registered,
            "buyers": outcome.buyers,
        }
        for name, values in (episode | menu_columns(outcome.menu)).items():
            columns.setdefault(name, []).extend(values)
    return pd.DataFrame(columns)
