"""Cutting a batch into chunks, having them played, and storing each as it comes."""

import logging
from collections.abc import Iterator
from time import perf_counter

from tvws_abm.experiments.batches import replay
from tvws_abm.experiments.batches.journal import StoredRun
from tvws_abm.experiments.batches.runner import WORKER_DIED, Runner
from tvws_abm.experiments.batches.store import Store
from tvws_abm.experiments.batches.workers import Chunk
from tvws_abm.text.progress import Progress

log = logging.getLogger(__name__)

CHUNK_SECONDS = 0.2
TRIAL_SECONDS = 0.5  # run here before judging whether workers would pay
WORTH_WORKERS_SECONDS = 4


class Dispatcher:
    def __init__(self, store: Store, runner: Runner, progress: Progress) -> None:
        self.store, self.experiment, self.runner, self.progress = store, store.experiment, runner, progress
        combinations = self.experiment.combinations
        self.todo = [(combination, runs) for combination in combinations for runs in store.missing(combination.place)]
        self.runs_left = sum(len(runs) for _, runs in self.todo)
        self.work_left = sum(len(runs) * combination.weight for combination, runs in self.todo)
        self.all_work = self.experiment.runs * sum(combination.weight for combination in combinations)
        self.recent_seconds = self.recent_work = self.reported = 0.0

    def run(self) -> None:
        """A caller's own code is checked before, against the stored runs, and after, against itself."""
        store, runner, has_code = self.store, self.runner, self.experiment.own.has_code()
        self._report()
        sample = store.sample(replay.REPLAYS) if has_code else []
        # A run that has killed a worker is not tried again in this process.
        if (self.runs_left or sample) and (not runner.optional or store.lists_failure(WORKER_DIED)):
            runner.start(max(self.runs_left, len(sample)))
        repeats = replay.come_out_the_same(store, runner, sample)
        if not repeats:
            replay.refuse_other_code(store, runner, sample)
        store.begin()
        last = self._run_missing()
        if has_code and repeats and last:
            repeats = replay.come_out_the_same(store, runner, [last])
        if not repeats:
            log.warning(replay.NOT_REPEATED)

    def _run_missing(self) -> StoredRun | None:
        """Results are stored in the order of their runs, so the file never has a gap. Returns the last to finish."""
        start, last = perf_counter(), None
        for chunk, played in self.runner.play(self._chunks(), self._report):
            self.store.append(chunk, played)
            work = len(chunk.runs) * chunk.combination.weight
            self.runs_left -= len(chunk.runs)
            self.work_left -= work
            self.recent_seconds = self.recent_seconds / 2 + played.seconds
            self.recent_work = self.recent_work / 2 + work
            self._report()
            for run, lines in zip(chunk.runs, played.lines, strict=True):
                if lines:
                    last = StoredRun(chunk.combination.place, run, lines)
            seconds_left = self.work_left * self.recent_seconds / self.recent_work
            if perf_counter() - start > TRIAL_SECONDS and seconds_left > WORTH_WORKERS_SECONDS and self.runs_left > 1:
                self.runner.start(self.runs_left)
        return last

    def _chunks(self) -> Iterator[Chunk]:
        """Each is sized by the recent pace, at the moment that it is asked for."""
        for combination, runs in self.todo:
            scenario = self.experiment.scenario_for(combination.place)
            while runs:
                work = CHUNK_SECONDS * self.recent_work / self.recent_seconds if self.recent_seconds else 0
                size = max(int(work / combination.weight), 1)
                yield Chunk(combination, scenario, runs[:size])
                runs = runs[size:]

    def _report(self, under_way: float = 0) -> None:
        self.reported = max(self.reported, min(1 - (self.work_left - under_way) / self.all_work, 1))
        self.progress(self.reported)
