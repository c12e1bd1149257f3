"""Reads what `tune` or `compare` is asked for: a goal, requirements, and the groups that those and `by` speak of."""

import re
from collections.abc import Collection, Iterable
from functools import partial
from typing import Any

from tvws_abm import limits
from tvws_abm.devices.attributes import kinds_of
from tvws_abm.errors import InputError
from tvws_abm.files import numerals
from tvws_abm.market.deals import ServedShare
from tvws_abm.market.episode import EpisodeRow
from tvws_abm.offers.goal import Goal, Requirement
from tvws_abm.scenario.loading import Scenario, with_changes
from tvws_abm.scenario.prices import PriceList, groups_to_price
from tvws_abm.scenario.values import argument
from tvws_abm.text.words import key_name, name_key, shown, shown_list

_FIELDS = [
    name for name, kind in EpisodeRow.__annotations__.items() if kind in (int, float, bool) and name != "episode"
]
_REQUIREMENT = re.compile(r"\s*(?P<field>\w+(\s*\[.*\])?)\s*(?P<sign>>=|<=|≥|≤)(?P<bound>.*)", re.DOTALL)
_SERVED = re.compile(r"served(\s*\[(?P<attribute>[^=]+)=(?P<value>.*)\])?", re.DOTALL)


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
    if not isinstance(field, str) or not (field in fields or _SERVED.fullmatch(field)):
        own = "a reporter that is given too (reporters= or --reporter)"
        wanted = f"served, served[ATTRIBUTE=VALUE], {own}, or one of {', '.join(fields)}"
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
    bound = argument(f"require: {field}", parts["bound"], read)
    if field not in fields and not 0 <= bound <= 1:
        raise InputError(
            f"require: {field}: is a share from 0 to 1, not {bound:g}. For {bound:g} in 100, write {bound:g}%."
        )
    return Requirement(field, parts["sign"] in (">=", "≥"), bound)


def served_shares(
    scenario: Scenario, goal: Goal, reporters: Collection[str]
) -> tuple[Scenario, dict[str, ServedShare]]:
    """The scenario with the attributes that the goal's shares need, and those shares by the names of their fields."""
    shares = {}
    for field in goal.fields:
        parts = _SERVED.fullmatch(field)
        if not parts or field in reporters:
            continue
        shares[field] = ServedShare()
        if parts["attribute"]:
            scenario, attribute, values = with_attribute(scenario, parts["attribute"], field)
            value = name_key(parts["value"])
            if value not in values:  # it may be in quotes, as pandas would want it
                value = name_key(parts["value"].strip().strip("'\""))
            if value not in values:
                known = shown_list(list(values.values()), most=40)
                raise InputError(f"{field}: no user has that {shown(attribute)}. There are {known}.")
            shares[field] = ServedShare(attribute, values[value])
    return scenario, shares


def priced_groups(scenario: Scenario, by: Any) -> tuple[Scenario, PriceList]:
    """The scenario with the attribute `by`, and a price list with a group for each of its values, all at no price."""
    scenario, _, _ = with_attribute(scenario, by, "by")
    try:
        return scenario, groups_to_price(scenario.timeline.played()[-1].devices, by.strip())
    except ValueError as problem:
        raise InputError(f"by: {problem}.") from None


def with_attribute(scenario: Scenario, name: Any, argument_name: str) -> tuple[Scenario, str, dict[str, str]]:
    """The scenario with this attribute read from its list, the attribute's heading, and its values by `name_key`."""
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"{argument_name}: must be the heading of a column in the device list, not {shown(name)}.")
    name = name.strip()
    headings = list(kinds_of(scenario.timeline.at(1).attributes))
    if scenario._devices and key_name(name) not in map(key_name, headings):
        scenario = with_changes(scenario, {"users.attributes": [*headings, name]}, argument_name)
    devices = scenario.timeline.played()[-1].devices
    try:
        attribute = devices.attribute_named(name)
        return scenario, attribute, devices.values_of(attribute)
    except ValueError as problem:
        raise InputError(f"{argument_name}: {problem}.") from None


def without_prices(scenario: Scenario, *other_keys: str) -> Scenario:
    """The scenario without the operator's own prices, and without these keys. Its list keeps all its attributes."""
    changes: dict[str, Any] = dict.fromkeys(("operator.prices", *other_keys))
    if scenario._devices and (headings := list(kinds_of(scenario.timeline.at(1).attributes))):
        changes["users.attributes"] = headings
    return with_changes(scenario, changes, "offers")
