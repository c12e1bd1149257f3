"""The maps of a run: each site at its place, marked by its choice, or by its group and whether it is served."""

from math import floor, log10, sqrt
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle

from tvws_abm.devices.geometry import strays
from tvws_abm.market.episode import has_herded
from tvws_abm.results.figures import plotting
from tvws_abm.results.figures.plotting import literal, new_figure, own_settings
from tvws_abm.results.words import Money, offer_in_words
from tvws_abm.scenario.schema import Spec
from tvws_abm.scenario.timeline import Regime
from tvws_abm.text.words import counted

# Shapes differ as well as colors. `scale` is a factor on the area of a mark.
_MARKS: dict[str, dict[str, Any]] = {
    "neither": {"label": "neither", "marker": "o", "facecolors": "none", "edgecolors": "0.35", "scale": 0.5},
    "plan": {"label": "with a plan", "marker": "s", "facecolors": plotting.PLAN, "edgecolors": "white", "scale": 0.8},
    "registered": {
        "label": "registered",
        "marker": "o",
        "facecolors": plotting.REGISTERED,
        "edgecolors": "white",
        "scale": 1.1,
    },
}
LITTLE_FREE = "#C084A6"  # the shade of a site at which nothing is free
MOST_VECTOR_MARKS = 5000  # a choice with more marks is drawn as a bitmap, even in a PDF


@own_settings()
def map_figure(
    spec: Spec, episode: Any, choices: pd.Series, positions: Any, regime: Regime, free: Any = None
) -> Figure:
    """Draw each user at its place, marked by its choice.

    `episode` is the last row of episodes.csv. `positions` has x and y in km for each of the `choices`.
    `free` has each user's free MHz, if a list gives them.
    """
    distance = regime.range
    offer = literal(offer_in_words(episode.reserved, episode.fee, Money(spec.currency)), 100)
    if regime.price_list:
        offer = f"{episode.reserved:,.10g} MHz reserved, and prices by {literal(regime.price_list.by, 20)}"
    title = f"{literal(spec.name)}, episode {episode.episode}: {offer}"
    if has_herded(episode):
        title += "\nThe users herd, and this is only their last slot"
    figure, (axes,) = new_figure(1, 1, (8, 7.6), title)
    totals = choices.value_counts()
    styles = {
        choice: style | {"label": f"{totals.get(choice, 0):,} {style['label']}"} for choice, style in _MARKS.items()
    }
    _draw_sites(figure, axes, choices.to_numpy(), styles, positions, distance, free)
    axes.set(xlabel="x, east (km)", ylabel="y, north (km)")
    legend = figure.legend(loc="outside lower center", ncols=4, frameon=False)
    for handle in legend.legend_handles[: len(_MARKS)]:
        handle.set(sizes=[45], linewidths=1)  # type: ignore[union-attr]
    return figure


@own_settings()
def groups_map(labels: pd.Series, served: pd.Series, positions: Any, free: Any) -> Figure:
    """Draw each user at its place, with a color and a shape for its group. The mark is filled if it is served."""
    figure, (axes,) = new_figure(1, 1, (7.4, 5))
    groups = sorted(set(labels))
    styles = {}
    entries = []
    for number, group in enumerate(groups):
        color = plotting.SERIES[number % 6]
        shape = "os^DvPX"[number % 7]
        styles[f"{group} yes"] = {"marker": shape, "facecolors": color, "edgecolors": "white", "scale": 1.3}
        styles[f"{group} no"] = {"marker": shape, "facecolors": "white", "edgecolors": color, "scale": 0.8}
        entries.append(Line2D([], [], color=color, marker=shape, linestyle="none", label=fill(literal(group), 32)))
    ink = "0.3"
    if len(groups) == 1:  # its color needs no entry of its own
        ink = plotting.SERIES[0]
        entries.clear()
    for label, face in (("filled: served", ink), ("hollow: not served", "none")):
        entries.append(Line2D([], [], color=ink, marker="o", markerfacecolor=face, linestyle="none", label=label))
    kinds = labels + np.where(served, " yes", " no")
    _draw_sites(figure, axes, kinds.to_numpy(), styles, positions, None, free)
    axes.set_axis_off()
    figure.legend(handles=entries, loc="outside left center", frameon=False, fontsize=9)
    return figure


def _draw_sites(
    figure: Figure,
    axes: Any,
    kinds: Any,
    styles: dict[str, dict[str, Any]],
    positions: Any,
    distance: float | None,
    free: Any,
) -> None:
    """Draw each site in the style of its kind, with a scale bar, and with any range and free bands."""
    is_stray = strays(positions)
    if is_stray.any():  # with them, the rest would shrink to a dot
        axes.set_title(off_the_map(is_stray.sum()), fontsize="medium")
        positions = positions[~is_stray]
        kinds = kinds[~is_stray]
        free = None if free is None else free[~is_stray]
    low = positions.min(axis=0) if len(positions) else np.zeros(2)
    high = positions.max(axis=0) if len(positions) else np.zeros(2)
    span = max(*(high - low)) or distance or 1
    size = min(max(80 * figure.get_figheight() / sqrt(len(positions) + 1), 0.5), 60)
    spread = fanned_out(positions, span / 70, distance)
    if free is not None and len(free):
        _draw_free_bands(figure, axes, spread, free, size)
    for kind, given in styles.items():
        x, y = spread[kinds == kind].T
        layer = 2 - len(x) / max(len(kinds), 1)  # a rarer kind lies on top, so that it is not hidden
        style = given | {"zorder": layer}
        area = size * style.pop("scale")
        axes.scatter(x, y, area, linewidths=sqrt(size) / 9, rasterized=len(x) > MOST_VECTOR_MARKS, **style)
    _draw_scale(axes, (low[0], low[1] - 0.09 * span), span)
    if distance and distance < span:
        _draw_range(axes, positions, distance)
    axes.update_datalim([low - 0.02 * span, high + 0.02 * span])
    axes.set_aspect("equal", adjustable="datalim")


def _draw_free_bands(figure: Figure, axes: Any, positions: Any, free: Any, size: float) -> None:
    """Shade the ground under each site: the less is free there, the darker."""
    order = np.argsort(-free, kind="stable")  # the darkest lie on top
    colors = LinearSegmentedColormap.from_list("free", [LITTLE_FREE, "white"])
    shading = {"cmap": colors, "vmin": 0, "vmax": free.max() or 1, "linewidths": 0, "zorder": 0.4}
    dots = axes.scatter(*positions[order].T, 7 * size, free[order], rasterized=len(free) > MOST_VECTOR_MARKS, **shading)
    figure.colorbar(dots, label="MHz available (darker: less)", shrink=0.45, aspect=16, pad=0.02)


def off_the_map(users: int) -> str:
    """What a map says of the users whom it leaves out."""
    return f"Not shown: {counted(users, 'user')} far from all the rest"


def fanned_out(positions: Any, gap: float, distance: float | None) -> Any:
    """The positions, with devices at the same place moved into a small spiral around it, so that each can be seen.

    They are about `gap` km apart if there is room. A spiral stays within a quarter of the range, `distance`, since a
    wider one would show neighbors as out of each other's reach.
    """
    ranks = pd.DataFrame(positions).groupby([0, 1]).cumcount().to_numpy()
    widest = min(4 * gap, distance / 4) if distance else 4 * gap
    radius = np.sqrt(ranks) * min(gap, widest / sqrt(ranks.max(initial=1)))
    angle = ranks * np.pi * (3 - sqrt(5))  # steps of the golden angle spread the points evenly
    return positions + np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])


def scale_length(span: float) -> float:
    """The scale bar's length for a map `span` km wide: 1, 2 or 5 times a power of ten, and at most `span` / 4."""
    unit = 10.0 ** floor(log10(span / 4))
    return max(factor * unit for factor in (1, 2, 5) if factor == 1 or factor * unit <= span / 4)


def _draw_scale(axes: Any, start: tuple[float, float], span: float) -> None:
    x, y = start
    length = scale_length(span)
    axes.plot([x, x + length], [y, y], color="black", linewidth=2, marker="|", markersize=8)
    axes.annotate(f"{length:,g} km", (x + length / 2, y), (0, 5), textcoords="offset points", ha="center")


def _draw_range(axes: Any, positions: Any, distance: float) -> None:
    """Draw the range as a circle around the site that is nearest to the middle."""
    middle = (positions.min(axis=0) + positions.max(axis=0)) / 2
    site = positions[np.hypot(*(positions - middle).T).argmin()]
    label = f"one site's range, {distance:,g} km"
    axes.add_patch(Circle(site, distance, fill=False, color="0.3", linestyle="--", linewidth=0.9, label=label))
    axes.plot(*site, "+", color="0.3", markersize=13, markeredgewidth=0.9, zorder=0.9)
