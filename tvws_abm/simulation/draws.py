"""Random streams. Both engines take theirs from here, which is why one seed gives one result in either."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """Each use has a stream for each episode, so drawing ahead in one shifts no other. 0 draws random shares."""

    USERS = 1  # IDs, coin flips and turnover
    TURNS = 2
    RULES = 3
    POLICY = 4
    ONE_USER = 5  # numbered by the user's ID, not by the episode
    TYPES = 6
    MARKETS = 7  # those on which `tune` tries its offers
    ATTRIBUTES = 8  # which listed device each user is
    REPORTERS = 9
    PLACES = 10


def generator(stream: Stream, number: int, seed: int) -> np.random.Generator:
    """`default_rng([stream, number, seed])`. NumPy takes twice as long if it has to cut the seed into words itself."""
    words = (stream, number, seed) if seed < 2**32 else (stream, number, seed % 2**32, seed >> 32)
    return np.random.Generator(np.random.PCG64(np.array(words, dtype=np.uint32)))
