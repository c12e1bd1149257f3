"""How long `tune` and `policy: simulate` take beside an earlier revision, and how good their single offers are."""

from argparse import ArgumentParser
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.measure import checked_out, command_seconds, in_new_process, report
from tvws_abm import Scenario, load_scenario, tune
from tvws_abm.market.doubt import draw_market
from tvws_abm.offers.playing import play, run_arrays
from tvws_abm.scenario.prices import PostedOffer

NEW = {"episodes": 1, "users.start": "unregistered", "operator.opening": None}
PAPER = {"assume": "paper"}  # or `tune` would take `uncertain` for a real market
DOUBT: dict[str, Any] = {"users.demand": (0.9, 1.1), "users.min_gain": (0, 2)}
SPREAD = {"users.area": 100, "market.range": 20, "operator.policy": "optimize"}
BUYERS = {"market.sharing": "buyers", "operator.policy": "optimize"}
TYPE_ERROR = {"users.type_error": 0.2}
# For each market: its scenario, the changes to it, what is varied, and the best offer known from any search.
KNOWN: dict[str, tuple[str, dict[str, Any], dict[str, Any] | None, PostedOffer]] = {
    "distr4": ("distr4", NEW, None, PostedOffer(6, 0, 9.988)),
    "radio": ("radio", NEW, None, PostedOffer(6, 0, 8.903)),
    "distr4 in doubt": ("distr4", NEW | TYPE_ERROR, DOUBT, PostedOffer(6, 47, 4.3)),
    "radio in doubt": ("radio", NEW | TYPE_ERROR, DOUBT, PostedOffer(60, 38, None)),
    "distr3 in doubt": ("distr3", NEW | TYPE_ERROR, DOUBT, PostedOffer(18, 149, 3.2)),
    "distr4, buyers": ("distr4", NEW | BUYERS, None, PostedOffer(0, 0, 10)),
    "distr4, spread": ("distr4", NEW | SPREAD, None, PostedOffer(60, 419, None)),
    "uncertain, buyers": ("uncertain", PAPER | NEW | BUYERS, None, PostedOffer(0, 0, 7.5)),
    "uncertain, spread": ("uncertain", PAPER | NEW | SPREAD, None, PostedOffer(12, 25, 4.08)),
    "uncertain, spread, buyers": ("uncertain", PAPER | NEW | SPREAD | BUYERS, None, PostedOffer(6, 26, 4.4)),
    "province": ("province", {}, None, PostedOffer(36, 32, 8.5)),
}
RURAL = "served[region=rural]>=80%"
BY_REGION_WITH_A_DUTY = ("channels", "--by", "region", "--require", RURAL)
# The markets of `simulate`, as a scenario and its changes. Earlier revisions do not know `assume`.
SIMULATED = (
    ("distr4",),
    ("distr2", "market.sharing=buyers"),
    ("distr4", "users.area=100", "market.range=20"),
    ("radio",),
    ("fixed",),
    ("complete",),
    ("province",),
    ("channels",),
)
SIMULATED_RUNS = 10
SEEDS = 5
JUDGED_ON = 2000  # markets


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
    name, changes, _, known = KNOWN["uncertain, spread, buyers"]
    scenario = load_scenario(name).replace(changes)
    best_known, ours = in_the_loop(scenario, [known, tuned_offer(scenario, maximize="profit", reporters=reporters)])
    report("uncertain, spread, buyers, by the engines: % of that offer", 100 * ours / best_known)


def settings(*changes: str) -> list[str]:
    return [word for change in changes for word in ("--set", change)]


def command(*arguments: object, checkout: str = ".", out: str | None = None) -> float:
    """The seconds of a whole command, on one core."""
    with TemporaryDirectory() as folder:
        return command_seconds(f"{checkout}/run.py", *arguments, "--workers", 1, "--quiet", "--out", out or folder)


def compile_the_loop(checkout: str) -> None:
    command("batch", "province", "--runs", 1, checkout=checkout)


def report_ratio(name: str, one: float, other: float) -> None:
    report(name, one / other, f"{one:.1f} s against {other:.1f} s")


def tuning_beside(old: str, revision: str) -> None:
    for arguments in (BY_REGION_WITH_A_DUTY, ("province",)):
        tries = [[command("tune", *arguments, checkout=checkout) for checkout in (old, ".")] for _ in range(3)]
        before, now = map(min, zip(*tries, strict=True))
        report_ratio(f"tune {' '.join(arguments[:3])}: at {revision} ÷ now", before, now)


def simulating_beside(old: str, revision: str) -> None:
    def seconds_and_profit(checkout: str, name: str, *changes: str) -> tuple[float, float]:
        flags = settings(*changes, "operator.policy=simulate", "operator.opening=null", "episodes=2")
        with TemporaryDirectory() as out:
            seconds = command("batch", name, *flags, "--runs", SIMULATED_RUNS, checkout=checkout, out=out)
            return seconds, pd.read_csv(Path(out, "runs.csv"))["operator_utility"].mean()

    for market in SIMULATED:
        (before, earned_before), (now, earned) = (seconds_and_profit(checkout, *market) for checkout in (old, "."))
        detail = f"in {now / before:.2f} times its {before:.1f} s"
        report(f"simulate, {' '.join(market)}: % of {revision}", 100 * earned / earned_before, detail)


def first_runs(old: str, revision: str) -> None:
    setup = "from tvws_abm import batch\nos.environ['NUMBA_CACHE_DIR'] = (cache := TemporaryDirectory()).name"
    now, before = (in_new_process(setup, "batch('province', 1)", checkout)[0] for checkout in (".", old))
    report_ratio(f"A first run, which compiles: now ÷ at {revision}", now, before)


def synthetic_sites(folder: str, sites: int) -> list[str]:
    """The flags for `province` with so many sites of 24 types, of which each has about 13 neighbors."""
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 7.3 * np.sqrt(sites), (2, sites)).round(2)
    table = pd.DataFrame({"type": rng.integers(4, 28, sites) / 2, "x": x, "y": y, "region": "rural"})
    path = Path(folder, f"{sites}.csv")
    table.to_csv(path, index=False)
    return ["province", *settings(f"users.file={path}")]


def scaling() -> None:
    with TemporaryDirectory() as folder:
        fewer, more = (command("tune", *synthetic_sites(folder, sites)) for sites in (1000, 10_000))
    report_ratio("tune: 10,000 sites ÷ 1,000", more, fewer)


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("revision", nargs="?", help="a git revision on which to time the whole commands too")
    revision = parser.parse_args().revision
    compile_the_loop(".")
    if revision:
        with checked_out(revision) as old:
            compile_the_loop(old)
            tuning_beside(old, revision)
            simulating_beside(old, revision)
            first_runs(old, revision)
    scaling()
    quality()
    by_the_engines()
