"""Random streams. Both engines take theirs from here, which is why one seed gives one result in either."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """The uses of random numbers. Each use has its own stream in each episode, so its draws affect no other use.

    Stream 0 is for random shares, which scenario/timeline.py draws.
    """

    USERS = 1  # IDs, coin flips and turnover
    TURNS = 2  # who acts in each slot, unless users go by ID
    RULES = 3  # which rule each user follows, in a mix
    POLICY = 4
    ONE_USER = 5  # `user.rng`, with a stream for each user's ID and not for each episode
    TYPES = 6  # `users.type_error`
    MARKETS = 7  # the markets in which `tune` tries its offers
    ATTRIBUTES = 8  # which listed device each user is
    REPORTERS = 9
    PLACES = 10  # places in `users.area`
    SPREAD = 11  # `users.spread`


def generator(stream: Stream, number: int, seed: int) -> np.random.Generator:
    """The generator of a stream. For most streams, `number` is the episode.

    It equals `default_rng([stream, number, seed])`, but splitting the seed into 32-bit words here is twice as quick.
    """
    words = [stream, number, seed % 2**32]
    if seed >= 2**32:
        words.append(seed >> 32)
    return np.random.Generator(np.random.PCG64(np.array(words, dtype=np.uint32)))
