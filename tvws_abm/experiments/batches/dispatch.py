"""Cutting a batch into chunks, running them, and storing each as it comes."""

import logging
from collections import deque
from collections.abc import Iterator
from contextlib import closing, suppress
from time import perf_counter
from typing import Any

from tvws_abm.experiments.batches.cluster import ClusterPool
from tvws_abm.experiments.batches.store import Store
from tvws_abm.experiments.batches.workers import Chunk, Done, LocalPool, Pool, WorkerLost, failed, run_chunk
from tvws_abm.simulation.own import PoolUnusable
from tvws_abm.text.progress import Progress

log = logging.getLogger(__name__)

CHUNK_SECONDS = 0.2
TRIAL_SECONDS = 0.5  # run here before judging whether workers would pay
WORTH_WORKERS_SECONDS = 4


class _Stop(BaseException):
    """Leaves a run midway without counting as its failure: for workers to take over, or with the error as its cause."""


class Dispatcher:
    def __init__(self, store: Store, progress: Progress) -> None:
        self.store, self.experiment, self.progress = store, store.experiment, progress
        combinations = self.experiment.combinations
        self.todo = deque((at, runs) for at in range(len(combinations)) for runs in store.missing(at))
        self.total = self.experiment.runs * sum(combination.weight for combination in combinations)
        self.left = sum(len(runs) * combinations[at].weight for at, runs in self.todo)
        self.runs_left = sum(len(runs) for _, runs in self.todo)
        self.seconds = self.work = 0.0  # of recent chunks
        self.out: deque[tuple[Chunk, Any]] = deque()  # chunks that were cut but are not stored, each with its job
        self.reported = 0.0
        self.chunks = self._cut()

    def _cut(self) -> Iterator[Chunk]:
        """Each chunk is sized by the pace so far, at the moment that it is asked for."""
        for index, runs in self.todo:
            combination = self.experiment.combinations[index]
            scenario = self.experiment.scenario_for(index)
            while runs:
                size = int(CHUNK_SECONDS * self.work / (self.seconds * combination.weight)) if self.seconds else 1
                yield Chunk(combination, scenario, runs[: max(size, 1)])
                runs = runs[max(size, 1) :]

    def _report(self, under_way: float = 0) -> None:
        self.reported = max(self.reported, min(1 - (self.left - under_way) / self.total, 1))
        self.progress(self.reported)

    def _keep(self, chunk: Chunk, done: Done) -> None:
        self.store.append(chunk.combination.place, chunk.runs, done)
        work = len(chunk.runs) * chunk.combination.weight
        self.seconds, self.work = self.seconds / 2 + done.seconds, self.work / 2 + work
        self.left -= work
        self.runs_left -= len(chunk.runs)
        self._report()

    def run(self, workers: int | None, scheduler: str | None) -> None:
        self._report()
        if scheduler is not None and self.runs_left:
            self._run_on(ClusterPool(scheduler, self.experiment.own))
        elif workers is None:
            self._run_as_pays()
        elif workers > 1 and self.runs_left:
            self._run_on(LocalPool(min(workers, self.runs_left), self.experiment.own))
        self._run_here()

    def _run_as_pays(self) -> None:
        """Workers are our choice here, so whatever goes wrong with them, the rest is done in this process."""
        from loky import cpu_count

        if (cores := cpu_count()) > 1:
            self._run_here(until_workers_pay=True)
            if self.runs_left:
                try:
                    self._run_on(LocalPool(min(cores, self.runs_left), self.experiment.own), chosen_by_us=True)
                except PoolUnusable as error:
                    log.warning("The batch goes on in this process, without workers. %s", error.cause)

    def _run_here(self, until_workers_pay: bool = False) -> None:
        start = perf_counter()

        def workers_would_pay(pace: float) -> bool:
            tried = until_workers_pay and self.runs_left > 1 and perf_counter() - start > TRIAL_SECONDS
            return tried and self.left * pace > WORTH_WORKERS_SECONDS

        def within_run(share: float) -> None:
            work = share * chunk.combination.weight
            try:
                self._report(work)
            except Exception as error:
                raise _Stop from error
            # A run that would itself outlast the start of workers is begun again by one of them.
            taken = perf_counter() - begun
            if taken > TRIAL_SECONDS and 0 < share < 0.25 and workers_would_pay(taken / work):
                raise _Stop

        while chunk := self.out[0][0] if self.out else self._take(None):
            begun = perf_counter()
            try:
                self._keep(chunk, run_chunk(chunk, self.experiment.own, within_run))
            except _Stop as stop:
                if stop.__cause__:
                    raise stop.__cause__ from None
                return
            self.out.popleft()
            if workers_would_pay(self.seconds / self.work):
                return

    def _take(self, pool: Pool | None) -> Any:
        if chunk := next(self.chunks, None):
            self.out.append((chunk, pool and pool.submit(chunk)))
        return chunk

    def _run_on(self, pool: Pool, chosen_by_us: bool = False) -> None:
        """Results are stored in the order of their runs, so the file never has a gap."""
        with closing(pool):
            self.out = deque((chunk, pool.submit(chunk)) for chunk, _ in self.out)
            while True:
                while len(self.out) < 3 * pool.size and self._take(pool):
                    pass
                if not self.out:
                    return
                chunk, job = self.out[0]
                try:
                    done = self._result(pool, job)
                except WorkerLost:
                    done = self._salvaged(pool, chunk)
                if chosen_by_us and done.failures and self._fails_less_here(chunk, done):
                    raise PoolUnusable("Some runs fail in a worker only.")
                self._keep(chunk, done)
                self.out.popleft()

    def _fails_less_here(self, chunk: Chunk, done: Done) -> bool:
        """A run that has killed its worker is not given the chance to do so here."""
        run = min(done.failures)
        return not done.fatal and not run_chunk(chunk._replace(runs=range(run, run + 1)), self.experiment.own).failures

    def _result(self, pool: Pool, job: Any) -> Done:
        while (done := pool.result(job)) is None:
            self._report(sum(pool.shares.get(job.ticket, 0) * chunk.combination.weight for chunk, job in self.out))
        return done

    def _salvaged(self, pool: Pool, chunk: Chunk) -> Done:
        """Try a lost chunk again with nothing else running, and then run by run. A deadly run costs three workers."""
        for _, job in self.out:
            with suppress(WorkerLost):
                self._result(pool, job)
        if len(chunk.runs) > 1:
            with suppress(WorkerLost):
                return self._result(pool, pool.submit(chunk))
        parts = []
        for single in (chunk._replace(runs=range(run, run + 1)) for run in chunk.runs):
            try:
                parts.append(self._result(pool, pool.submit(single)))
            except WorkerLost as death:
                parts.append(failed(single, f"its worker died ({death})"))
        return Done(
            rows=b"".join(part.rows for part in parts),
            checksums=[part.checksums[0] for part in parts],
            failures={run: line for part in parts for run, line in part.failures.items()},
            seconds=sum(part.seconds for part in parts),
            versions=next((part.versions for part in parts if part.versions), None),
            fatal=True,
        )
