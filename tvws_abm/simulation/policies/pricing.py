"""The operator's part of an episode, in either engine: ask the policy, announce the prices, and note the sales."""

from copy import deepcopy
from fractions import Fraction
from statistics import fmean

from tvws_abm.errors import InputError
from tvws_abm.scenario.loading import Scenario
from tvws_abm.scenario.timeline import Regime, Timeline
from tvws_abm.simulation.episodes.episode import EpisodeRow
from tvws_abm.simulation.policies.interface import (
    MarketView,
    Offer,
    Policy,
    Sales,
    offered_cutoff,
    offered_prices,
    offered_shares,
)
from tvws_abm.simulation.policies.learner import Learn
from tvws_abm.simulation.policies.simulate import Simulate
from tvws_abm.text.words import shown
from tvws_abm.theory.exact import apportion, exact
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


def decide(policy: Policy, timeline: Timeline, history: list[Sales], counts: Counts, seed: int) -> Offer:
    """Ask the policy for the next episode's offer. It comes back checked, and always with shares.

    An uninformed policy sees N and the prior, and not the counts.
    """
    episode = len(history) + 1
    regime = timeline.at(episode)
    shares = counts if policy.informed else _prior(timeline, regime)
    view = MarketView(episode, sum(counts), shares, tuple(history), regime.pricing, seed, regime.params)
    offer = policy.offer(view)
    reserved, fee = offered_prices(offer)
    if offer.shares is not None:
        shares = tuple(offered_shares(view, offer.shares))
    return Offer(reserved, fee, shares, offered_cutoff(view, offer.cutoff))


def announce(decided: Offer, timeline: Timeline, episode: int, counts: Counts) -> Subgame:
    """The subgame that users face: with the policy's prices and menu, unless the scenario posts its own."""
    prices = Prices.of(decided.reserved, decided.fee)
    regime = timeline.at(episode)
    pricing = regime.pricing
    if timeline.opening and episode == 1:
        prices = timeline.opening
    # Prices are brought into the allowed range, except the opening ones: those stand until an event changes that range.
    if prices != timeline.opening or pricing.grid != timeline.regimes[0].pricing.grid:
        prices = pricing.grid.clamp(prices)
    reserved, fee = regime.prices or prices
    return _subgame_at(Offer(reserved, fee, decided.shares, regime.cutoff or decided.cutoff), regime, counts)


def checked_offer(offer: object, regime: Regime) -> Offer:
    """Check an offer given to `run_episode` as a policy's is checked, and bring its prices into the allowed range.

    `regime` is the scenario's own, so the offer is read against the types before `users.type_error`.
    """
    if not isinstance(offer, Offer):
        raise InputError(f"offer: must be a tvws_abm.Offer, such as Offer(reserved=24, fee=100), not {shown(offer)}.")
    # A stand-in view with one user and equal shares, since the checks below need only the market.
    view = MarketView(regime.episode, 1, (1,) * len(regime.listed), (), regime.pricing)
    shares = None if offer.shares is None else offered_shares(view, offer.shares, "offer")
    reserved, fee = regime.pricing.grid.clamp(offered_prices(offer, "offer"))
    return Offer(reserved, fee, shares, offered_cutoff(view, offer.cutoff, "offer"))


def announce_instead(offer: Offer, decided: Offer, regime: Regime, counts: Counts) -> Subgame:
    """The subgame for an offer given to `run_episode`. It keeps the policy's menu unless it has shares or a cutoff."""
    if offer.shares is None:
        offer = offer._replace(shares=decided.shares, cutoff=offer.cutoff or decided.cutoff)
    else:
        offer = offer._replace(shares=regime.by_type(offer.shares))
    return _subgame_at(offer, regime, counts)


def _subgame_at(offer: Offer, regime: Regime, counts: Counts) -> Subgame:
    """The subgame of these users at a checked offer that has shares."""
    assert offer.shares is not None
    believed = apportion(offer.shares, sum(counts))
    cutoff = None if offer.cutoff is None else exact(offer.cutoff)
    return subgame(regime.pricing, Prices.of(offer.reserved, offer.fee), counts, believed, cutoff)


def _prior(timeline: Timeline, regime: Regime) -> tuple[float, ...]:
    """The prior's weight for each of the regime's types. A type that an event brings in gets the mean weight."""
    mean = fmean(timeline.prior.values())
    return regime.by_type([timeline.prior.get(theta, mean) for theta in regime.listed])


def sales_of(row: EpisodeRow, lowest_served: Fraction | None) -> Sales:
    """The part of an episode's row that the operator can see."""
    cutoff = None if lowest_served is None else float(lowest_served)
    return Sales(row.users, row.reserved, row.fee, cutoff, row.mu0, row.buyers, row.operator_utility)
