"""Stage I for the operator, in either engine: ask the policy, and note the sales."""

from copy import deepcopy
from statistics import fmean

from tvws_abm.errors import InputError
from tvws_abm.scenario.loading import Scenario
from tvws_abm.scenario.timeline import Regime
from tvws_abm.simulation.episode import EpisodeRow
from tvws_abm.simulation.policies.interface import (
    MarketView,
    Offer,
    Policy,
    Sales,
    believed_counts,
    cutoff_index,
    offered_prices,
)
from tvws_abm.simulation.policies.learner import Learn
from tvws_abm.theory.market import Counts, Prices
from tvws_abm.theory.search import PricingProblem
from tvws_abm.theory.subgame import Subgame, subgame


class Optimize(Policy):
    """`policy: optimize`: search the whole grid for the market as it now is."""

    informed = True

    def offer(self, view: MarketView) -> Offer:
        return view.best_offer()


class KeepPrices(Policy):
    """`policy: fixed`: keep the opening prices, or else the best prices of the first episode."""

    informed = True

    def __init__(self, opening: Prices | None) -> None:
        self.kept = opening and Offer(*opening)

    def offer(self, view: MarketView) -> Offer:
        self.kept = self.kept or view.best_offer()
        return self.kept


def _built_in(scenario: Scenario) -> Policy:
    name = scenario.spec.operator.policy
    return KeepPrices(scenario.timeline.opening) if name == "fixed" else Learn() if name == "learn" else Optimize()


class Pricer:
    """Holds the policy and the sales seen so far."""

    announced: Subgame

    def __init__(self, scenario: Scenario, seed: int, policy: Policy | None) -> None:
        timeline = scenario.timeline
        self._seed, self._opening, self._prior = seed, timeline.opening, timeline.prior
        self._first_grid = timeline.regimes[0].pricing.grid
        self.history: list[Sales] = []
        try:
            self.policy = _built_in(scenario) if policy is None else deepcopy(policy)
        except TypeError as error:
            raise InputError(f"policy: each run needs a copy of it, which cannot be made ({error}).") from None

    def announce(self, regime: Regime, counts: Counts) -> Subgame:
        """Stage I: set B_R, the fee and the menu rule. An uninformed policy is shown only the sum of the counts."""
        pricing = regime.pricing
        shares = counts if self.policy.informed else self._prior_for(pricing)
        view = MarketView(len(self.history) + 1, sum(counts), shares, tuple(self.history), pricing, self._seed)
        offer = self.policy.offer(view)
        prices = offered_prices(offer)
        if self._opening and not self.history:
            prices = self._opening
        # Opening prices stand as typed until an event changes what is allowed.
        if prices != self._opening or pricing.grid != self._first_grid:
            prices = pricing.grid.clamp(prices)
        believed = counts if self.policy.informed and offer.shares is None else believed_counts(view, offer.shares)
        self.announced = subgame(pricing, regime.prices or prices, counts, believed, cutoff_index(view, offer.cutoff))
        return self.announced

    def _prior_for(self, pricing: PricingProblem) -> tuple[float, ...]:
        """A type that an event brings in gets the prior's mean weight."""
        mean = fmean(self._prior.values())
        return tuple(self._prior.get(theta, mean) for theta in pricing.market.types)

    def observe(self, row: EpisodeRow) -> None:
        """Note that part of an episode's end which an operator can see."""
        lowest = self.announced.payoffs.lowest_served(row.mu1)
        cutoff = None if lowest is None else float(lowest)
        self.history.append(Sales(row.users, row.reserved, row.fee, cutoff, row.mu0, row.buyers, row.operator_utility))
