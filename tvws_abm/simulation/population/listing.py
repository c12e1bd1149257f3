"""Assigns each new user a device of the list, which gives it its name, its attributes and its place."""

from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction
from itertools import repeat
from typing import NamedTuple

import numpy as np

from tvws_abm.scenario.attributes import NO_ATTRIBUTES, DeviceTable
from tvws_abm.scenario.loading import Scenario
from tvws_abm.scenario.own_values import NamedValues
from tvws_abm.scenario.timeline import Regime
from tvws_abm.simulation.population.draws import Stream, generator
from tvws_abm.theory.exact import Ints

NamesByType = dict[float, list[tuple[str, int]]]  # for each listed θ: its names, each with its number of devices


class Assignment(NamedTuple):
    """The listed device of each newcomer."""

    # The device's index among those of its type, or an index past the last if the user only copies a device. After
    # episode 1 it means nothing, since all newcomers copy.
    numbers: Ints
    rows: Ints  # the index of the row that the user has or copies, not counting the table's headings


def assign_devices(table: DeviceTable, regime: Regime, episode: int, seed: int, type_indexes: Ints) -> Assignment:
    """Assign the rows of a table of attributes or places to newcomers of these types.

    After its headings, the table has rows of a listed θ, a number of devices, and the values of those devices.

    In episode 1, users get one device each until the list runs out. All other users copy a device drawn at random.
    The order is random too. Otherwise, in a list sorted by region, the first regions would always act first, and a
    sample of the list would have only those.
    """
    rows_by_type = defaultdict(list)
    for row, (theta, *_) in enumerate(table[1:]):
        rows_by_type[theta].append(row)
    newcomers_by_type = defaultdict(list)
    for newcomer, type_index in enumerate(type_indexes.tolist()):
        newcomers_by_type[type_index].append(newcomer)

    rng = generator(Stream.ATTRIBUTES, episode, seed)
    assignment = Assignment(np.zeros_like(type_indexes), np.zeros_like(type_indexes))
    for type_index, newcomers in sorted(newcomers_by_type.items()):
        rows = rows_by_type[float(regime.listed[type_index])]
        devices_by_row = [table[row + 1][1] for row in rows]
        users = len(newcomers)
        devices = sum(devices_by_row)
        if users == devices == 1:  # there is nothing to draw, and a long list has many such types
            assignment.rows[newcomers[0]] = rows[0]
            continue
        numbers = rng.choice(max(users, devices), users, replace=False)
        free_devices = devices if episode == 1 else 0
        copied = rng.integers(devices, size=users)
        own_or_copied = np.where(numbers < free_devices, numbers, copied)
        row_indexes = np.searchsorted(np.cumsum(devices_by_row), own_or_copied, "right")
        assignment.numbers[newcomers] = numbers
        assignment.rows[newcomers] = np.array(rows)[row_indexes]
    return assignment


def names_and_attributes(
    scenario: Scenario, regime: Regime, episode: int, type_indexes: Ints
) -> Iterator[tuple[str, NamedValues]]:
    """The name and the attributes of each newcomer, given their types. Only the users of episode 1 have names."""
    names: NamesByType = defaultdict(list)
    if episode == 1:
        for name, theta, devices in scenario.spec.users.names or ():
            names[theta].append((name, devices))
    table = regime.attributes or regime.places
    if not (table and len(type_indexes)):
        return zip(_names_in_turn(names, regime, type_indexes), repeat(NO_ATTRIBUTES))
    assignment = assign_devices(table, regime, episode, scenario.seed, type_indexes)
    assigned_names = _assigned_names(names, regime, type_indexes, assignment)
    return zip(assigned_names, _attributes(regime, assignment), strict=False)


def _names_in_turn(names: NamesByType, regime: Regime, type_indexes: Ints) -> Iterator[str]:
    """The newcomers' names if the list has no attributes or places: each type's names are dealt out in order."""
    if not names:
        return repeat("", len(type_indexes))
    unused = [_each_name(names, theta) for theta in regime.listed]
    return (next(unused[type_index], "") for type_index in type_indexes.tolist())


def _assigned_names(names: NamesByType, regime: Regime, type_indexes: Ints, assignment: Assignment) -> Iterator[str]:
    """The name of each newcomer's device. One who only copies a device has no name."""
    names_by_type_index = [list(_each_name(names, theta)) for theta in regime.listed]
    for type_index, number in zip(type_indexes.tolist(), assignment.numbers.tolist(), strict=True):
        names_of_type = names_by_type_index[type_index]
        yield names_of_type[number] if number < len(names_of_type) else ""


def _each_name(names: NamesByType, theta: Fraction) -> Iterator[str]:
    """The names of one listed type, each as often as it has devices."""
    for name, devices in names[float(theta)]:
        yield from repeat(name, devices)


def _attributes(regime: Regime, assignment: Assignment) -> Iterator[NamedValues]:
    """Each newcomer's attributes. Users of one row share one object."""
    table = regime.attributes
    if not table:
        return repeat(NO_ATTRIBUTES)
    headings = table[0][2:]
    rows = assignment.rows.tolist()
    by_row = {}
    for row in set(rows):
        values = table[row + 1][2:]
        by_row[row] = NamedValues("users.attributes", dict(zip(headings, values, strict=True)))
    return (by_row[row] for row in rows)
