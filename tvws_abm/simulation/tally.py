"""Running totals for the slot log, each kept up at a cost that does not grow with N or T."""

from collections import Counter
from operator import mul

from tvws_abm.simulation.database import Database
from tvws_abm.theory.market import OUT, REGISTERED, Scheme


class Earnings:
    """The operator's utility and the paper's users' mean utility, if Stage II were played now."""

    def __init__(self, database: Database) -> None:
        self._database, self._types = database, database.payoffs.types
        self._registered_types = sum(map(mul, database.registered, self._types))
        self._cutoff, self._buyers, self._buyer_types = len(self._types), 0, 0

    def record(self, type_index: int, old: Scheme) -> None:
        change = -1 if old is REGISTERED else 1
        self._registered_types += change * self._types[type_index]
        if old is not OUT and type_index >= self._cutoff:
            self._add_buyers(type_index, -change)

    def _add_buyers(self, type_index: int, users: int) -> None:
        self._buyers += users
        self._buyer_types += users * self._types[type_index]

    def now(self) -> tuple[float, float]:
        database = self._database
        cutoff = database.payoffs.cutoff(database.mu1)
        while self._cutoff > cutoff:
            self._cutoff -= 1
            self._add_buyers(self._cutoff, database.unregistered[self._cutoff])
        while self._cutoff < cutoff:
            self._add_buyers(self._cutoff, -database.unregistered[self._cutoff])
            self._cutoff += 1
        (a, b), (c, d) = database.payoffs.totals(
            database.mu0, self._registered_types, database.mu1, self._buyers, self._buyer_types
        )
        return a / b, c / d / max(database.subgame.game.size, 1)


class WouldSwitch:
    """How many of the paper's strategic users want to switch.

    An unregistered user does while μ0 < its type's `join`, and a registered one while μ0 > its `stay`. Users are
    counted by that threshold, so a change of μ0 by one concerns a single entry of each table. Say that three
    unregistered users have join = 5, and one of them takes μ0 from 4 to 5. It stops counting because it has moved,
    and the other two because they are in the entry for 5. Any registered user with stay = 4 starts to count.
    """

    def __init__(self, database: Database) -> None:
        self._database = database
        responses = database.subgame.responses
        self._join, self._stay = responses.join, responses.stay
        self._by_join, self._by_stay = Counter[int](), Counter[int]()
        for type_index, (join, stay) in enumerate(zip(self._join, self._stay, strict=True)):
            self._by_join[join] += database.unregistered[type_index]
            self._by_stay[stay] += database.registered[type_index]
        self.count = sum(n for join, n in self._by_join.items() if database.mu0 < join)
        self.count += sum(n for stay, n in self._by_stay.items() if database.mu0 > stay)

    def record(self, type_index: int, old: Scheme) -> None:
        change = -1 if old is REGISTERED else 1
        join, stay, before = self._join[type_index], self._stay[type_index], self._database.mu0 - change
        # First the user changes sides, at the old μ0; then μ0 moves between `lower` and `lower` + 1.
        self._by_join[join] -= change
        self._by_stay[stay] += change
        self.count += change * ((before > stay) - (before < join))
        lower = min(before, before + change)
        self.count += change * (self._by_stay[lower] - self._by_join[lower + 1])


class WouldPay:
    """How many fixed users are still to pay the fee."""

    def __init__(self, database: Database) -> None:
        payers = database.payoffs.fixed_registrations()
        self.count = sum(max(n - paid, 0) for n, paid in zip(payers, database.registered, strict=True))

    def record(self, type_index: int, old: Scheme) -> None:
        self.count -= 1
