"""The paper's users on arrays: an episode's best responses from the thresholds of `theory/`, without agents."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tvws_abm.errors import RunError
from tvws_abm.simulation.population import Population
from tvws_abm.simulation.protocols import Turns
from tvws_abm.theory.exact import Ints
from tvws_abm.theory.game import quadratic_bound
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
    """Play rounds of N slots until nobody wants to switch. The episode ends with its last switch."""
    responses, size = subgame.responses, population.size
    states = 2 * population.type_indexes + population.schemes  # `Responses` explains them
    mu0, updates, slots, played = size - int(np.count_nonzero(population.schemes)), 0, 0, 0
    while np.count_nonzero(responses.near(mu0).switching[states]):
        end_of_round = played + size
        while played < end_of_round:
            users, repeats = next(turns)
            before = states[users]
            if repeats:
                mu0, at = _play_with_repeats(mu0, users.tolist(), before.tolist(), responses)
            else:
                mu0, at = _play(mu0, before, responses)
            if len(at):
                updates, slots = updates + len(at), played + at.item(-1) + 1
                if repeats:  # a user who switched twice is where it was
                    _, first, times = np.unique(users[at], return_index=True, return_counts=True)
                    at = at[first[times % 2 == 1]]
                states[users[at]] = responses.switched[before[at]]
            played += len(users)
        if updates > quadratic_bound(size):
            raise RunError(f"No equilibrium after N(N+1) = {quadratic_bound(size):,} updates, the paper's bound.")
    registered = np.bincount(states, minlength=len(responses.by_state))[::2]
    ended = Population(population.ids, population.type_indexes, responses.schemes[states], population.issued)
    return Ending(ended, tuple(registered.tolist()), updates, slots)


def _play(mu0: int, states: Ints, responses: Responses) -> tuple[int, Ints]:
    """The new μ0, and the slots in which users switch, if each acts once.

    Nobody changes its mind until μ0 passes a threshold. If μ0 is 500 and the nearest threshold is 22, the first
    478 who want to switch are sure to do so. After coin flips that is most of the way, and a loop plays the rest.
    """
    low, high, switching = responses.near(mu0)
    wanting, leeway = switching[states].nonzero()[0], min(mu0 - low, high - mu0) + 1
    sure = wanting[:leeway]
    mu0 += 2 * int(np.count_nonzero(responses.schemes[states[sure]])) - len(sure)
    if len(wanting) < leeway:
        return mu0, sure
    slots: Sequence[int] = range(start := sure.item(-1) + 1, len(states))
    rest = states[start:]
    if len(rest) > _SHORT:
        if not np.count_nonzero(responses.near(mu0).switching[rest]):
            return mu0, sure
        # μ0 moves by at most one a slot, so many users can be passed over whatever the others do.
        possible = responses.near(max(mu0 - len(rest), 0)).switching | responses.near(mu0 + len(rest)).switching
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
