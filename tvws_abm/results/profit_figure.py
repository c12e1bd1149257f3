"""The figure of `solve`: the forecast at every pair of prices."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from tvws_abm.results import palette
from tvws_abm.results.plotting import literal, new_figure, own_settings
from tvws_abm.theory.search import Grid

if TYPE_CHECKING:
    from tvws_abm.results.solution import Solution


@own_settings()
def profit_figure(solution: "Solution") -> Figure:
    title = f"{literal(solution.scenario.name)}: the operator's forecast utility"
    figure, (heat, bars) = new_figure(1, 2, (10, 4.6), title, width_ratios=(3, 1))
    grid = solution._surface.pricing.grid
    reserved, extent = grid.axes()[0], map_extent(grid)
    utility = coarse(solution._surface.utility(), 400, 1200)
    floor = color_floor(utility)
    image = heat.imshow(utility, origin="lower", aspect="auto", extent=extent, interpolation="nearest", vmin=floor)
    figure.colorbar(image, ax=heat, extend="min" if floor > utility.min() else "neither", label="Forecast utility")
    best = solution.schemes.iloc[0]
    marks = {"linestyle": "none", "markeredgecolor": "black", "clip_on": False, "zorder": 3}
    heat.plot(best.fee, best.reserved, "*", color="white", markersize=16, label="best prices", **marks)
    if (best.reserved, best.fee) != (solution.reserved, solution.fee):
        heat.plot(solution.fee, solution.reserved, "o", color=palette.VERMILION, label="given prices", **marks)
    heat.set(xlabel="Registration fee $r$", ylabel="Reserved bandwidth $B_R$ (MHz)")
    heat.set_yticks(reserved[:: -(-len(reserved) // 12)])
    heat.grid(False)
    heat.legend(loc="lower right")
    colors = (palette.OPERATOR, palette.REGISTERED, palette.PLAN)
    drawn = bars.bar(
        solution.schemes["scheme"].str.replace(" ", "\n"), solution.schemes["forecast_utility"], color=colors
    )
    bars.bar_label(drawn, fmt="%.5g")
    bars.tick_params(axis="x", labelsize=9)
    bars.grid(False, axis="x")
    return figure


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
