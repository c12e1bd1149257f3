"""From plain data to a checked `Spec`, with pydantic's findings put in the user's terms."""

from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from os.path import exists
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from tvws_abm.scenario import limits
from tvws_abm.scenario.devices import read_devices
from tvws_abm.scenario.schema import KeyProblem, Spec, keys_of
from tvws_abm.scenario.text import key_name, shown
from tvws_abm.scenario.yamltext import KeyPath

KEYS = keys_of()


def plain(value: Any, path: KeyPath = ()) -> Any:
    """A caller's data as the dicts and lists that a file would give."""
    if isinstance(value, str | int | float) or value is None:
        return value
    if len(path) >= limits.NESTING:
        raise KeyProblem(path[:1], f"is nested deeper than the limit of {limits.NESTING} levels; flatten it")
    if isinstance(value, Mapping):
        keys: dict[str, Any] = {}
        for written, inner in value.items():
            if (key := key_name(str(written))) in keys:
                raise KeyProblem((*path, key), "is given twice; keep one")
            keys[key] = plain(inner, (*path, key))
        return keys
    if hasattr(value, "tolist"):
        return plain(value.tolist(), path)
    if isinstance(value, Sequence):
        if len(value) > limits.MESA_USERS:
            raise KeyProblem(path, f"has more entries than the limit of {limits.TYPES:,}; merge types that are close")
        return [plain(inner, (*path, at)) for at, inner in enumerate(value)]
    return value


def validate(data: Any, folder: Path) -> Spec:
    """Check each value, and put the contents of a device file in the place of its name."""
    try:
        spec = Spec.model_validate(data)
    except ValidationError as error:
        # A misspelled key also makes the right one missing; the typo is the better lead.
        raise _explain(min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")) from None
    users = spec.users
    if users.file is None:
        return spec
    for rival in ("types", "counts", "shares", "names"):
        if getattr(users, rival) is not None:
            raise KeyProblem(("users", rival), "contradicts users.file, which lists the users; keep one")
    # Scenarios written on Windows separate folders with backslashes.
    path = folder / users.file.replace("\\", "/")
    if not exists(path):
        raise KeyProblem("users.file", f"there is no file {path}. The path is relative to the scenario")
    return spec.model_copy(update={"users": users.model_copy(update={"file": None, **read_devices(path)})})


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
    if written in KEYS and "." in written:
        hint = f" In a file, write `{written.rpartition('.')[2]}` indented under `{written.rpartition('.')[0]}`."
    elif written.isdigit():
        hint = " Inside {…} a comma separates keys: write decimals with a point."
    else:
        hint = "".join(f" Did you mean {match}?" for match in nearest)
    return KeyProblem(path, f"is not a known key.{hint}" + (f" Allowed here: {', '.join(allowed)}" if allowed else ""))
