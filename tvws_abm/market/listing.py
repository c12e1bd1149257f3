"""Assigns each new user a device of the list, which gives it its name, its attributes and its place."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import wraps
from itertools import repeat
from typing import NamedTuple, TypeVar

import numpy as np

from tvws_abm.devices.attributes import NO_ATTRIBUTES, DeviceTable
from tvws_abm.devices.own_values import NamedValues
from tvws_abm.market.draws import Stream, generator
from tvws_abm.scenario.loading import Scenario
from tvws_abm.scenario.timeline import Regime
from tvws_abm.theory.exact import Floats, Ints

NamesByType = dict[float, list[tuple[str, int]]]  # for each listed θ: its names, each with its number of devices
T = TypeVar("T")


def once_for_a_table(function: Callable[[DeviceTable], T]) -> Callable[[DeviceTable], T]:
    """Keep a function's result for the latest table, which the runs of a study share. A table has no hash."""
    latest: tuple[DeviceTable, T] | None = None

    @wraps(function)
    def call(table: DeviceTable) -> T:
        nonlocal latest
        known = latest
        if known is None or known[0] is not table:
            known = latest = table, function(table)
        return known[1]

    return call


@once_for_a_table
def _by_type(table: DeviceTable) -> tuple[Ints, Floats, Ints]:
    """The rows in the order of their types, with each one's θ and the number of devices before it."""
    thetas = np.array([row[0] for row in table[1:]], dtype=float)
    rows = np.argsort(thetas, kind="stable")
    return rows, thetas[rows], np.append(0, np.cumsum([table[row + 1][1] for row in rows.tolist()]))


class Assignment(NamedTuple):
    """The listed device of each newcomer."""

    # The device's index among those of its type, or an index past the last if the user only copies a device. It
    # means something only in the episode that brings the list, since all later newcomers copy.
    numbers: Ints
    rows: Ints  # the index of the row that the user has or copies, not counting the table's headings


def assign_devices(table: DeviceTable, regime: Regime, episode: int, seed: int, type_indexes: Ints) -> Assignment:
    """Assign the rows of a table of attributes or places to newcomers of these types.

    After its headings, the table has rows of a listed θ, a number of devices, and the values of those devices.

    In the episode that brings the list, users get one device each until it runs out. All others copy one at random.
    The order is random too. Otherwise, in a list sorted by region, the first regions would always act first, and a
    sample of the list would have only those.
    """
    rows, thetas, devices_before = _by_type(table)
    listed = np.array(regime.listed, dtype=float)
    first_device = devices_before[np.searchsorted(thetas, listed, "left")]
    devices_by_type = devices_before[np.searchsorted(thetas, listed, "right")] - first_device

    # The newcomers in the order of their types too, each with a device of its own and one to copy.
    newcomers = np.argsort(type_indexes, kind="stable")
    own = np.zeros_like(type_indexes)
    copied = np.zeros_like(type_indexes)
    rng = generator(Stream.ATTRIBUTES, episode, seed)
    done = 0
    for users, devices in zip(np.bincount(type_indexes).tolist(), devices_by_type.tolist(), strict=False):
        if users and max(users, devices) > 1:  # otherwise there is nothing to draw
            of_this_type = newcomers[done : done + users]
            own[of_this_type] = rng.choice(max(users, devices), users, replace=False)
            copied[of_this_type] = rng.integers(devices, size=users)
        done += users

    has_its_own = (own < devices_by_type[type_indexes]) & (episode == regime.list_set_in)
    device = first_device[type_indexes] + np.where(has_its_own, own, copied)
    return Assignment(own, rows[np.searchsorted(devices_before, device, "right") - 1])


def names_and_attributes(
    scenario: Scenario, regime: Regime, episode: int, type_indexes: Ints, rows: Ints | None
) -> Iterator[tuple[str, NamedValues]]:
    """Each newcomer's name and attributes, given their listed types and rows. Only those of episode 1 have names."""
    names: NamesByType = defaultdict(list)
    if episode == 1:
        for name, theta, devices in scenario.spec.users.names or ():
            names[theta].append((name, devices))
    table = regime.attributes or regime.places
    if not (table and rows is not None and len(rows)):
        return zip(_names_in_turn(names, regime, type_indexes), repeat(NO_ATTRIBUTES))
    assigned_names: Iterator[str] = repeat("", len(rows))
    if names:
        assignment = assign_devices(table, regime, episode, scenario.seed, type_indexes)
        assigned_names = _assigned_names(names, regime, type_indexes, assignment)
    return zip(assigned_names, _attributes(regime, (rows - regime.devices.first_row).tolist()), strict=False)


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


def _attributes(regime: Regime, rows: list[int]) -> Iterator[NamedValues]:
    """Each newcomer's attributes. Users of one row share one object."""
    table = regime.attributes
    if not table:
        return repeat(NO_ATTRIBUTES)
    headings = table[0][2:]
    by_row = {}
    for row in set(rows):
        values = table[row + 1][2:]
        by_row[row] = NamedValues("users.attributes", dict(zip(headings, values, strict=True)))
    return (by_row[row] for row in rows)
