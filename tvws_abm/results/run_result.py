"""The tables of one run."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from tvws_abm.layout import Report, Reported
from tvws_abm.results.folder import PathText, save
from tvws_abm.scenario.loading import Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class RunResult(Reported):
    scenario: Scenario
    episodes: pd.DataFrame
    slots: pd.DataFrame
    users: pd.DataFrame
    types: pd.DataFrame
    policy: str | None  # the class name of a caller's own policy
    user: dict[str, float] | None  # the names and weights of a caller's own user classes

    @property
    def as_in_the_paper(self) -> bool:
        """Whether the users behaved as the theory assumes."""
        users = self.scenario.spec.users
        stock = set(self.users["rule"].unique()) <= {"best_response", "fixed"} and not users.min_gain
        return stock and bool(self.episodes["settled"].all())

    def figure(self) -> "Figure":
        """μ0, μ1 and the utilities over time."""
        from tvws_abm.results.run_figures import convergence_figure

        return convergence_figure(self.scenario.name, self.slots, self.episodes)

    def learning_figure(self) -> "Figure":
        """The operator's belief beside the truth, and its regret."""
        from tvws_abm.results.run_figures import learning_figure

        return learning_figure(self.scenario, self.episodes, self.types)

    def _report(self) -> Report:
        from tvws_abm.results.reports.run import run_report

        return run_report(self)

    def save(self, out: PathText, *, pdf: bool = False) -> Path:
        """Write the results folder, which must be new or empty. With `pdf`, figures also come as PDF."""
        figures = {"convergence": self.figure} | ({"learning": self.learning_figure} if shows_regret(self) else {})
        facts = {
            "seed": self.scenario.seed,
            "policy": self.policy,
            "user": self.user,
            "scenario": self.scenario.to_dict(),
        }
        tables = {"episodes": self.episodes, "slots": self.slots, "users": self.users, "types": self.types}
        return save(out, "run", facts, tables, figures, pdf)


def shows_regret(result: RunResult) -> bool:
    """Regret is worth showing where the operator has something to learn, or to keep up with."""
    spec = result.scenario.spec
    return bool(spec.operator.policy == "learn" or spec.events or spec.turnover or result.policy)
