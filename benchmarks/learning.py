"""What `policy: learn` realizes, as a share of what `optimize` does on the same seeds, with the optimal contract."""

from typing import Any

import pandas as pd

from benchmarks.measure import report
from tvws_abm import batch, load_scenario
from tvws_abm.experiments.batches.summary import mean_interval

COUNTS = {n: load_scenario(f"distr{n}").to_dict()["users"]["counts"] for n in range(1, 6)}
CHANGE_AT = 31


def utilities(policy: str, runs: int, changes: dict[str, Any]) -> pd.DataFrame:
    """Realized utility, with a row for each episode and a column for each run."""
    scenario = load_scenario("learning").replace(changes | {"operator.policy": policy})
    return batch(scenario, runs).runs.pivot(index="episode", columns="run", values="operator_utility")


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
            least=97,
        )
    drawn = shares("learn", 100, {"users.shares": "random"})
    detail = f"worst {drawn.min():.1f}%, mean {drawn.mean():.1f}%"
    report("Random distributions, of 100, at 97% or more", (drawn >= 97).sum(), detail, least=95)


def changed_markets() -> None:
    for before, after in ((3, 2), (2, 3)):
        event = {"episode": CHANGE_AT, "set": {"users.counts": COUNTS[after]}}
        changes = {"users.counts": COUNTS[before], "episodes": CHANGE_AT + 29, "events": [event]}
        share = (utilities("learn", 20, changes) / utilities("optimize", 20, changes)).min(axis=1).loc[CHANGE_AT:]
        last_below = max(share.index[share < 0.95], default=CHANGE_AT - 1)
        detail = f"worst of 20 runs; {share.iloc[15:].mean():.1%} over the 15 episodes after those 15"
        report(
            f"Distr. {before} to {after}: episodes until it stays at 95% or more",
            last_below - CHANGE_AT + 1,
            detail,
            most=15,
        )


def _interval(values: pd.Series) -> str:
    low, high = mean_interval(values.mean(), values.std(), len(values))
    return f"{values.mean():.1f} ± {(high - low) / 2:.1f}"


def turnover() -> None:
    print("10% turnover, episodes 15–30, 100 runs; mean utility ± 95% interval, and % of optimize")
    for n, counts in COUNTS.items():
        changes = {"users.counts": counts, "turnover.leave": 0.1}
        earned = {policy: utilities(policy, 100, changes).loc[15:].mean() for policy in ("optimize", "learn", "fixed")}
        cells = [
            f"{name} {_interval(runs)} ({_interval(100 * runs / earned['optimize'])}%)" for name, runs in earned.items()
        ]
        print(f"  Distr. {n}: {'; '.join(cells)}", flush=True)


if __name__ == "__main__":
    steady_markets()
    changed_markets()
    turnover()
