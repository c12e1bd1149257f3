"""What `sensitivity` finds, and its report."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from tvws_abm.results.batch import StoredRuns
from tvws_abm.results.words import MEASURES
from tvws_abm.scenario.loading import Scenario, Setting
from tvws_abm.text.layout import Report, Reported, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OUTPUTS = ("operator_utility", "mean_user_utility", "welfare", "reserved", "mu0", "updates", "slots")
CHANCE = "seed"


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Reported):
    scenario: Scenario
    samples: int
    _setting: Setting
    _varied: list[str]  # each key with its range or choices, in words
    _cut_off: int  # runs whose last episode did not settle
    indices: pd.DataFrame
    _runs: StoredRuns

    @cached_property
    def runs(self) -> pd.DataFrame:
        """A row for each run and episode."""
        return self._runs.table()

    def _without_indices(self) -> dict[str, str]:
        """The outputs that have none, each with the reason."""
        reasons = dict.fromkeys(self.indices["output"][self.indices["total"].isna()], "never varies")
        if self._cut_off:
            reasons |= dict.fromkeys(("updates", "slots"), f"not known, since {self._cut_off:,} runs did not settle")
        return reasons

    def figure(self) -> "Figure":
        """The inputs of each output, ranked by their total index."""
        from tvws_abm.results.figures.sensitivity import sensitivity_figure

        return sensitivity_figure(self.indices, self._setting.title, self.samples, self._without_indices())

    def _report(self) -> Report:
        return sensitivity_report(self)


def _index(row: Any, order: str) -> str:
    value, low, high = (round(getattr(row, order + end), 2) + 0.0 for end in ("", "_ci_low", "_ci_high"))
    return f"{value:.2f} ({low:.2f} to {high:.2f})"


def sensitivity_report(result: Sensitivity) -> Report:
    yield f"{result.scenario.name}: Sobol indices of the last episode, from {result.samples:,} samples."
    yield from result._setting.lines
    yield f"Varied: {'; '.join(result._varied)}."
    yield "First is the share of an output's variance that an input explains alone. Total adds its interactions."
    yield "In brackets is the 95% interval."
    yield ""
    ranked = {
        output: list(rows.dropna().sort_values("total", ascending=False, kind="stable").itertuples())
        for output, rows in result.indices.groupby("output", sort=False)
    }
    rows = [
        (output if row is own[0] else "", row.key, _index(row, "first"), _index(row, "total"))
        for output, own in ranked.items()
        for row in own
    ]
    if rows:
        yield from (
            Table(["Output", "Input", "First", "Total"], rows, text_columns=2, labels=2, most_rows=len(rows)),
            "",
        )
    yield from (f"{output}: {reason}." for output, reason in result._without_indices().items())
    # Neighbors in the ranking are told apart if their intervals do not overlap.
    if unclear := [output for output, own in ranked.items() if own and own[0].total_ci_low <= own[1].total_ci_high]:
        yield f"The samples are too few to rank the top two inputs of {', '.join(unclear)}. Raise --samples."
    if main := next((output for output, own in ranked.items() if own), None):
        top, second = ranked[main][:2]
        what, other = ("chance (the seed)" if row.key == CHANCE else row.key for row in (top, second))
        if main in unclear:
            yield f"For {MEASURES[main].prose}, {what} and {other} come first, in an order that is not yet sure."
        else:
            what = what.capitalize() if top.key == CHANCE else what
            yield f"{what} matters most for {MEASURES[main].prose}, with a total index of {top.total:.2f}."
