"""Stage I for the operator: the reserved bandwidth and fee on a grid that have the best forecast."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvws_abm.theory.exact import Ints
from tvws_abm.theory.forecast import ForecastRule, Revenue, Ties, revenue
from tvws_abm.theory.game import Game, design_game
from tvws_abm.theory.market import ZERO, CacheKey, Counts, Market, Prices, usable
from tvws_abm.theory.menus import Contract
from tvws_abm.theory.solver import Solver

PIECE = 2**15  # grid points solved at a time, which bounds the working memory


@dataclass(frozen=True)
class Grid:
    """The prices on offer: 0…`channels` whole channels, and fees from `fee_min` in steps up to `fee_max`."""

    channel_width: Fraction
    channels: int
    fee_min: Fraction
    fee_max: Fraction
    fee_step: Fraction

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The number of bandwidths (rows) and of fees (columns)."""
        return self.channels + 1, (self.fee_max - self.fee_min) // self.fee_step + 1

    def bandwidths(self) -> NDArray[np.float64]:
        return _steps(ZERO, self.channel_width, self.shape[0])

    def fees(self) -> NDArray[np.float64]:
        return _steps(self.fee_min, self.fee_step, self.shape[1])

    def prices(self, point: int) -> Prices:
        """The prices at a grid point. Points are numbered row by row, with a row for each number of channels."""
        row, column = divmod(point, self.shape[1])
        return Prices.of(row * self.channel_width, self.fee_min + column * self.fee_step)

    def clamp(self, prices: Prices) -> Prices:
        """Round the bandwidth down to channels that exist, and bring the fee into its range, though not onto a step."""
        channels = min(prices.reserved // self.channel_width, self.channels)
        return Prices.of(channels * self.channel_width, min(max(prices.fee, self.fee_min), self.fee_max))


def _steps(start: Fraction, step: Fraction, count: int) -> NDArray[np.float64]:
    """`count` floats from `start`, in equal steps."""
    # Work in whole numbers and divide last: 3 / 10 is 0.3, but 3 × 0.1 is 0.30000000000000004.
    scale = start.denominator * step.denominator
    return (float(start * scale) + float(step * scale) * np.arange(count, dtype=np.float64)) / float(scale)


@dataclass(frozen=True, eq=False)
class PricingProblem(CacheKey):
    """All that a price search depends on, except the users."""

    market: Market
    grid: Grid
    contract: Contract
    forecast: ForecastRule
    ties: Ties

    @cached_property
    def without_reserving_cost(self) -> "PricingProblem":
        """This problem with reserving made free.

        Users do not care what reserving costs, so problems that differ only in that can share their solved games.
        """
        return replace(self, market=replace(self.market, reservation_cost=ZERO, reservation_exponent=ZERO + 1))

    def game(self, counts: Counts, cutoff: Fraction | None = None) -> Game:
        return design_game(self.market, counts, self.contract, cutoff)


class Forecast(NamedTuple):
    """Prices with the μ0 and the utility that the operator expects from them."""

    prices: Prices
    mu0: int
    utility: Fraction


def forecast_at(pricing: PricingProblem, game: Game, prices: Prices) -> Forecast:
    """What the operator expects at one pair of prices."""
    solver, reserved, fee = Solver.at(game, prices)
    expected = revenue(solver, reserved, fee, pricing.forecast, pricing.ties)
    utility = expected.fraction(0) / solver.per_money - pricing.market.cost(prices.reserved)
    return Forecast(prices, int(expected.mu0[0]), utility)


class Surface:
    """The forecast at every grid point."""

    def __init__(self, pricing: PricingProblem, game: Game) -> None:
        grid = pricing.grid
        self.pricing = pricing
        self._solver = Solver(game, [grid.channel_width], [grid.fee_min, grid.fee_step, grid.fee_max])
        self.mu0 = np.empty(grid.shape, dtype=np.int64)
        self._revenue = np.empty(grid.shape)
        self._exact: Revenue | None = None  # kept if the grid is one piece, so `best` need not solve it again
        for points, found in self._solve(np.arange(self.mu0.size)):
            self.mu0.ravel()[points] = found.mu0
            self._revenue.ravel()[points] = found.numerator / found.denominator
        self._exact = found if self.mu0.size <= PIECE else None
        self._revenue /= float(self._solver.per_money)

    def _solve(self, points: Ints) -> Iterator[tuple[Ints, Revenue]]:
        """The exact revenue at these grid points, a piece at a time."""
        solver = self._solver
        pricing = self.pricing
        grid = pricing.grid
        for start in range(0, len(points), PIECE):
            piece = points[start : start + PIECE]
            if self._exact is not None:
                yield piece, Revenue(*(part[piece] for part in self._exact))
                continue
            row, column = np.divmod(piece, grid.shape[1])
            reserved = solver.array(row) * int(grid.channel_width * solver.per_mhz)
            fee = solver.array(column) * int(grid.fee_step * solver.per_money) + int(grid.fee_min * solver.per_money)
            yield piece, revenue(solver, reserved, fee, pricing.forecast, pricing.ties)

    def utility(self, market: Market | None = None) -> NDArray[np.float64]:
        """The operator's forecast utility, with a row for each number of channels and a column for each fee.

        If a `market` is given, its cost of reserving is used. It must match the surface's market in all else.
        """
        return self._revenue - (market or self.pricing.market).costs(self.pricing.grid.bandwidths())[:, None]

    def best(self, market: Market | None = None, channels: int | None = None) -> Forecast:
        """The prices with the best forecast. Ties go to the lowest B_R, and then to the lowest fee.

        `market` is as in `utility`. With `channels`, only prices that reserve that number of channels are considered.
        """
        market = market or self.pricing.market
        utility = self.utility(market)
        if channels is not None:
            utility[np.arange(len(utility)) != channels] = -np.inf
        # Floats make a shortlist, and exact fractions choose from it.
        shortlist = utility >= utility.max() - 1e-12 * self._revenue.max()
        # At one bandwidth, all fees that nobody pays earn the same, so only the lowest of them is kept.
        shortlist[:, 1:] &= self.mu0[:, :-1] > 0
        return max(self._exact_forecasts(np.flatnonzero(shortlist), market), key=lambda forecast: forecast.utility)

    def _exact_forecasts(self, points: Ints, market: Market) -> Iterator[Forecast]:
        for piece, found in self._solve(points):
            for entry, point in enumerate(piece.tolist()):
                prices = self.pricing.grid.prices(point)
                utility = found.fraction(entry) / self._solver.per_money - market.cost(prices.reserved)
                yield Forecast(prices, int(found.mu0[entry]), utility)


@lru_cache(maxsize=256)
def best_forecast(pricing: PricingProblem, counts: Counts, cutoff: Fraction | None, /) -> Forecast:
    """The paper's prices: those on the grid with the best forecast. Results are cached."""
    rows, columns = pricing.grid.shape
    surface = _remembered_surface if rows * columns <= PIECE else _surface
    return surface(pricing.without_reserving_cost, counts, cutoff).best(pricing.market)


def _surface(pricing: PricingProblem, counts: Counts, cutoff: Fraction | None) -> Surface:
    return Surface(pricing, pricing.game(counts, cutoff))


_remembered_surface = lru_cache(maxsize=16)(_surface)  # a sweep over the cost of reserving reuses one surface


def single_schemes(pricing: PricingProblem, counts: Counts) -> tuple[Forecast, Forecast]:
    """The best forecasts of registration alone (every channel reserved, no plans) and of plans alone."""
    plans_only = forecast_at(pricing, pricing.game(counts), Prices.of(0, 0))
    everything = pricing.grid.channels * pricing.grid.channel_width
    # What is left of the band after the last whole channel goes unused, since no plans are sold.
    unshared = replace(pricing, market=replace(pricing.market, bandwidth=everything))
    return Surface(unshared, unshared.game(counts)).best(channels=pricing.grid.channels), plans_only


def plans_only_among_buyers(market: Market, counts: Counts) -> Fraction:
    """The most that plans alone earn from these users if only buyers share the band. Each type is tried as cutoff."""
    best = ZERO
    buyers = 0
    for theta, users in zip(reversed(market.types), reversed(counts), strict=True):
        buyers += users
        if users:
            best = max(best, theta * usable(market.bandwidth, buyers, market.max_bandwidth) - buyers * market.plan_cost)
    return best
