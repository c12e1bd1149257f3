"""Device lists: from the rows to the types, counts, names, attributes and places of users."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from math import isclose
from pathlib import Path
from typing import Any, NamedTuple

from tvws_abm import limits
from tvws_abm.devices.attributes import FIRST_COLUMNS, TYPE_AS_LISTED, DeviceTable, attribute_table, kinds_of
from tvws_abm.devices.columns import (
    MONEY,
    NONE,
    WITHOUT_THETA,
    check_unused,
    find_columns,
    find_columns_without_theta,
    find_named,
    header_score,
    header_score_without_theta,
    is_own_unit,
    may_be_free,
    wrong_unit,
)
from tvws_abm.devices.kinds import Kinds, TypeOf
from tvws_abm.devices.listed import FREE, GLOBE, PLANE
from tvws_abm.devices.places import Coordinates, PlaceColumns, gives_units_of_places
from tvws_abm.errors import InputError
from tvws_abm.files import gis, numerals
from tvws_abm.files.sums import Sums
from tvws_abm.files.tables import (
    Doubt,
    DoubtfulRows,
    Frame,
    NoValue,
    Score,
    Sheet,
    number_and_unit,
    open_sheet,
)
from tvws_abm.files.workbooks import Cell, FormattedNumber
from tvws_abm.text.words import counted, folded, key_name, shown
from tvws_abm.theory.market import CacheKey, type_from_link

_LEAST_SNR = -100  # dB. Loggers write a still lower number for no signal.
_MERGE = "Merge equal devices with a `count` column"
_NO_VALUE = re.compile(r"[-–—?.]*|n[/.]?a\.?|#n/a|none|null|missing", re.IGNORECASE)


class DeviceList(NamedTuple):
    users: dict[str, Any]  # the `users` keys that it stands for: types, counts, and any names, attributes and places
    summary: str  # what was read, in one line, and a line for each thing that was left out or is doubtful
    may_be_free: tuple[str, str] | None = None  # the role and the heading of a column that a real market must ask about

    def without_names(self) -> "DeviceList":
        return self._replace(users={key: value for key, value in self.users.items() if key != "names"})


class Device(NamedTuple):
    """One row of a list."""

    theta: float
    devices: int  # how many the row stands for
    name: str
    numbers: dict[str, float]  # by role; a valuation is 0 where `users.valuation` stands in
    cells: list[Cell]


@dataclass(frozen=True, eq=False)
class Reading(CacheKey):
    """How a list is to be read. The fields without a comment are keys of `users`."""

    sheet: str | None
    columns: dict[str, str]
    valuation: float | None
    type_of: TypeOf | None
    attributes: list[str]
    coordinates: Coordinates  # whether to read them
    doubtful_rows: DoubtfulRows | None = None
    channel_width: float | None = None  # given only if free channels are to be found without being named


def read_devices(file: Path | Frame, reading: Reading) -> DeviceList:
    """Read a device list."""
    if reading.coordinates == "ignored":
        columns = {role: heading for role, heading in reading.columns.items() if role not in GLOBE + PLANE}
        reading = replace(reading, columns=columns)
    version = None
    if isinstance(file, Path):
        statuses = (part.stat() for part in (file, *gis.companions(file)))
        version = tuple((each.st_ino, each.st_size, each.st_mtime_ns, each.st_ctime_ns) for each in statuses)
    return _read_once(file, version, reading)


@lru_cache(maxsize=4)
def _read_once(file: Path | Frame, version: object, reading: Reading) -> DeviceList:
    """Read a list and cache the result, since a sweep asks for it again and again.

    `version` is only part of the cache's key, so that a changed file is read anew.
    """
    score: Score = partial(header_score, reading.columns)
    if reading.type_of is not None:
        headings = [heading for heading in reading.columns.values() if key_name(heading) != NONE]
        score = partial(header_score_without_theta, [*headings, *reading.attributes])
    left_out: set[int] = set()
    while True:  # each doubt that is answered by `skip` starts the reading over, without its rows
        try:
            sheet = open_sheet(file, score, reading.sheet, f"{_MERGE}.", "To read another, set users.sheet")
            sheet.keeps_doubtful_rows = reading.doubtful_rows == "keep"
            sheet.left_out = left_out
            return _Reader(sheet, reading).read()
        except Doubt as doubt:
            if reading.doubtful_rows != "skip":
                raise
            left_out.update(doubt.lines)


class _Reader:
    """Finds the columns of a list, and reads its rows."""

    def __init__(self, sheet: Sheet, reading: Reading) -> None:
        given = reading.columns
        self.sheet = sheet
        self.valuation = reading.valuation
        self.kinds = None
        if reading.type_of is None:
            columns = find_columns(sheet, given, self.valuation is not None)
        else:
            columns = find_columns_without_theta(sheet, given)
            self.kinds = Kinds(sheet, given, reading.type_of)
        self.columns = columns
        self._numeric = {role: at for role, at in columns.items() if role != "name"}
        sheet.numeric = list(self._numeric.values())
        self.places = PlaceColumns(sheet, given, reading.coordinates, reading.channel_width)
        self._with_roles = columns | self.places.columns
        if self.kinds and self.kinds.column is not None:
            self._with_roles["kind"] = self.kinds.column
        check_unused(sheet, self._with_roles, given)
        self.attributes = {
            name: find_named(sheet, "type" if name == TYPE_AS_LISTED else name, "users.attributes or a grouping")
            for name in reading.attributes
        }
        self._may_be_free = None
        if reading.channel_width and not self.places.columns.keys() & FREE:
            self._may_be_free = may_be_free(sheet, given, self._with_roles.values())
        self._merged_names: list[int] = []  # lines whose name is merged with the line above
        self._conflict = ""  # the error for a row in which the two sources of θ disagree
        if {"type", "snr_db"} <= columns.keys():
            one, other = (shown(sheet.headings[columns[role]]) for role in ("type", "snr_db"))
            remedy = f"keep one of the two, or set users.columns.type to {one} or to {NONE}"
            self._conflict = f"{one} and the valuation with {other} both give θ, and do not agree; {remedy}"
        # These are cached, since a long list repeats its numbers.
        self._number = lru_cache(limits.TYPES, typed=True)(self._read_number)
        self._from_link = lru_cache(limits.TYPES)(lambda *link: numerals.real(type_from_link(*link), positive=True))

    def _read_number(self, role: str, cell: Cell) -> float:
        """The number in a cell of this role. An empty valuation gives 0 if `users.valuation` stands in for it."""
        if _NO_VALUE.fullmatch(str(cell)):
            if role == "valuation" and self.valuation:
                return 0
            other_remedy = ", or set users.valuation" if role == "valuation" else ""
            raise NoValue(role, f"fill it in or remove the row{other_remedy}")
        written, unit = number_and_unit(cell) or (cell, "")
        if role == "count" and isinstance(cell, FormattedNumber) and unit != "%":
            unit = ""  # a workbook's format may call the devices anything
        try:
            # A unit from a workbook's format cannot be a typing error, so an unknown one is taken for a currency.
            is_currency = isinstance(cell, FormattedNumber) and role in MONEY and not re.search("(?i)%|db", unit)
            if unit and not is_own_unit(role, unit) and (not is_currency or wrong_unit(role, unit)):
                raise ValueError(f"must be a finite number, not {shown(cell)}; convert it, and drop {shown(unit)}")
            if role in MONEY:
                self.sheet.check_currency(role, re.split("/|per ", unit)[0].strip())
            number = self.sheet.number(written, whole=role == "count")
            if role == "count":
                return numerals.whole(number, 0, limits.SOLVE_USERS)
            if role != "snr_db":
                return numerals.real(number, positive=True)
            if number < _LEAST_SNR:
                remedy = "remove a row that has no signal, and convert a power in dBm to an SNR"
                raise NoValue(role, remedy, fault=f"is below {_LEAST_SNR} dB")
            return numerals.real(number, _LEAST_SNR, 300)
        except (InputError, NoValue):
            raise
        except ValueError as problem:
            raise ValueError(f"{role}: {problem}") from None

    def _device(self, cells: list[Cell]) -> Device | None:
        """Read a row. A row of units gives None, and a wrong one raises a ValueError."""
        numbers: dict[str, Any] = {}
        try:
            for role, at in self._numeric.items():
                numbers[role] = self._number(role, cells[at])
        except ValueError as problem:
            if self._has_only_units(cells):
                self.places.check_units(cells)
                return None
            if self._conflict and role != "count":
                raise ValueError(self._conflict) from None
            if role == "type" and not self.sheet.has_a_number(self._numeric[role]):
                raise ValueError(f"{problem}. {WITHOUT_THETA}") from None
            raise
        if not numbers and gives_units_of_places(cells):
            self.places.check_units(cells)
            return None
        theta = self.kinds.theta(cells) if self.kinds else numbers.get("type", 0)
        if "snr_db" in numbers:
            from_link = self._from_link(numbers.get("valuation") or self.valuation, numbers["snr_db"])
            if theta and not isclose(theta, from_link, rel_tol=0.01):
                raise ValueError(self._conflict)
            theta = theta or from_link
        name = str(cells[self.columns["name"]]) if "name" in self.columns else ""
        return Device(theta, numbers.get("count", 1), name, numbers, cells)

    def _has_only_units(self, cells: list[Cell]) -> bool:
        """Whether a row only gives units or repeats headings, as the row below a header may."""
        has_a_unit = False
        for role, at in self._numeric.items():
            unit = str(cells[at]).strip("()[]-–")
            if not unit:
                continue
            is_heading = cells[at] == self.sheet.headings[at]
            is_unit = is_own_unit(role, unit) and not number_and_unit(unit)
            if not (is_heading or is_unit):
                return False
            has_a_unit = True
        return has_a_unit or gives_units_of_places(cells)

    def read(self) -> DeviceList:
        """Read all rows, add up their devices by type, and give the `users` keys with a summary of what was read."""
        sheet = self.sheet
        # `sums` tells rows of totals and subtotals from rows of devices.
        sums = Sums(sheet, self.columns.get("count"), self.columns.get("name"))
        used = [*self._with_roles.values(), *self.attributes.values()]
        counts = Counter[float]()
        names = []
        kept: list[tuple[int, Device]] = []  # with their lines, for the tables of attributes and places
        total = 0
        rows = 0
        without_valuation = 0
        for line, device in sheet.read(used, self._device, sums.drops):
            self._check_merged(line, device)
            sums.add(line, device.numbers.values(), device.devices)
            if not device.theta:
                sheet.note("Left out, since users.type_of gives their kind 0", line)
                continue
            counts[device.theta] += device.devices
            total += device.devices
            rows += 1
            if not device.numbers.get("valuation"):
                without_valuation += 1
            if len(counts) > limits.TYPES:
                raise sheet.error(line, f"passes the limit of {limits.TYPES:,} distinct types; use fewer digits")
            if device.name and device.devices and total <= limits.MESA_USERS:
                names.append((device.name, device.theta, device.devices))
            if (self.attributes or self.places.columns) and device.devices:
                kept.append((line, device))
            if len(kept) > limits.MESA_USERS:
                problem = f"passes the limit of {limits.MESA_USERS:,} rows with attributes or places"
                raise sheet.error(line, f"{problem}. {_MERGE}")
        if not 0 < total <= limits.SOLVE_USERS:
            raise sheet.error(0, f"lists {total:,} devices; it must list from 1 to the limit of {limits.SOLVE_USERS:,}")
        sums.finish()
        sheet.doubt("the row's name is merged with the line above", self._merged_names, "Unmerge it")

        types = sorted(counts)
        users: dict[str, Any] = {"types": types, "counts": [counts[theta] for theta in types]}
        if names and total <= limits.MESA_USERS:  # only Mesa agents have names
            users["names"] = names
        users |= self._tables(kept)
        summary = self._summary(rows, total, without_valuation, kinds_of(users.get("attributes")))
        return DeviceList(users, "\n".join([summary, *sheet.account()]), self._may_be_free)

    def _check_merged(self, line: int, device: Device) -> None:
        """Refuse or doubt a line whose count or name is merged with the line above: it may list the same devices."""
        if "count" in self.columns:
            if device.devices and self.sheet.is_merged_from_above(line, self.columns["count"]):
                problem = "count: is merged with the line above, so it may be for each line or for them all"
                raise self.sheet.error(line, f"{problem}. Unmerge it, and give each line its own count, or 0")
        elif "name" in self.columns and self.sheet.is_merged_from_above(line, self.columns["name"]):
            self._merged_names.append(line)

    def _tables(self, kept: list[tuple[int, Device]]) -> dict[str, DeviceTable]:
        """The tables of attributes and of places. Rows with names come first, to line up with `users.names`."""
        named = [(line, device) for line, device in kept if device.name]
        unnamed = [(line, device) for line, device in kept if not device.name]
        kept = named + unnamed
        first_columns = [[device.theta, device.devices] for _, device in kept]
        rows = [(line, device.cells) for line, device in kept]
        tables = {}
        if self.attributes:
            tables["attributes"] = attribute_table(self.sheet, self.attributes, first_columns, rows)
        if self.places.columns:
            tables["places"] = self.places.table(first_columns, rows)
            self._doubt_repeats(named, tables["places"])
        return tables

    def _doubt_repeats(self, named: list[tuple[int, Device]], places: DeviceTable) -> None:
        """Doubt rows with the name and the place of an earlier one, as in a list with a row for each year."""
        seen = set()
        repeats = []
        where = [at for at, heading in enumerate(places[0]) if heading not in (*FIRST_COLUMNS, *FREE)]
        for (line, device), row in zip(named, places[1:], strict=False):  # rows with names come first
            site = (folded(device.name), *(row[at] for at in where))
            if where and site in seen:
                repeats.append(line)
            seen.add(site)
        self.sheet.doubt("the row repeats an earlier name at the same place", repeats, "Keep one row for each site")

    def _summary(self, rows: int, total: int, without_valuation: int, kinds: dict[str, str]) -> str:
        """The report's line on what was read. `without_valuation` counts the rows that had none of their own."""
        heading = {role: shown(self.sheet.headings[at]) for role, at in self.columns.items()}
        theta = str(self.kinds) if self.kinds else heading.get("type")
        if theta is None:
            valuation = heading.get("valuation", f"users.valuation = {self.valuation}")
            if without_valuation and "valuation" in heading:
                valuation += f" (users.valuation in {counted(without_valuation, 'row')})"
            theta = f"{valuation} and {heading['snr_db']} in dB"
        parts = [f"θ from {theta}"]
        if "count" in heading:
            parts.append(f"counts from {heading['count']}")
        else:
            parts.append("one device a row")
        if "name" in heading:
            parts.append(f"names from {heading['name']}")
        parts += self.places.summary()
        if kinds:
            attributes = ", ".join(f"{shown(name)} as {kind}" for name, kind in kinds.items())
            parts.append(f"attributes {attributes}")
        return f"Read {self.sheet.source}: {counted(rows, 'row')}, {counted(total, 'device')}; {'; '.join(parts)}."
