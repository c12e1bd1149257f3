"""The market in words: where play stands, and what happened in the last step."""

from tvws_abm.market.protocols import Algorithm1, FixedPreferences
from tvws_abm.results.words import event_in_words
from tvws_abm.simulation.model import SpectrumMarket
from tvws_abm.simulation.policies.learner import Learn
from tvws_abm.simulation.users import FixedUser, SecondaryUser
from tvws_abm.text.words import counted
from tvws_abm.theory.market import OUT, REGISTERED, UNREGISTERED, other_scheme
from tvws_abm.viz.ending import ending, why_nobody_moves
from tvws_abm.viz.moment import Moment
from tvws_abm.viz.price_list import fees_in_words, price_list_of
from tvws_abm.viz.sums import Option, options, terms_in_words, why_against_its_sums
from tvws_abm.viz.svg import number, safe

INTRODUCTION = "Users <b>register</b> for a reserved band, or share the rest and may buy a <b>plan</b> of queries."


def status(moment: Moment) -> str:
    model = moment.model
    facts = (
        ("episode", "Episode", f"{model.episode} of {model.timeline.episodes}"),
        ("slot", "Slot", f"{model.slot:,}"),
        ("reserved", "Reserved B<sub>R</sub>", f"{model.operator.reserved:.10g} MHz"),
        ("fee", "Fee r", fees_in_words(model, model.episode, "{:.10g}".format)),
    )
    shown = "".join(f'<div><small>{label}</small><b id="{name}">{value}</b></div>' for name, label, value in facts)
    return shown + _sign(moment)


def _sign(moment: Moment) -> str:
    """The status line's badge: how many users want to switch, or how the episode ended."""
    model = moment.model
    if moment.has_failed:
        return '<div id="sign" class="cut">Stopped by an error</div>'
    if not model.episode_over:
        wanting = sum(len(alike.users) for alike in moment.asked if alike.wants_to_switch)
        verb = "wants" if wanting == 1 else "want"
        return f'<div id="sign">{counted(wanting, "user")} {verb} to switch</div>'
    if not model.rows[-1].settled:
        return '<div id="sign" class="cut">Not settled: its rounds are used up</div>'
    if model.rows[-1].nash:
        return '<div id="sign" class="settled">✓ Equilibrium: nobody wants to switch</div>'
    return f'<div id="sign" class="settled apart">Settled: {why_nobody_moves(model)}</div>'


def last_step(moment: Moment) -> str:
    model = moment.model
    if moment.has_failed:
        return "<p>An error has stopped this step halfway, so the run cannot go on.</p>"
    html = _user_step(model.acted, model.switched) if model.acted else _operator_step(moment)
    if model.episode_over:
        html += ending(moment)
    return html


def _user_step(user: SecondaryUser, switched: bool) -> str:
    """The last slot in words: the two options that the user had before it acted, and which it took."""
    name = f" ({safe(user.name[:60])})" if user.name else ""
    who = f"<b>User {user.user_id}</b>{name}, of type {number(user.theta)}{safe(terms_in_words(user))},"
    old = other_scheme(user.scheme) if switched else user.scheme
    if isinstance(user, FixedUser):
        if user.scheme is UNREGISTERED:
            return f"<p>{who} is a fixed user who prefers plans, and waits for the menu.</p>"
        old = OUT
    if not user._own_terms.can_register:
        return f"<p>{who} has nothing to choose: it can neither register nor buy a plan.</p>"
    staying, switching = options(user, old)
    if switched:
        deed = "It deregistered." if old is REGISTERED else "It registered."
    elif staying.utility == switching.utility:
        deed = "It is indifferent, so it stayed."
    else:
        deed = "It stayed."
    if why := why_against_its_sums(user, old, switched):
        deed += f" {safe(why)}"
    boxes = _option_box(staying, is_taken=not switched) + _option_box(switching, is_taken=switched)
    return f'<p>{who} compared:</p>{boxes}<p id="deed"><b>{deed}</b></p>'


def _option_box(option: Option, is_taken: bool) -> str:
    style = "option taken" if is_taken else "option"
    words = f"{option.label}<small>{safe(option.sum_in_words)}</small>"
    return f'<div class="{style}"><div>{words}</div><b>{number(option.utility)}</b></div>'


def events_in_words(model: SpectrumMarket, episode: int) -> str:
    """What the scenario's events change at this episode, apart from prices that are set by hand."""
    events = [event.set for event in model.source.spec.events or () if event.episode == episode]
    changes = {key: value for event in events for key, value in event.items() if "operator.prices" not in key}
    return event_in_words(changes)


def _operator_step(moment: Moment) -> str:
    """The opening of an episode in words: any event, the prices, the forecast, and how users will take turns."""
    model = moment.model
    regime = model.timeline.at(model.episode)
    paragraphs = []
    if event := events_in_words(model, model.episode):
        paragraphs.append(f"<b>An event.</b> {safe(event)}.")
    if model.episode == 1:
        paragraphs.append(INTRODUCTION)
    paragraphs.append(f"{_new_prices(model)} {_expectation(moment)}".rstrip())
    if model.episode > 1 and (regime.turnover or regime.users_set_in == model.episode):
        paragraphs[-1] += f" There are now {counted(len(model.users), 'user')}."
    if (
        (cutoff := model.database.subgame.cutoff) is not None
        and model._accounts.is_exact
        and not price_list_of(model, model.episode)
    ):
        plan = f"A plan costs what it is worth to a user of type {number(cutoff)}."
        if cutoff > model.database.types[-1]:
            plan += " So nobody buys one."
        if isinstance(model.operator.policy, Learn) and not (regime.offer and regime.offer.cutoff):
            plan = f"It is exploring, to see how many buy. {plan}"
        paragraphs.append(plan)
    if not model.episode_over:
        paragraphs.append(_how_play_goes(model))
    return "".join(f"<p>{paragraph}</p>" for paragraph in paragraphs)


def _new_prices(model: SpectrumMarket) -> str:
    operator = model.operator
    offer = "registration closed"
    if operator.reserved:
        fees = fees_in_words(model, model.episode)
        offer = f"<b>{number(operator.reserved)} MHz</b> reserved at a fee of <b>{fees}</b>"
    if price_list := model.database.episode.regime.price_list:
        offer += f", with prices by {safe(price_list.by)}"
    if model.timeline.at(model.episode).offer:
        return f"<b>Prices are set by hand</b>: {offer}."
    if model.episode == 1:
        return f"<b>The operator opens</b> with {offer}."
    before = model.rows[model.episode - 2]
    old = f"{number(before.reserved)} MHz at {fees_in_words(model, before.episode)}"
    if old_list := price_list_of(model, before.episode):
        old += f" by {safe(old_list.by)}"
    elif (before.reserved, before.fee) == (operator.reserved, operator.fee):
        return f"<b>The operator keeps its prices</b>: {offer}."
    return f"<b>The operator reprices</b>: from {old}, which earned {number(before.operator_utility)}, to {offer}."


def _expectation(moment: Moment) -> str:
    if moment.forecast is None:
        return ""
    who = "The operator" if moment.model.timeline.at(moment.model.episode).offer else "It"
    expects = f"{who} expects to earn <b>{number(moment.forecast)}</b>"
    if moment.has_played_forecast:
        return f"{expects}, as in its own plays of this offer."
    return f"{expects}."


def _how_play_goes(model: SpectrumMarket) -> str:
    protocol = model.database.episode.protocol
    if isinstance(protocol, FixedPreferences):
        return "Each user has a set preference. Those who prefer registration take turns to pay or decline."
    if isinstance(protocol, Algorithm1):
        return "Everyone starts unregistered. From the highest type down, users take turns to decide."
    if model.episode > 1:
        start = "from their last choices"
    elif not model.timeline.start:
        start = "unregistered"
    else:
        start = "from a coin flip"
    return f"Users start {start}, then take turns to reconsider. Press <b>Step</b>."
