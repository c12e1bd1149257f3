"""Helpers for tables of results: CSV and JSON, checksums, groups of types, finding columns, and intervals."""

import itertools
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tvws_abm.files.csvwriter import csv_cell, csv_line
from tvws_abm.scenario.upgrade import EPISODE_FIELDS

MOST_GROUPS = 12


def _cells(column: pd.Series) -> Any:
    """A column's values as CSV cells. Each distinct one is formatted once, which is much quicker than pandas."""
    if column.dtype == object:  # it may hold lists, which pandas cannot tell apart
        return np.where(column.isna(), "", column.map(csv_cell).to_numpy(object))
    to_text = str if pd.api.types.is_numeric_dtype(column) else csv_cell
    if column.dtype == float:
        column = column + 0.0  # turns −0.0 into 0.0
    codes, values = pd.factorize(column)
    cells = map(to_text, values.tolist())
    return np.array([*cells, ""], dtype=object)[codes]  # the code of a missing value is −1


def csv_text(table: pd.DataFrame, *, header: bool = True) -> str:
    """A table as CSV. Unlike `to_csv`, it quotes text with semicolons and tabs, at which a spreadsheet may split."""
    lines = [csv_line(table.columns)] if header else []
    lines += map(",".join, zip(*(_cells(column) for _, column in table.items()), strict=True))
    return "\r\n".join([*lines, ""])


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write a table as CSV, some rows at a time to save memory."""
    with path.open("w", encoding="utf-8", newline="") as stream:
        for start in range(0, max(len(table), 1), 50_000):
            stream.write(csv_text(table[start : start + 50_000], header=not start))


def checksum_of(path: Path, size: int | None = None) -> int:
    """The CRC-32 of a file, or of its first `size` bytes."""
    checksum = 0
    left = path.stat().st_size if size is None else size
    with path.open("rb") as stream:
        while block := stream.read(min(left, 2**20)):
            checksum = zlib.crc32(block, checksum)
            left -= len(block)
    return checksum


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """A table's rows as dicts for JSON, with None in place of NaN."""
    return [{name: None if v != v else v for name, v in row.items()} for row in table.to_dict("records")]


def type_groups(types: Any) -> tuple[Any, list[str]]:
    """Split the types into at most `MOST_GROUPS` groups of adjacent ones. Returns their first indexes and labels."""
    groups = min(len(types), MOST_GROUPS)
    edges = np.arange(groups + 1) * len(types) // groups
    labels = []
    for start, stop in itertools.pairwise(edges):
        if stop - start == 1:
            labels.append(f"{float(types[start]):.6g}")
        else:
            labels.append(f"{float(types[start]):.4g}–{float(types[stop - 1]):.4g}")
    return edges[:-1], labels


def by_type_group(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """Sums over groups of types, from a table with one row for each type."""
    starts, labels = type_groups(table["type"].to_numpy())
    return pd.DataFrame({"type": labels} | {name: np.add.reduceat(table[name].to_numpy(), starts) for name in columns})


def reporters_in(episodes: pd.DataFrame) -> list[str]:
    """The names of the reporters in a table of episodes. Their columns follow an episode's own fields."""
    last_field = list(EPISODE_FIELDS)[-1]
    return list(episodes.columns[episodes.columns.get_loc(last_field) + 1 :])


def swept_keys(summary: pd.DataFrame) -> list[str]:
    """The varied keys in a batch's table. Their columns come before `episode`."""
    return list(summary.columns[: summary.columns.get_loc("episode")])


def mean_interval(mean: Any, std: Any, n: Any) -> tuple[Any, Any]:
    """Student's 95% confidence interval for a mean. It is NaN for fewer than two values."""
    from scipy.special import stdtrit  # only here, since a single run does not need it

    half = stdtrit(np.maximum(n - 1, 1), 0.975) * std / np.sqrt(np.where(n > 1, n, np.nan))
    return mean - half, mean + half


def by_run(runs: pd.DataFrame, field: str) -> pd.DataFrame:
    """Each run's mean of a field over its episodes, with a row for each run and a column for each offer."""
    return runs.groupby(["run", "offer"])[field].mean().unstack()
