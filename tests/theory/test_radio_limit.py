"""The other property tests also draw limits. These are the known values, and the cases with a wide range of μ0."""

import random
from fractions import Fraction as F
from math import log10

import pytest

import tvws_abm as tv
from tests.engines import run_fast, run_mesa
from tests.markets import DISTRIBUTIONS, game_of, paper_pricing
from tests.reference import Reference
from tests.theory.pricing import expected_forecast, small_pricing
from tvws_abm.theory.equilibria import equilibria
from tvws_abm.theory.market import Prices
from tvws_abm.theory.search import forecast_at


@pytest.mark.parametrize(
    ("name", "information", "limit", "cost", "expected"),
    [
        ("distr4", "incomplete", 6, 3, (12, 57, 2, 218.0249)),
        ("distr4", "incomplete", 6, 1, (48, 53, 8, 360.6907)),
        ("distr4", "incomplete", 12, 1, (60, 77, 7, 402.9240)),
        ("distr1", "complete", 6, 1, (60, 59, 10, 453.9240)),
    ],
)
def test_known_best_prices(name, information, limit, cost, expected):
    changes = {"information": information, "users.max_bandwidth": limit, "market.reservation_cost": cost}
    scenario = tv.load_scenario(name).replace(changes | {"operator.fee.step": 1})
    best = tv.solve(scenario)
    reserved, fee, mu0, utility = expected
    assert best.reserved == reserved
    assert best.fee == fee
    assert best.mu0 == mu0
    assert round(best.forecast_utility, 4) == utility
    assert best.grid["fee"].max() == 10 * limit
    rows = run_mesa(scenario, 0)
    assert rows[-1][1:4] == (reserved, fee, mu0)
    assert rows == run_fast(scenario, 0)


@pytest.mark.slow
def test_wide_ranges_match_exhaustive_enumeration():
    draw, wide, shifting = random.Random(0), 0, 0
    while wide < 150 or shifting < 15:
        types = sorted(map(F, draw.sample(range(1, 8), draw.randint(1, 3))))
        limit, reserved = F(draw.choice(["0.5", "1", "2"])), F(draw.choice([3, 6, 9, 12]))
        counts, complete = [draw.randint(1, 5) for _ in types], draw.random() < 0.2
        costs = F(1), F(draw.choice(["0", "0", "0.05", "0.1", "0.2"]))
        contract, fee = draw.choice(["paper", "optimal"]), draw.choice(types) * limit
        reference = Reference(
            types, counts, reserved + limit * draw.randint(0, 6), 10, *costs, complete, contract, reserved, fee, limit
        )
        game, prices = game_of(reference)
        found = equilibria(game, prices)
        shifts = len(found.highest_first) > 3  # the roles change within the range
        if found.high - found.low < 2 or (wide >= 150 and not shifts):
            continue
        wide, shifting, profiles = wide + 1, shifting + shifts, reference.equilibria()
        utilities, welfares = zip(*map(reference.accounts, profiles), strict=True)
        assert set(range(found.low, found.high + 1)) == set(map(sum, profiles))
        assert found.fewest == tuple(map(min, zip(*profiles, strict=True)))
        assert found.most == tuple(map(max, zip(*profiles, strict=True)))
        assert found.count == sum(map(reference.ways, profiles))
        assert found.utility == (min(utilities), max(utilities))
        assert found.welfare == (min(welfares), max(welfares))
        for rule in ("low", "high", "algorithm4", "guaranteed"):
            expected = expected_forecast(reference, rule)
            assert forecast_at(small_pricing(game, reference, rule), game, prices).utility == expected


def test_a_range_of_millions_is_counted_without_visiting_it():
    found = equilibria(paper_pricing([10], limit="1e-7").game((10**8,)), Prices.of(60, F("1e-6")))
    assert found.low == 0
    assert found.high == 10**8
    assert found.count_log10 == pytest.approx(10**8 * log10(2), abs=1e-5)


def test_the_report_gives_the_whole_range(cli):
    found = equilibria(paper_pricing(limit=6).game(DISTRIBUTIONS[1]), Prices.of(60, 60))
    assert found.low == 0
    assert found.high == 10
    assert found.count == 2**10
    out = cli("solve", "distr1", "--set", "users.max_bandwidth=6 MHz", "--reserved", 60, "--fee", 60).out
    assert "0 to 10 (the forecast assumes 0)" in out
    assert "at most 6 MHz a device" in out


def test_a_limit_that_nobody_reaches_changes_nothing_and_an_event_can_bring_one():
    wide = tv.load_scenario("changing").replace({"users.max_bandwidth": 60, "episodes": 17})
    assert run_fast(wide, 0) == run_fast(wide.replace({"users.max_bandwidth": None}), 0)
    events = [{"episode": 3, "set": {"users.max_bandwidth": 6, "operator.fee.step": 1}}]
    assert run_mesa(tv.load_scenario("distr4").replace({"events": events}), 0)[-1][1:4] == (12, 57, 2)


@pytest.mark.parametrize("users", [{}, {"behavior": "fixed", "total": 400}])
def test_the_learner_comes_close_under_a_limit(users):
    scenario = tv.load_scenario("learning").replace(
        {"users": {"max_bandwidth": 6} | users, "market.reservation_cost": 1}
    )
    rows = run_fast(scenario, 0)[14:]
    assert sum(row.operator_utility for row in rows) > 0.95 * sum(row.informed_utility for row in rows)


def test_solve_says_when_the_best_prices_rest_on_one_user(cli):
    market = {"users": {"types": [1, 2, 30], "counts": [9, 9, 1]}}
    without = tv.solve({"users": {"types": [1, 2, 30], "counts": [9, 9, 0]}}).forecast_utility
    assert tv.solve(market).utility_without_top_user == without < tv.solve(market).forecast_utility / 2
    one_of_two_left = tv.load_scenario("distr4").replace({"users.counts": [2, 6, 10, 14, 18, 18, 14, 10, 6, 1]})
    assert tv.solve("distr4").utility_without_top_user == tv.solve(one_of_two_left).forecast_utility
    (line,) = (line for line in cli("solve", "distr4").out.splitlines() if "single user" in line)
    assert "users.max_bandwidth" in line
    assert tv.solve("radio").mu0 > 3
    assert "single user" not in cli("solve", "radio").out
