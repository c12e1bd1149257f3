"""Small charts as inline SVG, which redraws several times faster than Matplotlib and needs no network."""

from collections.abc import Iterable, Sequence
from html import escape
from math import ceil, floor, isfinite, log10
from typing import NamedTuple

from tvws_abm.text.words import printable
from tvws_abm.theory.exact import Real


def safe(text: str) -> str:
    """A user's text, to be shown as text."""
    return escape(printable(text))


def number(value: Real) -> str:
    """Enough digits to follow the argument, and a real minus sign."""
    value = float(value)
    text = f"{value:,.2f}".rstrip("0").rstrip(".") if 0.1 <= abs(value) < 1e9 else f"{value + 0:.3g}"
    return text.replace("-", "−")


def short_number(value: float) -> str:
    """At most about five characters, for a narrow column."""
    if not isfinite(value) or abs(value) >= 1e5 or 0 < abs(value) < 0.01:
        return f"{value:.0e}".replace("e-0", "e-").replace("e+0", "e").replace("-", "−")
    return number(round(value, 0 if abs(value) >= 100 else 1 if abs(value) >= 10 else 2)).replace(",", "")


def picture(width: int, height: int, description: str, parts: Iterable[str]) -> str:
    return f'<svg viewBox="0 0 {width} {height}" role="img" aria-label="{description}">{"".join(parts)}</svg>'


def text(x: float, y: float, words: str, anchor: str = "middle", style: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" class="{style}">{words}</text>'


def box(x: float, y: float, width: float, height: float, style: str) -> str:
    return f'<rect x="{x:.1f}" y="{y:.1f}" width="{width:.1f}" height="{height:.1f}" class="{style}"/>'


def key(*entries: tuple[str, str]) -> str:
    """A legend from (style, label) pairs."""
    return '<div class="key">' + "".join(f'<span><i class="{s}"></i>{label}</span>' for s, label in entries) + "</div>"


def round_ticks(low: float, high: float, most: int = 3, least_step: float = 0) -> list[float]:
    rough = (high - low) / most or 1
    unit = 10 ** floor(log10(rough))
    step = max(next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= rough), least_step)
    return [n * step for n in range(ceil(low / step), floor(high / step) + 1)]


class Axis(NamedTuple):
    low: float
    high: float
    label: str = ""
    whole: bool = False

    def share(self, value: float) -> float:
        return (value - self.low) / (self.high - self.low or 1)

    def ticks(self) -> list[float]:
        return round_ticks(self.low, self.high, least_step=1 if self.whole else 0)


class Chart:
    """A frame with two axes, onto which marks are added."""

    WIDTH, LEFT, RIGHT, TOP, BOTTOM = 340, 48, 14, 14, 32

    def __init__(self, across: Axis, up: Axis, height: int = 180, ticked: bool = True) -> None:
        self.across, self.up, self.height = across, up, height
        base = height - self.BOTTOM
        self.parts = [text(self.x((across.low + across.high) / 2), height - 2, across.label, style="dim")]
        if ticked:
            self.parts += [text(self.x(tick), base + 14, number(tick), style="dim") for tick in across.ticks()]
        for tick in up.ticks():
            self.line([across.low, across.high], [tick, tick], "rule")
            self.parts.append(text(self.LEFT - 5, self.y(tick) + 4, number(tick), "end", "dim"))
        if up.label:
            self.parts.append(text(0, 9, up.label, "start", "dim"))

    def x(self, value: float) -> float:
        return self.LEFT + self.across.share(value) * (self.WIDTH - self.LEFT - self.RIGHT)

    def y(self, value: float) -> float:
        return self.TOP + (1 - self.up.share(value)) * (self.height - self.TOP - self.BOTTOM)

    def line(self, xs: Sequence[float], ys: Sequence[float], style: str, clipped: bool = False) -> None:
        """A `clipped` line may leave the frame, and is cut off there."""
        points = " ".join(f"{self.x(x):.1f},{min(max(self.y(y), -1e4), 1e4):.1f}" for x, y in zip(xs, ys, strict=True))
        line, inside = f'<polyline points="{points}" class="{style}"/>', self.height - self.TOP - self.BOTTOM
        frame = f'y="{self.TOP}" width="{self.WIDTH}" height="{inside}" viewBox="0 {self.TOP} {self.WIDTH} {inside}"'
        self.parts.append(f"<svg {frame}>{line}</svg>" if clipped else line)

    def dot(self, x: float, y: float, style: str, radius: float = 3) -> None:
        self.parts.append(f'<circle cx="{self.x(x):.1f}" cy="{self.y(y):.1f}" r="{radius}" class="{style}"/>')

    def svg(self, description: str) -> str:
        return picture(self.WIDTH, self.height, description, self.parts)
