"""What a scenario keeps of a device list's places: the table `users.places`.

The table starts with the line [type, count], followed by [latitude, longitude], by [x, y] in km or by neither, and
then by [zone] if there are zones. Its rows are those of the table of attributes, in the same order.
"""

from typing import Any

from tvws_abm import limits
from tvws_abm.errors import KeyProblem
from tvws_abm.files import numerals
from tvws_abm.files.degrees import AXES
from tvws_abm.scenario.attributes import FIRST_COLUMNS, CheckedTable, DeviceTable
from tvws_abm.scenario.own_values import as_number
from tvws_abm.text.words import shown

GLOBE = ("latitude", "longitude")
PLANE = ("x", "y")
_HEADERS = [[*FIRST_COLUMNS, *rest] for rest in (GLOBE, PLANE, [*GLOBE, "zone"], [*PLANE, "zone"], ["zone"])]


def checked_places(given: Any) -> DeviceTable:
    """Check a table of places, such as a stored scenario has."""
    if isinstance(given, CheckedTable):
        return given
    if not isinstance(given, list) or not given or given[0] not in _HEADERS:
        columns = "latitude and longitude, x and y, zone, or such a pair and zone"
        raise ValueError(f"must be a table whose first line has type and count, and then {columns}")
    header, *rows = given
    if not 0 < len(rows) <= limits.MESA_USERS:
        raise ValueError(f"must have from 1 to {limits.MESA_USERS:,} rows below its first line")
    table = CheckedTable([list(header)])
    for at, row in enumerate(rows, 1):
        if not isinstance(row, list) or len(row) != len(header):
            raise KeyProblem((at,), f"must have {len(header)} values, one for each heading")
        table.append([])
        for heading, value in zip(header, row, strict=True):
            try:
                table[-1].append(checked_value(heading, value))
            except ValueError as problem:
                raise KeyProblem((at,), f"{heading}: {problem}") from None
    return table


def has_zones(table: DeviceTable | None) -> bool:
    return table is not None and "zone" in table[0]


def without_zones(table: DeviceTable) -> DeviceTable | None:
    """A table of places without its last column, the zones. It is None if there are no coordinates either."""
    if table[0] == [*FIRST_COLUMNS, "zone"]:
        return None
    return CheckedTable(row[:-1] for row in table)


def checked_value(heading: str, value: Any) -> Any:
    """Check one value of a table of places, given the heading of its column."""
    if heading == "type":
        return numerals.real(value, positive=True)
    if heading == "count":
        return numerals.whole(value, 1, limits.SOLVE_USERS)
    if heading == "zone":
        if not isinstance(value, str | int | float) or not str(value).strip():
            raise ValueError(f"must be text, not {shown(value)}")
        return str(value).strip().encode(errors="replace").decode()
    number = as_number(value)
    least = -limits.LARGEST_NUMBER
    most = limits.LARGEST_NUMBER
    if heading in AXES:
        least = AXES[heading].least
        most = AXES[heading].most
    if not least <= number <= most:
        raise ValueError(f"must be from {least:g} to {most:g}, not {shown(value)}")
    return number
