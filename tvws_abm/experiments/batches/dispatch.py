"""Cutting a batch into chunks, running them, and storing each as it comes."""

from collections import deque
from collections.abc import Iterator
from contextlib import closing
from time import perf_counter
from typing import Any

from tvws_abm.experiments.batches.experiment import Experiment
from tvws_abm.experiments.batches.pools import ClusterPool, LocalPool, Pool, WorkerLost
from tvws_abm.experiments.batches.store import Store
from tvws_abm.experiments.batches.work import Chunk, Done, failure_line, run_chunk
from tvws_abm.progress import Progress
from tvws_abm.simulation.policies.interface import Policy

CHUNK_SECONDS = 0.2
TRIAL_SECONDS = 0.5  # run here before judging whether workers would pay
WORTH_WORKERS_SECONDS = 4


class Dispatcher:
    def __init__(self, experiment: Experiment, store: Store, policy: Policy | None, progress: Progress) -> None:
        self.experiment, self.store, self.policy, self.progress = experiment, store, policy, progress
        pairs = list(zip(experiment.combinations, store.next_runs, strict=True))
        self.total = experiment.runs * sum(combination.weight for combination, _ in pairs)
        self.left = sum((experiment.runs + 1 - run) * combination.weight for combination, run in pairs)
        self.runs_left = sum(experiment.runs + 1 - run for _, run in pairs)
        self.seconds = self.work = 0.0  # of recent chunks
        self.chunks = self._cut()

    def _cut(self) -> Iterator[tuple[int, Chunk]]:
        """Each chunk is sized by the pace so far, at the moment that it is asked for."""
        experiment = self.experiment
        for index, combination in enumerate(experiment.combinations):
            run, end = self.store.next_runs[index], experiment.runs + 1
            if run < end:
                spec = experiment.scenario_for(combination.values).spec
                text = spec.model_dump_json(exclude_none=True, exclude={"users": {"names"}})
            while run < end:
                size = int(CHUNK_SECONDS * self.work / (self.seconds * combination.weight)) if self.seconds else 1
                runs = range(run, min(run + max(size, 1), end))
                yield index, Chunk(text, combination, runs, experiment.engine, self.policy)
                run = runs.stop

    def _keep(self, index: int, chunk: Chunk, done: Done) -> None:
        self.store.append(index, done)
        work = len(chunk.runs) * chunk.combination.weight
        self.seconds, self.work = self.seconds / 2 + done.seconds, self.work / 2 + work
        self.left -= work
        self.runs_left -= len(chunk.runs)
        self.progress(1 - self.left / self.total)

    def run(self, workers: int | None, scheduler: str | None) -> None:
        self.progress(1 - self.left / self.total)
        if scheduler is None and workers in (None, 1):
            workers = self._run_here(may_hand_over=workers is None)
        if self.runs_left:
            pool = LocalPool(min(workers or 1, self.runs_left)) if scheduler is None else ClusterPool(scheduler)
            with closing(pool):
                self._run_on(pool)

    def _run_here(self, may_hand_over: bool) -> int:
        """Run in this process, to the end or until workers would pay. Returns how many to start."""
        from loky import cpu_count

        cores, start = cpu_count() if may_hand_over else 1, perf_counter()
        for index, chunk in self.chunks:
            self._keep(index, chunk, run_chunk(chunk))
            long = self.left * self.seconds / self.work > WORTH_WORKERS_SECONDS
            if min(cores, self.runs_left) > 1 and long and perf_counter() - start > TRIAL_SECONDS:
                break
        return int(cores)

    def _run_on(self, pool: Pool) -> None:
        """Results are stored in the order of their runs, so the file never has a gap."""
        pending: deque[tuple[int, Chunk, Any]] = deque()
        while True:
            while len(pending) < 3 * pool.size and (job := next(self.chunks, None)):
                pending.append((*job, pool.submit(job[1])))
            if not pending:
                return
            index, chunk, future = pending.popleft()
            try:
                self._keep(index, chunk, pool.result(future))
            except WorkerLost:
                self._salvage(pool, index, chunk)
                pending = deque((index, chunk, pool.submit(chunk)) for index, chunk, _ in pending)

    def _salvage(self, pool: Pool, index: int, chunk: Chunk) -> None:
        """Try again alone, halving until it is plain which run, if any, takes its worker down."""
        runs = chunk.runs
        try:
            self._keep(index, chunk, pool.result(pool.submit(chunk)))
        except WorkerLost:
            if len(runs) == 1:
                line = failure_line(chunk.combination, runs[0], "its worker died, perhaps for lack of memory")
                self._keep(index, chunk, Done("", line, 0))
                return
            for half in (runs[: len(runs) // 2], runs[len(runs) // 2 :]):
                self._salvage(pool, index, chunk._replace(runs=half))
