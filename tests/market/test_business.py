"""Flat plans, an outside option and the operator's books, against a reference in fractions."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tvws_abm as tv
from tests.business import PLAN
from tests.engines import assert_same_rows, run_fast, run_mesa
from tests.market.businesses import REGIONS, Same, markets, profile_of, reference_for
from tvws_abm.market.doubt import draw_market
from tvws_abm.offers import playing


@settings(max_examples=150)
@given(markets(), st.sampled_from([None, Same()]))
def test_every_slot_and_table_agrees_with_the_reference(keys, mechanism):
    model = tv.SpectrumMarket(keys, mechanism=mechanism)
    reference = reference_for(keys, model)
    log = model.datacollector.model_vars
    profile = reference.opening([user.scheme is tv.Scheme.REGISTERED for user in model.users])
    updates = 0
    while True:
        assert profile_of(model) == profile
        choices = [reference.choice(profile, user) for user in range(len(profile))]
        assert log["want_to_switch"][-1] == sum(map(str.__ne__, choices, profile))
        assert log["operator_utility"][-1] == pytest.approx(reference.profit(profile))
        utilities = [utility for _, _, utility in reference.deals(profile)]
        assert log["mean_user_utility"][-1] == pytest.approx(sum(utilities) / len(profile))
        if not model.running:
            break
        assert choices != profile
        model.step()
        user = model.acted.user_id
        updates += choices[user] != profile[user]
        profile[user] = choices[user]
    result = model.result()
    (row,) = model.rows
    assert (row.updates, row.settled, row.buyers) == (updates, choices == profile, profile.count(PLAN))
    assert row.nash == (reference.max_gain(profile) == 0)
    expected = reference.max_gain(profile), reference.profit(profile), reference.welfare(profile)
    assert (row.max_gain, row.operator_utility, row.welfare) == pytest.approx(expected)
    table = result.users[["received_mhz", "paid", "utility"]]
    np.testing.assert_allclose(table, np.array(reference.deals(profile), dtype=float), atol=1e-12)
    assert result.accounts.iloc[0].to_dict() == pytest.approx({"episode": 1} | reference.accounts(profile))


@settings(max_examples=150)
@given(markets(), st.sampled_from([0, 0.5, 4]))
def test_both_engines_and_the_loop_agree(keys, query_cost):
    changes = {"episodes": 3, "turnover.leave": 0.3, "market.query_cost": query_cost}
    scenario = tv.Scenario(keys).replace(changes)
    rows = run_mesa(scenario, 4)
    assert_same_rows(run_fast(scenario, 4), rows)
    offer = scenario.timeline.at(1).offer
    played = playing.play([offer], [playing.run_arrays(draw_market(scenario, 4))])[0, 0]
    np.testing.assert_allclose(played, pd.DataFrame(rows)[list(playing.FIELDS)].mean(), atol=1e-9)


class Changed(tv.Mechanism):
    def __init__(self, factor, rebate):
        self.factor = factor
        self.rebate = rebate

    def bandwidth(self, user, scheme):
        is_barred = user.theta == 6 and scheme is tv.Scheme.UNREGISTERED and not self.rebate
        return 0 if is_barred else super().bandwidth(user, scheme)

    def value(self, user, mhz):
        return self.factor * user.theta * mhz**0.5

    def price(self, user, scheme):
        return max(super().price(user, scheme) - self.rebate, 0)


@settings(max_examples=60)
@given(markets(), st.none() | st.builds(Changed, st.sampled_from([0.5, 1, 9]), st.sampled_from([0, 3, 99])))
def test_those_who_are_counted_buy_and_no_more_mhz_are_sold_than_exist(keys, mechanism):
    everywhere = {"market.range": 9, "users.max_bandwidth": 12, "users.columns": None}
    result = tv.run(tv.Scenario(keys).replace(everywhere), mechanism=mechanism)
    reserved = keys["operator"]["prices"]["reserved"]
    for choice, band in (("registered", reserved), ("plan", 12 - reserved)):
        sold = result.users["received_mhz"][result.users["choice"] == choice]
        assert sold.sum() == pytest.approx(band if len(sold) else 0)


SMALL = {"assume": "paper", "episodes": 1, "users.counts": [3, 3], "market.sharing": "buyers"}
FLAT = {"reserved": 6, "fee": 9, "plan_price": 20}
LISTED = {"users.counts": None, "users.file": pd.DataFrame({"type": [1, 2], "region": list(REGIONS)})}


@pytest.mark.parametrize(
    ("changes", "problem"),
    [
        ({"market.fixed_cost": -1}, "market.fixed_cost: must"),
        ({"market.customer_cost": -1}, "market.customer_cost: must"),
        ({"market.support": -1}, "market.support: must"),
        ({"users.outside": {"amount": -1}}, "users.outside.amount: must"),
        ({"users.outside": {"amuont": 1}}, "users.outside.amuont: is not a known key. Did you mean amount"),
        ({"operator.prices": FLAT | {"plan_price": -1}}, "operator.prices.plan_price: must"),
        (LISTED | {"market.support": {"by": "region", "groups": {"a": -1}}}, "market.support.groups.a: must"),
        (LISTED | {"market.support": {"by": "region", "groups": {"c": 1}}}, "market.support.groups.c: no user has"),
        (LISTED | {"users.outside": {"by": "region", "groups": {"c": 1}}}, "users.outside.groups.c: no user has"),
        (LISTED | {"users.outside": {"groups": {"a": 1}}}, "users.outside.groups: needs users.outside.by"),
        ({"operator.prices": FLAT | {"cutoff": 2}}, "operator.prices.plan_price: contradicts the cutoff"),
        (
            LISTED | {"operator.prices": FLAT | {"by": "region", "groups": {"a": {"cutoff": 1, "plan_price": 2}}}},
            "operator.prices.groups.a.plan_price: contradicts the cutoff",
        ),
        ({"operator.prices": FLAT, "market.sharing": None}, "operator.prices.plan_price: needs `market.sharing: buy"),
        ({"users.outside": 1, "market.sharing": None}, "users.outside: needs `market.sharing: buyers`"),
        ({"market.fixed_cost": 1, "market.sharing": None, "information": "complete"}, "cannot go with market.fixed_c"),
    ],
)
def test_a_bad_key_is_named(changes, problem):
    with pytest.raises(tv.InputError, match=problem):
        tv.Scenario({key: value for key, value in (SMALL | changes).items() if value is not None})


def test_a_flat_price_and_a_cutoff_replace_each_other_in_changes_and_events():
    flat = tv.Scenario(SMALL | {"operator.prices": FLAT})
    by_the_mhz = {"reserved": 6, "fee": 9, "cutoff": 1}
    assert flat.replace({"operator.prices.cutoff": 1}) == flat.replace({"operator.prices": by_the_mhz})
    assert flat.replace({"operator.prices.cutoff": 1}).replace({"operator.prices.plan_price": 20}) == flat
    events = [{"episode": 2, "set": {"operator.prices.cutoff": 1}}, {"episode": 3, "set": {"operator.prices": FLAT}}]
    table = tv.run(flat.replace({"episodes": 3, "events": events})).price_table
    assert table[["cutoff", "plan_price"]].fillna(0).to_numpy().tolist() == [[0, 20], [1, 0], [0, 20]]


def test_one_group_can_be_given_its_own_amount_beside_one_for_all():
    keys = {key: value for key, value in (SMALL | LISTED).items() if value is not None}
    changed = tv.Scenario(keys | {"users.outside": 5}).replace(
        {"users.outside.by": "region", "users.outside.groups.A": 7}
    )
    assert changed == tv.Scenario(keys | {"users.outside": {"amount": 5, "by": "region", "groups": {"a": 7}}})
    users = tv.run(changed.replace({"operator.prices": FLAT | {"reserved": 0, "plan_price": 999}})).users
    assert dict(zip(users["region"], users["utility"], strict=True)) == {"a": 7, "b": 5}


def test_an_offer_with_a_flat_price_plays_as_the_scenarios_does_and_needs_buyers():
    posted = tv.SpectrumMarket(SMALL | {"operator.prices": FLAT}).run_episode()
    assert_same_rows([tv.SpectrumMarket(SMALL).run_episode(tv.Offer(**FLAT))], [posted])
    assert posted.buyers
    with pytest.raises(tv.InputError, match=r"offer: plan_price: needs `market.sharing: buyers`"):
        tv.SpectrumMarket("distr4").run_episode(tv.Offer(**FLAT))
    with pytest.raises(tv.InputError, match="offer: plan_price: contradicts the cutoff"):
        tv.SpectrumMarket(SMALL).run_episode(tv.Offer(**FLAT, cutoff=1))


def test_simulate_prices_for_the_costs():
    market = tv.load_scenario("province").replace({"users.total": 60, "episodes": 1, "operator.opening": None})
    costly = market.replace({"market.customer_cost": 30, "market.fixed_cost": 100})
    (without,), (knowing,) = run_fast(market, 1), run_fast(costly, 1)
    assert knowing.mu0 + knowing.buyers < without.mu0 + without.buyers
    assert knowing.operator_utility > without.operator_utility - 30 * (without.mu0 + without.buyers) - 100
    assert knowing.forecast_utility == pytest.approx(knowing.operator_utility, rel=0.15)
