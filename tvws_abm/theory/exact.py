"""Exact arithmetic. Ties are common in this game, so no decision is ever made on a rounded number."""

from collections.abc import Callable, Sequence
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from math import lcm
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[Any]  # int64, or Python integers where int64 could overflow
Floats = NDArray[np.float64]
Real = float | Fraction
PROBES = 1024  # the most values that `last_true` tests in one call


def exact(value: Real) -> Fraction:
    """The number as it was typed: 0.1 is one tenth, not the nearest binary fraction."""
    if type(value) is float:  # the usual case comes first, since the next two tests are slow
        return _as_typed(value)
    if isinstance(value, Fraction):
        return value
    if isinstance(value, Integral):
        return Fraction(int(value))
    return _as_typed(float(value))


@lru_cache(maxsize=1024)  # the same prices come back in every episode
def _as_typed(value: float) -> Fraction:
    return Fraction(Decimal(repr(value)))


def whole_numbers(values: Sequence[Real]) -> tuple[list[int], int]:
    """The values as numerators over one common denominator."""
    fractions = [exact(value) for value in values]
    scale = lcm(*(value.denominator for value in fractions))
    return [value.numerator * (scale // value.denominator) for value in fractions], scale


def round_together(numerators: Sequence[int], denominator: int) -> tuple[int, ...]:
    """Round each numerator / denominator to a whole number, so that the results add up to the rounded sum.

    Those with the largest remainders are rounded up. Of equal remainders, the first is.
    """
    rounded = [numerator // denominator for numerator in numerators]
    total = (2 * sum(numerators) + denominator) // (2 * denominator)
    by_remainder = sorted(range(len(rounded)), key=lambda i: -(numerators[i] % denominator))
    for i in by_remainder[: total - sum(rounded)]:
        rounded[i] += 1
    return tuple(rounded)


def apportion(weights: Sequence[Real], total: int) -> tuple[int, ...]:
    """Split `total` whole users in proportion to the weights."""
    if all(type(weight) is int for weight in weights) and sum(weights) == total:  # the weights are already counts
        return tuple(map(int, weights))
    numerators, _ = whole_numbers(weights)
    return round_together([numerator * total for numerator in numerators], sum(numerators) or 1)


def power(base: Fraction, exponent: Fraction) -> Fraction:
    """base ** exponent: exact where the result is rational (32 ** 1.2 is 64), else to a float's precision."""
    degree = exponent.denominator
    if degree <= 64:
        root = Fraction(round(base.numerator ** (1 / degree)), round(base.denominator ** (1 / degree)))
        if root**degree == base:
            return root**exponent.numerator
    return Fraction(float(base) ** float(exponent))


def last_true(holds: Callable[[Ints, Ints], NDArray[np.bool_]], ceiling: Ints) -> Ints:
    """Many bisections at once: for each entry of `ceiling`, the largest m in 1…ceiling that passes a test, or 0.

    `holds(entries, m)` is the test. It gets indexes into `ceiling` with one m for each, and must be true up to some m
    and false after it. A call costs about the same for one entry as for hundreds, so while entries are few, each is
    probed at many points at once.
    """
    # Each answer lies from `low` to `high`, inclusive. `entries` lists those for which the two still differ.
    low = np.zeros(len(ceiling), dtype=np.int64)
    high = ceiling.astype(np.int64)
    entries = np.flatnonzero(high > 0)
    while entries.size:
        below = low[entries]
        above = high[entries]
        probes = PROBES // len(entries)
        if probes > 1:
            probes = min(probes, int((above - below).max()))
        if probes > 1:
            # For each entry, a row of points in even steps from `below` to `above`, rounded up.
            points = below[:, None] - (below - above)[:, None] * np.arange(probes + 1) // probes
            passed = holds(entries.repeat(probes), points[:, 1:].ravel()).reshape(-1, probes).sum(axis=1)
            rows = np.arange(len(entries))
            below = points[rows, passed]
            above = np.where(passed < probes, points[rows, np.minimum(passed + 1, probes)] - 1, above)
        else:
            middle = (below + above + 1) >> 1
            is_true = holds(entries, middle)
            below = np.where(is_true, middle, below)
            above = np.where(is_true, above, middle - 1)
        low[entries] = below
        high[entries] = above
        entries = entries[below < above]
    return low
