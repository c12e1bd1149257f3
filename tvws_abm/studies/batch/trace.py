"""`batch --trace`: each run's μ0 by slot, from the worker through the file runs.mu0 to its statistics.

The file only spares a batch that goes on from playing its stored runs again. A run whose record is missing or damaged
is played again. After `OPENING`, each record is a `_HEAD` and the run's trace: for each episode, its last slot, whether
it settled, and μ0 at its `kept_slots`.
"""

import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from tvws_abm.errors import RunError
from tvws_abm.market.episode import EpisodeRow
from tvws_abm.studies.batch.journal import RESUME_ADVICE, Contents
from tvws_abm.theory.exact import Floats, Ints

TRACES = "runs.mu0"
OPENING = b"tvws-abm traces 1\n"
MOST_STEPS = 500  # from slot 0 to the last. A longer episode is thinned
RUNS_AT_A_TIME = 200
PERCENTILES = {"mu0_p05": 0.05, "mu0_median": 0.5, "mu0_p95": 0.95}
TRACE_COLUMNS = ("slot", "runs", "settled_share", "mu0_mean", *PERCENTILES)

_HEAD = struct.Struct("<4I")  # the combination's index, the run, the trace's size in bytes, and its checksum
_NUMBER = np.dtype("<u4")
_ANY_MU0 = 2**31 - 1  # the columns of a sparse table of counts, of which only the filled ones take memory


def _stride(last_slot: int) -> int:
    """Every how many slots μ0 is kept.

    As a power of 3, it divides the stride of any longer run. And it is odd: an even one would hide that a herd swings.
    """
    stride = 1
    while last_slot > stride * MOST_STEPS:
        stride *= 3
    return stride


def kept_slots(last_slot: int) -> Ints:
    return np.append(np.arange(0, last_slot, _stride(last_slot)), last_slot)


def packed_trace(episodes: Sequence[EpisodeRow], mu0_by_slot: Sequence[Ints]) -> bytes:
    """A run's trace, as it is sent and stored."""
    parts: list[Any] = []
    for row, mu0 in zip(episodes, mu0_by_slot, strict=True):
        parts += [(row.slots, row.settled), mu0[kept_slots(row.slots)]]
    return np.concatenate(parts).astype(_NUMBER).tobytes()


class TraceFile:
    """Where runs.mu0 has each run's trace. Only those count that belong to the rows in runs.csv."""

    def __init__(self, path: Path, contents: Contents) -> None:
        self.path = path
        self.starts = np.zeros(contents.finished.shape, np.int64)  # of each run's record, or 0 if it has none
        self.end = 0  # of the last sound record, or 0 if the file is missing or is not ours
        if path.exists():
            with path.open("rb") as stream:
                if stream.read(len(OPENING)) == OPENING:
                    self._scan(stream, contents)

    def _scan(self, stream: BinaryIO, contents: Contents) -> None:
        self.end = stream.tell()
        file_size = self.path.stat().st_size
        combinations, runs = self.starts.shape
        while len(head := stream.read(_HEAD.size)) == _HEAD.size:
            index, run, size, checksum = _HEAD.unpack(head)
            if not (index < combinations and 1 <= run <= runs and contents.finished[index, run - 1]):
                return
            if checksum != _checksum(stream.read(min(size, file_size)), contents, index, run):
                return
            self.starts[index, run - 1] = self.end
            self.end = stream.tell()

    def append(self, index: int, traces: Iterable[tuple[int, bytes]], contents: Contents) -> None:
        """Store the traces of these runs of a combination. Their rows must be among the `contents`."""
        with self.path.open("ab") as stream:
            if stream.tell() != self.end:  # the offsets would lead to other numbers
                raise RunError(f"{self.path}: was changed or deleted while the batch ran. {RESUME_ADVICE}")
            for run, trace in traces:
                self.starts[index, run - 1] = self.end
                head = _HEAD.pack(index, run, len(trace), _checksum(trace, contents, index, run))
                self.end += stream.write(head + trace)

    def is_in_order(self) -> bool:
        return bool((np.diff(self.starts[self.starts > 0]) > 0).all())

    def in_order(self) -> Iterator[bytes]:
        """The file's parts, by combination and run."""
        yield OPENING
        with self.path.open("rb") as stream:
            for start in self.starts[self.starts > 0]:
                stream.seek(start)
                head = stream.read(_HEAD.size)
                _, _, size, _ = _HEAD.unpack(head)
                yield head + stream.read(size)

    def statistics(self, index: int, episodes: int) -> Iterator[dict[str, Any]]:
        """The `TRACE_COLUMNS` for each episode of a combination, or nothing if all its runs failed."""
        starts = self.starts[index][self.starts[index] > 0] + _HEAD.size
        if not len(starts):
            return
        with self.path.open("rb") as stream:
            for _ in range(episodes):
                columns, starts = _of_an_episode(stream, starts)
                yield columns


def _checksum(trace: bytes, contents: Contents, index: int, run: int) -> int:
    """It continues the checksum of the run's rows, and so ties the trace to them."""
    return zlib.crc32(trace, int(contents.checksums[index, run - 1]))


def _read(stream: BinaryIO, start: int, numbers: int) -> Ints:
    stream.seek(start)
    return np.frombuffer(stream.read(numbers * _NUMBER.itemsize), _NUMBER)


def _of_an_episode(stream: BinaryIO, starts: Ints) -> tuple[dict[str, Any], Ints]:
    """The statistics of the episode that each run has at these offsets, and the offsets of the next.

    It counts the runs with each μ0 at each slot, so memory goes by the values that occur, and not by the runs.
    """
    from scipy.sparse import csr_array  # only here, since workers do not need it

    runs = len(starts)
    endings = np.fromiter((_read(stream, start, 2) for start in starts), (np.int64, 2), runs)
    last_slots, has_settled = endings.T
    slots = kept_slots(int(last_slots.max()))
    strides = np.fromiter(map(_stride, last_slots), np.int64, runs)
    lengths = (last_slots + strides - 1) // strides + 1  # of each run's own `kept_slots`
    starts = starts + 2 * _NUMBER.itemsize

    def mu0_of(run: int) -> Ints:
        own = _read(stream, starts[run], lengths[run])
        return own[np.where(slots < last_slots[run], slots // strides[run], -1)]  # -1: it keeps its last state

    counts = csr_array((len(slots), _ANY_MU0), dtype=np.int32)
    for first in range(0, runs, RUNS_AT_A_TIME):
        mu0 = np.array([mu0_of(run) for run in range(runs)[first : first + RUNS_AT_A_TIME]], np.int32)
        _, slot_indexes = np.indices(mu0.shape, np.int32)
        counts += csr_array((np.ones(mu0.size, np.int32), (slot_indexes.ravel(), mu0.ravel())), counts.shape)
    settled_by_then = np.sort(last_slots[has_settled == 1]).searchsorted(slots, side="right")
    columns = {"slot": slots, "runs": np.full(len(slots), runs), "settled_share": settled_by_then / runs}
    return columns | _of_mu0(counts, runs), starts + lengths * _NUMBER.itemsize


def _of_mu0(counts: Any, runs: int) -> dict[str, Floats]:
    """Each slot's mean and percentiles, from a sparse table of slots × μ0. The percentiles are `numpy.quantile`'s."""
    counts.sort_indices()
    mu0 = counts.indices.astype(np.int64)  # the values that occur, slot after slot
    so_far = counts.data.cumsum(dtype=np.int64)  # each slot adds `runs` to this
    before_each_slot = runs * np.arange(counts.shape[0])

    def ranked(rank: float) -> Ints:
        return mu0[so_far.searchsorted(before_each_slot + min(int(rank), runs - 1), side="right")]

    found = {"mu0_mean": np.add.reduceat(mu0 * counts.data, counts.indptr[:-1]) / runs}
    for name, share in PERCENTILES.items():
        rank, part = divmod(share * (runs - 1), 1)
        found[name] = ranked(rank) + part * (ranked(rank + 1) - ranked(rank))
    return found
