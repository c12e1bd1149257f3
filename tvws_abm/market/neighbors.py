"""Who contends with whom. Users at one place have the same neighbors, and the paper's market has a single place."""

from array import array
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from tvws_abm import limits
from tvws_abm.errors import InputError
from tvws_abm.market.places import Places
from tvws_abm.theory.exact import Floats, Ints

# The range is widened by this share of a coordinate's size, so that users exactly at the range stay neighbors.
RANGE_ROUNDING = 2e-15


class TooManyPairs(InputError):
    """The range makes more pairs of neighboring places than the limit allows."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"market.range: {cause}.")
        self.cause = cause


class Neighborhood:
    """The places of one episode's users, and the places that are within reach of each.

    The places within reach of place p are `reach[starts[p]:starts[p + 1]]`, and include p itself.
    """

    def __init__(self, place_of: Ints, places: int, pairs: Ints | None = None) -> None:
        """`place_of` has each user's place, in ID order.

        `pairs` has a row for each pair of places within range of each other. Without it, each place is a whole zone,
        and reaches only itself.
        """
        self.place_of = place_of
        self.places = places
        self.reach: Ints = np.arange(places)
        self.starts = np.arange(places + 1)
        if pairs is not None:
            origins = np.concatenate([self.reach, pairs[:, 0], pairs[:, 1]], dtype=np.int32)
            targets = np.concatenate([self.reach, pairs[:, 1], pairs[:, 0]], dtype=np.int32)
            self.reach = targets[np.argsort(origins, kind="stable")]
            self.starts = np.append(0, np.cumsum(np.bincount(origins)))
        self.range_matters = pairs is not None
        # Each switch takes a slice, which is several times quicker from Python's arrays than from NumPy's.
        self._reach = array("i", self.reach.astype(np.intc).tobytes())
        self._starts = array("i", self.starts.astype(np.intc).tobytes())

    @cached_property
    def unsigned(self) -> tuple[Ints, Ints, Ints]:
        """`place_of`, `starts` and `reach` for the compiled loop, which need not test these for being negative."""
        return self.place_of.astype(np.uint32), self.starts.astype(np.uint32), self.reach.astype(np.uint32)

    def around(self, place: int) -> Sequence[int]:
        """The places within reach of this one."""
        return self._reach[self._starts[place] : self._starts[place + 1]]

    def count_within_reach(self, mask: Ints) -> Ints:
        """For each place, how many of the users whom the mask selects are within its reach."""
        at_each_place = np.bincount(self.place_of[mask], minlength=self.places)
        return self.sum_within_reach(at_each_place)

    def sum_within_reach(self, at_each_place: Ints) -> Ints:
        """For each place, the sum of these values over the places within its reach."""
        sums: Ints = np.add.reduceat(at_each_place.take(self.reach), self.starts[:-1])
        return sums

    @cached_property
    def neighbor_counts(self) -> Ints:
        """How many neighbors each user has."""
        return self.count_within_reach(np.full(len(self.place_of), True))[self.place_of] - 1

    def users_around(self, place: int) -> list[int]:
        """The indexes of the users within reach of a place, in ID order."""
        return sorted(user for other in self.around(place) for user in self._users_by_place[other])

    @cached_property
    def _users_by_place(self) -> list[list[int]]:
        users: list[list[int]] = [[] for _ in range(self.places)]
        for user, place in enumerate(self.place_of.tolist()):
            users[place].append(user)
        return users


def neighborhood_of(users: int, places: Places | None, distance: float | None) -> Neighborhood:
    """Find who is whose neighbor: users in one zone, at most `distance` km apart. May raise `TooManyPairs`."""
    if places is None or not users:
        return Neighborhood(np.zeros(users, dtype=np.intp), 1)
    names, zone_of = np.unique(places.zones, return_inverse=True)
    by_zone = Neighborhood(zone_of, len(names))
    if distance is None:
        return by_zone
    radius = places.straight_line(distance)
    radius += RANGE_ROUNDING * (radius + np.abs(places.points).max())
    from scipy.spatial import KDTree  # only here, since it is slow to load

    # The zone becomes a further coordinate, spaced so that different zones are out of each other's range.
    user_points = np.column_stack([places.points, zone_of * (2 * radius + 1)])
    points, place_of, possible = _distinct(user_points, zone_of)
    tree = KDTree(points)
    if possible > limits.NEIGHBOR_PAIRS and _count_pairs(tree, radius) > limits.NEIGHBOR_PAIRS:
        points, place_of, possible = _distinct(_with_full_zones_joined(user_points, zone_of, radius), zone_of)
        tree = KDTree(points)
        if (count := _count_pairs(tree, radius)) > limits.NEIGHBOR_PAIRS:
            problem = f"makes about {count:,} pairs of neighboring places, past the limit of {limits.NEIGHBOR_PAIRS:,}"
            raise TooManyPairs(f"{problem}. Check its unit, which is km; lower it; or use zones")
    pairs = tree.query_pairs(radius, output_type="ndarray")
    if len(pairs) == possible:  # the range separates nobody
        return by_zone
    return Neighborhood(place_of, len(points), pairs)


def _distinct(points: Floats, zone_of: Ints) -> tuple[Floats, Ints, int]:
    """The distinct points, the index of each user's point, and the number of pairs of such points that share a zone."""
    # This is `np.unique` of the rows, which takes several times as long.
    order = np.lexsort(points.T[::-1])
    in_order = points[order]
    is_new = np.append(True, (in_order[1:] != in_order[:-1]).any(axis=1))
    first_user = order[is_new]
    place_of = np.empty_like(order)
    place_of[order] = np.cumsum(is_new) - 1
    places_by_zone = np.bincount(zone_of[first_user])
    possible = int((places_by_zone * (places_by_zone - 1) // 2).sum())
    return points[first_user], place_of, possible


def _count_pairs(tree: Any, radius: float) -> int:
    """Count the pairs of places within range, without storing them. Past the limit, the count may be an estimate.

    A full count can take minutes. So it counts the neighbors of ever more places, and stops once these alone pass
    the limit.
    """
    from scipy.spatial import KDTree

    for step in (10_000, 1000, 100, 10, 1):
        sample = KDTree(tree.data[::step])
        neighbors = int(sample.count_neighbors(tree, radius)) - sample.n
        if neighbors > 2 * limits.NEIGHBOR_PAIRS:  # each pair is counted at most twice
            break
    return int(neighbors * tree.n // sample.n // 2)


def _with_full_zones_joined(points: Floats, zone_of: Ints, radius: float) -> Floats:
    """The users' points, with all users of a zone at a single point if the range reaches everybody in it."""
    joined = points.copy()
    ends = np.cumsum(np.bincount(zone_of))
    for users in np.split(np.argsort(zone_of), ends[:-1]):
        if _are_all_in_range(points[users], radius):
            joined[users] = points[users[0]]
    return joined


def _are_all_in_range(points: Floats, radius: float) -> bool:
    """Whether every two of these points are within range of each other."""
    from scipy.spatial import KDTree

    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    from_middle = np.linalg.norm(points - middle, axis=1)
    # Two quick tests settle nearly every zone.
    if 2 * from_middle.max() <= radius:
        return True
    if np.linalg.norm(points - points[from_middle.argmax()], axis=1).max() > radius:
        return False
    tree = KDTree(points)
    return bool(tree.count_neighbors(tree, radius) == len(points) ** 2)


def neighbor_bound(neighborhood: Neighborhood) -> int:
    """3E + N, the most updates that best responses take with E pairs of neighbors. docs/beyond.md has the proof."""
    pairs = int(neighborhood.neighbor_counts.sum()) // 2
    return 3 * pairs + len(neighborhood.place_of)
