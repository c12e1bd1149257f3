"""What everybody knows about a market: its schemes, prices, types and costs. The utilities are in payoffs.py."""

from dataclasses import dataclass
from enum import IntEnum
from fractions import Fraction
from functools import cached_property
from math import lcm, log2
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvws_abm.theory.exact import Real, exact, power, round_together, whole_numbers

ZERO = Fraction(0)
Counts = tuple[int, ...]  # users of each type, lowest type first


class Scheme(IntEnum):
    """A user's strategy, the paper's aᵢ.

    REGISTERED users pay the fee and share the reserved band. UNREGISTERED users share the rest, and may buy a plan.
    Only a fixed user who declines the fee is OUT.

    Example:
        >>> model = tv.SpectrumMarket("distr4")
        >>> model.run_model()
        >>> sum(user.scheme is tv.Scheme.REGISTERED for user in model.users)
        1
    """

    REGISTERED = 0
    UNREGISTERED = 1
    OUT = 2

    def __eq__(self, other: object) -> bool:
        _refuse_text(other)
        return int.__eq__(self, other)

    def __ne__(self, other: object) -> bool:
        _refuse_text(other)
        return int.__ne__(self, other)

    __hash__ = int.__hash__


def _refuse_text(other: object) -> None:
    """Refuse a test such as `scheme == "registered"`. It would always be false, and so change a run in silence."""
    if isinstance(other, str) and other.lower() in ("registered", "unregistered", "out", "plan", "neither"):
        remedy = "Compare it with tv.Scheme.REGISTERED, tv.Scheme.UNREGISTERED or tv.Scheme.OUT"
        # Not a TypeError, which pandas would take for "unequal".
        raise ValueError(f"A scheme never equals the text {other!r}. {remedy}.")


REGISTERED, UNREGISTERED, OUT = Scheme  # plain names are quicker than `Scheme.X` in the users' hot loops


# The band in which a user is counted. An unregistered user is in none if only buyers share, and it holds no plan.
RESERVED, SHARED, NO_BAND = range(3)


def other_scheme(scheme: Scheme) -> Scheme:
    """The scheme that a user has after switching."""
    return UNREGISTERED if scheme is REGISTERED else REGISTERED


class Prices(NamedTuple):
    """Stage I prices: the reserved bandwidth B_R and the registration fee r."""

    reserved: Fraction
    fee: Fraction

    @classmethod
    def of(cls, reserved: Real, fee: Real) -> "Prices":
        """Exact prices from any numbers. Reserving nothing closes registration, so the fee is then 0."""
        if not reserved:
            return cls(ZERO, ZERO)
        return cls(exact(reserved), exact(fee))


class CacheKey:
    """A base for dataclasses that serve as cache keys.

    They are hashed and compared by their repr, which is quicker than going through the fractions in their fields.
    """

    @cached_property
    def _text(self) -> str:
        return repr(self)

    def __hash__(self) -> int:
        return hash(self._text)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CacheKey) and self._text == other._text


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
    max_bandwidth: Fraction | None = None  # c, the most that one device can use
    fixed_cost: Fraction = ZERO  # in each episode
    customer_cost: Fraction = ZERO  # for each user who registers or buys a plan
    unserved_up_to: float = 0  # MHz. The operator gets a user's support only if it has more

    @property
    def strategic(self) -> bool:
        return self.register_shares is None

    @cached_property
    def type_scale(self) -> int:
        """The least number that makes every type whole: 4 for the types 0.25 and 1.5."""
        return lcm(*(theta.denominator for theta in self.types))

    @cached_property
    def scaled_types(self) -> list[int]:
        """The types times `type_scale`: 1 and 6 for the types 0.25 and 1.5."""
        return whole_numbers(self.types)[0]

    @cached_property
    def float_types(self) -> NDArray[np.float64]:
        return np.array(self.types, dtype=float)

    @cached_property
    def plan_cost(self) -> Fraction:
        """ε1·M: what serving one plan costs the operator."""
        return self.query_cost * self.periods

    @property
    def highest_worth(self) -> Fraction:
        """The most that bandwidth can be worth to any user: the highest θ times min(B, c). No higher fee is paid."""
        return self.types[-1] * min(self.bandwidth, self.max_bandwidth or self.bandwidth)

    def cost(self, reserved: Fraction) -> Fraction:
        """ε0·B_R^α: what reserving costs the operator."""
        return self.reservation_cost * power(reserved, self.reservation_exponent)

    def costs(self, reserved: NDArray[np.float64]) -> NDArray[np.float64]:
        """`cost` for an array of bandwidths, in floats."""
        return float(self.reservation_cost) * reserved ** float(self.reservation_exponent)

    def preferring(self, counts: Counts) -> Counts:
        """How many fixed users of each type prefer registration; none, if users are strategic."""
        if self.register_shares is None:
            return (0,) * len(counts)
        shares, scale = whole_numbers(self.register_shares)
        return round_together([share * count for share, count in zip(shares, counts, strict=True)], scale)


def usable(band: Any, users: Any, limit: Any) -> Any:
    """How much of a shared band its users can use together, if each can use `limit` at most: min(band, users·limit).

    A `limit` of None means no limit. `band` may be an array, and then `users` may be one too.
    """
    if limit is None:
        return band
    most = users * limit
    if isinstance(band, np.ndarray):
        return np.minimum(band, most)
    return min(band, most)


def type_from_link(valuation: float, snr_db: float) -> float:
    """θ = w·log₂(1 + SNR), rounded to 12 digits so that every machine's logarithm gives the same type."""
    return float(f"{valuation * log2(1 + 10 ** (snr_db / 10)):.12g}")
