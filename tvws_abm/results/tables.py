"""DataFrames to CSV and JSON, and types gathered into readable groups."""

import itertools
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tvws_abm.files.csvwriter import csv_cell, csv_line
from tvws_abm.results.formats import EPISODE_FIELDS

MOST_GROUPS = 12


def _cells(column: pd.Series) -> Any:
    """Each distinct value is formatted once, which makes a long log several times quicker to write than in pandas."""
    if column.dtype == object:  # it may hold lists, which pandas cannot tell apart
        return np.where(column.isna(), "", column.map(csv_cell).to_numpy(object))
    codes, values = pd.factorize(column + 0.0 if column.dtype == float else column)  # no −0.0
    cells = map(str if pd.api.types.is_numeric_dtype(column) else csv_cell, values.tolist())
    return np.array([*cells, ""], dtype=object)[codes]  # the code of a missing value is −1


def csv_text(table: pd.DataFrame, *, header: bool = True) -> str:
    lines = [csv_line(table.columns)] if header else []
    lines += map(",".join, zip(*(_cells(column) for _, column in table.items()), strict=True))
    return "\r\n".join([*lines, ""])


def write_table(table: pd.DataFrame, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as stream:
        for start in range(0, max(len(table), 1), 50_000):
            stream.write(csv_text(table[start : start + 50_000], header=not start))


def checksum_of(path: Path, size: int | None = None) -> int:
    """Of a file, or of its first `size` bytes."""
    checksum, left = 0, path.stat().st_size if size is None else size
    with path.open("rb") as stream:
        while block := stream.read(min(left, 2**20)):
            checksum, left = zlib.crc32(block, checksum), left - len(block)
    return checksum


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows for JSON, which has no NaN."""
    return [{name: None if v != v else v for name, v in row.items()} for row in table.to_dict("records")]


def type_groups(types: Any) -> tuple[Any, list[str]]:
    """The index at which each group of neighboring types starts, and its label."""
    groups = min(len(types), MOST_GROUPS)
    edges = np.arange(groups + 1) * len(types) // groups
    labels = [
        f"{float(types[start]):.6g}" if stop - start == 1 else f"{float(types[start]):.4g}–{float(types[stop - 1]):.4g}"
        for start, stop in itertools.pairwise(edges)
    ]
    return edges[:-1], labels


def by_type_group(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """Sums over groups of types, from a table with one row for each type."""
    starts, labels = type_groups(table["type"].to_numpy())
    return pd.DataFrame({"type": labels} | {name: np.add.reduceat(table[name].to_numpy(), starts) for name in columns})


def reporters_in(episodes: pd.DataFrame) -> list[str]:
    """The columns that follow an episode's own fields."""
    return list(episodes.columns[episodes.columns.get_loc([*EPISODE_FIELDS][-1]) + 1 :])


def swept_keys(summary: pd.DataFrame) -> list[str]:
    return list(summary.columns[: summary.columns.get_loc("episode")])


def mean_interval(mean: Any, std: Any, n: Any) -> tuple[Any, Any]:
    """Student's 95% confidence interval for a mean. It is NaN for fewer than two values."""
    from scipy.special import stdtrit  # only here, since a single run does not need it

    half = stdtrit(np.maximum(n - 1, 1), 0.975) * std / np.sqrt(np.where(n > 1, n, np.nan))
    return mean - half, mean + half
