"""`users.attributes`: further columns of a device list.

In a scenario file, the key holds their headings. Once the list is read, it holds a table that starts with the line
[type, count, *headings]. The rows of one type are in the order of that type's `users.names`.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from tvws_abm import limits
from tvws_abm.devices.own_values import NamedValues, as_number, is_number
from tvws_abm.errors import KeyProblem
from tvws_abm.files import numerals
from tvws_abm.files.tables import Sheet
from tvws_abm.files.workbooks import Cell, FormattedNumber, Row
from tvws_abm.files.yamltext import QuotedText
from tvws_abm.text.words import folded, key_name, shown

DeviceTable = list[list[Any]]  # of attributes or of places: a line of headings, and then the rows
FIRST_COLUMNS = ["type", "count"]
# Attributes become further columns of users.csv, so they may not have the name of one of its own.
USERS_CSV = ("episode", "user", "name", "type", "choice", "queries", "paid", "utility", "rule")
# Its `type` is θ. But lists often head their kinds of site so, and that column then gets this name.
TYPE_AS_LISTED = "type_as_listed"
NO_ATTRIBUTES = NamedValues("users.attributes", {})


class CheckedTable(DeviceTable):
    """Marks a table as checked. Otherwise a sweep would spend seconds on checking a long one again at each change."""


def is_table(attributes: Any) -> bool:
    """Whether a value of `users.attributes` is the table that was read, and not only its headings."""
    return isinstance(attributes, list) and bool(attributes) and isinstance(attributes[0], list)


def kinds_of(table: DeviceTable | None) -> dict[str, str]:
    """Each attribute's kind, "text" or "numbers", by its heading. The table must have been checked."""
    if not table:
        return {}
    header, first_row = table[:2]
    cells = zip(header[2:], first_row[2:], strict=True)
    return {name: "text" if isinstance(cell, str) else "numbers" for name, cell in cells}


def checked_attributes(given: Any) -> list[str] | DeviceTable | None:
    """Check a value of `users.attributes`, which is either headings or a table."""
    if is_table(given):
        return checked_table(given)
    return checked_headings(given) or None


def checked_table(given: DeviceTable) -> DeviceTable:
    """Check a table of attributes, such as a stored scenario has."""
    if isinstance(given, CheckedTable):
        return given
    header, *rows = given
    if header[:2] != FIRST_COLUMNS or len(header) < 3 or not 0 < len(rows) <= limits.MESA_USERS:
        raise ValueError(f"as a table, needs the line [type, count, …] and then from 1 to {limits.MESA_USERS:,} rows")
    for at, row in enumerate(rows, 1):
        if not isinstance(row, list) or len(row) != len(header) or any(isinstance(c, list | dict) for c in row):
            raise KeyProblem((at,), f"must have {len(header)} values, one for each heading")
    types, counts, *columns = zip(*rows, strict=True)
    numbers_are_text = isinstance(counts[0], str)  # as they are in a table from YAML
    checked_columns = [
        [numerals.real(theta, positive=True) for theta in types],
        [numerals.whole(count, 1, limits.SOLVE_USERS) for count in counts],
    ]
    checked_columns += [_stored_column(column, numbers_are_text) for column in columns]
    checked_rows = [list(row) for row in zip(*checked_columns, strict=True)]
    return CheckedTable([FIRST_COLUMNS + checked_headings(header[2:]), *checked_rows])


def attribute_name(heading: str) -> str:
    return TYPE_AS_LISTED if key_name(heading) == "type" else heading


def checked_headings(given: Any) -> list[str]:
    """Check the headings that `users.attributes` names."""
    if not isinstance(given, list | None):
        raise ValueError(f"must be a list of the device list's headings, such as [region, x, y], not {shown(given)}")
    names: dict[str, str] = {}
    for heading in given or ():
        name = str(heading).strip()
        if not isinstance(heading, str | int) or not name:
            raise ValueError(f"must have only headings, not {shown(heading)}")
        name = attribute_name(name)
        if key_name(name) in USERS_CSV:
            raise ValueError(f"{shown(name)} is already a column of users.csv; give it another heading in the list")
        if key_name(name) in names and name != TYPE_AS_LISTED:
            raise ValueError(f"{shown(name)} is given twice; keep one")
        names[key_name(name)] = name
    return list(names.values())


def _stored_column(column: Sequence[Any], numbers_are_text: bool) -> list[Any]:
    """A column of a stored table, as all numbers or all text.

    The YAML reader gives numbers as strings too. So if `numbers_are_text`, a string that reads as a number is taken
    for one, unless it was in quotes.
    """
    filled = [cell for cell in column if cell not in ("", None)]
    texts = [cell for cell in filled if isinstance(cell, str)]
    has_text = bool(texts) and (not numbers_are_text or any(isinstance(cell, QuotedText) for cell in texts))
    has_decimal_commas = "," in map(numerals.decimal_mark, texts)
    if filled and not has_text and not has_decimal_commas and all(map(is_number, filled)):
        return [None if cell in ("", None) else as_number(cell) for cell in column]
    cells = ["" if cell is None else str(cell) for cell in column]
    return [cell.encode(errors="replace").decode() for cell in cells]


def attribute_table(
    sheet: Sheet, columns: Mapping[str, int], first_columns: DeviceTable, rows: Sequence[Row]
) -> DeviceTable:
    """Make the table of attributes from a list's `rows`. `first_columns` has the type and count of each row."""
    values = [_read_column(sheet, name, {line: cells[at] for line, cells in rows}) for name, at in columns.items()]
    table = [[*first, *rest] for first, *rest in zip(first_columns, *values, strict=True)]
    return CheckedTable([[*FIRST_COLUMNS, *columns], *table])


def _read_column(sheet: Sheet, name: str, cells: dict[int, Cell]) -> list[Any]:
    """A list's column as numbers if that loses nothing, and otherwise as text. `cells` is keyed by line number."""
    filled = {line: cell for line, cell in cells.items() if cell != ""}
    if numbers := _as_numbers(sheet, name, filled):
        return [numbers.get(line) for line in cells]
    if {str(cell).lower() for cell in filled.values()} in ({"true", "false"}, {"false"}):
        problem = f"{shown(name)} is text, in which even 'false' passes an `if`; use 1 and 0 for a flag"
        sheet.note(problem, *(line for line, cell in filled.items() if str(cell).lower() == "false"))
    _note_other_spellings(sheet, name, filled)
    return list(map(str, cells.values()))


def _note_other_spellings(sheet: Sheet, name: str, cells: dict[int, Cell]) -> None:
    """Note the first text that differs from an earlier one only in letter case or spacing, as a slip would."""
    spellings: dict[str, str] = {}
    for line, cell in cells.items():
        text = str(cell)
        first = spellings.setdefault(folded(text), text)
        if first != text:
            problem = f"{shown(name)} has both {shown(first)} and {shown(text)}, which count as two values"
            sheet.note(f"{problem}. If they are one, spell them alike", line)
            return


def _as_numbers(sheet: Sheet, name: str, cells: dict[int, Cell]) -> dict[int, float] | None:
    """The number in each cell, or None if the column must stay text. Where that may surprise, a note says why."""
    cells = {line: _without_format(cell) for line, cell in cells.items()}
    text_lines = [line for line, cell in cells.items() if isinstance(cell, FormattedNumber) or not is_number(cell)]
    if text_lines:
        if 2 * len(text_lines) < len(cells):
            sheet.note(f"{shown(name)} is mostly numbers, but is read as text for its other cells", *text_lines)
        return None

    own_mark = numerals.common_mark(cells.values())
    mark = sheet.decimal_mark or "."
    if own_mark and not sheet.decimal_mark and sheet.delimiter in (";", "\t", "|"):
        mark = own_mark  # such a file may be from a country that writes decimal commas
    lines_with_other_mark = [line for line, cell in cells.items() if numerals.decimal_mark(cell) not in (None, mark)]
    if lines_with_other_mark:
        problem = f"{shown(name)} is read as text, since the list's decimal mark is {mark!r}"
        sheet.note(f"{problem}. If it holds numbers, write their decimals with {mark!r}", *lines_with_other_mark)
        return None

    numbers = {}
    spellings: dict[float, str] = {}
    for line, cell in cells.items():
        try:
            numbers[line] = as_number(sheet.number(cell, mark=own_mark))
        except ValueError as error:
            raise sheet.error(line, f"{name}: {error}") from None
        spelling = cell if isinstance(cell, str) else str(numbers[line])
        first = spellings.setdefault(numbers[line], spelling)
        if _without_zero_decimals(first, mark) != _without_zero_decimals(spelling, mark):
            reason = f"{shown(name)} is read as text, since {shown(first)} and {shown(spelling)} would be one number"
            sheet.note(f"{reason}. If it holds numbers, write equal ones alike", line)
            return None
    if own_mark == "," and sheet.decimal_mark is None:
        sheet.note(f"{shown(name)} is read as numbers with a decimal comma. If it holds lists, write them as in 21+30")
    return numbers


def _without_zero_decimals(spelling: str, mark: str) -> str:
    """12.0 as 12. No two codes differ in that way, though the sectors 1.1 and 1.10 do."""
    return re.sub(f"[{mark}]0*$", "", spelling)


def _without_format(cell: Cell) -> Cell:
    """A workbook's cell as a plain number, unless its format pads it with zeros, as for a postal code."""
    if isinstance(cell, FormattedNumber) and not cell.is_code:
        return cell.number
    return cell
