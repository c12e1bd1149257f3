"""What a worker does: a chunk of runs in, finished CSV lines out. It touches no file."""

import json
from collections.abc import Callable
from functools import lru_cache
from time import perf_counter
from typing import NamedTuple

from tvws_abm.experiments.batches.experiment import Combination, csv_cell
from tvws_abm.scenario.loading import Scenario, with_seed
from tvws_abm.simulation.episode import EpisodeRow
from tvws_abm.simulation.fast import run_fast
from tvws_abm.simulation.policies.interface import Policy

RUN_COLUMNS = ("run", "seed", *EpisodeRow._fields)
FAILURE_COLUMNS = ("run", "seed", "error")
# The list is always quoted, which lets a reader find it without a CSV parser.
_ROW = ",".join('"{}"' if name == "registered_by_type" else "{}" for name in RUN_COLUMNS) + "\n"


class Chunk(NamedTuple):
    scenario: str  # JSON
    combination: Combination
    runs: range
    engine: str
    policy: Policy | None


class Done(NamedTuple):
    rows: str
    failures: str
    seconds: float


@lru_cache(maxsize=4)
def _scenario(text: str) -> Scenario:
    return Scenario(json.loads(text))


def failure_line(combination: Combination, run: int, error: str) -> str:
    return f"{combination.failure_prefix(run)}{csv_cell(error[:1000])}\n"


def run_chunk(chunk: Chunk) -> Done:
    engine: Callable[[Scenario, Policy | None], list[EpisodeRow]] = run_fast
    if chunk.engine == "mesa":
        from tvws_abm.simulation.model import run_mesa as engine
    start = perf_counter()
    scenario, combination = _scenario(chunk.scenario), chunk.combination
    prefix = combination.prefix
    lines, failures = [], []
    for run in chunk.runs:
        seed = combination.seed(run)
        try:
            rows = engine(with_seed(scenario, seed), chunk.policy)
        except Exception as error:
            failures.append(failure_line(combination, run, f"{type(error).__name__}: {error}"))
        else:
            lines += [prefix + _ROW.format(run, seed, *row) for row in rows]
    return Done("".join(lines), "".join(failures), perf_counter() - start)
