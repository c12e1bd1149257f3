"""Thousands of offers played at once, on arrays and in floats, by users who best respond or are fixed.

It is some hundred times quicker than an engine, and serves only to choose offers: no figure of it is reported.
Every array has an entry for each *play*, which is one offer in one market.
"""

from collections.abc import Sequence
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvws_abm.experiments.tuning.search import Floats, Posted
from tvws_abm.scenario.loading import Scenario
from tvws_abm.simulation.doubt import timeline_of_a_run
from tvws_abm.simulation.population import population_for, within_quota
from tvws_abm.simulation.protocols import protocol_for
from tvws_abm.theory.exact import Ints
from tvws_abm.theory.market import REGISTERED, Market

FIELDS = ("operator_utility", "mean_user_utility", "welfare", "mu0", "buyers")
MOST_USERS = 1000  # in a larger market, so many stand for all
PLAYS_AT_A_TIME = 2**13
MOST_ROUNDS = 100
Marks = NDArray[np.bool_]


class Terms(NamedTuple):
    """The numbers of a market in one episode."""

    users: Any
    weight: Any  # how many of the market's users each of them stands for
    bandwidth: Any
    channel_width: Any
    limit: Any
    plan_cost: Any
    reservation_cost: Any
    reservation_exponent: Any
    min_gain: Any
    rounding: Any  # a smaller difference is a tie


class Cast(NamedTuple):
    """The users of a market in one episode, in the order in which they act. No offer changes who they are."""

    thetas: Floats
    opens_registered: Marks  # by a coin flip
    prefers_registration: Marks  # as a fixed user
    place_before: Ints  # in the episode before, from 1; a newcomer has 0
    terms: Floats


def casts_of(scenario: Scenario, seed: int) -> list[Cast]:
    """For each episode, with the draws that an engine would make from this seed."""
    timeline, population, casts = timeline_of_a_run(scenario, seed), None, []
    places: dict[int, int] = {}
    for episode in range(1, timeline.episodes + 1):
        regime, population = timeline.at(episode), population_for(episode, timeline, seed, population)
        market, types = regime.pricing.market, population.type_indexes
        order = np.array(protocol_for(regime).one_round(population), dtype=int)
        order = order[:: max(ceil(len(order) / MOST_USERS), 1)]
        ids = population.ids[order].tolist()
        preferring = np.array(market.preferring(population.counts(len(market.types))))
        terms = Terms(
            users=len(order),
            weight=max(population.size, 1) / max(len(order), 1),
            bandwidth=market.bandwidth,
            channel_width=regime.pricing.grid.channel_width,
            limit=market.max_bandwidth or market.bandwidth,
            plan_cost=market.plan_cost,
            reservation_cost=market.reservation_cost,
            reservation_exponent=market.reservation_exponent,
            min_gain=scenario.spec.users.min_gain,
            rounding=1e-13 * market.highest_worth,
        )
        cast = Cast(
            thetas=np.array(market.types, dtype=float)[types[order]],
            opens_registered=(population.schemes[order] == REGISTERED) & (episode == 1),
            prefers_registration=within_quota(types, population.ids, preferring)[order],
            place_before=np.array([places.get(user, 0) for user in ids], dtype=int),
            terms=np.array(terms, dtype=float),
        )
        casts.append(cast)
        places = {user: place for place, user in enumerate(ids, 1)}
    return casts


def play(offers: Sequence[Posted], markets: Sequence[list[Cast]], rules: Market, field: str) -> Floats:
    """A field's mean over the episodes, by offer and market. `rules` says if users are fixed, and what is known."""
    prices = np.array([(reserved, fee, cutoff or 0) for reserved, fee, cutoff in offers], dtype=float).T
    episodes = [Cast(*map(_side_by_side, zip(*casts, strict=True))) for casts in zip(*markets, strict=True)]
    values = np.zeros(len(offers) * len(markets))
    for plays in np.array_split(np.arange(len(values)), ceil(len(values) / PLAYS_AT_A_TIME)):
        offer, market = np.divmod(plays, len(markets))
        registered = np.zeros((0, len(plays)), bool)
        for cast in episodes:
            episode = _Plays(cast, market, prices[:, offer], rules)
            registered = episode.converged(registered) if rules.strategic else episode.fixed_registrations()
            values[plays] += episode.outcome(registered)[field] / len(episodes)
    return values.reshape(len(offers), len(markets))


def _side_by_side(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """A column for each market. Where one has fewer users, those who fill it up have a θ of 0, and never act."""
    table = np.zeros((max(1, *map(len, arrays)), len(arrays)), arrays[0].dtype)
    for column, values in enumerate(arrays):
        table[: len(values), column] = values
    return table


class _Plays:
    """One episode of many plays. Who is registered is a table with a row for each user and a column for each play."""

    def __init__(self, cast: Cast, market: Ints, prices: Floats, rules: Market) -> None:
        self.cast, self.market, self.prices, self.rules = cast, market, prices, rules
        self.terms = terms = Terms(*cast.terms.take(market, axis=1))
        reserved, self.fee, self.cutoff = np.ascontiguousarray(prices)
        # An event may have taken channels away.
        self.reserved = np.minimum(reserved, (terms.bandwidth / terms.channel_width + 1e-9) // 1 * terms.channel_width)
        self._bands = self.reserved / terms.weight, np.maximum(terms.bandwidth - self.reserved, 0) / terms.weight

    def _thetas(self, user: int) -> Floats:
        return self.cast.thetas[user].take(self.market)

    def _shares(self, mu0: Floats, mu1: Floats) -> tuple[Floats, Floats]:
        """The MHz of a registered user, and of an unregistered one."""
        (reserved, shared), limit = self._bands, self.terms.limit
        return np.minimum(reserved / np.maximum(mu0, 1), limit), np.minimum(shared / np.maximum(mu1, 1), limit)

    def _plan(self, theta: Floats, share: Floats) -> tuple[Marks, Floats]:
        """Whether a user buys a plan, and the price."""
        payer = theta if self.rules.complete else self.cutoff
        price = payer * share
        return (theta >= payer) & (price > self.terms.plan_cost + self.terms.rounding), price

    def converged(self, before: Marks) -> Marks:
        """Rounds of best responses. A play drops out after a round in which nobody has switched."""
        registered = self.cast.opens_registered.take(self.market, axis=1)
        before, plays = np.vstack([np.zeros(len(self.market), bool), before]), np.arange(len(self.market))
        if len(before) > 1:
            registered = np.array([before[places.take(self.market), plays] for places in self.cast.place_before])
        registered &= (self.reserved > 0) & (not self.rules.complete)
        for _ in range(MOST_ROUNDS):
            live = _Plays(self.cast, self.market[plays], self.prices[:, plays], self.rules)
            start = registered.take(plays, axis=1)
            registered[:, plays] = end = live._round(start)
            if not len(plays := plays[(start != end).any(axis=0)]):
                break
        return registered

    def _round(self, start: Marks) -> Marks:
        end, mu0, least = (
            np.empty_like(start),
            start.sum(axis=0, dtype=float),
            self.terms.min_gain + self.terms.rounding,
        )
        for user, is_registered in enumerate(start):
            theta, others = self._thetas(user), mu0 - is_registered
            inside, outside = self._shares(others + 1, self.terms.users - others)
            buys, price = self._plan(theta, outside)
            gain = theta * inside - self.fee - np.where(buys, theta * outside - price, 0)  # by being registered
            end[user] = (gain > least) | (is_registered & (gain >= -least))
            mu0 = others + end[user]
        return end

    def fixed_registrations(self) -> Marks:
        preferring = self.cast.prefers_registration.take(self.market, axis=1)
        share, _ = self._shares(preferring.sum(axis=0), self.terms.users)
        pays = [self._thetas(user) * share >= self.fee - self.terms.rounding for user in range(len(preferring))]
        registered: Marks = preferring & np.array(pays) & (self.reserved > 0)
        return registered

    def outcome(self, registered: Marks) -> dict[str, Floats]:
        """Stage II, and the `FIELDS`."""
        terms, mu0 = self.terms, registered.sum(axis=0)
        not_sharing = registered | self.cast.prefers_registration.take(self.market, axis=1)
        inside, outside = self._shares(mu0, terms.users - not_sharing.sum(axis=0))
        worth, paid, buyers = np.zeros((3, len(self.market)))
        for user, is_registered in enumerate(registered):
            theta = self._thetas(user)
            buys, price = self._plan(theta, outside)
            buys &= ~not_sharing[user]
            worth += theta * np.where(is_registered, inside, np.where(buys, outside, 0))
            paid += np.where(buys, price, 0)
            buyers += buys
        worth, paid, mu0, buyers = (total * terms.weight for total in (worth, paid + mu0 * self.fee, mu0, buyers))
        cost = terms.reservation_cost * self.reserved**terms.reservation_exponent + buyers * terms.plan_cost
        mean_user_utility = (worth - paid) / np.maximum(terms.users * terms.weight, 1)
        return dict(zip(FIELDS, (paid - cost, mean_user_utility, worth - cost, mu0, buyers), strict=True))
