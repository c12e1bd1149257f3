"""The fast engine: the Mesa model's episodes with the paper's users, switch for switch, without agents or logs."""

from tvws_abm.progress import Progress, unwatched
from tvws_abm.scenario.loading import Scenario
from tvws_abm.simulation.episode import Episode, EpisodeRow
from tvws_abm.simulation.policies.interface import Policy
from tvws_abm.simulation.policies.pricer import Pricer
from tvws_abm.simulation.population import first_population, next_population
from tvws_abm.simulation.rules import Mix, mix_for
from tvws_abm.theory.market import REGISTERED
from tvws_abm.theory.nash import max_gain


def why_not_fast(scenario: Scenario, given: Mix) -> str | None:
    """What in a run needs the agents themselves, if anything does."""
    for rule in mix_for(scenario, given):
        if rule.own or rule.name not in ("best_response", "fixed"):
            return f"the rule {rule.name}"
    users = scenario.spec.users
    return "users.min_gain" if users.min_gain else "users.max_rounds" if users.max_rounds else None


def run_fast(scenario: Scenario, policy: Policy | None = None, progress: Progress = unwatched) -> list[EpisodeRow]:
    timeline, seed, operator = scenario.timeline, scenario.seed, Pricer(scenario, policy)
    population, rows = first_population(timeline.at(1), seed), []
    for number in range(1, timeline.episodes + 1):
        regime = timeline.at(number)
        types = len(regime.pricing.market.types)
        if number > 1:
            population = next_population(population, timeline.at(number - 1), regime, number, seed)
        episode = Episode(number, seed, regime, population, operator.announce(regime, population.counts(types)))
        population, updates, slots = episode.play_on_arrays()
        payoffs, registered = episode.subgame.payoffs, population.counts(types, REGISTERED)
        outcome = payoffs.settle(registered)
        operator.observe(outcome)
        rows.append(episode.row(outcome, updates, slots, settled=True, max_gain=max_gain(payoffs, registered)))
        progress(number / timeline.episodes)
    return rows
