"""A batch's folder. runs.csv is its own journal: lines are only appended, and a torn end is cut off.

A kill may come between any two writes, so their order matters. A run's checksum and any failure go before its rows,
and a file is otherwise changed only by putting a whole new one in its place.
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain, pairwise
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

from tvws_abm.errors import InputError, RunError
from tvws_abm.experiments.batches.experiment import Experiment
from tvws_abm.experiments.batches.lines import FAILURE_COLUMNS, RUN_COLUMNS
from tvws_abm.experiments.batches.record import Record
from tvws_abm.experiments.batches.scan import CHECKSUM, CHECKSUMS, FAILURES, RUNS, Scan, header
from tvws_abm.experiments.batches.work import Done
from tvws_abm.results.folder import writing
from tvws_abm.scenario.manifest import MANIFEST, versions

LOCK, SCRATCH = ".lock", ".partial"
DERIVED = (
    "mu0.csv",
    "differences.csv",
    *(f"{name}.{kind}" for name in ("summary", "indices") for kind in ("csv", "png", "pdf")),
)
KEPT = "Finished runs are kept, and the same command with this --out goes on from there."


@contextmanager
def open_store(folder: Path, experiment: Experiment) -> Iterator["Store"]:
    """Take the folder for this batch alone. A refusal leaves it as it was."""
    Record(folder, experiment)
    lock = FileLock(folder / LOCK)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"{folder}: another batch is writing here. Wait for it, or choose another --out.") from None
    except (OSError, NotImplementedError) as error:
        reason = getattr(error, "strerror", None) or error
        raise RunError(f"{folder}: cannot be locked ({reason}). Choose an --out on a local disk.") from None
    try:
        with writing(folder, KEPT):
            store = Store(folder, Record(folder, experiment))  # another batch may have come and gone meanwhile
        try:
            yield store
        finally:
            store.record.note_state()
            with suppress(OSError):  # the manifest as it stands is good enough to go on from
                store.write_manifest()
    finally:
        lock.release()


class Store:
    def __init__(self, folder: Path, record: Record) -> None:
        self.folder, self.record, self.experiment = folder, record, record.experiment
        scan = Scan(folder, self.experiment, checked=bool(record.stored.get("checksums")))
        self.contents, intact = scan.contents()
        if self.contents.finished.any():
            record.check_code()
        # Nothing above has changed the folder.
        if not (intact and self.contents.finished.all()):
            record.note_writer(versions())
        if not intact:  # it is new, of an earlier format, or has other line ends
            # While the rows and their checksums may not fit each other, the manifest says that there are none.
            self.write_manifest(checksums=None)
            self._replace(RUNS, chain([header(self.experiment, RUN_COLUMNS)], (lines for *_, lines in scan.runs())))
        os.truncate(folder / RUNS, self.contents.end)
        self._replace(CHECKSUMS, [self.contents.checksums.tobytes()])
        self.write_manifest()
        self._write_failures()
        for name in () if self.contents.finished.all() else DERIVED:
            (folder / name).unlink(missing_ok=True)

    def _replace(self, name: str, parts: Iterable[bytes]) -> None:
        scratch = self.folder / SCRATCH
        try:
            with scratch.open("wb") as stream:
                stream.writelines(parts)
            scratch.replace(self.folder / name)
        finally:
            scratch.unlink(missing_ok=True)

    def write_manifest(self, checksums: str | None = CHECKSUMS) -> None:
        self._replace(MANIFEST, [self.record.text(checksums).encode()])

    def _write_failures(self) -> None:
        failures = self.contents.failures
        self._replace(
            FAILURES, [header(self.experiment, FAILURE_COLUMNS), *map(failures.__getitem__, sorted(failures))]
        )

    def missing(self, index: int) -> list[range]:
        """A combination's runs that are still to do. Those that failed before are among them."""
        edges = np.flatnonzero(np.diff(self.contents.finished[index], prepend=True, append=True)) + 1
        return [range(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]

    def append(self, index: int, runs: range, done: Done) -> None:
        contents = self.contents
        with writing(self.folder, KEPT):
            if done.versions and self.record.note_writer(done.versions):
                self.write_manifest()
            with (self.folder / CHECKSUMS).open("r+b") as stream:
                stream.seek(CHECKSUM.itemsize * (index * self.experiment.runs + runs[0] - 1))
                stream.write(np.array(done.checksums, CHECKSUM).tobytes())
            for name, data in ((FAILURES, b"".join(done.failures.values())), (RUNS, done.rows)):
                if data:
                    with (self.folder / name).open("ab") as stream:
                        stream.write(data)
        contents.add(index, runs, len(done.rows))
        for run in runs if contents.failures else ():
            contents.failures.pop((index, run), None)
        contents.failures |= {(index, run): line for run, line in done.failures.items()}

    def lines(self, index: int) -> Iterator[bytes]:
        """One combination's lines of runs.csv, in the order of its runs."""
        with (self.folder / RUNS).open("rb") as stream:
            for span in sorted(self.contents.spans[index], key=lambda span: span.first):
                position = stream.seek(span.start)
                while position < span.stop:
                    line = stream.readline()
                    position += len(line)
                    yield line

    def put_in_order(self) -> None:
        """Added runs stand at the end. Sort them in, so that the files are the same however they came about."""
        contents = self.contents
        in_order = [span for own in contents.spans for span in sorted(own, key=lambda span: span.first)]
        with writing(self.folder, KEPT):
            if any(earlier.start > later.start for earlier, later in pairwise(in_order)):
                lines = chain.from_iterable(map(self.lines, range(len(contents.spans))))
                self._replace(RUNS, chain([top := header(self.experiment, RUN_COLUMNS)], lines))
                position = len(top)
                for span in in_order:
                    span.start, span.stop = position, (position := position + span.stop - span.start)
            self._write_failures()
