"""The search for the best offer, for `tune` and for `policy: simulate`. It knows nothing of how offers are played.

Profit is a sawtooth in the fee and the cutoff, with narrow peaks far apart. So the search begins with a coarse grid
of all offers, and then takes ever smaller steps around the best of several peaks.

At each step, the offers of each peak *race*: all are played in two markets, and each in twice as many for as long as
that could change the winner. So the noise of a market sets the effort.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from math import sqrt
from typing import NamedTuple

import numpy as np

from tvws_abm.offers.goal import DEFAULT_RUNS, Goal
from tvws_abm.offers.played import Play, Played, in_tie_order
from tvws_abm.offers.space import OfferSpace
from tvws_abm.offers.standings import Standings
from tvws_abm.scenario.prices import PostedOffer
from tvws_abm.text.progress import Progress, unwatched

FIRST_MARKETS = 2
FEWEST_MARKETS = 16  # that a winner has met. With fewer, its markets may all be alike by chance
TOLERANCE = 0.01  # an offer that cannot be better by this share is not worth more markets
COARSE_STEP = 0.3  # about how far apart the offers of the first grid are, as a share of their prices
PRICE_OF_A_MARGIN = 0.01  # the share of the goal that may be given up, so that requirements hold in fresh markets too


class Scope(NamedTuple):
    """Which offers a search tries, and the limits that stop it however noisy the markets are."""

    grid: tuple[int, int, int]  # about how many bandwidths, fees and types the first grid has
    far_cutoffs: int  # how many cutoffs on a log scale are added to it
    steps: tuple[float, ...]  # the relative step sizes for `OfferSpace.around`, largest first
    reach: int  # how many such steps it takes each way
    look_across_at: tuple[float, ...]  # the steps at which it also looks for a higher tooth, with `OfferSpace.across`
    points: int  # how many fees that tries
    peaks: int  # the most peaks that are refined
    most_markets: int  # for one offer
    most_plays: int  # of the challengers in one race, after their first markets


class Race:
    """Finds the best offers of a space for a goal. `play` must give the goal's `fields`."""

    def __init__(self, space: OfferSpace, scope: Scope, play: Play, goal: Goal) -> None:
        self.space = space
        self.scope = scope
        self.played = Played(play)
        self.goal = goal
        self._first_markets = min(FIRST_MARKETS, scope.most_markets)
        self._scales = np.ones(len(goal.requirements))

    def best_offers(self, rivals: Sequence[PostedOffer] = (), progress: Progress = unwatched) -> list[PostedOffer]:
        """The best offers found, best first, with one that reserves nothing. `rivals` take part first and last."""
        space = self.space
        scope = self.scope
        grid = [*self.first_grid(), *rivals]
        self._scale_the_requirements(grid)
        peaks = self.peaks(grid, COARSE_STEP)
        for done, step in enumerate(scope.steps, 1):
            progress(sqrt(done / (len(scope.steps) + 2)))  # the first steps take longest
            candidates = list(peaks)
            for peak in peaks:
                candidates += space.around(peak, step, scope.reach)
                if step in scope.look_across_at:
                    candidates += space.across(peak, scope.points)
            peaks = self.peaks(candidates, step)
        (final,) = self.race([[*peaks, *rivals]], self.goal, step=0)
        return [self.with_a_margin(final.ranked, partial(space.around, reach=scope.reach)), *final.ranked]

    def best_cutoff(self, reserved: float, fee: float) -> PostedOffer:
        """The best offer with this bandwidth and this fee."""

        def best_with(cutoffs: Iterable[float | None]) -> PostedOffer:
            return self.best_of(PostedOffer(reserved, fee, self.space.nearest_cutoff(reserved, at)) for at in cutoffs)

        best = best_with([None, *self.space.cutoffs_at_types(self.scope.points)])
        for step in self.scope.steps:
            best = best_with(best.cutoffs_nearby(step, reach=3))
        return best

    def first_grid(self) -> list[PostedOffer]:
        bandwidths, fees, types = self.scope.grid
        cutoffs = self.space.cutoffs_at_types(types)
        if self.scope.far_cutoffs:
            cutoffs += self.space.cutoffs_of_every_size(self.scope.far_cutoffs)
        return self.space.coarse_grid(bandwidths, fees, cutoffs)

    def best_of(self, offers: Iterable[PostedOffer]) -> PostedOffer:
        (standings,) = self.race([offers], self.goal, step=0)
        return standings.leader

    def meets_the_requirements(self, offer: PostedOffer) -> bool:
        """Whether the offer's means meet them, in as many markets as it takes to tell."""
        (standings,) = self.race([[offer]], self.goal, step=0)
        return standings.leader_meets_requirements

    def _scale_the_requirements(self, grid: list[PostedOffer]) -> None:
        """Take each requirement's spread over all prices as the unit of its shortfall."""
        self.played.play_up_to(dict.fromkeys(grid, self._first_markets))
        if self.goal.requirements:
            figures = np.ma.masked_invalid([self.played[offer][0, 1:] for offer in grid])
            spreads = figures.std(axis=0).filled(0)
            self._scales = np.where(spreads > 0, spreads, 1)

    def peaks(self, candidates: Iterable[PostedOffer], step: float) -> list[PostedOffer]:
        """The winners of the highest peaks, and the best offer for plans alone.

        `step` is how far apart the candidates are. A peak is dropped if smaller steps could hardly make up its gap.
        """
        by_peak = defaultdict(list)
        for offer in candidates:
            by_peak[self.space.peak_of(offer)].append(offer)
        winners = [standings.leader for standings in self.race(by_peak.values(), self.goal, step)]
        (standings,) = self.race([winners], self.goal, step)
        highest = standings.could_come_within(2 * step + TOLERANCE)[: self.scope.peaks]
        return list(dict.fromkeys([*highest, *(winner for winner in winners if not winner.reserved)]))

    def race(self, heats: Iterable[Iterable[PostedOffer]], goal: Goal, step: float) -> list[Standings]:
        """Find the best offer of each heat. They are run side by side, so that a market is met by many at once."""
        played = self.played
        runners = [in_tie_order(heat) for heat in heats]
        played.play_up_to({offer: self._first_markets for heat in runners for offer in heat})
        standings: dict[int, Standings] = {}
        plays_left = self.scope.most_plays
        undecided = list(range(len(runners)))
        while undecided:
            wanted: dict[PostedOffer, int] = {}
            plays_each = plays_left // (4 * len(undecided))  # so that plays are left for those who come through
            for heat in list(undecided):
                standings[heat] = self.standings(runners[heat], goal)
                challengers, leader = self._to_play_on(standings[heat], step, plays_each)
                plays_left -= sum(map(played.markets, challengers))
                wanted |= {offer: 2 * played.markets(offer) for offer in (*challengers, *leader)}
                if not (challengers or leader):
                    undecided.remove(heat)
            played.play_up_to(wanted)
        return list(standings.values())

    def standings(self, offers: list[PostedOffer], goal: Goal) -> Standings:
        return Standings(offers, self.played, goal, self._scales, self.scope.most_markets)

    def _to_play_on(self, standings: Standings, step: float, plays: int) -> tuple[list[PostedOffer], list[PostedOffer]]:
        """Who goes on to twice as many markets: the contenders for whom `plays` suffice, and the leader if it must.

        Offers that are a large `step` apart will be bettered anyway, and so are told apart more roughly.
        """
        tolerance = max(step / 2, TOLERANCE)
        most = self.scope.most_markets if tolerance == TOLERANCE else self.scope.most_markets // 4
        fewest = min(FEWEST_MARKETS, self.scope.most_markets)
        if self.goal.requirements:  # a rare market may break a bound
            fewest = min(DEFAULT_RUNS, most)
        leaders_markets = standings.most_markets
        challengers = []
        for offer in standings.contenders(tolerance):
            if plays > 0 and self.played.markets(offer) < max(most, leaders_markets):
                challengers.append(offer)
                plays -= self.played.markets(offer)
        must_keep_up = leaders_markets in map(self.played.markets, challengers)
        is_unsure = leaders_markets < fewest or (leaders_markets < most and standings.is_leader_in_doubt())
        return challengers, [standings.leader] if must_keep_up or is_unsure else []

    def with_a_margin(
        self, ranked: list[PostedOffer], around: Callable[[PostedOffer, float], list[PostedOffer]]
    ) -> PostedOffer:
        """The best offer, or one nearly as good that clears the requirements by more than chance.

        An offer that just meets a bound in the search's markets would miss it in every second report.
        `around` gives the offers that are some step away from one.
        """
        best = ranked[0]
        if not (self.goal.requirements and self.meets_the_requirements(best)):
            return best
        figures = np.ma.masked_invalid(self.played[best][:, 1:])
        errors = figures.std(axis=0).filled(0) * sqrt(1 / len(figures) + 1 / DEFAULT_RUNS)
        nearby = (around(best, step) for step in self.scope.steps)
        candidates = [*ranked, *(offer for offers in nearby for offer in offers)]
        for margins in (2 * errors, errors):
            pairs = zip(self.goal.requirements, margins.tolist(), strict=True)
            stricter = self.goal._replace(requirements=tuple(each.with_margin(margin) for each, margin in pairs))
            if not self.standings([best], stricter).shortfalls[0]:
                return best
            (safest,) = self.race([candidates], stricter, step=0)
            both = self.standings([best, safest.leader], self.goal)
            if not both.shortfalls[1] and both.values[1] >= both.values[0] - PRICE_OF_A_MARGIN * abs(both.values[0]):
                return safest.leader
        return best
