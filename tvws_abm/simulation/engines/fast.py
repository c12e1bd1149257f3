"""The fast engine. It plays best responses on arrays, without agents, and makes the same switches as the Mesa model.

The paper's market is played on thresholds from the theory, and any other in the compiled loop.
"""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from tvws_abm.market.deals import Deals, deals_at_the_end
from tvws_abm.market.doubt import timeline_of_a_run
from tvws_abm.market.episode import Episode, EpisodeRow, lowest_buyer, outcome_and_gain
from tvws_abm.market.population import DrawnEpisode, Populations
from tvws_abm.scenario.loading import Scenario
from tvws_abm.simulation.policies.interface import Policy, Sales
from tvws_abm.simulation.policies.pricing import policy_for_a_run
from tvws_abm.simulation.repricing import Repricing, sales_of
from tvws_abm.text.progress import Progress, unwatched
from tvws_abm.theory.exact import Ints
from tvws_abm.theory.payoffs import Outcome


def run_fast(
    scenario: Scenario,
    seed: int,
    policy: Policy | None = None,
    progress: Progress = unwatched,
    drawn: Sequence[DrawnEpisode] = (),
    deals: list[Deals] | None = None,
    traces: list[Ints] | None = None,
) -> list[EpisodeRow]:
    """Play one run without agents, and return its episodes' rows.

    `drawn` has its users, if they are drawn already. If `deals` is given, each episode's are appended to it.
    So is each episode's μ0 by slot, from slot 0 to its last, to `traces`.
    """
    spec = scenario.spec
    timeline = timeline_of_a_run(scenario, seed)
    populations = Populations(timeline, seed, drawn)
    policy = policy_for_a_run(scenario, policy)
    population = None
    history: list[Sales] = []
    rows = []
    for number in range(1, timeline.episodes + 1):
        repricing = Repricing(scenario, populations, number, population)
        episode = repricing.announce(repricing.decide(policy, history))
        if episode.traits.is_papers_market:
            ending = episode.ending(episode.subgame, spec.users.min_gain, spec.users.max_rounds, traces is not None)
            outcome, max_gain = outcome_and_gain(episode.subgame, ending.registered)
        else:
            from tvws_abm.simulation.engines.in_the_loop import InTheLoop  # only here, since Numba is slow to load

            ending, outcome, max_gain = InTheLoop(episode, repricing.neighborhood, spec).play()

        row = episode.row(outcome, max_gain, ending.course, ending.population.schemes)
        rows.append(row)
        history.append(sales_of(row, _lowest_served(episode, outcome)))
        if deals is not None:
            bands = episode.opening_bands(ending.population.schemes) if ending.bands is None else ending.bands
            deals.append(deals_at_the_end(episode, bands, repricing.neighborhood, outcome.profit))
        if traces is not None:
            traces.append(np.asarray(ending.mu0_by_slot))
        population = ending.population
        progress(number / timeline.episodes)
    return rows


def _lowest_served(episode: Episode, outcome: Outcome) -> Fraction | None:
    """The lowest type that the menu serves or, without a common menu, the lowest that has bought a plan."""
    if not episode.has_one_menu:
        return lowest_buyer(episode.regime.pricing.market.types, outcome.buyers)
    if episode.traits.is_papers_market:
        return episode.payoffs.lowest_served(outcome.mu1)
    unregistered = episode.subgame.game.unregistered(outcome.registered)
    return episode.payoffs.lowest_served(sum(unregistered[episode.terms[0].payoffs.first_sharer :]))
