"""How good the offers of `tune` and of `policy: simulate` are, how long they take, and how `tune` scales."""

from argparse import ArgumentParser
from contextlib import nullcontext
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
from tvws_abm.market.doubt import draw_market
from tvws_abm.offers.playing import play, run_arrays
from tvws_abm.scenario.prices import PostedOffer

NEW = {"episodes": 1, "users.start": "unregistered", "operator.opening": None}
PAPER = {"assume": "paper"}  # or `tune` would take `uncertain` for a real market
DOUBT: dict[str, Any] = {"users.demand": (0.9, 1.1), "users.min_gain": (0, 2)}
SPREAD = {"users.area": 100, "market.range": 20, "operator.policy": "optimize"}
BUYERS = {"market.sharing": "buyers", "operator.policy": "optimize"}
TYPE_ERROR = {"users.type_error": 0.2}
# For each market: its scenario, the changes to it, what is varied, and the best offer known from long searches.
KNOWN: dict[str, tuple[str, dict[str, Any], dict[str, Any] | None, PostedOffer]] = {
    "distr4": ("distr4", NEW, None, PostedOffer(6, 0, 9.988)),
    "radio": ("radio", NEW, None, PostedOffer(6, 0, 8.903)),
    "distr4 in doubt": ("distr4", NEW | TYPE_ERROR, DOUBT, PostedOffer(0, 0, 4.2)),
    "radio in doubt": ("radio", NEW | TYPE_ERROR, DOUBT, PostedOffer(60, 39, None)),
    "distr3 in doubt": ("distr3", NEW | TYPE_ERROR, DOUBT, PostedOffer(18, 149, 3.2)),
    "distr4, buyers": ("distr4", NEW | BUYERS, None, PostedOffer(0, 0, 10)),
    "distr4, spread": ("distr4", NEW | SPREAD, None, PostedOffer(60, 418, None)),
    "uncertain, buyers": ("uncertain", PAPER | NEW | BUYERS, None, PostedOffer(0, 0, 7.746)),
    "uncertain, spread": ("uncertain", PAPER | NEW | SPREAD, None, PostedOffer(12, 26, 4.275)),
    "uncertain, spread, buyers": ("uncertain", PAPER | NEW | SPREAD | BUYERS, None, PostedOffer(6, 25, 4.251)),
    "province": ("province", {}, None, PostedOffer(36, 32, 8.627)),
}
UNCERTAIN = ["uncertain", "--set", "market.sharing=unregistered"]  # earlier revisions do not know `assume`
COMMANDS = (UNCERTAIN, ["province"], [*UNCERTAIN, "--set", "users.total=10000"])
SEEDS = 5
JUDGED_ON = 2000  # markets
AS_CLOSE = 0.99  # of what the tuned offer earns
EVOLUTION_MARKETS = 100  # for each offer that differential evolution tries
PATIENCE = 20  # times as long as tune


def radio_in_doubt() -> Scenario:
    return load_scenario("radio").replace(NEW | TYPE_ERROR)


def design(vary: dict[str, Any], markets: int, seed: int) -> pd.DataFrame:
    low, high = zip(*vary.values(), strict=True)
    values = np.random.default_rng(seed).uniform(low, high, (markets, len(vary)))
    return pd.DataFrame(values.round(5), columns=list(vary))


def in_the_loop(scenario: Scenario, offers: list[PostedOffer], vary: dict[str, Any] | None = None) -> Any:
    """Each offer's mean profit in the same markets."""
    scenarios = [scenario] * JUDGED_ON
    if vary:
        scenarios = [scenario.replace(keys) for keys in design(vary, JUDGED_ON, 99).to_dict("records")]
    runs = (run_arrays(draw_market(each, seed)) for seed, each in enumerate(scenarios))
    return play(offers, runs)[:, :, 0].mean(axis=1)


def tuned_offer(scenario: Scenario, **arguments: Any) -> PostedOffer:
    prices = tune(scenario, runs=2, workers=1, **arguments).prices
    return PostedOffer(prices["reserved"], prices["fee"], prices.get("cutoff"))


def quality() -> None:
    for label, (name, changes, vary, known) in KNOWN.items():
        scenario = load_scenario(name).replace(changes)
        offers = [tuned_offer(scenario, vary=vary, seed=seed) for seed in range(SEEDS)]
        best_known, *ours = in_the_loop(scenario, [known, *offers], vary)
        shares = 100 * np.array(ours) / best_known
        detail = f"{shares.mean():.1f} on average; that offer earns {best_known:.1f}"
        report(f"{label}: least % of the best known offer", shares.min(), detail)


def by_the_engines() -> None:
    """The goal is profit, but through a reporter, which the loop cannot play."""
    reporters = {"profit": lambda model: model.rows[-1].operator_utility}
    for label, changes in (("uncertain", {}), ("uncertain, spread, buyers", SPREAD | BUYERS)):
        scenario = load_scenario("uncertain").replace(PAPER | changes)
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


def command(checkout: str, *arguments: object) -> float:
    with TemporaryDirectory() as out:
        return command_seconds(f"{checkout}/run.py", "tune", *arguments, "--workers", 1, "--quiet", "--out", out)


def whole_commands(revision: str | None) -> None:
    """Time the commands here, and at a git revision if one is given."""
    with checked_out(revision) if revision else nullcontext() as old:
        for checkout in filter(None, (".", old)):
            command(checkout, "distr4", "--set", "users.total=3", "--runs", 2)  # compiles the loop
        for arguments in COMMANDS:
            label = " ".join(["tune", *arguments])
            now = command(".", *arguments)
            report(f"{label}: seconds", now)
            if old:
                before = command(old, *arguments)
                report(f"  at {revision} ÷ now", before / now, f"{before:.1f} s")


def profits(scenario: Scenario, prices: dict[str, float], markets: int, seed: int) -> pd.Series:
    """As a user would get them, from a batch. One seed gives the same markets to every offer."""
    posted = scenario.replace({"operator.prices": prices, "seed": seed})
    return batch(posted, 1, design=design(DOUBT, markets, seed), workers=1).runs["operator_utility"]


def evolution_seconds(scenario: Scenario, enough: float, seed: int, most: float) -> float:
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
        lambda x: -profits(scenario, offer(x), EVOLUTION_MARKETS, seed).mean(),
        [(0, 10), (0, 60), (0.5, 13)],
        integrality=[True, True, False],
        callback=after_a_generation,
        polish=False,
        seed=seed,
    )
    return reached


def against_differential_evolution() -> None:
    scenario = radio_in_doubt()
    tuning = partial(tune, scenario, vary=DOUBT, workers=1)
    whole, search = seconds(tuning), seconds(partial(tuning, runs=2))
    report("tune, radio in doubt, one core: seconds", whole, f"{search:.1f} s of it for the search")
    enough = AS_CLOSE * profits(scenario, tuning(runs=2).prices, JUDGED_ON, 99).mean()
    times = [evolution_seconds(scenario, enough, seed, PATIENCE * whole) for seed in range(3)]
    report("Differential evolution ÷ tune", median(times) / whole, ", ".join(f"{time:.0f} s" for time in times))


def scaling() -> None:
    def tuning(users: int, types: int) -> float:
        thetas = [round(10 * (n + 1) / types, 6) for n in range(types)]
        scenario = radio_in_doubt().replace({"users.types": thetas, "users.shares": "uniform"})
        return seconds(partial(tune, scenario.replace({"users.total": users}), vary=DOUBT, workers=1))

    small, more_users, more_types, large = (tuning(*size) for size in ((100, 10), (1000, 10), (100, 100), (10**4, 10)))
    report("10 times the users, from N = 100", more_users / small, f"{more_users:.0f} s against {small:.0f} s")
    report("10 times the users, from N = 1,000", large / more_users, f"{large:.0f} s")
    report("10 times the types, from T = 10", more_types / small, f"{more_types:.0f} s")


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("revision", nargs="?", help="a git revision on which to time the whole commands too")
    whole_commands(parser.parse_args().revision)
    quality()
    by_the_engines()
    simulating()
    against_differential_evolution()
    scaling()
