"""The search at the scopes of `policy: simulate`, on made-up profits whose best offer is known."""

from dataclasses import replace

import numpy as np
import pytest

from tvws_abm.offers.goal import PROFIT
from tvws_abm.offers.race import Race
from tvws_abm.offers.space import OfferSpace
from tvws_abm.scenario.prices import PostedOffer
from tvws_abm.simulation.policies.simulate import SCOPE, SCOPE_FOR_MANY

# Up to two channels, and fees from 0 to 200. With no types, offers have no cutoff.
SPACE = OfferSpace(6, 2, fee_min=0, fee_step=1, fee_steps=200, types=[], no_plans_cutoff=1, widest_band=12)
pytestmark = pytest.mark.parametrize("scope", [SCOPE, SCOPE_FOR_MANY], ids=["few users", "many"])


def race(scope, profit, space=SPACE):
    def play(offers, markets):
        assert markets.stop <= scope.most_markets  # the operator has drawn no more
        return np.array([[[profit(offer, market)] for market in markets] for offer in offers], dtype=float)

    return Race(space, scope, play, PROFIT)


def best_offer(scope, profit):
    return race(scope, profit).best_offers()[0]


def test_it_climbs_a_smooth_hill(scope):
    assert best_offer(scope, lambda offer, _: offer.reserved - abs(offer.fee - 77)) == PostedOffer(12, 77, None)


def test_a_needle_that_was_found_is_not_lost(scope):
    needle = race(scope, None).first_grid()[-3]
    assert best_offer(scope, lambda offer, _: 1000 if offer == needle else -offer.fee) == needle


def test_a_peak_that_looks_poor_in_the_first_market_gets_its_turn(scope):
    def profit(offer, market):
        height = {0: 0, 6: 100, 12: 300 if market else 50}[offer.reserved]
        return height - abs(offer.fee - 50) / 10

    assert best_offer(scope, profit) == PostedOffer(12, 50, None)


def test_at_posted_prices_it_finds_the_best_cutoff_alone(scope):
    types = [float(theta) for theta in range(1, 201)]
    space = replace(SPACE, types=types, no_plans_cutoff=1000)

    def profit(offer, _):
        return offer.cutoff * sum(theta >= offer.cutoff for theta in types)

    found = race(scope, profit, space).best_plans(6, 40)
    assert found[:2] == (6, 40)
    assert profit(found, 0) >= 0.995 * 100 * 101
