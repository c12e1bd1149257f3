"""The figure of a batch."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from tvws_abm.results import palette
from tvws_abm.results.plotting import line_style, literal, new_figure, own_settings
from tvws_abm.results.tables import swept_keys

MOST_LINES = 7
_MEASURES = {
    "updates": "Updates to equilibrium",
    "slots": "Slots to equilibrium",
    "mu0": "Registered users $\\mu_0$",
    "operator_utility": "Operator utility",
    "mean_user_utility": "Mean user utility",
    "regret": "Regret",
}


@own_settings()
def batch_figure(name: str, summary: pd.DataFrame, mu0: pd.DataFrame) -> Figure:
    across, lines = _layout(summary)
    title = f"{literal(name)}: means with 95% confidence intervals"
    if len(lines) > MOST_LINES:
        title += f" (the first {MOST_LINES} of {len(lines)} series)"
    figure, panels = new_figure(2, 3, (11, 6.5), title)
    numeric = pd.api.types.is_numeric_dtype(summary[across])
    categories = pd.Index(summary[across].unique())
    for panel, (measure, label) in zip(panels, _MEASURES.items(), strict=True):
        for series, (name, rows) in enumerate(lines[:MOST_LINES]):
            rows = rows.sort_values(across) if numeric else rows
            # Series stand side by side in a category, where no line would show one hidden under another.
            aside = 0.08 * (series - (min(len(lines), MOST_LINES) - 1) / 2)
            at = rows[across] if numeric else categories.get_indexer(rows[across]) + aside
            mean = rows[f"{measure}_mean"]
            style = line_style(series) | ({} if numeric else {"linestyle": "none"})
            error = (rows[f"{measure}_ci_high"] - mean).fillna(0)
            panel.errorbar(at, mean, error, marker="o", markersize=3, capsize=2, label=literal(name), **style)
        panel.set(xlabel=across, ylabel=label)
        panel.ticklabel_format(axis="y", useOffset=False)
        if not numeric:
            panel.margins(x=0.2)
            names = [literal(str(value), 24) for value in categories]
            panel.set_xticks(range(len(names)), names, rotation=20)
        elif pd.api.types.is_integer_dtype(summary[across]):
            panel.locator_params(axis="x", integer=True, min_n_ticks=1, nbins=6)
    if len(lines) > 1:
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    elif len(mu0):
        _mu0_bubbles(panels[2], mu0, across, numeric)
    low, high = panels[2].get_ylim()
    panels[2].set_ylim(min(low, round(low) - 0.6), max(high, round(high) + 0.6))
    panels[2].locator_params(axis="y", integer=True, min_n_ticks=1)
    return figure


def _layout(summary: pd.DataFrame) -> tuple[str, list[tuple[str, pd.DataFrame]]]:
    """The column along the x axis, and a labeled line for each combination of the others."""
    keys = swept_keys(summary)
    across = keys[0] if keys and summary["episode"].nunique() <= 3 else "episode"
    others = [key for key in (*keys, "episode") if key != across and summary[key].nunique() > 1]
    if not others:
        return across, [("", summary)]
    return across, [
        (", ".join(f"{key.rpartition('.')[2]} = {value}" for key, value in zip(others, values, strict=True)), rows)
        for values, rows in summary.groupby(others, sort=False)
    ]


def _mu0_bubbles(panel: Any, mu0: pd.DataFrame, across: str, numeric: bool) -> None:
    at = mu0[across] if numeric else pd.factorize(mu0[across])[0]
    panel.scatter(at, mu0["mu0"], 150 * np.asarray(mu0["share"]), color=palette.SKY, alpha=0.4, linewidths=0)
    panel.set_title("Discs: the share of runs at each $\\mu_0$", fontsize=9)
