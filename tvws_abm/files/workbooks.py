"""The cells of an .xlsx workbook, as a spreadsheet shows them."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from tvws_abm import limits
from tvws_abm.errors import InputError
from tvws_abm.text.words import shortened

Cell = str | float  # a CSV file's cells are all text; only a workbook or a DataFrame gives numbers
Row = tuple[int, list[Cell]]  # a line number and its cells
_SAVE_AGAIN = "Open it in a spreadsheet, and save it as CSV or as an ordinary .xlsx workbook (not Strict Open XML)"
# The IDs of Excel's built-in formats for East Asian and Thai dates, which openpyxl does not know.
_OTHER_DATE_FORMATS = {*range(27, 37), *range(50, 59), *range(71, 82)}
# One token of a spreadsheet's number format, such as #,##0.00 "MHz".
_FORMAT_PART = re.compile(
    r"""
    "(?P<quoted>[^"]*)"
    | \\(?P<escaped>.)
    | \[\$(?P<currency>[^]-]*)[^]]*\]  # a currency, whose locale is dropped
    | \[[^]]*\] | [_*].  # a color, a condition or padding
    | (?P<digits>general | @ | [0#?][0#?.,]*(?:/[\d#?]+|e[+-])?)
    | (?P<sign>.)
    """,
    re.IGNORECASE | re.VERBOSE,
)


class FormattedNumber(str):
    """A number as its format shows it: with a unit, as in 10% or $2.5, or with leading zeros, as in 02134."""

    number: float  # as it is stored, so 0.1 for 10%
    unit = ""
    is_code = False  # whether it is padded with zeros


class Duration(str):
    """A cell in a format for times. A spreadsheet stores an angle that is typed as 33:55:30 in that way."""

    as_angle: str  # with all its hours, and with the format's letters, as in "33:55:30 S"
    may_be_minutes: bool  # whether the format hides the hours, as it does if 33:55.5 was typed


class UncalculatedFormula(str):
    """A formula whose value the workbook does not hold."""


class _Format(NamedTuple):
    texts: list[str]  # what the format shows before, between and after its groups of digits
    digits: list[str]  # the pattern of each group, such as #,##0.00
    is_percent: bool


@cache
def _parsed(number_format: str) -> _Format:
    """Parse the first section of a number format that shows digits.

    Semicolons separate the sections. The others, such as a dash for zero, say nothing of the unit.
    """
    texts = [""]
    digits: list[str] = []
    is_percent = False
    for part in _FORMAT_PART.finditer(number_format + ";"):
        if part["digits"]:
            digits.append(part["digits"])
            texts.append("")
        elif part["sign"] != ";":
            texts[-1] += part["quoted"] or part["escaped"] or part["currency"] or part["sign"] or ""
            is_percent = is_percent or part["sign"] == "%"
        elif digits:
            break
        else:
            texts = [""]
    return _Format(texts, digits, is_percent)


def _without_noise(value: float) -> float:
    """Round off the error of a formula, in which 100 × 1.1 is 110.00000000000001."""
    if not isinstance(value, float):
        return value
    short = f"{value:.15g}"
    if short != f"{value:.12g}":  # it really has that many digits
        return value
    return int(short) if short.isdecimal() else float(short)


def _with_format(value: float, number_format: str) -> Cell:
    """A `FormattedNumber` if the format gives the number a unit or leading zeros, and otherwise the plain number.

    The format's rounding is ignored, so no digits are lost.
    """
    value = _without_noise(value)
    texts, digits, is_percent = _parsed(number_format)
    # A comma after the digits shows the number in thousands, so the format's unit is not that of the stored number.
    if not digits or digits[-1].endswith(","):
        return value
    before = texts[0].lstrip(" +(.")
    after = texts[-1].rstrip(" )")
    unit = (before + after).strip()
    pattern = "".join(digits)
    pads_with_zeros = set(pattern) == {"0"} and not is_percent
    is_code = pads_with_zeros and str(value).isdecimal() and len(str(value)) < len(pattern)
    if is_code:
        # Deal the padded digits out to the format's groups, as for a postal code in the format 00000-0000.
        padded = iter(str(value).zfill(len(pattern)))
        groups = ["".join(islice(padded, len(group))) for group in digits]
        cell = FormattedNumber("".join(chain(*zip(texts, [*groups, ""], strict=True))).strip())
    elif unit:
        number = _without_noise(100 * value) if is_percent else value
        cell = FormattedNumber(f"{before}{number}{after}")
    else:
        return value
    cell.number = value
    cell.unit = unit
    cell.is_code = is_code
    return cell


def _with_time_format(text: str, days: float, number_format: str) -> str:
    """A `Duration` if the format shows no date, and otherwise the plain text. `days` is the number that is stored."""
    codes = ""
    literals = ""
    for part in _FORMAT_PART.finditer(number_format):
        if part["sign"] == ";":
            break
        if part["quoted"] or part["escaped"] or part["sign"] in ("N", "W"):  # those two letters need no quotes
            literals += part[0]
        elif part["sign"] or re.fullmatch(r"(?i)\[[hms]+\]", part[0]):
            codes += part[0].lower()
    if re.search("[dy]", codes) or not re.search("[hs]", codes):
        return text
    minutes, milliseconds = divmod(round(abs(days) * 86_400_000), 60_000)
    hours, minutes = divmod(minutes, 60)
    clock = f"{hours}:{minutes:02}:{milliseconds / 1000:02g}"
    letters = re.sub("[^A-Za-z]", "", literals)
    cell = Duration(text)
    cell.as_angle = f"-{clock}" if days < 0 else f"{clock} {letters}".strip()
    cell.may_be_minutes = "h" not in codes and hours < 6  # no angle has more than 360 degrees
    return cell


def _unescaped(text: str) -> str:
    """Restore control characters, which a workbook writes as in _x000D_."""
    return re.sub("_x(00[01][0-9A-Fa-f])_", lambda code: chr(int(code[1], 16)), text)


def _parser(tab: Any, zeros_are_stand_ins: bool) -> Any:
    """openpyxl's parser for a sheet, changed to give each cell's column and what a spreadsheet shows there.

    That parser is private. But the public readers give either formulas or their values, so they need two passes.
    """
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.styles.numbers import is_date_format
    from openpyxl.utils.datetime import from_excel
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    @cache
    def reader_of_numbers(style_id: int) -> Callable[[float], Cell]:
        style = ReadOnlyCell(tab, 1, 1, None, style_id=style_id)
        code = style.number_format

        def as_date(days: float) -> str:
            with suppress(OverflowError, ValueError):
                return _with_time_format(str(from_excel(days, tab.parent.epoch)), days, code)
            return "#VALUE!"

        if is_date_format(code) or style.style_array.numFmtId in _OTHER_DATE_FORMATS:
            return as_date
        return partial(_with_format, number_format=code)

    class Parser(WorkSheetParser):
        def parse_cell(self, element: Any) -> tuple[int, Cell | None]:
            cell = super().parse_cell(element)
            at = cell["column"] - 1
            value = cell["value"]
            is_missing = value is None and cell["data_type"] != "str"
            if (is_missing or (zeros_are_stand_ins and value == 0)) and element.find(FORMULA_TAG) is not None:
                return at, UncalculatedFormula("0")
            if type(value) in (int, float):
                return at, reader_of_numbers(cell["style_id"] or 0)(value)
            return at, None if value is None else _unescaped(str(value)).strip()

    return Parser(tab._get_source(), tab._shared_strings, data_only=True)


class Worksheet:
    """One sheet of a workbook."""

    def __init__(self, path: Path, tab: Any, zeros_are_stand_ins: bool) -> None:
        """With `zeros_are_stand_ins`, a formula whose stored value is 0 is taken as never calculated."""
        self.source = f"{path}, sheet {tab.title!r}"
        self.title = tab.title
        self.visible = tab.sheet_state == "visible"
        parser = _parser(tab, zeros_are_stand_ins)
        self._filled: dict[int, dict[int, Cell]] = {}  # by line and column
        for line, cells in parser.parse():
            if filled := {at: cell for at, cell in cells if cell is not None}:
                self._filled[line] = filled
        self.hidden = {int(line) for line, row in parser.row_dimensions.items() if row.get("hidden") in ("1", "true")}
        self.merged_from_above: set[tuple[int, int]] = set()  # each such cell's line and column; `rows` fills it
        self._merges: dict[int, list[tuple[range, int]]] = {}  # by top line: the columns, and the last line
        width = max(map(max, self._filled.values()), default=0) + 1
        for area in parser.merged_cells.mergeCell if parser.merged_cells else ():
            columns = range(area.min_col - 1, min(area.max_col, width))
            self._merges.setdefault(area.min_row, []).append((columns, area.max_row))

    def rows(self, headings: list[str]) -> Iterator[Row]:
        """The rows that are not empty.

        A merged cell's value is repeated down its first column, and down each other column of it that has a heading.
        """
        merged: dict[int, tuple[int, Cell]] = {}  # by column: the last line of its latest merge, and the value
        for line, filled in self._filled.items():
            if merged or line in self._merges:
                merged = {at: (bottom, cell) for at, (bottom, cell) in merged.items() if line <= bottom}
                self.merged_from_above |= {(line, at) for at in merged}
                for columns, bottom in self._merges.get(line, ()):
                    for at in columns:
                        is_shown = at == columns[0] or any(headings[at : at + 1])
                        merged[at] = bottom, filled.get(columns[0], "") if is_shown else ""
                filled = filled | {at: cell for at, (_, cell) in merged.items()}
            yield line, [filled.get(at, "") for at in range(max(filled) + 1)]


def worksheets(path: Path, data: bytes) -> list[Worksheet]:
    """The sheets of the workbook whose bytes are `data`."""
    from openpyxl import load_workbook

    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(part.file_size for part in archive.infolist()) > limits.WORKBOOK_BYTES:
            raise InputError(f"{path}: unpacked, it passes the limit of {limits.WORKBOOK_BYTES // 10**6} MB. Use CSV.")
        # A program that writes formulas stores 0 for each, and asks the spreadsheet to calculate them.
        settings = b"".join(archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
        stand_ins = bool(re.search(rb"fullCalcOnLoad=.(1|true)", settings))
        with warnings.catch_warnings(action="ignore"):  # it warns of details that we do not use
            workbook = load_workbook(io.BytesIO(data), read_only=True, keep_links=False)
            first, *others = (Worksheet(path, tab, stand_ins) for tab in workbook.worksheets)
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error class of its own
        cause = shortened(str(error.__cause__ or error), 100)
        raise InputError(f"{path}: cannot be read as an .xlsx workbook ({cause}). {_SAVE_AGAIN}.") from None
    return [first, *others]
