"""A paired batch's comparison: each combination less the first, run by run."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from tvws_abm.experiments.batches.experiment import Combination
from tvws_abm.experiments.batches.store import Store
from tvws_abm.experiments.batches.summary import Floats, Moments, blocks, measures


def _paired(store: Store, first: Combination, other: Combination, episodes: int) -> Iterator[Floats]:
    """Differences for the runs that finished in both. Each side is read on while it lags behind the other."""
    sides = [
        ((block["run"][:, 0], measures(block)[:, :episodes]) for block in blocks(store, c)) for c in (first, other)
    ]
    held = [next(side, None) for side in sides]
    while held[0] and held[1]:
        (runs, values), (other_runs, other_values) = held[0], held[1]
        _, here, there = np.intersect1d(runs, other_runs, assume_unique=True, return_indices=True)
        if len(here):
            yield other_values[there] - values[here]
        lagging = int(other_runs[-1] < runs[-1])
        held[lagging] = next(sides[lagging], None)


def differences(store: Store) -> pd.DataFrame:
    keys, (first, *others), rows = store.experiment.columns, store.experiment.combinations, []
    for other in others:
        episodes, pairs = min(first.episodes, other.episodes), 0
        moments = Moments(episodes)
        for values in _paired(store, first, other, episodes):
            moments.add(values)
            pairs += len(values)
        for episode, by_measure in enumerate(moments.by_episode() if pairs else (), 1):
            stats = {name: value for own in by_measure.values() for name, value in own.items()}
            rows.append(dict(zip(keys, other.cells, strict=True)) | {"episode": episode, "runs": pairs} | stats)
    return pd.DataFrame(rows, columns=None if rows else [*keys, "episode", "runs"])
