"""Price lists in the panels. An episode's row has only the highest fee of a list, so the rest is looked up here."""

from collections.abc import Callable

from tvws_abm.scenario.prices import PostedOffer, PriceList
from tvws_abm.simulation.model import SpectrumMarket
from tvws_abm.viz import svg
from tvws_abm.viz.svg import number, safe


def offer_in(model: SpectrumMarket, episode: int) -> PostedOffer:
    """The offer of this episode or an earlier one."""
    return model.database.episode.offer if episode == model.episode else model._run_record.episodes.offers[episode - 1]


def price_list_of(model: SpectrumMarket, episode: int) -> PriceList | None:
    return offer_in(model, episode).price_list


def fees_in_words(model: SpectrumMarket, episode: int, in_words: Callable[[float], str] = number) -> str:
    """The fee of this episode or an earlier one. Of a price list, the lowest and the highest."""
    fees = offer_in(model, episode).fees
    return " to ".join(map(in_words, sorted({min(fees), max(fees)})))


def price_list_table(model: SpectrumMarket) -> str:
    """A table of each group's fee and cutoff, or "" if all users have the same."""
    offer = offer_in(model, model.episode)
    if not offer.price_list:
        return ""
    rows = [svg.table_row([f"Prices by {safe(offer.price_list.by[:60])}", "Fee", "Cutoff"], "th")]
    for name, single in zip((*offer.price_list.values, "all others"), offer.singles(), strict=True):
        fee_cell = number(single.fee) if offer.reserved else "closed"
        cutoff_cell = number(single.cutoff) if single.cutoff else "by the menu"
        rows.append(svg.table_row([safe(name[:60]), fee_cell, cutoff_cell]))
    return f'<div class="scroll"><table id="price-list">{"".join(rows)}</table></div>'
