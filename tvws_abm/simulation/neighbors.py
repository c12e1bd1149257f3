"""Who contends with whom. Users at one place have the same neighbors, and the paper's market has a single place."""

from array import array
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from tvws_abm import limits
from tvws_abm.errors import InputError
from tvws_abm.scenario.timeline import Regime
from tvws_abm.simulation.places import Floats, Places
from tvws_abm.theory.exact import Ints

ROUNDING = 2e-15  # of a coordinate's size. Users who are exactly at the range must not be parted by a last digit


class TooManyPairs(InputError):
    def __init__(self, cause: str) -> None:
        super().__init__(f"market.range: {cause}.")
        self.cause = cause


class Neighborhood:
    """The places of one episode's users, and the places that are within reach of each.

    Those of place p are `reach[starts[p]:starts[p + 1]]`, and include p itself.
    """

    def __init__(self, place_of: Ints, places: int, pairs: Ints | None = None) -> None:
        """`place_of` has each user's place, in ID order. `pairs` are the different places that reach each other."""
        self.place_of = place_of
        self.places = places
        self.reach: Ints = np.arange(places)
        self.starts = np.arange(places + 1)
        if pairs is not None:
            origins = np.concatenate([self.reach, pairs[:, 0], pairs[:, 1]], dtype=np.int32)
            targets = np.concatenate([self.reach, pairs[:, 1], pairs[:, 0]], dtype=np.int32)
            self.reach = targets[np.argsort(origins, kind="stable")]
            self.starts = np.append(0, np.cumsum(np.bincount(origins)))
        self.range_matters = pairs is not None  # False if all of a zone are neighbors
        # Python's own arrays are several times quicker to slice, which each switch does.
        self._reach = array("i", self.reach.astype(np.intc).tobytes())
        self._starts = array("i", self.starts.astype(np.intc).tobytes())

    def around(self, place: int) -> Sequence[int]:
        """The places within reach of this one."""
        return self._reach[self._starts[place] : self._starts[place + 1]]

    def within_reach(self, is_counted: Ints) -> Ints:
        """For each place, how many of the marked users are within its reach."""
        at_each_place = np.bincount(self.place_of[is_counted], minlength=self.places)
        return self.sum_within_reach(at_each_place)

    def sum_within_reach(self, at_each_place: Ints) -> Ints:
        sums: Ints = np.add.reduceat(at_each_place[self.reach], self.starts[:-1])
        return sums

    @cached_property
    def neighbor_counts(self) -> Ints:
        """How many neighbors each user has."""
        return self.within_reach(np.full(len(self.place_of), True))[self.place_of] - 1

    def users_around(self, place: int) -> list[int]:
        """The users within reach of a place, as positions in ID order."""
        return sorted(user for other in self.around(place) for user in self._users_by_place[other])

    @cached_property
    def _users_by_place(self) -> list[list[int]]:
        users: list[list[int]] = [[] for _ in range(self.places)]
        for user, place in enumerate(self.place_of.tolist()):
            users[place].append(user)
        return users


def neighborhood_of(users: int, places: Places | None, distance: float | None) -> Neighborhood:
    """Users are neighbors if they are in one zone, and at most `distance` apart. Raises past the limit on pairs."""
    if places is None or not users:
        return Neighborhood(np.zeros(users, dtype=np.intp), 1)
    names, zone_of = np.unique(places.zones, return_inverse=True)
    by_zone = Neighborhood(zone_of, len(names))
    if distance is None:
        return by_zone
    radius = places.straight_line(distance)
    radius += ROUNDING * (radius + np.abs(places.points).max())
    # As a further coordinate, zones lie out of each other's range.
    points, first_user, place_of = _distinct(np.column_stack([places.points, zone_of * (2 * radius + 1)]))
    from scipy.spatial import KDTree  # only here, since it is slow to load

    tree = KDTree(points)
    places_by_zone = np.bincount(zone_of[first_user])
    possible = int((places_by_zone * (places_by_zone - 1) // 2).sum())
    if possible > limits.NEIGHBOR_PAIRS and _count_pairs(tree, radius, possible) == possible:
        return by_zone
    pairs = tree.query_pairs(radius, output_type="ndarray")
    return by_zone if len(pairs) == possible else Neighborhood(place_of, len(points), pairs)


def _distinct(points: Floats) -> tuple[Floats, Ints, Ints]:
    """The distinct points, a user at each of them, and each user's among them."""
    distinct, first_user, place_of = np.unique(points, axis=0, return_index=True, return_inverse=True)
    return distinct, first_user, place_of.ravel()


def _count_pairs(tree: Any, radius: float, possible: int) -> int:
    """The pairs of places within range, which are counted without being stored. Too many are refused."""
    sample = type(tree)(tree.data[:: tree.n // 200])
    pairs = round((sample.count_neighbors(tree, radius) / sample.n - 1) * tree.n / 2)
    if pairs < 2 * limits.NEIGHBOR_PAIRS or pairs == possible:  # or else the estimate will do, which is far quicker
        pairs = (int(tree.count_neighbors(tree, radius)) - tree.n) // 2
    if limits.NEIGHBOR_PAIRS < pairs < possible:
        problem = f"makes about {pairs:,} pairs of neighboring places, past the limit of {limits.NEIGHBOR_PAIRS:,}"
        raise TooManyPairs(f"{problem}. Check its unit, which is km; lower it; or use zones")
    return pairs


def neighbor_bound(neighborhood: Neighborhood) -> int:
    """3E + N, the most updates that best responses take with E pairs of neighbors. docs/beyond.md has the proof."""
    pairs = int(neighborhood.neighbor_counts.sum()) // 2
    return 3 * pairs + len(neighborhood.place_of)


def neighbors_in_words(markets: Sequence[tuple[Regime, Neighborhood]]) -> list[str]:
    """How many neighbors users have in these markets, with a warning where a wrong unit of the range would show."""
    markets = [(regime, neighborhood) for regime, neighborhood in markets if regime.is_local]
    counts = np.concatenate([[], *(neighborhood.neighbor_counts for _, neighborhood in markets)])
    if not len(counts):
        return []
    who = "Users" if len(markets) == 1 else "In a sample of the runs, users"
    usual = f"{who} have {counts.mean():,.1f} neighbors on average, from {counts.min():,.0f} to {counts.max():,.0f}."
    check = "Check that market.range and any x and y are in km."
    if any(regime.range is None for regime, _ in markets):
        if not counts.any():
            return ["Warning: nobody has a neighbor, since each zone has a single user."]
        if all(neighborhood.places == 1 for _, neighborhood in markets):
            return ["Warning: everybody is everybody's neighbor, since there is only one zone."]
    elif not counts.any():
        return [f"Warning: nobody has a neighbor. {check}"]
    elif not any(neighborhood.range_matters for _, neighborhood in markets):
        whom = "everybody in a zone" if markets[0][0].has_zones else "everybody"
        return [usual, f"Warning: the range reaches {whom}, so it changes nothing. {check}"]
    elif all(len(neighborhood.reach) == neighborhood.places for _, neighborhood in markets):
        return [usual, f"Warning: nobody has a neighbor at another place. {check}"]
    return [usual]
