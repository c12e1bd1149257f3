"""The operator's side of an episode, shared by both engines: ask the policy, then make its offer lawful."""

from copy import deepcopy
from fractions import Fraction
from functools import lru_cache
from statistics import fmean
from typing import NamedTuple

from tvws_abm.errors import InputError
from tvws_abm.scenario.loading import Scenario
from tvws_abm.simulation.learner import Learn
from tvws_abm.simulation.policy import (
    KeepPrices,
    MarketView,
    Optimize,
    Policy,
    Sales,
    believed_counts,
    cutoff_index,
    offered_prices,
)
from tvws_abm.theory.game import Game, Outcome
from tvws_abm.theory.market import Counts, Prices
from tvws_abm.theory.search import PricingProblem, forecast_at


class Decision(NamedTuple):
    prices: Prices
    believed: Game  # the users as the operator takes them to be, and the menu rule that it publishes
    forecast: Fraction
    trial: bool  # the menu's cutoff was set by the policy, not by the contract

    def faced_by(self, counts: Counts) -> Game:
        """The game that the real users play."""
        believed = self.believed
        return believed if counts == believed.counts else Game(believed.market, counts, believed.rule)


def policy_name(policy: object) -> str | None:
    """What a manifest calls a caller's own policy. Anything that is not one is refused."""
    if policy is not None and not isinstance(policy, Policy):
        raise InputError("policy: must be an instance of a subclass of tvws_abm.Policy, such as MyPolicy().")
    return type(policy).__name__ if policy else None


class Desk:
    """Holds the policy and the sales seen so far. Of the scenario it keeps the opening prices and the prior."""

    def __init__(self, scenario: Scenario, policy: Policy | None) -> None:
        timeline, name = scenario.timeline, scenario.spec.operator.policy
        self._opening, self._prior = timeline.opening, timeline.prior
        self._first_grid = timeline.regimes[0].pricing.grid
        self._history: list[Sales] = []
        self.policy: Policy
        if policy is not None:
            self.policy = deepcopy(policy)
        elif name == "fixed":
            self.policy = KeepPrices(self._opening)
        else:
            self.policy = Learn() if name == "learn" else Optimize()

    def decide(self, pricing: PricingProblem, counts: Counts) -> Decision:
        """An uninformed policy is shown the sum of the counts and nothing else of them."""
        shares = counts if self.policy.informed else self._prior_for(pricing)
        view = MarketView(len(self._history) + 1, sum(counts), shares, tuple(self._history), pricing)
        offer = self.policy.offer(view)
        prices = offered_prices(offer)
        if self._opening and not self._history:
            prices = self._opening
        # Opening prices stand as typed until an event changes what is allowed.
        if prices != self._opening or pricing.grid != self._first_grid:
            prices = pricing.grid.clamp(prices)
        return _decision(pricing, prices, believed_counts(view, offer.shares), cutoff_index(view, offer.cutoff))

    def _prior_for(self, pricing: PricingProblem) -> tuple[float, ...]:
        """A type that an event brings in gets the prior's mean weight."""
        mean = fmean(self._prior.values())
        return tuple(self._prior.get(theta, mean) for theta in pricing.market.types)

    def observe(self, decision: Decision, outcome: Outcome) -> None:
        prices, lowest = decision.prices, outcome.menu.lowest
        self._history.append(
            Sales(
                users=decision.believed.size,
                reserved=float(prices.reserved),
                fee=float(prices.fee),
                cutoff=None if lowest is None else float(lowest),
                mu0=sum(outcome.registered),
                buyers=sum(outcome.buyers),
                operator_utility=float(outcome.operator_utility),
            )
        )


@lru_cache(maxsize=32)
def _decision(pricing: PricingProblem, prices: Prices, counts: Counts, cutoff: int | None) -> Decision:
    believed = pricing.game(counts, cutoff)
    return Decision(prices, believed, forecast_at(pricing, believed, prices).utility, cutoff is not None)
