"""A batch's folder. New runs are appended to runs.csv, and an unfinished last line is cut off on resuming.

The process may be killed between any two writes, so their order matters. A run's checksum and any failure are written
before its rows, and any trace after them. To convert or sort runs.csv, or to change the manifest, a scratch file is
written and then renamed. The derived tables and figures appear together at the end, and the manifest lists them.
"""

import json
import logging
import os
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tvws_abm.errors import InputError
from tvws_abm.files.manifest import (
    MANIFEST,
    Checksums,
    checksum_fields,
    listed_files,
    manifest_text,
    read_manifest,
    versions,
)
from tvws_abm.results.folder import (
    Figures,
    delete_unchanged,
    figure_files,
    keep_unless_ours,
    publish,
    visible_files,
    write_whole,
    writing,
)
from tvws_abm.results.tables import checksum_of
from tvws_abm.scenario import upgrade
from tvws_abm.scenario.loading import stored_scenario
from tvws_abm.studies.batch.experiment import Experiment
from tvws_abm.studies.batch.journal import (
    CHECKSUM,
    CHECKSUMS,
    FAILURE_COLUMNS,
    FAILURES,
    RESUME_ADVICE,
    RUNS,
    Scan,
    StoredRun,
    damaged,
    failure_line,
    header,
    runs_header,
)
from tvws_abm.studies.batch.trace import OPENING, TRACES, TraceFile
from tvws_abm.studies.batch.workers import Chunk, ChunkResult

log = logging.getLogger(__name__)

_SET_ANEW = ("format_version", "command", "tables", "other_files")  # manifest fields that `_facts` does not give


def _stored_manifest(folder: Path, experiment: Experiment) -> dict[str, Any]:
    """The folder's manifest, or {} if it is empty. A folder with anything but this experiment is refused."""
    if not visible_files(folder):
        return {}
    stored = read_manifest(folder / MANIFEST) if (folder / MANIFEST).exists() else {}
    if stored.get("command") != experiment.command:
        raise InputError(f"{folder}: is not empty and holds no {experiment.command}. Choose another --out.")
    # With the defaults of any keys that have been added since.
    scenario = stored_scenario(stored, str(folder / MANIFEST)).to_dict()
    ours = json.loads(json.dumps(experiment.identity()))
    theirs = stored | {"scenario": scenario, "paired": upgrade.is_paired(stored), "left_open": ours["left_open"]}
    differing = set(_differences(ours, theirs))
    if differing:
        names = sorted(key.removeprefix("scenario.") for key in differing)
        advice = "Choose another --out"
        if all(key.startswith("scenario.") for key in differing):
            advice = "To go on, give the folder as the scenario. To begin anew, choose another --out"
        if upgrade.had_other_defaults(stored, names):
            advice = f"An earlier release began it, with other defaults. {advice}"
        raise InputError(f"{folder}: holds a different experiment ({', '.join(names[:5])} differing). {advice}.")
    return stored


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
        elif upgrade.comparable(mine) != upgrade.comparable(other):
            yield prefix + key


def _stretches(is_wanted: Any) -> list[range]:
    """The stretches of consecutive runs for which an array is true. Runs are numbered from 1."""
    edges = np.flatnonzero(np.diff(is_wanted, prepend=False, append=False)) + 1
    return [range(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]


class Store:
    """The files in a batch's held folder. Nothing is written before `begin`, so a refusal leaves them as they were."""

    def __init__(self, folder: Path, experiment: Experiment) -> None:
        self.folder = folder
        self.experiment = experiment
        manifest = _stored_manifest(folder, experiment)
        if manifest:
            experiment.adopt(upgrade.swept_cells(manifest))
        self._versions = [manifest.get("versions") or versions(), *manifest.get("later_versions", ())]
        self._scan = Scan(folder, experiment, has_checksums=bool(manifest.get("checksums")))
        self.contents, self._current_checksum = self._scan.contents()
        # Whether runs.csv is just as this release would write it. If it is new, is of an earlier format, or has other
        # line ends, it is written anew.
        has_runs = self.contents.finished.any()
        self._is_current = has_runs and self._current_checksum == checksum_of(folder / RUNS, self.contents.end)
        self.traces = TraceFile(folder / TRACES, self.contents) if experiment.is_traced else None
        self._stored = manifest
        # The checksums that our files should have: those derived from the runs, and those that we keep up as we go.
        self._derived = listed_files(manifest)
        self._derived.pop(RUNS, None)
        self._journal = {name: checksum_of(folder / name) for name in (MANIFEST, RUNS) if (folder / name).exists()}
        self._journal[FAILURES] = self._derived.pop(FAILURES, 0)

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
            self._refuse_edited_runs()
            if not complete:
                # This comes while the manifest still shows which files are ours.
                delete_unchanged(self.folder, self._derived)
                self._derived = {}
            if not (self._is_current and complete):
                self._note_writer(versions())
            if not self._is_current:
                # First say that there are no checksums, so that a kill during the rewrite leaves a folder that resumes.
                self._write_manifest(checksums=None)
                rows = (stored.lines for stored in self._scan.runs())
                self._replace(RUNS, chain([runs_header(self.experiment)], rows))
            os.truncate(self.folder / RUNS, self.contents.end)
            self._journal[RUNS] = self._current_checksum
            self._replace(CHECKSUMS, [self.contents.checksums.tobytes()])
            self._write_manifest()
            self._write_failures()
            if self.traces:
                self._begin_traces(self.traces)

    def _begin_traces(self, traces: TraceFile) -> None:
        if not traces.end:
            keep_unless_ours(traces.path)
            self._replace(TRACES, [OPENING])
            traces.end = len(OPENING)
        os.truncate(traces.path, traces.end)

    def _refuse_edited_runs(self) -> None:
        """Stop if runs.csv has been edited while this batch ran, since it is about to be cut or sorted."""
        path = self.folder / RUNS
        if path.exists() and checksum_of(path) != self._journal.get(RUNS):
            raise damaged(path)

    def _replace(self, name: str, parts: Iterable[bytes]) -> None:
        write_whole(self.folder / name, parts)

    def _rewrite(self, name: str, data: bytes, *harmless: bytes) -> None:
        """Replace a file that may have been edited. It is kept, unless it is as we left it or one of the `harmless`."""
        keep_unless_ours(self.folder / name, self._journal.get(name), *map(zlib.crc32, (data, *harmless)))
        self._replace(name, [data])
        self._journal[name] = zlib.crc32(data)

    def _note_writer(self, writer: dict[str, str]) -> None:
        """Record the versions that write to this folder, and warn if NumPy's differs from the first."""
        if writer not in self._versions:
            self._versions.append(writer)
            first = self._versions[0].get("numpy")
            if writer["numpy"] != first:
                note = "This batch was begun with NumPy %s, and goes on with %s, whose random streams may differ."
                log.warning(note, first, writer["numpy"])

    def _facts(self, checksums: str | None = CHECKSUMS) -> dict[str, Any]:
        """The manifest's fields, apart from its lists of files."""
        facts = {
            "versions": self._versions[0],
            "later_versions": self._versions[1:],
            "runs": self.experiment.runs,
            "engine": self.experiment.engine,
            "checksums": checksums,
            **self.experiment.identity(),
        }
        added_by_the_user = {key: value for key, value in self._stored.items() if key not in (*facts, *_SET_ANEW)}
        return facts | added_by_the_user

    def _write_manifest(self, checksums: str | None = CHECKSUMS, listed: Checksums | None = None) -> None:
        fields = self._facts(checksums) | checksum_fields(listed or self._derived)
        self._rewrite(MANIFEST, manifest_text(self.experiment.command, **fields).encode())

    def _write_failures(self) -> None:
        without_failures = header(self.experiment, FAILURE_COLUMNS)
        lines = [line for _, line in sorted(self.contents.failures.items())]
        self._rewrite(FAILURES, b"".join([without_failures, *lines]), without_failures)

    def missing(self, index: int) -> list[range]:
        """A combination's runs that are still to do. Those that failed before are among them."""
        return _stretches(~self.contents.finished[index])

    def untraced(self, index: int) -> list[range]:
        """A combination's stored runs that must be played again for their traces."""
        return _stretches(self.contents.finished[index] & (self.traces.starts[index] == 0)) if self.traces else []

    def has(self, chunk: Chunk) -> bool:
        """Whether a chunk is of stored runs."""
        return bool(self.contents.finished[chunk.combination.number, chunk.runs[0] - 1])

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
                    self._journal[name] = zlib.crc32(data, self._journal[name])
        self.contents.failures |= failures
        for run, lines in zip(chunk.runs, result.lines, strict=True):
            if lines:
                self.contents.add(index, run, lines)

    def append_traces(self, chunk: Chunk, result: ChunkResult) -> None:
        """Store any traces of a chunk whose rows are stored."""
        if self.traces:
            with writing(self.folder, RESUME_ADVICE):
                self.traces.append(chunk.combination.number, result.traces, self.contents)

    def lines(self, index: int, runs: Sequence[int] = ()) -> Iterator[bytes]:
        """One combination's lines of runs.csv, in the order of its runs, or only those of these stored `runs`."""
        episodes = self.experiment.combinations[index].episodes
        wanted = np.array(runs) - 1 if runs else self.contents.finished[index]
        with (self.folder / RUNS).open("rb") as stream:
            for start in self.contents.starts[index, wanted]:
                stream.seek(start)
                yield from islice(stream, episodes)

    def put_in_order(self) -> None:
        """Sort the runs and their traces, so that the files are the same however often the batch was resumed."""
        starts = self.contents.starts[self.contents.finished]
        with writing(self.folder, RESUME_ADVICE):
            self._refuse_edited_runs()
            self._write_failures()
            if (starts[1:] < starts[:-1]).any():
                lines = chain.from_iterable(map(self.lines, range(len(self.experiment.combinations))))
                self._replace(RUNS, chain([runs_header(self.experiment)], lines))
                self.contents, self._journal[RUNS] = Scan(self.folder, self.experiment, has_checksums=True).contents()
            if self.traces and not self.traces.is_in_order():
                self._replace(TRACES, self.traces.in_order())
                self.traces = TraceFile(self.traces.path, self.contents)
            if self.contents.failures:  # `save` may not follow, and the next try must know the file as ours
                self._write_manifest(listed=self._journal)

    def save(self, tables: Mapping[str, pd.DataFrame], figures: Figures, pdf: bool) -> None:
        """Write the tables and figures that are derived from the runs."""
        with writing(self.folder, RESUME_ADVICE):
            own = self._derived | self._journal
            publish(self.folder, self.experiment.command, self._facts(), tables, figure_files(figures, pdf), own)
