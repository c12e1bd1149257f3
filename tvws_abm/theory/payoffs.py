"""Who gets what at one pair of prices: the paper's utilities in whole numbers. `Mechanism` has them in plain floats.

Every amount is a quotient of two whole numbers. `Fraction(*amount)` is exact, and `amount[0] / amount[1]` is the
nearest float. Rounding keeps order, so two such floats that differ are in the right order.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from math import inf, lcm
from operator import mul
from typing import NamedTuple

from tvws_abm.theory.game import Game
from tvws_abm.theory.market import RESERVED, SHARED, ZERO, Counts, Prices, usable

Quotient = tuple[int, int]  # numerator and divisor
NOTHING = (0, 1)
# (band, price, divisor): a user of scaled type θ gets (θ·band − price) / divisor from a share of a band.
Share = tuple[int, int, int]
NO_SHARE = (0, 0, 1)
MOST_KEPT = 1000  # shares in one cache
# (MHz, price, utility, divisor): what a user gets, pays and is left with. The divisor is that of the money.
ExactDeal = tuple[float, int, int, int]
# All that decides a strategic user's deal and its choice: the payoffs at its terms, its type index, its band, its m0
# and its m1.
Situation = tuple["Payoffs", int, int, int, int]


class OwnTerms(NamedTuple):
    """How some users' terms differ from the paper's."""

    free: Fraction | None = None  # the MHz that are free at their sites, if that is not the whole band
    only_buyers_share: bool = False
    plan_price: Fraction | None = None  # a flat price, in place of the menu
    outside: Fraction = ZERO  # what each gains if it goes without
    support: Fraction = ZERO  # what the operator gets from the public for each that is served


AS_IN_THE_PAPER = OwnTerms()


@dataclass(frozen=True)
class Profit:
    """The operator's utility in an episode, by its parts: three incomes, and then four costs."""

    fees: Fraction
    plans: Fraction
    support: Fraction
    reserving: Fraction
    queries: Fraction
    customers: Fraction
    fixed: Fraction

    @cached_property
    def total(self) -> Fraction:
        return self.fees + self.plans + self.support - self.reserving - self.queries - self.customers - self.fixed


class Outcome(NamedTuple):
    """Who has registered or bought a plan at the end of an episode, by type, and the utilities that result."""

    registered: Counts
    buyers: Counts
    mu1: int
    profit: Profit
    user_utility: Fraction  # the sum over all users

    @property
    def operator_utility(self) -> Fraction:
        return self.profit.total

    @property
    def welfare(self) -> Fraction:
        """The support is left out, since the public pays it."""
        return self.operator_utility + self.user_utility - self.profit.support


def _kept(cache: dict[int, Share], users: int, share: Share) -> Share:
    """Put one user's share of a band into a cache, by the number of users in that band, and return it."""
    if len(cache) > MOST_KEPT:
        cache.clear()
    cache[users] = share
    return share


class Payoffs:
    """The utilities of the users and the operator at one pair of prices, scaled to whole numbers.

    For example, take the types 0.5 and 2, B = 60, B_R = 6 and r = 1.25. The scaled types are 1 and 4, bandwidth counts
    in quarters and money in eighths. One of two registrants, of type 2, then gets (4·24 − 10·2) / (8·2) = 4.75.
    """

    def __init__(self, game: Game, prices: Prices, own: OwnTerms = AS_IN_THE_PAPER) -> None:
        market = game.market
        scale = game.rule.scale
        self.game = game
        self.prices = prices
        self.own = own
        self.types = game.rule.scaled_types
        limit = market.bandwidth if market.max_bandwidth is None else market.max_bandwidth
        free = market.bandwidth if own.free is None else own.free
        self.has_support = bool(own.support)
        money = prices.fee, market.plan_cost, own.plan_price or ZERO, own.outside
        ratios = [each.as_integer_ratio() for each in (prices.reserved, free, limit, market.bandwidth, *money)]
        per_mhz = lcm(*[divisor for _, divisor in ratios])
        reserved, free_scaled, limit_scaled, whole, *amounts = [top * (per_mhz // divisor) for top, divisor in ratios]
        self._reserved = min(reserved, free_scaled)
        self._shared = free_scaled - self._reserved
        self._limit = limit_scaled if limit_scaled < whole else None
        self._fee, self._plan_cost, self._flat, self._outside = [amount * scale for amount in amounts]
        self._per_mhz = per_mhz  # scaled units in one MHz
        self._per_money = per_mhz * scale  # scaled units in one unit of money
        self.can_register = self._reserved > 0
        self._registrations: dict[int, Share] = {}  # by μ0
        self._plan_surpluses: dict[int, Share] = {}  # by μ1
        self._payers = game.rule.payers
        self._prices_by_type = market.complete
        # The type indexes that can be the cutoff, and then T for no plans. As μ1 grows, the cutoff moves up this list:
        # `_unserved_from` has the μ1 at which each of those types is no longer served.
        if own.plan_price is None:
            self._cutoffs = [*game.rule.type_indexes, len(self.types)]
            self._unserved_from = [
                self._first_unserved_mu1(worth.numerator * scale, worth.denominator) for worth in game.rule.worth
            ]
        else:  # such a plan is on sale to all types, wherever a band is left for it
            self._cutoffs = [0, len(self.types)]
            self._unserved_from = [inf if self._shared else 0]
        # At a price for each MHz, and with nothing to gain elsewhere, the number of sharers changes nobody's mind.
        self.plans_depend_on_m1 = own.plan_price is not None or self._outside > 0
        self._first_sharer = self._cutoffs[0] if own.only_buyers_share else 0
        if not self._shared:
            self._first_sharer = len(self.types)

    @property
    def reserved_band(self) -> float:
        """The MHz of B_R that are free at these users' sites."""
        return self._reserved / self._per_mhz

    @property
    def shared_band(self) -> float:
        return self._shared / self._per_mhz

    @cached_property
    def reserving_cost(self) -> Fraction:
        return self.game.market.cost(self.prices.reserved)

    def _first_unserved_mu1(self, worth: int, divisor: int) -> float:
        """The least μ1 at which (worth / divisor)·min(W/μ1, c) no longer exceeds ε1·M. It may be infinite."""
        if worth * usable(self._shared, 1, self._limit) <= divisor * self._plan_cost:
            return 0
        if not self._plan_cost:
            return inf
        return -(-worth * self._shared // (divisor * self._plan_cost))  # rounded up

    def cutoff(self, mu1: int) -> int:
        """The index of the lowest type that buys a plan; T if none does."""
        if not mu1:
            return self._cutoffs[-1]
        return self._cutoffs[bisect_right(self._unserved_from, mu1)]

    def registration(self, mu0: int) -> Share:
        """A registered user's utility, θ·min(B_R/μ0, c) − r."""
        if mu0 in self._registrations:
            return self._registrations[mu0]
        share = usable(self._reserved, mu0, self._limit), self._fee * mu0, self._per_money * mu0
        return _kept(self._registrations, mu0, share)

    def plan(self, mu1: int, buyer: int | None = None) -> Share:
        """A buyer's utility, θ·min(W/μ1, c) − p, or NO_SHARE if no type is served.

        p is a flat price, or else the plan's whole worth to the cutoff type, or to the type with the index `buyer`.
        """
        cutoff = self.cutoff(mu1)
        if cutoff == len(self.types):
            return NO_SHARE
        band = usable(self._shared, mu1, self._limit)
        payer = self._payers[cutoff] if buyer is None else self.types[buyer]
        price = payer * band if self.own.plan_price is None else self._flat * mu1
        return band, price, self._per_money * mu1

    def plan_surplus(self, mu1: int) -> Share:
        """What a buyer keeps of a plan's worth, which is nothing under complete information.

        A user for whom the amount is negative does not buy.
        """
        if mu1 in self._plan_surpluses:
            return self._plan_surpluses[mu1]
        return _kept(self._plan_surpluses, mu1, NO_SHARE if self._prices_by_type else self.plan(mu1))

    def registered_utility(self, type_index: int, mu0: int) -> Quotient:
        band, fee, divisor = self.registration(mu0)
        return self.types[type_index] * band - fee, divisor

    def unregistered_utility(self, type_index: int, mu1: int) -> Quotient:
        """The better of a plan and of going without."""
        band, price, divisor = self.plan_surplus(mu1)
        surplus = self.types[type_index] * band - price
        if surplus * self._per_money > self._outside * divisor:
            return surplus, divisor
        return self._outside, self._per_money

    def would_share(self, type_index: int, m1: int) -> bool:
        """Whether an unregistered user takes up the shared band. If only buyers do, a plan wins a tie."""
        if type_index < self._first_sharer:
            return False
        if not self.plans_depend_on_m1:
            return True
        band, price, divisor = self.plan_surplus(m1)
        return (self.types[type_index] * band - price) * self._per_money >= self._outside * divisor

    @cached_property
    def first_sharer(self) -> int:
        """The lowest type index that would take up the shared band if it had that to itself, or T."""
        if not self.plans_depend_on_m1:
            return self._first_sharer
        return bisect_left(range(len(self.types)), True, key=lambda type_index: self.would_share(type_index, 1))

    def deal(self, type_index: int, band: int, m0: int, m1: int) -> ExactDeal:
        """The deal in Stage II of a user who is in this band. One who goes without gets no MHz."""
        if band == RESERVED:
            width, price, divisor = self.registration(m0)
        elif band != SHARED or type_index < self.cutoff(m1):
            return 0.0, 0, self._outside, self._per_money
        elif self._prices_by_type:
            width, price, divisor = self.plan(m1, buyer=type_index)
        else:
            width, price, divisor = self.plan_surplus(m1)
        return width * self.game.rule.scale / divisor, price, self.types[type_index] * width - price, divisor

    def plan_price(self, type_index: int, mu1: int) -> Quotient:
        """What a user of this type pays for its plan, or 0 if it buys none."""
        if type_index < self.cutoff(mu1):
            return NOTHING
        buyer = type_index if self._prices_by_type else None
        _, price, divisor = self.plan(mu1, buyer)
        return price, divisor

    def support_for(self, mhz: float) -> Fraction:
        """What the public pays the operator for a user who gets these MHz."""
        return self.own.support if mhz > self.game.market.unserved_up_to else ZERO

    def profit(self, fees: Fraction, plans: Fraction, support: Fraction, mu0: int, buyers: int) -> Profit:
        """The profit from these incomes, if so many users register and so many buy a plan."""
        market = self.game.market
        queries = buyers * market.plan_cost
        customers = (mu0 + buyers) * market.customer_cost
        return Profit(fees, plans, support, self.reserving_cost, queries, customers, market.fixed_cost)

    def _sums(self, mu0: int, registered_types: int, mu1: int, buyers: int, buyer_types: int) -> tuple[int, ...]:
        """What is paid in fees, what is paid for plans, and all users' utility, and then the divisor of all three.

        `registered_types` is the sum of the registered users' scaled types, and `buyer_types` that of the buyers'.
        """
        # The two bands' amounts are over the divisors μ0 and μ1, so each is multiplied by the other's to add them.
        m0 = mu0 or 1
        m1 = mu1 or 1
        reserved, fee, _ = self.registration(m0)
        shared, price, _ = self.plan(mu1)
        fees = mu0 * fee * m1
        plans = (buyer_types * shared if self._prices_by_type else buyers * price) * m0
        worth = registered_types * reserved * m1 + buyer_types * shared * m0
        return fees, plans, worth - fees - plans, self._per_money * m0 * m1

    def totals(self, mu0: int, registered_types: int, mu1: int, buyers: int, buyer_types: int) -> list[Quotient]:
        """The profit and all users' utility in the paper's market, for a log in which fractions would be too slow."""
        fees, plans, utility, divisor = self._sums(mu0, registered_types, mu1, buyers, buyer_types)
        queries = buyers * self._plan_cost * (divisor // self._per_money)
        cost, cost_divisor = self.reserving_cost.as_integer_ratio()
        return [((fees + plans - queries) * cost_divisor - cost * divisor, divisor * cost_divisor), (utility, divisor)]

    def outcome(self, registered: Counts) -> Outcome:
        """Play Stage II in the paper's market, given who registered."""
        unregistered = self.game.unregistered(registered)
        mu1 = sum(unregistered)
        cutoff = self.cutoff(mu1)
        buyers = (0,) * cutoff + unregistered[cutoff:]
        registered_types = sum(map(mul, registered, self.types))
        buyer_types = sum(map(mul, buyers, self.types))
        fees, plans, utility, divisor = self._sums(sum(registered), registered_types, mu1, sum(buyers), buyer_types)
        profit = self.profit(Fraction(fees, divisor), Fraction(plans, divisor), ZERO, sum(registered), sum(buyers))
        return Outcome(registered, buyers, mu1, profit, Fraction(utility, divisor))

    def outcome_among(self, situations: Mapping[Situation, int]) -> Outcome:
        """Play Stage II under incomplete information, given how many strategic users are in each situation."""
        registered = [0] * len(self.types)
        buyers = [0] * len(self.types)
        # Sums of numerators, by their divisor.
        fees: defaultdict[int, int] = defaultdict(int)
        plans: defaultdict[int, int] = defaultdict(int)
        utilities: defaultdict[int, int] = defaultdict(int)
        supports: defaultdict[int, int] = defaultdict(int)
        for (payoffs, type_index, band, m0, m1), users in situations.items():
            mhz, price, utility, divisor = payoffs.deal(type_index, band, m0, m1)
            utilities[divisor] += users * utility
            if band == RESERVED:
                registered[type_index] += users
                fees[divisor] += users * price
            elif mhz:
                buyers[type_index] += users
                plans[divisor] += users * price
            if payoffs.has_support:
                support = payoffs.support_for(mhz)
                supports[support.denominator] += users * support.numerator
        profit = self.profit(_sum_of(fees), _sum_of(plans), _sum_of(supports), sum(registered), sum(buyers))
        mu1 = self.game.size - sum(registered)
        return Outcome(tuple(registered), tuple(buyers), mu1, profit, _sum_of(utilities))

    def menu(self, mu1: int) -> dict[str, list[float]]:
        """The `queries` and the `price` of the plan meant for each type."""
        prices = [self.plan_price(type_index, mu1) for type_index in range(len(self.types))]
        return {
            "queries": [self.game.market.periods if price else 0 for price, _ in prices],
            "price": [price / divisor for price, divisor in prices],
        }

    def lowest_served(self, mu1: int) -> Fraction | None:
        """The lowest θ that buys a plan, or None if none does."""
        cutoff = self.cutoff(mu1)
        return self.game.market.types[cutoff] if cutoff < len(self.types) else None

    def fixed_user_pays(self, type_index: int) -> bool:
        """Whether a fixed user who prefers registration pays the fee. It assumes that all μ0* such users register."""
        expected = self.game.expected_mu0
        if self._reserved <= 0 or expected <= 0:
            return False
        utility, _ = self.registered_utility(type_index, expected)
        return utility >= 0

    def fixed_registrations(self) -> Counts:
        """The fixed users who register, by type."""
        preferring = enumerate(self.game.preferring)
        return tuple(users if self.fixed_user_pays(type_index) else 0 for type_index, users in preferring)


def _sum_of(numerators: Mapping[int, int]) -> Fraction:
    """The sum of some quotients, given as numerators by their divisor."""
    common = lcm(*numerators)
    return Fraction(sum(numerator * (common // divisor) for divisor, numerator in numerators.items()), common)
