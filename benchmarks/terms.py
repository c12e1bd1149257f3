"""What free bands, flat prices, the books and price lists cost in time, and how good lists and duties come out."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from benchmarks.measure import report
from benchmarks.tuning import JUDGED_ON, RURAL, SEEDS, command, compile_the_loop, report_ratio, settings
from tvws_abm import Scenario, batch, load_scenario, tune
from tvws_abm.market.deals import ServedShare
from tvws_abm.market.doubt import draw_market
from tvws_abm.offers.playing import play, run_arrays
from tvws_abm.scenario import shipped_scenarios
from tvws_abm.scenario.prices import GroupPrice, PostedOffer, PriceList

BOOKS: dict[str, Any] = {"market.fixed_cost": 500, "market.customer_cost": 5, "market.support.by": "region"}
BOOKS |= {"market.support.groups.rural": 10}
FLAT = {"operator.plan_price.step": 1}
OUTSIDE = {"users.outside": 10}
REGIONS = PriceList("region", tuple(GroupPrice(value, 0, None) for value in ("city", "rural", "town")))


def by_region(reserved: int, *prices: tuple[float, float], is_flat: bool = False) -> PostedOffer:
    """A price list, from a fee and a plan's price for each of the `REGIONS`."""
    plans = [(None, None, price) if is_flat else (price,) for _, price in prices]
    singles = [PostedOffer(reserved, fee, *plan) for (fee, _), plan in zip(prices, plans, strict=True)]
    return PostedOffer.of_groups(REGIONS, singles)


# The best offers known from any search. One `tune` by region under the duty finds all three, under these names.
WHAT_FOR = {"tuned": "by region, with the duty", "one_price": "with the duty", "unconstrained": "by region"}
KNOWN: dict[str, tuple[dict[str, Any], list[PostedOffer]]] = {
    "province": (
        {"users.served_mhz": 3},
        [
            by_region(24, (110, 11.18), (33, 2.32), (70, 9)),
            PostedOffer(48, 14, 9.045),
            by_region(24, (110, 11.2), (37, 2.8), (80, 8)),
        ],
    ),
    "channels": (
        {},
        [
            by_region(24, (75, 8.054), (25, 2.716), (40, 5.5)),
            PostedOffer(36, 64, 2.346),
            by_region(24, (75, 8), (32, 2.8), (58, 5.5)),
        ],
    ),
}
# For `channels` by region.
KNOWN_BUSINESSES: dict[str, tuple[dict[str, Any], PostedOffer]] = {
    "flat prices": (FLAT, by_region(12, (73, 96), (28, 33), (65, 58), is_flat=True)),
    "the books and a rival": (
        BOOKS | OUTSIDE,
        by_region(12, (65, 7.5), (22, 2), (53, 5)),
    ),
}


def twelve_groups(folder: str) -> Path:
    """The list of `channels`, with each region cut into four from west to east."""
    sites = pd.read_csv(shipped_scenarios()["channels"].with_name("synthetic-channels.csv"))
    quarters = sites.groupby("region")["longitude"].transform(partial(pd.qcut, q=4, labels=False))
    path = Path(folder, "twelve.csv")
    sites.assign(region=sites["region"] + " " + quarters.astype(str)).to_csv(path, index=False)
    return path


def searches() -> None:
    tuning = partial(command, "tune", "channels")
    business = settings(*(f"{key}={value}" for key, value in (BOOKS | FLAT | OUTSIDE).items()))
    tries = [(tuning(*business), tuning()) for _ in range(3)]
    with_all, plain = map(min, zip(*tries, strict=True))
    report_ratio("tune channels: with flat prices, a rival and the books ÷ without", with_all, plain)
    report_ratio("With its free bands ÷ without", plain, tuning(*settings("users.columns.free_channels=none")))
    report_ratio("With a duty ÷ without", tuning("--require", RURAL), plain)
    three = tuning("--by", "region")
    report_ratio("By region ÷ one price", three, plain)
    with TemporaryDirectory() as folder:
        twelve = tuning("--by", "region", *settings(f"users.file={twelve_groups(folder)}"))
    report_ratio("Twelve groups ÷ three", twelve, three)


def report_shares(label: str, scenario: Scenario, known: PostedOffer, offers: list[PostedOffer]) -> None:
    """Play the offers in the same markets as the known one, and report the worst."""
    rural = [ServedShare("region", "rural")]
    runs = (run_arrays(draw_market(scenario, seed), REGIONS, rural) for seed in range(JUDGED_ON))
    means = play([known, *offers], runs).mean(axis=1)
    profits, served = means[:, 0], means[:, -1]
    detail = f"that earns {profits[0]:.0f}; rural sites served: {served[0]:.3f}, and at least {served[1:].min():.3f}"
    report(f"{label}: least % of the known offer", 100 * profits[1:].min() / profits[0], detail)


def found(scenario: Scenario, seed: int, require: list[str]) -> dict[str, PostedOffer]:
    tuned = tune(scenario, by="region", require=require, runs=2, workers=1, seed=seed)
    return {name: outcome.offer for name, outcome in tuned.judgment.findings.verdicts.outcomes.items()}


def quality() -> None:
    for name, (changes, known_offers) in KNOWN.items():
        scenario = load_scenario(name).replace(changes)
        by_seed = [found(scenario, seed, [RURAL]) for seed in range(SEEDS)]
        for (key, words), known in zip(WHAT_FOR.items(), known_offers, strict=True):
            report_shares(f"{name}, {words}", scenario, known, [offers[key] for offers in by_seed])
    for label, (changes, known) in KNOWN_BUSINESSES.items():
        scenario = load_scenario("channels").replace(changes | {"episodes": 1})
        report_shares(f"channels, {label}", scenario, known, [found(scenario, seed, [])["tuned"] for seed in range(2)])


def repricing_by_group() -> None:
    """There is no doubt here, since `simulate` would see through it."""
    for name in KNOWN:
        scenario = load_scenario(name).replace({"users.type_error": 0, "episodes": 1, "operator.opening": None})
        rivals = {"operator.by": "region"}, {"operator.prices": found(scenario, 0, [])["tuned"].prices()}
        own, posted = (batch(scenario.replace(keys), 20, workers=1).runs["operator_utility"].mean() for keys in rivals)
        report(f"{name}: simulate by region, % of the tuned list", 100 * own / posted)


if __name__ == "__main__":
    compile_the_loop(".")
    searches()
    quality()
    repricing_by_group()
