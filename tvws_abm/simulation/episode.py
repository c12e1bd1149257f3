"""What both engines know of an episode: how it opens, and the row that reports it."""

from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

from tvws_abm.scenario.regime import Regime
from tvws_abm.simulation.dynamics import Ending, converge, pay_or_decline
from tvws_abm.simulation.population import Population
from tvws_abm.simulation.protocols import FixedPreferences, Turns, protocol_for
from tvws_abm.theory.market import Prices
from tvws_abm.theory.payoffs import Outcome
from tvws_abm.theory.search import best_forecast
from tvws_abm.theory.subgame import Subgame, subgame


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

    def _informed_utility(self, prices: Prices) -> Fraction:
        """What `policy: optimize` would have realized with the paper's users, from the same choices and draws."""
        counts = self.subgame.game.counts
        informed = subgame(self.regime.pricing, prices, counts, counts, None)
        if informed.sure_utility is not None:
            return informed.sure_utility
        ending = Episode(self.number, self.seed, self.regime, self.arrived, informed).play_on_arrays()
        return informed.ending(ending.registered)[0].operator_utility

    def row(
        self, outcome: Outcome, updates: int, slots: int, settled: bool, max_gain: Fraction, on_arrays: bool = False
    ) -> EpisodeRow:
        game, users, prices = self.subgame.game, self.arrived.size, self.subgame.prices
        best = best_forecast(self.regime.pricing, game.counts, None)
        # If this was the informed operator's own game, there is nothing to solve or play again.
        own = (best.prices, game.counts, None) == (prices, self.subgame.believed.counts, self.subgame.trial_cutoff)
        informed = outcome.operator_utility if own and on_arrays else self._informed_utility(best.prices)
        return EpisodeRow(
            episode=self.number,
            reserved=float(prices.reserved),
            fee=float(prices.fee),
            mu0=sum(outcome.registered),
            mu1=outcome.mu1,
            registered_by_type=list(outcome.registered),
            buyers=sum(outcome.buyers),
            operator_utility=float(outcome.operator_utility),
            forecast_utility=float(best.utility if own else self.subgame.forecast),
            mean_user_utility=float(outcome.user_utility) / max(users, 1),
            welfare=float(outcome.welfare),
            updates=updates,
            slots=slots,
            nash=not max_gain,
            users=users,
            informed_utility=float(informed),
            regret=float(informed - outcome.operator_utility),
            settled=settled,
            max_gain=float(max_gain),
        )
