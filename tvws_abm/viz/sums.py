"""A user's options: the utility of each, and the sum behind it.

In the paper there are two, staying and switching. Where going without is a choice, there are three.
A *sum* is the arithmetic in words, as in "4 × 30 MHz ÷ 12 users − 5 fee". All amounts come from the model's accounts.
"""

from math import inf
from typing import NamedTuple

from tvws_abm.scenario.traits import FREE_BANDS
from tvws_abm.simulation.episodes.survey import as_in_the_paper
from tvws_abm.simulation.users import FixedUser, SecondaryUser
from tvws_abm.text.words import counted
from tvws_abm.theory.market import OUT, REGISTERED, SHARED, UNREGISTERED, Scheme, other_scheme
from tvws_abm.viz.moment import Alike, has_three_choices
from tvws_abm.viz.offers import group_name
from tvws_abm.viz.svg import number

# For a user in each scheme, the labels of staying and of switching.
_LABELS = {
    REGISTERED: ("Stay registered", "Deregister"),
    UNREGISTERED: ("Stay unregistered", "Register"),
    OUT: ("Decline the fee", "Pay the fee"),
}
_NOTHING = "it pays nothing and gets nothing"
# By rule, why a user goes for the option with the lower utility.
_WHY_AGAINST_ITS_SUMS = {
    "farsighted": "It foresees where the others will end.",
    "logit": "It is noisy, and chance decides.",
    "fixed": "It never compares the schemes.",
}


class Option(NamedTuple):
    label: str
    utility: float | None  # None if the user does not have this option
    sum_in_words: str  # or else why not

    def in_words(self) -> str:
        if self.utility is None:
            return f"{self.label}: {self.sum_in_words}"
        return f"{self.label}: {number(self.utility)} ({self.sum_in_words})"


def two_utilities(user: SecondaryUser, scheme: Scheme) -> tuple[float, float | None]:
    """What a user who is in this scheme expects of staying and, if it can switch, of that."""
    staying = float(user.utility(scheme))
    if not user._own_terms.can_register:
        return staying, None
    if _weighs_the_fee(user, scheme):
        return staying, user.model._accounts.utility_if_all_pay(user)
    return staying, float(user.utility(other_scheme(scheme)))


def two_options(user: SecondaryUser, scheme: Scheme) -> tuple[Option, Option]:
    """Staying and switching, for a user who is in this scheme."""
    stay, switch = _LABELS[scheme]
    staying, switching = two_utilities(user, scheme)
    if _weighs_the_fee(user, scheme):
        unpaid = [other for other in user.model.users if other.scheme is OUT]
        with user.model.database.supposing_paid(unpaid):
            sum_of_switching = _sum_in_words(user, REGISTERED, " who prefer registration")
    else:
        sum_of_switching = _sum_in_words(user, other_scheme(scheme))
    return Option(stay, staying, _sum_in_words(user, scheme)), Option(switch, switching, sum_of_switching)


def three_utilities(user: SecondaryUser) -> tuple[float | None, float | None, float]:
    """What a user expects of registering and of a plan, if those are open to it, and of going without."""
    accounts = user.model._accounts
    plan = accounts.plan(user)
    # What a class with a utility of its own adds to being unregistered, it adds to both ways of being so.
    added = float(user.utility(UNREGISTERED)) - accounts.utility(user, UNREGISTERED)
    return (
        float(user.utility(REGISTERED)) if user._own_terms.can_register else None,
        plan.utility + added if plan.price < inf else None,
        user._own_terms.outside + added,
    )


def three_options(user: SecondaryUser) -> dict[str, Option]:
    """Registering, a plan and going without, by the names that `Deal.choice` has for them."""
    registering, buying, going_without = three_utilities(user)
    of_a_plan = _sum_of_a_plan(user)
    of_going_without = "what it gains elsewhere" if user._own_terms.outside else _NOTHING
    if own := _own_reckoning(user):
        of_a_plan = of_a_plan if buying is None else own
        of_going_without = own
    return {
        "registered": Option("Register", registering, _sum_in_words(user, REGISTERED)),
        "plan": Option("A plan", buying, of_a_plan),
        "neither": Option("Go without", going_without, of_going_without),
    }


def _weighs_the_fee(user: SecondaryUser, scheme: Scheme) -> bool:
    """Whether this is a fixed user who has not paid. It reckons that all who prefer registration will pay."""
    return isinstance(user, FixedUser) and scheme is OUT


def _own_reckoning(user: SecondaryUser) -> str:
    """What stands in place of the sums of a user who has a utility of its own. "" for any other."""
    return "" if as_in_the_paper([user], "utility") else f"as {user.rule} reckons it"


def _sum_in_words(user: SecondaryUser, scheme: Scheme, whom: str = "") -> str:
    """The sum behind a scheme's utility. `whom` describes the users with whom the band is shared."""
    if scheme is REGISTERED and not user._own_terms.can_register:
        return "nothing is free at its site" if user.model.database.is_open else "registration is closed"
    if own := _own_reckoning(user):
        return own
    if scheme is OUT:
        return _NOTHING
    accounts = user.model._accounts
    deal = accounts.deal(user, scheme)
    if scheme is UNREGISTERED:
        is_declined = deal.choice == "neither" and accounts.plan(user).price < inf
        return "no plan is worth its price to it" if is_declined else _sum_of_a_plan(user)
    if deal.price == inf:
        return "registration is not on sale to it"
    return f"{_value_in_words(user, REGISTERED, deal.mhz, whom)} − {number(deal.price)} fee"


def _sum_of_a_plan(user: SecondaryUser) -> str:
    if user._own_terms.is_shut_out:
        return "no shared band is free at its site"
    plan = user.model._accounts.plan(user)
    if plan.price == inf:
        return "no plan is on sale"
    return f"{_value_in_words(user, UNREGISTERED, plan.mhz)} − {number(plan.price)} for the plan"


def _value_in_words(user: SecondaryUser, scheme: Scheme, mhz: float, whom: str = "") -> str:
    """What the user's MHz are worth to it. Only the paper's mechanism has a formula that can be shown."""
    accounts = user.model._accounts
    database = user.model.database
    if not accounts.is_exact:
        return f"{number(mhz)} MHz, worth {number(accounts.ask('value', user, mhz))},"
    if scheme is REGISTERED:
        band = user._own_terms.reserved_band
        sharing = database.m0(user)
    else:
        band = user._own_terms.shared_band
        sharing = database.m1(user)
    if band > sharing * database.radio_limit:
        return f"{number(user.theta)} × {number(mhz)} MHz, its radio's limit,"
    return f"{number(user.theta)} × {number(band)} MHz ÷ {counted(sharing, 'user')}{whom}"


def sums_in_words(user: SecondaryUser) -> str:
    """A user's options, as a line of plain text for each."""
    if not has_three_choices(user.model):
        return "\n".join(option.in_words() for option in two_options(user, user.scheme))
    options = three_options(user)
    held = user.model._accounts.held(user).choice
    options[held] = options[held]._replace(label=f"{options[held].label} (now)")
    return "\n".join(option.in_words() for option in options.values())


def why_against_its_sums(user: SecondaryUser, scheme: Scheme, switches: bool) -> str:
    """Why a user in this scheme goes for the scheme with the lower utility, as plain text. "" if it does not."""
    staying, switching = two_utilities(user, scheme)
    if switching is None:
        return ""
    if number(staying) == number(switching) or switches == (switching > staying):
        return ""
    # The gain is rounded, so that one of exactly `min_gain` is not taken for more.
    if not switches and round(switching - staying, 9) <= user.min_gain:
        return f"It takes a gain of more than {number(user.min_gain)} to move it."
    return _WHY_AGAINST_ITS_SUMS.get(user.rule, f"That is the rule {user.rule}.")


def wish_in_words(alike: Alike) -> str:
    """These users' type and rule, whether they want to switch, and why if their sums do not show it."""
    user = alike.users[0]
    rule = "" if user.rule == "best_response" else f", {user.rule}"
    switches = alike.wants_to_switch and user._own_terms.can_register and bool(user.wants_to_switch())
    if switches:
        wish = "wants to switch"
    elif alike.wants_to_switch:
        wish = "wants to drop its plan" if user._band == SHARED else "wants to take a plan"
    else:
        wish = "stays"
    why = why_against_its_sums(user, user.scheme, switches)
    return f"Type {number(user.theta)}{rule}{terms_in_words(user)}. It {wish}. {why}".rstrip()


def terms_in_words(user: SecondaryUser) -> str:
    """Clauses on the user's group in a price list and on what is free at its site, if those differ between users."""
    episode = user.model.database.episode
    words = ""
    if price_list := episode.regime.price_list:
        words += f", {price_list.by[:60]} {group_name(user.attributes[price_list.by])}"
    if FREE_BANDS in episode.traits.departures:
        terms = user._own_terms
        words += f", with {number(terms.reserved_band + terms.shared_band)} MHz free"
    return words


def user_name(user: SecondaryUser) -> str:
    """The user's number, and its name if it has one, as plain text."""
    if user.name:
        return f"User {user.user_id} ({user.name[:60]})"
    return f"User {user.user_id}"
