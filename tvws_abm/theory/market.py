"""What everybody knows about a market, and the utilities that follow from it."""

from dataclasses import dataclass, fields
from enum import IntEnum
from fractions import Fraction
from functools import cached_property
from math import log2
from typing import NamedTuple

from tvws_abm.theory.exact import Real, exact, power, round_together, whole_numbers

ZERO = Fraction(0)
Counts = tuple[int, ...]  # users of each type, lowest type first


class Scheme(IntEnum):
    """A user's strategy, the paper's aᵢ. Only a fixed user who declines the fee is OUT."""

    REGISTERED = 0
    UNREGISTERED = 1
    OUT = 2


class Prices(NamedTuple):
    """Stage I prices: the reserved bandwidth B_R and the registration fee r."""

    reserved: Fraction
    fee: Fraction

    @classmethod
    def of(cls, reserved: Real, fee: Real) -> "Prices":
        """Reserving nothing closes registration, and then there is no fee."""
        return cls(exact(reserved), exact(fee) if reserved else ZERO)

    def registered_utility(self, theta: Fraction, mu0: int) -> Fraction:
        """θ·B_R/μ0 − r."""
        return theta * self.reserved / mu0 - self.fee


@dataclass(frozen=True)
class Market:
    """The public facts. How many users each type has is deliberately not among them."""

    types: tuple[Fraction, ...]  # θ, ascending
    bandwidth: Fraction  # B
    periods: int  # M
    reservation_cost: Fraction  # ε0
    reservation_exponent: Fraction  # α
    query_cost: Fraction  # ε1
    complete: bool  # the operator sees each user's type
    register_shares: tuple[Fraction, ...] | None  # γ by type; None for strategic users

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        # Markets key the caches, and hashing thousands of fractions at each lookup would undo them.
        return hash(tuple(getattr(self, field.name) or 0 for field in fields(self)))

    @property
    def strategic(self) -> bool:
        return self.register_shares is None

    @cached_property
    def scaled_types(self) -> tuple[list[int], int]:
        """The types as whole numbers, and how many of those make θ = 1."""
        return whole_numbers(self.types)

    @cached_property
    def plan_cost(self) -> Fraction:
        """ε1·M: what serving one plan costs the operator."""
        return self.query_cost * self.periods

    def cost(self, reserved: Fraction, queries: int = 0) -> Fraction:
        """ε0·B_R^α + ε1·queries."""
        return self.reservation_cost * power(reserved, self.reservation_exponent) + self.query_cost * queries

    def preferring(self, counts: Counts) -> Counts:
        """How many fixed users of each type prefer registration; none, if users are strategic."""
        if self.register_shares is None:
            return (0,) * len(counts)
        shares, scale = whole_numbers(self.register_shares)
        return round_together([share * count for share, count in zip(shares, counts, strict=True)], scale)


def type_from_link(valuation: float, snr_db: float) -> float:
    """θ = w·log₂(1 + SNR), cut to 12 digits so that every machine's logarithm gives the same type."""
    return float(f"{valuation * log2(1 + 10 ** (snr_db / 10)):.12g}")
