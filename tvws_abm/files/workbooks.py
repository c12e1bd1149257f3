"""The cells of an .xlsx workbook, as a spreadsheet shows them."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from functools import cache
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import fromstring, iterparse

from tvws_abm import limits
from tvws_abm.errors import InputError

Cell = str | float  # a CSV file's cells are all text; only a workbook or a DataFrame gives numbers
Row = tuple[int, list[Cell]]  # a line number and its cells
_SAVE_AGAIN = "Open it in a spreadsheet, and save it as CSV or as an ordinary .xlsx workbook (not Strict Open XML)"
_STYLES = "xl/styles.xml"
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


class Worksheet:
    """One sheet of a workbook.

    It uses a private parser of openpyxl, whose public readers take gigabytes, or hide merges, formulas and hidden rows.
    With `zeros_are_stand_ins`, a formula whose stored value is 0 is taken as never calculated.
    """

    def __init__(self, path: Path, tab: Any, number_formats: list[str], zeros_are_stand_ins: bool) -> None:
        self.source = f"{path}, sheet {tab.title!r}"
        self.title = tab.title
        self.visible = tab.sheet_state == "visible"
        self._tab = tab
        self._number_formats = number_formats  # by a cell's style ID
        self._zeros_are_stand_ins = zeros_are_stand_ins
        # These two sets fill as `rows` is read, so they cover only the lines read so far.
        self.hidden: set[int] = set()  # the lines of hidden rows
        self.merged_from_above: set[tuple[int, int]] = set()  # the line and the column of each such cell

    def rows(self, headings: list[str]) -> Iterator[Row]:
        """The rows that are not empty.

        A merged cell's value is repeated down its first column, and down each other column of it that has a heading.
        """
        from openpyxl.utils import range_boundaries

        try:
            merges: dict[int, list[tuple[Any, ...]]] = {}  # by top line: first column, column past the end, last line
            for area in re.findall(rb"mergeCell\s+ref=.([A-Z\d:]+)", self._tab._get_source().read()):
                left, top, right, bottom = range_boundaries(area.decode())
                merges.setdefault(top, []).append((left - 1, right, bottom))
            merged: dict[int, tuple[int, Cell]] = {}  # by column: the last line of its latest merge, and the value
            for line, filled in self._filled_rows():
                self.merged_from_above |= {(line, at) for at, (bottom, _) in merged.items() if line <= bottom}
                for first, stop, bottom in merges.get(line, ()):
                    spanned = range(first, stop)[: len(headings)]
                    headed = [at for at in spanned if any(headings[at : at + 1])]
                    merged |= dict.fromkeys([first, *headed], (bottom, filled.get(first, "")))
                filled |= {at: cell for at, (bottom, cell) in merged.items() if line <= bottom}
                yield line, [filled.get(at, "") for at in range(max(filled) + 1)]
        except Exception:  # openpyxl has no error class of its own
            raise InputError(f"{self.source}: is damaged. {_SAVE_AGAIN}.") from None

    def _filled_rows(self) -> Iterator[tuple[int, dict[int, Cell]]]:
        """The line of each row that is not empty, and its filled cells by column."""
        from openpyxl.styles.numbers import is_date_format
        from openpyxl.worksheet._reader import FORMULA_TAG, ROW_TAG, VALUE_TAG, WorkSheetParser

        tab = self._tab
        date_styles = {style for style, code in enumerate(self._number_formats) if is_date_format(code)}
        parser = WorkSheetParser(None, tab._shared_strings, True, tab.parent.epoch, date_styles)
        for _, row in iterparse(tab._get_source()):
            if row.tag != ROW_TAG:
                continue
            line, cells = parser.parse_row(row)
            filled: dict[int, Cell] = {}
            for element, cell in zip(row, cells, strict=True):
                at = cell["column"] - 1
                value = cell["value"]
                is_missing = value is None and cell["data_type"] != "str"
                is_stand_in = value == 0 and self._zeros_are_stand_ins
                if (is_missing or is_stand_in) and element.find(FORMULA_TAG) is not None:
                    filled[at] = UncalculatedFormula("0")
                elif type(value) in (int, float):
                    number_format = self._number_formats[cell["style_id"]] if cell["style_id"] else ""
                    filled[at] = _with_format(value, number_format)
                elif cell["data_type"] == "d" and element.get("t", "n") == "n":  # a number, shown as a date or a time
                    days = float(element.findtext(VALUE_TAG, ""))
                    filled[at] = _with_time_format(str(value), days, self._number_formats[cell["style_id"]])
                elif value is not None:
                    filled[at] = _unescaped(str(value)).strip()
            if row.get("hidden") in ("1", "true"):
                self.hidden.add(line)
            row.clear()
            parser.row_dimensions.clear()
            if filled:
                yield line, filled


def _number_formats(archive: zipfile.ZipFile) -> list[str]:
    """The number format of each of a workbook's cell styles."""
    from openpyxl.styles.numbers import BUILTIN_FORMATS

    if _STYLES not in archive.namelist():
        return []
    styles = fromstring(archive.read(_STYLES))
    codes = dict(BUILTIN_FORMATS)
    for custom in styles.iterfind("{*}numFmts/{*}numFmt"):
        codes[int(custom.attrib["numFmtId"])] = custom.get("formatCode", "")
    return [codes.get(int(style.get("numFmtId", 0)), "General") for style in styles.iterfind("{*}cellXfs/{*}xf")]


def worksheets(path: Path, data: bytes) -> list[Worksheet]:
    """The sheets of the workbook whose bytes are `data`."""
    from openpyxl.reader.excel import ExcelReader

    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(part.file_size for part in archive.infolist()) > limits.WORKBOOK_BYTES:
            raise InputError(f"{path}: unpacked, it passes the limit of {limits.WORKBOOK_BYTES // 10**6} MB. Use CSV.")
        # Only these parts are loaded, since openpyxl refuses fills, fonts and properties that spreadsheets accept.
        reader = ExcelReader(io.BytesIO(data), read_only=True, data_only=True)
        with warnings.catch_warnings(action="ignore"):  # it warns of details that we do not use
            reader.read_manifest()
            reader.read_strings()
            reader.read_workbook()
            reader.read_worksheets()
        first, *others = reader.wb.worksheets  # this fails for a workbook without sheets, which is then refused below
        number_formats = _number_formats(archive)
        # A program that writes formulas stores 0 for each, and asks the spreadsheet to calculate them.
        settings = b"".join(archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
        stand_ins = bool(re.search(rb"fullCalcOnLoad=.(1|true)", settings))
    except InputError:
        raise
    except Exception:
        raise InputError(f"{path}: cannot be read as an .xlsx workbook. {_SAVE_AGAIN}.") from None
    return [Worksheet(path, tab, number_formats, stand_ins) for tab in (first, *others)]
