"""Playing chunks of runs on a Dask cluster. The chunks and their results travel through the scheduler."""

import asyncio
import logging
import pickle
import platform
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, wait
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple
from uuid import uuid4

from tvws_abm.errors import InputError, RunError
from tvws_abm.files.manifest import release, versions
from tvws_abm.simulation.own.classes import OwnClasses
from tvws_abm.studies.batch.journal import RESUME_ADVICE
from tvws_abm.studies.batch.workers import PULSE, Chunk, ChunkResult, Job, Pool, WorkerLost, work

log = logging.getLogger(__name__)


def work_on_dask(payload: bytes) -> ChunkResult:
    """Play a pickled chunk in a Dask worker. The result names the versions that the worker runs."""
    from distributed import get_worker

    chunk, classes, ticket, topic = pickle.loads(payload)
    result = work(chunk, classes, ticket, lambda report: get_worker().log_event(topic, report))
    return result._replace(versions=versions())


def _task(payload: bytes, ours: str) -> Callable[[], Any]:
    """A task that plays a chunk, or returns the worker's release if that is not ours.

    Every task checks the release, since a worker may join at any time. As a nested function, the task is pickled by
    value, and so runs under any release.
    """

    def task() -> Any:
        found = "none"
        try:
            import tvws_abm

            found = tvws_abm.__version__
            from tvws_abm.files.manifest import release

            found = release()
        except ImportError:
            pass
        if found != ours:
            return found
        from tvws_abm.studies.batch.cluster import work_on_dask

        return work_on_dask(payload)

    return task


async def _downloaded(future: Any) -> Any:
    """Wait for a Dask future's result. `run_coroutine_threadsafe` takes only a coroutine, hence this wrapper."""
    return await future


def _minor(python: str) -> str:
    """A version without its patch number: "3.11" for "3.11.4"."""
    return ".".join(python.split(".")[:2])


class _Submission(NamedTuple):
    job: Job
    task: Callable[[], Any]
    key: str  # Dask's name for the task


class ClusterPool(Pool):
    """Plays chunks on Dask's workers.

    Each task is tied to one worker. Otherwise Dask would retry a run that crashes its worker on three more workers.
    """

    PATIENCE = 10  # how many seconds to wait for the scheduler to answer
    # Dask reckons half a second for a task that has never run, and by default wants a thread for each five seconds.
    STAND_INS_FOR_A_THREAD = 10

    def __init__(self, address: str, own: OwnClasses) -> None:
        super().__init__(own)
        try:
            from distributed import Client
            from distributed.comm import get_address_host_port
        except ModuleNotFoundError:
            raise RunError('--scheduler needs the `cluster` extra. In the checkout: pip install ".[cluster]"') from None
        self._address = address
        self._topic = f"tvws-abm-{uuid4()}"  # the Dask event topic on which workers report their progress
        try:
            get_address_host_port(address)  # a client with a malformed address hangs as it closes
            self._client = Client(address, timeout=self.PATIENCE, set_as_default=False)
        except (ValueError, TypeError, AssertionError) as error:
            problem = f"{address!r} is not an address such as tcp://127.0.0.1:8786 ({error})"
            raise InputError(f"scheduler: {problem}.") from None
        except OSError:
            raise RunError(f"No Dask scheduler answers at {address}. Start one with `dask scheduler`.") from None
        self._threads: dict[str, int] = {}  # how many threads each worker has, by its address
        self._paused: set[str] = set()  # Dask pauses a worker that is short of memory, which then starts no task
        self._has_warned = False  # whether the warning that all workers are paused has been given
        self._counted_at = float("-inf")
        self._running: dict[int, _Submission] = {}  # by ticket
        self._moved: dict[int, Job] = {}  # the jobs that replace those on paused workers, by ticket
        self._stand_ins: list[Any] = []  # see `set_backlog`
        with self._connected():
            self._client.subscribe_topic(self._topic, lambda event: self.shares.update([event[1]]))

    @contextmanager
    def _connected(self) -> Iterator[None]:
        """Turn an error of Dask's into a RunError that names the scheduler."""
        try:
            yield
        except (RunError, WorkerLost):
            raise
        except Exception as error:
            gone = isinstance(error, OSError) or self._client.status != "running"
            what = "was lost" if gone else "reported an error"
            raise RunError(
                f"The Dask scheduler at {self._address} {what} ({type(error).__name__}: {error}). {RESUME_ADVICE}"
            ) from error

    def _workers(self, age: float) -> dict[str, int]:
        """Each worker's number of threads, as counted at most `age` seconds ago, since workers come and go.

        A new count also notes which workers are paused, and checks Python's version if anybody is new.
        """
        if time.monotonic() - self._counted_at > age:
            with self._connected():
                threads = self._client.nthreads()
                if not self._threads or threads.keys() - self._threads.keys():
                    self._check_python()
                workers = self._client.scheduler_info(n_workers=-1).get("workers", {})
            status = {name: worker.get("status") for name, worker in workers.items()}
            self._threads = {name: count for name, count in threads.items() if status.get(name) != "closing_gracefully"}
            self._paused = {name for name in status if status[name] == "paused"}
            self._counted_at = time.monotonic()
        return self._threads

    def _check_python(self) -> None:
        """Refuse a cluster with another version of Python. Tasks are sent as bytecode, which would crash it."""
        found = self._client.get_versions()
        ours = _minor(platform.python_version())
        machines = {f"scheduler at {self._address}": found["scheduler"]}
        machines |= {f"worker {address}": worker for address, worker in found["workers"].items()}
        for name, machine in machines.items():
            theirs = _minor(machine["host"]["python"])
            if theirs != ours:
                problem = f"runs Python {theirs}, and this program {ours}"
                raise RunError(f"The Dask {name} {problem}. Use the same version on every machine.")

    @property
    def size(self) -> int:
        return max(sum(self._workers(2).values()), 1)

    def set_backlog(self, has_backlog: bool) -> None:
        """While there is a backlog, ask an adaptive cluster for twice its present size.

        Such a cluster grows with the tasks that wait at its scheduler, but our chunks wait in this process. So tasks
        stand in for them there, which never run, since they need a resource that no worker has.
        """
        wanted = 2 * self.size * self.STAND_INS_FOR_A_THREAD if has_backlog else 0
        del self._stand_ins[wanted:]  # Dask forgets a task once nobody holds its future
        if lacking := wanted - len(self._stand_ins):
            with self._connected():
                self._stand_ins += self._client.map(abs, range(lacking), pure=False, resources={"tvws-abm-backlog": 1})

    def submit(self, chunk: Chunk) -> Job:
        if not self._workers(2):
            self.set_backlog(True)
            advice = f"Unless the cluster starts its own, start one with: dask worker {self._address} --nthreads 1"
            log.warning("Waiting for a worker. %s", advice)
            while not self._workers(0):
                time.sleep(PULSE)
        ticket = next(self._tickets)
        payload = pickle.dumps((chunk, self.classes, ticket, self._topic))
        return self._send(ticket, _task(payload, release()))

    def _send(self, ticket: int, task: Callable[[], Any]) -> Job:
        """Give a task to the least busy worker. A paused worker is chosen only if all are paused."""
        self._running = {
            other: submission for other, submission in self._running.items() if not submission.job.future.done()
        }
        load = Counter(submission.job.worker for submission in self._running.values())
        worker = min(self._threads, key=lambda name: (name in self._paused, load[name] / self._threads[name]))
        with self._connected():
            future = self._client.submit(task, pure=False, workers=[worker])
            # Fetch the result in the background, since a timeout on `future.result` would also cancel a slow download.
            download = asyncio.run_coroutine_threadsafe(_downloaded(future), self._client.loop.asyncio_loop)
        job = Job(ticket, download, worker)
        self._running[ticket] = _Submission(job, task, future.key)
        return job

    def result(self, job: Job) -> ChunkResult | None:
        from distributed import KilledWorker

        job = self._moved.get(job.ticket, job)
        with self._connected():
            wait([job.future], PULSE)
            if not job.future.done():
                if job.worker in self._workers(0):
                    self._move_if_stuck(job)
                    return None
            else:
                with suppress(KilledWorker, CancelledError):
                    result: ChunkResult | str = job.future.result()
                    if isinstance(result, str):
                        problem = f"needs tvws-abm {release()} installed, but has: {result}"
                        raise RunError(f"The Dask worker {job.worker} {problem}. Update or stop it. {RESUME_ADVICE}")
                    return result
                self._workers(0)  # count again, to leave out the lost worker and to notice a lost scheduler
            job.future.cancel()
        raise WorkerLost(f"the Dask worker {job.worker}, whose log may say why")

    def _move_if_stuck(self, job: Job) -> None:
        """Send a job elsewhere if it waits on a paused worker. A job that has started goes on despite the pause."""
        submission = self._running[job.ticket]
        if job.worker not in self._paused or self._may_have_started(submission):
            return
        if self._threads.keys() - self._paused:
            job.future.cancel()
            self._moved[job.ticket] = self._send(job.ticket, submission.task)
        elif not self._has_warned:
            log.warning("All Dask workers are paused, for lack of memory. Waiting for one to go on, or for a new one.")
            self._has_warned = True

    def _may_have_started(self, submission: _Submission) -> bool:
        try:
            return bool(self._client.call_stack(keys=[submission.key]))
        except (KeyError, OSError):  # the task has just ended, or its worker has; the next poll shows which
            return True

    def close(self) -> None:
        with suppress(Exception):  # its scheduler may be gone
            for submission in self._running.values():
                submission.job.future.cancel()
            self._client.close()
