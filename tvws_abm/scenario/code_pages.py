"""Telling which legacy code page a file is in. Numbers read the same in all of them, so only names are at stake."""

import re
import unicodedata
from contextlib import suppress
from itertools import pairwise

# The more common come first, and win a draw.
NAMES = {
    "cp1252": "Windows-1252",
    "cp1250": "Windows-1250",
    "cp1251": "Windows-1251",
    "cp932": "Shift-JIS",
    "gbk": "GBK",
    "cp949": "Windows-949",
    "cp950": "Big5",
    "cp850": "DOS code page 850",
    **{f"cp{number}": f"Windows-{number}" for number in (1253, 1254, 1255, 1256, 1257, 874)},
    "mac_roman": "Mac Roman",
    "cp866": "DOS code page 866",
    "koi8_r": "KOI8-R",
    "euc_jp": "EUC-JP",
    "latin-1": "Latin-1",
}
_JAPANESE = ("HIRAGANA", "KATAKANA", "KATAKANA-HIRAGANA", "IDEOGRAPHIC")


def _is_plausible(word: str) -> bool:
    """Read in the wrong code page, a word mixes scripts, has signs or capitals inside it, or is all accents."""
    if re.search(r"\w[^\w\x00-\x7f’–—·\xa0\xad・]+\w", word):
        return False
    letters = [char for char in word if char.isalpha()]
    scripts = {unicodedata.name(char, "?").split()[0] for char in letters}
    scripts = {"CJK" if script in _JAPANESE else script for script in scripts} - {"MICRO", "MASCULINE", "FEMININE"}
    odd_capital = any(a.islower() and b.isupper() and not (a + b).isascii() for a, b in pairwise(word))
    all_accents = scripts == {"LATIN"} and len(letters) > 1 and not any(map(str.isascii, letters))
    return len(scripts) <= 1 and "HALFWIDTH" not in scripts and not odd_capital and not all_accents


def _oddness(words: list[bytes], encoding: str) -> float | None:
    """The share of implausible words, or None if they cannot be in this code page."""
    with suppress(UnicodeError):
        return sum(not _is_plausible(word.decode(encoding)) for word in words) / len(words)
    return None


def likely_code_pages(data: bytes) -> list[str]:
    """The likeliest first. The last can read any bytes."""
    words = [word for word in dict.fromkeys(re.split(rb"[\x00-\x3f]+", data[: 10**6])) if not word.isascii()][:500]
    if not words or ((western := _oddness(words, "cp1252")) is not None and western < 0.2):
        return list(NAMES)
    from charset_normalizer import from_bytes

    found = from_bytes(b" ".join(words), cp_isolation=list(NAMES))
    mess = {name: match.chaos - match.coherence for match in found for name in match.could_be_from_charset}
    scores = {name: (odd, round(mess.get(name, 1), 1)) for name in NAMES if (odd := _oddness(words, name)) is not None}
    return [*sorted(scores, key=scores.__getitem__), "latin-1"]
