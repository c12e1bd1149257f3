"""Which listed device each new user is, or takes after: its name and its attributes."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain, repeat
from typing import TypeVar

import numpy as np

from tvws_abm.scenario.attributes import NO_ATTRIBUTES, by_type
from tvws_abm.scenario.loading import Scenario
from tvws_abm.scenario.own_values import Named
from tvws_abm.simulation.draws import Stream, generator
from tvws_abm.simulation.episode import Episode
from tvws_abm.theory.exact import Ints, exact

T = TypeVar("T")


def listed_as(scenario: Scenario, episode: Episode, type_indexes: Ints) -> Iterator[tuple[str, Named]]:
    """For newcomers of these types. Only the first users have names."""
    regime, are_first, names = episode.regime, episode.number == 1, defaultdict(list)
    if are_first:
        for name, theta, devices in scenario.spec.users.names or ():
            names[exact(theta)].append((name, devices))
    if not (regime.attributes and len(type_indexes)):
        named = {at: _in_turn(names[theta]) for at, theta in enumerate(regime.listed) if names and theta in names}
        return ((next(named[at], "") if at in named else "", NO_ATTRIBUTES) for at in type_indexes.tolist())
    rows = by_type(regime.attributes)
    rng, of_a_type = generator(Stream.ATTRIBUTES, episode.number, episode.seed), {}
    for type_index, users in zip(*np.unique(type_indexes, return_counts=True), strict=True):
        theta = regime.listed[type_index]
        devices = sum(devices for _, devices in rows[theta])
        # At random, or the top of a list that is sorted by region would always act first, or alone be in a sample.
        places = rng.choice(max(users, devices), users, replace=False)
        is_listed = places < (devices if are_first else 0)
        copied = np.where(is_listed, places, rng.integers(devices, size=users))
        found = _at(places, names[theta], ""), _at(copied, rows[theta], NO_ATTRIBUTES)
        of_a_type[int(type_index)] = zip(*found, strict=True)
    return (next(of_a_type[type_index]) for type_index in type_indexes.tolist())


def _in_turn(names: Sequence[tuple[str, int]]) -> Iterator[str]:
    return chain.from_iterable(repeat(name, devices) for name, devices in names)


def _at(places: Ints, rows: Sequence[tuple[T, int]], beyond: T) -> list[T]:
    """What stands at these places, if each row takes as many as it has devices."""
    values, ends = [value for value, _ in rows] + [beyond], np.cumsum([devices for _, devices in rows])
    return [values[row] for row in np.searchsorted(ends, places, "right").tolist()]
