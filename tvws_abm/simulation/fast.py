"""The fast engine: the Mesa model's episodes with the paper's users, switch for switch, without agents or logs."""

from tvws_abm.scenario.loading import Scenario, papers_users
from tvws_abm.simulation.episode import Episode, EpisodeRow
from tvws_abm.simulation.policies.interface import Policy
from tvws_abm.simulation.policies.pricing import Pricer
from tvws_abm.simulation.population import first_population, next_population
from tvws_abm.simulation.rules import Mix, mix_for, weights_by_name
from tvws_abm.text.progress import Progress, unwatched


def why_not_fast(scenario: Scenario, given: Mix) -> str | None:
    """What in a run needs the agents themselves, if anything does."""
    if any(rule.own for rule in given) or not papers_users(scenario, weights_by_name(given), or_reluctant=True):
        others = (rule for rule in mix_for(scenario, given) if rule.own or rule.name != "best_response")
        return f"the rule {next(others).name}"
    users = scenario.spec.users
    return "users.min_gain" if users.min_gain else "users.max_rounds" if users.max_rounds else None


def run_fast(
    scenario: Scenario, seed: int, policy: Policy | None = None, progress: Progress = unwatched
) -> list[EpisodeRow]:
    timeline, operator = scenario.timeline, Pricer(scenario, seed, policy)
    regime, rows = timeline.at(1), list[EpisodeRow]()
    population = first_population(regime, seed)
    counts = regime.counts(seed)
    for number in range(1, timeline.episodes + 1):
        if rows:
            operator.observe(rows[-1])
            before, regime = regime, timeline.at(number)
            population = next_population(population, before, regime, number, seed)
            counts = population.counts(len(regime.pricing.market.types))
        episode = Episode(number, seed, regime, population, operator.announce(regime, counts))
        ending = episode.play_on_arrays()
        population = ending.population
        rows.append(episode.row_on_arrays(ending))
        progress(number / timeline.episodes)
    return rows
