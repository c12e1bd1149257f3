"""What a pricing policy is shown, and what it answers."""

from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from functools import cached_property, partial
from math import inf
from typing import Any, NamedTuple

import numpy as np

from tvws_abm import limits
from tvws_abm.devices.own_values import NO_PARAMS
from tvws_abm.errors import InputError
from tvws_abm.market.draws import Stream, generator
from tvws_abm.scenario.values import LabeledValues, argument, denoised, in_order_of, plain
from tvws_abm.theory.exact import Real, apportion, exact
from tvws_abm.theory.market import Counts, Market, Prices
from tvws_abm.theory.search import PricingProblem, best_forecast

_NUMBERS = (Fraction, int, float, Decimal)


class Offer(NamedTuple):
    """A policy's decision for one episode.

    Args:
        reserved: B_R in MHz. It is rounded down to whole channels.
        fee: r. It is brought into the range that the scenario allows.
        shares: a weight for each type, which the menu and the forecast assume. Default: `view.shares`.
        cutoff: a plan costs what it is worth to this θ, so the types from it up buy. Default: the contract's choice.
        plan_price: a flat price for a plan, in place of the cutoff. It needs `market.sharing: buyers`.
        by, groups: an attribute of the users, and the prices for some of its values, as in `operator.prices`.

    Example:
        >>> tv.Offer(reserved=24, fee=200).fee
        200
    """

    reserved: Real
    fee: Real
    shares: Sequence[float] | None = None
    cutoff: Real | None = None
    plan_price: Real | None = None
    by: str | None = None
    groups: Mapping[str, Mapping[str, float]] | None = None


class Sales(NamedTuple):
    """What the operator saw of an episode. A menu has only one paid plan, so `buyers` counts every plan sold."""

    users: int
    reserved: float
    fee: float
    cutoff: float | None  # the lowest type served
    mu0: int
    buyers: int
    operator_utility: float


@dataclass(frozen=True)
class MarketView:
    """All that a policy knows. It holds values only, with no path to the model, its users or its scenario.

    Attributes:
        episode, users: the episode about to open, and N.
        types, shares: the possible θ, and a weight for each: the true counts for an informed policy, else the prior.
        bandwidth, channel_width, fee_range: what may be offered.
        max_bandwidth: the MHz that one device can use, or None.
        history: for each past episode: users, reserved, fee, cutoff, mu0, buyers and operator_utility.
        rng: a NumPy generator that follows from the run's seed.
        params: the scenario's `params` in this episode.

    Example:
        >>> class OneChannel(tv.Policy):
        ...     def offer(self, view: tv.MarketView):
        ...         return tv.Offer(view.channel_width, view.rng.uniform(*view.fee_range))
        >>> tv.run("learning", policy=OneChannel()).episodes["reserved"].unique().tolist()
        [6.0]
    """

    episode: int
    users: int
    shares: tuple[float, ...]
    history: tuple[Sales, ...]
    _pricing: PricingProblem = field(repr=False)
    _seed: int = field(default=0, repr=False)
    params: Mapping[str, Any] = field(default_factory=lambda: NO_PARAMS, hash=False)

    @cached_property
    def rng(self) -> np.random.Generator:
        """This episode's generator. A generator stored in the policy would be copied, and draw alike in every run."""
        return generator(Stream.POLICY, self.episode, self._seed)

    @property
    def types(self) -> tuple[float, ...]:
        """The possible θ, ascending."""
        return tuple(map(float, self._pricing.market.types))

    @property
    def bandwidth(self) -> float:
        return float(self._pricing.market.bandwidth)

    @property
    def max_bandwidth(self) -> float | None:
        limit = self._pricing.market.max_bandwidth
        return None if limit is None else float(limit)

    @property
    def channel_width(self) -> float:
        return float(self._pricing.grid.channel_width)

    @property
    def fee_range(self) -> tuple[float, float]:
        return float(self._pricing.grid.fee_min), float(self._pricing.grid.fee_max)

    def best_offer(self, shares: Sequence[float] | None = None, cutoff: Real | None = None) -> Offer:
        """The best prices on the grid, if users had these shares and the menu had this cutoff."""
        prices = best_forecast(self._pricing, believed_counts(self, shares), offered_cutoff(self, cutoff)).prices
        return Offer(*prices, shares, cutoff)


def believed_counts(view: MarketView, shares: Any) -> Counts:
    """The number of users of each type, if types had these shares. None stands for the view's own shares."""
    if shares is None:
        return apportion(view.shares, view.users)
    return apportion(offered_shares(view, shares), view.users)


def offered_shares(view: MarketView, shares: Any, source: str = "policy") -> Sequence[float]:
    """An offer's shares, checked. `source` begins the message of an error."""
    weights: list[float] = argument(f"{source}: shares", shares, partial(_weights, view))
    return weights


def _weights(view: MarketView, shares: Any) -> list[float]:
    """The shares as a list with one weight for each type, ascending by type. Raises `ValueError` if they are unfit."""
    weights = shares
    if isinstance(shares, LabeledValues):
        weights = in_order_of(view.types, shares, ())
    if not isinstance(weights, list) or len(weights) != len(view.shares) or not all(map(_is_amount, weights)):
        raise ValueError(f"must be {len(view.shares)} finite weights of at least 0, one for each type")
    if not any(weights) and view.users:
        raise ValueError("must have at least one weight above 0")
    return weights


def _is_amount(value: Any) -> bool:
    return isinstance(value, _NUMBERS) and 0 <= float(value) < inf


def offered_cutoff(view: MarketView, cutoff: Any, source: str = "policy") -> Fraction | None:
    """An offer's cutoff, checked."""
    if cutoff is None:
        return None
    market = view._pricing.market
    theta = plain(cutoff)
    if market.complete:
        raise InputError(f"{source}: cutoff: needs incomplete information; otherwise each user has its own price.")
    if not _is_amount(theta) or not 0 < theta <= limits.LARGEST_NUMBER:
        raise InputError(f"{source}: cutoff: must be a θ above 0, not {cutoff}.")
    return exact_cutoff(market, float(theta))


def exact_cutoff(market: Market, cutoff: float) -> Fraction:
    """The type that this float stands for, or else the float as it would be typed."""
    cutoff = denoised(cutoff)
    at = bisect_left(market.types, cutoff, key=lambda theta: denoised(float(theta)))
    is_a_type = at < len(market.types) and denoised(float(market.types[at])) == cutoff
    return market.types[at] if is_a_type else exact(cutoff)


def offered_prices(offer: Offer, source: str = "policy") -> Prices:
    """An offer's B_R and fee, checked."""
    if not isinstance(offer, Offer):
        raise InputError(f"policy: offer() must return an Offer, not {type(offer).__name__}.")
    reserved = _plain_price(offer.reserved)
    fee = _plain_price(offer.fee)
    if not (_is_amount(reserved) and _is_amount(fee)):
        raise InputError(f"{source}: prices must be finite and at least 0, not {offer.reserved!r} and {offer.fee!r}.")
    return Prices.of(reserved, fee)


def _plain_price(price: Any) -> Any:
    return price if type(price) is Fraction else plain(price)


class Policy(ABC):
    """The operator's strategy. Each run gets its own copy, so it may keep state between episodes.

    Attributes:
        informed: whether `view.shares` holds the true counts. Default: False, and it holds the prior.

    Example:
        >>> class Discount(tv.Policy):
        ...     informed = True
        ...     def offer(self, view):
        ...         best = view.best_offer()
        ...         return tv.Offer(best.reserved, best.fee / 2)
        >>> tv.run("distr4", policy=Discount()).episodes["fee"].tolist()
        [200.0, 119.0, 119.0]
    """

    informed: bool = False

    @abstractmethod
    def offer(self, view: MarketView) -> Offer:
        """The prices for the episode that is about to open."""


def policy_name(policy: object) -> str | None:
    """The name of a caller's own policy, as a manifest stores it. Anything that is no `Policy` is refused."""
    if policy is None:
        return None
    if not isinstance(policy, Policy):
        raise InputError("policy: must be an instance of a subclass of tvws_abm.Policy, such as MyPolicy().")
    return type(policy).__name__
