"""The fast engine: the Mesa model's episodes, switch for switch, without agents or logs."""

from functools import lru_cache

from tvws_abm.scenario.loading import Scenario
from tvws_abm.simulation.desk import Desk
from tvws_abm.simulation.dynamics import converge
from tvws_abm.simulation.episode import Episode, EpisodeRow
from tvws_abm.simulation.policy import Policy
from tvws_abm.simulation.population import first_population, next_population
from tvws_abm.theory.game import Game, Outcome, settle
from tvws_abm.theory.market import Counts, Prices
from tvws_abm.theory.nash import is_nash


def run_fast(scenario: Scenario, seed: int, policy: Policy | None = None) -> list[EpisodeRow]:
    timeline, desk, rows = scenario.timeline, Desk(scenario, policy), []
    regime = timeline.at(1)
    population = first_population(regime, seed)
    for number in range(1, timeline.episodes + 1):
        if number > 1:
            before, regime = regime, timeline.at(number)
            population = next_population(population, before, regime, number, seed)
        counts = population.counts(len(regime.pricing.market.types))
        decision = desk.decide(regime.pricing, counts)
        episode = Episode(number, seed, regime, decision, decision.faced_by(counts), population)
        population, registered, updates, slots = converge(
            episode.game, episode.prices, episode.opening(), episode.turns()
        )
        outcome, nash = _ending(episode.game, episode.prices, registered)
        desk.observe(decision, outcome)
        rows.append(episode.row(outcome, updates, slots, nash))
    return rows


@lru_cache(maxsize=32)
def _ending(game: Game, prices: Prices, registered: Counts) -> tuple[Outcome, bool]:
    """Replicates mostly end in a few profiles."""
    return settle(game, prices, registered), is_nash(game, prices, registered)
