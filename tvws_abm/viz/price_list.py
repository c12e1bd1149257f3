"""Price lists in the panels. An episode's row has only the highest fee of a list, so the rest is looked up here."""

from collections.abc import Callable

from tvws_abm.scenario.prices import PriceList
from tvws_abm.simulation.model import SpectrumMarket
from tvws_abm.viz import svg
from tvws_abm.viz.svg import number, safe


def price_list_of(model: SpectrumMarket, episode: int) -> PriceList | None:
    """The price list of this episode or an earlier one. An offer given to `run_episode` replaces the scenario's."""
    return None if episode in model._run_record.offers else model.timeline.at(episode).price_list


def fees_in_words(model: SpectrumMarket, episode: int, in_words: Callable[[float], str] = number) -> str:
    """The fee of this episode or an earlier one. Of a price list, the lowest and the highest."""
    if episode == model.episode:
        fees = model.database.episode.fees
    else:
        row = model.rows[episode - 1]
        fees = [row.fee]
        prices = model.timeline.at(episode).prices
        price_list = price_list_of(model, episode)
        if prices and price_list and row.reserved:
            fees = [float(prices.fee), *(group.fee for group in price_list.groups)]
    return " to ".join(map(in_words, sorted({min(fees), max(fees)})))


def price_list_table(model: SpectrumMarket) -> str:
    """A table of each group's fee and cutoff, or "" if all users have the same."""
    price_list = price_list_of(model, model.episode)
    if not price_list:
        return ""
    operator = model.operator
    others = "all others", operator.fee, operator.cutoff
    rows = [svg.table_row([f"Prices by {safe(price_list.by[:60])}", "Fee", "Cutoff"], "th")]
    for name, fee, cutoff in (*price_list.filled(operator.cutoff), others):
        fee_cell = number(fee) if operator.reserved else "closed"
        cutoff_cell = number(cutoff) if cutoff else "by the menu"
        rows.append(svg.table_row([safe(name[:60]), fee_cell, cutoff_cell]))
    return f'<div class="scroll"><table id="price-list">{"".join(rows)}</table></div>'
