"""What `tune` compares its offers with: other fees, one price for a group, lower valuations, and other sharing."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial

import numpy as np
import pandas as pd

from tvws_abm.experiments.tuning.sample import MarketSample
from tvws_abm.experiments.tuning.searching import scope_in_the_loop
from tvws_abm.results.goal import PROFIT, Goal
from tvws_abm.results.recommendation import Headroom
from tvws_abm.results.tables import by_run
from tvws_abm.results.verdicts import difference
from tvws_abm.scenario.loading import Scenario, with_offer
from tvws_abm.scenario.values import denoised
from tvws_abm.simulation.model import run_mesa
from tvws_abm.simulation.offers import playing
from tvws_abm.simulation.offers.race import Race
from tvws_abm.simulation.offers.space import OfferSpace, PostedOffer
from tvws_abm.simulation.own.classes import OwnClasses
from tvws_abm.simulation.population.doubt import draw_market

FEES_CSV = ["offer", "fee", "runs", "mean", "p05", "p95", "goal_mean", "goal_p05", "goal_p95", "holds"]
CURVE_FEES = 12  # how many evenly spaced fees are tried for each offer in fees.csv
CURVE_RUNS = 32  # if the engines must play those fees, they do so in at most this many markets
OTHER_RUNS = 100  # and they play the other comparisons in at most this many
LOWER = Fraction(4, 5)  # the factor on all valuations, to see what the offer earns if they are too hopeful
MOST_FEE_STEPS = {"loop": 1000, "engine": 100}  # how many steps above the tuned fee `fee_headroom` tries


def along_the_fee(
    fresh: MarketSample, space: OfferSpace, reported: dict[str, PostedOffer], runs: pd.DataFrame, goal: Goal
) -> pd.DataFrame:
    """The table fees.csv: each offer's profit and goal at other fees, in the fresh markets.

    The row for an offer's own fee is taken from `runs`, and not played again.
    """
    fields = ["operator_utility", *goal.fields]
    points = [(name, other) for name, offer in reported.items() for other in at_other_fees(offer, space)]
    offers = [offer for _, offer in points]
    played = list(fresh.figures(fields, offers, CURVE_RUNS)) if offers else []
    # For each offer's name and each fee, a table with a row for each market and a column for each of the `fields`.
    figures = {(name, offer.fee): pd.DataFrame(values) for (name, offer), values in zip(points, played, strict=True)}
    for name, offer in reported.items():
        figures[name, offer.fee] = pd.concat([by_run(runs, field)[name] for field in fields], axis=1, ignore_index=True)
    rows = []
    for name, fee in sorted(figures, key=lambda point: (list(reported).index(point[0]), point[1])):
        values = figures[name, fee]
        profit, goals, *required = (values[column] for column in values)
        bounds = zip(goal.requirements, required, strict=True)
        holds = not any(requirement.shortfall(column.mean()) for requirement, column in bounds)
        rows.append((name, float(fee), len(values), *_spread(profit), *_spread(goals), holds))
    return pd.DataFrame(rows, columns=FEES_CSV)


def at_other_fees(offer: PostedOffer, space: OfferSpace) -> list[PostedOffer]:
    """Copies of the offer with other fees: from the lowest to well above its own, and one and two steps above it.

    On a price list that is the highest fee, and the others move in proportion.
    """
    end = 1.4 * offer.fee
    if offer.fee <= space.fee_min:
        end = space.fee_min + 0.1 * (space.fee_max - space.fee_min)
    fees = [*np.linspace(space.fee_min, end, CURVE_FEES), offer.fee + space.fee_step, offer.fee + 2 * space.fee_step]
    on_the_grid = {space.nearest(offer.reserved, fee, offer.cutoff).fee for fee in fees}
    others = sorted(on_the_grid - {offer.fee})
    if offer.price_list:
        return [space.rescaled(offer, offer.reserved, fee / offer.fee) for fee in others if offer.fee]
    return [offer._replace(fee=fee) for fee in others]


def groups_without_a_gain(
    fresh: MarketSample, space: OfferSpace, offer: PostedOffer, one_price: PostedOffer, goal: Goal
) -> list[str]:
    """The groups of a price list whose own price does no better than chance against the single fee and cutoff."""
    assert offer.price_list
    common = space.nearest(offer.reserved, one_price.fee, one_price.cutoff)
    others = [offer.with_group(group, common) for group in range(len(offer.price_list.groups))]
    ours, *theirs = fresh.figures(goal.fields, [offer, *others], OTHER_RUNS)
    values = []
    for value, figures in zip(offer.price_list.values, theirs, strict=True):
        means = pd.DataFrame(figures).mean()
        if any(requirement.shortfall(mean) for requirement, mean in zip(goal.requirements, means[1:], strict=True)):
            continue  # a requirement needs this group's own price
        pairs = pd.DataFrame({"ours": ours[:, 0], "theirs": figures[:, 0]}).dropna()
        _, low, high = difference(pairs["ours"], pairs["theirs"], goal.percentile) if len(pairs) > 1 else (0, 0, 0)
        if not (high < 0 if goal.minimize else low > 0):
            values.append(value)
    return values


def if_valuations_are_lower(fresh: MarketSample, offer: PostedOffer, goal: Goal) -> pd.DataFrame:
    """The offer's profit and its required fields in each fresh market, if all valuations were a fifth lower."""
    fields = list(dict.fromkeys(["operator_utility", *goal.fields[1:]]))
    (figures,) = fresh.with_valuations_times(LOWER).figures(fields, [offer], OTHER_RUNS)
    return pd.DataFrame(figures, columns=fields)


def _spread(values: pd.Series) -> tuple[float, float, float]:
    return values.mean(), values.quantile(0.05), values.quantile(0.95)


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
    return float(np.mean([row.operator_utility for row in run_mesa(with_offer(scenario, *offer), scenario.seed, own)]))


def played_plans_among_buyers(search_markets: MarketSample, fresh: MarketSample, space: OfferSpace) -> float:
    """The mean profit of plans alone in the fresh markets if only buyers shared, at the cutoff that is then best."""
    goal = PROFIT
    scope = scope_in_the_loop(search_markets.experiment.scenario, goal)
    play = partial(search_markets.in_the_loop, goal.fields, only_buyers_share=True)
    best, *_ = Race(space.without_registration(), scope, play, goal).best_offers()
    return float(fresh.in_the_loop(["operator_utility"], [best], range(fresh.size), only_buyers_share=True).mean())
