"""What all figures share. Pyplot is never used, so a caller's own plots and backend are left alone."""

import warnings
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from tvws_abm.results.cells import printable
from tvws_abm.results.palette import SERIES

_DASHES = ("-", "--", "-.", ":")


def new_figure(
    rows: int, columns: int, size: tuple[float, float], title: str = "", **sharing: Any
) -> tuple[Figure, Any]:
    """A figure and its axes in reading order."""
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **sharing).ravel()
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="0.92", linewidth=0.7)
        panel.set_axisbelow(True)
    if title:
        figure.suptitle(title)
    return figure, axes


def literal(text: str, longest: int = 60) -> str:
    """A user's text for a label: `$` would otherwise start a formula."""
    text = printable(text)
    return (text if len(text) <= longest else text[: longest - 1] + "…").replace("$", r"\$")


def line_style(series: int) -> dict[str, Any]:
    """Color and dashes together, so that lines also differ in gray print."""
    return {"color": SERIES[series % len(SERIES)], "linestyle": _DASHES[series % len(_DASHES)]}


def save_figure(figure: Figure, path: Path) -> None:
    # Publishers refuse Matplotlib's default Type 3 fonts.
    with rc_context({"pdf.fonttype": 42}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(path, dpi=200, metadata={"CreationDate": None} if path.suffix == ".pdf" else None)
