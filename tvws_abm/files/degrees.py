"""Latitudes and longitudes as people write them: decimal degrees, or degrees, minutes and seconds."""

import re
from decimal import Decimal
from typing import NamedTuple

from tvws_abm.text.words import shown

HEMISPHERE = "north|south|east|west|[nsew]"
_NUMBER = r"(?:\d{1,20}(?:[.,]\d{0,30})?|[.,]\d{1,30})"
_ANGLE = re.compile(
    rf"""
    (?P<before>{HEMISPHERE})? \ ?
    (?P<sign>[+-])? \ ?
    (?P<degrees>{_NUMBER}(?:e[+-]?\d\d?)?)
    (?:
        (?:\ ?°\ ? | [ :] | -(?=.*[nsew])) (?P<minutes>{_NUMBER})  # hyphens need a letter, or a date would pass
        (?: (?:\ ?'\ ? | [ :-]) (?P<seconds>{_NUMBER}) (?:\ ?")? | \ ?' )?
        | \ ?°
    )? \ ?
    (?P<after>{HEMISPHERE})?
    """,
    re.VERBOSE | re.ASCII,
)
_ONLY_DIGITS = re.compile("[-0-9.,]+")
# Each plain mark, with a pattern for the other ways in which keyboards and word processors write it.
_MARKS = {"°": "[º˚]|deg(rees?)?", "'": "[′’‘´]", '"': "[″”“]|''", "-": "[−–]", " ": r"\s+"}


class GlobeAxis(NamedTuple):
    """Latitude or longitude: the letters of its positive and negative hemispheres, and its range in degrees."""

    positive: str
    negative: str
    least: int
    most: int


AXES = {"latitude": GlobeAxis("N", "S", -90, 90), "longitude": GlobeAxis("E", "W", -180, 360)}


def degrees(text: str, axis: str, hemisphere: str = "") -> Decimal:
    """Read a latitude or a longitude, with north and east positive.

    `axis` is "latitude" or "longitude". `hemisphere` is the letter in the column's heading, if it has one. A letter in
    the text itself overrides the heading's.
    """
    parts = _ANGLE.fullmatch(_with_plain_marks(text))
    if not parts or (parts["before"] and parts["after"]):
        letter = AXES[axis].negative
        raise ValueError(f"must be in degrees, such as -33.925 or 33°55'30\"{letter}, not {shown(text)}")
    angle = _magnitude(text, parts)
    if _is_negative(text, parts, axis, hemisphere):
        angle = -angle
    least = AXES[axis].least
    most = AXES[axis].most
    if not least <= angle <= most:
        remedy = "Write it in degrees"
        if axis == "latitude" and abs(angle) <= 360:
            remedy = "If latitude and longitude are swapped, exchange their headings"
        raise ValueError(f"must be from {least} to {most}, not {shown(text)}. {remedy}")
    return angle


def _with_plain_marks(text: str) -> str:
    """The text in lower case, with one spelling of each mark, such as ° and '."""
    if _ONLY_DIGITS.fullmatch(text):  # a shortcut for most cells, of which a list may have millions
        return text
    text = text.strip().lower()
    for mark, spellings in _MARKS.items():
        text = re.sub(spellings, mark, text)
    return text


def _magnitude(text: str, parts: re.Match[str]) -> Decimal:
    """The angle without its sign. A comma is always a decimal mark, since no angle has thousands."""
    numbers = [Decimal(part.replace(",", ".")) for part in parts.group("degrees", "minutes", "seconds") if part]
    if len(numbers) == 1:
        return numbers[0]
    if any(number != int(number) for number in numbers[:-1]):
        raise ValueError(f"{shown(text)} has decimals before its last part. Give one angle in each cell")
    if max(numbers[1:]) >= 60:
        raise ValueError(f"{shown(text)} has minutes or seconds of 60 or more. Write decimal degrees as in 33.925")
    angle = sum(number / 60**power for power, number in enumerate(numbers))
    if angle >= 1000:  # it will be refused, and may be too large to round
        return Decimal(angle)
    return round(Decimal(angle), 12)  # at most 15 digits, which a float keeps


def _is_negative(text: str, parts: re.Match[str], axis: str, hemisphere: str) -> bool:
    """Whether the sign, the letter or the heading says south or west. Contradictions are refused."""
    positive = AXES[axis].positive
    negative = AXES[axis].negative
    sign = parts["sign"]
    letter = (parts["before"] or parts["after"] or "")[:1].upper()
    if letter:
        if letter not in (positive, negative):
            remedy = "If latitude and longitude are swapped, exchange their headings"
            raise ValueError(f"must have {positive} or {negative} as its letter, not {shown(text)}. {remedy}")
        if (sign, letter) in (("-", positive), ("+", negative)):
            raise ValueError(f"{shown(text)} has a sign that contradicts its letter; keep one")
        return letter == negative
    if hemisphere == negative:
        if sign == "-":
            remedy = f"Drop the {negative} from the heading, or write a letter in place of the sign"
            raise ValueError(f"{shown(text)} under a heading with {negative} could be on either side. {remedy}")
        return True
    return sign == "-"
