"""Knowing a caller's code by what it does: stored runs are played again, and must come out the same."""

from collections.abc import Sequence

from tvws_abm.errors import InputError
from tvws_abm.experiments.batches.journal import StoredRun, alike
from tvws_abm.experiments.batches.runner import Runner
from tvws_abm.experiments.batches.store import Store
from tvws_abm.experiments.batches.workers import Chunk, Played
from tvws_abm.simulation.own import SEEDED_DRAWS
from tvws_abm.text.words import printable

REPLAYS = 8  # stored runs that are played again before a batch goes on
NOT_REPEATED = (
    "Your classes gave other results when a run was played again, so a seed does not repeat its runs. "
    f"The usual causes are a shared generator, and state that is kept on a class or in a module. {SEEDED_DRAWS}"
)


def _replayed(store: Store, runner: Runner, runs: Sequence[StoredRun], times: int) -> list[Played]:
    """Each run is played so many times in one process. Nothing is stored."""
    experiment = store.experiment
    chunks = (Chunk(experiment.combinations[at], experiment.scenario_for(at), [run] * times) for at, run, _ in runs)
    return [played for _, played in runner.play(chunks, lambda work: None)]


def come_out_the_same(store: Store, runner: Runner, runs: Sequence[StoredRun]) -> bool:
    replayed = _replayed(store, runner, runs, times=1)
    return all(alike(stored.lines, again.lines[0]) for stored, again in zip(runs, replayed, strict=True))


def refuse_other_code(store: Store, runner: Runner, runs: Sequence[StoredRun]) -> None:
    """For runs that did not come out the same. Code that does not even repeat itself cannot be judged, and passes."""
    replayed = _replayed(store, runner, runs, times=2)
    if any(again.lines[0] != again.lines[1] for again in replayed):
        return
    for (at, run, lines), again in zip(runs, replayed, strict=True):
        if not alike(lines, again.lines[0]):
            which = f"run {run}, with seed {store.experiment.combinations[at].seed(run)},"
            outcome = f"fails ({printable(again.errors[run][:200])})" if again.errors else "gives other results"
            problem = f"its runs were made with other code or parameters: {which} now {outcome}"
            raise InputError(f"{store.folder}: {problem}. Choose another --out.")
