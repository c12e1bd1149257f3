"""An episode of the fast engine beyond the paper's market: best responses in the compiled loop, and exact accounts.

The loop computes in floats. Where they cannot decide a user's choice, it stops, and whole numbers decide.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import islice
from math import inf, nextafter

import numpy as np

from tvws_abm.market.at_once import Course, move_at_once
from tvws_abm.market.episode import Ending, Episode
from tvws_abm.market.neighbors import Neighborhood
from tvws_abm.market.protocols import AtOnce
from tvws_abm.market.terms import Terms
from tvws_abm.offers import loop
from tvws_abm.offers.playing import episode_arrays, turns_array
from tvws_abm.scenario.schema import Spec
from tvws_abm.theory.exact import Ints, exact
from tvws_abm.theory.market import RESERVED, SHARED
from tvws_abm.theory.menus import MenuRule
from tvws_abm.theory.nash import best_band, max_gain_among
from tvws_abm.theory.payoffs import Outcome, Situation

NEAR = 1e-12  # floats that differ by less than this share of their size may be in the wrong order
FLAT = (0.0, inf, 0.0)  # in place of `_cutoff`: a flat price has the cutoff 0, and leaves no plan's MHz in doubt


class InTheLoop:
    """One episode's users as arrays, from slot 0 on."""

    def __init__(self, episode: Episode, neighborhood: Neighborhood, spec: Spec) -> None:
        self._episode = episode
        self._payoffs = episode.payoffs
        self._highest_worth = float(episode.subgame.game.market.highest_worth)
        self._min_gain = exact(spec.users.min_gain)
        self._start = episode.starting_population(episode.subgame)
        self._arrays = episode_arrays(episode.regime, self._start, neighborhood, spec)
        rules = {terms.payoffs.game.rule for terms in episode.terms if terms.flat_price is None}
        self._cutoffs = {rule: self._cutoff(rule) for rule in rules}
        terms, doubts = zip(*map(self._for_the_loop, episode.terms), strict=True)
        self._terms = np.array(list(terms), dtype=loop.TERMS)
        money, least_mhz, most_mhz = zip(*doubts, strict=True)
        self._doubt = loop.Doubt(max(money), min(least_mhz), max(most_mhz))
        self._payoffs_of = np.array([each.payoffs for each in episode.terms])[episode.segments.of_users]
        self._bands = episode.opening_bands(self._start.schemes)

    def _for_the_loop(self, terms: Terms) -> tuple[tuple[float, ...], loop.Doubt]:
        """A segment's record of `loop.TERMS`, and the choices that the loop must leave open."""
        flat_price = terms.flat_price or 0.0
        cutoff, least_mhz, most_mhz = self._cutoffs[terms.payoffs.game.rule] if terms.flat_price is None else FLAT
        money = NEAR * (self._highest_worth + terms.fee + flat_price + terms.outside + self._arrays.settings.min_gain)
        record = terms.reserved_band, terms.shared_band, terms.fee, cutoff, flat_price, terms.outside, 0.0
        return record, loop.Doubt(money, least_mhz, most_mhz)

    def _cutoff(self, rule: MenuRule) -> tuple[float, float, float]:
        """The cutoff for the loop, and the least and the most MHz of the plans that are in doubt.

        The loop knows a single cutoff, which is the menu's lowest. A plan of few MHz may not cover its queries at that
        cutoff, and the menu then has a higher one. So plans are in doubt from where the highest cutoff covers the
        queries up to where the lowest does.
        """
        settings = self._arrays.settings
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
        protocol = self._episode.protocol
        rounds = self._episode.traits.rounds_of_best_response
        mu0_by_slot: Sequence[int] | Ints
        if isinstance(protocol, AtOnce):
            slots = self._episode.turns()
            most_slots = protocol.slots_in(rounds, self._start.size)
            course, mu0_by_slot = move_at_once(self._bands, self._best_bands, slots, most_slots, protocol.all_act)
        else:
            course, mu0_by_slot = self._one_at_a_time(rounds)
        situations = Counter(self._situations(slice(None)))
        outcome = self._payoffs.outcome_among(situations)
        schemes = (self._bands != RESERVED).view(np.uint8)  # REGISTERED is 0, and UNREGISTERED is 1
        ending = Ending(self._start._replace(schemes=schemes), outcome.registered, course, mu0_by_slot, self._bands)
        return ending, outcome, max_gain_among(situations)

    def _best_bands(self, bands: Ints) -> Ints:
        """The band that each user would move to. This also counts the users within reach of each place anew."""
        best, self._near = loop.best_bands_from_python(self._arrays, self._terms, bands, self._doubt)
        in_doubt = np.flatnonzero(best == loop.IN_DOUBT)
        if len(in_doubt):
            best[in_doubt] = [best_band(situation, self._min_gain) for situation in self._situations(in_doubt)]
        return np.asarray(best)

    def _one_at_a_time(self, most_rounds: int) -> tuple[Course, Ints]:
        """Play until nobody wants to move. Returns μ0 by slot too. The episode ends with its last move."""
        episode = self._episode
        opening_mu0 = np.count_nonzero(self._bands == RESERVED)
        rounds = islice(episode.protocol.rounds(self._start, episode.number, episode.seed), most_rounds)
        moves = [np.array([loop.STAYS], dtype=np.int8)]  # slot 0
        settled = np.array_equal(self._best_bands(self._bands), self._bands)
        while not settled and (turns := next(rounds, None)) is not None:
            moves.append(self._play_round(turns_array(turns)))
            settled = np.array_equal(self._best_bands(self._bands), self._bands)
        by_slot = np.concatenate(moves)
        has_moved = by_slot != loop.STAYS
        slots = int(np.flatnonzero(has_moved).max(initial=0)) if settled else len(by_slot) - 1
        mu0_by_slot = opening_mu0 + np.where(has_moved, by_slot, 0)[: slots + 1].cumsum()
        return Course(int(has_moved.sum()), slots, settled), mu0_by_slot

    def _play_round(self, turns: Ints) -> Ints:
        """Give a slot to each of these users, and return their moves as `loop.take_slots` logs them."""
        state = self._bands, self._near
        moves = np.empty(len(turns), dtype=np.int8)
        slot = 0
        while slot < len(turns):
            slot += loop.take_slots_from_python(
                self._arrays, self._terms, turns[slot:], *state, self._doubt, moves[slot:]
            )
            if slot < len(turns):  # the loop has stopped at this user
                (situation,) = self._situations(turns[slot : slot + 1])
                band = best_band(situation, self._min_gain)
                moves[slot] = loop.move_from_python(self._arrays, int(turns[slot]), band, *state)
                slot += 1
        return moves

    def _situations(self, users: slice | Ints) -> Iterator[Situation]:
        """The situations of these users. One who is not counted in a band adds itself."""
        bands = self._bands[users]
        near = self._near[self._arrays.place[users]]
        m0 = near[:, RESERVED] + (bands != RESERVED)
        m1 = near[:, SHARED] + (bands != SHARED)
        columns = self._payoffs_of[users], self._start.type_indexes[users], bands, m0, m1
        return zip(*(column.tolist() for column in columns), strict=True)
