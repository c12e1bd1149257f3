"""Detects changed user code by replaying stored runs, which must come out the same."""

from collections.abc import Sequence

from tvws_abm.errors import InputError
from tvws_abm.experiments.batches.journal import StoredRun, alike
from tvws_abm.experiments.batches.runner import Runner
from tvws_abm.experiments.batches.store import Store
from tvws_abm.experiments.batches.workers import Chunk, ChunkResult
from tvws_abm.simulation.own.failures import SEEDED_DRAWS
from tvws_abm.text.words import printable

REPLAYS = 8  # at most this many stored runs are played again before a batch goes on
NOT_REPEATED = (
    "Your classes gave other results when a run was played again, so a seed does not repeat its runs. "
    f"The usual causes are a shared generator, and state that is kept on a class or in a module. {SEEDED_DRAWS}"
)


def _replayed(store: Store, runner: Runner, runs: Sequence[StoredRun], times: int) -> list[ChunkResult]:
    """Play each run `times` times in a row in one process, and return a result for each. Nothing is stored."""
    experiment = store.experiment
    chunks = (
        Chunk(experiment.combinations[index], experiment.scenario_for(index), [run] * times) for index, run, _ in runs
    )
    return [result for _, result in runner.play(chunks, lambda work: None)]


def come_out_the_same(store: Store, runner: Runner, runs: Sequence[StoredRun]) -> bool:
    """Whether these runs give their stored lines when they are played again."""
    replayed = _replayed(store, runner, runs, times=1)
    return all(alike(stored.lines, again.lines[0]) for stored, again in zip(runs, replayed, strict=True))


def refuse_other_code(store: Store, runner: Runner, runs: Sequence[StoredRun]) -> None:
    """After `come_out_the_same` has failed, refuse the folder if these runs were made by other code.

    Code that gives different results twice in a row cannot be judged, and is let through.
    """
    replayed = _replayed(store, runner, runs, times=2)
    if any(again.lines[0] != again.lines[1] for again in replayed):
        return
    for (index, run, lines), again in zip(runs, replayed, strict=True):
        if not alike(lines, again.lines[0]):
            which = f"run {run}, with seed {store.experiment.combinations[index].seed(run)},"
            outcome = "gives other results"
            if again.errors:
                outcome = f"fails ({printable(str(again.errors[run])[:200])})"
            problem = f"its runs were made with other code or parameters: {which} now {outcome}"
            raise InputError(f"{store.folder}: {problem}. Choose another --out.")
