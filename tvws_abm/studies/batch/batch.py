"""`batch`: replicates over a sweep or a design, with their statistics."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from os.path import isfile
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

from tvws_abm import limits
from tvws_abm.errors import InputError
from tvws_abm.files import numerals
from tvws_abm.files.manifest import MANIFEST, read_manifest
from tvws_abm.results.folder import PathText, hold, writing
from tvws_abm.results.reading import read_table
from tvws_abm.scenario import upgrade
from tvws_abm.scenario.loading import ScenarioLike, load_scenario, with_seed
from tvws_abm.scenario.values import argument, as_path
from tvws_abm.simulation.mechanism import Mechanism
from tvws_abm.simulation.own.classes import OwnClasses, Reporters
from tvws_abm.simulation.policies.interface import Policy
from tvws_abm.simulation.rules import UserClasses
from tvws_abm.studies.batch.design import designed, swept
from tvws_abm.studies.batch.dispatch import Dispatcher
from tvws_abm.studies.batch.experiment import Experiment
from tvws_abm.studies.batch.journal import FAILURES, RESUME_ADVICE, RUNS
from tvws_abm.studies.batch.result import BatchResult, StoredRuns
from tvws_abm.studies.batch.runner import Runner
from tvws_abm.studies.batch.statistics import summarize
from tvws_abm.studies.batch.store import Store
from tvws_abm.text.progress import Progress, watching

ENGINES = ("auto", "fast", "mesa")


def batch(
    scenario: ScenarioLike,
    runs: int,
    *,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    design: Any = None,
    paired: bool = False,
    trace: bool = False,
    out: PathText | None = None,
    engine: Literal["auto", "fast", "mesa"] = "auto",
    workers: int | None = None,
    scheduler: str | None = None,
    user: UserClasses = None,
    policy: Policy | None = None,
    mechanism: Mechanism | None = None,
    reporters: Reporters = None,
    seed: int | None = None,
    episode: int | None = None,
    pdf: bool = False,
    progress: Progress | bool = False,
) -> BatchResult:
    """Run a scenario many times, for statistics.

    Args:
        scenario: a shipped name, a path, a dict or a `Scenario`.
        runs: how many replicates each combination gets.
        sweep: dotted keys, each with the values to try. Every combination of them is run.
        design: a DataFrame, or a table's path, with a key in each column and a combination in each row.
        paired: whether run k has one seed in every combination. The result then has `differences`.
        trace: whether to follow μ0 slot by slot. The result then has `trace` and `trace_figure()`.
        out: a folder. Results are stored as they come, and the same call goes on from where it was stopped.
        engine: `auto` takes `fast` where that gives the agents' results, and else `mesa`.
        workers: local processes. Default: one for each core, if the batch is long.
        scheduler: the address of a Dask cluster, in place of local processes.
        user, policy, mechanism, reporters: your own code, as in `run`. A reporter gets the statistics of `mu0`.
        seed: replaces the scenario's seed, from which each run's own follows.
        episode: the one that the report and the figures show. The tables have them all.
        pdf: whether `out` gets the figures as PDF too.
        progress: True for a bar, or a function that is called with the share done.

    Returns:
        The tables `runs`, `summary`, `mu0` and `failures`, with `figure()`. A run that fails raises nothing.

    Example:
        >>> study = tv.batch("convergence", 20, sweep={"users.total": [100, 200]})
        >>> study.summary["nash_share"].tolist()
        [1.0, 1.0]
    """
    scenario = with_seed(load_scenario(scenario), seed)
    own = for_the_folder(OwnClasses.of(policy, user, reporters, mechanism), out)
    runs = argument("runs", runs, partial(numerals.whole, least=1, most=limits.BATCH_RUNS))
    experiment = Experiment(
        scenario,
        own,
        runs=runs,
        axes=swept(sweep),
        design=designed(design),
        paired=bool(paired),
        engine=engine,
        is_traced=bool(trace),
    )
    if episode is not None:
        episode = argument("episode", episode, partial(numerals.whole, least=1, most=limits.EPISODES))
        if episode > scenario.spec.episodes and "episodes" not in experiment.columns:
            raise InputError(f"episode: is {episode:,}, but the scenario has {scenario.spec.episodes:,}.")
    if not isinstance(engine, str) or engine not in ENGINES:
        raise InputError(f"engine: must be auto, fast or mesa, not {engine!r}.")
    with Runner(own, workers, scheduler) as runner, finished_runs(experiment, runner, out, progress) as store:
        statistics = summarize(store)
        failures = read_table(store.folder / FAILURES)
        stored = StoredRuns(store.folder / RUNS, keep=out is None)
        result = BatchResult(scenario, failures, statistics, experiment.setting(), stored, episode)
        if out is not None:
            figures = {"summary": result.figure}
            if trace:
                figures["trace"] = result.trace_figure
            store.save(statistics.tables(), figures if len(result.summary) else {}, pdf)
    return result


def for_the_folder(own: OwnClasses, out: PathText | None) -> OwnClasses:
    """The classes with `market_welfare` where that is needed, unless an earlier release began `out` without it."""
    manifest = None if out is None else as_path("out", out) / MANIFEST
    if manifest and isfile(manifest) and upgrade.lacks_market_welfare(read_manifest(manifest)):
        return own
    return own.with_market_welfare()


@contextmanager
def finished_runs(
    experiment: Experiment, runner: Runner, out: PathText | None, progress: Progress | bool
) -> Iterator[Store]:
    """Check an experiment, play the runs that its folder lacks, and yield the store that holds them all.

    Without `out`, the folder is a temporary one.
    """
    with ExitStack() as stack:
        if out is not None:
            folder = stack.enter_context(hold(out)).path.absolute()
        else:
            temporary = stack.enter_context(TemporaryDirectory())
            folder = Path(temporary)
        with watching(progress, "Checking", counts=False) as report:
            experiment.check(report)
        experiment.notes.warn_of_idle_keys()
        with writing(folder, RESUME_ADVICE):
            store = Store(folder, experiment)
        with watching(progress, "Running") as report:
            Dispatcher(store, runner, report).run()
        store.put_in_order()
        yield store
