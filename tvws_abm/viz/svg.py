"""Small charts as inline SVG, which redraws several times faster than Matplotlib and needs no network.

A `style` is one or more CSS classes. The drawing functions escape nothing, so pass a user's text through `safe`.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from html import escape
from math import ceil, copysign, floor, inf, isinf, log10, trunc
from typing import NamedTuple

from tvws_abm.text.words import printable
from tvws_abm.theory.exact import Real

DECADES = 3  # this many factors of ten on an axis's logarithmic part are as long as its linear part from 0


def safe(text: str) -> str:
    """A user's text, escaped for HTML."""
    return escape(printable(text))


def number(value: Real) -> str:
    """A number with at most two decimals, or three significant digits if it is very small or large. Minus is −."""
    value = float(value)
    if isinf(value):
        return "∞" if value > 0 else "−∞"
    if 0.1 <= abs(value) < 1e9:
        text = f"{value:,.2f}".rstrip("0").rstrip(".")
    else:
        text = f"{value + 0:.3g}"  # adding 0 turns −0.0 into 0.0
    return text.replace("-", "−")


def short_number(value: float) -> str:
    """A number in about five characters, for a narrow column."""
    if isinf(value):
        return number(value)
    if abs(value) >= 1e5 or 0 < abs(value) < 0.01:
        return f"{value:.0e}".replace("e-0", "e-").replace("e+0", "e").replace("-", "−")
    whole_digits = len(str(int(abs(value))))
    return number(round(value, max(3 - whole_digits, 0))).replace(",", "")


def span(values: Collection[float], in_words: Callable[[float], str] = number) -> str:
    """The lowest and the highest of the values, as in "3 to 7", or just one if they read alike. "" for none."""
    if not values:
        return ""
    lowest = in_words(min(values))
    highest = in_words(max(values))
    return lowest if lowest == highest else f"{lowest} to {highest}"


def picture(width: int, height: int, description: str, parts: Iterable[str]) -> str:
    """An <svg> element around these parts. Screen readers read out the `description`."""
    return f'<svg viewBox="0 0 {width} {height}" role="img" aria-label="{description}">{"".join(parts)}</svg>'


def text(x: float, y: float, words: str, anchor: str = "middle", style: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" class="{style}">{words}</text>'


def box(x: float, y: float, width: float, height: float, style: str) -> str:
    return f'<rect x="{x:.1f}" y="{y:.1f}" width="{width:.1f}" height="{height:.1f}" class="{style}"/>'


def circle(x: float, y: float, radius: float, style: str) -> str:
    return f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{round(radius, 1):g}" class="{style}"/>'


def table_row(cells: Iterable[str], tag: str = "td") -> str:
    return "<tr>" + "".join(f"<{tag}>{cell}</{tag}>" for cell in cells) + "</tr>"


def key(*entries: tuple[str, str]) -> str:
    """A legend from (style, label) pairs."""
    return '<div class="key">' + "".join(f'<span><i class="{s}"></i>{label}</span>' for s, label in entries) + "</div>"


def round_ticks(low: float, high: float, most: int, least_step: float) -> list[float]:
    """Round values from `low` to `high`, at a step that fits into that range at most `most` times."""
    rough = (high - low) / most or 1
    unit = 10 ** floor(log10(rough))
    step = max(next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= rough), least_step)
    return [n * step for n in range(ceil(low / step), floor(high / step) + 1)]


class Axis(NamedTuple):
    low: float
    high: float
    label: str = ""
    whole: bool = False  # whether ticks must be whole numbers
    linear: float = inf  # further from 0 than this, the scale is logarithmic

    def _scaled(self, value: float) -> float:
        if abs(value) <= self.linear:
            return value
        return copysign(self.linear * (1 + log10(abs(value) / self.linear) / DECADES), value)

    def share(self, value: float) -> float:
        """How far along the axis a value lies, from 0 to 1."""
        low = self._scaled(self.low)
        high = self._scaled(self.high)
        return (self._scaled(value) - low) / (high - low or 1)

    def ticks(self, most: int) -> list[float]:
        """The values to mark. The most important come first, since an upright axis drops later ones that overlap."""
        low = max(self.low, -self.linear)
        high = min(self.high, self.linear)
        ticks = sorted(round_ticks(low, high, most, least_step=1 if self.whole else 0), key=abs)
        if len(ticks) == 1 and self.whole:  # a single tick would show no scale
            ticks = round_ticks(low, high, 2 * most, least_step=1)
        for end in (self.low, self.high):
            if abs(end) > self.linear:
                digits = floor(log10(abs(end)))
                ticks += [copysign(10**power, end) for power in range(digits, floor(log10(self.linear)), -1)]
                ticks.append(trunc(end / 10**digits) * 10**digits)
        return ticks


def _tick_label(tick: float) -> str:
    return number(tick) if abs(tick) < 1e5 else short_number(tick)


class Chart:
    """A frame with two axes, onto which marks are added.

    `ticks` is the most steps between ticks on the axis `across`. The axis `up` may have two more.
    """

    # The margins around the frame.
    LEFT = 48
    RIGHT = 12
    TOP = 14
    BOTTOM = 30

    def __init__(
        self, across: Axis, up: Axis, size: tuple[int, int] = (300, 158), ticks: int = 3, ticked_across: bool = True
    ) -> None:
        self.across = across
        self.up = up
        self.width, self.height = size
        base = self.height - self.BOTTOM
        self.parts = [text(self.x((across.low + across.high) / 2), self.height - 3, across.label, style="dim")]
        if ticked_across:
            self.parts += [text(self.x(at), base + 14, _tick_label(at), style="dim") for at in across.ticks(ticks)]
        labeled: list[float] = []
        for tick in up.ticks(ticks + 2):
            if all(abs(self.y(tick) - y) >= 12 for y in labeled):
                labeled.append(self.y(tick))
                self.line([across.low, across.high], [tick, tick], "rule")
                self.parts.append(text(self.LEFT - 5, self.y(tick) + 4, _tick_label(tick), "end", "dim"))
        if up.label:
            self.parts.append(text(0, 9, up.label, "start", "dim"))

    def x(self, value: float) -> float:
        return self.LEFT + self.across.share(value) * (self.width - self.LEFT - self.RIGHT)

    def y(self, value: float) -> float:
        return self.TOP + (1 - self.up.share(value)) * (self.height - self.TOP - self.BOTTOM)

    def line(self, xs: Sequence[float], ys: Sequence[float], style: str) -> None:
        points = " ".join(f"{self.x(x):.1f},{self.y(y):.1f}" for x, y in zip(xs, ys, strict=True))
        self.parts.append(f'<polyline points="{points}" class="{style}"/>')

    def stripe(self, low: float, high: float, style: str) -> None:
        """Add a box across the whole frame, between two values of the axis `up`."""
        width = self.width - self.LEFT - self.RIGHT
        self.parts.append(box(self.LEFT, self.y(high), width, self.y(low) - self.y(high), style))

    def dot(self, x: float, y: float, style: str, radius: float = 3) -> None:
        self.parts.append(circle(self.x(x), self.y(y), radius, style))

    def svg(self, description: str) -> str:
        return picture(self.width, self.height, description, self.parts)
