"""The fast engine. It plays best responses on arrays, without agents, and makes the same switches as the Mesa model."""

from tvws_abm.scenario.loading import Scenario, traits_of
from tvws_abm.simulation.episodes.episode import Episode, EpisodeRow, outcome_and_gain
from tvws_abm.simulation.policies.interface import Policy, Sales
from tvws_abm.simulation.policies.pricing import announce, decide, policy_for_a_run, sales_of
from tvws_abm.simulation.population.doubt import timeline_of_a_run
from tvws_abm.simulation.population.population import population_for
from tvws_abm.text.progress import Progress, unwatched


def run_fast(
    scenario: Scenario, seed: int, policy: Policy | None = None, progress: Progress = unwatched
) -> list[EpisodeRow]:
    """Play one run without agents, and return its episodes' rows."""
    timeline = timeline_of_a_run(scenario, seed)
    policy = policy_for_a_run(scenario, policy)
    traits = traits_of(scenario)
    population = None
    history: list[Sales] = []
    rows = []
    for number in range(1, timeline.episodes + 1):
        regime = timeline.at(number)
        population = population_for(number, timeline, seed, population)
        counts = population.counts(len(regime.pricing.market.types))
        decided = decide(policy, timeline, history, counts, seed)
        subgame = announce(decided, timeline, number, counts)
        episode = Episode(number, seed, regime, population, subgame, traits)
        population, registered, updates, slots = episode.ending(subgame, scenario.spec.users.min_gain)
        outcome, max_gain = outcome_and_gain(subgame, registered)
        row = episode.row(outcome, max_gain, updates, slots, settled=True)
        rows.append(row)
        history.append(sales_of(row, subgame.payoffs.lowest_served(row.mu1)))
        progress(number / timeline.episodes)
    return rows
