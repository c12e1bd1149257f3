"""Decodes a file in whatever encoding it was saved. Every file that people write is read through here."""

import io
import logging
import re
from contextlib import suppress
from os.path import isdir
from pathlib import Path
from typing import NamedTuple

from tvws_abm.errors import InputError

log = logging.getLogger(__name__)

# Those in which spreadsheets and editors save text. With fewer to choose from, chardet errs less on a short list.
_ENCODINGS = [
    *("utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *(f"cp{number}" for number in (850, 866, 874, 932, 949, 950, *range(1250, 1258))),
    *("gb18030", "euc-jp", "koi8-r", "mac-roman"),
]
# What a table of numbers has in Windows-1252, as in €2.50, 33.5°S and 21–25. It shows chardet no language.
_NUMBERS_AND_SIGNS = bytes(range(1, 128)) + "€£°–’\xa0".encode("cp1252")
_WORD = re.compile(rb"[0-9@-\xff]+")  # with all that may be a later byte of an East Asian character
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
    if isdir(path):
        raise InputError(f"{path}: is a folder, not a file.")
    try:
        size = path.stat().st_size if path.is_file() else limit  # that of a pipe is not known
        with path.open("rb") as stream:
            data = stream.read(min(size, limit) + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}.") from None
    if len(data) > limit:
        raise InputError(f"{path}: is larger than the limit of {limit // 10**6} MB. {remedy}")
    return data


def decoded(path: Path, data: bytes) -> TextFile:
    """Pair a file's bytes with their encoding. A guessed code page is logged as a warning.

    Workbooks, binary files and empty files are refused.
    """
    if data.startswith(WORKBOOKS):
        raise InputError(f"{path}: is a workbook or archive, not a text file. Save it as CSV or YAML.")
    data = data.removesuffix(b"\x1a")  # the end-of-file mark of old Windows tools
    encoding = _encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeError:
        text = None
    if text is None or "\0" in text:
        raise InputError(f"{path}: is binary, or text in an unknown encoding. Save it as UTF-8.")
    if not text or text.isspace():
        raise InputError(f"{path}: is empty.")
    if not encoding.lower().startswith("utf"):
        log.warning("%s is not UTF-8; it was read as %s. Check its names.", path, encoding)
    return TextFile(data, encoding)


def _encoding_of(data: bytes) -> str:
    if b"\0" not in data:  # UTF-16 has zeros, and may pass for UTF-8
        with suppress(UnicodeError):
            data.decode()
            return "utf-8-sig"
        # chardet judges by language, so it gets only the words that the encoding matters for.
        data = b"\n".join(word for word in _WORD.findall(data) if word.translate(None, delete=_NUMBERS_AND_SIGNS))
    import chardet  # only here, since most files are UTF-8

    guess = chardet.detect(data, include_encodings=_ENCODINGS, no_match_encoding=None, empty_input_encoding="cp1252")
    return guess["encoding"] or "utf-8"  # which then fails
