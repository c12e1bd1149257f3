"""The tables of a batch, and its report."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from tvws_abm.errors import InputError, RunError
from tvws_abm.market.episode import MARKET_WELFARE
from tvws_abm.results.market import StudySetting
from tvws_abm.results.reading import read_table
from tvws_abm.results.tables import checksum_of, swept_keys
from tvws_abm.results.words import MEASURES, Measure, measure_for, span_of_sizes, undefined_in_words, value_label
from tvws_abm.scenario.loading import Scenario
from tvws_abm.text.layout import Report, Reported, Table, amount

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KEPT_BYTES = 20_000_000  # a smaller runs.csv is held in memory

SummaryRow = dict[str, Any]
Measures = dict[str, Measure]  # by the name that starts their columns, as in `slots_mean`

_TIMES = {name: MEASURES[name] for name in ("updates", "slots")}
_REPORTED = {name: MEASURES[name] for name in ("operator_utility", "mean_user_utility")}
_WITH_WELFARE = _REPORTED | {"welfare": MEASURES["welfare"]}
_DRAWN = {name: MEASURES[name] for name in ("mu0", "operator_utility", "mean_user_utility", "welfare", "regret")}
_BOUNDS = {"linear_bound": "(2T−1)N", "bound": "N(N+1)", "neighbor_bound": "3E+N"}


class StoredRuns:
    """runs.csv as it was when the batch ended.

    A large file stays on disk, so that memory does not grow with it. With `keep`, which is for a folder that is about
    to be deleted, it is held in memory whatever its size.
    """

    def __init__(self, path: Path, keep: bool) -> None:
        self._path = path
        self._checksum = checksum_of(path)
        self._data: bytes | None = None
        if keep or path.stat().st_size < KEPT_BYTES:
            self._data = path.read_bytes()

    def table(self) -> pd.DataFrame:
        """The runs as a DataFrame. A file that was left on disk is refused if it has changed since."""
        data = self._data
        self._data = None  # the caller keeps the table, so the bytes can go
        if data is None and not (self._path.is_file() and checksum_of(self._path) == self._checksum):
            raise RunError(
                f"{self._path}: has changed or gone since this batch ended. read_results shows what is there now."
            )
        return read_table(self._path, data)


@dataclass(frozen=True, eq=False, repr=False)
class BatchResult(Reported):
    """What `batch` returns: its tables, its report and its figure."""

    scenario: Scenario
    summary: pd.DataFrame
    mu0: pd.DataFrame
    failures: pd.DataFrame
    differences: pd.DataFrame | None  # only if the runs were paired
    _setting: StudySetting
    _runs: StoredRuns
    # For each row of the summary, how many runs settled after each number of "updates" and of "slots".
    _times: list[dict[str, Counter[int]]]  # empty if the summary is long
    _episode: int | None  # the episode that the report and the figure show, if the caller chose one
    _undefined: dict[str, int]  # for each reporter, in how many episodes it gave no number

    @cached_property
    def runs(self) -> pd.DataFrame:
        """A row for each run and episode."""
        return self._runs.table()

    def _and_reporters(self, measures: Measures) -> Measures:
        """These measures, followed by one for each of the caller's reporters."""
        if MARKET_WELFARE in self._undefined:  # it is read beside the welfare
            measures = measures | {"welfare": MEASURES["welfare"]}
        return measures | {name: measure_for(name) for name in self._undefined}

    def _in_episode(self, episode: int) -> pd.DataFrame:
        """The summary's rows for one episode."""
        rows = self.summary[self.summary["episode"] == episode]
        if rows.empty:
            raise InputError(f"episode: is {episode}, but no run has that many.")
        return rows

    def figure(self, episode: int | None = None) -> "Figure":
        """The distribution of the times to settle, the share of runs that settled, and means with 95% intervals.

        A paired batch also gets a row of its differences. What hardly varies is said in words, and not drawn.
        """
        from tvws_abm.results.figures.plotting import in_currency
        from tvws_abm.studies.batch.figure import batch_figure

        if self.summary.empty:
            first = self.failures["error"].iloc[0]
            raise RunError(f"There is nothing to draw, since every run failed. The first: {first}")
        episode = episode or self._episode
        rows = self._in_episode(episode) if episode else self.summary
        times = [self._times[index] for index in rows.index] if self._times else []
        figure = batch_figure(self._setting.title, rows, times, self.differences, self._and_reporters(_DRAWN))
        return in_currency(figure, self._setting.currency)

    def _report(self) -> Report:
        """The report. With varied keys, each episode shown has tables of its own, with a row for each combination."""
        summary = self.summary
        failures = self.failures
        keys = swept_keys(summary)
        if len(failures):
            yield f"{len(failures):,} runs failed, and are left out. The first: {failures['error'].iloc[0]}"
        if summary.empty:
            return
        runs = summary["runs"][summary["episode"] == 1].sum()
        yield f"{self.scenario.name}: {runs:,} runs. ± is the 95% interval of a mean."
        yield from self._setting.lines
        if (summary["settled_share"] < 1).any():
            yield "Some runs were cut off at users.max_rounds. Updates and slots are of the settled runs alone."
        for name, episodes in self._undefined.items():
            if episodes:
                yield undefined_in_words(name, episodes, summary["runs"].sum()) + " Its statistics leave those out."
        last = int(summary["episode"].max())
        if self._episode:
            yield from self._episode_report(self._episode, last)
        elif not keys:
            yield ""
            yield _time_table(summary, ["episode"])
            yield ""
            yield _outcome_table(summary, self.mu0, ["episode"], self._and_reporters(_REPORTED))
        else:
            for episode in sorted({1, last}):
                yield from self._episode_report(episode, last)
            if last > 2:
                yield ""
                yield "summary.csv has every episode, and --episode N shows any one."

    def _episode_report(self, episode: int, last: int) -> Report:
        """One episode's tables, with a row for each combination."""
        rows = self._in_episode(episode)
        keys = swept_keys(self.summary) or ["episode"]
        # A sweep over prices or the market leads with the outcomes. Any other sweep leads with convergence.
        is_about_outcomes = any(key.partition(".")[0] in ("operator", "market", "params") for key in keys)
        reported = self._and_reporters(_WITH_WELFARE if is_about_outcomes else _REPORTED)
        times = _time_table(rows, keys)
        outcomes = _outcome_table(rows, self.mu0[self.mu0["episode"] == episode], keys, reported)
        tables = [outcomes, times] if is_about_outcomes else [times, outcomes]
        yield ""
        yield f"Episode {episode} of {last}"
        for table in tables:
            yield ""
            yield table
        if self.differences is not None and len(self.differences):
            first = ", ".join(f"{key} = {self.summary[key].iloc[0]}" for key in keys)
            yield ""
            yield f"Difference from {first}, run by run:"
            rows = self.differences[self.differences["episode"] == episode]
            yield _difference_table(rows, keys, _TIMES | {"mu0": MEASURES["mu0"]} | reported)


def _time_table(summary: pd.DataFrame, keys: list[str]) -> Table:
    """The share of runs that settled, the updates and slots that they took, and the bounds that hold."""
    spread = {"median": "median", "p95": "95th", "max": "max"}
    bounds = {name: formula for name, formula in _BOUNDS.items() if name in summary and summary[name].notna().any()}
    headings = ["Settled"]
    for measure in _TIMES.values():
        headings += [f"{measure.heading}\nmean", *spread.values()]
    headings += [f"Bound\n{formula}" for formula in bounds.values()]

    def cells(row: SummaryRow) -> list[str]:
        texts = [_percent(row["settled_share"])]
        for name, measure in _TIMES.items():
            texts += [_mean(row, name, measure), *(_whole(row[f"{name}_{stat}"]) for stat in spread)]
        return texts + [_whole(row[name]) for name in bounds]

    return _table(summary, keys, headings, cells)


def _outcome_table(summary: pd.DataFrame, mu0: pd.DataFrame, keys: list[str], measures: Measures) -> Table:
    """The share of runs that ended in a Nash equilibrium, their μ0, and the means of these measures."""
    sizes = [_distribution(rows) for _, rows in mu0.groupby([*swept_keys(mu0), "episode"], sort=False)]
    return _table(
        summary.assign(sizes=sizes),
        keys,
        ["Nash", "μ0", *(measure.heading for measure in measures.values())],
        lambda row: [_percent(row["nash_share"]), row["sizes"], *_means(row, measures)],
    )


def _difference_table(differences: pd.DataFrame, keys: list[str], measures: Measures) -> Table:
    headings = [measure.heading for measure in measures.values()]
    return _table(differences, keys, headings, lambda row: _means(row, measures))


def _table(rows: pd.DataFrame, keys: list[str], headings: list[str], cells: Callable[[SummaryRow], list[str]]) -> Table:
    """A table in which each row has its values of the keys, and then its `cells`."""
    texts = ([*(_label(key, row[key]) for key in keys), *cells(row)] for row in rows.to_dict("records"))
    return Table([*_headings(keys), *headings], texts, labels=len(keys))


def _headings(keys: list[str]) -> list[str]:
    """The keys' headings: each key's last part, unless two keys share that."""
    short = ["Ep." if key == "episode" else key.rpartition(".")[2] for key in keys]
    return [key if short.count(name) > 1 else name for key, name in zip(keys, short, strict=True)]


def _label(key: str, value: object) -> str:
    """A key's value for a table, shortened to about 40 characters."""
    text = value_label(key, value) if isinstance(value, float) else str(value)
    if len(text) <= 40:
        return text
    # Long values, such as paths and events, mostly differ at the end. Cuts fall between words, so no number is split.
    return f"{text[:12].rpartition(' ')[0]} … {text[-27:].split(' ', 1)[-1]}".lstrip()


def _percent(share: float) -> str:
    """A share as a percentage. It is never rounded to 100% or to 0%."""
    if 0 < share < 0.01:
        return "<1%"
    if 0.99 < share < 1:
        return ">99%"
    return f"{share:.0%}"


def _whole(value: float) -> str:
    return "–" if pd.isna(value) else f"{value:,.0f}"


def _mean(row: SummaryRow, name: str, measure: Measure) -> str:
    """A mean, with ± half its 95% interval if it has one."""
    mean = row[f"{name}_mean"]
    high = row[f"{name}_ci_high"]
    if pd.isna(mean):
        return "–"
    text = amount(mean, measure.decimals)
    if pd.isna(high):
        return text
    return f"{text} ± {high - mean:,.{measure.decimals}f}"


def _means(row: SummaryRow, measures: Measures) -> list[str]:
    return [_mean(row, name, measure) for name, measure in measures.items()]


def _distribution(rows: pd.DataFrame) -> str:
    """The values that μ0 took, in words. Exactly two are given with their shares, and more than two as a range."""
    if len(rows) == 2:
        return ", ".join(f"{row.mu0:,} ({_percent(row.share)})" for row in rows.itertuples())
    return span_of_sizes(rows["mu0"].iloc[0], rows["mu0"].iloc[-1])
