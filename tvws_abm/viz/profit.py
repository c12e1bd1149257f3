"""The profit map: what the operator can expect at every pair of prices. Points are in the picture's own units."""

import base64
import io
from abc import ABC, abstractmethod
from itertools import product
from math import ceil, hypot
from typing import NamedTuple

import numpy as np
from matplotlib.image import imsave

from tvws_abm import limits
from tvws_abm.offers.space import cutoff_above
from tvws_abm.scenario.prices import PostedOffer
from tvws_abm.simulation.model import SpectrumMarket
from tvws_abm.studies.solve.figure import coarse, map_extent, profit_colors
from tvws_abm.theory.exact import Floats
from tvws_abm.theory.market import Prices
from tvws_abm.theory.search import Grid, Surface, forecast_at
from tvws_abm.theory.subgame import Subgame
from tvws_abm.viz import svg
from tvws_abm.viz.moment import Moment
from tvws_abm.viz.svg import number, short_number

SNAP = 8  # a point that is at most this far from a mark means that mark
MOST_CELLS = 110, 300  # the rows and columns of a map from the paper's formulas
# A map of played offers is coarser, and more so in a large market.
MOST_PLAYED_ROWS = 11
MOST_PLAYED_COLUMNS = 60
FEWEST_PLAYED_COLUMNS = 12
MOST_PLAYS = 4  # of each offer
MOST_WORK = 6_000_000  # plays × (users + pairs of neighboring places), for the whole map


class Plans(NamedTuple):
    """The price of a plan. With neither of the two, the policy picks it."""

    cutoff: float | None = None
    plan_price: float | None = None


class ProfitMap(ABC):
    """A picture of profit, by fee and reserved MHz.

    Attributes:
        cells: the profits that color it. Rows go by reserved MHz, from 0 up, and columns by fee. A cell may cover
            several points of the grid.
        marks: the prices that get a dot: "current", unless a price list is in force, and on some maps "highest".
    """

    caption: str  # where the figures come from

    def __init__(self, grid: Grid, cells: Floats, marks: dict[str, Prices]) -> None:
        self.grid = grid
        self.cells = cells
        self.marks = marks
        left, right, bottom, top = map_extent(grid)
        self.across = svg.Axis(left, right, "Fee r")
        self.up = svg.Axis(bottom, top, "MHz reserved")

    @abstractmethod
    def _prices_of(self, row: int, column: int) -> Prices:
        """The prices whose profit gives this cell its color."""

    @abstractmethod
    def _profit_in_words(self, prices: Prices) -> str:
        """What the operator can expect at these prices."""

    def _lowest_profit(self) -> float:
        return float(self.cells.min())

    def _points_under(self, row: int, column: int) -> tuple[range, range]:
        """The rows and the columns of the grid that a cell covers."""
        cell_rows, cell_columns = self.cells.shape
        grid_rows, grid_columns = self.grid.shape
        return _covered(row, cell_rows, grid_rows), _covered(column, cell_columns, grid_columns)

    def _prices_on_the_grid(self, row: int, column: int) -> Prices:
        _, grid_columns = self.grid.shape
        return self.grid.prices(row * grid_columns + column)

    def _chart(self) -> svg.Chart:
        return svg.Chart(self.across, self.up, size=(400, 252), ticks=7)

    def _drawn_at(self, prices: Prices) -> tuple[float, float]:
        """The fee and the MHz at which these prices are marked. Those off the grid are marked at its edge."""
        inside = self.grid.clamp(prices)
        return float(inside.fee), float(inside.reserved)

    def html(self) -> str:
        """The legend and the map, whose cells are embedded as a PNG image."""
        lowest = self._lowest_profit()
        highest = float(self.cells.max())
        colors, norm = profit_colors(np.array([lowest, highest]))
        png = io.BytesIO()
        imsave(png, colors(norm(self.cells)), origin="lower", format="png")
        chart = self._chart()
        left = chart.x(self.across.low)
        top = chart.y(self.up.high)
        chart.parts.append(
            f'<image id="surface" x="{left}" y="{top}" '
            f'width="{chart.x(self.across.high) - left}" height="{chart.y(self.up.low) - top}" '
            f'preserveAspectRatio="none" href="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"/>'
        )
        entries = []
        for mark, label, radius in (("current", "now", 7), ("highest", "highest forecast", 4.5)):
            if mark in self.marks:
                chart.dot(*self._drawn_at(self.marks[mark]), mark, radius)
                entries.append((mark, label))
        return svg.key(*entries) + _color_scale(lowest, highest) + chart.svg("Expected profit at every price")

    def prices_at(self, x: float, y: float) -> Prices:
        """The prices at a point. Profit may fall off a cliff beside a mark, so a point near one means that mark."""
        chart = self._chart()

        def distance(prices: Prices) -> float:
            fee, reserved = self._drawn_at(prices)
            return hypot(chart.x(fee) - x, chart.y(reserved) - y)

        nearest = min(self.marks.values(), key=distance, default=None)
        if nearest and distance(nearest) <= SNAP:
            return nearest
        rows, columns = self.cells.shape
        row = _cell_at(y, chart.y(self.up.low), chart.y(self.up.high), rows)
        column = _cell_at(x, chart.x(self.across.low), chart.x(self.across.high), columns)
        return self._prices_of(row, column)

    def in_words(self, prices: Prices) -> str:
        offer = "Nothing reserved"
        if prices.reserved:
            offer = f"{number(prices.reserved)} MHz at a fee of {number(prices.fee)}"
        return f"{offer}: {self._profit_in_words(prices)}"


def _color_scale(lowest: float, highest: float) -> str:
    """A bar with the colors of the losses and of the profits, each over its own range, and with numbers along it."""
    parts = []
    if lowest < 0:
        parts.append(("loss", [lowest, lowest / 2] + [0] * (highest <= 0)))
    if highest > 0:
        parts.append(("ramp", [0, highest / 2, highest]))
    bars = []
    for style, ticks in parts:
        numbers = "".join(f"<span>{short_number(tick)}</span>" for tick in ticks)
        bars.append(f'<div class="{style}"><i></i>{numbers}</div>')
    return f'<div id="scale"><span>Profit</span>{"".join(bars)}</div>'


def _cell_at(point: float, start: float, end: float, cells: int) -> int:
    """The cell at this point of an axis, which runs from `start` to `end`."""
    cell = int((point - start) / (end - start) * cells)
    return min(max(cell, 0), cells - 1)


def _covered(cell: int, cells: int, points: int) -> range:
    """The indexes of the grid points that a cell covers, along an axis with that many `cells` and `points`."""
    return range(cell * points // cells, (cell + 1) * points // cells)


class ForecastMap(ProfitMap):
    """The paper's forecast. A cell has the color of the highest among the grid points that it covers."""

    def __init__(self, subgame: Subgame, may_herd: bool = False) -> None:
        self.caption = "The forecast profit, if users settle." if may_herd else "The forecast profit."
        surface = Surface(subgame.pricing, subgame.believed)
        self._subgame = subgame
        self._utility = surface.utility()
        marks = {"highest": surface.best().prices, "current": subgame.prices}
        super().__init__(subgame.pricing.grid, coarse(self._utility, *MOST_CELLS), marks)

    def _lowest_profit(self) -> float:
        return float(self._utility.min())  # the cells hold maxima, and so may hide the lowest

    def _prices_of(self, row: int, column: int) -> Prices:
        rows, columns = self._points_under(row, column)
        best_row, best_column = max(product(rows, columns), key=self._utility.__getitem__)
        return self._prices_on_the_grid(best_row, best_column)

    def _profit_in_words(self, prices: Prices) -> str:
        forecast = forecast_at(self._subgame.pricing, self._subgame.believed, prices).utility
        remark = " (the highest)" if prices == self.marks["highest"] else ""
        return f"forecast {number(forecast)}{remark}"


class PlayedMap(ProfitMap):
    """The profit of offers that are played on this episode's users, each at the middle of its cell."""

    def __init__(self, model: SpectrumMarket) -> None:
        subgame = model.database.subgame
        grid = subgame.pricing.grid
        self._trials = model.operator.repricing.trials
        self._plans = plans_of_the_map(model)
        self._words_by_prices: dict[Prices, str] = {}
        self.caption = _caption_of_plays(model, self._plans)

        # Share out MOST_WORK: first to more columns, and then to more plays of each offer.
        rows = min(grid.shape[0], MOST_PLAYED_ROWS)
        work_of_a_play = len(model.users) + len(model.database.neighborhood.reach)
        plays_per_row = MOST_WORK // (rows * work_of_a_play)
        columns = min(max(plays_per_row, FEWEST_PLAYED_COLUMNS), MOST_PLAYED_COLUMNS, grid.shape[1])
        plays = min(ceil((plays_per_row + 1) / columns), MOST_PLAYS)

        # Each point is one price for all, so none stands for a price list.
        marks = {} if model.database.episode.regime.price_list else {"current": subgame.prices}
        super().__init__(grid, np.zeros((rows, columns)), marks)
        offers = [self._offer(self._prices_of(*cell)) for cell in np.ndindex(rows, columns)]
        self.cells = self._trials.mean_profits(offers, plays).reshape(rows, columns)

    def _offer(self, prices: Prices) -> PostedOffer:
        return PostedOffer(float(prices.reserved), float(prices.fee), **self._plans._asdict())

    def _prices_of(self, row: int, column: int) -> Prices:
        rows, columns = self._points_under(row, column)
        return self._prices_on_the_grid(rows[len(rows) // 2], columns[len(columns) // 2])

    def _profit_in_words(self, prices: Prices) -> str:
        """The mean profit over all of the operator's plays, and not just the map's few, as `simulate` forecasts it."""
        if prices not in self._words_by_prices:
            (profit,) = self._trials.mean_profits([self._offer(prices)])
            self._words_by_prices[prices] = f"{number(profit)} when played"
        return self._words_by_prices[prices]


def _caption_of_plays(model: SpectrumMarket, plans: Plans) -> str:
    database = model.database
    if database.sees_types:
        return "Offers as they were played."
    offers = "One price for all, in place of the price list," if database.episode.offer.price_list else "Offers"
    if plans.plan_price is not None:
        how = f"with plans at a flat {number(plans.plan_price)}"
    elif plans.cutoff is None or plans.cutoff > database.types[-1]:
        how = "with no plans"
    else:
        how = f"at cutoff {number(plans.cutoff)}"
    herds = " Where users herd, they count as buying nothing." if database.episode.regime.activity else ""
    return f"{offers} played {how}.{herds}"


def _is_played(model: SpectrumMarket) -> bool:
    """Whether the model's profit map comes from played offers."""
    moment = Moment(model)
    return model.database.episode.traits.has_papers_mechanism and (
        moment.has_played_forecast or not moment.is_papers_market
    )


def plans_of_the_map(model: SpectrumMarket) -> Plans:
    """The price of a plan at which the map's prices earn what it shows."""
    database = model.database
    if not _is_played(model) or database.sees_types:
        posted = model.timeline.at(model.episode).offer
        return Plans(posted.cutoff if posted else None)
    if (flat := database.episode.offer.plan_price) is not None:
        return Plans(plan_price=flat)
    in_force = model.operator.repricing.trials.offer_of(database.subgame).cutoff
    return Plans(in_force or min(cutoff_above(database.types[-1]), limits.LARGEST_NUMBER))


def profit_map(model: SpectrumMarket) -> ProfitMap | None:
    """The map for the present episode. There is none under a caller's mechanism, where no offers can be played."""
    if not model.database.episode.traits.has_papers_mechanism:
        return None
    if _is_played(model):
        return PlayedMap(model)
    return ForecastMap(model.database.subgame, may_herd=Moment(model).is_at_once)
