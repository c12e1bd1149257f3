"""Who is in the market: the first users, and those who come and go between episodes."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from tvws_abm import limits
from tvws_abm.market.draws import Stream, generator
from tvws_abm.market.listing import assign_devices
from tvws_abm.market.neighbors import Neighborhood, TooManyPairs, neighborhood_of
from tvws_abm.market.places import Places, newcomers_places
from tvws_abm.scenario.loading import Scenario, refusal
from tvws_abm.scenario.timeline import Regime, Timeline
from tvws_abm.theory.exact import Ints
from tvws_abm.theory.market import Counts, Scheme


class Population(NamedTuple):
    """The users of an episode. Each array has one entry for each user, in ID order."""

    ids: Ints
    type_indexes: Ints  # indexes into the regime's types
    schemes: Ints
    issued: int  # how many IDs have been given out, which is also the next ID; none is used twice
    places: Places | None = None
    rows: Ints | None = None  # each user's among `Regime.devices`, if there are any

    @property
    def size(self) -> int:
        return len(self.ids)

    def counts(self, types: int, scheme: Scheme | None = None) -> Counts:
        """The number of users of each type, in all or under one scheme. `types` is the number of types."""
        type_indexes = self.type_indexes
        if scheme is not None:
            type_indexes = type_indexes[self.schemes == scheme.value]
        return tuple(np.bincount(type_indexes, minlength=types).tolist())

    def entries(self, first: int = 0) -> Iterator[tuple[int, int, Scheme]]:
        """Each user's ID, type index and scheme, from the index `first` on."""
        by_value = list(Scheme)
        schemes = [by_value[value] for value in self.schemes[first:].tolist()]
        return zip(self.ids[first:].tolist(), self.type_indexes[first:].tolist(), schemes, strict=True)

    def with_schemes(self, schemes: Iterable[Scheme]) -> "Population":
        return self._replace(schemes=np.fromiter(schemes, dtype=np.uint8))

    def keeping(self, stays: Ints) -> "Population":
        """The users whom the mask selects, without their places and rows."""
        return Population(self.ids[stays], self.type_indexes[stays], self.schemes[stays], self.issued)

    def with_arrivals(self, type_indexes: Ints) -> "Population":
        """Add newcomers of the given types, who take the next IDs and start unregistered. The result has no places."""
        return Population(
            np.append(self.ids, np.arange(self.issued, self.issued + len(type_indexes))),
            np.append(self.type_indexes, type_indexes),
            np.append(self.schemes, np.full(len(type_indexes), Scheme.UNREGISTERED, dtype=np.uint8)),
            self.issued + len(type_indexes),
        )


def _shuffled(counts: Counts | Ints, rng: np.random.Generator) -> Ints:
    """A type index for each user, in random order. `counts` has the number of users of each type."""
    type_indexes = np.arange(len(counts)).repeat(counts)
    rng.shuffle(type_indexes)
    return type_indexes


def population_for(episode: int, timeline: Timeline, seed: int, last: Population | None) -> Population:
    """The users as an episode opens. `last` has them as the previous episode left them, or is None for episode 1."""
    regime = timeline.at(episode)
    if last is None:
        population = _first_users(regime, timeline.start, seed)
    else:
        before = timeline.at(episode - 1)
        last = last._replace(type_indexes=before.listed_indexes(last.type_indexes))
        population = _later_users(last, before, regime, episode, seed)
    if population is not last:
        population = _with_places(population, last, episode, timeline, seed)
    return population._replace(type_indexes=regime.spread.type_indexes) if regime.spread else population


def _with_places(
    population: Population, last: Population | None, episode: int, timeline: Timeline, seed: int
) -> Population:
    """These users with their rows and places. Those who stay keep theirs. Newcomers come last in ID order."""
    regime = timeline.at(episode)
    table = regime.places or regime.attributes
    if not (table or timeline.area):
        return population
    staying = 0 if last is None else int(np.searchsorted(population.ids, last.issued))
    newcomers = population.type_indexes[staying:]
    rows = None
    places = None
    if population.rows is not None:
        rows = population.rows[staying:]
    elif table:
        rows = regime.devices.first_row + assign_devices(table, regime, episode, seed, newcomers).rows
    if regime.places or timeline.area:
        places = newcomers_places(timeline, episode, seed, len(newcomers), rows)
    if last is not None:
        stays = np.isin(last.ids, population.ids)
        if last.rows is not None and rows is not None:
            rows = np.append(last.rows[stays], rows)
        if last.places and places:
            places = last.places.keeping(stays).followed_by(places)
    return population._replace(places=places, rows=rows)


class DrawnEpisode(NamedTuple):
    """Who is there in an episode, with the schemes that they came with, and who contends with whom."""

    population: Population
    neighborhood: Neighborhood


class Populations:
    """The users of a run and their neighbors, one episode after another. Neither depends on prices or choices.

    So runs that differ only in their prices can share them: `drawn` may have all episodes, from `each_episode`.
    """

    _ids: Ints | None = None  # compared by identity: a population keeps its array until turnover or an event remakes it
    _range: float | None = None

    def __init__(self, timeline: Timeline, seed: int, drawn: Sequence[DrawnEpisode] = ()) -> None:
        self.timeline = timeline
        self.seed = seed
        self._drawn = drawn

    def users(self, episode: int, last: Population | None) -> Population:
        """The users as an episode opens. `last` has them as the previous episode left them, or is None at first."""
        if not self._drawn:
            return population_for(episode, self.timeline, self.seed, last)
        population = self._drawn[episode - 1].population
        if last is None:
            return population
        if population.ids is last.ids:
            return population._replace(schemes=last.schemes)
        staying = last.schemes[np.isin(last.ids, population.ids)]  # they come first in ID order
        return population._replace(schemes=np.append(staying, population.schemes[len(staying) :]))

    def neighborhood(self, episode: int, population: Population) -> Neighborhood:
        """The neighbors among an episode's users. They are searched again only if the users or the range change."""
        if self._drawn:
            return self._drawn[episode - 1].neighborhood
        distance = self.timeline.at(episode).range
        if population.ids is not self._ids or distance != self._range:
            self._neighborhood = neighborhood_of(population.size, population.places, distance)
            self._ids = population.ids
            self._range = distance
        return self._neighborhood


def each_episode(timeline: Timeline, seed: int) -> Iterator[DrawnEpisode]:
    """Draw the episodes of a run, without playing any."""
    population = None
    populations = Populations(timeline, seed)
    for episode in range(1, timeline.episodes + 1):
        population = populations.users(episode, population)
        yield DrawnEpisode(population, populations.neighborhood(episode, population))


def _first_users(regime: Regime, start: float, seed: int) -> Population:
    """The users of episode 1, in random order. Each is registered with the chance `start`."""
    rng = generator(Stream.USERS, 1, seed)
    type_indexes = _shuffled(regime.counts(seed), rng)
    size = len(type_indexes)
    is_unregistered = rng.random(size) < 1 - start
    schemes = is_unregistered.view(np.uint8)  # REGISTERED is 0, and UNREGISTERED is 1
    return Population(np.arange(size), type_indexes, schemes, issued=size)


def _later_users(population: Population, before: Regime, regime: Regime, episode: int, seed: int) -> Population:
    """The users of a later episode.

    Users of a type that is gone leave first. Turnover comes next. Then, if an event sets the users, just enough leave
    and arrive to match its counts. An event's list with places or attributes decides alone who is there.
    With no turnover and no such event, `population` itself is returned.
    """
    if not regime.turnover and regime.users_set_in != episode:
        return population
    rng = generator(Stream.USERS, episode, seed)
    types = regime.listed
    if types != before.listed:
        new_index = {theta: type_index for type_index, theta in enumerate(types)}
        renumbered = np.array([new_index.get(theta, -1) for theta in before.listed])  # -1 for a type that is gone
        population = population._replace(type_indexes=renumbered[population.type_indexes])
    if regime.list_set_in == episode:
        return _users_of_a_list(population, regime, seed, rng)
    population = population.keeping(population.type_indexes >= 0)
    if regime.turnover:
        leave, arrive, shares = regime.turnover
        weights = np.array(shares or regime.counts(seed), dtype=float)
        if not weights.any():
            weights = np.ones(len(types))
        population = population.keeping(rng.random(population.size) >= leave)
        arrivals = rng.choice(len(types), rng.poisson(arrive), p=weights / weights.sum())
        population = population.with_arrivals(arrivals)
    if regime.users_set_in == episode:
        wanted = np.array(regime.counts(seed))
        stays = within_quota(population.type_indexes, rng.random(population.size), wanted)
        population = population.keeping(stays)
        missing = wanted - population.counts(len(types))
        population = population.with_arrivals(_shuffled(missing, rng))
    return population


def _users_of_a_list(population: Population, regime: Regime, seed: int, rng: np.random.Generator) -> Population:
    """The devices of an event's list. A user stays if the list still has its device, and the other devices arrive."""
    table = regime.places or regime.attributes
    assert table and population.rows is not None
    listed = _shuffled(regime.counts(seed), rng)
    rows = regime.devices.first_row + assign_devices(table, regime, regime.list_set_in, seed, listed).rows
    first_alike = regime.devices.first_alike
    present = first_alike[population.rows]
    wanted = first_alike[rows]
    stays = within_quota(present, rng.random(population.size), np.bincount(wanted, minlength=len(first_alike)))
    arrives = ~within_quota(wanted, np.arange(len(wanted)), np.bincount(present, minlength=len(first_alike)))
    all_rows = np.append(population.rows[stays], rows[arrives])
    return population.keeping(stays).with_arrivals(listed[arrives])._replace(rows=all_rows)


def within_quota(type_indexes: Ints, rank: Ints, quotas: Ints) -> Ints:
    """A mask that selects at most `quotas[t]` users of each type t: those of lowest `rank`, with ties by lowest ID."""
    order = np.lexsort((rank, type_indexes))
    sorted_types = type_indexes[order]
    index_within_type = np.arange(len(type_indexes)) - np.searchsorted(sorted_types, sorted_types)
    chosen = np.empty(len(type_indexes), dtype=bool)
    chosen[order] = index_within_type < quotas[sorted_types]
    return chosen


def check_neighbors(scenario: Scenario) -> None:
    """Refuse a range that gives too many pairs of neighbors, before any work begins.

    It finds the neighbors for the scenario's own seed, up to the first episode of the last regime that has a range.
    """
    timeline = scenario.timeline
    first_episodes = [regime.episode for regime in timeline.played() if regime.range is not None]
    users = timeline.peak_users()
    may_pass_the_limit = users**2 / 2 > limits.NEIGHBOR_PAIRS
    if first_episodes and may_pass_the_limit and users <= limits.MESA_USERS:  # more users are refused anyway
        try:
            for _ in islice(each_episode(timeline, scenario.seed), first_episodes[-1]):
                pass
        except TooManyPairs as problem:
            raise refusal(scenario, "market.range", problem.cause) from None
