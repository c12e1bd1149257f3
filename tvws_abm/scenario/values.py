"""Values from Python: computed floats, arrays, labeled containers and paths become plain data."""

import os
from collections.abc import Iterator, Mapping, MappingView, Sequence
from itertools import islice
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from tvws_abm import limits
from tvws_abm.errors import InputError, KeyPath, KeyProblem
from tvws_abm.files.tables import Frame
from tvws_abm.files.workbooks import Cell
from tvws_abm.text.words import key_name, shown


class LabeledValues(dict[Any, Any]):
    """Values from a Series or a dict keyed by numbers. They are matched to the types by label, not by position."""


def denoised(value: float) -> float:
    """Round off the error of a computed float, to 15 digits: 3 × 1.4 is 4.2, and 1 − 0.9 − 0.1 is 0."""
    short = float(f"{value:.15g}")
    is_tiny = abs(value) * limits.LARGEST_NUMBER < 1
    if is_tiny and short != value:
        return 0.0
    return short


def plain(value: Any, path: KeyPath = ()) -> Any:
    """A caller's data as the dicts, lists, numbers and text that a file would give. `path` is its key, for errors.

    Floats are rounded by `denoised`. A DataFrame becomes a `Frame`, and values that are keyed by type become
    `LabeledValues`.
    """
    if isinstance(value, float):
        return denoised(value)
    if isinstance(value, str | int | bytes) or value is None:
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if len(path) >= limits.NESTING:
        raise KeyProblem(path[:1], f"is nested deeper than the limit of {limits.NESTING} levels; flatten it")
    if hasattr(value, "columns"):  # a DataFrame
        key = ".".join(part for part in path if isinstance(part, str))
        if not key.endswith("users.file"):
            raise KeyProblem(path, "cannot be a whole table; give one of its columns")
        return _frame(value, path)
    if isinstance(value, Mapping):
        has_number_keys = bool(value) and all(isinstance(label, Real) for label in value)
        return _keyed(value, path, labeled=has_number_keys)
    # A Series whose index has a 0 goes by position, since 0 is never a type.
    if hasattr(value, "items") and hasattr(value, "index") and 0 not in value.index:
        by_label = dict(zip(value.index, plain(value.to_numpy(), path), strict=True))
        return _keyed(by_label, path, labeled=True, size=len(value))
    if hasattr(value, "tolist"):  # an array, a NumPy number or such a Series
        return plain(_as_list(value), path)
    if isinstance(value, Sequence | Iterator | MappingView):
        entries = list(islice(value, limits.MESA_USERS + 1))  # type: ignore[arg-type]
        if len(entries) > limits.MESA_USERS:
            is_by_user = path and str(path[-1]).endswith(("names", "attributes", "places"))
            most = limits.MESA_USERS if is_by_user else limits.TYPES
            raise KeyProblem(path, f"has more entries than the limit of {most:,}")
        return [plain(inner, (*path, at)) for at, inner in enumerate(entries)]
    return value


def with_index(table: Any) -> Any:
    """A DataFrame with its named index levels turned into columns, unless a column already has that name."""
    levels = [name for name in table.index.names if name is not None and name not in table.columns]
    return table.reset_index(levels) if levels else table


def _frame(table: Any, path: KeyPath) -> Frame:
    """A copy of a DataFrame's headings and cells, in which missing values are empty."""
    if not hasattr(table, "iloc") or table.columns.nlevels > 1:
        raise KeyProblem(path, "must be a pandas DataFrame with one row of headings, or a file's path")
    table = with_index(table)
    columns = []
    for heading, column in table.items():
        cells: list[Cell] = [str(heading)]
        for cell, missing in zip(_as_list(column.to_numpy()), column.isna(), strict=True):
            if missing:
                cells.append("")
            elif isinstance(cell, Real) and not isinstance(cell, bool):
                cells.append(plain(cell))
            elif isinstance(cell, list | tuple | set | range):  # NumPy's numbers in it would read np.int64(14)
                cells.append(str([each.item() if isinstance(each, np.generic) else each for each in cell]))
            else:
                cells.append(str(cell))
        columns.append(cells)
    return Frame([list(row) for row in zip(*columns, strict=True)])


def _as_list(array: Any) -> Any:
    """An array as a list. Short floats keep the digits that they print with, so a float32 of 0.1 gives 0.1."""
    if getattr(array, "dtype", None) in (np.float16, np.float32):
        array = np.asarray(array).astype(str).astype(float)
    return array.tolist()


def _keyed(entries: Mapping[Any, Any], path: KeyPath, labeled: bool, size: int = 0) -> dict[Any, Any]:
    """A mapping as plain data: `LabeledValues` if `labeled`, and otherwise a dict with keys spelled by `key_name`.

    `size` is the length of the Series that the mapping came from, to detect repeated labels.
    """
    keys = LabeledValues() if labeled else {}
    for written, inner in entries.items():
        key: float | str = key_name(str(written))
        if labeled and isinstance(written, Real):
            key = denoised(float(written))
        if key in keys:
            raise KeyProblem((*path, str(key)), "is given twice; keep one")
        keys[key] = plain(inner, (*path, str(key)))
    if size > len(keys):
        raise KeyProblem(path, "has a label twice; add up its values, or use .tolist() to go by position")
    return keys


def in_order_of(labels: Sequence[Any], values: LabeledValues, path: KeyPath) -> list[Any]:
    """The values as a list, in the order of these labels. The labels are usually the types."""
    wanted = [denoised(float(label)) if isinstance(label, Real) else label for label in labels]
    unmatched = values.keys() ^ set(wanted)
    if unmatched:
        first = min(unmatched, key=str)
        text = f"{first:g}" if isinstance(first, float) else shown(first)
        remedy = "Label it with exactly the types, or use a list to go by position"
        if first in values:
            raise KeyProblem(path, f"has the label {text}, which is not a type. {remedy}")
        raise KeyProblem(path, f"has no value for type {text}. {remedy}")
    return [values[label] for label in wanted]


def argument(name: str, value: Any, check: Any) -> Any:
    """A function's argument as plain data, passed through `check`. An error names the argument."""
    try:
        return check(plain(value))
    except ValueError as problem:
        raise InputError(f"{name}: {problem}.") from None


def as_path(name: str, value: Any) -> Path:
    """The argument called `name` as a `Path`, with ~ expanded to the home folder."""
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise InputError(f"{name}: must be a path, not {shown(value)}.")
    return Path(os.path.expanduser(os.fsdecode(value)))
