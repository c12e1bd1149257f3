"""The results folder: claiming one without harming earlier results, and filling it."""

import logging
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import datetime
from itertools import count
from os import PathLike
from os.path import exists, isfile
from pathlib import Path
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import pandas as pd

from tvws_abm.errors import InputError, RunError
from tvws_abm.files.manifest import MANIFEST, manifest_text
from tvws_abm.results.tables import checksum_of, write_table
from tvws_abm.scenario.values import as_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger(__name__)

PathText = str | PathLike[str]
Figures = Mapping[str, Callable[[], "Figure"]]  # the function that draws each figure, by its file's stem


def _unusable(folder: Path, error: Exception) -> InputError:
    reason = "it is a file" if isfile(folder) else getattr(error, "strerror", error)
    return InputError(f"{folder}: cannot be the results folder: {reason}. Choose another --out.")


def writable_folder(out: PathText) -> Path:
    """Make the folder if need be, and refuse it unless a file can be made in it."""
    folder = as_path("out", out)
    # The probe is not made with tempfile, which on Windows answers a denied write by trying two billion other names.
    probe = folder / f".{uuid4().hex}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe.touch()
        probe.unlink()
    except (OSError, ValueError) as error:
        raise _unusable(folder, error) from None
    return folder


def visible_files(folder: Path) -> list[str]:
    """What a folder holds, apart from what systems and tools leave in any folder."""
    names = (path.name for path in folder.iterdir())
    return [name for name in names if not name.startswith(".") and name.lower() not in ("thumbs.db", "desktop.ini")]


def empty_folder(out: PathText) -> Path:
    """Make the folder if need be, and refuse it unless it is empty and writable."""
    folder = writable_folder(out)
    if visible_files(folder):
        raise InputError(f"{folder}: is not empty, and earlier results are never overwritten. Choose another --out.")
    return folder


def _new_folder(label: str) -> Path:
    """Make a folder under results/ that is named for the label and the time."""
    # The label holds a scenario's name, so only its letters and digits go into the path.
    slug = re.sub(r"[^a-z0-9]+", "-", label.lower()).strip("-")[:60]
    stem = f"{slug}-{datetime.now():%Y%m%d-%H%M%S}"
    parent = writable_folder("results")
    for attempt in count(1):
        folder = parent / (stem if attempt == 1 else f"{stem}-{attempt}")
        with suppress(FileExistsError):
            folder.mkdir()
            break
    return folder


@contextmanager
def destination(out: PathText | None, label: str) -> Iterator[Path]:
    """Yield the folder `out`, or a new one under results/. A folder made here is removed if it stays empty."""
    made = out is None or not exists(as_path("out", out))
    folder = _new_folder(label) if out is None else writable_folder(out)
    try:
        yield folder
    finally:
        if made:
            with suppress(OSError):
                folder.rmdir()


@contextmanager
def writing(folder: Path, advice: str = "") -> Iterator[None]:
    """Turn a failure to write into a RunError that names the folder."""
    try:
        yield
    except OSError as error:
        raise RunError(
            f"{folder}: the results could not be written: {error.strerror or error}. {advice}".strip()
        ) from None


def save(
    out: PathText,
    command: str,
    facts: Mapping[str, Any],
    tables: Mapping[str, pd.DataFrame],
    figures: Figures,
    pdf: bool,
) -> Path:
    """Fill an empty folder. `facts` go into its manifest."""
    folder = empty_folder(out)
    with writing(folder):
        # The manifest is created first, so that of two commands that race for the folder, one fails.
        # It is filled last, which shows that the tables are complete.
        with (folder / MANIFEST).open("x", encoding="utf-8") as stream:
            for name, table in tables.items():
                write_table(table, folder / f"{name}.csv")
            checksums = {name: checksum_of(folder / f"{name}.csv") for name in tables}
            stream.write(manifest_text(command, tables=checksums, **facts))
        add_figures(folder, figures, pdf)
    return folder


def add_figures(folder: Path, figures: Figures, pdf: bool) -> None:
    """Draw and save the figures. One that fails gets only a warning, since the tables hold the results."""
    kinds = ("png", "pdf") if pdf else ("png",)
    for name, draw in figures.items():
        path = folder / f"{name}.png"
        try:
            from tvws_abm.results.figures.plotting import save_figure

            figure = draw()
            for kind in kinds:
                path = folder / f"{name}.{kind}"
                save_figure(figure, path)
        except Exception as error:
            path.unlink(missing_ok=True)
            log.warning("%s could not be made (%s: %s). The tables are whole.", path, type(error).__name__, error)
