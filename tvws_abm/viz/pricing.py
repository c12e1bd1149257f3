"""The operator's record: its episodes, its beliefs and its regret."""

from math import isnan

import numpy as np

from tvws_abm.market.episode import EpisodeRow, has_herded
from tvws_abm.results.tables import type_groups
from tvws_abm.scenario.prices import PostedOffer
from tvws_abm.viz import svg
from tvws_abm.viz.ending import herd_in_brief
from tvws_abm.viz.moment import Moment
from tvws_abm.viz.offers import fees_in_words, offer_in, plans_in_words, price_rows
from tvws_abm.viz.opening import events_in_words
from tvws_abm.viz.svg import number, short_number

MOST_EPISODE_ROWS = 200  # the most episodes that the table and the chart of regret show
NO_FIGURE = "–"  # where users herd


def episode_table(moment: Moment) -> str:
    """A row for each episode that has ended, and under it one for each group of its price list."""
    model = moment.model
    if not model.rows:
        return '<p class="dim">No episode has ended yet.</p>'
    latest_first = model.rows[-MOST_EPISODE_ROWS:][::-1]
    offers = [offer_in(model, row.episode) for row in latest_first]
    columns = ["Ep.", "MHz", "Fee", "Plan", "μ0", "Slots", "Forecast", "Earned", "The policy would have", ""]
    if not any(offer.has_priced_plans or offer.price_list for offer in offers):
        columns.remove("Plan")
    if not moment.policy_earnings:
        columns.remove("The policy would have")
    table = []
    for row, offer in zip(latest_first, offers, strict=True):
        table.append(_cells(moment, row, offer))
        for name, fee, plan in price_rows(model, row.episode):
            table.append({"MHz": f'<span class="dim">{name}</span>', "Fee": fee, "Plan": plan})
    lines = "".join(svg.table_row(cells.get(column, "") for column in columns) for cells in table)
    return f'<div class="scroll"><table id="episodes">{svg.table_row(columns, "th")}{lines}</table></div>'


def _cells(moment: Moment, row: EpisodeRow, offer: PostedOffer) -> dict[str, str]:
    """An episode's cells, by their headings. That of the remarks is empty."""
    remarks = [events_in_words(moment.model, row.episode)]
    if offer.price_list:
        remarks.append(f"Prices by {offer.price_list.by}")
    if not row.settled:
        remarks.append(herd_in_brief(row) if has_herded(row) else "Not settled")
    by_the_policy = moment.policy_earnings.get(row.episode)
    return {
        "Ep.": number(row.episode),
        "MHz": number(row.reserved),
        "Fee": fees_in_words(offer),
        "Plan": plans_in_words(offer),
        "μ0": NO_FIGURE if has_herded(row) else number(row.mu0),
        "Slots": number(row.slots),
        "Forecast": "" if isnan(row.forecast_utility) else number(row.forecast_utility),
        "Earned": _earned(row.operator_utility),
        "The policy would have": "" if by_the_policy is None else _earned(by_the_policy),
        "": svg.safe(". ".join(filter(None, remarks))),
    }


def _earned(profit: float) -> str:
    return NO_FIGURE if isnan(profit) else number(profit)


def beliefs(moment: Moment) -> str:
    """A bar chart of the users of each type: how many there are, and how many the operator believes there are."""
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
    belief = "believed (this operator is told the truth)" if moment.model.operator.policy.informed else "believed"
    return svg.key(("truth", "true users"), ("belief", belief)) + chart.svg("Belief beside truth")


def has_beliefs(moment: Moment) -> bool:
    """Whether the panel of beliefs is worth showing.

    An informed operator is told the true counts. Its beliefs are shown only in the paper's market, as background to the
    forecast and the regret.
    """
    return moment.is_papers_market or not moment.model.operator.policy.informed


def has_regret(moment: Moment) -> bool:
    return moment.is_papers_market or any(not isnan(row.regret) for row in moment.model.rows)


def regret(moment: Moment) -> str:
    """A chart of the regret in each episode for which it is known. A long run is subsampled."""
    model = moment.model
    if not has_regret(moment):
        return '<p class="dim">Regret is known only in the paper\'s market.</p>'
    regrets = {row.episode: row.regret for row in model.rows if not isnan(row.regret)}
    may_herd = model.database.episode.traits.moves_at_once
    if may_herd and model.rows and not regrets:
        return '<p class="dim">There is no regret if users herd, at these prices or at the paper\'s.</p>'
    low = min([0, *regrets.values()])
    high = max([0, *regrets.values()])
    across = svg.Axis(0.5, min(model.timeline.episodes, max(2 * len(model.rows), 10)) + 0.5, "Episode", whole=True)
    chart = svg.Chart(across, svg.Axis(low, high if high > low else 1))
    stride = len(regrets) // MOST_EPISODE_ROWS + 1
    for episode, value in list(regrets.items())[::stride]:
        chart.line([episode, episode], [0, value], "regret")
        chart.dot(episode, value, "regret", 2)
    label = "short of the paper's prices" if model.operator.policy.informed else "short of an informed operator"
    if not moment.theory_applies:
        label += ", with the paper's users"
    if len(regrets) < len(model.rows):
        label += ", in the episodes that have a regret" if may_herd else ", while in the paper's market"
    return svg.key(("line regret", f"{label}: {number(sum(regrets.values()))} so far")) + chart.svg("Regret by episode")
