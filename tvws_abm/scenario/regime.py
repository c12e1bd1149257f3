"""A scenario as the mathematics needs it: exact numbers, ascending types, and keys checked together."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from tvws_abm.scenario import limits
from tvws_abm.scenario.schema import KeyProblem, Order, Spec
from tvws_abm.theory import algorithm4
from tvws_abm.theory.exact import Real, apportion, exact
from tvws_abm.theory.market import Counts, Market, Prices, usable
from tvws_abm.theory.search import Grid, PricingProblem


class Turnover(NamedTuple):
    leave: float
    arrive: float
    shares: tuple[float, ...] | None


@dataclass(frozen=True, eq=False)
class Regime:
    """The market from one episode until the next event."""

    episode: int
    pricing: PricingProblem
    total: int
    given_counts: Counts | None  # None if the shares are drawn from the seed
    populated: int  # the episode of the last event that set the users, or 1
    order: Order
    turnover: Turnover | None
    prices: Prices | None  # set by hand, over the policy's head

    def counts(self, seed: int) -> Counts:
        if self.given_counts is not None:
            return self.given_counts
        # Stream 0 of an episode; simulation/draws.py has the others.
        rng = np.random.default_rng([0, self.populated, seed])
        return apportion(rng.exponential(size=len(self.pricing.market.types)).tolist(), self.total)


class TypeList:
    """The types as listed, and the means to sort any list that follows their order."""

    def __init__(self, spec: Spec) -> None:
        users = spec.users
        listed = users.types
        if listed is None:
            listed = len(users.counts or (users.shares if isinstance(users.shares, list) else range(10)))
        values: Sequence[float] = range(1, listed + 1) if isinstance(listed, int) else listed
        self.order = sorted(range(len(values)), key=values.__getitem__)
        self.values = [values[at] for at in self.order]
        for lower, higher, at in zip(self.values, self.values[1:], self.order[1:], strict=False):
            if lower == higher:
                raise KeyProblem(("users", "types", at), f"repeats the type {lower}; list it once and add up its users")

    def sort(self, key: str, values: Sequence[Any]) -> tuple[Any, ...]:
        if len(values) != len(self.order):
            problem = f"has {len(values):,} entries, but there are {len(self.order):,} types; give one for each type"
            raise KeyProblem(key, problem)
        return tuple(values[at] for at in self.order)


def build_regime(spec: Spec, episode: int, populated: int, new_prices: bool = True) -> Regime:
    """Prices that an earlier event has set are cut to the channels that there now are. New ones must fit."""
    types = TypeList(spec)
    total, counts = _population(spec, types)
    market = _market(spec, types)
    operator = spec.operator
    if operator.ties == "algorithm4" and len(types.values) > algorithm4.MAX_TYPES:
        raise KeyProblem("operator.ties", f"algorithm4 has a limit of {algorithm4.MAX_TYPES} types; use low or high")
    if len(types.values) * spec.episodes > limits.TYPE_EPISODES:
        raise KeyProblem("episodes", f"types × episodes passes the limit of {limits.TYPE_EPISODES:,}; run fewer")
    pricing = PricingProblem(market, _grid(spec, market), operator.contract, operator.forecast, operator.ties)
    prices = None
    if given := operator.prices:
        reserved = given.reserved if new_prices else pricing.grid.clamp(Prices.of(given.reserved, 0)).reserved
        prices = checked_prices(pricing, reserved, given.fee, "operator.prices.reserved")
    return Regime(episode, pricing, total, counts, populated, spec.users.order, _turnover(spec, types, total), prices)


def _population(spec: Spec, types: TypeList) -> tuple[int, Counts | None]:
    users = spec.users
    if users.counts is not None:
        if users.shares is not None:
            raise KeyProblem("users.shares", "contradicts users.counts; keep one (`total` rescales either)")
        counts = types.sort("users.counts", users.counts)
        if users.total is not None:
            if users.total and not any(counts):
                raise KeyProblem("users.counts", "are all 0, so they cannot be rescaled to users.total")
            counts = apportion(counts, users.total)
        if sum(counts) > limits.SOLVE_USERS:
            raise KeyProblem("users.counts", f"add up to more than the limit of {limits.SOLVE_USERS:,}; use fewer")
        return sum(counts), counts
    if users.total is None:
        raise KeyProblem("users", "needs `counts`, or `total` (with `shares`), or `file`")
    if users.shares == "random":
        return users.total, None
    weights = types.sort("users.shares", users.shares) if isinstance(users.shares, list) else (1,) * len(types.values)
    return users.total, apportion(weights, users.total)


def _market(spec: Spec, types: TypeList) -> Market:
    share, market = spec.users.register_share, spec.market
    shares = types.sort("users.register_share", share) if isinstance(share, list) else (share,) * len(types.values)
    return Market(
        types=tuple(map(exact, types.values)),
        bandwidth=exact(market.bandwidth),
        periods=market.periods,
        reservation_cost=exact(market.reservation_cost),
        reservation_exponent=exact(market.reservation_exponent),
        query_cost=exact(market.query_cost),
        complete=spec.information == "complete",
        register_shares=tuple(map(exact, shares)) if spec.users.behavior == "fixed" else None,
        max_bandwidth=None if spec.users.max_bandwidth is None else exact(spec.users.max_bandwidth),
    )


def _grid(spec: Spec, market: Market) -> Grid:
    fee, width = spec.operator.fee, exact(spec.market.channel_width)
    least = exact(fee.min)
    most = usable(market.bandwidth, 1, market.max_bandwidth) * market.types[-1] if fee.max is None else exact(fee.max)
    if least > most:
        raise KeyProblem(
            "operator.fee.min", f"is above the highest fee, {float(most):g}; lower it or raise operator.fee.max"
        )
    step = _default_step(most - least) if fee.step is None else exact(fee.step)
    grid = Grid(width, market.bandwidth // width, least, most, step)
    rows, columns = grid.shape
    if rows * columns > limits.GRID_POINTS:
        raise KeyProblem(
            "operator.fee.step" if columns > rows and fee.step else "market.channel_width",
            f"{rows:,} bandwidths × {columns:,} fees pass the limit of {limits.GRID_POINTS:,} grid points; "
            "use a larger fee step or channel width, or a narrower fee range",
        )
    return grid


def _default_step(span: Fraction) -> Fraction:
    """The largest power of ten that gives 100 steps or more."""
    step = Fraction(1)
    while span >= 1000 * step:
        step *= 10
    while 0 < span < 100 * step:
        step /= 10
    return step


def _turnover(spec: Spec, types: TypeList, total: int) -> Turnover | None:
    turnover = spec.turnover
    if turnover is None:
        return None
    arrive = turnover.leave * total if turnover.arrive is None else turnover.arrive
    return Turnover(turnover.leave, arrive, types.sort("turnover.shares", turnover.shares) if turnover.shares else None)


def checked_prices(pricing: PricingProblem, reserved: Real, fee: float, key: str) -> Prices:
    """Prices that a user names. The fee may lie off the grid, which only bounds the operator's search."""
    prices, grid = Prices.of(reserved, fee), pricing.grid
    if prices.reserved > pricing.market.bandwidth:
        raise KeyProblem(
            key, f"is {float(reserved):g} MHz, more than market.bandwidth, {float(pricing.market.bandwidth):g}"
        )
    if prices.reserved % grid.channel_width:
        width, nearest = float(grid.channel_width), float(grid.clamp(prices).reserved)
        raise KeyProblem(key, f"must be whole channels of {width:g} MHz, such as {nearest:g}, not {float(reserved):g}")
    return prices
