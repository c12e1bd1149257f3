"""An episode's best responses on arrays, from the thresholds of `theory/` instead of agents."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tvws_abm.errors import RunError
from tvws_abm.simulation.roster import Roster
from tvws_abm.theory.exact import Ints
from tvws_abm.theory.game import Game, fixed_registrations
from tvws_abm.theory.market import Counts, Prices, Scheme
from tvws_abm.theory.solver import thresholds


class Convergence(NamedTuple):
    roster: Roster
    registered: Counts
    updates: int
    slots: int


def check_bound(updates: int, users: int) -> None:
    if updates > users * (users + 1):
        raise RunError(f"No equilibrium after N(N+1) = {users * (users + 1):,} updates, the paper's bound.")


def converge(game: Game, prices: Prices, roster: Roster, turns: Iterator[Ints]) -> Convergence:
    """Play slots until nobody wants to switch. The episode ends with its last switch."""
    if not game.market.strategic:
        return _pay_or_decline(game, prices, roster)
    join, stay = thresholds(game, prices)
    kinds, types = roster.kinds, len(game.counts)
    # One buffer, which the loop reads as bytes and NumPy as an array: 1 is unregistered, 0 registered.
    state = bytearray(roster.schemes.data)
    unregistered = np.frombuffer(state, dtype=np.bool_)
    mu0, updates, slots, played = state.count(0), 0, 0, 0
    registered = np.bincount(kinds[~unregistered], minlength=types)
    counts = np.array(game.counts)
    while ((registered > 0) & (stay < mu0) | (registered < counts) & (join > mu0)).any():
        users = next(turns)
        their_kinds, were_out = kinds[users], unregistered[users]
        joins, stays = join[their_kinds], stay[their_kinds]
        # μ0 moves by at most one a slot, so most users can be passed over whatever the others do.
        reach = len(users)
        live = np.flatnonzero(np.where(were_out, joins > max(mu0 - reach, 0), stays < mu0 + reach))
        last, candidates = -1, (live, users[live], joins[live], stays[live])
        for slot, user, joins_below, stays_until in zip(*(column.tolist() for column in candidates), strict=True):
            if state[user]:
                if mu0 >= joins_below:
                    continue
                state[user] = 0
                mu0 += 1
            else:
                if mu0 <= stays_until:
                    continue
                state[user] = 1
                mu0 -= 1
            updates += 1
            last = slot
        if last >= 0:
            slots = played + last + 1
            check_bound(updates, game.size)
            if reach == len(kinds):
                registered = np.bincount(kinds[~unregistered], minlength=types)
            else:
                _, once = np.unique(users[live], return_index=True)  # a random order repeats users
                at = live[once]
                np.add.at(registered, their_kinds[at], were_out[at].astype(int) - unregistered[users[at]])
        played += reach
    return Convergence(roster._replace(schemes=unregistered.view(np.uint8)), tuple(registered.tolist()), updates, slots)


def _pay_or_decline(game: Game, prices: Prices, roster: Roster) -> Convergence:
    registered = fixed_registrations(game, prices)
    payers = np.flatnonzero((roster.schemes == Scheme.OUT) & (np.array(registered) > 0)[roster.kinds])
    schemes = roster.schemes.copy()
    schemes[payers] = Scheme.REGISTERED
    return Convergence(roster._replace(schemes=schemes), registered, len(payers), int(payers.max(initial=-1)) + 1)
