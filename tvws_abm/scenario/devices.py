"""Device lists: which column holds what, and from the rows to the types, counts and names of users."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from functools import lru_cache, partial
from math import isclose
from pathlib import Path
from typing import Any, NamedTuple

from tvws_abm import limits
from tvws_abm.errors import InputError
from tvws_abm.files import numerals
from tvws_abm.files.sums import Sums
from tvws_abm.files.tables import CURRENCY, HEADER_WITHIN, Frame, NoValue, Sheet, amount, listed, open_sheet
from tvws_abm.files.workbooks import Cell, Formatted
from tvws_abm.scenario.attributes import FIRST_COLUMNS, Table, checked_table, is_text, kinds_of
from tvws_abm.scenario.own_values import is_number
from tvws_abm.text.words import counted, key_name, shown
from tvws_abm.theory.market import type_from_link

NONE = "none"  # in `users.columns`: no column has this role
NAMED, EXACT, ALIKE, ABSENT = range(4)  # how sure it is that a column has a role
_THINGS = "(device|user|unit|link|node|radio|terminal|station|su|cpe)s"
_COUNT = "(counts?|qty|quantity)"
# Each role's look-alikes. They match a heading's words, joined by "_", without the unit in brackets.
_ROLES = {
    "type": r"((user|su)_)?type(_(theta|θ))?|theta|θ",
    "valuation": r"((user|device|link)_)?valuation(_w|_per_\w+)?|willingness_to_pay|wtp",
    "snr_db": r"((link|mean|avg|average|median|measured)_)?(si?nr|signal_to_noise(_ratio)?)(_in)?(_db)?",
    "count": rf"({_THINGS}?_?)?{_COUNT}|((number|no|nr|num|n|total|{_COUNT})_?(of_?)?)?{_THINGS}",
    "name": r"(\w+_)?name|device",
}
_HINTS_AT_COUNTS = rf"n|num|number|amount|(\w+_)?({_COUNT}|{_THINGS}|anzahl|cantidad|nombre_de|quantité)(_\w+)?"
# Each role's own unit, and its spellings. Money may be in any unit, but what it buys must be in ours.
_UNITS = {
    "type": ("MHz", r"(?i:mhz|megahertz)"),
    "valuation": ("Mbit/s", r"(?!MBp)(?i:m(ega)?(bps|bits?(/s(ec)?)?))|[Mm]b/s"),
    "snr_db": ("dB", r"(?i:(in )?db|snr_db|si?nr)"),
    "count": ("single devices", rf"(?i:n|#|pcs|pieces|count|{_THINGS})"),
}
_MONEY = ("type", "valuation")
_PER_WHAT = re.compile(
    r"(?<![a-z])(?:(?:[kmgt]i?|kilo|mega|giga)?(?:hz|hertz|bps|bits?|bytes?)|[kmgt]i?b"
    r"|(?<=per[ _])channel|(?<=/)channel)(?:/s(?:ec)?)?(?![a-z])",
    re.IGNORECASE,
)
_BRACKETS = re.compile(r"[(\[（【](.*?)[)\]）】]")
_NO_VALUE = re.compile(r"[-–—?.]*|n[/.]?a\.?|#n/a|none|null|missing", re.IGNORECASE)


class DeviceList(NamedTuple):
    users: dict[str, Any]  # the `users` keys that it stands for: `types`, `counts`, and any `names` and `attributes`
    summary: str  # what was read, in one line, and a line for each thing that was left out or is doubtful


class Device(NamedTuple):
    """One row."""

    theta: float
    devices: int
    name: str
    numbers: dict[str, float]  # by role; a valuation is 0 where `users.valuation` stands in
    attributes: list[Cell]


def read_devices(
    file: Path | Frame,
    sheet: str | None,
    columns: dict[str, str],
    valuation: float | None,
    attributes: Sequence[str] = (),
) -> DeviceList:
    version = None
    if isinstance(file, Path):
        status = file.stat()
        version = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return _read_once(file, version, sheet, tuple(columns.items()), valuation, tuple(attributes))


@lru_cache(maxsize=4)
def _read_once(
    file: Path | Frame, _: object, title: str | None, columns: Any, valuation: float | None, attributes: tuple[str, ...]
) -> DeviceList:
    """A sweep asks for the same file again and again."""
    given, remedies = dict(columns), ("Merge equal devices with a `count` column.", "To read another, set users.sheet")
    sheet = open_sheet(file, partial(_header_score, given), title, *remedies)
    places = _find_columns(sheet, given, valuation is not None)
    return _Reader(sheet, places, valuation, {name: _find_attribute(sheet, name) for name in attributes}).read()


@lru_cache(maxsize=1000)
def _words(heading: str) -> str:
    heading = re.sub(r"#\s*(?=of\b)", "no ", key_name(_BRACKETS.sub(" ", heading) or heading).replace("_", " "))
    return "_".join(re.findall(r"[^\W_]+", heading))


def _fit(heading: str, role: str, given: Mapping[str, str]) -> tuple[int, bool]:
    """How sure it is that a column has a role, and whether its unit had to be left out for that. Less is better."""
    name, words = key_name(heading), _words(heading)
    if role in given and key_name(given[role]) in (name, words):
        return NAMED, key_name(given[role]) != name
    if role in given or any(key_name(wanted) in (name, words) for wanted in given.values()):
        return ABSENT, False
    if key_name(re.sub(r"[()\[\]#]", " ", heading)) == role:
        return EXACT, False
    if words == role == "valuation":  # which is expected to have a unit
        return EXACT, True
    return ALIKE if re.fullmatch(_ROLES[role], words) else ABSENT, False


def _best_fits(headings: list[str], role: str, given: Mapping[str, str]) -> tuple[int, list[int]]:
    fits = [_fit(heading[:200], role, given) for heading in headings[:1000]]
    best = min(fits, default=(ABSENT, False))
    return best[0], [at for at, fit in enumerate(fits) if fit == best and best[0] != ABSENT]


def _header_score(given: Mapping[str, str], headings: list[str]) -> tuple[int, int, int] | None:
    """Of the lines that say where θ is, the one that names the most columns is the header."""
    if not any(_best_fits(headings, role, given)[1] for role in ("type", "snr_db")):
        return None
    ranks = [_best_fits(headings, role, given)[0] for role in _ROLES]
    return ranks.count(NAMED), -ranks.count(ABSENT), ranks.count(EXACT)


def _find_columns(sheet: Sheet, given: Mapping[str, str], has_valuation: bool) -> dict[str, int]:
    """The place of each role's column. `given` is `users.columns`, and `has_valuation` is about `users.valuation`."""
    headings, error = sheet.headings, partial(sheet.error, sheet.header_line)
    ranks, places = dict.fromkeys(_ROLES, ABSENT), {}
    for role in _ROLES if sheet.found else ():
        rank, found = _best_fits(headings, role, given)
        if found := [at for at in found if rank < ALIKE or role == "name" or sheet.has_a_number(at)]:
            ranks[role], places[role] = rank, found
        elif role in given and key_name(given[role]) != NONE:
            named = f"{shown(given[role])}, which users.columns.{role} names"
            raise error(f"has no heading {named}. It has {listed(headings)}")
    if not places.keys() & {"type", "snr_db"}:
        raise error(
            f"no header was found in the first {HEADER_WITHIN} lines. It needs numbers under `type`, or under "
            f"`valuation` and `snr_db`, but this line has {listed(headings) or 'nothing'}. Say which heading holds "
            "what with users.columns, such as {snr_db: Link quality, count: Qty}"
        )
    for role in _outranked(ranks, has_valuation):
        places.pop(role, None)
    if has_valuation and "snr_db" not in places:
        raise error("users.valuation needs a column of SNRs, but θ is given; drop the key, or set users.columns.type")
    if "snr_db" in places and "valuation" not in places and not has_valuation:
        remedy = "Set users.valuation to give all devices one, or name its column in users.columns"
        raise error(f"has SNRs but no valuation among {listed(headings)}. {remedy}")

    for role, found in places.items():
        if found[1:] and (role != "name" or ranks[role] < ALIKE):
            twice = f"the column `{role}` is given twice, as {listed([headings[at] for at in found])}"
            raise error(f"{twice}; keep one, or name one in users.columns")
        if role != "name" and (problem := _wrong_unit(role, headings[found[0]])):
            raise error(problem)
    columns = {role: found[0] for role, found in places.items()}
    if len(set(columns.values())) < len(columns):
        raise error("users.columns gives one heading two roles; change one")
    _check_unused(sheet, columns, given)
    return columns


def _find_attribute(sheet: Sheet, name: str) -> int:
    """It is named as a role's column is in `users.columns`."""
    _, found = _best_fits(sheet.headings, "name", {"name": name})
    if len(found) != 1:
        problem = f"has {'more than one' if found else 'no'} heading {shown(name)}, which users.attributes names"
        raise sheet.error(sheet.header_line, f"{problem}. It has {listed(sheet.headings)}")
    return found[0]


def _outranked(ranks: dict[str, int], has_valuation: bool) -> list[str]:
    """θ is a column of its own, or follows from a valuation and an SNR. If neither is surer, they must agree."""
    link = max(ranks["snr_db"], EXACT if has_valuation else ranks["valuation"])
    if ranks["snr_db"] != ABSENT and NAMED in (ranks["snr_db"], ranks["valuation"]):
        link = NAMED
    if link == ranks["type"]:
        return []
    return ["type"] if link < ranks["type"] else ["valuation", "snr_db"]


def _wrong_unit(role: str, heading: str) -> str | None:
    wanted, spellings = _UNITS[role]
    for unit in (_PER_WHAT if role in _MONEY else _BRACKETS).findall(heading):
        if re.fullmatch(spellings, unit.strip()):
            continue
        if role not in _MONEY:
            remedy = f"Convert it if need be and drop {shown(unit)}, or choose with users.columns.{role}"
            return f"{shown(heading)} may not be in {wanted}. {remedy}"
        remedy = "Convert it, and change the heading"
        if re.fullmatch(_UNITS["type"][1], unit):
            remedy = f"A worth per MHz is θ itself: set users.columns.type to {shown(heading)}"
        return f"{shown(heading)} is per {unit}, not per {wanted}. {remedy}"
    return None


def _is_own_unit(role: str, unit: str) -> bool:
    spellings = _UNITS[role][1]
    return bool(re.fullmatch(rf"{CURRENCY}|\S*? ?(/|per) ?({spellings})" if role in _MONEY else spellings, unit))


def _check_unused(sheet: Sheet, columns: dict[str, int], given: Mapping[str, str]) -> None:
    """Passing over a column of counts or valuations would change the market."""
    error = partial(sheet.error, sheet.header_line)
    for role in ("count",) if "type" in columns else ("count", "valuation"):
        if role not in columns and role not in given and (unheaded := sheet.unheaded()):
            raise error(f"{unheaded}, or set users.columns.{role} to {NONE} if it is not needed")
    if "count" in columns or "count" in given:
        return
    possible = []
    for at, heading in enumerate(sheet.headings):
        if heading and at not in columns.values() and at in sheet.numbers and all(map(_is_whole, sheet.numbers[at])):
            words = _words(heading)
            misspelled = words.startswith("c") and get_close_matches(words, ["count"], cutoff=0.8)
            if re.fullmatch(_HINTS_AT_COUNTS, words) or (misspelled and words not in ("country", "county", "court")):
                remedy = f"Set users.columns.count to {shown(heading)} if so, and to {NONE} if not"
                raise error(f"the column {shown(heading)} may hold counts. {remedy}")
            possible.append(heading)
    if possible:
        sheet.note(f"Each row counts as one device; users.columns.count could name {listed(possible)}")


def _is_whole(number: Cell) -> bool:
    return bool(re.fullmatch(r"\d+(\D\d{3})*([.,]0+)?", str(number)))


class _Reader:
    def __init__(
        self, sheet: Sheet, columns: dict[str, int], valuation: float | None, attributes: dict[str, int]
    ) -> None:
        self.sheet, self.columns, self.valuation, self.attributes = sheet, columns, valuation, attributes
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
            raise NoValue(f"{role}: has no value; fill it in or remove the row{default}")
        written, unit = amount(cell) or (cell, "")
        try:
            # A workbook's format may name a currency in any way, since no slip of the hand can put it there.
            money = isinstance(cell, Formatted) and role in _MONEY and not re.search("(?i)%|db", unit)
            if unit and not _is_own_unit(role, unit) and (not money or _wrong_unit(role, unit)):
                raise ValueError(f"must be a finite number, not {shown(cell)}; convert it, and drop {shown(unit)}")
            if role in _MONEY:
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
        return Device(theta, numbers.get("count", 1), name, numbers, [cells[at] for at in self.attributes.values()])

    def _has_only_units(self, cells: list[Cell]) -> bool:
        units = {role: str(cells[at]).strip("()[]-–") for role, at in self._numeric.items()}
        return any(units.values()) and all(
            not unit or cells[at] == self.sheet.headings[at] or (_is_own_unit(role, unit) and not amount(unit))
            for (role, unit), at in zip(units.items(), self._numeric.values(), strict=True)
        )

    def read(self) -> DeviceList:
        sheet, sums = self.sheet, Sums(self.sheet, self.columns.get("count"), self.columns.get("name"))
        counts, names, total, rows, filled = Counter[float](), [], 0, 0, 0
        described: list[tuple[int, Device]] = []
        for line, device in sheet.read([*self.columns.values(), *self.attributes.values()], self._device, sums.drops):
            sums.add(line, device.numbers.values(), device.devices)
            counts[device.theta] += device.devices
            total, rows = total + device.devices, rows + 1
            if not device.numbers.get("valuation"):
                filled += 1
            if len(counts) > limits.TYPES:
                raise sheet.error(line, f"passes the limit of {limits.TYPES:,} distinct types; use fewer digits")
            if device.name and device.devices and total <= limits.MESA_USERS:
                names.append((device.name, device.theta, device.devices))
            if self.attributes and device.devices:
                described.append((line, device))
        if not 0 < total <= limits.SOLVE_USERS:
            raise sheet.error(0, f"lists {total:,} devices; it must list from 1 to the limit of {limits.SOLVE_USERS:,}")
        sums.finish()
        types = sorted(counts)
        users: dict[str, Any] = {"types": types, "counts": [counts[theta] for theta in types]}
        if names and total <= limits.MESA_USERS:  # only Mesa agents have names
            users["names"] = names
        if described:
            users["attributes"] = self._attribute_table(described)
        summary = self._summary(rows, total, filled, kinds_of(users.get("attributes")))
        return DeviceList(users, "\n".join([summary, *sheet.account()]))

    def _attribute_table(self, described: list[tuple[int, Device]]) -> Table:
        if len(described) > limits.MESA_USERS:
            problem = f"passes the limit of {limits.MESA_USERS:,} rows with users.attributes; set that key to null"
            raise self.sheet.error(0, problem)
        described.sort(key=lambda row: not row[1].name)  # as the names are dealt
        table: Table = [[device.theta, device.devices, *device.attributes] for _, device in described]
        for at, name in enumerate(self.attributes, len(FIRST_COLUMNS)):
            if is_text(column := [row[at] for row in table]):
                filled = {line: cell for (line, _), cell in zip(described, column, strict=True) if cell != ""}
                words = [line for line, cell in filled.items() if not is_number(cell)]
                if 2 * len(words) < len(filled):
                    self.sheet.note(f"{shown(name)} is mostly numbers, but is read as text for its other cells", *words)
                if {str(cell).lower() for cell in filled.values()} in ({"true", "false"}, {"false"}):
                    problem = f"{shown(name)} is text, in which even 'false' passes an `if`; use 1 and 0 for a flag"
                    self.sheet.note(problem, *(line for line, cell in filled.items() if str(cell).lower() == "false"))
                continue
            marks = {numerals.decimal_mark(cell) for cell in column if isinstance(cell, str)} - {None}
            read = partial(numerals.parse, mark=marks.pop()) if len(marks) == 1 else self.sheet.number
            for (line, _), row in zip(described, table, strict=True):
                try:
                    row[at] = read(row[at]) if isinstance(row[at], str) and row[at] else row[at]
                except ValueError as problem:
                    raise self.sheet.error(line, f"{name}: {problem}") from None
        return checked_table([[*FIRST_COLUMNS, *self.attributes], *table])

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
        if kinds:
            parts.append(f"attributes {', '.join(f'{shown(name)} as {kind}' for name, kind in kinds.items())}")
        return f"Read {self.sheet.source}: {counted(rows, 'row')}, {counted(total, 'device')}; {'; '.join(parts)}."
