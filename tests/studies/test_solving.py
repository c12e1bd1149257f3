import pytest

import tvws_abm as tv
from tvws_abm.theory.search import best_forecast


def test_given_prices():
    found = tv.solve("distr4", reserved=30, fee=200)
    assert found.mu0 == 1
    assert found.mu0_low == 1
    assert found.mu0_high == 1
    assert found.equilibria == 32
    assert found.types["registers"].tolist() == ["never"] * 6 + ["may"] * 4
    assert round(found.utility_worst, 4) == 123.8236
    assert round(found.utility_best, 4) == 123.8236
    assert found.menu["price"].tolist() == pytest.approx([0] * 4 + [5 * 30 / 99] * 6)
    assert found.schemes.iloc[0][["reserved", "fee"]].tolist() == [24, 238]


def test_the_grid_table_holds_the_best_prices():
    found = tv.solve("distr1")
    best = found.grid.loc[found.grid["forecast_utility"].idxmax()]
    assert len(found.grid) == 11 * 601
    assert best.reserved == found.reserved == 30
    assert best.fee == found.fee == 298
    assert found.schemes["forecast_utility"].round(4).tolist() == [210.3085, 190.7720, 180]


def test_low_types_may_register_while_high_types_buy_plans():
    roles = tv.solve("distr1", 6, 0).types["registers"].tolist()
    assert roles == ["must"] * 6 + ["never"] * 4


def test_registration_alone_sells_no_plans_in_a_rest_of_the_band():
    only = tv.solve("europe").schemes.iloc[1]
    assert only.reserved == 152
    assert only.fee == 1510
    assert only.mu0 == 1
    assert only.forecast_utility == pytest.approx(1510 - 3 * 152**1.2)


@pytest.mark.parametrize("information", ["complete", "incomplete"])
@pytest.mark.parametrize(
    "rule",
    [
        {"users.behavior": "fixed"},
        {"operator.forecast": "guaranteed", "operator.fee.max": 20},
        *({"operator.ties": ties} for ties in ("low", "high", "algorithm4")),
    ],
)
def test_the_operator_agent_picks_what_solve_picks(information, rule):
    changes = {"information": information, "operator.opening": None, "episodes": 1, "market.reservation_cost": 1}
    scenario = tv.load_scenario("distr1").replace(changes | rule)
    found, row = tv.solve(scenario), tv.run(scenario).episodes.iloc[0]
    assert row.reserved == found.reserved
    assert row.fee == found.fee
    assert row.forecast_utility == found.forecast_utility
    assert found.mu0_low <= row.mu0 <= found.mu0_high
    assert found.utility_worst <= row.operator_utility <= found.utility_best
    assert found.welfare_worst <= row.welfare <= found.welfare_best


def test_algorithm_4():
    assert tv.algorithm4("distr1", 60, 600) == {0: 20, 1: 2}


def test_a_search_is_not_repeated_on_the_same_inputs():
    best_forecast.cache_clear()
    tv.batch("distr4", 20, sweep={"market.reservation_cost": [2, 3]}, workers=1)
    assert best_forecast.cache_info().misses == 2


@pytest.mark.parametrize(
    ("prices", "message"), [((30, None), "both"), ((31, 1), "whole channels"), ((30, -1), "fee: ")]
)
def test_wrong_prices(prices, message):
    with pytest.raises(tv.InputError, match=message):
        tv.solve("distr1", *prices)


@pytest.mark.parametrize(
    ("name", "theta", "gain"),
    [
        ("distr4", 10, 10 * 24 - 238 - 5 * 36 / 100),
        ("radio", 9, 9 * 6 - 53 - 4 * 12 / 93),
        ("fixed", 5, 5 * 60 / 20 - 15),
    ],
)
def test_the_report_says_how_little_the_marginal_registrant_gains(name, theta, gain):
    report = " ".join(str(tv.solve(name)).split())
    assert f"The marginal registrant, of type {theta}, gains {gain:.4g} on a fee of" in report
    assert "The paper's prices: B_R" in report
    assert "`tune`" in report
    assert "type_error" not in report


def test_drawn_types_are_ignored_and_the_report_says_so():
    solution = tv.solve("uncertain")
    assert solution.to_dict() == tv.solve("radio").to_dict()
    assert "users.type_error is ignored" in str(solution)
