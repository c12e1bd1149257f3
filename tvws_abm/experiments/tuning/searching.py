"""Which offers `tune` may post, and where it plays them to find the best."""

from dataclasses import replace
from fractions import Fraction
from functools import partial
from math import ceil
from typing import NamedTuple

from tvws_abm import limits
from tvws_abm.experiments.tuning.race import Race, Scope
from tvws_abm.experiments.tuning.sample import MarketSample
from tvws_abm.files import numerals
from tvws_abm.results.goal import Goal
from tvws_abm.results.recommendation import Binding
from tvws_abm.scenario.loading import Scenario, refusal
from tvws_abm.simulation.offers.played import plans_only
from tvws_abm.simulation.offers.playing import FIELDS
from tvws_abm.simulation.offers.space import OfferSpace, PostedOffer, cutoff_above
from tvws_abm.text.progress import Progress, part_of
from tvws_abm.theory.exact import exact

SAMPLE = 16  # how many markets `offer_space` looks at to find the highest type and the highest fee

FINE = Scope(
    grid=(11, 16, 7),
    far_cutoffs=0,
    steps=(0.15, 0.1, 0.04, 0.015, 0.005, 0.0015, 0.0004),
    reach=2,
    look_across_at=(0.15, 0.015),
    points=60,
    peaks=6,
    most_markets=2048,
    most_plays=40_000,
)
# The offers that meet a requirement may lie in small patches, and far from any type.
FINE_FOR_A_BOUND = FINE._replace(
    grid=(11, 28, 7), far_cutoffs=16, look_across_at=(0.15, 0.1, 0.015), peaks=10, most_markets=1024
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


def is_for_the_loop(markets: MarketSample, goal: Goal) -> bool:
    """Whether the compiled loop can do the whole search: it can play these markets, and has the goal's fields."""
    return not markets.traits.needs_agents and set(goal.fields) <= set(FIELDS)


def scope_in_the_loop(scenario: Scenario, goal: Goal) -> Scope:
    if scenario.timeline.peak_users() * scenario.spec.episodes > MOST_USERS_FOR_FINE:
        return ROUGH
    return FINE_FOR_A_BOUND if goal.requirements else FINE


class Found(NamedTuple):
    """What a search has found."""

    best: PostedOffer
    plans_only: PostedOffer  # the best offer that reserves nothing
    requirements: Binding | None  # None if there are none


def best_offers(
    markets: MarketSample, space: OfferSpace, goal: Goal, rivals: list[PostedOffer], progress: Progress
) -> Found:
    """Search these markets. The best offer without any requirements is found first, since it may meet them anyway."""
    free_goal = goal._replace(requirements=())
    share = 0.3 if goal.requirements else 1  # of the work
    entrants = [*rivals, *_hints(markets, space, free_goal)]
    free = _race(markets, space, free_goal).best_offers(entrants, part_of(progress, 0, share))
    if not goal.requirements:
        return Found(free[0], plans_only(free), None)
    progress = part_of(progress, share, 1)
    race = _race(markets, space, goal)
    if race.meets_the_requirements(free[0]):
        plans, *_ = _race(markets, space.without_registration(), goal).best_offers([plans_only(free)], progress)
        return Found(free[0], plans, "met anyway")
    ranked = race.best_offers([*rivals, *free, *_hints(markets, space, goal)], progress)
    return Found(ranked[0], plans_only(ranked), "met" if race.meets_the_requirements(ranked[0]) else "missed")


def _hints(markets: MarketSample, space: OfferSpace, goal: Goal) -> list[PostedOffer]:
    """Offers for a search by the engines to start with: the loop's best, for as much of the goal as it can measure."""
    if is_for_the_loop(markets, goal):
        return []
    requirements = tuple(requirement for requirement in goal.requirements if requirement.field in FIELDS)
    measurable = goal if goal.field in FIELDS else Goal("operator_utility")
    return _in_the_loop(markets, space, measurable._replace(requirements=requirements)).best_offers()


def _race(markets: MarketSample, space: OfferSpace, goal: Goal) -> Race:
    if is_for_the_loop(markets, goal):
        return _in_the_loop(markets, space, goal)
    return Race(space, ROUGH, partial(markets.by_the_engines, goal.fields), goal)


def _in_the_loop(markets: MarketSample, space: OfferSpace, goal: Goal) -> Race:
    scope = scope_in_the_loop(markets.experiment.scenario, goal)
    return Race(space, scope, partial(markets.in_the_loop, goal.fields), goal)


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
    sample = [regime for market in sampled for regime in market.timeline.regimes]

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
    channels = min(opening_bands) // grid.channel_width
    return OfferSpace.on(
        replace(grid, channels=channels, fee_min=first_fee, fee_max=most_fee),
        types=[] if first.market.complete else sorted(types),
        no_plans_cutoff=no_plans_cutoff,
        widest_band=float(max(opening_bands + [regime.pricing.market.bandwidth for regime in regimes])),
    )
