"""The tables of one run, and its report."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from tvws_abm import limits
from tvws_abm.results.folder import PathText, save
from tvws_abm.results.tables import by_type_group
from tvws_abm.results.words import event_in_words, menu_in_words
from tvws_abm.scenario.loading import Scenario, devices_read, headline, papers_users, rules_in_words
from tvws_abm.text.layout import Report, Reported, Table, amount
from tvws_abm.theory.equilibria import equilibria
from tvws_abm.theory.market import Prices
from tvws_abm.theory.search import best_forecast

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
        return papers_users(self.scenario, self.user) and bool(self.episodes["settled"].all())

    def figure(self) -> "Figure":
        """μ0, μ1 and the utilities over time."""
        from tvws_abm.results.figures.run import convergence_figure

        return convergence_figure(self.scenario.name, self.slots, self.episodes)

    def learning_figure(self) -> "Figure":
        """The operator's belief beside the truth, and its regret."""
        from tvws_abm.results.figures.run import learning_figure

        return learning_figure(self.scenario, self.episodes, self.types)

    def _report(self) -> Report:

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


CLEARLY_MORE = 0.02


def run_report(result: RunResult) -> Report:
    episodes, spec = result.episodes, result.scenario.spec
    yield f"{headline(result.scenario)}, policy {result.policy or spec.operator.policy}, seed {spec.seed}"
    yield from devices_read(result.scenario)
    if rules := rules_in_words(result.scenario, result.user):
        yield f"{rules} The forecast assumes the paper's users."
    yield ""
    yield _episode_table(episodes, with_regret=shows_regret(result))
    yield ""
    for event in [event for event in spec.events or () if event.episode <= len(episodes)][:10]:
        yield f"From episode {event.episode}. {event_in_words(event.set)}."
    yield from _why_not_nash(result)
    last = result.types[result.types["episode"] == len(episodes)]
    yield f"At the end of episode {len(episodes)}:"
    groups = by_type_group(last, ["registered"])
    who = [f"{n:,} of type {name}" for name, n in zip(groups["type"], groups["registered"], strict=True) if n]
    yield f"  Registered: {', '.join(who) or 'nobody'}."
    yield f"  Menu: {menu_in_words(last)}; {episodes['buyers'].iloc[-1]:,} bought."
    users = result.users[result.users["episode"] == len(episodes)]
    if users["rule"].nunique() > 1:
        yield from ("", _rule_table(users))
    if (last["believed"] != last["users"]).any():
        if result.policy and spec.information == "incomplete":
            yield (
                "  That menu was designed for the users that the policy believed in, who are not those present. "
                "A policy is told of these only if its class sets informed = True."
            )
    elif (better := _with_optimal_contract(result)) is not None:
        yield f"  The optimal contract would earn {amount(better)} here: try --set operator.contract=optimal"


def _why_not_nash(result: RunResult) -> Iterator[str]:
    episodes, users = result.episodes, result.scenario.spec.users
    if cut := episodes["episode"][~episodes["settled"]].tolist():
        which = f"Episode {cut[0]}" if len(cut) == 1 else f"{len(cut):,} of {len(episodes):,} episodes"
        limit = f"users.max_rounds ({users.max_rounds or limits.DEFAULT_ROUNDS:,} rounds of N slots)"
        yield f"{which} did not settle, and ended at {limit}. The figures are those of that moment."
    if not episodes["nash"][episodes["settled"]].all():
        if users.behavior == "fixed":
            yield "Fixed users do not compare schemes, so some could gain by switching: that is why Nash is no."
        else:
            most = amount(episodes["max_gain"][episodes["settled"]].max())
            yield f"Where Nash is no, a user could gain up to {most} by switching, but its rule keeps it in place."


def _rule_table(users: pd.DataFrame) -> Table:
    rows = (
        [rule, f"{len(its):,}", amount(its["type"].mean(), 2)]
        + [f"{(its['choice'] == choice).sum():,}" for choice in ("registered", "plan")]
        + [amount(its[column].mean()) for column in ("paid", "utility")]
        for rule, its in users.groupby("rule")
    )
    return Table(["Rule", "Users", "Mean θ", "Registered", "Plans", "Mean paid", "Mean utility"], rows, text_columns=1)


def _episode_table(episodes: pd.DataFrame, with_regret: bool) -> Table:
    any_cut = not episodes["settled"].all()
    headings = [
        "Ep.",
        "B_R",
        "Fee",
        "μ0",
        "μ1",
        "Updates",
        "Slots",
        *["Settled"] * any_cut,
        "Nash",
        "DO\nforecast",
        "DO\nrealized",
        "Mean SU\nutility",
    ]
    rows = (
        [
            row.episode,
            f"{row.reserved:.10g}",
            f"{row.fee:.10g}",
            *(f"{count:,}" for count in (row.mu0, row.mu1, row.updates, row.slots)),
            *["yes" if row.settled else "no"] * any_cut,
            "yes" if row.nash else "no",
            *map(amount, (row.forecast_utility, row.operator_utility, row.mean_user_utility)),
            *[amount(row.regret, 2)] * with_regret,
        ]
        for row in episodes.itertuples()
    )
    return Table(headings + ["Regret"] * with_regret, rows)


def _with_optimal_contract(result: RunResult) -> float | None:
    """What the optimal contract would at least have earned in the last episode, if that is clearly more."""
    last, policy = result.episodes.iloc[-1], result.scenario.spec.operator.policy
    regime = result.scenario.timeline.at(last.episode)
    pricing = regime.pricing
    if pricing.contract == "optimal" or pricing.market.complete or policy == "learn" or not result.as_in_the_paper:
        return None
    pricing = replace(pricing, contract="optimal")
    counts = tuple(result.types["users"][result.types["episode"] == last.episode].tolist())
    # Where the operator did not choose these prices for Algorithm 2, a gain from other prices is not the contract's.
    chosen = (
        policy == "optimize"
        and not (result.policy or regime.prices)
        and (last.episode > 1 or not result.scenario.timeline.opening)
    )
    prices = best_forecast(pricing, counts, None).prices if chosen else Prices.of(last.reserved, last.fee)
    earned = float(equilibria(pricing.game(counts), prices).utility[0])
    return earned if earned > last.operator_utility + CLEARLY_MORE * abs(last.operator_utility) else None
