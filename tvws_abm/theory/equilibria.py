"""Every equilibrium at one pair of prices, described without listing them.

With a radio limit c, μ0 can range widely. That takes a type θ with θ·c = r, below which nobody registers or buys, so
each further registrant pays r in place of a plan of at most θ·c, and leaves more band to the rest. While the types'
roles stay the same, utility and welfare thus only rise with μ0, and their extremes lie at the ends of such a stretch.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from math import comb, isqrt, lgamma, log, log10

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
    highest_first: dict[int, Outcome]  # for `low`, `high` and a few between: the highest free types register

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


def _log_ways(free: int, places: range) -> float:
    """The natural logarithm of Σ C(free, k) over the places. Terms far from the largest are too small to count."""
    peak, reach = min(max(free // 2, places[0]), places[-1]), 10 * isqrt(free) + 50
    ks = np.arange(max(peak - reach, places[0]), min(peak + reach, places[-1]) + 1)
    first = lgamma(free + 1) - lgamma(ks[0] + 1) - lgamma(free - ks[0] + 1)
    return first + float(np.logaddexp.reduce(np.append(0, np.cumsum(np.log((free - ks[:-1]) / ks[1:])))))


def _stretches(game: Game, payoffs: Payoffs) -> Iterator[tuple[Counts, Counts, range]]:
    """The users who must register, those who are free, and the numbers of places that these can fill."""
    nobody = (0,) * len(game.counts)
    if not game.market.strategic:
        yield payoffs.fixed_registrations(), nobody, range(1)
        return
    solver, reserved, fee = Solver.at(game, payoffs.prices)
    low, high = (int(size[0]) for size in solver.sizes(reserved, fee))
    for sizes, (a, b, c, d) in solver.stretches(reserved, fee, low, high):
        must = nobody[:b] + game.counts[b:c] + nobody[c:]
        free = nobody[:a] + game.counts[a:b] + nobody[b:c] + game.counts[c:d] + nobody[d:]
        yield must, free, range(sizes.start - sum(must), sizes.stop - sum(must))


def equilibria(game: Game, prices: Prices) -> Equilibria:
    """For fixed users, who have one outcome only, this describes that outcome."""
    payoffs = Payoffs(game, prices)
    stretches = list(_stretches(game, payoffs))
    by_size = {
        sum(must) + end: _Family(payoffs, must, free, end)
        for must, free, places in stretches
        for end in (places[0], places[-1])
    }
    families = list(by_size.values())
    outcomes = [outcome for family in families for outcome in family.extremes()]
    utilities = [outcome.operator_utility for outcome in outcomes]
    welfares = [outcome.welfare for outcome in outcomes]
    digits = float(np.logaddexp.reduce([_log_ways(sum(free), places) for _, free, places in stretches])) / log(10)
    count = sum(comb(sum(free), k) for _, free, places in stretches for k in places) if digits < 1000 else None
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
