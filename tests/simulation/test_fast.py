from itertools import cycle
from statistics import fmean

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.engines import assert_same_rows, run_fast, run_mesa
from tests.markets import posted, references, scenario_data, typeable
from tvws_abm import Offer, Policy, Scenario, load_scenario
from tvws_abm.market.doubt import draw_market
from tvws_abm.market.episode import converge
from tvws_abm.market.population import Population
from tvws_abm.scenario import shipped_scenarios
from tvws_abm.scenario.loading import traits_of, with_offer
from tvws_abm.scenario.prices import PostedOffer
from tvws_abm.simulation import model
from tvws_abm.simulation.engines import fast
from tvws_abm.simulation.own.classes import OwnClasses
from tvws_abm.theory.solver import Thresholds

SETTINGS = st.fixed_dictionaries(
    {
        "users.behavior": st.sampled_from(["strategic", "strategic", "fixed"]),
        "users.order": st.sampled_from(["cyclic", "random"]),
        "users.total": st.none() | st.integers(1, 60),
        "users.min_gain": st.sampled_from([0, 0, 0.1, 0.5, 3, 100]),
        "users.demand": st.sampled_from([1, 1, 0.9]),
        "users.type_error": st.sampled_from([0, 0, 0.5]),
        "users.start": st.sampled_from(["random", "unregistered"]),
        "users.max_rounds": st.sampled_from([None, None, 1, 2]),
        "users.register_share": st.sampled_from([0, 0.3, 1]),
        "operator.policy": st.sampled_from(["optimize", "fixed", "learn"]),
        "operator.forecast": st.sampled_from(["paper", "guaranteed"]),
        "operator.ties": st.sampled_from(["low", "high", "algorithm4"]),
        "operator.fee.max": st.sampled_from([None, 3]),
        "turnover": st.sampled_from([None, {"leave": 0.3}, {"leave": 1, "arrive": 0.5}]),
        "events": st.sampled_from(
            [
                None,
                [{"episode": 2, "set": {"market.bandwidth": 5}}, {"episode": 3, "set": {"users.total": 0}}],
                [{"episode": 3, "set": {"users.types": [0.3, 2, 11], "users.counts": [4, 0, 3]}}],
            ]
        ),
    }
)


@given(references().filter(typeable), SETTINGS, st.integers(0, 10**11))
def test_both_engines_give_the_same_rows_in_every_setting(reference, keys, seed):
    if keys["operator.policy"] == "learn":
        keys["information"] = "incomplete"
    if keys["users.behavior"] == "fixed":
        keys["users.min_gain"] = 0
    scenario = Scenario(scenario_data(reference, episodes=4)).replace(keys)
    rows = run_fast(scenario, seed)
    assert rows == run_mesa(scenario, seed)
    assert keys["users.behavior"] == "fixed" or all(
        (row.max_gain <= keys["users.min_gain"]) == row.settled for row in rows
    )
    assert all(row.nash == (row.max_gain == 0) for row in rows)


SPREAD = {"users.area": 100, "market.range": 45}
BUYERS = {"market.sharing": "buyers"}
CHANGE = [{"episode": 3, "set": {"market.sharing": "unregistered", "market.range": None}}]


class Watching(Policy):
    """Its fee follows the lowest type that was served, which no row shows."""

    def offer(self, view):
        lowest = view.history[-1].cutoff if view.history else None
        return Offer(3, lowest or 0.5)


@settings(max_examples=100)
@given(
    references(complete=False) | posted(),
    SETTINGS,
    st.sampled_from([BUYERS, SPREAD, SPREAD | BUYERS, SPREAD | BUYERS | {"events": CHANGE}]),
    st.sampled_from([None, None, Watching()]),
    st.integers(0, 10**11),
)
def test_both_engines_give_the_same_rows_beyond_the_papers_market(reference, keys, market, policy, seed):
    keys |= market | {"users.behavior": "strategic", "operator.policy": "optimize"}
    scenario = Scenario(scenario_data(reference, episodes=4)).replace(keys)
    assert_same_rows(run_fast(scenario, seed, policy), run_mesa(scenario, seed, policy))


@pytest.mark.parametrize(
    ("fee", "mu0"), [(0.599999999999999, 1), (0.6, 0), (0.600000000000001, 0)], ids=["gain", "tie", "loss"]
)
def test_a_gain_far_below_the_loops_rounding_still_moves_a_user(fee, mu0):
    users = {"types": [0.1, 50], "counts": [1, 0], "start": "unregistered"}
    prices = {"reserved": 6, "fee": fee, "cutoff": 99}
    scenario = Scenario({"episodes": 1, "users": users, "operator.prices": prices} | BUYERS)
    assert run_fast(scenario, 0)[0].mu0 == mu0


def test_a_type_just_below_the_cutoff_buys_nothing_though_their_floats_are_equal():
    users = {"types": [0.99999999999999], "counts": [2], "demand": 1.00000000000001, "area": 100}
    keys = {"episodes": 1, "market.range": 0.01, "operator.prices": {"reserved": 6, "fee": 3, "cutoff": 1}}
    scenario = Scenario({"users": users} | keys)
    assert float(scenario.timeline.at(1).pricing.market.types[0]) == 1
    assert_same_rows(run_fast(scenario, 0), run_mesa(scenario, 0))


@pytest.mark.parametrize(
    "keys",
    [
        {"users.total": 40, "turnover.leave": 0.3, "episodes": 3},
        {"users.total": 40, "market.range": "unlimited", "market.sharing": "unregistered", "users.order": "random"},
        {"users.total": 40, "operator.prices": {"reserved": 12, "fee": 9}, "users.start": "random"},
    ],
)
def test_both_engines_agree_under_simulate(keys):
    scenario = load_scenario("province").replace(keys | {"operator.policy": "simulate"})
    assert_same_rows(run_fast(scenario, 7), run_mesa(scenario, 7))


@pytest.mark.parametrize("engine", [fast.run_fast, model.run_mesa])
def test_a_market_that_was_drawn_beforehand_gives_the_same_rows_at_each_offer(engine):
    keys = {"users.total": 40, "turnover.leave": 0.3, "episodes": 4, "operator.policy": None}
    scenario = load_scenario("province").replace(keys)
    own = None if engine is fast.run_fast else OwnClasses()
    drawn = draw_market(scenario, 5)
    for offer in (PostedOffer(24, 30, 4), PostedOffer(6, 2, 7)):
        rows = engine(with_offer(drawn.scenario, offer), 5, own, drawn=drawn.episodes)
        assert_same_rows(rows, run_mesa(with_offer(scenario, offer), 5))


@pytest.mark.parametrize(
    "name", [name for name in shipped_scenarios() if not traits_of(load_scenario(name)).why_not_fast]
)
def test_both_engines_agree_on_shipped_scenarios(name):
    assert_same_rows(run_fast(load_scenario(name), 3), run_mesa(load_scenario(name), 3))


@pytest.mark.parametrize("changes", [{}, {"users.order": "random"}, {"information": "complete"}])
def test_both_engines_agree_in_a_large_market(changes):
    scenario = load_scenario("crowded").replace(
        {"users.total": 9000, "operator.opening.fee": 0.03, "episodes": 1} | changes
    )
    assert run_fast(scenario, 1) == run_mesa(scenario, 1)


def test_known_convergence_figures():
    crowded = [run_fast(load_scenario("crowded"), seed)[0] for seed in range(200)]
    assert {row.mu0 for row in crowded} == {22}
    assert fmean(row.updates for row in crowded) == pytest.approx(76, rel=0.05)
    assert fmean(row.slots for row in crowded) == pytest.approx(450, rel=0.1)
    scenario = load_scenario("convergence").replace({"users.total": 1000})
    uniform = [run_fast(scenario, seed)[0] for seed in range(50)]
    assert fmean(row.updates for row in uniform) == pytest.approx(500, rel=0.05)
    assert fmean(row.slots for row in uniform) == pytest.approx(1000, rel=0.05)


@pytest.mark.parametrize("seed", range(5))
def test_play_on_thresholds_is_play_slot_by_slot_until_a_quiet_round(seed):
    rng = np.random.default_rng(seed)
    for _ in range(60):
        size, types = rng.integers(1, 400), rng.integers(1, 5)
        stay = rng.integers(0, rng.choice([3, size + 1]), types)
        join = np.maximum(stay - rng.integers(0, 3, types), 0)
        type_indexes, unregistered = rng.integers(types, size=size), rng.random(size) < rng.random()
        opening = Population(np.arange(size), type_indexes, unregistered.astype(np.uint8), size)
        mu0, slot, switches = int(size - unregistered.sum()), 0, [0]
        while slot < switches[-1] + size:
            user, slot = slot % size, slot + 1
            if mu0 < join[type_indexes[user]] if unregistered[user] else mu0 > stay[type_indexes[user]]:
                mu0 += 1 if unregistered[user] else -1
                unregistered[user] ^= True
                switches.append(slot)
        ended, _, (updates, slots, *_), *_ = converge(
            opening, Thresholds(join.tolist(), stay.tolist()), cycle(range(size))
        )
        assert ended.schemes.tolist() == unregistered.tolist()
        assert updates == len(switches) - 1
        assert slots == switches[-1]
