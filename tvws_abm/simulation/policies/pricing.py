"""The policies `optimize` and `fixed`, and which policy a run gets."""

from copy import deepcopy

from tvws_abm.errors import InputError
from tvws_abm.scenario.loading import Scenario
from tvws_abm.simulation.policies.interface import (
    MarketView,
    Offer,
    Policy,
)
from tvws_abm.simulation.policies.learner import Learn
from tvws_abm.simulation.policies.simulate import Simulate
from tvws_abm.theory.market import Prices


class Optimize(Policy):
    """`policy: optimize`: search the whole grid for the market as it now is."""

    informed = True

    def offer(self, view: MarketView) -> Offer:
        return view.best_offer()


class KeepPrices(Policy):
    """`policy: fixed`: keep the opening prices, or else the best prices of the first episode."""

    informed = True

    def __init__(self, opening: Prices | None) -> None:
        self.kept = Offer(*opening) if opening else None

    def offer(self, view: MarketView) -> Offer:
        if self.kept is None:
            self.kept = view.best_offer()
        return self.kept


def policy_for_a_run(scenario: Scenario, given: Policy | None) -> Policy:
    """A copy of the caller's policy, or else the one that the scenario names."""
    if given is None:
        name = scenario.spec.operator.policy
        if name == "fixed":
            return KeepPrices(scenario.timeline.opening)
        if name == "learn":
            return Learn()
        if name == "simulate":
            return Simulate()
        return Optimize()
    try:
        return deepcopy(given)
    except TypeError as error:
        raise InputError(f"policy: each run needs a copy of it, which cannot be made ({error}).") from None
