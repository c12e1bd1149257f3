"""Device lists: which column holds what, and from the rows to the types, counts and names of users."""

import logging
import re
from collections import Counter
from collections.abc import Mapping
from difflib import get_close_matches
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

from tvws_abm import limits
from tvws_abm.errors import InputError
from tvws_abm.files import numerals
from tvws_abm.files.tables import HEADER_WITHIN, Cell, Frame, Sheet, Subtotals, is_remark, open_sheet
from tvws_abm.text.words import key_name, lines_in_words, shown
from tvws_abm.theory.market import type_from_link

log = logging.getLogger(__name__)


ROLES = ("type", "valuation", "snr_db", "count", "name")
NONE = "none"  # in `users.columns`: no column has this role
_THINGS = "(device|user|unit|link|node|radio|terminal|station|su|cpe)s"
# Each matches a heading's words, joined by "_", without the unit in brackets.
_USUAL = {
    "type": r"((user|su)_)?type(_(theta|θ))?|theta|θ",
    "valuation": r"((user|device|link)_)?valuation(_w|_per_\w+)?|willingness_to_pay|wtp",
    "snr_db": r"((link|mean|avg|average|median|measured)_)?(si?nr|signal_to_noise(_ratio)?)(_in)?(_db)?",
    "count": rf"({_THINGS}?_)?(counts?|qty|quantity)|((number|no|nr|num|n|count|qty|quantity|total)_(of_)?)?{_THINGS}",
    "name": r"(\w+_)?name|device",
}
_ALLOWED_UNITS = {"snr_db": r"(in )?db", "count": rf"n|#|pcs|pieces|{_THINGS}"}
# Money may be in any unit, but what it buys must be in ours. A pattern for all such units, and one for our own.
_PER_WHAT = (
    r"(?<![a-z])(?:(?:[kmgt]i?|kilo|mega|giga)?(?:hz|hertz|bps|bits?|bytes?)|[kmgt]i?b"
    r"|(?<=per[ _])channel|(?<=/)channel)(?:/s(?:ec)?)?(?![a-z])"
)
_OWN_UNIT = {
    "valuation": ("Mbit/s", r"(?i:m(ega)?(bps|bits?(/s(ec)?)?))|[Mm]b/s"),
    "type": ("MHz", r"(?i:mhz|megahertz)"),
}
_HINTS_AT_COUNTS = (
    rf"n|num|number|amount|(\w+_)?(counts?|qty|quantity|{_THINGS}|anzahl|cantidad|nombre_de|quantité)(_\w+)?"
)
_BRACKETS = re.compile(r"[(\[（【](.*?)[)\]）】]")


def _words(heading: str) -> str:
    heading = re.sub(r"#\s*(?=of\b)", "no ", key_name(_BRACKETS.sub(" ", heading) or heading).replace("_", " "))
    return "_".join(re.findall(r"[^\W_]+", heading))


def _same(heading: str, given: str) -> bool:
    return key_name(heading) == key_name(given) or (bool(_words(heading)) and _words(heading) == key_name(given))


def _candidates(headings: list[str], role: str, given: Mapping[str, str]) -> list[int]:
    """The columns that could have a role. Its own name, spelled out, wins over the others."""
    if role in given:
        exact = [at for at, heading in enumerate(headings) if key_name(heading) == key_name(given[role])]
        return exact or [at for at, heading in enumerate(headings) if _same(heading, given[role])]
    free = [at for at, heading in enumerate(headings) if not any(_same(heading, name) for name in given.values())]
    named = [at for at in free if key_name(re.sub(r"[()\[\]#]", " ", headings[at])) == role]
    return named or [at for at in free if re.fullmatch(_USUAL[role], _words(headings[at]))]


def header_score(given: Mapping[str, str], headings: list[str]) -> tuple[int, int] | None:
    """Of the lines that say where θ is, the one that names the most columns is the header."""
    headings = [heading[:200] for heading in headings[:1000]]
    found = {role for role in ROLES if _candidates(headings, role, given)}
    return (len(found & given.keys()), len(found)) if found & {"type", "snr_db"} else None


def _listed(headings: list[str]) -> str:
    return ", ".join(shown(heading) for heading in headings[:12] if heading) + ", …" * (len(headings) > 12)


def find_columns(sheet: Sheet, given: Mapping[str, str], has_valuation: bool) -> dict[str, int]:
    """The place of each role's column. `given` is `users.columns`, and `has_valuation` is about `users.valuation`."""
    headings = sheet.headings
    if not sheet.found:
        raise InputError(
            f"{sheet.source}: no header was found in its first {HEADER_WITHIN} lines. It needs `type`, or `valuation` "
            f"and `snr_db`, but line {sheet.header_line} has {_listed(headings) or 'nothing'}. Say which heading "
            "holds what with users.columns, such as {snr_db: Link quality, count: Qty}."
        )
    columns = {}
    for role in ROLES:
        places = _candidates(headings, role, given)
        if role in given and not places and key_name(given[role]) != NONE:
            problem = (
                f"has no heading {shown(given[role])}, which users.columns.{role} names. It has {_listed(headings)}"
            )
            raise sheet.error(sheet.header_line, problem)
        alike = len({key_name(headings[at]) for at in places}) < len(places)
        if len(places) == 1 or (places and role == "name" and not alike):
            columns[role] = places[0]
        elif places and not (role in ("valuation", "snr_db") and "type" in given):
            twice = f"the column `{role}` is given twice, as {_listed([headings[at] for at in places])}"
            raise sheet.error(sheet.header_line, f"{twice}; keep one, or name one in users.columns")
    if len(set(columns.values())) < len(columns):
        raise sheet.error(sheet.header_line, "users.columns gives one heading two roles; change one")
    _keep_one_source(sheet, columns, given, has_valuation)
    _check_units(sheet, columns)
    _check_what_money_buys(sheet, columns)
    _check_unused(sheet, columns, given)
    return columns


def _keep_one_source(sheet: Sheet, columns: dict[str, int], given: Mapping[str, str], has_valuation: bool) -> None:
    """θ is a column of its own, or follows from a valuation and an SNR."""
    link = {"valuation", "snr_db"}
    chosen = {role for role in given if role in columns}
    if "type" in columns and "snr_db" in columns and ("valuation" in columns or has_valuation):
        if ("type" in chosen) == bool(link & chosen):
            one, other = (shown(sheet.headings[columns[role]]) for role in ("type", "snr_db"))
            remedy = f"keep one of the two, or set users.columns.type to {one} or to {NONE}"
            raise sheet.error(sheet.header_line, f"{one} and the valuation with {other} both give θ; {remedy}")
        if "type" not in chosen:
            del columns["type"]
    elif "snr_db" in chosen and "type" not in chosen:
        columns.pop("type", None)
    if "type" in columns:
        if has_valuation:
            raise sheet.error(sheet.header_line, "users.valuation needs a column of SNRs, but θ is given; drop the key")
        for role in link:
            columns.pop(role, None)
    elif "valuation" not in columns and not has_valuation:
        remedy = "Set users.valuation to give all devices one, or name its column in users.columns"
        raise sheet.error(sheet.header_line, f"has SNRs but no valuation among {_listed(sheet.headings)}. {remedy}")


def _check_units(sheet: Sheet, columns: dict[str, int]) -> None:
    for role in _ALLOWED_UNITS.keys() & columns.keys():
        heading = sheet.headings[columns[role]]
        for unit in _BRACKETS.findall(heading):
            if not re.fullmatch(f"{_ALLOWED_UNITS[role]}|{role}|si?nr", unit.strip().casefold()):
                wanted = "dB" if role == "snr_db" else "single devices"
                problem = f"{shown(heading)} may not be in {wanted}. Convert it if need be, and drop {shown(unit)}"
                raise sheet.error(sheet.header_line, problem)


def _check_what_money_buys(sheet: Sheet, columns: dict[str, int]) -> None:
    for role in _OWN_UNIT.keys() & columns.keys():
        heading, (wanted, spellings) = sheet.headings[columns[role]], _OWN_UNIT[role]
        for unit in re.findall(_PER_WHAT, heading, re.IGNORECASE):
            if not re.fullmatch(spellings, unit) or unit.startswith("MBp"):  # a capital B is for bytes
                remedy = "Convert it, and change the heading"
                if role == "valuation" and re.fullmatch(_OWN_UNIT["type"][1], unit):
                    remedy = f"A worth per MHz is θ itself: set users.columns.type to {shown(heading)}"
                raise sheet.error(sheet.header_line, f"{shown(heading)} is per {unit}, not per {wanted}. {remedy}")


def _check_unused(sheet: Sheet, columns: dict[str, int], given: Mapping[str, str]) -> None:
    unused = [heading for at, heading in enumerate(sheet.headings) if heading and at not in columns.values()]
    for heading in unused if "count" not in columns and "count" not in given else ():
        # Passing over a column of counts would silently make every row one device.
        words = _words(heading)
        misspelled = words.startswith("c") and get_close_matches(words, ["count"], cutoff=0.8)
        if re.fullmatch(_HINTS_AT_COUNTS, words) or (misspelled and words not in ("country", "county", "court")):
            remedy = f"Set users.columns.count to {shown(heading)} if so, and to {NONE} if not"
            raise sheet.error(sheet.header_line, f"the column {shown(heading)} may hold counts. {remedy}")
    if unused:
        log.warning("%s: these columns are not used: %s.", sheet.source, _listed(unused))


_NO_VALUE = re.compile(r"[-–—?.]*|n[/.]?a\.?|#n/a|none|null|missing", re.IGNORECASE)
_CURRENCY = re.compile(r"[$€£¥₹]")


class DeviceList(NamedTuple):
    users: dict[str, Any]  # the `users` keys that it stands for: `types`, `counts` and, if it has any, `names`
    summary: str  # what was read, in one line


def read_devices(file: Path | Frame, sheet: str | None, columns: dict[str, str], valuation: float | None) -> DeviceList:
    version = None
    if isinstance(file, Path):
        status = file.stat()
        version = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return _read_once(file, version, sheet, tuple(columns.items()), valuation)


@lru_cache(maxsize=4)
def _read_once(
    file: Path | Frame,
    version: object,
    sheet: str | None,
    columns: tuple[tuple[str, str], ...],
    valuation: float | None,
) -> DeviceList:
    """A sweep asks for the same file again and again."""
    return _Reader(file, sheet, dict(columns), valuation).read()


class _NoValue(Exception):
    """A cell is empty, or has a dash or the like. The text is its role."""


class _Reader:
    def __init__(self, path: Path | Frame, sheet: str | None, given: dict[str, str], valuation: float | None) -> None:
        self.sheet = open_sheet(path, partial(header_score, given), "Merge equal devices with a `count` column.", sheet)
        self.columns, self.valuation = find_columns(self.sheet, given, valuation is not None), valuation
        self._sources = [at for role, at in self.columns.items() if role not in ("count", "name")]
        self._known: dict[tuple[Cell, ...], float] = {}
        self._currencies: set[str] = set()

    @cached_property
    def _mark(self) -> str | None:
        return self.sheet.decimal_mark([at for role, at in self.columns.items() if role != "name"])

    def _number(self, role: str, cell: Cell) -> float:
        mark: str | None = "."
        if isinstance(cell, str):
            if _NO_VALUE.fullmatch(cell):
                raise _NoValue(role)
            cell = self._without_unit(role, cell)
            if numerals.is_ambiguous(cell) and (mark := self._mark) is None and self._suggests_decimal_commas():
                numerals.parse(cell, None)
        if role == "count":
            return numerals.whole(cell, 0, limits.SOLVE_USERS, mark=mark)
        return (
            numerals.real(cell, -100, 300, mark=mark)
            if role == "snr_db"
            else numerals.real(cell, positive=True, mark=mark)
        )

    def _suggests_decimal_commas(self) -> bool:
        return self.sheet.delimiter == ";" and len(self.sheet.headings) > 1

    def _without_unit(self, role: str, text: str) -> str:
        if role in ("type", "valuation") and (signs := _CURRENCY.findall(text)):
            self._currencies.update(signs)
            if len(self._currencies) > 1:
                raise ValueError(f"mixes the currencies {' and '.join(sorted(self._currencies))}; convert to one")
            return _CURRENCY.sub("", text).strip()
        return numerals.without_unit(text, "dB") if role == "snr_db" else text

    def _value(self, role: str, cells: list[Cell]) -> float:
        try:
            return self._number(role, cells[self.columns[role]])
        except InputError:
            raise
        except ValueError as problem:
            raise ValueError(f"{role}: {problem}") from None

    def _lacks_valuation(self, cells: list[Cell]) -> bool:
        return "valuation" not in self.columns or bool(_NO_VALUE.fullmatch(str(cells[self.columns["valuation"]])))

    def _theta(self, cells: list[Cell]) -> float:
        written = tuple([cells[at] for at in self._sources])
        if (theta := self._known.get(written)) is None:
            if "type" in self.columns:
                theta = self._value("type", cells)
            else:
                stand_in = self.valuation if self._lacks_valuation(cells) else None
                theta = type_from_link(stand_in or self._value("valuation", cells), self._value("snr_db", cells))
                theta = numerals.real(theta, positive=True)
            if len(self._known) < limits.TYPES:
                self._known[written] = theta
        return theta

    def _count(self, cells: list[Cell]) -> int:
        cell = cells[self.columns["count"]] if "count" in self.columns else "1"
        quick = isinstance(cell, str) and cell.isdecimal() and len(cell) < 9
        return int(cell) if quick else int(self._value("count", cells))

    def read(self) -> DeviceList:
        sheet, subtotals = self.sheet, Subtotals(self.sheet, self.columns)
        counts, names, total, rows, filled = Counter[float](), [], 0, 0, 0
        remarks: list[int] = []
        lacking: dict[str, list[int]] = {}
        for line, cells in sheet.rows():
            try:
                if subtotals.passes_over(line, cells, self._count):
                    continue
                theta, count = self._theta(cells), self._count(cells)
            except InputError:
                raise
            except (_NoValue, ValueError) as problem:
                if isinstance(problem, ValueError) and not is_remark(cells):
                    raise sheet.error(line, str(problem)) from None
                if not is_remark(cells):
                    lacking.setdefault(str(problem), []).append(line)
                continue
            if is_remark(cells):
                remarks.append(line)
            subtotals.add(line, count)
            counts[theta] += count
            total, rows, filled = (
                total + count,
                rows + 1,
                filled + bool(self.valuation and self._lacks_valuation(cells)),
            )
            if len(counts) > limits.TYPES:
                raise sheet.error(
                    line, f"passes the limit of {limits.TYPES:,} distinct types; round them to fewer digits"
                )
            name = str(cells[self.columns["name"]]) if "name" in self.columns else ""
            if name and count and total <= limits.MESA_USERS:
                names.append((name, theta, count))
        self._check(lacking, total)
        subtotals.note()
        if remarks:
            log.warning(
                "%s: read as devices, and not as comments, in spite of the #: %s.",
                sheet.source,
                lines_in_words(remarks),
            )
        types = sorted(counts)
        users: dict[str, Any] = {"types": types, "counts": [counts[theta] for theta in types]}
        # Only Mesa agents have names, so a list too long for them needs none.
        users |= {"names": names} if names and total <= limits.MESA_USERS else {}
        return DeviceList(users, self._summary(rows, total, filled))

    def _check(self, lacking: dict[str, list[int]], total: int) -> None:
        for role, lines in lacking.items():
            rows = f"{len(lines):,} rows ({lines_in_words(lines)}); fill them in or remove them" if lines[1:] else ""
            remedy = ", or set users.valuation" * (role == "valuation")
            remedy += ". A formula has one only once a spreadsheet has saved it" * (not self.sheet.delimiter)
            raise self.sheet.error(
                lines[0], f"{role}: has no value in {rows or 'this row; fill it in or remove it'}{remedy}"
            )
        if not 0 < total <= limits.SOLVE_USERS:
            problem = f"lists {total:,} devices; it must list from 1 to the limit of {limits.SOLVE_USERS:,}"
            raise InputError(f"{self.sheet.source}: {problem}.")

    def _summary(self, rows: int, total: int, filled: int) -> str:
        heading = {role: shown(self.sheet.headings[at]) for role, at in self.columns.items()}
        theta = heading.get("type")
        if theta is None:
            valuation = heading.get("valuation", f"users.valuation = {self.valuation}")
            if self.valuation and "valuation" in heading:
                valuation += f" (users.valuation in {filled:,} rows)"
            theta = f"{valuation} and {heading['snr_db']} in dB"
        parts = [f"θ from {theta}", f"counts from {heading['count']}" if "count" in heading else "one device a row"]
        parts += [f"names from {heading['name']}"] if "name" in heading else []
        read = f"{rows:,} row{'s' * (rows != 1)}, {total:,} device{'s' * (total != 1)}"
        return f"Read {self.sheet.source}: {read}; {'; '.join(parts)}."
