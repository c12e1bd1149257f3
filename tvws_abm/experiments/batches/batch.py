"""`batch`: replicates over a sweep, with their statistics."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

from tvws_abm.errors import InputError
from tvws_abm.experiments.batches.dispatch import Dispatcher
from tvws_abm.experiments.batches.experiment import Experiment
from tvws_abm.experiments.batches.store import open_store
from tvws_abm.experiments.batches.summary import summarize
from tvws_abm.progress import Progress, unwatched
from tvws_abm.results.batch_result import BatchResult
from tvws_abm.results.folder import PathText, writable_folder, writing
from tvws_abm.results.tables import read_table, write_table
from tvws_abm.scenario import limits, numerals
from tvws_abm.scenario.loading import ScenarioLike, load_scenario
from tvws_abm.simulation.policies.interface import Policy, policy_name

MOST_WORKERS = 1024


def _count(name: str, value: int, most: int) -> int:
    try:
        return numerals.whole(value, 1, most)
    except ValueError as problem:
        raise InputError(f"{name}: {problem}.") from None


def batch(
    scenario: ScenarioLike,
    runs: int,
    *,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    out: PathText | None = None,
    engine: Literal["fast", "mesa"] = "fast",
    workers: int | None = None,
    scheduler: str | None = None,
    policy: Policy | None = None,
    progress: Progress = unwatched,
) -> BatchResult:
    """Run every combination of the swept values `runs` times.

    With `out`, results are stored as they come, and the same call goes on from where it was stopped.
    """
    named = policy_name(policy)
    if engine not in ("fast", "mesa"):
        raise InputError(f"engine: must be fast or mesa, not {engine!r}.")
    if workers is not None and scheduler is not None:
        raise InputError("workers: contradicts scheduler, whose cluster has its own workers; keep one.")
    workers = None if workers is None else _count("workers", workers, MOST_WORKERS)
    experiment = Experiment(load_scenario(scenario), sweep or {}, _count("runs", runs, limits.BATCH_RUNS), engine)

    def run_in(folder: Path) -> BatchResult:
        advice = "Finished runs are kept; once there is room, the same command with this --out goes on from there."
        with writing(folder, advice), open_store(folder, experiment, named) as store:
            Dispatcher(experiment, store, policy, progress).run(workers, scheduler)
            tables = summarize(store)
            store.put_in_order()
            result = BatchResult(experiment.scenario, *tables, read_table(store.failures_path), store.runs_path)
            if out is not None:
                _write_summary(result, folder)
        return result

    if out is not None:
        return run_in(writable_folder(out).absolute())
    with TemporaryDirectory() as scratch:
        result = run_in(Path(scratch))
        return replace(result, _runs=result.runs)


def _write_summary(result: BatchResult, folder: Path) -> None:
    from tvws_abm.results.plotting import save_figure

    write_table(result.summary, folder / "summary.csv")
    write_table(result.mu0, folder / "mu0.csv")
    if len(result.summary):
        save_figure(result.figure(), folder / "summary.png")
