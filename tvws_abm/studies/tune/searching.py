"""The search of `tune`: which offers may be posted, where they are played, and the named offers that it finds."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from decimal import ROUND_FLOOR, Context
from fractions import Fraction
from functools import partial
from itertools import pairwise
from math import ceil, inf
from typing import NamedTuple

import numpy as np

from tvws_abm import limits
from tvws_abm.files import numerals
from tvws_abm.market.doubt import as_listed, timeline_of_a_run
from tvws_abm.offers.goal import PROFIT, Goal
from tvws_abm.offers.lists import ListSearch
from tvws_abm.offers.played import plans_only
from tvws_abm.offers.race import Race, Scope
from tvws_abm.offers.space import OfferSpace, cutoff_above
from tvws_abm.scenario.loading import Scenario, refusal
from tvws_abm.scenario.prices import ANY_CUTOFF, PlanGrid, PostedOffer, PriceList
from tvws_abm.scenario.timeline import Regime
from tvws_abm.studies.tune.findings import TUNED, Binding
from tvws_abm.studies.tune.sample import MarketSample
from tvws_abm.studies.tune.verdicts import CURRENT
from tvws_abm.text.progress import Progress, part_of
from tvws_abm.theory.exact import Floats, exact
from tvws_abm.theory.payoffs import Payoffs
from tvws_abm.theory.search import best_forecast

log = logging.getLogger(__name__)

OFFERS = (TUNED, "paper", "plans_only")  # those that every search names
SAMPLE = 16  # how many markets `offer_space` looks at to find the highest type and the highest fee

FINE = Scope(
    grid=(11, 16, 7),
    far_cutoffs=0,
    steps=(0.15, 0.06, 0.02, 0.006, 0.001),
    reach=2,
    look_across_at=(0.15, 0.02),
    points=60,
    peaks=6,
    most_markets=2048,
    most_plays=40_000,
)
# The offers that meet a requirement may lie in small patches, and far from any type.
FINE_FOR_A_BOUND = FINE._replace(
    grid=(11, 24, 7), far_cutoffs=12, look_across_at=(0.15, 0.06, 0.02), peaks=10, most_markets=1024, most_plays=20_000
)
# For runs that take long: those of agents, and those of more than `MOST_USERS_FOR_FINE`.
ROUGH = Scope(
    grid=(5, 7, 1),
    far_cutoffs=6,
    steps=(0.25, 0.12, 0.06, 0.03, 0.015, 0.005),
    reach=1,
    look_across_at=(0.25,),
    points=16,
    peaks=3,
    most_markets=128,
    most_plays=600,
)
MOST_USERS_FOR_FINE = 200_000  # summed over the episodes
TRACE = 1e-4  # far less than one user's part of a share, and far more than the error of a float


def scope_in_the_loop(scenario: Scenario, goal: Goal) -> Scope:
    if scenario.timeline.peak_users() * scenario.spec.episodes > MOST_USERS_FOR_FINE:
        return ROUGH
    scope = FINE_FOR_A_BOUND if goal.requirements else FINE
    # Errors in the types smooth the mean profit, so steps that are far smaller than those errors find nothing.
    finest = scenario.spec.users.type_error / 20
    return scope._replace(steps=tuple(step for step in scope.steps if step >= finest))


class Found(NamedTuple):
    """What a search has found."""

    # After `OFFERS` come any "current" prices; "one_price", the best single offer, if the tuned one is a price list;
    # and "unconstrained", the most profitable offer, if something else was asked for.
    offers: dict[str, PostedOffer]
    not_allowed: list[str]  # the names of those whose fee or plan's price is not allowed in every episode
    requirements: Binding | None  # None if there are none


class _Best(NamedTuple):
    """The best offers for one goal, with the race that found them."""

    race: Race
    singles: list[PostedOffer]  # the best first
    offer: PostedOffer  # the best price list if there are groups, and otherwise the best single offer


class Searcher:
    """Searches some markets for single offers or, if it is given `groups`, for price lists too."""

    def __init__(self, markets: MarketSample, space: OfferSpace, groups: PriceList | None) -> None:
        self._markets = markets
        self._space = space
        self._groups = groups

    def find(self, goal: Goal, paper: PostedOffer, progress: Progress) -> Found:
        """The best offer for the goal. That without requirements is found first, since it may meet them anyway.

        The `paper`'s offer and the scenario's own take part, if the search could have found them.
        """
        rivals = [paper]
        not_allowed = []
        nearest = self._space.nearest_to(paper)
        if nearest.fee != paper.fee:
            log.warning(
                "The paper's fee of %g is not allowed in every episode, so the tuned one cannot be it.", paper.fee
            )
            rivals, not_allowed = [], ["paper"]
        elif self._space.plans != ANY_CUTOFF and nearest != paper:
            rivals, not_allowed = [nearest], ["paper"]
        current = self._markets.experiment.scenario.timeline.at(1).offer
        if current and current == self._space.nearest_to(current):
            rivals.append(current)
        goals = list(dict.fromkeys([PROFIT, goal._replace(requirements=()), goal]))
        ends = np.cumsum([0, *(1.5 if each.requirements else 1 for each in goals)])  # of each one's part of the work
        parts = [part_of(progress, start, end) for start, end in pairwise((ends / ends[-1]).tolist())]
        for_profit = self._best(PROFIT, rivals, parts[0])
        best = for_profit
        if goal._replace(requirements=()) != PROFIT:
            best = self._best(goals[1], rivals, parts[1])
        binding: Binding | None = None
        if goal.requirements:
            free = best
            best = self._best(goal, rivals, parts[-1], free)
            binding = "met" if best.race.meets_the_requirements(best.offer) else "missed"
            if binding == "met" and best.offer == free.offer:
                binding = "met anyway"
        plans = best.race.best_of([plans_only(best.singles)])
        if plans not in (best.offer, best.singles[0]):  # those are as round as they may be
            plans = best.race.rounded(plans, goal)
        offers = dict(zip(OFFERS, (best.offer, paper, plans), strict=True))
        if current:
            offers[CURRENT] = current
        if self._groups:
            offers["one_price"] = best.singles[0]
        if goal != PROFIT:  # the later searches may have come upon a more profitable offer
            offers["unconstrained"] = for_profit.race.best_of([for_profit.offer, best.offer])
        return Found(offers, not_allowed, binding)

    def _best(self, goal: Goal, rivals: list[PostedOffer], progress: Progress, free: _Best | None = None) -> _Best:
        """Search for one goal. If that has requirements, `free` has what is best without them."""
        race = self._race(self._space, goal)
        hints = None if self._markets.fits_the_loop(goal.fields) else self._roughly(goal)
        for_singles = part_of(progress, 0, 0.4) if self._groups else progress
        if free and race.meets_the_requirements(free.singles[0]):
            for_plans = self._race(self._space.without_registration(), goal)
            singles = [free.singles[0], for_plans.best_offers([plans_only(free.singles)], for_singles)[0]]
        else:
            entrants = [*rivals, *(free.singles if free else ()), *(hints.singles if hints else ())]
            singles = race.best_offers(entrants, for_singles)
        if not self._groups:
            return _Best(race, singles, singles[0])
        if free and race.meets_the_requirements(free.offer):
            return _Best(race, singles, free.offer)
        search = ListSearch(race, self._groups)
        starts = [hints.offer] if hints else search.at_each_bandwidth()
        unbound = [free.offer] if free else []
        price_list, one_price = search.best_list(singles[0], starts, unbound, part_of(progress, 0.4, 1))
        return _Best(race, [one_price, *singles], price_list)

    def _roughly(self, goal: Goal) -> _Best:
        """What a search by the engines starts with: the loop's best, for as much of the goal as it can measure."""
        fields = self._markets.loop_fields
        requirements = tuple(requirement for requirement in goal.requirements if requirement.field in fields)
        measurable = (goal if goal.field in fields else PROFIT)._replace(requirements=requirements)
        race = self._race(self._space, measurable, in_the_loop=True)
        singles = race.best_offers()
        if not self._groups:
            return _Best(race, singles, singles[0])
        search = ListSearch(race, self._groups)
        price_list, _ = search.best_list(singles[0], search.at_each_bandwidth())
        return _Best(race, singles, price_list)

    def _race(self, space: OfferSpace, goal: Goal, in_the_loop: bool = False) -> Race:
        markets = self._markets
        scope = ROUGH
        play: Callable[..., Floats] = markets.by_the_engines
        if in_the_loop or markets.fits_the_loop(goal.fields):
            scope = scope_in_the_loop(markets.experiment.scenario, goal)
            play = markets.in_the_loop
        scope = scope._replace(is_for_a_list=bool(self._groups))
        if goal.field not in markets.shares:
            return Race(space, scope, partial(play, goal.fields), goal)
        most_profit = (space.fee_max or 1) * markets.experiment.scenario.timeline.peak_users()
        return Race(space, scope, partial(_with_ties_by_profit, play, goal, most_profit), goal)


def _with_ties_by_profit(
    play: Callable[..., Floats], goal: Goal, most_profit: float, offers: Sequence[PostedOffer], markets: range
) -> Floats:
    """Play for a goal that is a share. Many offers may serve everybody, so a trace of the profit is added to it."""
    figures = play([*goal.fields, "operator_utility"], offers, markets)
    figures[:, :, 0] += (-TRACE if goal.minimize else TRACE) * figures[:, :, -1] / most_profit
    return figures[:, :, :-1]


def papers_offer(scenario: Scenario, space: OfferSpace) -> PostedOffer:
    """The paper's B_R and fee for the listed market, with the lowest type that its menu serves as the cutoff."""
    regime = timeline_of_a_run(as_listed(scenario), scenario.seed).at(1)
    counts = tuple(np.bincount(regime.spread.type_indexes).tolist()) if regime.spread else regime.counts(scenario.seed)
    best = best_forecast(regime.pricing, counts, None)
    game = regime.pricing.game(counts)
    reserved, fee = map(float, best.prices)
    possible = space.nearest(reserved, fee, None)
    if possible.reserved < reserved:
        log.warning("The paper's B_R of %g MHz is cut to the %g that every market has.", reserved, possible.reserved)
    lowest = Payoffs(game, best.prices).lowest_served(game.mu1(best.mu0))
    if lowest is None or possible.cutoff is None:
        return possible._replace(fee=fee)
    # Round the cutoff down, so that the lowest type served still buys.
    cutoff = Context(15, ROUND_FLOOR).divide(lowest.numerator, lowest.denominator)
    return PostedOffer(possible.reserved, fee, float(cutoff))


def _common_plan_grid(scenario: Scenario, regimes: Sequence[Regime]) -> PlanGrid | None:
    """The prices of a plan that every episode allows. An episode that states none allows any, of either kind."""
    grids = [regime.plan_grid for regime in regimes if regime.plan_grid]
    if not grids:
        return None
    common = grids[0]._replace(least=max(grid.least for grid in grids), most=min(grid.most for grid in grids))
    if in_steps := [grid for grid in grids if grid.step]:
        coarsest = max(in_steps, key=lambda grid: grid.step or 0)
        common = common._replace(least=coarsest._replace(most=inf).nearest(common.least, ceil), step=coarsest.step)
    # If the two lowest prices lie on every grid, then so do all.
    lowest = common.least, common.nearest(common.least + (common.step or 0))
    if any(grid.is_flat != common.is_flat or grid.nearest(price) != price for grid in grids for price in lowest):
        problem = f"change {common.key} so that no one grid of prices fits every episode, as tune needs"
        raise refusal(scenario, "events", problem)
    return common


def offer_space(search_markets: MarketSample, fresh: MarketSample) -> OfferSpace:
    """The offers that may be posted: the scenario's grid, cut to every market's channels and every episode's fees."""
    scenario = search_markets.experiment.scenario
    regimes = [regime for regime in scenario.timeline.regimes if regime.episode <= scenario.spec.episodes]
    first = regimes[0].pricing
    grid = first.grid
    varied = [*search_markets.values, *fresh.values]
    bands_as_written = {values.get("market.bandwidth", first.market.bandwidth) for values in varied}
    opening_bands: list[Fraction] = [exact(numerals.megahertz(width)) for width in bands_as_written]
    sampled = map(search_markets.scenario_of, range(min(SAMPLE, search_markets.size)))
    sample = [regime for market in sampled for regime in timeline_of_a_run(as_listed(market), market.seed).regimes]

    least_fee = max(regime.pricing.grid.fee_min for regime in regimes)
    # Without operator.fee.max, the highest fee is what the keenest user of any sampled market or episode might pay.
    caps = [regime.pricing.grid.fee_max for regime in regimes if regime.has_fee_max]
    most_fee = min(caps) if caps else max(regime.pricing.grid.fee_max for regime in sample)
    first_fee = grid.fee_min + ceil((least_fee - grid.fee_min) / grid.fee_step) * grid.fee_step
    if first_fee > most_fee:
        raise refusal(scenario, "events", "leave no fee that is allowed in every episode; widen operator.fee")

    no_plans_cutoff = cutoff_above(max(float(regime.pricing.market.types[-1]) for regime in sample))
    if max(no_plans_cutoff, float(most_fee)) > limits.LARGEST_NUMBER:
        problem = f"are so high that a fee or a cutoff could pass the limit of {limits.LARGEST_NUMBER:g}"
        raise refusal(scenario, "users.types", f"{problem}; give them in a larger unit of money")
    # The types that may have users: a type that is listed with none can get some by turnover or by a random draw.
    types = {
        float(theta)
        for regime in regimes
        for theta, users in zip(regime.pricing.market.types, regime.counts(scenario.seed), strict=True)
        if users or regime.turnover or regime.given_counts is None
    }
    if scenario.spec.users.spread:
        types = set(timeline_of_a_run(as_listed(scenario), scenario.seed).at(1).pricing.market.float_types.tolist())
    channels = min(opening_bands) // grid.channel_width
    return OfferSpace.on(
        replace(first, grid=replace(grid, channels=channels, fee_min=first_fee, fee_max=most_fee)),
        _common_plan_grid(scenario, regimes),
        types=[] if first.market.complete else sorted(types),
        no_plans_cutoff=no_plans_cutoff,
        widest_band=float(max(opening_bands + [regime.pricing.market.bandwidth for regime in regimes])),
    )
