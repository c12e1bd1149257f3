"""The parts of an episode that both engines use: its start, where best responses end, and its row of episodes.csv."""

from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from functools import cached_property, lru_cache
from itertools import chain, islice
from math import nan
from typing import NamedTuple

import numpy as np

from tvws_abm.errors import RunError
from tvws_abm.market.population import Population
from tvws_abm.market.protocols import protocol_for
from tvws_abm.market.terms import Segments, Terms, segments_of, terms_at
from tvws_abm.scenario.prices import PostedOffer
from tvws_abm.scenario.timeline import Regime
from tvws_abm.scenario.traits import BUYERS, FREE_BANDS, Traits
from tvws_abm.theory import nash
from tvws_abm.theory.exact import Ints
from tvws_abm.theory.game import quadratic_bound
from tvws_abm.theory.market import NO_BAND, OUT, REGISTERED, RESERVED, SHARED, UNREGISTERED, Counts
from tvws_abm.theory.payoffs import Outcome
from tvws_abm.theory.solver import Thresholds
from tvws_abm.theory.subgame import Subgame

# Studies whose users have a utility of their own have this column after the reporters', and treat it as one of those.
MARKET_WELFARE = "market_welfare"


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
    settled: bool = True  # False if they were cut off
    bands: Ints | None = None  # each user's, beyond the paper's market


class Episode:
    """One episode's users and prices.

    `regime` has the announced offer. `arrived` has the users, with the schemes that they bring from the previous
    episode. `traits` are this episode's, as drawn. `played_forecast` is given only under `policy: simulate`.
    """

    def __init__(
        self,
        number: int,
        seed: int,
        regime: Regime,
        arrived: Population,
        subgame: Subgame,
        traits: Traits,
        played_forecast: float | None = None,
    ) -> None:
        self.number = number
        self.seed = seed
        self.regime = regime
        assert regime.offer
        self.offer: PostedOffer = regime.offer
        self.arrived = arrived
        self.subgame = subgame
        self.played_forecast = played_forecast
        self.protocol = protocol_for(regime)
        self._endings: dict[tuple[Subgame, float, int | None], Ending] = {}
        self.traits = traits
        self.payoffs = subgame.payoffs  # of the offer as it is announced, for the whole band
        if BUYERS in traits.departures and self.offer.plan_price is None:
            self.payoffs = subgame.payoffs_at_a_known_cutoff

    @cached_property
    def segments(self) -> Segments:
        return segments_of(self.regime, self.arrived, self.regime.price_list)

    @cached_property
    def terms(self) -> list[Terms]:
        """The terms of each of the `segments`."""
        only_buyers_share = BUYERS in self.traits.departures
        singles = self.offer.singles()
        segments = zip(*(column.tolist() for column in self.segments[1:]), strict=True)
        return [
            terms_at(self.payoffs, only_buyers_share, singles[group], free, outside, support)
            for free, group, outside, support in segments
        ]

    def opening_bands(self, schemes: Ints) -> Ints:
        """The bands of users with these schemes, if each unregistered one reckons with the shared band to itself."""
        first_sharers = np.array([terms.payoffs.first_sharer for terms in self.terms])
        would_share = self.arrived.type_indexes >= first_sharers[self.segments.of_users]
        bands = np.where(would_share & (schemes == UNREGISTERED.value), SHARED, NO_BAND).astype(np.uint8)
        bands[schemes == REGISTERED.value] = RESERVED
        return bands

    @property
    def has_one_menu(self) -> bool:
        """Whether all users are offered the same plans, and buy them by their type alone."""
        return self.traits.has_equal_terms and not (self.traits.is_local or self.traits.plans_can_change)

    @property
    def forecast(self) -> float:
        """What the operator expects to earn: by its plays under `policy: simulate`, or else by the paper's formulas.

        Those describe no other market, so there it is NaN.
        """
        if self.played_forecast is not None:
            return float(self.played_forecast)
        return float(self.subgame.forecast) if self.traits.is_papers_market else nan

    def starting_population(self, subgame: Subgame) -> Population:
        """The users with their schemes at slot 0, if these prices are announced."""
        schemes = self.protocol.starting_schemes(self.arrived, subgame)
        if FREE_BANDS in self.traits.departures:  # nobody registers where nothing is free, not even by a coin flip
            has_nothing = self.segments.free[self.segments.of_users] == 0
            schemes = np.where(has_nothing, np.uint8(UNREGISTERED), schemes)
        return self.arrived._replace(schemes=schemes)

    def turns(self) -> Iterator[int]:
        """The index of the user who acts in each slot, without end."""
        return chain.from_iterable(self.protocol.rounds(self.arrived, self.number, self.seed))

    def ending(self, subgame: Subgame, min_gain: float = 0, max_rounds: int | None = None) -> Ending:
        """Where Stage I ends in the paper's market at these prices if users best respond, computed without agents."""
        key = subgame, min_gain, max_rounds
        if key not in self._endings:
            start = self.starting_population(subgame)
            if subgame.game.market.strategic:
                ending = converge(start, subgame.response.thresholds(min_gain), self.turns(), max_rounds)
            else:
                ending = pay_or_decline(start, subgame.payoffs.fixed_registrations())
            self._endings[key] = ending
        return self._endings[key]

    def _informed_utility(self) -> Fraction:
        """What `policy: optimize` would have realized with the paper's users, from the same choices and draws."""
        informed = self.subgame.informed
        # Skip the play if every equilibrium earns the same. If it has been played already, its ending is used instead.
        if (informed, 0, None) not in self._endings and informed.sure_utility is not None:
            return informed.sure_utility
        outcome, _ = outcome_and_gain(informed, self.ending(informed).registered)
        return outcome.operator_utility

    def _registered_by_listed_type(self, outcome: Outcome, schemes: Iterable[int]) -> list[int]:
        spread = self.regime.spread
        if not spread:
            return list(outcome.registered)
        is_registered = np.fromiter(schemes, dtype=np.uint8) == REGISTERED.value
        return list(np.bincount(spread.listed_indexes[is_registered], minlength=len(self.regime.listed)).tolist())

    def row(
        self, outcome: Outcome, max_gain: Fraction, updates: int, slots: int, settled: bool, schemes: Iterable[int]
    ) -> EpisodeRow:
        """The episode's line of episodes.csv, if users end with these `schemes`.

        Regret is known only in the paper's market.
        """
        subgame = self.subgame
        users = self.arrived.size
        informed: Fraction | float = nan
        if self.traits.is_papers_market:
            informed = self._informed_utility()
        return EpisodeRow(
            episode=self.number,
            reserved=float(subgame.prices.reserved),
            fee=float(max(self.offer.fees)),
            mu0=sum(outcome.registered),
            mu1=outcome.mu1,
            registered_by_type=self._registered_by_listed_type(outcome, schemes),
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


def converge(
    population: Population, thresholds: Thresholds, turns: Iterator[int], max_rounds: int | None = None
) -> Ending:
    """Play best responses, slot after slot, until nobody wants to switch. The episode ends with its last switch."""
    most_slots = max_rounds and max_rounds * population.size
    if most_slots:
        turns = islice(turns, most_slots)
    join, stay = thresholds
    # In a loop, a list and a bytearray are quicker than NumPy's arrays.
    types = population.type_indexes.tolist()
    schemes = bytearray(population.schemes)
    everybody = population.counts(len(join))
    registered = list(population.counts(len(join), REGISTERED))
    mu0 = sum(registered)
    updates = 0
    played = 0
    last_switch = 0
    # Slots past the equilibrium change nothing, so it is enough to check for it now and then.
    between_checks = min(population.size, 100 + 4 * len(join))
    while _somebody_would_switch(thresholds, everybody, registered, mu0):
        if most_slots and played >= most_slots:
            ended = population._replace(schemes=np.asarray(schemes))
            return Ending(ended, tuple(registered), updates, most_slots, settled=False)
        for slot, user in enumerate(islice(turns, between_checks), played + 1):
            if schemes[user]:  # it is unregistered
                if mu0 < join[types[user]]:
                    schemes[user] = REGISTERED
                    registered[types[user]] += 1
                    mu0 += 1
                    updates += 1
                    last_switch = slot
            elif mu0 > stay[types[user]]:
                schemes[user] = UNREGISTERED
                registered[types[user]] -= 1
                mu0 -= 1
                updates += 1
                last_switch = slot
        played += between_checks
        if updates > quadratic_bound(population.size):
            raise RunError(f"No equilibrium after {updates:,} updates, which passes the paper's bound of N(N+1).")
    return Ending(population._replace(schemes=np.asarray(schemes)), tuple(registered), updates, last_switch)


def _somebody_would_switch(thresholds: Thresholds, everybody: Counts, registered: list[int], mu0: int) -> bool:
    """Whether a registered user would leave, or an unregistered one join. Both lists of counts are by type."""
    join, stay = thresholds
    for type_index, count in enumerate(registered):
        if count > 0 and mu0 > stay[type_index]:
            return True
        if count < everybody[type_index] and mu0 < join[type_index]:
            return True
    return False


def pay_or_decline(population: Population, paying: Counts) -> Ending:
    """Play the one round of fixed users. `paying` counts the payers by type: all who are OUT, or none of them."""
    type_pays = np.array(paying) > 0
    payers = np.flatnonzero((population.schemes == OUT) & type_pays[population.type_indexes])
    schemes = population.schemes.copy()
    schemes[payers] = REGISTERED
    last_switch = int(payers.max(initial=-1)) + 1
    return Ending(population._replace(schemes=schemes), paying, len(payers), last_switch)


@lru_cache(maxsize=64)  # the runs of a batch often end with the same counts
def outcome_and_gain(subgame: Subgame, registered: Counts) -> tuple[Outcome, Fraction]:
    """The outcome of Stage II with the paper's utilities, and the most that a user could still gain by switching."""
    return subgame.payoffs.outcome(registered), nash.max_gain(subgame.payoffs, registered)


def lowest_buyer(types: Sequence[Fraction], buyers: Counts) -> Fraction | None:
    """The lowest type that has bought a plan. `buyers` has the number of plans sold to each type."""
    return next((theta for theta, plans in zip(types, buyers, strict=True) if plans), None)
