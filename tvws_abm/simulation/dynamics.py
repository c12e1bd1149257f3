"""The paper's users on arrays: an episode's best responses from the thresholds of `theory/`, without agents."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tvws_abm.errors import RunError
from tvws_abm.simulation.population import Population
from tvws_abm.simulation.protocols import Turns
from tvws_abm.theory.bounds import quadratic_bound
from tvws_abm.theory.exact import Ints
from tvws_abm.theory.market import OUT, REGISTERED, Counts
from tvws_abm.theory.subgame import Subgame


class Ending(NamedTuple):
    population: Population
    registered: Counts
    updates: int
    slots: int


def converge(subgame: Subgame, population: Population, turns: Iterator[Turns]) -> Ending:
    """Play slots until nobody wants to switch. The episode ends with its last switch.

    A user's *state* is 2·(type index) + scheme, and it switches when sign·μ0 < its state's limit. Take a type that
    joins while μ0 < 5 and stays while μ0 ≤ 6. Unregistered, its sign is +1 and its limit 5. Registered, they are −1
    and −6, since −μ0 < −6 says μ0 > 6. One comparison thus serves both ways, on whole arrays.
    """
    signs, limits = subgame.state_limits
    states, size = 2 * population.type_indexes + population.schemes, population.size
    census = np.bincount(states, minlength=len(limits))
    mu0, updates, slots, played = size - int(np.count_nonzero(population.schemes)), 0, 0, 0
    while census.dot(signs * mu0 < limits):
        users, repeats = next(turns)
        before = states[users]
        if repeats:
            mu0, at = _play_with_repeats(mu0, users.tolist(), before.tolist(), limits)
        else:
            mu0, at = _play(mu0, signs[before], limits[before])
        if len(at):
            updates, slots = updates + len(at), played + int(at[-1]) + 1
            if updates > quadratic_bound(size):
                raise RunError(f"No equilibrium after N(N+1) = {quadratic_bound(size):,} updates, the paper's bound.")
            if repeats:  # a user who switched twice is where it was
                _, first, times = np.unique(users[at], return_index=True, return_counts=True)
                at = at[first[times % 2 == 1]]
            left = before[at]
            states[users[at]] = entered = left ^ 1
            census += np.bincount(entered, minlength=len(limits)) - np.bincount(left, minlength=len(limits))
        played += len(users)
    ended = Population(population.ids, population.type_indexes, states & 1, population.issued)
    return Ending(ended, tuple(census[::2].tolist()), updates, slots)


def _play(mu0: int, signs: Ints, limits: Ints) -> tuple[int, Ints]:
    """The slots in which users switch, if each acts once.

    First guess that everybody decides as at the opening μ0, and check that against the path that μ0 would then take.
    The guess holds up to its first mistake, which after coin flips is most of the way. A loop plays the rest.
    """
    guess = signs * mu0 < limits
    start = 0
    if len(live := guess.nonzero()[0]) > 32:  # with fewer, the loop alone is quicker
        moves = signs * guess
        path = moves.cumsum() + (mu0 - moves)
        wrong = (signs * path < limits) != guess
        if not wrong[start := int(wrong.argmax())]:
            return int(path[-1] + moves[-1]), live
        mu0 = int(path[start])
    guess[start:] = False
    # μ0 moves by at most one a slot and is never negative, so many users can be passed over whatever the others do.
    reach, rest = len(limits) - start, limits[start:]
    live = ((rest > max(mu0 - reach, 0)) | (signs[start:] < 0) & (rest > -mu0 - reach)).nonzero()[0] + start
    switches = []
    for slot, limit in zip(live.tolist(), limits[live].tolist(), strict=True):
        if limit > 0:
            if mu0 < limit:
                mu0 += 1
                switches.append(slot)
        elif mu0 > -limit:
            mu0 -= 1
            switches.append(slot)
    guess[switches] = True
    return mu0, guess.nonzero()[0]


def _play_with_repeats(mu0: int, users: list[int], states: list[int], limits: Ints) -> tuple[int, Ints]:
    switches, changed, by_state = [], dict[int, int](), limits if len(limits) > len(users) else limits.tolist()
    for slot, (user, state) in enumerate(zip(users, states, strict=True)):
        state = changed.get(user, state)
        sign = 1 if state & 1 else -1
        if sign * mu0 < by_state[state]:
            mu0 += sign
            changed[user] = state ^ 1
            switches.append(slot)
    return mu0, np.array(switches, dtype=np.int64)


def pay_or_decline(subgame: Subgame, population: Population) -> Ending:
    """`converge` for fixed users, who need one round."""
    registered = subgame.payoffs.fixed_registrations()
    payers = np.flatnonzero((population.schemes == OUT) & (np.array(registered) > 0)[population.type_indexes])
    schemes = population.schemes.copy()
    schemes[payers] = REGISTERED
    return Ending(population._replace(schemes=schemes), registered, len(payers), int(payers.max(initial=-1)) + 1)
