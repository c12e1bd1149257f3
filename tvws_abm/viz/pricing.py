"""The operator's side: its band and menu, its profit over all prices, its episodes, and its beliefs."""

import base64
import io

import numpy as np
from matplotlib.image import imsave

from tvws_abm.results.profit_figure import coarse, map_extent, profit_colors
from tvws_abm.results.tables import type_groups
from tvws_abm.simulation.model import SpectrumMarket
from tvws_abm.theory.search import Surface
from tvws_abm.theory.subgame import Subgame
from tvws_abm.viz import svg
from tvws_abm.viz.svg import number

MOST_EPISODE_ROWS = 200


def band_and_menu(model: SpectrumMarket) -> str:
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
    best, utility = surface.best(), coarse(surface.utility(), 130, 280)
    png = io.BytesIO()
    colors, norm = profit_colors(utility)
    imsave(png, colors(norm(utility)), origin="lower", format="png")
    extent = map_extent(grid)
    across = svg.Axis(extent[0], extent[1], "Fee r")
    chart = svg.Chart(across, svg.Axis(extent[2], extent[3], "MHz reserved"))
    left, top = chart.x(across.low), chart.y(chart.up.high)
    chart.parts.append(
        f'<image x="{left}" y="{top}" width="{chart.x(across.high) - left}" height="{chart.y(chart.up.low) - top}" '
        f'preserveAspectRatio="none" href="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"/>'
    )
    for point, style, radius in ((grid.clamp(prices), "current", 7), (grid.clamp(best.prices), "best", 4)):
        chart.dot(float(max(point.fee, grid.fee_min)), float(point.reserved), style, radius)
    peak = f"best: {number(best.prices.reserved)} MHz at {number(best.prices.fee)}"
    scale = f"{number(utility.min())} to {number(utility.max())}"
    return svg.key(("current", "now"), ("best", peak), ("ramp", scale)) + chart.svg("Forecast profit at every price")


def episode_table(model: SpectrumMarket) -> str:
    if not model.rows:
        return '<p class="dim">No episode has ended yet.</p>'
    heading = "".join(f"<th>{name}</th>" for name in ("Ep.", "MHz", "Fee", "μ0", "Slots", "Forecast", "Earned"))
    rows = (
        (row.episode, row.reserved, row.fee, row.mu0, row.slots, row.forecast_utility, row.operator_utility)
        for row in model.rows[: -MOST_EPISODE_ROWS - 1 : -1]
    )
    lines = "".join("<tr>" + "".join(f"<td>{number(value)}</td>" for value in row) + "</tr>" for row in rows)
    return f'<div class="scroll"><table id="episodes"><tr>{heading}</tr>{lines}</table></div>'


def beliefs(model: SpectrumMarket) -> str:
    game = model.database.subgame.game
    starts, labels = type_groups(game.market.types)
    true, believed = (np.add.reduceat(n, starts) for n in (game.counts, model.database.subgame.believed.counts))
    column, per_user, parts = 340 / len(starts), 130 / max(true.max(), believed.max(), 1), []
    for group, label in enumerate(labels):
        for offset, users, style in ((0.1, true[group], "truth"), (0.5, believed[group], "belief")):
            top = 148 - users * per_user
            parts.append(svg.box((group + offset) * column, top, 0.4 * column, users * per_user, style))
            parts.append(svg.text((group + offset + 0.2) * column, top - 3, f"{users:,}", style="tiny"))
        parts.append(svg.text((group + 0.5) * column, 162, label.partition("–")[0][:4], style="dim"))
    parts.append(svg.text(170, 178, "Type θ", style="dim"))
    return svg.key(("truth", "true users"), ("belief", "believed")) + svg.picture(
        340, 180, "Belief beside truth", parts
    )


def regret(model: SpectrumMarket) -> str:
    regrets = [row.regret for row in model.rows]
    low, high = min([0, *regrets]), max([0, *regrets])
    across = svg.Axis(0.5, min(model.source.timeline.episodes, max(2 * len(regrets), 60)) + 0.5, "Episode", whole=True)
    chart = svg.Chart(across, svg.Axis(low, high if high > low else 1))
    for episode, value in list(enumerate(regrets, 1))[:: len(regrets) // MOST_EPISODE_ROWS + 1]:
        chart.line([episode, episode], [0, value], "regret")
        chart.dot(episode, value, "regret", 2)
    label = f"what an informed operator earns more: {number(sum(regrets))} so far"
    return svg.key(("line regret", label)) + chart.svg("Regret by episode")
