"""Decodes a file in whatever encoding it was saved. Every file that people write is read through here."""

import codecs
import io
import logging
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from tvws_abm.errors import InputError

log = logging.getLogger(__name__)

# The legacy encodings to try, with their names for messages. The more common ones come first, and so win a tie.
CODE_PAGES = {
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
_SAMPLE_BYTES = 10**6
# Japanese mixes these with CJK characters in one word. Each is the first word of a character's Unicode name.
_JAPANESE = ("HIRAGANA", "KATAKANA", "KATAKANA-HIRAGANA", "IDEOGRAPHIC")
# A symbol in the middle of a word, such as the © in "JosÃ©e", which suggests the wrong encoding.
_SIGN_INSIDE = re.compile(r"\w[^\w\x00-\x7f’–—·\xa0\xad・]+\w|[^\W\d_][³¹][^\W\d_]")
# Byte order marks. UTF-32's little-endian mark begins like UTF-16's, so UTF-32 comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # the first bytes of a zip file (.xlsx), and of an old .xls file


class TextFile(NamedTuple):
    """A file's bytes, with an encoding that is known to decode them."""

    data: bytes
    encoding: str

    def open(self, newline: str | None = None) -> io.TextIOWrapper:
        return io.TextIOWrapper(io.BytesIO(self.data), self.encoding, newline=newline)


def read_file(path: Path, limit: int, remedy: str) -> TextFile:
    return decoded(path, read_bytes(path, limit, remedy))


def read_bytes(path: Path, limit: int, remedy: str) -> bytes:
    """The bytes of a file or a pipe. More than `limit` bytes are refused, in a message that ends with `remedy`."""
    too_large = InputError(f"{path}: is larger than the limit of {limit // 10**6} MB. {remedy}")
    try:
        if path.is_dir():
            raise InputError(f"{path}: is a folder, not a file.")
        if path.stat().st_size > limit:
            raise too_large
        data = bytearray()
        with path.open("rb") as stream:
            # A pipe has no size to check beforehand.
            while len(data) <= limit:
                block = stream.read(2**20)
                if not block:
                    break
                data += block
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}.") from None
    if len(data) > limit:
        raise too_large
    return bytes(data)


def decoded(path: Path, data: bytes) -> TextFile:
    """Pair a file's bytes with the likeliest encoding that decodes them. A guessed code page is logged as a warning.

    Workbooks, binary files and empty files are refused.
    """
    if data.startswith(WORKBOOKS):
        raise InputError(f"{path}: is a workbook or archive, not a text file. Save it as CSV or YAML.")
    data = data.removesuffix(b"\x1a")  # the end-of-file mark of old Windows tools
    for encoding in _likely_encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeError:
            continue
        if "\0" in text:
            break
        if not text or text.isspace():
            raise InputError(f"{path}: is empty.")
        if encoding in CODE_PAGES:
            log.warning("%s is not UTF-8; it was read as %s. Check its names.", path, CODE_PAGES[encoding])
        return TextFile(data, encoding)
    raise InputError(f"{path}: is binary, or text in an unknown encoding. Save it as UTF-8.")


def _likely_encodings(data: bytes) -> Iterator[str]:
    """The encodings to try, with the likeliest first."""
    evident = _evident_encoding(data)
    if evident:
        yield evident
        return
    yield "utf-8"
    yield from _ranked_code_pages(data)
    yield from CODE_PAGES


def _evident_encoding(data: bytes) -> str | None:
    """The encoding that a byte order mark or a pattern of zeros shows, if any."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Mostly-ASCII text in UTF-16 has a zero in every other byte.
    head = data[:400]
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[offset::2].count(0) > len(head) / 4:
            return encoding
    return None


def _ranked_code_pages(data: bytes) -> list[str]:
    """The code pages that decode a sample of the words, with the fewest misread words first.

    The list is empty if Windows-1252 reads well enough, since that is the first of CODE_PAGES anyway.
    """
    words = _foreign_words(data)
    if not words:
        return []
    oddness = {}  # by code page, the share of words that seem misread
    for name in CODE_PAGES:
        with suppress(UnicodeError):
            oddness[name] = fmean(_is_odd(word.decode(name)) for word in words)
    if not oddness or oddness.get("cp1252", 1) < 0.2:
        return []
    # charset-normalizer alone misreads a few short names more often than not, so it only breaks ties.
    from charset_normalizer import from_bytes

    found = from_bytes(b" ".join(words), cp_isolation=list(CODE_PAGES))
    mess = {name: match.chaos - match.coherence for match in found for name in match.could_be_from_charset}
    return sorted(oddness, key=lambda name: (oddness[name], round(mess.get(name, 1), 1)))


def _foreign_words(data: bytes) -> list[bytes]:
    """A sample of the words that are not ASCII."""
    words = re.split(rb"[\x00-\x3f]+", data[:_SAMPLE_BYTES])
    if len(data) > _SAMPLE_BYTES:
        words.pop()  # it may end inside a character
    return [word for word in dict.fromkeys(words) if not word.isascii()][:500]


def _is_odd(word: str) -> bool:
    """Whether a word seems to have been decoded wrongly.

    Such a word mixes scripts, has a symbol or a capital inside it, has half-width letters, or has only accented ones.
    """
    letters = [char for char in word if char.isalpha()]
    scripts = {unicodedata.name(char, "?").split()[0] for char in letters} - {"MICRO", "MASCULINE", "FEMININE"}
    scripts = {"CJK" if script in _JAPANESE else script for script in scripts}
    odd_capital = any(a.islower() and b.isupper() and not (a + b).isascii() for a, b in pairwise(word))
    all_accents = scripts == {"LATIN"} and len(letters) > 1 and not any(map(str.isascii, letters))
    return bool(_SIGN_INSIDE.search(word)) or len(scripts) > 1 or "HALFWIDTH" in scripts or odd_capital or all_accents
