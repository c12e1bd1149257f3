"""Device lists: from the rows to the types, counts, names, attributes and places of users."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache, partial
from math import isclose
from pathlib import Path
from typing import Any, NamedTuple

from tvws_abm import limits
from tvws_abm.errors import InputError
from tvws_abm.files import numerals
from tvws_abm.files.sums import Sums
from tvws_abm.files.tables import Frame, NoValue, Sheet, amount, open_sheet
from tvws_abm.files.workbooks import Cell, Formatted
from tvws_abm.scenario.attributes import kinds_of, read_table
from tvws_abm.scenario.columns import (
    MONEY,
    NONE,
    check_unused,
    find_columns,
    find_named,
    header_score,
    is_own_unit,
    wrong_unit,
)
from tvws_abm.scenario.places import GLOBE, PLANE, Coordinates, PlaceColumns
from tvws_abm.text.words import counted, shown
from tvws_abm.theory.market import type_from_link

_NO_VALUE = re.compile(r"[-–—?.]*|n[/.]?a\.?|#n/a|none|null|missing", re.IGNORECASE)


class DeviceList(NamedTuple):
    users: dict[str, Any]  # the `users` keys that it stands for: types, counts, and any names, attributes and places
    summary: str  # what was read, in one line, and a line for each thing that was left out or is doubtful


class Device(NamedTuple):
    """One row."""

    theta: float
    devices: int
    name: str
    numbers: dict[str, float]  # by role; a valuation is 0 where `users.valuation` stands in
    cells: list[Cell]


def read_devices(
    file: Path | Frame,
    sheet: str | None,
    columns: dict[str, str],
    valuation: float | None,
    attributes: Sequence[str] = (),
    coordinates: Coordinates = "ignored",
) -> DeviceList:
    """Read a device list. The arguments are the `users` keys of those names, and whether coordinates are needed."""
    if coordinates == "ignored":
        columns = {role: heading for role, heading in columns.items() if role not in GLOBE + PLANE}
    version = None
    if isinstance(file, Path):
        status = file.stat()
        version = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return _read_once(file, version, sheet, tuple(columns.items()), valuation, tuple(attributes), coordinates)


@lru_cache(maxsize=4)
def _read_once(
    file: Path | Frame,
    _: object,
    title: str | None,
    columns: Any,
    valuation: float | None,
    attributes: tuple[str, ...],
    coordinates: Coordinates,
) -> DeviceList:
    """A sweep asks for the same file again and again."""
    given, remedies = dict(columns), ("Merge equal devices with a `count` column.", "To read another, set users.sheet")
    sheet = open_sheet(file, partial(header_score, given), title, *remedies)
    roles = find_columns(sheet, given, valuation is not None)
    places = PlaceColumns(sheet, given, coordinates)
    check_unused(sheet, roles | places.columns, given)
    kept = {name: find_named(sheet, name, "users.attributes") for name in attributes}
    return _Reader(sheet, roles, valuation, kept, places).read()


class _Reader:
    def __init__(
        self,
        sheet: Sheet,
        columns: dict[str, int],
        valuation: float | None,
        attributes: dict[str, int],
        places: PlaceColumns,
    ) -> None:
        self.sheet, self.columns, self.valuation, self.attributes = sheet, columns, valuation, attributes
        self.places = places
        self._numeric = {role: at for role, at in columns.items() if role != "name"}
        sheet.numeric = list(self._numeric.values())
        self._conflict = ""
        if {"type", "snr_db"} <= columns.keys():
            one, other = (shown(sheet.headings[columns[role]]) for role in ("type", "snr_db"))
            remedy = f"keep one of the two, or set users.columns.type to {one} or to {NONE}"
            self._conflict = f"{one} and the valuation with {other} both give θ, and do not agree; {remedy}"
        # A long list repeats its numbers.
        self._number = lru_cache(limits.TYPES, typed=True)(self._read_number)
        self._from_link = lru_cache(limits.TYPES)(lambda *link: numerals.real(type_from_link(*link), positive=True))

    def _read_number(self, role: str, cell: Cell) -> float:
        if _NO_VALUE.fullmatch(str(cell)):
            if role == "valuation" and self.valuation:
                return 0
            default = ", or set users.valuation" if role == "valuation" else ""
            raise NoValue(f"{role}: has no value", f"fill it in or remove the row{default}")
        written, unit = amount(cell) or (cell, "")
        if role == "count" and isinstance(cell, Formatted) and unit != "%":
            unit = ""  # a format may call the devices anything
        try:
            # A workbook's format may name a currency in any way, since no slip of the hand can put it there.
            money = isinstance(cell, Formatted) and role in MONEY and not re.search("(?i)%|db", unit)
            if unit and not is_own_unit(role, unit) and (not money or wrong_unit(role, unit)):
                raise ValueError(f"must be a finite number, not {shown(cell)}; convert it, and drop {shown(unit)}")
            if role in MONEY:
                self.sheet.check_currency(role, re.split("/|per ", unit)[0].strip())
            number = self.sheet.number(written, whole=role == "count")
            if role == "count":
                return numerals.whole(number, 0, limits.SOLVE_USERS)
            return numerals.real(number, -100, 300) if role == "snr_db" else numerals.real(number, positive=True)
        except InputError:
            raise
        except ValueError as problem:
            raise ValueError(f"{role}: {problem}") from None

    def _device(self, cells: list[Cell]) -> Device | None:
        try:
            numbers: dict[str, Any] = {role: self._number(role, cells[at]) for role, at in self._numeric.items()}
        except ValueError as problem:
            if self._has_only_units(cells):
                self.places.check_units(cells)
                return None
            if self._conflict and not str(problem).startswith("count"):
                raise ValueError(self._conflict) from None
            raise
        theta = numbers.get("type", 0)
        if "snr_db" in numbers:
            from_link = self._from_link(numbers.get("valuation") or self.valuation, numbers["snr_db"])
            if theta and not isclose(theta, from_link, rel_tol=0.01):
                raise ValueError(self._conflict)
            theta = theta or from_link
        name = str(cells[self.columns["name"]]) if "name" in self.columns else ""
        return Device(theta, numbers.get("count", 1), name, numbers, cells)

    def _has_only_units(self, cells: list[Cell]) -> bool:
        units = {role: str(cells[at]).strip("()[]-–") for role, at in self._numeric.items()}
        return any(units.values()) and all(
            not unit or cells[at] == self.sheet.headings[at] or (is_own_unit(role, unit) and not amount(unit))
            for (role, unit), at in zip(units.items(), self._numeric.values(), strict=True)
        )

    def read(self) -> DeviceList:
        sheet, sums = self.sheet, Sums(self.sheet, self.columns.get("count"), self.columns.get("name"))
        counts, names, total, rows, filled = Counter[float](), [], 0, 0, 0
        described: list[tuple[int, Device]] = []
        used = [*self.columns.values(), *self.attributes.values(), *self.places.columns.values()]
        for line, device in sheet.read(used, self._device, sums.drops):
            sums.add(line, device.numbers.values(), device.devices)
            counts[device.theta] += device.devices
            total, rows = total + device.devices, rows + 1
            if not device.numbers.get("valuation"):
                filled += 1
            if len(counts) > limits.TYPES:
                raise sheet.error(line, f"passes the limit of {limits.TYPES:,} distinct types; use fewer digits")
            if device.name and device.devices and total <= limits.MESA_USERS:
                names.append((device.name, device.theta, device.devices))
            if (self.attributes or self.places.columns) and device.devices:
                described.append((line, device))
        if not 0 < total <= limits.SOLVE_USERS:
            raise sheet.error(0, f"lists {total:,} devices; it must list from 1 to the limit of {limits.SOLVE_USERS:,}")
        sums.finish()
        types = sorted(counts)
        users: dict[str, Any] = {"types": types, "counts": [counts[theta] for theta in types]}
        if names and total <= limits.MESA_USERS:  # only Mesa agents have names
            users["names"] = names
        if len(described) > limits.MESA_USERS:
            remedy = "Merge equal devices with a `count` column"
            raise sheet.error(0, f"passes the limit of {limits.MESA_USERS:,} rows with attributes or places. {remedy}")
        described.sort(key=lambda row: not row[1].name)  # named rows first, as in users.names
        first_columns = [[device.theta, device.devices] for _, device in described]
        cells = [(line, device.cells) for line, device in described]
        if self.attributes:
            users["attributes"] = read_table(sheet, self.attributes, first_columns, cells)
        if self.places.columns:
            users["places"] = self.places.table(first_columns, cells)
        summary = self._summary(rows, total, filled, kinds_of(users.get("attributes")))
        return DeviceList(users, "\n".join([summary, *sheet.account()]))

    def _summary(self, rows: int, total: int, filled: int, kinds: dict[str, str]) -> str:
        heading = {role: shown(self.sheet.headings[at]) for role, at in self.columns.items()}
        theta = heading.get("type")
        if theta is None:
            valuation = heading.get("valuation", f"users.valuation = {self.valuation}")
            if filled and "valuation" in heading:
                valuation += f" (users.valuation in {counted(filled, 'row')})"
            theta = f"{valuation} and {heading['snr_db']} in dB"
        parts = [f"θ from {theta}", f"counts from {heading['count']}" if "count" in heading else "one device a row"]
        parts += [f"names from {heading['name']}"] if "name" in heading else []
        parts += self.places.summary()
        if kinds:
            parts.append(f"attributes {', '.join(f'{shown(name)} as {kind}' for name, kind in kinds.items())}")
        return f"Read {self.sheet.source}: {counted(rows, 'row')}, {counted(total, 'device')}; {'; '.join(parts)}."
