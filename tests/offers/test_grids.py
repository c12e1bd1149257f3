"""Prices on a grid, flat prices and prices by group, in `tune` and `simulate`, against trying every offer."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import tvws_abm as tv
from tests.engines import run_mesa
from tests.own_classes import Unchanged
from tests.tunings import APART, RURAL, apart, brief, fewer_markets  # noqa: F401
from tvws_abm.market.deals import ServedShare
from tvws_abm.market.doubt import draw_market
from tvws_abm.offers import playing
from tvws_abm.scenario.prices import PlanGrid, PostedOffer, groups_to_price
from tvws_abm.simulation.engines.fast import run_fast
from tvws_abm.studies.tune.searching import FINE

BUYERS = {"market.sharing": "buyers"}
# Neighbors contend, and a fee has ten steps.
CLOSE = BUYERS | {"market.range": 25, "market.reservation_cost": 0.5, "operator.fee.step": 6}
CUTOFFS = {"operator.cutoff": {"step": 0.75, "max": 6}}
FLAT = {"operator.plan_price": {"step": 4, "max": 40}}


def every_offer(grid):
    """All single offers of `CLOSE`, by B_R."""
    plans = [{"cutoff": 0.75 * steps} for steps in range(1, 9)]
    if grid is FLAT:
        plans = [{"cutoff": None, "plan_price": price} for price in range(0, 41, 4)]
    pairs = [(0, 0), *product([6], range(0, 55, 6))]
    singles = [PostedOffer(*pair, **plan) for pair in pairs for plan in [*plans, {"cutoff": 100}]]
    whole_band = [PostedOffer(12, fee, None) for fee in range(0, 55, 6)]
    return [[each for each in singles if each.reserved == reserved] for reserved in (0, 6)] + [whole_band]


def offer_at(market, prices):
    return market.replace({"operator.prices": prices}).timeline.at(1).offer


def means(market, offers, seeds, groups=None):
    """Each offer's mean profit, and its share of rural sites served."""
    shares = [ServedShare("region", "rural")]
    runs = (playing.run_arrays(draw_market(market, seed), groups, shares) for seed in seeds)
    return playing.play(offers, runs).mean(axis=1)[:, [0, -1]]


@pytest.mark.parametrize("grid", [CUTOFFS, FLAT], ids=["cutoffs", "flat"])
@pytest.mark.parametrize("by", [None, "region"])
@pytest.mark.parametrize("duty", [0, 0.7])
def test_tune_stays_on_the_grid_and_earns_what_the_best_offer_on_it_does(grid, by, duty):
    market = apart(**CLOSE, **grid, **{"users.attributes": ["region"], "users.type_error": 0.1})
    groups = groups_to_price(market.timeline.at(1).devices, "region")
    by_bandwidth = every_offer(grid)
    offers = singles = [single for some in by_bandwidth for single in some]
    if by:
        offers = [PostedOffer.of_groups(groups, pair) for some in by_bandwidth for pair in product(some, repeat=2)]
    tuned = tv.tune(market, by=by, require=[f"{RURAL}>={duty}"] if duty else [], runs=2)
    found = offer_at(market, tuned.prices)
    assert set(found.singles()[: 2 if found.price_list else 1]) <= set(singles)
    rough = means(market, offers, range(4), groups)
    likely = [offers[index] for index in np.argsort(-rough[:, 0] * (rough[:, 1] >= duty - 0.15))[:400]]
    profits, served = means(market, [found, *likely], range(200), groups).T
    assert profits[0] >= 0.98 * profits[served >= duty].max()
    assert served[0] >= duty - 0.02


@pytest.mark.parametrize("grid", [CUTOFFS, FLAT], ids=["cutoffs", "flat"])
@pytest.mark.parametrize("by", [None, "region"])
def test_simulate_does_so_too_and_both_engines_give_the_same_rows(grid, by):
    market = apart(**CLOSE, **grid, **{"users.attributes": ["region"], "operator.by": by, "episodes": 2})
    groups = groups_to_price(market.timeline.at(1).devices, "region")
    by_bandwidth = every_offer(grid)
    offers = singles = [single for some in by_bandwidth for single in some]
    if by:
        offers = [PostedOffer.of_groups(groups, pair) for some in by_bandwidth for pair in product(some, repeat=2)]
    found = tv.SpectrumMarket(market).operator.repricing.trials.best_offer()
    for single in found.by_group() or [found]:  # it keeps a price for plans even if it reserves the whole band
        assert single._replace(reserved=0, fee=0) in singles
    once = market.replace({"episodes": 1})
    likely = [offers[index] for index in np.argsort(-means(once, offers, range(4), groups)[:, 0])[:200]]
    profits = means(once, [found, *likely], range(100), groups)[:, 0]
    assert profits[0] >= 0.98 * profits.max()
    pd.testing.assert_frame_equal(pd.DataFrame(run_fast(market, 1)), pd.DataFrame(run_mesa(market, 1)))


def posted(result, column):
    prices = result.price_table
    return prices.pivot(index="episode", columns="group", values=column).to_dict("records")


def test_an_operator_reprices_by_group_as_the_market_and_its_grid_change():
    events = [
        {"episode": 3, "set": {"users.demand": 2}},
        {"episode": 4, "set": {"operator.cutoff": {"step": 3, "max": 14}}},
    ]
    keys = {"operator.by": "region", "operator.opening": {"reserved": 0, "fee": 0}, "episodes": 4, "events": events}
    market = apart(**keys)
    assert market.spec.operator.policy == "simulate"
    result = tv.run(market)
    assert [(each["city"], each["rural"]) for each in posted(result, "cutoff")[1:]] == [(8, 5), (16, 10), (12, 9)]
    assert result.episodes["operator_utility"].tolist() == [150, 204, 408, 6 * (3 * 12 + 2 * 9)]
    assert result.episodes["forecast_utility"].tolist() == result.episodes["operator_utility"].tolist()


def test_tune_takes_its_groups_from_the_scenario():
    assert tv.tune(apart(**{"operator.by": "region"}), runs=2).prices["groups"]["city"]["cutoff"] == 8


def test_the_names_and_the_order_of_the_groups_do_not_matter():
    sites = pd.DataFrame({"type": [8, 5, 2], "count": [3, 2, 4], "region": ["city", "Town", "rural"], "no": [3, 1, 2]})
    market = {"assume": "paper", "episodes": 1, "market.bandwidth": 18, "users": {"file": sites, "max_bandwidth": 12}}
    one, other = (tv.tune(market, by=by, runs=2).prices["groups"] for by in ("region", "no"))
    assert [one[name] for name in sites["region"]] == [other[str(name)] for name in sites["no"]]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_list_is_found_whose_groups_each_pay_all_that_they_would(seed, monkeypatch):
    monkeypatch.setattr("tvws_abm.studies.tune.searching.FINE", FINE)
    sites = pd.DataFrame({"type": [8, 5, 2], "count": [3, 2, 4], "region": ["city", "town", "rural"]})
    market = {"assume": "paper", "episodes": 1, "market.bandwidth": 18, "users": {"file": sites, "max_bandwidth": 12}}
    # One city site buys 12 MHz. The eight others share a channel, at fees that leave the last place to no city site.
    by_hand = 8 * 12 + 2 * 5.9 + 2 * 3.3 + 4 * 1.3 - 3 * 6**1.2
    assert tv.tune(market, by="region", runs=50, seed=seed).offers["mean"][0] >= 0.99 * by_hand


@pytest.mark.parametrize("grid", [{"operator.cutoff.max": 0.5}, {"operator.plan_price.max": 3}], ids=str)
def test_selling_no_plans_stays_allowed(grid):
    market = apart(**BUYERS, **grid, **{"market.customer_cost": 10})
    assert tv.tune(market, runs=2).prices == {"reserved": 0, "fee": 0, "cutoff": 100}
    assert tv.run(market).episodes["buyers"].tolist() == [0]


def test_a_cutoff_is_round_in_doubt_and_sits_at_the_type_without():
    market = apart(**{"users.file": APART.assign(type=7.263)})
    assert tv.tune(market, runs=2).prices["cutoff"] == 7.263
    in_doubt = market.replace({"users.spread": 0.5, "users.type_error": 0.2, "users.total": 40, "market.range": 0})
    cutoffs = [tv.tune(in_doubt, runs=2, seed=seed).prices["cutoff"] for seed in range(4)]
    assert all(cutoff == round(cutoff, 2) for cutoff in cutoffs)
    assert any(cutoff == round(cutoff, 1) for cutoff in cutoffs)


def test_the_papers_offer_is_never_recommended_off_the_grid():
    market = {"assume": "paper", "users": {"types": [7], "counts": [4]}, "market.reservation_cost": 99}
    tuned = tv.tune(market | {"operator.cutoff.step": 5}, runs=20)
    assert tuned.offers["mean"].tolist()[:2] == [5 * 60, 7 * 60]
    assert tuned.prices["cutoff"] == 5
    assert "better; not allowed" in str(tuned)


@pytest.mark.parametrize(
    ("later", "cutoff"), [({"max": 4.6}, 4.5), ({"step": 2}, 8), ({"min": 6.2}, 8), ({"step": 0.7}, None)], ids=str
)
def test_a_tuned_price_is_allowed_in_every_episode(later, cutoff):
    events = [{"episode": 2, "set": {"operator.cutoff": later}}]
    market = apart(**{"operator.cutoff.step": 0.5, "episodes": 2, "events": events})
    if cutoff is None or "min" in later:  # the steps are counted from the lowest price
        with pytest.raises(tv.InputError, match=r"events: change operator\.cutoff so that no one grid"):
            tv.tune(market, runs=2)
    else:
        assert tv.tune(market, runs=2).prices["cutoff"] == cutoff


def test_a_grid_binds_tune_with_a_mechanism(brief):  # noqa: F811
    tuned = tv.tune(apart(**{"operator.cutoff.step": 2}), mechanism=Unchanged(), runs=2, workers=1)
    assert tuned.prices["cutoff"] == 8


@pytest.mark.parametrize(
    ("grid", "price", "nearest"),
    [((0.1, 0.35, 0.1), 9, 0.3), ((0.1, 0.3, 0.1), 9, 0.3), ((0.99, 80, 1), 4.6, 4.99), ((2, 3, None), 1, 2)],
)
def test_the_nearest_price_on_a_grid(grid, price, nearest):
    assert PlanGrid(False, *grid).nearest(price) == nearest


def test_flat_prices_without_limits_survive_a_results_folder(tmp_path):
    result = tv.run(apart(**BUYERS, **{"operator.plan_price": {}}))
    assert result.price_table["plan_price"].tolist() == [30]
    assert tv.run(result.save(tmp_path / "run")).price_table.equals(result.price_table)


PAPERS = {"users.counts": [3, 2], "operator.cutoff.step": 0.5}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (CUTOFFS | FLAT | BUYERS, "operator.plan_price: contradicts operator.cutoff"),
        (FLAT, "operator.plan_price: needs `market.sharing: buyers`"),
        ({"operator.cutoff": {"step": 2, "max": 1}}, "operator.cutoff.max: leaves no price"),
        ({"operator.cutoff.max": 0}, "operator.cutoff.max: leaves no price"),
        ({"operator.cutoff.step": 0}, "operator.cutoff.step: must be"),
        (CUTOFFS | {"operator.policy": "optimize"}, "operator.cutoff: only simulate and `tune` follow it"),
        ({"operator.by": "region", "operator.policy": "fixed"}, "operator.by: only simulate .* the policy is fixed"),
        ({"operator.by": "county"}, "has no heading 'county'"),
        (CUTOFFS | {"information": "complete", "market.range": None}, "operator.cutoff: contradicts `information"),
        ({"operator.by": "region", "users.behavior": "fixed", "market.range": None}, "cannot go with operator.by"),
        (
            {"operator.by": "ward", "users.file": pd.DataFrame({"type": 1, "ward": range(13)}), "market.range": None},
            "operator.by: 'ward' has 13 values",
        ),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(tv.InputError, match=message):
        tv.run(apart(**changes))


def test_no_other_way_of_pricing_passes_over_a_grid():
    assert tv.Scenario(PAPERS).spec.operator.policy == "simulate"
    own = type("Own", (tv.Policy,), {"offer": lambda self, view: tv.Offer(0, 0)})()
    with pytest.raises(tv.InputError, match=r"operator\.cutoff: only simulate .* the policy is Own"):
        tv.run(PAPERS, policy=own)
    with pytest.raises(tv.InputError, match=r"operator\.cutoff: solve knows only the paper's menu"):
        tv.solve(PAPERS)
    by_hand = {"operator.policy": "optimize", "operator.prices": {"reserved": 0, "fee": 0, "cutoff": 1.9}}
    assert tv.run(PAPERS | by_hand).price_table["cutoff"].tolist() == [1.9] * 3
