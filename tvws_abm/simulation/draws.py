"""Random draws. Both engines take theirs from here, which is why one seed gives one result in either."""

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from tvws_abm.scenario.schema import Order
from tvws_abm.theory.exact import Ints
from tvws_abm.theory.market import Market

BLOCK = 4096  # slots scheduled at a time; changing it would change `order: random` runs


class Stream(IntEnum):
    """Each episode has its own streams, so drawing ahead in one shifts no other. 0 draws random shares."""

    USERS = 1
    TURNS = 2


class Turns(NamedTuple):
    users: Ints  # who acts in each slot, as positions in ID order
    repeats: bool  # whether one of them may act twice


def generator(stream: Stream, episode: int, seed: int) -> np.random.Generator:
    return np.random.default_rng([int(stream), episode, seed])


def turns(market: Market, order: Order, type_indexes: Ints, episode: int, seed: int) -> Iterator[Turns]:
    """An episode's slots, in blocks and without end."""
    size = len(type_indexes)
    if market.strategic and not market.complete and order == "random":
        rng = generator(Stream.TURNS, episode, seed)
        while True:
            yield Turns(rng.integers(size, size=min(size, BLOCK)), repeats=True)
    # Algorithm 1 goes from the highest type down; Algorithm 3 and fixed users go by ID.
    ranked = np.argsort(-type_indexes, kind="stable") if market.strategic and market.complete else None
    while True:
        for start in range(0, size, BLOCK):
            stop = min(start + BLOCK, size)
            yield Turns(np.arange(start, stop) if ranked is None else ranked[start:stop], repeats=False)
