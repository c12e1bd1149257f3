"""Where the run stands, and its last step in words."""

from fractions import Fraction

from tvws_abm.simulation.agents import Move
from tvws_abm.simulation.model import SpectrumMarket
from tvws_abm.theory.market import Scheme
from tvws_abm.viz.svg import number, safe


def _users(n: int) -> str:
    return f"{n:,} user" + "s" * (n != 1)


def status(model: SpectrumMarket) -> str:
    prices, want_to_switch = model.episode.prices, model.database.want_to_switch
    facts = (
        ("episode", "Episode", f"{model.episode.number} of {model.timeline.episodes}"),
        ("slot", "Slot", f"{model.slot:,}"),
        ("reserved", "Reserved B<sub>R</sub>", f"{float(prices.reserved):.10g} MHz"),
        ("fee", "Fee r", f"{float(prices.fee):.10g}"),
    )
    if want_to_switch:
        sign = f'<div id="sign">{_users(want_to_switch)} still want{"s" * (want_to_switch == 1)} to switch</div>'
    else:
        words = "Equilibrium: nobody wants to switch" if model.finished[-1].row.nash else "Everyone has decided"
        sign = f'<div id="sign" class="settled">✓ {words}</div>'
    return (
        "".join(f'<div><small>{label}</small><b id="{name}">{value}</b></div>' for name, label, value in facts) + sign
    )


def last_step(model: SpectrumMarket) -> str:
    told = _user_step(model, model.move) if model.move else _operator_step(model)
    if not model.settled:
        return told
    row = model.finished[-1].row
    coming = "Next, the operator sets its prices again." if model.running else "That was the last episode."
    return (
        f'{told}<p class="ending">{_users(row.mu0)} registered and {row.buyers:,} bought a plan. The operator expected '
        f"{number(row.forecast_utility)} and earned <b>{number(row.operator_utility)}</b>. {coming}</p>"
    )


def _user_step(model: SpectrumMarket, move: Move) -> str:
    user, database, was_registered = move.user, model.database, move.old is Scheme.REGISTERED
    name = f" ({safe(user.name[:60])})" if user.name else ""
    who = f"<b>User {user.user_id}</b>{name}, of type {number(user.theta)},"
    # The sums are shown for the counts that the user weighed, with itself included.
    mu0, mu1 = (
        database.mu0 + (user.scheme is not Scheme.REGISTERED),
        database.mu1 + (user.scheme is not Scheme.UNREGISTERED),
    )
    if not database.game.market.strategic:
        if move.old is not Scheme.OUT:
            return f"<p>{who} is a fixed user who prefers plans, and waits for the menu.</p>"
        mu0 = database.preferring
    prices, menu = database.prices, database.menu(mu1)
    registering = f"{number(user.theta)} × {number(prices.reserved)} MHz ÷ {_users(mu0)} − {number(prices.fee)} fee"
    plan = menu.choice(user.type_index)[0]
    shared = number(menu.share * mu1)
    buying = f"{number(user.theta)} × {shared} MHz ÷ {_users(mu1)} − {number(plan.price)} for the plan"
    if move.old is Scheme.OUT or not plan.queries:
        no_plan = "no plan is on sale" if menu.lowest is None else "no plan is worth its price to it"
        buying = "it pays nothing and gets nothing" if move.old is Scheme.OUT else no_plan
    stay, switch = ("Stay registered", "Deregister") if was_registered else ("Stay unregistered", "Register")
    sums = (registering, buying) if was_registered else (buying, registering)
    if move.switched:
        deed = "It deregistered." if was_registered else "It registered."
    else:
        deed = "It is indifferent, so it stayed." if move.staying == move.switching else "It stayed."
    return (
        f"<p>{who} compared its options:</p>"
        + _option(stay, sums[0], move.staying, not move.switched)
        + _option(switch, sums[1], move.switching, move.switched)
        + f'<p id="deed"><b>{deed}</b></p>'
    )


def _option(name: str, sum_: str, utility: Fraction, taken: bool) -> str:
    style = "option taken" if taken else "option"
    return f'<div class="{style}"><div>{name}<small>{sum_}</small></div><b>{number(utility)}</b></div>'


def _operator_step(model: SpectrumMarket) -> str:
    episode = model.episode
    decision, market = episode.decision, episode.game.market
    reserved, fee = (number(price) for price in decision.prices)
    offer = (
        f"<b>{reserved} MHz</b> reserved at a fee of <b>{fee}</b>"
        if decision.prices.reserved
        else "registration closed"
    )
    if episode.number == 1:
        told = f"<p><b>The operator opens</b> with {offer}."
    else:
        before = model.finished[episode.number - 2]
        if before.decision.prices == decision.prices:
            told = f"<p><b>The operator keeps its prices</b>: {offer}."
        else:
            old = f"{number(before.row.reserved)} MHz at {number(before.row.fee)}"
            earned = number(before.row.operator_utility)
            told = f"<p><b>The operator reprices</b>: from {old}, which earned {earned}, to {offer}."
        if episode.regime.episode == episode.number:
            told += " An event has changed the market."
        if before.game.counts != episode.game.counts:
            told += f" Users have come and gone; there are now {episode.game.size:,}."
    told += f" It expects to earn <b>{number(decision.forecast)}</b>.</p>"
    if decision.trial:
        lowest = number(market.types[decision.believed.rule.type_indexes[0]])
        told += f"<p>It is exploring: this time its plan is priced for type {lowest}, to see how many buy.</p>"
    if model.settled:
        return told
    if not market.strategic:
        return told + "<p>Each user has a set preference. One a slot, those who prefer registration pay or decline.</p>"
    if market.complete:
        return told + "<p>Everyone starts unregistered. One a slot, from the highest type down, users may register.</p>"
    start = "a coin flip" if episode.number == 1 else "its last choice"
    return (
        told + f"<p>Each user starts from {start}. Then one user a slot takes the better option. Press <b>Step</b>.</p>"
    )
