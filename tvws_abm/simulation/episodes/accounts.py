"""What each user gets and pays, and what the operator earns. The agents, the logs and the page all ask here."""

from collections import Counter
from collections.abc import Callable, Sequence
from decimal import Decimal
from fractions import Fraction
from functools import cached_property, lru_cache
from math import fsum, inf, isfinite
from numbers import Real
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from tvws_abm.errors import RunError
from tvws_abm.market.deals import Deals
from tvws_abm.market.episode import lowest_buyer
from tvws_abm.market.terms import ROUNDING
from tvws_abm.simulation.episodes.database import Database
from tvws_abm.simulation.mechanism import Mechanism
from tvws_abm.simulation.own.failures import described
from tvws_abm.simulation.users import SecondaryUser
from tvws_abm.text.words import shown
from tvws_abm.theory.market import NO_BAND, OUT, REGISTERED, RESERVED, SHARED, UNREGISTERED, ZERO, Counts, Scheme
from tvws_abm.theory.nash import gain_from_changing_plans
from tvws_abm.theory.payoffs import NOTHING, Payoffs, Profit, Quotient


class Deal(NamedTuple):
    """What a user gets and pays under a scheme."""

    choice: str  # as in users.csv
    mhz: float
    price: float
    utility: float  # the value of those MHz less the price, or else the outside option


NO_PLAN = Deal("plan", 0.0, inf, -inf)


def _going_without(user: SecondaryUser) -> Deal:
    return Deal("neither", 0.0, 0.0, user._own_terms.outside)


class Takings(NamedTuple):
    """The operator's side of Stage II: the plans sold to each type, and its profit."""

    buyers: Counts
    profit: Profit


class Accounts:
    """One episode's accounts, computed by asking the mechanism about each user."""

    is_exact = False  # True only under the paper's mechanism; see `ExactAccounts`

    def __init__(self, mechanism: Mechanism, database: Database, users: Sequence[SecondaryUser]) -> None:
        self.mechanism = mechanism
        self._database = database
        self.users = users
        self.plans_can_change = database.episode.traits.plans_can_change

    def deal(self, user: SecondaryUser, scheme: Scheme) -> Deal:
        """The user's deal under a scheme, if all the others stay put. Unregistered, it gets the better of its two."""
        if scheme is REGISTERED:
            return self._asked(user, REGISTERED)
        plan = NO_PLAN if scheme is OUT else self.plan(user)
        return plan if plan.utility >= user._own_terms.outside else _going_without(user)

    def plan(self, user: SecondaryUser) -> Deal:
        """The plan that is on sale to the user, whether or not that is worth its price. Without one, that is inf."""
        return NO_PLAN if user._own_terms.is_shut_out else self._asked(user, UNREGISTERED)

    def _asked(self, user: SecondaryUser, scheme: Scheme) -> Deal:
        mhz = self.ask("bandwidth", user, scheme)
        price = self.ask("price", user, scheme)
        value = self.ask("value", user, mhz)
        utility = value - price
        for tie in (0.0, user._own_terms.outside):  # so that rounding error cannot stop an indifferent user from buying
            if abs(utility - tie) <= ROUNDING * abs(value):
                utility = tie
        return Deal("registered" if scheme is REGISTERED else "plan", mhz, price, utility)

    def held(self, user: SecondaryUser) -> Deal:
        """The user's deal as things stand. It may hold a plan, or lack one, that it would change in its slot."""
        if not (self.plans_can_change and user.scheme is UNREGISTERED):
            return self.deal(user, user.scheme)
        plan = self.plan(user) if user._band == SHARED else NO_PLAN
        return plan if plan.price < inf else _going_without(user)

    def band_if_unregistered(self, user: SecondaryUser) -> int:
        """Whether the user would take up the shared band. If only buyers do, the mechanism decides who those are."""
        terms = user._own_terms
        would_share = terms.payoffs.would_share(user.type_index, self._database.m1(user))
        if self.plans_can_change and not self.is_exact:
            plan = self.plan(user)
            # Where the offer itself withholds plans, since they would not cover their queries, its rule stands.
            is_withheld = plan.mhz > 0 and plan.price == terms.plan_price(plan.mhz) == inf
            if not is_withheld:
                would_share = plan.utility >= terms.outside
        return SHARED if would_share else NO_BAND

    def would_change_plans(self, user: SecondaryUser) -> bool:
        """Whether this is an unregistered user who would take a plan, or drop the one that it holds."""
        return self.plans_can_change and user._band != RESERVED and user._band != self.band_if_unregistered(user)

    def wants_to_move(self, user: SecondaryUser) -> bool:
        """Whether the user would switch, or take or drop a plan, if it had a slot now."""
        if user._own_terms.can_register and user.wants_to_switch():
            return True
        return self.plans_can_change and self.would_change_plans(user)

    def gain_from_changing_plans(self, user: SecondaryUser) -> Fraction | int:
        if not self.would_change_plans(user):
            return 0
        return Fraction(self.deal(user, UNREGISTERED).utility) - Fraction(self.held(user).utility)

    def hand_out_plans(self) -> None:
        """At slot 0, give a plan to each unregistered user who would buy one with the shared band to itself."""
        unregistered = [user for user in self.users if user.scheme is UNREGISTERED]
        for user in unregistered:
            self._database.move(user, UNREGISTERED, NO_BAND)
        bands = [self.band_if_unregistered(user) for user in unregistered]
        for user, band in zip(unregistered, bands, strict=True):
            self._database.move(user, UNREGISTERED, band)

    def all_deals(self, utilities: Sequence[float], profit: Profit) -> Deals:
        """What all users get and pay as things stand. `utilities` are those that they give themselves."""
        deals = list(map(self.held, self.users))
        return Deals(
            registered=np.array([deal.choice == "registered" for deal in deals], dtype=bool),
            buys=np.array([deal.choice == "plan" for deal in deals], dtype=bool),
            mhz=np.array([deal.mhz for deal in deals]),
            paid=np.array([deal.price for deal in deals]),
            utility=np.array(utilities, dtype=float),
            profit=profit,
        )

    def utility(self, user: SecondaryUser, scheme: Scheme) -> float:
        return self.deal(user, scheme).utility

    def exactly(self, user: SecondaryUser, scheme: Scheme, answer: float) -> Fraction | None:
        """The exact value of the float `answer` that a user gave as its utility, or None if that is not known."""
        return None

    def utility_if_all_pay(self, user: SecondaryUser) -> float:
        """A fixed user's utility from registering, if everybody who prefers registration pays the fee."""
        return self._utilities_if_all_pay[user]

    @cached_property
    def _utilities_if_all_pay(self) -> dict[SecondaryUser, float]:
        preferring = [user for user in self.users if user.scheme is not UNREGISTERED]
        with self._database.supposing_paid([user for user in preferring if user.scheme is OUT]):
            return {user: self.utility(user, REGISTERED) for user in preferring}

    def takings(self) -> Takings:
        """The plans sold and the profit, if Stage II were played now."""
        buyers = [0] * len(self._database.types)
        deals = list(map(self.held, self.users))
        for user, deal in zip(self.users, deals, strict=True):
            if deal.price == inf:
                raise RunError(f"{self.question('price', user)} gave inf as the fee of a user who is registered.")
            if deal.choice == "plan":
                buyers[user.type_index] += 1
        return Takings(tuple(buyers), self.profit(deals))

    def profit(self, deals: Sequence[Deal]) -> Profit:
        """The profit from all users' deals."""
        # Plans are what is left of one sum of all payments, so that the total is rounded only once.
        paid = Fraction(fsum(deal.price for deal in deals))
        fees = Fraction(fsum(deal.price for deal in deals if deal.choice == "registered"))
        payoffs = (user._own_terms.payoffs for user in self.users)
        pairs = zip(payoffs, deals, strict=True)
        support = sum((own.support_for(deal.mhz) for own, deal in pairs if own.has_support), ZERO)
        choices = Counter(deal.choice for deal in deals)
        return self._database.payoffs.profit(fees, paid - fees, support, choices["registered"], choices["plan"])

    def market_welfare(self, deals: Sequence[Deal] = (), profit: Profit | None = None) -> float:
        """The welfare without what users' own utilities add. The deals and the profit may be known already."""
        profit = profit or self.takings().profit
        return fsum([profit.total - profit.support, *(deal.utility for deal in deals or map(self.held, self.users))])

    def lowest_served(self, buyers: Counts) -> Fraction | None:
        """The lowest type that has bought a plan."""
        return lowest_buyer(self._database.subgame.game.market.types, buyers)

    def menu(self, deals: Sequence[Deal]) -> dict[str, list[float]]:
        """For each type, the `queries` in a plan and the mean `price` that its buyers pay, given all users' deals."""
        prices: list[list[float]] = [[] for _ in self._database.types]
        for user, deal in zip(self.users, deals, strict=True):
            if deal.choice == "plan":
                prices[user.type_index].append(deal.price)
        periods = self._database.subgame.game.market.periods
        return {
            "queries": [periods if paid else 0 for paid in prices],
            "price": [fmean(paid) if paid else 0.0 for paid in prices],
        }

    def ask(self, method: str, user: SecondaryUser, argument: Any) -> float:
        """Call one of the mechanism's methods, and return its answer once it is checked."""
        try:
            answer = getattr(self.mechanism, method)(user, argument)
        except RunError:  # from a nested question, whose error already names the method and the user
            raise
        except (Exception, SystemExit) as error:
            raise RunError(f"{self.question(method, user)} failed: {described(error)}") from error
        if type(answer) is not float:
            answer = _as_float(answer)
        is_allowed, wanted = _ALLOWED[method]
        if not (isinstance(answer, float) and is_allowed(answer)):
            raise RunError(f"{self.question(method, user)} gave {shown(answer)}. It must return {wanted}.")
        return answer

    def question(self, method: str, user: SecondaryUser) -> str:
        """The words by which an error names a call of the mechanism."""
        name = f" ({user.name[:60]})" if user.name else ""
        return f"{type(self.mechanism).__name__}.{method}() for user {user.user_id}{name}, of type {user.theta:g},"


# For each method of a mechanism: the test that its answer must pass, and that test in words.
_ALLOWED: dict[str, tuple[Callable[[float], bool], str]] = {
    "bandwidth": (lambda mhz: 0 <= mhz < inf, "a finite number of MHz, at least 0"),
    "price": (lambda price: price >= 0, "a price of at least 0, or math.inf where nothing is on sale"),
    "value": (isfinite, "a finite number"),
}


def _as_float(answer: object) -> object:
    """Convert any kind of real number to a float. Anything else is returned for `Accounts.ask` to refuse."""
    if isinstance(answer, np.ndarray) and not answer.ndim:
        answer = answer.item()
    if isinstance(answer, Real | Decimal):
        return float(answer)
    return answer


class ExactAccounts(Accounts):
    """The accounts under the paper's mechanism, in whole numbers. Each float is the nearest to the true amount."""

    is_exact = True

    def deal(self, user: SecondaryUser, scheme: Scheme) -> Deal:
        if scheme is UNREGISTERED:
            return self._deal_in(self.band_if_unregistered(user), user)
        return self._deal_in(RESERVED if scheme is REGISTERED else NO_BAND, user)

    def held(self, user: SecondaryUser) -> Deal:
        return self._deal_in(user._band, user)

    def _deal_in(self, band: int, user: SecondaryUser) -> Deal:
        users = self._database.m0(user) if band == RESERVED else self._database.m1(user)
        return _exact_deal(user._own_terms.payoffs, user.type_index, band, users)

    def gain_from_changing_plans(self, user: SecondaryUser) -> Fraction | int:
        return gain_from_changing_plans(self._database.situation(user)) if self.would_change_plans(user) else 0

    def utility(self, user: SecondaryUser, scheme: Scheme) -> float:
        payoffs = user._own_terms.payoffs
        if scheme is REGISTERED:
            band, fee, divisor = payoffs.registration(self._database.m0(user))
            return (payoffs.types[user.type_index] * band - fee) / divisor
        if scheme is UNREGISTERED:
            band, price, divisor = payoffs.plan_surplus(self._database.m1(user))
            surplus = (payoffs.types[user.type_index] * band - price) / divisor
            outside = user._own_terms.outside
            return surplus if surplus > outside else outside  # nobody has to buy a plan
        return 0.0

    def exactly(self, user: SecondaryUser, scheme: Scheme, answer: float) -> Fraction | None:
        numerator, divisor = self._quotient(user, scheme)
        if numerator / divisor != answer:  # the user's class has a utility of its own
            return None
        return Fraction(numerator, divisor)

    def _quotient(self, user: SecondaryUser, scheme: Scheme) -> Quotient:
        """The user's utility under a scheme, as a numerator and a divisor."""
        if scheme is REGISTERED:
            return user._own_terms.payoffs.registered_utility(user.type_index, self._database.m0(user))
        if scheme is UNREGISTERED:
            return user._own_terms.payoffs.unregistered_utility(user.type_index, self._database.m1(user))
        return NOTHING

    def utility_if_all_pay(self, user: SecondaryUser) -> float:
        payoffs = self._database.payoffs
        numerator, divisor = payoffs.registered_utility(user.type_index, payoffs.game.expected_mu0)
        return numerator / divisor

    def takings(self) -> Takings:
        database = self._database
        if database.episode.traits.is_papers_market:  # the counts by type determine the outcome
            outcome = database.payoffs.outcome(tuple(database.registered))
        else:
            outcome = database.payoffs.outcome_among(Counter(map(database.situation, self.users)))
        return Takings(outcome.buyers, outcome.profit)

    def lowest_served(self, buyers: Counts) -> Fraction | None:
        """The lowest type that the menu serves. Without a common menu, the lowest type that has bought a plan."""
        if not self._database.episode.has_one_menu:
            return super().lowest_served(buyers)
        return self._database.payoffs.lowest_served(self._database.sharing_near[0])

    def menu(self, deals: Sequence[Deal]) -> dict[str, list[float]]:
        """The plan meant for each type. Without a common menu, give what buyers paid on average."""
        if not self._database.episode.has_one_menu:
            return super().menu(deals)
        return self._database.payoffs.menu(self._database.sharing_near[0])


@lru_cache(maxsize=1024)  # in a large market, many users are alike
def _exact_deal(payoffs: Payoffs, type_index: int, band: int, users_in_it: int) -> Deal:
    mhz, price, utility, divisor = payoffs.deal(type_index, band, users_in_it, users_in_it)
    choice = "plan" if mhz else "neither"
    return Deal("registered" if band == RESERVED else choice, mhz, price / divisor, utility / divisor)


def accounts_for(mechanism: Mechanism, database: Database, users: Sequence[SecondaryUser]) -> Accounts:
    """Exact accounts under the paper's mechanism, and otherwise accounts that ask the mechanism."""
    if database.episode.traits.has_papers_mechanism:
        return ExactAccounts(mechanism, database, users)
    return Accounts(mechanism, database, users)
