"""Users' text made safe for cells, terminals and messages, and the small phrases that these share."""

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


def counted(number: int, noun: str) -> str:
    """1 user, or 1,200 users."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def lines_in_words(lines: list[int]) -> str:
    more = f" and {len(lines) - 5:,} more" if len(lines) > 5 else ""
    return f"{'lines' if len(lines) > 1 else 'line'} {', '.join(map(str, lines[:5]))}{more}"


def key_name(text: str) -> str:
    """A key or column heading without its letter case, stray spaces and invisible marks."""
    text = re.sub("[\ufeff\u200b]", "", text).casefold()
    return ".".join(re.sub(r"[\s_-]+", "_", part.strip()) for part in text.split("."))


def shown(value: object) -> str:
    """A value as an error message quotes it."""
    if isinstance(value, dict | list):
        return "a list" if isinstance(value, list) else "a set of keys"
    if value is None:
        return "nothing"
    text = str(value)
    return repr(text if len(text) <= 40 else text[:40] + "…")
