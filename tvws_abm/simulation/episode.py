"""What both engines know of an episode: how it opens, and the row that reports it."""

from collections.abc import Iterator
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

from tvws_abm.scenario.timeline import Regime
from tvws_abm.simulation.dynamics import Ending, converge, pay_or_decline
from tvws_abm.simulation.population import Population
from tvws_abm.simulation.protocols import FixedPreferences, Turns, protocol_for
from tvws_abm.theory import nash
from tvws_abm.theory.market import Counts
from tvws_abm.theory.payoffs import Outcome
from tvws_abm.theory.search import best_forecast
from tvws_abm.theory.subgame import Subgame


class EpisodeRow(NamedTuple):
    """A line of episodes.csv. A new field goes at the end, and into results/migration.py."""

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
    settled: bool
    max_gain: float


class Episode:
    """One round of pricing. `arrived` are its users, with the choices that they bring to it."""

    def __init__(self, number: int, seed: int, regime: Regime, arrived: Population, subgame: Subgame) -> None:
        self.number, self.seed, self.regime, self.arrived, self.subgame = number, seed, regime, arrived, subgame
        self.protocol = protocol_for(regime)

    def opening(self) -> Population:
        schemes = self.protocol.opening(self.arrived, self.subgame)
        return self.arrived if schemes is self.arrived.schemes else self.arrived._replace(schemes=schemes)

    def turns(self) -> Iterator[Turns]:
        return self.protocol.turns(self.arrived, self.number, self.seed)

    def play_on_arrays(self) -> Ending:
        """Where the paper's users end, and the updates and slots that it takes them."""
        if isinstance(self.protocol, FixedPreferences):
            return pay_or_decline(self.subgame, self.opening())
        return converge(self.subgame, self.opening(), self.turns())

    def _informed_utility(self) -> Fraction:
        """What `policy: optimize` would have realized with the paper's users, from the same choices and draws."""
        informed = self.subgame.informed
        if informed.sure_utility is not None:
            return informed.sure_utility
        ending = Episode(self.number, self.seed, self.regime, self.arrived, informed).play_on_arrays()
        return informed.payoffs.settle(ending.registered).operator_utility

    def row(self, outcome: Outcome, updates: int, slots: int, settled: bool, max_gain: Fraction) -> EpisodeRow:
        """For an episode that agents have played."""
        row = _row(self.subgame, outcome, max_gain, self._informed_utility())
        return row._replace(episode=self.number, updates=updates, slots=slots, settled=settled)

    def row_on_arrays(self, ending: Ending) -> EpisodeRow:
        informed = None if self.subgame.informed is self.subgame else self._informed_utility()
        row = _papers_row(self.subgame, ending.registered, informed)
        return row._replace(episode=self.number, updates=ending.updates, slots=ending.slots)


@lru_cache(maxsize=64)  # replicates end in the same few ways, and this would be a fifth of their time
def _papers_row(subgame: Subgame, registered: Counts, informed: Fraction | None) -> EpisodeRow:
    """`informed` is None if this was the informed operator's own game, which need not be played again."""
    outcome, max_gain = subgame.payoffs.settle(registered), nash.max_gain(subgame.payoffs, registered)
    return _row(subgame, outcome, max_gain, outcome.operator_utility if informed is None else informed)


def _row(subgame: Subgame, outcome: Outcome, max_gain: Fraction, informed: Fraction) -> EpisodeRow:
    """All that follows from where an episode has ended. The caller fills in how it got there."""
    game, prices = subgame.game, subgame.prices
    searched = subgame.informed is subgame  # then the price search has already made the forecast
    forecast = best_forecast(subgame.pricing, game.counts, None).utility if searched else subgame.forecast
    return EpisodeRow(
        episode=0,
        reserved=float(prices.reserved),
        fee=float(prices.fee),
        mu0=sum(outcome.registered),
        mu1=outcome.mu1,
        registered_by_type=list(outcome.registered),
        buyers=sum(outcome.buyers),
        operator_utility=float(outcome.operator_utility),
        forecast_utility=float(forecast),
        mean_user_utility=float(outcome.user_utility) / max(game.size, 1),
        welfare=float(outcome.welfare),
        updates=0,
        slots=0,
        nash=not max_gain,
        users=game.size,
        informed_utility=float(informed),
        regret=float(informed - outcome.operator_utility),
        settled=True,
        max_gain=float(max_gain),
    )
