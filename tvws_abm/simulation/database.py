"""The operator's database: the running totals that users consult. An update costs the same at any N."""

from collections import Counter

from tvws_abm.simulation.population import Population
from tvws_abm.theory.game import Game, Group, earnings, fixed_registrations
from tvws_abm.theory.market import Prices, Scheme
from tvws_abm.theory.menus import Menu
from tvws_abm.theory.solver import thresholds


class Database:
    def __init__(self, game: Game, prices: Prices, population: Population) -> None:
        self.game, self.prices = game, prices
        types, self._ticks = len(game.counts), game.market.scaled_types[0]
        self.registered = list(population.counts(types, Scheme.REGISTERED))
        self.unregistered = list(population.counts(types, Scheme.UNREGISTERED))
        self.mu0, self.mu1 = sum(self.registered), sum(self.unregistered)
        self.preferring = sum(game.preferring)  # μ0*
        self._menus: dict[int, Menu] = {}
        self._registered_ticks = sum(n * tick for n, tick in zip(self.registered, self._ticks, strict=True))
        self._cutoff, self._buyers, self._buyer_ticks = types, 0, 0
        self._earnings: tuple[float, float] | None = None
        # Users counted by their threshold, so that a change of μ0 by one touches one entry of each.
        self._stay_until: Counter[int] = Counter()
        self._join_below: Counter[int] = Counter()
        if not game.market.strategic:
            self.want_to_switch = sum(fixed_registrations(game, prices))
            return
        self._join, self._stay = (limit.tolist() for limit in thresholds(game, prices))
        for type_index in range(types):
            self._stay_until[self._stay[type_index]] += self.registered[type_index]
            self._join_below[self._join[type_index]] += self.unregistered[type_index]
        self.want_to_switch = sum(n for limit, n in self._stay_until.items() if limit < self.mu0)
        self.want_to_switch += sum(n for limit, n in self._join_below.items() if limit > self.mu0)

    def menu(self, mu1: int) -> Menu:
        """The menu that is published for so many unregistered users."""
        if mu1 not in self._menus:
            if len(self._menus) > 64:
                self._menus.clear()
            self._menus[mu1] = self.game.rule.menu(self.prices.reserved, mu1)
        return self._menus[mu1]

    def record(self, type_index: int, old: Scheme, new: Scheme) -> None:
        """One user has registered or deregistered."""
        change = 1 if new is Scheme.REGISTERED else -1
        self.registered[type_index] += change
        self._registered_ticks += change * self._ticks[type_index]
        self._earnings = None
        if old is Scheme.OUT:
            self.want_to_switch -= 1
        else:
            self._recount_restless(type_index, change)
            self.unregistered[type_index] -= change
            self.mu1 -= change
            if type_index >= self._cutoff:
                self._add_buyers(type_index, -change)
        self.mu0 += change

    def _recount_restless(self, type_index: int, change: int) -> None:
        stay, join, mu0 = self._stay[type_index], self._join[type_index], self.mu0
        self._stay_until[stay] += change
        self._join_below[join] -= change
        lower = min(mu0, mu0 + change)
        self.want_to_switch += change * (
            (stay < mu0) - (join > mu0) + self._stay_until[lower] - self._join_below[lower + 1]
        )

    def _add_buyers(self, type_index: int, users: int) -> None:
        self._buyers += users
        self._buyer_ticks += users * self._ticks[type_index]

    def earnings(self) -> tuple[float, float]:
        """The operator's and the mean user's utility, if Stage II were played now."""
        if self._earnings is None:
            menu = self.menu(self.mu1)
            while self._cutoff > menu.cutoff:
                self._cutoff -= 1
                self._add_buyers(self._cutoff, self.unregistered[self._cutoff])
            while self._cutoff < menu.cutoff:
                self._add_buyers(self._cutoff, -self.unregistered[self._cutoff])
                self._cutoff += 1
            groups = Group(self.mu0, self._registered_ticks), Group(self._buyers, self._buyer_ticks)
            operator, users = earnings(menu, self.prices, *groups)
            self._earnings = float(operator), float(users) / max(self.game.size, 1)
        return self._earnings
