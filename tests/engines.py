"""Either engine's episode rows for a scenario and a seed."""

from tvws_abm.scenario.loading import load_scenario
from tvws_abm.simulation import model
from tvws_abm.simulation.engines import fast
from tvws_abm.simulation.own.classes import OwnClasses


def run_fast(scenario, seed, policy=None):
    return fast.run_fast(load_scenario(scenario), seed, policy)


def run_mesa(scenario, seed, policy=None, user=None):
    return model.run_mesa(load_scenario(scenario), seed, OwnClasses.of(policy, user))


def assert_same_rows(ours, theirs):
    assert list(map(repr, ours)) == list(map(repr, theirs))  # NaN equals nothing, but prints alike
