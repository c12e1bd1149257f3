"""Who is in the market: the first users, and those who come and go between episodes."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from tvws_abm.scenario.schema import Start
from tvws_abm.scenario.timeline import Regime, Timeline
from tvws_abm.simulation.draws import Stream, generator
from tvws_abm.theory.exact import Ints
from tvws_abm.theory.market import Counts, Scheme


class Population(NamedTuple):
    """One entry for each user, in ID order."""

    ids: Ints
    type_indexes: Ints  # indexes into the regime's types
    schemes: Ints
    issued: int  # IDs given out so far; none is used twice

    @property
    def size(self) -> int:
        return len(self.ids)

    def counts(self, types: int, scheme: Scheme | None = None) -> Counts:
        type_indexes = self.type_indexes if scheme is None else self.type_indexes[self.schemes == scheme.value]
        return tuple(np.bincount(type_indexes, minlength=types).tolist())

    def entries(self, first: int = 0) -> Iterator[tuple[int, int, Scheme]]:
        """Each user's ID, type index and scheme, from the `first` on."""
        schemes = map(list(Scheme).__getitem__, self.schemes[first:].tolist())
        return zip(self.ids[first:].tolist(), self.type_indexes[first:].tolist(), schemes, strict=True)

    def with_schemes(self, schemes: Iterable[Scheme]) -> "Population":
        return self._replace(schemes=np.fromiter(schemes, dtype=np.uint8))

    def keeping(self, stays: Ints) -> "Population":
        return Population(self.ids[stays], self.type_indexes[stays], self.schemes[stays], self.issued)

    def with_arrivals(self, type_indexes: Ints) -> "Population":
        """Newcomers take the next IDs and start unregistered."""
        return Population(
            np.append(self.ids, np.arange(self.issued, self.issued + len(type_indexes))),
            np.append(self.type_indexes, type_indexes),
            np.append(self.schemes, np.full(len(type_indexes), Scheme.UNREGISTERED, dtype=np.uint8)),
            self.issued + len(type_indexes),
        )


def _shuffled(counts: Counts | Ints, rng: np.random.Generator) -> Ints:
    type_indexes = np.arange(len(counts)).repeat(counts)
    rng.shuffle(type_indexes)
    return type_indexes


def population_for(episode: int, timeline: Timeline, seed: int, last: Population | None) -> Population:
    """Who is there as an episode opens. `last` is how the episode before has left them."""
    if last is None:
        return _first(timeline.at(1), timeline.start, seed)
    return _next(last, timeline.at(episode - 1), timeline.at(episode), episode, seed)


def _first(regime: Regime, start: Start, seed: int) -> Population:
    """IDs are a shuffle of the users. Strategic users start from fair coin flips, or else unregistered."""
    rng = generator(Stream.USERS, 1, seed)
    type_indexes = _shuffled(regime.counts(seed), rng)
    size = len(type_indexes)
    unregistered = rng.random(size) < (0.5 if start == "random" else 1)
    return Population(np.arange(size), type_indexes, unregistered.view(np.uint8), size)


def _next(population: Population, before: Regime, regime: Regime, episode: int, seed: int) -> Population:
    """Turnover first; then, if an event sets the users, just enough leave and arrive to match it."""
    if not regime.turnover and regime.populated != episode:
        return population
    rng = generator(Stream.USERS, episode, seed)
    types = regime.listed
    if types != before.listed:
        index = {theta: type_index for type_index, theta in enumerate(types)}
        moved = np.array([index.get(theta, -1) for theta in before.listed])
        population = population._replace(type_indexes=moved[population.type_indexes])
        population = population.keeping(population.type_indexes >= 0)
    if regime.turnover:
        leave, arrive, shares = regime.turnover
        weights = np.array(shares or regime.counts(seed), dtype=float)
        weights = weights if weights.any() else np.ones(len(types))
        population = population.keeping(rng.random(population.size) >= leave)
        population = population.with_arrivals(rng.choice(len(types), rng.poisson(arrive), p=weights / weights.sum()))
    if regime.populated == episode:
        wanted = np.array(regime.counts(seed))
        population = population.keeping(within_quota(population.type_indexes, rng.random(population.size), wanted))
        population = population.with_arrivals(_shuffled(wanted - population.counts(len(types)), rng))
    return population


def within_quota(type_indexes: Ints, rank: Ints, quotas: Ints) -> Ints:
    """Marks, of each type, its quota of users: those of lowest rank, then of lowest ID."""
    order = np.lexsort((rank, type_indexes))
    place = np.arange(len(type_indexes)) - np.searchsorted(type_indexes[order], type_indexes[order])
    chosen = np.empty(len(type_indexes), dtype=bool)
    chosen[order] = place < quotas[type_indexes[order]]
    return chosen
