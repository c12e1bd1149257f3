"""Users' text made inert for the places that would otherwise act on it."""

import re
import unicodedata

_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def inert(text: str) -> str:
    """For a CSV cell: a spreadsheet would run text that starts like a formula, but not after an apostrophe."""
    return "'" + text if _FORMULA.match(text) else text


def restored(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def printable(text: str) -> str:
    """For a terminal, figure or page: control and direction characters are spelled out."""
    if text.isprintable():
        return text
    hidden = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(ascii(char)[1:-1] if unicodedata.category(char) in hidden else char for char in text)
