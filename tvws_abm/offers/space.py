"""The offers that may be posted, and the ones that lie near a given offer.

Here a plan's *price* is its cutoff or, if the space has flat prices, its flat price. None stands for no plans.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import ROUND_FLOOR, Context
from functools import cached_property
from itertools import product
from math import ceil, floor, log10

import numpy as np

from tvws_abm.scenario.prices import ANY_CUTOFF, PlanGrid, PostedOffer
from tvws_abm.scenario.values import denoised
from tvws_abm.theory.search import PricingProblem

# The significant digits of a plan's price, unless it has a step. Offers are rounded before they are played, since
# rounding afterwards could lift the price above what a type would pay, and lose its buyers.
PRICE_DIGITS = 4
FINE_STEP = 0.01
ROUNDED_BY = 0.03  # the most that a price is moved to make it rounder, as a share of itself


def cutoff_above(theta: float) -> float:
    """The first power of ten at or above 3θ. Given the highest type, that is a cutoff at which nobody buys."""
    return float(10.0 ** ceil(log10(3 * theta)))


@dataclass(frozen=True)
class OfferSpace:
    """The offers that may be posted: whole channels, fees in steps, and no plans or plans at a price on their grid."""

    channel_width: float
    channels: int
    fee_min: float
    fee_step: float
    fee_steps: int
    types: Sequence[float]  # the users' types, ascending; empty under complete information
    no_plans_cutoff: float  # a cutoff above any type
    widest_band: float  # an offer that reserves this much has no price for plans
    most_mhz: float = 1  # that a plan can give
    plans: PlanGrid = ANY_CUTOFF

    @classmethod
    def on(
        cls,
        pricing: PricingProblem,
        plans: PlanGrid | None,
        types: Sequence[float],
        no_plans_cutoff: float,
        widest_band: float,
    ) -> "OfferSpace":
        """The offers whose bandwidth and fee lie on the grid of `pricing`, and whose plans' price on `plans`."""
        grid = pricing.grid
        return cls(
            channel_width=float(grid.channel_width),
            channels=grid.channels,
            fee_min=float(grid.fee_min),
            fee_step=float(grid.fee_step),
            fee_steps=grid.shape[1] - 1,
            types=types,
            no_plans_cutoff=no_plans_cutoff,
            widest_band=widest_band,
            most_mhz=float(pricing.market.highest_worth / pricing.market.types[-1]),
            plans=plans or ANY_CUTOFF,
        )

    @cached_property
    def fee_max(self) -> float:
        return self.fee_min + self.fee_steps * self.fee_step

    @cached_property
    def _worths(self) -> list[float]:
        """For each type, the highest allowed price at which it would buy a plan with the most MHz."""
        round_down = Context(PRICE_DIGITS, ROUND_FLOOR).create_decimal
        worths = (denoised(theta * self.most_mhz) if self.plans.is_flat else theta for theta in self.types)
        if self.plans.step:
            return [self.plans.nearest(worth, floor) for worth in worths]
        return [float(round_down(repr(worth))) for worth in worths]

    def without_registration(self) -> "OfferSpace":
        """Only the offers that reserve nothing."""
        return replace(self, channels=0)

    def price_of(self, offer: PostedOffer) -> float | None:
        """A single offer's price for a plan. One of the other kind is converted, for a plan with the most MHz."""
        if offer.plan_price is not None:
            return offer.plan_price if self.plans.is_flat else offer.plan_price / self.most_mhz
        if offer.cutoff is None or offer.cutoff >= self.no_plans_cutoff:
            return None
        return offer.cutoff * self.most_mhz if self.plans.is_flat else offer.cutoff

    def nearest(self, reserved: float, fee: float, price: float | None) -> PostedOffer:
        """The offer on the grid that is nearest to these prices."""
        channels = min(max(round(reserved / self.channel_width), 0), self.channels)
        steps = min(max(round((fee - self.fee_min) / self.fee_step), 0), self.fee_steps)
        reserved = denoised(channels * self.channel_width)
        return self.with_plans_at(reserved, denoised(self.fee_min + steps * self.fee_step) if reserved else 0, price)

    def nearest_to(self, offer: PostedOffer) -> PostedOffer:
        return self.nearest(offer.reserved, offer.fee, self.price_of(offer))

    def with_plans_at(self, reserved: float, fee: float, price: float | None) -> PostedOffer:
        """The offer with this very bandwidth and fee, and with the nearest allowed price for a plan.

        It has no such price under complete information, and if the whole band is reserved.
        """
        if not self.types or reserved >= self.widest_band:
            return PostedOffer(reserved, fee, None)
        if price is None:
            return PostedOffer(reserved, fee, self.no_plans_cutoff)
        price = self.plans.nearest(price if self.plans.step else float(f"{price:.{PRICE_DIGITS}g}"))
        if self.plans.is_flat:
            return PostedOffer(reserved, fee, None, plan_price=price)
        return PostedOffer(reserved, fee, min(price or self.no_plans_cutoff, self.no_plans_cutoff))

    def rescaled(self, offer: PostedOffer, reserved: float, factor: float) -> PostedOffer:
        """A price list at another B_R, or at the same, with each of its fees multiplied by a factor."""
        assert offer.price_list
        singles = [self.nearest(reserved, single.fee * factor, self.price_of(single)) for single in offer.by_group()]
        return PostedOffer.of_groups(offer.price_list, singles)

    def peak_of(self, offer: PostedOffer) -> tuple[float | bool, ...]:
        """Single offers count as one peak of profit if they have the same B_R, and draw users in the same way.

        That may be by the lowest fee, by a fee below the cost of a plan with the most MHz, or by such a plan.
        Price lists have a peak for each B_R.
        """
        if offer.price_list:
            return (offer.reserved,)
        plan = offer.cutoff * self.most_mhz if offer.cutoff else offer.plan_price or 0
        return offer.reserved, offer.fee <= self.fee_min, offer.fee < plan

    def prices_at_types(self, count: int, shares: Sequence[float] = (1, 0.97, 0.85)) -> list[float]:
        """Prices at these shares of what a plan is worth to `count` types, picked evenly by rank from the highest."""
        if not self.types:
            return []
        some = [self._worths[round(index)] for index in np.linspace(len(self.types) - 1, 0, count)]
        return [worth * share for worth in some for share in shares]

    def prices_of_every_size(self, points: int) -> list[float]:
        """Prices on a log scale from well under the types to well over them.

        A mechanism or a requirement may move the best that far. So does a crowd, which thins a plan at a flat price.
        """
        if not (self.types and points):
            return []
        mhz = self.most_mhz if self.plans.is_flat else 1
        return [self._worths[0], *np.geomspace(self.types[0] / 10, 2 * self.types[-1] * mhz, points).tolist()]

    def coarse_grid(self, bandwidths: int, fees: int, prices: Sequence[float]) -> list[PostedOffer]:
        """About so many bandwidths and fees, with each of the prices and with no plans. Fees are on a log scale."""
        channels = {1, *np.linspace(0, self.channels, bandwidths).round().tolist()}
        steps = [0, *np.geomspace(max(self.fee_steps / 500, 1), max(self.fee_steps, 1), fees - 1)]
        pairs = dict.fromkeys(
            self.nearest(channel * self.channel_width, self.fee_min + step * self.fee_step, None)[:2]
            for channel, step in product(sorted(channels), steps)
        )
        return list(dict.fromkeys(self.with_plans_at(*pair, price) for pair in pairs for price in (*prices, None)))

    def across(self, offer: PostedOffer, points: int, fee_steps: int = 0) -> list[PostedOffer]:
        """Other fees with this plan's price, and other prices with this fee, far enough to reach the next peaks.

        Those prices also go with the fees that are up to so many `fee_steps` away.
        """
        fees = max(offer.fee, 3 * self.fee_step) * np.geomspace(1 / 3, 3, points)
        other_fees = [self.nearest(offer.reserved, fee, self.price_of(offer)) for fee in fees.tolist()]
        prices = np.linspace(0, 1.2 * self._worths[-1], points // 2 + 1)[1:].tolist() if self.types else []
        near_fees = [offer.fee + move * self.fee_step for move in range(-fee_steps, fee_steps + 1)]
        return other_fees + [self.nearest(offer.reserved, *pair) for pair in product(near_fees, (*prices, None))]

    def prices_nearby(self, offer: PostedOffer, step: float, reach: int) -> list[float | None]:
        """The plan's price moved by up to `reach` steps each way, and up to the next type if that is as near."""
        price = self.price_of(offer)
        if price is None:
            return [None]
        size = max(step * price, self.plans.step or 0)
        above = bisect_left(self._worths, price)
        next_type = [worth for worth in self._worths[above : above + 1] if worth <= price + size]
        return [*(price + move * size for move in range(-reach, reach + 1)), *next_type]

    def around(self, offer: PostedOffer, step: float, reach: int) -> list[PostedOffer]:
        """Offers near this one: with another fee and plan's price, or with another B_R.

        Each moves by up to `reach` steps, of `step` times its value. A step is at least one of its grid's.
        """
        reserved, fee, price = offer.reserved, offer.fee, self.price_of(offer)
        if not reserved:  # only the plan's price can move, so it may go further
            return [self.nearest(0, 0, other) for other in self.prices_nearby(offer, step, 3 * reach)]
        moves = range(-reach, reach + 1)
        fees = [fee + move * max(step * fee, self.fee_step) for move in moves]
        if step < FINE_STEP and step * fee < self.fee_step / 4:  # larger steps have tried those fees already
            return [self.nearest(reserved, fee, other) for other in self.prices_nearby(offer, step, reach)]
        near = [self.nearest(reserved, *others) for others in product(fees, self.prices_nearby(offer, step, reach))]
        for move in moves:
            other = max(reserved + move * max(step * reserved, self.channel_width), self.channel_width)
            near.append(self.nearest(other, fee * other / reserved, price))  # for as many users as before
            near.append(self.nearest(other, fee, price))  # for as much bandwidth each
        return near

    def with_a_rounder_price(self, offer: PostedOffer) -> Iterator[list[PostedOffer]]:
        """Copies of a single offer with ever less round prices for its plans. There are none if a step is stated."""
        price = None if self.plans.step else self.price_of(offer)
        for prices in _rounder(price or 0):
            yield [self.with_plans_at(offer.reserved, offer.fee, other) for other in prices]

    def with_a_rounder_fee(self, offer: PostedOffer) -> Iterator[list[PostedOffer]]:
        """The same for its fee, which stays on its grid."""
        for fees in _rounder(offer.fee):
            yield [offer._replace(fee=self.nearest(offer.reserved, fee, None).fee) for fee in fees]


def _rounder(price: float) -> Iterator[list[float]]:
    """The rounder prices nearby, the roundest first. For 2.754, those are 2.7 and 2.8; 2.75 and 2.8; 2.75 and 2.76."""
    for share in (1, 0.5, 0.1, 0.05, 0.01) if price else ():
        unit = share * 10 ** floor(log10(price))
        lower, upper = (denoised(unit * whole(denoised(price / unit))) for whole in (floor, ceil))
        if lower == upper:
            return
        if near := [other for other in (lower, upper) if abs(other - price) <= ROUNDED_BY * price]:
            yield near
