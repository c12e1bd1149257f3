"""Where the run stands, its last step in words, and why an episode has ended as it has."""

from itertools import starmap

from tvws_abm.results.words import event_in_words, roles_in_words
from tvws_abm.simulation.protocols import Algorithm1, FixedPreferences
from tvws_abm.simulation.users import FixedUser, SecondaryUser
from tvws_abm.theory.market import OUT, UNREGISTERED
from tvws_abm.viz.model import PageModel
from tvws_abm.viz.sums import OPTIONS, Alike, explained, other_scheme, users_in_words
from tvws_abm.viz.svg import number, safe

_HOW_PLAY_GOES = {
    FixedPreferences: "Each user has a set preference. Those who prefer registration take turns to pay or decline.",
    Algorithm1: "Everyone starts unregistered. From the highest type down, users take turns to decide.",
}
_WHY_AGAINST_ITS_SUMS = {
    "best_response": "The gain is too small to move it.",
    "farsighted": "It foresees where the others will end.",
    "logit": "It is noisy, and chance decided.",
}


def status(model: PageModel, asked: list[Alike]) -> str:
    facts = (
        ("episode", "Episode", f"{model.episode} of {model.source.timeline.episodes}"),
        ("slot", "Slot", f"{model.slot:,}"),
        ("reserved", "Reserved B<sub>R</sub>", f"{model.operator.reserved:.10g} MHz"),
        ("fee", "Fee r", f"{model.operator.fee:.10g}"),
    )
    if not model.episode_over:
        wanting = sum(len(alike.users) for alike in asked if alike.wants_to_switch)
        sign = f'<div id="sign">{users_in_words(wanting)} want{"s" * (wanting == 1)} to switch</div>'
    elif not model.rows[-1].settled:
        sign = '<div id="sign" class="cut">Not settled: its rounds are used up</div>'
    else:
        words = "✓ Equilibrium: nobody wants to switch" if model.rows[-1].nash else "Settled, but no equilibrium"
        sign = f'<div id="sign" class="settled{" apart" * (not model.rows[-1].nash)}">{words}</div>'
    return (
        "".join(f'<div><small>{label}</small><b id="{name}">{value}</b></div>' for name, label, value in facts) + sign
    )


def last_step(model: PageModel, instead: float | None) -> str:
    """`instead` is what the policy would have earned, if the prices were set by hand."""
    told = _user_step(model, model.acted) if model.acted else _operator_step(model)
    if not model.episode_over:
        return told
    row = model.rows[-1]
    earned = f"The operator expected {number(row.forecast_utility)} and earned <b>{number(row.operator_utility)}</b>."
    if instead is not None:
        earned = f"Your prices earned <b>{number(row.operator_utility)}</b>."
        earned += f" The policy would have earned <b>{number(instead)}</b>."
    if 0 < row.mu0 < (expected := model.database.subgame.game.expected_mu0):
        earned += f" Users reckoned that all {expected:,} who prefer registration would pay, but {row.mu0:,} did."
    if row.settled and not row.nash:
        why = "fixed preference" if isinstance(model.current.protocol, FixedPreferences) else "rule or reluctance"
        earned += f" A user could still gain {number(row.max_gain)} by switching, but its {why} holds it back."
    last = "" if model.running else " That was the last episode."
    return f'{told}<p class="ending">{earned}{last}</p>{_other_equilibria(model)}'


def _other_equilibria(model: PageModel) -> str:
    if not (model.as_in_the_paper and model.rows[-1].nash) or isinstance(model.current.protocol, FixedPreferences):
        return ""
    game, found = model.database.subgame.game, model.database.subgame.equilibria
    if found.count == 1:
        count = "This is the only equilibrium."
    else:
        others = f"{found.count - 1:,}" if found.count else f"about 10<sup>{found.count_log10:,.0f}</sup>"
        there = "is 1 other equilibrium" if found.count == 2 else f"are {others} other equilibria"
        count = f"There {there}; the order of play picks one."
    roles = roles_in_words(game.market.types, game.counts, list(starmap(found.role, enumerate(game.counts))))
    listed = " ".join(f"{role}: <b>{types}</b>." for role, types in roles.items())
    return f'<p class="ending" id="others">{count} {listed}</p>'


def _user_step(model: PageModel, user: SecondaryUser) -> str:
    name = f" ({safe(user.name[:60])})" if user.name else ""
    who = f"<b>User {user.user_id}</b>{name}, of type {number(user.theta)},"
    old, fixed = other_scheme(user.scheme) if model.switched else user.scheme, isinstance(user, FixedUser)
    if fixed and not model.switched and old is not OUT:
        return f"<p>{who} is a fixed user who prefers plans, and waits for the menu.</p>"
    old, expected = (OUT, model.database.subgame.game.expected_mu0) if fixed else (old, None)
    other, utilities = other_scheme(old), [float(user.utility(scheme)) for scheme in (old, other_scheme(old))]
    if expected:
        numerator, divisor = model.database.payoffs.registered_utility(user.type_index, expected)
        utilities[1] = numerator / divisor
    if model.switched:
        deed = "It deregistered." if other is UNREGISTERED else "It registered."
    else:
        deed = "It is indifferent, so it stayed." if utilities[0] == utilities[1] else "It stayed."
    if utilities[0] != utilities[1] and model.switched != (utilities[1] > utilities[0]):
        deed += " " + _WHY_AGAINST_ITS_SUMS.get(user.rule, f"That is the rule {safe(user.rule)}.")
    options = (
        f'<div class="option{" taken" * taken}"><div>{label}'
        f"<small>{safe(explained(model, user, scheme, expected))}</small></div><b>{number(utility)}</b></div>"
        for label, scheme, utility, taken in zip(
            OPTIONS[old], (old, other), utilities, (not model.switched, model.switched), strict=True
        )
    )
    return f'<p>{who} compared:</p>{"".join(options)}<p id="deed"><b>{deed}</b></p>'


def events_in_words(model: PageModel, episode: int) -> str:
    """What the scenario's events change at this episode, prices set by hand aside."""
    events = [event.set for event in model.source.spec.events or () if event.episode == episode]
    return event_in_words({key: v for changes in events for key, v in changes.items() if "operator.prices" not in key})


def _operator_step(model: PageModel) -> str:
    subgame, operator, regime = model.database.subgame, model.operator, model.current.regime
    before, offer = model.rows[model.episode - 2] if model.episode > 1 else None, "registration closed"
    if operator.reserved:
        offer = f"<b>{number(operator.reserved)} MHz</b> reserved at a fee of <b>{number(operator.fee)}</b>"
    if regime.prices:
        told = f"<b>Prices are set by hand</b>: {offer}. The operator expects"
    elif before is None:
        told = f"<b>The operator opens</b> with {offer}. It expects"
    elif (before.reserved, before.fee) == (operator.reserved, operator.fee):
        told = f"<b>The operator keeps its prices</b>: {offer}. It expects"
    else:
        old = f"{number(before.reserved)} MHz at {number(before.fee)}, which earned {number(before.operator_utility)}"
        told = f"<b>The operator reprices</b>: from {old}, to {offer}. It expects"
    paragraphs = [f"{told} to earn <b>{number(subgame.forecast)}</b>."]
    if event := events_in_words(model, model.episode):
        paragraphs.insert(0, f"<b>An event.</b> {safe(event)}.")
    if before and (regime.turnover or regime.populated == model.episode):
        paragraphs[-1] += f" There are now {users_in_words(len(model.users))}."
    if subgame.trial_cutoff is not None:
        lowest = number(subgame.game.market.types[subgame.trial_cutoff])
        paragraphs.append(f"It is exploring: this time its plan is priced for type {lowest}, to see how many buy.")
    if not model.episode_over:
        start = "a coin flip" if model.episode == 1 else "their last choices"
        algorithm3 = f"Users start from {start}, then take turns to reconsider. Press <b>Step</b>."
        paragraphs.append(_HOW_PLAY_GOES.get(type(model.current.protocol), algorithm3))
    return "".join(f"<p>{paragraph}</p>" for paragraph in paragraphs)
