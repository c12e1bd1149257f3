"""What a batch varies: the values of a sweep, and a caller's own table of combinations."""

import logging
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from difflib import get_close_matches
from itertools import islice
from numbers import Number
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from tvws_abm import limits
from tvws_abm.devices.listed import GLOBE, NAMED_ONLY, PLANE
from tvws_abm.devices.own_values import is_number
from tvws_abm.errors import InputError
from tvws_abm.files import numerals
from tvws_abm.files.sums import Sums
from tvws_abm.files.tables import CURRENCY, NoValue, Sheet, is_remark, number_and_unit, open_sheet
from tvws_abm.files.workbooks import Cell
from tvws_abm.files.yamltext import parse_yaml
from tvws_abm.scenario.schema import KEYS, SECTIONS, is_named_entry, is_param, unknown_key
from tvws_abm.scenario.values import argument, as_path, plain, with_index
from tvws_abm.text.words import key_name, shown, shown_list

log = logging.getLogger(__name__)


def sweep_values(text: str, source: str) -> list[Any]:
    """The values that a flag's text stands for: a list V1,V2, or a range START:STOP:STEP that includes STOP."""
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
    """A key in its standard spelling. One that a batch cannot vary is refused."""
    key = key_name(str(written))
    if key == "seed":
        raise InputError(f"{source}: seed: cannot be swept. Each run already has a seed of its own.")
    if key in ("name", "currency"):
        raise InputError(f"{source}: {key}: cannot be swept. It changes no result.")
    if key == "users":  # its column would clash with the column `users` of runs.csv
        raise InputError(f"{source}: users: cannot be swept whole. Sweep its keys, such as users.counts.")
    return key


def _is_list(values: Any) -> bool:
    """Whether this is a sequence of values, and not a text, a mapping, a NumPy scalar or a table."""
    if not isinstance(values, Iterable) or isinstance(values, str | bytes | Mapping):
        return False
    return getattr(values, "ndim", None) != 0 and not hasattr(values, "columns")


def swept(sweep: Any) -> dict[str, list[Any]]:
    """Read the argument `sweep=` as a list of values for each key."""
    if sweep is None:
        return {}
    if not isinstance(sweep, Mapping):
        wanted = "a dict of keys, each with its values, such as {'users.total': [100, 200]}"
        raise InputError(f"sweep: must be {wanted}. For a table of combinations, use design=.")
    axes: dict[str, list[Any]] = {}
    for written, values in sweep.items():
        key = varied_key("sweep", written)
        if key in axes:
            raise InputError(f"sweep: {key}: is given twice; keep one.")
        if _is_list(values):
            entries = values.to_numpy() if hasattr(values, "to_numpy") else values
            try:
                axes[key] = plain(list(islice(entries, limits.COMBINATIONS + 1)), (key,))
            except ValueError as problem:
                raise InputError(f"sweep: {key}: {problem}.") from None
        if not axes.get(key):
            raise InputError(f"sweep: {key}: needs a list of one or more values.")
    return axes


# The keys that take whole numbers.
WHOLE_KEYS = ("episodes", "market.periods", "users.total", "users.types", "users.max_rounds")
_TEXT_KEYS = ("users.file", "users.sheet", "users.columns", "users.channels", "operator.prices.by")
_UNIT = re.compile(r"\s*[(\[](.*)[)\]]\s*$")  # a unit in brackets at the end of a heading, as in "bandwidth (MHz)"
# A heading may name a key by its last part, such as `bandwidth`. The keys in the next two constants are exceptions,
# since a table is likely to use their last parts, or similar words, for columns that are only labels.
_LABELS = ("params", "currency")
_FULL_NAME_ONLY = {
    key.rpartition(".")[2]: key
    for key in (
        *("market.range", "market.sharing", "market.support", "operator.prices.by", "operator.prices.groups"),
        *("users.activity", "users.outside"),
        *(f"users.{name}" for name in ("area", "places", "attributes", "type_of", "served_mhz", "spread", "channels")),
        *(f"users.columns.{name}" for name in (*GLOBE, *PLANE, *NAMED_ONLY)),
    )
}
# The grids of plans' prices go only by their full names, so that `cutoff` is the posted one and `step` the fee's.
_OTHER_KEYS = [
    key
    for key in KEYS
    if key not in (*_LABELS, *_FULL_NAME_ONLY.values())
    and not key.startswith(("operator.cutoff", "operator.plan_price"))
]
_ENDINGS = Counter(key.rpartition(".")[2] for key in _OTHER_KEYS)  # how many of them have each last part
# The key that each heading stands for. A heading is a key's full name, or a last part that only one key has.
# For the same reason as above, the keys under `events` and `users.columns` go only by their full names.
_BY_HEADING = {
    key.rpartition(".")[2]: key
    for key in _OTHER_KEYS
    if _ENDINGS[key.rpartition(".")[2]] == 1 and not key.startswith(("events.", "users.columns."))
} | {key: key for key in KEYS if key not in ("name", "currency", "params")}


class Design(NamedTuple):
    """A table of combinations, with a value for each key in each row."""

    keys: list[str]
    rows: list[tuple[Any, ...]]
    origins: list[str]  # where each row came from, such as a file and a line, for messages
    seeds: list[int] | None = None  # each row's `Combination.first_seed`, if chance is to be an input like any other
    notes: Sequence[str] = ()  # the report's lines on how the table was read


def _name(heading: object) -> str:
    """A heading as a key would be spelled, without any unit or leading #."""
    return key_name(_UNIT.sub("", str(heading)[:200]).lstrip("#"))


def _key(name: str) -> str | None:
    """The scenario key that a heading's name stands for, if any."""
    return name if is_param(name) or is_named_entry(name) else _BY_HEADING.get(name)


def _keys_among(headings: list[str]) -> int:
    """How many different keys these headings name. `open_sheet` finds the header line by this count."""
    return len({_key(_name(heading)) for heading in headings[:1000]} - {None})


def _columns(headings: Sequence[Any], source: str) -> tuple[dict[str, int], list[str]]:
    """The column index of each key, and notes on what each short heading was taken for.

    If one column is headed by a key's full name and another by its last part, the full name wins.
    """
    names = list(map(_name, headings))
    all_names = set(names)
    all_keys = set(map(_key, names))
    columns = {}
    notes = []
    for index, name in enumerate(names):
        key = _key(name)
        if key is None:
            _check_not_misspelled(name, all_keys, source)
            if name in _FULL_NAME_ONLY and _FULL_NAME_ONLY[name] not in all_names:
                remedy = f"To vary the key, head it {_FULL_NAME_ONLY[name]}. If it is only a label, rename it"
                raise InputError(f"{source}: the column {shown(headings[index])} may be a key or a label. {remedy}.")
        elif key == name or key not in all_names:
            if varied_key(source, key) in columns:
                raise InputError(f"{source}: {key}: is given twice; keep one.")
            columns[key] = index
            if key != name:
                notes.append(f"The column {shown(headings[index])} was taken for {key}")
    if not columns:
        found = shown_list(list(map(str, headings))) or "none"
        raise InputError(f"{source}: needs scenario keys, such as market.bandwidth, as its headings. It has {found}.")
    return columns, notes


def _check_not_misspelled(name: str, keys: set[str | None], source: str) -> None:
    """Refuse a heading that looks like a misspelled key. Any other, such as a label, is passed over."""
    if name == "name":
        return
    meant = get_close_matches(name, [*_BY_HEADING, *_ENDINGS], 1, cutoff=0.8)
    is_near_a_missing_key = bool(meant) and _BY_HEADING.get(meant[0], "") not in keys
    first, *rest = name.split(".")
    is_like_a_dotted_key = bool(rest) and (
        get_close_matches(first, SECTIONS, cutoff=0.7) or first in _ENDINGS or rest[-1] in _BY_HEADING
    )
    if is_like_a_dotted_key or is_near_a_missing_key:
        problem = unknown_key(tuple(name.split(".")))
        raise InputError(f"{source}: {name}: {problem}. If the column is only a label, rename it.")


def _cell_value(sheet: Sheet, key: str, heading: str, cell: Cell) -> Any:
    """The value that a design's cell gives a key, with any unit that the cell or its heading names."""
    if cell == "":
        raise NoValue(key, "write null for the key's default")
    if isinstance(cell, str) and key != "users.file" and (cell.startswith(("[", "{")) or cell == "null"):
        try:
            return parse_yaml(cell, key, numbered=False)[0]
        except InputError as problem:  # as a ValueError, it gets the file and the line from `sheet.read`
            raise ValueError(str(problem).rstrip(".")) from None
    if is_param(key):  # a param has no unit, and may be text
        return sheet.number(cell) if is_number(cell) else cell
    if key.startswith(_TEXT_KEYS):
        return cell
    found = number_and_unit(cell)
    if not found:
        return cell
    written, unit = found
    try:
        number = sheet.number(written, whole=key in WHOLE_KEYS)
        if re.fullmatch(CURRENCY, unit):
            sheet.check_currency("money", unit)
            return number
    except ValueError as problem:
        raise ValueError(f"{key}: {problem}") from None
    # The unit is passed on with the number, and the key's own check accepts or refuses it.
    if unit:
        return str(cell).replace(str(written), str(number), 1)
    in_heading = _UNIT.search(heading)
    if in_heading and not re.fullmatch(CURRENCY, in_heading[1]):
        return f"{number} {in_heading[1]}"
    return number


def _from_file(path: Path) -> Design:
    """Read a design from a CSV file or a workbook."""
    sheet = open_sheet(path, _keys_among, None, "Use fewer rows.", "To read another, move it to the front")
    columns, notes = _columns(sheet.headings, f"{sheet.source}, line {sheet.header_line}")
    if unheaded := sheet.unheaded():
        raise sheet.error(sheet.header_line, unheaded)
    sheet.keeps_doubtful_rows = True  # a row too many adds a combination, and changes no other
    sheet.numeric = [index for key, index in columns.items() if not key.startswith(_TEXT_KEYS)]

    def read_row(cells: list[Cell]) -> dict[int, Any]:
        if is_remark(cells):
            raise ValueError("is a comment")
        return {index: _cell_value(sheet, key, sheet.headings[index], cells[index]) for key, index in columns.items()}

    sums = Sums(sheet, cases=True)
    rows: list[tuple[Any, ...]] = []
    origins = []
    for line, values in sheet.read(list(columns.values()), read_row, sums.drops):
        if len(rows) == limits.COMBINATIONS:
            raise sheet.error(line, f"passes the limit of {limits.COMBINATIONS:,} combinations; split the design")
        origins.append(f"{sheet.source}, line {line}")
        rows.append(tuple(values.values()))
        sums.add(line, [values[index] if isinstance(values[index], Number) else 0 for index in sheet.numeric])
    sums.finish()
    if not rows:
        raise sheet.error(0, "has no rows. One that begins with # is a comment, so remove any # before a label")
    for note in notes:
        sheet.note(note)
    return Design(list(columns), rows, origins, notes=[f"{sheet.source}: {note}" for note in sheet.account()])


def _from_table(table: pd.DataFrame) -> Design:
    """Read a design from a DataFrame."""
    columns, notes = _columns(table.columns, "design")
    for index in columns.values():
        if unit := _UNIT.search(str(table.columns[index])):
            raise InputError(f"design: give values in each key's own unit, and drop {shown(unit[0].strip())}.")
    if len(table) == 0:
        raise InputError("design: has no rows.")
    if len(table) > limits.COMBINATIONS:
        raise InputError(f"design: passes the limit of {limits.COMBINATIONS:,} combinations; split it.")
    used = set(columns.values())
    unused = [str(heading) for index, heading in enumerate(table.columns) if index not in used]
    if unused:
        notes.append(f"These columns are not used: {shown_list(unused)}")
    notes = [f"design: {note}." for note in notes]
    for note in notes:
        log.warning("%s", note)
    values = [argument(f"design: {key}", table.iloc[:, index].to_numpy(), list) for key, index in columns.items()]
    origins = [f"design, row {n + 1}" for n in range(len(table))]
    return Design(list(columns), list(zip(*values, strict=True)), origins, notes=notes)


def _rounded(design: Design) -> Design:
    """The design with the values of `WHOLE_KEYS` rounded, since a design that was sampled has fractions in them."""
    rows = [list(row) for row in design.rows]
    changed = set()
    for row in rows:
        for index, key in enumerate(design.keys):
            if key not in WHOLE_KEYS:
                continue
            with suppress(ValueError):  # the key's own check refuses what is no number
                if isinstance(row[index], str) and numerals.is_ambiguous(row[index]):
                    continue
                number = numerals.real(row[index])
                if not isinstance(number, int):
                    row[index] = round(number)
                    changed.add(key)
    if changed:
        log.warning("The design's values of %s were rounded to whole numbers.", " and ".join(sorted(changed)))
    return design._replace(rows=list(map(tuple, rows)))


def designed(design: Any) -> Design | None:
    """Read the argument `design=`: a DataFrame, a dict of columns, a list of dicts, or a file's path."""
    if design is None:
        return None
    if isinstance(design, str | PathLike):
        return _rounded(_from_file(as_path("design", design)))
    try:
        table = pd.DataFrame(design)
    except (ValueError, TypeError) as error:
        raise InputError(f"design: must be a DataFrame or a file's path ({error}).") from None
    if isinstance(table.columns, pd.RangeIndex):
        raise InputError("design: needs scenario keys as its headings: pandas.DataFrame(sample, columns=keys).")
    return _rounded(_from_table(with_index(table)))
