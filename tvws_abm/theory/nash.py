"""The equilibrium check. It tries every deviation on the utilities themselves and uses no solver code."""

from collections.abc import Iterable
from fractions import Fraction

from tvws_abm.theory.market import NO_BAND, RESERVED, SHARED, ZERO, Counts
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
    """What a strategic user gains by taking the other scheme, if all the others stay put.

    Being unregistered counts as the better of a plan and of going without.
    """
    payoffs, type_index, band, m0, m1 = situation
    if not payoffs.can_register:
        return NOTHING
    registered, registered_divisor = payoffs.registered_utility(type_index, m0)
    unregistered, unregistered_divisor = payoffs.unregistered_utility(type_index, m1)
    gain = registered * unregistered_divisor - unregistered * registered_divisor
    return -gain if band == RESERVED else gain, registered_divisor * unregistered_divisor


def best_band(situation: Situation, min_gain: Fraction = ZERO) -> int:
    """The band in which a user who best responds is after its slot."""
    payoffs, type_index, band, _, m1 = situation
    gain, divisor = gain_from_switching(situation)
    switches = gain * min_gain.denominator > min_gain.numerator * divisor
    if switches != (band == RESERVED):
        return RESERVED
    return SHARED if payoffs.would_share(type_index, m1) else NO_BAND


def gain_from_changing_plans(situation: Situation) -> Fraction:
    """What an unregistered user gains by taking or dropping a plan, or 0 if it has the better of the two."""
    payoffs, type_index, band, m0, m1 = situation
    if band == RESERVED or payoffs.would_share(type_index, m1) == (band == SHARED):
        return ZERO
    _, _, utility, divisor = payoffs.deal(type_index, band, m0, m1)
    return Fraction(*payoffs.unregistered_utility(type_index, m1)) - Fraction(utility, divisor)


def max_gain_among(situations: Iterable[Situation]) -> Fraction:
    """`max_gain` in any market, from the situations that its users are in. Each tries all three choices."""
    most = 0
    most_divisor = 1
    for situation in situations:
        gain, divisor = gain_from_switching(situation)
        if situation[0].plans_depend_on_m1 and (first := gain_from_changing_plans(situation)):
            gain, divisor = (first + Fraction(max(gain, 0), divisor)).as_integer_ratio()
        if gain * most_divisor > most * divisor:
            most = gain
            most_divisor = divisor
    return Fraction(most, most_divisor)
