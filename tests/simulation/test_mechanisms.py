"""A caller's mechanism decides every move and every figure."""

import json
import math
import pickle
import random
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tvws_abm as tv
from tests.markets import posted, references, scenario_data, typeable
from tests.own_classes import Unchanged

REGISTERED, UNREGISTERED, OUT = tv.Scheme
SMALL = tv.load_scenario("crowded").replace({"users.total": 20, "operator.policy": "optimize"})
FIXED = {"users.behavior": "fixed", "users.register_share": 0.5}


class Distorted(tv.Mechanism):
    def __init__(self, share=1, surcharge=0, power=1):
        self.share, self.surcharge, self.power = share, surcharge, power

    def bandwidth(self, user, scheme):
        return super().bandwidth(user, scheme) * (self.share if user.user_id % 2 else 1)

    def price(self, user, scheme):
        return super().price(user, scheme) + self.surcharge * (user.user_id % 3)

    def value(self, user, mhz):
        return user.theta * mhz**self.power


markets = references().filter(typeable) | posted()
mechanisms = st.builds(Distorted, st.floats(0, 2), st.floats(0, 3), st.floats(0.3, 1.5))


def scenario_of(reference, variant):
    scenario = tv.Scenario(scenario_data(reference))
    is_refused = reference.complete and "market.sharing" in variant
    return scenario if is_refused else scenario.replace(variant)


variants = st.sampled_from([{}, FIXED, {"market.sharing": "buyers"}, {"episodes": 2, "turnover.leave": 0.3}])


@given(markets, variants, st.integers(0, 10**6))
def test_the_plain_formulas_give_what_the_whole_numbers_do(reference, variant, seed):
    scenario = scenario_of(reference, variant)
    asked, exact = tv.run(scenario, mechanism=Unchanged(), seed=seed), tv.run(scenario, seed=seed)
    for name in ("episodes", "slots", "users"):
        unknown = ["forecast_utility", "informed_utility", "regret"]
        tables = [getattr(result, name).drop(columns=unknown, errors="ignore") for result in (asked, exact)]
        pd.testing.assert_frame_equal(*tables, rtol=1e-12, atol=1e-12)
    assert asked.episodes["forecast_utility"].isna().all()
    bought = exact.types["buyers"] > 0
    pd.testing.assert_frame_equal(asked.types[bought], exact.types[bought], rtol=1e-12)


@settings(max_examples=100)
@given(markets, variants, mechanisms, st.integers(0, 10**6))
def test_the_profit_is_the_payments_less_the_costs(reference, variant, mechanism, seed):
    if "market.sharing" in variant:  # there a mechanism may not change who buys
        mechanism = Distorted(mechanism.share)
    result = tv.run(scenario_of(reference, variant).replace({"users.max_rounds": 5}), mechanism=mechanism, seed=seed)
    for row in result.episodes.itertuples():
        users, types, slots = (t[t["episode"] == row.episode] for t in (result.users, result.types, result.slots))
        costs = float(reference.reservation_cost) * row.reserved + float(reference.query_cost) * users["queries"].sum()
        worth = users["type"] @ users["received_mhz"] ** mechanism.power
        assert row.operator_utility == pytest.approx(users["paid"].sum() - costs, abs=1e-9)
        assert row.operator_utility == slots["operator_utility"].iloc[-1]
        assert row.welfare == pytest.approx(worth - costs, abs=1e-9)
        assert users["utility"].sum() == pytest.approx(worth - users["paid"].sum(), abs=1e-9)
        assert row.buyers == types["buyers"].sum()
        assert row.buyers == (users["choice"] == "plan").sum()
        assert types["buyers"] @ types["price"] == pytest.approx(users.query("choice == 'plan'")["paid"].sum())


@settings(max_examples=40)
@given(markets, variants, st.sampled_from([None, Unchanged()]), st.integers(0, 10**6))
def test_each_part_of_the_profit_is_that_of_the_table_of_users(reference, variant, mechanism, seed):
    model = tv.SpectrumMarket(scenario_of(reference, variant), mechanism=mechanism, seed=seed)
    row = model.run_episode()
    users = model.result().users
    fees, plans = (users["paid"][users["choice"] == choice].sum() for choice in ("registered", "plan"))
    reserving = float(reference.reservation_cost) * row.reserved
    queries = float(reference.query_cost) * users["queries"].sum()
    parts = astuple(model._accounts.takings().profit)
    assert list(map(float, parts)) == pytest.approx([fees, plans, 0, reserving, queries, 0, 0], abs=1e-9)


@settings(max_examples=60)
@given(posted().filter(lambda reference: reference.reserved), mechanisms, st.integers(0, 10**6))
def test_moves_and_nash_follow_the_mechanism(paper, mechanism, seed):
    def utility(user, scheme):
        sharing = 1 + sum(other.scheme is scheme for other in model.users if other is not user)
        band = paper.reserved if scheme is REGISTERED else paper.bandwidth - paper.reserved
        mhz = float(paper.share(band, sharing)) * (mechanism.share if user.user_id % 2 else 1)
        kept = user.theta * mhz**mechanism.power - mechanism.surcharge * (user.user_id % 3)
        if scheme is REGISTERED:
            return kept - paper.fee
        is_on_sale = paper.cutoff * mhz > paper.query_cost * paper.periods + 1e-12
        return max(kept - paper.cutoff * mhz, 0) if is_on_sale else 0

    model = tv.SpectrumMarket(scenario_data(paper), seed, mechanism=mechanism)
    while True:
        gains = [utility(user, tv.Scheme(1 - user.scheme)) - utility(user, user.scheme) for user in model.users]
        if not model.running:
            break
        model.step()
        gain = gains[model.acted.user_id]
        assert abs(gain) < 1e-9 or model.switched == (gain > 0)
    assert model.rows[0].max_gain == pytest.approx(max(0, *gains), abs=1e-9)


def test_a_fixed_user_reckons_with_all_who_prefer_registration():
    class Counting(tv.Mechanism):
        def bandwidth(self, user, scheme):
            return 12 / (1 + sum(other.scheme is scheme for other in self.neighbors(user)))

    users = {"types": [1, 2, 3], "counts": [2, 2, 2], "behavior": "fixed", "register_share": 1}
    market = {"episodes": 1, "users": users, "operator.prices": {"reserved": 6, "fee": 4}}
    payers = tv.run(market, mechanism=Counting()).users.query("choice == 'registered'")
    assert sorted(payers["type"]) == [2, 2, 3, 3]  # θ·12/6 ≥ 4
    assert set(payers["received_mhz"]) == {3}


def test_under_complete_information_a_plan_costs_its_value():
    market = tv.load_scenario("complete").replace({"users.total": 20, "operator.prices": {"reserved": 6, "fee": 9}})
    plans = tv.run(market, mechanism=Distorted(power=0.5)).users.query("choice == 'plan'")
    assert len(plans)
    assert plans["paid"].tolist() == pytest.approx((plans["type"] * plans["received_mhz"] ** 0.5).tolist())


def test_a_users_own_utility_changes_its_moves_and_not_what_it_pays():
    class Keen(tv.SecondaryUser):
        def utility(self, scheme):
            return super().utility(scheme) + 1000 * (scheme is REGISTERED)

    users = tv.run(SMALL, user=Keen, mechanism=Distorted(surcharge=1)).users.query("episode == 1")
    assert users["paid"].tolist() == [10 + user % 3 for user in users["user"]]
    assert users["utility"].tolist() == pytest.approx((users["type"] * 30 / 20 - users["paid"] + 1000).tolist())


def test_the_model_has_its_own_copy_which_says_what_users_chose():
    given = Distorted(0.5)
    model = pickle.loads(pickle.dumps(tv.SpectrumMarket(SMALL, mechanism=given, episodes=1)))
    model.run_model()
    assert tv.SpectrumMarket(SMALL, mechanism=given).mechanism is not given
    assert [model.mechanism.choice(user) for user in model.users] == model.result().users["choice"].tolist()
    assert model.mechanism.neighbors(model.users[0]) == model.users[1:]
    with pytest.raises(tv.RunError, match="Give it to a new one"):
        model.mechanism = given
    with pytest.raises(AttributeError):
        tv.SpectrumMarket(SMALL).mechanism.price = min


def test_the_papers_own_mechanism_changes_nothing():
    assert tv.run(SMALL, mechanism=tv.Mechanism()).episodes.equals(tv.run(SMALL).episodes)


def test_a_method_that_is_replaced_on_the_papers_class_is_followed(monkeypatch):
    monkeypatch.setattr(tv.Mechanism, "bandwidth", lambda self, user, scheme: 0)
    assert set(tv.run(SMALL).users["received_mhz"]) == {0}
    assert set(tv.batch(SMALL, 1).runs["mu0"]) == {0}


def test_a_user_can_be_barred_from_registering():
    class Barring(tv.Mechanism):
        def price(self, user, scheme):
            return math.inf if scheme is REGISTERED and user.theta > 5 else super().price(user, scheme)

    assert tv.run(SMALL, mechanism=Barring()).users.query("choice == 'registered'")["type"].max() <= 5
    with pytest.raises(tv.RunError, match=r"Barring.price\(\) for user \d+.* gave inf as the fee"):
        tv.run(SMALL, mechanism=Barring(), user=type("Asleep", (tv.SecondaryUser,), {"step": lambda self: None}))


def test_the_report_and_the_folder_name_it(tmp_path):
    result = tv.run(SMALL.replace({"market.sharing": "buyers"}), mechanism=Distorted())
    assert "Market: the mechanism Distorted; only buyers share" in str(result)
    assert tv.read_results(result.save(tmp_path))["manifest"]["mechanism"] == "Distorted"
    with pytest.raises(tv.InputError, match=r"was made with the mechanism Distorted.*--mechanism none"):
        tv.run(tmp_path)
    assert tv.run(tmp_path, mechanism=Distorted()).users.equals(result.users)
    assert tv.run(tmp_path, mechanism="none").users.equals(tv.run(result.scenario).users)


@pytest.mark.parametrize("sharing", ["buyers", "unregistered"])
def test_it_may_change_who_buys(sharing):
    users = tv.run(SMALL.replace({"market.sharing": sharing}), mechanism=Distorted(surcharge=100)).users
    assert set(users.query("choice == 'plan'")["user"] % 3) == {0}


def test_a_large_market_leaves_the_slots_empty_that_it_cannot_ask():
    result = tv.run(SMALL.replace({"users.total": 501, "episodes": 1}), mechanism=Unchanged())
    assert result.slots[["operator_utility", "mean_user_utility", "want_to_switch"]].isna().all(axis=None)
    assert result.figure().axes


@pytest.mark.slow
def test_workers_get_it_and_a_folder_knows_it(tmp_path):
    runs = tv.batch(SMALL, 3, mechanism=Distorted(0.5), workers=2, out=tmp_path).runs
    replayed = tv.run(SMALL, mechanism=Distorted(0.5), seed=runs["seed"].iloc[-1]).episodes
    pd.testing.assert_frame_equal(runs[-2:].reset_index()[replayed.columns], replayed)
    with pytest.raises(tv.InputError, match="other code or parameters"):
        tv.batch(SMALL, 4, mechanism=Distorted(0.7), out=tmp_path)
    with pytest.raises(tv.InputError, match=r"different experiment \(mechanism"):
        tv.batch(SMALL, 4, out=tmp_path)


def test_sensitivity_follows_it():
    class Surcharged(tv.Mechanism):
        def price(self, user, scheme):
            return super().price(user, scheme) + user.model.params["extra"]

    market = SMALL.replace({"episodes": 1, "users.total": 6})
    study = tv.sensitivity(market, {"params.extra": (0, 20)}, samples=8, mechanism=Surcharged())
    assert study.indices.query("output == 'mu0' and key == 'params.extra'")["total"].item() > 0.3


def test_the_flag_loads_it(cli):
    Path("free.py").write_text("import tvws_abm as tv\nclass Free(tv.Mechanism):\n    def price(self, *_): return 0\n")
    market = ("crowded", "--set", "users.total=10", "--set", "operator.policy=optimize")
    printed = cli(*market, "--mechanism", "free.py:Free", "--json").out
    assert json.loads(printed)["episodes"][0]["operator_utility"] == pytest.approx(-3 * 30**1.2)
    assert "no subclass of tvws_abm.Mechanism named Fre" in cli("crowded", "--mechanism", "free.py:Fre").err


def only_for_user_7(answer):
    return lambda self, user, argument: answer(user) if user.user_id == 7 else 1


@pytest.mark.parametrize(
    ("method", "answer", "message"),
    [
        ("bandwidth", lambda user: -1, "gave '-1.0'. It must return a finite number of MHz, at least 0"),
        ("bandwidth", lambda user: math.nan, "gave 'nan'"),
        ("bandwidth", lambda user: math.inf, "gave 'inf'"),
        ("price", lambda user: np.float32(-0.5), "gave '-0.5'. It must return a price of at least 0"),
        ("price", lambda user: math.nan, "gave 'nan'"),
        ("price", lambda user: "3", "gave '3'"),
        ("value", lambda user: None, "gave nothing"),
        ("value", lambda user: 1 / 0, r"failed: .*test_mechanisms.py, line \d+, .*ZeroDivisionError"),
        ("value", lambda user: user.rng.random(), "draws at random"),
        ("price", lambda user: random.random(), "draws at random"),
        ("bandwidth", lambda user: np.random.default_rng().random(), "draws at random"),
    ],
)
def test_a_bad_answer_names_the_class_the_method_and_the_user(method, answer, message):
    odd = type("Odd", (tv.Mechanism,), {method: only_for_user_7(answer)})
    with pytest.raises(tv.RunError, match=rf"^Odd.{method}\(\) for user 7, of type \d+, {message}"):
        tv.run(SMALL, mechanism=odd())


def test_a_draw_that_seldom_changes_the_answer_is_found_and_a_kept_one_is_allowed():
    class Seldom(tv.Mechanism):
        def value(self, user, mhz):
            return mhz * (user.model.rng.random() < 0.9999)

    class Kept(tv.Mechanism):
        def value(self, user, mhz):
            if not hasattr(user, "luck"):
                user.luck = user.rng.random()
            return user.luck * mhz

    with pytest.raises(tv.RunError, match=r"Seldom.value\(\) for user 0.*draws at random"):
        tv.run(SMALL, mechanism=Seldom())
    assert tv.run(SMALL, mechanism=Kept()).users.equals(tv.run(SMALL, mechanism=Kept()).users)


def test_a_batch_loses_only_the_runs_that_fail():
    class Unlucky(tv.Mechanism):
        def price(self, user, scheme):
            return -1 if user.model.source.seed % 2 else super().price(user, scheme)

    result = tv.batch(SMALL, 4, mechanism=Unlucky())
    assert result.runs["run"].nunique() == 2
    assert result.failures["error"].str.contains("Unlucky.price() for user 0", regex=False).tolist() == [True, True]


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({}, {"mechanism": Distorted}, "mechanism: must be an instance"),
        ({"operator.policy": "learn"}, {}, "learn .* cannot go with the mechanism Distorted"),
        ({"users.rule": "farsighted"}, {}, "users.rule: farsighted .* the mechanism Distorted"),
        ({}, {"user": "farsighted"}, "^user: farsighted"),
        ({}, {"engine": "fast"}, "the fast engine does not support a mechanism of your own"),
    ],
)
def test_what_cannot_follow_it_is_refused(changes, arguments, message):
    with pytest.raises(tv.InputError, match=message):
        tv.batch(SMALL.replace(changes), 1, **{"mechanism": Distorted()} | arguments)


def test_a_scheme_that_is_compared_with_text_is_refused():
    class Mistaken(tv.Mechanism):
        def price(self, user, scheme):
            return 0 if scheme == "registered" else super().price(user, scheme)

    with pytest.raises(
        tv.RunError, match=r"line \d+, in price: .*equals the text 'registered'. .*tv.Scheme.REGISTERED"
    ):
        tv.run(SMALL, mechanism=Mistaken())
    with pytest.raises(ValueError, match="'plan'"):
        assert UNREGISTERED != "plan"
    with pytest.raises(ValueError, match="'out'"):
        pd.Series([OUT, None], dtype=object).eq("out")


def test_a_scheme_compares_with_anything_else_as_its_number_does():
    assert REGISTERED == 0
    assert UNREGISTERED != 0
    assert OUT != "anything"
    assert {1: "found"}[UNREGISTERED] == "found"
    assert (np.array([0, 1]) == REGISTERED).tolist() == [True, False]
    assert (np.array([0, 1]) != REGISTERED).tolist() == [False, True]


def test_a_mechanism_or_a_policy_that_is_an_empty_container_counts_like_any_other():
    class HalfPrice(tv.Mechanism):
        def price(self, user, scheme):
            return super().price(user, scheme) / 2

    class EmptyHalfPrice(HalfPrice):
        def __len__(self):
            return 0

    class EmptyPolicy(tv.Policy):
        def offer(self, view):
            return tv.Offer(24, 100)

        def __len__(self):
            return 0

    study = tv.batch(SMALL, 1, mechanism=EmptyHalfPrice(), workers=1)
    replayed = tv.run(SMALL, mechanism=HalfPrice(), seed=study.runs["seed"][0])
    assert study.runs["operator_utility"].tolist() == replayed.episodes["operator_utility"].tolist()
    assert "the mechanism EmptyHalfPrice" in str(study)
    learning = SMALL.replace({"operator.policy": "learn"})  # refused with a mechanism, unless a policy replaces it
    assert tv.run(learning, mechanism=HalfPrice(), policy=EmptyPolicy()).episodes["fee"].iloc[-1] == 100
