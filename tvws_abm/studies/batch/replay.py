"""Detects changed code, ours or a caller's, by replaying stored runs, which must come out the same."""

from collections.abc import Sequence

from tvws_abm.errors import InputError
from tvws_abm.simulation.own.failures import SEEDED_DRAWS
from tvws_abm.studies.batch.journal import StoredRun, alike
from tvws_abm.studies.batch.runner import Runner
from tvws_abm.studies.batch.store import Store
from tvws_abm.studies.batch.workers import Chunk
from tvws_abm.text.words import printable

REPLAYS = 8  # at most this many stored runs are played again before a batch goes on
NOT_REPEATED = (
    "Your classes gave other results when a run was played again, so a seed does not repeat its runs, "
    "and no runs can be added to them. "
    f"The usual causes are a shared generator, and state that is kept on a class or in a module. {SEEDED_DRAWS}"
)


def first_difference(store: Store, runner: Runner, runs: Sequence[StoredRun]) -> str:
    """Play these runs again, and describe the first that does not give its stored lines. If all do, it is ""."""
    experiment = store.experiment
    chunks = (Chunk(experiment.combinations[index], experiment.scenario_for(index), [run]) for index, run, _ in runs)
    replayed = list(runner.play(chunks, lambda work: None))
    for (_, run, lines), (chunk, again) in zip(runs, replayed, strict=True):
        which = f"run {run}, with seed {chunk.combination.seed(run)},"
        if again.errors:
            return f"{which} now fails ({printable(str(again.errors[run])[:200])})"
        if not alike(lines, again.lines[0]):
            return f"{which} now gives other results"
    return ""


def refuse_other_code(store: Store, runner: Runner, runs: Sequence[StoredRun]) -> None:
    """Refuse the folder unless these runs of it come out the same."""
    if difference := first_difference(store, runner, runs):
        problem = f"its runs were made with other code or parameters: {difference}"
        advice = "Go on with the versions that its manifest names, or choose another --out."
        if store.experiment.own.has_code():
            advice += f" If nothing has changed, a seed does not repeat the runs of your classes. {SEEDED_DRAWS}"
        raise InputError(f"{store.folder}: {problem}. {advice}")
