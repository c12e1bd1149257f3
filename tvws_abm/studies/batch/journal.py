"""The lines of runs.csv and failures.csv: writing them, and reading back only what this batch wrote."""

import json
import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from math import isclose
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tvws_abm.errors import InputError
from tvws_abm.files.csvwriter import csv_line, quoted
from tvws_abm.market.episode import EpisodeRow
from tvws_abm.scenario import upgrade
from tvws_abm.studies.batch.experiment import Combination, Experiment
from tvws_abm.text.words import printable
from tvws_abm.theory.exact import Ints

RUNS = "runs.csv"
FAILURES = "failures.csv"
CHECKSUMS = "runs.crc"
RUN_COLUMNS = ("run", "seed", *EpisodeRow._fields)
FAILURE_COLUMNS = ("run", "seed", "error")
CHECKSUM = np.dtype("<u4")  # an entry of runs.crc, which holds the CRC-32 of each run's lines
RESUME_ADVICE = "Finished runs are kept, and the same command with this --out goes on from there."

_CELLS_BEFORE_LIST = RUN_COLUMNS.index("registered_by_type")
_OWN_CELLS = re.compile(rb'[-+.,"\[\] \d\nTrueFalsinf]*')  # the characters of numbers, lists, True and False
_FORECAST = RUN_COLUMNS.index("forecast_utility")
_KINDS = {"run": int, "seed": int} | EpisodeRow.__annotations__
_READERS: dict[Any, Callable[[bytes], Any]] = {
    int: int,
    float: lambda cell: float(cell or "nan"),
    bool: {b"True": True, b"False": False}.__getitem__,
    list[int]: json.loads,
}


def run_columns(experiment: Experiment) -> tuple[str, ...]:
    """The columns of runs.csv that follow the varied keys."""
    return RUN_COLUMNS + experiment.own.columns


def header(experiment: Experiment, columns: tuple[str, ...]) -> bytes:
    """A file's first line: the varied keys, and then these columns."""
    return f"{csv_line((*experiment.columns, *columns))}\n".encode()


def runs_header(experiment: Experiment) -> bytes:
    return header(experiment, run_columns(experiment))


def run_lines(combination: Combination, run: int, episodes: Sequence[EpisodeRow]) -> bytes:
    """One run's lines of runs.csv.

    The list `registered_by_type` is quoted even if it has one entry, so that a reader can find it without a CSV parser.
    """
    start = f"{combination.prefix}{run},{combination.seed(run)},"
    lines = []
    for row in episodes:
        cells = [quoted(str(value)) if isinstance(value, list) else str(value) for value in row]  # all numbers
        lines.append(start + ",".join(cells).replace(",nan", ",") + "\n")  # what is not known is an empty cell
    return "".join(lines).encode()


def failure_line(combination: Combination, run: int, error: str) -> bytes:
    """A failed run's line of failures.csv, with the first 1,000 characters of its error."""
    return f"{combination.prefix}{csv_line((run, combination.seed(run), printable(error[:1000])))}\n".encode()


def split_row(line: bytes) -> tuple[bytes, list[bytes]]:
    """Split a line of runs.csv into its combination's prefix and a list of its other cells.

    The prefix may hold commas and quotes, so cells are counted from the quoted list `registered_by_type`.
    """
    head, _, rest = line[:-1].rpartition(b',"[')
    parts = head.rsplit(b",", _CELLS_BEFORE_LIST)
    entries, _, tail = rest.partition(b']",')
    prefix = parts[0] + b"," if len(parts) > _CELLS_BEFORE_LIST else b""
    return prefix, [*parts[-_CELLS_BEFORE_LIST:], b"[" + entries + b"]", *tail.split(b",")]


def columns_of(combination: Combination, lines: Sequence[bytes], columns: Sequence[str]) -> dict[str, list[bytes]]:
    """The cells of one combination's lines, by column. Those of `registered_by_type` are left empty.

    This is much quicker than calling `split_row` on each line.
    """
    start = len(combination.prefix.encode())
    cells = re.sub(rb'"[^"]*"', b"", b",".join([line[start:-1] for line in lines])).split(b",")
    return {name: cells[at :: len(columns)] for at, name in enumerate(columns)}


def alike(stored: bytes, replayed: bytes) -> bool:
    """Whether a run's stored and replayed lines agree.

    Last digits may differ, as they do between machines. An empty stored cell agrees with anything.
    """

    def agree(old: bytes, new: bytes) -> bool:
        try:
            return old in (new, b"") or isclose(float(old), float(new), rel_tol=1e-12, abs_tol=1e-12)
        except ValueError:
            return False

    def rows_agree(old_line: bytes, new_line: bytes) -> bool:
        old, new = split_row(old_line)[1], split_row(new_line)[1]
        old[_FORECAST] = upgrade.forecast_to_compare(old[_FORECAST], new[_FORECAST])
        return len(old) == len(new) and all(map(agree, old, new))

    old_lines = stored.splitlines(keepends=True)
    new_lines = replayed.splitlines(keepends=True)
    return len(old_lines) == len(new_lines) and all(map(rows_agree, old_lines, new_lines))


def _values(line: bytes, columns: Sequence[str]) -> dict[str, Any]:
    """A line's values, by column. Raises ValueError or KeyError if a cell is not of its column's kind."""
    cells = zip(columns, split_row(line)[1], strict=True)
    return {name: _READERS[_KINDS.get(name, float)](cell) for name, cell in cells}


def damaged(path: Path, where: str = "") -> InputError:
    problem = "is not as this batch wrote it, so the batch cannot go on here"
    return InputError(f"{path}{where}: {problem}. Restore the file, or choose another --out.")


def _lines(path: Path) -> Iterator[tuple[int, bytes]]:
    """A file's lines with their numbers, but for blank ones. Each ends in a plain line feed, unless it is cut short."""
    if path.exists():
        with path.open(encoding="utf-8-sig", errors="replace") as stream:
            for number, line in enumerate(stream, 1):
                # A cut may split a character, and a power failure may leave zeros.
                text = line.rstrip("\ufffd\0")
                if text.strip("\n"):
                    yield number, text.encode()


class StoredRun(NamedTuple):
    combination_index: int
    run: int
    lines: bytes


class Contents:
    """Whether each run of each combination has finished, where it starts in runs.csv, and its checksum."""

    def __init__(self, experiment: Experiment) -> None:
        shape = len(experiment.combinations), experiment.runs
        self.finished = np.zeros(shape, bool)
        self.starts = np.zeros(shape, np.int64)
        self.checksums = np.zeros(shape, CHECKSUM)
        self.end = len(runs_header(experiment))  # the offset in bytes where the next run goes
        self.failures: dict[tuple[int, int], bytes] = {}  # the lines of failures.csv, by combination and run

    def add(self, index: int, run: int, lines: bytes) -> None:
        """Record a run whose lines were just added to the end of the file."""
        at = index, run - 1
        self.finished[at] = True
        self.starts[at] = self.end
        self.checksums[at] = zlib.crc32(lines)
        self.end += len(lines)
        self.failures.pop((index, run), None)


class Scan:
    """Reads and checks a folder's rows, and changes nothing. Folders of format 1 have no checksums."""

    def __init__(self, folder: Path, experiment: Experiment, has_checksums: bool) -> None:
        self.folder = folder
        self.experiment = experiment
        self.has_checksums = has_checksums
        self._prefixes = [combination.prefix.encode() for combination in experiment.combinations]
        self._index_by_prefix = {upgrade.as_in_format_5(prefix): index for index, prefix in enumerate(self._prefixes)}
        self._index_by_prefix |= {prefix: index for index, prefix in enumerate(self._prefixes)}

    def _columns(self, lines: Iterator[tuple[int, bytes]]) -> tuple[str, ...]:
        """Read the header, and return its columns. It may lack the fields that later formats added."""
        _, found = next(lines, (1, runs_header(self.experiment)))
        for fields in (*upgrade.earlier_run_columns(RUN_COLUMNS), RUN_COLUMNS):
            columns = fields + self.experiment.own.columns
            expected = header(self.experiment, columns)
            if found in (expected, upgrade.as_in_format_5(expected)):
                return columns
        if expected.startswith(found):  # it is cut short
            return columns
        raise damaged(self.folder / RUNS, ", line 1")

    def _stored_checksums(self) -> Ints:
        """The contents of runs.crc, by combination and run."""
        path = self.folder / CHECKSUMS
        stored = np.fromfile(path, CHECKSUM) if path.exists() else np.zeros(0, CHECKSUM)
        if not len(stored) or len(stored) % len(self._prefixes):
            problem = f"is missing or cut short, so the rows of {RUNS} cannot be trusted"
            raise InputError(f"{path}: {problem}. Restore the file, or choose another --out.")
        return stored.reshape(len(self._prefixes), -1)

    def runs(self) -> Iterator[StoredRun]:
        """Yield each run that has all its episodes, in today's format. A damaged line raises an InputError."""
        path = self.folder / RUNS
        scenario = self.experiment.scenario.to_dict()
        numbered_lines = _lines(path)
        columns = self._columns(numbered_lines)
        lacking = [name for name in RUN_COLUMNS if name not in columns]
        checksums = None  # read only once there is a run to check
        lines: list[bytes] = []  # the lines so far of the run that is being read
        current = (0, 0)  # that run's combination index and run number
        for number, line in numbered_lines:
            if not line.endswith(b"\n"):
                lines.append(line)
                break
            try:
                prefix, cells = split_row(line)
                index = self._index_by_prefix[prefix]
                run, seed, episode = map(int, cells[:3])
                combination = self.experiment.combinations[index]
                if not lines:
                    current = (index, run)
                is_next_line = (index, run) == current and episode == len(lines) + 1
                if not is_next_line or run < 1 or seed != combination.seed(run):
                    raise ValueError
                lines.append(line)
                if episode < combination.episodes:
                    continue
                if self.has_checksums:
                    if checksums is None:
                        checksums = self._stored_checksums()
                    if zlib.crc32(b"".join(lines)) != checksums[index, run - 1]:
                        raise ValueError
                if not self.has_checksums or lacking:
                    reporters = len(self.experiment.own.columns)
                    lines = [upgrade.filled_line(line, _values(line, columns), scenario, reporters) for line in lines]
                if prefix != self._prefixes[index]:
                    lines = [self._prefixes[index] + line.removeprefix(prefix) for line in lines]
            except InputError:
                raise
            except (LookupError, ValueError):
                if len(lines) > 1 and lines[-1] is line:  # the fault may be in any line of the run
                    raise damaged(path, f", lines {number - len(lines) + 1}–{number}") from None
                raise damaged(path, f", line {number}") from None
            yield StoredRun(index, run, b"".join(lines))
            lines = []
        # What is left is cut off when the batch goes on, so it must be the start of a run and not somebody's note.
        if not all(map(self._may_be_ours, lines)):
            raise damaged(path, ", at its end")

    def _may_be_ours(self, line: bytes) -> bool:
        """Whether a line, which may be cut short, looks like a row of this batch."""
        return any(
            prefix.startswith(line) or (line.startswith(prefix) and _OWN_CELLS.fullmatch(line, len(prefix)))
            for prefix in self._index_by_prefix
        )

    def contents(self) -> tuple[Contents, int]:
        """What the folder holds, and the checksum that runs.csv would have in today's format."""
        contents = Contents(self.experiment)
        asked = self.experiment.runs
        highest_run = 0
        checksum = zlib.crc32(runs_header(self.experiment))
        for index, run, lines in self.runs():
            highest_run = max(highest_run, run)
            if run <= asked:
                if contents.finished[index, run - 1]:
                    raise damaged(self.folder / RUNS, f", which has run {run} twice")
                contents.add(index, run, lines)
                checksum = zlib.crc32(lines, checksum)
        if highest_run > asked:
            problem = f"already holds {highest_run:,} runs, more than the {asked:,} asked for"
            raise InputError(f"{self.folder}: {problem}. Raise --runs, or choose another --out.")
        contents.failures = self._failures_in_gaps(contents)
        return contents, checksum

    def _failures_in_gaps(self, contents: Contents) -> dict[tuple[int, int], bytes]:
        """The lines of failures.csv for the runs that are missing before a finished one.

        Runs are stored in order, so such a run must have failed. If failures.csv lacks it, the folder is refused.
        """
        wanted = {}  # maps the start of each line that must be there to its combination's index and its run
        for prefix, index in self._index_by_prefix.items():
            combination = self.experiment.combinations[index]
            last = np.flatnonzero(contents.finished[index]).max(initial=0)
            for run in (np.flatnonzero(~contents.finished[index, :last]) + 1).tolist():
                wanted[prefix + f"{run},{combination.seed(run)},".encode()] = index, run
        lengths = set(map(len, wanted))
        kept: dict[tuple[int, int], bytes] = {}
        for _, line in _lines(self.folder / FAILURES):
            for length in lengths:
                if line[:length] in wanted and line.endswith(b"\n"):
                    kept[wanted[line[:length]]] = line
        missing = set(wanted.values()) - kept.keys()
        if missing:
            problem = f"run {min(missing)[1]} is missing, and {FAILURES} does not list it"
            raise InputError(f"{self.folder / RUNS}: {problem}. Restore the files, or choose another --out.")
        return kept
