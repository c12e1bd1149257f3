"""The search of `tune` for a price list.

It begins with the best single offer at each B_R, since the best list often has another B_R than the best single offer.
It then changes the fee and the cutoff of one group at a time, in ever smaller steps, and each change is a race.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from tvws_abm.offers.goal import DEFAULT_RUNS
from tvws_abm.offers.race import COARSE_STEP, Race
from tvws_abm.scenario.prices import PostedOffer, PriceList
from tvws_abm.text.progress import Progress, unwatched

MOST_LISTS = 3  # that are refined after the first step
TRADE_MARKETS = 32  # in so many markets, the changes that are traded against each other are measured
# What a requirement's whole bound may be worth, as multiples of the goal's value.
RATES = np.geomspace(0.01, 10, 60)


class ListSearch:
    """Finds the best price list for these groups. The `race` has the goal, and has found the best single offer."""

    def __init__(self, race: Race, groups: PriceList) -> None:
        self._race = race
        self._space = race.space
        self._scope = race.scope
        self._groups = groups
        self._indexes = range(len(groups.groups))

    def best_list(
        self, one_price: PostedOffer, starts: Sequence[PostedOffer], progress: Progress = unwatched
    ) -> tuple[PostedOffer, PostedOffer]:
        """The best list that is found from `one_price` and the other `starts`, and the best single offer.

        A group's prices may prove a better single offer than `one_price`. Unless the list is clearly better than that
        offer, all groups get it.
        """
        race = self._race
        lists = race.peaks([one_price.as_a_list(self._groups), *starts], COARSE_STEP)
        for done, step in enumerate(self._scope.steps):
            progress(done / len(self._scope.steps))
            is_wide = step in self._scope.look_across_at
            lists = self._group_by_group(lists, step, is_wide)
            candidates = [*lists, *(other for each in lists for other in self._at_other_bandwidths(each))]
            if race.goal.requirements:
                candidates += self._trades(lists[0], step, is_wide)
            lists = race.peaks(candidates, step / 2)[:MOST_LISTS]
        (final,) = race.race([lists], race.goal, step=0)
        best = race.with_a_margin(final.ranked, self._around)
        single = race.best_of(best.by_group())
        if self._is_clearly_better(single, one_price):
            one_price = single
        alike = one_price.as_a_list(self._groups)
        return best if self._is_clearly_better(best, alike) else alike, one_price

    def at_each_bandwidth(self) -> list[PostedOffer]:
        """A rough list for each B_R of the first grid: its best single offer, and then each group's best on it."""
        grid = defaultdict(list)
        for offer in self._race.first_grid():
            grid[offer.reserved].append(offer)
        singles = self._winners(list(grid.values()), COARSE_STEP)
        lists = [single.as_a_list(self._groups) for single in singles]
        for group in self._indexes:
            heats = [[each, *(each.with_group(group, single) for single in grid[each.reserved])] for each in lists]
            lists = self._winners(heats, COARSE_STEP)
        return lists

    def _winners(self, heats: list[list[PostedOffer]], step: float) -> list[PostedOffer]:
        return [standings.leader for standings in self._race.race(heats, self._race.goal, step)]

    def _group_by_group(self, lists: list[PostedOffer], step: float, is_wide: bool) -> list[PostedOffer]:
        """Give each group in turn its best prices on each list, while the other groups keep theirs."""
        for group in self._indexes:
            lists = self._winners([self._changes(each, group, step, is_wide) for each in lists], step)
        return lists

    def _changes(self, offer: PostedOffer, group: int, step: float, is_wide: bool = False) -> list[PostedOffer]:
        """The list itself, and with other prices for one group: near its own and, if `is_wide`, far from them too."""
        own = offer.by_group()[group]
        singles = self._space.around(own, step, self._scope.reach)
        if is_wide:
            singles += self._space.across(own, self._scope.points)
            at_types = self._space.cutoffs_at_types(self._scope.grid[2])
            singles += [self._space.nearest(own.reserved, own.fee, cutoff) for cutoff in at_types]
        others = (single for single in dict.fromkeys(singles) if single.reserved == offer.reserved)
        return [offer, *(offer.with_group(group, single) for single in others)]

    def _around(self, offer: PostedOffer, step: float) -> list[PostedOffer]:
        return [other for group in self._indexes for other in self._changes(offer, group, step)]

    def _at_other_bandwidths(self, offer: PostedOffer) -> Iterator[PostedOffer]:
        """The list with a channel more and one less: at the same fees, and at fees in proportion."""
        for channels in (-1, 1):
            reserved = offer.reserved + channels * self._space.channel_width
            if offer.reserved and reserved > 0:
                yield self._space.rescaled(offer, reserved, 1)
                yield self._space.rescaled(offer, reserved, reserved / offer.reserved)

    def _trades(self, offer: PostedOffer, step: float, is_wide: bool) -> Iterator[PostedOffer]:
        """Lists on which several groups' prices change at once.

        On a requirement's bound, no single group's price can rise. But it may pay to serve more of one group and fewer
        of another. So a rate is put on the requirement, and each group takes the change that is best at that rate.
        """
        goal = self._race.goal
        played = self._race.played
        markets = min(TRADE_MARKETS, self._scope.most_markets // 16)
        changes = [self._changes(offer, group, step, is_wide) for group in self._indexes]
        played.play_up_to({other: markets for of_a_group in changes for other in of_a_group})
        means = [np.array([played[other][:markets].mean(axis=0) for other in of_a_group]) for of_a_group in changes]
        value = means[0][0, 0]
        for column, requirement in enumerate(goal.requirements, 1):
            weights = np.zeros(len(goal.fields))
            weights[0] = -1 if goal.minimize else 1
            for rate in RATES * abs(value) / (abs(requirement.bound) or abs(value) or 1):
                weights[column] = rate if requirement.at_least else -rate
                best = [np.nan_to_num(table @ weights, nan=-np.inf).argmax() for table in means]
                singles = [changes[group][best[group]].by_group()[group] for group in self._indexes]
                yield PostedOffer.of_groups(self._groups, singles)

    def _is_clearly_better(self, offer: PostedOffer, other: PostedOffer) -> bool:
        """Whether the offer comes nearer to the requirements than the other, or else gains more than chance."""
        race = self._race
        markets = min(DEFAULT_RUNS, self._scope.most_markets)
        markets = max(markets, race.played.markets(offer), race.played.markets(other))
        race.played.play_up_to({offer: markets, other: markets})
        standings = race.standings([other, offer], race.goal)
        if standings.leader != offer:
            return False
        if standings.shortfalls[0] or race.goal.percentile is not None:
            return True
        gains = np.ma.masked_invalid(race.played[offer][:, 0] - race.played[other][:, 0])
        return bool(abs(gains.mean()) > 2 * gains.std() / np.sqrt(markets))
