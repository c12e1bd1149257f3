"""The search for the best offer, for `tune` and for `policy: simulate`. It knows nothing of how offers are played.

Profit is a sawtooth in the fee and the cutoff, with narrow peaks far apart. So the search begins with a coarse grid
of all offers, and then takes ever smaller steps around the best of several peaks.

At each step, the offers of each peak *race*: all are played in two markets, and each in twice as many for as long as
that could change the winner. So the noise of a market sets the effort.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import product
from math import ceil, log2, sqrt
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
LAST_PEAKS = 2  # that are refined by steps of less than twice the tolerance
STEADY = 0.9  # if two markets give this share of all offers the same figure, only a rare one may break a bound on it
TOLERANCE = 0.01  # an offer that cannot be better by this share is not worth more markets
COARSE_STEP = 0.3  # about how far apart the offers of the first grid are, as a share of their prices
PRICE_OF_A_MARGIN = 0.005  # the share of the goal that may be given up, so that requirements hold in fresh markets too
MARGIN_STEPS = (0.07, 0.04, 0.015, 0.005)  # at which such an offer is looked for
PRICE_OF_ROUNDING = 0.002  # the same for rounder prices, though never more than the error of the goal's mean
FAR_FLAT_PRICES = 12  # the fewest that the first grid has, since a type does not say what a thin plan is worth

Around = Callable[[PostedOffer, float], list[PostedOffer]]  # gives the offers that are some step away from one


class Scope(NamedTuple):
    """Which offers a search tries, and the limits that stop it however noisy the markets are."""

    grid: tuple[int, int, int]  # about how many bandwidths, fees and types the first grid has
    far_cutoffs: int  # how many prices of a plan on a log scale are added to it
    steps: tuple[float, ...]  # the relative step sizes for `OfferSpace.around`, largest first
    reach: int  # how many such steps it takes each way
    look_across_at: tuple[float, ...]  # the steps at which it also looks for a higher tooth, with `OfferSpace.across`
    points: int  # how many fees that tries
    peaks: int  # the most peaks that are refined
    most_markets: int  # for one offer
    most_plays: int  # of the challengers in one race, after their first markets
    is_for_a_list: bool = False  # whether single offers are only the start for a price list


class Race:
    """Finds the best offers of a space for a goal. `play` must give the goal's `fields`."""

    def __init__(self, space: OfferSpace, scope: Scope, play: Play, goal: Goal) -> None:
        self.space = space
        self.scope = scope
        self.played = Played(play)
        self.goal = goal
        self.far_prices = max(scope.far_cutoffs, FAR_FLAT_PRICES if space.plans.is_flat else 0)
        self._first_markets = min(FIRST_MARKETS, scope.most_markets)
        self._scales = np.ones(len(goal.requirements))
        self._may_break_rarely = False  # whether some requirement's figure is the same in most markets

    def best_offers(self, rivals: Sequence[PostedOffer] = (), progress: Progress = unwatched) -> list[PostedOffer]:
        """The best offers found, best first, with one that reserves nothing. `rivals` take part first and last."""
        space = self.space
        scope = self.scope
        grid = [*self.first_grid(), *rivals]
        self._look_at_the_requirements(grid)
        peaks = self.peaks(grid, COARSE_STEP)
        for done, step in enumerate(scope.steps, 1):
            progress((done + 1) / (len(scope.steps) + 3))  # the first grid takes as long as two steps
            candidates = list(peaks)
            for peak in peaks:
                candidates += space.around(peak, step, scope.reach)
                if step in scope.look_across_at:
                    # Along a bound, one step of the fee may be worth a far other price for plans.
                    candidates += space.across(peak, scope.points, fee_steps=1 if self.goal.requirements else 0)
            peaks = self.peaks(candidates, step)
        (final,) = self.race([[*peaks, *rivals]], self.goal, step=0)
        return [self.finished(final.ranked, partial(space.around, reach=scope.reach)), *final.ranked]

    def best_plans(self, reserved: float, fee: float) -> PostedOffer:
        """The best offer with this bandwidth and this fee."""
        space = self.space

        def best_with(prices: Iterable[float | None]) -> PostedOffer:
            return self.best_of(space.with_plans_at(reserved, fee, price) for price in prices)

        far_prices = space.prices_of_every_size(4 * self.far_prices)
        best = best_with([None, *space.prices_at_types(self.scope.points), *far_prices])
        for step in self.scope.steps:
            best = best_with(space.prices_nearby(best, step, reach=3))
        return self.rounded(best, self.goal, keeps_its_fee=True)

    def first_grid(self) -> list[PostedOffer]:
        bandwidths, fees, types = self.scope.grid
        prices = [*self.space.prices_at_types(types), *self.space.prices_of_every_size(self.far_prices)]
        return self.space.coarse_grid(bandwidths, fees, prices)

    def best_of(self, offers: Iterable[PostedOffer]) -> PostedOffer:
        (standings,) = self.race([offers], self.goal, step=0)
        return standings.leader

    def meets_the_requirements(self, offer: PostedOffer) -> bool:
        """Whether the offer's means meet them, in as many markets as it takes to tell."""
        (standings,) = self.race([[offer]], self.goal, step=0)
        return standings.leader_meets_requirements

    def _look_at_the_requirements(self, grid: list[PostedOffer]) -> None:
        """Take each one's spread over all prices as the unit of its shortfall, and see whether markets differ in it."""
        self.played.play_up_to(dict.fromkeys(grid, self._first_markets))
        if self.goal.requirements:
            figures = np.array([self.played[offer][: self._first_markets, 1:] for offer in grid])
            spreads = np.ma.masked_invalid(figures[:, 0]).std(axis=0).filled(0)
            self._scales = np.where(spreads > 0, spreads, 1)
            self._may_break_rarely = bool(((figures[:, 0] == figures[:, -1]).mean(axis=0) > STEADY).any())

    def peaks(self, candidates: Iterable[PostedOffer], step: float) -> list[PostedOffer]:
        """The winners of the highest peaks, and the best single offer for plans alone.

        `step` is how far apart the candidates are. A peak is dropped if smaller steps could hardly make up its gap.
        """
        by_peak = defaultdict(list)
        for offer in candidates:
            by_peak[self.space.peak_of(offer)].append(offer)
        winners = [standings.leader for standings in self.race(by_peak.values(), self.goal, step)]
        (standings,) = self.race([winners], self.goal, step)
        most = self.scope.peaks if step > 2 * TOLERANCE else LAST_PEAKS
        highest = standings.could_come_within(2 * step)[:most]
        for_plans = (winner for winner in winners if not (winner.reserved or winner.price_list))
        return list(dict.fromkeys([*highest, *for_plans]))

    def race(self, heats: Iterable[Iterable[PostedOffer]], goal: Goal, step: float) -> list[Standings]:
        """Find the best offer of each heat. They are run side by side, so that a market is met by many at once."""
        played = self.played
        most = self.most_markets_at(step)
        runners = [in_tie_order(heat) for heat in heats]
        played.play_up_to({offer: self._first_markets for heat in runners for offer in heat})
        standings: dict[int, Standings] = {}
        plays_left = self.scope.most_plays
        undecided = list(range(len(runners)))
        while undecided:
            wanted: dict[PostedOffer, int] = {}
            plays_each = plays_left // (4 * len(undecided))  # so that plays are left for those who come through
            for heat in list(undecided):
                standings[heat] = self.standings(runners[heat], goal, step)
                challengers, leader = self._to_play_on(standings[heat], step, plays_each)
                plays_left -= sum(map(played.markets, challengers))
                wanted |= {offer: min(2 * played.markets(offer), most) for offer in (*challengers, *leader)}
                if not (challengers or leader):
                    undecided.remove(heat)
            played.play_up_to(wanted)
        return list(standings.values())

    def standings(self, offers: list[PostedOffer], goal: Goal, step: float = 0) -> Standings:
        """How offers stand that are this `step` apart."""
        most = self.most_markets_at(step)
        figures = [self.played[offer][:most] for offer in offers]
        return Standings(offers, figures, goal, self._scales, self.scope.most_markets)

    def most_markets_at(self, step: float) -> int:
        """Offers that are a large `step` apart will be bettered anyway, and so are told apart in fewer markets."""
        most = self.scope.most_markets
        halvings = ceil(log2(_tolerance(step) / TOLERANCE))
        if self._may_break_rarely:
            halvings = min(halvings, 2)
        return max(most >> halvings, min(most, 2 * FIRST_MARKETS))

    def _to_play_on(self, standings: Standings, step: float, plays: int) -> tuple[list[PostedOffer], list[PostedOffer]]:
        """Who goes on to twice as many markets: the contenders for whom `plays` suffice, and the leader if it must."""
        most = self.most_markets_at(step)
        fewest = FEWEST_MARKETS
        if self._may_break_rarely or (self.goal.requirements and not step):
            fewest = DEFAULT_RUNS
        tolerance = _tolerance(step)
        is_the_answer = standings.leader.price_list or not self.scope.is_for_a_list
        if tolerance == TOLERANCE and is_the_answer and not self.goal.requirements:
            tolerance /= 2  # what the last steps fall short by adds up, over the groups and with the rounding
        leaders_markets = standings.most_markets
        challengers = []
        for offer in standings.contenders(tolerance):
            if plays > 0 and self.played.markets(offer) < most:
                challengers.append(offer)
                plays -= self.played.markets(offer)
        must_keep_up = leaders_markets in map(self.played.markets, challengers)
        is_unsure = leaders_markets < most and (leaders_markets < fewest or standings.is_leader_in_doubt())
        return challengers, [standings.leader] if must_keep_up or is_unsure else []

    def finished(self, ranked: list[PostedOffer], around: Around) -> PostedOffer:
        """The first offer or one that is nearly as good, made fit to post: with a margin, and with round prices."""
        return self.rounded(*self._with_a_margin(ranked, around))

    def _with_a_margin(self, ranked: list[PostedOffer], around: Around) -> tuple[PostedOffer, Goal]:
        """The best offer, or one nearly as good that clears the requirements by more than chance; and what it clears.

        An offer that just meets a bound in the search's markets would miss it in every second report.
        """
        best = ranked[0]
        if not (self.goal.requirements and self.meets_the_requirements(best)):
            return best, self.goal
        figures = np.ma.masked_invalid(self.played[best][:, 1:])
        errors = figures.std(axis=0).filled(0) * sqrt(1 / len(figures) + 1 / DEFAULT_RUNS)
        nearby = (around(best, step) for step in MARGIN_STEPS)
        candidates = [*ranked, *(offer for offers in nearby for offer in offers)]
        for margins in (2 * errors, errors):
            pairs = zip(self.goal.requirements, margins.tolist(), strict=True)
            stricter = self.goal._replace(requirements=tuple(each.with_margin(margin) for each, margin in pairs))
            if not self.standings([best], stricter).shortfalls[0]:
                return best, stricter
            (safest,) = self.race([candidates], stricter, step=0)
            both = self.standings([best, safest.leader], self.goal)
            if not both.shortfalls[1] and both.values[1] >= both.values[0] - PRICE_OF_A_MARGIN * abs(both.values[0]):
                return safest.leader, stricter if safest.leader_meets_requirements else self.goal
        return best, self.goal

    def rounded(self, best: PostedOffer, goal: Goal, keeps_its_fee: bool = False) -> PostedOffer:
        """The offer with the roundest prices that cost nothing measurable.

        Where nothing is left to chance, any cost is measurable. So a price that must sit exactly at a type stays there.
        """
        space = self.space
        singles = best.by_group() or [best]
        ways = [space.with_a_rounder_price] if keeps_its_fee else [space.with_a_rounder_price, space.with_a_rounder_fee]
        if not any(any(rounder(single)) for rounder, single in product(ways, singles)):
            return best
        if np.ptp(self.played[best][:, 0]):  # in few markets, a costly price may look free by chance
            self.played.play_up_to({best: self.scope.most_markets // 8})
        markets = self.played.markets(best)
        of_the_best = self.standings([best], goal)
        (value,), (shortfall,) = of_the_best.values, of_the_best.shortfalls
        least = value - min(PRICE_OF_ROUNDING * abs(value), of_the_best.leaders_error) - 1e-10 * abs(value)
        groups = sorted(range(len(singles)), key=lambda at: (space.price_of(singles[at]) or 0, singles[at].fee))
        for rounder, group in product(ways, groups):
            for others in rounder((best.by_group() or [best])[group]):
                offers = [best.with_group(group, single) if best.price_list else single for single in others]
                self.played.play_up_to(dict.fromkeys(offers, markets))
                standings = self.standings(offers, goal)
                leader = offers.index(standings.leader)
                if standings.values[leader] >= least and standings.shortfalls[leader] <= shortfall:
                    best = standings.leader
                    break
        return best


def _tolerance(step: float) -> float:
    return max(step / 2, TOLERANCE)
