"""The tables of a batch, and its report."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from tvws_abm.errors import InputError, RunError
from tvws_abm.results.reading import read_table
from tvws_abm.results.tables import checksum_of, swept_keys
from tvws_abm.results.words import value_label
from tvws_abm.scenario.loading import Scenario, Setting
from tvws_abm.text.layout import Report, Reported, Table, amount

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KEPT_BYTES = 20_000_000


class StoredRuns:
    """runs.csv as it was when the batch ended. A large one stays on disk, so that memory does not grow with it."""

    def __init__(self, path: Path, keep: bool) -> None:
        self._path, self._checksum = path, checksum_of(path)
        self._data = path.read_bytes() if keep or path.stat().st_size < KEPT_BYTES else None

    def table(self) -> pd.DataFrame:
        data, self._data = self._data, None
        if data is None and not (self._path.is_file() and checksum_of(self._path) == self._checksum):
            raise RunError(
                f"{self._path}: has changed or gone since this batch ended. read_results shows what is there now."
            )
        return read_table(self._path, data)


@dataclass(frozen=True, eq=False, repr=False)
class BatchResult(Reported):
    scenario: Scenario
    summary: pd.DataFrame
    mu0: pd.DataFrame
    failures: pd.DataFrame
    differences: pd.DataFrame | None  # only if the runs were paired
    _setting: Setting
    _runs: StoredRuns
    _times: list[dict[str, Counter[int]]]  # for each row of a short summary, the runs that settled in each time
    _episode: int | None  # the one to show

    @cached_property
    def runs(self) -> pd.DataFrame:
        """A row for each run and episode."""
        return self._runs.table()

    def _in_episode(self, episode: int) -> pd.DataFrame:
        rows = self.summary[self.summary["episode"] == episode]
        if rows.empty:
            raise InputError(f"episode: is {episode}, but no run has that many.")
        return rows

    def figure(self, episode: int | None = None) -> "Figure":
        """The distribution of the times to settle, the share of runs that settled, and means with 95% intervals.

        A paired batch also gets a row of its differences.
        """
        from tvws_abm.results.figures.batch import batch_figure

        if self.summary.empty:
            first = self.failures["error"].iloc[0]
            raise RunError(f"There is nothing to draw, since every run failed. The first: {first}")
        episode = episode or self._episode
        rows = self._in_episode(episode) if episode else self.summary
        times = [self._times[at] for at in rows.index] if self._times else []
        return batch_figure(self._setting.title, rows, times, self.differences)

    def _report(self) -> Report:

        return batch_report(self, self._episode)


_DECIMALS = {"updates": 1, "slots": 1, "mu0": 2, "operator_utility": 2, "mean_user_utility": 4}
_HEADINGS = {
    "updates": "Updates",
    "slots": "Slots",
    "mu0": "μ0",
    "operator_utility": "DO utility",
    "mean_user_utility": "Mean SU utility",
}


def batch_report(result: BatchResult, episode: int | None = None) -> Report:
    """With varied keys, each episode that is shown has tables of its own, with a row for each combination."""
    summary, keys = result.summary, swept_keys(result.summary)
    if len(result.failures):
        yield f"{len(result.failures):,} runs failed, and are left out. The first: {result.failures['error'].iloc[0]}"
    if summary.empty:
        return
    runs = summary["runs"][summary["episode"] == 1].sum()
    yield f"{result.scenario.name}: {runs:,} runs. ± is the 95% interval of a mean."
    yield from result._setting.lines
    if (summary["settled_share"] < 1).any():
        yield "Some runs were cut off at users.max_rounds. Updates and slots are of the settled runs alone."
    last = int(summary["episode"].max())
    if not keys and episode is None:
        yield from _tables(summary, result.mu0, ["episode"])
        return
    for number in [episode] if episode else range(1, last + 1) if last <= 2 else (1, last):
        yield from ("", f"Episode {number} of {last}")
        own = result._in_episode(number)
        yield from _tables(own, result.mu0[result.mu0["episode"] == number], keys or ["episode"])
        if result.differences is not None and len(result.differences):
            first = ", ".join(f"{key} = {summary[key].iloc[0]}" for key in keys)
            yield from ("", f"Difference from {first}, run by run:")
            rows = result.differences[result.differences["episode"] == number].to_dict("records")
            cells = ([*_labels(row, keys), *(_mean(row, measure) for measure in _HEADINGS)] for row in rows)
            yield Table([*_headings(keys), *_HEADINGS.values()], cells, labels=len(keys))
    if episode is None and last > 2:
        yield from ("", "summary.csv has every episode, and --episode N shows any one.")


def _headings(keys: list[str]) -> list[str]:
    short = ["Ep." if key == "episode" else key.rpartition(".")[2] for key in keys]
    return [key if short.count(name) > 1 else name for key, name in zip(keys, short, strict=True)]


def _labels(row: dict[str, Any], keys: list[str]) -> list[str]:
    texts = (value_label(key, row[key]) if isinstance(row[key], float) else str(row[key]) for key in keys)
    # Long values, such as paths and events, mostly differ at the end. Cuts fall between words, so no number is split.
    return [
        text if len(text) <= 40 else f"{text[:12].rpartition(' ')[0]} … {text[-27:].split(' ', 1)[-1]}".lstrip()
        for text in texts
    ]


def _tables(summary: pd.DataFrame, mu0: pd.DataFrame, keys: list[str]) -> Report:
    rows, headings = summary.to_dict("records"), _headings(keys)
    bounds = {
        name: label for name, label in (("linear_bound", "(2T−1)N"), ("bound", "N(N+1)")) if summary[name].notna().any()
    }
    times = (
        [*_labels(row, keys), _percent(row["settled_share"])]
        + [cell for measure in ("updates", "slots") for cell in _times(row, measure)]
        + [_whole(row[name]) for name in bounds]
        for row in rows
    )
    stats = [
        f"{label}\nmean" if stat == "mean" else stat
        for label in ("Updates", "Slots")
        for stat in ("mean", "median", "95th", "max")
    ]
    yield ""
    yield Table(
        [*headings, "Settled", *stats, *(f"Bound\n{label}" for label in bounds.values())], times, labels=len(keys)
    )
    sizes = (_distribution(group) for _, group in mu0.groupby([*swept_keys(mu0), "episode"], sort=False))
    outcomes = (
        [
            *_labels(row, keys),
            _percent(row["nash_share"]),
            size,
            _mean(row, "operator_utility"),
            _mean(row, "mean_user_utility"),
        ]
        for row, size in zip(rows, sizes, strict=True)
    )
    yield ""
    yield Table([*headings, "Nash", "μ0", "DO utility", "Mean SU utility"], outcomes, labels=len(keys))


def _percent(share: float) -> str:
    """Never 100% unless it is all, nor 0% unless it is none."""
    return f"{share:.0%}" if share in (0, 1) or 0.01 <= share <= 0.99 else "<1%" if share < 0.01 else ">99%"


def _whole(value: float) -> str:
    return "–" if pd.isna(value) else f"{value:,.0f}"


def _times(row: dict[str, Any], measure: str) -> list[str]:
    return [_mean(row, measure), *(_whole(row[f"{measure}_{stat}"]) for stat in ("median", "p95", "max"))]


def _mean(row: dict[str, Any], measure: str) -> str:
    mean, decimals = row[f"{measure}_mean"], _DECIMALS[measure]
    half = row[f"{measure}_ci_high"] - mean
    return "–" if pd.isna(mean) else amount(mean, decimals) + ("" if pd.isna(half) else f" ± {half:,.{decimals}f}")


def _distribution(rows: pd.DataFrame) -> str:
    if len(rows) > 2:
        return f"{rows['mu0'].iloc[0]:,} to {rows['mu0'].iloc[-1]:,}"
    return ", ".join(f"{row.mu0:,}" + f" ({_percent(row.share)})" * (len(rows) > 1) for row in rows.itertuples())
