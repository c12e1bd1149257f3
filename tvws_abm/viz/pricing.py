"""The operator's side: its band and menu, its profit over all prices, its episodes, and its beliefs."""

import base64
import io
from collections.abc import Mapping

import numpy as np
from matplotlib.image import imsave

from tvws_abm.results.figures.profit import coarse, map_extent, profit_colors
from tvws_abm.results.tables import type_groups
from tvws_abm.theory.search import Grid, Surface
from tvws_abm.theory.subgame import Subgame
from tvws_abm.viz import svg
from tvws_abm.viz.session import PageModel
from tvws_abm.viz.story import events_in_words
from tvws_abm.viz.svg import number, short_number

MOST_EPISODE_ROWS = 200


def band_and_menu(model: PageModel) -> str:
    database, market = model.database, model.database.subgame.game.market
    reserved, lowest = database.subgame.prices.reserved, database.payoffs.lowest_served(database.mu1)
    split = 340 * float(reserved / market.bandwidth)
    band = svg.picture(
        340,
        24,
        "The split of the band",
        [svg.box(0, 2, split, 20, "registered"), svg.box(split, 2, 340 - split, 20, "plan")],
    )
    shares = svg.key(
        ("registered", f"{number(reserved)} MHz reserved, for {database.mu0:,} registered"),
        ("plan", f"{number(market.bandwidth - reserved)} MHz shared, by {database.mu1:,} unregistered"),
    )
    rows = [("no plan", 0, "0")]
    if lowest is not None:
        share, price, divisor = database.payoffs.plan(database.mu1)
        cost = f"θ × {number(share * market.type_scale / divisor)}" if market.complete else number(price / divisor)
        rows.insert(0, (f"types {number(lowest)} and up", market.periods, cost))
    cells = "".join(f"<tr><td>{who}</td><td>{queries:,}</td><td>{price}</td></tr>" for who, queries, price in rows)
    heading = f"<tr><th>Menu for μ1 = {database.mu1:,}</th><th>Queries</th><th>Price</th></tr>"
    return f'{band}{shares}<table id="menu">{heading}{cells}</table>'


def profit_map(subgame: Subgame) -> str:
    surface, grid, prices = Surface(subgame.pricing, subgame.believed), subgame.pricing.grid, subgame.prices
    best, whole = surface.best(), surface.utility()
    utility = coarse(whole, 130, 280)
    png = io.BytesIO()
    colors, norm = profit_colors(whole)
    imsave(png, colors(norm(utility)), origin="lower", format="png")
    extent = map_extent(grid)
    across = svg.Axis(extent[0], extent[1], "Fee r")
    chart = svg.Chart(across, svg.Axis(extent[2], extent[3], "MHz reserved"), 190)
    left, top = chart.x(across.low), chart.y(chart.up.high)
    chart.parts.append(
        f'<image id="map" x="{left}" y="{top}" '
        f'width="{chart.x(across.high) - left}" height="{chart.y(chart.up.low) - top}" '
        f'preserveAspectRatio="none" href="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"/>'
    )
    for point, style, radius in ((grid.clamp(prices), "current", 7), (grid.clamp(best.prices), "best", 4)):
        chart.dot(float(max(point.fee, grid.fee_min)), float(point.reserved), style, radius)
    entries = [("current", "now"), ("best", "best")]
    if whole.min() < 0:
        entries.append(("loss", f"loss to {short_number(whole.min())}"))
    if whole.max() > 0:
        entries.append(("ramp", f"profit to {short_number(whole.max())}"))
    return svg.key(*entries) + chart.svg("Forecast profit at every price")


def prices_at(grid: Grid, across: float, up: float) -> tuple[str, str]:
    """The grid's prices under a point of the map, given as shares of its width and height."""
    row, column = (
        min(max(int(share * size), 0), size - 1) for share, size in zip((up, across), grid.shape, strict=True)
    )
    reserved, fee = (f"{float(price):.15g}" for price in grid.prices(row * grid.shape[1] + column))
    return reserved, fee


def episode_table(model: PageModel, instead: Mapping[int, float]) -> str:
    if not model.rows:
        return '<p class="dim">No episode has ended yet.</p>'
    names = ["Ep.", "MHz", "Fee", "μ0", "Slots", "Forecast", "Earned"]
    names += ["The policy would have", ""] if instead else [""]
    lines = []
    for row in model.rows[: -MOST_EPISODE_ROWS - 1 : -1]:
        figures = row.episode, row.reserved, row.fee, row.mu0, row.slots, row.forecast_utility, row.operator_utility
        cells = list(map(number, figures))
        if instead:
            cells.append(number(instead[row.episode]) if row.episode in instead else "")
        remarks = events_in_words(model, row.episode), "" if row.settled else "Not settled"
        cells.append(svg.safe(". ".join(filter(None, remarks))))
        lines.append("<tr>" + "".join(f"<td>{cell}</td>" for cell in cells) + "</tr>")
    heading = "".join(f"<th>{name}</th>" for name in names)
    return f'<div class="scroll"><table id="episodes"><tr>{heading}</tr>{"".join(lines)}</table></div>'


def beliefs(model: PageModel) -> str:
    game = model.database.subgame.game
    starts, labels = type_groups(game.market.types)
    true, believed = (np.add.reduceat(n, starts) for n in (game.counts, model.database.subgame.believed.counts))
    chart = svg.Chart(
        svg.Axis(0, len(starts), "Type θ"), svg.Axis(0, max(true.max(), believed.max(), 1), whole=True), ticked=False
    )
    width, base = 0.4 * (chart.x(1) - chart.x(0)), chart.y(0)
    for group, label in enumerate(labels):
        chart.parts.append(f'<g data-tip="Type {label}: {true[group]:,} users, and {believed[group]:,} believed">')
        for offset, users, style in ((0.1, true[group], "truth"), (0.5, believed[group], "belief")):
            chart.parts.append(svg.box(chart.x(group + offset), chart.y(users), width, base - chart.y(users), style))
        chart.parts.append("</g>")
        if max(map(len, labels)) <= 3 or group % 2 == 0:
            chart.parts.append(
                svg.text(
                    chart.x(group + 0.5), base + 14, short_number(float(game.market.types[starts[group]])), style="dim"
                )
            )
    belief = "believed: this operator is told" if model.operator.policy.informed else "believed"
    return svg.key(("truth", "true users"), ("belief", belief)) + chart.svg("Belief beside truth")


def regret(model: PageModel) -> str:
    regrets = [row.regret for row in model.rows]
    low, high = min([0, *regrets]), max([0, *regrets])
    across = svg.Axis(0.5, min(model.source.timeline.episodes, max(2 * len(regrets), 10)) + 0.5, "Episode", whole=True)
    chart = svg.Chart(across, svg.Axis(low, high if high > low else 1))
    for episode, value in list(enumerate(regrets, 1))[:: len(regrets) // MOST_EPISODE_ROWS + 1]:
        chart.line([episode, episode], [0, value], "regret")
        chart.dot(episode, value, "regret", 2)
    rival = "the best prices" if model.operator.policy.informed else "an informed operator"
    whom = "" if model.as_in_the_paper else ", with the paper's users"
    label = f"what {rival} would have earned more{whom}: {number(sum(regrets))} so far"
    return svg.key(("line regret", label)) + chart.svg("Regret by episode")
