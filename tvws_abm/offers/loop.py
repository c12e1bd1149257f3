"""Algorithm 3 and Stage II as one plain loop in floats, compiled by Numba.

It plays an offer some hundred times faster than the agents do, and a test checks that both agree. Numba is slow to
load, so this file is imported only once there is something to play in it.

The functions that are called in each slot take no arrays, because passing one is slow in Numba. Throughout, `terms`
has a record of `TERMS` for each segment of users, `own` is one user's record, and `bands` has each user's band.
`near[place, band]` counts the users of a band who are within reach of a place.
"""

from typing import Any, NamedTuple

import numpy as np

from tvws_abm.offers.compiling import compiled, compiled_and_cached
from tvws_abm.theory.market import NO_BAND, RESERVED, SHARED

# The cutoff and the flat price are as in `playing.price_tables`.
TERMS = np.dtype(
    [(name, float) for name in ("reserved_band", "shared_band", "fee", "cutoff", "flat_price", "outside", "support")]
)
IN_DOUBT = 3  # in place of a band
STAYS = 2  # a move is logged as its change of μ0, and a slot without one as this


class Doubt(NamedTuple):
    """Which choices the loop must not make in floats, but leave to its caller."""

    money: float  # a gain that is nearer than this to `min_gain`, or a plan that is nearer to the outside option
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
    terms = np.empty(len(episode.free), TERMS)
    bands = np.empty(len(episode.theta), np.uint8)
    for index in range(len(offers)):
        prices = offers[index]
        reserved = min(prices[0, 0], settings.most_reserved)  # an event may have taken channels away
        highest_fee = prices[:, 1].max() if reserved else 0.0
        has_choices = fill_terms(episode, reserved, prices, terms)
        registered = choices[index]
        for user, segment in enumerate(episode.segment):
            own = terms[segment]
            if registered[user] and own.reserved_band > 0 and not settings.sees_types:
                bands[user] = RESERVED
            else:
                bands[user] = band_if_unregistered(settings, own, episode.theta[user], 1)
        if are_fixed:
            pay_or_decline(episode, terms[0], bands)
        near = count_within_reach(episode, bands)
        if has_choices and settings.moves_at_once:
            converge_at_once(episode, terms, bands, near)
        elif has_choices and not are_fixed:
            converge(episode, terms, bands, near)
        for user, band in enumerate(bands):
            registered[user] = band == RESERVED
        served = outcomes[index, outcomes.shape[1] - len(episode.weights) :]
        figures = stage_two(episode, reserved, terms, bands, near, served)
        for field, value in enumerate((*figures, reserved, highest_fee)):
            outcomes[index, field] += value


@compiled
def fill_terms(episode: Any, reserved: float, prices: Any, terms: Any) -> bool:
    """Give each segment its terms under one offer. Returns whether anybody has a choice to make in Stage I."""
    has_choices = reserved > 0
    for segment, free in enumerate(episode.free):
        group = min(episode.group[segment], len(prices) - 1)
        own = terms[segment]
        own.reserved_band = min(reserved, free)
        own.shared_band = free - own.reserved_band
        own.fee = prices[group, 1]
        own.cutoff = prices[group, 2]
        own.flat_price = prices[group, 3]
        own.outside = episode.outside[segment]
        own.support = episode.support[segment]
        has_choices |= plans_depend_on_m1(own)
    return has_choices


@compiled
def count_within_reach(episode: Any, bands: Any) -> Any:
    """Make the table `near`."""
    places = len(episode.starts) - 1
    at_place = np.zeros((places, 3), np.int32)
    for user, band in enumerate(bands):
        at_place[episode.place[user], band] += 1
    near = np.zeros((places, 3), np.int32)  # the counts for NO_BAND are never read, and so are not kept right
    for place in range(places):
        if at_place[place, RESERVED] or at_place[place, SHARED]:
            for link in range(episode.starts[place], episode.starts[place + 1]):
                near[episode.reach[link], RESERVED] += at_place[place, RESERVED]
                near[episode.reach[link], SHARED] += at_place[place, SHARED]
    return near


@compiled
def converge(episode: Any, terms: Any, bands: Any, near: Any) -> None:
    """Stage I of strategic users: in each slot, one user moves if that pays. Updates `bands` and `near`.

    It ends when nobody wants to move, or after `max_rounds`. `turns` has the order of Algorithm 1 or 3.
    """
    # Each row of `turns` says who acts in the slots of a round. Rows drawn at random leave some users out, but the
    # last row has everybody, so the users have settled if nobody moves in that row.
    last_row = len(episode.turns) - 1
    moves = np.empty(len(bands), np.int8)
    for round_number in range(episode.settings.max_rounds):
        row = round_number % len(episode.turns)
        take_slots(episode, terms, episode.turns[row], bands, near, NO_DOUBT, moves)
        if (moves == STAYS).all() and (row == last_row or has_settled(episode, terms, bands, near)):
            return


@compiled
def converge_at_once(episode: Any, terms: Any, bands: Any, near: Any) -> None:
    """Stage I of users who move at once. If they have not settled by the last drawn slot, nobody is sold anything.

    Otherwise a search would prize an offer at which a whole herd happens to be registered in that slot.
    """
    best = np.empty_like(bands)
    has_moved = True  # since we last looked whether they have settled
    for slot in range(len(episode.slot_starts) - 1):
        if has_moved and has_settled(episode, terms, bands, near):
            return
        actors = episode.turns[0, episode.slot_starts[slot] : episode.slot_starts[slot + 1]]
        choose(episode, terms, actors, bands, near, NO_DOUBT, best)
        has_moved = False
        for user in actors:
            has_moved |= move(episode, user, best[user], bands, near) != STAYS
    if not has_settled(episode, terms, bands, near):
        bands[:] = NO_BAND


@compiled
def has_settled(episode: Any, terms: Any, bands: Any, near: Any) -> bool:
    for user, band in enumerate(bands):
        own = terms[episode.segment[user]]
        counts = near[episode.place[user], RESERVED], near[episode.place[user], SHARED]
        if best_band(episode.settings, own, episode.theta[user], band, counts, NO_DOUBT) != band:
            return False
    return True


@compiled
def choose(episode: Any, terms: Any, users: Any, bands: Any, near: Any, doubt: Doubt, best: Any) -> None:
    """Write into `best` the band that each of these users would move to, all on the same state."""
    for user in users:
        own = terms[episode.segment[user]]
        counts = near[episode.place[user], RESERVED], near[episode.place[user], SHARED]
        best[user] = best_band(episode.settings, own, episode.theta[user], bands[user], counts, doubt)


@compiled
def take_slots(episode: Any, terms: Any, turns: Any, bands: Any, near: Any, doubt: Doubt, moves: Any) -> int:
    """Give a slot to each user in `turns`, who moves if that pays, and log it in `moves`. Returns the slots played.

    It stops before a user whose choice is in `doubt`.
    """
    for slot, user in enumerate(turns):
        own = terms[episode.segment[user]]
        counts = near[episode.place[user], RESERVED], near[episode.place[user], SHARED]
        band = best_band(episode.settings, own, episode.theta[user], bands[user], counts, doubt)
        if band == IN_DOUBT:
            return slot
        moves[slot] = STAYS if band == bands[user] else move(episode, user, band, bands, near)
    return len(turns)


@compiled
def move(episode: Any, user: int, band: int, bands: Any, near: Any) -> int:
    """Put a user into a band, and update the counts within its reach. Returns the change of μ0, or STAYS."""
    old = bands[user]
    if band == old:
        return STAYS
    bands[user] = band
    place = episode.place[user]
    for link in range(episode.starts[place], episode.starts[place + 1]):
        near[episode.reach[link], old] -= 1
        near[episode.reach[link], band] += 1
    return int(band == RESERVED) - int(old == RESERVED)


@compiled
def best_band(settings: Any, own: Any, theta: float, band: int, counts: tuple[int, int], doubt: Doubt) -> int:
    """The band in which a user is after its slot, or IN_DOUBT. `counts` has the users of each band within its reach."""
    # As in Database.m0 and m1, a user who is not counted in a band adds itself. True counts as 1.
    m0 = counts[RESERVED] + (band != RESERVED)
    m1 = counts[SHARED] + (band != SHARED)
    mhz, price = plan(settings, own, theta, m1)
    surplus = theta * mhz - price
    if doubt.most_mhz and doubt.least_mhz < plan_mhz(settings, own, m1) <= doubt.most_mhz:
        return IN_DOUBT
    if abs(surplus - own.outside) < doubt.money and plans_depend_on_m1(own):
        return IN_DOUBT
    is_registered = band == RESERVED
    if own.reserved_band:
        gain = (theta * registered_mhz(settings, own, m0) - own.fee) - max(surplus, own.outside)
        if is_registered:
            gain = -gain
        if abs(gain - settings.min_gain) < doubt.money:
            return IN_DOUBT
        if gain > settings.min_gain + settings.rounding:
            is_registered = not is_registered
    if is_registered:
        return RESERVED
    return int(band_if_unregistered(settings, own, theta, m1))


@compiled
def plans_depend_on_m1(own: Any) -> bool:
    return bool(own.cutoff == 0 or own.outside > 0)


@compiled
def band_if_unregistered(settings: Any, own: Any, theta: float, m1: int) -> int:
    """Whether an unregistered user takes up the shared band. If only buyers do, a plan wins a tie."""
    mhz, price = plan(settings, own, theta, m1)
    wants_a_plan = theta >= own.cutoff and theta * mhz - price >= own.outside - settings.rounding
    return SHARED if own.shared_band > 0 and (wants_a_plan or settings.all_share) else NO_BAND


@compiled
def registered_mhz(settings: Any, own: Any, m0: int) -> float:
    return float(min(own.reserved_band / m0, settings.radio_limit))


@compiled
def plan_mhz(settings: Any, own: Any, m1: int) -> float:
    return float(min(own.shared_band / m1, settings.radio_limit))


@compiled
def plan(settings: Any, own: Any, theta: float, m1: int) -> tuple[float, float]:
    """The MHz and the price of the plan that is meant for a user of this type, or 0 and 0 if there is none."""
    mhz = plan_mhz(settings, own, m1)
    cutoff = theta if settings.sees_types else own.cutoff
    if cutoff == 0 and mhz > 0:
        return mhz, own.flat_price
    if theta >= cutoff and cutoff * mhz > settings.plan_cost + settings.rounding:
        return mhz, cutoff * mhz
    return 0.0, 0.0


@compiled
def pay_or_decline(episode: Any, own: Any, bands: Any) -> None:
    """Stage I of fixed users. Those who prefer registration pay if that is worth it with all of them registered."""
    mhz = registered_mhz(episode.settings, own, max(episode.prefers_registration.sum(), 1))
    for user, prefers_registration in enumerate(episode.prefers_registration):
        is_worth_it = episode.theta[user] * mhz >= own.fee - episode.settings.rounding and own.reserved_band > 0
        if not prefers_registration:
            bands[user] = SHARED
        else:
            bands[user] = RESERVED if is_worth_it else NO_BAND


@compiled
def stage_two(episode: Any, reserved: float, terms: Any, bands: Any, near: Any, served: Any) -> tuple[float, ...]:
    """Stage II: unregistered users buy plans, and all pay. Returns the first five `FIELDS`, and adds to `served`."""
    settings = episode.settings
    worth = 0.0  # of all bandwidth, and of what users gain elsewhere
    paid = 0.0
    support = 0.0
    mu0 = 0
    buyers = 0
    for user, band in enumerate(bands):
        own = terms[episode.segment[user]]
        theta = episode.theta[user]
        mhz = 0.0
        if band == RESERVED:
            mhz = registered_mhz(settings, own, near[episode.place[user], RESERVED])
            paid += own.fee
            mu0 += 1
        elif band == SHARED:
            mhz, price = plan(settings, own, theta, near[episode.place[user], SHARED])
            paid += price
            buyers += mhz > 0
        worth += theta * mhz if mhz else own.outside
        if mhz > settings.unserved_up_to:
            support += own.support
            for share in range(len(served)):
                served[share] += episode.weights[share, user]
    reserving = settings.reservation_cost * reserved**settings.reservation_exponent
    costs = reserving + buyers * settings.plan_cost + (mu0 + buyers) * settings.customer_cost + settings.fixed_cost
    operator_utility = paid + support - costs
    mean_user_utility = (worth - paid) / max(len(bands), 1)
    welfare = worth - costs
    return operator_utility, mean_user_utility, welfare, float(mu0), float(buyers)


@compiled_and_cached
def best_bands_from_python(episode: Any, terms: Any, bands: Any, doubt: Doubt) -> tuple[Any, Any]:
    """The band that each user would move to, or IN_DOUBT; and the table `near`."""
    near = count_within_reach(episode, bands)
    best = np.empty_like(bands)
    choose(episode, terms, np.arange(len(bands)), bands, near, doubt, best)
    return best, near


# The fast engine calls these from Python too.
take_slots_from_python = compiled_and_cached(take_slots.py_func)
move_from_python = compiled_and_cached(move.py_func)
