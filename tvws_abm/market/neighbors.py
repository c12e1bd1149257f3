"""Who contends with whom. Users at one place have the same neighbors, and the paper's market has a single place."""

from array import array
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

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


class Links(NamedTuple):
    """The places within reach of place p are `reach[starts[p]:starts[p + 1]]`, and include p itself.

    Both are unsigned, so that the compiled loop need not test them for being negative.
    """

    starts: Ints
    reach: Ints

    @classmethod
    def of(cls, places: int, pairs: Ints) -> "Links":
        """`pairs` has a row for each pair of places within range of each other."""
        itself = np.arange(places)
        origins = np.concatenate([itself, pairs[:, 0], pairs[:, 1]], dtype=np.int32)
        targets = np.concatenate([itself, pairs[:, 1], pairs[:, 0]], dtype=np.int32)
        starts = np.append(0, np.cumsum(np.bincount(origins)))
        return cls(starts.astype(np.uint32), targets[np.argsort(origins, kind="stable")].astype(np.uint32))


class Neighborhood:
    """The places of one episode's users, and the places that are within reach of each."""

    def __init__(self, place_of: Ints, places: int, links: Links | None = None) -> None:
        """`place_of` has each user's place, in ID order. Without `links`, each is a zone, and reaches only itself."""
        self.place_of = place_of
        self.places = places
        self.range_matters = links is not None
        self.starts: Ints = links.starts if links else np.arange(places + 1, dtype=np.uint32)
        self.reach: Ints = links.reach if links else self.starts[:-1]

    @cached_property
    def unsigned(self) -> tuple[Ints, Ints, Ints]:
        """`place_of`, `starts` and `reach` for the compiled loop."""
        return self.place_of.astype(np.uint32), self.starts, self.reach

    @cached_property
    def _to_slice(self) -> tuple[Sequence[int], Sequence[int]]:
        """`starts` and `reach`. Each switch takes a slice, which is several times quicker from Python's arrays."""
        return array("I", self.starts.tobytes()), array("I", self.reach.tobytes())

    def around(self, place: int) -> Sequence[int]:
        """The places within reach of this one."""
        starts, reach = self._to_slice
        return reach[starts[place] : starts[place + 1]]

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
    # The zone becomes a further coordinate, spaced so that different zones are out of each other's range.
    user_points = np.column_stack([places.points, zone_of * (2 * radius + 1)])
    points, point_of = _distinct(user_points)
    place_of, links = _places_and_links(points.tobytes(), len(points), radius)
    return Neighborhood(place_of[point_of], len(links.starts) - 1, links) if links else by_zone


@lru_cache(maxsize=1)  # the runs of a device list have the same points, whichever user is at each
def _places_and_links(point_bytes: bytes, count: int, radius: float) -> tuple[Ints, Links | None]:
    """The place of each of so many distinct points, and their links. There are none if the range separates nobody."""
    from scipy.spatial import KDTree  # only here, since it is slow to load

    points = np.frombuffer(point_bytes).reshape(count, -1)
    place_of = np.arange(count)
    tree = KDTree(points)
    if _pairs_in_a_zone(points) > limits.NEIGHBOR_PAIRS and _count_pairs(tree, radius) > limits.NEIGHBOR_PAIRS:
        points, place_of = _distinct(_with_full_zones_joined(points, radius))
        tree = KDTree(points)
        if (found := _count_pairs(tree, radius)) > limits.NEIGHBOR_PAIRS:
            problem = f"makes about {found:,} pairs of neighboring places, past the limit of {limits.NEIGHBOR_PAIRS:,}"
            raise TooManyPairs(f"{problem}. Check its unit, which is km; lower it; or use zones")
    pairs = tree.query_pairs(radius, output_type="ndarray")
    return place_of, None if len(pairs) == _pairs_in_a_zone(points) else Links.of(len(points), pairs)


def _distinct(points: Floats) -> tuple[Floats, Ints]:
    """The distinct points, and the index of each point among those."""
    # This is `np.unique` of the rows, which takes several times as long.
    order = np.lexsort(points.T[::-1])
    in_order = points[order]
    is_new = np.append(True, (in_order[1:] != in_order[:-1]).any(axis=1))
    index_of = np.empty_like(order)
    index_of[order] = np.cumsum(is_new) - 1
    return in_order[is_new], index_of


def _pairs_in_a_zone(points: Floats) -> int:
    _, by_zone = np.unique(points[:, -1], return_counts=True)
    return int((by_zone * (by_zone - 1) // 2).sum())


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


def _with_full_zones_joined(points: Floats, radius: float) -> Floats:
    """The points, with all of a zone moved to a single one if the range reaches all over it."""
    joined = points.copy()
    _, by_zone = np.unique(points[:, -1], return_counts=True)
    for zone in np.split(np.argsort(points[:, -1], kind="stable"), np.cumsum(by_zone)[:-1]):
        if _are_all_in_range(points[zone], radius):
            joined[zone] = points[zone[0]]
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
