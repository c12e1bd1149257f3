"""Algorithm 3 and Stage II as one plain loop in floats, compiled by Numba.

It plays an offer some hundred times faster than the agents do, and a test checks that both agree. Numba is slow to
load, so this file is imported only once there is something to play in it.

Throughout, `terms` has a record of `TERMS` for each segment of users, `own` is one user's record, and `bands` has each
user's band. `near[place, band]` counts the users of a band who are within reach of a place.
"""

from typing import Any, NamedTuple

import numpy as np

from tvws_abm.offers.compiling import compiled, compiled_and_cached, compiled_without_counting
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
    """Play a `playing.EpisodeArrays` at each offer, and add the results to `outcomes[offer, play]`.

    The results are the `playing.FIELDS`, and then the share that is served for each row of the episode's `weights`.
    `offers` has a table for each offer, as `playing.price_tables` makes them. `choices[offer, play]` says who is
    registered as the episode opens, and is overwritten with who is registered at its end.
    """
    terms = np.empty(len(episode.free), TERMS)
    bands = np.empty(len(episode.theta), np.uint8)
    for index in range(len(offers)):
        reserved = min(offers[index, 0, 0], episode.settings.most_reserved)  # an event may have taken channels away
        highest_fee, plans_can_change = fill_terms(episode, reserved, offers[index], terms)
        has_choices = len(episode.prefers_registration) == 0 and (reserved > 0 or plans_can_change)
        for play in range(len(episode.turns)):
            registered = choices[index, play]
            outcome = outcomes[index, play]
            left = episode.repeats
            while left:
                open_episode(episode, terms, registered, bands)
                near = count_within_reach(episode, bands)
                settled = not has_choices or converge(episode, terms, episode.turns[play], bands, near)
                # The episodes that are left end as this one does if they open as it did, or at its equilibrium.
                has_changed = note_who_is_registered(bands, registered)
                times = left if not has_changed or (settled and not plans_can_change) else 1
                served = outcome[len(outcome) - len(episode.weights) :]
                figures = stage_two(episode, reserved, terms, bands, near, served, times)
                for field, value in enumerate((*figures, reserved, highest_fee)):
                    outcome[field] += times * value
                left -= times


@compiled_without_counting
def fill_terms(episode: Any, reserved: float, prices: Any, terms: Any) -> tuple[float, bool]:
    """Give each segment its terms under one offer. Returns its highest fee, and whether users may change plans."""
    plans_can_change = False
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
        plans_can_change |= plans_depend_on_m1(own)
    highest_fee = 0.0
    for group in range(len(prices) if reserved else 0):
        highest_fee = max(highest_fee, prices[group, 1])
    return highest_fee, plans_can_change


@compiled_without_counting
def open_episode(episode: Any, terms: Any, registered: Any, bands: Any) -> None:
    """Put each user into its band at slot 0. Fixed users, who decide only once, get their last one."""
    for user, segment in enumerate(episode.segment):
        own = terms[segment]
        if registered[user] and own.reserved_band > 0 and not episode.settings.sees_types:
            bands[user] = RESERVED
        else:
            bands[user] = band_if_unregistered(episode.settings, own, episode.theta[user], 1)
    if len(episode.prefers_registration):
        pay_or_decline(episode, terms[0], bands)


@compiled_without_counting
def note_who_is_registered(bands: Any, registered: Any) -> bool:
    """Bring `registered` up to date, and return whether that has changed it."""
    has_changed = False
    for user, band in enumerate(bands):
        has_changed |= registered[user] != (band == RESERVED)
        registered[user] = band == RESERVED
    return has_changed


@compiled
def count_within_reach(episode: Any, bands: Any) -> Any:
    """Make the table `near`."""
    places = len(episode.starts) - 1
    at_place = np.zeros((places, 3), np.int32)
    for user, band in enumerate(bands):
        at_place[episode.place[user], band] += 1
    near = np.zeros((places, 3), np.int32)  # the counts for NO_BAND are never read, and so are not kept right
    for place in range(places):
        for counted in (RESERVED, SHARED):
            users = at_place[place, counted]
            if users:
                for link in range(episode.starts[place], episode.starts[place + 1]):
                    near[episode.reach[link], counted] += users
    return near


@compiled
def converge(episode: Any, terms: Any, turns: Any, bands: Any, near: Any) -> bool:
    """Stage I of strategic users: in each slot, those who act move if that pays. Updates `bands` and `near`.

    Returns whether it has ended since nobody wants to move, and not at `max_rounds`.
    """
    if episode.settings.moves_at_once:
        return bool(converge_at_once(episode, terms, turns[0], bands, near))
    # Each row of `turns` says who acts in the slots of a round. Rows drawn at random leave some users out, but the
    # last row has everybody, so the users have settled if nobody moves in that row.
    last_row = len(turns) - 1
    moves = np.empty(len(bands), np.int8)
    for round_number in range(episode.settings.max_rounds):
        row = round_number % len(turns)
        take_slots(episode, terms, turns[row], bands, near, NO_DOUBT, moves)
        if all_stay(moves) and (row == last_row or has_settled(episode, terms, bands, near)):
            return True
    return False


@compiled_without_counting
def all_stay(moves: Any) -> bool:
    for change in moves:  # noqa: SIM110 (Numba has no `all`)
        if change != STAYS:
            return False
    return True


@compiled
def converge_at_once(episode: Any, terms: Any, turns: Any, bands: Any, near: Any) -> bool:
    """Stage I of users who move at once. If they have not settled by the last drawn slot, nobody is sold anything.

    Otherwise a search would prize an offer at which a whole herd happens to be registered in that slot.
    """
    best = np.empty(len(bands), np.uint8)
    has_moved = True  # since we last looked whether they have settled
    for slot in range(len(episode.slot_starts) - 1):
        if has_moved and has_settled(episode, terms, bands, near):
            return True
        actors = turns[episode.slot_starts[slot] : episode.slot_starts[slot + 1]]
        choose(episode, terms, actors, bands, near, NO_DOUBT, best)
        has_moved = False
        for user in actors:
            has_moved |= move(episode, user, best[user], bands, near) != STAYS
    if has_settled(episode, terms, bands, near):
        return True
    bands[:] = NO_BAND
    return False


@compiled_without_counting
def has_settled(episode: Any, terms: Any, bands: Any, near: Any) -> bool:
    for user, band in enumerate(bands):
        own = terms[episode.segment[user]]
        counts = near[episode.place[user], RESERVED], near[episode.place[user], SHARED]
        if best_band(episode.settings, own, episode.theta[user], band, counts, NO_DOUBT) != band:
            return False
    return True


@compiled_without_counting
def choose(episode: Any, terms: Any, users: Any, bands: Any, near: Any, doubt: Doubt, best: Any) -> None:
    """Write into `best` the band that each of these users would move to, all on the same state."""
    for user in users:
        own = terms[episode.segment[user]]
        counts = near[episode.place[user], RESERVED], near[episode.place[user], SHARED]
        best[user] = best_band(episode.settings, own, episode.theta[user], bands[user], counts, doubt)


@compiled_without_counting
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


@compiled_without_counting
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


@compiled_without_counting
def pay_or_decline(episode: Any, own: Any, bands: Any) -> None:
    """Stage I of fixed users. Those who prefer registration pay if that is worth it with all of them registered."""
    expected_mu0 = 0
    for prefers_registration in episode.prefers_registration:
        expected_mu0 += prefers_registration
    mhz = registered_mhz(episode.settings, own, max(expected_mu0, 1))
    for user, prefers_registration in enumerate(episode.prefers_registration):
        is_worth_it = episode.theta[user] * mhz >= own.fee - episode.settings.rounding and own.reserved_band > 0
        if not prefers_registration:
            bands[user] = SHARED
        else:
            bands[user] = RESERVED if is_worth_it else NO_BAND


@compiled_without_counting
def stage_two(
    episode: Any, reserved: float, terms: Any, bands: Any, near: Any, served: Any, times: int
) -> tuple[float, ...]:
    """Stage II: users buy plans, and all pay. Returns the first five `FIELDS`, and adds so many `times` to `served`."""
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
                served[share] += times * episode.weights[share, user]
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
