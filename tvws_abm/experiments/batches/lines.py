"""The lines of runs.csv and failures.csv: writing them, and taking them apart again."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from tvws_abm.experiments.batches.experiment import Combination, csv_cell
from tvws_abm.results.migration import EPISODE_FIELDS
from tvws_abm.simulation.episode import EpisodeRow

RUN_COLUMNS = ("run", "seed", *EpisodeRow._fields)
FAILURE_COLUMNS = ("run", "seed", "error")
# The list is always quoted, which lets a reader find it without a CSV parser.
_ROW = ",".join('"{}"' if name == "registered_by_type" else "{}" for name in RUN_COLUMNS) + "\n"
_BEFORE_LIST = RUN_COLUMNS.index("registered_by_type")
_READERS: dict[Any, Callable[[bytes], Any]] = {
    int: int,
    float: lambda cell: float(cell or "nan"),
    bool: {b"True": True, b"False": False}.__getitem__,
    list[int]: json.loads,
}
READERS = {"run": int, "seed": int} | {name: _READERS[kind] for name, kind in EpisodeRow.__annotations__.items()}


def run_lines(combination: Combination, runs: Mapping[int, Sequence[EpisodeRow]]) -> list[bytes]:
    """For each run, the lines of its episodes."""
    prefix, seed = combination.prefix, combination.seed
    return [
        "".join([prefix + _ROW.format(run, seed(run), *row) for row in episodes]).encode()
        for run, episodes in runs.items()
    ]


def failure_line(combination: Combination, run: int, error: str) -> bytes:
    return f"{combination.prefix}{run},{combination.seed(run)},{csv_cell(error[:1000])}\n".encode()


def split_row(line: bytes) -> tuple[bytes, list[bytes]]:
    """A line of runs.csv as its combination's prefix and its other cells."""
    head, _, rest = line[:-1].rpartition(b',"[')
    parts, (listed, _, tail) = head.rsplit(b",", _BEFORE_LIST), rest.partition(b']",')
    prefix = parts[0] + b"," if len(parts) > _BEFORE_LIST else b""
    return prefix, [*parts[-_BEFORE_LIST:], b"[" + listed + b"]", *tail.split(b",")]


def columns_of(combination: Combination, lines: Sequence[bytes]) -> dict[str, list[bytes]]:
    """One combination's lines by column, with the list left empty. It is much quicker than `split_row` on each."""
    start = len(combination.prefix.encode())
    cells = re.sub(rb'"[^"]*"', b"", b",".join([line[start:-1] for line in lines])).split(b",")
    return {name: cells[at :: len(RUN_COLUMNS)] for at, name in enumerate(RUN_COLUMNS)}


def completed(line: bytes, columns: Sequence[str], scenario: Mapping[str, Any]) -> bytes:
    """A line that was stored with fewer `columns`, with the later ones added. Raises if a cell is not of its kind."""
    stored = {name: READERS[name](cell) for name, cell in zip(columns, split_row(line)[1], strict=True)}
    added = (str(EPISODE_FIELDS[name](stored, scenario)) for name in RUN_COLUMNS[len(columns) :])
    return line[:-1] + "".join("," if cell == "nan" else f",{cell}" for cell in added).encode() + b"\n"
