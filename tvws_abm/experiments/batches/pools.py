"""Where chunks run: in local worker processes, or on a Dask cluster."""

import logging
import os
import signal
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from tvws_abm import __version__
from tvws_abm.errors import InputError, RunError
from tvws_abm.experiments.batches.work import Chunk, Done, run_chunk

log = logging.getLogger(__name__)


class WorkerLost(Exception):
    """The process that was running a chunk has died."""


class Pool(ABC):
    @property
    @abstractmethod
    def size(self) -> int:
        """How many chunks can run at once."""

    @abstractmethod
    def submit(self, chunk: Chunk) -> Any:
        """A future. A lost worker shows in `result`, never here."""

    @abstractmethod
    def result(self, future: Any) -> Done:
        """Wait for a future. After `WorkerLost` the pool works again, but its other futures may be void."""

    @abstractmethod
    def close(self) -> None: ...


class LocalPool(Pool):
    """Loky, unlike multiprocessing, needs no `__main__` guard and can send a policy defined in a script."""

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._start()

    @property
    def size(self) -> int:
        return self._workers

    def _start(self) -> None:
        import loky

        self._executor = loky.ProcessPoolExecutor(self._workers, initializer=_serve, initargs=(os.getpid(),))
        try:
            with _interrupts_held():
                first = self._executor.submit(os.getpid)
            first.result()
        except BaseException as error:
            self.close()
            if isinstance(error, Exception):
                raise RunError(f"Worker processes do not start ({error}). Try --workers 1.") from None
            raise

    def submit(self, chunk: Chunk) -> Any:
        from loky import BrokenProcessPool

        with suppress(BrokenProcessPool):
            return self._executor.submit(run_chunk, chunk)
        return None

    def result(self, future: Any) -> Done:
        from loky.process_executor import TerminatedWorkerError

        if future is not None:
            with suppress(TerminatedWorkerError):
                done: Done = future.result()
                return done
        self.close()
        self._start()
        raise WorkerLost

    def close(self) -> None:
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


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and never outlive it, even if it is killed."""
    import psutil

    def watch() -> None:
        with suppress(psutil.Error):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


class ClusterPool(Pool):
    """Dask reruns the tasks of a worker that dies. Chunks and results travel through the scheduler."""

    PATIENCE = 10  # seconds

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
            from distributed.comm import get_address_host_port
        except ModuleNotFoundError:
            raise RunError('--scheduler needs the `cluster` extra. In the checkout: pip install ".[cluster]"') from None
        self._address = address
        try:
            get_address_host_port(address)  # a client with a malformed address hangs as it closes
            self._client = Client(address, timeout=self.PATIENCE, set_as_default=False)
        except (ValueError, TypeError) as error:
            raise InputError(
                f"scheduler: {address!r} is not an address such as tcp://127.0.0.1:8786 ({error})."
            ) from None
        except OSError:
            raise RunError(f"No Dask scheduler answers at {address}. Start one with `dask scheduler`.") from None
        try:
            self._check_workers()
        except BaseException:
            self.close()
            raise

    def _check_workers(self) -> None:
        def version() -> str:
            import tvws_abm

            return tvws_abm.__version__

        if not self._client.nthreads():
            log.warning("Waiting for a worker. Start one with: dask worker %s --nthreads 1", self._address)
            self._client.wait_for_workers(1)
        for worker, found in self._client.run(version, on_error="return").items():
            if found != __version__:
                raise RunError(f"The Dask worker {worker} needs tvws-abm {__version__} installed, but has: {found}")
        self._threads, self._counted = 1, float("-inf")

    @property
    def size(self) -> int:
        if time.monotonic() - self._counted > 2:  # workers come and go
            with self._connected():
                self._threads, self._counted = max(sum(self._client.nthreads().values()), 1), time.monotonic()
        return self._threads

    @contextmanager
    def _connected(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            yield
        except KilledWorker:
            raise WorkerLost from None
        except Exception as error:
            problem = f"The Dask cluster at {self._address} failed ({type(error).__name__}: {error})"
            raise RunError(f"{problem}. Finished runs are kept; the same command goes on from there.") from None

    def submit(self, chunk: Chunk) -> Any:
        with self._connected():
            return self._client.submit(_Task(chunk), pure=False)

    def result(self, future: Any) -> Done:
        with self._connected():
            done: Done = future.result()
            return done

    def close(self) -> None:
        self._client.close()


class _Task:
    """Hides a chunk from Dask, which would take its tuples apart in search of dependencies."""

    def __init__(self, chunk: Chunk) -> None:
        self.chunk = chunk

    def __call__(self) -> Done:
        return run_chunk(self.chunk)
