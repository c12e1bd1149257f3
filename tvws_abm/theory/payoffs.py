"""Who gets what at one pair of prices: the paper's utilities in whole numbers. `Mechanism` has them in plain floats.

Every amount is a quotient of two whole numbers. `Fraction(*amount)` is exact, and `amount[0] / amount[1]` is the
nearest float. Rounding keeps order, so two such floats that differ are in the right order.
"""

from bisect import bisect_right
from fractions import Fraction
from math import inf
from operator import mul
from typing import NamedTuple

from tvws_abm.theory.exact import whole_numbers
from tvws_abm.theory.game import Game
from tvws_abm.theory.market import Counts, Prices, usable

Quotient = tuple[int, int]
NOTHING = (0, 1)
# (band, price, divisor): a user of scaled type θ gets (θ·band − price) / divisor from a share of a band.
Share = tuple[int, int, int]
NO_SHARE = (0, 0, 1)


class Outcome(NamedTuple):
    """The end of an episode."""

    registered: Counts
    buyers: Counts
    mu1: int
    operator_utility: Fraction
    user_utility: Fraction  # of all users together

    @property
    def welfare(self) -> Fraction:
        return self.operator_utility + self.user_utility


class Payoffs:
    """With the types 0.5 and 2, B = 60, B_R = 6 and r = 1.25, the scaled types are 1 and 4, bandwidth counts in
    halves and money in quarters. One of two registrants, of type 2, then gets (4·12 − 5·2) / (4·2) = 4.75.
    """

    def __init__(self, game: Game, prices: Prices) -> None:
        market, scale = game.market, game.rule.scale
        self.game, self.prices, self.types = game, prices, game.rule.scaled_types
        limit = market.bandwidth if market.max_bandwidth is None else market.max_bandwidth
        widths = prices.reserved, market.bandwidth - prices.reserved, limit
        scaled, per_mhz = whole_numbers([*widths, prices.fee * scale, market.plan_cost * scale])
        self._reserved, self._shared, limit_scaled, self._fee, self._plan_cost = scaled
        self._limit = limit_scaled if limit < market.bandwidth else None
        self._per_mhz = per_mhz
        self._per_money = per_mhz * scale
        self.reserving_cost = market.cost(prices.reserved)
        self._payers = game.rule.payers
        self._personal = market.complete
        self._cutoffs = [*game.rule.type_indexes, len(self.types)]
        self._unserved_from = [self._too_many(worth.numerator * scale, worth.denominator) for worth in game.rule.worth]

    def _too_many(self, worth: int, divisor: int) -> float:
        """The least μ1 at which worth·min(W/μ1, c) no longer exceeds ε1·M."""
        if worth * usable(self._shared, 1, self._limit) <= divisor * self._plan_cost:
            return 0
        return -(-worth * self._shared // (divisor * self._plan_cost)) if self._plan_cost else inf

    def cutoff(self, mu1: int) -> int:
        """The index of the lowest type that buys a plan; T if none does."""
        return self._cutoffs[bisect_right(self._unserved_from, mu1) if mu1 else -1]

    def registration(self, mu0: int) -> Share:
        """θ·min(B_R/μ0, c) − r."""
        return usable(self._reserved, mu0, self._limit), self._fee * mu0, self._per_money * mu0

    def plan(self, mu1: int, buyer: int | None = None) -> Share:
        """θ·min(W/μ1, c) − p. The price is its whole worth at the cutoff or, if known, to its buyer."""
        cutoff = self.cutoff(mu1)
        if cutoff == len(self.types):
            return NO_SHARE
        band = usable(self._shared, mu1, self._limit)
        payer = self._payers[cutoff] if buyer is None else self.types[buyer]
        return band, payer * band, self._per_money * mu1

    def registered_mhz(self, mu0: int) -> float:
        return float(usable(self._reserved, mu0, self._limit) / (self._per_mhz * mu0))

    def plan_mhz(self, mu1: int) -> float:
        return float(usable(self._shared, mu1, self._limit) / (self._per_mhz * mu1))

    def plan_surplus(self, mu1: int) -> Share:
        """What buyers keep of that: nothing under complete information. Those to whom it is negative do not buy."""
        return NO_SHARE if self._personal else self.plan(mu1)

    def registered_utility(self, type_index: int, mu0: int) -> Quotient:
        band, fee, divisor = self.registration(mu0)
        return self.types[type_index] * band - fee, divisor

    def unregistered_utility(self, type_index: int, mu1: int) -> Quotient:
        band, price, divisor = self.plan_surplus(mu1)
        return max(self.types[type_index] * band - price, 0), divisor

    def plan_price(self, type_index: int, mu1: int) -> Quotient:
        """0 for a type that buys none."""
        if type_index < self.cutoff(mu1):
            return NOTHING
        return self.plan(mu1, type_index if self._personal else None)[1:]

    def totals(self, mu0: int, registered_types: int, mu1: int, buyers: int, buyer_types: int) -> list[Quotient]:
        """The operator's utility, and the sum of all users' utilities. `…_types` are sums of scaled types."""
        m0, m1 = mu0 or 1, mu1 or 1
        (reserved, fee, _), (shared, price, _) = self.registration(m0), self.plan(mu1)
        plans_paid = buyer_types * shared if self._personal else buyers * price
        paid = mu0 * fee * m1 + plans_paid * m0
        worth = registered_types * reserved * m1 + buyer_types * shared * m0
        divisor, (cost, cost_divisor) = self._per_money * m0 * m1, self.reserving_cost.as_integer_ratio()
        margin = paid - buyers * self._plan_cost * m0 * m1
        return [(margin * cost_divisor - cost * divisor, divisor * cost_divisor), (worth - paid, divisor)]

    def settle(self, registered: Counts) -> Outcome:
        """Play Stage II, given who registered."""
        unregistered = self.game.unregistered(registered)
        mu1 = sum(unregistered)
        cutoff = self.cutoff(mu1)
        buyers = (0,) * cutoff + unregistered[cutoff:]
        operator, users = self.totals(
            sum(registered), sum(map(mul, registered, self.types)), mu1, sum(buyers), sum(map(mul, buyers, self.types))
        )
        return Outcome(registered, buyers, mu1, Fraction(*operator), Fraction(*users))

    def menu(self, mu1: int) -> dict[str, list[float]]:
        """The `queries` and the `price` of the plan meant for each type."""
        prices = [self.plan_price(type_index, mu1) for type_index in range(len(self.types))]
        return {
            "queries": [self.game.market.periods if price else 0 for price, _ in prices],
            "price": [price / divisor for price, divisor in prices],
        }

    def lowest_served(self, mu1: int) -> Fraction | None:
        cutoff = self.cutoff(mu1)
        return self.game.market.types[cutoff] if cutoff < len(self.types) else None

    def fixed_user_pays(self, type_index: int) -> bool:
        """A fixed user pays if the fee would be worth it with all μ0* who prefer registration registered."""
        expected = self.game.expected_mu0
        return self._reserved > 0 and expected > 0 and self.registered_utility(type_index, expected)[0] >= 0

    def fixed_registrations(self) -> Counts:
        return tuple(n if self.fixed_user_pays(at) else 0 for at, n in enumerate(self.game.preferring))
