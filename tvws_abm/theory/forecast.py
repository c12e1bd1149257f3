"""What the operator expects to take in at given prices, before the cost of reserving."""

from fractions import Fraction
from typing import Literal, NamedTuple

import numpy as np

from tvws_abm.theory.algorithm4 import most_voted
from tvws_abm.theory.exact import Ints
from tvws_abm.theory.solver import Solver

ForecastRule = Literal["paper", "guaranteed"]
Ties = Literal["low", "high", "algorithm4"]


class Revenue(NamedTuple):
    """Fees plus plan prices less query costs, with an entry for each pair of prices.

    The revenue is numerator / denominator, in the solver's scaled money, if `mu0` users register.
    """

    mu0: Ints
    numerator: Ints
    denominator: Ints

    def fraction(self, entry: int) -> Fraction:
        return Fraction(int(self.numerator[entry]), int(self.denominator[entry]))


def revenue(solver: Solver, reserved: Ints, fee: Ints, forecast: ForecastRule, ties: Ties) -> Revenue:
    """The revenue that the operator expects at each pair of scaled prices.

    The forecast `guaranteed` is the revenue in the worst equilibrium. The paper's forecast needs one μ0, and `ties`
    says which to take where equilibria differ in size. Neither choice matters for fixed users.
    """
    market = solver.game.market
    if not market.strategic:
        return _from_fixed_users(solver, reserved, fee)
    low, high = solver.sizes(reserved, fee)
    tied = np.flatnonzero(low < high)
    if forecast == "guaranteed":
        # Up to `high` − 1, each further registrant adds to the revenue, as equilibria.py explains.
        # So the worst case is at `low` or at `high`.
        worst = _at_worst(solver, reserved, fee, low)
        at_high = _at_worst(solver, reserved[tied], fee[tied], high[tied])
        # Compare the quotients by cross-multiplying, in Python's integers since the products may pass 64 bits.
        high_product = at_high.numerator.astype(object) * worst.denominator[tied]
        low_product = worst.numerator[tied].astype(object) * at_high.denominator
        high_is_worse = high_product < low_product
        for kept, replacement in zip(worst, at_high, strict=True):
            kept[tied[high_is_worse]] = replacement[high_is_worse]
        return worst
    mu0 = high if ties == "high" else low
    if ties == "algorithm4":
        for entry in tied.tolist():
            pair = slice(entry, entry + 1)
            stretches = solver.stretches(reserved[pair], fee[pair], int(low[entry]), int(high[entry]))
            mu0[entry] = most_voted(solver.game.counts, stretches)
    if market.complete:  # the paper then follows Algorithm 1, where the highest types register
        return _at_worst(solver, reserved, fee, mu0)
    return _in_proportion(solver, reserved, fee, mu0)


def _in_proportion(solver: Solver, reserved: Ints, fee: Ints, mu0: Ints) -> Revenue:
    """The paper's forecast μ0·r + M·Σ gᵢ(μ1), which assumes that unregistered users follow the shares β."""
    shared = solver.bandwidth - reserved
    mu1 = solver.size - mu0
    cutoff = solver.cutoff(shared, mu1)
    served = np.where(mu1 > 0, solver.size - solver.below[cutoff], 0)
    plans = (solver.plan_price(solver.payers[cutoff], reserved, mu1) - solver.array(mu1) * solver.plan_cost) * served
    users = max(solver.size, 1)
    return Revenue(mu0, fee * mu0 * users + plans, np.full(len(mu0), users))


def _at_worst(solver: Solver, reserved: Ints, fee: Ints, mu0: Ints) -> Revenue:
    """The revenue in the worst equilibrium of size μ0: of the types that may register, the highest do.

    Users are ranked by type, lowest first, so `solver.below` turns a type index into a rank.
    """
    mu1 = solver.size - mu0
    cutoff = solver.cutoff(solver.bandwidth - reserved, mu1)
    unserved = solver.below[cutoff]  # how many users are below the cutoff
    if solver.game.market.complete:
        buyers = np.maximum(mu1 - unserved, 0)
        paying = _sum_of_lowest_types(solver, unserved + buyers) - _sum_of_lowest_types(solver, unserved)
    else:
        # The registered users form three ranges of ranks: the top of [c, d), all of [b, c), and the top of [a, b).
        a, b, c, d = (solver.below[role] for role in solver.roles(reserved, fee, mu0))
        seats = mu0 - (c - b)  # the registrations that are left to users who are content either way
        upper = np.minimum(seats, d - c)
        registered_ranks = ((d - upper, d), (b, c), (np.maximum(b - (seats - upper), a), b))
        # Everybody at or above the cutoff buys a plan, except those who are registered.
        buyers = solver.size - unserved
        for start, stop in registered_ranks:
            buyers = buyers - np.maximum(stop - np.maximum(start, unserved), 0)
        paying = solver.payers[cutoff] * buyers
    return _realized(solver, reserved, fee, mu0, mu1, buyers, paying)


def _sum_of_lowest_types(solver: Solver, rank: Ints) -> Ints:
    """The sum of the scaled types of the `rank` lowest users."""
    whole_types = np.cumsum(np.append(0, solver.scaled_types[:-1] * solver.game.counts))
    type_index = np.searchsorted(solver.below, rank, side="right") - 1
    return whole_types[type_index] + solver.scaled_types[type_index] * (rank - solver.below[type_index])


def _from_fixed_users(solver: Solver, reserved: Ints, fee: Ints) -> Revenue:
    """The revenue from fixed users, who have only one outcome."""
    game = solver.game
    preferring = np.array(game.preferring)
    others = np.array(game.counts) - preferring
    first_to_register = solver.first_type(fee * game.expected_mu0, solver.usable(reserved, game.expected_mu0))
    mu0 = np.where(reserved > 0, _from_the_top(preferring)[first_to_register], 0)
    mu1 = np.full(len(mu0), others.sum())
    cutoff = solver.cutoff(solver.bandwidth - reserved, mu1)
    buyers = _from_the_top(others)[cutoff]
    if game.market.complete:
        paying = _from_the_top(solver.scaled_types[:-1] * others)[cutoff]
    else:
        paying = solver.payers[cutoff] * buyers
    return _realized(solver, reserved, fee, mu0, mu1, buyers, paying)


def _from_the_top(values: Ints) -> Ints:
    """For each index, the sum of the values from there on. A last entry of 0 is added."""
    return np.append(np.cumsum(values[::-1])[::-1], 0)


def _realized(solver: Solver, reserved: Ints, fee: Ints, mu0: Ints, mu1: Ints, buyers: Ints, paying: Ints) -> Revenue:
    """The revenue if `mu0` users register and `buyers` users buy a plan.

    `paying` is the sum, over the buyers, of the scaled type whose valuation sets that buyer's price.
    """
    sharing = np.maximum(mu1, 1)
    margin = fee * mu0 - solver.array(buyers) * solver.plan_cost
    return Revenue(mu0, margin * sharing + solver.plan_price(paying, reserved, mu1), sharing)
