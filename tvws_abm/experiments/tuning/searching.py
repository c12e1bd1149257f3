"""Which offers `tune` may post, and how hard it searches among them."""

from dataclasses import replace
from fractions import Fraction
from functools import partial
from math import ceil

from tvws_abm import limits
from tvws_abm.experiments.tuning.goals import GoalScores
from tvws_abm.experiments.tuning.sample import MarketSample
from tvws_abm.files import numerals
from tvws_abm.results.goal import Goal
from tvws_abm.scenario.loading import Scenario, refusal
from tvws_abm.simulation.offers.playing import FIELDS
from tvws_abm.simulation.offers.search import COARSE, Effort, Search
from tvws_abm.simulation.offers.space import OfferSpace, PostedOffer, cutoff_above
from tvws_abm.text.progress import Progress
from tvws_abm.theory.exact import exact

SAMPLE = 16  # how many markets `offer_space` looks at to find the highest type and the highest fee

# THOROUGH and QUICK are efforts for the compiled loop. The other two are for the engines, which are far slower.
THOROUGH = Effort(
    grid=(12, 40, 13),
    markets=(8, 64, 512),
    runs=64_000,
    peaks=6,
    points=200,
    steps=(0.1, 0.04, 0.015, 0.005, 0.0015, 0.0004, 0.0001),
    reach=2,
    final_markets=1024,
)
QUICK = THOROUGH._replace(markets=(4, 32), runs=8_000, final_markets=32)
BY_THE_ENGINES = Effort(
    grid=(5, 7, 1),
    markets=(2, 8, 32),
    runs=192,
    peaks=3,
    points=16,
    steps=(0.25, 0.12, 0.06, 0.03, 0.015, 0.005),
    reach=1,
    final_markets=96,
    far_cutoffs=6,
)
FOR_A_PERCENTILE = BY_THE_ENGINES._replace(markets=(2, 12, 96), runs=480, final_markets=320)


def effort_in_the_loop(scenario: Scenario) -> Effort:
    """How hard the loop searches. A larger market gets less: its runs take longer, and chance averages out in each."""
    size = scenario.timeline.peak_users() * scenario.spec.episodes
    if size <= 10_000:
        return THOROUGH
    return QUICK if size <= 200_000 else COARSE._replace(markets=(2, 8), final_markets=16)


def effort_by_the_engines(goal: Goal) -> Effort:
    return BY_THE_ENGINES if goal.percentile is None else FOR_A_PERCENTILE


def is_for_the_loop(markets: MarketSample, goal: Goal) -> bool:
    """Whether the compiled loop can do the whole search: it can play these markets, and has the goal's fields."""
    return not markets.traits.why_not_fast and set(goal.fields) <= set(FIELDS)


def best_offers(
    markets: MarketSample, space: OfferSpace, goal: Goal, rivals: list[PostedOffer], progress: Progress
) -> list[PostedOffer]:
    """The best offers found in these markets, best first. The `rivals` are never dropped from the search."""
    if is_for_the_loop(markets, goal):
        effort = effort_in_the_loop(markets.experiment.scenario)
        return _in_the_loop(markets, space, goal, effort).best_offers(rivals, progress)
    hints = _hints(markets, space, goal, lambda share: progress(0.1 * share))
    effort = effort_by_the_engines(goal)
    search = Search(space, effort, partial(markets.by_the_engines, goal.fields), GoalScores(goal, effort.final_markets))
    return search.best_offers([*rivals, *hints], lambda share: progress(0.1 + 0.9 * share))


def _hints(markets: MarketSample, space: OfferSpace, goal: Goal, progress: Progress) -> list[PostedOffer]:
    """Offers for the engines to start with: the loop's best, for as much of the goal as it can measure."""
    effort = effort_in_the_loop(markets.experiment.scenario)
    requirements = tuple(requirement for requirement in goal.requirements if requirement.field in FIELDS)
    if goal.field in FIELDS:
        loop_goal = goal._replace(requirements=requirements)
    else:
        loop_goal = Goal("operator_utility", requirements=requirements)
        if effort is THOROUGH:
            effort = QUICK
    return _in_the_loop(markets, space, loop_goal, effort).best_offers([], progress)


def _in_the_loop(markets: MarketSample, space: OfferSpace, goal: Goal, effort: Effort) -> Search:
    return Search(space, effort, partial(markets.in_the_loop, goal.fields), GoalScores(goal, effort.final_markets))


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
