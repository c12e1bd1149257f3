"""The fast engine. It plays best responses on arrays, without agents, and makes the same switches as the Mesa model."""

from tvws_abm.scenario.loading import Scenario, papers_users
from tvws_abm.scenario.markets import keys_beyond_the_paper
from tvws_abm.simulation.episodes.episode import Episode, EpisodeRow, outcome_and_gain
from tvws_abm.simulation.own.classes import OwnClasses
from tvws_abm.simulation.policies.interface import Policy, Sales
from tvws_abm.simulation.policies.pricing import announce, decide, policy_for_a_run, sales_of
from tvws_abm.simulation.population.doubt import timeline_of_a_run
from tvws_abm.simulation.population.population import population_for
from tvws_abm.simulation.population.rules import mix_for, weights_by_name
from tvws_abm.text.progress import Progress, unwatched


def why_not_fast(scenario: Scenario, own: OwnClasses) -> str | None:
    """The part of a run that only the Mesa engine can play, in words, or None if the fast engine can play it all.

    Reporters need the Mesa engine too, but they change no result and are not considered here.
    """
    given = own.users
    if own.mechanism is not None:
        return "a mechanism of your own"
    if scenario.spec.operator.policy == "simulate" and own.policy is None:
        return "`policy: simulate`"
    if keys := keys_beyond_the_paper(scenario):
        return keys[0]
    if any(rule.own for rule in given) or not papers_users(scenario, weights_by_name(given), or_reluctant=True):
        others = (rule for rule in mix_for(scenario, given) if rule.own or rule.name != "best_response")
        return f"the rule {next(others).name}"
    if scenario.spec.users.max_rounds:
        return "users.max_rounds"
    return None


def run_fast(
    scenario: Scenario, seed: int, policy: Policy | None = None, progress: Progress = unwatched
) -> list[EpisodeRow]:
    """Play one run without agents, and return its episodes' rows."""
    timeline = timeline_of_a_run(scenario, seed)
    policy = policy_for_a_run(scenario, policy)
    population = None
    history: list[Sales] = []
    rows = []
    for number in range(1, timeline.episodes + 1):
        regime = timeline.at(number)
        population = population_for(number, timeline, seed, population)
        counts = population.counts(len(regime.pricing.market.types))
        decided = decide(policy, timeline, history, counts, seed)
        subgame = announce(decided, timeline, number, counts)
        episode = Episode(number, seed, regime, population, subgame)
        population, registered, updates, slots = episode.ending(subgame, scenario.spec.users.min_gain)
        outcome, max_gain = outcome_and_gain(subgame, registered)
        row = episode.row(outcome, max_gain, updates, slots, settled=True)
        rows.append(row)
        history.append(sales_of(row, subgame.payoffs.lowest_served(row.mu1)))
        progress(number / timeline.episodes)
    return rows
