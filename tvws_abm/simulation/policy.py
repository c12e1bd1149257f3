"""What a pricing policy is shown, and what it answers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from tvws_abm.errors import InputError
from tvws_abm.theory.exact import Real, apportion
from tvws_abm.theory.market import Counts, Prices
from tvws_abm.theory.search import PricingProblem, best_forecast


class Offer(NamedTuple):
    """A policy's decision for one episode."""

    reserved: Real  # B_R
    fee: Real  # r
    shares: Sequence[float] | None = None  # the belief behind the menu and forecast; default: `view.shares`
    cutoff: Real | None = None  # the lowest type to serve; default: what the contract picks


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
    """All that a policy knows. It holds values only, with no path to the model, its users or its scenario."""

    episode: int
    users: int  # N
    shares: tuple[float, ...]  # weights by type: the true counts for an informed policy, else the prior
    history: tuple[Sales, ...]
    _pricing: PricingProblem = field(repr=False)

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
    """The operator's strategy. Each run gets its own copy, so it may keep state between episodes."""

    informed: bool = False  # whether `view.shares` holds the true counts

    @abstractmethod
    def offer(self, view: MarketView) -> Offer:
        """The prices for the episode that is about to open."""


class Optimize(Policy):
    """Search the whole grid for the market as it now is."""

    informed = True

    def offer(self, view: MarketView) -> Offer:
        return view.best_offer()


class KeepPrices(Policy):
    """Keep the opening prices, or else the best prices of the first episode."""

    informed = True

    def __init__(self, opening: Prices | None) -> None:
        self.kept = opening and Offer(*opening)

    def offer(self, view: MarketView) -> Offer:
        self.kept = self.kept or view.best_offer()
        return self.kept
