"""From plain data to a checked `Spec`, with pydantic's findings put in the user's terms."""

import re
from collections.abc import Sequence
from difflib import get_close_matches
from os.path import exists
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from tvws_abm.scenario import limits, numerals
from tvws_abm.scenario.devices import read_devices
from tvws_abm.scenario.schema import DeviceSource, KeyProblem, Spec, keys_of
from tvws_abm.scenario.text import shown
from tvws_abm.scenario.values import Labeled, as_path, in_order_of
from tvws_abm.scenario.yamltext import KeyPath

KEYS = keys_of()
SECTIONS = {key.rpartition(".")[0] for key in KEYS} - {"events"}  # with "" for the whole
DEVICE_KEYS = ("file", "columns", "valuation")
_FOLLOW_THE_TYPES = (
    *(("users", name) for name in ("counts", "shares", "register_share")),
    ("operator", "prior"),
    ("turnover", "shares"),
)


def validate(data: Any, folder: Path) -> Spec:
    """Check each value, and put the contents of a device file in the place of its name."""
    try:
        spec = Spec.model_validate(_by_type(nested(data)))
    except ValidationError as error:
        # A misspelled key also makes the right one missing; the typo is the better lead.
        raise _explain(min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")) from None
    users = spec.users
    if users.file is None:
        for key in DEVICE_KEYS:
            if getattr(users, key) is not None:
                raise KeyProblem(("users", key), "is about a device list, and so needs users.file")
        return spec
    for rival in ("types", "counts", "shares", "names"):
        if getattr(users, rival) is not None:
            raise KeyProblem(("users", rival), "contradicts users.file, which lists the users; keep one")
    # Scenarios written on Windows separate folders with backslashes.
    path = folder / as_path("users.file", users.file.replace("\\", "/"))
    if not exists(path):
        raise KeyProblem("users.file", f"there is no file {path}. The path is relative to the scenario")
    columns = users.columns.model_dump(exclude_none=True) if users.columns else {}
    devices = read_devices(path, columns, users.valuation)
    read = users.model_copy(update=dict.fromkeys(DEVICE_KEYS) | devices.users)
    keys = {"file": str(path.absolute()), "columns": columns or None, "valuation": users.valuation}
    read._source = DeviceSource(keys, devices.summary)
    return spec.model_copy(update={"users": read})


def nested(data: Any, path: tuple[str, ...] = ()) -> Any:
    """The data with each dotted key, such as `operator.fee.max: 48`, put into its sections."""
    if not isinstance(data, dict) or ".".join(path) not in SECTIONS:
        return data
    sections: dict[str, Any] = {}
    for written, value in data.items():
        key, _, rest = str(written).partition(".")
        if ".".join((*path, key)) not in SECTIONS:
            key, rest = written, ""
        _merge(sections, key, nested({rest: value} if rest else value, (*path, str(key))), path)
    return sections


def _merge(section: dict[str, Any], key: str, value: Any, path: tuple[str, ...]) -> None:
    if section.get(key) is None:
        section[key] = value
    elif isinstance(section[key], dict) and isinstance(value, dict) and ".".join((*path, key)) in SECTIONS:
        for name, inner in value.items():
            _merge(section[key], name, inner, (*path, key))
    elif value is not None:
        raise KeyProblem((*path, key), "is given twice; keep one")


def check_place(path: KeyPath, text: str | None) -> None:
    """Refuse a value that could not stand here, whatever follows it. `text` is None for a list or a set of keys.

    A long file is put to this test while it is parsed, so that junk is not read to its end.
    """
    start = 3 if path[:1] == ("events",) and path[2:3] == ("set",) and path[3:] else 0
    key, depth = "", 0
    for at, part in enumerate(path[start:], start):
        if isinstance(part, int):
            depth += key != "events" or at > 1
        elif part != "<<" and key != "users.rule":
            key = f"{key}.{part}".lstrip(".")
            if key not in KEYS:
                raise KeyProblem(path[: at + 1], str(unknown_key(tuple(key.split(".")))))
    if depth and not key:
        raise KeyProblem((), "a scenario is a set of keys, such as `seed: 1`, not a list")
    if depth and text is None and key != "events":  # a list that opens here lies one deeper
        depth += 1
    if depth > (2 if key == "users.names" else 1):
        raise KeyProblem(path, "cannot be in a list, or in a list of lists")
    if text is not None and key != "users.names" and isinstance(path[-1], int) and not re.search(r"\d", text):
        raise KeyProblem(path, f"must be {'a set of keys' if key == 'events' else 'a number'}, not {shown(text)}")


def _by_type(data: Any) -> Any:
    """The data with labeled values put in the order of `users.types`."""
    if not isinstance(data, dict) or not isinstance(data.get("users"), dict):
        return data
    data = {name: dict(inner) if isinstance(inner, dict) else inner for name, inner in data.items()}
    types, rows = data["users"].get("types"), None
    if isinstance(types, Labeled):  # a column of a table, whose other columns have the same labels
        rows, data["users"]["types"] = list(types), (types := list(types.values()))
    for section, name in _FOLLOW_THE_TYPES:
        values = data[section].get(name) if isinstance(data.get(section), dict) else None
        if isinstance(values, Labeled):
            labels = rows if rows and values.keys() == set(rows) else _listed(types, len(values))
            data[section][name] = in_order_of(labels, values, (section, name))
    return data


def _listed(types: Any, size: int) -> Sequence[float]:
    try:
        if isinstance(types, list):
            return list(map(numerals.real, types))
        return range(1, (size if types is None else numerals.whole(types, 1, limits.TYPES)) + 1)
    except ValueError as problem:
        raise KeyProblem("users.types", str(problem)) from None


def _explain(found: Any) -> KeyProblem:
    path: KeyPath = found["loc"]
    match found["type"]:
        case "extra_forbidden":
            return unknown_key(path)
        case "missing":
            example = ", for example {counts: [10, 10, 10]}" if path == ("users",) else ""
            return KeyProblem(path, f"is required{example}")
        case "model_type":
            return KeyProblem(path, f"must be a set of keys ({', '.join(_keys_in(path))}), not {shown(found['input'])}")
        case "list_type":
            return KeyProblem(path, f"must be a list, not {shown(found['input'])}")
    problem = found.get("ctx", {}).get("error", found["msg"])
    return KeyProblem((*path, *getattr(problem, "path", ())), str(problem))


def _keys_in(path: KeyPath) -> list[str]:
    section = ".".join(part for part in path if isinstance(part, str))
    return [key.rpartition(".")[2] for key in KEYS if key.rpartition(".")[0] == section]


def unknown_key(path: KeyPath) -> KeyProblem:
    written, allowed = str(path[-1])[:100], _keys_in(path[:-1])
    # A key that exists elsewhere was probably indented wrongly.
    by_last_part = {key.rpartition(".")[2]: key for key in reversed(KEYS)}
    nearest = (
        [by_last_part[written]]
        if written in by_last_part
        else get_close_matches(written, allowed, 1)
        or [by_last_part[match] for match in get_close_matches(written.rpartition(".")[2], by_last_part, 1, 0.75)]
    )
    if written.isdigit():
        hint = " Inside {…} a comma separates keys: write decimals with a point."
    else:
        hint = "".join(f" Did you mean {match}?" for match in nearest)
    return KeyProblem(path, f"is not a known key.{hint}" + (f" Allowed here: {', '.join(allowed)}" if allowed else ""))
