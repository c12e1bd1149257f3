"""The operator's side: its profit over all prices, its episodes, and its beliefs."""

import base64
import io
from itertools import product
from math import hypot, isnan

import numpy as np
from matplotlib.image import imsave

from tvws_abm.results.figures.profit import coarse, map_extent, profit_colors
from tvws_abm.results.tables import type_groups
from tvws_abm.theory.market import Prices
from tvws_abm.theory.search import Surface, forecast_at
from tvws_abm.theory.subgame import Subgame
from tvws_abm.viz import svg
from tvws_abm.viz.moment import Moment
from tvws_abm.viz.story import events_in_words
from tvws_abm.viz.svg import number, short_number

MOST_EPISODE_ROWS = 200
MOST_CELLS = 110, 300  # rows and columns of the profit map
SNAP = 8  # about so many pixels


class ProfitMap:
    """The forecast at every pair of prices. A point of it is (x, y) in the picture's own units."""

    def __init__(self, subgame: Subgame) -> None:
        self.subgame, self.grid = subgame, subgame.pricing.grid
        surface = Surface(subgame.pricing, subgame.believed)
        self.utility = surface.utility()
        self.cells = coarse(self.utility, *MOST_CELLS)
        self.marks = {"best": surface.best().prices, "current": subgame.prices}
        left, right, bottom, top = map_extent(self.grid)
        self.axes = svg.Axis(left, right, "Fee r"), svg.Axis(bottom, top, "MHz reserved")

    def _chart(self) -> svg.Chart:
        return svg.Chart(*self.axes, size=(400, 258), ticks=7)

    def _drawn_at(self, prices: Prices) -> tuple[float, float]:
        """Prices off the grid are drawn at its edge."""
        inside = self.grid.clamp(prices)
        return float(max(inside.fee, self.grid.fee_min)), float(inside.reserved)

    def html(self) -> str:
        chart, (across, up), png = self._chart(), self.axes, io.BytesIO()
        colors, norm = profit_colors(self.utility)
        imsave(png, colors(norm(self.cells)), origin="lower", format="png")
        left, top = chart.x(across.low), chart.y(up.high)
        chart.parts.append(
            f'<image id="surface" x="{left}" y="{top}" '
            f'width="{chart.x(across.high) - left}" height="{chart.y(up.low) - top}" '
            f'preserveAspectRatio="none" href="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"/>'
        )
        for mark, radius in (("current", 7), ("best", 4.5)):
            chart.dot(*self._drawn_at(self.marks[mark]), mark, radius)
        entries = [("current", "now"), ("best", "best")]
        if self.utility.min() < 0:
            entries.append(("loss", f"loss to {short_number(self.utility.min())}"))
        if self.utility.max() > 0:
            entries.append(("ramp", f"profit to {short_number(self.utility.max())}"))
        return svg.key(*entries) + chart.svg("Forecast profit at every price")

    def prices_at(self, x: float, y: float) -> Prices:
        """Profit falls off a cliff beside the best prices, so a point near a mark means that mark."""
        chart, (across, up) = self._chart(), self.axes

        def distance(prices: Prices) -> float:
            fee, reserved = self._drawn_at(prices)
            return hypot(chart.x(fee) - x, chart.y(reserved) - y)

        if distance(nearest := min(self.marks.values(), key=distance)) <= SNAP:
            return nearest
        shares = (
            (chart.y(up.low) - y) / (chart.y(up.low) - chart.y(up.high)),
            (x - chart.x(across.low)) / (chart.x(across.high) - chart.x(across.low)),
        )
        # A cell has the color of the best grid point in it, so that is the point meant.
        rows, columns = map(_covered, shares, self.cells.shape, self.grid.shape)
        row, column = max(product(rows, columns), key=self.utility.__getitem__)
        return self.grid.prices(row * self.grid.shape[1] + column)

    def in_words(self, prices: Prices) -> str:
        forecast = forecast_at(self.subgame.pricing, self.subgame.believed, prices).utility
        offer = f"{number(prices.reserved)} MHz at a fee of {number(prices.fee)}"
        best = " (the best)" if prices == self.marks["best"] else ""
        return f"{offer if prices.reserved else 'Nothing reserved'}: forecast {number(forecast)}{best}"


def _covered(share: float, cells: int, points: int) -> range:
    """The grid points of the cell that lies at this share of an axis."""
    cell = min(max(int(share * cells), 0), cells - 1)
    return range(cell * points // cells, (cell + 1) * points // cells)


def episode_table(moment: Moment) -> str:
    model = moment.model
    instead = moment.instead
    if not model.rows:
        return '<p class="dim">No episode has ended yet.</p>'
    names = ["Ep.", "MHz", "Fee", "μ0", "Slots", "Forecast", "Earned"]
    if instead:
        names.append("The policy would have")
    lines = [svg.table_row([*names, ""], "th")]
    for row in reversed(model.rows[-MOST_EPISODE_ROWS:]):
        figures = row.episode, row.reserved, row.fee, row.mu0, row.slots, row.forecast_utility, row.operator_utility
        cells = list(map(number, figures))
        if instead:
            cells.append(number(instead[row.episode]) if row.episode in instead else "")
        remarks = events_in_words(model, row.episode), "" if row.settled else "Not settled"
        cells.append(svg.safe(". ".join(filter(None, remarks))))
        lines.append(svg.table_row(cells))
    table = f'<div class="scroll"><table id="episodes">{"".join(lines)}</table></div>'
    if any(isnan(row.regret) for row in model.rows):  # as it is in every other market
        table += "<small>Forecasts assume the paper's market.</small>"
    return table


def beliefs(moment: Moment) -> str:
    subgame = moment.model.database.subgame
    types = moment.model.database.types
    starts, labels = type_groups(subgame.game.market.types)
    true = np.add.reduceat(subgame.game.counts, starts)
    believed = np.add.reduceat(subgame.believed.counts, starts)
    chart = svg.Chart(
        svg.Axis(0, len(starts), "Type θ"),
        svg.Axis(0, max(true.max(), believed.max(), 1), whole=True),
        ticked_across=False,
    )
    width = 0.4 * (chart.x(1) - chart.x(0))
    base = chart.y(0)
    for group, label in enumerate(labels):
        chart.parts.append(f"<g><title>Type {label}: {true[group]:,} users, and {believed[group]:,} believed</title>")
        for offset, users, style in ((0.1, true[group], "truth"), (0.5, believed[group], "belief")):
            chart.parts.append(svg.box(chart.x(group + offset), chart.y(users), width, base - chart.y(users), style))
        chart.parts.append("</g>")
        if max(map(len, labels)) <= 3 or group % 2 == 0:
            lowest = short_number(types[starts[group]])
            chart.parts.append(svg.text(chart.x(group + 0.5), base + 14, lowest, style="dim"))
    belief = "believed: this operator is told" if moment.model.operator.policy.informed else "believed"
    return svg.key(("truth", "true users"), ("belief", belief)) + chart.svg("Belief beside truth")


def has_beliefs(moment: Moment) -> bool:
    """Whether the beliefs say anything. Those of an informed operator only set off the paper's forecast and regret."""
    return moment.is_papers_market or not moment.model.operator.policy.informed


def has_regret(moment: Moment) -> bool:
    return moment.is_papers_market or any(not isnan(row.regret) for row in moment.model.rows)


def regret(moment: Moment) -> str:
    model = moment.model
    if not has_regret(moment):
        return '<p class="dim">Regret is known only in the paper\'s market.</p>'
    regrets = {row.episode: row.regret for row in model.rows if not isnan(row.regret)}
    low = min([0, *regrets.values()])
    high = max([0, *regrets.values()])
    across = svg.Axis(0.5, min(model.timeline.episodes, max(2 * len(model.rows), 10)) + 0.5, "Episode", whole=True)
    chart = svg.Chart(across, svg.Axis(low, high if high > low else 1))
    for episode, value in list(regrets.items())[:: len(regrets) // MOST_EPISODE_ROWS + 1]:
        chart.line([episode, episode], [0, value], "regret")
        chart.dot(episode, value, "regret", 2)
    label = "short of the paper's prices" if model.operator.policy.informed else "short of an informed operator"
    if not moment.theory_applies:
        label += ", with the paper's users"
    if len(regrets) < len(model.rows):
        label += ", while in the paper's market"
    return svg.key(("line regret", f"{label}: {number(sum(regrets.values()))} so far")) + chart.svg("Regret by episode")
