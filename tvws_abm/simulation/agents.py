"""The two kinds of agent: secondary users, and the database operator."""

from fractions import Fraction
from typing import NamedTuple

import mesa

from tvws_abm.simulation.database import Database
from tvws_abm.simulation.desk import Decision, Desk
from tvws_abm.theory.game import fixed_user_pays
from tvws_abm.theory.market import ZERO, Counts, Scheme
from tvws_abm.theory.menus import NO_PLAN, Menu
from tvws_abm.theory.search import PricingProblem


class Move(NamedTuple):
    """What a user weighed in its slot, and what it did."""

    user: "SecondaryUser"
    old: Scheme
    staying: Fraction
    switching: Fraction
    switched: bool


class SecondaryUser(mesa.Agent):
    """A user of type θ, whose strategy is its `scheme`."""

    def __init__(self, model: mesa.Model, user_id: int, theta: Fraction, name: str) -> None:
        super().__init__(model)
        self.user_id, self.theta, self.name = user_id, theta, name
        self.type_index = 0  # θ's place among the market's types, which events may change
        self.scheme = Scheme.UNREGISTERED
        self.plan = NO_PLAN

    def utility(self, scheme: Scheme, database: Database) -> Fraction:
        """What this user gets under a scheme, if everybody else stays put."""
        moving = scheme is not self.scheme
        if scheme is Scheme.REGISTERED:
            return database.prices.registered_utility(self.theta, database.mu0 + moving)
        if scheme is Scheme.UNREGISTERED:
            return database.menu(database.mu1 + moving).choice(self.type_index)[1]
        return ZERO

    def step(self, database: Database) -> Move:
        """Take one slot: switch if that is strictly better."""
        old, prices = self.scheme, database.prices
        other = Scheme.UNREGISTERED if old is Scheme.REGISTERED else Scheme.REGISTERED
        staying = self.utility(old, database)
        if database.game.market.strategic:
            switching = self.utility(other, database)
            switched = switching > staying
        else:
            # A fixed user only decides whether to pay, and expects all who prefer registration to.
            switching = prices.registered_utility(self.theta, max(database.preferring, 1))
            switched = old is Scheme.OUT and fixed_user_pays(self.theta, prices, database.preferring)
        if switched:
            self.scheme = other
            database.record(self.type_index, old, other)
        return Move(self, old, staying, switching, switched)

    def choose_plan(self, menu: Menu) -> None:
        """Stage II: take the best plan on offer, which may be none."""
        self.plan = menu.choice(self.type_index)[0]

    def payment(self, database: Database) -> Fraction:
        return database.prices.fee if self.scheme is Scheme.REGISTERED else self.plan.price


class DatabaseOperator(mesa.Agent):
    """The operator. Its strategy is its `decision`: prices, and a menu rule designed on what it knows."""

    decision: Decision

    def __init__(self, model: mesa.Model, desk: Desk) -> None:
        super().__init__(model)
        self.desk = desk

    def set_prices(self, pricing: PricingProblem, counts: Counts) -> None:
        """Stage I: announce B_R and the fee."""
        self.decision = self.desk.decide(pricing, counts)

    def publish_menu(self, mu1: int) -> Menu:
        """Stage II: offer plans to those who did not register."""
        return self.decision.believed.rule.menu(self.decision.prices.reserved, mu1)

    def utility(self, payments: Fraction, queries: int) -> Fraction:
        """What users paid, less the cost of the reserved band and of the queries sold."""
        return payments - self.decision.believed.market.cost(self.decision.prices.reserved, queries)
