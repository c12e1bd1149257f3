"""Random streams. Both engines take theirs from here, which is why one seed gives one result in either."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """The uses of random numbers. Each has its own stream in each episode, so extra draws in one change no other.

    Stream 0 is for random shares, which scenario/timeline.py draws.
    """

    USERS = 1  # IDs, coin flips and turnover
    TURNS = 2
    RULES = 3
    POLICY = 4
    ONE_USER = 5  # `user.rng`, with a stream for each user's ID and not for each episode
    TYPES = 6
    MARKETS = 7  # those on which `tune` tries its offers
    ATTRIBUTES = 8  # which listed device each user is
    REPORTERS = 9
    PLACES = 10


def generator(stream: Stream, number: int, seed: int) -> np.random.Generator:
    """The same generator as `default_rng([stream, number, seed])`.

    Splitting the seed into 32-bit words here makes it twice as quick.
    """
    words = [stream, number, seed % 2**32]
    if seed >= 2**32:
        words.append(seed >> 32)
    return np.random.Generator(np.random.PCG64(np.array(words, dtype=np.uint32)))
