"""What a batch varies: the values of a sweep, and a caller's own table of combinations."""

import logging
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from difflib import get_close_matches
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from tvws_abm import limits
from tvws_abm.errors import InputError
from tvws_abm.files import numerals
from tvws_abm.files.tables import Cell, Sheet, is_remark, open_sheet
from tvws_abm.files.yamltext import parse_yaml
from tvws_abm.scenario.schema import KEYS, unknown_key
from tvws_abm.scenario.values import argument, as_path, plain
from tvws_abm.text.words import key_name, shown

log = logging.getLogger(__name__)


def sweep_values(text: str, source: str) -> list[Any]:
    """V1,V2 or START:STOP:STEP, where STOP is included."""
    if text.count(":") not in (1, 2) or any(mark in text for mark in "[{\\/"):
        values: list[Any] = parse_yaml(f"[{text}]", source, numbered=False, note_commas=False)[0]
        return values
    try:
        start, stop, step = (numerals.parse(part, ".") for part in text.split(":"))
    except ValueError:
        raise InputError(f"{source}: a range is three numbers, START:STOP:STEP.") from None
    if not step or (stop - start) / step < 0:
        raise InputError(f"{source}: a step of {step} never leads from {start} to {stop}.")
    if (stop - start) / step >= limits.COMBINATIONS:
        raise InputError(f"{source}: passes the limit of {limits.COMBINATIONS:,} combinations; use a larger step.")
    return [start + step * i for i in range(int((stop - start) // step) + 1)]


def varied_key(source: str, written: object) -> str:
    key = key_name(str(written))
    if key in ("seed", "name"):
        raise InputError(f"{source}: {key}: cannot be swept. Each run already has a seed of its own.")
    if key == "users":  # runs.csv has a column of that name
        raise InputError(f"{source}: users: cannot be swept whole. Sweep its keys, such as users.counts.")
    return key


def swept(sweep: Any) -> dict[str, list[Any]]:
    if sweep is None:
        return {}
    if not isinstance(sweep, Mapping):
        wanted = "a dict of keys, each with its values, such as {'users.total': [100, 200]}"
        raise InputError(f"sweep: must be {wanted}. For a table of combinations, use design=.")
    axes: dict[str, list[Any]] = {}
    for written, values in sweep.items():
        if (key := varied_key("sweep", written)) in axes:
            raise InputError(f"sweep: {key}: is given twice; keep one.")
        listed = isinstance(values, Iterable) and not isinstance(values, str | bytes | Mapping)
        if listed and getattr(values, "ndim", None) != 0 and not hasattr(values, "columns"):
            entries = values.to_numpy() if hasattr(values, "to_numpy") else values
            try:
                axes[key] = plain(list(islice(entries, limits.COMBINATIONS + 1)), (key,))
            except ValueError as problem:
                raise InputError(f"sweep: {key}: {problem}.") from None
        if not axes.get(key):
            raise InputError(f"sweep: {key}: needs a list of one or more values.")
    return axes


WHOLE_KEYS = ("episodes", "market.periods", "users.total", "users.types", "users.max_rounds")
_UNIT = re.compile(r"\s*[(\[](.*)[)\]]\s*$")
_ENDINGS = Counter(key.rpartition(".")[2] for key in KEYS)
# A key may go by its last part, unless that is a word which a table is likely to use for something else.
_BY_HEADING = {
    key.rpartition(".")[2]: key
    for key in KEYS
    if _ENDINGS[key.rpartition(".")[2]] == 1 and not key.startswith(("events.", "users.columns."))
} | {key: key for key in KEYS if key != "name"}


class Design(NamedTuple):
    keys: list[str]
    rows: list[tuple[Any, ...]]
    origins: list[str]  # of each row, for messages
    seeds: list[int] | None = None  # each row's own, if chance is to be an input like any other
    notes: Sequence[str] = ()  # for the report: how its table was read


def _key(heading: object) -> str | None:
    return _BY_HEADING.get(key_name(_UNIT.sub("", str(heading)[:200]).lstrip("#")))


def _columns(headings: Sequence[Any], source: str) -> dict[str, int]:
    """The place of each key. A column that is clearly none, such as a label or an index, is passed over."""
    columns, unused = {}, []
    for at, heading in enumerate(headings):
        written = key_name(_UNIT.sub("", str(heading)))
        if key := _key(heading):
            if varied_key(source, key) in columns:
                raise InputError(f"{source}: {key}: is given twice; keep one.")
            columns[key] = at
        elif "." in written.strip(".") or (
            written != "name" and get_close_matches(written, [*_BY_HEADING, *_ENDINGS], cutoff=0.8)
        ):
            raise InputError(f"{source}: {written}: {unknown_key(tuple(written.split('.')))}.")
        elif written and not written.startswith("unnamed"):
            unused.append(shown(heading))
    if not columns:
        found = ", ".join(unused[:12]) or "none"
        raise InputError(f"{source}: needs scenario keys, such as market.bandwidth, as its headings. It has {found}.")
    if unused:
        log.warning("%s: these columns are not used: %s.", source, ", ".join(unused[:12]))
    return columns


def _cell_value(sheet: Sheet, line: int, key: str, heading: str, cell: Cell, mark: str | None) -> Any:
    if cell == "":
        raise sheet.error(line, f"{key}: has no value. Write null for the key's default")
    if isinstance(cell, str) and key not in ("users.file", "users.columns"):
        if numerals.is_ambiguous(cell) and (mark or sheet.delimiter == ";"):
            try:
                cell = format(numerals.parse(cell, mark), "e")
            except ValueError as problem:
                raise sheet.error(line, f"{key}: {problem}") from None
        elif cell.startswith(("[", "{")) or cell == "null":
            return parse_yaml(cell, f"{sheet.source}, line {line}: {key}", numbered=False)[0]
    # The key itself knows whether a heading's unit is its own.
    unit = _UNIT.search(heading)
    return f"{cell} {unit[1]}" if unit and not str(cell).endswith(unit[1]) else cell


def _from_file(path: Path) -> Design:
    sheet = open_sheet(path, lambda headings: len(set(map(_key, headings[:1000])) - {None}), "Use fewer rows.")
    columns = _columns(sheet.headings, f"{sheet.source}, line {sheet.header_line}")
    mark, rows, origins = sheet.decimal_mark(list(columns.values())), list[tuple[Any, ...]](), []
    for line, cells in sheet.rows():
        if is_remark(cells):
            log.warning("%s: line %d begins with #, and is passed over.", sheet.source, line)
        elif len(rows) <= limits.COMBINATIONS:
            rows.append(
                tuple(_cell_value(sheet, line, key, sheet.headings[at], cells[at], mark) for key, at in columns.items())
            )
            origins.append(f"{sheet.source}, line {line}")
    return Design(list(columns), rows, origins)


def _from_table(table: pd.DataFrame) -> Design:
    columns = _columns(table.columns, "design")
    if unit := next(filter(None, (_UNIT.search(str(table.columns[at])) for at in columns.values())), None):
        raise InputError(f"design: give values in each key's own unit, and drop {shown(unit[0].strip())}.")
    values = [argument(f"design: {key}", table.iloc[:, at].to_numpy(), list) for key, at in columns.items()]
    return Design(list(columns), list(zip(*values, strict=True)), [f"design, row {n + 1}" for n in range(len(table))])


def _rounded(design: Design) -> Design:
    """A sample is continuous, but some keys are whole numbers."""
    rows, changed = [list(row) for row in design.rows], set()
    for row in rows:
        for at, key in enumerate(design.keys):
            with suppress(ValueError):
                ambiguous = isinstance(row[at], str) and numerals.is_ambiguous(row[at])
                if key in WHOLE_KEYS and not ambiguous and not isinstance(number := numerals.real(row[at]), int):
                    row[at] = round(number)
                    changed.add(key)
    if changed:
        log.warning("The design's values of %s were rounded to whole numbers.", " and ".join(sorted(changed)))
    return design._replace(rows=list(map(tuple, rows)))


def designed(design: Any) -> Design | None:
    """The argument `design=`: a DataFrame, what makes one (a dict of columns, a list of dicts), or a file's path."""
    if design is None:
        return None
    if isinstance(design, str | PathLike):
        source, found = str(design), _from_file(as_path("design", design))
    else:
        try:
            table = pd.DataFrame(design)
        except (ValueError, TypeError) as error:
            raise InputError(f"design: must be a DataFrame or a file's path ({error}).") from None
        if isinstance(table.columns, pd.RangeIndex):
            raise InputError("design: needs scenario keys as its headings: pandas.DataFrame(sample, columns=keys).")
        source, found = "design", _from_table(table)
    if not found.rows:
        raise InputError(f"{source}: has no rows.")
    return _rounded(found)
