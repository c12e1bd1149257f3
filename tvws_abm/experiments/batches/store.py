"""A batch's folder. New runs are appended to runs.csv, and an unfinished last line is cut off on resuming.

The process may be killed between any two writes, so their order matters. A run's checksum and any failure are written
before its rows. To convert or sort runs.csv, or to change the manifest, a scratch file is written and then renamed.
The derived tables and figures are written in place, since they can be made again.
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
    RESUME_ADVICE,
    RUNS,
    Scan,
    StoredRun,
    failure_line,
    header,
    run_columns,
)
from tvws_abm.experiments.batches.workers import Chunk, ChunkResult
from tvws_abm.files.manifest import MANIFEST, manifest_text, read_manifest, versions
from tvws_abm.results.folder import Figures, add_figures, visible_files, writing
from tvws_abm.results.tables import checksum_of, write_table
from tvws_abm.scenario.attributes import kinds_of
from tvws_abm.scenario.loading import stored_scenario
from tvws_abm.scenario.values import denoised
from tvws_abm.text.words import shown

log = logging.getLogger(__name__)

LOCK = ".lock"
SCRATCH = ".partial"
# The files that are computed from the runs, and are deleted when more runs are added.
DERIVED = (
    "mu0.csv",
    "differences.csv",
    *(f"{name}.{kind}" for name in ("summary", "indices") for kind in ("csv", "png", "pdf")),
)


@contextmanager
def open_store(folder: Path, experiment: Experiment) -> Iterator["Store"]:
    """Lock the folder against other batches, and yield its store."""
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
        with writing(folder, RESUME_ADVICE):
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
    theirs = {"paired": False} | stored | {"scenario": scenario}
    differing = sorted(_differences(ours, theirs))
    if differing:
        problem = f"holds a different experiment ({', '.join(differing[:5])} differing)"
        advice = _advice_on_attributes(ours, theirs) or "Choose another --out"
        raise InputError(f"{folder}: {problem}. {advice}.")
    return stored


def _advice_on_attributes(ours: dict[str, Any], theirs: dict[str, Any]) -> str:
    """The cause and a way to go on, if an attribute has changed between numbers and text. Otherwise ""."""
    kinds = _attribute_kinds(ours)
    for (swept_list, name), stored_kind in _attribute_kinds(theirs).items():
        kind = kinds.get((swept_list, name), stored_kind)
        if kind != stored_kind:
            cause = f"It has the attribute {shown(name)} as {stored_kind}, and the list now gives {kind}"
            reason = "If the list is unchanged, an earlier release read cells such as 12.0 or 2.50 in another way"
            remedy = "give that folder as the scenario, with the same --out and sweeps"
            if ours["files"]:  # swept lists are read again, whatever the scenario
                remedy = "use the release that began it"
            return f"{cause}. {reason}. To go on with what is stored, {remedy}. To begin anew, choose another --out"
    return ""


def _attribute_kinds(identity: dict[str, Any]) -> dict[tuple[str, str], str]:
    """The kind of each attribute, by its swept list and its heading. The scenario's own list is ""."""
    users_by_list = {"": identity["scenario"]["users"]} | (identity.get("files") or {})
    return {
        (swept_list, name): kind
        for swept_list, users in users_by_list.items()
        for name, kind in kinds_of(users.get("attributes")).items()
    }


def _differences(ours: dict[str, Any], theirs: dict[str, Any], prefix: str = "") -> Iterator[str]:
    """The dotted keys whose values differ. Top-level keys that only `theirs` has, such as `versions`, are ignored."""
    keys = set(ours)
    if prefix:
        keys |= theirs.keys()
    for key in keys:
        mine = ours.get(key)
        other = theirs.get(key)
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
        self.folder = folder
        self.experiment = experiment
        manifest = _stored_manifest(folder, experiment)
        if manifest:
            experiment.adopt(manifest["sweep"])
        self._versions = [manifest.get("versions") or versions(), *manifest.get("later_versions", ())]
        self._scan = Scan(folder, experiment, has_checksums=bool(manifest.get("checksums")))
        self.contents, checksum = self._scan.contents()
        # Whether runs.csv is just as this release would write it. If it is new, is of an earlier format, or has other
        # line ends, it is written anew.
        has_runs = self.contents.finished.any()
        self._is_current = has_runs and checksum == checksum_of(folder / RUNS, self.contents.end)

    def sample(self, size: int) -> list[StoredRun]:
        """Some stored runs, spread evenly over the file."""
        last = int(self.contents.finished.sum()) - 1
        wanted = {round(last * step / (size - 1)) for step in range(size)}
        return [stored for index, stored in enumerate(self._scan.runs()) if index in wanted]

    def has_failures(self) -> bool:
        """Whether failures.csv has a line below its header."""
        path = self.folder / FAILURES
        return path.exists() and len(path.read_bytes().splitlines()) > 1

    def begin(self) -> None:
        """Bring the files into today's format, ready for more runs."""
        complete = self.contents.finished.all()
        with writing(self.folder, RESUME_ADVICE):
            if not (self._is_current and complete):
                self._note_writer(versions())
            if not self._is_current:
                # First say that there are no checksums, so that a kill during the rewrite leaves a folder that resumes.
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
        """Write a file whole, by way of a scratch file, so that it is never seen half written."""
        scratch = self.folder / SCRATCH
        try:
            with scratch.open("wb") as stream:
                stream.writelines(parts)
            scratch.replace(self.folder / name)
        finally:
            scratch.unlink(missing_ok=True)

    def _note_writer(self, writer: dict[str, str]) -> None:
        """Record the versions that write to this folder, and warn if NumPy's differs from the first."""
        if writer not in self._versions:
            self._versions.append(writer)
            first = self._versions[0].get("numpy")
            if writer["numpy"] != first:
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
        lines = [line for _, line in sorted(self.contents.failures.items())]
        self._replace(FAILURES, [header(self.experiment, FAILURE_COLUMNS), *lines])

    def missing(self, index: int) -> list[range]:
        """A combination's runs that are still to do. Those that failed before are among them."""
        # Find where each stretch of unfinished runs starts and stops. Runs are numbered from 1.
        is_edge = np.diff(self.contents.finished[index], prepend=True, append=True)
        edges = np.flatnonzero(is_edge) + 1
        return [range(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]

    def append(self, chunk: Chunk, result: ChunkResult) -> None:
        """Store a played chunk, whose runs must be consecutive."""
        combination = chunk.combination
        index = combination.number
        failures = {(index, run): failure_line(combination, run, str(error)) for run, error in result.errors.items()}
        with writing(self.folder, RESUME_ADVICE):
            if result.versions and result.versions not in self._versions:
                self._note_writer(result.versions)
                self._write_manifest()
            with (self.folder / CHECKSUMS).open("r+b") as stream:
                stream.seek(CHECKSUM.itemsize * (index * self.experiment.runs + chunk.runs[0] - 1))
                stream.write(np.array([zlib.crc32(lines) for lines in result.lines], CHECKSUM).tobytes())
            for name, parts in ((FAILURES, failures.values()), (RUNS, result.lines)):
                if data := b"".join(parts):
                    with (self.folder / name).open("ab") as stream:
                        stream.write(data)
        self.contents.failures |= failures
        for run, lines in zip(chunk.runs, result.lines, strict=True):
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
        """Sort runs.csv by combination and run, so that it is the same however often the batch was resumed."""
        starts = self.contents.starts[self.contents.finished]
        with writing(self.folder, RESUME_ADVICE):
            self._write_failures()
            if (starts[1:] < starts[:-1]).any():
                lines = chain.from_iterable(map(self.lines, range(len(self.experiment.combinations))))
                self._replace(RUNS, chain([header(self.experiment, run_columns(self.experiment))], lines))
                self.contents, _ = Scan(self.folder, self.experiment, has_checksums=True).contents()

    def save(self, tables: Mapping[str, pd.DataFrame], figures: Figures, pdf: bool) -> None:
        """Write the tables and figures that are derived from the runs."""
        with writing(self.folder, RESUME_ADVICE):
            for name, table in tables.items():
                write_table(table, self.folder / f"{name}.csv")
            self._write_manifest(tables={name: checksum_of(self.folder / f"{name}.csv") for name in ("runs", *tables)})
            add_figures(self.folder, figures, pdf)
