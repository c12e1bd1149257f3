"""The figures that `tune` reports, all from runs of the engines on fresh markets."""

from collections.abc import Sequence
from itertools import groupby
from statistics import fmean
from typing import Any

import numpy as np
import pandas as pd

from tvws_abm.experiments.batches.statistics import mean_interval
from tvws_abm.experiments.tuning.markets import Markets
from tvws_abm.experiments.tuning.search import Offers, Posted
from tvws_abm.results.tuning import Sources, by_run
from tvws_abm.simulation.doubt import timeline_of_a_run
from tvws_abm.text.progress import Progress
from tvws_abm.theory.exact import exact
from tvws_abm.theory.market import usable

MEANS = ("operator_utility", "mean_user_utility", "welfare", "mu0")
RESAMPLES = 999  # for the interval of a difference of percentiles
CURVE_FEES, CURVE_RUNS = 12, 32  # for the profit against the fee


def offer_table(reported: dict[str, Posted], runs: pd.DataFrame, field: str, reporters: Sequence[str]) -> pd.DataFrame:
    """offers.csv."""
    table, values = pd.DataFrame(reported.values(), list(reported), dtype=float), by_run(runs, field)
    table["mean"] = values.mean()
    table["ci_low"], table["ci_high"] = mean_interval(values.mean(), values.std(), len(values))
    table["p05"], table["p95"] = values.quantile(0.05), values.quantile(0.95)
    table["loss_share"] = (by_run(runs, "operator_utility") < 0).mean()
    for name in (*MEANS, *reporters):
        table[name] = by_run(runs, name).mean()
    return table.rename_axis("offer").reset_index()


def difference(ours: pd.Series, theirs: pd.Series, percentile: float | None) -> tuple[float, float, float]:
    """Of the means or of a percentile, with its 95% interval, for runs that are paired."""
    if percentile is None:
        gains = ours - theirs
        return gains.mean(), *mean_interval(gains.mean(), gains.std(ddof=1), len(gains))

    def gain(runs: Any) -> float:
        return float(
            np.percentile(ours.to_numpy()[runs], percentile) - np.percentile(theirs.to_numpy()[runs], percentile)
        )

    rng = np.random.default_rng(0)
    low, high = np.quantile([gain(rng.integers(len(ours), size=len(ours))) for _ in range(RESAMPLES)], [0.025, 0.975])
    return gain(slice(None)), low, high


def along_the_fee(markets: Markets, offers: Offers, reported: dict[str, Posted], progress: Progress) -> pd.DataFrame:
    """fees.csv: each offer's profit at other fees, with the next ones up among them."""
    points: list[tuple[str, Posted]] = []
    for name, (reserved, fee, cutoff) in reported.items():
        end = 1.4 * fee if fee > offers.fee_min else offers.fee_min + 0.1 * (offers.fee_max - offers.fee_min)
        others = [*np.linspace(offers.fee_min, end, CURVE_FEES), fee + offers.fee_step, fee + 2 * offers.fee_step]
        fees = sorted({fee, *(offers.nearest(reserved, other, cutoff).fee for other in others)})
        points += [(name, Posted(reserved, other, cutoff)) for other in fees]
    played = markets.play([offer for _, offer in points], range(min(len(markets.seeds), CURVE_RUNS)), progress)
    profits = by_run(played, "operator_utility")
    table = pd.DataFrame({"offer": [name for name, _ in points], "fee": [float(offer.fee) for _, offer in points]})
    return table.assign(runs=len(profits), mean=profits.mean(), p05=profits.quantile(0.05), p95=profits.quantile(0.95))


def sources_of_profit(runs: pd.DataFrame, markets: Markets) -> Sources:
    """From one offer's runs. Only a fee can cost a user more than it gets: nobody buys a plan at a loss."""
    margins, overpaid = [], []
    for run, rows in groupby(runs.itertuples(), lambda row: row.run):
        timeline = timeline_of_a_run(markets.scenario_of(run - 1), markets.seeds[run - 1])
        for row in rows:
            market = timeline.at(row.episode).pricing.market
            share = float(usable(row.reserved, row.mu0, market.max_bandwidth)) / max(row.mu0, 1)
            margins.append(row.mu0 * row.fee - float(market.cost(exact(row.reserved))))
            overpaid.append(np.maximum(row.fee - share * np.array(market.types, float), 0) @ row.registered_by_type)
    return Sources(fmean(margins), fmean(overpaid))
