"""The operator's database: the prices and counts that users look up."""

from collections.abc import Callable
from fractions import Fraction
from operator import truediv

from tvws_abm.simulation.episode import Episode
from tvws_abm.simulation.population import Population
from tvws_abm.theory.exact import Real
from tvws_abm.theory.market import OUT, REGISTERED, UNREGISTERED, Scheme
from tvws_abm.theory.payoffs import NO_SHARE, NOTHING, Outcome


class Database:
    """One episode's state. Recording a switch costs the same at any N."""

    def __init__(self, episode: Episode, population: Population) -> None:
        self.episode = episode
        subgame = episode.subgame
        self.subgame, self.payoffs = subgame, subgame.payoffs
        self.scaled_types = subgame.payoffs.types
        self.is_open = subgame.prices.reserved > 0  # nobody can register while B_R = 0
        types = len(subgame.game.counts)
        self.registered = list(population.counts(types, REGISTERED))
        self.unregistered = list(population.counts(types, UNREGISTERED))
        self.mu0, self.mu1 = sum(self.registered), sum(self.unregistered)
        self.updates = 0
        self.on_switch: Callable[[int, Scheme], None] | None = None
        self._publish()

    def _publish(self) -> None:
        """`offers[now][scheme]` is the share for a user whose scheme is `now`, with that user counted in."""
        payoffs = self.payoffs
        registered, joining = payoffs.registration(self.mu0), payoffs.registration(self.mu0 + 1)
        unregistered, leaving = payoffs.plan_surplus(self.mu1), payoffs.plan_surplus(self.mu1 + 1)
        self.offers = (registered, leaving, NO_SHARE), (joining, unregistered, NO_SHARE), (joining, leaving, NO_SHARE)

    def exactly(self, type_index: int, now: Scheme, scheme: Scheme, answer: Real) -> Fraction | None:
        """The fraction behind a user's answer, if that answer is the paper's utility."""
        if scheme is REGISTERED:
            utility = self.payoffs.registered_utility(type_index, self.mu0 if now is scheme else self.mu0 + 1)
        elif scheme is UNREGISTERED:
            utility = self.payoffs.unregistered_utility(type_index, self.mu1 if now is scheme else self.mu1 + 1)
        else:
            utility = NOTHING
        return Fraction(*utility) if truediv(*utility) == answer else None

    def record(self, type_index: int, old: Scheme) -> None:
        """One user has left its `old` scheme: it has deregistered if it was registered, and else registered."""
        change = -1 if old is REGISTERED else 1
        self.registered[type_index] += change
        self.mu0 += change
        if old is not OUT:
            self.unregistered[type_index] -= change
            self.mu1 -= change
        self.updates += 1
        self._publish()
        if self.on_switch:
            self.on_switch(type_index, old)

    def outcome(self) -> Outcome:
        """Stage II if it were played now, with the paper's utilities for the users."""
        return self.payoffs.settle(tuple(self.registered))
