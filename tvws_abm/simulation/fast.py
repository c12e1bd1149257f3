"""The fast engine: the Mesa model's episodes with users who best respond, switch for switch, without agents."""

from tvws_abm.scenario.loading import Scenario, papers_users
from tvws_abm.scenario.markets import keys_beyond_the_paper
from tvws_abm.simulation.doubt import timeline_of_a_run
from tvws_abm.simulation.episode import Episode, EpisodeRow, settle
from tvws_abm.simulation.own import OwnClasses
from tvws_abm.simulation.policies.interface import Policy, Sales
from tvws_abm.simulation.policies.pricing import announce, decide, policy_for_a_run, sales_of
from tvws_abm.simulation.population import population_for
from tvws_abm.simulation.rules import mix_for, weights_by_name
from tvws_abm.text.progress import Progress, unwatched


def why_not_fast(scenario: Scenario, own: OwnClasses) -> str | None:
    """What in a run needs the agents themselves, if anything does. Reporters do too, but change no result."""
    given = own.users
    if own.mechanism:
        return "a mechanism of your own"
    if scenario.spec.operator.policy == "simulate" and not own.policy:
        return "`policy: simulate`"
    if keys := keys_beyond_the_paper(scenario):
        return keys[0]
    if any(rule.own for rule in given) or not papers_users(scenario, weights_by_name(given), or_reluctant=True):
        others = (rule for rule in mix_for(scenario, given) if rule.own or rule.name != "best_response")
        return f"the rule {next(others).name}"
    return "users.max_rounds" if scenario.spec.users.max_rounds else None


def run_fast(
    scenario: Scenario, seed: int, policy: Policy | None = None, progress: Progress = unwatched
) -> list[EpisodeRow]:
    timeline, policy = timeline_of_a_run(scenario, seed), policy_for_a_run(scenario, policy)
    population, history, rows = None, list[Sales](), []
    for number in range(1, timeline.episodes + 1):
        regime, population = timeline.at(number), population_for(number, timeline, seed, population)
        counts = population.counts(len(regime.pricing.market.types))
        subgame = announce(decide(policy, timeline, history, counts, seed), timeline, number, counts)
        episode = Episode(number, seed, regime, population, subgame)
        population, registered, updates, slots = episode.ending(subgame, scenario.spec.users.min_gain)
        rows.append(episode.row(*settle(subgame, registered), updates, slots, settled=True))
        history.append(sales_of(rows[-1], subgame.payoffs.lowest_served(rows[-1].mu1)))
        progress(number / timeline.episodes)
    return rows
