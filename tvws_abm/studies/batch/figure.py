"""The figure of a batch: the means of its outcomes and prices, and how long its runs took to settle.

A panel that would show a constant is said in words, above the others.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from math import ceil
from string import ascii_uppercase
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter

from tvws_abm.results.figures.plotting import empty_figure, keep_proportion, line_style, literal, marker, own_settings
from tvws_abm.results.tables import swept_keys
from tvws_abm.results.words import MEASURES, Measure, key_label, span_of_sizes, value_label
from tvws_abm.studies.batch.report import asks_about_convergence
from tvws_abm.studies.batch.statistics import Times

MOST_SERIES = 7
MOST_MARKS = 20  # past this many points, marks and bars give way to lines and bands
MOST_COLUMNS = 4
FLAT = 0.02  # values that differ by no more than this share of their size would be drawn as a level line
LONGEST_VALUE = 24  # characters. A key with a longer value has letters for its values, which a caption explains

_ENDINGS = {"settled_share": "settled", "cycle_share": "cycled", "cut_off_share": "were cut off"}
_BOUNDS = {  # for each bound's column: its marker, its dashes and its label
    "bound": ("v", ":", "N(N+1)"),
    "linear_bound": ("1", "--", "(2T−1)N"),
    "neighbor_bound": ("2", "-.", "3E+N"),
}


class _Panel(NamedTuple):
    """One panel of the figure, before it is known whether it is worth drawing."""

    label: str  # the y axis's label
    statistic: str  # the title, such as "mean, with 95% interval"
    values: pd.DataFrame  # the numbers that it shows, which decide whether it is drawn
    draw: Callable[[Any], None]  # draws it on the given axes
    if_empty: str = "no run settled"

    def in_words(self) -> str | None:
        """A line that stands in for this panel if its values hardly vary, and otherwise None."""
        low = self.values.min(axis=None)
        high = self.values.max(axis=None)
        name = self.label.replace("\n", " ")
        if pd.isna(low):
            return f"{name}: {self.if_empty}"
        if high - low > FLAT * max(abs(low), abs(high)):
            return None
        span = " to ".join(dict.fromkeys(f"{end + 0.0:,.6g}" for end in (low, high)))
        if self.statistic and " to " in span:
            span += f" ({self.statistic})"
        if self.values.isna().all(axis=1).any():
            span += ", where it is known"
        return f"{name}: {span}"


def _name(keys: list[str], values: Any) -> str:
    """A series' name in the legend, from its values of these keys."""
    pairs = zip(keys, values, strict=True)
    return ", ".join(f"{key_label(key)}: {literal(value_label(key, value), LONGEST_VALUE)}" for key, value in pairs)


class _Layout:
    """How a summary is drawn: one of its columns goes along the x axis, and each combination of the rest is a series.

    The x axis has the first varied key. It has the episode instead if no key varies, or with over three episodes.
    """

    def __init__(self, summary: pd.DataFrame) -> None:
        keys = swept_keys(summary)
        if "design_row" in keys:  # a design's columns form no grid, so its row number stands for them all
            by_row = summary.groupby("design_row")
            keys = ["design_row", *(key for key in keys if (by_row[key].nunique() > 1).any())]
        varied = [key for key in keys if summary[key].nunique() > 1]
        self.x_key = "episode"
        if varied and summary["episode"].nunique() <= 3:
            self.x_key = varied[0]
        self.series_keys = [key for key in (*varied, "episode") if key != self.x_key and summary[key].nunique() > 1]
        groups = summary.groupby(self.series_keys, sort=False) if self.series_keys else [((), summary)]
        self.series = [(_name(self.series_keys, values), rows) for values, rows in groups]
        self.numeric = pd.api.types.is_numeric_dtype(summary[self.x_key])
        self.joined = self.numeric and self.x_key != "design_row"  # whether lines join the points
        self.x_values = pd.Index(summary[self.x_key].unique())
        self.dense = self.joined and len(self.x_values) > MOST_MARKS  # whether bands take the place of marks and bars

    def drawn(self) -> Iterator[tuple[int, pd.DataFrame, Any]]:
        """Yield each series' number, rows and x positions. Series are shifted apart, so that none hides another."""
        shown = self.series[:MOST_SERIES]
        gap = 1
        if self.numeric and len(self.x_values) > 1:
            gap = np.diff(np.sort(self.x_values)).min()
        for number, (_, rows) in enumerate(shown):
            if self.numeric:
                rows = rows.sort_values(self.x_key)
                x = rows[self.x_key].to_numpy()
            else:
                x = self.x_values.get_indexer(rows[self.x_key])
            shift = 0 if self.dense else gap * 0.09 * (number - (len(shown) - 1) / 2)
            yield number, rows, x + shift

    def style(self, number: int) -> dict[str, Any]:
        """Matplotlib's options for the series with this number."""
        style = line_style(number)
        if not self.joined:
            style["linestyle"] = "none"
        if not self.dense:
            style |= marker(number)
        return style

    def label_x_axis(self, axes: Any) -> None:
        """Give the x axis its label and its ticks."""
        axes.set_xlabel(key_label(self.x_key))
        if not self.numeric:
            names = [literal(value_label(self.x_key, value), 16) for value in self.x_values]
            slanted = {}
            if sum(map(len, names)) > 24:
                slanted = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
            every = ceil(len(names) / 10)
            axes.set_xticks(range(0, len(names), every), names[::every], **slanted)
            axes.set_xlim(-0.5, len(names) - 0.5)
        elif len(self.x_values) <= 3:
            axes.set_xticks(self.x_values, [value_label(self.x_key, value) for value in self.x_values])
            axes.margins(x=0.25)
        else:
            axes.locator_params(axis="x", integer=pd.api.types.is_integer_dtype(self.x_values), nbins=4)


def _spread(layout: _Layout, name: str, axes: Any) -> None:
    """Draw the median, the middle half and the middle 90% of the updates or the slots."""
    for number, rows, x in layout.drawn():
        style = layout.style(number)
        for low, high, band_alpha, bar_width, bar_alpha in (
            ("p05", "p95", 0.12, 1, 0.9),
            ("p25", "p75", 0.3, 5, 0.45),
        ):
            ends = rows[f"{name}_{low}"], rows[f"{name}_{high}"]
            if layout.dense:
                axes.fill_between(x, *ends, color=style["color"], alpha=band_alpha, linewidth=0)
            else:
                axes.vlines(x, *ends, style["color"], linewidth=bar_width, alpha=bar_alpha)
        axes.plot(x, rows[f"{name}_median"], **style)
    axes.set_ylim(0, max(axes.get_ylim()[1], 1))
    layout.label_x_axis(axes)


def _curves(summary: pd.DataFrame, x_key: str, times: Times, name: str, axes: Any) -> None:
    """Draw the share of runs that had settled by each time, with a curve for each row of the summary."""
    counts = [row[name] for row in times]
    end = max(max(settled, default=0) for settled in counts) * 1.05 + 1
    for number, (value, runs, settled) in enumerate(zip(summary[x_key], summary["runs"], counts, strict=True)):
        steps = sorted(settled)
        shares = 100 * np.cumsum([0, *(settled[step] for step in steps), 0]) / runs
        label = literal(value_label(x_key, value), 16)
        axes.step([0, *steps, end], shares, where="post", label=label, **line_style(number))
    axes.set(xlabel=MEASURES[name].heading, ylabel="Settled by then (% of runs)", ylim=(-3, 103))
    axes.set_title("")
    if len(times) > 1:
        above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 2}
        axes.legend(title=key_label(x_key), frameon=False, fontsize=8, **above)


def _share(layout: _Layout, name: str, axes: Any) -> None:
    """Draw the share of runs that ended in one way."""
    for number, rows, x in layout.drawn():
        axes.plot(x, 100 * rows[name], **layout.style(number))
    axes.set_ylim(-3, 103)
    layout.label_x_axis(axes)


def _bounds(layout: _Layout, axes: Any) -> None:
    """Draw the most updates of any run, and the bounds that hold. A bound that several series share is drawn once."""
    drawn: dict[str, list[str]] = {}  # for each bound, the values of its lines so far
    for number, rows, x in layout.drawn():
        axes.plot(x, rows["updates_max"], **layout.style(number))
        for column in rows.columns.intersection(list(_BOUNDS)):
            sign, dashes, label = _BOUNDS[column]
            values = str(rows[column].tolist())
            if rows[column].notna().any() and values not in drawn.get(column, ()):
                axes.plot(
                    x,
                    rows[column],
                    color="0.3",
                    linewidth=0.7,
                    label=None if column in drawn else label,
                    marker=None if layout.dense else sign,
                    linestyle=dashes if layout.joined else "none",
                )
                drawn.setdefault(column, []).append(values)
    axes.set_yscale("symlog", linthresh=1, linscale=0.3)
    axes.yaxis.set_major_formatter(EngFormatter(sep=""))
    axes.set_ylim(0, 30 * max(axes.dataLim.ymax, 1))
    if drawn:
        axes.legend(loc="upper left", ncols=2, frameon=False, fontsize=8, columnspacing=1, borderaxespad=0)
    layout.label_x_axis(axes)


def _means(layout: _Layout, name: str, axes: Any) -> None:
    """Draw a measure's means with their 95% intervals."""
    for number, rows, x in layout.drawn():
        mean = rows[f"{name}_mean"]
        high = rows[f"{name}_ci_high"]
        style = layout.style(number)
        if layout.dense:
            axes.fill_between(x, rows[f"{name}_ci_low"], high, color=style["color"], alpha=0.25, linewidth=0)
            axes.plot(x, mean, **style)
        else:
            axes.errorbar(x, mean, (high - mean).fillna(0), capsize=2, **style)
    if name == "mu0":  # whole users
        bottom, top = axes.get_ylim()
        axes.set_ylim(min(bottom, axes.dataLim.ymin - 0.6), max(top, axes.dataLim.ymax + 0.6))
        axes.locator_params(axis="y", integer=True, min_n_ticks=1)
    keep_proportion(axes)
    layout.label_x_axis(axes)


def _differences(layout: _Layout, name: str, axes: Any) -> None:
    """Draw a measure's paired differences as `_means` does, with a line at 0."""
    axes.axhline(0, color="0.25", linewidth=0.7)
    if layout.numeric:  # the first combination has no mark, but keeps its place
        axes.update_datalim([(x, 0) for x in layout.x_values])
    _means(layout, name, axes)


def _interval(table: pd.DataFrame, name: str) -> pd.DataFrame:
    return table[[f"{name}_ci_low", f"{name}_mean", f"{name}_ci_high"]]


def _time_panels(summary: pd.DataFrame, layout: _Layout, times: Times) -> Iterator[_Panel]:
    """The panels on how long runs took to settle."""
    for name in ("updates", "slots"):
        draw = partial(_spread, layout, name)
        if times and len(layout.series) == 1:  # more series would need the colors that tell the curves apart
            draw = partial(_curves, summary, layout.x_key, times, name)
        values = summary[[f"{name}_p05", f"{name}_p95", f"{name}_max"]]
        yield _Panel(MEASURES[name].axis, "median, middle half, middle 90%", values, draw)
    for name, ending in _ENDINGS.items():
        if name == "settled_share" or summary[name].any():
            yield _Panel(f"Runs that {ending} (%)", "", 100 * summary[[name]], partial(_share, layout, name))
    most = summary.filter(["updates_max", *_BOUNDS]).dropna(subset="updates_max")
    of_which = "" if (summary["settled_share"] == 1).all() else "of the runs that settled"
    yield _Panel("Most updates in a run", of_which, most, partial(_bounds, layout))


def _mean_panels(summary: pd.DataFrame, layout: _Layout, means: Mapping[str, Measure]) -> Iterator[_Panel]:
    statistic = "mean, with 95% interval" if summary["runs"].max() > 1 else "one run"
    for name, measure in means.items():
        yield _Panel(measure.axis, statistic, _interval(summary, name), partial(_means, layout, name), "not known")


def _on_herds(summary: pd.DataFrame) -> Iterator[str]:
    """The caption's lines on the runs in which users herded."""
    if summary["herd_share"].any():
        yield "Where users herded, a run has no utilities, welfare, μ₀ or reporters. Their means are of the other runs."
    if summary["cycle_share"].any():
        periods = span_of_sizes(int(summary["cycle_period_low"].min()), int(summary["cycle_period_high"].max()))
        low, high = summary["cycle_mu0_low"].min(), summary["cycle_mu0_high"].max()
        yield f"The cycles have a period of {periods} slots, and μ₀ swings within {low:,.0f} to {high:,.0f}."


def _paired_panels(summary: pd.DataFrame, differences: pd.DataFrame, means: Mapping[str, Measure]) -> Iterator[_Panel]:
    """The panels of the paired differences, laid out as the means are. The first combination is the line at 0."""
    combinations = summary[[*swept_keys(summary), "episode"]]
    table = combinations.merge(differences.astype(combinations.dtypes), how="left")
    if table["runs"].isna().all():  # the first combination does not have the episode that is shown
        return
    for name, measure in means.items():
        draw = partial(_differences, _Layout(table), name)
        values = _interval(table, name).copy()
        if values.notna().any(axis=None):
            values.loc[table["runs"].isna()] = 0
        yield _Panel(
            f"Difference in\n{measure.prose}", "minus the first, paired 95% interval", values, draw, "not known"
        )


def _rows(panels: list[_Panel]) -> list[list[_Panel]]:
    """The panels that are worth drawing, spread evenly over as few rows as will hold them."""
    drawn = [panel for panel in panels if not panel.in_words()]
    if not drawn:
        return []
    columns = ceil(len(drawn) / ceil(len(drawn) / MOST_COLUMNS))
    return [drawn[start : start + columns] for start in range(0, len(drawn), columns)]


def _arranged(title: str, caption: list[str], panels: list[_Panel], paired: list[_Panel]) -> Figure:
    """The figure: a strip with the caption and the panels that hardly vary, then the others, then the paired ones."""
    in_words = (panel.in_words() for panel in (*panels, *paired))
    lines = [words for words in in_words if words]
    if lines:
        lines = ["The same throughout, or nearly, and so not drawn:", *(f"    {line}" for line in lines)]
    lines = caption + lines
    rows = _rows(panels) + _rows(paired)
    strip_height = 0.2 * len(lines) + 0.05 if lines else 0.001
    heights = [strip_height] + [3] * len(rows)
    figure = empty_figure((13, sum(heights) + 0.4 * len(heights)), title)
    grid = figure.add_gridspec(len(heights), max(map(len, rows), default=1), height_ratios=heights)
    if lines:
        strip = figure.add_subplot(grid[0, :])
        strip.set_axis_off()
        strip.text(0, 1, "\n".join(lines), va="top")
    for row, row_panels in enumerate(rows, 1):
        for column, panel in enumerate(row_panels):
            axes = figure.add_subplot(grid[row, column], ylabel=panel.label)
            axes.set_title(panel.statistic.capitalize(), fontsize=9)
            panel.draw(axes)
    return figure


def _design_rows(summary: pd.DataFrame) -> str:
    """A caption with the values in each row of a design. For a large design, it only points to summary.csv."""
    rows = summary.drop_duplicates("design_row")
    by_row = summary.groupby("design_row")
    keys = [key for key in swept_keys(summary) if key != "design_row" and (by_row[key].nunique() == 1).all()]
    if len(rows) * (len(keys) + 1) > 15 or len(keys) > 4:
        return "summary.csv has the values of each design row."
    captions = []
    for row in rows.to_dict("records"):
        values = ", ".join(literal(value_label(key, row[key]), 12) for key in keys)
        captions.append(f"row {row['design_row']}: ({values})")
    return f"({', '.join(map(key_label, keys))}) is\n{'     '.join(captions)}"


def _lettered(summary: pd.DataFrame) -> dict[str, dict[Any, str]]:
    """For each key whose values are too long for an axis or a legend, and few enough for a caption, their letters."""
    letters = {}
    for key in [] if "design_row" in summary else swept_keys(summary):
        values = summary[key].unique()
        if 1 < len(values) <= MOST_SERIES and any(len(value_label(key, value)) > LONGEST_VALUE for value in values):
            letters[key] = dict(zip(values, ascii_uppercase, strict=False))
    return letters


@own_settings()
def batch_figure(
    name: str,
    summary: pd.DataFrame,
    times: Times,
    differences: pd.DataFrame | None,
    means: Mapping[str, Measure],
    prices: Mapping[str, Measure],
) -> Figure:
    """Draw a batch's summary, and its differences if it was paired.

    `times` may be empty. `means` and `prices` are measures of the summary. Only the former get differences.
    """
    means = {name: measure for name, measure in means.items() if summary[f"{name}_mean"].notna().any()}
    letters = _lettered(summary)
    summary = summary.assign(**{key: summary[key].map(letters[key]) for key in letters})
    layout = _Layout(summary)
    title = literal(name)
    episodes = summary["episode"]
    # If there are too many series, earlier episodes are dropped before any combination is.
    if len(layout.series) > MOST_SERIES and episodes.nunique() > 1:
        summary = summary[episodes == episodes.max()]
        layout = _Layout(summary)
    if summary["episode"].nunique() == 1:
        title += f", episode {summary['episode'].iloc[0]}"
        if episodes.nunique() > 1:
            title += " (the last)"
    if len(layout.series) > MOST_SERIES:
        title += f" (the first {MOST_SERIES} of {len(layout.series)} series)"
    if "design_row" in (layout.x_key, *layout.series_keys):
        title += "\n" + _design_rows(summary)
    caption = [
        f"{key_label(key)} {letter}: {literal(value_label(key, value), 150)}"
        for key in letters
        for value, letter in letters[key].items()
    ]
    on_outcomes = list(_mean_panels(summary, layout, {**means, **prices}))
    on_times = list(_time_panels(summary, layout, times))
    panels = on_times + on_outcomes if asks_about_convergence(summary) else on_outcomes + on_times
    paired = []
    if differences is not None and not differences.empty:
        differences = differences.assign(**{key: differences[key].map(letters[key]) for key in letters})
        paired = list(_paired_panels(summary, differences, means))
    figure = _arranged(title, [*caption, *_on_herds(summary)], panels, paired)
    if len(layout.series) > 1:
        shown = layout.series[:MOST_SERIES]
        handles = [Line2D([], [], label=label, **layout.style(number)) for number, (label, _) in enumerate(shown)]
        columns = max(130 // max(len(label) + 8 for label, _ in shown), 1)
        figure.legend(handles=handles, loc="outside lower center", ncols=columns, frameon=False)
    return figure
