"""The limit on pairs of neighboring places, against distances that are worked out one by one."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from tvws_abm import limits
from tvws_abm.market.neighbors import TooManyPairs, _places_and_links, neighborhood_of
from tvws_abm.market.places import Places


def squares(seed, *zones):
    """Sites in zones that lie on top of each other. Each is given as its number of sites and its side in km."""
    rng = np.random.default_rng(seed)
    points = np.vstack([rng.uniform(0, side, (sites, 2)) for sites, side in zones])
    names = np.repeat([f"zone {at}" for at in range(len(zones))], [sites for sites, _ in zones])
    return Places(points, names).keeping(rng.permutation(len(points)))


def found(places, distance):
    _places_and_links.cache_clear()  # some tests lower the limit
    return neighborhood_of(len(places.points), places, distance)


def true_counts(places, distance):
    are_near = cdist(places.points, places.points) <= distance
    return (are_near & np.equal.outer(places.zones, places.zones)).sum(axis=1) - 1


@pytest.mark.parametrize("seed", range(4))
def test_each_zone_in_which_the_range_reaches_everybody_is_one_place(seed, monkeypatch):
    monkeypatch.setattr(limits, "NEIGHBOR_PAIRS", 1000)
    neighborhood = found(squares(seed, (700, 10), (300, 10)), 15)
    assert neighborhood.places == 2
    assert not neighborhood.range_matters


def test_such_a_zone_is_one_place_beside_a_zone_that_the_range_divides(monkeypatch):
    monkeypatch.setattr(limits, "NEIGHBOR_PAIRS", 1000)
    places = squares(0, (700, 10), (60, 100))
    neighborhood = found(places, 15)
    assert neighborhood.places == 61
    assert neighborhood.neighbor_counts.tolist() == true_counts(places, 15).tolist()


@pytest.mark.parametrize("seed", range(20))
def test_a_zone_is_one_place_only_if_its_farthest_two_sites_are_in_range(seed, monkeypatch):
    monkeypatch.setattr(limits, "NEIGHBOR_PAIRS", 100)
    places = squares(seed, (30, 10))
    farthest = cdist(places.points, places.points).max()
    assert found(places, farthest).places == 1
    with pytest.raises(TooManyPairs):
        found(places, farthest - 1e-9)


def test_the_limit_itself_is_allowed_and_one_more_pair_is_not(monkeypatch):
    places = squares(0, (400, 100))
    pairs = true_counts(places, 20).sum() // 2
    monkeypatch.setattr(limits, "NEIGHBOR_PAIRS", pairs)
    assert found(places, 20).neighbor_counts.sum() == 2 * pairs
    monkeypatch.setattr(limits, "NEIGHBOR_PAIRS", pairs - 1)
    with pytest.raises(TooManyPairs, match=f"makes about {pairs:,} pairs"):
        found(places, 20)


def test_a_crowded_corner_does_not_stand_for_the_whole_map(monkeypatch):
    monkeypatch.setattr(limits, "NEIGHBOR_PAIRS", 45)
    x = np.append(np.arange(10) / 100, 10 * np.arange(1, 20_000))
    places = Places(np.column_stack([x, 0 * x]), np.full(len(x), ""))
    assert found(places, 1).neighbor_counts.sum() == 90
