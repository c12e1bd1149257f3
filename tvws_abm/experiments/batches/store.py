"""A batch's folder. runs.csv is its own journal: lines are only appended, and a torn end is cut off."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from tvws_abm.errors import InputError
from tvws_abm.experiments.batches.experiment import Experiment
from tvws_abm.experiments.batches.work import FAILURE_COLUMNS, RUN_COLUMNS, Done
from tvws_abm.scenario import limits
from tvws_abm.scenario.loading import Scenario
from tvws_abm.scenario.manifest import MANIFEST, manifest_text, read_manifest

LOCK, SCRATCH = ".lock", ".partial"
DERIVED = ("summary.csv", "mu0.csv", "summary.png")
_BEFORE_LIST = RUN_COLUMNS.index("registered_by_type")
SCALAR_COLUMNS = RUN_COLUMNS[:_BEFORE_LIST] + RUN_COLUMNS[_BEFORE_LIST + 1 :]


def split_row(line: bytes) -> tuple[bytes, list[bytes]]:
    """A line of runs.csv as its combination's prefix and its `SCALAR_COLUMNS`."""
    head, _, rest = line.rpartition(b',"[')
    parts = head.rsplit(b",", _BEFORE_LIST)
    prefix = parts[0] + b"," if len(parts) > _BEFORE_LIST else b""
    return prefix, parts[-_BEFORE_LIST:] + rest.partition(b']",')[2].split(b",")


@contextmanager
def open_store(folder: Path, experiment: Experiment, policy: str | None) -> Iterator["Store"]:
    """Take the folder for this batch alone. A refusal leaves it as it was."""
    identity = json.loads(json.dumps({"policy": policy} | experiment.identity()))
    _check_contents(folder, identity)
    lock = FileLock(folder / LOCK)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"{folder}: another batch is writing here. Wait for it, or choose another --out.") from None
    try:
        _check_contents(folder, identity)  # another batch may have come and gone since the first look
        yield Store(folder, experiment, identity)
    finally:
        lock.release()


def _check_contents(folder: Path, identity: dict[str, Any]) -> None:
    if not {path.name for path in folder.iterdir()} - {LOCK, SCRATCH}:
        return
    manifest = read_manifest(folder / MANIFEST) if (folder / MANIFEST).exists() else {}
    if manifest.get("command") != "batch":
        raise InputError(f"{folder}: is not empty and holds no batch. Choose another --out.")
    manifest["scenario"] = Scenario(manifest["scenario"]).to_dict()  # with the defaults of keys added since
    if differing := list(_differences(identity, manifest)):
        problem = f"holds a different experiment ({', '.join(differing[:5])} differing)"
        raise InputError(f"{folder}: {problem}. Choose another --out.")


def _differences(ours: dict[str, Any], theirs: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key in ours.keys() | theirs.keys() if prefix else ours:
        mine, other = ours.get(key), theirs.get(key)
        if isinstance(mine, dict) and isinstance(other, dict):
            yield from _differences(mine, other, f"{prefix}{key}.")
        elif mine != other:
            yield (prefix + key).removeprefix("scenario.")


class Store:
    def __init__(self, folder: Path, experiment: Experiment, identity: dict[str, Any]) -> None:
        self.folder, self.experiment = folder, experiment
        self.runs_path, self.failures_path = folder / "runs.csv", folder / "failures.csv"
        self._headers = {
            path: (",".join((*experiment.keys, *columns)) + "\n").encode()
            for path, columns in ((self.runs_path, RUN_COLUMNS), (self.failures_path, FAILURE_COLUMNS))
        }
        self._index = {combination.prefix.encode(): at for at, combination in enumerate(experiment.combinations)}
        self.next_runs = [1] * len(self._index)
        self._spans: list[list[list[int]]] = [[] for _ in self._index]  # each combination's byte ranges
        self._end = len(self._headers[self.runs_path])
        self._gaps: list[tuple[int, int]] = []  # runs that runs.csv passes over
        self._add_new_fields()
        self._scan_runs()
        if max(self.next_runs) - 1 > experiment.runs:
            problem = f"already holds {max(self.next_runs) - 1:,} runs, more than the {experiment.runs:,} asked for"
            raise InputError(f"{folder}: {problem}. Raise --runs, or choose another --out.")
        failures = self._standing_failures()
        # Nothing above has changed the folder.
        with self.replacing(folder / MANIFEST) as scratch:
            manifest = manifest_text("batch", runs=experiment.runs, engine=experiment.engine, **identity)
            scratch.write_text(manifest, encoding="utf-8")
        with self.replacing(self.failures_path) as scratch:
            scratch.write_bytes(self._headers[self.failures_path] + failures)
        if any(self._spans):
            os.truncate(self.runs_path, self._end)
        else:
            self.runs_path.write_bytes(self._headers[self.runs_path])
        for name in DERIVED if min(self.next_runs) <= experiment.runs else ():
            (folder / name).unlink(missing_ok=True)

    @contextmanager
    def replacing(self, path: Path) -> Iterator[Path]:
        """A scratch file that takes the place of `path` only once it is whole."""
        scratch = self.folder / SCRATCH
        try:
            yield scratch
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)

    def _add_new_fields(self) -> None:
        old = self._headers[self.runs_path].replace(b",settled,max_gain", b"")
        if self.runs_path.exists():
            with self.runs_path.open("rb") as stream:
                if stream.readline() == old:
                    with self.replacing(self.runs_path) as scratch, scratch.open("wb") as new:
                        new.write(self._headers[self.runs_path])
                        for line in (line for line in stream if line.endswith(b"\n")):
                            new.write(line[:-1] + (b",True,0.0\n" if b",True," in line else b",True,\n"))

    def _whole_lines(self, path: Path) -> Iterator[tuple[int, bytes]]:
        if not path.exists():
            return
        with path.open("rb") as stream:
            if not self._headers[path].startswith(stream.readline()):
                raise self._damaged(path, 1)
            yield from ((number, line) for number, line in enumerate(stream, 2) if line.endswith(b"\n"))

    def _damaged(self, path: Path, line: int) -> InputError:
        problem = "is not as this batch wrote it, so the batch cannot go on here"
        return InputError(f"{path}, line {line}: {problem}. Restore the file, or choose another --out.")

    def _scan_runs(self) -> None:
        """Find the runs that have all their episodes."""
        started: tuple[int, int] | None = None
        episodes = size = 0
        for number, line in self._whole_lines(self.runs_path):
            prefix, cells = split_row(line)
            try:
                index, (run, seed, episode) = self._index[prefix], map(int, cells[:3])
                list(map(float, (cell for cell in cells if cell not in (b"True", b"False", b"\n"))))
            except (KeyError, ValueError):
                raise self._damaged(self.runs_path, number) from None
            combination = self.experiment.combinations[index]
            started, episodes, size = started or (index, run), episodes + 1, size + len(line)
            found = (index, run), seed, episode, len(cells)
            if (
                found != (started, combination.seed(run), episodes, len(SCALAR_COLUMNS))
                or not self.next_runs[index] <= run <= limits.BATCH_RUNS
            ):
                raise self._damaged(self.runs_path, number)
            if episodes == combination.episodes:
                self._gaps.extend((index, missing) for missing in range(self.next_runs[index], run))
                self.next_runs[index] = run + 1
                self._extend(index, size)
                started, episodes, size = None, 0, 0

    def _standing_failures(self) -> bytes:
        """The failures that explain the gaps in runs.csv. Any later ones are about to be tried again."""
        combinations = self.experiment.combinations
        wanted = {combinations[index].failure_prefix(run).encode(): (index, run) for index, run in self._gaps}
        lengths, kept = set(map(len, wanted)), []
        for _, line in self._whole_lines(self.failures_path):
            kept += [line for length in lengths if wanted.pop(line[:length], None)]
        if wanted:
            problem = f"run {min(wanted.values())[1]} is missing, and failures.csv does not list it"
            raise InputError(f"{self.runs_path}: {problem}. Restore the files, or choose another --out.")
        return b"".join(kept)

    def _extend(self, index: int, size: int) -> None:
        spans = self._spans[index]
        if spans and spans[-1][1] == self._end:
            spans[-1][1] += size
        elif size:
            spans.append([self._end, self._end + size])
        self._end += size

    def append(self, index: int, done: Done) -> None:
        # Failures go first: a gap in runs.csv must never be without its explanation.
        for path, text in ((self.failures_path, done.failures), (self.runs_path, done.rows)):
            if text:
                with path.open("ab") as stream:
                    stream.write(text.encode())
        self._extend(index, len(done.rows.encode()))

    def lines(self, index: int) -> Iterator[bytes]:
        """One combination's lines of runs.csv, in the order of its runs."""
        with self.runs_path.open("rb") as stream:
            for position, stop in self._spans[index]:
                stream.seek(position)
                while position < stop:
                    line = stream.readline()
                    position += len(line)
                    yield line

    def put_in_order(self) -> None:
        """Added runs stand at the end. Sort them in, so that the file is the same however it came about."""
        starts = [start for spans in self._spans for start, _ in spans]
        if starts != sorted(starts):
            with self.replacing(self.runs_path) as scratch, scratch.open("wb") as stream:
                stream.write(self._headers[self.runs_path])
                for index in range(len(self._spans)):
                    stream.writelines(self.lines(index))
