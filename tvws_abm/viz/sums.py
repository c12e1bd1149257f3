"""What users get by staying and by switching, asked of the agents, and how each sum comes about."""

from collections import defaultdict
from typing import NamedTuple

from tvws_abm.simulation.survey import as_in_the_paper
from tvws_abm.simulation.users import FixedUser, SecondaryUser
from tvws_abm.theory.market import OUT, REGISTERED, UNREGISTERED, Scheme, usable
from tvws_abm.viz.model import PageModel
from tvws_abm.viz.svg import number


def users_in_words(n: int) -> str:
    return f"{n:,} user" + "s" * (n != 1)


class Alike(NamedTuple):
    """Users who give the same answers."""

    users: list[SecondaryUser]
    staying: float
    switching: float
    wants_to_switch: bool


def other_scheme(scheme: Scheme) -> Scheme:
    return UNREGISTERED if scheme is REGISTERED else REGISTERED


def reckoned(model: PageModel, user: SecondaryUser, scheme: Scheme) -> float:
    """Its utility, except that a fixed user weighs the fee against the share that it would get if all like it paid."""
    if isinstance(user, FixedUser) and user.scheme is OUT and scheme is REGISTERED:
        numerator, divisor = model.database.payoffs.registered_utility(user.type_index, _expected(model))
        return numerator / divisor
    return float(user.utility(scheme))


def _expected(model: PageModel) -> int:
    return model.database.subgame.game.expected_mu0


def ask(model: PageModel) -> list[Alike]:
    """Under built-in rules, one user speaks for all of its type, scheme and rule."""
    groups = defaultdict(list)
    for user in model.users:
        groups[(user.type_index, user.scheme, user.rule) if model.built_in else user].append(user)
    return [
        Alike(
            users,
            reckoned(model, users[0], users[0].scheme),
            reckoned(model, users[0], other_scheme(users[0].scheme)),
            model.database.is_open and bool(users[0].wants_to_switch()),
        )
        for users in groups.values()
    ]


def explained(model: PageModel, user: SecondaryUser, scheme: Scheme, mu0: int | None = None) -> str:
    """The sum behind a utility, with the user itself counted in."""
    if not as_in_the_paper([user], "utility"):
        return f"as {user.rule} reckons it"
    payoffs, moving = model.database.payoffs, user.scheme is not scheme
    market, reserved = payoffs.game.market, payoffs.prices.reserved
    if scheme is OUT:
        return "it pays nothing and gets nothing"
    if scheme is REGISTERED:
        band, sharing = reserved, mu0 or (_expected(model) if user.scheme is OUT else model.mu0 + moving)
        price = f"{number(payoffs.prices.fee)} fee"
        whom = " who prefer registration" * bool(mu0 or user.scheme is OUT)
    else:
        band, sharing, whom = market.bandwidth - reserved, model.mu1 + moving, ""
        paid, divisor = payoffs.plan_price(user.type_index, sharing)
        if not paid:
            return (
                "no plan is on sale" if payoffs.lowest_served(sharing) is None else "no plan is worth its price to it"
            )
        price = f"{number(paid / divisor)} for the plan"
    if market.max_bandwidth and usable(band, sharing, market.max_bandwidth) < band:
        return f"{number(user.theta)} × {number(market.max_bandwidth)} MHz, its radio's limit, − {price}"
    return f"{number(user.theta)} × {number(band)} MHz ÷ {users_in_words(sharing)}{whom} − {price}"


OPTIONS = {
    REGISTERED: ("Stay registered", "Deregister"),
    UNREGISTERED: ("Stay unregistered", "Register"),
    OUT: ("Decline the fee", "Pay the fee"),
}


def tip(model: PageModel, alike: Alike) -> str:
    """Plain text, for pointing at one of these users."""
    user = alike.users[0]
    (stay, switch), other = OPTIONS[user.scheme], other_scheme(user.scheme)
    lines = [f"Type {number(user.theta)}" + f", {user.rule}" * (user.rule != "best_response")]
    lines.append(f"{stay}: {number(alike.staying)} ({explained(model, user, user.scheme)})")
    if other is REGISTERED and not model.database.is_open:
        return "\n".join([*lines, "Registration is closed."])
    lines.append(f"{switch}: {number(alike.switching)} ({explained(model, user, other)})")
    return "\n".join([*lines, "It wants to switch." if alike.wants_to_switch else "It stays."])
