"""The figure of `solve`: the forecast at every pair of prices."""

from math import ceil
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import Colormap, LinearSegmentedColormap, Normalize, TwoSlopeNorm
from matplotlib.figure import Figure

from tvws_abm.results.figures import plotting
from tvws_abm.results.figures.plotting import literal, new_figure, own_settings
from tvws_abm.theory.search import Grid, Surface

PROFIT_COLORS = ((0, "#d55e00"), (0.5, "#ffffff"), (0.75, "#56b4e9"), (1, "#08306b"))


@own_settings()
def profit_figure(name: str, surface: Surface, schemes: pd.DataFrame, reserved: float, fee: float) -> Figure:
    """Draw the forecast as a heat map, beside a bar for each scheme.

    The paper's prices get a star. `reserved` and `fee` get a mark of their own if they are other prices.
    """
    title = f"{literal(name)}: the operator's forecast utility"
    figure, (heat, bars) = new_figure(1, 2, (10.5, 4.6), title, width_ratios=(5, 2))
    grid = surface.pricing.grid
    bandwidths = grid.bandwidths()
    extent = map_extent(grid)
    utility = coarse(surface.utility(), 400, 1200)
    colors, scale = profit_colors(utility)
    image = heat.imshow(utility, colors, scale, origin="lower", aspect="auto", extent=extent, interpolation="nearest")
    label = "Forecast utility (losses in red)" if utility.min() < 0 else "Forecast utility"
    bar = figure.colorbar(image, ax=heat, label=label)
    bar.ax.set_yscale("linear")
    papers = schemes.iloc[0]
    marks = {"linestyle": "none", "markeredgecolor": "black", "clip_on": False, "zorder": 3}
    heat.plot(papers.fee, papers.reserved, "*", color="white", markersize=16, label="the paper's prices", **marks)
    if (papers.reserved, papers.fee) != (reserved, fee):
        heat.plot(fee, reserved, "o", color=plotting.ORANGE, label="given prices", **marks)
    heat.set(xlabel="Registration fee $r$", ylabel="Reserved bandwidth $B_R$ (MHz)")
    heat.set_yticks(bandwidths[:: ceil(len(bandwidths) / 12)])
    heat.grid(False)
    heat.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    fills = (plotting.OPERATOR, plotting.REGISTERED, plotting.PLAN)
    drawn = bars.bar(schemes["scheme"].str.replace(" ", "\n"), schemes["forecast_utility"], color=fills)
    bars.bar_label(drawn, fmt="%.5g")
    bars.tick_params(axis="x", labelsize=9)
    bars.grid(False, axis="x")
    bars.set(ylabel="Best forecast utility", ymargin=0.1)
    return figure


def map_extent(grid: Grid) -> tuple[float, float, float, float]:
    """A heat map's left, right, bottom and top edges, with each price at the middle of its cell."""
    reserved = grid.bandwidths()
    fees = grid.fees()
    width = float(grid.channel_width)
    step = float(grid.fee_step)
    return fees[0] - step / 2, fees[-1] + step / 2, -width / 2, reserved[-1] + width / 2


def profit_colors(utility: Any) -> tuple[Colormap, Normalize]:
    """A heat map's colors: white to dark blue for profits and white to red for losses, each over its own range."""
    scale = TwoSlopeNorm(0, min(utility.min(), -1e-300), max(utility.max(), 1e-300))
    return LinearSegmentedColormap.from_list("profit", PROFIT_COLORS), scale


def coarse(values: Any, rows: int, columns: int) -> Any:
    """Shrink a grid to at most `rows` × `columns`. A cell takes its points' maximum, so narrow peaks stay visible."""
    for axis, most in enumerate((rows, columns)):
        cells = min(values.shape[axis], most)
        values = np.maximum.reduceat(values, np.arange(cells) * values.shape[axis] // cells, axis=axis)
    return values
