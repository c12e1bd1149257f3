"""What `policy: learn` realizes, as a share of what `optimize` does on the same seeds, with the optimal contract."""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks.measure import report
from tvws_abm import MarketView, Offer, Policy, batch, load_scenario
from tvws_abm.studies.batch.statistics import mean_interval
from tvws_abm.theory.game import Game
from tvws_abm.theory.payoffs import Payoffs
from tvws_abm.theory.search import Surface

COUNTS = {n: load_scenario(f"distr{n}").to_dict()["users"]["counts"] for n in range(1, 6)}
CHANGE_AT = 31


def utilities(policy: str | Policy, runs: int, changes: dict[str, Any]) -> pd.DataFrame:
    """Realized utility, with a row for each episode and a column for each run."""
    own = policy if isinstance(policy, Policy) else None
    scenario = load_scenario("learning").replace(changes | ({} if own else {"operator.policy": policy}))
    return batch(scenario, runs, policy=own).runs.pivot(index="episode", columns="run", values="operator_utility")


def shares(policy: str, runs: int, changes: dict[str, Any]) -> pd.Series:
    """In percent, for each run, from episode 15 on."""
    return 100 * utilities(policy, runs, changes).loc[15:].sum() / utilities("optimize", runs, changes).loc[15:].sum()


def steady_markets() -> None:
    for n, counts in COUNTS.items():
        lasting = shares("learn", 1, {"users.counts": counts, "episodes": 300}).min()
        detail = f"{lasting:.1f}% over episodes 15–300"
        report(
            f"Distr. {n}: % over episodes 15–30, worst of 20 runs",
            shares("learn", 20, {"users.counts": counts}).min(),
            detail,
        )
    drawn = shares("learn", 100, {"users.shares": "random"})
    detail = f"worst {drawn.min():.1f}%, mean {drawn.mean():.1f}%"
    report("Random distributions, of 100, at 97% or more", (drawn >= 97).sum(), detail)


def changed_markets() -> None:
    for before, after in ((3, 2), (2, 3)):
        event = {"episode": CHANGE_AT, "set": {"users.counts": COUNTS[after]}}
        changes = {"users.counts": COUNTS[before], "episodes": CHANGE_AT + 29, "events": [event]}
        share = (utilities("learn", 20, changes) / utilities("optimize", 20, changes)).min(axis=1).loc[CHANGE_AT:]
        last_below = max(share.index[share < 0.95], default=CHANGE_AT - 1)
        detail = f"worst of 20 runs; {share.iloc[15:].mean():.1%} over the 15 episodes after those 15"
        report(
            f"Distr. {before} to {after}: episodes until it stays at 95% or more", last_below - CHANGE_AT + 1, detail
        )


def _interval(values: pd.Series) -> str:
    low, high = mean_interval(values.mean(), values.std(), len(values))
    return f"{values.mean():.1f} ± {(high - low) / 2:.1f}"


class Constant(Policy):
    def __init__(self, offer: Offer) -> None:
        self.kept = offer

    def offer(self, view: MarketView) -> Offer:
        return self.kept


def best_constant(counts: list[int]) -> Constant:
    """The prices with the best mean forecast over markets drawn from the long-run shares, and the menu for those.

    Under turnover each type's users are Poisson around its count. These draws share nothing with the runs. The
    forecast is the one that `optimize` uses: on realized utility, free registration would beat both (see model.md).
    """
    pricing = load_scenario("learning").timeline.at(1).pricing
    markets, rule = np.random.default_rng(0).poisson(counts, (1000, len(counts))), pricing.game(tuple(counts)).rule
    games = (Game(pricing.market, tuple(drawn), rule) for drawn in markets.tolist())
    mean = np.mean([Surface(pricing, game).utility() for game in games], axis=0)
    prices = pricing.grid.prices(int(np.argmax(mean)))
    return Constant(Offer(*prices, cutoff=Payoffs(pricing.game(tuple(counts)), prices).lowest_served(sum(counts))))


def turnover() -> None:
    print("10% turnover, episodes 15–30, 100 runs; mean utility ± 95% interval, and % of optimize")
    for n, counts in COUNTS.items():
        changes = {"users.counts": counts, "turnover.leave": 0.1}
        policies: dict[str, str | Policy] = {name: name for name in ("optimize", "learn", "fixed")}
        policies["best constant"] = best_constant(counts)
        earned = {name: utilities(policy, 100, changes).loc[15:].mean() for name, policy in policies.items()}
        cells = [
            f"{name} {_interval(runs)} ({_interval(100 * runs / earned['optimize'])}%)" for name, runs in earned.items()
        ]
        print(f"  Distr. {n}: {'; '.join(cells)}", flush=True)


if __name__ == "__main__":
    steady_markets()
    changed_markets()
    turnover()
