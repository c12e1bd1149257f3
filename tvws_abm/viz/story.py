"""Where the run stands, and its last step in words."""

from tvws_abm.simulation.protocols import Algorithm1, FixedPreferences
from tvws_abm.simulation.survey import as_in_the_paper
from tvws_abm.simulation.users import FixedUser, SecondaryUser
from tvws_abm.theory.exact import Real
from tvws_abm.theory.market import OUT, REGISTERED, UNREGISTERED, Scheme
from tvws_abm.viz.session import PageModel
from tvws_abm.viz.svg import number, safe

_HOW_PLAY_GOES = {
    FixedPreferences: "Each user has a set preference. One a slot, those who prefer registration pay or decline.",
    Algorithm1: "Everyone starts unregistered. One a slot, from the highest type down, users may register.",
}


def _users(n: int) -> str:
    return f"{n:,} user" + "s" * (n != 1)


def status(model: PageModel) -> str:
    facts = (
        ("episode", "Episode", f"{model.episode} of {model.source.timeline.episodes}"),
        ("slot", "Slot", f"{model.slot:,}"),
        ("reserved", "Reserved B<sub>R</sub>", f"{model.operator.reserved:.10g} MHz"),
        ("fee", "Fee r", f"{model.operator.fee:.10g}"),
    )
    if not model.episode_over:
        wanting = sum(1 for user in model.users if user.wants_to_switch())
        sign = f'<div id="sign">{_users(wanting)} still want{"s" * (wanting == 1)} to switch</div>'
    elif not model.rows[-1].settled:
        sign = '<div id="sign">Not settled: the rounds are used up</div>'
    else:
        words = "Equilibrium: nobody wants to switch" if model.rows[-1].nash else "Everyone has decided"
        sign = f'<div id="sign" class="settled">✓ {words}</div>'
    return (
        "".join(f'<div><small>{label}</small><b id="{name}">{value}</b></div>' for name, label, value in facts) + sign
    )


def last_step(model: PageModel) -> str:
    told = _user_step(model, model.acted) if model.acted else _operator_step(model)
    if not model.episode_over:
        return told
    row = model.rows[-1]
    coming = "Next, the operator sets its prices again." if model.running else "That was the last episode."
    return (
        f'{told}<p class="ending">{_users(row.mu0)} registered and {row.buyers:,} bought a plan. The operator expected '
        f"{number(row.forecast_utility)} and earned <b>{number(row.operator_utility)}</b>. {coming}</p>"
    )


def _user_step(model: PageModel, user: SecondaryUser) -> str:
    name = f" ({safe(user.name[:60])})" if user.name else ""
    who = f"<b>User {user.user_id}</b>{name}, of type {number(user.theta)},"
    if isinstance(user, FixedUser):
        deed = {REGISTERED: "paid the fee", OUT: "declined the fee"}.get(user.scheme, "waits for the menu")
        return f'<p>{who} is a fixed user.</p><p id="deed"><b>It {deed}.</b></p>'
    was_registered = (user.scheme is REGISTERED) != model.switched
    old, other = (REGISTERED, UNREGISTERED) if was_registered else (UNREGISTERED, REGISTERED)
    stay, switch = ("Stay registered", "Deregister") if was_registered else ("Stay unregistered", "Register")
    if model.switched:
        deed = "It deregistered." if was_registered else "It registered."
    else:
        deed = "It is indifferent, so it stayed." if user.utility(old) == user.utility(other) else "It stayed."
    return (
        f"<p>{who} compared its options:</p>"
        + _option(stay, _sum(model, user, old), user.utility(old), not model.switched)
        + _option(switch, _sum(model, user, other), user.utility(other), model.switched)
        + f'<p id="deed"><b>{deed}</b></p>'
    )


def _sum(model: PageModel, user: SecondaryUser, scheme: Scheme) -> str:
    """How the utility comes about, with the user itself counted in."""
    if not as_in_the_paper([user], "utility"):
        return f"as {safe(user.rule)} reckons it"
    theta, operator, payoffs = number(user.theta), model.operator, model.database.payoffs
    if scheme is REGISTERED:
        mu0 = model.mu0 + (user.scheme is not scheme)
        return f"{theta} × {number(operator.reserved)} MHz ÷ {_users(mu0)} − {number(operator.fee)} fee"
    mu1 = model.mu1 + (user.scheme is not scheme)
    price, divisor = payoffs.plan_price(user.type_index, mu1)
    if not price:
        return "no plan is on sale" if payoffs.lowest_served(mu1) is None else "no plan is worth its price to it"
    shared = number(payoffs.game.market.bandwidth - payoffs.prices.reserved)
    return f"{theta} × {shared} MHz ÷ {_users(mu1)} − {number(price / divisor)} for the plan"


def _option(name: str, sum_: str, utility: Real, taken: bool) -> str:
    style = "option taken" if taken else "option"
    return f'<div class="{style}"><div>{name}<small>{sum_}</small></div><b>{number(utility)}</b></div>'


def _operator_step(model: PageModel) -> str:
    subgame, operator, market = model.database.subgame, model.operator, model.database.subgame.game.market
    offer = "registration closed"
    if operator.reserved:
        offer = f"<b>{number(operator.reserved)} MHz</b> reserved at a fee of <b>{number(operator.fee)}</b>"
    if model.episode == 1:
        told = f"<p><b>The operator opens</b> with {offer}."
    else:
        before = model.rows[model.episode - 2]
        if (before.reserved, before.fee) == (operator.reserved, operator.fee):
            told = f"<p><b>The operator keeps its prices</b>: {offer}."
        else:
            old, earned = f"{number(before.reserved)} MHz at {number(before.fee)}", number(before.operator_utility)
            told = f"<p><b>The operator reprices</b>: from {old}, which earned {earned}, to {offer}."
        if model.current.regime.episode == model.episode:
            told += " An event has changed the market."
        if model.current.regime.turnover or model.current.regime.populated == model.episode:
            told += f" Users have come and gone; there are now {len(model.users):,}."
    told += f" It expects to earn <b>{number(subgame.forecast)}</b>.</p>"
    if subgame.trial_cutoff is not None:
        lowest = number(market.types[subgame.trial_cutoff])
        told += f"<p>It is exploring: this time its plan is priced for type {lowest}, to see how many buy.</p>"
    if model.episode_over:
        return told
    start = "a coin flip" if model.episode == 1 else "its last choice"
    algorithm3 = f"Each user starts from {start}. Then one user a slot takes the better option. Press <b>Step</b>."
    return f"{told}<p>{_HOW_PLAY_GOES.get(type(model.current.protocol), algorithm3)}</p>"
