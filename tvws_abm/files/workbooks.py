"""The cells of an .xlsx workbook, as a spreadsheet shows them."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from tvws_abm import limits
from tvws_abm.errors import InputError

Cell = str | float  # only a workbook or a DataFrame knows which of its cells are numbers
Row = tuple[int, list[Cell]]  # with its line
_SAVE_AGAIN = "Open it in a spreadsheet, and save it as CSV or as an ordinary .xlsx workbook (not Strict Open XML)"


class Formatted(str):
    """A number that its format gives a unit, as in 10% or $2.5."""

    number: float
    unit: str


class Uncalculated(str):
    """A formula whose value the workbook does not hold."""


@cache
def _text_around(number_format: str) -> tuple[str, str]:
    """What a format shows before and after the digits."""
    sides = [""]
    # Its parts are "text", \x, [$currency-locale], [color], padding, digits, and single characters.
    parts = r'"([^"]*)"|\\(.)|\[\$([^]-]*)[^]]*\]|\[[^]]*\]|[_*].|(general|@|[0#?][0#?.,/]*(?:e[+-])?)|;.*|(.)'
    for quoted, escaped, currency, digits, sign in re.findall(parts, number_format, re.IGNORECASE):
        if digits.endswith(","):  # shown in thousands, to which any unit then belongs
            return "", ""
        if digits:
            sides.append("")
        sides[-1] += quoted + escaped + currency + sign
    return sides[0].lstrip(" +(."), sides[-1].rstrip(" )") if sides[1:] else ""


def _shown(value: float, number_format: str) -> Cell:
    before, after = _text_around(number_format)
    if "%" in re.sub(r'"[^"]*"|[\\_].', "", number_format):
        value *= 100
    if isinstance(value, float) and (short := f"{value:.15g}") == f"{value:.12g}":  # 100 × 1.1 is 110.00000000000001
        value = int(short) if short.isdecimal() else float(short)
    if not (before + after).strip():
        return value
    cell = Formatted(f"{before}{value}{after}")
    cell.number, cell.unit = value, (before + after).strip()
    return cell


class Worksheet:
    """Read with openpyxl's own parser: its public readers take gigabytes, or hide merges, formulas and hidden rows."""

    def __init__(self, path: Path, tab: Any, zeros_are_stand_ins: bool) -> None:
        self.source, self.title, self.visible = f"{path}, sheet {tab.title!r}", tab.title, tab.sheet_state == "visible"
        self._tab, self._zeros_are_stand_ins = tab, zeros_are_stand_ins
        self.hidden: set[int] = set()  # of the lines read so far

    def rows(self, headings: list[str]) -> Iterator[Row]:
        """A merged cell fills its range, as far as that has rows with cells of their own and columns with headings."""
        from openpyxl.utils import range_boundaries

        try:
            merges: dict[int, list[tuple[Any, ...]]] = {}
            for area in re.findall(rb"mergeCell\s+ref=.([A-Z\d:]+)", self._tab._get_source().read()):
                left, top, right, bottom = range_boundaries(area.decode())
                merges.setdefault(top, []).append((left - 1, right, bottom))
            merged: dict[int, tuple[int, Cell]] = {}  # by column: its last line, and its cell
            for line, filled in self._filled_rows():
                for first, stop, bottom in merges.get(line, ()):
                    columns = [first, *(at for at in range(first, stop)[: len(headings)] if any(headings[at : at + 1]))]
                    merged |= dict.fromkeys(columns, (bottom, filled.get(first, "")))
                filled |= {at: cell for at, (bottom, cell) in merged.items() if line <= bottom}
                yield line, [filled.get(at, "") for at in range(max(filled) + 1)]
        except Exception:  # openpyxl has no error class of its own
            raise InputError(f"{self.source}: is damaged. {_SAVE_AGAIN}.") from None

    def _filled_rows(self) -> Iterator[tuple[int, dict[int, Cell]]]:
        from xml.etree.ElementTree import iterparse

        from openpyxl.cell.read_only import ReadOnlyCell
        from openpyxl.worksheet._reader import FORMULA_TAG, ROW_TAG, WorkSheetParser

        tab, book = self._tab, self._tab.parent
        parser = WorkSheetParser(None, tab._shared_strings, True, book.epoch, book._date_formats)
        for _, row in iterparse(tab._get_source()):
            if row.tag != ROW_TAG:
                continue
            line, cells = parser.parse_row(row)
            filled: dict[int, Cell] = {}
            for element, cell in zip(row, cells, strict=True):
                at, value = cell["column"] - 1, cell["value"]
                lacks_value = (value is None and cell["data_type"] != "str") or (
                    value == 0 and self._zeros_are_stand_ins
                )
                if lacks_value and element.find(FORMULA_TAG) is not None:
                    filled[at] = Uncalculated("0")
                elif type(value) in (int, float):
                    filled[at] = _shown(value, ReadOnlyCell(tab, **cell).number_format if cell["style_id"] else "")
                elif value is not None:
                    filled[at] = str(value).strip()
            if row.get("hidden") in ("1", "true"):
                self.hidden.add(line)
            row.clear()
            parser.row_dimensions.clear()
            if filled:
                yield line, filled


def worksheets(path: Path, data: bytes) -> list[Worksheet]:
    from openpyxl import load_workbook

    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(part.file_size for part in archive.infolist()) > limits.WORKBOOK_BYTES:
            raise InputError(f"{path}: unpacked, it passes the limit of {limits.WORKBOOK_BYTES // 10**6} MB. Use CSV.")
        with warnings.catch_warnings(action="ignore"):  # about styles and other parts that do not concern us
            first, *others = load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
        # A program that writes formulas stores 0 for each, and asks the spreadsheet to calculate them.
        settings = b"".join(archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
        stand_ins = bool(re.search(rb"fullCalcOnLoad=.(1|true)", settings))
    except InputError:
        raise
    except Exception:
        raise InputError(f"{path}: is no .xlsx workbook that can be read. {_SAVE_AGAIN}.") from None
    return [Worksheet(path, tab, stand_ins) for tab in (first, *others)]
