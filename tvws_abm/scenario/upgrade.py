"""Brings what earlier releases stored up to today's format: scenarios, manifests, tables and a batch's lines.

There is a section for each format. It says what came with that format, and what stands in for it in older folders.
The file is in this package since a folder can be loaded as a scenario. It needs no pandas, so workers can import it.
"""

import json
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from tvws_abm.devices.own_values import StoredText, misleading
from tvws_abm.scenario.values import denoised
from tvws_abm.text.words import INNER_GUARD

if TYPE_CHECKING:
    import pandas as pd

Manifest = Mapping[str, Any]
# A filler gives the values of a column that an older table lacks.
# It takes the stored columns (or one row's values) and the stored scenario.
Filler = Callable[[Mapping[str, Any], Mapping[str, Any]], Any]
NewColumns = dict[str, dict[str, Filler]]  # by table. The runs of a study have the columns of "episodes"


def _unknown(stored: Mapping[str, Any], scenario: Mapping[str, Any]) -> float:
    return np.nan


# Format 2: users' rules, episodes that are cut off, paired runs, checksums, and swept floats that are rounded.


def _max_gain(stored: Mapping[str, Any], scenario: Mapping[str, Any]) -> Any:
    """In format 1 only fixed users ended out of equilibrium, and their rows do not say what they could gain."""
    return np.where(stored["nash"], 0.0, np.nan)


def _rule(stored: Mapping[str, Any], scenario: Mapping[str, Any]) -> str:
    """The only rules in format 1 were `fixed` and `best_response`."""
    return "fixed" if scenario["users"].get("behavior") == "fixed" else "best_response"


_NEW_IN_2: NewColumns = {
    "episodes": {"settled": lambda *_: True, "max_gain": _max_gain},
    "users": {"rule": _rule},
    "summary": {"settled_share": lambda *_: 1.0, "linear_bound": _unknown}
    | {f"{time}_p{share:02}": _unknown for time in ("updates", "slots") for share in (5, 25, 75)},
    "solution": {"utility_without_top_user": _unknown},
}


def is_paired(manifest: Manifest) -> Any:
    return manifest.get("paired", False)


def may_have_written(manifest: Manifest, table: str) -> bool:
    """Whether a table of this name may be ours. Format 1 did not list its tables, and had none of format 6."""
    return table in manifest["tables"] if "tables" in manifest else table not in ("trace", "accounts", "prices")


def comparable(value: Any) -> Any:
    """A manifest's value with its floats rounded. Format 1 did not round them, nor those in a swept list's text."""
    if isinstance(value, str) and value.startswith(("[", "{")):
        with suppress(ValueError):
            value = json.loads(value)
    if isinstance(value, dict):
        return {key: comparable(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return list(map(comparable, value))
    return denoised(value) if isinstance(value, float) else value


def swept_cells(manifest: Manifest) -> Iterator[tuple[Any, ...]]:
    """Each combination's values as stored. A batch goes on with these, since format 1 made seeds of unrounded ones."""
    return product(*(axis["values"] for axis in manifest["sweep"]))


# Format 3: the operator's utility in a bad run and in a good one.

_NEW_IN_3: NewColumns = {"summary": {"operator_utility_p05": _unknown, "operator_utility_p95": _unknown}}


# Format 4: what each user receives, and the goal and the requirements of `tune`.

_NEW_IN_4: NewColumns = {
    "users": {"received_mhz": _unknown},
    "fees": dict.fromkeys(("goal_mean", "goal_p05", "goal_p95"), _unknown) | {"holds": lambda *_: True},
}


# Format 5: a study's column `market_welfare`.


def lacks_market_welfare(manifest: Manifest) -> bool:
    """Whether a study was begun without that column. Its runs cannot get it afterward, so it goes on without."""
    return not manifest.get("market_welfare")


# Format 6: `assume`, stricter params and `solve`, cycles, prices in slots.csv and in a batch's statistics, and guards
# against formulas inside a text.

_STATISTICS_OF_PRICES: dict[str, Filler] = dict.fromkeys(
    map("_".join, product(("reserved", "fee"), ("mean", "std", "ci_low", "ci_high"))), _unknown
)
_UNSETTLED_RUNS: dict[str, Filler] = {  # users could not move at once, so a run that did not settle was cut off
    "cycle_share": lambda *_: 0.0,
    "cut_off_share": lambda stored, _: 1 - stored["settled_share"],
    "herd_share": lambda *_: 0.0,
} | dict.fromkeys(("cycle_period_low", "cycle_period_high", "cycle_mu0_low", "cycle_mu0_high"), _unknown)
_NEW_IN_6: NewColumns = {
    "episodes": {"cycle_period": lambda *_: 0}
    | dict.fromkeys(("cycle_mu0_min", "cycle_mu0_max"), lambda stored, _: stored["mu0"]),
    "summary": _STATISTICS_OF_PRICES | _UNSETTLED_RUNS,
    "differences": _STATISTICS_OF_PRICES,
}


def _is_before_6(manifest: Manifest) -> bool:
    return float(manifest["format_version"]) < 6


def stored_keys(manifest: Manifest) -> Any:
    """The keys of a manifest's scenario, for `checked_keys`, which refuses them if they are damaged."""
    keys = manifest["scenario"]
    if not isinstance(keys, dict):
        return keys
    if _is_before_6(manifest):  # every scenario had the paper's defaults
        keys = {"assume": "paper"} | keys
    return _with_params_as_stored(keys)


def swept_market(section: Mapping[str, Any]) -> dict[str, Any]:
    """A swept `market` without the keys of format 6 that are at their default. Its text gives the runs their seeds."""
    new_keys = ("fixed_cost", "customer_cost", "support")
    return {name: value for name, value in section.items() if name not in new_keys or value != 0}


def had_other_defaults(manifest: Manifest, differing: Collection[str]) -> bool:
    """Whether today's defaults may be why these keys of a scenario differ from the folder's."""
    return "left_open" not in manifest and ("assume" in differing or "operator.policy" in differing)


def _with_params_as_stored(value: Any, key: str = "") -> Any:
    """The scenario with the text of its params marked, in its events too. Earlier releases took `no` for text."""
    if isinstance(value, str) and key.startswith(("params.", "events.set.params.")) and misleading(value):
        return StoredText(value)
    if isinstance(value, dict):
        return {name: _with_params_as_stored(inner, f"{key}.{name}".lstrip(".")) for name, inner in value.items()}
    if isinstance(value, list) and key == "events":
        return [_with_params_as_stored(event, key) for event in value]
    return value


def as_solved(manifest: Manifest) -> dict[str, None]:
    """The changes that give the market which a folder of `solve` describes. It used to pass over these keys."""
    if manifest.get("command") != "solve" or not _is_before_6(manifest):
        return {}
    return dict.fromkeys(("market.sharing", "market.range", "users.places", "operator.prices", "events"))


def forecast_to_compare(stored: bytes, replayed: bytes) -> bytes:
    """A stored run's forecast, or nothing if its replay has none. Earlier formats had the paper's for any market."""
    return stored if replayed else b""


def _add_prices(slots: "pd.DataFrame", episodes: "pd.DataFrame | None") -> None:
    """Give slots.csv the prices, which only episodes.csv had."""
    for column in ("reserved", "fee"):
        if column not in slots:
            prices = {} if episodes is None else dict(zip(episodes["episode"], episodes[column], strict=True))
            slots[column] = slots["episode"].map(prices)


def guards_inside_texts(manifest: Manifest) -> bool:
    """Whether a folder's tables guard against formulas inside a text, and not only at its start."""
    return "other_files" in manifest  # that field came with those guards


def as_in_format_5(line: bytes) -> bytes:
    """Our cells as formats 1 to 5 wrote them, which took no care of semicolons and tabs."""

    def requoted(cell: re.Match[str]) -> str:
        text = cell[0][1:-1]
        return cell[0] if re.search('[,"\r\n]', text) else text

    return re.sub(r'("[^"]*")+', requoted, INNER_GUARD.sub("", line.decode())).encode()


# The new columns of all formats together.

_NEW_COLUMNS = (_NEW_IN_2, _NEW_IN_3, _NEW_IN_4, _NEW_IN_6)


def added_columns(table: str) -> dict[str, Filler]:
    """The columns that a table has gained since format 1, in their order."""
    name = "episodes" if table == "runs" else table
    return {column: fill for new in _NEW_COLUMNS for column, fill in new.get(name, {}).items()}


EPISODE_FIELDS = added_columns("episodes")


def fill_in(tables: Mapping[str, "pd.DataFrame"], manifest: Manifest) -> None:
    """Give a folder's tables the columns that their format did not have yet."""
    for name, table in tables.items():
        at = len(table.columns)
        for column, fill in added_columns(name).items():
            if column not in table:
                table.insert(at, column, fill(table, manifest["scenario"]))
            # An episode's fields stay together, since a caller's reporters follow them.
            at = table.columns.get_loc(column) + 1 if column in EPISODE_FIELDS else len(table.columns)
    if "slots" in tables:
        _add_prices(tables["slots"], tables.get("episodes"))


def earlier_run_columns(columns: tuple[str, ...]) -> list[tuple[str, ...]]:
    """Today's columns of runs.csv as earlier formats may have had them: without the last of an episode's fields."""
    return [columns[:-lacking] for lacking in range(1, len(EPISODE_FIELDS) + 1)]


def filled_line(line: bytes, stored: Mapping[str, Any], scenario: Mapping[str, Any], reporters: int) -> bytes:
    """A line of runs.csv with the cells that its format did not have yet, before those of so many reporters.

    `stored` has its values, by column.
    """
    added = (str(fill(stored, scenario)) for name, fill in EPISODE_FIELDS.items() if name not in stored)
    fields, *reported = line[:-1].rsplit(b",", reporters)
    return b",".join([fields, *(b"" if cell == "nan" else cell.encode() for cell in added), *reported]) + b"\n"
