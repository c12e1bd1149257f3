"""What `sensitivity` finds, and its report."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from tvws_abm.results.market import StudySetting
from tvws_abm.results.words import measure_for
from tvws_abm.scenario.loading import Scenario
from tvws_abm.studies.batch.result import StoredRuns
from tvws_abm.text.layout import Report, Reported, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OUTPUTS = ("operator_utility", "mean_user_utility", "welfare", "reserved", "mu0", "updates", "slots")
CHANCE = "seed"  # the name under which chance is listed among the inputs


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Reported):
    """What `sensitivity` returns: the Sobol indices, the runs, the report and the figure."""

    scenario: Scenario
    samples: int
    _most_samples: int  # the most samples that a study with this many keys may have
    _setting: StudySetting
    _varied: list[str]  # each key with its range or choices, in words
    _lacking: dict[str, int]  # for each output, how many runs gave no number for it in their last episode
    _herded: int  # in how many runs the users herded in the last episode
    indices: pd.DataFrame
    _runs: StoredRuns

    @cached_property
    def runs(self) -> pd.DataFrame:
        """A row for each run and episode."""
        return self._runs.table()

    def _without_indices(self) -> dict[str, str]:
        """The outputs that have no indices, each with the reason."""
        reasons = dict.fromkeys(self.indices["output"][self.indices["total"].isna()], "never varies")
        for output, runs in self._lacking.items():
            if runs and output in ("updates", "slots"):
                reasons[output] = f"not known, since {runs:,} runs did not settle"
            elif runs and self._herded:
                reasons[output] = f"not known, since users herded in {self._herded:,} runs"
            elif runs:
                reasons[output] = f"not known, since it was undefined in {runs:,} runs"
        return reasons

    def figure(self) -> "Figure":
        """The inputs of each output, ranked by their total index."""
        from tvws_abm.studies.sensitivity.figure import sensitivity_figure

        return sensitivity_figure(self.indices, self._setting.title, self.samples, self._without_indices())

    def _report(self) -> Report:
        return sensitivity_report(self)


def _index(row: Any, order: str) -> str:
    """A Sobol index with its interval. `order` is "first" or "total"."""
    # Adding 0.0 turns −0.0 into 0.0.
    value, low, high = (round(getattr(row, order + end), 2) + 0.0 for end in ("", "_ci_low", "_ci_high"))
    return f"{value:.2f} ({low:.2f} to {high:.2f})"


def sensitivity_report(result: Sensitivity) -> Report:
    yield f"{result.scenario.name}: Sobol indices of the last episode, from {result.samples:,} samples."
    yield from result._setting.lines
    yield f"Varied: {'; '.join(result._varied)}."
    yield "First is the share of an output's variance that an input explains alone. Total adds its interactions."
    yield "In brackets is a cautious 95% interval: the estimates are mostly closer than it suggests."
    yield ""
    ranked = {
        str(output): list(rows.sort_values("total", ascending=False, kind="stable").itertuples())
        for output, rows in result.indices.dropna().groupby("output", sort=False)
    }
    rows = [
        (output if row is inputs[0] else "", row.key, _index(row, "first"), _index(row, "total"))
        for output, inputs in ranked.items()
        for row in inputs
    ]
    if rows:
        yield Table(["Output", "Input", "First", "Total"], rows, text_columns=2, labels=2, most_rows=len(rows))
        yield ""
    for output, reason in result._without_indices().items():
        yield f"{output}: {reason}."
    if result._herded:
        yield "An index needs every run. Keep users.activity low enough for all to settle; a batch shows how low."
    yield from _verdict(result, ranked)


def _verdict(result: Sensitivity, ranked: dict[str, list[Any]]) -> Report:
    """The report's closing lines: which input matters most, and whether the samples suffice to say so.

    `ranked` has each output's rows of `indices`, with the highest total index first.
    Two inputs are ranked for sure if their intervals do not overlap.
    """
    unclear = [output for output, (top, second, *_) in ranked.items() if top.total_ci_low <= second.total_ci_high]
    if unclear:
        more = min(4 * result.samples, result._most_samples)  # four times the samples halve an interval
        advice = "Vary fewer keys, to allow more."
        if more > result.samples:
            advice = f"Try --samples {more} in a new --out."
        yield f"The samples are too few to rank the top two inputs of {', '.join(unclear)} for sure. {advice}"
    if ranked:
        output, (top, second, *_) = next(iter(ranked.items()))
        first, other = ("chance (the seed)" if row.key == CHANCE else row.key for row in (top, second))
        if output in unclear:
            yield f"For {measure_for(output).prose}, {first} and {other} come first, in an order that is not yet sure."
        else:
            if top.key == CHANCE:
                first = first.capitalize()
            yield f"{first} matters most for {measure_for(output).prose}, with a total index of {top.total:.2f}."
