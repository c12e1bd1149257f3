"""The fast engine. It plays best responses on arrays, without agents, and makes the same switches as the Mesa model.

The paper's market is played on thresholds from the theory, and any other in the compiled loop.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from tvws_abm.market.at_once import Course
from tvws_abm.market.deals import Deals, deals_at_the_end
from tvws_abm.market.doubt import timeline_of_a_run
from tvws_abm.market.episode import Ending, Episode, EpisodeRow, lowest_buyer, outcome_and_gain
from tvws_abm.market.population import DrawnEpisode, Populations
from tvws_abm.scenario.loading import Scenario
from tvws_abm.scenario.schema import Spec
from tvws_abm.simulation.policies.interface import Policy, Sales
from tvws_abm.simulation.policies.pricing import policy_for_a_run
from tvws_abm.simulation.repricing import Repricing, sales_of
from tvws_abm.text.progress import Progress, unwatched
from tvws_abm.theory.exact import Ints
from tvws_abm.theory.payoffs import Outcome


class _Played(NamedTuple):
    """An episode at its end."""

    episode: Episode
    ending: Ending
    outcome: Outcome
    max_gain: Fraction
    deals: Deals | None  # if they were asked for

    def stays_at_rest_in(self, later: Episode) -> bool:
        """Whether the next episode opens at this one's equilibrium, with the same users, market and prices.

        That is asked only beyond the paper's market, where an episode takes long to work out.
        """
        episode = self.episode
        if not self.ending.course.settled or episode.traits.is_papers_market or episode.traits.plans_can_change:
            return False
        is_same_market = later.regime.episode <= episode.number and later.arrived.ids is episode.arrived.ids
        return is_same_market and later.offer == episode.offer and later.payoffs is episode.payoffs

    def at_rest(self, later: Episode) -> "_Played":
        ending = self.ending._replace(course=Course(0, 0), mu0_by_slot=[sum(self.ending.registered)])
        return self._replace(episode=later, ending=ending)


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
    timeline = timeline_of_a_run(scenario, seed)
    populations = Populations(timeline, seed, drawn)
    policy = policy_for_a_run(scenario, policy)
    population = None
    history: list[Sales] = []
    rows = []
    last: _Played | None = None
    for number in range(1, timeline.episodes + 1):
        repricing = Repricing(scenario, populations, number, population)
        episode = repricing.announce(repricing.decide(policy, history))
        if last and last.stays_at_rest_in(episode):
            played = last.at_rest(episode)
        else:
            played = _play(episode, repricing, scenario.spec, traces is not None, deals is not None)
        _, ending, outcome, max_gain, own_deals = last = played
        row = episode.row(outcome, max_gain, ending.course, ending.population.schemes)
        rows.append(row)
        history.append(sales_of(row, _lowest_served(episode, outcome)))
        if deals is not None and own_deals:
            deals.append(own_deals)
        if traces is not None:
            traces.append(np.asarray(ending.mu0_by_slot))
        population = ending.population
        progress(number / timeline.episodes)
    return rows


def _play(episode: Episode, repricing: Repricing, spec: Spec, is_traced: bool, with_deals: bool) -> _Played:
    if episode.traits.is_papers_market:
        ending = episode.ending(episode.subgame, spec.users.min_gain, spec.users.max_rounds, is_traced)
        outcome, max_gain = outcome_and_gain(episode.subgame, ending.registered)
    else:
        from tvws_abm.simulation.engines.in_the_loop import InTheLoop  # only here, since Numba is slow to load

        ending, outcome, max_gain = InTheLoop(episode, repricing.neighborhood, spec).play()
    deals = None
    if with_deals:
        bands = episode.opening_bands(ending.population.schemes) if ending.bands is None else ending.bands
        deals = deals_at_the_end(episode, bands, repricing.neighborhood, outcome.profit)
    return _Played(episode, ending, outcome, max_gain, deals)


def _lowest_served(episode: Episode, outcome: Outcome) -> Fraction | None:
    """The lowest type that the menu serves or, without a common menu, the lowest that has bought a plan."""
    if not episode.has_one_menu:
        return lowest_buyer(episode.regime.pricing.market.types, outcome.buyers)
    if episode.traits.is_papers_market:
        return episode.payoffs.lowest_served(outcome.mu1)
    unregistered = episode.subgame.game.unregistered(outcome.registered)
    return episode.payoffs.lowest_served(sum(unregistered[episode.terms[0].payoffs.first_sharer :]))
