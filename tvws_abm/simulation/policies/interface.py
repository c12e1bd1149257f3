"""What a pricing policy is shown, and what it answers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvws_abm.errors import InputError
from tvws_abm.simulation.draws import Stream, generator
from tvws_abm.theory.exact import Real, apportion
from tvws_abm.theory.market import Counts, Prices
from tvws_abm.theory.search import PricingProblem, best_forecast


class Offer(NamedTuple):
    """A policy's decision for one episode.

    Args:
        reserved: B_R in MHz. It is rounded down to whole channels.
        fee: r. It is brought into the range that the scenario allows.
        shares: the belief behind the menu and the forecast, a weight for each type. Default: `view.shares`.
        cutoff: the lowest type to serve, one of `view.types`. Default: what the contract picks.

    Example:
        >>> tv.Offer(reserved=24, fee=200).fee
        200
    """

    reserved: Real
    fee: Real
    shares: Sequence[float] | None = None
    cutoff: Real | None = None


class Sales(NamedTuple):
    """What the operator saw of an episode. A menu has one paid plan, so `buyers` is all its sales."""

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
        history: for each past episode: users, reserved, fee, cutoff, mu0, buyers and operator_utility.
        rng: a NumPy generator that follows from the run's seed.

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

    @cached_property
    def rng(self) -> np.random.Generator:
        """For this episode's draws. A generator of the policy's own would give every replicate the same ones."""
        return generator(Stream.POLICY, self.episode, self._seed)

    @property
    def types(self) -> tuple[float, ...]:
        """The possible θ, ascending."""
        return tuple(map(float, self._pricing.market.types))

    @property
    def bandwidth(self) -> float:
        return float(self._pricing.market.bandwidth)

    @property
    def channel_width(self) -> float:
        return float(self._pricing.grid.channel_width)

    @property
    def fee_range(self) -> tuple[float, float]:
        return float(self._pricing.grid.fee_min), float(self._pricing.grid.fee_max)

    def best_offer(self, shares: Sequence[float] | None = None, cutoff: Real | None = None) -> Offer:
        """The best prices on the grid, if users had these shares and the menu started at this type."""
        prices = best_forecast(self._pricing, believed_counts(self, shares), cutoff_index(self, cutoff)).prices
        return Offer(*prices, shares, cutoff)


def believed_counts(view: MarketView, shares: Sequence[float] | None) -> Counts:
    """Shares as whole users."""
    shares = view.shares if shares is None else tuple(shares)
    if len(shares) != len(view.shares) or not all(0 <= share < float("inf") for share in shares):
        raise InputError(f"policy: shares: must be {len(view.shares)} finite weights of at least 0, one for each type.")
    if sum(shares) == view.users and all(type(share) is int for share in shares):
        return tuple(map(int, shares))
    if not any(shares):
        raise InputError("policy: shares: must have at least one weight above 0.")
    return apportion(shares, view.users)


def cutoff_index(view: MarketView, cutoff: Real | None) -> int | None:
    if cutoff is None:
        return None
    market = view._pricing.market
    if market.complete or float(cutoff) not in view.types:
        raise InputError(f"policy: cutoff: must be one of view.types, under incomplete information; not {cutoff}.")
    return view.types.index(float(cutoff))


def offered_prices(offer: Offer) -> Prices:
    if not isinstance(offer, Offer):
        raise InputError(f"policy: offer() must return an Offer, not {type(offer).__name__}.")
    if not (0 <= offer.reserved < float("inf") and 0 <= offer.fee < float("inf")):
        raise InputError(f"policy: prices must be finite and at least 0, not {offer.reserved} and {offer.fee}.")
    return Prices.of(offer.reserved, offer.fee)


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
    """What a manifest calls a caller's own policy. Anything that is not one is refused."""
    if policy is not None and not isinstance(policy, Policy):
        raise InputError("policy: must be an instance of a subclass of tvws_abm.Policy, such as MyPolicy().")
    return None if policy is None else type(policy).__name__
