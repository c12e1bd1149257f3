"""Stage I for the operator, in either engine: ask the policy, and note the sales."""

from copy import deepcopy
from statistics import fmean

from tvws_abm.errors import InputError
from tvws_abm.scenario.loading import Scenario
from tvws_abm.scenario.timeline import Regime, Timeline
from tvws_abm.simulation.episode import EpisodeRow
from tvws_abm.simulation.policies.interface import (
    MarketView,
    Offer,
    Policy,
    Sales,
    believed_counts,
    offered_cutoff,
    offered_prices,
)
from tvws_abm.simulation.policies.learner import Learn
from tvws_abm.theory.market import Counts, Prices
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


def policy_for_a_run(scenario: Scenario, given: Policy | None) -> Policy:
    """A copy of the caller's, or else the one that the scenario names."""
    if given is None:
        name = scenario.spec.operator.policy
        return KeepPrices(scenario.timeline.opening) if name == "fixed" else Learn() if name == "learn" else Optimize()
    try:
        return deepcopy(given)
    except TypeError as error:
        raise InputError(f"policy: each run needs a copy of it, which cannot be made ({error}).") from None


def announce(policy: Policy, timeline: Timeline, history: list[Sales], counts: Counts, seed: int) -> Subgame:
    """Set B_R, the fee and the menu rule for the next episode. An uninformed policy sees only the counts' sum."""
    episode = len(history) + 1
    regime = timeline.at(episode)
    pricing = regime.pricing
    shares = counts if policy.informed else _prior(timeline, regime)
    view = MarketView(episode, sum(counts), shares, tuple(history), pricing, seed, regime.params)
    offer = policy.offer(view)
    prices = offered_prices(offer)
    if timeline.opening and episode == 1:
        prices = timeline.opening
    # Opening prices stand as typed until an event changes what is allowed.
    if prices != timeline.opening or pricing.grid != timeline.regimes[0].pricing.grid:
        prices = pricing.grid.clamp(prices)
    believed, cutoff = believed_counts(view, offer.shares), offered_cutoff(view, offer.cutoff)
    return subgame(pricing, regime.prices or prices, counts, believed, regime.cutoff or cutoff)


def _prior(timeline: Timeline, regime: Regime) -> tuple[float, ...]:
    """A type that an event brings in gets the prior's mean weight."""
    mean = fmean(timeline.prior.values())
    return tuple(timeline.prior.get(theta, mean) for theta in regime.listed)


def sales_of(announced: Subgame, row: EpisodeRow) -> Sales:
    """That part of an episode's end which an operator can see."""
    lowest = announced.payoffs.lowest_served(row.mu1)
    cutoff = None if lowest is None else float(lowest)
    return Sales(row.users, row.reserved, row.fee, cutoff, row.mu0, row.buyers, row.operator_utility)
