"""How an episode opens, in either engine: users arrive, the policy decides, and the prices are announced."""

from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property
from statistics import fmean
from typing import NamedTuple

from tvws_abm.errors import InputError, KeyProblem, dotted
from tvws_abm.market.episode import Episode, EpisodeRow
from tvws_abm.market.neighbors import Neighborhood
from tvws_abm.market.population import Population, Populations
from tvws_abm.scenario.loading import Scenario
from tvws_abm.scenario.prices import PostedOffer, offer_of
from tvws_abm.scenario.schema import OfferSpec, checked_section
from tvws_abm.scenario.timeline import Regime
from tvws_abm.scenario.traits import NO_OWN_CODE, OwnCode, Traits
from tvws_abm.scenario.values import plain
from tvws_abm.simulation.policies.interface import (
    MarketView,
    Offer,
    Policy,
    Sales,
    exact_cutoff,
    offered_cutoff,
    offered_prices,
    offered_shares,
)
from tvws_abm.simulation.policies.simulate import Simulate, Trials
from tvws_abm.text.words import shown
from tvws_abm.theory.exact import apportion
from tvws_abm.theory.market import Prices
from tvws_abm.theory.search import Grid
from tvws_abm.theory.subgame import Subgame, subgame


class Decision(NamedTuple):
    """A checked `Offer`."""

    offer: PostedOffer
    shares: Sequence[float] | None  # that the menu assumes. A policy's decision always has them
    is_from_plays: bool = False  # whether the policy has played offers, which then give its forecast too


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
        return Trials(self._scenario, self._seed, self._regime, self._number, self.arrived, self.neighborhood)

    def decide(self, policy: Policy, history: list[Sales]) -> Decision:
        """Ask the policy for its offer, and check it. An uninformed policy sees N and the prior, and not the counts."""
        if isinstance(policy, Simulate):  # a view holds values only, and so cannot carry the trials
            policy.trials = self.trials
        regime = self._regime
        shares = self._counts if policy.informed else self._prior()
        users = self.arrived.size
        view = MarketView(self._number, users, shares, tuple(history), regime.pricing, self._seed, regime.params)
        offer, own_shares, _ = _checked(policy.offer(view), view, regime, "policy")
        return Decision(offer, own_shares or shares, is_from_plays=isinstance(policy, Simulate))

    def _prior(self) -> tuple[float, ...]:
        """The prior's weight for each type. A type that an event brings in gets the mean weight."""
        prior = self._timeline.prior
        mean = fmean(prior.values())
        return self._regime.by_type([prior.get(theta, mean) for theta in self._regime.listed])

    def announce(self, decision: Decision, own: OwnCode = NO_OWN_CODE, instead: Decision | None = None) -> Episode:
        """The episode at its prices. `instead` is from `checked_offer`, and then holds for everybody."""
        shares = decision.shares
        if instead is None:
            offer = self._posted(decision.offer)
        elif instead.shares is None:  # it keeps the policy's menu, unless it prices the plans itself
            offer = instead.offer.or_the_plans_of(decision.offer)
        else:
            offer = instead.offer
            shares = self._regime.by_type(instead.shares)
        regime = self._regime.posting(offer)
        assert regime.offer and shares is not None
        announced = self._subgame_at(regime.offer, shares)
        forecast = None
        if decision.is_from_plays and self._timeline.plays_forecasts:
            forecast = self.trials.forecast(announced, regime.offer)
        traits = Traits.of(self._scenario.spec, regime.departures, own)
        if traits.is_local:
            traits = traits.as_drawn(self.neighborhood.places)
        return Episode(self._number, self._seed, regime, self.arrived, announced, traits, forecast)

    def _posted(self, decided: PostedOffer) -> PostedOffer:
        """The policy's offer, unless the scenario posts its own prices."""
        timeline = self._timeline
        regime = self._regime
        if regime.offer:
            return regime.offer.or_the_plans_of(decided)
        if timeline.opening and self._number == 1:
            reserved, fee = map(float, timeline.opening)
            decided = decided._replace(reserved=reserved, fee=fee, price_list=None)
        # The opening fee may lie outside the allowed range, until an event changes that range.
        is_opening = timeline.opening and Prices.of(decided.reserved, decided.fee) == timeline.opening
        if is_opening and regime.pricing.grid == timeline.regimes[0].pricing.grid:
            return decided
        return _with_allowed_fees(decided, regime.pricing.grid)

    def _subgame_at(self, offer: PostedOffer, shares: Sequence[float]) -> Subgame:
        pricing = self._regime.pricing
        believed = apportion(shares, self.arrived.size)
        cutoff = None if offer.cutoff is None else exact_cutoff(pricing.market, offer.cutoff)
        return subgame(pricing, Prices.of(offer.reserved, offer.fee), self._counts, believed, cutoff)


def checked_offer(offer: object, regime: Regime) -> Decision:
    """Check an offer given to `run_episode` as a policy's is checked, and bring its fees into the allowed range.

    `regime` is the scenario's own, so the offer is read against the types before `users.type_error`.
    """
    if not isinstance(offer, Offer):
        raise InputError(f"offer: must be a tvws_abm.Offer, such as Offer(reserved=24, fee=100), not {shown(offer)}.")
    # A stand-in view with one user and equal shares, since the checks need only the market.
    view = MarketView(regime.episode, 1, (1,) * len(regime.listed), (), regime.pricing)
    checked = _checked(offer, view, regime, "offer")
    return checked._replace(offer=_with_allowed_fees(checked.offer, regime.pricing.grid))


def _checked(offer: Offer, view: MarketView, regime: Regime, source: str) -> Decision:
    """`source` begins the message of an error."""
    reserved, fee = map(float, offered_prices(offer, source))
    shares = None if offer.shares is None else offered_shares(view, offer.shares, source)
    cutoff = offered_cutoff(view, offer.cutoff, source)
    posted = PostedOffer(reserved, fee, None if cutoff is None else float(cutoff))
    further = {"plan_price": offer.plan_price, "by": offer.by, "groups": offer.groups}
    if all(value is None for value in further.values()):
        return Decision(posted, shares)
    try:  # the rest is checked as `operator.prices` is
        given = plain(posted.prices() | further)
        posted = offer_of(checked_section(OfferSpec, "operator.prices", given), regime.devices)
        regime.posting(posted).check_departures()
    except KeyProblem as problem:
        key = dotted(problem.path).removeprefix("operator.prices.")
        raise InputError(f"{source}: {key}: {str(problem).removesuffix('.')}.") from None
    return Decision(posted, shares)


def _with_allowed_fees(offer: PostedOffer, grid: Grid) -> PostedOffer:
    def allowed(fee: float) -> float:
        return min(max(fee, float(grid.fee_min)), float(grid.fee_max))

    price_list = offer.price_list
    if price_list:
        groups = tuple(group._replace(fee=allowed(group.fee)) for group in price_list.groups)
        price_list = price_list._replace(groups=groups)
    return offer._replace(fee=allowed(offer.fee), price_list=price_list)


def sales_of(row: EpisodeRow, lowest_served: Fraction | None) -> Sales:
    """The part of an episode's row that the operator can see."""
    cutoff = None if lowest_served is None else float(lowest_served)
    return Sales(row.users, row.reserved, row.fee, cutoff, row.mu0, row.buyers, row.operator_utility)
