"""From a file as it was saved to text. Scenarios and device lists both come through here."""

import codecs
import io
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from tvws_abm.errors import InputError
from tvws_abm.scenario import code_pages

log = logging.getLogger(__name__)

# UTF-32's marks begin like UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY = re.compile("[\x00-\x08\x0e-\x19]")
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class TextFile(NamedTuple):
    data: bytes
    encoding: str

    def open(self, newline: str | None = None) -> io.TextIOWrapper:
        return io.TextIOWrapper(io.BytesIO(self.data), self.encoding, newline=newline)


def read_file(path: Path, limit: int, way_round: str) -> TextFile:
    return decoded(path, read_bytes(path, limit, way_round))


def read_bytes(path: Path, limit: int, way_round: str) -> bytes:
    too_large = InputError(f"{path}: is larger than the limit of {limit // 10**6} MB. {way_round}")
    try:
        if path.is_dir():
            raise InputError(f"{path}: is a folder, not a file.")
        if path.stat().st_size > limit:
            raise too_large
        data = bytearray()
        with path.open("rb") as stream:
            # A pipe has no size to check beforehand.
            while len(data) <= limit and (block := stream.read(2**20)):
                data += block
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}.") from None
    if len(data) > limit:
        raise too_large
    return bytes(data)


def decoded(path: Path, data: bytes) -> TextFile:
    if data.startswith(_WORKBOOKS):
        raise InputError(f"{path}: is a workbook or archive, not a text file. Save it as CSV or YAML.")
    data = data.removesuffix(b"\x1a")  # the end-of-file mark of old Windows tools
    for encoding in _candidates(data):
        try:
            text = data.decode(encoding)
        except UnicodeError:
            continue
        if _BINARY.search(text):
            break
        if not text or text.isspace():
            raise InputError(f"{path}: is empty.")
        if encoding in code_pages.NAMES:
            log.warning("%s is not UTF-8; it was read as %s. Check its names.", path, code_pages.NAMES[encoding])
        return TextFile(data, encoding)
    raise InputError(f"{path}: is binary, or text in an unknown encoding. Save it as UTF-8.")


def _candidates(data: bytes) -> Iterator[str]:
    yield (encoding := unicode_form(data))
    if encoding == "utf-8":
        yield from code_pages.likely_code_pages(data)


def unicode_form(start: bytes) -> str:
    """Which form of Unicode a file is in, if it is in any."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # Mostly-ASCII text in UTF-16 has a zero in every other byte.
    head = start[:400]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > len(head) / 4:
            return encoding
    return "utf-8"


def lines_in_words(lines: list[int]) -> str:
    more = f" and {len(lines) - 5:,} more" if len(lines) > 5 else ""
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:5]))}{more}"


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
