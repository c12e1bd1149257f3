"""Algorithm 3 and Stage II as one plain loop in floats, compiled by Numba.

It plays an offer some hundred times faster than the agents do, and a test checks that both agree. Numba is slow to
load, so this file is imported only once there is something to play in it.

The functions that are called in each slot take no arrays, because passing one is slow in Numba. Throughout, `terms`
is a table with the fields of `LoopTerms` in a row for each segment of users.
"""

from typing import Any, NamedTuple

import numpy as np

from tvws_abm.offers.compiling import compiled, compiled_and_cached


class LoopTerms(NamedTuple):
    """One user's terms. The cutoff is infinite if there is none."""

    reserved_band: float
    shared_band: float
    fee: float
    cutoff: float


class Doubt(NamedTuple):
    """Which choices the loop must not make in floats, but leave to its caller."""

    money: float  # a gain that is nearer than this to `min_gain`
    least_mhz: float  # a plan that would give more than this, and up to `most_mhz`
    most_mhz: float


NO_DOUBT = Doubt(0.0, 0.0, 0.0)


@compiled_and_cached
def play_offers(episode: Any, offers: Any, choices: Any, outcomes: Any) -> None:
    """Play a `playing.EpisodeArrays` at each offer, and add the results to that offer's row of `outcomes`.

    The results are the `playing.FIELDS`, and then the share that is served for each row of the episode's `weights`.
    `offers` has a table for each offer, as `playing.price_tables` makes them. `choices` has a row for each offer that
    says who is registered as the episode opens, which is overwritten with who is registered at its end.
    """
    settings = episode.settings
    are_fixed = len(episode.prefers_registration) > 0
    terms = np.empty((len(episode.free), 4))
    would_share = np.empty(len(episode.theta), np.bool_)  # who takes up the shared band while it is not registered
    for index in range(len(offers)):
        prices = offers[index]
        reserved = min(prices[0, 0], settings.most_reserved)  # an event may have taken channels away
        highest_fee = prices[:, 1].max() if reserved else 0.0
        for segment, free in enumerate(episode.free):
            group = min(episode.group[segment], len(prices) - 1)
            reserved_band = min(reserved, free)
            terms[segment] = reserved_band, free - reserved_band, prices[group, 1], prices[group, 2]
        registered = choices[index]
        for user, segment in enumerate(episode.segment):
            own = LoopTerms(terms[segment, 0], terms[segment, 1], terms[segment, 2], terms[segment, 3])
            registered[user] &= own.reserved_band > 0 and not settings.sees_types
            would_share[user] = own.shared_band > 0 and (episode.theta[user] >= own.cutoff or settings.all_share)
        if are_fixed:
            would_share &= ~episode.prefers_registration
            pay_or_decline(episode, LoopTerms(terms[0, 0], terms[0, 1], terms[0, 2], terms[0, 3]), registered)
        near = count_within_reach(episode, registered, would_share)
        if reserved and not are_fixed:
            converge(episode, terms, registered, would_share, near)
        served = outcomes[index, outcomes.shape[1] - len(episode.weights) :]
        figures = stage_two(episode, reserved, terms, registered, would_share, near, served)
        for field, value in enumerate((*figures, reserved, highest_fee)):
            outcomes[index, field] += value


@compiled
def count_within_reach(episode: Any, registered: Any, would_share: Any) -> Any:
    """For each place, count the users within its reach in the reserved band (column 0) and the shared band (1)."""
    places = len(episode.starts) - 1
    at_place = np.zeros((places, 2), np.int32)
    for user in range(len(registered)):
        if registered[user]:
            at_place[episode.place[user], 0] += 1
        elif would_share[user]:
            at_place[episode.place[user], 1] += 1
    near = np.zeros((places, 2), np.int32)
    for place in range(places):
        if at_place[place, 0] or at_place[place, 1]:
            for link in range(episode.starts[place], episode.starts[place + 1]):
                near[episode.reach[link], 0] += at_place[place, 0]
                near[episode.reach[link], 1] += at_place[place, 1]
    return near


@compiled
def converge(episode: Any, terms: Any, registered: Any, would_share: Any, near: Any) -> None:
    """Stage I of strategic users: in each slot, one user switches if that pays. Updates `registered` and `near`.

    It ends when nobody wants to switch, or after `max_rounds`. `turns` has the order of Algorithm 1 or 3.
    """
    # Each row of `turns` says who acts in the slots of a round. Rows drawn at random leave some users out, but the
    # last row has everybody, so the users have settled if nobody switches in that row.
    last_row = len(episode.turns) - 1
    for round_number in range(episode.settings.max_rounds):
        row = round_number % len(episode.turns)
        _, switches, _ = take_slots(episode, terms, episode.turns[row], registered, would_share, near, NO_DOUBT)
        if not switches and row == last_row:
            return


@compiled
def take_slots(
    episode: Any, terms: Any, turns: Any, registered: Any, would_share: Any, near: Any, doubt: Doubt
) -> tuple[int, int, int]:
    """Give a slot to each user in `turns`, who switches if that pays. It stops before one whose choice is in `doubt`.

    Returns the number of slots played, the switches in them, and the last slot with a switch, counted from 1.
    """
    settings = episode.settings
    switches = 0
    last_switch = 0
    for slot in range(len(turns)):
        user = turns[slot]
        segment = episode.segment[user]
        own = LoopTerms(terms[segment, 0], terms[segment, 1], terms[segment, 2], terms[segment, 3])
        if not own.reserved_band:
            continue
        place = episode.place[user]
        theta = episode.theta[user]
        # As in Database.m0 and m1, a user who is not counted in a band adds itself. True counts as 1.
        m0 = near[place, 0] + (not registered[user])
        m1 = near[place, 1] + (registered[user] or not would_share[user])
        gain = gain_from_registering(settings, own, theta, m0, m1)
        if registered[user]:
            gain = -gain
        if abs(gain - settings.min_gain) < doubt.money:
            return slot, switches, last_switch
        if doubt.most_mhz and doubt.least_mhz < plan_mhz(settings, own, m1) <= doubt.most_mhz:
            return slot, switches, last_switch
        if gain > settings.min_gain + settings.rounding:
            switch(episode, user, registered, would_share, near)
            switches += 1
            last_switch = slot + 1
    return len(turns), switches, last_switch


@compiled
def switch(episode: Any, user: int, registered: Any, would_share: Any, near: Any) -> None:
    """Deregister a user, or register it, and update the counts within its reach."""
    change = -1 if registered[user] else 1
    registered[user] = not registered[user]
    place = episode.place[user]
    for link in range(episode.starts[place], episode.starts[place + 1]):
        near[episode.reach[link], 0] += change
        near[episode.reach[link], 1] -= change * would_share[user]


@compiled
def gain_from_registering(settings: Any, own: LoopTerms, theta: float, m0: int, m1: int) -> float:
    mhz, price = plan(settings, own, theta, m1)
    return float((theta * registered_mhz(settings, own, m0) - own.fee) - (theta * mhz - price))


@compiled
def registered_mhz(settings: Any, own: LoopTerms, m0: int) -> float:
    return float(min(own.reserved_band / m0, settings.radio_limit))


@compiled
def plan_mhz(settings: Any, own: LoopTerms, m1: int) -> float:
    return float(min(own.shared_band / m1, settings.radio_limit))


@compiled
def plan(settings: Any, own: LoopTerms, theta: float, m1: int) -> tuple[float, float]:
    """The MHz and the price of the plan that a user of this type buys, or 0 and 0 if it buys none."""
    mhz = plan_mhz(settings, own, m1)
    cutoff = theta if settings.sees_types else own.cutoff
    if theta >= cutoff and cutoff * mhz > settings.plan_cost + settings.rounding:
        return mhz, cutoff * mhz
    return 0.0, 0.0


@compiled
def pay_or_decline(episode: Any, own: LoopTerms, registered: Any) -> None:
    """Stage I of fixed users. Those who prefer registration pay if that is worth it with all of them registered."""
    mhz = registered_mhz(episode.settings, own, max(episode.prefers_registration.sum(), 1))
    for user in range(len(registered)):
        is_worth_it = episode.theta[user] * mhz >= own.fee - episode.settings.rounding
        registered[user] = episode.prefers_registration[user] and is_worth_it and own.reserved_band > 0


@compiled
def stage_two(
    episode: Any, reserved: float, terms: Any, registered: Any, would_share: Any, near: Any, served: Any
) -> tuple[float, ...]:
    """Stage II: unregistered users buy plans, and all pay. Returns the first five `FIELDS`, and adds to `served`."""
    settings = episode.settings
    worth = 0.0
    paid = 0.0
    mu0 = 0
    buyers = 0
    for user in range(len(registered)):
        segment = episode.segment[user]
        own = LoopTerms(terms[segment, 0], terms[segment, 1], terms[segment, 2], terms[segment, 3])
        theta = episode.theta[user]
        if registered[user]:
            mhz = registered_mhz(settings, own, near[episode.place[user], 0])
            price = own.fee
            mu0 += 1
        elif would_share[user]:
            mhz, price = plan(settings, own, theta, near[episode.place[user], 1])
            buyers += price > 0
        else:
            continue
        worth += theta * mhz
        paid += price
        if mhz > settings.unserved_up_to:
            for share in range(len(served)):
                served[share] += episode.weights[share, user]
    costs = settings.reservation_cost * reserved**settings.reservation_exponent + buyers * settings.plan_cost
    operator_utility = paid - costs
    mean_user_utility = (worth - paid) / max(len(registered), 1)
    welfare = worth - costs
    return operator_utility, mean_user_utility, welfare, float(mu0), float(buyers)


# The fast engine calls these two from Python.
take_slots_from_python = compiled_and_cached(take_slots.py_func)
switch_from_python = compiled_and_cached(switch.py_func)
