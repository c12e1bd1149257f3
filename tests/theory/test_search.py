from dataclasses import replace
from fractions import Fraction as F

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.markets import DISTRIBUTIONS, game_of, paper_pricing, references
from tests.theory.pricing import expected_forecast, small_pricing
from tvws_abm.theory import search
from tvws_abm.theory.equilibria import equilibria
from tvws_abm.theory.payoffs import Payoffs
from tvws_abm.theory.search import Surface, best_forecast, forecast_at, single_schemes


@pytest.mark.parametrize(
    ("distribution", "settings", "prices", "mu0", "utility"),
    [
        (4, {}, (24, 238), 1, 224.4514),
        (1, {}, (30, 298), 1, 210.3085),
        (1, {"complete": True, "cost": "2"}, (24, 239), 1, 344.7312),
        (1, {"complete": True}, (0, 0), 0, 330),
        (3, {"complete": True}, (18, 179), 1, 241.8304),
        (1, {"complete": True, "gamma": "0.2", "cost": "0.3", "query": "0.05"}, (60, 15), 12, 139.1772),
    ],
)
def test_known_best_prices(distribution, settings, prices, mu0, utility):
    best = best_forecast(paper_pricing(**settings), DISTRIBUTIONS[distribution], None)
    assert best.prices == prices
    assert best.mu0 == mu0
    assert round(float(best.utility), 4) == utility


def test_single_schemes():
    utilities = [round(float(found.utility), 4) for found in single_schemes(paper_pricing(), DISTRIBUTIONS[1])]
    assert utilities == [190.7720, 180]


def test_with_capped_fees_the_papers_forecast_misleads_and_the_guarantee_does_not():
    pricing, counts = paper_pricing(fee_max=20), DISTRIBUTIONS[1]
    hoped = best_forecast(pricing, counts, None)
    realized = equilibria(pricing.game(counts), hoped.prices).utility[0]
    assert hoped.prices == (18, 18)
    assert round(float(hoped.utility), 2) == 191.74
    assert round(float(realized), 2) == 179.28
    sure = best_forecast(replace(pricing, forecast="guaranteed"), counts, None)
    assert sure.prices == (6, 0)
    assert sure.mu0 == 60
    assert round(float(sure.utility), 2) == 298.24


RULES = st.sampled_from(["low", "high", "algorithm4", "guaranteed"])


@given(references(), RULES)
def test_each_forecast_matches_enumeration(reference, rule):
    game, prices = game_of(reference)
    assert forecast_at(small_pricing(game, reference, rule), game, prices).utility == expected_forecast(reference, rule)


@pytest.mark.slow
@given(references(), RULES)
def test_the_search_takes_the_first_best_point_of_an_enumerated_grid(reference, rule):
    game, _ = game_of(reference)
    pricing = small_pricing(game, reference, rule)
    surface = Surface(pricing, game)
    points = [pricing.grid.prices(point) for point in range(surface.mu0.size)]
    values = [expected_forecast(replace(reference, reserved=reserved, fee=fee), rule) for reserved, fee in points]
    assert surface.utility().ravel().tolist() == pytest.approx([float(value) for value in values])
    assert surface.best().prices == points[values.index(max(values))]
    assert surface.best().utility == max(values)


@given(references(), st.sampled_from(["0", "0.2", "0.5", "1"]))
def test_the_forecast_for_fixed_users_is_what_they_then_pay(reference, gamma):
    game, prices = game_of(reference, (F(gamma),) * len(reference.types))
    expected = forecast_at(small_pricing(game, reference, "low"), game, prices)
    payoffs = Payoffs(game, prices)
    outcome = payoffs.outcome(payoffs.fixed_registrations())
    assert expected.mu0 == sum(outcome.registered)
    assert expected.utility == outcome.operator_utility


def test_a_grid_solved_in_pieces_is_the_same(monkeypatch):
    pricing = paper_pricing(query="0.01", forecast="guaranteed")
    whole = Surface(pricing, pricing.game(DISTRIBUTIONS[5]))
    monkeypatch.setattr(search, "PIECE", 97)
    assert (Surface(pricing, pricing.game(DISTRIBUTIONS[5])).utility() == whole.utility()).all()
