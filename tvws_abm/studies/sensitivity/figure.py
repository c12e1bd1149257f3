"""The figure of `sensitivity`: for each output, its inputs in the order of their total index."""

from math import ceil
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from tvws_abm.results.figures import plotting
from tvws_abm.results.figures.plotting import literal, new_figure, own_settings
from tvws_abm.results.words import key_label, measure_for

_BARS: dict[str, tuple[str, dict[str, Any]]] = {
    "total": ("Total index", {"facecolor": plotting.BLUE, "edgecolor": plotting.BLUE}),
    "first": ("First-order index", {"facecolor": "white", "edgecolor": plotting.ORANGE, "hatch": "////"}),
}


@own_settings()
def sensitivity_figure(indices: pd.DataFrame, study: str, samples: int, without_indices: dict[str, str]) -> Figure:
    """Draw a panel of Sobol indices for each output. A note gives the reason for each of `without_indices`."""
    inputs = indices["key"].nunique()
    title = f"{literal(study)}: Sobol indices of the last episode ({samples:,} samples)"
    known = indices.dropna()
    outputs = known["output"].nunique()
    heights = [1 + 0.33 * inputs] * ceil(outputs / 2)  # two panels in a row
    if outputs % 2 == 0:
        heights.append(1.1)  # a row for the legend, which otherwise fills the empty panel
    height = 0.5 + sum(heights) + 0.16 * len(without_indices)
    figure, panels = new_figure(len(heights), 2, (10, height), title, height_ratios=heights)
    lowest = np.nanmin([0, *indices["first_ci_low"]])
    highest = np.nanmax([1, *indices["total_ci_high"], *indices["first_ci_high"]])
    for panel, (output, rows) in zip(panels, known.groupby("output", sort=False), strict=False):
        panel.set_title(measure_for(output).axis, fontsize=10, fontweight="bold", loc="left")
        rows = rows.sort_values("total", kind="stable")
        y = np.arange(len(rows))
        for offset, (order, (_, style)) in zip((0.2, -0.2), _BARS.items(), strict=True):
            panel.barh(y + offset, rows[order], 0.36, **style)
            panel.hlines(y + offset, rows[f"{order}_ci_low"], rows[f"{order}_ci_high"], "black", linewidth=1)
        panel.set_yticks(y, list(map(key_label, rows["key"])))
        panel.set_xlim(lowest - 0.02, highest + 0.02)
        panel.grid(False, axis="y")
    handles = [Patch(label=label, **style) for label, style in _BARS.values()]
    handles += panels[-1].plot([], color="black", linewidth=1, label="95% interval")
    for panel in panels[outputs:]:
        panel.set_axis_off()
    panels[-1].legend(handles=handles, loc="center", frameon=False, title="Share of the output's variance")
    if without_indices:
        notes = (f"{measure_for(output).axis}: {reason}." for output, reason in without_indices.items())
        figure.supxlabel("\n".join(notes), fontsize=9, color="0.3")
    return figure
