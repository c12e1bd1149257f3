"""The paper's users on arrays: an episode's best responses from the thresholds of `theory/`, without agents."""

from collections.abc import Iterator

import numpy as np

from tvws_abm.errors import RunError
from tvws_abm.simulation.population import Population
from tvws_abm.simulation.protocols import Turns
from tvws_abm.theory.exact import Ints
from tvws_abm.theory.market import OUT, REGISTERED
from tvws_abm.theory.subgame import Subgame


def converge(subgame: Subgame, population: Population, turns: Iterator[Turns]) -> tuple[Population, int, int]:
    """Play slots until nobody wants to switch. Returns the users then, the updates, and the slot of the last one.

    A user's *state* is 2·(type index) + scheme, and it switches when sign·μ0 < its state's limit. Take a type that
    joins while μ0 < 5 and stays while μ0 ≤ 6. Unregistered, its sign is +1 and its limit 5. Registered, they are −1
    and −6, since −μ0 < −6 says μ0 > 6. One comparison thus serves both ways, on whole arrays.
    """
    (join, stay), size = subgame.thresholds, population.size
    signs, limits = np.empty((2, 2 * len(join)), dtype=np.int64)
    signs[::2], limits[::2], signs[1::2], limits[1::2] = -1, -stay, 1, join
    floors = np.minimum(signs, 0) * size  # the least that sign·μ0 can be
    states = 2 * population.type_indexes + population.schemes
    census = np.bincount(states, minlength=len(limits))
    mu0, updates, slots, played = int(census[::2].sum()), 0, 0, 0
    while census @ (signs * mu0 < limits):
        users, repeats = next(turns)
        before = states[users]
        # μ0 moves by at most one a slot, so many users can be passed over whatever the others do.
        within_reach = np.maximum(signs * mu0 - len(users), floors) < limits
        live = within_reach[before].nonzero()[0]
        if repeats:
            mu0, switches = _play_with_repeats(mu0, users[live].tolist(), before[live].tolist(), limits)
        else:
            mu0, switches = _play(mu0, limits[before[live]].tolist())
        if switches:
            at = live[switches]
            updates, slots = updates + len(switches), played + int(at[-1]) + 1
            if updates > size * (size + 1):
                raise RunError(f"No equilibrium after N(N+1) = {size * (size + 1):,} updates, the paper's bound.")
            if repeats:  # a user who switched twice is where it was
                _, first, times = np.unique(users[at], return_index=True, return_counts=True)
                at = at[first[times % 2 == 1]]
            left = before[at]
            states[users[at]] = left ^ 1
            census += np.bincount(left ^ 1, minlength=len(limits)) - np.bincount(left, minlength=len(limits))
        played += len(users)
    return population._replace(schemes=(states & 1).astype(np.uint8)), updates, slots


def _play(mu0: int, limits: list[int]) -> tuple[int, list[int]]:
    """The hot loop, for users who each act once. Those within reach of joining have a positive limit."""
    switches = []
    for slot, limit in enumerate(limits):
        if limit > 0:
            if mu0 < limit:
                mu0 += 1
                switches.append(slot)
        elif mu0 > -limit:
            mu0 -= 1
            switches.append(slot)
    return mu0, switches


def _play_with_repeats(mu0: int, users: list[int], states: list[int], limits: Ints) -> tuple[int, list[int]]:
    switches, changed = [], dict[int, int]()
    for slot, (user, state) in enumerate(zip(users, states, strict=True)):
        state = changed.get(user, state)
        sign = 1 if state & 1 else -1
        if sign * mu0 < limits.item(state):
            mu0 += sign
            changed[user] = state ^ 1
            switches.append(slot)
    return mu0, switches


def pay_or_decline(subgame: Subgame, population: Population) -> tuple[Population, int, int]:
    """`converge` for fixed users, who need one round."""
    pays = np.array(subgame.payoffs.fixed_registrations()) > 0
    payers = np.flatnonzero((population.schemes == OUT) & pays[population.type_indexes])
    schemes = population.schemes.copy()
    schemes[payers] = REGISTERED
    return population._replace(schemes=schemes), len(payers), int(payers.max(initial=-1)) + 1
