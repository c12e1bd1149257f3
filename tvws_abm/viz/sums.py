"""A user's two options, staying and switching: the utility of each, and the sum behind it.

A *sum* is the arithmetic in words, as in "4 × 30 MHz ÷ 12 users − 5 fee". All amounts come from the model's accounts.
"""

from math import inf
from typing import NamedTuple

from tvws_abm.scenario.traits import FREE_BANDS
from tvws_abm.simulation.episodes.survey import as_in_the_paper
from tvws_abm.simulation.users import FixedUser, SecondaryUser
from tvws_abm.text.words import counted
from tvws_abm.theory.market import OUT, REGISTERED, UNREGISTERED, Scheme, other_scheme
from tvws_abm.viz.moment import Alike
from tvws_abm.viz.svg import number

# For a user in each scheme, the labels of staying and of switching.
_LABELS = {
    REGISTERED: ("Stay registered", "Deregister"),
    UNREGISTERED: ("Stay unregistered", "Register"),
    OUT: ("Decline the fee", "Pay the fee"),
}
# By rule, why a user goes for the option with the lower utility.
_WHY_AGAINST_ITS_SUMS = {
    "farsighted": "It foresees where the others will end.",
    "logit": "It is noisy, and chance decides.",
    "fixed": "It never compares the schemes.",
}


class Option(NamedTuple):
    label: str
    utility: float
    sum_in_words: str

    def in_words(self) -> str:
        return f"{self.label}: {number(self.utility)} ({self.sum_in_words})"


def utilities(user: SecondaryUser, scheme: Scheme) -> tuple[float, float]:
    """What a user who is in this scheme expects of staying, and of switching."""
    staying = float(user.utility(scheme))
    if _weighs_the_fee(user, scheme):
        return staying, user.model._accounts.utility_if_all_pay(user)
    return staying, float(user.utility(other_scheme(scheme)))


def options(user: SecondaryUser, scheme: Scheme) -> tuple[Option, Option]:
    """Staying and switching, for a user who is in this scheme."""
    stay, switch = _LABELS[scheme]
    staying, switching = utilities(user, scheme)
    if _weighs_the_fee(user, scheme):
        unpaid = [other for other in user.model.users if other.scheme is OUT]
        with user.model.database.supposing_paid(unpaid):
            sum_of_switching = _sum_in_words(user, REGISTERED, " who prefer registration")
    else:
        sum_of_switching = _sum_in_words(user, other_scheme(scheme))
    return Option(stay, staying, _sum_in_words(user, scheme)), Option(switch, switching, sum_of_switching)


def _weighs_the_fee(user: SecondaryUser, scheme: Scheme) -> bool:
    """Whether this is a fixed user who has not paid. It reckons that all who prefer registration will pay."""
    return isinstance(user, FixedUser) and scheme is OUT


def _sum_in_words(user: SecondaryUser, scheme: Scheme, whom: str = "") -> str:
    """The sum behind a utility. `whom` describes the users with whom the band is shared."""
    if not as_in_the_paper([user], "utility"):
        return f"as {user.rule} reckons it"
    if scheme is OUT:
        return "it pays nothing and gets nothing"
    if scheme is UNREGISTERED and user._own_terms.is_shut_out:
        return "no shared band is free at its site"
    accounts = user.model._accounts
    deal = accounts.deal(user, scheme)
    if deal.choice == "neither":
        is_on_sale = accounts.ask("price", user, scheme) < inf
        return "no plan is worth its price to it" if is_on_sale else "no plan is on sale"
    if deal.price == inf:
        return "registration is not on sale to it"
    purpose = "fee" if scheme is REGISTERED else "for the plan"
    return f"{_value_in_words(user, scheme, deal.mhz, whom)} − {number(deal.price)} {purpose}"


def _value_in_words(user: SecondaryUser, scheme: Scheme, mhz: float, whom: str) -> str:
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
    """Both of a user's options, as two lines of plain text."""
    staying, switching = options(user, user.scheme)
    if user.scheme is not REGISTERED and not user.model.database.is_open:
        return f"{staying.in_words()}\nRegistration is closed."
    if not user._own_terms.can_register:
        return f"{staying.in_words()}\nIt cannot register, since nothing is free at its site."
    return f"{staying.in_words()}\n{switching.in_words()}"


def why_against_its_sums(user: SecondaryUser, scheme: Scheme, switches: bool) -> str:
    """Why a user in this scheme goes for the lower of its two utilities, as plain text. "" if it does not."""
    if not user._own_terms.can_register:
        return ""
    staying, switching = utilities(user, scheme)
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
    wish = "wants to switch" if alike.wants_to_switch else "stays"
    why = why_against_its_sums(user, user.scheme, alike.wants_to_switch)
    return f"Type {number(user.theta)}{rule}{terms_in_words(user)}. It {wish}. {why}".rstrip()


def terms_in_words(user: SecondaryUser) -> str:
    """Clauses on the user's group in a price list and on what is free at its site, if those differ between users."""
    episode = user.model.database.episode
    words = ""
    if price_list := episode.regime.price_list:
        group = user.attributes[price_list.by]
        name = "unknown" if group in (None, "") else str(group)
        words += f", {price_list.by[:60]} {name[:60]}"
    if FREE_BANDS in episode.traits.departures:
        terms = user._own_terms
        words += f", with {number(terms.reserved_band + terms.shared_band)} MHz free"
    return words


def user_name(user: SecondaryUser) -> str:
    """The user's number, and its name if it has one, as plain text."""
    if user.name:
        return f"User {user.user_id} ({user.name[:60]})"
    return f"User {user.user_id}"
