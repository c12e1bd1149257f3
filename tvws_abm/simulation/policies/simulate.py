"""`policy: simulate`: an operator that plays offers on the users who are there, and posts the best."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from tvws_abm import limits
from tvws_abm.market.deals import Mask
from tvws_abm.market.draws import Stream, generator
from tvws_abm.market.neighbors import Neighborhood
from tvws_abm.market.population import Population
from tvws_abm.offers.goal import PROFIT
from tvws_abm.offers.lists import ListSearch
from tvws_abm.offers.playing import EpisodeArrays, RunArrays, episode_arrays, play, with_turns
from tvws_abm.offers.race import Race, Scope
from tvws_abm.offers.space import OfferSpace, cutoff_above
from tvws_abm.scenario.loading import Scenario
from tvws_abm.scenario.prices import PostedOffer
from tvws_abm.scenario.timeline import Regime
from tvws_abm.simulation.policies.interface import MarketView, Offer, Policy
from tvws_abm.theory.exact import Floats, Ints
from tvws_abm.theory.market import REGISTERED
from tvws_abm.theory.subgame import Subgame

# The operator searches in every episode of every run, so it tries fewer offers than `tune`, and in fewer plays.
SCOPE = Scope(
    grid=(11, 14, 7),
    far_cutoffs=0,
    steps=(0.15, 0.04, 0.015, 0.005, 0.001),
    reach=2,
    look_across_at=(0.15,),
    points=48,
    peaks=4,
    most_markets=16,
    most_plays=2000,
)
MOST_USERS = 5000  # a market with more users is searched with `SCOPE_FOR_MANY`
SCOPE_FOR_MANY = Scope(
    grid=(6, 8, 3),
    far_cutoffs=0,
    steps=(0.15, 0.04, 0.015, 0.005),
    reach=1,
    look_across_at=(0.15,),
    points=24,
    peaks=3,
    most_markets=4,
    most_plays=200,
)


@lru_cache(maxsize=4)  # `tune` plays several offers in one market
def _draws(seed: int, episode: int, users: int, plays: int, start: float) -> tuple[int, Ints, Mask]:
    """The operator's own draws: a seed for drawn turns, and each play's order of the users and its coin flips.

    `start` is each user's chance to be registered, or 0 if the operator knows who is.
    """
    rng = generator(Stream.POLICY, episode, seed)
    own_seed = int(rng.integers(limits.SEED_RANGE))
    orders = np.empty((plays, users), dtype=np.uint32)
    flips = np.zeros((plays, users), dtype=bool)
    for number in range(plays):
        orders[number] = rng.permutation(users)
        if start:
            flips[number] = rng.random(users) < start
    return own_seed, orders, flips


class Trials:
    """The operator's own simulations ("plays") of the episode that is about to open.

    The operator knows the users' types and places, and who is registered. It does not know the order in which they will
    act, or the coin flips of episode 1, and draws its own. It assumes that all best respond, with `users.min_gain`.
    """

    def __init__(
        self, scenario: Scenario, seed: int, regime: Regime, episode: int, population: Population, near: Neighborhood
    ) -> None:
        self._scenario = scenario
        self._seed = seed
        self._regime = regime
        self._episode = episode
        self._population = population
        self._neighborhood = near
        self._scope = SCOPE if population.size <= MOST_USERS else SCOPE_FOR_MANY
        if regime.pricing.market.complete or not regime.pricing.market.strategic:  # nothing is left to chance
            self._scope = self._scope._replace(most_markets=1)

    @cached_property
    def _plays(self) -> tuple[EpisodeArrays, Mask]:
        """The episode with the turns of all plays, and who is registered as each of them opens."""
        population = self._population
        regime = self._regime
        start = self._scenario.timeline.start if self._episode == 1 else 0
        own_seed, orders, flips = _draws(self._seed, self._episode, population.size, self._scope.most_markets, start)
        groups = regime.price_list or regime.priced_groups
        arrays = episode_arrays(regime, population, self._neighborhood, self._scenario.spec, groups)
        arrays = with_turns(arrays, regime, population, self._episode, own_seed)
        if not arrays.settings.sees_types:  # Algorithm 1 has an order of its own
            arrays = arrays._replace(turns=orders.take(arrays.turns[0], axis=1))
        return arrays, flips if start else flips | (population.schemes == REGISTERED.value)

    @cached_property
    def _space(self) -> OfferSpace:
        market = self._regime.pricing.market
        present = np.unique(self._population.type_indexes).tolist() or [0]
        return OfferSpace.on(
            self._regime.pricing,
            self._regime.plan_grid,
            types=[] if market.complete else [float(market.types[type_index]) for type_index in present],
            no_plans_cutoff=min(cutoff_above(float(market.types[-1])), limits.LARGEST_NUMBER),
            widest_band=float("inf"),  # a full reservation keeps its cutoff too, in case its prices are overruled
        )

    def _profits(self, offers: Sequence[PostedOffer], plays: range) -> Floats:
        """The operator's profit, which is the first of the loop's fields, indexed by [offer, play, 0]."""
        arrays, registered = self._plays
        some = slice(plays.start, plays.stop)
        run = RunArrays([arrays._replace(turns=arrays.turns[some])], [self._population.ids], registered[some])
        return play(offers, [run])[:, :, :1]

    def mean_profits(self, offers: Sequence[PostedOffer], plays: int | None = None) -> Floats:
        """What each offer earns on average, over the first `plays` plays, or by default over all."""
        means: Floats = self._profits(offers, range(plays or self._scope.most_markets)).mean(axis=(1, 2))
        return means

    def best_offer(self) -> PostedOffer:
        """Search for the offer that earns most. If the scenario sets the prices, search at most for a plan's."""
        posted = self._regime.offer
        if posted and self._regime.has_posted_plans:
            return PostedOffer(posted.reserved, posted.fee, None)
        opening = self._scenario.timeline.opening if self._episode == 1 else None
        if prices := posted or opening:
            race = Race(self._space, self._scope, self._profits_beside_the_list, PROFIT)
            return race.best_plans(float(prices.reserved), float(prices.fee))
        race = Race(self._space, self._scope, self._profits, PROFIT)
        best = race.best_offers()[0]
        if self._regime.priced_groups:
            search = ListSearch(race, self._regime.priced_groups)
            best, _ = search.best_list(best, search.at_each_bandwidth())
        return best

    def _profits_beside_the_list(self, offers: Sequence[PostedOffer], plays: range) -> Floats:
        """Like `_profits`, while the groups of the scenario's price list keep their own prices."""
        return self._profits([offer._replace(price_list=self._regime.price_list) for offer in offers], plays)

    def forecast(self, subgame: Subgame, announced: PostedOffer) -> float:
        """What the announced offer earns on average, over all plays."""
        offer = announced if announced.has_priced_plans else announced.or_the_plans_of(self.offer_of(subgame))
        trials = self
        if offer.price_list != self._regime.price_list:  # the plays must have this list's groups
            regime = self._regime.posting(offer)
            trials = Trials(self._scenario, self._seed, regime, self._episode, self._population, self._neighborhood)
        return float(trials.mean_profits([offer])[0])

    def offer_of(self, subgame: Subgame) -> PostedOffer:
        """A subgame's prices as an offer for the loop, with the cutoff that its menu is expected to have."""
        cutoff = subgame.payoffs_at_a_known_cutoff.game.rule.posted
        return PostedOffer(float(subgame.prices.reserved), float(subgame.prices.fee), float(cutoff) if cutoff else None)


class Simulate(Policy):
    """Posts the best offer of its `trials`, which the engine sets as each episode opens."""

    informed = True
    trials: Trials

    def offer(self, view: MarketView) -> Offer:
        return Offer(**self.trials.best_offer().prices())
