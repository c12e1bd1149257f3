"""Stage II: the query plans.

Utility is linear in queries, so a plan has M queries or none, and a menu is a cutoff type. The paper's
gᵢ(μ1)·M equals βᵢ·(φᵢ·W − μ1·ε1·M), where φᵢ = θᵢ − (θᵢ₊₁ − θᵢ)·(users above i)/nᵢ does not depend on
prices. Each contract turns φ into a non-decreasing *worth* once; a type is then served exactly when
worth·W/μ1 > ε1·M, and payoffs.py has the price. With a radio limit c, W/μ1 becomes min(W/μ1, c) throughout.
"""

from bisect import bisect_left
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import accumulate
from math import lcm
from typing import Literal

from tvws_abm.theory.market import Counts, Market

Contract = Literal["paper", "optimal"]


@dataclass(frozen=True, eq=False)
class MenuRule:
    """How the menu follows from W and μ1. The operator publishes it before users choose."""

    market: Market
    type_indexes: list[int]  # the type indexes that can be the cutoff
    worth: list[Fraction]  # the worth of each of those types; non-decreasing
    posted: Fraction | None = None  # the θ whose valuation sets the price, if not that of the lowest type served

    @classmethod
    def design(cls, market: Market, counts: Counts, contract: Contract) -> "MenuRule":
        """The rule for a market with these users.

        Under complete information, each type's worth is its θ. Otherwise, fixed users who prefer registration are left
        out, and types that then have no users play no part.
        """
        if market.complete:
            return cls(market, list(range(len(counts))), list(market.types))
        users = [n - preferring for n, preferring in zip(counts, market.preferring(counts), strict=True)]
        type_indexes = [type_index for type_index, n in enumerate(users) if n]
        scaled_types = market.scaled_types
        scale = market.type_scale
        # From the top down, nᵢ·φᵢ is the rise in θᵢ·(users at or above i).
        # Each step is the pair (gain, weight) = (nᵢ·φᵢ, nᵢ) times `scale`, whose quotient is φᵢ.
        steps = []
        above = 0
        paid = 0
        for type_index in reversed(type_indexes):
            above += users[type_index]
            steps.append((scaled_types[type_index] * above - paid, users[type_index] * scale))
            paid = scaled_types[type_index] * above
        worth = _ironed(steps) if contract == "optimal" else _algorithm2(steps)
        return cls(market, type_indexes, worth[::-1])

    @classmethod
    def single(cls, market: Market, cutoff: Fraction) -> "MenuRule":
        """The rule that charges what a plan is worth to this θ, while that covers the cost. θ need not be a type."""
        return cls(market, [bisect_left(market.types, cutoff)], [cutoff], cutoff)

    @cached_property
    def scale(self) -> int:
        """The least number that makes every type whole, and a posted cutoff too."""
        return lcm(self.market.type_scale, (self.posted or 1).denominator)

    @cached_property
    def scaled_types(self) -> list[int]:
        """The types times `scale`."""
        return [theta * (self.scale // self.market.type_scale) for theta in self.market.scaled_types]

    @cached_property
    def payers(self) -> list[int]:
        """The scaled θ that sets a plan's price, by the index of the lowest type served. Index T means no plans."""
        payers = [*self.scaled_types, self.scaled_types[-1]]
        if self.posted:
            payers[self.type_indexes[0]] = int(self.posted * self.scale)
        return payers


def _algorithm2(steps: list[tuple[int, int]]) -> list[Fraction]:
    """The worths under Algorithm 2: a running minimum, since it stops at the first type from the top with gᵢ ≤ 0."""
    return list(accumulate((Fraction(gain, weight) for gain, weight in steps), min))


def _ironed(steps: list[tuple[int, int]]) -> list[Fraction]:
    """The worths after bunching and ironing: a type is pooled with those above it while it is worth more than they."""
    bunches: list[tuple[int, int, int]] = []  # each has its total gain, its total weight and its number of types
    for gain, weight in steps:
        size = 1
        while bunches and gain * bunches[-1][1] > bunches[-1][0] * weight:
            more_gain, more_weight, more_size = bunches.pop()
            gain += more_gain
            weight += more_weight
            size += more_size
        bunches.append((gain, weight, size))
    return [worth for gain, weight, size in bunches for worth in [Fraction(gain, weight)] * size]
