"""Reads the goal and the requirements of `tune`."""

import re
from collections.abc import Iterable
from functools import partial
from typing import Any

from tvws_abm import limits
from tvws_abm.errors import InputError
from tvws_abm.files import numerals
from tvws_abm.results.goal import Goal, Requirement
from tvws_abm.scenario.values import argument
from tvws_abm.simulation.episodes.episode import EpisodeRow
from tvws_abm.text.words import shown

DEFAULT_RUNS = 500
_FIELDS = [
    name for name, kind in EpisodeRow.__annotations__.items() if kind in (int, float, bool) and name != "episode"
]
_REQUIREMENT = re.compile(r"\s*(?P<field>\w+)\s*(?P<sign>>=|<=|≥|≤)(?P<bound>.*)", re.DOTALL)


def read_goal(maximize: Any, minimize: Any, percentile: Any, require: Any, reporters: Iterable[str]) -> Goal:
    """Check these arguments of `tune`, and build the `Goal` that they describe."""
    fields = [*_FIELDS, *reporters]
    if maximize is not None and minimize is not None:
        raise InputError("minimize: contradicts maximize; keep one. A limit on the other field goes into require.")
    if minimize is None:
        field = _field("maximize", "operator_utility" if maximize is None else maximize, fields)
    else:
        field = _field("minimize", minimize, fields)
    if percentile is not None:
        percentile = argument("percentile", percentile, partial(numerals.real, most=100))
        if 0 < percentile < 1:
            raise InputError(f"percentile: is from 0 to 100, not a share such as {percentile:g}; for 5%, give 5.")
    if require is None:
        require = []
    if isinstance(require, str) or not isinstance(require, Iterable):
        require = [require]
    requirements = tuple(dict.fromkeys(_requirement(text, fields) for text in require))
    return Goal(field, percentile, minimize is not None, requirements)


def _field(name: str, field: Any, fields: list[str]) -> str:
    """Return `field` if it is one of `fields`. Otherwise raise an error that names the argument `name`."""
    if not isinstance(field, str) or field not in fields:
        wanted = f"a reporter that is given too (reporters= or --reporter), or one of {', '.join(fields)}"
        raise InputError(f"{name}: must be {wanted}; not {shown(field)}. The profit is operator_utility.")
    return field


def _requirement(text: Any, fields: list[str]) -> Requirement:
    parts = _REQUIREMENT.fullmatch(text) if isinstance(text, str) else None
    if not parts:
        raise InputError(
            f'require: must be FIELD>=X or FIELD<=X, such as "operator_utility>=0", not {shown(text)}. '
            "In a shell, put it in quotes."
        )
    field = _field("require", parts["field"], fields)
    is_percentage = parts["bound"].rstrip().endswith("%")
    if is_percentage and field in _FIELDS and EpisodeRow.__annotations__[field] is not bool:
        remedy = "Give the amount itself, or require a reporter that gives the share"
        raise InputError(
            f"require: {field}: is not a share, so it cannot be {shown(parts['bound'].strip())}. {remedy}."
        )
    read = numerals.part if is_percentage else partial(numerals.real, least=-limits.LARGEST_NUMBER)
    return Requirement(field, parts["sign"] in (">=", "≥"), argument(f"require: {field}", parts["bound"], read))
