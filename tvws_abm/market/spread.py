"""`users.spread`: each user's θ is its type's times a factor of its own.

Users are drawn by their listed types, as in any run. Each episode then gets a table of the θ that its users have, so
the engines see an ordinary market with many types.
"""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from tvws_abm.market.draws import Stream, generator
from tvws_abm.market.population import Population, population_for
from tvws_abm.scenario.timeline import Regime, Spread, Timeline
from tvws_abm.theory.exact import Ints


def with_spread(timeline: Timeline, spread: float, seed: int) -> Timeline:
    """The timeline of one run, with a regime of its own for each episode in which the users or their θ change."""
    timeline = replace(timeline, regimes=tuple(_with_room_for(spread, regime) for regime in timeline.regimes))
    rng = generator(Stream.SPREAD, 1, seed)
    hundredths = np.zeros(0, dtype=np.intp)  # each user's factor, by its ID
    regimes = [timeline.regimes[0]]
    last = None
    for episode in range(1, timeline.episodes + 1):
        regime = timeline.at(episode)
        population = population_for(episode, timeline, seed, last)
        drawn = 100 * rng.uniform(1 - spread, 1 + spread, population.issued - len(hundredths))
        hundredths = np.append(hundredths, np.maximum(drawn.round(), 1).astype(np.intp))  # θ stays above 0
        if last is None or population.ids is not last.ids or regime.episode == episode:
            regimes.append(_with_own_types(replace(regime, episode=episode), population, hundredths[population.ids]))
        last = population
    regimes += [regime for regime in timeline.regimes if regime.episode > timeline.episodes]
    return replace(timeline, regimes=tuple(regimes))


def _with_room_for(spread: float, regime: Regime) -> Regime:
    """The regime with fees up to what the keenest possible user might pay, unless the scenario sets the highest."""
    if regime.has_fee_max:
        return regime
    grid = regime.pricing.grid
    grid = replace(grid, fee_max=grid.fee_max * Fraction(round(100 * (1 + spread)), 100))
    return replace(regime, pricing=replace(regime.pricing, grid=grid))


def _with_own_types(regime: Regime, population: Population, hundredths: Ints) -> Regime:
    """The regime whose types are the θ of these users, who have these factors."""
    if not population.size:
        return regime
    market = regime.pricing.market
    users = zip(population.type_indexes.tolist(), hundredths.tolist(), strict=True)
    scaled = [market.scaled_types[listed_index] * factor for listed_index, factor in users]
    index_of = {theta: index for index, theta in enumerate(sorted(set(scaled)))}
    types = (Fraction(theta, 100 * market.type_scale) for theta in index_of)
    type_indexes = np.array([index_of[theta] for theta in scaled])
    pricing = replace(regime.pricing, market=replace(market, types=tuple(types)))
    return replace(regime, pricing=pricing, spread=Spread(population.type_indexes, type_indexes))
