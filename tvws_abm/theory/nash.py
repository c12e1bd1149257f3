"""The equilibrium check. It tries every deviation on the utilities themselves and uses no solver code."""

from collections.abc import Iterable
from fractions import Fraction

from tvws_abm.theory.market import Counts
from tvws_abm.theory.payoffs import NOTHING, Payoffs, Quotient, Situation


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


def gain_from_switching(situation: Situation) -> Quotient:
    """What a strategic user gains by taking the other scheme, if all the others stay put."""
    payoffs, type_index, is_registered, m0, m1 = situation
    if not payoffs.can_register:
        return NOTHING
    registered, registered_divisor = payoffs.registered_utility(type_index, m0)
    unregistered, unregistered_divisor = payoffs.unregistered_utility(type_index, m1)
    gain = registered * unregistered_divisor - unregistered * registered_divisor
    return -gain if is_registered else gain, registered_divisor * unregistered_divisor


def max_gain_among(situations: Iterable[Situation]) -> Fraction:
    """`max_gain` in any market, from the situations that its users are in."""
    most = 0
    most_divisor = 1
    for situation in situations:
        gain, divisor = gain_from_switching(situation)
        if gain * most_divisor > most * divisor:
            most = gain
            most_divisor = divisor
    return Fraction(most, most_divisor)
