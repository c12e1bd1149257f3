"""The parts of an episode that both engines use: its start, where best responses end, and its row of episodes.csv."""

from array import array
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from functools import cached_property, lru_cache
from itertools import chain, islice
from math import isnan, nan
from typing import Any, NamedTuple

import numpy as np

from tvws_abm import limits
from tvws_abm.errors import RunError
from tvws_abm.market.at_once import Course, Cycle, move_at_once
from tvws_abm.market.population import Population
from tvws_abm.market.protocols import AtOnce, protocol_for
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
    """A line of episodes.csv. A new field goes at the end, and into scenario/upgrade.py."""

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
    cycle_period: int
    cycle_mu0_min: int  # without a cycle, the period is 0 and both of these are `mu0`
    cycle_mu0_max: int


def ending_of(row: Any) -> str:
    """How the episode of an `EpisodeRow` ended: "settled", "cycle" or "cut off"."""
    if row.settled:
        return "settled"
    return "cycle" if row.cycle_period else "cut off"


def has_herded(row: Any) -> bool:
    """Whether the users of an `EpisodeRow` moved at once and did not settle, so that it has no amounts of money."""
    return isnan(row.operator_utility)


class Ending(NamedTuple):
    """Where Stage I has left the users, and how they got there."""

    population: Population
    registered: Counts
    course: Course
    mu0_by_slot: Sequence[int] | Ints = ()  # from slot 0 to the last, if that was asked for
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

    def turns(self) -> Iterator[Any]:
        """Who acts in each slot, without end: one user's index or, if users move at once, an array of those."""
        if isinstance(self.protocol, AtOnce):
            return self.protocol.slots(self.arrived, self.number, self.seed)
        return chain.from_iterable(self.protocol.rounds(self.arrived, self.number, self.seed))

    def ending(
        self, subgame: Subgame, min_gain: float = 0, max_rounds: int | None = None, is_traced: bool = False
    ) -> Ending:
        """Where Stage I ends in the paper's market at these prices if users best respond, computed without agents."""
        key = subgame, min_gain, max_rounds
        if key not in self._endings:
            start = self.starting_population(subgame)
            if not subgame.game.market.strategic:
                ending = pay_or_decline(start, subgame.payoffs.fixed_registrations())
            elif isinstance(self.protocol, AtOnce):
                ending = self._at_once(self.protocol, start, subgame.response.thresholds(min_gain), max_rounds)
            else:
                ending = converge(start, subgame.response.thresholds(min_gain), self.turns(), max_rounds, is_traced)
            self._endings[key] = ending
        return self._endings[key]

    def _at_once(self, protocol: AtOnce, start: Population, thresholds: Thresholds, max_rounds: int | None) -> Ending:
        """In the paper's market a user's scheme is its band: RESERVED is 0, and SHARED is 1."""
        join, stay = (np.take(by_type, start.type_indexes) for by_type in thresholds)

        def best_schemes(schemes: Ints) -> Ints:
            mu0 = len(schemes) - np.count_nonzero(schemes)
            return np.where(schemes, mu0 >= join, mu0 > stay).view(np.uint8)

        ended = start._replace(schemes=start.schemes.copy())
        most_slots = protocol.slots_in(max_rounds or limits.DEFAULT_ROUNDS, start.size)
        course, mu0_by_slot = move_at_once(ended.schemes, best_schemes, self.turns(), most_slots, protocol.all_act)
        return Ending(ended, ended.counts(len(thresholds[0]), REGISTERED), course, mu0_by_slot)

    def _informed_utility(self) -> Fraction | float:
        """What `policy: optimize` would have realized with the paper's users, from the same choices and draws."""
        informed = self.subgame.informed
        # Skip the play if every equilibrium earns the same. If it has been played already, its ending is quicker.
        played = self._endings.get((informed, 0, None))
        if not (played and played.course.settled) and informed.sure_utility is not None:
            return informed.sure_utility
        ending = self.ending(informed)
        outcome, _ = outcome_and_gain(informed, ending.registered)
        return nan if ending.course.is_herding else outcome.operator_utility

    def _registered_by_listed_type(self, outcome: Outcome, schemes: Iterable[int]) -> list[int]:
        spread = self.regime.spread
        if not spread:
            return list(outcome.registered)
        is_registered = np.fromiter(schemes, dtype=np.uint8) == REGISTERED.value
        return list(np.bincount(spread.listed_indexes[is_registered], minlength=len(self.regime.listed)).tolist())

    def row(self, outcome: Outcome, max_gain: Fraction, course: Course, schemes: Iterable[int]) -> EpisodeRow:
        """The episode's line of episodes.csv, if users end with these `schemes`.

        Regret is known only in the paper's market. If users herd, there is no amount of money to report.
        """
        subgame = self.subgame
        users = self.arrived.size
        informed: Fraction | float = nan
        if self.traits.is_papers_market:
            informed = self._informed_utility()
        mu0 = sum(outcome.registered)
        cycle = course.cycle or Cycle(0, mu0, mu0)
        row = EpisodeRow(
            episode=self.number,
            reserved=float(subgame.prices.reserved),
            fee=float(max(self.offer.fees)),
            mu0=mu0,
            mu1=outcome.mu1,
            registered_by_type=self._registered_by_listed_type(outcome, schemes),
            buyers=sum(outcome.buyers),
            operator_utility=float(outcome.operator_utility),
            forecast_utility=self.forecast,
            mean_user_utility=float(outcome.user_utility) / max(users, 1),
            welfare=float(outcome.welfare),
            updates=course.updates,
            slots=course.slots,
            nash=not max_gain,
            users=users,
            informed_utility=float(informed),
            regret=float(informed - outcome.operator_utility),
            settled=course.settled,
            max_gain=float(max_gain),
            cycle_period=cycle.period,
            cycle_mu0_min=cycle.mu0_min,
            cycle_mu0_max=cycle.mu0_max,
        )
        if course.is_herding:
            return row._replace(operator_utility=nan, mean_user_utility=nan, welfare=nan, regret=nan)
        return row


def converge(
    population: Population,
    thresholds: Thresholds,
    turns: Iterator[int],
    max_rounds: int | None = None,
    is_traced: bool = False,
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
    opening_mu0 = mu0 = sum(registered)
    joined = array("q")  # the slots in which a user has registered, if they are traced
    left = array("q")
    updates = 0
    played = 0
    last_switch = 0
    # Slots past the equilibrium change nothing, so it is enough to check for it now and then.
    between_checks = min(population.size, 100 + 4 * len(join))
    settled = True
    while _somebody_would_switch(thresholds, everybody, registered, mu0):
        if most_slots and played >= most_slots:
            settled = False
            break
        for slot, user in enumerate(islice(turns, between_checks), played + 1):
            if schemes[user]:  # it is unregistered
                if mu0 < join[types[user]]:
                    schemes[user] = REGISTERED
                    registered[types[user]] += 1
                    mu0 += 1
                    updates += 1
                    last_switch = slot
                    if is_traced:
                        joined.append(slot)
            elif mu0 > stay[types[user]]:
                schemes[user] = UNREGISTERED
                registered[types[user]] -= 1
                mu0 -= 1
                updates += 1
                last_switch = slot
                if is_traced:
                    left.append(slot)
        played += between_checks
        if updates > quadratic_bound(population.size):
            raise RunError("No equilibrium after more updates than the paper's bound of N(N+1).")
    slots = last_switch if settled else most_slots or 0
    course = Course(updates, slots, settled)
    ending = Ending(population._replace(schemes=np.asarray(schemes)), tuple(registered), course)
    if not is_traced:
        return ending
    changes = np.bincount(joined, minlength=slots + 1) - np.bincount(left, minlength=slots + 1)
    return ending._replace(mu0_by_slot=opening_mu0 + changes.cumsum())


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
    mu0_by_slot = np.bincount(payers + 1, minlength=1).cumsum()
    return Ending(population._replace(schemes=schemes), paying, Course(len(payers), last_switch), mu0_by_slot)


@lru_cache(maxsize=64)  # the runs of a batch often end with the same counts
def outcome_and_gain(subgame: Subgame, registered: Counts) -> tuple[Outcome, Fraction]:
    """The outcome of Stage II with the paper's utilities, and the most that a user could still gain by switching."""
    return subgame.payoffs.outcome(registered), nash.max_gain(subgame.payoffs, registered)


def lowest_buyer(types: Sequence[Fraction], buyers: Counts) -> Fraction | None:
    """The lowest type that has bought a plan. `buyers` has the number of plans sold to each type."""
    return next((theta for theta, plans in zip(types, buyers, strict=True) if plans), None)
