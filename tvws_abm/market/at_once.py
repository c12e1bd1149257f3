"""Users who move at once, under `users.activity`: their best responses on arrays, and their cycles."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from tvws_abm.theory.exact import Ints
from tvws_abm.theory.market import RESERVED


class Cycle(NamedTuple):
    """States that follow one another without end."""

    period: int  # in slots
    mu0_min: int
    mu0_max: int


class Course(NamedTuple):
    """How Stage I went. If it has neither settled nor a cycle, it was cut off."""

    updates: int
    slots: int
    settled: bool = True
    cycle: Cycle | None = None
    # Users who move at once and do not settle *herd*: they swing to and fro, so no one slot stands for the episode.
    is_herding: bool = False


class States:
    """The states of an episode in which all users act in every slot, from slot 0 on."""

    def __init__(self) -> None:
        self._numbers: dict[bytes, int] = {}  # each distinct state has a number
        self._by_slot: list[int] = []
        self._mu0: list[int] = []

    def add(self, bands: bytes) -> None:
        """Note the next slot's state, which is each user's band."""
        self._by_slot.append(self._numbers.setdefault(bands, len(self._numbers)))
        self._mu0.append(bands.count(RESERVED))

    def cycle(self, lasting: int = 1) -> Cycle | None:
        """The cycle that the states are in, if each of the last `lasting` has come back after the same time."""
        states = self._by_slot
        if len(self._numbers) == len(states):
            return None
        periods = range(1, len(states) - lasting + 1)
        period = next((each for each in periods if states[-lasting:] == states[-lasting - each : -each]), 1)
        if period == 1:  # nothing repeats, or nobody moves
            return None
        return Cycle(period, min(self._mu0[-period:]), max(self._mu0[-period:]))


def move_at_once(
    bands: Ints, best_bands: Callable[[Ints], Ints], slots: Iterator[Ints], most_slots: int, all_act: bool
) -> tuple[Course, list[int]]:
    """Play best responses until the users settle, cycle or are cut off. Updates `bands`, and returns μ0 by slot too.

    `best_bands` gives the band that each user would move to from a state, and `slots` who acts in each slot.
    """
    states = States()
    mu0_by_slot: list[int] = []
    updates = 0
    has_moved = True
    while True:
        if has_moved:
            best = best_bands(bands)
            wants_to_move = best != bands
            settled = not wants_to_move.any()
            mu0 = len(bands) - int(np.count_nonzero(bands))  # RESERVED is 0
        slot = len(mu0_by_slot)
        mu0_by_slot.append(mu0)
        if all_act:
            states.add(bands.tobytes())
        cycle = states.cycle()
        if settled or cycle or slot == most_slots:
            return Course(updates, slot, settled, cycle, is_herding=not settled), mu0_by_slot
        actors = next(slots)
        movers = actors[wants_to_move[actors]]
        bands[movers] = best[movers]
        updates += len(movers)
        has_moved = len(movers) > 0
