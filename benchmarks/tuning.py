"""How good the offers of `tune` and of `policy: simulate` are, how long they take, and how `tune` scales."""

from functools import partial
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import differential_evolution

from benchmarks.measure import checked_out, command_seconds, in_new_process, report, seconds
from tvws_abm import Scenario, batch, load_scenario, tune
from tvws_abm.results.tuning import by_run
from tvws_abm.results.verdicts import difference
from tvws_abm.simulation.offers.playing import play, run_arrays
from tvws_abm.simulation.offers.space import PostedOffer
from tvws_abm.simulation.population.doubt import draw_market

NEW = {"episodes": 1, "users.start": "unregistered", "operator.opening": None}
DOUBT: dict[str, Any] = {"users.demand": (0.9, 1.1), "users.min_gain": (0, 2)}
SPREAD = {"users.area": 100, "market.range": 20}
BUYERS = {"market.sharing": "buyers"}
# The best offers known from earlier searches, by market and by whether it is in doubt.
KNOWN = {
    ("distr4", False): PostedOffer(6, 0, 9.988),
    ("radio", False): PostedOffer(6, 0, 8.903),
    ("distr4", True): PostedOffer(0, 0, 4.2),
    ("radio", True): PostedOffer(60, 39, None),
    ("distr3", True): PostedOffer(18, 149, 3.2),
}
KNOWN_ELSEWHERE: dict[str, tuple[str, dict[str, Any], PostedOffer]] = {
    "distr4, buyers": ("distr4", BUYERS, PostedOffer(0, 0, 10)),
    "distr4, spread": ("distr4", SPREAD, PostedOffer(60, 418, None)),
    "uncertain, buyers": ("uncertain", BUYERS, PostedOffer(0, 0, 7.746)),
    "uncertain, spread": ("uncertain", SPREAD, PostedOffer(12, 26, 4.275)),
    "uncertain, spread, buyers": ("uncertain", SPREAD | BUYERS, PostedOffer(6, 25, 4.251)),
}
BEFORE_THE_LOOP = "1f8ce0c"  # the last release whose search ran on NumPy alone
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


def in_the_loop(scenario: Scenario, offers: list[PostedOffer]) -> Any:
    """Each offer's mean profit in the same markets."""
    return play(offers, (run_arrays(draw_market(scenario, seed)) for seed in range(JUDGED_ON)))[:, :, 0].mean(axis=1)


def tuned_offer(scenario: Scenario, **arguments: Any) -> PostedOffer:
    prices = tune(scenario, runs=2, workers=1, **arguments).prices
    return PostedOffer(prices["reserved"], prices["fee"], prices.get("cutoff"))


def quality_elsewhere() -> None:
    for label, (name, changes, known) in KNOWN_ELSEWHERE.items():
        scenario = load_scenario(name).replace(NEW | changes)
        offer = tuned_offer(scenario)
        ours, theirs = in_the_loop(scenario, [offer, known])
        report(f"{label}: % of the best known offer", 100 * ours / theirs, f"{offer.prices()} earns {ours:.1f}")


def by_the_engines() -> None:
    """The goal is profit, but through a reporter, which the loop cannot play."""
    reporters = {"profit": lambda model: model.rows[-1].operator_utility}
    for label, changes in (("uncertain", {}), ("uncertain, spread, buyers", SPREAD | BUYERS)):
        scenario = load_scenario("uncertain").replace(changes)
        offers = [tuned_offer(scenario, maximize="profit", reporters=reporters), tuned_offer(scenario)]
        engines, loop = in_the_loop(scenario, offers)
        report(f"{label}: by the engines, % of the loop's offer", 100 * engines / loop)


def simulating() -> None:
    for label, name, changes in (
        ("distr4", "distr4", {}),
        ("distr4, spread", "distr4", SPREAD),
        ("province", "province", {}),
    ):
        scenario = load_scenario(name).replace(NEW | changes | {"users.type_error": 0})
        rivals = {"operator.policy": "simulate"}, {"operator.prices": tuned_offer(scenario).prices()}
        own, tuned = (batch(scenario.replace(keys), 40, workers=1).runs["operator_utility"].mean() for keys in rivals)
        report(f"{label} without doubt: simulate, % of the tuned offer", 100 * own / tuned)
    setup = "import tvws_abm as tv\nmodel = tv.SpectrumMarket('province')\nmodel.run_episode()"
    report("One repricing in province: seconds", min(in_new_process(setup, "model.step()")[0] for _ in range(3)))
    first_call = (
        "from tvws_abm import SpectrumMarket\nos.environ['NUMBA_CACHE_DIR'] = (cache := TemporaryDirectory()).name"
    )
    report(
        "Opening province for the first time, which compiles: seconds",
        in_new_process(first_call, "SpectrumMarket('province')")[0],
    )
    report(
        "Opening it later: seconds",
        in_new_process("from tvws_abm import SpectrumMarket", "SpectrumMarket('province')")[0],
    )


def whole_commands() -> None:
    def command(checkout: str, *arguments: object) -> float:
        with TemporaryDirectory() as out:
            return command_seconds(f"{checkout}/run.py", "tune", *arguments, "--workers", 1, "--quiet", "--out", out)

    with checked_out(BEFORE_THE_LOOP) as old:
        tries = [(command(old, "uncertain"), command(".", "uncertain")) for _ in range(2)]
        before, now = map(min, zip(*tries, strict=True))
        report(f"tune uncertain at {BEFORE_THE_LOOP} ÷ now", before / now, f"{before:.1f} s against {now:.1f} s")
        province = command(".", "province")
        report(f"tune province ÷ tune uncertain at {BEFORE_THE_LOOP}", province / before, f"{province:.1f} s")
        before, now = (command(checkout, "uncertain", "--set", "users.total=1000") for checkout in (old, "."))
        report(f"With 1,000 users, at {BEFORE_THE_LOOP} ÷ now", before / now, f"{before:.1f} s against {now:.1f} s")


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
    whole_commands()
    quality()
    quality_elsewhere()
    by_the_engines()
    simulating()
    against_differential_evolution()
    scaling()
