"""`users.attributes`: first the headings of some columns of a device list, and once that is read, a table of them.

The table starts with the line [type, count, *headings]. The rows of one type are in the order of its `users.names`.
"""

from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from tvws_abm import limits
from tvws_abm.errors import KeyProblem
from tvws_abm.files import numerals
from tvws_abm.scenario.own_values import Named, as_number, is_number
from tvws_abm.text.words import key_name, shown
from tvws_abm.theory.exact import exact

Table = list[list[Any]]
FIRST_COLUMNS = ["type", "count"]
USERS_CSV = ("episode", "user", "name", "type", "choice", "queries", "paid", "utility", "rule")
NO_ATTRIBUTES = Named("users.attributes", {})


class _Checked(Table):
    """A table that is not checked again when another key changes. A long one would take seconds in each combination."""


def is_table(attributes: Any) -> bool:
    return isinstance(attributes, list) and bool(attributes) and isinstance(attributes[0], list)


def is_text(column: Sequence[Any]) -> bool:
    """A column holds numbers if it has some, and all its other cells are empty."""
    filled = {cell for cell in column if cell not in ("", None)}
    return not filled or any(isinstance(cell, bool) for cell in column) or not all(map(is_number, filled))


def kinds_of(table: Table | None) -> dict[str, str]:
    """Whether each column of a checked table holds text or numbers."""
    if not table:
        return {}
    cells = zip(table[0][2:], table[1][2:], strict=True)
    return {name: "text" if isinstance(cell, str) else "numbers" for name, cell in cells}


def checked_attributes(given: Any) -> list[str] | Table | None:
    return checked_table(given) if is_table(given) else _headings(given) or None


def checked_table(given: Table) -> Table:
    if isinstance(given, _Checked):
        return given
    header, *rows = given
    if header[:2] != FIRST_COLUMNS or len(header) < 3 or not 0 < len(rows) <= limits.MESA_USERS:
        raise ValueError(f"as a table, needs the line [type, count, …] and then from 1 to {limits.MESA_USERS:,} rows")
    for at, row in enumerate(rows, 1):
        if not isinstance(row, list) or len(row) != len(header) or any(isinstance(c, list | dict) for c in row):
            raise KeyProblem((at,), f"must have {len(header)} values, one for each heading")
    types, counts, *columns = zip(*rows, strict=True)
    checked = (
        [numerals.real(theta, positive=True) for theta in types],
        [numerals.whole(count, 1, limits.SOLVE_USERS) for count in counts],
        *map(_of_one_kind, columns),
    )
    return _Checked([FIRST_COLUMNS + _headings(header[2:]), *map(list, zip(*checked, strict=True))])


def _headings(given: Any) -> list[str]:
    if not isinstance(given, list | None):
        raise ValueError(f"must be a list of the device list's headings, such as [region, x, y], not {shown(given)}")
    names: dict[str, str] = {}
    for heading in given or ():
        if not isinstance(heading, str | int) or not (name := str(heading).strip()):
            raise ValueError(f"must have only headings, not {shown(heading)}")
        if key_name(name) in USERS_CSV:
            raise ValueError(f"{shown(name)} is already a column of users.csv; give it another heading in the list")
        if key_name(name) in names:
            raise ValueError(f"{shown(name)} is given twice; keep one")
        names[key_name(name)] = name
    return list(names.values())


def _of_one_kind(column: Sequence[Any]) -> list[Any]:
    if is_text(column):
        return ["" if cell is None else str(cell).encode(errors="replace").decode() for cell in column]
    return [None if cell in ("", None) else as_number(cell) for cell in column]


def by_type(table: Table) -> dict[Fraction, list[tuple[Named, int]]]:
    """For each listed type, its rows: what `user.attributes` is, and for how many devices."""
    names, rows = table[0][2:], defaultdict(list)
    for theta, devices, *values in table[1:]:
        rows[theta].append((Named("users.attributes", dict(zip(names, values, strict=True))), devices))
    return {exact(theta): of_a_type for theta, of_a_type in rows.items()}
