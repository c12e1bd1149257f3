"""The search for the best offer. It knows nothing of how offers are played.

Profit is a sawtooth in the fee and the cutoff, with narrow peaks far apart. So the search begins with a coarse grid
of all offers, and then takes ever smaller steps around the best of several peaks. In each step the candidates race:
all are played on a few markets, and only the better ones go on to more. All meet the same markets.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from decimal import ROUND_FLOOR, Context
from functools import cached_property
from itertools import product
from math import sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvws_abm.scenario.values import denoised
from tvws_abm.text.progress import Progress

Floats = NDArray[np.float64]
DIGITS = 4  # of a cutoff. An offer is rounded before it is played, since the fifth digit may lie over a cliff


class Posted(NamedTuple):
    """An offer. It has no cutoff if plans are priced for each user, or if no band is left for them."""

    reserved: float
    fee: float
    cutoff: float | None

    def prices(self) -> dict[str, float]:
        """As `operator.prices` takes it."""
        given = {name: value for name, value in self._asdict().items() if value is not None}
        return {name: int(value) if value == int(value) else value for name, value in given.items()}


Play = Callable[[Sequence[Posted], range], Floats]  # each offer's value in each of these markets


@dataclass(frozen=True)
class Offers:
    """All that may be posted."""

    channel_width: float
    channels: int
    fee_min: float
    fee_step: float
    fee_steps: int
    types: Sequence[float]  # some that users have, ascending and with the highest; none under complete information
    no_plans: float  # a cutoff above any type
    widest_band: float

    def nearest(self, reserved: float, fee: float, cutoff: float | None) -> Posted:
        channels = min(max(round(reserved / self.channel_width), 0), self.channels)
        steps = min(max(round((fee - self.fee_min) / self.fee_step), 0), self.fee_steps)
        reserved, fee = denoised(channels * self.channel_width), denoised(self.fee_min + steps * self.fee_step)
        if self.types and reserved < self.widest_band:
            cutoff = float(f"{min(cutoff or self.no_plans, self.no_plans):.{DIGITS}g}")
        else:
            cutoff = None
        return Posted(reserved, fee if reserved else 0, cutoff)

    @cached_property
    def fee_max(self) -> float:
        return self.fee_min + self.fee_steps * self.fee_step

    def coarse_grid(self, bandwidths: int, fees: int, cutoffs: int) -> list[Posted]:
        """Fees on a log scale, with the lowest; and cutoffs at and just under some types."""
        channels = {1, *np.linspace(0, self.channels, bandwidths).round().tolist()}
        steps = [0, *np.geomspace(max(self.fee_steps / 500, 1), max(self.fee_steps, 1), fees - 1)]
        some = [self.types[round(at)] for at in np.linspace(len(self.types) - 1, 0, cutoffs // 3) if self.types]
        at_most = Context(DIGITS, ROUND_FLOOR).create_decimal
        thetas = [float(at_most(repr(theta))) * share for theta in some for share in (1, 0.97, 0.85)]
        points = product(sorted(channels), steps, [*dict.fromkeys(thetas), None])
        return [self.nearest(n * self.channel_width, self.fee_min + k * self.fee_step, p) for n, k, p in points]

    def across(self, offer: Posted, points: int) -> list[Posted]:
        """Other fees with this cutoff, and other cutoffs with this fee, far enough to reach the next teeth."""
        reserved, fee, cutoff = offer
        fees = max(fee, 3 * self.fee_step) * np.geomspace(1 / 3, 3, points)
        cutoffs = np.linspace(0, 1.2 * self.types[-1], points // 2 + 1)[1:].tolist() if self.types else []
        return [self.nearest(reserved, r, cutoff) for r in fees] + [self.nearest(reserved, fee, p) for p in cutoffs]

    def around(self, offer: Posted, step: float, reach: int) -> list[Posted]:
        """The fee and the cutoff moved by up to `reach` times this share of them; and some channels more or fewer."""
        (reserved, fee, cutoff), moves = offer, range(-reach, reach + 1)
        fees = [fee + move * max(step * fee, self.fee_step) for move in moves]
        cutoffs = [cutoff and cutoff * (1 + move * step) for move in moves]
        near = [self.nearest(reserved, r, p) for r, p in product(fees, cutoffs)]
        for move in moves if reserved else ():
            other = max(reserved + move * max(step * reserved, self.channel_width), self.channel_width)
            # The first fee suits as many users as before, and the second as much bandwidth for each.
            near += [self.nearest(other, fee * other / reserved, cutoff), self.nearest(other, fee, cutoff)]
        return near


def plans_only(ranked: Iterable[Posted]) -> Posted:
    return next(offer for offer in ranked if not offer.reserved)


class Effort(NamedTuple):
    grid: tuple[int, int, int]  # about so many bandwidths, fees and cutoffs to begin with
    markets: tuple[int, ...]  # in each round of a race
    runs: int  # of a round but the first, which decide how many offers go on to it
    peaks: int
    points: int  # of `Offers.across`
    steps: tuple[float, ...]  # and `reach`, of `Offers.around`
    reach: int
    final_markets: int


ON_THE_SCREEN = Effort(
    grid=(12, 40, 40),
    markets=(8, 64, 512),
    runs=64_000,
    peaks=6,
    points=200,
    steps=(0.1, 0.04, 0.015, 0.005, 0.0015, 0.0004, 0.0001),
    reach=2,
    final_markets=1024,
)
FOR_A_HINT = ON_THE_SCREEN._replace(markets=(4, 32), runs=8_000, final_markets=32)
BY_THE_ENGINES = Effort(
    grid=(4, 8, 3),
    markets=(2, 8, 32),
    runs=192,
    peaks=2,
    points=16,
    steps=(0.12, 0.06, 0.03, 0.015, 0.005),
    reach=1,
    final_markets=64,
)


def _with_margin(percentile: float, markets: int) -> float:
    """Three standard errors lower. Else the winner would fail in just under 5% of these markets, and over 5% of all."""
    return max(percentile - 3 * sqrt(percentile * (100 - percentile) / markets), 0)


class Search:
    def __init__(self, offers: Offers, effort: Effort, play: Play, percentile: float | None) -> None:
        self._offers, self._effort, self._play = offers, effort, play
        self._percentile = percentile and _with_margin(percentile, effort.final_markets)
        self._values: dict[Posted, Floats] = defaultdict(lambda: np.empty(0))  # in the first so many markets

    def peaks(self, entrants: Sequence[Posted], progress: Progress) -> list[Posted]:
        """The best offers found, best first, with one that reserves nothing. The `entrants` race too."""
        offers, effort = self._offers, self._effort
        peaks = self._race(offers.coarse_grid(*effort.grid), entrants)
        for done, step in enumerate((None, *effort.steps), 1):
            progress(done / (len(effort.steps) + 3))
            near = (
                offers.across(peak, effort.points) if step is None else offers.around(peak, step, effort.reach)
                for peak in peaks
            )
            peaks = self._race([offer for some in near for offer in some], peaks)
        return self._ranked([*peaks, *entrants], effort.final_markets)

    def _race(self, candidates: Iterable[Posted], seeded: Sequence[Posted]) -> list[Posted]:
        """The best offer of each of the highest peaks, and the best for plans alone. The `seeded` reach the final."""
        effort, field = self._effort, list(dict.fromkeys(candidates))
        for markets, then in zip(effort.markets, effort.markets[1:], strict=False):
            if len(field) > (places := effort.runs // then):
                ranked = self._ranked(field, markets)
                # Half of the places go to the best of each peak in turn, since a narrow one looks poor at first.
                field = [*ranked[: places // 2], *self._in_turn(ranked)[: places // 2], plans_only(ranked)]
        ranked = self._ranked([*field, *seeded], effort.markets[-1])
        return list(dict.fromkeys([*self._in_turn(ranked)[: effort.peaks], plans_only(ranked)]))

    def _in_turn(self, ranked: list[Posted]) -> list[Posted]:
        """The best of each peak, then their second best, and so on. Each B_R has two: the lowest fee, and the rest."""
        seen, turns = defaultdict[tuple[float, bool], int](int), {}
        for offer in ranked:
            peak = offer.reserved, offer.fee <= self._offers.fee_min
            turns[offer], seen[peak] = seen[peak], seen[peak] + 1
        return sorted(ranked, key=turns.__getitem__)

    def _ranked(self, candidates: Iterable[Posted], markets: int) -> list[Posted]:
        """Best first. Among equals, the lowest B_R and fee come first, and then the roundest cutoff."""
        offers = sorted(set(candidates), key=lambda offer: (*offer[:2], len(str(offer.cutoff)), offer.cutoff or 0))
        for known in sorted({len(self._values[offer]) for offer in offers}):
            behind = [offer for offer in offers if len(self._values[offer]) == known < markets]
            for offer, more in zip(behind, self._play(behind, range(known, markets)) if behind else (), strict=True):
                self._values[offer] = np.append(self._values[offer], more)
        values = np.array([self._values[offer][:markets] for offer in offers])
        means = values.mean(axis=1)
        scores = means if self._percentile is None else np.percentile(values, self._percentile, axis=1)
        # A difference in the last digits is none. Offers that tie in a percentile are told apart by their means.
        unit = 1e-10 * (np.abs(values).max() or 1)
        return [offers[at] for at in np.lexsort((-np.round(means / unit), -np.round(scores / unit)))]
