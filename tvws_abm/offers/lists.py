"""The search for a price list, for `tune --by` and for `operator.by`.

It begins with the best single offer at each B_R, since the best list often has another B_R than the best single offer.
At each of ever smaller steps, every group's prices then race while the other groups keep theirs, and the winners are
tried together. No group goes first, so neither their order nor their names matter.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import product

import numpy as np

from tvws_abm.offers.goal import DEFAULT_RUNS
from tvws_abm.offers.race import COARSE_STEP, TOLERANCE, Race
from tvws_abm.scenario.prices import PostedOffer, PriceList
from tvws_abm.text.progress import Progress, unwatched

WIDE_STEP = 0.015  # from this size on, a step also tries prices that are far from those of the best lists
WIDE_LISTS = 2
MOST_TRIES = 3  # at one step. Where groups contend, one's new prices change what is best for another
# What a requirement's whole bound may be worth, as multiples of the goal's value.
RATES = np.geomspace(0.01, 10, 60)

Changes = list[list[PostedOffer]]  # for each group, the single offers that are tried for it


class ListSearch:
    """Finds the best price list for these groups. The `race` has the goal, and has found the best single offer."""

    def __init__(self, race: Race, groups: PriceList) -> None:
        self._race = race
        self._space = race.space
        self._scope = race.scope
        self._groups = groups

    def best_list(
        self,
        one_price: PostedOffer,
        starts: Sequence[PostedOffer],
        hints: Sequence[PostedOffer] = (),
        progress: Progress = unwatched,
    ) -> tuple[PostedOffer, PostedOffer]:
        """The best list that is found from `one_price` and the best of the `starts`, and the best single offer.

        The `hints` get a first step however they stand. A group's prices may prove a better single offer than
        `one_price`. Unless the list is clearly better than that offer, all groups get it.
        """
        race = self._race
        lists = [*race.peaks([one_price.as_a_list(self._groups), *starts], COARSE_STEP), *hints]
        rough = lists[0]
        for done, step in enumerate(self._scope.steps, 1):
            progress(done / (len(self._scope.steps) + 2))  # the starts and the finish take about as long as a step
            lists = self._refined(lists, step)
            if step > 2 * TOLERANCE:
                rough = lists[0]
        # If small steps have gained much in one group, they may have opened the way for large ones in another.
        if race.standings([lists[0], rough], race.goal, 4 * TOLERANCE).is_ahead_by(TOLERANCE):
            for step in self._scope.steps[1:]:
                lists = self._refined(lists[:1], step)
        (final,) = race.race([lists], race.goal, step=0)
        best = race.finished(final.ranked, self._around)
        single = race.best_of(best.by_group())
        if self._is_clearly_better(single, one_price):
            one_price = single
        alike = one_price.as_a_list(self._groups)
        return best if self._is_clearly_better(best, alike) else alike, one_price

    def at_each_bandwidth(self) -> list[PostedOffer]:
        """Rough lists for each B_R of the first grid, which begin with the best single offer there."""
        grid = defaultdict(list)
        for offer in self._race.first_grid():
            grid[offer.reserved].append(offer)
        singles = [standings.leader for standings in self._race.race(grid.values(), self._race.goal, COARSE_STEP)]
        tried = {
            single.as_a_list(self._groups): [self._rough_grid(single)] * len(self._groups.groups) for single in singles
        }
        return self._improved(tried, COARSE_STEP)

    def _rough_grid(self, single: PostedOffer) -> list[PostedOffer]:
        """Prices for a group that may lie far from these, at the same B_R."""
        space = self._space
        _, fees, types = self._scope.grid
        prices = [*space.prices_at_types(types, shares=(0.9,)), *space.prices_of_every_size(self._race.far_prices // 2)]
        some_fees = [
            space.fee_min,
            *np.geomspace(max(space.fee_max / 25, space.fee_step), space.fee_max or 1, fees // 2),
        ]
        return [space.nearest(single.reserved, fee, price) for fee in some_fees for price in (*prices, None)]

    def _refined(self, lists: list[PostedOffer], step: float) -> list[PostedOffer]:
        """The best lists after a step, which is taken again from the best of them for as long as that gains much."""
        race = self._race
        moving = lists
        for _ in range(MOST_TRIES):
            before = lists[0]
            tried = {each: self._changes(each, step, lists) for each in moving}
            # A price that is better only in a bad market would drop out of a race before it has met one.
            race.played.play_up_to(dict.fromkeys(self._around(before, step), race.most_markets_at(step) // 32))
            for each in moving[:WIDE_LISTS] if step >= WIDE_STEP and moving is lists else ():
                tried[each] = [near + self._far(own) for near, own in zip(tried[each], each.by_group(), strict=True)]
            lists = race.peaks([*lists, *self._improved(tried, step)], step / 2)
            lists = race.peaks([*lists, *self._at_other_bandwidths(lists)], step / 2)
            if not race.standings([lists[0], before], race.goal, step / 2).is_ahead_by(max(step / 10, TOLERANCE / 2)):
                break
            moving = lists[:1]
        return lists

    def _improved(self, tried: dict[PostedOffer, Changes], step: float) -> list[PostedOffer]:
        """Race each group's changes to each of these lists. Returns the lists that are worth a race of their own."""
        race = self._race
        heats = [
            [offer, *(offer.with_group(group, single) for single in dict.fromkeys(singles))]
            for offer, changes in tried.items()
            for group, singles in enumerate(changes)
        ]
        races = iter(zip(heats, race.race(heats, race.goal, step), strict=True))
        candidates = []
        for offer, changes in tried.items():
            own_heats, standings = zip(*(next(races) for _ in changes), strict=True)
            winners = [each.leader.by_group()[group] for group, each in enumerate(standings)]
            together = PostedOffer.of_groups(self._groups, winners)
            all_but_one = (together.with_group(group, single) for group, single in enumerate(offer.by_group()))
            candidates += [offer, *(each.leader for each in standings), together, *all_but_one]
            if race.goal.requirements:
                candidates += self._trades(own_heats, step)
        return candidates

    def _changes(self, offer: PostedOffer, step: float, others: Sequence[PostedOffer] = ()) -> Changes:
        """Other prices for each group, at the same B_R: near its own, and those that it has on `others`."""
        changes = []
        for own, *elsewhere in zip(offer.by_group(), *(other.by_group() for other in others), strict=True):
            near = self._space.around(own, step, self._scope.reach)
            taken_over = (self._space.nearest_to(single._replace(reserved=offer.reserved)) for single in elsewhere)
            changes.append([*(single for single in near if single.reserved == offer.reserved), *taken_over])
        return changes

    def _far(self, own: PostedOffer) -> list[PostedOffer]:
        """Prices for a group that reach the next peaks, with one of its own two or with neither."""
        space = self._space
        at_types = (space.nearest(own.reserved, own.fee, price) for price in space.prices_at_types(self._scope.grid[2]))
        return [*space.across(own, self._scope.points // 2), *at_types, *self._rough_grid(own)]

    def _around(self, offer: PostedOffer, step: float) -> list[PostedOffer]:
        changes = enumerate(self._changes(offer, step))
        return [offer.with_group(group, single) for group, singles in changes for single in singles]

    def _at_other_bandwidths(self, lists: list[PostedOffer]) -> Iterator[PostedOffer]:
        """The lists with one or two channels more and less: at the same fees, and at fees in proportion."""
        for offer, channels in product(lists, (-2, -1, 1, 2)):
            reserved = offer.reserved + channels * self._space.channel_width
            if offer.reserved and reserved > 0:
                yield self._space.rescaled(offer, reserved, 1)
                yield self._space.rescaled(offer, reserved, reserved / offer.reserved)

    def _trades(self, heats: Sequence[list[PostedOffer]], step: float) -> Iterable[PostedOffer]:
        """Lists on which several groups' prices change at once. Each group's heat begins with the unchanged list.

        On a requirement's bound, no single group's price can rise. But it may pay to serve more of one group and fewer
        of another. So a rate is put on the requirement, and each group takes the change that is best at that rate.
        """
        goal = self._race.goal
        played = self._race.played
        markets = max(self._race.most_markets_at(step) // 64, min(4, self._scope.most_markets))
        played.play_up_to({other: markets for heat in heats for other in heat})
        means = [np.array([played[other][:markets] for other in heat]).mean(axis=1) for heat in heats]
        value = means[0][0, 0]
        picks = set()
        for column, requirement in enumerate(goal.requirements, 1):
            weights = np.zeros((len(goal.fields), len(RATES)))
            weights[0] = -1 if goal.minimize else 1
            rates = RATES * abs(value) / (abs(requirement.bound) or abs(value) or 1)
            weights[column] = rates if requirement.at_least else -rates
            best = [np.nan_to_num(table @ weights, nan=-np.inf).argmax(axis=0).tolist() for table in means]
            picks |= set(zip(*best, strict=True))
        for pick in sorted(picks):
            singles = [heats[group][index].by_group()[group] for group, index in enumerate(pick)]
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
