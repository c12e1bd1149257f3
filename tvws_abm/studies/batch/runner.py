"""Where chunks are played: in this process, on local workers or on a cluster."""

import logging
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from itertools import chain
from typing import Self

from tvws_abm.errors import InputError
from tvws_abm.files import numerals
from tvws_abm.scenario.values import argument
from tvws_abm.simulation.own.classes import OwnClasses
from tvws_abm.simulation.own.packing import PoolUnusable
from tvws_abm.studies.batch.cluster import ClusterPool
from tvws_abm.studies.batch.journal import alike
from tvws_abm.studies.batch.workers import (
    Chunk,
    ChunkResult,
    Failure,
    Job,
    LocalPool,
    Pool,
    WorkerLost,
    run_chunk,
)

log = logging.getLogger(__name__)

MOST_WORKERS = 1024
UnderWay = Callable[[float], None]  # called with the work done in unfinished runs, in units of `Combination.weight`


class _Canceled(BaseException):
    """Carries the error of a progress function out of a run, so that it does not count as the run's failure."""


class Runner:
    """Plays chunks in this process or on a pool of workers. One runner may serve several batches in turn.

    Without `workers` or `scheduler`, workers are optional: they start only if `start` is called, and if anything goes
    wrong with them, the rest is done in this process.
    """

    def __init__(self, own: OwnClasses, workers: int | None, scheduler: str | None) -> None:
        if workers is not None and scheduler is not None:
            raise InputError("workers: contradicts scheduler, whose cluster has its own workers; keep one.")
        if workers is not None:
            workers = argument("workers", workers, partial(numerals.whole, least=1, most=MOST_WORKERS))
        self._own = own
        self._workers = workers
        self._scheduler = scheduler
        self.optional = workers is None and scheduler is None
        self._started = False
        self._copy_checked = False  # whether a worker's copy of the caller's classes was compared with ours
        self._pool: Pool | None = None
        self._sent: deque[tuple[Chunk, Job]] = deque()  # submitted to the pool and not yet yielded, oldest first

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.close()
        self._pool = None

    @cached_property
    def cores(self) -> int:
        """How many cores of this machine the work may use."""
        from loky import cpu_count

        return int(self._workers or cpu_count())

    def start(self, most: int) -> None:
        """Connect to the cluster, or start up to `most` local workers. Only the first call counts.

        With `workers=1`, or by default on a single core, none is started and chunks are played in this process.
        """
        if self._started:
            return
        self._started = True
        try:
            if self._scheduler is not None:
                self._pool = ClusterPool(self._scheduler, self._own)
            elif self.cores > 1:
                self._pool = LocalPool(min(self.cores, most), self._own)
        except PoolUnusable as error:
            self._do_without_workers(error)

    def _do_without_workers(self, error: PoolUnusable) -> None:
        """Go on in this process if workers are optional, and otherwise raise the error."""
        if not self.optional:
            raise error
        log.warning("The batch goes on in this process, without workers. %s", error.cause)
        self.__exit__()

    def play(self, chunks: Iterator[Chunk], report: UnderWay) -> Iterator[tuple[Chunk, ChunkResult]]:
        """Yield each chunk with its result, in order. A chunk is taken from `chunks` as late as possible.

        If `start` is called between two chunks, the rest go to the pool.
        """
        while not self._pool and (chunk := next(chunks, None)):
            yield chunk, self._play_here(chunk, report)
        try:
            if self._pool:
                yield from self._play_on(self._pool, chunks, report)
        except PoolUnusable as error:
            self._do_without_workers(error)
            yield from self.play(chain([chunk for chunk, _ in self._sent], chunks), report)

    def _play_here(self, chunk: Chunk, report: UnderWay) -> ChunkResult:
        """Play a chunk in this process."""

        def progress(share: float) -> None:
            try:
                report(share * chunk.combination.weight)
            except Exception as error:
                raise _Canceled(error) from None

        try:
            return run_chunk(chunk, self._own, progress)
        except _Canceled as canceled:
            raise canceled.args[0] from None

    def _play_on(self, pool: Pool, chunks: Iterator[Chunk], report: UnderWay) -> Iterator[tuple[Chunk, ChunkResult]]:
        """Play the chunks on a pool, with up to three under way for each worker."""
        while True:
            while len(self._sent) < 3 * pool.size and (chunk := next(chunks, None)):
                self._sent.append((chunk, pool.submit(chunk)))
            pool.set_backlog(len(self._sent) >= 3 * pool.size)
            if not self._sent:
                return
            chunk, job = self._sent[0]
            try:
                result = self._wait_for(pool, job, report)
            except WorkerLost:
                result = self._retry_lost(pool, chunk, report)
            self._compare_with_here(pool, chunk, result)
            self._sent.popleft()
            yield chunk, result

    def _wait_for(self, pool: Pool, job: Job, report: UnderWay) -> ChunkResult:
        """Wait for a job's result, and meanwhile report the progress of all chunks that are under way."""
        while (result := pool.result(job)) is None:
            report(sum(pool.shares.get(sent.ticket, 0) * chunk.combination.weight for chunk, sent in self._sent))
        return result

    def _retry_lost(self, pool: Pool, chunk: Chunk, report: UnderWay) -> ChunkResult:
        """Play a chunk whose worker died again, with nothing else running: first whole, and if that fails, run by run.

        So a run that crashes its worker is tried three times, or twice if it is its chunk's only run. It then fails.
        """
        for _, job in self._sent:
            with suppress(WorkerLost):
                self._wait_for(pool, job, report)
        if len(chunk.runs) > 1:
            with suppress(WorkerLost):
                return self._wait_for(pool, pool.submit(chunk), report)
        whole = ChunkResult([], {})
        for run in chunk.runs:
            try:
                part = self._wait_for(pool, pool.submit(chunk._replace(runs=[run])), report)
            except WorkerLost as death:
                part = ChunkResult([b""], {run: Failure(None, str(death))})
            whole = ChunkResult(
                lines=whole.lines + part.lines,
                errors=whole.errors | part.errors,
                seconds=whole.seconds + part.seconds,
                versions=whole.versions or part.versions,
                deals=part.deals,
                traces=[*whole.traces, *part.traces],
                rows=part.rows,
            )
        return whole

    def _compare_with_here(self, pool: Pool, chunk: Chunk, result: ChunkResult) -> None:
        """Raise PoolUnusable if a run comes out otherwise in this process than in a worker.

        Two kinds of run are played again here. One is a chunk's first run that raised an error, if workers are
        optional. The other is a single finished run, if the workers had to import the caller's classes themselves.
        A run that killed its worker is never played here.
        """

        def here(run: int) -> bytes:
            """The run's lines when it is played in this process. They are empty if it fails."""
            return run_chunk(chunk._replace(runs=[run]), self._own).lines[0]

        raised = [run for run, failure in result.errors.items() if failure.kind]
        if self.optional and raised and here(raised[0]):
            raise PoolUnusable("Some runs fail in a worker only.")
        if pool.classes.by_name and result.lines[0] and not self._copy_checked:
            self._copy_checked = True
            ours = here(chunk.runs[0])
            # The worker's copy is to blame only if the run repeats here.
            if not alike(result.lines[0], ours) and ours == here(chunk.runs[0]):
                raise PoolUnusable("A worker's copy of your classes is not the same: it gives other results.")
