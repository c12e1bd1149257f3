"""A batch's folder. runs.csv is its own journal: lines are only appended, and a torn end is cut off.

A kill may come between any two writes, so their order matters. A run's checksum and any failure go before its rows,
and a file is otherwise changed only by putting a whole new one in its place.
"""

import json
import logging
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from tvws_abm.errors import InputError, RunError
from tvws_abm.experiments.batches.experiment import Experiment
from tvws_abm.experiments.batches.fingerprint import Fingerprint
from tvws_abm.experiments.batches.journal import (
    CHECKSUM,
    CHECKSUMS,
    FAILURE_COLUMNS,
    FAILURES,
    RUN_COLUMNS,
    RUNS,
    Scan,
    header,
)
from tvws_abm.experiments.batches.workers import Done
from tvws_abm.files.manifest import MANIFEST, manifest_text, read_manifest, versions
from tvws_abm.results.folder import visible_files, writing
from tvws_abm.scenario.loading import stored_scenario
from tvws_abm.scenario.values import denoised

log = logging.getLogger(__name__)

LOCK, SCRATCH = ".lock", ".partial"
DERIVED = (
    "mu0.csv",
    "differences.csv",
    *(f"{name}.{kind}" for name in ("summary", "indices") for kind in ("csv", "png", "pdf")),
)
KEPT = "Finished runs are kept, and the same command with this --out goes on from there."


class Record:
    """Reading one refuses a folder that holds anything but this experiment."""

    def __init__(self, folder: Path, experiment: Experiment) -> None:
        self.folder, self.experiment = folder, experiment
        self.stored: dict[str, Any] = {}
        if visible_files(folder):
            self.stored = read_manifest(folder / MANIFEST) if (folder / MANIFEST).exists() else {}
            if self.stored.get("command") != experiment.command:
                raise InputError(f"{folder}: is not empty and holds no {experiment.command}. Choose another --out.")
            self._check_experiment()
        self.code: dict[str, str | None] = dict(Fingerprint(experiment.own).parts)
        self.tables: dict[str, int] = {}  # the checksum of each whole table, once the batch has ended
        self._versions = [self.stored.get("versions") or versions(), *self.stored.get("later_versions", ())]

    def _check_experiment(self) -> None:
        # With the defaults of any keys that have been added since.
        scenario = stored_scenario(self.stored["scenario"], str(self.folder / MANIFEST)).to_dict()
        ours = json.loads(json.dumps(self.experiment.identity()))
        if differing := sorted(_differences(ours, {"paired": False} | self.stored | {"scenario": scenario})):
            problem = f"holds a different experiment ({', '.join(differing[:5])} differing)"
            raise InputError(f"{self.folder}: {problem}. Choose another --out.")
        self.experiment.adopt(self.stored["sweep"])

    def check_code(self) -> None:
        """Refuse to add to rows that other code or parameters made. None stands for what the runs themselves change."""
        if "code" not in self.stored:
            if self.code:
                log.warning("%s has no record of your classes' code; it is taken to be the same.", self.folder)
            return
        then, now = self.stored["code"], self.code
        now |= {name: None for name, text in then.items() if text is None}
        if differing := sorted(name for name in then.keys() | now.keys() if then.get(name, "") != now.get(name, "")):
            listed = ", ".join(_change(name, then.get(name), now.get(name)) for name in differing[:5])
            python = self._versions[0]["python"]
            if python.split(".")[:2] != versions()["python"].split(".")[:2]:
                listed += f"; code can only be compared under the Python that began it, {python}"
            raise InputError(
                f"{self.folder}: its runs were made with other code or parameters ({listed}). Choose another --out."
            )

    def note_state(self) -> None:
        """What has changed since the start, such as a counter, is state and not a parameter."""
        after = Fingerprint(self.experiment.own).parts
        self.code |= {name: None for name in self.code.keys() | after.keys() if self.code.get(name) != after.get(name)}

    def note_writer(self, writer: dict[str, str]) -> bool:
        """Put these versions on record, and say whether they are new to it."""
        if writer in self._versions:
            return False
        if writer["numpy"] != (first := self._versions[0].get("numpy")):
            log.warning(
                "This batch was begun with NumPy %s, and goes on with %s, whose random streams may differ.",
                first,
                writer["numpy"],
            )
        self._versions.append(writer)
        return True

    def text(self, checksums: str | None) -> str:
        experiment = self.experiment
        return manifest_text(
            experiment.command,
            versions=self._versions[0],
            later_versions=self._versions[1:],
            runs=experiment.runs,
            engine=experiment.engine,
            checksums=checksums,
            tables=self.tables,
            code=dict(sorted(self.code.items())),
            **experiment.identity(),
        )


def _change(name: str, then: str | None, now: str | None) -> str:
    is_hash = any(text is None or (len(text) == 16 and text.isalnum()) for text in (then, now))
    return name if is_hash else f"{name} was {then} and is {now}"


def _differences(ours: dict[str, Any], theirs: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key in ours.keys() | theirs.keys() if prefix else ours:
        mine, other = ours.get(key), theirs.get(key)
        if isinstance(mine, dict) and isinstance(other, dict):
            yield from _differences(mine, other, f"{prefix}{key}.")
        elif _comparable(mine) != _comparable(other):
            yield (prefix + key).removeprefix("scenario.")


def _comparable(value: Any) -> Any:
    """Format 1 stored computed floats with their noise, also within the text that stands for a swept list."""
    if isinstance(value, str) and value.startswith(("[", "{")):
        with suppress(ValueError):
            value = json.loads(value)
    if isinstance(value, dict):
        return {key: _comparable(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return list(map(_comparable, value))
    return denoised(value) if isinstance(value, float) else value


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
