"""The results folder: holding it against other commands, and filling it whole or not at all.

A file is ours only while it has the checksum that we noted for it. No other is deleted, or replaced without a copy.
"""

import filecmp
import json
import logging
import re
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from functools import cache, partial
from itertools import count
from os import PathLike
from os.path import exists, isfile
from pathlib import Path
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import pandas as pd
from filelock import FileLock, SoftFileLock, Timeout

from tvws_abm.errors import InputError, RunError
from tvws_abm.files.manifest import MANIFEST, Checksums, checksum_fields, manifest_text
from tvws_abm.results.tables import checksum_of, write_table
from tvws_abm.scenario.values import as_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger(__name__)

PathText = str | PathLike[str]
Figures = Mapping[str, Callable[[], "Figure"]]  # the function that draws each figure, by its file's stem
OtherFiles = Mapping[str, Callable[[], bytes]]  # the function that makes each figure or page, by its file's name

# These are in a folder only while a command holds it, or after one was killed.
LOCK = ".tvws-abm.lock"
SOFT_LOCK = ".tvws-abm.held"
PARTIAL = ".tvws-abm.partial"  # one file that is being written
STAGE = ".tvws-abm.stage"  # a folder of files that are to appear together
_MOVING = "moving.json"  # in the stage: the checksums of the files that are being moved out of it


@dataclass(frozen=True)
class Held:
    """A folder that this command holds. It can be passed on as `out`, and is then not claimed again."""

    path: Path

    def __fspath__(self) -> str:
        return str(self.path)


@contextmanager
def hold(out: PathText | None, label: str = "") -> Iterator[Held]:
    """Keep other commands out of the folder `out`. A folder that is made here is removed if it stays empty.

    With a `label` and no `out`, the folder is a new one under results/.
    """
    if isinstance(out, Held):
        yield out
        return
    folder = _new_folder(label) if out is None and label else as_path("out", out)
    is_new = out is None or not exists(folder)
    _make_writable(folder)
    absolute = folder.absolute()  # a caller's code may change the working folder
    try:
        with _locked(folder):
            with writing(folder):
                _take_back(folder)
            yield Held(folder)
    finally:
        if is_new:
            with suppress(OSError):
                absolute.rmdir()


@contextmanager
def hold_empty(out: PathText | None, label: str = "") -> Iterator[Held]:
    """As `hold`, but refuse a folder that is not empty. What is put there while it is held does not count."""
    with hold(out, label) as held:
        if held is not out and visible_files(held.path):
            problem = "is not empty, and earlier results are never overwritten"
            raise InputError(f"{held.path}: {problem}. Choose another --out.")
        yield held


def visible_files(folder: Path) -> list[str]:
    """What a folder holds, apart from what systems and tools leave in any folder."""
    names = (path.name for path in folder.iterdir())
    return [name for name in names if not name.startswith(".") and name.lower() not in ("thumbs.db", "desktop.ini")]


def _make_writable(folder: Path) -> None:
    """Make the folder if need be, and refuse it unless a file can be made in it."""
    # The probe is not made with tempfile, which on Windows answers a denied write by trying two billion other names.
    probe = folder / f".{uuid4().hex}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe.touch()
        probe.unlink()
    except (OSError, ValueError) as error:
        reason = "it is a file" if isfile(folder) else getattr(error, "strerror", error)
        raise InputError(f"{folder}: cannot be the results folder: {reason}. Choose another --out.") from None


def _new_folder(label: str) -> Path:
    """Make a folder under results/ that is named for the label and the time."""
    # The label holds a scenario's name, so only its letters and digits go into the path.
    slug = re.sub(r"[^a-z0-9]+", "-", label.lower()).strip("-")[:60]
    stem = f"{slug}-{datetime.now():%Y%m%d-%H%M%S}"
    parent = Path("results")
    _make_writable(parent)
    for attempt in count(1):
        folder = parent / (stem if attempt == 1 else f"{stem}-{attempt}")
        with suppress(FileExistsError):
            folder.mkdir()
            break
    return folder


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Lock the folder, or refuse it at once. The system frees the lock of a killed command, where it has locks."""
    path = folder.absolute() / LOCK
    with ExitStack() as stack:
        with writing(folder):
            try:
                stack.enter_context(FileLock(path, timeout=0))
            except Timeout:
                raise _in_use(folder, LOCK) from None
            except (OSError, NotImplementedError):  # some network disks have no locks, so a plain file stands in
                try:
                    stack.enter_context(SoftFileLock(path.with_name(SOFT_LOCK), timeout=0))
                except Timeout:
                    raise _in_use(folder, SOFT_LOCK) from None
        try:
            yield
        finally:
            with suppress(OSError):  # Windows refuses this, and there filelock removes the file itself
                path.unlink()


def _in_use(folder: Path, lock: str) -> InputError:
    return InputError(
        f"{folder}: another command is writing here. Wait for it, or choose another --out. "
        f"If it was killed, and runs on no machine, delete {folder / lock} and try again."
    )


@contextmanager
def writing(folder: Path, advice: str = "") -> Iterator[None]:
    """Turn a failure to write into a RunError that names the folder."""
    try:
        yield
    except OSError as error:
        raise RunError(
            f"{folder}: the results could not be written: {error.strerror or error}. {advice}".strip()
        ) from None


def write_whole(path: Path, parts: Iterable[bytes]) -> None:
    """Write a file of a held folder under another name and then rename it, so that it is never seen half written."""
    scratch = path.with_name(PARTIAL)
    try:
        with scratch.open("wb") as stream:
            stream.writelines(parts)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def delete_unchanged(folder: Path, own: Checksums) -> None:
    """Delete those of our own files that are still as we wrote them."""
    for path in list(folder.iterdir()):
        if path.name in own and path.is_file() and checksum_of(path) == own[path.name]:
            path.unlink()


def keep_unless_ours(path: Path, *checksums: int | None) -> None:
    """Copy a file that is about to be replaced, unless it has one of these checksums."""
    if not path.exists() or checksum_of(path) in checksums:
        return
    for number in count(1):
        copy = path.with_stem(f"{path.stem}.kept-{number}")
        if not copy.exists():
            with path.open("rb") as stream:
                write_whole(copy, stream)
        if filecmp.cmp(path, copy, shallow=False):
            break
    log.warning("%s may hold work of yours, so it is kept as %s.", path, copy.name)


def save(
    out: PathText, command: str, facts: Mapping[str, Any], tables: Mapping[str, pd.DataFrame], others: OtherFiles
) -> Path:
    """Fill an empty folder. `facts` go into its manifest."""
    with hold_empty(out) as held, writing(held.path):
        publish(held.path, command, facts, tables, others, own={})
    return held.path


def publish(
    folder: Path,
    command: str,
    facts: Mapping[str, Any],
    tables: Mapping[str, pd.DataFrame],
    others: OtherFiles,
    own: Checksums,
) -> None:
    """Put all these files and their manifest into a held folder, or none. `own` are our files that it has already."""
    stage = folder / STAGE
    try:
        stage.mkdir()
        for name, table in tables.items():
            write_table(table, stage / f"{name}.csv")
        for name, make in others.items():
            try:
                data = make()
            except Exception as error:  # the tables hold the results, and must not be lost over a figure
                cause = f"{type(error).__name__}: {error}"
                log.warning("%s could not be made (%s). The tables are whole.", folder / name, cause)
            else:
                (stage / name).write_bytes(data)
        new = {path.name: checksum_of(path) for path in stage.iterdir()}
        fields = {**facts, **checksum_fields(own | new)}
        (stage / MANIFEST).write_bytes(manifest_text(command, **fields).encode())
        (stage / _MOVING).write_text(json.dumps(new))
        names = [*new, MANIFEST]  # the manifest is last: until it has moved, `_take_back` undoes the other moves
        for name in names:
            keep_unless_ours(folder / name, own.get(name), new.get(name))
        for name in names:
            (stage / name).replace(folder / name)
    finally:
        _take_back(folder)


def _take_back(folder: Path) -> None:
    """Remove the scratch files of a write and, if it was stopped midway, the files that it had put in place."""
    (folder / PARTIAL).unlink(missing_ok=True)
    stage = folder / STAGE
    if (stage / MANIFEST).exists():
        with suppress(FileNotFoundError, ValueError):  # no file moves before the list is whole
            moving = json.loads((stage / _MOVING).read_text())
            moved = {name: checksum for name, checksum in moving.items() if not (stage / name).exists()}
            delete_unchanged(folder, moved)
    if stage.exists():
        shutil.rmtree(stage)


def figure_files(figures: Figures, pdf: bool) -> dict[str, Callable[[], bytes]]:
    """A PNG file for each figure and, with `pdf`, a PDF file."""
    files: dict[str, Callable[[], bytes]] = {}
    for name, draw in figures.items():
        draw_once = cache(draw)
        for kind in ("png", "pdf") if pdf else ("png",):
            files[f"{name}.{kind}"] = partial(_figure_file, draw_once, kind)
    return files


def _figure_file(draw: Callable[[], "Figure"], kind: str) -> bytes:
    from tvws_abm.results.figures.plotting import figure_bytes  # only here, since Matplotlib is slow to load

    return figure_bytes(draw(), kind)
