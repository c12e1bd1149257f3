"""Every equilibrium at one pair of prices, described without listing them.

The *size* of an equilibrium is its μ0. At each size, some users must register, and others are *free*: they are content
either way. The registrations that are left to the free users are called *seats*.

With a radio limit c, the size can range widely. That takes a type θ with θ·c = r, below which nobody registers or buys.
Each further registrant then pays r in place of a plan of at most θ·c, and leaves more band to the rest. So within a
*stretch* of sizes in which the types keep their roles, the operator's utility and welfare only rise with μ0, and their
extremes lie at the stretch's ends.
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
    """The range of outcomes over all equilibria at one pair of prices."""

    low: int  # the lowest μ0
    high: int  # the highest μ0
    fewest: Counts  # for each type, the fewest users who register in any equilibrium
    most: Counts  # for each type, the most users who register in any equilibrium
    count: int | None  # how many equilibria there are; None if that number has more than COUNTED_DIGITS digits
    count_log10: float
    utility: tuple[Fraction, Fraction]  # the operator's, worst and best
    welfare: tuple[Fraction, Fraction]
    # By μ0, the outcome if the highest free types take the seats. Only the ends of the stretches are keys.
    highest_first: dict[int, Outcome]

    def role(self, type_index: int, users: int) -> str:
        """Whether all `users` of a type register in every equilibrium (must), none ever does (never), or some may."""
        if self.most[type_index] == 0:
            return "never"
        if self.fewest[type_index] == users:
            return "must"
        return "may"


@dataclass(frozen=True)
class _Family:
    """The equilibria of one size. Some users must register, and any of the free ones fill the remaining seats."""

    payoffs: Payoffs
    must: Counts
    free: Counts
    seats: int

    def filled(self, type_indexes: Iterable[int]) -> Outcome:
        """The outcome if free users fill the seats, type by type in this order."""
        registered = list(self.must)
        seats = self.seats
        for type_index in type_indexes:
            taken = min(self.free[type_index], seats)
            registered[type_index] += taken
            seats -= taken
        return self.payoffs.outcome(tuple(registered))

    def extremes(self) -> list[Outcome]:
        """Outcomes among which are the worst and the best, both for the operator and for welfare.

        Both figures are sums over users, so it is enough to fill the seats in order of what a user adds, and in the
        reverse order. For the operator that is the order of the types.
        """
        payoffs = self.payoffs
        mu0 = sum(self.must) + self.seats
        type_indexes = [type_index for type_index, n in enumerate(self.free) if n and self.seats]
        mu1 = payoffs.game.size - mu0

        def welfare_gain(type_index: int) -> Fraction:
            """What welfare gains if a user of this type registers, less the fee, which is the same for all."""
            gain = Fraction(*payoffs.registered_utility(type_index, mu0))
            price = Fraction(*payoffs.plan_price(type_index, mu1))
            if price:  # the plan that it no longer buys
                gain -= Fraction(*payoffs.unregistered_utility(type_index, mu1)) + price - payoffs.game.market.plan_cost
            return gain

        by_gain = sorted(type_indexes, key=welfare_gain)
        orders = {tuple(order) for order in (type_indexes, type_indexes[::-1], by_gain, by_gain[::-1])}
        return [self.filled(order) for order in orders]

    def fewest(self) -> Counts:
        """The fewest registered users of each type."""
        spare = sum(self.free) - self.seats
        return tuple(must + max(free - spare, 0) for must, free in zip(self.must, self.free, strict=True))

    def most(self) -> Counts:
        """The most registered users of each type."""
        return tuple(must + min(free, self.seats) for must, free in zip(self.must, self.free, strict=True))


def _log_ways(free: int, seats: range) -> float:
    """The natural logarithm of Σ C(free, k) for k in `seats`. Terms far from the largest are negligible."""
    peak = min(max(free // 2, seats[0]), seats[-1])
    reach = 10 * isqrt(free) + 50
    ks = np.arange(max(peak - reach, seats[0]), min(peak + reach, seats[-1]) + 1)
    log_first = lgamma(free + 1) - lgamma(ks[0] + 1) - lgamma(free - ks[0] + 1)
    log_ratios = np.append(0, np.cumsum(np.log((free - ks[:-1]) / ks[1:])))  # of each term to the first
    return log_first + float(np.logaddexp.reduce(log_ratios))


def _stretches(game: Game, payoffs: Payoffs) -> Iterator[tuple[Counts, Counts, range]]:
    """For each stretch: the users who must register and the free users, by type, and the range of seats to fill."""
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
    """Describe all equilibria at these prices. For fixed users, describe their one outcome."""
    payoffs = Payoffs(game, prices)
    stretches = list(_stretches(game, payoffs))
    by_size = {
        sum(must) + end: _Family(payoffs, must, free, end)
        for must, free, seats in stretches
        for end in (seats[0], seats[-1])
    }
    families = list(by_size.values())
    outcomes = [outcome for family in families for outcome in family.extremes()]
    utilities = [outcome.operator_utility for outcome in outcomes]
    welfares = [outcome.welfare for outcome in outcomes]
    digits = float(np.logaddexp.reduce([_log_ways(sum(free), seats) for _, free, seats in stretches])) / log(10)
    count = None
    if digits < 1000:  # few enough to count exactly
        total = sum(comb(sum(free), k) for _, free, seats in stretches for k in seats)
        digits = log10(total)
        if total < 10**COUNTED_DIGITS:
            count = total
    return Equilibria(
        low=min(by_size),
        high=max(by_size),
        fewest=tuple(np.min([family.fewest() for family in families], axis=0).tolist()),
        most=tuple(np.max([family.most() for family in families], axis=0).tolist()),
        count=count,
        count_log10=digits,
        utility=(min(utilities), max(utilities)),
        welfare=(min(welfares), max(welfares)),
        highest_first={size: family.filled(reversed(range(len(game.counts)))) for size, family in by_size.items()},
    )
