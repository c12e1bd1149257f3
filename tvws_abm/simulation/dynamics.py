"""An episode's best responses on arrays, from the thresholds of `theory/` instead of agents."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tvws_abm.errors import RunError
from tvws_abm.simulation.draws import Turns
from tvws_abm.simulation.population import Population
from tvws_abm.theory.exact import Ints
from tvws_abm.theory.game import Game, fixed_registrations
from tvws_abm.theory.market import Counts, Prices, Scheme
from tvws_abm.theory.solver import thresholds


class Convergence(NamedTuple):
    population: Population
    registered: Counts
    updates: int
    slots: int


def check_bound(updates: int, users: int) -> None:
    if updates > users * (users + 1):
        raise RunError(f"No equilibrium after N(N+1) = {users * (users + 1):,} updates, the paper's bound.")


def converge(game: Game, prices: Prices, population: Population, turns: Iterator[Turns]) -> Convergence:
    """Play slots until nobody wants to switch. The episode ends with its last switch."""
    if not game.market.strategic:
        return _pay_or_decline(game, prices, population)
    # A user's state is 2·kind + scheme. It switches when ±μ0 is below that state's limit: + if unregistered.
    signs, limits, floors = _rules(game, prices)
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
            check_bound(updates, game.size)
            if repeats:  # a user who switched twice is where it was
                _, first, times = np.unique(users[at], return_index=True, return_counts=True)
                at = at[first[times % 2 == 1]]
            left = before[at]
            states[users[at]] = left ^ 1
            census += np.bincount(left ^ 1, minlength=len(limits)) - np.bincount(left, minlength=len(limits))
        played += len(users)
    schemes = (states & 1).astype(np.uint8)
    return Convergence(population._replace(schemes=schemes), tuple(census[::2].tolist()), updates, slots)


@lru_cache(maxsize=32)
def _rules(game: Game, prices: Prices) -> tuple[Ints, Ints, Ints]:
    """By state: the sign of its move, its limit, and the least that ±μ0 can be."""
    join, stay = thresholds(game, prices)
    signs = np.tile([-1, 1], len(join))
    return signs, np.column_stack((-stay, join)).ravel(), np.minimum(signs, 0) * game.size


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


def _pay_or_decline(game: Game, prices: Prices, population: Population) -> Convergence:
    registered = fixed_registrations(game, prices)
    payers = np.flatnonzero((population.schemes == Scheme.OUT) & (np.array(registered) > 0)[population.type_indexes])
    schemes = population.schemes.copy()
    schemes[payers] = Scheme.REGISTERED
    return Convergence(population._replace(schemes=schemes), registered, len(payers), int(payers.max(initial=-1)) + 1)
