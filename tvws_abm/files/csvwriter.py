"""Values as CSV text, for every table that is written. It needs no pandas, so a batch's workers use it too."""

import re
from collections.abc import Iterable

from tvws_abm.text.words import inert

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
