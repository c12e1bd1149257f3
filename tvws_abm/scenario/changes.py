"""Changing keys of a scenario by their dotted names: `--set`, sweeps and events."""

from collections.abc import Iterable
from typing import Any

from tvws_abm.devices.attributes import FIRST_COLUMNS, DeviceTable, is_table
from tvws_abm.devices.device_list import DeviceList
from tvws_abm.devices.listed import NAMED_ONLY, without_column
from tvws_abm.errors import KeyProblem
from tvws_abm.scenario.schema import (
    AMOUNTS,
    DEVICE_KEYS,
    KEYS,
    SECTIONS,
    Spec,
    checked_keys,
    is_named_entry,
    is_param,
    key_parts,
    stated_keys,
    unknown_key,
)

# Setting one of these keys removes the keys of `users` that would contradict it.
_WITHDRAWS = {
    "users.counts": ("shares",),
    "users.shares": ("counts",),
    "users.types": ("names",),
    "users.file": ("types", "counts", "shares", "names", "places"),
}
_REPLACES = {"cutoff": "plan_price", "plan_price": "cutoff"}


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
        if key in SECTIONS and key not in AMOUNTS and isinstance(value, dict) and value:
            inner = flatten(value, f"{key}.")
        for twice in inner.keys() & flat.keys():
            raise KeyProblem(twice, "is given twice; keep one")
        flat |= inner
    return flat


def withdrawn_prices(spec: Spec, changes: dict[str, Any]) -> dict[str, None]:
    """The changes that remove the old prices which these changes replace.

    A cutoff replaces a flat price, and the other way round. A whole offer replaces all of the old one.
    """
    operator = changes.get("operator")
    offer = changes.get("operator.prices")
    if not offer and isinstance(operator, dict):
        offer = operator.get("prices")
    flat = {key: value for key, value in flatten(changes).items() if key.startswith("operator.prices.")}
    replaced = []
    for key, value in flat.items():
        holder, _, name = key.rpartition(".")
        if name in _REPLACES and value is not None:
            replaced.append(f"{holder}.{_REPLACES[name]}")
    if isinstance(offer, dict) and offer.keys() >= {"reserved", "fee"}:
        given = {key_parts(key)[2] for key in flat}
        if "groups" in given:
            given.add("by")
        replaced += [f"operator.prices.{name}" for name in (*_REPLACES, "by", "groups") if name not in given]
    return {key: None for key in replaced if key not in flat and value_of(spec, key) is not None}


def touches_device_keys(changes: dict[str, Any]) -> bool:
    """Whether flattened changes concern the device list, or how it is read."""
    return any(key.split(".")[:2] in (["users", name] for name in DEVICE_KEYS) for key in changes)


def gives_users_by_keys(changes: dict[str, Any]) -> bool:
    """Whether flattened changes give the users directly in keys, and not by a list."""
    if is_table(changes.get("users.attributes")):
        return True
    return any(changes.get(f"users.{key}") is not None for key in ("types", "counts", "shares", "places"))


def needs_a_list_read(changes: dict[str, Any]) -> bool:
    """Whether flattened changes cause a device list to be read. Setting `users.file` to null does not."""
    drops_the_file = "users.file" in changes and changes["users.file"] is None
    return touches_device_keys(changes) and not drops_the_file


def changed(stated: Spec, changes: dict[str, Any], devices: DeviceList | None) -> Spec:
    """The stated keys with flattened changes made, checked. A value of None takes its key away.

    `devices` is the list that they name. Keys such as `users.counts` take its place, and start from its types.
    """
    data = stated_keys(stated)
    users = data["users"]
    if "file" in users and changes.get("users.file", ...) is None:
        _take_away(users, DEVICE_KEYS)
    elif devices and gives_users_by_keys(changes):
        _take_away(users, DEVICE_KEYS)
        users |= devices.users
    if "places" in users:
        users["places"] = _without_dropped_columns(users["places"], changes)
    if changes.get("users.shares") is not None and "counts" in users:
        users.setdefault("total", sum(users["counts"]))
    if changes.get("users.file") is not None:
        if not users.keys() & {"counts", "file"}:  # the total gave the users, and did not only rescale them
            _take_away(users, ["total"])
        if is_table(users.get("attributes")):  # the same headings are read from the new list
            users["attributes"] = users["attributes"][0][len(FIRST_COLUMNS) :]
    for key, rivals in _WITHDRAWS.items():
        if changes.get(key) is not None:
            _take_away(users, rivals)
    for key, value in changes.items():
        _set(data, key, value)
    return checked_keys(data)


def _take_away(users: dict[str, Any], keys: Iterable[str]) -> None:
    for key in keys:
        users.pop(key, None)


def _without_dropped_columns(places: DeviceTable | None, changes: dict[str, Any]) -> DeviceTable | None:
    """A table of places, as a results folder has it, without the columns whose headings the changes take away."""
    for role in NAMED_ONLY:
        is_dropped = any(key in changes and not changes[key] for key in ("users.columns", f"users.columns.{role}"))
        if places and role in places[0] and is_dropped:
            places = without_column(places, role)
    return places


def _set(data: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key or, for None, take it away."""
    *sections, name = key_parts(key)
    holder = data
    for depth, section in enumerate(sections, 1):
        if ".".join(sections[:depth]) in AMOUNTS and not isinstance(holder.get(section), dict | None):
            holder[section] = {"amount": holder[section]}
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
        value = value.get(part) if isinstance(value, dict) else getattr(value, part, None)
    if isinstance(value, list) and key == "events":
        return [event.model_dump() for event in value]
    if hasattr(value, "model_dump"):
        return value.model_dump(exclude_none=True)
    return value
