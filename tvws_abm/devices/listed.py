"""What a scenario keeps of its device lists: the table `users.places`, and the rows from which users take their values.

That table starts with the line [type, count]. Then come any of these, in this order: latitude and longitude, or x and
y in km; zone; and free_mhz, or free_channels, which is as in "ch 14, 21-25", or only how many are free. Its rows
are those of the table of attributes, in the same order.
"""

from collections.abc import Hashable, Sequence
from fractions import Fraction
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from tvws_abm import limits
from tvws_abm.devices import free_band
from tvws_abm.devices.attributes import FIRST_COLUMNS, CheckedTable, DeviceTable, attribute_name
from tvws_abm.devices.own_values import as_number
from tvws_abm.errors import KeyProblem
from tvws_abm.files import numerals
from tvws_abm.files.degrees import AXES
from tvws_abm.text.words import key_name, name_key, shown, shown_list
from tvws_abm.theory.exact import Floats, Ints, exact

GLOBE = ("latitude", "longitude")
PLANE = ("x", "y")
FREE = ("free_mhz", "free_channels")
NAMED_ONLY = ("zone", *FREE)  # the columns that the paper's market reads only if `users.columns` names them
_HEADERS = [
    [*FIRST_COLUMNS, *coordinates, *zone, *free]
    for coordinates, zone, free in product([GLOBE, PLANE, ()], [["zone"], ()], [["free_mhz"], ["free_channels"], ()])
    if coordinates or zone or free
]


def checked_places(given: Any) -> DeviceTable:
    """Check a table of places, such as a stored scenario has."""
    if isinstance(given, CheckedTable):
        return given
    if not isinstance(given, list) or not given or given[0] not in _HEADERS:
        columns = "any of these: latitude and longitude, or x and y; zone; free_mhz or free_channels"
        raise ValueError(f"must be a table whose first line has type and count, and then {columns}")
    header, *rows = given
    if not 0 < len(rows) <= limits.MESA_USERS:
        raise ValueError(f"must have from 1 to {limits.MESA_USERS:,} rows below its first line")
    table = CheckedTable([list(header)])
    for at, row in enumerate(rows, 1):
        if not isinstance(row, list) or len(row) != len(header):
            raise KeyProblem((at,), f"must have {len(header)} values, one for each heading")
        table.append([])
        for heading, value in zip(header, row, strict=True):
            try:
                table[-1].append(checked_value(heading, value))
            except ValueError as problem:
                raise KeyProblem((at,), f"{heading}: {problem}") from None
    return table


def has_zones(table: DeviceTable | None) -> bool:
    return table is not None and "zone" in table[0]


def coordinates_of(table: DeviceTable | None) -> list[str]:
    """The headings of a table's two coordinates, or none."""
    return [heading for heading in (table[0] if table else ()) if heading in GLOBE + PLANE]


def widest_free_band(table: DeviceTable | None, channel_width: float, channels: str | None) -> float | None:
    """The most MHz that any row lists as free among these `channels`, or None if the table does not say."""
    free = ListedDevices([table] if table else ()).free_mhz(exact(channel_width), channels)
    return None if free is None else numerals.real(float(free.max()))


def without_column(table: DeviceTable, heading: str) -> DeviceTable | None:
    """A table of places without one of its columns. It is None if that was all that it said of them."""
    if table[0] == [*FIRST_COLUMNS, heading]:
        return None
    at = table[0].index(heading)
    return CheckedTable(row[:at] + row[at + 1 :] for row in table)


def checked_value(heading: str, value: Any) -> Any:
    """Check one value of a table of places, given the heading of its column."""
    if heading == "type":
        return numerals.real(value, positive=True)
    if heading == "count":
        return numerals.whole(value, 1, limits.SOLVE_USERS)
    if heading == "free_mhz":
        return numerals.real(value)
    if heading == "free_channels":
        if str(value).startswith(free_band.STORED_PREFIX):
            return free_band.as_stored(str(value))
        return numerals.whole(value, 0, limits.SOLVE_USERS)
    if heading == "zone":
        if not isinstance(value, str | int | float) or not str(value).strip():
            raise ValueError(f"must be text, not {shown(value)}")
        return str(value).strip().encode(errors="replace").decode()
    number = as_number(value)
    least = -limits.LARGEST_NUMBER
    most = limits.LARGEST_NUMBER
    if heading in AXES:
        least = AXES[heading].least
        most = AXES[heading].most
    if not least <= number <= most:
        raise ValueError(f"must be from {least:g} to {most:g}, not {shown(value)}")
    return number


class ListedDevices:
    """The rows of a run's device lists up to some episode, numbered through.

    Each user has one of these rows. It keeps that row when an event brings another list, so earlier lists stay here.
    """

    def __init__(self, places: Sequence[DeviceTable] = (), attributes: Sequence[DeviceTable] = ()) -> None:
        """Each argument has a table for each list, or none at all."""
        self._places = places
        self._attributes = attributes
        sizes = [len(table) - 1 for table in places or attributes]
        self.rows = sum(sizes)
        self.first_row = sum(sizes[:-1])  # of the latest list
        self._columns: dict[Hashable, Any] = {}  # those that have been asked for

    def followed_by(self, places: DeviceTable | None, attributes: DeviceTable | None) -> "ListedDevices":
        """These rows and those of the tables that are now in force, unless those are the latest already."""
        latest = [tables[-1] if tables else None for tables in (self._places, self._attributes)]
        if places is latest[0] and attributes is latest[1]:
            return self
        return ListedDevices(
            [*self._places, places] if places else (),
            [*self._attributes, attributes] if attributes else (),
        )

    def has_the_tables_of(self, other: "ListedDevices") -> bool:
        """Whether both have the very same tables, and not only equal ones."""
        ours, theirs = ([id(table) for table in (*each._places, *each._attributes)] for each in (self, other))
        return ours == theirs

    @cached_property
    def first_alike(self) -> Ints:
        """For each row, the first that has its type, its place and its attributes, in any of the lists."""
        columns = [
            _column(tables, heading)
            for tables in (self._places, self._attributes)
            for heading in (tables[0][0] if tables else ())
            if heading != "count"
        ]
        firsts: dict[tuple[Any, ...], int] = {}
        return np.array([firsts.setdefault(values, row) for row, values in enumerate(zip(*columns, strict=True))])

    def place_column(self, heading: str) -> Floats | None:
        """A column of numbers of `users.places`, or None if there is no such column."""
        if not (self._places and heading in self._places[0][0]):
            return None
        if heading not in self._columns:
            self._columns[heading] = np.array(_column(self._places, heading), dtype=float)
        return np.asarray(self._columns[heading])

    def free_mhz(self, channel_width: Fraction, channels: str | None) -> Floats | None:
        """The MHz that each row lists as free, or None if the lists do not say. `channels` is `users.channels`."""
        if not (self._places and "free_channels" in self._places[0][0]):
            if channels:
                remedy = "Name that column in users.columns.free_channels, or take this key away"
                raise KeyProblem("users.channels", f"needs a device list with each site's free channels. {remedy}")
            return self.place_column("free_mhz")
        if ("free_channels", channels) not in self._columns:
            among = free_band.channels_in(channels) if channels else None
            try:
                counts = [free_band.count_stored(cell, among) for cell in _column(self._places, "free_channels")]
            except ValueError as problem:
                remedy = "Results folders of earlier versions hold no more, so change the original scenario"
                raise KeyProblem("users.channels", f"{problem}. {remedy}") from None
            self._columns["free_channels", channels] = np.array(counts, dtype=float)
        # Dividing last gives the float that is nearest to the true amount.
        return (
            np.asarray(self._columns["free_channels", channels]) * channel_width.numerator / channel_width.denominator
        )

    def attribute_named(self, name: str) -> str:
        """The heading of the attribute that this name stands for. Raises a ValueError if there is none."""
        headings = self._attributes[0][0][len(FIRST_COLUMNS) :] if self._attributes else []
        for heading in headings:
            if key_name(heading) == key_name(attribute_name(name)):
                return str(heading)
        known = f"only {shown_list(headings)}" if headings else "none"
        raise ValueError(f"the users have no attribute {shown(name)}, but {known}. Set users.file to a list with it")

    def labels(self, attribute: str) -> list[str]:
        """Each row's value of an attribute, as text. That of an empty cell is ""."""
        return ["" if value is None else str(value) for value in _column(self._attributes, attribute)]

    def values_of(self, attribute: str) -> dict[str, str]:
        """An attribute's values in order, by their `name_key`. Two that a key cannot tell apart raise a ValueError."""
        values: dict[str, str] = {}
        for label in sorted(set(self.labels(attribute))):
            first = values.setdefault(name_key(label), label)
            if first != label:
                problem = f"{shown(attribute)} has both {shown(first)} and {shown(label)}"
                raise ValueError(f"{problem}. Spell them alike if they are one group, and rename one if not")
        return values

    def group_of(self, attribute: str, values: tuple[str, ...]) -> Ints:
        """For each row, the index of its attribute's value among these, or their number if it has none of them."""
        if (attribute, values) not in self._columns:
            indexes = {name_key(value): index for index, value in enumerate(values)}
            labels = self.labels(attribute)
            by_label = {label: indexes.get(name_key(label), len(values)) for label in set(labels)}
            self._columns[attribute, values] = np.array([by_label[label] for label in labels])
        return np.asarray(self._columns[attribute, values])


def _column(tables: Sequence[DeviceTable], heading: str) -> list[Any]:
    """The values under a heading, from all these tables."""
    values = []
    for header, *rows in tables:
        at = header.index(heading)
        values += [row[at] for row in rows]
    return values
