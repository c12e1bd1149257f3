"""Statistics over runs, in one pass over the stored rows and in memory that does not grow with their number."""

from collections import Counter
from collections.abc import Iterator
from itertools import islice
from math import nan, sqrt
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from tvws_abm.experiments.batches.lines import READERS, RUN_COLUMNS, split_row
from tvws_abm.experiments.batches.store import Store

_AVERAGED = ("updates", "slots", "mu0", "operator_utility", "mean_user_utility", "welfare", "regret")
_COUNTED = ("updates", "slots", "mu0", "users", "nash", "settled")
_ROWS_AT_A_TIME = 5000


def mean_interval(mean: float, std: float, n: int) -> tuple[float, float]:
    """Student's 95% confidence interval for a mean."""
    half = float(stdtrit(n - 1, 0.975)) * std / sqrt(n) if n > 1 else nan
    return mean - half, mean + half


def _quantile(counts: Counter[int], share: float) -> float:
    """As `numpy.quantile` would give it on the values themselves."""
    values = sorted(counts)
    ranks = np.cumsum([counts[value] for value in values])
    whole, part = divmod(share * (ranks[-1] - 1), 1)
    below, above = (values[np.searchsorted(ranks, min(rank, ranks[-1] - 1), "right")] for rank in (whole, whole + 1))
    return float(below + part * (above - below))


class _Tally:
    """One combination's episodes."""

    def __init__(self, episodes: int) -> None:
        self.episodes, self.runs = episodes, 0
        self.counts = {name: [Counter[int]() for _ in range(episodes)] for name in _COUNTED}
        # Sums are of the differences from the first run, so a constant has its exact mean and no spread.
        self.first, self.sums, self.squares = np.zeros((3, episodes, len(_AVERAGED)))

    def add(self, lines: list[bytes]) -> None:
        columns = dict(zip(RUN_COLUMNS, zip(*(split_row(line)[1] for line in lines), strict=True), strict=True))
        values = np.array([list(map(float, columns[name])) for name in _AVERAGED]).T.reshape(-1, *self.sums.shape)
        if not self.runs:
            self.first = values[0]
        self.runs += len(values)
        self.sums += (values - self.first).sum(axis=0)
        self.squares += ((values - self.first) ** 2).sum(axis=0)
        for name, counters in self.counts.items():
            for episode, counter in enumerate(counters):
                counter.update(map(READERS[name], columns[name][episode :: self.episodes]))

    def rows(self) -> Iterator[dict[str, Any]]:
        n = self.runs
        means = self.first + self.sums / n
        stds = np.sqrt(np.maximum(self.squares - self.sums**2 / n, 0) / (n - 1 or nan))
        for at in range(self.episodes):
            users = max(self.counts["users"][at])
            row = {
                "episode": at + 1,
                "runs": n,
                "bound": users * (users + 1),
                "nash_share": self.counts["nash"][at][True] / n,
            }
            for name, mean, std in zip(_AVERAGED, means[at].tolist(), stds[at].tolist(), strict=True):
                low, high = mean_interval(mean, std, n)
                stats = {"mean": mean, "std": std, "ci_low": low, "ci_high": high}
                if name in _COUNTED:
                    counts = self.counts[name][at]
                    stats |= {"median": _quantile(counts, 0.5), "p95": _quantile(counts, 0.95), "max": max(counts)}
                row |= {f"{name}_{stat}": value for stat, value in stats.items()}
            yield row | {"settled_share": self.counts["settled"][at][True] / n}


def summarize(store: Store) -> dict[str, pd.DataFrame]:
    """A row for each combination and episode, and the distribution of μ0 in each."""
    keys, summary, distribution = store.experiment.columns, [], []
    for index, combination in enumerate(store.experiment.combinations):
        tally, lines = _Tally(combination.episodes), store.lines(index)
        while block := list(islice(lines, max(_ROWS_AT_A_TIME // tally.episodes, 1) * tally.episodes)):
            tally.add(block)
        if tally.runs:
            summary += [dict(zip(keys, combination.cells, strict=True)) | row for row in tally.rows()]
        for episode, counts in enumerate(tally.counts["mu0"], 1):
            distribution += [(*combination.cells, episode, mu0, n, n / tally.runs) for mu0, n in sorted(counts.items())]
    return {
        "summary": pd.DataFrame(summary, columns=None if summary else [*keys, "episode", "runs"]),
        "mu0": pd.DataFrame(distribution, columns=[*keys, "episode", "mu0", "runs", "share"]),
    }
