"""A table in a CSV file, a workbook, a GIS file or a DataFrame: its header, its rows, and what was left out.

Lines are numbered from 1, as in messages. A column's index, which is called `at`, counts from 0.
"""

import csv
import logging
import re
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from functools import cached_property
from itertools import islice, product, tee
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeVar

from tvws_abm import limits
from tvws_abm.errors import InputError
from tvws_abm.files import gis, numerals
from tvws_abm.files.encodings import WORKBOOKS, TextFile, decoded, read_bytes
from tvws_abm.files.workbooks import Cell, FormattedNumber, Row, UncalculatedFormula, Worksheet, worksheets
from tvws_abm.text.words import key_name, lines_in_words, shown, shown_list

log = logging.getLogger(__name__)

T = TypeVar("T")
HEADER_WITHIN = 100  # the header is looked for in this many lines at the top
Score = Callable[[list[str]], Any]  # rates a line's cells as the header: higher is better, and a false value means no
CURRENCY = "[A-Z]{0,2}[$€£¥₹]"
_NUMBER_AND_UNIT = re.compile(
    rf"({CURRENCY})?\s*([+−-]?[.,]?\d(?:[\d.,_'’\s]*\d)?\.?(?:[eE][+-]?\d+)?)\s*([^\d\s.,]\D*)?"
)
_HXL_TAG = re.compile(r"#[a-z]\w*( *\+\w+)*", re.IGNORECASE)


class NoValue(ValueError):
    """A cell has no value that can be used. The error names all rows with this kind of fault in this column."""

    def __init__(self, column: str, remedy: str = "fill it in or remove the row", fault: str = "has no value") -> None:
        super().__init__(f"{column}: {fault}; {remedy}")
        self.fault = fault
        self.column = column
        self.remedy = remedy


DoubtfulRows = Literal["keep", "skip"]


class Doubt(InputError):
    """Some rows may be no data, or may be misread. Whoever reads the table may leave these `lines` out, and go on."""

    lines: Sequence[int]


class _TopLine(NamedTuple):
    """A line near the top of a table, which may be the header."""

    line: int
    cells: list[str]
    delimiter: str = ""  # the one that split the line into these cells, in a CSV file


def number_and_unit(cell: Cell) -> tuple[Cell, str] | None:
    """Split a cell into its number and its unit or currency, as in ("2.5", "$"). It gives None if there is no number.

    A number in a text cell stays text, since its decimal mark is not yet known.
    """
    if isinstance(cell, FormattedNumber):
        return cell.number, cell.unit
    if not isinstance(cell, str):
        return cell, ""
    found = _NUMBER_AND_UNIT.fullmatch(cell)
    if not found:
        return None
    currency, number, unit = found.groups("")
    return number, currency + unit


def is_remark(cells: Sequence[Cell]) -> bool:
    """Whether a row begins with #, and not with a spreadsheet's error such as #REF!."""
    return isinstance(cells[0], str) and cells[0].startswith("#") and not re.fullmatch(r"#(N/A|\S+[!?])", cells[0])


def _is_tags(cells: Sequence[Cell]) -> bool:
    """Whether a row has only tags of the Humanitarian Exchange Language, such as #loc+name."""
    filled = [str(cell) for cell in cells if cell != ""]
    return all(map(_HXL_TAG.fullmatch, filled)) and (len(filled) > 1 or "+" in filled[0])


def _has_a_label(cells: Sequence[Cell]) -> bool:
    """Whether a row begins as a note does, with a label such as "Source:"."""
    return str(next(cell for cell in cells if cell != "")).endswith((":", "："))


def _is_prose(cells: Sequence[Cell]) -> bool:
    """Whether a row has no number, and either a label or a single text, which may be merged over several cells."""
    texts = set(cells) - {""}
    return (len(texts) == 1 or _has_a_label(cells)) and not any(map(number_and_unit, texts))


def _trimmed(cells: list[T]) -> list[T]:
    """Remove the empty cells from the end of a list, and return that same list."""
    while cells and cells[-1] == "":
        cells.pop()
    return cells


class Sheet(ABC):
    """A table with a header. The header is the line near the top that scores best."""

    delimiter = ""
    line_noun = "line"  # what messages call a line of this table
    geometry: int | None = None  # in a GIS file, the column of the features' geometries
    other_sheets = ""  # for messages: a sentence on the workbook's sheets that were not read

    def __init__(self, source: str, top: Sequence[_TopLine], score: Score) -> None:
        """`top` has the first lines, each once for every delimiter that the file may use. Ties go to the first."""
        headers = [option for option in top if score(option.cells)]
        widest = max(top, key=lambda option: sum(map(bool, option.cells)), default=_TopLine(1, []))
        best = max(headers, key=lambda option: score(option.cells), default=widest)
        self.header_line, headings, self.delimiter = best
        self.source = source
        self.found = bool(headers)  # whether there is a header; if not, the widest line stands in for it in messages
        self.headings = _trimmed([" ".join(text.split()) for text in headings])
        self._header_end = self.header_line
        if self.delimiter:  # in a CSV file, quoted headings may run over several lines
            self._header_end += "".join(headings).count("\n")
        self._above = [
            (line, cells) for line, cells, delimiter in top if line < self.header_line and delimiter == self.delimiter
        ]
        self.numeric: list[int] = []  # the columns whose numbers are used; the caller sets this before reading
        self.keeps_doubtful_rows = False  # the caller may set this and the next, too
        self.left_out: Collection[int] = ()  # the lines that are not to be read
        self._score = score
        self._notes: dict[str, list[int]] = {}  # each note, with the lines that it is about
        self._currencies: dict[str, str] = {}  # the first currency that was seen in each column

    @abstractmethod
    def _rows(self) -> Iterator[Row]:
        """The rows below the header. Each call starts again from the first."""

    @property
    def begins_with_words(self) -> bool:
        """Whether the first line is as wide as any, and has no number. It may then be a header that nothing scores."""
        has_lines_above = any(any(cells) for _, cells in self._above)
        return not has_lines_above and not any(map(number_and_unit, self.headings))

    def error(self, line: int, problem: str) -> InputError:
        """An error about a line, or about the whole table if `line` is 0."""
        where = f"{self.source}, {lines_in_words([line], self.line_noun)}" if line else self.source
        return InputError(f"{where}: {problem}. {self.other_sheets}".rstrip())

    def note(self, what: str, *lines: int) -> None:
        """Add a note to the report, about these lines or, if none are given, about the whole table."""
        self._notes.setdefault(what, []).extend(lines)

    def doubt(self, what: str, lines: Sequence[int], remedy: str) -> None:
        """Refuse rows that would change the figures if they are not what they seem, unless they are to be kept."""
        if not lines:
            return
        if self.keeps_doubtful_rows:
            self.note(f"Read like the others, though {what}", *lines)
            return
        where = f"{self.source}, {lines_in_words(sorted(lines), self.line_noun)}"
        answer = "or set users.doubtful_rows: to keep if the list is right, or to skip to leave such rows out"
        doubt = Doubt(f"{where}: {what}. {remedy}, {answer}.")
        doubt.lines = lines
        raise doubt

    def account(self) -> list[str]:
        """The notes, as sentences for a report. They are logged too, since a script may print no report."""
        notes = [
            f"{what}: {lines_in_words(sorted(set(lines)), self.line_noun)}." if any(lines) else f"{what}."
            for what, lines in self._notes.items()
        ]
        if self.other_sheets:
            notes.append(self.other_sheets)
        for note in notes:
            log.warning("%s: %s", self.source, note)
        return notes

    def _body(self) -> Iterator[Row]:
        """The rows that are not empty, each at least as wide as the header."""
        for line, cells in self._rows():
            if _trimmed(cells):
                yield line, cells + [""] * (len(self.headings) - len(cells))

    def is_merged_from_above(self, line: int, at: int) -> bool:
        """Whether a cell is only the lower part of a merged one."""
        return False

    def cells_of_rows(self, at: int) -> list[Cell]:
        """The filled cells of a column, without those of comments and of repeated headers."""
        rows = (
            cells for _, cells in self._body() if not (cells == self.headings or is_remark(cells) or _is_tags(cells))
        )
        return [cells[at] for cells in rows if cells[at] != ""]

    def first_cells(self, at: int) -> list[Cell]:
        """The filled cells of a column, in the first 100 rows."""
        return [cells[at] for _, cells in islice(self._body(), 100) if cells[at] != ""]

    def has_a_number(self, at: int) -> bool:
        return any(number_and_unit(cells[at]) for _, cells in self._body())

    @cached_property
    def numbers(self) -> dict[int, list[tuple[Cell, str]]]:
        """By column, the numbers and units in the first 100 rows, if at least half of those rows have one there."""
        top = [cells for _, cells in islice(self._body(), 100)]
        found: dict[int, list[tuple[Cell, str]]] = {}
        for cells in top:
            for at, number in enumerate(map(number_and_unit, cells)):
                if number:
                    found.setdefault(at, []).append(number)
        return {at: numbers for at, numbers in found.items() if 2 * len(numbers) >= len(top)}

    def unheaded(self) -> str:
        """A complaint about a column of numbers that has no heading, or "" if there is no such column."""
        for at in self.numbers:
            has_heading = any(self.headings[at : at + 1])
            if not has_heading and not (at == 0 and self._starts_with_an_index()):
                return f"column {at + 1} has numbers but no heading. Give it one in this line"
        return ""

    def _starts_with_an_index(self) -> bool:
        """Whether the unheaded first column is an index, as pandas and R write one.

        It is taken for one unless the line above the header may hold its heading. In that case, its numbers must count
        up from 0 or 1.
        """
        upper = dict(self._above).get(self.header_line - 1) or [""]
        may_hold_headings = not is_remark(upper) and upper[0] != "" and any(upper[1:])
        if not may_hold_headings:
            return True
        numbers = [str(number) for number, _ in self.numbers[0]]
        return any(numbers == [str(first + n) for n in range(len(numbers))] for first in (0, 1))

    @cached_property
    def decimal_mark(self) -> str | None:
        """The decimal mark that the numbers in use show, if they agree."""
        return numerals.common_mark(self._numbers_in_use())

    def _numbers_in_use(self) -> Iterator[Cell]:
        """The numbers in the `numeric` columns. A line that begins with # counts only if it has a number in each."""
        for _, cells in self._body():
            pairs = [number_and_unit(cells[at]) for at in self.numeric]
            numbers = [pair[0] for pair in pairs if pair]
            if not is_remark(cells) or len(numbers) == len(self.numeric):
                yield from numbers

    def number(self, written: Cell, whole: bool = False, mark: str | None = None) -> Decimal | float:
        """Read a number. `mark` is the decimal mark of its own column, if that shows one.

        An ambiguous number follows that mark, or else the table's. If neither is known, 1,250 is refused, and 1.250 is
        read as a fraction. But 1.250 is refused too if a `whole` number is wanted, or if semicolons separate the cells,
        as they do in countries where a point marks thousands.
        """
        if not isinstance(written, str):
            return written
        if not numerals.is_ambiguous(written):
            return numerals.parse(written, ".")
        european = self.delimiter == ";" and len(self.headings) > 1
        mark = mark or self.decimal_mark
        if mark is None and not (whole or european or "," in written):
            mark = "."
        return numerals.parse(written, mark)

    def check_currency(self, column: str, currency: str) -> None:
        """Refuse a currency that differs from the first one in its column."""
        if not currency:
            return
        first = self._currencies.setdefault(column, currency)
        if first != currency:
            raise ValueError(f"mixes the currencies {shown(first)} and {shown(currency)}; convert to one")

    def read(
        self, used: Sequence[int], read_row: Callable[[list[Cell]], T | None], is_sum: Callable[..., bool]
    ) -> Iterator[tuple[int, T]]:
        """Yield the line and the value of each row of data. Comments, sums and the like are noted, or refused.

        `used` has the indexes of the columns that are read.
        `read_row` turns cells into a value. It raises a ValueError for a wrong row, and gives None for a row of units.
        `is_sum` is told a row's line, its cells, and whether it could be read.
        """
        self._account_for_the_top()
        previous = self._header_end
        footnote: InputError | None = None  # the error for the first footnote, raised if the table goes on below it
        possible_notes: list[int] = []  # the lines that can be read as rows, but may be none
        for line, cells in self._entries(used):
            before, previous = previous, line
            if line in self.left_out or (before == self._header_end and _is_tags(cells)):
                self.note("Left out as doubtful" if line in self.left_out else "Passed over as HXL tags", line)
                continue
            is_below_a_gap = footnote is not None or line > before + 1
            has_a_hash = is_remark(cells)
            value, problem = self._attempt(read_row, cells)
            if not problem and not self.numeric and (is_below_a_gap or has_a_hash):
                # With no number to read, any text would pass for a row.
                if _is_prose(cells) and len(self.headings) > 1:
                    problem = ValueError("has only text, and stands below an empty line")
                elif is_below_a_gap:
                    self.note("Read as rows, though an empty line comes before them", line)

            if has_a_hash and problem:
                self.note("Passed over as comments", line)
            elif not has_a_hash and is_sum(line, cells, not problem):
                self.note("Passed over as sums of the rows above", line)
            elif problem and is_below_a_gap and _is_prose(cells):
                self.note("Passed over as notes below the table", line)
                footnote = footnote or self.error(line, f"{problem}. If this line is a note, put # before it")
            elif footnote:
                raise footnote
            elif problem:
                raise self._refusal(line, problem, used, read_row)
            elif value is None:
                self.note("Passed over as units", line)
            else:
                if has_a_hash:
                    self.note("Read as rows, and not as comments, in spite of the #", line)
                stands_apart = is_below_a_gap or has_a_hash or before in possible_notes[-1:]
                if stands_apart and self._may_be_a_note(cells):
                    possible_notes.append(line)
                yield line, value
        self.doubt("the row may be a note, and no part of the table", possible_notes, "Remove it")

    def _may_be_a_note(self, cells: list[Cell]) -> bool:
        """Whether a row has a label such as "Year:", or has no number where the table's rows do."""
        if self.geometry is not None:
            return False
        return _has_a_label(cells) or (self._begins_with_numbers and not any(map(number_and_unit, cells)))

    @cached_property
    def _begins_with_numbers(self) -> bool:
        first = next((cells for _, cells in self._body() if not is_remark(cells)), [])
        return any(map(number_and_unit, first))

    def _refusal(
        self, line: int, problem: ValueError, used: Sequence[int], read_row: Callable[[list[Cell]], Any]
    ) -> InputError:
        """The error for a wrong row. If it lacks a value, the error also names later rows with that fault."""
        if not isinstance(problem, NoValue):
            return self.error(line, str(problem))
        lines = []
        for other_line, cells in self._entries(used):
            if other_line >= line and other_line not in self.left_out and not is_remark(cells):
                _, other_problem = self._attempt(read_row, cells)
                if str(other_problem) == str(problem):
                    lines.append(other_line)
        return self.lacking(lines, problem)

    def lacking(self, lines: list[int], problem: NoValue) -> InputError:
        """The error for rows that all lack the same value."""
        rows = "this row"
        if len(lines) > 1:
            rows = f"{len(lines):,} rows ({lines_in_words(lines, self.line_noun)})"
        return self.error(lines[0], f"{problem.column}: {problem.fault} in {rows}; {problem.remedy}")

    def _entries(self, used: Sequence[int]) -> Iterator[Row]:
        """The rows below the header. Unused cells and repeated headers are noted on the way."""
        unheaded = [at for at, heading in enumerate(self.headings) if not heading]
        unused = [heading for at, heading in enumerate(self.headings) if heading and at not in used]
        if unused:
            self.note(f"These columns are not used: {shown_list(unused)}")
        for line, cells in self._body():
            if cells == self.headings:  # as in files joined together
                self.note("Passed over as the header again", line)
                continue
            if len(cells) > len(self.headings) or any(cells[at] != "" for at in unheaded):
                self.note("Cells under no heading are not used", line)
            yield line, cells

    def _attempt(self, read_row: Callable[[list[Cell]], T], cells: list[Cell]) -> tuple[T | None, ValueError | None]:
        """Try to read a row. The result is (its value, None), or (None, the problem with it)."""
        if self.delimiter and len(cells) > len(self.headings):
            remedy = f"Quote any value that holds {self.delimiter!r}, such as a decimal comma, or add a heading"
            return None, ValueError(f"has more values than the header has columns. {remedy}")
        try:
            return read_row(cells), None
        except InputError:
            raise
        except ValueError as problem:
            return None, problem

    def _account_for_the_top(self) -> None:
        """Note the lines above the header, and refuse them if they are a table of their own."""
        header: list[str] = []
        for line, cells in self._above:
            if self._score(cells):
                # A cell such as "Type:" is a label in a title, not a heading.
                header = ["" if cell.rstrip().endswith(":") else cell for cell in cells]
            elif self._is_a_row_under(header, cells):
                problem = f"is a second header, so the rows from line {line} would be lost. Make one table of the two"
                raise self.error(self.header_line, problem)
            if any(cells):
                self.note("Passed over above the header", line)

    def _is_a_row_under(self, header: list[str], cells: list[str]) -> bool:
        """Whether a line has a number under a heading that the table could use."""
        pairs = zip(header, cells, strict=False)
        return any(number_and_unit(cell) and self._score([heading]) for heading, cell in pairs)


class CsvSheet(Sheet):
    """A table in a text file. Its delimiter is the one under which the header scores best."""

    def __init__(self, path: Path, file: TextFile, score: Score) -> None:
        self.file = file
        top = []
        csv.field_size_limit(max(csv.field_size_limit(), len(file.data)))  # an outline in WKT is one long cell
        lines = list(islice(file.open(), HEADER_WITHIN))
        for index, delimiter in product(range(len(lines)), ";,\t|"):
            # A quoted heading may run over several lines.
            cells = next(csv.reader(lines[index : index + 12], delimiter=delimiter, skipinitialspace=True))
            top.append(_TopLine(index + 1, cells, delimiter))
        top.sort(key=lambda option: (option.line, -len(option.cells)))  # by line, and then with the most cells first
        super().__init__(str(path), top, score)

    def _rows(self) -> Iterator[Row]:
        lines, again = tee(islice(self.file.open(newline=""), self._header_end, None))
        # Spaces may stand between a closing quote and the delimiter, so the reader cannot be strict.
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        last = self._header_end  # the last line that was read
        try:
            for cells in reader:
                line = last + 1
                last = self._header_end + reader.line_num
                written = list(islice(again, last + 1 - line))
                if last > line and self._swallows_rows(cells, written):
                    raise self.error(line, "a quote opens here and runs on into the rows below; close it")
                yield line, [cell.strip() for cell in cells]
        except csv.Error:
            raise self.error(last + 1, "is not valid CSV; look for a quote that is not closed") from None

    def _swallows_rows(self, cells: list[str], written: list[str]) -> bool:
        """Whether a row that is `written` on several lines looks like several rows, as after an unclosed quote."""
        lines = self.delimiter.join(cells).splitlines()
        with suppress(csv.Error):
            next(csv.reader(written, delimiter=self.delimiter, skipinitialspace=True, strict=True))
            # Its quotes are in order, as around an address. Only whole rows can then be lost, as between ditto marks.
            lines = [line for line in lines if line.count(self.delimiter) + 1 >= len(self.headings)]
        return sum(map(self._looks_like_a_row, lines)) > 1

    def _looks_like_a_row(self, text: str) -> bool:
        """Whether a line of text has a number in each numeric column or, if there is none, a cell for each heading."""
        cells = text.split(self.delimiter)
        if not self.numeric:
            return len(cells) >= len(self.headings)
        return all(at < len(cells) and number_and_unit(cells[at].strip()) for at in self.numeric)


class _WorkbookSheet(Sheet):
    def __init__(self, sheet: Worksheet, score: Score) -> None:
        self.sheet = sheet
        top = [_TopLine(line, list(map(str, cells))) for line, cells in islice(sheet.rows([]), HEADER_WITHIN)]
        super().__init__(sheet.source, top, score)

    def _rows(self) -> Iterator[Row]:
        return ((line, cells) for line, cells in self.sheet.rows(self.headings) if line > self.header_line)

    def is_merged_from_above(self, line: int, at: int) -> bool:
        return (line, at) in self.sheet.merged_from_above

    def _entries(self, used: Sequence[int]) -> Iterator[Row]:
        if self.sheet.hidden:
            hidden = [line for line, _ in self._body() if line in self.sheet.hidden and line not in self.left_out]
            self.doubt("the row is hidden in the workbook", hidden, "Show it or delete it")
        for line, cells in super()._entries(used):
            for at in used:
                if isinstance(cells[at], UncalculatedFormula) and line not in self.left_out:
                    remedy = "A formula there was never calculated: open the workbook, recalculate it, and save it"
                    raise self.error(line, f"{self.headings[at]}: has no value. {remedy}")
            if any(cell != "" and not isinstance(cell, UncalculatedFormula) for cell in cells):
                yield line, cells


class Frame:
    """A copy of a caller's DataFrame. Having no path, it is named in messages by a checksum of its contents."""

    def __init__(self, rows: list[list[Cell]]) -> None:
        self.rows = rows  # the headings come first
        self._name = f"DataFrame {zlib.crc32(repr(rows).encode()):08x}"

    def __repr__(self) -> str:
        return self._name


class _ReadySheet(Sheet):
    """A table that comes as rows of cells, with the headings first."""

    line_noun = "row"

    def __init__(self, source: str, rows: list[list[Cell]], score: Score) -> None:
        self._ready_rows = rows
        super().__init__(source, [_TopLine(0, list(map(_whole_characters, row))) for row in rows[:1]], score)

    def _rows(self) -> Iterator[Row]:
        for line, cells in enumerate(self._ready_rows[1:], 1):
            yield line, [_whole_characters(cell).strip() if isinstance(cell, str) else cell for cell in cells]


def _whole_characters(cell: Cell) -> str:
    """A cell's text with ? for half an emoji, which a program leaves where it cuts a name, and no file can hold."""
    return str(cell).encode(errors="replace").decode()


class _FeatureSheet(_ReadySheet):
    line_noun = "feature"

    def __init__(self, path: Path, rows: list[list[Cell]], score: Score) -> None:
        super().__init__(str(path), rows, score)
        self.geometry = len(self.headings) - 1


def open_sheet(file: Path | Frame, score: Score, title: str | None, if_too_large: str, if_another: str) -> Sheet:
    """Open a table. In a workbook, that is the sheet with this title or, without one, the first visible with a header.

    In a GIS file, it is the layer with this title, or the only one. Two arguments are advice for messages:
    `if_too_large` for a file past the limit, and `if_another` for how to read another sheet.
    """
    sheet = _opened(file, score, title, if_too_large, if_another)
    if len(sheet.headings) > limits.COLUMNS:
        raise sheet.error(sheet.header_line, f"passes the limit of {limits.COLUMNS:,} columns; remove unused ones")
    return sheet


def _opened(file: Path | Frame, score: Score, title: str | None, if_too_large: str, if_another: str) -> Sheet:
    data = b""
    if not isinstance(file, Frame):
        data = read_bytes(file, limits.DEVICE_FILE_BYTES, if_too_large)
        if rows := gis.layer_rows(file, data, title):
            return _FeatureSheet(file, rows, score)
        if data.startswith(WORKBOOKS):
            return _open_workbook(file, data, score, title, if_another)
    if title:
        raise InputError(f"{file}: is not a workbook, and so has no sheet {shown(title)}. Set users.sheet to null.")
    if isinstance(file, Frame):
        return _ReadySheet(str(file), file.rows, score)
    text = decoded(file, data)
    if gis.is_json(text):
        return _FeatureSheet(file, gis.feature_rows(file, text), score)
    return CsvSheet(file, text, score)


def _open_workbook(file: Path, data: bytes, score: Score, title: str | None, if_another: str) -> Sheet:
    tabs = worksheets(file, data)
    if title:
        for tab in sorted(tabs, key=lambda tab: tab.title != title):  # an exact match comes first
            if key_name(tab.title) == key_name(title):
                return _WorkbookSheet(tab, score)
        raise InputError(f"{file}: has no sheet {shown(title)}. It has {shown_list([tab.title for tab in tabs])}.")
    visible = [tab for tab in tabs if tab.visible] or tabs[:1]
    sheets = [_WorkbookSheet(tab, score) for tab in visible]
    widest = max(sheets, key=lambda sheet: len(sheet.headings))
    chosen = next((sheet for sheet in sheets if sheet.found), widest)
    others = [sheet.sheet.title for sheet in sheets if sheet is not chosen and sheet.headings]
    if others:
        title = chosen.sheet.title
        chosen.other_sheets = f"Only the sheet {shown(title)} is read, not {shown_list(others)}. {if_another}."
    return chosen
