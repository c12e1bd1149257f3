"""Every equilibrium at one pair of prices, described without listing them."""

from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from math import comb, lgamma, log, log10

import numpy as np

from tvws_abm.theory.game import Game
from tvws_abm.theory.market import Counts, Prices
from tvws_abm.theory.payoffs import Outcome, Payoffs
from tvws_abm.theory.solver import Solver

COUNTED_DIGITS = 15  # a larger count would not survive JSON or a spreadsheet, so only its logarithm is given


@dataclass(frozen=True)
class Equilibria:
    low: int  # the possible μ0
    high: int
    fewest: Counts  # registered users of each type, over all equilibria
    most: Counts
    count: int | None
    count_log10: float
    utility: tuple[Fraction, Fraction]  # the operator's, worst and best
    welfare: tuple[Fraction, Fraction]
    highest_first: dict[int, Outcome]  # by μ0: the equilibrium in which the highest free types register

    def role(self, type_index: int, users: int) -> str:
        """Whether a type's users register in every equilibrium (must), in none (never), or in some (may)."""
        return "never" if self.most[type_index] == 0 else "must" if self.fewest[type_index] == users else "may"


@dataclass(frozen=True)
class _Family:
    """The equilibria of one size: some users must register, and any of the free ones fill the rest."""

    payoffs: Payoffs
    must: Counts
    free: Counts
    places: int

    def filled(self, type_indexes: Iterable[int]) -> Outcome:
        registered, places = list(self.must), self.places
        for type_index in type_indexes:
            taken = min(self.free[type_index], places)
            registered[type_index] += taken
            places -= taken
        return self.payoffs.settle(tuple(registered))

    def extremes(self) -> list[Outcome]:
        """Utility and welfare are sums over users, so filling places in order of gain finds their bounds."""
        payoffs, mu0 = self.payoffs, sum(self.must) + self.places
        type_indexes = [type_index for type_index, n in enumerate(self.free) if n] if self.places else []
        mu1 = payoffs.game.size - mu0

        def welfare_gain(type_index: int) -> Fraction:
            """Up to the fee, which is the same for all."""
            price = Fraction(*payoffs.plan_price(type_index, mu1))
            lost = Fraction(*payoffs.unregistered_utility(type_index, mu1)) + price - payoffs.game.market.plan_cost
            return Fraction(*payoffs.registered_utility(type_index, mu0)) - (lost if price else 0)

        by_gain = sorted(type_indexes, key=welfare_gain)
        orders = {tuple(order) for order in (type_indexes, type_indexes[::-1], by_gain, by_gain[::-1])}
        return [self.filled(order) for order in orders]

    def fewest(self) -> Counts:
        spare = sum(self.free) - self.places
        return tuple(must + max(free - spare, 0) for must, free in zip(self.must, self.free, strict=True))

    def most(self) -> Counts:
        return tuple(must + min(free, self.places) for must, free in zip(self.must, self.free, strict=True))

    def count_log10(self) -> float:
        n, k = sum(self.free), self.places
        return (lgamma(n + 1) - lgamma(k + 1) - lgamma(n - k + 1)) / log(10)


def _families(game: Game, prices: Prices) -> dict[int, _Family]:
    nobody, payoffs = (0,) * len(game.counts), Payoffs(game, prices)
    if not game.market.strategic:
        paying = payoffs.fixed_registrations()
        return {sum(paying): _Family(payoffs, paying, nobody, 0)}
    solver, reserved, fee = Solver.at(game, prices)
    families = {}
    for size in solver.sizes(reserved, fee):
        a, b, c, d = (int(role[0]) for role in solver.roles(reserved, fee, size))
        must = nobody[:b] + game.counts[b:c] + nobody[c:]
        free = nobody[:a] + game.counts[a:b] + nobody[b:c] + game.counts[c:d] + nobody[d:]
        families[int(size[0])] = _Family(payoffs, must, free, int(size[0]) - sum(must))
    return families


def equilibria(game: Game, prices: Prices) -> Equilibria:
    """For fixed users, who have one outcome only, this describes that outcome."""
    by_size = _families(game, prices)
    families = list(by_size.values())
    outcomes = [outcome for family in families for outcome in family.extremes()]
    utilities = [outcome.operator_utility for outcome in outcomes]
    welfares = [outcome.welfare for outcome in outcomes]
    digits = float(np.logaddexp.reduce([family.count_log10() * log(10) for family in families])) / log(10)
    count = sum(comb(sum(family.free), family.places) for family in families) if digits < 1000 else None
    return Equilibria(
        low=min(by_size),
        high=max(by_size),
        fewest=tuple(np.min([family.fewest() for family in families], axis=0).tolist()),
        most=tuple(np.max([family.most() for family in families], axis=0).tolist()),
        count=count if count and count < 10**COUNTED_DIGITS else None,
        count_log10=log10(count) if count else digits,
        utility=(min(utilities), max(utilities)),
        welfare=(min(welfares), max(welfares)),
        highest_first={size: family.filled(reversed(range(len(game.counts)))) for size, family in by_size.items()},
    )
