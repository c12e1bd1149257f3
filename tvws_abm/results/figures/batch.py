"""The figure of a batch: how long runs took to settle, and the means of what came of them.

A panel that would show a constant is said in words, above the others.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter

from tvws_abm.results.figures.plotting import empty_figure, keep_proportion, line_style, literal, marker, own_settings
from tvws_abm.results.tables import swept_keys
from tvws_abm.results.words import MEASURES, Measure, key_label, value_label

MOST_SERIES = 7
MOST_MARKS = 20  # past this many points, marks and bars give way to lines and bands
MOST_COLUMNS = 4
FLAT = 0.02  # values that differ by no more than this share of their size would be drawn as a level line

_BOUNDS = {  # each with its marker, its dashes and its label
    "bound": ("v", ":", "N(N+1)"),
    "linear_bound": ("1", "--", "(2T−1)N"),
    "neighbor_bound": ("2", "-.", "3E+N"),
}

Times = list[dict[str, Counter[int]]]  # for each row of the summary, the runs that settled in each time


class _Panel(NamedTuple):
    label: str
    statistic: str
    values: pd.DataFrame  # what it shows
    draw: Callable[[Any], None]

    def in_words(self) -> str | None:
        """None if it is worth drawing."""
        low, high = self.values.min(axis=None), self.values.max(axis=None)
        name = self.label.replace("\n", " ")
        if pd.isna(low):
            return f"{name}: no run settled"
        if high - low > FLAT * max(abs(low), abs(high)):
            return None
        span = " to ".join(dict.fromkeys(f"{end + 0.0:,.6g}" for end in (low, high)))
        return f"{name}: {span} ({self.statistic})" if self.statistic and " to " in span else f"{name}: {span}"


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

    def drawn(self) -> Iterator[tuple[int, pd.DataFrame, Any]]:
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

    def label(self, axes: Any) -> None:
        axes.set_xlabel(key_label(self.across))
        if not self.numeric:
            names = [literal(value_label(self.across, value), 16) for value in self.places]
            slanted = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if sum(map(len, names)) > 24 else {}
            every = ceil(len(names) / 10)
            axes.set_xticks(range(0, len(names), every), names[::every], **slanted)
            axes.set_xlim(-0.5, len(names) - 0.5)
        elif len(self.places) <= 3:
            axes.set_xticks(self.places, [value_label(self.across, value) for value in self.places])
            axes.margins(x=0.25)
        else:
            axes.locator_params(axis="x", integer=pd.api.types.is_integer_dtype(self.places), nbins=4)


def _spread(layout: _Layout, name: str, axes: Any) -> None:
    for number, rows, at in layout.drawn():
        style = layout.style(number)
        for low, high, width, shade in (("p05", "p95", 1, 0.12), ("p25", "p75", 5, 0.3)):
            ends = rows[f"{name}_{low}"], rows[f"{name}_{high}"]
            if layout.dense:
                axes.fill_between(at, *ends, color=style["color"], alpha=shade, linewidth=0)
            else:
                axes.vlines(at, *ends, style["color"], linewidth=width, alpha=0.9 if width == 1 else 0.45)
        axes.plot(at, rows[f"{name}_median"], **style)
    axes.set_ylim(0, max(axes.get_ylim()[1], 1))
    layout.label(axes)


def _curves(summary: pd.DataFrame, across: str, times: Times, name: str, axes: Any) -> None:
    """Each curve ends at its share of settled runs."""
    counts = [row[name] for row in times]
    end = max(max(settled, default=0) for settled in counts) * 1.05 + 1
    for number, (value, runs, settled) in enumerate(zip(summary[across], summary["runs"], counts, strict=True)):
        steps = sorted(settled)
        shares = 100 * np.cumsum([0, *(settled[step] for step in steps), 0]) / runs
        label = literal(value_label(across, value), 16)
        axes.step([0, *steps, end], shares, where="post", label=label, **line_style(number))
    axes.set(xlabel=MEASURES[name].heading, ylabel="Settled by then (% of runs)", ylim=(-3, 103))
    axes.set_title("")
    if len(times) > 1:
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 2}
        axes.legend(title=key_label(across), frameon=False, fontsize=8, **place)


def _settled(layout: _Layout, axes: Any) -> None:
    for number, rows, at in layout.drawn():
        axes.plot(at, 100 * rows["settled_share"], **layout.style(number))
    axes.set_ylim(-3, 103)
    layout.label(axes)


def _bounds(layout: _Layout, axes: Any) -> None:
    drawn: dict[str, list[str]] = {}
    for number, rows, at in layout.drawn():
        axes.plot(at, rows["updates_max"], **layout.style(number))
        for column in rows.columns.intersection(list(_BOUNDS)):
            sign, dashes, label = _BOUNDS[column]
            values = str(rows[column].tolist())
            if rows[column].notna().any() and values not in drawn.get(column, ()):
                style = {"marker": None if layout.dense else sign, "linestyle": dashes if layout.joined else "none"}
                axes.plot(
                    at, rows[column], color="0.3", linewidth=0.7, label=None if column in drawn else label, **style
                )
                drawn.setdefault(column, []).append(values)
    axes.set_yscale("symlog", linthresh=1, linscale=0.3)
    axes.yaxis.set_major_formatter(EngFormatter(sep=""))
    axes.set_ylim(0, 30 * max(axes.dataLim.ymax, 1))
    if drawn:
        axes.legend(loc="upper left", ncols=2, frameon=False, fontsize=8, columnspacing=1, borderaxespad=0)
    layout.label(axes)


def _means(layout: _Layout, name: str, axes: Any) -> None:
    for number, rows, at in layout.drawn():
        mean, high, style = rows[f"{name}_mean"], rows[f"{name}_ci_high"], layout.style(number)
        if layout.dense:
            axes.fill_between(at, rows[f"{name}_ci_low"], high, color=style["color"], alpha=0.25, linewidth=0)
            axes.plot(at, mean, **style)
        else:
            axes.errorbar(at, mean, (high - mean).fillna(0), capsize=2, **style)
    if name == "mu0":  # whole users
        bottom, top = axes.get_ylim()
        axes.set_ylim(min(bottom, axes.dataLim.ymin - 0.6), max(top, axes.dataLim.ymax + 0.6))
        axes.locator_params(axis="y", integer=True, min_n_ticks=1)
    keep_proportion(axes)
    layout.label(axes)


def _differences(layout: _Layout, name: str, axes: Any) -> None:
    axes.axhline(0, color="0.25", linewidth=0.7)
    _means(layout, name, axes)


def _interval(table: pd.DataFrame, name: str) -> pd.DataFrame:
    return table[[f"{name}_ci_low", f"{name}_mean", f"{name}_ci_high"]]


def _panels(summary: pd.DataFrame, layout: _Layout, times: Times, means: Mapping[str, Measure]) -> Iterator[_Panel]:
    for name in ("updates", "slots"):
        draw = partial(_spread, layout, name)
        if times and len(layout.series) == 1:  # more series would need the colors that tell the curves apart
            draw = partial(_curves, summary, layout.across, times, name)
        values = summary[[f"{name}_p05", f"{name}_p95", f"{name}_max"]]
        yield _Panel(MEASURES[name].axis, "median, middle half, middle 90%", values, draw)
    yield _Panel("Runs that settled (%)", "", 100 * summary[["settled_share"]], partial(_settled, layout))
    most = summary.filter(["updates_max", *_BOUNDS]).dropna(subset="updates_max")
    yield _Panel("Most updates in a run", "", most, partial(_bounds, layout))
    statistic = "mean, with 95% interval" if summary["runs"].max() > 1 else "one run"
    for name, measure in means.items():
        yield _Panel(measure.axis, statistic, _interval(summary, name), partial(_means, layout, name))


def _paired_panels(summary: pd.DataFrame, differences: pd.DataFrame, means: Mapping[str, Measure]) -> Iterator[_Panel]:
    """Laid out as the means are. The first combination is the line at 0."""
    places = summary[[*swept_keys(summary), "episode"]]
    table = places.merge(differences.astype(places.dtypes), how="left")
    if table["runs"].isna().all():  # the first combination does not have the episode that is shown
        return
    for name, measure in means.items():
        draw, values = partial(_differences, _Layout(table), name), _interval(table, name).fillna(0)
        yield _Panel(f"Difference in\n{measure.prose}", "minus the first, paired 95% interval", values, draw)


def _rows(panels: list[_Panel]) -> list[list[_Panel]]:
    """Those that are worth drawing, spread evenly over as few rows as will hold them."""
    drawn = [panel for panel in panels if not panel.in_words()]
    if not drawn:
        return []
    columns = ceil(len(drawn) / ceil(len(drawn) / MOST_COLUMNS))
    return [drawn[start : start + columns] for start in range(0, len(drawn), columns)]


def _arranged(title: str, panels: list[_Panel], paired: list[_Panel]) -> Figure:
    lines = [words for panel in (*panels, *paired) if (words := panel.in_words())]
    rows = _rows(panels) + _rows(paired)
    heights = [0.2 * len(lines) + 0.25 if lines else 0.001, *[3] * len(rows)]
    figure = empty_figure((13, sum(heights) + 0.4 * len(heights)), title)
    grid = figure.add_gridspec(len(heights), max(map(len, rows), default=1), height_ratios=heights)
    if lines:
        strip = figure.add_subplot(grid[0, :])
        strip.set_axis_off()
        strip.text(0, 1, "\n    ".join(["The same throughout, or nearly, and so not drawn:", *lines]), va="top")
    for row, row_panels in enumerate(rows, 1):
        for column, panel in enumerate(row_panels):
            axes = figure.add_subplot(grid[row, column], ylabel=panel.label)
            axes.set_title(panel.statistic.capitalize(), fontsize=9)
            panel.draw(axes)
    return figure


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
    name: str, summary: pd.DataFrame, times: Times, differences: pd.DataFrame | None, means: Mapping[str, Measure]
) -> Figure:
    """`times` may be empty. Each of `means` has the columns `_mean`, `_ci_low` and `_ci_high` in the tables."""
    means = {name: measure for name, measure in means.items() if summary[f"{name}_mean"].notna().any()}
    layout, title, episodes = _Layout(summary), literal(name), summary["episode"]
    if len(layout.series) > MOST_SERIES and episodes.nunique() > 1:  # better every combination than every episode
        summary = summary[episodes == episodes.max()]
        layout = _Layout(summary)
    if summary["episode"].nunique() == 1:
        title += f", episode {summary['episode'].iloc[0]}"
        if episodes.nunique() > 1:
            title += " (the last)"
    if len(layout.series) > MOST_SERIES:
        title += f" (the first {MOST_SERIES} of {len(layout.series)} series)"
    if "design_row" in (layout.across, *layout.others):
        title += "\n" + _design_rows(summary)
    paired = [] if differences is None or differences.empty else list(_paired_panels(summary, differences, means))
    figure = _arranged(title, list(_panels(summary, layout, times, means)), paired)
    if len(layout.series) > 1:
        shown = layout.series[:MOST_SERIES]
        handles = [Line2D([], [], label=label, **layout.style(number)) for number, (label, _) in enumerate(shown)]
        columns = max(130 // max(len(label) + 8 for label, _ in shown), 1)
        figure.legend(handles=handles, loc="outside lower center", ncols=columns, frameon=False)
    return figure
