"""What all figures share. Pyplot is never used, so the plots and the backend of a caller are left alone."""

import io
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

from tvws_abm.text.words import printable, shortened

log = logging.getLogger(__name__)

MOST_PIXELS = 2000  # the greatest width of a PNG

# Okabe and Ito's colors, which color-blind readers can tell apart.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
VERMILION = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
GRAY = "#8A8A8A"
SERIES = (BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY, GRAY)
# The two schemes and the two sides of the market keep their colors from figure to figure.
REGISTERED = BLUE
PLAN = ORANGE
OPERATOR = GREEN
USERS = PURPLE
_DASHES = ("-", "--", "-.", ":", (0, (7, 2)), (0, (4, 1, 1, 1, 1, 1)), (0, (1, 3)))


@contextmanager
def own_settings() -> Iterator[None]:
    """Use our style, whatever a matplotlibrc says. Every function that makes a figure is wrapped in this."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rc("pdf", fonttype=42)  # publishers refuse the default Type 3 fonts
        matplotlib.rc("axes", grid=True, axisbelow=True)
        matplotlib.rc("axes.spines", top=False, right=False)
        matplotlib.rc("grid", color="0.92", linewidth=0.7)
        warnings.filterwarnings("ignore", "Glyph .* missing")  # `_find_fonts` gives its own warning
        yield


class OwnFigure(Figure):
    """A figure that also uses `own_settings` when it is drawn or saved, since ticks are made only then."""

    def draw(self, renderer: Any) -> None:
        with own_settings():
            _find_fonts(self)
            super().draw(renderer)

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        """The figure as a PNG, which a notebook shows without any set-up."""
        png = io.BytesIO()
        self.savefig(png, format="png", dpi=160)
        return png.getvalue(), {"width": round(80 * self.get_figwidth())}

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with own_settings():
            super().savefig(*arguments, **options)


def _lacking(characters: set[str], font_file: str) -> set[str]:
    """Those of the characters that a font does not have."""
    try:
        font = font_manager.get_font(font_file)
    except (OSError, RuntimeError):
        return characters
    return {char for char in characters if not font.get_char_index(ord(char))}


def _find_fonts(figure: Figure) -> None:
    """Give text that the default font cannot show an installed font that can."""
    for text in figure.findobj(Text):
        if text.get_text().isascii() or text.get_gid() == "fonts found":
            continue
        text.set_gid("fonts found")  # marks the text, so that a later draw passes it over
        families = ["DejaVu Sans"]
        lacking = _lacking(set(text.get_text()) - {"\n"}, font_manager.findfont(families[0]))
        for font in font_manager.fontManager.ttflist:
            if not lacking:
                break
            if "Last Resort" in font.name:  # it has only a box for each character
                continue
            still_lacking = _lacking(lacking, font.fname)
            if still_lacking != lacking:
                families.append(font.name)
                lacking = still_lacking
        text.set_fontfamily(families)
        if lacking:
            log.warning("No installed font has %s, so figures show boxes for that.", "".join(sorted(lacking)))


def empty_figure(size: tuple[float, float], title: str) -> Figure:
    figure = OwnFigure(figsize=size, layout="constrained")
    if title:
        figure.suptitle(title)
    return figure


def new_figure(
    rows: int, columns: int, size: tuple[float, float], title: str = "", **layout: Any
) -> tuple[Figure, Any]:
    """A figure and its axes in reading order."""
    figure = empty_figure(size, title)
    return figure, figure.subplots(rows, columns, squeeze=False, **layout).ravel()


def literal(text: str, longest: int = 60) -> str:
    """A user's text made fit for a label: shortened, and with `$` escaped so that it starts no formula."""
    label = shortened(printable(text), longest).replace("$", r"\$")
    # Older versions of Matplotlib leave out of a legend whatever begins with an underscore.
    return f"\N{ZERO WIDTH SPACE}{label}" if label.startswith("_") else label


def line_style(series: int) -> dict[str, Any]:
    """Color and dashes together, so that lines also differ in gray print."""
    return {"color": SERIES[series % len(SERIES)], "linestyle": _DASHES[series % len(_DASHES)]}


def marker(series: int) -> dict[str, Any]:
    """Matplotlib's options for a series' marker. Each character of the string is one shape."""
    return {"marker": "os^DvPX"[series % 7], "markersize": 4}


def keep_proportion(panel: Any) -> None:
    """Widen the y axis to at least a third of its largest absolute value, so that a step from 98 to 99 looks small."""
    low, high = panel.get_ylim()
    missing = max(abs(low), abs(high)) / 3 - (high - low)
    if missing > 0:
        panel.set_ylim(low - missing / 2, high + missing / 2)
    panel.ticklabel_format(axis="y", useOffset=False)


@own_settings()
def figure_bytes(figure: Figure, kind: str) -> bytes:
    """A figure as a file of the kind "png" or "pdf".

    This changes the figure: its dpi is set, and its layout is frozen, which spares `savefig` from drawing it twice.
    """
    figure.set_dpi(min(200, MOST_PIXELS // figure.get_figwidth()))
    if layout := figure.get_layout_engine():
        FigureCanvasAgg(figure)
        _find_fonts(figure)
        layout.execute(figure)
        figure.set_layout_engine(None)
    metadata = {"CreationDate": None} if kind == "pdf" else None  # so that the same figure is the same file
    file = io.BytesIO()
    figure.savefig(file, format=kind, dpi=figure.dpi, metadata=metadata)
    return file.getvalue()


def in_currency(figure: Figure, currency: str | None) -> Figure:
    """The figure, whose title now says what its money is counted in, if the scenario has a currency."""
    if currency:
        figure.suptitle(f"{figure.get_suptitle()}\nMoney is in {literal(currency)}")
    return figure
