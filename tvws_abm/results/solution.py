"""What `solve` finds."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tvws_abm.results import palette
from tvws_abm.results.folder import PathText, save
from tvws_abm.results.tables import records
from tvws_abm.scenario.loading import Scenario
from tvws_abm.scenario.manifest import manifest_text
from tvws_abm.theory.search import Grid, Surface

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Solution:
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
    menu: pd.DataFrame = field(repr=False)
    types: pd.DataFrame = field(repr=False)
    schemes: pd.DataFrame = field(repr=False)
    _surface: Surface = field(repr=False)

    @cached_property
    def grid(self) -> pd.DataFrame:
        """The forecast at every pair of prices."""
        reserved, fees = self._surface.pricing.grid.axes()
        return pd.DataFrame(
            {
                "reserved": reserved.repeat(len(fees)),
                "fee": np.tile(fees, len(reserved)),
                "mu0": self._surface.mu0.ravel(),
                "forecast_utility": self._surface.utility().ravel(),
            }
        )

    def _values(self) -> dict[str, Any]:
        return {
            item.name: getattr(self, item.name) for item in fields(self) if item.name not in ("scenario", "_surface")
        }

    def to_dict(self) -> dict[str, Any]:
        """What `solve --json` prints."""
        return {name: records(v) if isinstance(v, pd.DataFrame) else v for name, v in self._values().items()}

    def figure(self) -> "Figure":
        """The heat map of the forecast, beside the comparison with single schemes."""
        from tvws_abm.results.plotting import literal, new_figure

        title = f"{literal(self.scenario.name)}: the operator's forecast utility"
        figure, (heat, bars) = new_figure(1, 2, (10, 4.6), title, width_ratios=(3, 1))
        grid = self._surface.pricing.grid
        reserved, extent = grid.axes()[0], map_extent(grid)
        utility = coarse(self._surface.utility(), 400, 1200)
        floor = color_floor(utility)
        image = heat.imshow(utility, origin="lower", aspect="auto", extent=extent, interpolation="nearest", vmin=floor)
        figure.colorbar(image, ax=heat, extend="min" if floor > utility.min() else "neither", label="Forecast utility")
        best = self.schemes.iloc[0]
        marks = {"linestyle": "none", "markeredgecolor": "black", "clip_on": False, "zorder": 3}
        heat.plot(best.fee, best.reserved, "*", color="white", markersize=16, label="best prices", **marks)
        if (best.reserved, best.fee) != (self.reserved, self.fee):
            heat.plot(self.fee, self.reserved, "o", color=palette.VERMILION, label="given prices", **marks)
        heat.set(xlabel="Registration fee $r$", ylabel="Reserved bandwidth $B_R$ (MHz)")
        heat.set_yticks(reserved[:: -(-len(reserved) // 12)])
        heat.grid(False)
        heat.legend(loc="lower right")
        colors = (palette.OPERATOR, palette.REGISTERED, palette.PLAN)
        drawn = bars.bar(self.schemes["scheme"].str.replace(" ", "\n"), self.schemes["forecast_utility"], color=colors)
        bars.bar_label(drawn, fmt="%.5g")
        bars.tick_params(axis="x", labelsize=9)
        bars.grid(False, axis="x")
        return figure

    def save(self, out: PathText) -> Path:
        """Write the results folder, which must be new or empty."""
        values = self._values()
        tables = {name: values.pop(name) for name in ("menu", "types", "schemes")}
        tables |= {"solution": pd.DataFrame([values]), "grid": self.grid}
        prices = {"reserved": self.reserved, "fee": self.fee}
        manifest = manifest_text("solve", seed=self.scenario.seed, prices=prices, scenario=self.scenario.to_dict())
        return save(out, manifest, tables, {"profit.png": self.figure()})


def map_extent(grid: Grid) -> tuple[float, float, float, float]:
    """A heat map's left, right, bottom and top edges, with each price at the middle of its cell."""
    (reserved, fees), width, step = grid.axes(), float(grid.channel_width), float(grid.fee_step)
    return fees[0] - step / 2, fees[-1] + step / 2, -width / 2, reserved[-1] + width / 2


def color_floor(utility: Any) -> float:
    """Where a heat map's colors begin. Deep losses would use up those that tell good prices apart."""
    return 0.0 if utility.min() < 0 < utility.max() else float(utility.min())


def coarse(values: Any, rows: int, columns: int) -> Any:
    """At most so many cells, each the best of the grid points that it covers, so that narrow peaks stay visible."""
    for axis, most in enumerate((rows, columns)):
        cells = min(values.shape[axis], most)
        values = np.maximum.reduceat(values, np.arange(cells) * values.shape[axis] // cells, axis=axis)
    return values
