"""Device lists: from the rows of a table to the types, counts and names of users."""

import logging
import re
from collections import Counter
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

from tvws_abm.errors import InputError
from tvws_abm.scenario import limits, numerals
from tvws_abm.scenario.headings import find_columns, header_score
from tvws_abm.scenario.sheets import Cell, is_remark, open_sheet
from tvws_abm.scenario.subtotals import Subtotals
from tvws_abm.scenario.text import lines_in_words, shown
from tvws_abm.theory.market import type_from_link

log = logging.getLogger(__name__)

_NO_VALUE = re.compile(r"[-–—?.]*|n[/.]?a\.?|#n/a|none|null|missing", re.IGNORECASE)
_CURRENCY = re.compile(r"[$€£¥₹]")


class DeviceList(NamedTuple):
    users: dict[str, Any]  # the `users` keys that it stands for: `types`, `counts` and, if it has any, `names`
    summary: str  # what was read, in one line


def read_devices(path: Path, columns: dict[str, str], valuation: float | None) -> DeviceList:
    status = path.stat()
    version = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return _read_once(path, version, tuple(columns.items()), valuation)


@lru_cache(maxsize=4)
def _read_once(
    path: Path, version: object, columns: tuple[tuple[str, str], ...], valuation: float | None
) -> DeviceList:
    """A sweep asks for the same file again and again."""
    return _Reader(path, dict(columns), valuation).read()


class _NoValue(Exception):
    """A cell is empty, or has a dash or the like. The text is its role."""


class _Reader:
    def __init__(self, path: Path, given: dict[str, str], valuation: float | None) -> None:
        self.sheet = open_sheet(path, partial(header_score, given), "Merge equal devices with a `count` column.")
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
