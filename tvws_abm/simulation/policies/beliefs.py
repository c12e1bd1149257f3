"""What sales reveal about the type shares.

Selling a plan meant for type θ to b users, with μ0 registered, shows how many users are of type θ or
above, and nothing about those below. So knowledge is a set of bounds on *tail shares*. The prior fills
the gaps between them, and each bound is doubted more as it ages or as later sales contradict others.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

DRIFT = 0.008  # how far a tail share is assumed to wander in an episode, unseen (standard deviation)
FORGET_AT = 0.06  # a fact doubted this much is dropped: after 56 quiet episodes, or one large surprise
SPREAD = 0.5  # the standard deviation of an unmeasured tail share, relative to the widest possible


@dataclass
class Fact:
    """Between `low` and `high` of all users were of type `theta` or above."""

    theta: float
    low: float
    high: float
    measured: bool  # from plan sales, not just a one-sided bound from registrations
    doubt: float = 0.0  # variance gained since

    def conflict(self, other: "Fact") -> float:
        """How far the market must have moved for both facts to be true."""
        above = self.low - other.high if self.theta >= other.theta else 0
        below = other.low - self.high if self.theta <= other.theta else 0
        return max(above, below, 0)


class Tails(NamedTuple):
    """For each type, the share of users at or above it."""

    expected: Floats
    hopeful: Floats  # as high as it could plausibly be


class Beliefs:
    def __init__(self) -> None:
        self.facts: list[Fact] = []

    def learn(self, new: list[Fact]) -> None:
        """Age what was known by one episode and by the surprise, and let the new facts replace it."""
        surprise = max((fact.conflict(old) for fact in new for old in self.facts), default=0)
        kept = []
        for old in self.facts:
            old.doubt += DRIFT**2 + surprise**2
            renewed = any(fact.theta == old.theta and fact.low >= old.low and fact.high <= old.high for fact in new)
            if old.doubt < FORGET_AT**2 and not renewed and not any(fact.conflict(old) for fact in new):
                kept.append(old)
        self.facts = kept + new

    def tails(self, types: Floats, prior: Floats, hope: float) -> Tails:
        """`hope` is the number of standard deviations by which hopeful tails exceed the expected."""
        # Positions are the prior's own tail shares, so that straight lines between facts follow the prior.
        position = np.append(np.cumsum(prior[::-1])[::-1] / prior.sum(), 0)
        low, high = np.zeros(len(position)), np.ones(len(position))
        low[0], high[-1] = 1, 0
        doubts = {0: 0.0, len(types): 0.0}
        for fact in self.facts:
            type_index = int(np.searchsorted(types, fact.theta))
            low[: type_index + 1] = np.maximum(low[: type_index + 1], fact.low)
            high[type_index:] = np.minimum(high[type_index:], fact.high)
            if fact.measured and 0 < type_index < len(types):
                doubts[type_index] = fact.doubt
        low[-1], high[0] = 0, 1  # facts about types that have since gone can contradict these
        high = np.maximum(high, low)
        knots = np.array(sorted(doubts))
        values = np.minimum.accumulate((low[knots] + high[knots]) / 2)
        expected = np.clip(np.interp(-position, -position[knots], values), low, high)

        # Between two measured types the tail is a bridge pinned at both ends.
        before = np.searchsorted(knots, np.arange(len(types)), side="right") - 1
        upper, lower, mean = values[before], values[before + 1], expected[:-1]
        bridge = SPREAD**2 * np.maximum((upper - mean) * (mean - lower), 0)
        aged = np.interp(np.arange(len(types)), knots, [doubts[knot] for knot in knots])
        aged *= 4 * mean * (1 - mean)  # like any proportion, a share wanders most near one half
        hopeful = np.minimum(mean + hope * np.sqrt(bridge), high[:-1]) + np.sqrt(aged)
        return Tails(mean, np.minimum(hopeful, 1))
