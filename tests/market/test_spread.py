"""`users.spread`: users of one listed type differ. All lists are synthetic."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chisquare

import tvws_abm as tv
from tests.engines import run_fast, run_mesa

SITES = pd.DataFrame(
    {
        "name": ["mill", "farm", "school"],
        "type": [4, 5, 8],
        "count": [9, 12, 6],
        "x (km)": [0, 5, 12],
        "y (km)": [0, 0, 0],
        "region": ["rural", "rural", "town"],
    }
)
REAL = tv.Scenario(
    {
        "episodes": 3,
        "market.range": 8,
        "users": {"file": SITES, "attributes": ["region"], "max_bandwidth": 6, "spread": 0.5},
        "operator.prices": {"reserved": 24, "fee": 14, "cutoff": 4.5},
    }
)
PAPER = tv.load_scenario("crowded").replace({"users.total": 40, "users.spread": 0.3})
MOVING = {"turnover.leave": 0.3, "events": [{"episode": 3, "set": {"users.demand": 0.5}}]}


def test_factors_are_hundredths_and_uniform():
    market = {"episodes": 1, "users": {"types": [10], "counts": [4000], "spread": 0.05}}
    factors = tv.run(market | {"operator.prices": {"reserved": 0, "fee": 0}}).users["type"] * 10
    counts = factors.value_counts().sort_index()
    assert counts.index.tolist() == pytest.approx(range(95, 106))
    assert chisquare(counts, 4000 * np.array([0.5, *[1] * 9, 0.5]) / 10).pvalue > 0.01  # the ends are rounded to


def test_a_user_keeps_its_factor_for_the_whole_run_and_its_name_goes_by_its_listed_type():
    users = tv.run(REAL.replace(MOVING)).users
    listed = users["x"].map({0: 4, 5: 5, 12: 8})
    users["factor"] = (users["type"] / listed / np.where(users["episode"] == 3, 0.5, 1)).round(9)
    assert users["user"].nunique() > 27
    assert (users.groupby("user")["factor"].nunique() == 1).all()
    assert users["factor"].between(0.5, 1.5).all()
    assert users["factor"].nunique() > 15
    first = users.query("episode == 1")
    assert first.groupby(["name", "x"]).size().to_dict() == {("mill", 0): 9, ("farm", 5): 12, ("school", 12): 6}


def test_it_multiplies_the_types_that_type_error_has_drawn():
    market = REAL.replace({"users.type_error": 0.2, "episodes": 1})
    spread, plain = (tv.run(market.replace({"users.spread": s})).users["type"] for s in (0.5, 0))
    exact = tv.run(market.replace({"users.type_error": 0})).users
    # An error may reorder the types, and so the users. Here it does not.
    assert (spread / plain).tolist() == pytest.approx((exact["type"] / exact["x"].map({0: 4, 5: 5, 12: 8})).tolist())


@pytest.mark.parametrize("seed", range(3))
def test_a_run_is_that_of_a_market_that_lists_each_users_own_type(seed):
    """The equilibrium is checked by hand: no user gains by switching, and the profit is what they pay."""
    result = tv.run(REAL, seed=seed)
    users = result.users.query("episode == 3")
    registered = (users["choice"] == "registered").to_numpy()
    near = np.abs(users["x"].to_numpy()[:, None] - users["x"].to_numpy()) <= 8
    np.fill_diagonal(near, False)
    theta = users["type"].to_numpy()
    if_registered = theta * np.minimum(24 / (1 + near @ registered.astype(int)), 6) - 14
    plan_mhz = np.minimum(36 / (1 + near @ (~registered & (theta >= 4.5)).astype(int)), 6)
    if_not = np.maximum(theta - 4.5, 0) * plan_mhz
    assert users["utility"].to_numpy() == pytest.approx(np.maximum(if_registered, if_not))
    row = result.episodes.iloc[-1]
    assert row["operator_utility"] == pytest.approx(
        14 * registered.sum() + 4.5 * plan_mhz[~registered & (theta >= 4.5)].sum()
    )
    assert row["registered_by_type"] == [registered[users["x"] == x].sum() for x in (0, 5, 12)]


class Uninformed(tv.Policy):
    def offer(self, view):
        assert len(view.shares) == len(view.types)
        return view.best_offer()


@pytest.mark.parametrize(
    ("scenario", "policy"),
    [
        (REAL, None),
        (REAL.replace(MOVING | {"users.type_error": 0.3, "users.order": "random"}), None),
        (REAL.replace({"operator.prices": None, "episodes": 1}), None),
        (PAPER.replace(MOVING | {"episodes": 4}), None),
        (PAPER.replace({"information": "complete"}), None),
        (PAPER.replace({"turnover": {"leave": 1, "arrive": 0.5}, "episodes": 5}), None),
        (PAPER.replace({"operator.prior": [9, *[1] * 9]}), Uninformed()),
    ],
)
def test_both_engines_give_the_same_rows(scenario, policy):
    for seed in range(2):
        fast, agents = (pd.DataFrame(engine(scenario, seed, policy)) for engine in (run_fast, run_mesa))
        pd.testing.assert_frame_equal(fast, agents)


def test_a_longer_run_begins_as_a_shorter_one_does():
    scenario = REAL.replace({"turnover.leave": 0.5, "operator.prices": None})
    short, long = (pd.DataFrame(run_fast(scenario.replace({"episodes": n}), 1)) for n in (1, 3))
    pd.testing.assert_frame_equal(short, long[:1])


def test_an_offers_shares_go_by_the_listed_types():
    model = tv.SpectrumMarket(PAPER)
    model.run_episode(tv.Offer(24, 50, shares=[0] * 9 + [1]))
    believed = model.result().types.query("believed > 0")["type"]
    assert believed.between(7, 13).all()


def test_tune_promises_what_its_offer_earns_with_the_spread():
    kinds = pd.DataFrame({"kind": ["farm", "school"], "count": [30, 10]})
    users = {"file": kinds, "columns": {"type": "kind"}, "type_of": {"farm": 3, "school": 8}, "max_bandwidth": 6}
    tuned = tv.tune({"episodes": 1, "users": users, "users.type_error": 0}, runs=200, workers=1)
    earned = tv.batch(tuned.scenario.replace({"operator.prices": tuned.prices}), 200, seed=9, workers=1).runs
    assert tuned.offers["mean"][0] == pytest.approx(earned["operator_utility"].mean(), rel=0.03)
    assert tuned.example.users["type"].nunique() > 20  # the listed market keeps the spread
    assert tuned.sites["served"].between(0, 1).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tv.solve(PAPER), "this one has users.spread"),
        (lambda: PAPER.replace({"operator.policy": "learn"}), "cannot go with users.spread"),
        (lambda: PAPER.replace({"users.behavior": "fixed"}), "users.spread: contradicts `behavior: fixed`"),
        (lambda: PAPER.replace({"users.spread": 1.5}), "users.spread"),
        (lambda: tv.Scenario({"users": {"types": 2000, "total": 10**6, "spread": 0.5}}), "limit of 100,000 types"),
    ],
)
def test_what_is_refused(call, message):
    with pytest.raises(tv.InputError, match=message):
        call()
