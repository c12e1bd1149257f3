"""The paper's users' best responses at one pair of prices, as a table to look up."""

from bisect import bisect_left

import numpy as np

from tvws_abm.theory.exact import Ints


class Responses:
    """An unregistered user joins while μ0 < its type's `join`, and a registered one leaves while μ0 > its `stay`.

    A user's *state* is 2·(type index) + scheme. If type index 3 has stay = 6 and join = 5, `by_state[6]` is 6 and
    `by_state[7]` is 5, and a switch takes a user from one of these states to the other.
    """

    def __init__(self, join: Ints, stay: Ints) -> None:
        self.join, self.stay = join.tolist(), stay.tolist()
        thresholds = np.empty(2 * len(join), dtype=np.int64)
        thresholds[::2], thresholds[1::2] = stay, join
        self.by_state: list[int] = thresholds.tolist()
        self.switched = np.arange(len(thresholds)) ^ 1
        # μ0 > stay is −μ0 < −stay, so one comparison serves both ways.
        self._signs = 1 - 2 * (self.switched & 1)
        self._limits = self._signs * thresholds
        # Minds change between each of these μ0 and the next. Those at the ends are out of reach.
        self._edges = [-(2**62), *sorted({*(join - 1).tolist(), *self.stay}), 2**62]

    def switching(self, mu0: int) -> Ints:
        """For each state, whether its users want to switch."""
        return self._signs * mu0 < self._limits

    def sure_switches(self, mu0: int) -> int:
        """The fewest switches after which some state's users could have changed their minds."""
        at = bisect_left(self._edges, mu0)
        return min(mu0 - self._edges[at - 1], self._edges[at] + 1 - mu0)
