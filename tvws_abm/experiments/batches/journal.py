"""The lines of runs.csv and failures.csv: writing them, and reading back only what this batch wrote."""

import json
import re
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from math import isclose
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tvws_abm.errors import InputError
from tvws_abm.experiments.batches.experiment import Combination, Experiment
from tvws_abm.files.csvwriter import csv_line, quoted
from tvws_abm.results.formats import EPISODE_FIELDS
from tvws_abm.simulation.episode import EpisodeRow
from tvws_abm.text.words import printable
from tvws_abm.theory.exact import Ints

RUNS, FAILURES, CHECKSUMS = "runs.csv", "failures.csv", "runs.crc"
RUN_COLUMNS = ("run", "seed", *EpisodeRow._fields)
FAILURE_COLUMNS = ("run", "seed", "error")
CHECKSUM = np.dtype("<u4")
KEPT = "Finished runs are kept, and the same command with this --out goes on from there."

_BEFORE_LIST = RUN_COLUMNS.index("registered_by_type")
_KINDS = {"run": int, "seed": int} | EpisodeRow.__annotations__
_READERS: dict[Any, Callable[[bytes], Any]] = {
    int: int,
    float: lambda cell: float(cell or "nan"),
    bool: {b"True": True, b"False": False}.__getitem__,
    list[int]: json.loads,
}


def run_columns(experiment: Experiment) -> tuple[str, ...]:
    """Those of runs.csv that follow the varied keys."""
    return RUN_COLUMNS + experiment.own.columns


def header(experiment: Experiment, columns: tuple[str, ...]) -> bytes:
    return f"{csv_line((*experiment.columns, *columns))}\n".encode()


def run_lines(combination: Combination, run: int, episodes: Sequence[EpisodeRow]) -> bytes:
    """The list is quoted even if it has one entry, which lets a reader find it without a CSV parser."""
    start, lines = f"{combination.prefix}{run},{combination.seed(run)},", []
    for row in episodes:
        cells = [quoted(str(value)) if isinstance(value, list) else str(value) for value in row]  # all numbers
        lines.append(start + ",".join(cells).replace(",nan", ",") + "\n")  # what is not known is an empty cell
    return "".join(lines).encode()


def failure_line(combination: Combination, run: int, error: str) -> bytes:
    return f"{combination.prefix}{csv_line((run, combination.seed(run), printable(error[:1000])))}\n".encode()


def split_row(line: bytes) -> tuple[bytes, list[bytes]]:
    """A line of runs.csv as its combination's prefix and its other cells."""
    head, _, rest = line[:-1].rpartition(b',"[')
    parts, (listed, _, tail) = head.rsplit(b",", _BEFORE_LIST), rest.partition(b']",')
    prefix = parts[0] + b"," if len(parts) > _BEFORE_LIST else b""
    return prefix, [*parts[-_BEFORE_LIST:], b"[" + listed + b"]", *tail.split(b",")]


def columns_of(combination: Combination, lines: Sequence[bytes], columns: Sequence[str]) -> dict[str, list[bytes]]:
    """One combination's lines by column, with the list left empty. It is much quicker than `split_row` on each."""
    start = len(combination.prefix.encode())
    cells = re.sub(rb'"[^"]*"', b"", b",".join([line[start:-1] for line in lines])).split(b",")
    return {name: cells[at :: len(columns)] for at, name in enumerate(columns)}


def alike(stored: bytes, replayed: bytes) -> bool:
    """Whether a run's lines agree, but for the last digits, which differ between machines, and cells not stored."""

    def agree(old: bytes, new: bytes) -> bool:
        try:
            return old in (new, b"") or isclose(float(old), float(new), rel_tol=1e-12, abs_tol=1e-12)
        except ValueError:
            return False

    olds, news = re.split(b"[,\n]", stored), re.split(b"[,\n]", replayed)
    return len(olds) == len(news) and all(map(agree, olds, news))


def _completed(line: bytes, columns: Sequence[str], scenario: Mapping[str, Any]) -> bytes:
    """A line that was stored with fewer `columns`, with the later ones added. Raises if a cell is not of its kind."""
    cells = zip(columns, split_row(line)[1], strict=True)
    stored = {name: _READERS[_KINDS.get(name, float)](cell) for name, cell in cells}
    added = (str(EPISODE_FIELDS[name](stored, scenario)) for name in RUN_COLUMNS[len(columns) :])
    return line[:-1] + "".join("," if cell == "nan" else f",{cell}" for cell in added).encode() + b"\n"


def _damaged(path: Path, where: str) -> InputError:
    problem = "is not as this batch wrote it, so the batch cannot go on here"
    return InputError(f"{path}{where}: {problem}. Restore the file, or choose another --out.")


def _whole_lines(path: Path) -> Iterator[tuple[int, bytes]]:
    """Whatever its line ends, without blank lines, and without a last line that a kill has torn."""
    if path.exists():
        with path.open(encoding="utf-8-sig", errors="replace") as stream:
            for number, line in enumerate(stream, 1):
                if line.endswith("\n") and line != "\n":
                    yield number, line.encode()


class StoredRun(NamedTuple):
    place: int  # of its combination
    run: int
    lines: bytes


class Contents:
    """Whether each run of each combination has finished, where it starts in runs.csv, and its checksum."""

    def __init__(self, experiment: Experiment) -> None:
        shape = len(experiment.combinations), experiment.runs
        self.finished, self.starts, self.checksums = (np.zeros(shape, kind) for kind in (bool, np.int64, CHECKSUM))
        self.end = len(header(experiment, run_columns(experiment)))
        self.failures: dict[tuple[int, int], bytes] = {}  # lines, by combination and run

    def add(self, index: int, run: int, lines: bytes) -> None:
        """A run whose lines now end the file."""
        at = index, run - 1
        self.finished[at], self.starts[at], self.checksums[at] = True, self.end, zlib.crc32(lines)
        self.end += len(lines)
        self.failures.pop((index, run), None)


class Scan:
    """Reads a folder's rows, and changes nothing. `checked` says whether it has checksums; format 1 has none."""

    def __init__(self, folder: Path, experiment: Experiment, checked: bool) -> None:
        self.folder, self.experiment, self.checked = folder, experiment, checked
        self._index = {combination.prefix.encode(): at for at, combination in enumerate(experiment.combinations)}

    def _columns(self, lines: Iterator[tuple[int, bytes]]) -> tuple[str, ...]:
        """The header may lack the fields that were added in later formats."""
        _, found = next(lines, (1, header(self.experiment, run_columns(self.experiment))))
        for size in range(len(RUN_COLUMNS) - len(EPISODE_FIELDS), len(RUN_COLUMNS) + 1):
            if found == header(self.experiment, columns := RUN_COLUMNS[:size] + self.experiment.own.columns):
                return columns
        raise _damaged(self.folder / RUNS, ", line 1")

    def _stored_checksums(self) -> Ints:
        path = self.folder / CHECKSUMS
        stored = np.fromfile(path, CHECKSUM) if path.exists() else np.zeros(0, CHECKSUM)
        if not len(stored) or len(stored) % len(self._index):
            problem = f"is missing or cut short, so the rows of {RUNS} cannot be trusted"
            raise InputError(f"{path}: {problem}. Restore the file, or choose another --out.")
        return stored.reshape(len(self._index), -1)

    def runs(self) -> Iterator[StoredRun]:
        """Each run that has all its episodes, in today's format."""
        path, stored, lines, started = self.folder / RUNS, None, list[bytes](), (0, 0)
        found, scenario = _whole_lines(path), self.experiment.scenario.to_dict()
        columns = self._columns(found)
        lacking = [name for name in RUN_COLUMNS if name not in columns]
        for number, line in found:
            try:
                prefix, cells = split_row(line)
                index, (run, seed, episode) = self._index[prefix], map(int, cells[:3])
                combination, started = self.experiment.combinations[index], started if lines else (index, run)
                if ((index, run), seed, episode) != (started, combination.seed(run), len(lines) + 1) or run < 1:
                    raise ValueError
                lines.append(line)
                if episode < combination.episodes:
                    continue
                if self.checked:
                    stored = self._stored_checksums() if stored is None else stored
                    if zlib.crc32(b"".join(lines)) != stored[index, run - 1]:
                        raise ValueError
                if not self.checked or lacking:
                    lines = [_completed(line, columns, scenario) for line in lines]
            except InputError:
                raise
            except (LookupError, ValueError):
                first = number - len(lines) + 1 if lines and lines[-1] is line else number
                raise _damaged(path, f", line {number}" if first == number else f", lines {first}–{number}") from None
            yield StoredRun(index, run, b"".join(lines))
            lines = []

    def contents(self) -> tuple[Contents, int]:
        """What the folder holds, and the checksum that runs.csv would have in today's format."""
        contents, asked, most = Contents(self.experiment), self.experiment.runs, 0
        checksum = zlib.crc32(header(self.experiment, run_columns(self.experiment)))
        for index, run, lines in self.runs():
            most = max(most, run)
            if run <= asked:
                if contents.finished[index, run - 1]:
                    raise _damaged(self.folder / RUNS, f", which has run {run} twice")
                contents.add(index, run, lines)
                checksum = zlib.crc32(lines, checksum)
        if most > asked:
            problem = f"already holds {most:,} runs, more than the {asked:,} asked for"
            raise InputError(f"{self.folder}: {problem}. Raise --runs, or choose another --out.")
        contents.failures = self._failures_in_gaps(contents)
        return contents, checksum

    def _failures_in_gaps(self, contents: Contents) -> dict[tuple[int, int], bytes]:
        """A run that is missing before a finished one must have failed."""
        wanted = {}
        for index, combination in enumerate(self.experiment.combinations):
            last = np.flatnonzero(contents.finished[index]).max(initial=0)
            for run in (np.flatnonzero(~contents.finished[index, :last]) + 1).tolist():
                wanted[f"{combination.prefix}{run},{combination.seed(run)},".encode()] = index, run
        lengths, kept = set(map(len, wanted)), dict[tuple[int, int], bytes]()
        for _, line in _whole_lines(self.folder / FAILURES):
            kept |= {wanted[line[:length]]: line for length in lengths if line[:length] in wanted}
        if missing := set(wanted.values()) - kept.keys():
            problem = f"run {min(missing)[1]} is missing, and {FAILURES} does not list it"
            raise InputError(f"{self.folder / RUNS}: {problem}. Restore the files, or choose another --out.")
        return kept
