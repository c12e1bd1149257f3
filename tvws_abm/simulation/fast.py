"""The fast engine: the Mesa model's episodes with the paper's users, switch for switch, without agents or logs."""

from tvws_abm.scenario.loading import Scenario, papers_users
from tvws_abm.simulation.episode import Episode, EpisodeRow, settle
from tvws_abm.simulation.policies.interface import Policy, Sales
from tvws_abm.simulation.policies.pricing import announce, policy_for_a_run, sales_of
from tvws_abm.simulation.population import population_for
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
    timeline, policy = scenario.timeline, policy_for_a_run(scenario, policy)
    population, history, rows = None, list[Sales](), []
    for number in range(1, timeline.episodes + 1):
        regime, population = timeline.at(number), population_for(number, timeline, seed, population)
        subgame = announce(policy, timeline, history, population.counts(len(regime.pricing.market.types)), seed)
        episode = Episode(number, seed, regime, population, subgame)
        population, registered, updates, slots = episode.ending(subgame)
        rows.append(episode.row(*settle(subgame, registered), updates, slots, settled=True))
        history.append(sales_of(subgame, rows[-1]))
        progress(number / timeline.episodes)
    return rows
