"""The equilibrium check. It tries every deviation on the utilities themselves and uses no solver code."""

from fractions import Fraction

from tvws_abm.theory.market import Counts
from tvws_abm.theory.payoffs import NOTHING, Payoffs


def max_gain(payoffs: Payoffs, registered: Counts) -> Fraction:
    """The most that a user would gain by changing scheme alone: 0 in a Nash equilibrium.

    Users of one type and scheme are alike. Fixed users are held to the same test, though they never act on it.
    """
    game = payoffs.game
    unregistered = game.unregistered(registered)
    mu0 = sum(registered)
    mu1 = sum(unregistered)
    moves = []  # for each possible switch, the utility before and after it
    for type_index, users in enumerate(game.counts):
        joining = payoffs.registered_utility(type_index, mu0 + 1) if payoffs.prices.reserved else NOTHING
        leaving = payoffs.unregistered_utility(type_index, mu1 + 1)
        if registered[type_index]:
            moves.append((payoffs.registered_utility(type_index, mu0), leaving))
        if unregistered[type_index]:
            moves.append((payoffs.unregistered_utility(type_index, mu1), joining))
        if users > registered[type_index] + unregistered[type_index]:  # fixed users who declined the fee
            moves += [(NOTHING, joining), (NOTHING, leaving)]
    # c/d > a/b is tested in whole numbers, which is many times quicker than making fractions.
    return max((Fraction(c, d) - Fraction(a, b) for (a, b), (c, d) in moves if c * b > a * d), default=Fraction(0))
