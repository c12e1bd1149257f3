"""How some offers stand by a goal, from the markets that each has met, and which could still prove the best."""

import warnings
from collections import defaultdict
from math import sqrt
from typing import Any

import numpy as np

from tvws_abm.offers.goal import Goal
from tvws_abm.offers.played import rounded_for_ties
from tvws_abm.scenario.prices import PostedOffer
from tvws_abm.theory.exact import Floats

HOPE = 2  # in more markets, an offer may prove better by so many standard errors
SURE = 3  # a mean that is so many standard errors from a bound is taken to be on that side of it


def searched_percentile(percentile: float, markets: int) -> float:
    """The percentile that a search in this many markets maximizes, in place of the one that was asked for.

    It is three standard errors lower, but at least half of `percentile`. Without that margin, a search for the 5th
    percentile would pick an offer that fails in just under 5% of its own markets, and in over 5% of all markets.
    """
    return max(percentile - 3 * _error_of_percentile(percentile, markets), percentile / 2)


def _error_of_percentile(percentile: float, markets: int) -> float:
    return sqrt(percentile * (100 - percentile) / markets)


class Standings:
    """A ranking of offers that have been played, and whose figures are the goal's `fields`.

    An offer that meets the requirements beats any that does not, whatever it earns. The *leader* is the best of those
    that have met the most markets. Each other offer is compared with it in the markets that both have met, which takes
    out most of the luck of those markets.

    Its arrays have an entry for each offer. Higher values are better, also if the goal is to minimize.
    """

    def __init__(
        self, offers: list[PostedOffer], figures: list[Floats], goal: Goal, scales: Floats, all_markets: int
    ) -> None:
        """Earlier `offers` win ties. Shortfalls are divided by the requirements' `scales`, so that they can be added.

        `figures` has each offer's, by market and field. `all_markets` is the most that an offer may meet in the search.
        """
        self._offers = offers
        self._goal = goal
        self._scales = scales
        self._sign = -1 if goal.minimize else 1
        # For each field, 1 if more of it is better, and −1 if less is.
        self._better = np.array([self._sign, *(1 if each.at_least else -1 for each in goal.requirements)])
        self._percentile = goal.percentile
        if goal.percentile is not None:
            upward = 100 - goal.percentile if goal.minimize else goal.percentile
            self._percentile = searched_percentile(upward, all_markets)
        by_markets = defaultdict(list)
        for index, of_an_offer in enumerate(figures):
            by_markets[len(of_an_offer)].append(index)
        self._figures = {
            markets: (np.array(indexes), np.array([figures[index] for index in indexes]))
            for markets, indexes in by_markets.items()
        }
        self.most_markets = max(by_markets)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a mean of nothing is NaN
            self._find_the_leader()
            self._compare_with_the_leader()

    def _find_the_leader(self) -> None:
        indexes, figures = self._figures[self.most_markets]
        means = _mean(figures)
        values, _ = self._values(figures, means, np.zeros_like(means))
        shortfalls = self._shortfalls(means)
        likely = np.lexsort((-values, shortfalls))[0]  # NaN is sorted last
        best = self._order(shortfalls, values, means, figures[likely])[0]
        self._leader = int(indexes[best])
        self._of_the_leader = figures[best]

    def _compare_with_the_leader(self) -> None:
        """Estimate each offer's means, its value by the goal, and how good those could turn out in more markets."""
        leader = self._of_the_leader[None]
        leaders_means = _mean(leader)
        self._leaders_spread = _spread(leader)[0]
        means = np.empty((len(self._offers), leader.shape[2]))
        errors = np.empty_like(means)
        self.values = np.empty(len(self._offers))
        self.hoped_values = np.empty_like(self.values)
        for markets, (indexes, figures) in self._figures.items():
            luck = _or_zero(_mean(leader[:, :markets]) - leaders_means)
            means[indexes] = _mean(figures) - luck
            # These markets may lack the bad ones in which a bold leader fails, and this offer does not.
            unseen = HOPE * self._leaders_spread / markets + np.maximum(self._better * luck, 0)
            errors[indexes] = HOPE * _spread(figures - leader[:, :markets]) / sqrt(markets) + unseen
            self.values[indexes], self.hoped_values[indexes] = self._values(figures, means[indexes], errors[indexes])
        self._means = means
        self.shortfalls = self._shortfalls(means)
        self._hoped_shortfalls = self._shortfalls(means, leeway=errors)
        self._ranking = self._order(self.shortfalls, self.values, means, self._of_the_leader).tolist()

    def _values(self, figures: Floats, means: Floats, errors: Floats) -> tuple[Floats, Floats]:
        """The mean or the percentile that the goal aims at, and the best that it could turn out."""
        if self._percentile is None:
            values = self._sign * means[:, 0]
            return values, values + errors[:, 0]
        by_market = self._sign * figures[:, :, 0]
        leeway = HOPE * _error_of_percentile(max(self._percentile, 1), by_market.shape[1])
        percentile_of = np.nanpercentile if np.isnan(by_market).any() else np.percentile  # the first is far slower
        values = percentile_of(by_market, self._percentile, axis=1)
        hoped = percentile_of(by_market, min(self._percentile + leeway, 100), axis=1, method="higher")
        return values, hoped

    def _shortfalls(self, means: Floats, leeway: Floats | None = None) -> Floats:
        """By how much each offer misses the requirements in all, even if its means were better by `leeway`."""
        total = np.zeros(len(means))
        for column, (requirement, scale) in enumerate(zip(self._goal.requirements, self._scales, strict=True), 1):
            margin = 0 if leeway is None else -leeway[:, column]
            total += requirement.shortfall(means[:, column], margin) / scale
        return total.round(9)

    def _order(self, shortfalls: Floats, values: Floats, means: Floats, of_the_best: Floats) -> Any:
        """The indexes of the offers from best to worst. The mean breaks ties between percentiles."""
        scores = [rounded_for_ties(each, of_the_best[:, 0]) for each in (self._sign * means[:, 0], values)]
        return np.lexsort((*(-score for score in scores), shortfalls))  # it goes by its last key first

    @property
    def leader_meets_requirements(self) -> bool:
        return not self.shortfalls[self._leader]

    @property
    def leaders_error(self) -> float:
        """The standard error of its mean of the goal's field."""
        return float(self._leaders_spread[0]) / sqrt(self.most_markets)

    def is_ahead_by(self, share: float) -> bool:
        """Whether the first offer comes nearer to the requirements than the second, or beats it by this share."""
        if self.shortfalls[0] != self.shortfalls[1]:
            return bool(self.shortfalls[0] < self.shortfalls[1])
        return bool(self.values[0] > self.values[1] + share * abs(self.values[1]))

    @property
    def leader(self) -> PostedOffer:
        return self._offers[self._leader]

    @property
    def ranked(self) -> list[PostedOffer]:
        """The leader, and then the others from best to worst."""
        return [self.leader, *(self._offers[index] for index in self._ranking if index != self._leader)]

    def could_come_within(self, share: float) -> list[PostedOffer]:
        """The ranked offers, without those that are sure to stay further than this share below the leader's value.

        That is said only of offers that meet the requirements, since the way to them may lead up as well as down.
        """
        value = self.values[self._leader]
        is_far = (self.hoped_values < value - share * abs(value)) & (self.shortfalls <= self.shortfalls[self._leader])
        far = {self._offers[index] for index in np.flatnonzero(is_far)}
        return [offer for offer in self.ranked if offer not in far]

    def contenders(self, tolerance: float) -> list[PostedOffer]:
        """The offers for which more markets could change the choice, the most promising first.

        Those are the ones that now look better than the leader, and those that could beat it by more than the share
        `tolerance` if their figures were better by `HOPE` standard errors.
        """
        leader = self._leader
        if self.shortfalls[leader]:
            could_win = self._hoped_shortfalls < (1 - tolerance) * self.shortfalls[leader]
        else:
            to_beat = self.values[leader] + tolerance * abs(self.values[leader])
            could_win = (self._hoped_shortfalls == 0) & (self.hoped_values > to_beat)
        could_win[self._ranking[: self._ranking.index(leader)]] = True
        could_win[leader] = False
        return [self._offers[index] for index in self._ranking if could_win[index]]

    def is_leader_in_doubt(self) -> bool:
        """Whether chance may decide the leader's percentile, or whether it meets a requirement."""
        if self._percentile is not None and self._leaders_spread[0] > 1e-9 * abs(self.values[self._leader]):
            return True
        errors = SURE * self._leaders_spread[None] / sqrt(self.most_markets)
        means = self._means[[self._leader]]
        return bool(self._shortfalls(means, leeway=errors)[0] == 0 < self._shortfalls(means, leeway=-errors)[0])


def _mean(figures: Floats) -> Floats:
    """The mean over the markets in which a figure is defined, by offer and field."""
    means: Floats = np.einsum("omf->of", figures) / figures.shape[1]  # several times quicker than `mean`
    return np.nanmean(figures, axis=1) if np.isnan(means).any() else means


def _spread(figures: Floats) -> Floats:
    """The standard deviation in the same way, or 0 where there is none."""
    deviations = figures - _mean(figures)[:, None]
    spread: Floats = np.sqrt(np.einsum("omf,omf->of", deviations, deviations) / max(figures.shape[1] - 1, 1))
    return _or_zero(np.nanstd(figures, axis=1, ddof=1)) if np.isnan(spread).any() else spread


def _or_zero(values: Floats) -> Floats:
    """0 in place of NaN. This is several times quicker than `np.nan_to_num`."""
    return np.where(np.isnan(values), 0, values)
