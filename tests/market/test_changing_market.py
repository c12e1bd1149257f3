from statistics import fmean

import pandas as pd
import pytest

import tvws_abm as tv
from tests.engines import run_fast, run_mesa
from tests.markets import DISTRIBUTIONS
from tvws_abm import SpectrumMarket, load_scenario
from tvws_abm.theory.market import Scheme


def across_repricing(changes):
    """Each user and its scheme, by ID, just before and just after the first repricing."""
    model = SpectrumMarket(load_scenario("crowded").replace(changes))
    while not model.episode_over:
        model.step()
    before = {user.user_id: (user, user.scheme) for user in model.users}
    model.step()
    assert set(model.agents) == {model.operator, *model.users}
    return before, {user.user_id: (user, user.scheme) for user in model.users}


def test_stayers_keep_identity_and_choice_and_newcomers_start_unregistered():
    before, after = across_repricing({"turnover": {"leave": 0.3, "arrive": 20, "shares": [0] * 9 + [1]}})
    stayers, newcomers = after.keys() & before.keys(), after.keys() - before.keys()
    assert 50 < len(stayers) < 90
    assert all(after[user] == before[user] for user in stayers)
    assert min(newcomers) == 100
    assert {(after[user][0].theta, after[user][1]) for user in newcomers} == {(10, Scheme.UNREGISTERED)}


def test_an_event_moves_just_enough_users():
    change = {"users.types": [20, 2, 1], "users.counts": [3, 15, 4]}
    before, after = across_repricing({"events": [{"episode": 2, "set": change}]})
    assert sorted(after[user][0].theta for user in after.keys() & before.keys()) == [1] * 4 + [2] * 10
    assert sorted(after[user][0].theta for user in after.keys() - before.keys()) == [2] * 5 + [20] * 3


def test_turnover_keeps_the_size_by_default():
    scenario = load_scenario("convergence").replace({"turnover.leave": 0.5, "episodes": 100})
    assert fmean(row.users for row in run_fast(scenario, 0)) == pytest.approx(100, abs=5)


@pytest.mark.parametrize("policy", ["optimize", "fixed", "learn"])
def test_an_empty_market_is_an_episode_with_no_users(policy):
    changes = {"turnover": {"leave": 1, "arrive": 0}, "operator.policy": policy}
    row = run_mesa(load_scenario("distr4").replace(changes), 0)[-1]
    assert row.users == 0
    assert row.mu0 == 0
    assert row.mu1 == 0
    assert row.slots == 0
    assert row.mean_user_utility == 0
    assert row.nash
    assert row.operator_utility == pytest.approx(-3 * 30**1.2 if policy == "fixed" else 0)


def test_fixed_prices_are_cut_to_what_an_event_allows_and_return_when_it_is_lifted():
    events = [
        {"episode": 2, "set": {"market.bandwidth": 20}},
        {"episode": 3, "set": {"operator.fee.max": 50}},
        {"episode": 4, "set": {"market.bandwidth": 60, "operator.fee.max": None}},
    ]
    scenario = load_scenario("distr4").replace({"operator.policy": "fixed", "episodes": 4, "events": events})
    assert [(row.reserved, row.fee) for row in run_fast(scenario, 0)] == [(30, 200), (18, 200), (18, 50), (30, 200)]


def test_fixed_without_opening_prices_keeps_its_first_choice():
    event = {"episode": 2, "set": {"market.reservation_cost": 7}}
    scenario = load_scenario("distr4").replace(
        {"operator.policy": "fixed", "operator.opening": None, "events": [event]}
    )
    rows = run_fast(scenario, 0)
    assert {(row.reserved, row.fee) for row in rows} == {(24, 238)}
    assert [row.regret > 0 for row in rows] == [False, True, True]


def test_optimize_solves_the_market_as_it_now_is():
    scenario = load_scenario("distr4").replace({"events": [{"episode": 3, "set": {"users.counts": DISTRIBUTIONS[1]}}]})
    rows = run_fast(scenario, 0)
    assert [(row.reserved, row.fee) for row in rows] == [(30, 200), (24, 238), (30, 298)]
    assert [round(row.regret, 4) for row in rows] == [round(223.8696 - 123.8236, 4), 0, 0]


def test_an_informed_operator_has_no_regret_even_where_equilibria_differ():
    scenario = load_scenario("distr1").replace(
        {"operator.ties": "high", "operator.opening": None, "market.reservation_cost": 1, "users.total": 10}
    )
    rows = [run_fast(scenario, seed)[0] for seed in range(30)]
    assert len({row.operator_utility for row in rows}) > 1
    assert {row.regret for row in rows} == {0}


def test_each_arrival_draws_its_device_by_itself():
    sites = pd.DataFrame({"type": 5, "site": range(20)})
    turnover = {"leave": 1, "arrive": 15}
    market = tv.Scenario({"episodes": 4, "users": {"file": sites, "attributes": ["site"]}, "turnover": turnover})
    repeats = tv.run(market).users.groupby("episode")["site"].agg(lambda sites: sites.duplicated().any())
    assert repeats.tolist() == [False, True, True, True]
