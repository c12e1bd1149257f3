"""The tables and the figure of a batch."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from tvws_abm.errors import InputError, RunError
from tvws_abm.layout import Report, Reported
from tvws_abm.results.reading import read_table
from tvws_abm.results.tables import checksum_of
from tvws_abm.scenario.description import Setting
from tvws_abm.scenario.loading import Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KEPT_BYTES = 20_000_000


class StoredRuns:
    """runs.csv as it was when the batch ended. A large one stays on disk, so that memory does not grow with it."""

    def __init__(self, path: Path, keep: bool) -> None:
        self._path, self._checksum = path, checksum_of(path)
        self._data = path.read_bytes() if keep or path.stat().st_size < KEPT_BYTES else None

    def table(self) -> pd.DataFrame:
        data, self._data = self._data, None
        if data is None and not (self._path.is_file() and checksum_of(self._path) == self._checksum):
            raise RunError(
                f"{self._path}: has changed or gone since this batch ended. read_results shows what is there now."
            )
        return read_table(self._path, data)


@dataclass(frozen=True, eq=False, repr=False)
class BatchResult(Reported):
    scenario: Scenario
    summary: pd.DataFrame
    mu0: pd.DataFrame
    failures: pd.DataFrame
    differences: pd.DataFrame | None  # only if the runs were paired
    _setting: Setting
    _runs: StoredRuns
    _times: list[dict[str, Counter[int]]]  # for each row of a short summary, the runs that settled in each time
    _episode: int | None  # the one to show

    @cached_property
    def runs(self) -> pd.DataFrame:
        """A row for each run and episode."""
        return self._runs.table()

    def _in_episode(self, episode: int) -> pd.DataFrame:
        rows = self.summary[self.summary["episode"] == episode]
        if rows.empty:
            raise InputError(f"episode: is {episode}, but no run has that many.")
        return rows

    def figure(self, episode: int | None = None) -> "Figure":
        """The distribution of the times to settle, the share of runs that settled, and means with 95% intervals.

        A paired batch also gets a row of its differences.
        """
        from tvws_abm.results.batch_figure import batch_figure

        if self.summary.empty:
            first = self.failures["error"].iloc[0]
            raise RunError(f"There is nothing to draw, since every run failed. The first: {first}")
        episode = episode or self._episode
        rows = self._in_episode(episode) if episode else self.summary
        times = [self._times[at] for at in rows.index] if self._times else []
        return batch_figure(self._setting.title, rows, times, self.differences)

    def _report(self) -> Report:
        from tvws_abm.results.reports.batch import batch_report

        return batch_report(self, self._episode)
