from fractions import Fraction as F

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tvws_abm.theory.exact import apportion, exact, last_true, power


def test_decimals_are_read_as_typed():
    assert 3 * exact(0.1) == exact(0.3)
    assert exact(np.float64(1e-3)) == F(1, 1000)


@given(st.lists(st.integers(0, 50), min_size=1).filter(any), st.integers(0, 10**9))
def test_apportioning_keeps_the_total_and_stays_within_one_of_each_quota(weights, total):
    counts = apportion(weights, total)
    assert sum(counts) == total
    assert all(abs(n - F(weight * total, sum(weights))) < 1 for n, weight in zip(counts, weights, strict=True))


def test_the_largest_remainder_gets_the_spare_user():
    assert apportion([0.2, 0.35, 0.45], 2) == (0, 1, 1)


def test_rational_powers_are_exact():
    assert power(F(32), F("1.2")) == 64
    assert power(F(30), F("1.2")) == pytest.approx(30**1.2, rel=1e-15)


def test_bisection_finds_each_last_true_entry():
    answers = np.array([0, 1, 7, 100, 999])
    assert last_true(lambda at, m: m <= answers[at], np.full(5, 100)).tolist() == [0, 1, 7, 100, 100]


def test_the_lower_type_wins_a_draw_in_rounding():
    assert apportion([1, 1, 1], 4) == (2, 1, 1)
