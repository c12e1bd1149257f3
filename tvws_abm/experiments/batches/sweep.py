"""The values that a batch tries: from the text of `--sweep`, and from the argument `sweep=`."""

from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any

from tvws_abm.errors import InputError
from tvws_abm.scenario import limits, numerals
from tvws_abm.scenario.text import key_name
from tvws_abm.scenario.values import argument
from tvws_abm.scenario.yamltext import parse_yaml


def sweep_values(text: str, source: str) -> list[Any]:
    """V1,V2 or START:STOP:STEP, where STOP is included."""
    if text.count(":") not in (1, 2) or any(mark in text for mark in "[{\\/"):
        values: list[Any] = parse_yaml(f"[{text}]", source, numbered=False)[0]
        return values
    try:
        start, stop, step = (numerals.parse(part, ".") for part in text.split(":"))
    except ValueError:
        raise InputError(f"{source}: a range is three numbers, START:STOP:STEP.") from None
    if not step or (stop - start) / step < 0:
        raise InputError(f"{source}: a step of {step} never leads from {start} to {stop}.")
    if (stop - start) / step >= limits.COMBINATIONS:
        raise InputError(f"{source}: passes the limit of {limits.COMBINATIONS:,} combinations; use a larger step.")
    return [start + step * i for i in range(int((stop - start) // step) + 1)]


def varied_key(source: str, written: object) -> str:
    key = key_name(str(written))
    if key in ("seed", "name"):
        raise InputError(f"{source}: {key}: cannot be swept. Each run already has a seed of its own.")
    if key == "users":  # runs.csv has a column of that name
        raise InputError(f"{source}: users: cannot be swept whole. Sweep its keys, such as users.counts.")
    return key


def swept(sweep: Any) -> dict[str, list[Any]]:
    if sweep is None:
        return {}
    if not isinstance(sweep, Mapping):
        wanted = "a dict of keys, each with its values, such as {'users.total': [100, 200]}"
        raise InputError(f"sweep: must be {wanted}. For a table of combinations, use design=.")
    axes: dict[str, list[Any]] = {}
    for written, values in sweep.items():
        if (key := varied_key("sweep", written)) in axes:
            raise InputError(f"sweep: {key}: is given twice; keep one.")
        listed = isinstance(values, Iterable) and not isinstance(values, str | bytes | Mapping)
        if listed and getattr(values, "ndim", None) != 0 and not hasattr(values, "columns"):
            entries = values.to_numpy() if hasattr(values, "to_numpy") else values
            axes[key] = argument(f"sweep: {key}", list(islice(entries, limits.COMBINATIONS + 1)), list)
        if not axes.get(key):
            raise InputError(f"sweep: {key}: needs a list of one or more values.")
    return axes
