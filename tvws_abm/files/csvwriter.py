"""Values as CSV text, for every table that is written. It needs no pandas, so a batch's workers use it too."""

import re
from collections.abc import Iterable

from tvws_abm.text.words import INNER_GUARD, inert

_NEEDS_QUOTES = re.compile('[,;\t"\r\n]')


def quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def csv_cell(value: object) -> str:
    """A value as a CSV cell. Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    text = inert(value) if isinstance(value, str) else str(value)
    return quoted(text) if _NEEDS_QUOTES.search(text) else text


def csv_line(values: Iterable[object]) -> str:
    """A row as a line of CSV, without its line end."""
    return ",".join(map(csv_cell, values))


def as_in_format_5(line: bytes) -> bytes:
    """Our cells as formats 1 to 5 wrote them, which took no care of semicolons and tabs."""

    def requoted(cell: re.Match[str]) -> str:
        text = cell[0][1:-1]
        return cell[0] if re.search('[,"\r\n]', text) else text

    return re.sub(r'("[^"]*")+', requoted, INNER_GUARD.sub("", line.decode())).encode()
