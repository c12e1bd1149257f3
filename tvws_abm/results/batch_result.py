"""The tables and the figure of a batch."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from tvws_abm.errors import RunError
from tvws_abm.results.reading import read_table
from tvws_abm.results.tables import checksum_of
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


@dataclass(frozen=True, eq=False)
class BatchResult:
    scenario: Scenario
    summary: pd.DataFrame = field(repr=False)
    mu0: pd.DataFrame = field(repr=False)
    failures: pd.DataFrame = field(repr=False)
    _runs: StoredRuns = field(repr=False)

    @cached_property
    def runs(self) -> pd.DataFrame:
        """A row for each run and episode."""
        return self._runs.table()

    def figure(self) -> "Figure":
        """Means with their 95% confidence intervals."""
        from tvws_abm.results.batch_figure import batch_figure

        if self.summary.empty:
            raise RunError(
                f"There is nothing to draw, since every run failed. The first: {self.failures['error'].iloc[0]}"
            )
        return batch_figure(self.scenario.name, self.summary, self.mu0)
