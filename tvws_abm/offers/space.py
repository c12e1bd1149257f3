"""The offers that may be posted, and the ones that lie near a given offer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import ROUND_FLOOR, Context
from functools import cached_property
from itertools import product
from math import ceil, log10

import numpy as np

from tvws_abm.scenario.prices import PostedOffer
from tvws_abm.scenario.values import denoised
from tvws_abm.theory.search import Grid

# The significant digits of a cutoff. Offers are rounded before they are played, since rounding afterwards could lift
# the cutoff above a type and lose its buyers.
CUTOFF_DIGITS = 4


def cutoff_above(theta: float) -> float:
    """The first power of ten at or above 3θ. Given the highest type, that is a cutoff at which nobody buys."""
    return float(10.0 ** ceil(log10(3 * theta)))


@dataclass(frozen=True)
class OfferSpace:
    """The offers that may be posted: whole channels, fees in steps, and cutoffs of `CUTOFF_DIGITS` digits."""

    channel_width: float
    channels: int
    fee_min: float
    fee_step: float
    fee_steps: int
    types: Sequence[float]  # the users' types, ascending; empty under complete information
    no_plans_cutoff: float  # a cutoff above any type
    widest_band: float  # an offer that reserves this much has no cutoff

    @classmethod
    def on(cls, grid: Grid, types: Sequence[float], no_plans_cutoff: float, widest_band: float) -> "OfferSpace":
        """The offers whose bandwidth and fee lie on this grid."""
        return cls(
            channel_width=float(grid.channel_width),
            channels=grid.channels,
            fee_min=float(grid.fee_min),
            fee_step=float(grid.fee_step),
            fee_steps=grid.shape[1] - 1,
            types=types,
            no_plans_cutoff=no_plans_cutoff,
            widest_band=widest_band,
        )

    @cached_property
    def fee_max(self) -> float:
        return self.fee_min + self.fee_steps * self.fee_step

    def without_registration(self) -> "OfferSpace":
        """Only the offers that reserve nothing."""
        return replace(self, channels=0)

    def nearest(self, reserved: float, fee: float, cutoff: float | None) -> PostedOffer:
        """The offer on the grid that is nearest to these prices."""
        channels = min(max(round(reserved / self.channel_width), 0), self.channels)
        steps = min(max(round((fee - self.fee_min) / self.fee_step), 0), self.fee_steps)
        reserved = denoised(channels * self.channel_width)
        fee = denoised(self.fee_min + steps * self.fee_step) if reserved else 0
        return PostedOffer(reserved, fee, self.nearest_cutoff(reserved, cutoff))

    def nearest_cutoff(self, reserved: float, cutoff: float | None) -> float | None:
        """Round a cutoff, and cap it at `no_plans_cutoff`, which also stands in for a missing one.

        The result is None under complete information, and if the whole band is reserved.
        """
        if not self.types or reserved >= self.widest_band:
            return None
        return float(f"{min(cutoff or self.no_plans_cutoff, self.no_plans_cutoff):.{CUTOFF_DIGITS}g}")

    def rescaled(self, offer: PostedOffer, reserved: float, factor: float) -> PostedOffer:
        """A price list at another B_R, or at the same, with each of its fees multiplied by a factor."""
        assert offer.price_list
        singles = [self.nearest(reserved, single.fee * factor, single.cutoff) for single in offer.by_group()]
        return PostedOffer.of_groups(offer.price_list, singles)

    def peak_of(self, offer: PostedOffer) -> tuple[float, bool]:
        """Offers count as one peak of profit if they have the same B_R, and all or none have the lowest fee."""
        return offer.reserved, offer.fee <= self.fee_min

    def cutoffs_at_types(self, count: int) -> list[float]:
        """Cutoffs at and just under `count` of the types, picked evenly by rank from the highest down."""
        if not self.types:
            return []
        round_down = Context(CUTOFF_DIGITS, ROUND_FLOOR).create_decimal
        some = [self.types[round(index)] for index in np.linspace(len(self.types) - 1, 0, count)]
        at_types = [float(round_down(repr(theta))) for theta in some]
        return [cutoff * share for cutoff in at_types for share in (1, 0.97, 0.85)]

    def cutoffs_of_every_size(self, points: int) -> list[float]:
        """Cutoffs on a log scale from well under the types to well over them, where a mechanism may move the best."""
        if not self.types:
            return []
        return [self.types[0], *np.geomspace(self.types[0] / 10, 2 * self.types[-1], points).tolist()]

    def coarse_grid(self, bandwidths: int, fees: int, cutoffs: Sequence[float]) -> list[PostedOffer]:
        """About so many bandwidths and fees, with each of the cutoffs and with no plans. Fees are on a log scale."""
        channels = {1, *np.linspace(0, self.channels, bandwidths).round().tolist()}
        steps = [0, *np.geomspace(max(self.fee_steps / 500, 1), max(self.fee_steps, 1), fees - 1)]
        return [
            self.nearest(channel * self.channel_width, self.fee_min + step * self.fee_step, cutoff)
            for channel, step, cutoff in product(sorted(channels), steps, [*dict.fromkeys(cutoffs), None])
        ]

    def across(self, offer: PostedOffer, points: int) -> list[PostedOffer]:
        """Other fees with this cutoff, and other cutoffs with this fee, far enough to reach the next peaks."""
        fees = max(offer.fee, 3 * self.fee_step) * np.geomspace(1 / 3, 3, points)
        cutoffs = np.linspace(0, 1.2 * self.types[-1], points // 2 + 1)[1:].tolist() if self.types else []
        other_fees = [self.nearest(offer.reserved, fee, offer.cutoff) for fee in fees]
        return other_fees + [self.nearest(offer.reserved, offer.fee, cutoff) for cutoff in cutoffs]

    def around(self, offer: PostedOffer, step: float, reach: int) -> list[PostedOffer]:
        """Offers near this one: with another fee and cutoff, or with another B_R.

        Each moves by up to `reach` steps, of `step` times its value. A step is at least one fee step or one channel.
        """
        reserved, fee, cutoff = offer.reserved, offer.fee, offer.cutoff
        moves = range(-reach, reach + 1)
        fees = [fee + move * max(step * fee, self.fee_step) for move in moves]
        cutoffs = offer.cutoffs_nearby(step, reach)
        near = [self.nearest(reserved, *others) for others in product(fees, cutoffs)]
        for move in moves if reserved else ():
            other = max(reserved + move * max(step * reserved, self.channel_width), self.channel_width)
            near.append(self.nearest(other, fee * other / reserved, cutoff))  # for as many users as before
            near.append(self.nearest(other, fee, cutoff))  # for as much bandwidth each
        return near
