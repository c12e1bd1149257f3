"""An episode's opening in words: any event, the prices and what has changed in them, and how users will take turns."""

from tvws_abm.market.episode import has_herded
from tvws_abm.market.protocols import Algorithm1, FixedPreferences
from tvws_abm.results.words import event_in_words
from tvws_abm.simulation.model import SpectrumMarket
from tvws_abm.simulation.policies.learner import Learn
from tvws_abm.text.words import counted
from tvws_abm.viz.moment import Moment, has_three_choices
from tvws_abm.viz.offers import fees_in_words, last_offer, plans_in_words, rows_now_and_before
from tvws_abm.viz.svg import number, safe

TWO_CHOICES = "Users <b>register</b> for a reserved band, or share the rest and may buy a <b>plan</b> of queries."
THREE_CHOICES = "Users <b>register</b> for a reserved band, buy a <b>plan</b> to share the rest, or <b>go without</b>."
MOST_NAMES = 5  # of groups whose prices have changed. More are only counted
_TURNS = {
    "cyclic": "take turns to reconsider",
    "random": "reconsider one at a time, drawn at random",
    "shuffled": "take turns to reconsider, in a new order each round",
}


def opening(moment: Moment) -> str:
    """The HTML paragraphs on the operator's step."""
    model = moment.model
    regime = model.timeline.at(model.episode)
    paragraphs = []
    if event := events_in_words(model, model.episode):
        paragraphs.append(f"<b>An event.</b> {safe(event)}.")
    if model.episode == 1:
        paragraphs.append(THREE_CHOICES if has_three_choices(model) else TWO_CHOICES)
    paragraphs.append(f"{_new_prices(model)} {_expectation(moment)}".rstrip())
    if model.episode > 1 and (regime.turnover or regime.users_set_in == model.episode):
        paragraphs[-1] += f" There are now {counted(len(model.users), 'user')}."
    paragraphs.append(_price_list(model) if model.database.episode.offer.price_list else _price_of_a_plan(model))
    if not model.episode_over:
        paragraphs.append(_how_play_goes(model))
    return "".join(f"<p>{paragraph}</p>" for paragraph in paragraphs if paragraph)


def events_in_words(model: SpectrumMarket, episode: int) -> str:
    """What the scenario's events change at this episode, apart from prices that are set by hand."""
    events = [event.set for event in model.source.spec.events or () if event.episode == episode]
    changes = {key: value for event in events for key, value in event.items() if "operator.prices" not in key}
    return event_in_words(changes)


def _new_prices(model: SpectrumMarket) -> str:
    offer = model.database.episode.offer
    before = last_offer(model)
    new = "registration closed"
    if offer.reserved:
        new = f"<b>{number(offer.reserved)} MHz</b> reserved at a fee of <b>{fees_in_words(offer)}</b>"
    if offer.price_list:
        new += f", with prices by {safe(offer.price_list.by)}"
    if model.timeline.at(model.episode).offer:
        return f"<b>Prices are set by hand</b>: {new}."
    if before is None:
        return f"<b>The operator opens</b> with {new}."
    if before == offer:
        return f"<b>The operator keeps its prices</b>: {new}."
    if before._replace(cutoff=offer.cutoff, plan_price=offer.plan_price) == offer:
        return f"<b>The operator reprices only its plans</b>, and keeps {new}."
    old = f"{number(before.reserved)} MHz at {fees_in_words(before)}"
    if before.price_list:
        old += f" by {safe(before.price_list.by)}"
    row = model.rows[model.episode - 2]
    outcome = "at which the users herded" if has_herded(row) else f"which earned {number(row.operator_utility)}"
    return f"<b>The operator reprices</b>: from {old}, {outcome}, to {new}."


def _expectation(moment: Moment) -> str:
    if moment.forecast is None:
        return ""
    who = "The operator" if moment.model.timeline.at(moment.model.episode).offer else "It"
    expects = f"{who} expects to earn <b>{number(moment.forecast)}</b>"
    if moment.has_played_forecast:
        return f"{expects}, as in its own plays of this offer."
    return f"{expects}, if the users settle." if moment.is_at_once else f"{expects}."


def _price_list(model: SpectrumMarket) -> str:
    """A paragraph on whose prices have changed. The panel of the band has the prices themselves."""
    changed = [now[0] for now, before in rows_now_and_before(model) if now != before]
    words = "Each group's fee and plan are under “The band and the menu”."
    if not changed:
        return words
    who = ", ".join(changed) if len(changed) <= MOST_NAMES else counted(len(changed), "group")
    return f"Prices have changed for <b>{who}</b>. {words}"


def _price_of_a_plan(model: SpectrumMarket) -> str:
    """A paragraph on the posted price of a plan. "" if a menu or a caller's mechanism sets that."""
    offer = model.database.episode.offer
    if not model._accounts.is_exact:
        return ""
    if offer.plan_price is not None:
        words = f"A plan costs a flat <b>{number(offer.plan_price)}</b>, however many share the band."
    elif offer.cutoff is not None:
        words = f"A plan costs what it is worth to a user of type {number(offer.cutoff)}."
        if offer.cutoff > model.database.types[-1]:
            words += " So nobody buys one."
        posted = model.timeline.at(model.episode).offer
        if isinstance(model.operator.policy, Learn) and not (posted and posted.cutoff):
            words = f"It is exploring, to see how many buy. {words}"
    else:
        return ""
    before = last_offer(model)
    if before and plans_in_words(before) != plans_in_words(offer):
        words += f" Last episode: {plans_in_words(before)}."
    return words


def _how_play_goes(model: SpectrumMarket) -> str:
    episode = model.database.episode
    if isinstance(episode.protocol, FixedPreferences):
        return "Each user has a set preference. Those who prefer registration take turns to pay or decline."
    if isinstance(episode.protocol, Algorithm1):
        return "Everyone starts unregistered. From the highest type down, users take turns to decide."
    activity = episode.regime.activity
    if activity is None:
        turns = f", then {_TURNS[episode.regime.order]}."
    else:
        who = "all of them reconsider" if activity == 1 else f"each reconsiders with a chance of {_percent(activity)}"
        turns = f". In each slot, {who}. Those who move do so <b>at once</b>, on the same counts."
    if model._accounts.plans_can_change:
        turns += " At first, all who are unregistered hold a plan if they would buy one with the band to themselves."
    return f"Users start {_start(model)}{turns} Press <b>Step</b>."


def _start(model: SpectrumMarket) -> str:
    if not model.database.is_open:
        return "unregistered"
    if model.episode > 1:
        return "from their last choices"
    chance = model.timeline.start
    in_a_word = {0: "unregistered", 0.5: "from a coin flip", 1: "registered"}
    return in_a_word.get(chance, f"registered with a chance of {_percent(chance)}")


def _percent(chance: float) -> str:
    return f"{100 * chance:.10g}%"
