"""A caller's own classes decide everything."""

import random
from dataclasses import replace
from math import sqrt

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tvws_abm as tv
from tests.engines import run_mesa
from tests.markets import references, scenario_data, typeable
from tests.own_classes import REGISTERED, Varied


def with_bonus(bonus):
    class Loyal(tv.SecondaryUser):
        def utility(self, scheme):
            return super().utility(scheme) + (bonus if scheme is REGISTERED else 0)

    return Loyal


class Concave(tv.SecondaryUser):
    def utility(self, scheme):
        if scheme is REGISTERED:
            return self.theta * sqrt(self.model.operator.reserved / (self.model.mu0 + (self.scheme is not scheme))) - 9
        return np.float32(0.5)


class Restless(tv.SecondaryUser):
    def wants_to_switch(self):
        return True


class Asleep(tv.SecondaryUser):
    def step(self):
        pass


def gain(user):
    return user.utility(tv.Scheme(1 - user.scheme)) - user.utility(user.scheme)


@given(references().filter(typeable), st.integers(0, 10**6), st.integers(1, 4))
def test_a_bonus_for_registering_acts_as_a_lower_fee(reference, seed, share):
    bonus = reference.fee * share / 4
    cheaper = replace(reference, fee=reference.fee - bonus)
    (row,) = run_mesa(scenario_data(reference), seed, user=with_bonus(float(bonus)))
    assert cheaper.is_equilibrium(row.registered_by_type)
    assert row.nash
    assert row.settled
    assert row.max_gain == 0
    operator, welfare = reference.accounts(row.registered_by_type)
    assert row.operator_utility == pytest.approx(operator)
    assert row.welfare == pytest.approx(welfare + bonus * row.mu0)


def test_a_class_that_changes_nothing_gives_the_papers_tables():
    ours, papers = (tv.run("distr4", user=user) for user in (with_bonus(0), None))
    pd.testing.assert_frame_equal(ours.episodes, papers.episodes, check_exact=True)
    pd.testing.assert_frame_equal(ours.slots, papers.slots, rtol=1e-12)
    assert set(ours.users["rule"]) == {"Loyal"}


@pytest.mark.parametrize("user", [Concave, Varied, {Concave: 1, "best_response": 1, "farsighted": 1}])
def test_every_figure_comes_from_the_agents(user):
    model = tv.SpectrumMarket(tv.load_scenario("crowded").replace({"episodes": 1, "users.total": 40}), user=user)
    while True:
        logged = model.datacollector.model_vars
        utilities, wanting = (
            [user.utility(user.scheme) for user in model.users],
            sum(u.wants_to_switch() for u in model.users),
        )
        assert logged["want_to_switch"][-1] == wanting
        assert logged["mean_user_utility"][-1] == pytest.approx(np.mean(utilities))
        assert model.running == (wanting > 0)
        if not model.running:
            break
        model.step()
    result, most = model.result(), max(0, *map(gain, model.users))
    (row,) = result.episodes.itertuples()
    assert row.max_gain == pytest.approx(most)
    assert row.nash == (most == 0)
    assert row.settled
    assert result.users["utility"].tolist() == utilities
    assert row.mean_user_utility == pytest.approx(np.mean(utilities))
    assert row.welfare == pytest.approx(row.operator_utility + sum(utilities))


def test_a_large_market_leaves_empty_what_it_cannot_ask(tmp_path):
    scenario = tv.load_scenario("crowded").replace({"episodes": 1, "users.total": 501})
    changed = tv.run(scenario, user=with_bonus(1))
    assert changed.slots.columns[changed.slots.isna().any()].tolist() == ["mean_user_utility", "want_to_switch"]
    assert changed.slots[["mean_user_utility", "want_to_switch"]].isna().all(axis=None)
    pd.testing.assert_frame_equal(tv.read_results(changed.save(tmp_path))["slots"], changed.slots)
    assert (tmp_path / "convergence.png").exists()
    reluctant = tv.run(scenario.replace({"users.min_gain": 1})).slots
    assert reluctant.columns[reluctant.isna().any()].tolist() == ["want_to_switch"]


@pytest.mark.parametrize("user", [Restless, Asleep])
@pytest.mark.parametrize(("max_rounds", "slots"), [(None, 1000), (3, 30)])
def test_a_class_that_never_settles_ends_at_its_limit(user, max_rounds, slots):
    scenario = tv.load_scenario("distr4").replace(
        {"users.total": 10, "users.max_rounds": max_rounds, "operator.policy": "fixed"}
    )
    assert [(row.slots, row.settled) for row in run_mesa(scenario, 0, user=user)] == [(slots, False)] * 3


def test_a_change_of_mind_without_a_switch_ends_the_episode():
    class Tiring(Asleep):
        def wants_to_switch(self):
            return self.model.slot < 7

    assert [(row.slots, row.settled) for row in run_mesa("crowded", 0, user=Tiring)] == [(7, True)] * 2


def test_agents_that_are_changed_by_hand_count_as_changed():
    model = tv.SpectrumMarket(tv.load_scenario("crowded").replace({"episodes": 1, "users.total": 10}))
    for user in model.users:
        user.wants_to_switch = lambda: True
    model.run_model()
    result = model.result()
    assert not result.episodes["settled"][0]
    assert set(result.slots["want_to_switch"][1:]) == {10}


@pytest.mark.parametrize("turns", [{}, {"users.order": "random"}, {"users.activity": 0.2}])
def test_draws_follow_the_seed_whether_or_not_the_run_is_logged(turns):
    market = tv.load_scenario("crowded").replace(turns)
    logged = tv.run(market, user=Varied, seed=4).episodes
    assert logged.equals(pd.DataFrame(run_mesa(market, 4, user=Varied)))
    bonuses = [user.bonus for seed in (4, 5) for user in tv.SpectrumMarket("crowded", seed=seed, user=Varied).users]
    assert len(set(bonuses)) == 200


def test_a_class_attribute_overrules_the_scenario():
    reluctant = type("Reluctant", (tv.SecondaryUser,), {"min_gain": 3})
    assert run_mesa("crowded", 0, user=reluctant) == run_mesa(
        tv.load_scenario("crowded").replace({"users.min_gain": 3}), 0
    )


def test_a_scheme_can_be_ruled_out():
    row = run_mesa("crowded", 0, user=with_bonus(-np.inf))[0]
    assert row.mu0 == 0
    assert row.nash


def test_classes_of_one_name_are_told_apart():
    users = tv.run("crowded", user={with_bonus(1): 1, with_bonus(2): 3}).users
    assert users["rule"].value_counts().to_dict() == {"Loyal (2)": 150, "Loyal": 50}


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"wants_to_switch": lambda self: self.rng.random() < 0.5}, "Odd draws at random in"),
        ({"utility": lambda self, scheme: self.model.random.random()}, "Odd draws at random in"),
        ({"wants_to_switch": lambda self: np.random.random() < 0.05}, "Odd draws at random in"),
        ({"utility": lambda self, scheme: random.gauss(0, 1)}, "Odd draws at random in"),
        ({"wants_to_switch": lambda self: None}, "must return True or False"),
        ({"utility": lambda self, scheme: float("nan")}, "cannot be compared"),
        ({"utility": lambda self, scheme: np.inf * (scheme is REGISTERED or -1)}, "must be finite"),
        ({"utility": lambda self, scheme: None}, "TypeError"),
        ({"step": lambda self: {}["x"]}, r"test_own_users.py, line \d+, in <lambda>: KeyError: 'x'"),
        ({"step": lambda self: self.remove()}, "cannot be removed"),
    ],
)
def test_a_faulty_class_is_explained(members, message):
    with pytest.raises(tv.RunError, match=message):
        tv.run("crowded", user=type("Odd", (tv.SecondaryUser,), members))


@pytest.mark.parametrize(
    ("scenario", "user", "message"),
    [
        ("crowded", dict, "must be a subclass of tvws_abm.SecondaryUser"),
        ("crowded", [Asleep], "must be a subclass"),
        ("crowded", {Asleep: -1}, "the weight of Asleep: must be at least 0"),
        ("crowded", {}, "at least one weight"),
        ("crowded", {"best_response": 1, tv.SecondaryUser: 1}, "given twice"),
        ("fixed", Asleep, "users.behavior: must be strategic"),
    ],
)
def test_a_wrong_argument_is_explained(scenario, user, message):
    with pytest.raises(tv.InputError, match=message):
        tv.run(scenario, user=user)


def test_an_episode_ends_when_the_last_user_changes_its_mind_without_any_switch():
    class Wavering(tv.SecondaryUser):
        def wants_to_switch(self):
            return self.type_index == 1 and self.model.steps < 3

        def step(self):
            pass

    market = {"episodes": 1, "users": {"counts": [99, 1]}, "operator": {"opening": {"reserved": 30, "fee": 30}}}
    model = tv.SpectrumMarket(market, user=Wavering)
    model.run_model()
    assert 3 <= model.steps <= 4
