"""A batch's folder. runs.csv is its own journal: lines are only appended, and a torn end is cut off.

A kill may come between any two writes, so their order matters. A run's checksum and any failure go before its rows,
and a file is otherwise changed only by putting a whole new one in its place.
"""

import json
import logging
import os
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from filelock import FileLock, Timeout

from tvws_abm.errors import InputError, RunError
from tvws_abm.experiments.batches.experiment import Experiment
from tvws_abm.experiments.batches.journal import (
    CHECKSUM,
    CHECKSUMS,
    FAILURE_COLUMNS,
    FAILURES,
    KEPT,
    RUNS,
    Scan,
    StoredRun,
    failure_line,
    header,
    run_columns,
)
from tvws_abm.experiments.batches.workers import Chunk, Played
from tvws_abm.files.manifest import MANIFEST, manifest_text, read_manifest, versions
from tvws_abm.results.folder import Figures, add_figures, visible_files, writing
from tvws_abm.results.tables import checksum_of, write_table
from tvws_abm.scenario.loading import stored_scenario
from tvws_abm.scenario.values import denoised

log = logging.getLogger(__name__)

LOCK, SCRATCH = ".lock", ".partial"
DERIVED = (
    "mu0.csv",
    "differences.csv",
    *(f"{name}.{kind}" for name in ("summary", "indices") for kind in ("csv", "png", "pdf")),
)


@contextmanager
def open_store(folder: Path, experiment: Experiment) -> Iterator["Store"]:
    """Take the folder for this batch alone."""
    _stored_manifest(folder, experiment)  # before a lock file is left in a folder that is not ours
    lock = FileLock(folder / LOCK)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        # On a file system without flock the lock is a plain file, which a killed batch leaves behind.
        raise InputError(
            f"{folder}: another batch is writing here. Wait for it, or choose another --out. "
            f"If it was killed, and runs on no machine, delete {folder / LOCK} and try again."
        ) from None
    except (OSError, NotImplementedError) as error:
        reason = getattr(error, "strerror", None) or error
        raise RunError(f"{folder}: cannot be locked ({reason}). Choose an --out on a local disk.") from None
    try:
        with writing(folder, KEPT):
            store = Store(folder, experiment)
        yield store
    finally:
        lock.release()


def _stored_manifest(folder: Path, experiment: Experiment) -> dict[str, Any]:
    """The folder's manifest, or {} if it is empty. A folder with anything but this experiment is refused."""
    if not visible_files(folder):
        return {}
    stored = read_manifest(folder / MANIFEST) if (folder / MANIFEST).exists() else {}
    if stored.get("command") != experiment.command:
        raise InputError(f"{folder}: is not empty and holds no {experiment.command}. Choose another --out.")
    # With the defaults of any keys that have been added since.
    scenario = stored_scenario(stored["scenario"], str(folder / MANIFEST)).to_dict()
    ours = json.loads(json.dumps(experiment.identity()))
    if differing := sorted(_differences(ours, {"paired": False} | stored | {"scenario": scenario})):
        problem = f"holds a different experiment ({', '.join(differing[:5])} differing)"
        raise InputError(f"{folder}: {problem}. Choose another --out.")
    return stored


def _differences(ours: dict[str, Any], theirs: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key in ours.keys() | theirs.keys() if prefix else ours:
        mine, other = ours.get(key), theirs.get(key)
        if isinstance(mine, dict) and isinstance(other, dict):
            yield from _differences(mine, other, f"{prefix}{key}.")
        elif _comparable(mine) != _comparable(other):
            yield (prefix + key).removeprefix("scenario.")


def _comparable(value: Any) -> Any:
    """A value with its floats rounded. Format 1 stored them unrounded, also within the text of a swept list."""
    if isinstance(value, str) and value.startswith(("[", "{")):
        with suppress(ValueError):
            value = json.loads(value)
    if isinstance(value, dict):
        return {key: _comparable(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return list(map(_comparable, value))
    return denoised(value) if isinstance(value, float) else value


class Store:
    """The files of a batch. Nothing is written until `begin` is called, so a refusal leaves them as they were."""

    def __init__(self, folder: Path, experiment: Experiment) -> None:
        self.folder, self.experiment = folder, experiment
        manifest = _stored_manifest(folder, experiment)
        if manifest:
            experiment.adopt(manifest["sweep"])
        self._versions = [manifest.get("versions") or versions(), *manifest.get("later_versions", ())]
        self._scan = Scan(folder, experiment, checked=bool(manifest.get("checksums")))
        self.contents, checksum = self._scan.contents()
        # False if the file is new, is of an earlier format, or has other line ends.
        self._as_written = self.contents.finished.any() and checksum == checksum_of(folder / RUNS, self.contents.end)

    def sample(self, size: int) -> list[StoredRun]:
        """Some stored runs, spread evenly over the file."""
        last = int(self.contents.finished.sum()) - 1
        wanted = {round(last * step / (size - 1)) for step in range(size)}
        return [stored for at, stored in enumerate(self._scan.runs()) if at in wanted]

    def lists_failure(self, cause: str) -> bool:
        path = self.folder / FAILURES
        return path.exists() and cause.encode() in path.read_bytes()

    def begin(self) -> None:
        """Bring the files into today's format, ready for more runs."""
        complete = self.contents.finished.all()
        with writing(self.folder, KEPT):
            if not (self._as_written and complete):
                self._note_writer(versions())
            if not self._as_written:
                # While the rows and their checksums may not fit each other, the manifest says that there are none.
                self._write_manifest(checksums=None)
                rows = (stored.lines for stored in self._scan.runs())
                self._replace(RUNS, chain([header(self.experiment, run_columns(self.experiment))], rows))
            os.truncate(self.folder / RUNS, self.contents.end)
            self._replace(CHECKSUMS, [self.contents.checksums.tobytes()])
            self._write_manifest()
            self._write_failures()
            if not complete:
                for name in DERIVED:
                    (self.folder / name).unlink(missing_ok=True)

    def _replace(self, name: str, parts: Iterable[bytes]) -> None:
        scratch = self.folder / SCRATCH
        try:
            with scratch.open("wb") as stream:
                stream.writelines(parts)
            scratch.replace(self.folder / name)
        finally:
            scratch.unlink(missing_ok=True)

    def _note_writer(self, writer: dict[str, str]) -> None:
        if writer not in self._versions:
            self._versions.append(writer)
            if writer["numpy"] != (first := self._versions[0].get("numpy")):
                note = "This batch was begun with NumPy %s, and goes on with %s, whose random streams may differ."
                log.warning(note, first, writer["numpy"])

    def _write_manifest(self, checksums: str | None = CHECKSUMS, tables: Mapping[str, int] | None = None) -> None:
        text = manifest_text(
            self.experiment.command,
            versions=self._versions[0],
            later_versions=self._versions[1:],
            runs=self.experiment.runs,
            engine=self.experiment.engine,
            checksums=checksums,
            tables=tables or {},
            code={},  # a field of format 2, for programs that read it
            **self.experiment.identity(),
        )
        self._replace(MANIFEST, [text.encode()])

    def _write_failures(self) -> None:
        failures = self.contents.failures
        self._replace(
            FAILURES, [header(self.experiment, FAILURE_COLUMNS), *map(failures.__getitem__, sorted(failures))]
        )

    def missing(self, index: int) -> list[range]:
        """A combination's runs that are still to do. Those that failed before are among them."""
        edges = np.flatnonzero(np.diff(self.contents.finished[index], prepend=True, append=True)) + 1
        return [range(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]

    def append(self, chunk: Chunk, played: Played) -> None:
        """Store a played chunk, whose runs must be consecutive."""
        combination, index = chunk.combination, chunk.combination.place
        failures = {(index, run): failure_line(combination, run, error) for run, error in played.errors.items()}
        with writing(self.folder, KEPT):
            if played.versions and played.versions not in self._versions:
                self._note_writer(played.versions)
                self._write_manifest()
            with (self.folder / CHECKSUMS).open("r+b") as stream:
                stream.seek(CHECKSUM.itemsize * (index * self.experiment.runs + chunk.runs[0] - 1))
                stream.write(np.array([zlib.crc32(lines) for lines in played.lines], CHECKSUM).tobytes())
            for name, parts in ((FAILURES, failures.values()), (RUNS, played.lines)):
                if data := b"".join(parts):
                    with (self.folder / name).open("ab") as stream:
                        stream.write(data)
        self.contents.failures |= failures
        for run, lines in zip(chunk.runs, played.lines, strict=True):
            if lines:
                self.contents.add(index, run, lines)

    def lines(self, index: int) -> Iterator[bytes]:
        """One combination's lines of runs.csv, in the order of its runs."""
        episodes = self.experiment.combinations[index].episodes
        with (self.folder / RUNS).open("rb") as stream:
            for start in self.contents.starts[index, self.contents.finished[index]]:
                stream.seek(start)
                yield from islice(stream, episodes)

    def put_in_order(self) -> None:
        """Added runs stand at the end. Sort them in, so that the files are the same however they came about."""
        starts = self.contents.starts[self.contents.finished]
        with writing(self.folder, KEPT):
            self._write_failures()
            if (starts[1:] < starts[:-1]).any():
                lines = chain.from_iterable(map(self.lines, range(len(self.experiment.combinations))))
                self._replace(RUNS, chain([header(self.experiment, run_columns(self.experiment))], lines))
                self.contents, _ = Scan(self.folder, self.experiment, checked=True).contents()

    def save(self, tables: Mapping[str, pd.DataFrame], figures: Figures, pdf: bool) -> None:
        """Add what is derived from the runs."""
        with writing(self.folder, KEPT):
            for name, table in tables.items():
                write_table(table, self.folder / f"{name}.csv")
            self._write_manifest(tables={name: checksum_of(self.folder / f"{name}.csv") for name in ("runs", *tables)})
            add_figures(self.folder, figures, pdf)
