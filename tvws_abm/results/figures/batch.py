"""The figure of a batch: how long runs took to settle, and the means of what came of them."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from tvws_abm.results.figures.plotting import keep_proportion, line_style, literal, marker, new_figure, own_settings
from tvws_abm.results.tables import swept_keys
from tvws_abm.results.words import MEASURES, key_label, value_label

MOST_SERIES = 7
MOST_MARKS = 20  # past this many points, marks and bars give way to lines and bands
_MEANS = ("mu0", "operator_utility", "mean_user_utility", "regret")


def _name(keys: list[str], values: Any) -> str:
    pairs = zip(keys, values, strict=True)
    return ", ".join(f"{key_label(key)}: {literal(value_label(key, value), 24)}" for key, value in pairs)


class _Layout:
    """The column along the x axis, and a series for each combination of the others."""

    def __init__(self, summary: pd.DataFrame) -> None:
        keys = swept_keys(summary)
        if "design_row" in keys:  # a design's own columns are no grid
            keys = ["design_row"] if summary["design_row"].nunique() > 1 else keys
            keys += [key for key in swept_keys(summary) if (summary.groupby("design_row")[key].nunique() > 1).any()]
        varied = [key for key in keys if summary[key].nunique() > 1]
        self.across = varied[0] if varied and summary["episode"].nunique() <= 3 else "episode"
        self.others = [key for key in (*varied, "episode") if key != self.across and summary[key].nunique() > 1]
        groups = summary.groupby(self.others, sort=False) if self.others else [((), summary)]
        self.series = [(_name(self.others, values), rows) for values, rows in groups]
        self.numeric = pd.api.types.is_numeric_dtype(summary[self.across])
        self.joined = self.numeric and self.across != "design_row"  # a design's order means nothing
        self.places = pd.Index(summary[self.across].unique())
        self.dense = self.joined and len(self.places) > MOST_MARKS

    def drawn(self) -> Any:
        """Each series' number, rows and places. They stand side by side, so that none hides another."""
        shown = self.series[:MOST_SERIES]
        gap = np.diff(np.sort(self.places)).min() if self.numeric and len(self.places) > 1 else 1
        for number, (_, rows) in enumerate(shown):
            rows = rows.sort_values(self.across) if self.numeric else rows
            at = rows[self.across].to_numpy() if self.numeric else self.places.get_indexer(rows[self.across])
            yield number, rows, at + (0 if self.dense else gap * 0.09 * (number - (len(shown) - 1) / 2))

    def style(self, number: int) -> dict[str, Any]:
        return (
            line_style(number) | ({} if self.joined else {"linestyle": "none"}) | ({} if self.dense else marker(number))
        )

    def label(self, panel: Any) -> None:
        panel.set_xlabel(key_label(self.across))
        if not self.numeric:
            names = [literal(value_label(self.across, value), 16) for value in self.places]
            slanted = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if sum(map(len, names)) > 24 else {}
            every = -(-len(names) // 10)
            panel.set_xticks(range(0, len(names), every), names[::every], **slanted)
            panel.set_xlim(-0.5, len(names) - 0.5)
        elif len(self.places) <= 3:
            panel.set_xticks(self.places, [value_label(self.across, value) for value in self.places])
            panel.margins(x=0.25)
        else:
            panel.locator_params(axis="x", integer=pd.api.types.is_integer_dtype(self.places), nbins=4)


def _spread(panel: Any, layout: _Layout, measure: str) -> None:
    for number, rows, at in layout.drawn():
        style = layout.style(number)
        for low, high, width, shade in (("p05", "p95", 1, 0.12), ("p25", "p75", 5, 0.3)):
            ends = rows[f"{measure}_{low}"], rows[f"{measure}_{high}"]
            if layout.dense:
                panel.fill_between(at, *ends, color=style["color"], alpha=shade, linewidth=0)
            else:
                panel.vlines(at, *ends, style["color"], linewidth=width, alpha=0.9 if width == 1 else 0.45)
        panel.plot(at, rows[f"{measure}_median"], **style)
    panel.set_title("Median, middle half, middle 90%", fontsize=9)
    panel.set(ylabel=MEASURES[measure].axis, ylim=(0, max(panel.get_ylim()[1], 1)))
    layout.label(panel)


def _curves(panel: Any, summary: pd.DataFrame, times: list[dict[str, Counter[int]]], measure: str) -> None:
    """Each curve ends at its share of settled runs."""
    end = max(max(own[measure], default=0) for own in times) * 1.05 + 1
    for number, (runs, own) in enumerate(zip(summary["runs"], times, strict=True)):
        values = sorted(own[measure])
        shares = 100 * np.cumsum([0, *(own[measure][value] for value in values), 0]) / runs
        panel.step([0, *values, end], shares, where="post", **line_style(number))
    panel.set(xlabel=measure.capitalize(), ylabel="Settled by then (% of runs)", ylim=(-3, 103))


def _bounds(panel: Any, layout: _Layout) -> None:
    drawn: dict[str, list[str]] = {}
    for number, rows, at in layout.drawn():
        panel.plot(at, rows["updates_max"], **layout.style(number))
        for column, sign, dashes, label in (("bound", "v", ":", "$N(N+1)$"), ("linear_bound", "1", "--", "$(2T-1)N$")):
            values = str(rows[column].tolist())
            if rows[column].notna().any() and values not in drawn.get(column, ()):
                style = {"marker": None if layout.dense else sign, "linestyle": dashes if layout.joined else "none"}
                panel.plot(
                    at, rows[column], color="0.3", linewidth=0.7, label=None if column in drawn else label, **style
                )
                drawn.setdefault(column, []).append(values)
    panel.set_yscale("symlog", linthresh=1, linscale=0.3)
    panel.set(ylabel="Most updates in a run", ylim=(0, 30 * max(panel.dataLim.ymax, 1)))
    if panel.get_legend_handles_labels()[0]:
        panel.legend(loc="upper left", ncols=2, frameon=False, fontsize=8, columnspacing=1, borderaxespad=0)
    layout.label(panel)


def _means(panel: Any, layout: _Layout, measure: str, title: str = "Mean, with 95% interval") -> None:
    for number, rows, at in layout.drawn():
        mean, high, style = rows[f"{measure}_mean"], rows[f"{measure}_ci_high"], layout.style(number)
        if layout.dense:
            panel.fill_between(at, rows[f"{measure}_ci_low"], high, color=style["color"], alpha=0.25, linewidth=0)
            panel.plot(at, mean, **style)
        else:
            panel.errorbar(at, mean, (high - mean).fillna(0), capsize=2, **style)
    panel.set_title(title, fontsize=9)
    panel.set_ylabel(MEASURES[measure].axis)
    if measure == "mu0":  # whole users
        panel.set_ylim(
            min(panel.get_ylim()[0], panel.dataLim.ymin - 0.6), max(panel.get_ylim()[1], panel.dataLim.ymax + 0.6)
        )
        panel.locator_params(axis="y", integer=True, min_n_ticks=1)
    keep_proportion(panel)
    layout.label(panel)


def _differences(panels: Any, summary: pd.DataFrame, differences: pd.DataFrame) -> None:
    """Laid out as the means are. The first combination is the line at 0."""
    places = summary[[*swept_keys(summary), "episode"]]
    layout = _Layout(places.merge(differences.astype(places.dtypes), how="left"))
    for panel, measure in zip(panels, _MEANS, strict=True):
        panel.axhline(0, color="0.25", linewidth=0.7)
        _means(panel, layout, measure, "Minus the first, paired 95% interval")
        panel.set_ylabel(f"Difference in\n{MEASURES[measure].axis[0].lower()}{MEASURES[measure].axis[1:]}")


def _design_rows(summary: pd.DataFrame) -> str:
    """What each row of a short design holds."""
    rows, by_row = summary.drop_duplicates("design_row"), summary.groupby("design_row")
    keys = [key for key in swept_keys(summary) if key != "design_row" and (by_row[key].nunique() == 1).all()]
    if len(rows) * (len(keys) + 1) > 15 or len(keys) > 4:
        return "summary.csv has the values of each design row."
    told = (
        f"row {row['design_row']}: ({', '.join(literal(value_label(key, row[key]), 12) for key in keys)})"
        for row in rows.to_dict("records")
    )
    return f"({', '.join(map(key_label, keys))}) is\n{'     '.join(told)}"


@own_settings()
def batch_figure(
    name: str, summary: pd.DataFrame, times: list[dict[str, Counter[int]]], differences: pd.DataFrame | None
) -> Figure:
    """`times` has the whole distribution for each row of the summary, or is empty."""
    layout, title, episodes = _Layout(summary), literal(name), summary["episode"]
    if len(layout.series) > MOST_SERIES and episodes.nunique() > 1:  # better every combination than every episode
        summary = summary[episodes == episodes.max()]
        layout = _Layout(summary)
    times = times if len(layout.series) == 1 else []  # curves would need colors of their own
    if summary["episode"].nunique() == 1:
        title += f", episode {summary['episode'].iloc[0]}" + " (the last)" * (episodes.nunique() > 1)
    if len(layout.series) > MOST_SERIES:
        title += f" (the first {MOST_SERIES} of {len(layout.series)} series)"
    if "design_row" in (layout.across, *layout.others):
        title += "\n" + _design_rows(summary)
    paired = differences is not None and not differences.empty
    figure, panels = new_figure(2 + paired, 4, (13, 7 + 3 * paired), title)
    for panel, measure in zip(panels, ("updates", "slots"), strict=False):
        if not summary["settled_share"].any():
            panel.set_axis_off()
            panel.text(0.5, 0.5, f"{MEASURES[measure].axis}:\nno run settled", ha="center", color="0.35")
        elif times:
            _curves(panel, summary, times, measure)
        else:
            _spread(panel, layout, measure)
    if len(times) > 1 and summary["settled_share"].any():
        names = [literal(value_label(layout.across, value), 16) for value in summary[layout.across]]
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 2, "frameon": False, "fontsize": 8}
        panels[0].legend(panels[0].lines, names, title=key_label(layout.across), **place)
    for number, rows, at in layout.drawn():
        panels[2].plot(at, 100 * rows["settled_share"], **layout.style(number))
    panels[2].set(ylabel="Runs that settled (%)", ylim=(-3, 103))
    layout.label(panels[2])
    if summary["settled_share"].any():
        _bounds(panels[3], layout)
    else:
        panels[3].set_axis_off()
    for panel, measure in zip(panels[4:8], _MEANS, strict=True):
        _means(panel, layout, measure)
    if paired:
        _differences(panels[8:], summary, differences)
    if len(layout.series) > 1:
        shown = layout.series[:MOST_SERIES]
        handles = [Line2D([], [], label=label, **layout.style(number)) for number, (label, _) in enumerate(shown)]
        columns = max(130 // max(len(label) + 8 for label, _ in shown), 1)
        figure.legend(handles=handles, loc="outside lower center", ncols=columns, frameon=False)
    return figure
