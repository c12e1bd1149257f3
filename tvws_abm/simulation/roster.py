"""Who is in the market, and what each has chosen when an episode opens."""

from typing import NamedTuple

import numpy as np

from tvws_abm.scenario.stage import Stage
from tvws_abm.simulation.draws import Stream, generator
from tvws_abm.theory.exact import Ints
from tvws_abm.theory.game import Game
from tvws_abm.theory.market import Counts, Prices, Scheme


class Roster(NamedTuple):
    """One entry for each user, in ID order."""

    ids: Ints
    kinds: Ints  # indexes into the stage's types
    schemes: Ints
    issued: int  # IDs given out so far; none is used twice

    def counts(self, types: int, scheme: Scheme | None = None) -> Counts:
        kinds = self.kinds if scheme is None else self.kinds[self.schemes == scheme.value]
        return tuple(np.bincount(kinds, minlength=types).tolist())

    def keeping(self, stays: Ints) -> "Roster":
        return Roster(self.ids[stays], self.kinds[stays], self.schemes[stays], self.issued)

    def with_arrivals(self, kinds: Ints) -> "Roster":
        """Newcomers take the next IDs and start unregistered."""
        return Roster(
            np.append(self.ids, np.arange(self.issued, self.issued + len(kinds))),
            np.append(self.kinds, kinds),
            np.append(self.schemes, np.full(len(kinds), Scheme.PLAN, dtype=np.uint8)),
            self.issued + len(kinds),
        )


def _shuffled(counts: Counts | Ints, rng: np.random.Generator) -> Ints:
    kinds = np.arange(len(counts)).repeat(counts)
    rng.shuffle(kinds)
    return kinds


def first_roster(stage: Stage, seed: int) -> Roster:
    """IDs are a shuffle of the users, and strategic users start from fair coin flips."""
    rng = generator(Stream.USERS, 1, seed)
    kinds = _shuffled(stage.counts(seed), rng)
    return Roster(np.arange(len(kinds)), kinds, (rng.random(len(kinds)) < 0.5).view(np.uint8), len(kinds))


def next_roster(roster: Roster, before: Stage, stage: Stage, episode: int, seed: int) -> Roster:
    """Turnover first; then, if an event sets the users, just enough leave and arrive to match it."""
    if not stage.turnover and stage.populated != episode:
        return roster
    rng = generator(Stream.USERS, episode, seed)
    types = stage.terms.market.types
    if types != before.terms.market.types:
        index = {theta: kind for kind, theta in enumerate(types)}
        moved = np.array([index.get(theta, -1) for theta in before.terms.market.types])
        roster = roster._replace(kinds=moved[roster.kinds])
        roster = roster.keeping(roster.kinds >= 0)
    if stage.turnover:
        leave, arrive, shares = stage.turnover
        weights = np.array(shares or stage.counts(seed), dtype=float)
        weights = weights if weights.any() else np.ones(len(types))
        roster = roster.keeping(rng.random(len(roster.ids)) >= leave)
        roster = roster.with_arrivals(rng.choice(len(types), rng.poisson(arrive), p=weights / weights.sum()))
    if stage.populated == episode:
        wanted = np.array(stage.counts(seed))
        roster = roster.keeping(_within_quota(roster.kinds, rng.random(len(roster.ids)), wanted))
        roster = roster.with_arrivals(_shuffled(wanted - roster.counts(len(types)), rng))
    return roster


def _within_quota(kinds: Ints, rank: Ints, quotas: Ints) -> Ints:
    """Marks, of each type, its quota of users: those of lowest rank, then of lowest ID."""
    order = np.lexsort((rank, kinds))
    place = np.arange(len(kinds)) - np.searchsorted(kinds[order], kinds[order])
    chosen = np.empty(len(kinds), dtype=bool)
    chosen[order] = place < quotas[kinds[order]]
    return chosen


def opening_roster(roster: Roster, game: Game, prices: Prices) -> Roster:
    """The choices at slot 0. Only Algorithm 3 starts from the earlier ones."""
    market = game.market
    if market.strategic and not market.complete and prices.reserved:
        return roster
    schemes = np.full(len(roster.ids), Scheme.PLAN, dtype=np.uint8)
    if not market.strategic:
        # Those who preferred registration before keep that preference, as far as the share γ allows.
        schemes[_within_quota(roster.kinds, roster.schemes == Scheme.PLAN, np.array(game.preferring))] = Scheme.OUT
    return roster._replace(schemes=schemes)
