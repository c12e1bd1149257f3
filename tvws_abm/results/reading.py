"""Reading a results folder back. A table that a spreadsheet has saved again is read rightly, or refused."""

import io
import json
import logging
import re
from collections.abc import Iterable
from contextlib import suppress
from math import nan, prod
from pathlib import Path
from typing import Any

import pandas as pd

from tvws_abm.devices.attributes import kinds_of
from tvws_abm.devices.own_values import param_value
from tvws_abm.errors import InputError
from tvws_abm.files.encodings import decoded
from tvws_abm.files.manifest import MANIFEST, listed_files, read_manifest
from tvws_abm.files.tables import CsvSheet
from tvws_abm.results.books import PARTS
from tvws_abm.results.folder import PathText
from tvws_abm.results.formats import COLUMNS, OPTIONAL
from tvws_abm.results.tables import checksum_of
from tvws_abm.scenario import upgrade
from tvws_abm.scenario.schema import is_param
from tvws_abm.scenario.values import as_path
from tvws_abm.text.commands import for_a_shell
from tvws_abm.text.words import inert, key_name, restored, shown

log = logging.getLogger(__name__)

# Before 3.1, pandas drops a float's last digit unless asked not to; since then, it warns if asked.
_PANDAS_VERSION = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS_VERSION < (3, 1) else {}
# What a column of an edited table must hold: text, true or false, or else numbers. Some numbers may be missing.
_TEXT = {"name", "choice", "rule", "error", "scheme", "registers", "output", "key"}
_TEXT |= {"claim", "paper", "ours", "verdict", "distribution", "information", "draw", "ties", "offer", "requirement"}
_FLAGS = {"nash", "settled", "holds"}
_MAY_BE_EMPTY = {"equilibria", "mean_user_utility", "want_to_switch", "cutoff", "ci_low", "ci_high"}
_MAY_BE_EMPTY |= {"forecast_utility", "informed_utility", "regret", "mean", "p05", "p95", "plan_price", "group"}
_MAY_BE_EMPTY |= {"operator_utility", "welfare", *PARTS}  # if users herd
_GROWING = ("runs", "failures")  # the tables to which a batch adds rows as it goes
_LAST_TABLE = {"batch": "summary", "sensitivity": "indices"}  # a folder without it is unfinished


def _read_list(cell: str) -> Any:
    """The list in a cell. Anything else stays as it is written, for `_changed_table` to refuse."""
    with suppress(ValueError):
        if cell.lstrip().startswith("["):
            return json.loads(cell)
    return cell or nan


def read_table(path: Path, data: bytes | None = None, text: Iterable[str] = (), inside: bool = True) -> pd.DataFrame:
    """A table as it was written, from its file or from that file's `data`.

    `text` names further columns of text. `inside` says whether formulas inside a text were guarded, as for `inert`.
    """
    text = ["name", *text]
    converters = {"rule": str, "registered_by_type": _read_list} | {inert(name, inside): str for name in text}
    options = {"converters": converters, "keep_default_na": False, "na_values": [""], "index_col": False}

    def source() -> Path | io.BytesIO:
        return path if data is None else io.BytesIO(data)

    table = pd.read_csv(source(), **options, **_EXACT_FLOATS)
    params = list(filter(is_param, table))
    if params:  # read again as text, since pandas would make 7 of 007
        cells = pd.read_csv(source(), usecols=params, dtype=str, na_filter=False)
        for name in params:
            table[name] = cells[name].map({cell: param_value(cell) for cell in cells[name].unique()}).tolist()
    table.columns = [restored(name, inside) for name in table]
    for name in table:
        if not pd.api.types.is_numeric_dtype(table[name]) and name != "registered_by_type":
            table[name] = table[name].map(lambda cell: restored(cell, inside) if isinstance(cell, str) else cell)
    for name in table.columns.intersection(text):
        table[name] = [cell if isinstance(cell, str) else "" for cell in table[name]]
    return table


def _as_plain_csv(path: Path, data: bytes, columns: list[str], known: set[str], own_headings: list[str]) -> bytes:
    """An edited table as plain CSV: without any title or empty rows and columns, and with our spelling of headings.

    The header is the line that has all the `columns`. `known` has every column that we may have written.
    """

    def is_header(headings: list[str]) -> bool:
        names = [key_name(heading) for heading in headings if heading.strip()]
        return set(columns) <= set(names) and len(set(names)) == len(names)

    sheet = CsvSheet(path, decoded(path, data), is_header)
    if not sheet.found:
        raise ValueError(f"no line has the headings {', '.join(columns)}, each once")
    layout = {"sep": sheet.delimiter, "skiprows": sheet.header_line - 1, "skipinitialspace": True}
    cells = pd.read_csv(sheet.file.open(newline=""), header=None, dtype=str, na_filter=False, **layout)
    filled = cells != ""
    cells = cells.loc[filled.any(axis=1), filled.any()]
    headings = cells.iloc[0]
    rows = cells.iloc[1:]
    if not all(headings):
        raise ValueError("a column has no heading")
    spellings = {key_name(heading): heading for heading in own_headings}
    names = []
    for heading in headings:
        name = key_name(heading)
        if name not in known and not re.search("[._]", name):
            name = heading  # a single word that is not ours is the user's own, and keeps its spelling
        names.append(spellings.get(key_name(name), name))
    return rows.to_csv(header=names, index=False).encode()


def _changed_table(
    path: Path, data: bytes, columns: list[str], own_columns: Iterable[str], text: list[str], inside: bool
) -> pd.DataFrame:
    """Read a table that may have been edited. Raises ValueError at a cell that is not of its column's kind."""
    required = set(columns) - _MAY_BE_EMPTY
    if path.stem in ("groups", "effects", "sites"):  # a row that had no user in any market has no means
        required &= {"users"}
    known = {*columns, *upgrade.added_columns(path.stem), *OPTIONAL.get(path.stem, ()), *own_columns}
    own_headings = [inert(name, inside) for name in own_columns]
    table = read_table(path, _as_plain_csv(path, data, columns, known, own_headings), text, inside)
    if not len(table):
        return table
    first = list(table.columns).index(columns[0])  # the swept keys before it may be of any kind
    for name in table.columns[first:]:
        cells = table[name]
        if name in text:
            continue
        if name == "registered_by_type":
            wrong = ~cells.map(lambda cell: isinstance(cell, list))
        elif name in _FLAGS and name not in own_columns:
            wrong = ~cells.isin([True, False])
        elif name in _TEXT and name not in own_columns:
            wrong = cells.isna()
        elif name not in known and not cells.astype(str).str.match(r"\s*[-+−(]?[\d.,]").any():
            continue  # a column of the user's own notes
        else:
            wrong = pd.to_numeric(cells, errors="coerce").isna() & (cells.notna() | (name in required))
        if wrong.any():
            cell = cells[wrong].iloc[0]
            if cell != cell:  # NaN, which is an empty cell
                cell = None
            raise ValueError(f"row {wrong.idxmax() + 1} has {shown(cell)} under {name}")
    return table


def _stored_table(path: Path, manifest: dict[str, Any], is_growing: bool) -> pd.DataFrame:
    """Read a folder's table. Unless its checksum shows that it is as we wrote it, every cell is checked."""
    columns = COLUMNS[manifest["command"]][path.stem].split()
    own_columns = _own_columns(path.parent, manifest, path.stem)
    text = [name for name, kind in own_columns.items() if kind == "text"]
    text += [name for name in columns if name in ("offer", "case")]  # an offer may be called 2025
    checksum = listed_files(manifest).get(path.name)
    inside = upgrade.guards_inside_texts(manifest)
    try:
        if checksum is not None and checksum == checksum_of(path):
            return read_table(path, text=text, inside=inside)
        data = path.read_bytes()
        if is_growing:
            data = _whole_lines(data)
        table = _changed_table(path, data, columns, own_columns, text, inside)
    except InputError:
        raise
    except (ValueError, OSError) as error:
        raise InputError(f"{path}: is not a table as tvws-abm writes them ({str(error).strip()}).") from None
    if checksum is not None:
        log.warning("%s has been changed since it was written, and its figures may have been.", path)
    return table


def _whole_lines(data: bytes) -> bytes:
    """A file without a last line that a kill or a full disk has cut short."""
    lines, line_end, _ = data.rpartition(b"\n")
    is_saved_again = not line_end or b"\0" in lines  # with other line ends, or as UTF-16
    return data if is_saved_again else lines + line_end


def _whole_runs(runs: pd.DataFrame, manifest: dict[str, Any]) -> pd.DataFrame:
    """The rows of an unfinished batch, without a last run that lacks some of its episodes."""
    if runs.empty:
        return runs
    varied = [axis["key"] for axis in manifest["sweep"] + (manifest.get("design") or [])]
    keys = runs.columns.intersection([*varied, "design_row", "run"])
    numbers = runs.groupby(list(keys), sort=False, dropna=False).ngroup()
    is_last = numbers == numbers.iloc[-1]
    episodes = runs["episodes"].iloc[-1] if "episodes" in varied else manifest["scenario"]["episodes"]
    return runs[~is_last] if is_last.sum() < pd.to_numeric(episodes, errors="coerce") else runs


def _note_unfinished(folder: Path, manifest: dict[str, Any], runs: pd.DataFrame | None) -> None:
    """Say how far a batch has come, and how to go on with it."""
    axes = manifest["sweep"] + (manifest.get("design") or [])[:1]  # the columns of a design are equally long
    planned = int(manifest["runs"]) * prod(len(axis["values"]) for axis in axes)
    finished = 0 if runs is None else (runs["episode"] == 1).sum()
    command = manifest["command"]
    state = f"it has {finished:,} of {planned:,} runs, and no {_LAST_TABLE[command]}.csv"
    advice = f"To go on, give the same {command} command with --out {for_a_shell(str(folder))}"
    log.warning("%s is unfinished: %s. %s", folder, state, advice)


def _own_columns(folder: Path, manifest: dict[str, Any], table: str) -> dict[str, str]:
    """The caller's own columns in a table, such as reporters, each with its kind: "text" or "numbers"."""
    try:
        if table == "users":
            return kinds_of(manifest["scenario"]["users"].get("attributes"))
        if table == "sites":
            numbers = dict.fromkeys(("latitude", "longitude", "x", "y", "registers"), "numbers")
            return numbers | _own_columns(folder, manifest, "users")
        if table == "prices":
            return {"group": "text"}
        if table in ("groups", "effects"):
            return {"attribute": "text", "value": "text"}
        if table in ("episodes", "runs", "offers"):
            names = [*(manifest.get("reporters") or ()), *(manifest.get("served") or ())]
            return dict.fromkeys(map(str, names), "numbers")
        return {}
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{folder / MANIFEST}: is not a readable manifest ({error}).") from None


def _tables_in(folder: Path, manifest: dict[str, Any]) -> list[str]:
    """The stems of the folder's tables. A file that the manifest does not list is the user's, whatever its name."""
    names = [
        name for name in COLUMNS[manifest["command"]] if upgrade.may_have_written(manifest, name) or name in _GROWING
    ]
    return [name for name in names if (folder / f"{name}.csv").exists()]


def read_results(folder: PathText) -> dict[str, Any]:
    """Open a results folder of this or any earlier release.

    Args:
        folder: a folder that a command, `save` or `out=` has written.

    Returns:
        A dict with `manifest`, and each table as a DataFrame under its file's stem. Columns that the folder's format
        did not have yet are filled in. Other files in the folder are passed over. An unfinished batch gets a warning,
        and has only `runs` and `failures`.

    Example:
        >>> folder = tv.run("distr4").save("first")
        >>> sorted(tv.read_results(folder))
        ['accounts', 'episodes', 'manifest', 'prices', 'slots', 'types', 'users']
    """
    folder = as_path("folder", folder)
    manifest = read_manifest(folder / MANIFEST)
    if manifest.get("command") not in COLUMNS:
        raise InputError(f"{folder / MANIFEST}: command: must be one of {', '.join(COLUMNS)}.")
    names = _tables_in(folder, manifest)
    last_table = _LAST_TABLE.get(manifest["command"])
    is_unfinished = last_table is not None and last_table not in names
    tables = {
        name: _stored_table(folder / f"{name}.csv", manifest, is_growing=is_unfinished and name in _GROWING)
        for name in names
    }
    upgrade.fill_in(tables, manifest)
    if is_unfinished:
        try:
            if "runs" in tables:
                tables["runs"] = _whole_runs(tables["runs"], manifest)
            _note_unfinished(folder, manifest, tables.get("runs"))
        except (LookupError, TypeError, ValueError) as error:
            raise InputError(f"{folder / MANIFEST}: is not a readable manifest ({error}).") from None
    return {"manifest": manifest, **tables}
