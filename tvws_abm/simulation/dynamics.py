"""The paper's users on arrays: an episode's best responses from the thresholds of `theory/`, without agents."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tvws_abm.errors import RunError
from tvws_abm.simulation.population import Population
from tvws_abm.simulation.protocols import Turns
from tvws_abm.theory.bounds import quadratic_bound
from tvws_abm.theory.exact import Ints
from tvws_abm.theory.market import OUT, REGISTERED, Counts
from tvws_abm.theory.responses import Responses
from tvws_abm.theory.subgame import Subgame

_SHORT = 50  # so few slots are quicker played than sifted


class Ending(NamedTuple):
    population: Population
    registered: Counts
    updates: int
    slots: int


def converge(subgame: Subgame, population: Population, turns: Iterator[Turns]) -> Ending:
    """Play slots until nobody wants to switch. The episode ends with its last switch."""
    responses, size = subgame.responses, population.size
    states = 2 * population.type_indexes + population.schemes  # `Responses` explains them
    census = np.bincount(states, minlength=len(responses.by_state))
    mu0, updates, slots, played = size - int(np.count_nonzero(population.schemes)), 0, 0, 0
    while census.dot(switching := responses.switching(mu0)):
        users, repeats = next(turns)
        before = states[users]
        if repeats:
            mu0, at = _play_with_repeats(mu0, users.tolist(), before.tolist(), responses)
        else:
            mu0, at = _play(mu0, before, switching, responses)
        if len(at):
            updates, slots = updates + len(at), played + int(at[-1]) + 1
            if updates > quadratic_bound(size):
                raise RunError(f"No equilibrium after N(N+1) = {quadratic_bound(size):,} updates, the paper's bound.")
            if repeats:  # a user who switched twice is where it was
                _, first, times = np.unique(users[at], return_index=True, return_counts=True)
                at = at[first[times % 2 == 1]]
            left = before[at]
            states[users[at]] = left ^ 1
            leavers = np.bincount(left, minlength=len(census))
            census += leavers[responses.switched] - leavers
        played += len(users)
    ended = Population(population.ids, population.type_indexes, states & 1, population.issued)
    return Ending(ended, tuple(census[::2].tolist()), updates, slots)


def _play(mu0: int, states: Ints, switching: Ints, responses: Responses) -> tuple[int, Ints]:
    """The new μ0, and the slots in which users switch, if each acts once. `switching` holds at the old μ0.

    Nobody changes its mind until μ0 passes a threshold. If μ0 is 500 and the nearest threshold is 22, the first
    478 who want to switch are sure to do so. After coin flips that is most of the way, and a loop plays the rest.
    """
    wanting, leeway = switching[states].nonzero()[0], responses.sure_switches(mu0)
    sure = wanting[:leeway]
    mu0 += 2 * int(np.count_nonzero(states[sure] & 1)) - len(sure)
    if len(wanting) < leeway:
        return mu0, sure
    slots: Sequence[int] = range(start := int(sure[-1]) + 1, len(states))
    rest = states[start:]
    if len(rest) > _SHORT:
        if not np.count_nonzero(responses.switching(mu0)[rest]):
            return mu0, sure
        # μ0 moves by at most one a slot, so many users can be passed over whatever the others do.
        possible = responses.switching(max(mu0 - len(rest), 0)) | responses.switching(mu0 + len(rest))
        live = possible[rest].nonzero()[0]
        slots, rest = (live + start).tolist(), rest[live]
    switches, thresholds = [], responses.by_state
    for slot, state in zip(slots, rest.tolist(), strict=True):
        if state & 1:
            if mu0 < thresholds[state]:
                mu0 += 1
                switches.append(slot)
        elif mu0 > thresholds[state]:
            mu0 -= 1
            switches.append(slot)
    return mu0, np.concatenate((sure, switches)) if switches else sure


def _play_with_repeats(mu0: int, users: list[int], states: list[int], responses: Responses) -> tuple[int, Ints]:
    switches, changed, thresholds = [], dict[int, int](), responses.by_state
    for slot, (user, state) in enumerate(zip(users, states, strict=True)):
        state = changed.get(user, state)
        if mu0 < thresholds[state] if state & 1 else mu0 > thresholds[state]:
            mu0 += 1 if state & 1 else -1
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
