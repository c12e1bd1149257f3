"""What the tests of `tune` share: short searches, small markets, and judgments of synthetic runs."""

import html
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tvws_abm as tv
from tvws_abm.offers.goal import PROFIT, Goal, Requirement
from tvws_abm.results.books import PARTS
from tvws_abm.results.market import StudySetting
from tvws_abm.scenario.prices import GroupPrice, PostedOffer, PriceList
from tvws_abm.studies.tune import searching
from tvws_abm.studies.tune.findings import Findings, Listed, Search, Study, Varied
from tvws_abm.studies.tune.judge import Judgment
from tvws_abm.studies.tune.result import Compared, Tuned
from tvws_abm.studies.tune.searching import FINE, ROUGH
from tvws_abm.studies.tune.tally import EFFECTS, FIGURES, Service
from tvws_abm.studies.tune.verdicts import SERVED, decide

RURAL = "served[region=rural]"
# Nobody has a neighbor, so the best prices can be worked out by hand: a plan gives 6 MHz, and reserving never pays.
APART = pd.DataFrame(
    {
        "name": list("abcdefgh"),
        "type": [9, 9, 8, 3, 5, 5, 2, 1],
        "region": ["city"] * 4 + ["rural"] * 4,
        "x": np.arange(8) * 10,
        "y": 0,
    }
)
ON_A_LINE = {
    "assume": "paper",
    "episodes": 1,
    "market": {"bandwidth": 12, "range": 1, "reservation_cost": 50},
    "users": {"file": APART, "max_bandwidth": 6, "start": "unregistered"},
}
CROWDED = {
    "market.range": 25,
    "market.reservation_cost": 0.5,
    "users.type_error": 0.3,
    "users.served_mhz": 3,
    "users.attributes": ["region"],
    "turnover.leave": 0.3,
    "episodes": 2,
}


def apart(**changes):
    return tv.Scenario(ON_A_LINE).replace(changes)


def words(result):
    return " ".join(str(result).split())


@pytest.fixture(autouse=True)
def fewer_markets(monkeypatch):
    """Fewer offers are tried on fewer markets. test_race.py has the searches at their full size."""
    quick = FINE._replace(grid=(6, 20, 6), most_markets=64, most_plays=8000)
    monkeypatch.setattr(searching, "FINE", quick)
    monkeypatch.setattr(searching, "FINE_FOR_A_BOUND", quick._replace(far_cutoffs=8))
    monkeypatch.setattr(searching, "ROUGH", ROUGH._replace(most_markets=2, most_plays=8))
    monkeypatch.setattr("tvws_abm.offers.race.FEWEST_MARKETS", 2)
    monkeypatch.setattr("tvws_abm.studies.tune.probes.CURVE_RUNS", 2)
    monkeypatch.setattr("tvws_abm.studies.tune.sample.WORTH_WORKERS_SECONDS", 1000)


@pytest.fixture
def brief(monkeypatch, fewer_markets):
    """A shorter search by the engines, for tests that are not about how good it is."""
    monkeypatch.setattr(searching, "ROUGH", searching.ROUGH._replace(grid=(2, 3, 1), steps=(0.1,), far_cutoffs=0))


def source(tuned, folder="out"):
    return tuned._page(Path(folder))


def text(tuned, folder="out"):
    """The page's words."""
    body = source(tuned, folder).partition("<body>")[2]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", re.sub(r"</?b\b[^>]*>", "", body))).split())


def cautions(tuned):
    """The facts of each caution, by its kind."""
    return {caution.kind: caution.facts for caution in tuned.judgment.cautions}


SITES = pd.DataFrame({"type": [9, 5, 2], "count": [2, 4, 6], "region": ["town", "town", "rural"], "mast": [1, 2, 3]})
MARKET = tv.Scenario(
    {
        "episodes": 1,
        "market": {"bandwidth": 36, "reservation_cost": 1, "reservation_exponent": 1, "query_cost": 0.01},
        "users": {"file": SITES, "attributes": ["region", "mast"], "type_error": 0.1, "start": "unregistered"},
        "operator.fee.step": 1,
    }
)
OFFERS = {"tuned": PostedOffer(12, 20, 4), "paper": PostedOffer(24, 50, 5), "plans_only": PostedOffer(0, 0, 5)}
BY_REGION = PostedOffer(0, 0, 4, PriceList("region", (GroupPrice("rural", 0, 1.6),)))
NOISE = np.tile([-1, 1], 10)
BREAK_EVEN = Goal("welfare", requirements=(Requirement("operator_utility", True, 0),))


def example(fee=40, reserved=12, cutoff=4, market=MARKET, **own):
    """Both users of type 9 register at a fee of 40, and the four of type 5 buy 2.4 MHz for 9.6."""
    prices = {"reserved": reserved, "fee": fee, "cutoff": cutoff}
    return tv.run(market.replace({"operator.prices": prices, "users.type_error": 0}), **own)


def judged(
    goal=PROFIT, offers=OFFERS, not_allowed=(), study=None, search=None, service=None, run=None, varied=(), **columns
):
    """What `tune` would return for synthetic runs, by default 20 of them; or `compare`, if no offer is "tuned".

    Each of `columns` has values for the offers: one for all runs, one for each, or runs × episodes.
    """
    usual = {"operator_utility": (100, 90, 80), "welfare": (9, 9, 9), "mean_user_utility": (1, 1, 1), "mu0": (2, 1, 0)}
    usual |= {"mu1": (10, 11, 12), "buyers": (4, 6, 6), "settled": (True, True, True), SERVED: (0.5, 0.6, 0.5)}
    columns = usual | columns
    shape = np.broadcast_shapes((1, 1), *(np.shape(np.transpose(v)) for values in columns.values() for v in values))
    shape = (shape[0], shape[1] if shape[1] > 1 else 20)
    episode, number = np.indices(shape).reshape(2, -1) + 1
    runs = pd.concat(
        pd.DataFrame({"offer": offer, "run": number, "episode": episode}).assign(
            **{name: np.broadcast_to(np.transpose(values[at]), shape).ravel() for name, values in columns.items()}
        )
        for at, offer in enumerate(offers)
    ).reset_index(drop=True)
    code = {"reporters": None, "user": None, "mechanism": None}
    varied = [Varied(key, f"{key} from 1 to 2", f"{key}=1:2") for key in varied]
    is_searched = "tuned" in offers
    findings = Findings(
        Study(MARKET, goal, StudySetting("", []), code, varied, {}, False)._replace(**study or {}),
        runs,
        runs,
        decide(offers, runs, goal, not_allowed, "tuned" if is_searched else None),
        dict.fromkeys(offers, service or service_with()),
        dict.fromkeys(offers, Listed.of(run)) if run else {},
        [],
        Search(highest_fee=500, no_plans_cutoff=100)._replace(**search or {}) if is_searched else None,
    )
    return Tuned(Judgment.of(findings), pd.DataFrame()) if is_searched else Compared(Judgment.of(findings))


def service_with(registered=2, **books):
    """Of 12 users, some register and 4 buy a plan."""
    of_all = pd.DataFrame([[12, registered, 4, 0.5, 80, 30]], columns=FIGURES)
    books = dict.fromkeys(PARTS, 0) | {"fees": 40, "plans": 40} | books
    return Service(pd.DataFrame(columns=EFFECTS), None, of_all, pd.DataFrame([[30]] * 20), books)


def assert_in_order(said, *parts):
    for part in parts:
        assert part in said
        said = said.partition(part)[2]


def lead(result):
    """The words of the page before its first table."""
    return text(result).partition("The aim is")[0]


def with_code(**names):
    return {"code": {"reporters": None, "user": None, "mechanism": None} | names}
