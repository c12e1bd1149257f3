import copy
import gc
import weakref

import mesa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.engines import run_mesa
from tests.markets import references, scenario_data, typeable
from tvws_abm import Offer, Policy, Scenario, SpectrumMarket, load_scenario
from tvws_abm.theory.market import Scheme

SEEDS = st.integers(0, 10**6)


def finished(scenario):
    model = SpectrumMarket(scenario)
    model.run_model()
    return model


def profile(model):
    type_indexes = [user.type_index for user in model.users if user.scheme is Scheme.REGISTERED]
    return tuple(map(type_indexes.count, range(len(model.database.registered))))


def test_distr4():
    first, second, _ = run_mesa(load_scenario("distr4"), 0)
    assert first.reserved == 30
    assert first.fee == 200
    assert first.mu0 == 1
    assert round(first.operator_utility, 4) == 123.8236
    assert second.reserved == 24
    assert second.fee == 238
    assert second.mu0 == 1
    assert round(second.forecast_utility, 4) == 224.4514
    assert round(second.operator_utility, 4) == 223.8696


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
        logged = {name: values[-1] for name, values in model.datacollector.model_vars.items()}
        operator, welfare = reference.accounts(now)
        assert logged["operator_utility"] == model.operator.utility()
        assert model.operator.utility() == float(operator)
        assert logged["mean_user_utility"] == float(welfare - operator) / reference.size
        gains = [reference.gain(user.type_index, user.scheme is Scheme.REGISTERED, sum(now)) for user in model.users]
        wanting = [gain > 0 and reference.reserved > 0 for gain in gains]
        assert logged["want_to_switch"] == sum(wanting)
        if not model.running:
            break
        assert [user.wants_to_switch() for user in model.users] == wanting
        model.step()
    (row,) = model.rows
    assert row.nash
    assert row.settled
    assert row.max_gain == 0
    assert tuple(row.registered_by_type) == now
    assert row.operator_utility == float(operator)
    assert row.welfare == float(welfare)


@given(references().filter(typeable), SEEDS, st.sampled_from(["strategic", "fixed"]))
def test_money_balances(reference, seed, behavior):
    model = finished(Scenario(scenario_data(reference, seed=seed, episodes=2)).replace({"users.behavior": behavior}))
    users, slots = model.result().users, model.result().slots
    for row in model.rows:
        theirs = users[users.episode == row.episode]
        costs = float(reference.reservation_cost) * row.reserved + float(reference.query_cost) * theirs.queries.sum()
        assert row.operator_utility == pytest.approx(theirs.paid.sum() - costs)
        assert row.mean_user_utility == pytest.approx(theirs.utility.mean())
        assert row.welfare == pytest.approx(row.operator_utility + theirs.utility.sum())
        assert theirs.utility.min() >= 0
        last = slots[slots.episode == row.episode].iloc[-1]
        assert last.slot == row.slots
        assert last.mu0 == row.mu0
        assert last.mu1 == row.mu1
        assert last.operator_utility == row.operator_utility
        assert last.mean_user_utility == row.mean_user_utility


def test_one_seed_gives_one_result_and_another_gives_another():
    scenario = load_scenario("crowded")
    first, again, other = (finished(scenario.replace({"seed": seed})).result().slots for seed in (5, 5, 6))
    assert first.equals(again)
    assert not first.equals(other)


def test_algorithm_1_goes_down_the_types_and_by_id_within_one():
    model, acted = SpectrumMarket(load_scenario("complete")), []
    while not model.episode_over:
        model.step()
        acted.append((-model.acted.theta, model.acted.user_id))
    # θ·30 > m·10 holds for the ten 10s, the ten 9s and three 8s; the 24th would be indifferent.
    assert acted == sorted((-user.theta, user.user_id) for user in model.users)[:23]


def test_repricing_is_a_step_of_its_own_and_users_keep_their_choices():
    model = SpectrumMarket(load_scenario("crowded"))
    while not model.episode_over:
        model.step()
    choices = [user.scheme for user in model.users]
    model.step()
    assert model.episode == 2
    assert model.slot == 0
    assert model.acted is None
    assert [user.scheme for user in model.users] == choices


def test_fixed_users_who_decline_are_in_neither_count():
    row = run_mesa(load_scenario("fixed"), 0)[-1]
    assert row.reserved == 60
    assert row.fee == 15
    assert row.mu0 == 12
    assert row.mu1 == 80
    assert round(row.operator_utility, 4) == 139.1772
    assert not row.nash  # a decliner of type 4 would get 4·60/13 − 15 > 0


def test_under_incomplete_information_the_menu_fits_the_fixed_users_who_prefer_plans():
    users = {"types": [1, 10], "counts": [10, 10], "behavior": "fixed", "register_share": [0, 1]}
    (row,) = run_mesa(Scenario({"users": users, "episodes": 1, "operator": {"opening": {"reserved": 0, "fee": 5}}}), 0)
    assert row.fee == 0
    assert row.mu0 == 0
    assert row.mu1 == 10
    assert row.buyers == 10
    assert row.operator_utility == 60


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
    # With 6 MHz to itself a user of type 0.1 gets exactly the fee of 0.6, which floats would miss.
    data = {"users": {"types": [0.01, 0.1], "counts": [8, 1]}, "operator": {"opening": {"reserved": 6, "fee": 0.6}}}
    seen = set()
    for seed in range(40):
        model = SpectrumMarket(data | {"information": "complete"}, seed=seed)
        (user,) = (user for user in model.users if user.theta == 0.1)
        user.scheme = list(Scheme)[seed % 2]
        user.step()
        seen.add((list(Scheme)[seed % 2], user.scheme))
    assert seen == {(Scheme.REGISTERED, Scheme.REGISTERED), (Scheme.UNREGISTERED, Scheme.UNREGISTERED)}


def test_a_gain_too_small_for_floats_still_moves_a_user():
    # Alone in the reserved band, the high type gets 6·10⁶ − r; by a plan, (10⁶ − 0.5)·12/2 = 5,999,997.
    for fee, registers in ((2.99999999999999, True), (3.00000000000001, False)):
        users = {"types": [0.5, 10**6], "counts": [1, 1]}
        data = {"market": {"bandwidth": 18}, "users": users, "operator": {"opening": {"reserved": 6, "fee": fee}}}
        model = SpectrumMarket(data, policy=ServeAll())
        low, high = sorted(model.users, key=lambda user: user.theta)
        low.scheme = Scheme.UNREGISTERED
        for scheme in (Scheme.REGISTERED, Scheme.UNREGISTERED):
            high.scheme = scheme
            assert high.utility(Scheme.REGISTERED) == high.utility(Scheme.UNREGISTERED)
            assert high.wants_to_switch() == (registers != (scheme is Scheme.REGISTERED))


class ServeAll(Policy):
    def offer(self, view):
        return Offer(6, 3, cutoff=view.types[0])


def test_stepping_a_finished_model_changes_nothing():
    model = finished(load_scenario("distr4"))
    before = model.result().slots
    model.step()
    assert model.result().slots.equals(before)


@pytest.mark.parametrize("steps", [0, 1000])
def test_a_dropped_model_is_freed(steps):
    model = SpectrumMarket("distr4")
    for _ in range(steps):
        model.step()
    alive = [weakref.ref(model), weakref.ref(copy.deepcopy(model))]
    del model
    gc.collect()
    assert [each() for each in alive] == [None, None]
