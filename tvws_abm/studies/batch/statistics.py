"""Statistics over runs, in one pass over the stored rows. Single values are kept only where percentiles need them."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator
from itertools import accumulate, islice
from math import isnan, nan
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tvws_abm.market.doubt import timeline_of_a_run
from tvws_abm.market.neighbors import neighbor_bound
from tvws_abm.market.population import each_episode
from tvws_abm.results.tables import mean_interval
from tvws_abm.scenario.traits import PRICE_LIST
from tvws_abm.studies.batch.experiment import Combination, Experiment
from tvws_abm.studies.batch.journal import columns_of, run_columns
from tvws_abm.studies.batch.store import Store
from tvws_abm.studies.batch.trace import TRACE_COLUMNS, TraceFile
from tvws_abm.theory.exact import Floats
from tvws_abm.theory.game import linear_bound, quadratic_bound

AVERAGED = ("updates", "slots", "mu0", "operator_utility", "mean_user_utility", "welfare", "regret")
PRICES = ("reserved", "fee")  # averaged too, in later columns
_TIMES = ("updates", "slots")  # left out for a run that did not settle
_COUNTED = (*_TIMES, "mu0")  # whole numbers, whose quantiles come from counting the runs with each value
_READ = ("run", "users", "nash", "cycle_period", "cycle_mu0_min", "cycle_mu0_max", *AVERAGED, *PRICES)
_OF_CYCLES = {  # the summary's columns on cycles, each with its field and a function that passes over NaN
    "cycle_period_low": ("cycle_period", np.fmin),
    "cycle_period_high": ("cycle_period", np.fmax),
    "cycle_mu0_low": ("cycle_mu0_min", np.fmin),
    "cycle_mu0_high": ("cycle_mu0_max", np.fmax),
}
_QUANTILES = {"median": 0.5, "p95": 0.95}
_MORE_QUANTILES = {"p05": 0.05, "p25": 0.25, "p75": 0.75}
HERDED = "users herded"  # in a block. No reporter can have this name
ROWS_AT_A_TIME = 5000
MOST_CURVES = 7  # if the summary has at most this many rows, the whole distribution of the times is kept, to be drawn

Times = list[dict[str, Counter[int]]]  # for each row of the summary, how many runs took each number of updates or slots


def blocks(store: Store, combination: Combination, names: tuple[str, ...] = _READ) -> Iterator[dict[str, Floats]]:
    """Yield a combination's finished runs, some thousands of rows at a time.

    A block has an array of runs × episodes for `settled`, `HERDED`, each reporter, and each of the `names`.
    What is no result is NaN: the times where users did not settle, and μ0 and the reporters where they herded.
    """
    reporters = store.experiment.own.columns
    wanted = {*names, *_COUNTED, "settled", "operator_utility", *reporters}
    lines = store.lines(combination.number)
    episodes = combination.episodes
    while block := list(islice(lines, max(ROWS_AT_A_TIME // episodes, 1) * episodes)):
        cells = columns_of(combination, block, run_columns(store.experiment))
        columns = {name: _numbers(name, cells[name]).reshape(-1, episodes) for name in wanted}
        herded = np.isnan(columns["operator_utility"])  # as `has_herded` tells for one row
        for name in _TIMES:
            columns[name][columns["settled"] == 0] = nan
        for name in ("mu0", *reporters):
            columns[name][herded] = nan
        yield columns | {HERDED: herded.astype(float)}


def _numbers(name: str, cells: list[bytes]) -> Floats:
    """A column's cells, with 1 for true and NaN for an empty one."""
    if name in ("nash", "settled"):
        return np.array([cell == b"True" for cell in cells], dtype=float)
    return np.array([float(cell or b"nan") for cell in cells])


class Moments:
    """The mean and spread of each measure in each episode. NaN marks a value that does not count."""

    def __init__(self, episodes: int, names: tuple[str, ...]) -> None:
        self.names = names
        # Sums are of the differences from the first value, so a constant has its exact mean and no spread.
        self.n, self.sums, self.squares = np.zeros((3, episodes, len(names)))
        self.first = np.full_like(self.n, nan)

    def add(self, values: Floats) -> None:
        """Add some runs to the sums. `values` is an array of runs × episodes × measures."""
        known = ~np.isnan(values)
        first_known = np.take_along_axis(values, known.argmax(0)[None], 0)[0]
        self.first = np.where(self.n > 0, self.first, first_known)
        deviations = np.where(known, values - self.first, 0)
        self.n += known.sum(axis=0)
        self.sums += deviations.sum(axis=0)
        self.squares += (deviations**2).sum(axis=0)

    def by_episode(self) -> Iterator[dict[str, dict[str, float]]]:
        """For each episode and measure, the summary's columns for the mean, the spread and the 95% interval."""
        n = np.where(self.n > 0, self.n, nan)
        # Regret gets statistics only if every run with a profit has it. It is known only in runs that happen to be the
        # paper's market, and those are no fair sample.
        regret, profit = map(self.names.index, ("regret", "operator_utility"))
        n[n[:, regret] < n[:, profit], regret] = nan
        mean = self.first + self.sums / n
        std = np.sqrt(np.maximum(self.squares - self.sums**2 / n, 0) / np.where(n > 1, n - 1, nan))
        for episode in np.stack([mean, std, *mean_interval(mean, std, self.n)], axis=-1).tolist():
            columns = {}
            for name, stats in zip(self.names, episode, strict=True):
                headings = (f"{name}_{stat}" for stat in ("mean", "std", "ci_low", "ci_high"))
                columns[name] = dict(zip(headings, stats, strict=True))
            yield columns


def measures(block: dict[str, Floats], names: tuple[str, ...]) -> Floats:
    """These columns of a block, as one array of runs × episodes × measures."""
    # The order in memory decides the order of summation, and so a mean's last digit.
    return np.array([block[name].ravel() for name in names]).T.reshape(*block["run"].shape, -1)


def _quantiles(name: str, counts: Counter[Any], shares: dict[str, float]) -> dict[str, float]:
    """Quantiles from how often each value occurs, as `numpy.quantile` would give them on the values themselves."""
    values = sorted(counts)
    if not values:
        return {f"{name}_{stat}": nan for stat in shares}
    ranks = list(accumulate(counts[value] for value in values))  # how many runs have each value or a lower one
    last = ranks[-1] - 1
    found = {}
    for stat, share in shares.items():
        whole, part = divmod(share * last, 1)
        below = values[bisect_right(ranks, min(whole, last))]
        above = values[bisect_right(ranks, min(whole + 1, last))]
        found[f"{name}_{stat}"] = below + part * (above - below)
    return found


def _bad_and_good(utilities: Floats) -> Floats:
    """The 5th and the 95th percentile in each episode, of the runs that have a utility."""
    found: Floats = np.quantile(utilities, [0.05, 0.95], axis=0)
    is_known = ~np.isnan(utilities)
    partly = is_known.any(axis=0) & ~is_known.all(axis=0)
    if partly.any():  # only there, since this function is slow, and warns if nothing is known
        found[:, partly] = np.nanquantile(utilities[:, partly], [0.05, 0.95], axis=0)
    return found


class _Endings:
    """How one combination's runs ended, in each episode."""

    def __init__(self, episodes: int) -> None:
        self.settled, self.cycled, self.herded = np.zeros((3, episodes))  # each counts runs
        self.extremes = {name: np.full(episodes, nan) for name in _OF_CYCLES}

    def add(self, block: dict[str, Floats]) -> None:
        is_cycle = block["cycle_period"] > 0
        self.settled += block["settled"].sum(axis=0)
        self.cycled += is_cycle.sum(axis=0)
        self.herded += block[HERDED].sum(axis=0)
        for name, (field, extreme) in _OF_CYCLES.items():
            values = np.where(is_cycle, block[field], nan)
            self.extremes[name] = extreme(self.extremes[name], extreme.reduce(values))

    def if_unsettled(self, index: int, runs: int) -> dict[str, float]:
        """The summary's columns on the runs that did not settle in one episode."""
        shares = {
            "cycle_share": self.cycled[index] / runs,
            "cut_off_share": (runs - self.settled[index] - self.cycled[index]) / runs,
            "herd_share": self.herded[index] / runs,
        }
        return shares | {name: values[index] for name, values in self.extremes.items()}


class _Tally:
    """Gathers one combination's runs, block by block, into its rows of the summary."""

    def __init__(self, combination: Combination, reporters: tuple[str, ...]) -> None:
        self.combination = combination
        self.runs = 0
        self.reporters = reporters
        self.moments = Moments(combination.episodes, AVERAGED + PRICES + reporters)
        self.counts = {name: [Counter[Any]() for _ in range(combination.episodes)] for name in _COUNTED + reporters}
        self.utilities: list[Floats] = []  # the operator's utilities, kept whole since too many differ to be counted
        self.endings = _Endings(combination.episodes)
        # For each episode: how many runs ended in an equilibrium, and the most users of any run.
        self.nash, self.users = np.zeros((2, combination.episodes))

    def add(self, block: dict[str, Floats]) -> None:
        self.runs += len(block["run"])
        self.moments.add(measures(block, self.moments.names))
        self.utilities.append(block["operator_utility"])
        self.nash += block["nash"].sum(axis=0)
        self.endings.add(block)
        self.users = np.maximum(self.users, block["users"].max(axis=0))
        for name, counters in self.counts.items():
            for counter, values in zip(counters, block[name].T.tolist(), strict=True):
                defined = [value for value in values if not isnan(value)]
                counter.update(map(int, defined) if name in _COUNTED else defined)

    def rows(self) -> Iterator[dict[str, Any]]:
        """A row of the summary for each episode, without the varied keys."""
        combination = self.combination
        types = combination.types
        has_papers_bounds = combination.traits.is_sure_to_settle and combination.traits.is_papers_market
        p05, p95 = _bad_and_good(np.vstack(self.utilities))
        for index, moments in enumerate(self.moments.by_episode()):
            users = int(self.users[index])
            bound = quadratic_bound(users) if has_papers_bounds else nan
            row = {"episode": index + 1, "runs": self.runs, "bound": bound, "nash_share": self.nash[index] / self.runs}
            for name in AVERAGED:
                row |= moments[name] | self._median_to_max(name, index)
            row["settled_share"] = self.endings.settled[index] / self.runs
            row["linear_bound"] = nan
            if has_papers_bounds and combination.strategic:
                row["linear_bound"] = linear_bound(users, types[min(index, len(types) - 1)])
            for name in _TIMES:
                row |= _quantiles(name, self.counts[name][index], _MORE_QUANTILES)
            row |= {"operator_utility_p05": p05[index], "operator_utility_p95": p95[index]}
            for name in PRICES:
                row |= moments[name]
            row |= self.endings.if_unsettled(index, self.runs)
            for name in self.reporters:
                row |= moments[name] | self._median_to_max(name, index)
            yield row

    def _median_to_max(self, name: str, index: int) -> dict[str, float]:
        """A measure's median, 95th percentile and maximum in one episode, or {} if its values are not counted."""
        if name not in self.counts:
            return {}
        counts = self.counts[name][index]
        return _quantiles(name, counts, _QUANTILES) | {f"{name}_max": max(counts, default=nan)}


def _neighbor_bounds(experiment: Experiment, combination: Combination) -> list[float]:
    """For each episode, the largest 3E + N of any run, or NaN where that bound does not hold."""
    if combination.traits.is_papers_market or not combination.traits.is_sure_to_settle:
        return [nan] * combination.episodes
    scenario = experiment.scenario_for(combination.number)
    most = np.zeros(combination.episodes, dtype=int)
    for seed in map(combination.seed, range(1, experiment.runs + 1)):
        episodes = each_episode(timeline_of_a_run(scenario, seed), seed)
        most = np.maximum(most, [neighbor_bound(neighborhood) for _, neighborhood in episodes])
    return list(most.tolist())


class Statistics(NamedTuple):
    """What a batch's finished runs come to."""

    summary: pd.DataFrame
    mu0: pd.DataFrame
    differences: pd.DataFrame | None  # only if the runs were paired
    trace: pd.DataFrame | None  # only if it was asked for
    times: Times  # empty if the summary has over MOST_CURVES rows
    undefined: dict[str, int]  # for each reporter, in how many episodes it gave no number, though users did not herd
    has_price_list: bool

    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables, by the stems of their files."""
        tables = {"summary": self.summary, "mu0": self.mu0, "differences": self.differences, "trace": self.trace}
        return {name: table for name, table in tables.items() if table is not None}


def summarize(store: Store) -> Statistics:
    """The statistics of each combination and episode, over the finished runs."""
    experiment = store.experiment
    keys = experiment.columns
    undefined = dict.fromkeys(experiment.own.columns, 0)
    summary = []
    distribution = []
    times = []
    has_price_list = any(PRICE_LIST in each.traits.departures for each in experiment.combinations)
    has_neighbor_bound = has_price_list or any(each.traits.is_local for each in experiment.combinations)
    for combination in experiment.combinations:
        bounds = _neighbor_bounds(experiment, combination)
        tally = _Tally(combination, experiment.own.columns)
        for block in blocks(store, combination):
            tally.add(block)
            for name in undefined:
                undefined[name] += int(np.isnan(block[name]).sum() - block[HERDED].sum())
        if not tally.runs:
            continue
        for index, row in enumerate(tally.rows()):
            if has_neighbor_bound:
                row["neighbor_bound"] = bounds[index]
            summary.append(dict(zip(keys, combination.cells, strict=True)) | row)
            sizes = sorted(tally.counts["mu0"][index].items())
            distribution += [(*combination.cells, index + 1, mu0, n, n / tally.runs) for mu0, n in sizes]
            if len(summary) <= MOST_CURVES:
                times.append({name: tally.counts[name][index] for name in _TIMES})
    return Statistics(
        summary=pd.DataFrame(summary, columns=None if summary else [*keys, "episode", "runs"]),
        mu0=pd.DataFrame(distribution, columns=[*keys, "episode", "mu0", "runs", "share"]),
        differences=_differences(store) if experiment.paired else None,
        trace=_trace(experiment, store.traces) if store.traces else None,
        times=times if len(summary) <= MOST_CURVES else [],
        undefined=undefined,
        has_price_list=has_price_list,
    )


def _trace(experiment: Experiment, traces: TraceFile) -> pd.DataFrame:
    """The table trace.csv."""
    labels = []
    parts = []
    for combination in experiment.combinations:
        for episode, columns in enumerate(traces.statistics(combination.number, combination.episodes), 1):
            labels.append((*combination.cells, episode))
            parts.append(columns)
    table = pd.DataFrame(labels, columns=[*experiment.columns, "episode"])
    table = table.loc[table.index.repeat([len(part["slot"]) for part in parts])].reset_index(drop=True)
    return table.assign(**{name: np.concatenate([part[name] for part in parts] or [[]]) for name in TRACE_COLUMNS})


def _paired(
    store: Store, first: Combination, other: Combination, episodes: int, names: tuple[str, ...]
) -> Iterator[Floats]:
    """Yield `other` minus `first` for the runs that finished in both, a block at a time.

    Either may lack some runs, so the next block is read from the side that is behind.
    """

    def runs_and_values(combination: Combination) -> Iterator[tuple[Floats, Floats]]:
        for block in blocks(store, combination):
            yield block["run"][:, 0], measures(block, names)[:, :episodes]

    first_blocks = runs_and_values(first)
    other_blocks = runs_and_values(other)
    first_block = next(first_blocks, None)
    other_block = next(other_blocks, None)
    while first_block and other_block:
        runs, values = first_block
        other_runs, other_values = other_block
        shared, rows, other_rows = np.intersect1d(runs, other_runs, assume_unique=True, return_indices=True)
        if len(shared):
            yield other_values[other_rows] - values[rows]
        if other_runs[-1] < runs[-1]:
            other_block = next(other_blocks, None)
        else:
            first_block = next(first_blocks, None)


def _differences(store: Store) -> pd.DataFrame:
    """The table differences.csv: each combination minus the first, run by run."""
    keys = store.experiment.columns
    first, *others = store.experiment.combinations
    rows = []
    for other in others:
        episodes = min(first.episodes, other.episodes)
        pairs = 0
        moments = Moments(episodes, AVERAGED + PRICES + store.experiment.own.columns)
        for values in _paired(store, first, other, episodes, moments.names):
            moments.add(values)
            pairs += len(values)
        if not pairs:
            continue
        for episode, by_measure in enumerate(moments.by_episode(), 1):
            stats = {name: value for measure in by_measure.values() for name, value in measure.items()}
            rows.append(dict(zip(keys, other.cells, strict=True)) | {"episode": episode, "runs": pairs} | stats)
    return pd.DataFrame(rows, columns=None if rows else [*keys, "episode", "runs"])
