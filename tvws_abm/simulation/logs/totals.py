"""The figures of the slot log. Where they can be, they are kept as running totals, so that a slot costs little."""

from collections import Counter
from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import lru_cache
from math import inf, nan
from operator import mul

import numpy as np

from tvws_abm import limits
from tvws_abm.market.terms import Terms
from tvws_abm.simulation.episodes.accounts import Accounts
from tvws_abm.simulation.episodes.database import Database
from tvws_abm.simulation.episodes.survey import as_in_the_paper, built_in
from tvws_abm.simulation.users import SecondaryUser
from tvws_abm.theory.market import OUT, REGISTERED, RESERVED, SHARED, ZERO, Scheme
from tvws_abm.theory.nash import best_band
from tvws_abm.theory.payoffs import Payoffs


class Totals:
    """One episode's figures for the slot log.

    Running totals are kept under the paper's mechanism, unless a switch concerns too many neighbors. They give the
    profit and, if the users are the paper's too, the users' figures. For the rest each user is asked, but only in a
    market of up to `ASKED_EACH_SLOT` users.
    """

    def __init__(self, users: Sequence[SecondaryUser], database: Database, accounts: Accounts) -> None:
        self.database = database
        self._users = users
        self._accounts = accounts
        self._running: PapersTotals | GroupTotals | None = None
        if database.episode.traits.is_papers_market:
            self._running = PapersTotals(database)
        elif accounts.is_exact and GroupTotals.is_quick(database):
            self._running = GroupTotals(users, database)
        if self._running:
            database.on_move = self._running.record
        self._can_ask = len(users) <= limits.ASKED_EACH_SLOT
        self.note_users_rules()

    def note_users_rules(self) -> None:
        """Note whether the users still have the paper's utility and rule. If not, they must be asked."""
        users = self._users
        are_papers = as_in_the_paper(users)
        self._has_papers_utility = are_papers or as_in_the_paper(users, "utility")
        # Only a caller's code may change its mind between two switches.
        self._answers_last = self._accounts.is_exact and (are_papers or built_in(users))
        self._wanting_at: dict[int, int] = {}  # the last count of users who want to switch, by the updates until then
        is_reluctant = any(user.min_gain for user in users)
        has_papers_rule = are_papers or as_in_the_paper(users, "utility", "wants_to_switch")
        self._has_papers_moves = has_papers_rule and not is_reluctant

    def utilities(self) -> tuple[float, float]:
        """The operator's and the mean user's utility if Stage II were played now, or NaN if too many must be asked."""
        if not self._running:
            return self._asked_profit(), self._asked_mean_utility()
        if self._has_papers_utility:
            return self._running.utilities()
        profit, _ = self._running.utilities()
        return profit, self._asked_mean_utility()

    def _asked_profit(self) -> float:
        if not self._can_ask:
            return nan
        deals = list(map(self._accounts.held, self._users))
        if any(deal.price == inf for deal in deals):  # a coin flip has registered a user whom the mechanism bars
            return nan
        return float(self._accounts.profit(deals).total)

    def _asked_mean_utility(self) -> float:
        if not self._can_ask:
            return nan
        total = sum(float(user.utility(user.scheme)) for user in self._users)
        if self._accounts.plans_can_change:
            total -= float(sum(map(self._accounts.gain_from_changing_plans, self._users)))
        return total / max(len(self._users), 1)

    def want_to_switch(self) -> int | None:
        """How many users want to switch or to change plans, or None if too many would have to be asked."""
        if not (self.database.is_open or self._accounts.plans_can_change):
            return 0
        if self._running and self._has_papers_moves:
            return self._running.want_to_switch()
        if not self._can_ask:
            return None
        updates = self.database.updates
        if not (self._answers_last and updates in self._wanting_at):
            self._wanting_at = {updates: sum(map(self._accounts.wants_to_move, self._users))}
        return self._wanting_at[updates]


class PapersTotals:
    """The running totals in the paper's market, where a switch costs the same at any N and T."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._earnings = Earnings(database)
        self._utilities: tuple[float, float] | None = None  # as of the last switch
        self._would_switch: WouldSwitch | WouldPay | None = None  # made when it is first asked for

    def record(self, user: SecondaryUser, old: Scheme, old_band: int) -> None:
        """Update the totals after a user has left its `old` scheme. The database has the switch already."""
        self._earnings.record(user.type_index, old)
        self._utilities = None
        if self._would_switch:
            self._would_switch.record(user.type_index, old)

    def utilities(self) -> tuple[float, float]:
        if self._utilities is None:
            self._utilities = self._earnings.now()
        return self._utilities

    def want_to_switch(self) -> int:
        if self._would_switch is None:
            kind = WouldSwitch if self._database.subgame.game.market.strategic else WouldPay
            self._would_switch = kind(self._database)
        return self._would_switch.count


class Earnings:
    """Running sums for the operator's and the mean user's utility, if Stage II were played now."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._types = database.payoffs.types
        self._registered_types = sum(map(mul, database.registered, self._types))  # the sum of their scaled types
        self._cutoff = len(self._types)  # the lowest type index that is counted among the buyers
        self._buyers = 0
        self._buyer_types = 0  # the sum of their scaled types

    def record(self, type_index: int, old: Scheme) -> None:
        change = -1 if old is REGISTERED else 1
        self._registered_types += change * self._types[type_index]
        if old is not OUT and type_index >= self._cutoff:
            self._add_buyers(type_index, -change)

    def _add_buyers(self, type_index: int, users: int) -> None:
        self._buyers += users
        self._buyer_types += users * self._types[type_index]

    def now(self) -> tuple[float, float]:
        """Move the cutoff to where the present μ1 puts it, and return the two utilities."""
        database = self._database
        cutoff = database.payoffs.cutoff(database.mu1)
        while self._cutoff > cutoff:
            self._cutoff -= 1
            self._add_buyers(self._cutoff, database.unregistered[self._cutoff])
        while self._cutoff < cutoff:
            self._add_buyers(self._cutoff, -database.unregistered[self._cutoff])
            self._cutoff += 1
        (profit, profit_divisor), (utility, utility_divisor) = database.payoffs.totals(
            database.mu0, self._registered_types, database.mu1, self._buyers, self._buyer_types
        )
        users = max(database.subgame.game.size, 1)
        return profit / profit_divisor, utility / utility_divisor / users


class WouldSwitch:
    """How many of the paper's strategic users want to switch.

    An unregistered user wants to register while μ0 < its type's `join`. A registered one wants to leave while μ0 > its
    type's `stay`. Users are counted by that threshold, so a change of μ0 by one concerns one entry of each table.

    Say that three unregistered users have join = 5, and one of them registers, which takes μ0 from 4 to 5. None of the
    three is counted any longer: one has moved, and the other two are in the entry for 5. Any registered user with
    stay = 4 now wants to leave, and is counted.
    """

    def __init__(self, database: Database) -> None:
        self._database = database
        self._join, self._stay = database.subgame.response.thresholds()
        self._by_join = Counter[int]()
        self._by_stay = Counter[int]()
        for type_index, (join, stay) in enumerate(zip(self._join, self._stay, strict=True)):
            self._by_join[join] += database.unregistered[type_index]
            self._by_stay[stay] += database.registered[type_index]
        self.count = sum(n for join, n in self._by_join.items() if database.mu0 < join)
        self.count += sum(n for stay, n in self._by_stay.items() if database.mu0 > stay)

    def record(self, type_index: int, old: Scheme) -> None:
        change = -1 if old is REGISTERED else 1
        join = self._join[type_index]
        stay = self._stay[type_index]
        before = self._database.mu0 - change
        # First the user changes sides, at the old μ0; then μ0 moves between `lower` and `lower` + 1.
        self._by_join[join] -= change
        self._by_stay[stay] += change
        if before > stay:  # as a registered user, it wants to leave
            self.count += change
        if before < join:  # as an unregistered one, it wants to join
            self.count -= change
        lower = min(before, before + change)
        self.count += change * (self._by_stay[lower] - self._by_join[lower + 1])


class WouldPay:
    """How many fixed users are still to pay the fee."""

    def __init__(self, database: Database) -> None:
        payers = database.payoffs.fixed_registrations()
        self.count = sum(max(n - paid, 0) for n, paid in zip(payers, database.registered, strict=True))

    def record(self, type_index: int, old: Scheme) -> None:
        self.count -= 1


# Money is counted in whole multiples of 1 / UNITS, so that adding and subtracting piles up no rounding error.
UNITS = 2**120


class GroupTotals:
    """The running totals beyond the paper's market.

    Users of one place, terms, type and band are a group. A move has those within its reach counted again.
    """

    def __init__(self, users: Sequence[SecondaryUser], database: Database) -> None:
        self._database = database
        self._size = max(len(users), 1)
        places = database.neighborhood.places
        self._groups: list[dict[tuple[Terms, int, int], int]] = [{} for _ in range(places)]
        for user in users:
            self._add(user, user._band, 1)
        self._by_place = [(0, 0, 0)] * places  # what each place adds to the three totals below
        self._profit = round(_profit_without_users(database.payoffs) * UNITS)
        self._utility = 0
        self._wanting = 0
        self._count(range(places))

    @staticmethod
    def is_quick(database: Database) -> bool:
        """Whether the average switch affects few enough groups that recounting them is worthwhile."""
        neighborhood = database.neighborhood
        episode = database.episode
        kinds = len(episode.terms) * len(database.types)
        kind_of = episode.arrived.type_indexes * len(episode.terms) + episode.segments.of_users
        groups = np.unique(neighborhood.place_of * kinds + kind_of)
        groups_by_place = np.bincount(groups // kinds, minlength=neighborhood.places)
        groups_by_user = neighborhood.sum_within_reach(groups_by_place)[neighborhood.place_of]
        return bool(groups_by_user.sum() <= limits.ASKED_EACH_SLOT * len(groups_by_user))

    def record(self, user: SecondaryUser, old_scheme: Scheme, old_band: int) -> None:
        """Update the totals after a user has moved. The database has the move already."""
        self._add(user, old_band, -1)
        self._add(user, user._band, 1)
        self._count(self._database.neighborhood.around(user._place_index))

    def _add(self, user: SecondaryUser, band: int, change: int) -> None:
        groups = self._groups[user._place_index]
        group = user._own_terms, user.type_index, band
        groups[group] = groups.get(group, 0) + change
        if not groups[group]:
            del groups[group]

    def _count(self, places: Iterable[int]) -> None:
        """Count the groups at these places again, and correct the totals by the difference."""
        database = self._database
        for place in places:
            profit = 0
            utility = 0
            wanting = 0
            for (terms, type_index, band), group_size in self._groups[place].items():
                # As in Database.m0 and m1, a user who is not counted in a band adds itself.
                m0 = database.registered_near[place] + (band != RESERVED)
                m1 = database.sharing_near[place] + (band != SHARED)
                profit_each, utility_each, wants = _figures(terms.payoffs, type_index, band, m0, m1)
                profit += group_size * profit_each
                utility += group_size * utility_each
                wanting += group_size * wants
            old_profit, old_utility, old_wanting = self._by_place[place]
            self._by_place[place] = profit, utility, wanting
            self._profit += profit - old_profit
            self._utility += utility - old_utility
            self._wanting += wanting - old_wanting

    def utilities(self) -> tuple[float, float]:
        return self._profit / UNITS, self._utility / UNITS / self._size

    def want_to_switch(self) -> int:
        return self._wanting


@lru_cache(maxsize=2**14)
def _figures(payoffs: Payoffs, type_index: int, band: int, m0: int, m1: int) -> tuple[int, int, bool]:
    """The operator's profit from one user and that user's utility, in `UNITS`, and whether it wants to move."""
    mhz, price, utility, divisor = payoffs.deal(type_index, band, m0, m1)
    profit = 0
    if mhz:
        is_served = mhz > payoffs.game.market.unserved_up_to
        profit = price * UNITS // divisor + _beside_the_price(payoffs, band, is_served)
    return profit, utility * UNITS // divisor, best_band((payoffs, type_index, band, m0, m1)) != band


@lru_cache(maxsize=1024)
def _beside_the_price(payoffs: Payoffs, band: int, is_served: bool) -> int:
    """What one customer adds to the profit beside what it pays, in `UNITS`."""
    support = payoffs.own.support if is_served else ZERO
    with_one = payoffs.profit(ZERO, ZERO, support, mu0=int(band == RESERVED), buyers=int(band == SHARED))
    return round((with_one.total - _profit_without_users(payoffs)) * UNITS)


def _profit_without_users(payoffs: Payoffs) -> Fraction:
    return payoffs.profit(ZERO, ZERO, ZERO, mu0=0, buyers=0).total
