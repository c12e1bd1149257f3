"""The market in words: where play stands, and what happened in the last step."""

from collections import Counter

from tvws_abm.market.episode import has_herded
from tvws_abm.simulation.users import FixedUser, SecondaryUser
from tvws_abm.text.words import counted
from tvws_abm.theory.market import NO_BAND, OUT, REGISTERED, RESERVED, SHARED, UNREGISTERED, other_scheme
from tvws_abm.viz.ending import ending, herd_in_brief, why_nobody_moves
from tvws_abm.viz.moment import Moment, has_three_choices
from tvws_abm.viz.offers import fees_in_words, flat_prices
from tvws_abm.viz.opening import opening
from tvws_abm.viz.sums import Option, terms_in_words, three_options, two_options, why_against_its_sums
from tvws_abm.viz.svg import number, safe, span

# What a user with three choices has done, by the band that it is in afterwards.
_SWITCHED = {
    RESERVED: "It registered.",
    SHARED: "It deregistered, and took a plan.",
    NO_BAND: "It deregistered, and goes without.",
}
_CHANGED_PLANS = {SHARED: "It took a plan.", NO_BAND: "It dropped its plan."}
_STAYED = {"registered": "It stayed registered.", "plan": "It kept its plan.", "neither": "It still goes without."}


def status(moment: Moment) -> str:
    model = moment.model
    offer = model.database.episode.offer
    in_full = "{:.10g}".format
    facts = [
        ("episode", "Episode", f"{model.episode} of {model.timeline.episodes}"),
        ("slot", "Slot", f"{model.slot:,}"),
        ("reserved", "Reserved B<sub>R</sub>", f"{in_full(offer.reserved)} MHz"),
        ("fee", "Fee r", fees_in_words(offer, in_full)),
    ]
    if offer.has_a_flat_price:
        facts.append(("flat", "Flat plan", span(flat_prices(offer), in_full)))
    shown = "".join(f'<div><small>{label}</small><b id="{name}">{value}</b></div>' for name, label, value in facts)
    return shown + _sign(moment)


def _sign(moment: Moment) -> str:
    """The status line's badge: how many users want to switch, or how the episode ended."""
    model = moment.model
    if moment.has_failed:
        return '<div id="sign" class="cut">Stopped by an error</div>'
    if not model.episode_over:
        wanting = len(moment.wanting)
        return f'<div id="sign">{counted(wanting, "user")} {_want(wanting)} to switch</div>'
    row = model.rows[-1]
    if has_herded(row):
        return f'<div id="sign" class="cut">{herd_in_brief(row)}</div>'
    if not row.settled:
        return '<div id="sign" class="cut">Not settled: its rounds are used up</div>'
    if row.nash:
        return '<div id="sign" class="settled">✓ Equilibrium: nobody wants to switch</div>'
    return f'<div id="sign" class="settled apart">Settled: {why_nobody_moves(model)}</div>'


def _want(users: int) -> str:
    return "wants" if users == 1 else "want"


def last_step(moment: Moment) -> str:
    model = moment.model
    if moment.has_failed:
        return "<p>An error has stopped this step halfway, so the run cannot go on.</p>"
    if model.slot == 0:
        html = opening(moment)
    elif len(moment.actors) == 1:
        html = _one_user(moment, moment.actors[0])
    else:
        html = _users_at_once(moment)
    if model.episode_over:
        html += ending(moment)
    return html


def _one_user(moment: Moment, user: SecondaryUser) -> str:
    """A slot in which one user acted: the options that it had, and which it took."""
    name = f" ({safe(user.name[:60])})" if user.name else ""
    who = f"<b>User {user.user_id}</b>{name}, of type {number(user.theta)}{safe(terms_in_words(user))},"
    switched = bool(moment.movers)
    if moment.model._accounts.plans_can_change and moment.model.mu0 == moment.mu0_before:
        switched = False  # at most, it has taken or dropped a plan
    old = other_scheme(user.scheme) if switched else user.scheme
    if isinstance(user, FixedUser):
        if user.scheme is UNREGISTERED:
            return f"<p>{who} is a fixed user who prefers plans, and waits for the menu.</p>"
        old = OUT
    if has_three_choices(moment.model):
        held = moment.model._accounts.held(user).choice
        boxes = [_option_box(option, choice == held) for choice, option in three_options(user).items()]
        deed = _STAYED[held]
        if switched:
            deed = _SWITCHED[user._band]
        elif moment.movers:
            deed = _CHANGED_PLANS.get(user._band, deed)
    elif not user._own_terms.can_register:
        return f"<p>{who} has nothing to choose: it can neither register nor buy a plan.</p>"
    else:
        staying, switching = two_options(user, old)
        boxes = [_option_box(staying, not switched), _option_box(switching, switched)]
        deed = "It is indifferent, so it stayed." if staying.utility == switching.utility else "It stayed."
        if switched:
            deed = "It deregistered." if old is REGISTERED else "It registered."
    if why := why_against_its_sums(user, old, switched):
        deed += f" {safe(why)}"
    return f'<p>{who} compared:</p>{"".join(boxes)}<p id="deed"><b>{deed}</b></p>'


def _option_box(option: Option, is_taken: bool) -> str:
    style = "option taken" if is_taken else "option"
    words = f"{option.label}<small>{safe(option.sum_in_words)}</small>"
    utility = "" if option.utility is None else number(option.utility)
    return f'<div class="{style}"><div>{words}</div><b>{utility}</b></div>'


def _users_at_once(moment: Moment) -> str:
    """A slot in which several users acted, or none: how many moved where, and what came of their doing so together."""
    movers = moment.movers
    if not moment.actors:
        return "<p>Nobody acted in this slot.</p>"
    acted = f"<b>{counted(len(moment.actors), 'user')} acted at once</b>, all on the same counts."
    if not movers:
        return f'<p>{acted}</p><p id="deed"><b>None of them moved.</b></p>'
    before = moment.mu0_before
    now = moment.model.mu0
    sentences = [f"μ0 stays at {now:,}." if now == before else f"μ0 went from {before:,} to {now:,}."]
    joined = sum(user._band == RESERVED for user in movers)
    left = before + joined - now
    if changed_plans := len(movers) - joined - left:
        sentences.insert(0, f"Of those, {changed_plans:,} only took or dropped a plan.")
    if len(movers) > 1 and (again := len(moment.wanting.intersection(movers))):
        sentences.append("Each who moved reckoned that the others would stay put.")
        sentences.append(f"Now {again:,} of them {_want(again)} to switch again.")
    return f'<p>{acted}</p><p id="deed"><b>{_moves_in_words(moment)}</b></p><p>{" ".join(sentences)}</p>'


def _moves_in_words(moment: Moment) -> str:
    """How many of the movers have taken each choice."""
    movers = len(moment.movers)
    names = {RESERVED: "registered", SHARED: "deregistered", NO_BAND: "deregistered"}
    if has_three_choices(moment.model):
        names |= {SHARED: "took a plan", NO_BAND: "chose to go without"}
    moves = Counter(names[band] for band in sorted(user._band for user in moment.movers))
    listed = ", ".join(f"{users:,} {move}" for move, users in moves.items())
    if movers == 1:
        return f"{listed}."
    return f"{listed}, all together." if len(moves) == 1 else f"{movers:,} moved together: {listed}."
