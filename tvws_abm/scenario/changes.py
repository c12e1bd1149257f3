"""Changing keys of a scenario by their dotted names: `--set`, sweeps and events."""

from pathlib import Path
from typing import Any, Literal

from tvws_abm.errors import KeyProblem
from tvws_abm.scenario.attributes import FIRST_COLUMNS, DeviceTable, is_table
from tvws_abm.scenario.listed import FREE, NAMED_ONLY, without_column
from tvws_abm.scenario.places import Coordinates
from tvws_abm.scenario.schema import (
    DEVICE_KEYS,
    KEYS,
    SECTIONS,
    Spec,
    is_named_entry,
    is_param,
    key_parts,
    unknown_key,
    unread_attributes,
    validate,
    wanted_coordinates,
)

# Setting one of these keys removes the keys of `users` that would contradict it.
_WITHDRAWS = {
    "users.counts": ("shares",),
    "users.shares": ("counts",),
    "users.types": ("names",),
    "users.file": ("types", "counts", "shares", "names", "places"),
}


def flatten(changes: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """{a: {b: 1}} as {a.b: 1}, with every key checked."""
    flat: dict[str, Any] = {}
    for name, value in changes.items():
        key = f"{prefix}{name}"
        parts = tuple(key.split("."))
        for depth in range(1, len(parts) + 1):
            if ".".join(parts[:depth]) not in KEYS and not (is_param(key) or is_named_entry(key)):
                raise unknown_key(parts[:depth])
        if key.startswith("events."):
            raise KeyProblem(key, "cannot be set alone; set `events` to the whole list")
        inner = {key: value}
        if key in SECTIONS and isinstance(value, dict) and value:
            inner = flatten(value, f"{key}.")
        for twice in inner.keys() & flat.keys():
            raise KeyProblem(twice, "is given twice; keep one")
        flat |= inner
    return flat


def withdrawn_prices(spec: Spec, changes: dict[str, Any]) -> dict[str, None]:
    """The changes that remove the old cutoff and groups, if the changes replace the offer and do not give those."""
    operator = changes.get("operator")
    offer = changes.get("operator.prices")
    if not offer and isinstance(operator, dict):
        offer = operator.get("prices")
    if not (isinstance(offer, dict) and offer.keys() >= {"reserved", "fee"}):
        return {}
    given = {key_parts(key)[2] for key in flatten(changes) if key.startswith("operator.prices.")}
    if "groups" in given:
        given.add("by")
    keys = (f"operator.prices.{name}" for name in ("cutoff", "by", "groups") if name not in given)
    return {key: None for key in keys if value_of(spec, key)}


def touches_device_keys(changes: dict[str, Any]) -> bool:
    """Whether flattened changes concern the device list, or how it is read."""
    return any(key.split(".")[:2] in (["users", name] for name in DEVICE_KEYS) for key in changes)


def affects_reading(key: str) -> bool:
    """Whether a key affects how a device list is read."""
    return touches_device_keys({key: None}) or key in ("market.range", "users.area")


def _how_users_are_given(changes: dict[str, Any]) -> Literal["by_keys", "by_list", "as_before"]:
    """Whether flattened changes give the users directly in keys, cause a device list to be read, or do neither."""
    if is_table(changes.get("users.attributes")):
        return "by_keys"
    if any(changes.get(f"users.{key}") is not None for key in ("types", "counts", "shares", "places")):
        return "by_keys"
    if needs_a_list_read(changes):
        return "by_list"
    return "as_before"


def needs_a_list_read(changes: dict[str, Any]) -> bool:
    """Whether flattened changes cause a device list to be read. Setting `users.file` to null does not."""
    drops_the_file = "users.file" in changes and changes["users.file"] is None
    return touches_device_keys(changes) and not drops_the_file


def revised(spec: Spec, changes: dict[str, Any], folder: Path, coordinates: Coordinates | None = None) -> Spec:
    """A checked copy of the scenario, with flattened changes made. A value of None restores the default.

    The device list is read again if the changes concern it, or which of its columns are needed.
    """
    data = spec.model_dump(exclude_none=True, exclude={"users": {"attributes", "places"}})
    # The tables are passed on as they are, since a copy would be checked again.
    data["users"]["attributes"] = spec.users.attributes
    data["users"]["places"] = spec.users.places
    source = spec.users._source
    if not source:
        data["users"]["places"] = _stored_places_after(changes, spec.users.places)
    given = _how_users_are_given(changes)
    if source and given == "by_list":
        data["users"] |= source.keys
        changes = {"users.file": source.keys["file"]} | changes
    new = validate(apply_in_place(data, changes), folder, coordinates)
    if source and given == "as_before":
        new.users._source = source
        lacks_an_attribute = unread_attributes(new, source.keys.get("attributes", ()))
        if lacks_an_attribute or source.coordinates != (coordinates or wanted_coordinates(new)):
            return revised(new, {"users.file": source.keys["file"]}, folder, coordinates)
    return new


def _stored_places_after(changes: dict[str, Any], places: DeviceTable | None) -> DeviceTable | None:
    """A table of places after these changes, if its device list is not at hand, as in a results folder."""
    for role in NAMED_ONLY:
        if not (places and role in places[0]):
            continue
        key = f"users.columns.{role}"
        has_a_heading = any(f"users.columns.{each}" in changes for each in (FREE if role in FREE else [role]))
        if any(each in changes and not changes[each] for each in ("users.columns", key)):
            places = without_column(places, role)
        elif changes.get("users.file") is not None and not has_a_heading:
            lost = "zones" if role == "zone" else "free bands"
            problem = f"would lose the {lost}, since the heading that they came from is not stored"
            raise KeyProblem("users.file", f"{problem}. Also set {key}: to its heading, or to null for none")
    return places


def apply_in_place(data: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Make flattened changes in the scenario's data, without checking them, and return that same dict."""
    users = data["users"]
    if changes.get("users.shares") is not None and "counts" in users:
        users.setdefault("total", sum(users["counts"]))
    if changes.get("users.file") is not None and is_table(users.get("attributes")):
        header = users["attributes"][0]
        users["attributes"] = header[len(FIRST_COLUMNS) :]  # the same headings are read from the new list
    for key, rivals in _WITHDRAWS.items():
        if changes.get(key) is not None:
            for rival in rivals:
                users.pop(rival, None)
    for key, value in changes.items():
        _set(data, key, value)
    return data


def _set(data: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key or, for None, take it away."""
    *sections, name = key_parts(key)
    holder = data
    for section in sections:
        if holder.get(section) is None:
            if value is None:
                return
            holder[section] = {}
        if not isinstance(holder[section], dict):
            raise KeyProblem(key, f"contradicts the value given to {section}")
        holder[section] = dict(holder[section])  # a copy, since the scenario before the change may hold it too
        holder = holder[section]
    if value is None:
        holder.pop(name, None)
    else:
        holder[name] = value


def value_of(spec: Spec, key: str) -> Any:
    """The checked value of a dotted key, as plain data."""
    value: Any = spec
    for part in key_parts(key):
        source = getattr(value, "_source", None)
        if source and part in DEVICE_KEYS:  # reading the list has cleared these keys in the spec itself
            value = source.keys.get(part)
        elif isinstance(value, dict):
            value = value.get(part)
        else:
            value = getattr(value, part, None)
    if isinstance(value, list) and key == "events":
        return [event.model_dump() for event in value]
    if hasattr(value, "model_dump"):
        return value.model_dump(exclude_none=True)
    return value
