import gc
import weakref
from fractions import Fraction as F

import mesa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.markets import references, scenario_data, typeable
from tvws_abm import RunError, Scenario, load_scenario
from tvws_abm.simulation.agents import SecondaryUser
from tvws_abm.simulation.model import SpectrumMarket, run_mesa
from tvws_abm.theory.game import settle
from tvws_abm.theory.market import Scheme

SEEDS = st.integers(0, 10**6)


def finished(scenario):
    model = SpectrumMarket(scenario)
    model.run_model()
    return model


def profile(model):
    type_indexes = [user.type_index for user in model.users if user.scheme is Scheme.REGISTERED]
    return tuple(map(type_indexes.count, range(len(model.episode.game.counts))))


def test_distr4():
    first, second, _ = run_mesa(load_scenario("distr4"), 0)
    assert (first.reserved, first.fee, first.mu0, round(first.operator_utility, 4)) == (30, 200, 1, 123.8236)
    assert (second.reserved, second.fee, second.mu0) == (24, 238, 1)
    assert (round(second.forecast_utility, 4), round(second.operator_utility, 4)) == (224.4514, 223.8696)


def test_users_and_the_operator_are_mesa_agents():
    model = SpectrumMarket(load_scenario("distr4"))
    assert set(model.agents) == {model.operator, *model.users}
    assert len(model.agents) == 101
    assert all(isinstance(agent, mesa.Agent) for agent in model.agents)


@given(references().filter(typeable), SEEDS, st.sampled_from(["cyclic", "random"]))
def test_an_episode_ends_at_the_first_equilibrium_that_enumeration_knows(reference, seed, order):
    model = SpectrumMarket(Scenario(scenario_data(reference, seed=seed)).replace({"users.order": order}))
    while True:
        now = profile(model)
        assert model.running != reference.is_equilibrium(now)
        assert model.database.earnings()[0] == float(reference.accounts(now)[0])
        if not model.running:
            break
        others = (Scheme(1 - user.scheme) for user in model.users)
        gains = (
            user.utility(other, model.database) > user.utility(user.scheme, model.database)
            for user, other in zip(model.users, others, strict=True)
        )
        assert model.database.want_to_switch == sum(gains)
        model.step()
    (ending,) = model.finished
    assert ending.row.nash
    assert (ending.outcome.operator_utility, ending.outcome.welfare) == reference.accounts(now)
    assert ending.outcome[:3] == settle(ending.game, model.episode.prices, now)[:3]


@given(references().filter(typeable), SEEDS, st.sampled_from(["strategic", "fixed"]))
def test_money_balances(reference, seed, behavior):
    model = finished(Scenario(scenario_data(reference, seed=seed, episodes=2)).replace({"users.behavior": behavior}))
    users, slots = model.logs.user_table(), model.logs.slot_table()
    for row, *_ in model.finished:
        theirs = users[users.episode == row.episode]
        costs = float(reference.reservation_cost) * row.reserved + float(reference.query_cost) * theirs.queries.sum()
        assert row.operator_utility == pytest.approx(theirs.paid.sum() - costs)
        assert row.mean_user_utility == pytest.approx(theirs.utility.mean())
        assert row.welfare == pytest.approx(row.operator_utility + theirs.utility.sum())
        assert theirs.utility.min() >= 0
        last = slots[slots.episode == row.episode].iloc[-1]
        assert (last.slot, last.mu0, last.mu1) == (row.slots, row.mu0, row.mu1)
        assert (last.operator_utility, last.mean_user_utility) == (row.operator_utility, row.mean_user_utility)


def test_one_seed_gives_one_result_and_another_gives_another():
    scenario = load_scenario("crowded")
    first, again, other = (finished(scenario.replace({"seed": seed})).logs.slot_table() for seed in (5, 5, 6))
    assert first.equals(again)
    assert not first.equals(other)


def test_algorithm_1_goes_down_the_types_and_by_id_within_one():
    model, acted = SpectrumMarket(load_scenario("complete")), []
    while not model.settled:
        model.step()
        acted.append((-model.move.user.theta, model.move.user.user_id))
    # θ·30 > m·10 holds for the ten 10s, the ten 9s and three 8s; the 24th would be indifferent.
    assert acted == sorted((-user.theta, user.user_id) for user in model.users)[:23]


def test_repricing_is_a_step_of_its_own_and_users_keep_their_choices():
    model = SpectrumMarket(load_scenario("crowded"))
    while not model.settled:
        model.step()
    choices = [user.scheme for user in model.users]
    model.step()
    assert (model.episode.number, model.slot, model.move) == (2, 0, None)
    assert [user.scheme for user in model.users] == choices


def test_fixed_users_who_decline_are_in_neither_count():
    row = run_mesa(load_scenario("fixed"), 0)[-1]
    assert (row.reserved, row.fee, row.mu0, row.mu1, round(row.operator_utility, 4)) == (60, 15, 12, 80, 139.1772)
    assert not row.nash  # a decliner of type 4 would get 4·60/13 − 15 > 0


def test_under_incomplete_information_the_menu_fits_the_fixed_users_who_prefer_plans():
    users = {"types": [1, 10], "counts": [10, 10], "behavior": "fixed", "register_share": [0, 1]}
    (row,) = run_mesa(Scenario({"users": users, "episodes": 1, "operator": {"opening": {"reserved": 0, "fee": 5}}}), 0)
    assert (row.fee, row.mu0, row.mu1, row.buyers, row.operator_utility) == (0, 0, 10, 10, 60)


@pytest.mark.parametrize(
    ("users", "reserved", "fee", "mu0", "buyers"),
    [
        ({"types": [5], "counts": [1]}, 30, 149, 1, 0),
        ({"types": [5], "counts": [1]}, 30, 151, 0, 1),
        ({"types": [2], "counts": [7]}, 60, 0, 7, 0),
        ({"types": [2], "counts": [7]}, 0, 0, 0, 7),
        ({"types": [1, 2, 3], "counts": [0, 4, 0]}, 6, 5, 2, 2),
    ],
)
def test_edge_cases(users, reserved, fee, mu0, buyers):
    scenario = Scenario(
        {"users": users, "operator": {"policy": "fixed", "opening": {"reserved": reserved, "fee": fee}}}
    )
    assert {(row.mu0, row.buyers, row.nash) for row in run_mesa(scenario, 0)} == {(mu0, buyers, True)}


def test_an_indifferent_user_keeps_its_scheme():
    # 0.1 × 6 = 0.6 exactly, which floats would miss.
    operator = {"opening": {"reserved": 6, "fee": 0.6}}
    scenario = Scenario({"users": {"types": [0.1], "counts": [1]}, "operator": operator, "episodes": 1})
    assert {(row.mu0, row.slots) for seed in range(10) for row in run_mesa(scenario, seed)} == {(0, 0), (1, 0)}


def test_a_run_that_passes_the_bound_stops(monkeypatch):
    monkeypatch.setattr(SecondaryUser, "utility", lambda user, scheme, _: F(scheme is not user.scheme))
    monkeypatch.setattr(SpectrumMarket, "settled", False)
    with pytest.raises(RunError, match=r"N\(N\+1\) = 12 updates"):
        run_mesa(Scenario({"users": {"counts": [1, 2]}}), 0)


def test_stepping_a_finished_model_changes_nothing():
    model = finished(load_scenario("distr4"))
    before = model.logs.slot_table()
    model.step()
    assert model.logs.slot_table().equals(before)


def test_a_released_model_is_freed():
    model = finished(load_scenario("distr4"))
    model.release()
    alive = weakref.ref(model)
    del model
    gc.collect()
    assert alive() is None
