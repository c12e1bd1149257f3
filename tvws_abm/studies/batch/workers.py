"""What a worker does with a chunk of runs, and the pool of local processes."""

import os
import re
import signal
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from itertools import count
from multiprocessing import Pipe, resource_tracker
from typing import Any, NamedTuple

from tvws_abm.market.deals import Deals
from tvws_abm.market.population import DrawnEpisode
from tvws_abm.scenario.loading import Scenario
from tvws_abm.simulation.engines.fast import run_fast
from tvws_abm.simulation.own.classes import OwnClasses
from tvws_abm.simulation.own.packing import PackedClasses, PoolUnusable, packed, unpacked
from tvws_abm.studies.batch.experiment import Combination
from tvws_abm.studies.batch.journal import run_lines
from tvws_abm.studies.batch.trace import packed_trace
from tvws_abm.text.progress import Progress, unwatched
from tvws_abm.theory.exact import Ints

PULSE = 0.25  # seconds between two reports of progress


class Chunk(NamedTuple):
    """Some runs of one combination, which are played together."""

    combination: Combination
    scenario: Scenario
    runs: Sequence[int]
    drawn: Sequence[DrawnEpisode] = ()  # the users of its only run, if they were drawn beforehand
    with_deals: bool = False  # whether that run's result is to have every user's deal
    with_traces: bool = False  # whether the result is to have each run's μ0 by slot


class Failure(NamedTuple):
    """Why a run has no result."""

    kind: str | None  # the name of the error's class, or None if the run's worker died
    cause: str

    def __str__(self) -> str:
        """The failure as failures.csv has it."""
        return f"{self.kind}: {self.cause}" if self.kind else f"its worker died ({self.cause})"


class ChunkResult(NamedTuple):
    """The outcome of a chunk's runs."""

    lines: list[bytes]  # for each run, its lines of runs.csv, or b"" if it failed
    errors: dict[int, Failure]  # of each failed run, by the run's number
    seconds: float = 0
    versions: dict[str, str] | None = None  # the software versions of the Dask worker, if one did the work
    deals: list[Deals] | None = None  # of each episode, if the chunk asked for them
    traces: Sequence[tuple[int, bytes]] = ()  # each finished run with its `packed_trace`, if the chunk asked for them
    rows: list[tuple[Any, ...]] | None = None  # of each episode, if the chunk's only run was drawn beforehand


def run_chunk(chunk: Chunk, own: OwnClasses, progress: Progress = unwatched) -> ChunkResult:
    """Play a chunk's runs in this process. An error in one run is recorded, and the other runs go on.

    `progress` is called only if the chunk is a single run, which may be a long one.
    """
    combination, scenario, runs, drawn, with_deals, with_traces = chunk
    if not combination.fast:
        from tvws_abm.simulation.model import run_mesa  # before the clock starts, since Mesa is slow to load
    if len(runs) > 1:
        progress = unwatched
    start = time.perf_counter()
    lines = []
    errors = {}
    deals: list[Deals] | None = [] if with_deals else None
    traces = []
    for run in runs:
        mu0_by_slot: list[Ints] | None = [] if with_traces else None
        try:
            if combination.fast:
                episodes = run_fast(scenario, combination.seed(run), own.policy, progress, drawn, deals, mu0_by_slot)
            else:
                episodes = run_mesa(scenario, combination.seed(run), own, progress, drawn, deals, mu0_by_slot)
        except (Exception, SystemExit) as error:
            episodes = []
            errors[run] = Failure(type(error).__name__, str(error))
        lines.append(run_lines(combination, run, episodes))
        if episodes and mu0_by_slot:
            traces.append((run, packed_trace(episodes, mu0_by_slot)))
    rows = [tuple(row) for row in episodes] if drawn else None
    return ChunkResult(lines, errors, time.perf_counter() - start, deals=deals, traces=traces, rows=rows)


def work(chunk: Chunk, classes: PackedClasses, ticket: int, send: Callable[[tuple[int, float]], None]) -> ChunkResult:
    """Call `run_chunk` in a worker, and `send` the ticket with the share done, at most once every `PULSE` seconds."""
    last = time.monotonic()

    def report(share: float) -> None:
        nonlocal last
        if time.monotonic() - last > PULSE:
            last = time.monotonic()
            send((ticket, share))

    return run_chunk(chunk, unpacked(classes), report)


class WorkerLost(Exception):
    """The process that was running a chunk has died. The text says how, as far as is known."""


class Job(NamedTuple):
    """A chunk that was submitted to a pool. Its ticket is a number that no other job of the pool has."""

    ticket: int
    future: Any
    worker: Any  # who has it: the local executor, or a Dask worker's address


class Pool(ABC):
    """Workers that play chunks."""

    def __init__(self, own: OwnClasses) -> None:
        self.classes = packed(own)
        self._tickets = count()
        self.shares: dict[int, float] = {}  # the share done that each long run has last reported, by ticket

    @property
    @abstractmethod
    def size(self) -> int:
        """How many chunks can run at once."""

    @abstractmethod
    def submit(self, chunk: Chunk) -> Job:
        """Start a chunk. A lost worker is reported by `result`, never here."""

    @abstractmethod
    def result(self, job: Job) -> ChunkResult | None:
        """A job's result, or None if it is not done within `PULSE` seconds.

        Raises `WorkerLost` if the job's worker has died. The pool can still be used after that.
        """

    def set_backlog(self, has_backlog: bool) -> None:  # noqa: B027
        """Say whether further chunks wait to be submitted. That matters only to a pool that can grow."""

    @abstractmethod
    def close(self) -> None: ...


class LocalPool(Pool):
    """Worker processes on this machine. It uses Loky, which unlike multiprocessing needs no `__main__` guard."""

    def __init__(self, workers: int, own: OwnClasses) -> None:
        super().__init__(own)
        self._workers = workers
        self._reports, self._to_parent = Pipe(duplex=False)
        self._start()

    @property
    def size(self) -> int:
        return self._workers

    def _start(self) -> None:
        import loky

        self._executor: Any = None
        try:
            self._executor = loky.ProcessPoolExecutor(
                self._workers, initializer=_serve, initargs=(os.getpid(), self._to_parent)
            )
            # Launch from another thread, which Ctrl-C cannot interrupt: Python interrupts only its main thread.
            with ThreadPoolExecutor(1) as launcher:
                first = launcher.submit(_launch, self._executor).result()
            first.result()
        except BaseException as error:
            self.close()
            if isinstance(error, Exception):
                raise PoolUnusable(f"Worker processes do not start ({error}).") from None
            raise

    def submit(self, chunk: Chunk) -> Job:
        from loky import BrokenProcessPool

        ticket = next(self._tickets)
        future = None  # stays None if a worker has died, which `result` then reports
        with suppress(BrokenProcessPool):
            future = self._executor.submit(_work_locally, chunk, self.classes, ticket)
        return Job(ticket, future, self._executor)

    def result(self, job: Job) -> ChunkResult | None:
        from loky.process_executor import TerminatedWorkerError

        while self._reports.poll():
            self.shares.update([self._reports.recv()])
        how = "for no known reason"
        if job.future is not None:
            if not wait([job.future], PULSE).done:
                return None
            try:
                result: ChunkResult = job.future.result()
                return result
            except TerminatedWorkerError as error:
                if codes := re.search(r"\{(.*?)\}", str(error)):  # Loky gives the exit codes in braces
                    how = codes[1]
                    if "SIGKILL" in how:
                        how += ", perhaps for lack of memory"
            except PoolUnusable:
                raise
            except Exception as error:
                raise PoolUnusable(f"A worker failed ({type(error).__name__}: {error}).") from error
        if job.worker is self._executor:  # otherwise another lost job has restarted the pool already
            self.close()
            self._start()
        raise WorkerLost(how)

    def close(self) -> None:
        if self._executor is None:
            return
        # Loky does not wait for the thread that feeds its queue. If Python ends first, Loky warns of a leak.
        feeder = getattr(self._executor._call_queue, "_thread", None)
        self._executor.shutdown(kill_workers=True)
        if feeder:
            feeder.join(timeout=1)


def _launch(executor: Any) -> Any:
    """Start the workers with Ctrl-C blocked, by submitting a first task. Returns that task's future.

    Workers inherit this thread's signal mask, so Ctrl-C cannot interrupt their imports and print a traceback.
    """
    if hasattr(signal, "pthread_sigmask"):
        resource_tracker.ensure_running()  # first, since starting it lifts the mask
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    return executor.submit(os.getpid)


_parent_pipe: list[Any] = []  # in a worker, its one item is the pipe on which progress goes to the parent


def _work_locally(chunk: Chunk, classes: PackedClasses, ticket: int) -> ChunkResult:
    return work(chunk, classes, ticket, _parent_pipe[0].send)


def _serve(parent: int, pipe: Any) -> None:
    """Set up a worker process: it leaves Ctrl-C to its parent, and exits when the parent ends or is killed."""
    import psutil

    def watch() -> None:
        with suppress(psutil.Error):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        os._exit(1)

    _parent_pipe.append(pipe)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
