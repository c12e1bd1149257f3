"""How an episode opens, in either engine: users arrive, the policy decides, and the prices are announced."""

from fractions import Fraction
from functools import cached_property
from statistics import fmean
from typing import NamedTuple

from tvws_abm.errors import InputError
from tvws_abm.market.episode import Episode, EpisodeRow
from tvws_abm.market.neighbors import Neighborhood
from tvws_abm.market.population import Population, Populations
from tvws_abm.scenario.loading import Scenario, with_seed
from tvws_abm.scenario.timeline import Regime
from tvws_abm.scenario.traits import NO_OWN_CODE, OwnCode, Traits
from tvws_abm.simulation.policies.interface import (
    MarketView,
    Offer,
    Policy,
    Sales,
    offered_cutoff,
    offered_prices,
    offered_shares,
)
from tvws_abm.simulation.policies.simulate import Simulate, Trials
from tvws_abm.text.words import shown
from tvws_abm.theory.exact import apportion, exact
from tvws_abm.theory.market import Prices
from tvws_abm.theory.subgame import Subgame, subgame


class Decision(NamedTuple):
    offer: Offer  # checked, and always with shares
    is_from_plays: bool  # whether the policy has played offers, which then give its forecast too


class Repricing:
    """An episode whose users have arrived. `decide` gives the policy's offer, and `announce` the episode.

    `last` has the users as the previous episode left them, and is None for episode 1.
    """

    def __init__(self, scenario: Scenario, populations: Populations, number: int, last: Population | None) -> None:
        self._scenario = scenario
        self._populations = populations
        self._timeline = populations.timeline
        self._seed = populations.seed
        self._number = number
        self._regime = self._timeline.at(number)
        self.arrived = populations.users(number, last)
        self._counts = self.arrived.counts(len(self._regime.pricing.market.types))

    @cached_property
    def neighborhood(self) -> Neighborhood:
        return self._populations.neighborhood(self._number, self.arrived)

    @cached_property
    def trials(self) -> Trials:
        """The operator's own plays of offers on these users."""
        scenario = with_seed(self._scenario, self._seed)
        return Trials(scenario, self._regime, self._number, self.arrived, self.neighborhood)

    def decide(self, policy: Policy, history: list[Sales]) -> Decision:
        """Ask the policy for its offer, and check it. An uninformed policy sees N and the prior, and not the counts."""
        if isinstance(policy, Simulate):  # a view holds values only, and so cannot carry the trials
            policy.trials = self.trials
        regime = self._regime
        shares = self._counts if policy.informed else self._prior()
        users = self.arrived.size
        view = MarketView(self._number, users, shares, tuple(history), regime.pricing, self._seed, regime.params)
        offer = policy.offer(view)
        reserved, fee = offered_prices(offer)
        if offer.shares is not None:
            shares = tuple(offered_shares(view, offer.shares))
        checked = Offer(reserved, fee, shares, offered_cutoff(view, offer.cutoff))
        return Decision(checked, is_from_plays=isinstance(policy, Simulate))

    def _prior(self) -> tuple[float, ...]:
        """The prior's weight for each type. A type that an event brings in gets the mean weight."""
        prior = self._timeline.prior
        mean = fmean(prior.values())
        return self._regime.by_type([prior.get(theta, mean) for theta in self._regime.listed])

    def announce(self, decision: Decision, own: OwnCode = NO_OWN_CODE, instead: Offer | None = None) -> Episode:
        """The episode at its prices. `instead` is an offer from `checked_offer`, which then holds for everybody."""
        regime = self._regime
        if instead is None:
            announced = self._subgame_at(self._posted(decision.offer))
        else:
            announced = self._subgame_at(self._with_a_menu(instead, decision.offer))
            regime = regime.posting(regime.prices, regime.cutoff, price_list=None)
        forecast = self.trials.forecast(announced, regime.price_list) if decision.is_from_plays else None
        traits = Traits.of(self._scenario.spec, regime.departures, own)
        if traits.is_local:
            traits = traits.as_drawn(self.neighborhood.places)
        return Episode(self._number, self._seed, regime, self.arrived, announced, traits, forecast)

    def _posted(self, decided: Offer) -> Offer:
        """The policy's prices and menu, unless the scenario posts its own."""
        timeline = self._timeline
        regime = self._regime
        prices = Prices.of(decided.reserved, decided.fee)
        if timeline.opening and self._number == 1:
            prices = timeline.opening
        # Prices are brought into the allowed range. The opening ones stand until an event changes that range.
        if prices != timeline.opening or regime.pricing.grid != timeline.regimes[0].pricing.grid:
            prices = regime.pricing.grid.clamp(prices)
        reserved, fee = regime.prices or prices
        return Offer(reserved, fee, decided.shares, regime.cutoff or decided.cutoff)

    def _with_a_menu(self, offer: Offer, decided: Offer) -> Offer:
        """An offer given to `run_episode` keeps the policy's menu, unless it has shares or a cutoff."""
        if offer.shares is None:
            return offer._replace(shares=decided.shares, cutoff=offer.cutoff or decided.cutoff)
        return offer._replace(shares=self._regime.by_type(offer.shares))

    def _subgame_at(self, offer: Offer) -> Subgame:
        assert offer.shares is not None
        believed = apportion(offer.shares, self.arrived.size)
        cutoff = None if offer.cutoff is None else exact(offer.cutoff)
        return subgame(self._regime.pricing, Prices.of(offer.reserved, offer.fee), self._counts, believed, cutoff)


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


def sales_of(row: EpisodeRow, lowest_served: Fraction | None) -> Sales:
    """The part of an episode's row that the operator can see."""
    cutoff = None if lowest_served is None else float(lowest_served)
    return Sales(row.users, row.reserved, row.fee, cutoff, row.mu0, row.buyers, row.operator_utility)
