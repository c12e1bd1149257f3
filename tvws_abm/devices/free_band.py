"""Reads what is free at a site: a number of MHz, or a list of channels as people write it."""

import re
from functools import lru_cache

from tvws_abm.files import numerals
from tvws_abm.files.tables import Sheet, number_and_unit
from tvws_abm.files.workbooks import Cell
from tvws_abm.text.words import shown

HIGHEST_CHANNEL = 69  # no country has a higher TV channel
STORED_PREFIX = "ch "
_LONGEST = 2000  # characters; all channels, written out, take fewer
_NO_CHANNEL = re.compile(r"none|\[\s*\]", re.IGNORECASE)
_DASH = r"\s*(?:[-‐‑–—−]|\.\.|to)\s*"
_PREFIX = r"(?:(?:channels?|ch)\.?\s*)?"
_CHANNELS = re.compile(rf"{_PREFIX}(\d{{1,9}})(?:{_DASH}{_PREFIX}(\d{{1,9}}))?", re.IGNORECASE)  # one, or a range
_BETWEEN = re.compile(r"[\[({]?([\s,;|+&'\"]|and)*[\])}]?", re.IGNORECASE)
# The MHz at which TV channels begin and end, as far as they could pass for channel numbers, as 54-60 does.
_EDGES = re.compile(r"(?:\W|to|and|47|54|60|61|66|68)+", re.IGNORECASE)
# A spreadsheet that has decimal commas saves 21,30 as 21,3.
_DECIMAL = re.compile(r"\d+\.\d+([eE][+-]?\d+)?|[1-9]\d+,\d")
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_DATE = re.compile(rf".*(\d+([-/.])\d+\2\d+|\d/\d|\d:\d\d|{_MONTHS}).*", re.IGNORECASE)
_AS_TEXT = "Give the column the format Text, and type the channels again, as in 14, 16, 21-25"
_OTHER_UNITS = re.compile(r"(?<![a-z])([kg]?hz|channels?|chs?)(?![a-z])|%", re.IGNORECASE)


@lru_cache(maxsize=10_000, typed=True)
def channels_in(cell: Cell) -> frozenset[int]:
    """The channels that a cell lists, as in "14, 16, 21-25". Anything else raises a ValueError."""
    text = " ".join(str(cell).split())
    if len(text) > _LONGEST:
        raise ValueError(f"has more than the limit of {_LONGEST:,} characters; list each channel once")
    if _NO_CHANNEL.fullmatch(text):
        return frozenset()
    if _DATE.fullmatch(text):
        raise ValueError(f"{shown(cell)} looks like a date, as a spreadsheet makes of 3-14. {_AS_TEXT}")
    if _DECIMAL.fullmatch(text):
        raise ValueError(f"{shown(cell)} looks like a decimal, as a spreadsheet makes of 21,30. {_AS_TEXT}")
    ranges = [(int(first), int(last or first)) for first, last in _CHANNELS.findall(text)]
    if not (ranges and _BETWEEN.fullmatch(_CHANNELS.sub(" ", text))):
        raise ValueError(f"must be channels such as 14, 16, 21-25, with nothing else, or none, not {shown(cell)}")
    channels: set[int] = set()
    for first, last in ranges:
        if first > last:
            raise ValueError(f"{shown(cell)} has a range that runs backward; write the lower channel first")
        if first < 1 or last > HIGHEST_CHANNEL:
            remedy = (
                "Put commas between them, and write none if no channel is free. For MHz, give their sum as free_mhz"
            )
            raise ValueError(f"channels go from 1 to {HIGHEST_CHANNEL}, which {shown(cell)} does not. {remedy}")
        channels.update(range(first, last + 1))
    return frozenset(channels)


def in_ranges(channels: frozenset[int]) -> str:
    """Channels as text, such as "14, 16, 21-25"."""
    firsts = sorted(channel for channel in channels if channel - 1 not in channels)
    lasts = sorted(channel for channel in channels if channel + 1 not in channels)
    return ", ".join(
        f"{first}-{last}" if first < last else str(first) for first, last in zip(firsts, lasts, strict=True)
    )


def as_stored(cell: Cell) -> str | int:
    """A cell's channels as `users.places` has them, such as "ch 14, 21-25". There, a bare number says how many."""
    channels = channels_in(cell)
    return f"{STORED_PREFIX}{in_ranges(channels)}" if channels else 0


def count_stored(stored: str | int, among: frozenset[int] | None = None) -> int:
    """How many channels a value of `users.places` has `among` these. If it only says how many, that is a ValueError."""
    if isinstance(stored, str):
        channels = channels_in(stored)
        return len(channels & among if among else channels)
    if stored and among:
        raise ValueError("needs to know which channels are free, but users.places says only how many")
    return stored


def checked_channels(value: object) -> str:
    """Check `users.channels`: text as in a list's cell, one channel, or a list of those."""
    channels = channels_in(", ".join(map(str, value)) if isinstance(value, list) else str(value))
    if not channels:
        raise ValueError("must have a channel, as in 21-36. For all channels, write null")
    return in_ranges(channels)


def check_are_channels(heading: str, cells: list[Cell]) -> None:
    """Raise a ValueError for a column of channels that may as well hold how many are free, or their frequencies."""
    listing = [str(cell) for cell in cells if not _NO_CHANNEL.fullmatch(str(cell))]
    if listing and all(re.fullmatch(r"\d+(\.0+)?", text) for text in listing):
        raise ValueError(
            f"{shown(heading)} has only single numbers, which may be counts of channels. "
            "If they are, multiply them by the channel width, and name that column as users.columns.free_mhz. "
            "If each is one channel, write one of them as in ch 21"
        )
    are_edges = listing and all(_EDGES.fullmatch(text) and _CHANNELS.search(text) for text in listing)
    if are_edges or "mhz" in re.sub(r"\d[\s_-]?mhz", "", heading.lower()):  # but "6 MHz channels" gives a width
        raise ValueError(
            f"{shown(heading)} may hold MHz, and not channels. If so, give their sum as users.columns.free_mhz. "
            "If not, keep MHz out of the heading, and write one of them as in ch 54-60"
        )


def megahertz(sheet: Sheet, mark: str | None, cell: Cell) -> float:
    """The MHz in a cell. `mark` is the decimal mark that its column shows."""
    written, unit = number_and_unit(cell) or (cell, "")
    if unit.lower() not in ("", "mhz"):
        raise ValueError(f"must be a number of MHz, not {shown(cell)}")
    return numerals.real(sheet.number(written, mark=mark))


def has_other_unit(heading: str) -> bool:
    """Whether a heading speaks of another unit, and not of MHz."""
    return bool(_OTHER_UNITS.search(heading)) and "mhz" not in heading.lower()
