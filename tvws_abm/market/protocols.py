"""The ways to play Stage I, the paper's three and ours: how an episode opens, and who acts when.

What a user does in its slot is in users.py.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import count, pairwise, repeat
from math import ceil

import numpy as np

from tvws_abm.market.draws import Stream, generator
from tvws_abm.market.population import Population, within_quota
from tvws_abm.scenario.timeline import Regime
from tvws_abm.theory.exact import Ints, exact
from tvws_abm.theory.market import OUT, UNREGISTERED
from tvws_abm.theory.subgame import Subgame


class Protocol(ABC):
    """The schemes at slot 0, and the order in which users act."""

    @abstractmethod
    def starting_schemes(self, arrived: Population, subgame: Subgame) -> Ints:
        """Each user's scheme at slot 0. `arrived` has the schemes that users bring from the previous episode."""

    def one_round(self, population: Population) -> Sequence[int]:
        """The index of every user once, in the order in which they act unless that is drawn."""
        return range(population.size)

    def rounds(self, population: Population, episode: int, seed: int) -> Iterator[Sequence[int]]:
        """The index of the user who acts in each slot: N slots at a time, without end."""
        return repeat(self.one_round(population))

    def slots_in(self, rounds: int, users: int) -> int:
        return rounds * users


def _all_unregistered(population: Population) -> Ints:
    return np.full(population.size, UNREGISTERED, dtype=np.uint8)


class Algorithm1(Protocol):
    """Complete information.

    1. Everybody starts unregistered.
    2. From the highest type down, and by ID within a type, each user registers if that pays.
    """

    def starting_schemes(self, arrived: Population, subgame: Subgame) -> Ints:
        return _all_unregistered(arrived)

    def one_round(self, population: Population) -> Sequence[int]:
        return np.argsort(-population.type_indexes, kind="stable").data


class Algorithm3(Protocol):
    """Incomplete information.

    1. Each user starts from its last choice, which at first is a coin flip.
    2. Users take slots in turn, by ID. In its slot, a user looks up μ0 and μ1, and switches if that pays.
    3. This goes on until nobody wants to switch.
    """

    def starting_schemes(self, arrived: Population, subgame: Subgame) -> Ints:
        if not subgame.prices.reserved:
            return _all_unregistered(arrived)
        return arrived.schemes


class Algorithm3AtRandom(Algorithm3):
    """`order: random`: each slot goes to a user drawn at random."""

    def rounds(self, population: Population, episode: int, seed: int) -> Iterator[Sequence[int]]:
        rng = generator(Stream.TURNS, episode, seed)
        while True:
            yield rng.integers(population.size, size=population.size).data


class Algorithm3Shuffled(Algorithm3):
    """`order: shuffled`: each user has one slot in each round, and each round has a new order."""

    def rounds(self, population: Population, episode: int, seed: int) -> Iterator[Sequence[int]]:
        rng = generator(Stream.TURNS, episode, seed)
        while True:
            yield rng.permutation(population.size).data


class AtOnce(Algorithm3):
    """`users.activity`: each user acts in each slot with that chance, so `slots` takes the place of `rounds`.

    All who act decide on the state at the slot's start, and their moves take effect together.
    """

    def __init__(self, activity: float) -> None:
        self.activity = activity
        self.all_act = activity == 1

    def slots_in(self, rounds: int, users: int) -> int:
        return ceil(rounds / exact(self.activity))

    def actions(self, population: Population, episode: int, seed: int) -> Iterator[tuple[Ints, Ints]]:
        """For about a round at a time: the slot of each action, counted from 0, and the user whose it is.

        It draws how many pairs of a slot and a user are active, and then which. So an idle user costs no time.
        """
        rng = generator(Stream.TURNS, episode, seed)
        at_a_time = self.slots_in(1, population.size)
        pairs = at_a_time * population.size
        for first_slot in count(0, at_a_time):
            active = rng.choice(pairs, rng.binomial(pairs, self.activity), replace=False, shuffle=False)
            slots, users = np.divmod(np.sort(active), population.size or 1)
            yield first_slot + slots, users

    def slots(self, population: Population, episode: int, seed: int) -> Iterator[Ints]:
        """The indexes of the users who act in each slot, in ID order, without end."""
        at_a_time = self.slots_in(1, population.size)
        for done, (slots, users) in enumerate(self.actions(population, episode, seed)):
            starts = slots.searchsorted(done * at_a_time + np.arange(at_a_time + 1)).tolist()
            yield from (users[start:stop] for start, stop in pairwise(starts))


class FixedPreferences(Protocol):
    """Fixed users, under either kind of information.

    1. The share γ of each type prefers registration and starts OUT. The others are unregistered for good.
    2. By ID, each user who is OUT pays the fee or declines it.
    """

    def starting_schemes(self, arrived: Population, subgame: Subgame) -> Ints:
        schemes = _all_unregistered(arrived)
        quotas = np.array(subgame.game.preferring)
        # Those who preferred registration before keep that preference, as far as γ allows: False ranks before True.
        schemes[within_quota(arrived.type_indexes, arrived.schemes == UNREGISTERED, quotas)] = OUT
        return schemes


def protocol_for(regime: Regime) -> Protocol:
    market = regime.pricing.market
    if not market.strategic:
        return FixedPreferences()
    if market.complete:
        return Algorithm1()
    if regime.activity:
        return AtOnce(regime.activity)
    if regime.order == "shuffled":
        return Algorithm3Shuffled()
    if regime.order == "random":
        return Algorithm3AtRandom()
    return Algorithm3()
