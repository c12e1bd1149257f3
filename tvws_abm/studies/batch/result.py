"""What `batch` returns."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from tvws_abm.errors import InputError, RunError
from tvws_abm.results.market import StudySetting
from tvws_abm.results.reading import read_table
from tvws_abm.results.tables import checksum_of
from tvws_abm.results.words import Measure, measure_for, undefined_in_words
from tvws_abm.scenario.loading import Scenario
from tvws_abm.studies.batch import report
from tvws_abm.studies.batch.statistics import Statistics
from tvws_abm.text.layout import Report, Reported

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KEPT_BYTES = 20_000_000  # a smaller runs.csv is held in memory


class StoredRuns:
    """runs.csv as it was when the batch ended.

    A large file stays on disk, so that memory does not grow with it. With `keep`, which is for a folder that is about
    to be deleted, it is held in memory whatever its size.
    """

    def __init__(self, path: Path, keep: bool) -> None:
        self._path = path
        self._checksum = checksum_of(path)
        self._data: bytes | None = None
        if keep or path.stat().st_size < KEPT_BYTES:
            self._data = path.read_bytes()

    def table(self) -> pd.DataFrame:
        """The runs as a DataFrame. A file that was left on disk is refused if it has changed since."""
        data = self._data
        self._data = None  # the caller keeps the table, so the bytes can go
        if data is None and not (self._path.is_file() and checksum_of(self._path) == self._checksum):
            raise RunError(
                f"{self._path}: has changed or gone since this batch ended. read_results shows what is there now."
            )
        return read_table(self._path, data)


def _in_episode(table: pd.DataFrame, episode: int) -> pd.DataFrame:
    rows = table[table["episode"] == episode]
    if rows.empty:
        raise InputError(f"episode: is {episode}, but no run has that many.")
    return rows


@dataclass(frozen=True, eq=False, repr=False)
class BatchResult(Reported):
    """What `batch` returns: its tables, its report and its figure."""

    scenario: Scenario
    failures: pd.DataFrame
    _statistics: Statistics
    _setting: StudySetting
    _runs: StoredRuns
    _episode: int | None  # the episode that the report and the figure show, if the caller chose one

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each combination and episode."""
        return self._statistics.summary

    @property
    def mu0(self) -> pd.DataFrame:
        """The distribution of μ0 in each combination and episode."""
        return self._statistics.mu0

    @property
    def differences(self) -> pd.DataFrame | None:
        """Each combination minus the first, if the runs were paired."""
        return self._statistics.differences

    @property
    def trace(self) -> pd.DataFrame | None:
        """μ0 and the share of settled runs by slot, in each combination and episode, if the batch had `trace=True`."""
        return self._statistics.trace

    @cached_property
    def runs(self) -> pd.DataFrame:
        """A row for each run and episode."""
        return self._runs.table()

    def _measures(self, *names: str) -> dict[str, Measure]:
        """The words for these measures, and then for the caller's reporters."""
        return {name: measure_for(name) for name in (*names, *self._statistics.undefined)}

    def _refuse_to_draw_nothing(self) -> None:
        if self.summary.empty:
            first = self.failures["error"].iloc[0]
            raise RunError(f"There is nothing to draw, since every run failed. The first: {first}")

    def figure(self, episode: int | None = None) -> "Figure":
        """The means of the outcomes and the prices, with 95% intervals, and how long the runs took to settle.

        A paired batch also gets a row of its differences. What hardly varies is said in words, and not drawn.
        """
        from tvws_abm.results.figures.plotting import in_currency
        from tvws_abm.studies.batch.figure import batch_figure

        self._refuse_to_draw_nothing()
        episode = episode or self._episode
        rows = _in_episode(self.summary, episode) if episode else self.summary
        times = [self._statistics.times[index] for index in rows.index] if self._statistics.times else []
        outcomes = self._measures("operator_utility", "mean_user_utility", "welfare", "mu0", "regret")
        fee = "Highest fee" if self._statistics.has_price_list else "Registration fee"
        prices = {"reserved": measure_for("Reserved bandwidth (MHz)"), "fee": measure_for(fee)}
        figure = batch_figure(self._setting.title, rows, times, self.differences, outcomes, prices)
        return in_currency(figure, self._setting.currency)

    def trace_figure(self, episode: int | None = None) -> "Figure":
        """μ0 by slot, with a line and a band for each combination, and the share of runs that have settled."""
        from tvws_abm.studies.batch.trace_figure import trace_figure

        if self.trace is None:
            raise InputError("This batch has no trace. Run it with trace=True.")
        self._refuse_to_draw_nothing()
        episode = episode or self._episode
        return trace_figure(self._setting.title, _in_episode(self.trace, episode) if episode else self.trace)

    def _report(self) -> Report:
        summary = self.summary
        if len(self.failures):
            yield f"{len(self.failures):,} runs failed, and are left out. The first: {self.failures['error'].iloc[0]}"
        if summary.empty:
            return
        runs = summary["runs"][summary["episode"] == 1].sum()
        episodes = summary["runs"].sum()
        yield f"{self.scenario.name}: {runs:,} runs. ± is the 95% interval of a mean."
        yield from self._setting.lines
        yield from report.on_unsettled_runs(summary, is_paired=self.differences is not None)
        for name, undefined in self._statistics.undefined.items():
            if undefined:
                yield undefined_in_words(name, undefined, episodes) + " Its statistics leave those out."
        rows = _in_episode(summary, self._episode) if self._episode else report.first_and_last(summary)
        measures = self._measures("operator_utility", "mean_user_utility", "welfare")
        yield ""
        yield from report.tables(rows, self.mu0, self.differences, measures, int(summary["episode"].max()))
        if len(rows) < len(summary) and not self._episode:
            yield ""
            yield "summary.csv has every episode, and --episode N shows any one."
