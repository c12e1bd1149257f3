"""An episode as both engines know it: how it opens, where the paper's users end it, and the row that reports it."""

from collections.abc import Iterator
from fractions import Fraction
from functools import lru_cache
from itertools import chain, islice
from math import nan
from typing import NamedTuple

import numpy as np

from tvws_abm.errors import RunError
from tvws_abm.scenario.timeline import Regime
from tvws_abm.simulation.population import Population
from tvws_abm.simulation.protocols import protocol_for
from tvws_abm.theory import nash
from tvws_abm.theory.game import quadratic_bound
from tvws_abm.theory.market import OUT, REGISTERED, UNREGISTERED, Counts
from tvws_abm.theory.payoffs import Outcome
from tvws_abm.theory.solver import Thresholds
from tvws_abm.theory.subgame import Subgame


class EpisodeRow(NamedTuple):
    """A line of episodes.csv. A new field goes at the end, and into results/formats.py."""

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


class Ending(NamedTuple):
    """Where Stage I has left the users, and the updates and slots that it took."""

    population: Population
    registered: Counts
    updates: int
    slots: int


class Episode:
    """One set of prices. `arrived` are its users, with the choices that they bring to it."""

    def __init__(
        self,
        number: int,
        seed: int,
        regime: Regime,
        arrived: Population,
        subgame: Subgame,
        places: int = 1,
        played_forecast: float | None = None,
    ) -> None:
        self.number = number
        self.seed = seed
        self.regime = regime
        self.arrived = arrived
        self.subgame = subgame
        self._played_forecast = played_forecast
        self.protocol = protocol_for(regime)
        self._endings: dict[tuple[Subgame, float], Ending] = {}
        self.is_papers_market = regime.sharing == "unregistered" and places == 1  # in who shares a band with whom
        self.payoffs = subgame.payoffs
        self.first_sharer = 0  # the lowest type index whose unregistered users take up the shared band
        if regime.sharing == "buyers":
            self.payoffs = subgame.payoffs_at_a_known_cutoff
            self.first_sharer = min(self.payoffs.game.rule.type_indexes, default=len(subgame.game.counts))

    @property
    def forecast(self) -> float:
        """What the operator expects to earn: from its own plays if it has any, and else from the paper's formulas."""
        return float(self.subgame.forecast if self._played_forecast is None else self._played_forecast)

    def opening(self, subgame: Subgame) -> Population:
        return self.arrived._replace(schemes=self.protocol.opening(self.arrived, subgame))

    def turns(self) -> Iterator[int]:
        return chain.from_iterable(self.protocol.rounds(self.arrived, self.number, self.seed))

    def ending(self, subgame: Subgame, min_gain: float = 0) -> Ending:
        """Where the paper's users, or reluctant ones, end if this is announced to them. It takes no agents."""
        if (subgame, min_gain) not in self._endings:
            if subgame.game.market.strategic:
                ending = converge(self.opening(subgame), subgame.play.thresholds(min_gain), self.turns())
            else:
                ending = pay_or_decline(self.opening(subgame), subgame.payoffs.fixed_registrations())
            self._endings[subgame, min_gain] = ending
        return self._endings[subgame, min_gain]

    def _informed_utility(self) -> Fraction:
        """What `policy: optimize` would have realized with the paper's users, from the same choices and draws."""
        informed = self.subgame.informed
        if (informed, 0) not in self._endings and informed.sure_utility is not None:
            return informed.sure_utility
        outcome, _ = settle(informed, self.ending(informed).registered)
        return outcome.operator_utility

    def row(
        self, outcome: Outcome, max_gain: Fraction, updates: int, slots: int, settled: bool, papers_rules: bool = True
    ) -> EpisodeRow:
        """The episode's line of episodes.csv. Regret is known only in the paper's market, under its rules."""
        subgame = self.subgame
        users = self.arrived.size
        informed = self._informed_utility() if papers_rules and self.is_papers_market else nan
        return EpisodeRow(
            episode=self.number,
            reserved=float(subgame.prices.reserved),
            fee=float(subgame.prices.fee),
            mu0=sum(outcome.registered),
            mu1=outcome.mu1,
            registered_by_type=list(outcome.registered),
            buyers=sum(outcome.buyers),
            operator_utility=float(outcome.operator_utility),
            forecast_utility=self.forecast,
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


def converge(population: Population, thresholds: Thresholds, turns: Iterator[int]) -> Ending:
    """Best responses, slot after slot, until nobody wants to switch. The episode ends with its last switch."""
    join, stay = thresholds
    types, schemes = population.type_indexes.tolist(), bytearray(population.schemes)  # quicker in a loop than arrays
    everybody, registered = population.counts(len(join)), list(population.counts(len(join), REGISTERED))
    mu0, updates, played, last_switch = sum(registered), 0, 0, 0
    between_checks = min(population.size, 100 + 4 * len(join))  # slots; once all are content, more change nothing
    while any((n > 0 and mu0 > stay[at]) or (n < everybody[at] and mu0 < join[at]) for at, n in enumerate(registered)):
        for slot, user in enumerate(islice(turns, between_checks), played + 1):
            if schemes[user]:  # it is unregistered
                if mu0 < join[types[user]]:
                    schemes[user], last_switch = REGISTERED, slot
                    registered[types[user]] += 1
                    mu0, updates = mu0 + 1, updates + 1
            elif mu0 > stay[types[user]]:
                schemes[user], last_switch = UNREGISTERED, slot
                registered[types[user]] -= 1
                mu0, updates = mu0 - 1, updates + 1
        played += between_checks
        if updates > quadratic_bound(population.size):
            raise RunError(f"No equilibrium after {updates:,} updates, which passes the paper's bound of N(N+1).")
    return Ending(population._replace(schemes=np.asarray(schemes)), tuple(registered), updates, last_switch)


def pay_or_decline(population: Population, paying: Counts) -> Ending:
    """`converge` for fixed users, who need one round."""
    payers = np.flatnonzero((population.schemes == OUT) & (np.array(paying) > 0)[population.type_indexes])
    schemes = population.schemes.copy()
    schemes[payers] = REGISTERED
    return Ending(population._replace(schemes=schemes), paying, len(payers), int(payers.max(initial=-1)) + 1)


@lru_cache(maxsize=64)  # replicates end in the same few ways
def settle(subgame: Subgame, registered: Counts) -> tuple[Outcome, Fraction]:
    """Stage II with the paper's utilities, and the most that a user could still gain by switching."""
    return subgame.payoffs.settle(registered), nash.max_gain(subgame.payoffs, registered)
