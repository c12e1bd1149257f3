from collections import Counter
from fractions import Fraction as F
from statistics import fmean

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tvws_abm as tv
from tests import markov
from tests.engines import run_fast, run_mesa
from tests.markets import references, scenario_data, typeable
from tests.reference import Reference

SEEDS = st.integers(0, 10**6)
SMALL = Reference([F(2), F(5), F(9)], [3, 3, 2], F(60), 100, F(3), F(0), False, "paper", F(30), F(30))


def small(**users):
    data = scenario_data(SMALL)
    return tv.Scenario(data | {"users": data["users"] | {"order": "random"} | users})


def assert_mean(values, expected):
    assert abs(fmean(values) - expected) < 3.5 * stats.sem(values)


def test_the_chain_has_the_known_values():
    assert np.round(markov.mean_updates_and_slots(SMALL), 4).tolist() == [3.5230, 13.9336]
    chances = markov.logit_mu0(SMALL, noise=5, rounds=20)
    assert np.round([*chances[3:6], chances @ range(9)], 4).tolist() == [0.2175, 0.6716, 0.1052, 3.8837]


@pytest.mark.parametrize(("engine", "min_gain"), [(run_fast, 0), (run_fast, 10), (run_mesa, 0), (run_mesa, 10)])
def test_best_responses_in_random_order_follow_the_chain(engine, min_gain):
    scenario = small(min_gain=min_gain)
    rows = [engine(scenario, seed)[0] for seed in range(1000)]
    updates, slots = markov.mean_updates_and_slots(SMALL, min_gain)
    assert_mean([row.updates for row in rows], updates)
    assert_mean([row.slots for row in rows], slots)


@pytest.mark.parametrize(("min_gain", "rounds"), [(0, 20), (12, 1)])
def test_logit_users_follow_the_chain(min_gain, rounds):
    scenario, runs = small(rule="logit", noise=5, max_rounds=rounds, min_gain=min_gain), 700
    rows = [run_mesa(scenario, seed)[0] for seed in range(runs)]
    assert {(row.slots, row.settled) for row in rows} == {(8 * rounds, False)}
    chances, seen = markov.logit_mu0(SMALL, 5, rounds, min_gain), Counter(row.mu0 for row in rows)
    assert all(stats.binomtest(seen[mu0], runs, chance).pvalue > 0.001 for mu0, chance in enumerate(chances))
    assert all(row.max_gain == float(SMALL.max_gain(row.registered_by_type)) for row in rows)
    assert {row.nash for row in rows} == {True, False}


def test_logit_survives_a_gain_far_beyond_its_noise():
    (row,) = run_mesa(small(rule="logit", noise=1e-9, max_rounds=30), 0)
    assert row.nash
    assert not row.settled


@given(references().filter(typeable), SEEDS, st.sampled_from([F("0.1"), F("0.5"), F(1), F(3)]))
def test_reluctant_users_stop_when_no_gain_passes_their_threshold(reference, seed, min_gain):
    model = tv.SpectrumMarket(tv.Scenario(scenario_data(reference)).replace({"users.min_gain": min_gain}), seed=seed)
    while True:
        gain = reference.max_gain(model.database.registered)
        assert model.running == (gain > min_gain)
        if not model.running:
            break
        model.step()
    (row,) = model.rows
    assert row.settled
    assert row.nash == (gain == 0)
    assert row.max_gain == float(gain)


@given(references().filter(typeable), SEEDS)
def test_farsighted_users_reach_an_equilibrium_and_sure_ones_move_at_most_once(reference, seed):
    model = tv.SpectrumMarket(scenario_data(reference), seed=seed, user="farsighted")
    profiles, moves = reference.equilibria(), Counter()
    while model.running:
        before = model.database.updates
        model.step()
        moves[model.acted] += model.database.updates - before
    assert tuple(model.rows[0].registered_by_type) in profiles
    for user in model.users:
        places = {profile[user.type_index] for profile in profiles}
        assert moves[user] <= 1 or places not in ({0}, {reference.counts[user.type_index]})
    assert len(set(map(sum, profiles))) > 1 or model.slot <= 2 * reference.size


def test_farsighted_users_settle_sooner():
    scenario = tv.load_scenario("crowded").replace({"episodes": 1, "users.rule": "farsighted"})
    rows = [run_mesa(scenario, seed)[0] for seed in range(150)]
    assert fmean(row.updates for row in rows) == pytest.approx(51, rel=0.04)
    assert fmean(row.slots for row in rows) == pytest.approx(113, rel=0.06)


def test_rules_are_dealt_in_proportion_and_kept_and_arrivals_draw_theirs():
    rules = {"farsighted": 1, "best_response": 2}
    changes = {
        "users.rule": rules,
        "episodes": 6,
        "turnover": {"leave": 0.5, "arrive": 100},
        "operator.policy": "fixed",
    }
    users = tv.run(tv.load_scenario("crowded").replace(changes)).users
    first = users[users["episode"] == 1]
    assert first["rule"].value_counts().to_dict() == {"best_response": 67, "farsighted": 33}
    assert 5 < (first["rule"][:50] == "farsighted").sum() < 28
    assert users.groupby("user")["rule"].nunique().max() == 1
    arrivals = users[users["user"] >= 100].drop_duplicates("user")
    assert (arrivals["rule"] == "farsighted").mean() == pytest.approx(1 / 3, abs=0.07)
    # The dealing has a stream of its own, and does not depend on the order in which the weights are written.
    stock = tv.run(tv.load_scenario("crowded").replace(changes | {"users.rule": None})).users
    assert users[["episode", "user", "type"]].equals(stock[["episode", "user", "type"]])
    assert users.equals(
        tv.run(tv.load_scenario("crowded").replace(changes | {"users.rule": dict(reversed(rules.items()))})).users
    )


@pytest.mark.parametrize("rule", ["best_response", "farsighted", "logit"])
def test_nobody_registers_while_nothing_is_reserved(rule):
    (row,) = run_mesa(small(rule=rule).replace({"operator.opening.reserved": 0}), 0)
    assert row.mu0 == 0
    assert row.slots == 0
    assert row.settled
    assert row.nash


def test_max_rounds_also_cuts_the_papers_users_short():
    cut = run_mesa(tv.load_scenario("crowded").replace({"users.max_rounds": 1}), 0)[0]
    assert cut.slots == 100
    assert not cut.settled
    assert not cut.nash
    assert cut.max_gain > 0
    enough = tv.load_scenario("crowded").replace({"users.max_rounds": 50})
    assert run_mesa(enough, 0) == run_fast("crowded", 0)


def test_the_papers_users_have_no_limit_by_default(monkeypatch):
    monkeypatch.setattr("tvws_abm.limits.DEFAULT_ROUNDS", 1)
    assert run_mesa("crowded", 0) == run_fast("crowded", 0)
    assert not run_mesa("crowded", 0, user={"farsighted": 1, "best_response": 99})[0].settled


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"users.rule": "farsigted"}, r"users.rule: must be best_response, farsighted or logit.*mean farsighted\?"),
        ({"users.rule": {"logit": -1}}, "users.rule.logit: must be at least 0"),
        ({"users.rule": {"logit": 0}}, "at least one weight"),
        ({"users.noise": 0}, "users.noise: must be above 0"),
        ({"users.rule": "logit", "users.behavior": "fixed"}, "users.rule: contradicts `behavior: fixed`"),
        ({"users.min_gain": 1, "users.behavior": "fixed"}, "users.min_gain: contradicts"),
        ({"users.rule": "logit", "users.total": 10**6}, "users.max_rounds: .* rows in slots.csv"),
    ],
)
def test_a_wrong_rule_is_explained(changes, message):
    with pytest.raises(tv.InputError, match=message):
        tv.run(tv.load_scenario("crowded").replace(changes))


def test_the_reports_of_the_shipped_scenarios(cli):
    assert "3 of 3 episodes did not settle, and ended at users.max_rounds (20 " in cli("noisy").out
    out = cli("mixed", "--out", "out").out
    for rule, users in tv.read_results("out")["users"].groupby("rule"):
        (line,) = (line.split() for line in out.splitlines() if line.startswith(rule))
        assert int(line[1]) == len(users)
        assert float(line[-1]) == round(users["utility"].mean(), 4)
    assert "could gain up to" in cli("crowded", "--set", "users.min_gain=3").out
