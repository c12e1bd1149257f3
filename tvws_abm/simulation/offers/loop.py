"""Algorithm 3 and Stage II as one plain loop in floats, compiled by Numba.

It plays an offer some hundred times faster than the agents do, and a test checks that both agree. Numba is slow to
load, so only playing.py imports this file, and only once it has offers to play.

The functions that are called for each user take no arrays, because passing one is slow in Numba.
"""

from typing import Any, NamedTuple

import numpy as np

from tvws_abm.simulation.offers.compiling import compiled, compiled_and_cached


class Offer(NamedTuple):
    reserved: float
    fee: float
    cutoff: float  # infinite if there is none


@compiled_and_cached
def play_offers(market: Any, offers: Any, choices: Any, outcomes: Any) -> None:
    """Play one episode of a `playing.Market` at each offer, and add the `playing.FIELDS` to its row of `outcomes`.

    `offers` has a row of B_R, fee and cutoff for each offer. `choices` has a row that says who is registered as the
    episode opens, which is overwritten with who is registered at its end.
    """
    rules = market.rules
    are_fixed = len(market.prefers_registration) > 0
    for index in range(len(offers)):
        reserved = min(offers[index, 0], rules.most_reserved)  # an event may have taken channels away
        fee = offers[index, 1] if reserved else 0.0
        offer = Offer(reserved, fee, offers[index, 2])
        registered = choices[index]
        if rules.sees_types or not reserved:
            registered[:] = False
        # `would_share` marks the users who take up the shared band whenever they are not registered.
        if are_fixed:
            would_share = ~market.prefers_registration
            pay_or_decline(market, offer, registered)
        else:
            would_share = market.theta >= (offer.cutoff if rules.only_buyers_share else 0.0)
        near = count_within_reach(market, registered, would_share)
        if reserved and not are_fixed:
            converge(market, offer, registered, would_share, near)
        for field, value in enumerate(settle(market, offer, registered, would_share, near)):
            outcomes[index, field] += value


@compiled
def count_within_reach(market: Any, registered: Any, would_share: Any) -> Any:
    """For each place, count the users within its reach in the reserved band (column 0) and the shared band (1)."""
    places = len(market.starts) - 1
    at_place = np.zeros((places, 2), np.int32)
    for user in range(len(registered)):
        if registered[user]:
            at_place[market.place[user], 0] += 1
        elif would_share[user]:
            at_place[market.place[user], 1] += 1
    near = np.zeros((places, 2), np.int32)
    for place in range(places):
        if at_place[place, 0] or at_place[place, 1]:
            for link in range(market.starts[place], market.starts[place + 1]):
                near[market.reach[link], 0] += at_place[place, 0]
                near[market.reach[link], 1] += at_place[place, 1]
    return near


@compiled
def converge(market: Any, offer: Offer, registered: Any, would_share: Any, near: Any) -> None:
    """Stage I of strategic users: in each slot, one user switches if that pays. Updates `registered` and `near`.

    It ends when nobody wants to switch, or after `max_rounds`. `turns` has the order of Algorithm 1 or 3.
    """
    rules = market.rules
    # Each row of `turns` says who acts in the slots of a round. Rows drawn at random leave some users out, but the
    # last row has everybody, so the users have settled if nobody switches in that row.
    last_row = len(market.turns) - 1
    for round_number in range(rules.max_rounds):
        row = round_number % len(market.turns)
        switches = 0
        for slot in range(len(registered)):
            user = market.turns[row, slot]
            place = market.place[user]
            # As in Database.m0 and m1, a user who is not counted in a band adds itself. True counts as 1.
            m0 = near[place, 0] + (not registered[user])
            m1 = near[place, 1] + (registered[user] or not would_share[user])
            gain = gain_from_registering(rules, offer, market.theta[user], m0, m1)
            if (-gain if registered[user] else gain) > rules.min_gain + rules.rounding:
                change = -1 if registered[user] else 1
                registered[user] = not registered[user]
                for link in range(market.starts[place], market.starts[place + 1]):
                    near[market.reach[link], 0] += change
                    near[market.reach[link], 1] -= change * would_share[user]
                switches += 1
        if not switches and row == last_row:
            return


@compiled
def gain_from_registering(rules: Any, offer: Offer, theta: float, m0: int, m1: int) -> float:
    mhz, price = plan(rules, offer, theta, m1)
    return float((theta * registered_mhz(rules, offer, m0) - offer.fee) - (theta * mhz - price))


@compiled
def registered_mhz(rules: Any, offer: Offer, m0: int) -> float:
    return float(min(offer.reserved / m0, rules.radio_limit))


@compiled
def plan(rules: Any, offer: Offer, theta: float, m1: int) -> tuple[float, float]:
    """The MHz and the price of the plan that a user of this type buys, or 0 and 0 if it buys none."""
    mhz = min((rules.bandwidth - offer.reserved) / m1, rules.radio_limit)
    cutoff = theta if rules.sees_types else offer.cutoff
    if theta >= cutoff and cutoff * mhz > rules.plan_cost + rules.rounding:
        return mhz, cutoff * mhz
    return 0.0, 0.0


@compiled
def pay_or_decline(market: Any, offer: Offer, registered: Any) -> None:
    """Stage I of fixed users. Those who prefer registration pay if that is worth it with all of them registered."""
    mhz = registered_mhz(market.rules, offer, max(market.prefers_registration.sum(), 1))
    for user in range(len(registered)):
        is_worth_it = market.theta[user] * mhz >= offer.fee - market.rules.rounding
        registered[user] = market.prefers_registration[user] and is_worth_it and offer.reserved > 0


@compiled
def settle(market: Any, offer: Offer, registered: Any, would_share: Any, near: Any) -> tuple[float, ...]:
    """Stage II: unregistered users buy plans, and all pay. Returns the `playing.FIELDS`."""
    rules = market.rules
    reserved, fee, _ = offer
    worth = 0.0
    paid = 0.0
    mu0 = 0
    buyers = 0
    for user in range(len(registered)):
        theta = market.theta[user]
        if registered[user]:
            worth += theta * registered_mhz(rules, offer, near[market.place[user], 0])
            paid += fee
            mu0 += 1
        elif would_share[user]:
            mhz, price = plan(rules, offer, theta, near[market.place[user], 1])
            worth += theta * mhz
            paid += price
            buyers += price > 0
    costs = rules.reservation_cost * reserved**rules.reservation_exponent + buyers * rules.plan_cost
    operator_utility = paid - costs
    mean_user_utility = (worth - paid) / max(len(registered), 1)
    welfare = worth - costs
    return operator_utility, mean_user_utility, welfare, float(mu0), float(buyers), reserved, fee
