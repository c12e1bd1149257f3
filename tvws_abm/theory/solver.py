"""Equilibrium sizes for many prices at once, without enumerating profiles.

dᵢ(m) = θᵢ·B_R/m − (type i's plan utility at μ1 = N − m + 1) is the most that type i would pay to be
the m-th registrant. It never rises with m, so μ0 is found by bisection. It is concave in θ, so the
types that accept a fee form one range, found by two divisions. All quantities are scaled to whole
numbers, which makes every comparison exact. A radio limit c cuts each share of a band to c.
"""

from bisect import bisect_left
from collections.abc import Sequence
from fractions import Fraction
from itertools import accumulate
from math import gcd
from typing import NamedTuple

import numpy as np

from tvws_abm.theory.exact import Ints, last_true, whole_numbers
from tvws_abm.theory.game import Game
from tvws_abm.theory.market import ZERO, Prices, usable

Roles = tuple[int, ...]  # the type indexes a, b, c and d that `Solver.roles` explains


class Solver:
    """A game in whole numbers. Methods take arrays of scaled prices, one entry for each price pair.

    A scaled bandwidth is the MHz times `per_mhz`, and a scaled fee is the amount times `per_money`. Those factors are
    chosen to make `bandwidths` and `fees` whole. So every bandwidth in use must be a sum of multiples of `bandwidths`,
    and every fee a sum of multiples of `fees`. `fees` must also include the largest fee, since that decides whether
    64 bits are enough.
    """

    def __init__(self, game: Game, bandwidths: Sequence[Fraction], fees: Sequence[Fraction]) -> None:
        market = game.market
        scaled_types = game.rule.scaled_types
        scale = game.rule.scale
        self.game = game
        self.size = game.size
        widths = market.bandwidth, min(market.max_bandwidth or market.bandwidth, market.bandwidth), *bandwidths
        money = [amount * scale for amount in (market.plan_cost, *fees)]
        scaled, self.per_mhz = whole_numbers([*widths, *money])
        self.per_money = self.per_mhz * scale
        self.bandwidth, limit, *reserved = scaled[: len(widths)]
        self.plan_cost, *scaled_fees = scaled[len(widths) :]
        self.limit = limit if limit < self.bandwidth else None
        largest = max(game.rule.payers[-1] * max(self.bandwidth, *reserved, 1), self.plan_cost, *scaled_fees)
        fits_64_bits = 4 * largest * (self.size + 1) ** 2 < 2**63
        self.dtype = np.dtype(np.int64 if fits_64_bits else object)
        self.scaled_types = self.array([*scaled_types, scaled_types[-1]])  # one more, for the cutoff T (no plans)
        self.payers = self.array(game.rule.payers)
        self.below = np.array([0, *accumulate(game.counts)])  # for each type index up to T, how many users are below it
        self._cutoffs = np.array([*game.rule.type_indexes, len(scaled_types)])
        worth = [(value.numerator * scale, value.denominator) for value in game.rule.worth]
        self._worth = self.array([numerator // gcd(numerator, divisor) for numerator, divisor in worth])
        self._worth_divisor = self.array([divisor // gcd(numerator, divisor) for numerator, divisor in worth])

    @classmethod
    def at(cls, game: Game, prices: Prices) -> tuple["Solver", Ints, Ints]:
        """A solver for one price pair, with that pair scaled."""
        solver = cls(game, [prices.reserved], [prices.fee])
        reserved = int(prices.reserved * solver.per_mhz)
        fee = int(prices.fee * solver.per_money)
        return solver, solver.array([reserved]), solver.array([fee])

    def array(self, values: Sequence[int] | Ints) -> Ints:
        return np.asarray(values, dtype=self.dtype)

    def usable(self, band: Ints, users: Ints | int) -> Ints:
        result: Ints = usable(band, np.asarray(users, dtype=self.dtype), self.limit)
        return result

    def first_type(self, value: Ints, per_type: Ints) -> Ints:
        """The lowest type index whose scaled θ times `per_type` is at least `value`; T if there is none."""
        return self.scaled_types[:-1].searchsorted((value - 1) // np.maximum(per_type, 1), "right")

    def cutoff(self, shared: Ints, mu1: Ints) -> Ints:
        """The index of the lowest type that the menu serves; T if it serves none.

        If queries are free, the cutoff is the same at all prices, and the array has a single entry.
        """
        if self.plan_cost == 0:
            return self._cutoffs[np.count_nonzero(self._worth <= 0), None]
        shared = self.usable(shared, np.maximum(mu1, 1))
        cost = self.array(mu1) * self.plan_cost

        def unserved(entries: Ints, n: Ints) -> Ints:
            """Whether the n-th lowest of the menu's types is worth too little to be served."""
            return self._worth[n - 1] * shared[entries] <= self._worth_divisor[n - 1] * cost[entries]

        return self._cutoffs[last_true(unserved, np.full(len(shared), len(self._worth)))]

    def plan_price(self, payer: Ints, reserved: Ints, mu1: Ints) -> Ints:
        """`Payoffs.plan_price` on arrays, times μ1.

        `payer` is the scaled type whose valuation sets the price. A sum of such types gives the sum of their prices.
        """
        return payer * self.usable(self.bandwidth - reserved, mu1)

    def willing(self, reserved: Ints, fee: Ints, rank: Ints, *, strictly: bool | Ints) -> tuple[Ints, Ints]:
        """The range [first, stop) of the type indexes that would pay the fee to be the `rank`-th registrant.

        That is d(rank) ≥ fee, or with `strictly`, d(rank) > fee. `strictly` may differ by entry. B_R must be positive.
        """
        # In whole numbers x > y means x ≥ y + 1, so `strictly` is added to each bound as 0 or 1.
        m = self.array(rank)
        usable_reserved = self.usable(reserved, m)
        first = self.first_type(m * fee + strictly, usable_reserved)
        types = len(self.scaled_types) - 1
        if self.game.market.complete:
            return first, np.full(len(first), types)
        # Above the cutoff k the condition is θ·B_R/m − (θ − θk)·W/μ1 ≥ r, that is θ·slope ≥ level.
        shared = self.bandwidth - reserved
        mu1 = self.size + 1 - m
        slope = usable_reserved * mu1 - self.usable(shared, mu1) * m
        price = self.plan_price(self.payers[self.cutoff(shared, mu1)], reserved, mu1)
        level = m * (fee * mu1 - price) + strictly
        # With a positive slope, the types from `edge` up accept. With a negative one, those below `edge` do.
        rising = slope > 0
        edge = self.first_type(np.where(rising, level, 1 - level), np.abs(slope))
        first = np.where(rising, np.maximum(first, edge), first)
        flat_and_met = (slope == 0) & (level <= 0)
        stop = np.where(rising | flat_and_met, types, edge)
        return first, np.maximum(first, stop)

    def ceiling(self, reserved: Ints, fee: Ints) -> Ints:
        """An upper bound on μ0: not even the top type pays r for less than r/θ of bandwidth."""
        affordable = np.minimum(self.scaled_types[-1] * reserved // np.maximum(fee, 1), self.size)
        return np.where((fee <= 0) & (reserved > 0), self.size, affordable)

    def sizes(self, reserved: Ints, fee: Ints) -> tuple[Ints, Ints]:
        """The lowest and the highest μ0 of any equilibrium. Every size between them has an equilibrium too.

        They differ by more than 1 only with a radio limit.
        """

        def filled(entries: Ints, rank: Ints, strictly: bool = True) -> Ints:
            """Whether at least `rank` users would pay to be the `rank`-th registrant."""
            first, stop = self.willing(reserved[entries], fee[entries], rank, strictly=strictly)
            return self.below[stop] - self.below[first] >= rank

        ceiling = self.ceiling(reserved, fee)
        # `low` counts only registrants who strictly gain. Users who are indifferent can take μ0 up to `high`.
        low = last_true(filled, ceiling)
        high = low.copy()
        has_room = np.flatnonzero(low < ceiling)
        tied = has_room[filled(has_room, low[has_room] + 1, strictly=False)]
        high[tied] += 1
        if self.limit is not None:
            least = high[tied]

            def filled_with_more(entries: Ints, more: Ints) -> Ints:
                return filled(tied[entries], least[entries] + more, strictly=False)

            high[tied] += last_true(filled_with_more, ceiling[tied] - least)
        return low, high

    def roles(self, reserved: Ints, fee: Ints, mu0: Ints) -> tuple[Ints, Ints, Ints, Ints]:
        """Which types register in an equilibrium of size μ0, as type indexes a ≤ b ≤ c ≤ d.

        The types in [b, c) register, those in [a, b) and [c, d) are content either way, and the rest do not register.

        A registered user stays if d(μ0) ≥ r, which gives [a, d). An unregistered one joins if d(μ0 + 1) > r, which
        gives [b, c) within it. In Distr. 4 at (30, 200) with μ0 = 1, the types 7 to 10 would stay and no type would
        join, so [a, d) = [6, 10) and [b, c) is empty: any one user of those four types may be the registrant.
        """
        a, d = self.willing(reserved, fee, np.maximum(mu0, 1), strictly=False)
        d = np.where(mu0 > 0, d, a)
        b, c = self.willing(reserved, fee, np.minimum(mu0 + 1, max(self.size, 1)), strictly=True)
        return a, np.clip(b, a, d), np.clip(c, a, d), d

    def stretches(self, reserved: Ints, fee: Ints, low: int, high: int) -> list[tuple[range, Roles]]:
        """Split the sizes from `low` to `high`, at one price pair, into ranges in which the `roles` stay the same.

        Roles change in one direction only, so each range's end is found by bisection. There are only a few ranges.
        """

        def roles(mu0: int) -> Roles:
            return tuple(int(role[0]) for role in self.roles(reserved, fee, np.array([mu0])))

        found = []
        sizes = range(low, high + 1)
        while sizes:
            first = roles(sizes[0])
            length = bisect_left(sizes, True, lo=1, key=lambda mu0: roles(mu0) != first)
            found.append((sizes[:length], first))
            sizes = sizes[length:]
        return found


class Thresholds(NamedTuple):
    """Best responses by type. A user registers while μ0 < its `join`, and deregisters while μ0 > its `stay`."""

    join: list[int]
    stay: list[int]


def thresholds(game: Game, prices: Prices, min_gain: Fraction = ZERO) -> Thresholds:
    """Each type's best response at these prices.

    A user who moves only for more than `min_gain` acts as if the fee were that much higher when it joins, and that much
    lower when it leaves.
    """
    solver = Solver(game, [prices.reserved], [prices.fee, prices.fee + min_gain])
    types = len(game.counts)
    # There are two entries for each type. The first T find the thresholds `join`, and the other T find `stay`.
    reserved = solver.array([int(prices.reserved * solver.per_mhz)]).repeat(2 * types)
    fee = solver.array([int((prices.fee + gain) * solver.per_money) for gain in (min_gain, -min_gain)]).repeat(types)

    def accepts(entries: Ints, rank: Ints) -> Ints:
        first, stop = solver.willing(reserved[entries], fee[entries], rank, strictly=entries < types)
        type_index = entries % types
        return (first <= type_index) & (type_index < stop)

    last_ranks = last_true(accepts, solver.ceiling(reserved, fee))
    return Thresholds(join=last_ranks[:types].tolist(), stay=last_ranks[types:].tolist())
