"""The market in words: what users get by staying and by switching, the last step, and why an episode has ended."""

from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property
from itertools import starmap
from typing import NamedTuple

from tvws_abm.results.words import event_in_words, roles_in_words
from tvws_abm.simulation.model import SpectrumMarket
from tvws_abm.simulation.policies.learner import Learn
from tvws_abm.simulation.protocols import Algorithm1, FixedPreferences
from tvws_abm.simulation.survey import as_in_the_paper, built_in
from tvws_abm.simulation.users import FixedUser, SecondaryUser
from tvws_abm.text.words import counted
from tvws_abm.theory.market import OUT, REGISTERED, UNREGISTERED, Scheme, other_scheme, usable
from tvws_abm.theory.search import forecast_at
from tvws_abm.viz.svg import number, safe

CLEAR_MISS = 0.05  # of the forecast
INTRODUCTION = "Users <b>register</b> for a reserved band, or share the rest and may buy a <b>plan</b> of queries."
OPTIONS = {
    REGISTERED: ("Stay registered", "Deregister"),
    UNREGISTERED: ("Stay unregistered", "Register"),
    OUT: ("Decline the fee", "Pay the fee"),
}
_HOW_PLAY_GOES = {
    FixedPreferences: "Each user has a set preference. Those who prefer registration take turns to pay or decline.",
    Algorithm1: "Everyone starts unregistered. From the highest type down, users take turns to decide.",
}
_WHY_AGAINST_ITS_SUMS = {
    "best_response": "The gain is too small to move it.",
    "farsighted": "It foresees where the others will end.",
    "logit": "It is noisy, and chance decided.",
}


class Alike(NamedTuple):
    """Users who give the same answers."""

    users: list[SecondaryUser]
    staying: float
    switching: float
    wants_to_switch: bool


def reckoned(model: SpectrumMarket, user: SecondaryUser, scheme: Scheme) -> float:
    """Its utility, except that a fixed user weighs the fee against the share that it would get if all like it paid."""
    if isinstance(user, FixedUser) and user.scheme is OUT and scheme is REGISTERED:
        numerator, divisor = model.database.payoffs.registered_utility(user.type_index, _expected(model))
        return numerator / divisor
    return float(user.utility(scheme))


def _expected(model: SpectrumMarket) -> int:
    return model.database.subgame.game.expected_mu0


class Moment:
    """A market between two steps. `instead` is what the policy would have earned in the episodes priced by hand."""

    def __init__(self, model: SpectrumMarket, instead: Mapping[int, float] | None = None) -> None:
        self.model, self.instead = model, instead or {}

    @cached_property
    def asked(self) -> list[Alike]:
        """Under built-in rules, one user speaks for all of its type, scheme, rule and reluctance."""
        model, groups, by_rule = self.model, defaultdict(list), built_in(self.model.users)
        for user in model.users:
            groups[(user.type_index, user.scheme, user.rule, user.min_gain) if by_rule else user].append(user)
        return [
            Alike(
                users,
                reckoned(model, users[0], users[0].scheme),
                reckoned(model, users[0], other_scheme(users[0].scheme)),
                model.database.is_open and bool(users[0].wants_to_switch()),
            )
            for users in groups.values()
        ]

    @cached_property
    def papers_users(self) -> bool:
        """The agents are asked, not the scenario, since a subclass of the model may have changed them."""
        speakers = [alike.users[0] for alike in self.asked]
        return as_in_the_paper(speakers) and not any(user.min_gain for user in speakers)


def explained(model: SpectrumMarket, user: SecondaryUser, scheme: Scheme, mu0: int | None = None) -> str:
    """The sum behind a utility, with the user itself counted in."""
    if not as_in_the_paper([user], "utility"):
        return f"as {user.rule} reckons it"
    payoffs, newcomers = model.database.payoffs, 0 if user.scheme is scheme else 1
    market, reserved = payoffs.game.market, payoffs.prices.reserved
    if scheme is OUT:
        return "it pays nothing and gets nothing"
    if scheme is REGISTERED:
        band, sharing = reserved, mu0 or (_expected(model) if user.scheme is OUT else model.mu0 + newcomers)
        price = f"{number(payoffs.prices.fee)} fee"
        whom = " who prefer registration" if mu0 or user.scheme is OUT else ""
    else:
        band, sharing, whom = market.bandwidth - reserved, model.mu1 + newcomers, ""
        paid, divisor = payoffs.plan_price(user.type_index, sharing)
        if not paid:
            return (
                "no plan is on sale" if payoffs.lowest_served(sharing) is None else "no plan is worth its price to it"
            )
        price = f"{number(paid / divisor)} for the plan"
    if market.max_bandwidth and usable(band, sharing, market.max_bandwidth) < band:
        return f"{number(user.theta)} × {number(market.max_bandwidth)} MHz, its radio's limit, − {price}"
    return f"{number(user.theta)} × {number(band)} MHz ÷ {counted(sharing, 'user')}{whom} − {price}"


def sums_in_words(model: SpectrumMarket, alike: Alike) -> str:
    """Two lines of plain text, for pointing at one of these users."""
    user = alike.users[0]
    (stay, switch), other = OPTIONS[user.scheme], other_scheme(user.scheme)
    staying = f"{stay}: {number(alike.staying)} ({explained(model, user, user.scheme)})"
    if other is REGISTERED and not model.database.is_open:
        return f"{staying}\nRegistration is closed."
    return f"{staying}\n{switch}: {number(alike.switching)} ({explained(model, user, other)})"


def status(moment: Moment) -> str:
    model = moment.model
    facts = (
        ("episode", "Episode", f"{model.episode} of {model.timeline.episodes}"),
        ("slot", "Slot", f"{model.slot:,}"),
        ("reserved", "Reserved B<sub>R</sub>", f"{model.operator.reserved:.10g} MHz"),
        ("fee", "Fee r", f"{model.operator.fee:.10g}"),
    )
    if not model.episode_over:
        wanting = sum(len(alike.users) for alike in moment.asked if alike.wants_to_switch)
        sign = f'<div id="sign">{counted(wanting, "user")} {"wants" if wanting == 1 else "want"} to switch</div>'
    elif not model.rows[-1].settled:
        sign = '<div id="sign" class="cut">Not settled: its rounds are used up</div>'
    elif model.rows[-1].nash:
        sign = '<div id="sign" class="settled">✓ Equilibrium: nobody wants to switch</div>'
    else:
        sign = '<div id="sign" class="settled apart">Settled, but no equilibrium</div>'
    return (
        "".join(f'<div><small>{label}</small><b id="{name}">{value}</b></div>' for name, label, value in facts) + sign
    )


def last_step(moment: Moment) -> str:
    model = moment.model
    told = _user_step(model, model.acted) if model.acted else _operator_step(model)
    if not model.episode_over:
        return told
    row = model.rows[-1]
    expected, got = number(row.forecast_utility), f"<b>{number(row.operator_utility)}</b>"
    earned = f"The operator expected {expected} and earned {got}."
    if model.episode in moment.instead:
        earned = (
            f"Your prices earned {got}. The policy would have earned <b>{number(moment.instead[model.episode])}</b>."
        )
        if model.source.spec.users.type_error:
            earned += " Unlike a real operator, it sees the types that were drawn for this run."
        earned += f" Your forecast was {expected}."
    if abs(row.forecast_utility - row.operator_utility) > CLEAR_MISS * abs(row.forecast_utility):
        earned += f' <span id="why">{_why_it_missed(model)}.</span>'
    if 0 < row.mu0 < (preferring := _expected(model)):
        earned += f" Users reckoned that all {preferring:,} who prefer registration would pay, but {row.mu0:,} did."
    if row.settled and not row.nash:
        why = (
            "fixed preference"
            if isinstance(model.database.episode.protocol, FixedPreferences)
            else "rule or reluctance"
        )
        earned += f" A user could still gain {number(row.max_gain)} by switching, but its {why} holds it back."
    last = "" if model.running else " That was the last episode."
    return f'{told}<p class="ending">{earned}{last}</p>{_other_equilibria(moment)}'


def _why_it_missed(model: SpectrumMarket) -> str:
    """Reserving costs what it was expected to, so the fees or the plans have brought something else."""
    subgame, row = model.database.subgame, model.rows[-1]
    market, payers = subgame.game.market, forecast_at(subgame.pricing, subgame.believed, subgame.prices).mu0
    cost = float(market.cost(subgame.prices.reserved))
    expected = {"Fees": payers * row.fee, "Plans": row.forecast_utility + cost - payers * row.fee}
    got = {"Fees": row.mu0 * row.fee, "Plans": row.operator_utility + cost - row.mu0 * row.fee}
    source = max(expected, key=lambda name: abs(expected[name] - got[name]))
    net = " after query costs" if source == "Plans" and market.query_cost else ""
    cause = _main_cause(model, source)
    return f"{source} brought {number(round(got[source], 9))}{net}, not {number(expected[source])}: {cause}"


def _main_cause(model: SpectrumMarket, source: str) -> str:
    """The largest of three steps: to a forecast for the true types, to an equilibrium, and to what users did."""
    subgame, row = model.database.subgame, model.rows[-1]
    if_informed, found = forecast_at(subgame.pricing, subgame.game, subgame.prices), subgame.equilibria
    worst, best = map(float, found.utility)
    at_equilibrium = min(max(row.operator_utility, worst), best)
    belief = abs(row.forecast_utility - if_informed.utility)
    method, behavior = abs(if_informed.utility - at_equilibrium), abs(at_equilibrium - row.operator_utility)
    if belief >= max(method, behavior):
        return "the operator is mistaken about its users' types"
    possible = found.low <= row.mu0 <= found.high
    if behavior >= method or (source == "Fees" and not possible):
        return "the forecast is for the paper's users, and these chose otherwise"
    if possible and row.mu0 != if_informed.mu0:
        return f"μ0 = {row.mu0:,} is an equilibrium too, and the forecast is for {if_informed.mu0:,}"
    if subgame.pricing.forecast == "paper" and not subgame.game.market.complete:
        who = "high types, who buy plans," if at_equilibrium < if_informed.utility else "low types, who buy no plans,"
        return f"the forecast assumes that all types register alike, but {who} register more"
    return "the forecast is for another of the equilibria"


def _other_equilibria(moment: Moment) -> str:
    model = moment.model
    if not (moment.papers_users and model.rows[-1].nash) or isinstance(
        model.database.episode.protocol, FixedPreferences
    ):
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


def _user_step(model: SpectrumMarket, user: SecondaryUser) -> str:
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
        f'<div class="option{" taken" if taken else ""}"><div>{label}'
        f"<small>{safe(explained(model, user, scheme, expected))}</small></div><b>{number(utility)}</b></div>"
        for label, scheme, utility, taken in zip(
            OPTIONS[old], (old, other), utilities, (not model.switched, model.switched), strict=True
        )
    )
    return f'<p>{who} compared:</p>{"".join(options)}<p id="deed"><b>{deed}</b></p>'


def events_in_words(model: SpectrumMarket, episode: int) -> str:
    """What the scenario's events change at this episode, prices set by hand aside."""
    events = [event.set for event in model.source.spec.events or () if event.episode == episode]
    return event_in_words({key: v for changes in events for key, v in changes.items() if "operator.prices" not in key})


def _operator_step(model: SpectrumMarket) -> str:
    subgame, operator, regime = model.database.subgame, model.operator, model.database.episode.regime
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
    if before is None:
        paragraphs.insert(0, INTRODUCTION)
    if event := events_in_words(model, model.episode):
        paragraphs.insert(0, f"<b>An event.</b> {safe(event)}.")
    if before and (regime.turnover or regime.populated == model.episode):
        paragraphs[-1] += f" There are now {counted(len(model.users), 'user')}."
    if subgame.cutoff is not None:
        plan = f"A plan costs what it is worth to a user of type {number(subgame.cutoff)}."
        exploring = isinstance(operator.policy, Learn) and not regime.cutoff
        paragraphs.append(f"It is exploring, to see how many buy. {plan}" if exploring else plan)
    if not model.episode_over:
        first = "unregistered" if model.timeline.start == "unregistered" else "from a coin flip"
        start = first if model.episode == 1 else "from their last choices"
        algorithm3 = f"Users start {start}, then take turns to reconsider. Press <b>Step</b>."
        paragraphs.append(_HOW_PLAY_GOES.get(type(model.database.episode.protocol), algorithm3))
    return "".join(f"<p>{paragraph}</p>" for paragraph in paragraphs)
