"""The scenario of a results folder, in today's keys, whichever release stored it."""

from collections.abc import Mapping
from typing import Any

from tvws_abm.scenario.own_values import StoredText, misleading

LAST_WITHOUT_ASSUME = 5  # up to this format, every scenario had the paper's defaults


def stored_keys(manifest: Mapping[str, Any]) -> Any:
    """The keys of a manifest's scenario, for `checked_keys`, which refuses them if they are damaged."""
    keys = manifest["scenario"]
    if not isinstance(keys, dict):
        return keys
    if float(manifest["format_version"]) <= LAST_WITHOUT_ASSUME:
        keys = {"assume": "paper"} | keys
    return _with_params_as_stored(keys)


def as_solved(manifest: Mapping[str, Any]) -> dict[str, None]:
    """The changes that give the market which a folder of `solve` describes. It used to pass over these keys."""
    if manifest.get("command") != "solve" or float(manifest["format_version"]) > LAST_WITHOUT_ASSUME:
        return {}
    return dict.fromkeys(("market.sharing", "market.range", "users.places", "operator.prices", "events"))


def _with_params_as_stored(value: Any, key: str = "") -> Any:
    """The scenario with the text of its params marked, in its events too. Earlier releases took `no` for text."""
    if isinstance(value, str) and key.startswith(("params.", "events.set.params.")) and misleading(value):
        return StoredText(value)
    if isinstance(value, dict):
        return {name: _with_params_as_stored(inner, f"{key}.{name}".lstrip(".")) for name, inner in value.items()}
    if isinstance(value, list) and key == "events":
        return [_with_params_as_stored(event, key) for event in value]
    return value
