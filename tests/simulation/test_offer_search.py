"""The search of `policy: simulate`, on made-up profits whose best offer is known."""

import numpy as np

from tvws_abm.simulation.offers.search import Effort, Search
from tvws_abm.simulation.offers.space import OfferSpace, PostedOffer

# Up to two channels, and fees from 0 to 200. With no types, offers have no cutoff.
SPACE = OfferSpace(6, 2, fee_min=0, fee_step=1, fee_steps=200, types=[], no_plans_cutoff=1, widest_band=12)
EFFORT = Effort((3, 16, 1), markets=(1, 4), runs=24, peaks=2, points=20, steps=(0.1, 0.01), reach=2, final_markets=4)
ON_THE_GRID = [offer for offer in SPACE.coarse_grid(3, 16, []) if offer.reserved == 6]


def best_offer(profit):
    def play(offers, markets):
        return np.array([[[profit(offer, market)] for market in markets] for offer in offers], dtype=float)

    return Search(SPACE, EFFORT, play).best_offer()


def test_it_climbs_a_smooth_hill():
    assert best_offer(lambda offer, _: offer.reserved - abs(offer.fee - 77)) == PostedOffer(12, 77, None)


def test_a_needle_that_was_found_is_not_lost():
    needle = ON_THE_GRID[-3]
    assert best_offer(lambda offer, _: 1000 if offer == needle else -offer.fee) == needle


def test_a_peak_that_looks_poor_in_the_first_market_gets_its_turn():
    def profit(offer, market):
        height = {0: 0, 6: 100, 12: 300 if market else 50}[offer.reserved]
        return height - abs(offer.fee - 50) / 10

    assert best_offer(profit) == PostedOffer(12, 50, None)
