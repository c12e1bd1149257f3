"""The parts of an episode that both engines share: how it opens, and the row that reports it."""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

from tvws_abm.scenario.regime import Regime
from tvws_abm.simulation import draws
from tvws_abm.simulation.desk import Decision
from tvws_abm.simulation.dynamics import converge
from tvws_abm.simulation.population import Population, opening_population
from tvws_abm.theory.equilibria import equilibria
from tvws_abm.theory.game import Game, Outcome, settle
from tvws_abm.theory.market import Counts, Prices
from tvws_abm.theory.search import PricingProblem, best_forecast


class EpisodeRow(NamedTuple):
    """A line of episodes.csv."""

    episode: int
    reserved: float
    fee: float
    mu0: int
    mu1: int
    registered_by_type: list[int]
    buyers: int
    operator_utility: float
    forecast_utility: float
    mean_user_utility: float
    welfare: float
    updates: int
    slots: int
    nash: bool
    users: int
    informed_utility: float
    regret: float


@dataclass(frozen=True)
class Episode:
    number: int
    seed: int
    regime: Regime
    decision: Decision
    game: Game
    arrived: Population  # with the choices that users bring to the episode

    @property
    def prices(self) -> Prices:
        return self.decision.prices

    def opening(self) -> Population:
        return opening_population(self.arrived, self.game, self.prices)

    def turns(self) -> Iterator[draws.Turns]:
        return draws.turns(self.game.market, self.regime.order, self.arrived.type_indexes, self.number, self.seed)

    def informed_utility(self) -> Fraction:
        """What `policy: optimize` would have realized, from the same users, choices and random draws."""
        game, prices, certain = _informed(self.regime.pricing, self.game.counts)
        if certain is not None:
            return certain
        ending = converge(game, prices, opening_population(self.arrived, game, prices), self.turns())
        return settle(game, prices, ending.registered).operator_utility

    def row(self, outcome: Outcome, updates: int, slots: int, nash: bool) -> EpisodeRow:
        informed, users = self.informed_utility(), self.game.size
        return EpisodeRow(
            episode=self.number,
            reserved=float(self.prices.reserved),
            fee=float(self.prices.fee),
            mu0=sum(outcome.registered),
            mu1=outcome.mu1,
            registered_by_type=list(outcome.registered),
            buyers=sum(outcome.buyers),
            operator_utility=float(outcome.operator_utility),
            forecast_utility=float(self.decision.forecast),
            mean_user_utility=float(outcome.user_utility) / max(users, 1),
            welfare=float(outcome.welfare),
            updates=updates,
            slots=slots,
            nash=nash,
            users=users,
            informed_utility=float(informed),
            regret=float(informed - outcome.operator_utility),
        )


@lru_cache(maxsize=32)
def _informed(pricing: PricingProblem, counts: Counts) -> tuple[Game, Prices, Fraction | None]:
    """An informed operator's game and prices, and its utility if every equilibrium gives the same."""
    game, prices = pricing.game(counts), best_forecast(pricing, counts, None).prices
    worst, best = equilibria(game, prices).utility
    return game, prices, worst if worst == best else None
