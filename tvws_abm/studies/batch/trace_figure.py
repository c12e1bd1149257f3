"""The figure of `batch --trace`: μ0 by slot with its band, and below it the share of runs that have settled."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import StrMethodFormatter

from tvws_abm.results.figures.plotting import SERIES, line_style, literal, new_figure, own_settings
from tvws_abm.results.tables import swept_keys
from tvws_abm.results.words import MEASURES, key_label, value_label
from tvws_abm.studies.batch.figure import LONGEST_VALUE

MOST_LINES = 12
MOST_EPISODES = 3
WIDEST_RATIO = 15  # if one line is this many times as long as another, slots are on a logarithmic axis


def _combinations(trace: pd.DataFrame) -> tuple[str, list[tuple[str, pd.DataFrame]]]:
    """The legend's title, and each combination's label and rows. Values that would be too long give way to numbers."""
    keys = [key for key in swept_keys(trace) if trace[key].nunique() > 1]
    if not keys:
        return "", [("", trace)]
    values, rows = zip(*trace.groupby(keys, sort=False), strict=True)
    named = [key for key in keys if key != "design_row"] or keys
    labels = [", ".join(value_label(key, each[keys.index(key)]) for key in named) for each in values]
    if max(map(len, labels)) > LONGEST_VALUE or len(set(labels)) < len(labels):
        return "Combination, in the order of trace.csv", [(str(number), each) for number, each in enumerate(rows, 1)]
    title = literal(", ".join(map(key_label, named)), 80)
    return title, list(zip(map(literal, labels), rows, strict=True))


def _episodes(trace: pd.DataFrame) -> list[int]:
    """The episodes to draw: those that take any slots or, if they are too many, the first and the last of them."""
    episodes = sorted(set(trace["episode"][trace["slot"] > 0])) or [trace["episode"].min()]
    return episodes if len(episodes) <= MOST_EPISODES else [episodes[0], episodes[-1]]


def _style(number: int, lines: int) -> dict[str, Any]:
    """The shared colors or, if those are too few, shades in the order of the combinations."""
    style = line_style(number) | {"linewidth": 1.3}
    if lines > len(SERIES):
        style |= {"color": colormaps["viridis"](0.9 * number / (lines - 1)), "linestyle": "-"}
    return style


def _draw(rows: pd.DataFrame, style: dict[str, Any], upper: Any, lower: Any, band_alpha: float) -> None:
    """Draw one combination's episode. A dot marks the slot in which its last run ended."""
    slots = rows["slot"]
    settled = 100 * rows["settled_share"]
    # The swings of a herd would cover all other lines, so they are thin and lie beneath.
    depth = settled.iloc[-1] / 1000
    line = style | {"marker": "o", "markersize": 3.5, "markevery": [-1], "zorder": 2 + depth}
    upper.fill_between(
        slots, rows["mu0_p05"], rows["mu0_p95"], color=style["color"], alpha=band_alpha, linewidth=0, zorder=1 + depth
    )
    swinging = {"linewidth": 0.7} if settled.iloc[-1] < 50 else {}
    upper.plot(slots, rows["mu0_median"], **line | swinging)
    lower.plot(slots, settled, drawstyle="steps-post", **line)


def _scale_slots(lower: Any, shown: list[pd.DataFrame]) -> None:
    """Set up an episode's x axis, so that its short lines can be seen beside its long ones."""
    ends = [max(rows["slot"].iloc[-1], 1) for rows in shown] or [1]
    if max(ends) > WIDEST_RATIO * min(ends):
        longest_step = max(np.diff(rows["slot"]).max(initial=1) for rows in shown)
        linear_up_to = 10 ** np.ceil(np.log10(longest_step))
        lower.set_xscale("symlog", linthresh=linear_up_to, linscale=0.4, subs=range(2, 10))
        lower.set(xlim=(0, 1.15 * max(ends)), xlabel=f"Slot (logarithmic from {linear_up_to:,.0f})")
    else:
        lower.locator_params(axis="x", integer=True, nbins=5)
        lower.set(xlim=(0, 1.03 * max(ends)), xlabel="Slot")
    lower.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))


@own_settings()
def trace_figure(name: str, trace: pd.DataFrame) -> Figure:
    """Draw these rows of trace.csv, with a column of panels for each of its `_episodes`."""
    legend_title, combinations = _combinations(trace)
    title = f"{literal(name)}: the median and the middle 90% of the runs"
    if len(combinations) > MOST_LINES:
        title += f"\n({MOST_LINES} of {len(combinations):,} combinations)"
        spread_evenly = np.linspace(0, len(combinations) - 1, MOST_LINES).round().astype(int)
        combinations = [combinations[index] for index in spread_evenly]
    episodes = _episodes(trace)
    styles = [_style(number, len(combinations)) for number in range(len(combinations))]
    band_alpha = 0.25 if len(combinations) <= 3 else 0.15

    size = 4 + 2.5 * len(episodes), 5.6 if legend_title else 4.8
    figure, panels = new_figure(2, len(episodes), size, sharex="col", sharey="row", height_ratios=[2.2, 1])
    figure.suptitle(title, fontsize=10)
    uppers, lowers = panels.reshape(2, -1)
    for episode, upper, lower in zip(episodes, uppers, lowers, strict=True):
        shown = []
        for (_, every_episode), style in zip(combinations, styles, strict=True):
            rows = every_episode[every_episode["episode"] == episode]
            if len(rows):  # `episodes` may be swept
                _draw(rows, style, upper, lower, band_alpha)
                shown.append(rows)
        _scale_slots(lower, shown)
        if trace["episode"].max() > 1:
            upper.set_title(f"Episode {episode:,}", fontsize=10)
    top = max(uppers[0].get_ylim()[1], 1)
    uppers[0].set(ylabel=MEASURES["mu0"].axis, ylim=(-0.02 * top, top))
    uppers[0].locator_params(axis="y", integer=True)
    uppers[0].yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    lowers[0].set(ylabel="Runs settled (%)", ylim=(-5, 105), yticks=[0, 50, 100])
    figure.align_ylabels()
    if legend_title:
        handles = [Line2D([], [], label=label, **style) for (label, _), style in zip(combinations, styles, strict=True)]
        columns = min(int(11 * size[0]) // (max(len(label) for label, _ in combinations) + 10), len(handles))
        figure.legend(handles=handles, title=legend_title, loc="outside lower center", ncols=columns, frameon=False)
    return figure
