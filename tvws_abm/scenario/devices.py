"""Device lists: CSV files as spreadsheets and people save them."""

import csv
import logging
import re
from collections import Counter
from collections.abc import Iterator
from difflib import get_close_matches
from functools import cached_property, lru_cache
from itertools import islice
from pathlib import Path
from typing import Any

from tvws_abm.errors import InputError
from tvws_abm.scenario import limits, numerals
from tvws_abm.scenario.text import key_name, read_file, shown
from tvws_abm.theory.market import type_from_link

log = logging.getLogger(__name__)

_COLUMNS = ("type", "valuation", "snr_db", "count", "name")
_SOUNDS_LIKE_COUNT = {"n", "number", "qty", "quantity", "devices", "users"}
_HEADER_WITHIN = 100  # lines
_NEEDS = "It needs a header with `type`, or with `valuation` and `snr_db`; `count` and `name` are optional"


def read_devices(path: Path) -> dict[str, Any]:
    """The `users` keys that a device list stands for: `types`, `counts` and, if it has any, `names`."""
    status = path.stat()
    return _read_once(path, (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))


@lru_cache(maxsize=4)
def _read_once(path: Path, version: tuple[int, ...]) -> dict[str, Any]:
    """A sweep asks for the same file again and again."""
    return _DeviceList(path).users()


class _DeviceList:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.file = read_file(path, limits.DEVICE_FILE_BYTES, "Merge equal devices with a `count` column.")
        self.header_line, self.delimiter, self.headings = self._find_header()
        self.columns = self._find_columns()

    def error(self, line: int, problem: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {problem}.")

    def _find_header(self) -> tuple[int, str, list[str]]:
        """The widest of the lines that name the columns. What stands above it is a title."""
        headers = []
        for number, line in enumerate(islice(self.file.open(), _HEADER_WITHIN), 1):
            splits = [
                (mark, next(csv.reader([line[:100_000]], delimiter=mark, skipinitialspace=True))) for mark in ";,\t|"
            ]
            for delimiter, cells in sorted(splits, key=lambda split: -len(split[1])):
                headings = [key_name(re.sub(r"[()\[\]#]", " ", cell)) for cell in cells]
                if "type" in headings or {"valuation", "snr_db"} <= set(headings):
                    headers.append((number, delimiter, headings))
        if headers:
            return max(headers, key=lambda header: sum(heading in _COLUMNS for heading in set(header[2])))
        raise InputError(f"{self.path}: no header was found in its first {_HEADER_WITHIN} lines. {_NEEDS}.")

    def _find_columns(self) -> dict[str, int]:
        columns = {name: self.headings.index(name) for name in _COLUMNS if name in self.headings}
        for name in columns:
            if self.headings.count(name) > 1:
                raise self.error(self.header_line, f"the column `{name}` is given twice; keep one")
        if {"type", "valuation", "snr_db"} <= set(columns):
            raise self.error(self.header_line, "`type` and `valuation` with `snr_db` both give θ; keep one of the two")
        unknown = [heading for heading in self.headings if heading and heading not in columns]
        for heading in unknown:
            # Passing over a misspelled `count` would silently make every row one device.
            misspelled = get_close_matches(heading, ["count"], cutoff=0.8) and heading not in ("country", "county")
            if "count" not in columns and (
                misspelled or heading in _SOUNDS_LIKE_COUNT or "count" in heading.split("_")
            ):
                problem = (
                    f"the column {shown(heading)} may hold counts. Call it `count` if so, and something else if not"
                )
                raise self.error(self.header_line, problem)
        if unknown:
            log.warning("%s: these columns are not used: %s.", self.path, ", ".join(map(shown, unknown[:10])))
        if "type" in columns:
            return {name: at for name, at in columns.items() if name not in ("valuation", "snr_db")}
        return columns

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """The non-empty rows below the header, each as wide as the header."""
        lines = islice(self.file.open(newline=""), self.header_line, None)
        # Spaces may stand between a closing quote and the delimiter, so the reader cannot be strict.
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        width = max(at for at, heading in enumerate(self.headings) if heading) + 1
        last = self.header_line
        try:
            for cells in reader:
                line, last = last + 1, self.header_line + reader.line_num
                if not "".join(cells).strip():
                    continue
                if any(cell.strip() for cell in cells[width:]):
                    problem = "has more values than the header has columns. Quote any value that holds"
                    raise self.error(line, f"{problem} {self.delimiter!r}, such as a decimal comma")
                if last > line and any(self._swallowed_rows(cell) for cell in cells):
                    raise self.error(line, "a quote opens here and runs on into the rows below; close it")
                yield line, cells + [""] * (width - len(cells))
        except csv.Error as error:
            raise self.error(last + 1, f"is not valid CSV ({error}); look for a quote that is not closed") from None

    def _swallowed_rows(self, cell: str) -> bool:
        columns = len(self.headings)
        return any(part.count(self.delimiter) >= columns - 1 for part in cell.splitlines()[1:])

    @cached_property
    def mark(self) -> str | None:
        """The file's decimal mark, from those of its numbers that show it."""
        numeric = [at for name, at in self.columns.items() if name != "name"]
        marks = {numerals.decimal_mark(cells[at]) for _, cells in self._rows() for at in numeric} - {None}
        return marks.pop() if len(marks) == 1 else None

    def _number(self, line: int, column: str, text: str) -> float:
        mark = self.mark if numerals.is_ambiguous(text) else "."
        try:
            if not text.strip():
                raise ValueError("has no value")
            if column == "count":
                return numerals.whole(text, 0, limits.SOLVE_USERS, mark=mark)
            if mark is None and self.delimiter == ";" and len(self.headings) > 1:
                numerals.parse(text, None)  # semicolons suggest decimal commas, so a point proves nothing
            if column == "snr_db":
                return numerals.real(text, -100, 300, mark=mark)
            return numerals.real(text, positive=True, mark=mark)
        except InputError:
            raise
        except ValueError as problem:
            raise self.error(line, f"{column}: {problem}") from None

    def _type(self, line: int, cells: tuple[str, ...]) -> float:
        if len(cells) == 1:
            return self._number(line, "type", cells[0])
        theta = type_from_link(self._number(line, "valuation", cells[0]), self._number(line, "snr_db", cells[1]))
        return self._number(line, "type", f"{theta:.11e}")

    def users(self) -> dict[str, Any]:
        sources = [self.columns[name] for name in ("type", "valuation", "snr_db") if name in self.columns]
        count_at, name_at = self.columns.get("count"), self.columns.get("name")
        known: dict[tuple[str, ...], float] = {}
        counts: Counter[float] = Counter()
        names: list[tuple[str, float, int]] = []
        total, name = 0, ""
        for line, cells in self._rows():
            written = tuple([cells[at] for at in sources])
            if (theta := known.get(written)) is None:
                theta = self._type(line, written)
                if len(known) < limits.TYPES:
                    known[written] = theta
            text = "1" if count_at is None else cells[count_at]
            count = int(text) if text.isdecimal() and len(text) < 9 else int(self._number(line, "count", text))
            counts[theta] += count
            total += count
            if len(counts) > limits.TYPES:
                raise self.error(
                    line, f"passes the limit of {limits.TYPES:,} distinct types; round them to fewer digits"
                )
            name = "" if name_at is None else cells[name_at].strip()
            if name and count and total <= limits.MESA_USERS:
                names.append((name, theta, count))
        if not 0 < total <= limits.SOLVE_USERS:
            problem = f"lists {total:,} devices; it must list from 1 to the limit of {limits.SOLVE_USERS:,}"
            raise InputError(f"{self.path}: {problem}.")
        if name.casefold().rstrip(":") in ("total", "totals", "sum", "grand total"):
            raise self.error(
                line, f"the last row, {shown(name)}, looks like a sum and not a device; remove or rename it"
            )
        types = sorted(counts)
        users: dict[str, Any] = {"types": types, "counts": [counts[theta] for theta in types]}
        # Only Mesa agents have names, so a list too long for them needs none.
        return users | {"names": names} if names and total <= limits.MESA_USERS else users
