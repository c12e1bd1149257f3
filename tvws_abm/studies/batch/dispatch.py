"""Cutting a batch into chunks, having them played, and storing each as it comes."""

import logging
from collections.abc import Iterator
from time import perf_counter

from tvws_abm.studies.batch import replay
from tvws_abm.studies.batch.journal import StoredRun
from tvws_abm.studies.batch.runner import Runner
from tvws_abm.studies.batch.store import Store
from tvws_abm.studies.batch.workers import Chunk
from tvws_abm.text.progress import Progress

log = logging.getLogger(__name__)

CHUNK_SECONDS = 0.2
TRIAL_SECONDS = 0.5  # how long a batch runs in this process before it decides whether to start workers
WORTH_WORKERS_SECONDS = 4  # workers are started if the rest would take longer


class Dispatcher:
    """Plays the runs that a store lacks, or whose traces it lacks, and reports progress.

    A run counts as `Combination.weight` units of work, which is roughly proportional to its time.
    """

    def __init__(self, store: Store, runner: Runner, progress: Progress) -> None:
        self.store = store
        self.experiment = store.experiment
        self.runner = runner
        self.progress = progress
        combinations = self.experiment.combinations
        # Stored runs come first, so that changed code is found before it adds any.
        self.todo = [(each, runs) for each in combinations for runs in store.untraced(each.number)]
        self.todo += [(each, runs) for each in combinations for runs in store.missing(each.number)]
        self.runs_left = sum(len(runs) for _, runs in self.todo)
        self.work_left = sum(len(runs) * combination.weight for combination, runs in self.todo)
        self.all_work = self.experiment.runs * sum(combination.weight for combination in combinations)
        # These give the recent pace. They are sums over the chunks so far, and are halved before each chunk is added.
        self.recent_seconds = 0.0
        self.recent_work = 0.0
        self.reported_share = 0.0

    def run(self) -> None:
        """Play and store the missing runs.

        Some stored runs are replayed beforehand. With a caller's own code, a new run is replayed afterwards.
        """
        store = self.store
        runner = self.runner
        self._report()
        sample = store.sample(replay.REPLAYS)
        # Start workers at once if they were asked for, or if a run has failed before: it may have killed its process.
        has_work = self.runs_left > 0 or len(sample) > 0
        if has_work and (not runner.optional or store.has_failures()):
            runner.start(max(self.runs_left, len(sample)))
        replay.refuse_other_code(store, runner, sample)
        store.begin()
        last = self._run_missing()
        if last and self.experiment.own.has_code() and replay.first_difference(store, runner, [last]):
            log.warning(replay.NOT_REPEATED)

    def _run_missing(self) -> StoredRun | None:
        """Play the missing runs, and store them in order so that the file has no gap.

        Workers are started on the way if the rest would take long. Returns the last run that did not fail, if any.
        """
        start = perf_counter()
        last = None
        for chunk, result in self.runner.play(self._chunks(), self._report):
            if self.store.has(chunk):
                replay.refuse_other_rows(self.store, chunk, result)
            else:
                self.store.append(chunk, result)
            self.store.append_traces(chunk, result)
            work = len(chunk.runs) * chunk.combination.weight
            self.runs_left -= len(chunk.runs)
            self.work_left -= work
            self.recent_seconds = self.recent_seconds / 2 + result.seconds
            self.recent_work = self.recent_work / 2 + work
            self._report()
            for run, lines in zip(chunk.runs, result.lines, strict=True):
                if lines:
                    last = StoredRun(chunk.combination.number, run, lines)
            seconds_left = self.work_left * self.recent_seconds / self.recent_work
            if perf_counter() - start > TRIAL_SECONDS and seconds_left > WORTH_WORKERS_SECONDS and self.runs_left > 1:
                self.runner.start(self.runs_left)
        return last

    def _chunks(self) -> Iterator[Chunk]:
        """The missing runs in chunks of about CHUNK_SECONDS. Each is sized when it is asked for, by the recent pace."""
        for combination, runs in self.todo:
            scenario = self.experiment.scenario_for(combination.number)
            while runs:
                size = 1
                if self.recent_seconds:
                    work = CHUNK_SECONDS * self.recent_work / self.recent_seconds
                    size = max(int(work / combination.weight), 1)
                yield Chunk(combination, scenario, runs[:size], with_traces=self.experiment.is_traced)
                runs = runs[size:]

    def _report(self, under_way: float = 0) -> None:
        """Report the share done, which never falls. `under_way` is the work done in unfinished runs."""
        self.reported_share = max(self.reported_share, min(1 - (self.work_left - under_way) / self.all_work, 1))
        self.progress(self.reported_share)
