"""Each episode's offer in words: its fees, the prices of its plans, its price list, and what has changed."""

from collections.abc import Callable

from tvws_abm.scenario.prices import PostedOffer
from tvws_abm.simulation.model import SpectrumMarket
from tvws_abm.viz import svg
from tvws_abm.viz.svg import number, safe, span


def offer_in(model: SpectrumMarket, episode: int) -> PostedOffer:
    """The offer of this episode or an earlier one."""
    return model.database.episode.offer if episode == model.episode else model._run_record.episodes.offers[episode - 1]


def last_offer(model: SpectrumMarket) -> PostedOffer | None:
    """The offer of the episode before this one, if there is one."""
    return offer_in(model, model.episode - 1) if model.episode > 1 else None


def fees_in_words(offer: PostedOffer, in_words: Callable[[float], str] = number) -> str:
    """The fee or, of a price list, the lowest and the highest."""
    return span(offer.fees, in_words)


def flat_prices(offer: PostedOffer) -> list[float]:
    return [single.plan_price for single in offer.singles() if single.plan_price is not None]


def plans_in_words(offer: PostedOffer) -> str:
    """What plans cost, such as "cutoff 3" or "flat 20 to 35"."""
    cutoffs = [single.cutoff for single in offer.singles() if single.cutoff is not None]
    kinds = {"cutoff": cutoffs, "flat": flat_prices(offer)}
    return ", ".join(f"{kind} {span(prices)}" for kind, prices in kinds.items() if prices) or "by the menu"


def group_name(value: object) -> str:
    """A value of a price list's attribute, as plain text."""
    return "unknown" if value in (None, "") else str(value)[:60]


def price_rows(model: SpectrumMarket, episode: int, under: PostedOffer | None = None) -> list[list[str]]:
    """The name, fee and plan of each group on an episode's price list, as HTML: then, or `under` another offer."""
    price_list = offer_in(model, episode).price_list
    if not price_list:
        return []
    offer = under or offer_in(model, episode)
    *of_groups, own = offer.singles()
    singles = dict(zip((group.value for group in offer.groups), of_groups, strict=True))
    named = [(safe(group_name(value)), singles.get(value, own)) for value in price_list.values]
    if len(named) in model.timeline.at(episode).devices.group_of(price_list.by, price_list.values):
        named.append(("all others", own))
    return [[name, number(each.fee) if offer.reserved else "closed", plans_in_words(each)] for name, each in named]


def rows_now_and_before(model: SpectrumMarket) -> list[tuple[list[str], list[str]]]:
    """Each row of the present price list, with that group's row in the episode before, if the two can be compared."""
    now = model.database.episode.offer
    before = last_offer(model)
    if before and before.price_list and now.price_list and before.price_list.by != now.price_list.by:
        before = None
    return list(zip(price_rows(model, model.episode), price_rows(model, model.episode, before), strict=True))


def price_list_table(model: SpectrumMarket) -> str:
    """A table of each group's fee and plan, and of what they were if they have changed. "" without a price list."""
    price_list = model.database.episode.offer.price_list
    if not price_list:
        return ""
    rows = [svg.table_row([f"Prices by {safe(price_list.by[:60])}", "Fee", "Plan"], "th")]
    for now, before in rows_now_and_before(model):
        cells = (new if new == old else f"{new} <small>was {old}</small>" for new, old in zip(now, before, strict=True))
        rows.append(svg.table_row(cells))
    return f'<div class="scroll"><table id="price-list">{"".join(rows)}</table></div>'
