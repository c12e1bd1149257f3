"""Tables as spreadsheets and people save them: a CSV file in any dialect, or a workbook's sheet."""

import csv
import io
import logging
import re
import warnings
import zipfile
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from tvws_abm import limits
from tvws_abm.errors import InputError
from tvws_abm.files import numerals
from tvws_abm.files.encodings import TextFile, decoded, read_bytes
from tvws_abm.text.words import key_name, lines_in_words, shown

log = logging.getLogger(__name__)


HEADER_WITHIN = 100  # lines
Cell = str | float  # only a workbook knows which of its cells are numbers
Score = Callable[[list[str]], Any]  # how well some cells would do as the header; anything false if not at all


class Sheet(ABC):
    """A header and the rows below it. What stands above the header is a title."""

    source: str  # for messages
    header_line: int
    headings: list[str]
    found: bool  # if not, `headings` is the line that looks most like a header
    delimiter = ""

    def error(self, line: int, problem: str) -> InputError:
        return InputError(f"{self.source}, line {line}: {problem}.")

    def _choose_header(self, candidates: Sequence[tuple[int, list[str], str]], score: Score) -> None:
        best = max((option for option in candidates if score(option[1])), key=lambda o: score(o[1]), default=None)
        widest = max(candidates, key=lambda option: sum(map(bool, option[1])), default=(1, [], ""))
        self.found, (self.header_line, headings, self.delimiter) = best is not None, best or widest
        self.headings = [heading.strip() for heading in headings]

    @abstractmethod
    def _rows(self) -> Iterator[tuple[int, list[Cell]]]: ...

    def rows(self) -> Iterator[tuple[int, list[Cell]]]:
        """The rows that are not empty, with their lines, each at least as wide as the header."""
        width = max(at for at, heading in enumerate(self.headings) if heading) + 1
        for line, cells in self._rows():
            cells = [cell.strip() if isinstance(cell, str) else cell for cell in cells]
            if cells.count("") == len(cells) or cells[:width] == self.headings[:width]:  # as in files joined together
                continue
            if self.delimiter and any(cells[width:]):
                if is_remark(cells):
                    continue
                problem = "has more values than the header has columns. Quote any value that holds"
                raise self.error(line, f"{problem} {self.delimiter!r}, such as a decimal comma")
            yield line, cells + [""] * (width - len(cells))

    def decimal_mark(self, columns: Sequence[int]) -> str | None:
        """The one that the numbers in these columns show, if they agree."""
        texts = (cells[at] for _, cells in self.rows() if not is_remark(cells) for at in columns)
        marks = {numerals.decimal_mark(numerals.bare(text)) for text in texts if isinstance(text, str)} - {None}
        return marks.pop() if len(marks) == 1 else None


def is_remark(cells: Sequence[Cell]) -> bool:
    """Whether a row begins with #. It is a comment unless it is also a valid row."""
    return isinstance(cells[0], str) and cells[0].startswith("#") and not cells[0].endswith(("!", "?", "N/A"))


class _Csv(Sheet):
    def __init__(self, path: Path, file: TextFile, score: Score) -> None:
        self.source, self._file, candidates = str(path), file, []
        for number, line in enumerate(islice(file.open(), HEADER_WITHIN), 1):
            splits = [
                (next(csv.reader([line[:100_000]], delimiter=mark, skipinitialspace=True)), mark) for mark in ";,\t|"
            ]
            candidates += [(number, *split) for split in sorted(splits, key=lambda split: -len(split[0]))]
        self._choose_header(candidates, score)

    def _rows(self) -> Iterator[tuple[int, list[Cell]]]:
        lines = islice(self._file.open(newline=""), self.header_line, None)
        # Spaces may stand between a closing quote and the delimiter, so the reader cannot be strict.
        reader, last = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True), self.header_line
        try:
            for cells in reader:
                line, last = last + 1, self.header_line + reader.line_num
                if last > line and any(map(self._has_swallowed_rows, cells)):
                    raise self.error(line, "a quote opens here and runs on into the rows below; close it")
                yield line, list(cells)
        except csv.Error as error:
            raise self.error(last + 1, f"is not valid CSV ({error}); look for a quote that is not closed") from None

    def _has_swallowed_rows(self, cell: str) -> bool:
        return any(part.count(self.delimiter) >= len(self.headings) - 1 for part in cell.splitlines()[1:])


class _Worksheet(Sheet):
    def __init__(self, path: Path, sheet: Any, score: Score) -> None:
        self.source, self.title, self._sheet = f"{path}, sheet {sheet.title!r}", sheet.title, sheet
        sheet.reset_dimensions()  # some programs state a wrong size
        top = islice(self._all_rows(), HEADER_WITHIN)
        self._choose_header([(line, list(map(str, cells)), "") for line, cells in top], score)

    def _all_rows(self) -> Iterator[tuple[int, list[Cell]]]:
        try:
            for line, values in enumerate(self._sheet.iter_rows(values_only=True), 1):
                yield line, ["" if v is None else v if type(v) in (int, float) else str(v) for v in values]
        except Exception as error:  # openpyxl has no error class of its own
            raise InputError(f"{self.source}: cannot be read ({error}). Save it again, or as CSV.") from None

    def _rows(self) -> Iterator[tuple[int, list[Cell]]]:
        return islice(self._all_rows(), self.header_line, None)


def _first_worksheet(path: Path, data: bytes, score: Score, title: str | None) -> Sheet:
    from openpyxl import load_workbook

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > limits.WORKBOOK_BYTES:
            raise ValueError(f"unpacked, it passes the limit of {limits.WORKBOOK_BYTES // 10**6} MB")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and other parts that do not concern us
            tabs = load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
        titles = ", ".join(shown(tab.title) for tab in tabs[:12])
        if title:
            tabs = [tab for tab in tabs if key_name(tab.title) == key_name(title)]
        tabs = [tab for tab in tabs if tab.sheet_state == "visible"] or tabs[:1]
    except Exception as error:
        raise InputError(f"{path}: is no .xlsx workbook that can be read ({error}). Save it as .xlsx or CSV.") from None
    if not tabs:
        raise InputError(f"{path}: has no sheet {shown(title)}. It has {titles}.")
    sheets = [_Worksheet(path, tab, score) for tab in tabs]
    first, *others = [sheet for sheet in sheets if sheet.found] or [max(sheets, key=lambda sheet: len(sheet.headings))]
    if others:
        titles = ", ".join(repr(sheet.title) for sheet in others[:10])
        log.warning("%s: only the sheet %r is read, not %s.", path, first.title, titles)
    return first


class Frame:
    """A caller's DataFrame, as it was when it was given. It goes by its contents, as a file goes by its path."""

    def __init__(self, rows: list[list[Cell]]) -> None:
        self.rows = rows  # the headings come first
        self._name = f"DataFrame {zlib.crc32(repr(rows).encode()):08x}"

    def __repr__(self) -> str:
        return self._name


class _FrameSheet(Sheet):
    def __init__(self, frame: Frame, score: Score) -> None:
        self.source, self._frame = str(frame), frame
        self._choose_header([(0, list(map(str, frame.rows[0])), "")], score)

    def _rows(self) -> Iterator[tuple[int, list[Cell]]]:
        return enumerate(self._frame.rows[1:], 1)


def open_sheet(path: Path | Frame, score: Score, remedy: str, title: str | None = None) -> Sheet:
    """The table in a file. Of a workbook, that is its first visible sheet with a header."""
    if isinstance(path, Frame):
        return _FrameSheet(path, score)
    data = read_bytes(path, limits.DEVICE_FILE_BYTES, remedy)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _first_worksheet(path, data, score, title)
    return _Csv(path, decoded(path, data), score)


_SUMS = (
    r"(grand|sub|sous)?[- ]?tota(l|ls|le|ux|al|lt)|sum|summe|summa|suma|soma|somme|gesamt(summe)?|zwischensumme"
    r"|insgesamt|razem|итого|всего|Σ|合計|小計|合计|总计|합계"
)
_ONLY_A_SUM = re.compile(rf"\W*({_SUMS}|all devices)\W*", re.IGNORECASE)
_ONLY_A_MEAN = re.compile(r"\W*(average|mean|median)\W*", re.IGNORECASE)
_HAS_A_SUM = re.compile(rf"\b({_SUMS}|all|overall)\b", re.IGNORECASE)


class Subtotals:
    """A sum is known by its label and by its arithmetic. With both it is passed over; one alone is never silent."""

    def __init__(self, sheet: Sheet, columns: dict[str, int]) -> None:
        self._sheet, self._counted = sheet, "count" in columns
        numeric = {at for role, at in columns.items() if role != "name"}
        self._name = columns.get("name")
        self._labels = [at for at in range(len(sheet.headings)) if at not in numeric or at == 0]
        self._total = self._rows = 0
        self._rows_before = {0: 0}  # by each running total since the last sum
        self._texts: dict[int, str] = {}  # of the last row
        self._passed: list[int] = []
        self._doubtful: list[int] = []
        self._last_is_sum: int | None = None

    def _summed_rows(self, count: int) -> int:
        """How many of the rows just above add up to this count."""
        before = 0 if count == self._total else self._rows_before.get(self._total - count, self._rows)
        return self._rows - before if self._counted else 0

    def passes_over(self, line: int, cells: list[Cell], count_of: Callable[[list[Cell]], int]) -> bool:
        texts = {at: cell for at in self._labels[:50] if at < len(cells) and isinstance(cell := cells[at], str)}
        above, self._texts = self._texts, texts
        labels = {at: text for at, text in texts.items() if _HAS_A_SUM.search(text) or _ONLY_A_MEAN.fullmatch(text)}
        if not labels or is_remark(cells):
            return False
        summed = 0
        with suppress(Exception):  # such a row need not have a valid count
            summed = self._summed_rows(count_of(cells))
        # Other columns may well say "all" or "total" of a real device.
        labels = {
            at: t for at, t in labels.items() if at in (0, self._name) or (summed > 1 and _ONLY_A_SUM.fullmatch(t))
        }
        if not labels:
            return False
        plain = [text for text in labels.values() if _ONLY_A_SUM.fullmatch(text) or _ONLY_A_MEAN.fullmatch(text)]
        # A spreadsheet calls the subtotal of the group "North" "North Total", even if the group has one row.
        of_group = any(_HAS_A_SUM.sub("", text).strip() == above.get(at) for at, text in labels.items())
        if (summed > 1 or (summed and (plain or of_group))) and not any(map(_ONLY_A_MEAN.fullmatch, plain)):
            self._passed.append(line)
            self._rows_before = {self._total: self._rows}
            return True
        if plain or summed:
            label = shown(next(iter(plain or labels.values())))
            raise self._sheet.error(line, f"the row {label} looks like a sum and not a device; remove or rename it")
        self._doubtful.append(line)
        return False

    def add(self, line: int, count: int) -> None:
        self._last_is_sum = line if self._counted and self._rows > 1 and count == self._total else None
        self._total, self._rows = self._total + count, self._rows + 1
        if self._counted:
            self._rows_before[self._total] = self._rows

    def note(self) -> None:
        source = self._sheet.source
        if self._passed:
            log.warning("%s: passed over as sums of the rows above: %s.", source, lines_in_words(self._passed))
        if doubtful := sorted({*self._doubtful, *filter(None, [self._last_is_sum])}):
            log.warning("%s: read as devices, though they might be sums: %s.", source, lines_in_words(doubtful))
