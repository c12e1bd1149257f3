"""The paper's users' best responses at one pair of prices, as a table to look up."""

from bisect import bisect_left
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tvws_abm.theory.exact import Ints


class Stretch(NamedTuple):
    """The values of μ0 from `low` to `high`, at all of which the same users want to switch."""

    low: int
    high: int
    switching: Ints  # for each state, whether its users do


class Responses:
    """An unregistered user joins while μ0 < its type's `join`, and a registered one leaves while μ0 > its `stay`.

    A user's *state* is 2·(type index) + scheme. If type index 3 has stay = 6 and join = 5, `by_state[6]` is 6 and
    `by_state[7]` is 5, and a switch takes a user from one of these states to the other.
    """

    def __init__(self, join: Ints, stay: Ints) -> None:
        self.join, self.stay = join.tolist(), stay.tolist()
        self._thresholds = np.empty(2 * len(join), dtype=np.int64)
        self._thresholds[::2], self._thresholds[1::2] = stay, join
        self.by_state: list[int] = self._thresholds.tolist()
        states = np.arange(len(self.by_state))
        self.schemes, self.switched = (states & 1).astype(np.uint8), states ^ 1
        # Minds change between each of these μ0 and the next. Those at the ends are out of reach.
        self._edges = [-(2**62), *sorted({*(join - 1).tolist(), *self.stay}), 2**62]
        self._stretch = lru_cache(maxsize=8)(self._work_out)  # an episode keeps returning to a few

    def near(self, mu0: int) -> Stretch:
        return self._stretch(bisect_left(self._edges, mu0))

    def _work_out(self, at: int) -> Stretch:
        low, high = self._edges[at - 1] + 1, self._edges[at]
        return Stretch(low, high, np.where(self.schemes, high < self._thresholds, high > self._thresholds))
