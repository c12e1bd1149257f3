"""Detects changed code, ours or a caller's, by replaying stored runs, which must come out the same."""

from collections.abc import Sequence
from itertools import islice

from tvws_abm.errors import InputError
from tvws_abm.simulation.own.failures import SEEDED_DRAWS
from tvws_abm.studies.batch.journal import StoredRun, alike
from tvws_abm.studies.batch.runner import Runner
from tvws_abm.studies.batch.store import Store
from tvws_abm.studies.batch.workers import Chunk, ChunkResult
from tvws_abm.text.words import printable

REPLAYS = 8  # at most this many stored runs are played again before a batch goes on
NOT_REPEATED = (
    "Your classes gave other results when a run was played again, so a seed does not repeat its runs, "
    "and no runs can be added to them. "
    f"The usual causes are a shared generator, and state that is kept on a class or in a module. {SEEDED_DRAWS}"
)


def _difference(chunk: Chunk, stored: Sequence[bytes], again: ChunkResult) -> str:
    """Describe the first run of a replayed chunk that does not give its `stored` lines. If all do, it is ""."""
    for run, old, new in zip(chunk.runs, stored, again.lines, strict=True):
        which = f"run {run}, with seed {chunk.combination.seed(run)},"
        if run in again.errors:
            return f"{which} now fails ({printable(str(again.errors[run])[:200])})"
        if old != new and not alike(old, new):
            return f"{which} now gives other results"
    return ""


def first_difference(store: Store, runner: Runner, runs: Sequence[StoredRun]) -> str:
    """Play these runs again, and describe the first that does not give its stored lines. If all do, it is ""."""
    experiment = store.experiment
    chunks = (Chunk(experiment.combinations[index], experiment.scenario_for(index), [run]) for index, run, _ in runs)
    replayed = list(runner.play(chunks, lambda work: None))
    for (_, _, lines), (chunk, again) in zip(runs, replayed, strict=True):
        if difference := _difference(chunk, [lines], again):
            return difference
    return ""


def refuse_other_code(store: Store, runner: Runner, runs: Sequence[StoredRun]) -> None:
    """Refuse the folder unless these runs of it come out the same."""
    if difference := first_difference(store, runner, runs):
        raise _made_otherwise(store, difference)


def refuse_other_rows(store: Store, chunk: Chunk, again: ChunkResult) -> None:
    """Refuse the folder unless a chunk of its runs, which was played again for the traces, has come out the same."""
    lines = store.lines(chunk.combination.number, chunk.runs)
    stored = [b"".join(islice(lines, chunk.combination.episodes)) for _ in chunk.runs]
    if difference := _difference(chunk, stored, again):
        raise _made_otherwise(store, difference)


def _made_otherwise(store: Store, difference: str) -> InputError:
    problem = f"its runs were made with other code or parameters: {difference}"
    advice = "Go on with the versions that its manifest names, or choose another --out."
    if store.experiment.own.has_code():
        advice += f" If nothing has changed, a seed does not repeat the runs of your classes. {SEEDED_DRAWS}"
    return InputError(f"{store.folder}: {problem}. {advice}")
