"""The results folder: claiming one without harming earlier results, filling it, and reading it back."""

import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import datetime
from itertools import count
from os import PathLike
from os.path import exists, isfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from tvws_abm.errors import InputError, RunError
from tvws_abm.results.migration import ADDED
from tvws_abm.results.tables import read_table, write_table
from tvws_abm.scenario.manifest import MANIFEST, read_manifest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PathText = str | PathLike[str]


def _unusable(folder: Path, error: Exception) -> InputError:
    reason = "it is a file" if isfile(folder) else getattr(error, "strerror", error)
    return InputError(f"{folder}: cannot be the results folder: {reason}. Choose another --out.")


def writable_folder(out: PathText) -> Path:
    folder = Path(out)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, ValueError) as error:
        raise _unusable(folder, error) from None
    return folder


def empty_folder(out: PathText) -> Path:
    folder = writable_folder(out)
    if any(folder.iterdir()):
        raise InputError(f"{folder}: is not empty, and earlier results are never overwritten. Choose another --out.")
    return folder


def _new_folder(label: str) -> Path:
    # Only letters and digits of a name reach the path.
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
    """`out`, or a new folder under results/. A folder that was made here goes again if it stays empty."""
    made = out is None or not exists(out)
    folder = _new_folder(label) if out is None else writable_folder(out)
    try:
        yield folder
    finally:
        if made:
            with suppress(OSError):
                folder.rmdir()


@contextmanager
def writing(folder: Path, advice: str = "") -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(f"{folder}: the results could not be written: {error.strerror}. {advice}".strip()) from None


def save(out: PathText, manifest: str, tables: Mapping[str, pd.DataFrame], figures: Mapping[str, "Figure"]) -> Path:
    """Fill an empty folder. `figures` are keyed by file name."""
    from tvws_abm.results.plotting import save_figure

    folder = empty_folder(out)
    # Creating the manifest exclusively settles a race for the folder; filling it last marks the results whole.
    with writing(folder), (folder / MANIFEST).open("x", encoding="utf-8") as stream:
        for name, table in tables.items():
            write_table(table, folder / f"{name}.csv")
        for name, figure in figures.items():
            save_figure(figure, folder / name)
        stream.write(manifest)
    return folder


def read_results(folder: PathText) -> dict[str, Any]:
    """A results folder: its `manifest` as a dict, and each CSV as a DataFrame under the file's stem."""
    manifest = read_manifest(Path(folder) / MANIFEST)
    results: dict[str, Any] = {"manifest": manifest}
    for path in sorted(Path(folder).glob("*.csv")):
        try:
            results[path.stem] = read_table(path)
        except (ValueError, OSError) as error:
            raise InputError(f"{path}: is not a table as tvws-abm writes them ({error}).") from None
        for name, fill in ADDED.get(path.stem, {}).items():
            if name not in results[path.stem]:
                results[path.stem][name] = fill(results[path.stem], manifest["scenario"])
    return results
