"""Makes text from a person's input safe for CSV cells, terminals and messages. It also has phrases for messages."""

import codecs
import re
import sys
import unicodedata
from collections.abc import Sequence

# The start of a formula. Apostrophes before it match too, so that `restored` can undo `inert` for any text.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
# Where a formula starts inside a text. A spreadsheet that splits at semicolons or tabs begins a cell there, since it
# heeds quotes only at the start of its own cells. It may drop any quotes and spaces before the formula.
_INNER_FORMULA = re.compile(r"""(?<=[;\t\r\n])(?=['" ]*[=+\-@])""")
INNER_GUARD = re.compile(r"""(?<=[;\t\r\n])'(?=['" ]*[=+\-@])""")
_SPELLINGS = {
    "μ": "mu", "θ": "theta", "ε": "epsilon", "γ": "gamma", "α": "alpha",
    "−": "-", "–": "-", "─": "-", "⋮": ":", "…": "...", "±": "+/-", "×": "x", "≥": ">=", "≤": "<=",
    "²": "^2", "⁰": "^0", "₀": "0", "₁": "1",
}  # fmt: skip
SPELL_OUT = "spell-out"  # the name of our codec error handler, for use as `errors=`


def inert(text: str, inside: bool = True) -> str:
    """Text made safe for a CSV cell: an apostrophe is put before each formula, at its start and `inside` it."""
    if inside:
        text = _INNER_FORMULA.sub("'", text)
    return "'" + text if _FORMULA.match(text) else text


def restored(cell: str, inside: bool = True) -> str:
    """A cell's text without the apostrophes that `inert` added."""
    if inside:
        cell = INNER_GUARD.sub("", cell)
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def printable(text: str) -> str:
    """Text made safe for a terminal, figure or page: control and direction characters become Python escapes."""
    if text.isprintable():
        return text
    hidden = ("Cc", "Cf", "Cs", "Zl", "Zp")
    joiners = "\u200c\u200d"  # Persian and other scripts spell with these
    return "".join(
        ascii(char)[1:-1] if unicodedata.category(char) in hidden and char not in joiners else char for char in text
    )


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """The codec error handler SPELL_OUT, which replaces each character that an encoding lacks."""
    assert isinstance(error, UnicodeEncodeError)
    lacking = error.object[error.start : error.end]
    return "".join(_SPELLINGS.get(char) or ascii(char)[1:-1] for char in lacking), error.end


codecs.register_error(SPELL_OUT, _spell_out)


def spelled(text: str) -> str:
    """Text in the characters that standard output can encode: a legacy code page gets "mu" for μ."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, SPELL_OUT).decode(encoding)


def counted(number: int, noun: str) -> str:
    """A number with its noun, such as "1 user" or "1,200 users"."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def lines_in_words(lines: list[int], noun: str = "line") -> str:
    """Line numbers for a message, such as "lines 2, 3, 5, 8, 9 and 4 more"."""
    if len(lines) > 1:
        noun += "s"
    words = f"{noun} {', '.join(map(str, lines[:5]))}"
    if len(lines) > 5:
        words += f" and {len(lines) - 5:,} more"
    return words


def key_name(text: str) -> str:
    """A key or column heading in its standard form: " Market.Channel-Width" gives "market.channel_width".

    It is put in lower case, invisible marks are dropped, and spaces or hyphens between words become one underscore.
    """
    text = re.sub("[\ufeff\u200b]", "", text).casefold()
    return ".".join(re.sub(r"[\s_-]+", "_", part.strip()) for part in text.split("."))


def shown(value: object) -> str:
    """A value for an error message: quoted, and cut to 40 characters. A list, a dict or None is described in words."""
    if isinstance(value, list):
        return "a list"
    if isinstance(value, dict):
        return "a set of keys"
    if value is None:
        return "nothing"
    text = str(value)
    if len(text) > 40:
        text = text[:40] + "…"
    return repr(text)


def shortened(text: str, longest: int) -> str:
    """A text that fits into so many characters. An ellipsis marks a cut, which spares the end, as in a number."""
    if len(text) <= longest:
        return text
    end = min(longest // 4, 10)
    return f"{text[: longest - end - 1]}…{text[-end:]}"


def shown_list(texts: Sequence[str], most: int = 12) -> str:
    """The first texts, each quoted for an error message. Empty ones are left out."""
    words = ", ".join(shown(text) for text in texts[:most] if text)
    if len(texts) > most:
        words += ", …"
    return words


def folded(text: str) -> str:
    """A text without its letter case and stray spaces. Two texts that fold alike differ only as a slip would."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def name_key(name: object) -> str:
    """A name from a list, such as a kind of site or a region, in the form in which a scenario's keys are matched."""
    if isinstance(name, float) and name.is_integer():
        name = int(name)
    return key_name(folded(str(name)))
