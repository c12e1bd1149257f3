"""How good the offers of `tune` are, how long it takes beside differential evolution, and how it scales."""

from functools import partial
from statistics import median
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import differential_evolution

from benchmarks.measure import report, seconds
from tvws_abm import Scenario, batch, load_scenario, tune
from tvws_abm.results.tuning import by_run
from tvws_abm.results.verdicts import difference
from tvws_abm.simulation.offers.space import PostedOffer

NEW = {"episodes": 1, "users.start": "unregistered"}
DOUBT: dict[str, Any] = {"users.demand": (0.9, 1.1), "users.min_gain": (0, 2)}
# The best offers that a separate implementation found, by market and by whether it is in doubt.
KNOWN = {
    ("distr4", False): PostedOffer(6, 0, 9.988),
    ("radio", False): PostedOffer(6, 0, 8.903),
    ("distr4", True): PostedOffer(0, 0, 4.2),
    ("radio", True): PostedOffer(60, 39, None),
    ("distr3", True): PostedOffer(18, 149, 3.2),
}
JUDGED_ON = 2000  # markets
AS_CLOSE = 0.99  # of what the tuned offer earns
PATIENCE = 20  # times as long as tune


def market(name: str, in_doubt: bool) -> Scenario:
    return load_scenario(name).replace(NEW | {"users.type_error": 0.2 if in_doubt else 0})


def profits(scenario: Scenario, prices: dict[str, float], markets: int, seed: int) -> pd.Series:
    """As a user would get them, from a batch. One seed gives the same markets to every offer."""
    posted = scenario.replace({"operator.prices": prices, "seed": seed})
    if not scenario.spec.users.type_error:
        return batch(posted, markets, workers=1).runs["operator_utility"]
    low, high = zip(*DOUBT.values(), strict=True)
    design = pd.DataFrame(np.random.default_rng(seed).uniform(low, high, (markets, 2)).round(5), columns=list(DOUBT))
    return batch(posted, 1, design=design, workers=1).runs["operator_utility"]


def quality() -> None:
    for (name, in_doubt), known in KNOWN.items():
        scenario = market(name, in_doubt)
        tuned = tune(scenario, vary=DOUBT if in_doubt else None, workers=1)
        ours, theirs = (profits(scenario, prices, JUDGED_ON, 99) for prices in (tuned.prices, known.prices()))
        values = by_run(tuned.runs, "operator_utility")
        _, low, high = difference(values["tuned"], values["paper"], None)
        detail = f"{tuned.prices} earns {ours.mean():.1f}, {low:.0f} to {high:.0f} more than the paper's offer"
        label = f"{name} in doubt" if in_doubt else name
        report(f"{label}: % of the best known offer", 100 * ours.mean() / theirs.mean(), detail)


def evolution_seconds(scenario: Scenario, enough: float, markets: int, seed: int, most: float) -> float:
    """Until SciPy's best offer earns `enough` on fresh markets, or inf. Judging it there is not counted."""
    start, reached, judged = perf_counter(), float("inf"), set()

    def offer(x: Any) -> dict[str, float]:
        return PostedOffer(6 * round(x[0]), round(x[1]), round(x[2], 3)).prices()

    def after_a_generation(x: Any, convergence: float) -> bool:
        nonlocal start, reached
        taken = perf_counter() - start
        if (best := str(offer(x))) not in judged and profits(scenario, offer(x), JUDGED_ON, 99).mean() >= enough:
            reached = taken
        judged.add(best)
        start = perf_counter() - taken
        return min(reached, most) <= taken

    differential_evolution(
        lambda x: -profits(scenario, offer(x), markets, seed).mean(),
        [(0, 10), (0, 60), (0.5, 13)],
        integrality=[True, True, False],
        callback=after_a_generation,
        polish=False,
        seed=seed,
    )
    return reached


def against_differential_evolution() -> None:
    scenario = market("radio", in_doubt=True)
    tuning = partial(tune, scenario, vary=DOUBT, workers=1)
    whole, search = seconds(tuning), seconds(partial(tuning, runs=2))
    report("tune, radio in doubt, one core: seconds", whole, f"{search:.1f} s of it for the search")
    enough = AS_CLOSE * profits(scenario, tuning(runs=2).prices, JUDGED_ON, 99).mean()
    for markets in (30, 100):
        times = [evolution_seconds(scenario, enough, markets, seed, PATIENCE * whole) for seed in range(3)]
        detail = f"{median(times) / search:.1f} times the search; {', '.join(f'{time:.0f}' for time in times)} s"
        report(f"Differential evolution on {markets} markets ÷ tune", median(times) / whole, detail)


def scaling() -> None:
    def tuning(users: int, types: int) -> float:
        thetas = [round(10 * (n + 1) / types, 6) for n in range(types)]
        scenario = market("radio", in_doubt=True).replace({"users.types": thetas, "users.shares": "uniform"})
        return seconds(partial(tune, scenario.replace({"users.total": users}), vary=DOUBT, workers=1))

    small, more_users, more_types, large = (tuning(*size) for size in ((100, 10), (1000, 10), (100, 100), (10**4, 10)))
    report("10 times the users, from N = 100", more_users / small, f"{more_users:.0f} s against {small:.0f} s")
    report("10 times the users, from N = 1,000", large / more_users, f"{large:.0f} s")
    report("10 times the types, from T = 10", more_types / small, f"{more_types:.0f} s")


if __name__ == "__main__":
    quality()
    against_differential_evolution()
    scaling()
