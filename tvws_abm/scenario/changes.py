"""Changing keys of a scenario by their dotted names: `--set`, sweeps and events."""

from typing import Any

from tvws_abm.scenario.schema import KeyProblem, Spec
from tvws_abm.scenario.validation import KEYS, unknown_key

# Giving the users in one way withdraws the ways that would contradict it.
_WITHDRAWS = {
    "users.counts": ("shares",),
    "users.shares": ("counts",),
    "users.types": ("names",),
    "users.file": ("types", "counts", "shares", "names"),
}


def flatten(changes: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """{a: {b: 1}} as {a.b: 1}, with every key checked."""
    flat: dict[str, Any] = {}
    for name, value in changes.items():
        key = prefix + name
        parts = tuple(key.split("."))
        for depth in range(1, len(parts) + 1):
            if ".".join(parts[:depth]) not in KEYS:
                raise unknown_key(parts[:depth])
        if key.startswith("events."):
            raise KeyProblem(key, "cannot be set alone; set `events` to the whole list")
        is_section = any(known.startswith(f"{key}.") for known in KEYS) and key != "events"
        inner = flatten(value, f"{key}.") if is_section and isinstance(value, dict) and value else {key: value}
        for twice in inner.keys() & flat.keys():
            raise KeyProblem(twice, "is given twice; keep one")
        flat |= inner
    return flat


def changed(spec: Spec, changes: dict[str, Any]) -> dict[str, Any]:
    """The scenario's data with flattened changes made. A value of None restores the default."""
    data = spec.model_dump(exclude_none=True)
    users = data["users"]
    if changes.get("users.shares") is not None and "counts" in users:
        users.setdefault("total", sum(users["counts"]))
    for key, withdrawn in _WITHDRAWS.items():
        for rival in withdrawn if changes.get(key) is not None else ():
            users.pop(rival, None)
    for key, value in changes.items():
        *sections, name = key.split(".")
        holder = data
        for section in sections:
            if value is None and section not in holder:
                break
            holder = holder.setdefault(section, {})
            if not isinstance(holder, dict):
                raise KeyProblem(key, f"contradicts the value given to {section}")
        else:
            holder[name] = value
            if value is None:
                del holder[name]
    return data


def value_of(spec: Spec, key: str) -> Any:
    """The checked value of a dotted key, as plain data."""
    value: Any = spec
    for part in key.split("."):
        value = getattr(value, part, None)
    if hasattr(value, "model_dump"):
        return value.model_dump(exclude_none=True)
    return value
