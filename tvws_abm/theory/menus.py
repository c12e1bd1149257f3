"""Stage II: the query plans.

Utility is linear in queries, so a plan has M queries or none, and a menu is a cutoff type. The paper's
gᵢ(μ1)·M equals βᵢ·(φᵢ·W − μ1·ε1·M), where φᵢ = θᵢ − (θᵢ₊₁ − θᵢ)·(users above i)/nᵢ does not depend on
prices. Each contract turns φ into a non-decreasing *worth* once; a type is then served exactly when
worth·W/μ1 > ε1·M.
"""

from bisect import bisect_right
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import accumulate
from typing import Literal, NamedTuple

from tvws_abm.theory.market import ZERO, Counts, Market

Contract = Literal["paper", "optimal"]


class Plan(NamedTuple):
    queries: int
    price: Fraction


NO_PLAN = Plan(0, ZERO)


@dataclass(frozen=True)
class Menu:
    """The plans on sale to a given number of unregistered users."""

    market: Market
    cutoff: int  # index of the lowest type served; T if there is none
    share: Fraction  # W/μ1
    _choices: dict[int, tuple[Plan, Fraction]] = field(default_factory=dict, compare=False, repr=False)

    @property
    def lowest(self) -> Fraction | None:
        """The lowest type served."""
        return self.market.types[self.cutoff] if self.cutoff < len(self.market.types) else None

    def open_to(self, type_index: int) -> tuple[Plan, ...]:
        """The plans that a user of this type index may take, the one meant for it first."""
        market, served = self.market, type_index >= self.cutoff
        if self.cutoff == len(market.types) or (market.complete and not served):
            return (NO_PLAN,)
        plan = Plan(market.periods, market.types[type_index if market.complete else self.cutoff] * self.share)
        return (plan, NO_PLAN) if served else (NO_PLAN, plan)

    def utility(self, theta: Fraction, plan: Plan) -> Fraction:
        """θ·(W/μ1)·(q/M) − p, where q is M or 0."""
        return theta * self.share - plan.price if plan.queries else ZERO

    def choice(self, type_index: int) -> tuple[Plan, Fraction]:
        """The best plan for a type, and its utility. On a tie it is the plan meant for that type."""
        if type_index not in self._choices:
            if len(self._choices) > 100:  # menus outlive their episode, so they must stay small
                self._choices.clear()
            options = ((plan, self.utility(self.market.types[type_index], plan)) for plan in self.open_to(type_index))
            self._choices[type_index] = max(options, key=lambda option: option[1])
        return self._choices[type_index]


@dataclass(frozen=True, eq=False)
class MenuRule:
    """How the menu follows from W and μ1. The operator publishes it before users choose."""

    market: Market
    type_indexes: list[int]  # the type indexes that can be the cutoff
    worth: list[Fraction]  # for each of them; non-decreasing

    @classmethod
    def design(cls, market: Market, counts: Counts, contract: Contract) -> "MenuRule":
        """The rule for a market with these users. Types without users play no part."""
        if market.complete:
            return cls(market, list(range(len(counts))), list(market.types))
        users = [n - preferring for n, preferring in zip(counts, market.preferring(counts), strict=True)]
        type_indexes = [type_index for type_index, n in enumerate(users) if n]
        scaled_types, scale = market.scaled_types
        # From the top down, nᵢ·φᵢ is the rise in θᵢ·(users at or above i).
        steps, above, revenue = [], 0, 0
        for type_index in reversed(type_indexes):
            above += users[type_index]
            steps.append((scaled_types[type_index] * above - revenue, users[type_index] * scale))
            revenue = scaled_types[type_index] * above
        worth = _ironed(steps) if contract == "optimal" else _algorithm2(steps)
        return cls(market, type_indexes, worth[::-1])

    @classmethod
    def single(cls, market: Market, type_index: int) -> "MenuRule":
        """Serve this type and those above it, for as long as the price covers the cost."""
        return cls(market, [type_index], [market.types[type_index]])

    def menu(self, reserved: Fraction, mu1: int) -> Menu:
        market = self.market
        if mu1 == 0 or reserved == market.bandwidth:
            return Menu(market, len(market.types), ZERO)
        share = (market.bandwidth - reserved) / mu1
        position = bisect_right(self.worth, market.plan_cost / share)
        return Menu(
            market, self.type_indexes[position] if position < len(self.type_indexes) else len(market.types), share
        )


def _algorithm2(steps: list[tuple[int, int]]) -> list[Fraction]:
    """Algorithm 2 stops at the first type from the top with gᵢ ≤ 0: a running minimum."""
    return list(accumulate((Fraction(gain, weight) for gain, weight in steps), min))


def _ironed(steps: list[tuple[int, int]]) -> list[Fraction]:
    """Bunching and ironing: pool a type with those above it while it is worth more than they are."""
    bunches: list[tuple[int, int, int]] = []
    for gain, weight in steps:
        size = 1
        while bunches and gain * bunches[-1][1] > bunches[-1][0] * weight:
            more_gain, more_weight, more_size = bunches.pop()
            gain, weight, size = gain + more_gain, weight + more_weight, size + more_size
        bunches.append((gain, weight, size))
    return [worth for gain, weight, size in bunches for worth in [Fraction(gain, weight)] * size]
