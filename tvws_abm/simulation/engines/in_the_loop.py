"""An episode of the fast engine beyond the paper's market: best responses in the compiled loop, and exact accounts.

The loop computes in floats. Where they cannot decide a user's choice, it stops, and whole numbers decide.
"""

from collections import Counter
from fractions import Fraction
from functools import lru_cache
from itertools import islice
from math import inf, nextafter

import numpy as np

from tvws_abm.market.episode import Ending, Episode
from tvws_abm.market.neighbors import Neighborhood
from tvws_abm.market.terms import Terms
from tvws_abm.offers import loop
from tvws_abm.offers.playing import episode_arrays, turns_array
from tvws_abm.scenario.schema import Spec
from tvws_abm.theory.exact import Ints, exact
from tvws_abm.theory.market import NO_BAND, RESERVED, SHARED
from tvws_abm.theory.nash import best_band, max_gain_among
from tvws_abm.theory.payoffs import Outcome, Payoffs, Situation

NEAR = 1e-12  # floats that differ by less than this share of their size may be in the wrong order


class InTheLoop:
    """One episode's users as arrays, from slot 0 on."""

    def __init__(self, episode: Episode, neighborhood: Neighborhood, spec: Spec) -> None:
        self._episode = episode
        self._payoffs = episode.payoffs
        self._highest_worth = float(episode.subgame.game.market.highest_worth)
        self._min_gain = exact(spec.users.min_gain)
        self._start = episode.starting_population(episode.subgame)
        self._arrays = episode_arrays(episode.regime, self._start, neighborhood, spec, episode.number, episode.seed)
        terms, doubts = zip(*map(self._for_the_loop, episode.terms), strict=True)
        self._terms = np.array(list(terms), dtype=loop.TERMS)
        money, least_mhz, most_mhz = zip(*doubts, strict=True)
        self._doubt = loop.Doubt(max(money), min(least_mhz), max(most_mhz))
        self._payoffs_of = np.array([each.payoffs for each in episode.terms])[episode.segments.of_users]
        self._bands = episode.opening_bands(self._start.schemes)
        counts = [neighborhood.count_within_reach(self._bands == band) for band in (RESERVED, SHARED, NO_BAND)]
        self._near = np.column_stack(counts).astype(np.int32)
        self._updates = 0
        self._last_switch = 0  # its slot, counted from 1

    def _for_the_loop(self, terms: Terms) -> tuple[tuple[float, ...], loop.Doubt]:
        """A segment's record of `loop.TERMS`, and the choices that the loop must leave open."""
        flat_price = terms.flat_price or 0.0
        cutoff, least_mhz, most_mhz = self._cutoff(terms)
        money = NEAR * (self._highest_worth + terms.fee + flat_price + terms.outside + self._arrays.settings.min_gain)
        record = terms.reserved_band, terms.shared_band, terms.fee, cutoff, flat_price, terms.outside, 0.0
        return record, loop.Doubt(money, least_mhz, most_mhz)

    def _cutoff(self, terms: Terms) -> tuple[float, float, float]:
        """The cutoff for the loop, and the least and the most MHz of the plans that are in doubt.

        The loop knows a single cutoff, which is the menu's lowest. A plan of few MHz may not cover its queries at that
        cutoff, and the menu then has a higher one. So plans are in doubt from where the highest cutoff covers the
        queries up to where the lowest does.
        """
        if terms.flat_price is not None:
            return 0.0, inf, 0.0
        settings = self._arrays.settings
        rule = terms.payoffs.game.rule
        types = rule.market.float_types
        lowest = next((entry for entry, worth in enumerate(rule.worth) if worth > 0), None)
        if lowest is None:
            return inf, inf, 0.0
        type_index = rule.type_indexes[lowest]
        cutoff = float(rule.posted or types[type_index])
        if type_index:  # a type just below the cutoff may round to the same float
            cutoff = max(cutoff, nextafter(types[type_index - 1], inf))
        least_mhz = (1 - NEAR) * settings.plan_cost / float(rule.worth[-1])
        most_mhz = (1 + NEAR) * (settings.plan_cost + settings.rounding) / float(rule.worth[lowest])
        return cutoff, least_mhz, most_mhz

    def play(self) -> tuple[Ending, Outcome, Fraction]:
        """Play the episode. Returns the end of Stage I, the outcome of Stage II, and the most that a user can gain."""
        episode = self._episode
        users = self._start.size
        has_choices = users and (self._payoffs.can_register or episode.traits.plans_can_change)
        most_rounds = episode.traits.rounds_of_best_response if has_choices else 0
        rounds = episode.protocol.rounds(self._start, episode.number, episode.seed)
        for done, turns in enumerate(islice(rounds, most_rounds)):
            self._play_round(turns_array(turns), first_slot=done * users)
            is_quiet = self._last_switch <= done * users
            if is_quiet:
                ending, outcome, max_gain = self._close()
                if ending.settled:  # a round that was drawn at random may have missed a user who would switch
                    return ending, outcome, max_gain
        return self._close()

    def _play_round(self, turns: Ints, first_slot: int) -> None:
        state = self._bands, self._near
        slot = 0
        while slot < len(turns):
            played, switches, last_switch = loop.take_slots_from_python(
                self._arrays, self._terms, turns[slot:], *state, self._doubt
            )
            if switches:
                self._updates += switches
                self._last_switch = first_slot + slot + last_switch
            slot += played
            if slot < len(turns):  # the loop has stopped at this user
                user = int(turns[slot])
                slot += 1
                (situation,) = self._situations(slice(user, user + 1))
                band = best_band(situation, self._min_gain)
                if band != self._bands[user]:
                    loop.move_from_python(self._arrays, user, band, *state)
                    self._updates += 1
                    self._last_switch = first_slot + slot

    def _situations(self, users: slice) -> Counter[Situation]:
        """How many of these users are in each situation. One who is not counted in a band adds itself."""
        bands = self._bands[users]
        near = self._near[self._arrays.place[users]]
        m0 = near[:, RESERVED] + (bands != RESERVED)
        m1 = near[:, SHARED] + (bands != SHARED)
        columns = self._payoffs_of[users], self._start.type_indexes[users], bands, m0, m1
        return Counter(zip(*(column.tolist() for column in columns), strict=True))

    def _close(self) -> tuple[Ending, Outcome, Fraction]:
        situations = self._situations(slice(None))
        outcome, max_gain = _outcome_and_gain(self._payoffs, tuple(situations.items()))
        settled = all(best_band(each, self._min_gain) == each[2] for each in situations)
        slots = self._last_switch if settled else self._episode.traits.rounds_of_best_response * self._start.size
        schemes = (self._bands != RESERVED).view(np.uint8)  # REGISTERED is 0, and UNREGISTERED is 1
        population = self._start._replace(schemes=schemes)
        return Ending(population, outcome.registered, self._updates, slots, settled, self._bands), outcome, max_gain


@lru_cache(maxsize=1)  # at the same prices, an episode mostly ends as the last one did
def _outcome_and_gain(
    payoffs: Payoffs, users_by_situation: tuple[tuple[Situation, int], ...]
) -> tuple[Outcome, Fraction]:
    situations = dict(users_by_situation)
    return payoffs.outcome_among(situations), max_gain_among(situations)
