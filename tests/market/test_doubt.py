"""Posted cutoffs, demand, drawn types and the way in which episode 1 opens."""

from fractions import Fraction as F

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tvws_abm as tv
from tests.engines import run_fast, run_mesa
from tests.markets import game_of, posted, scenario_data
from tvws_abm.theory.equilibria import equilibria

NEW = {"episodes": 1, "users.start": "unregistered"}


def market(name="distr4", **changes):
    return tv.load_scenario(name).replace(changes)


@given(posted(), st.integers(0, 10**6), st.sampled_from([F(0), F("0.1"), F(1)]))
def test_both_engines_end_a_posted_offer_where_the_formulas_do(reference, seed, min_gain):
    scenario = tv.Scenario(scenario_data(reference)).replace({"users.min_gain": min_gain})
    (row,) = run_fast(scenario, seed)
    assert [row] == run_mesa(scenario, seed)
    assert row.max_gain == float(reference.max_gain(row.registered_by_type))
    assert row.max_gain <= float(min_gain)
    operator, welfare = reference.accounts(row.registered_by_type)
    assert row.operator_utility == float(operator)
    assert row.welfare == float(welfare)


@given(posted())
def test_the_equilibria_of_a_posted_offer_are_those_that_enumeration_finds(reference):
    found, profiles = equilibria(*game_of(reference)), reference.equilibria()
    utilities = [reference.accounts(profile)[0] for profile in profiles]
    assert found.count == sum(map(reference.ways, profiles))
    assert found.utility == (min(utilities), max(utilities))


@pytest.mark.parametrize(
    ("name", "offer", "earns"),
    [
        ("distr4", (24, 238, 5), 223.87),
        ("distr4", (6, 0, 9), 460.24),
        ("distr4", (6, 0, 9.97), 512.62),
        ("distr4", (6, 0, 9.988), 513.6),
        ("distr4", (6, 0, 9.99), -25.8),
        ("distr4", (0, 0, 5), 204),
        ("radio", (48, 53, 5), 359.02),
        ("radio", (6, 0, 8.903), 418.8),
    ],
)
def test_known_offers(name, offer, earns):
    prices = dict(zip(("reserved", "fee", "cutoff"), offer, strict=True))
    (row,) = run_fast(market(name, **NEW, **{"operator.prices": prices}), 0)
    assert round(row.operator_utility, len(str(earns).partition(".")[2])) == earns
    assert row.nash
    policy = type("Posting", (tv.Policy,), {"offer": lambda self, view: tv.Offer(**prices)})()
    (by_policy,) = run_mesa(market(name, **NEW, **{"operator.opening": None}), 0, policy)
    assert by_policy.operator_utility == row.operator_utility


def test_a_new_offer_without_a_cutoff_has_the_policys_menu():
    offer = {"reserved": 0, "fee": 0}
    events = [
        {"episode": 2, "set": {"operator.prices.fee": 1}},
        {"episode": 3, "set": {"operator.prices": offer}},
        {"episode": 4, "set": {"operator.prices": offer | {"cutoff": 11}}},
    ]
    scenario = market(episodes=4, operator={"prices": offer | {"cutoff": 8.5}})
    assert tv.run(scenario.replace({"events": events})).episodes["buyers"].tolist() == [8, 8, 68, 0]
    assert tv.run(tv.Scenario(scenario.replace({"events": events}).to_dict())).episodes["buyers"][2] == 68
    assert tv.run(scenario.replace({"operator.prices": offer})).episodes["buyers"][0] == 68
    with pytest.raises(tv.InputError, match="cutoff: contradicts `information: complete`"):
        scenario.replace({"information": "complete"})


def test_demand_is_the_same_as_writing_the_types_multiplied():
    written = market("radio", **{"users.types": [F(9, 10) * theta for theta in range(1, 11)]})
    scaled = market("radio", **{"users.demand": "90%"})
    pd.testing.assert_frame_equal(tv.run(scaled).users, tv.run(written).users)
    assert tv.solve(scaled).to_dict() == tv.solve(written).to_dict()
    assert tv.solve(scaled).to_dict() != tv.solve("radio").to_dict()


def test_an_event_changes_the_demand_of_the_same_users():
    users = tv.run(market(episodes=2, events=[{"episode": 2, "set": {"users.demand": 2}}])).users
    types = users.pivot(index="user", columns="episode", values="type")
    assert (types[2] == 2 * types[1]).all()


def test_each_listed_type_has_a_uniform_factor_of_its_own():
    scenario = tv.Scenario({"episodes": 1, "users": {"types": [1, 100], "counts": [2, 3], "type_error": 0.2}})
    types = [tv.SpectrumMarket(scenario, seed).timeline.at(1).pricing.market.types for seed in range(300)]
    low, high = np.array(types, dtype=float).T / [[1], [100]]
    assert min(stats.kstest(factors, stats.uniform(0.8, 0.4).cdf).pvalue for factors in (low, high)) > 0.01
    assert abs(np.corrcoef(low, high)[0, 1]) < 0.15


def test_lists_and_names_follow_their_types_through_turnover_and_events():
    users = {"types": [10, 10.5, 11], "counts": [2, 4, 6], "type_error": 0.5, "behavior": "fixed"}
    users |= {"register_share": [1, 0, 0], "names": [["low", 10, 2], ["middle", 10.5, 4], ["high", 11, 6]]}
    more = {"users.types": [3, 10, 10.5, 11], "users.counts": [1, 2, 4, 6], "users.register_share": [0, 1, 0, 0]}
    data = {
        "users": users,
        "turnover": {"arrive": 9, "shares": [0, 1, 0]},
        "operator.prices": {"reserved": 6, "fee": 0},
    }
    scenario, orders = tv.Scenario(data | {"events": [{"episode": 3, "set": more | {"turnover": None}}]}), set()
    for seed in range(12):
        table = tv.run(scenario, seed=seed).users
        first, second, third = (rows for _, rows in table.groupby("episode"))
        theta = first.groupby("name")["type"].agg(lambda types: types.unique().item())
        orders.add(tuple(theta.sort_values().index))
        assert first["name"].value_counts().to_dict() == {"high": 6, "middle": 4, "low": 2}
        assert set(table["name"][table["choice"] == "registered"]) == {"low"}
        assert set(second["type"][second["name"] == ""]) == {theta["middle"]}
        assert third["type"].value_counts()[theta[["low", "middle", "high"]]].tolist() == [2, 4, 6]
    assert len(orders) > 3


def test_a_policy_sees_the_drawn_types_and_its_prior_follows_them():
    seen = []
    policy = type("Looking", (tv.Policy,), {"offer": lambda self, view: seen.append(view) or tv.Offer(6, 1)})()
    data = {"episodes": 1, "users": {"types": [10, 11], "counts": [3, 5], "type_error": 0.5}, "operator.prior": [3, 5]}
    for seed in range(8):
        types = tv.run(data, policy=policy, seed=seed).types
        assert seen[-1].types == tuple(types["type"])
        assert seen[-1].shares == tuple(types["users"])
        assert seen[-1].fee_range[1] == pytest.approx(60 * types["type"].max())
    assert {view.shares for view in seen} == {(3, 5), (5, 3)}


def test_many_close_types_stay_apart():
    data = {"episodes": 1, "users": {"types": 2000, "total": 2000, "type_error": 0.3}, "operator.fee.step": 1000}
    assert len(set(tv.SpectrumMarket(data).timeline.at(1).pricing.market.types)) == 2000


def test_nobody_is_registered_as_a_new_service_opens():
    new, usual = (tv.run(market("crowded", **changes)) for changes in (NEW, {"episodes": 1}))
    assert new.slots["mu0"][0] == 0
    assert usual.slots["mu0"][0] > 30
    assert new.users["type"].equals(usual.users["type"])


def test_the_optimal_contract_is_not_advised_where_the_listed_menu_is_not_in_use():
    lumpy = tv.Scenario({"episodes": 1, "users": {"types": [8, 9, 10], "counts": [80, 1, 19]}})
    assert "optimal contract" in str(tv.run(lumpy))
    for changes in ({"users.type_error": 0.01}, {"operator.prices": {"reserved": 0, "fee": 0, "cutoff": 10}}):
        assert "optimal contract" not in str(tv.run(lumpy.replace(changes)))


def test_drawn_types_move_the_default_highest_fee_and_not_one_that_is_set():
    dear = type("Dear", (tv.Policy,), {"offer": lambda self, view: tv.Offer(60, 10**6)})()
    market = tv.Scenario({"episodes": 1, "users": {"types": [9], "counts": [1], "type_error": 0.2}})
    free = tv.run(market, policy=dear)
    assert free.episodes["fee"][0] == pytest.approx(60 * free.users["type"][0])
    assert tv.run(market.replace({"operator.fee.max": 100}), policy=dear).episodes["fee"][0] == 100
