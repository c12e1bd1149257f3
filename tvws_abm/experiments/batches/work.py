"""What a worker does: a chunk of runs in, finished CSV lines out. It touches no file."""

import zlib
from time import perf_counter
from typing import NamedTuple

from tvws_abm.experiments.batches.experiment import Combination
from tvws_abm.experiments.batches.lines import failure_line, run_lines
from tvws_abm.progress import Progress, unwatched
from tvws_abm.scenario.loading import Scenario
from tvws_abm.simulation.episode import EpisodeRow
from tvws_abm.simulation.fast import run_fast
from tvws_abm.simulation.own import OwnClasses


class Chunk(NamedTuple):
    combination: Combination
    scenario: Scenario
    runs: range


class Done(NamedTuple):
    rows: bytes
    checksums: list[int]  # of each run's rows; 0 if it failed
    failures: dict[int, bytes]  # lines of failures.csv, by run
    seconds: float
    versions: dict[str, str] | None = None  # of another machine that did the work
    fatal: bool = False  # whether a run may have taken its worker down


def failed(chunk: Chunk, error: str) -> Done:
    """For a chunk of one run."""
    return Done(b"", [0], {chunk.runs[0]: failure_line(chunk.combination, chunk.runs[0], error)}, 0)


def _episodes(chunk: Chunk, run: int, own: OwnClasses, progress: Progress) -> list[EpisodeRow]:
    scenario, seed = chunk.scenario, chunk.combination.seed(run)
    if chunk.combination.fast:
        return run_fast(scenario, seed, own.policy, progress)
    from tvws_abm.simulation.model import run_mesa

    return run_mesa(scenario, seed, own, progress)


def run_chunk(chunk: Chunk, own: OwnClasses, progress: Progress = unwatched) -> Done:
    """`progress` hears of the share done only if the chunk is a single run, which may be a long one."""
    if not chunk.combination.fast:
        import tvws_abm.simulation.model  # noqa: F401  (loading Mesa must not count toward the pace)
    start, episodes, failures = perf_counter(), {}, {}
    for run in chunk.runs:
        try:
            episodes[run] = _episodes(chunk, run, own, progress if len(chunk.runs) == 1 else unwatched)
        except (Exception, SystemExit) as error:
            episodes[run], failures[run] = [], failure_line(chunk.combination, run, f"{type(error).__name__}: {error}")
    rows = run_lines(chunk.combination, episodes)
    return Done(b"".join(rows), list(map(zlib.crc32, rows)), failures, perf_counter() - start)
