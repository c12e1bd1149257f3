"""What free bands, requirements and price lists cost in time, and how good the lists of `tune` are."""

from argparse import ArgumentParser
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from benchmarks.measure import checked_out, command_seconds, report
from tvws_abm import batch, load_scenario, tune
from tvws_abm.scenario import shipped_scenarios

TRIES = 2
RURAL = "served[region=rural]>=80%"
SERVED = ("--set", "users.served_mhz=3")
WHOLE_BAND = ("--set", "users.columns.free_channels=none")
POSTED = ("--set", "operator.prices={reserved: 36, fee: 37, cutoff: 5.5}", "--set", "operator.policy=fixed")
WORK = {
    "tune": ("tune",),
    "batch, fast engine": ("batch", "--runs", 1000, *POSTED),
    "batch, Mesa engine": ("batch", "--runs", 200, "--engine", "mesa", *POSTED),
}
JUDGED_ON = 2000  # markets


def price_list(reserved: int, **regions: tuple[int, float]) -> dict[str, object]:
    groups = {region: {"fee": fee, "cutoff": cutoff} for region, (fee, cutoff) in regions.items()}
    return {"reserved": reserved, "fee": 0, "by": "region", "groups": groups}


# For `province`: what is asked for, and the best offer known from a separate search.
KNOWN: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "80% of rural sites served": ({"require": [RURAL]}, {"reserved": 60, "fee": 17}),
    "by region": ({"by": "region"}, price_list(24, city=(109, 11.253), rural=(36, 2.796), town=(73, 8.215))),
    "both": (
        {"by": "region", "require": [RURAL]},
        price_list(30, city=(88, 11.188), rural=(32, 2.307), town=(71, 8.559)),
    ),
}


def command(name: object, *arguments: object, checkout: str = ".") -> float:
    with TemporaryDirectory() as out:
        return command_seconds(f"{checkout}/run.py", name, *arguments, "--workers", 1, "--quiet", "--out", out)


def in_turns(*sides: Callable[[], float]) -> list[float]:
    """Each side's best time. The sides take turns, so that they meet the same machine."""
    tries = [[side() for side in sides] for _ in range(TRIES)]
    return list(map(min, zip(*tries, strict=True)))


def report_ratio(name: str, ours: float, baseline: float) -> None:
    report(name, ours / baseline, f"{ours:.1f} s against {baseline:.1f} s")


def free_bands() -> None:
    for label, arguments in WORK.items():
        with_bands = partial(command, *arguments, "channels")
        report_ratio(
            f"channels, {label}: with its bands ÷ without", *in_turns(with_bands, partial(with_bands, *WHOLE_BAND))
        )


def against_a_revision(revision: str) -> None:
    """Whether a market without free bands has become slower."""
    with checked_out(revision) as old:
        for label, arguments in WORK.items():
            now = partial(command, *arguments, "province")
            report_ratio(f"province, {label}: now ÷ at {revision}", *in_turns(now, partial(now, checkout=old)))


def twelve_groups(folder: str) -> Path:
    """The list of `province`, with each region cut into four from west to east."""
    sites = pd.read_csv(shipped_scenarios()["province"].with_name("synthetic-province.csv"))
    quarters = sites.groupby("region")["longitude"].transform(partial(pd.qcut, q=4, labels=False))
    path = Path(folder, "twelve.csv")
    sites.assign(region=sites["region"] + " " + quarters.astype(str)).to_csv(path, index=False)
    return path


def searches() -> None:
    plain = partial(command, "tune", "province")
    by_region = partial(plain, "--by", "region")
    with TemporaryDirectory() as folder:
        in_twelve = partial(by_region, "--set", f"users.file={twelve_groups(folder)}")
        one, serving, three, twelve = in_turns(plain, partial(plain, *SERVED, "--require", RURAL), by_region, in_twelve)
    report_ratio("A requirement on served ÷ plain tune province", serving, one)
    report_ratio("--by region ÷ plain", three, one)
    report_ratio("Twelve groups ÷ three", twelve, three)
    report_ratio("--by region with that requirement ÷ plain", by_region(*SERVED, "--require", RURAL), one)


def quality() -> None:
    province = load_scenario("province").replace({"users.served_mhz": 3})

    def profit(prices: object) -> float:
        posted = province.replace({"operator.prices": prices, "operator.policy": "fixed", "episodes": 1})
        return batch(posted, JUDGED_ON, workers=1).runs["operator_utility"].mean()

    for label, (asked, known) in KNOWN.items():
        best_known = profit(known)
        ours = min(profit(tune(province, runs=2, workers=1, seed=seed, **asked).prices) for seed in range(3))
        report(
            f"province, {label}: least % of the known offer", 100 * ours / best_known, f"which earns {best_known:.0f}"
        )


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("revision", nargs="?", help="a git revision on which to time markets without free bands too")
    revision = parser.parse_args().revision
    free_bands()
    searches()
    if revision:
        against_a_revision(revision)
    quality()
