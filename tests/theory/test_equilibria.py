from collections import Counter
from fractions import Fraction as F
from math import comb, log10

import pytest
from hypothesis import given

from tests.markets import DISTRIBUTIONS, game_of, paper_pricing, references
from tvws_abm.theory.algorithm4 import most_voted, printed_multiset, votes
from tvws_abm.theory.equilibria import equilibria
from tvws_abm.theory.market import Prices
from tvws_abm.theory.nash import max_gain
from tvws_abm.theory.payoffs import Payoffs
from tvws_abm.theory.solver import Solver


@given(references())
def test_the_description_matches_exhaustive_enumeration(reference):
    found, profiles = equilibria(*game_of(reference)), reference.equilibria()
    utilities, welfares = zip(*map(reference.accounts, profiles), strict=True)
    assert set(range(found.low, found.high + 1)) == set(map(sum, profiles))
    assert found.fewest == tuple(map(min, zip(*profiles, strict=True)))
    assert found.most == tuple(map(max, zip(*profiles, strict=True)))
    assert found.count == sum(map(reference.ways, profiles))
    assert found.utility == (min(utilities), max(utilities))
    assert found.welfare == (min(welfares), max(welfares))


@given(references())
def test_the_nash_check_and_the_accounts_match_on_every_profile(reference):
    game, prices = game_of(reference)
    for profile in reference.profiles() if prices.reserved else [(0,) * len(game.counts)]:
        assert max_gain(Payoffs(game, prices), profile) == reference.max_gain(profile)
        outcome = Payoffs(game, prices).outcome(profile)
        utility, welfare = reference.accounts(profile)
        assert outcome.operator_utility == utility
        assert outcome.welfare == welfare


@given(references())
def test_algorithm_4_enumeration_and_the_fast_count_agree(reference):
    game, prices = game_of(reference)
    present = [type_index for type_index, n in enumerate(game.counts) if n]
    expected = Counter()
    for profile in reference.equilibria():
        split = {type_index for type_index in present if 0 < profile[type_index] < game.counts[type_index]}
        expected[sum(profile)] += 2 * sum(split <= {type_index} for type_index in present)
    solver, reserved, fee = Solver.at(game, prices)
    stretches = solver.stretches(reserved, fee, *(int(size[0]) for size in solver.sizes(reserved, fee)))
    counted = {mu0: votes(game.counts, roles, range(mu0, mu0 + 1))[mu0] for sizes, roles in stretches for mu0 in sizes}
    assert printed_multiset(game, prices) == expected == counted
    assert most_voted(game.counts, stretches) == max(sorted(expected), key=expected.get)


def test_distr4_at_the_opening_prices():
    found = equilibria(paper_pricing().game(DISTRIBUTIONS[4]), Prices.of(30, 200))
    assert found.low == 1
    assert found.high == 1
    assert found.count == 32
    assert found.most == (0,) * 6 + (1,) * 4
    assert [round(float(utility), 4) for utility in found.utility] == [123.8236] * 2


def test_an_exact_tie_allows_two_sizes():
    game, prices = paper_pricing().game(DISTRIBUTIONS[1]), Prices.of(60, 600)
    assert equilibria(game, prices).low == 0
    assert equilibria(game, prices).high == 1
    assert printed_multiset(game, prices) == {0: 20, 1: 2}


def test_a_tie_between_decimals_is_a_tie():
    # In floats, 0.1 × 6 / 2 is above 0.3.
    found = equilibria(paper_pricing(["0.1"], complete=True).game((5,)), Prices.of(6, 0.3))
    assert found.low == 1
    assert found.high == 2


def test_a_billion_users_are_solved_exactly():
    game, prices = paper_pricing().game(tuple(n * 10**7 for n in DISTRIBUTIONS[4])), Prices.of(30, F("1e-7"))
    found = equilibria(game, prices)
    profile = list(found.fewest)
    free = next(i for i in range(10) if found.fewest[i] < found.most[i] or 0 < profile[i] < game.counts[i])
    verdicts = []
    for error in (-1, 0, 1):
        profile[free] = found.fewest[free] + found.low - sum(found.fewest) + error
        verdicts.append(max_gain(Payoffs(game, prices), tuple(profile)) == 0)
    assert verdicts == [False, True, found.high > found.low]


def test_a_count_too_large_to_state_has_its_logarithm():
    found = equilibria(paper_pricing([1], complete=True).game((20_000,)), Prices.of(60, 0.007))
    assert found.count is None
    assert found.count_log10 == pytest.approx(log10(comb(20_000, 8571)))
