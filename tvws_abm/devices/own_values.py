"""What a scenario holds only for a caller's own code: `params`, and the attributes of listed devices."""

import re
from collections.abc import Iterator, Mapping
from decimal import Decimal
from functools import lru_cache
from math import isfinite
from numbers import Real
from typing import Any

from tvws_abm.errors import KeyProblem
from tvws_abm.files import numerals
from tvws_abm.text.words import key_name, shown

# An identifier such as 007, which as a number would lose its leading zeros or its last digits.
_CODE = re.compile(r"\s*[+-]?(0\d+([eE]\d+)?|\d{16,})\s*")
_NUMBER_TYPES = (float, int, Decimal, Real)  # Real covers the first two, but is slow to check
_FLAGS = {"yes": "true", "on": "true", "no": "false", "off": "false"}  # what each was meant as
_folded = lru_cache(1024)(key_name)


class NamedValues(Mapping[str, Any]):
    """A read-only mapping of names to values. As in a scenario's keys, letter case does not count."""

    def __init__(self, owner: str, values: dict[str, Any]) -> None:
        self._owner = owner  # the scenario's key that holds the values, for messages
        self._values = values

    def __getitem__(self, name: str) -> Any:
        if name in self._values:
            return self._values[name]
        for known, value in self._values.items():
            if _folded(known) == _folded(str(name)):
                return value
        raise KeyError(f"{self._owner} has no {shown(name)}. It has {', '.join(self._values) or 'none'}.")

    def __setitem__(self, name: str, value: object) -> None:
        raise TypeError(f"{self._owner} can only be read. Keep what changes in an attribute of your own class.")

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(self._values)


NO_PARAMS = NamedValues("params", {})


def is_number(value: object) -> bool:
    """Whether a value is a number, or text that reads as one. A code such as 007 is not."""
    if not isinstance(value, str):
        return isinstance(value, _NUMBER_TYPES) and not isinstance(value, bool)
    try:
        return isfinite(numerals.parse(value, ".")) and not _CODE.fullmatch(value)
    except ValueError:
        return False


def _fits_a_float(number: Any) -> bool:
    try:
        return isfinite(number)
    except OverflowError:  # a whole number of over 300 digits
        return False


def as_number(value: Any) -> float:
    """Read a finite number of any sign and size. As in other keys, a whole one becomes an `int` if that is exact."""
    number = value
    if isinstance(value, str):
        number = numerals.parse(value, "." if "." in value else None)
    if not (is_number(number) and _fits_a_float(number)):
        raise ValueError(f"must be a finite number, not {shown(value)}")
    is_whole = number == int(number) and (isinstance(number, int) or abs(number) < 2**53)
    return int(number) if is_whole else float(number)


def checked_params(given: Any) -> dict[str, Any] | None:
    """Check `params`, drop those that are null, and sort the rest by name, so that their order does not matter."""
    if not isinstance(given, dict | None):
        raise ValueError(f"must be a set of names with their values, such as {{alpha: 0.1}}, not {shown(given)}")
    params = {}
    for name, value in (given or {}).items():
        try:
            if not str(name).isidentifier():
                problem = "needs a name of letters, digits and _ that starts with a letter"
                if value is None:
                    problem += ". Inside {…} a comma separates keys: write 1.5 or 1500, and not 1,5 or 1,500"
                raise ValueError(problem)
            if value is not None:
                params[name] = param_value(value)
            if type(params.get(name)) is str and (fault := misleading(params[name])):
                raise ValueError(fault)
        except ValueError as problem:
            raise KeyProblem((str(name),), str(problem)) from None
    return dict(sorted(params.items())) or None


class StoredText(str):
    """A param's text in a results folder. It stays text, though it is `misleading`, so that the folder repeats."""


def misleading(text: str) -> str | None:
    """What is wrong with text that was surely meant as a flag or a number, or None for any other."""
    if flag := _FLAGS.get(text.lower()):
        return f"{shown(text)} would be text, and any text passes an `if`. For a flag, write {flag}"
    if text.endswith("%") and is_number(text[:-1]):
        return f"{shown(text)} would be text. For a number, write {numerals.parse(text[:-1], '.') / 100}"
    return None


def param_value(value: Any) -> Any:
    """A number, a flag or text, whichever the value reads as."""
    if isinstance(value, StoredText):
        return value
    if is_number(value):
        return as_number(value)
    if isinstance(value, str):
        return {"true": True, "false": False}.get(value.lower(), value.encode(errors="replace").decode())
    if not isinstance(value, bool):
        raise ValueError(f"must be a number, text, true or false, not {shown(value)}")
    return value
