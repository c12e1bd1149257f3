from fractions import Fraction as F
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from tests.markets import DISTRIBUTIONS, game_of, paper_pricing, references
from tvws_abm.theory.market import Prices
from tvws_abm.theory.payoffs import Payoffs


def plans_only(pricing, counts):
    return Payoffs(pricing.game(counts), Prices.of(0, 0)).outcome((0,) * len(counts)).operator_utility


@pytest.mark.parametrize(("distribution", "lowest", "price"), [(1, 6, "3.6"), (3, 4, "2.4"), (4, 5, "3.0")])
@pytest.mark.parametrize("contract", ["paper", "optimal"])
def test_known_menus(distribution, lowest, price, contract):
    payoffs = Payoffs(paper_pricing(contract=contract).game(DISTRIBUTIONS[distribution]), Prices.of(30, 0))
    assert payoffs.lowest_served(50) == lowest
    assert F(*payoffs.plan_price(9, 50)) == F(price)
    assert payoffs.menu(50)["queries"] == [0] * (lowest - 1) + [100] * (11 - lowest)


def test_a_type_with_g_exactly_zero_is_not_served():
    assert Payoffs(paper_pricing().game(DISTRIBUTIONS[5]), Prices.of(30, 0)).lowest_served(50) == 8


def test_algorithm_2_can_fall_far_short_of_the_optimal_contract():
    earned = [
        plans_only(paper_pricing([8, 9, 10], contract=contract), (80, 1, 19)) for contract in ("paper", "optimal")
    ]
    assert earned == [114, 480]


def test_an_empty_top_type_does_not_empty_the_menu():
    assert plans_only(paper_pricing([1, 2, 9]), (1, 3, 0)) == plans_only(paper_pricing([1, 2]), (1, 3)) == 90


@given(references(), st.integers(0, 16))
def test_menus_match_the_papers_formulas_and_are_rational_and_truthful(reference, mu1):
    payoffs = Payoffs(*game_of(reference))
    prices = [F(*payoffs.plan_price(type_index, mu1)) for type_index in range(len(reference.types))]
    for type_index in np.flatnonzero(reference.counts):
        utility = F(*payoffs.unregistered_utility(type_index, mu1))
        assert prices[type_index] == (reference.plan(type_index, mu1) or (0, 0))[1]
        assert utility == reference.plan_utility(type_index, mu1) >= 0
        if mu1 and not reference.complete:
            value = reference.types[type_index] * reference.share(reference.bandwidth - reference.reserved, mu1)
            assert all(utility >= value - price for price in prices if price)


@given(st.lists(st.integers(1, 30), min_size=1, max_size=8), st.sampled_from(["0", "0.004", "0.02"]), st.randoms())
def test_the_optimal_contract_equals_a_linear_program_with_every_constraint(counts, query_cost, random):
    types, size = sorted(random.sample(range(1, 25), len(counts))), len(counts)
    per_query = 60 / sum(counts) / 100
    unit = np.eye(2 * size)  # the variables are q₁…q_T, then p₁…p_T

    def utility(theta, plan):
        return theta * per_query * unit[plan] - unit[size + plan]

    rational = [-utility(types[i], i) for i in range(size)]
    truthful = [utility(types[i], j) - utility(types[i], i) for i, j in permutations(range(size), 2)]
    loss = [n * float(query_cost) for n in counts] + [-n for n in counts]
    bounds = [(0, 100)] * size + [(None, None)] * size
    program = linprog(loss, rational + truthful, np.zeros(size * size), bounds=bounds)

    optimal, paper = (
        plans_only(paper_pricing(types, query=query_cost, contract=contract), tuple(counts))
        for contract in ("optimal", "paper")
    )
    assert float(optimal) == pytest.approx(-program.fun, abs=1e-6)
    assert paper <= optimal
