"""The search at the scopes of `tune`: on made-up figures whose best offer is known, and against trying every offer."""

from itertools import product

import numpy as np
import pytest

import tvws_abm as tv
from tvws_abm.market.doubt import draw_market
from tvws_abm.offers import playing
from tvws_abm.offers.goal import Goal, Requirement
from tvws_abm.offers.race import FEWEST_MARKETS, Race
from tvws_abm.offers.space import OfferSpace
from tvws_abm.offers.standings import Standings, searched_percentile
from tvws_abm.scenario.prices import PostedOffer
from tvws_abm.studies.tune.searching import FINE, FINE_FOR_A_BOUND

PROFIT = Goal("operator_utility")
# One channel or none, and fees from 0 to 200. With no types, offers have no cutoff.
FEES = OfferSpace(6, 1, fee_min=0, fee_step=1, fee_steps=200, types=[], no_plans_cutoff=1, widest_band=6)
LUCK = np.random.default_rng(0).uniform(-1, 1, 2048)  # of each market


class MadeUp:
    """Plays offers by a function of the fee and of each market's luck, and counts the plays."""

    def __init__(self, figures):
        self.figures = figures
        self.plays = []

    def __call__(self, offers, markets):
        self.plays += product(offers, markets)
        luck = LUCK[markets.start : markets.stop]
        return np.array([np.column_stack(np.broadcast_arrays(*self.figures(o.fee, luck), luck)[:-1]) for o in offers])

    @property
    def most_markets(self):
        return 1 + max(market for _, market in self.plays)


def best_fee(play, goal=PROFIT, rivals=()):
    scope = FINE_FOR_A_BOUND if goal.requirements else FINE
    return Race(FEES, scope, play, goal).best_offers(rivals)[0].fee


def one_payer(doubt):
    """One user pays any fee up to 100 ± doubt. The best fee is 100 − doubt, if that is at least 67."""
    return MadeUp(lambda fee, luck: [fee * (fee <= 100 + doubt * luck)])


def test_the_noise_sets_the_effort():
    certain, doubtful = one_payer(0), one_payer(30)
    assert best_fee(certain) == 100
    assert 68 <= best_fee(doubtful) <= 74
    assert certain.most_markets == FEWEST_MARKETS
    assert doubtful.most_markets >= 256
    assert len(set(doubtful.plays)) == len(doubtful.plays)


def test_luck_that_all_offers_share_costs_few_markets():
    play = MadeUp(lambda fee, luck: [1000 - (fee - 80) ** 2 + 20 * luck])
    assert best_fee(play) == 80
    assert play.most_markets <= 32


def test_a_safe_offer_comes_back_after_a_bold_ones_lucky_start():
    def figures(fee, luck):
        is_early = np.isin(luck, LUCK[:8])
        return [np.where(is_early | (luck > 0) | (fee <= 100), fee, 0) * (fee <= 150)]

    assert best_fee(MadeUp(figures)) == 100


def test_a_rival_on_a_peak_that_the_search_would_miss_wins():
    play = MadeUp(lambda fee, luck: [900 if fee == 171 else 100 - abs(fee - 20)])
    assert best_fee(play) == 20
    assert best_fee(play, rivals=[PostedOffer(6, 171, None)]) == 171


def test_markets_in_which_the_goal_is_undefined_are_left_out():
    play = MadeUp(lambda fee, luck: [np.where((fee == 50) & (luck > 0.5), np.nan, 100 - abs(fee - 50))])
    assert best_fee(play) == 50


def test_a_large_penalty_ranks_offers_as_a_small_one_does():
    for penalty in (-1e3, -1e15):
        offers, standings = ranked([[175], [446], [penalty], [446 + 1e-12]], PROFIT)
        assert standings.ranked == [offers[index] for index in (1, 3, 0, 2)]


def ranked(values, goal):
    """The standings of offers that have these values in each market, repeated to make 64 markets."""
    offers = [PostedOffer(6, fee, None) for fee in range(len(values))]
    figures = [np.resize(row, (64, 1)).astype(float) for row in values]
    return offers, Standings(offers, figures, goal, np.ones(0), 1000)


def test_the_lowest_percentile_is_the_highest_of_the_opposite():
    values = [[0, 0, 0, 0, 9], [2, 2, 2, 2, 2]]
    assert ranked(values, Goal("regret", minimize=True))[1].leader.fee == 0
    assert ranked(values, Goal("regret", 95, minimize=True))[1].leader.fee == 1


def test_each_percentile_is_searched_for_near_itself():
    for percentile in (1, 5, 10, 50):
        assert percentile / 2 <= searched_percentile(percentile, 320) < percentile


@pytest.mark.parametrize(("base", "gets_a_margin"), [(1000, True), (0, False)])
def test_a_margin_on_a_requirement_is_kept_only_if_it_is_cheap(base, gets_a_margin):
    # The second figure has a mean of 100 − fee, so the bound lies at a fee of 50. Its error is about 1.9.
    play = MadeUp(lambda fee, luck: [base + fee, 100.1 - fee + 60 * (luck - LUCK[:1024].mean())])
    fee = best_fee(play, Goal("goal", requirements=(Requirement("served", True, 50),)))
    assert fee in ((46, 47) if gets_a_margin else (50,))


def test_a_rare_market_that_breaks_a_bound_is_found():
    play = MadeUp(lambda fee, luck: [fee, (fee > 60) & (luck == LUCK[200])])
    assert best_fee(play, Goal("goal", requirements=(Requirement("buyers", False, 0),))) == 60


def test_if_nothing_meets_a_requirement_the_nearest_offer_wins():
    play = MadeUp(lambda fee, luck: [fee, 10 - abs(fee - 37)])
    assert best_fee(play, Goal("goal", requirements=(Requirement("served", True, 50),))) == 37


def in_doubt(types, counts, **keys):
    users = {"types": types, "counts": counts, "type_error": 0.2, "max_bandwidth": 6, "start": "unregistered"}
    market = {"bandwidth": 24, "reservation_cost": 0.5}
    written = {"assume": "paper", "episodes": 1, "users": users, "market": market, "operator.fee.step": 1}
    return tv.Scenario(written).replace(keys)


BUYERS = {"market.sharing": "buyers"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("market", "goal", "field", "bound"),
    [
        (in_doubt([2, 5, 9], [5, 4, 3]), "operator_utility", "mu0", 10),
        (in_doubt([2, 5, 9], [5, 4, 3], **BUYERS), "operator_utility", "mean_user_utility", 6),
        (in_doubt([3, 4, 8], [4, 5, 2], **BUYERS), "welfare", "buyers", 8),
        (in_doubt([1, 6, 7], [3, 3, 5]), "operator_utility", "buyers", 7),
        (in_doubt([1, 4, 9], [5, 2, 3], **{"users.type_error": 0}), "welfare", "operator_utility", 110),
    ],
)
def test_a_requirement_is_met_at_nearly_the_least_cost_of_all_offers(market, goal, field, bound):
    tuned = tv.tune(market, maximize=goal, require=[f"{field}>={bound}"], runs=2)
    assert tuned.judgment.findings.search.requirements == "met"
    cutoffs = [*np.arange(0.5, 11, 0.1).round(1), None]
    prices = [(0, 0), *product([6, 12, 18, 24], range(66))]
    offers = [PostedOffer(*pair, cutoff) for pair in prices for cutoff in cutoffs]
    offers.append(PostedOffer(tuned.prices["reserved"], tuned.prices["fee"], tuned.prices.get("cutoff")))
    runs = (playing.run_arrays(draw_market(market, seed)) for seed in range(400))
    columns = [playing.FIELDS.index(name) for name in (goal, field)]
    values, required = sum(playing.play(offers, [run])[:, 0, columns] for run in runs).T / 400
    assert values[-1] >= 0.98 * values[required >= bound].max()
    assert required[-1] >= 0.98 * bound  # these are other markets than the search's
