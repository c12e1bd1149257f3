"""Numbers as people write them, with a point or a comma as the decimal mark, and perhaps with thousands separated.

A number that could mean two things, such as 1,250, is refused unless the caller gives the decimal mark. The exception
is that `real` takes a point as the decimal mark, so it reads 1.250 as 1.25.
"""

import re
from collections.abc import Iterable
from decimal import Decimal
from fractions import Fraction
from numbers import Integral, Real

from tvws_abm import limits
from tvws_abm.text.words import shown

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,4})?", re.ASCII)
_AMBIGUOUS = re.compile(r"[+−-]?[1-9]\d{0,2}[.,]\d{3}")
# A number with separated thousands, such as 1 250 000,5. Group 1 is the separator.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ \u00a0\u202f_'’.,])\d{3}(\1\d{3})*([.,]\d*)?")


def is_ambiguous(text: str) -> bool:
    """Whether a number is like 1,250 or 1.250: a fraction in one country, and over a thousand in another."""
    return bool(_AMBIGUOUS.fullmatch(text.strip()))


def decimal_mark(text: object) -> str | None:
    """The decimal mark that a number's own spelling shows, if any. Only text can show one."""
    if not isinstance(text, str):
        return None
    marks = re.findall("[.,]", text)
    if not marks or is_ambiguous(text):
        return None
    if len(marks) > 1 and len(set(marks)) == 1:  # a repeated mark separates thousands
        return _other(marks[0])
    return marks[-1]


def common_mark(cells: Iterable[object]) -> str | None:
    """The decimal mark that these cells show. It is None if none of them shows one, or if they disagree."""
    marks = set(map(decimal_mark, cells)) - {None}
    return marks.pop() if len(marks) == 1 else None


def without_unit(text: str, unit: str) -> str:
    stripped = text.strip()
    if stripped.lower().endswith(unit.lower()):
        return stripped[: -len(unit)].strip()
    return text


def megahertz(value: object, *, positive: bool = False) -> float:
    """A bandwidth, which may be written with its unit."""
    if isinstance(value, str):
        value = without_unit(value, "MHz")
        if re.fullmatch(r"\s*\d+ ?[-–] ?\d+\s*", value):
            raise ValueError(
                f"must be a number of MHz, not {shown(value)}. For channels, give their number × their width"
            )
    return real(value, positive=positive)


def part(value: object, most: float = 1) -> float:
    """A share or a weight, which may be written as a percentage: "25%" gives 0.25."""
    if isinstance(value, str) and value.rstrip().endswith("%"):
        value = Decimal(str(real(without_unit(value, "%"), most=100 * most))) / 100
    return real(value, most=most)


def _other(mark: str) -> str:
    return "," if mark == "." else "."


def parse(text: str, mark: str | None) -> Decimal:
    """Read a number. `mark` is the decimal mark to assume where the spelling does not show it."""
    written = text.strip().replace("−", "-")
    if mark is None and is_ambiguous(written):
        whole, rest = re.split("[.,]", written)
        fraction = f"{whole}.{rest}0"
        raise ValueError(
            f"{shown(written)} is ambiguous: write {whole}{rest} for thousands, or {fraction} for decimals"
        )
    mark = decimal_mark(written) or mark or "."
    grouped = _GROUPED.fullmatch(written)
    if grouped and grouped[1] != mark:
        written = written.replace(grouped[1], "")
    written = written.replace(mark, ".")
    if len(written) > 400 or not _PLAIN.fullmatch(written):
        raise ValueError(f"must be a finite number, not {shown(text)}")
    return Decimal(written)


def _decimal(value: object, mark: str | None) -> Decimal:
    """Any kind of number, or text that spells one, as a `Decimal`."""
    if isinstance(value, str):
        return parse(value, mark)
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        raise ValueError(f"must be a number, not {shown(value)}")
    if isinstance(value, Fraction):
        return Decimal(value.numerator) / value.denominator
    if isinstance(value, Integral):
        return Decimal(int(value))
    return parse(str(value), ".")


def real(
    value: object,
    least: float = 0,
    most: float = limits.LARGEST_NUMBER,
    *,
    positive: bool = False,
    mark: str | None = None,
) -> float:
    """A number from `least` to `most`. With `positive`, 0 is refused too.

    A whole number is returned as an `int`, so that 6 is not written back as 6.0. Without a `mark`, a point is taken as
    the decimal mark where the spelling leaves that open.
    """
    if not mark and isinstance(value, str) and "." in value:
        mark = "."
    number = _decimal(value, mark)
    if number < least or (positive and number == 0):
        wanted = "above 0" if positive else f"at least {least:g}"
        raise ValueError(f"must be {wanted}, not {number:.15g}")
    if number > most:
        raise ValueError(f"must be at most {most:g}, not {number:.15g}")
    is_too_small = 0 < abs(number) * limits.LARGEST_NUMBER < 1
    if is_too_small:
        raise ValueError(f"is {number:.15g}, below the limit of {1 / limits.LARGEST_NUMBER:g}; use other units")
    return int(number) if number == number.to_integral_value() else float(number)


def whole(value: object, least: int, most: int, *, mark: str | None = None) -> int:
    """A whole number within bounds."""
    number = _decimal(value, mark)
    if number > most:
        raise ValueError(f"is {number:,.20g}, over the limit of {most:,}; use a smaller number")
    if number != number.to_integral_value() or number < least:
        raise ValueError(f"must be a whole number of at least {least}, not {number:.15g}")
    return int(number)
