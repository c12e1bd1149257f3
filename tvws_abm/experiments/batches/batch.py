"""`batch`: replicates over a sweep, with their statistics."""

from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

from tvws_abm.errors import InputError
from tvws_abm.experiments.batches.dispatch import Dispatcher
from tvws_abm.experiments.batches.experiment import ENGINES, Experiment
from tvws_abm.experiments.batches.scan import FAILURES, RUNS
from tvws_abm.experiments.batches.store import KEPT, open_store
from tvws_abm.experiments.batches.summary import summarize
from tvws_abm.experiments.batches.sweep import swept
from tvws_abm.progress import Progress, watching
from tvws_abm.results.batch_result import BatchResult, StoredRuns
from tvws_abm.results.folder import PathText, add_figures, writable_folder, writing
from tvws_abm.results.reading import read_table
from tvws_abm.results.tables import checksum_of, write_table
from tvws_abm.scenario import limits, numerals
from tvws_abm.scenario.loading import ScenarioLike, load_scenario, with_seed
from tvws_abm.scenario.values import argument
from tvws_abm.simulation.own import OwnClasses
from tvws_abm.simulation.policies.interface import Policy
from tvws_abm.simulation.rules import UserClasses

MOST_WORKERS = 1024


def batch(
    scenario: ScenarioLike,
    runs: int,
    *,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    out: PathText | None = None,
    engine: Literal["auto", "fast", "mesa"] = "auto",
    workers: int | None = None,
    scheduler: str | None = None,
    user: UserClasses = None,
    policy: Policy | None = None,
    seed: int | None = None,
    progress: Progress | bool = False,
) -> BatchResult:
    """Run a scenario many times, for statistics.

    Args:
        scenario: a shipped name, a path, a dict or a `Scenario`.
        runs: how many replicates each combination gets.
        sweep: dotted keys, each with the values to try. Every combination of them is run.
        out: a folder. Results are stored as they come, and the same call goes on from where it was stopped.
        engine: `auto` takes `fast` where that gives the agents' results, and else `mesa`.
        workers: local processes. Default: one for each core, if the batch is long.
        scheduler: the address of a Dask cluster, in place of local processes.
        user, policy: your own classes, as in `run`.
        seed: replaces the scenario's seed, from which each run's own follows.
        progress: True for a bar, or a function that is called with the share done.

    Returns:
        The tables `runs`, `summary`, `mu0` and `failures`, with `figure()`. A run that fails raises nothing.

    Example:
        >>> study = tv.batch("convergence", 20, sweep={"users.total": [100, 200]})
        >>> study.summary["nash_share"].tolist()
        [1.0, 1.0]
    """
    own = OwnClasses.of(policy, user)
    if not isinstance(engine, str) or engine not in ENGINES:
        raise InputError(f"engine: must be auto, fast or mesa, not {engine!r}.")
    if workers is not None and scheduler is not None:
        raise InputError("workers: contradicts scheduler, whose cluster has its own workers; keep one.")
    if workers is not None:
        workers = argument("workers", workers, partial(numerals.whole, least=1, most=MOST_WORKERS))
    runs = argument("runs", runs, partial(numerals.whole, least=1, most=limits.BATCH_RUNS))
    with watching(progress, "Checking", counts=False) as report:
        experiment = Experiment(with_seed(load_scenario(scenario), seed), swept(sweep), runs, engine, own, report)

    def run_in(folder: Path) -> BatchResult:
        with open_store(folder, experiment) as store:
            with watching(progress, "Running") as report:
                Dispatcher(store, report).run(workers, scheduler)
            tables = summarize(store)
            store.put_in_order()
            stored = StoredRuns(folder / RUNS, keep=out is None)
            result = BatchResult(experiment.scenario, **tables, failures=read_table(folder / FAILURES), _runs=stored)
            if out is not None:
                with writing(folder, KEPT):
                    for name, table in tables.items():
                        write_table(table, folder / f"{name}.csv")
                    store.record.tables = {name: checksum_of(folder / f"{name}.csv") for name in (*tables, "runs")}
                    add_figures(folder, {"summary.png": result.figure} if len(result.summary) else {})
        return result

    if out is not None:
        return run_in(writable_folder(out).absolute())
    with TemporaryDirectory() as scratch:
        return run_in(Path(scratch))
