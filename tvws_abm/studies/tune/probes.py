"""What `tune` tries around the offers of its search: other fees, one price for a group, and other sharing."""

from collections.abc import Callable, Sequence
from functools import partial
from math import inf

import numpy as np
import pandas as pd

from tvws_abm.market.doubt import as_listed, draw_market
from tvws_abm.offers import playing
from tvws_abm.offers.goal import PROFIT, Goal
from tvws_abm.offers.race import Race
from tvws_abm.offers.space import OfferSpace
from tvws_abm.scenario.loading import Scenario, with_offer
from tvws_abm.scenario.prices import PostedOffer
from tvws_abm.scenario.values import denoised
from tvws_abm.simulation.model import run_mesa
from tvws_abm.simulation.own.classes import OwnClasses
from tvws_abm.studies.tune.findings import TUNED, Headroom, Search
from tvws_abm.studies.tune.sample import MarketSample
from tvws_abm.studies.tune.searching import OFFERS, Found, scope_in_the_loop
from tvws_abm.studies.tune.verdicts import Check, Difference, Spread, Verdicts

FEES_CSV = ["offer", "fee", "runs", "mean", "p05", "p95", "goal_mean", "goal_p05", "goal_p95", "holds"]
CURVE_FEES = 12  # how many evenly spaced fees are tried for each offer in fees.csv
CURVE_RUNS = 32  # if the engines must play those fees, they do so in at most this many markets
MOST_FEE_STEPS = {"loop": 1000, "engine": 100}  # how many steps above the tuned fee `fee_headroom` tries


def along_the_fee(
    fresh: MarketSample, space: OfferSpace, verdicts: Verdicts, goal: Goal
) -> tuple[pd.DataFrame, PostedOffer | None]:
    """The table fees.csv, and the best offer at another fee that meets the requirements there, if any does.

    The table has each offer's profit and goal at other fees, in the fresh markets. Its own fee is not played again.
    """
    points = [(name, other) for name in OFFERS for other in at_other_fees(verdicts.outcomes[name].offer, space)]
    offers = [offer for _, offer in points]
    played = list(fresh.figures(["operator_utility", *goal.fields], offers, CURVE_RUNS)) if offers else []
    rows = []
    holding = {}
    for (name, offer), figures in zip(points, played, strict=True):
        profit, goals, *required = map(pd.Series, figures.T)
        holds = not any(each.shortfall(values.mean()) for each, values in zip(goal.requirements, required, strict=True))
        rows.append((name, offer.fee, len(figures), *_spread(Spread.of(profit)), *_spread(Spread.of(goals)), holds))
        if holds and goals.count():
            holding[offer] = -goals.mean() if goal.minimize else goals.mean()
    for name in OFFERS:
        own = verdicts.outcomes[name]
        rows.append((name, own.offer.fee, verdicts.markets, *_spread(own.profit), *_spread(own.goal), not own.misses))
    rows.sort(key=lambda row: (OFFERS.index(row[0]), row[1]))
    table = pd.DataFrame(rows, columns=FEES_CSV).astype({"fee": float})
    return table, max(holding, key=holding.__getitem__, default=None)


def _spread(figure: Spread) -> tuple[float, float, float]:
    return figure.mean, figure.percentile(5), figure.percentile(95)


def about_the_search(
    search_markets: MarketSample,
    fresh: MarketSample,
    space: OfferSpace,
    found: Found,
    verdicts: Verdicts,
    fees: pd.DataFrame,
    goal: Goal,
) -> Search:
    """The search's limits, what plans earn if only buyers share, and what lies around the tuned offer."""
    scenario = fresh.experiment.scenario
    in_the_loop = not fresh.traits.needs_agents
    among_buyers = None
    if fresh.counts_non_buyers and in_the_loop and goal == PROFIT:
        among_buyers = played_plans_among_buyers(search_markets, fresh, space)
    limits = found.requirements, space.fee_max, space.no_plans_cutoff, among_buyers
    if verdicts.recommended != TUNED:
        return Search(*limits)
    tuned = found.offers[TUNED]
    headroom = None
    if goal.is_profit_alone and not tuned.price_list:  # it says nothing of another goal, or of a requirement
        highest_fee = space.fee_max if any(regime.has_fee_max for regime in scenario.timeline.played()) else inf
        own = fresh.experiment.own
        headroom = fee_headroom(as_listed(scenario), tuned, space.fee_step, highest_fee, own, in_the_loop)
    failing = fees["fee"][(fees["offer"] == TUNED) & (fees["fee"] > tuned.fee) & ~fees["holds"]]
    without_a_gain = []
    if tuned.price_list:
        without_a_gain = groups_without_a_gain(fresh, space, tuned, found.offers["one_price"], goal)
    return Search(*limits, headroom, min(failing, default=None), without_a_gain)


def at_other_fees(offer: PostedOffer, space: OfferSpace) -> list[PostedOffer]:
    """Copies of the offer with other fees: from the lowest to well above its own, and one and two steps above it.

    On a price list that is the highest fee, and the others move in proportion.
    """
    end = 1.4 * offer.fee
    if offer.fee <= space.fee_min:
        end = space.fee_min + 0.1 * (space.fee_max - space.fee_min)
    fees = [*np.linspace(space.fee_min, end, CURVE_FEES), offer.fee + space.fee_step, offer.fee + 2 * space.fee_step]
    on_the_grid = {space.nearest(offer.reserved, fee, None).fee for fee in fees}
    others = sorted(on_the_grid - {offer.fee})
    if offer.price_list:
        return [space.rescaled(offer, offer.reserved, fee / offer.fee) for fee in others if offer.fee]
    return [offer._replace(fee=fee) for fee in others]


def groups_without_a_gain(
    fresh: MarketSample, space: OfferSpace, offer: PostedOffer, one_price: PostedOffer, goal: Goal
) -> list[str]:
    """The groups of a price list whose own price does no better than chance against the single fee and cutoff."""
    assert offer.price_list
    common = space.nearest(offer.reserved, one_price.fee, space.price_of(one_price))
    others = [offer.with_group(group, common) for group in range(len(offer.price_list.groups))]
    ours, *theirs = map(pd.DataFrame, fresh.figures(goal.fields, [offer, *others]))
    values = []
    for value, figures in zip(offer.price_list.values, theirs, strict=True):
        is_needed = not all(Check.of(each, figures[column]).holds for column, each in enumerate(goal.requirements, 1))
        if not (is_needed or Difference.of(ours[0], figures[0], goal.percentile).is_better_for(goal)):
            values.append(value)
    return values


def fee_headroom(
    listed: Scenario, offer: PostedOffer, fee_step: float, highest_fee: float, own: OwnClasses, in_the_loop: bool
) -> Headroom | None:
    """Raise the fee step by step in the listed market, until the profit falls below the offer's own.

    Returns None if the fee is the highest allowed already, or if it plays no part since nothing is reserved.
    """
    if not offer.reserved or denoised(offer.fee + fee_step) > denoised(highest_fee):
        return None
    profit: Callable[[PostedOffer], float] = partial(_profit_by_the_engine, listed, own._replace(reporters=()))
    if in_the_loop:
        profit = partial(_profit_in_the_loop, [playing.run_arrays(draw_market(listed, listed.seed))])
    at_the_offer = profit(offer)
    highest = offer.fee
    for steps in range(1, MOST_FEE_STEPS["loop" if in_the_loop else "engine"] + 1):
        fee = denoised(offer.fee + steps * fee_step)
        if fee > denoised(highest_fee):
            break
        earned = profit(offer._replace(fee=fee))
        if earned < at_the_offer - 1e-9 * abs(at_the_offer):
            return Headroom(offer.fee, at_the_offer, highest, fee, earned)
        highest = fee
    return Headroom(offer.fee, at_the_offer, highest)


def _profit_in_the_loop(runs: Sequence[playing.RunArrays], offer: PostedOffer) -> float:
    """The offer's mean profit over the episodes of the first run. `operator_utility` is the loop's first field."""
    return float(playing.play([offer], runs)[0, 0, 0])


def _profit_by_the_engine(scenario: Scenario, own: OwnClasses, offer: PostedOffer) -> float:
    return float(np.mean([row.operator_utility for row in run_mesa(with_offer(scenario, offer), scenario.seed, own)]))


def played_plans_among_buyers(search_markets: MarketSample, fresh: MarketSample, space: OfferSpace) -> float:
    """The mean profit of plans alone in the fresh markets if only buyers shared, at the cutoff that is then best."""
    goal = PROFIT
    scope = scope_in_the_loop(search_markets.experiment.scenario, goal)
    play = partial(search_markets.in_the_loop, goal.fields, only_buyers_share=True)
    best, *_ = Race(space.without_registration(), scope, play, goal).best_offers()
    return float(fresh.in_the_loop(["operator_utility"], [best], range(fresh.size), only_buyers_share=True).mean())
