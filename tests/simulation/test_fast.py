from itertools import cycle
from statistics import fmean

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.engines import run_fast, run_mesa
from tests.markets import references, scenario_data, typeable
from tvws_abm import Scenario, load_scenario
from tvws_abm.scenario import shipped_scenarios
from tvws_abm.scenario.loading import traits_of
from tvws_abm.simulation.episodes.episode import converge
from tvws_abm.simulation.population.population import Population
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
def test_both_engines_give_the_same_rows_in_every_setting(reference, settings, seed):
    if settings["operator.policy"] == "learn":
        settings["information"] = "incomplete"
    if settings["users.behavior"] == "fixed":
        settings["users.min_gain"] = 0
    scenario = Scenario(scenario_data(reference, episodes=4)).replace(settings)
    rows = run_fast(scenario, seed)
    assert rows == run_mesa(scenario, seed)
    assert settings["users.behavior"] == "fixed" or all(row.max_gain <= settings["users.min_gain"] for row in rows)
    assert all(row.nash == (row.max_gain == 0) for row in rows)


@pytest.mark.parametrize(
    "name", [name for name in shipped_scenarios() if not traits_of(load_scenario(name)).why_not_fast]
)
def test_both_engines_agree_on_shipped_scenarios(name):
    assert run_fast(load_scenario(name), 3) == run_mesa(load_scenario(name), 3)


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
        ended, _, updates, slots = converge(opening, Thresholds(join.tolist(), stay.tolist()), cycle(range(size)))
        assert ended.schemes.tolist() == unregistered.tolist()
        assert updates == len(switches) - 1
        assert slots == switches[-1]
