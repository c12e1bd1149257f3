"""What `solve` finds."""

from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tvws_abm.layout import Report, Reported
from tvws_abm.results.folder import PathText, save
from tvws_abm.results.tables import records
from tvws_abm.scenario.loading import Scenario
from tvws_abm.theory.search import Surface

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Reported):
    scenario: Scenario
    reserved: float
    fee: float
    mu0: int
    mu0_low: int
    mu0_high: int
    forecast_utility: float
    equilibria: int | None
    equilibria_log10: float
    utility_worst: float
    utility_best: float
    welfare_worst: float
    welfare_best: float
    utility_without_top_user: float | None  # only if the best prices sell to a single user
    menu: pd.DataFrame
    types: pd.DataFrame
    schemes: pd.DataFrame
    _surface: Surface
    _given: bool  # whether the prices are the caller's

    @cached_property
    def grid(self) -> pd.DataFrame:
        """The forecast at every pair of prices."""
        grid = self._surface.pricing.grid
        reserved, fees = grid.bandwidths(), grid.fees()
        return pd.DataFrame(
            {
                "reserved": reserved.repeat(len(fees)),
                "fee": np.tile(fees, len(reserved)),
                "mu0": self._surface.mu0.ravel(),
                "forecast_utility": self._surface.utility().ravel(),
            }
        )

    def _values(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)[1:] if not item.name.startswith("_")}

    def to_dict(self) -> dict[str, Any]:
        """What `solve --json` prints."""
        return {name: records(v) if isinstance(v, pd.DataFrame) else v for name, v in self._values().items()}

    def figure(self) -> "Figure":
        """The heat map of the forecast, beside the comparison with single schemes."""
        from tvws_abm.results.profit_figure import profit_figure

        return profit_figure(self)

    def _report(self) -> Report:
        from tvws_abm.results.reports.solve import solve_report

        return solve_report(self)

    def save(self, out: PathText, *, pdf: bool = False) -> Path:
        """Write the results folder, which must be new or empty. With `pdf`, figures also come as PDF."""
        values = self._values()
        tables = {name: values.pop(name) for name in ("menu", "types", "schemes")}
        tables |= {"solution": pd.DataFrame([values]), "grid": self.grid}
        prices = {"reserved": self.reserved, "fee": self.fee}
        facts = {"seed": self.scenario.seed, "prices": prices, "scenario": self.scenario.to_dict()}
        return save(out, "solve", facts, tables, {"profit": self.figure}, pdf)
