"""What a worker does with a chunk of runs, and the pool of local processes."""

import os
import re
import signal
import threading
import time
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import wait
from contextlib import contextmanager, suppress
from itertools import count
from multiprocessing import Pipe
from time import perf_counter
from typing import Any, NamedTuple

from tvws_abm.experiments.batches.experiment import Combination
from tvws_abm.experiments.batches.journal import failure_line, run_lines
from tvws_abm.scenario.loading import Scenario
from tvws_abm.simulation.episode import EpisodeRow
from tvws_abm.simulation.fast import run_fast
from tvws_abm.simulation.own import OwnClasses, Parcel, PoolUnusable, packed, unpacked
from tvws_abm.text.progress import Progress, unwatched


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


PULSE = 0.25  # seconds between two reports of progress


class WorkerLost(Exception):
    """The process that was running a chunk has died. The text says how, as far as is known."""


class Job(NamedTuple):
    ticket: int
    future: Any
    place: Any  # the executor or the worker that has it


class Pool(ABC):
    def __init__(self, own: OwnClasses) -> None:
        self._parcel, self._tickets = packed(own), count()
        self.shares: dict[int, float] = {}  # how far long runs have come, by ticket

    @property
    @abstractmethod
    def size(self) -> int:
        """How many chunks can run at once."""

    @abstractmethod
    def submit(self, chunk: Chunk) -> Job:
        """A lost worker shows in `result`, never here."""

    @abstractmethod
    def result(self, job: Job) -> Done | None:
        """None if it is not done within a moment. After `WorkerLost` the pool works again."""

    @abstractmethod
    def close(self) -> None: ...


def work(chunk: Chunk, parcel: Parcel, ticket: int, send: Callable[[tuple[int, float]], None]) -> Done:
    """What a worker runs."""
    last = time.monotonic()

    def report(share: float) -> None:
        nonlocal last
        if time.monotonic() - last > PULSE:
            last = time.monotonic()
            send((ticket, share))

    return run_chunk(chunk, unpacked(parcel), report)


class LocalPool(Pool):
    """Loky, unlike multiprocessing, needs no `__main__` guard."""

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
            with _interrupts_held():
                first = self._executor.submit(os.getpid)
            first.result()
        except BaseException as error:
            self.close()
            if isinstance(error, Exception):
                raise PoolUnusable(f"Worker processes do not start ({error}).") from None
            raise

    def submit(self, chunk: Chunk) -> Job:
        from loky import BrokenProcessPool

        ticket, future = next(self._tickets), None
        with suppress(BrokenProcessPool):
            future = self._executor.submit(_work_locally, chunk, self._parcel, ticket)
        return Job(ticket, future, self._executor)

    def result(self, job: Job) -> Done | None:
        from loky.process_executor import TerminatedWorkerError

        while self._reports.poll():
            self.shares.update([self._reports.recv()])
        how = "for no known reason"
        if job.future is not None:
            if not wait([job.future], PULSE).done:
                return None
            try:
                done: Done = job.future.result()
                return done
            except TerminatedWorkerError as error:
                codes = re.search(r"\{(.*?)\}", str(error))
                how = codes[1] + ", perhaps for lack of memory" * ("SIGKILL" in codes[1]) if codes else how
            except PoolUnusable:
                raise
            except Exception as error:
                raise PoolUnusable(f"A worker failed ({type(error).__name__}: {error}).") from error
        if job.place is self._executor:
            self.close()
            self._start()
        raise WorkerLost(how)

    def close(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Workers inherit the mask, so Ctrl-C cannot catch one in its imports and print a traceback."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


_parent_pipe: list[Any] = []  # in a worker


def _work_locally(chunk: Chunk, parcel: Parcel, ticket: int) -> Done:
    return work(chunk, parcel, ticket, _parent_pipe[0].send)


def _serve(parent: int, pipe: Any) -> None:
    """Leave Ctrl-C to the parent, and never outlive it, even if it is killed."""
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
