"""What `sensitivity` finds."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from tvws_abm.layout import Report, Reported
from tvws_abm.results.batch_result import StoredRuns
from tvws_abm.scenario.description import Setting
from tvws_abm.scenario.loading import Scenario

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

    def _why_empty(self, output: str) -> str:
        if self._cut_off and output in ("updates", "slots"):
            return f"not known, since {self._cut_off:,} runs did not settle"
        return "never varies"

    def figure(self) -> "Figure":
        """The inputs of each output, ranked by their total index."""
        from tvws_abm.results.sensitivity_figure import sensitivity_figure

        return sensitivity_figure(self)

    def _report(self) -> Report:
        from tvws_abm.results.reports.sensitivity import sensitivity_report

        return sensitivity_report(self)
