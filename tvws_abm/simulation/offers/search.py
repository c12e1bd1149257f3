"""The search for the best offer. It knows nothing of how offers are played.

Profit is a sawtooth in the fee and the cutoff, with narrow peaks far apart. So the search begins with a coarse grid
of all offers, and then takes ever smaller steps around the best of several peaks. Each step uses successive halving:
all candidates are played in a few markets, and only the better ones go on to more. All meet the same markets.

Offers count as one peak if they have the same B_R, and either all have the lowest fee or all have a higher one.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tvws_abm.simulation.offers.space import OfferSpace, PostedOffer
from tvws_abm.text.progress import Progress, unwatched
from tvws_abm.theory.exact import Floats

# Plays the offers in a range of markets. It returns an array indexed by [offer, market, figure].
Play = Callable[[Sequence[PostedOffer], range], Floats]
# Turns such an array into one or more scores for each offer. Higher is better, and the first score counts most.
Scores = Callable[[Floats], list[Floats]]


class Effort(NamedTuple):
    """How much a search tries."""

    grid: tuple[int, int, int]  # about how many bandwidths, fees and types the first grid has
    markets: tuple[int, ...]  # how many markets a candidate is played in, at each stage of halving
    runs: int  # the budget of each stage after the first: about runs / markets candidates enter it
    peaks: int  # how many peaks are refined
    points: int  # how many fees `OfferSpace.across` tries
    steps: tuple[float, ...]  # the relative step sizes for `OfferSpace.around`, largest first
    reach: int  # how many such steps it takes each way
    final_markets: int  # how many markets the last ranking uses
    far_cutoffs: int = 0  # how many cutoffs on a log scale are added to the first grid

    def plays(self) -> int:
        """About how many runs it takes, at most."""
        bandwidths, fees, types = self.grid
        first = bandwidths * fees * (3 * types + self.far_cutoffs + 1) * self.markets[0]
        return first + (len(self.steps) + 2) * (len(self.markets) - 1) * self.runs


# For very large markets.
COARSE = Effort(
    grid=(6, 10, 4),
    markets=(1, 2),
    runs=100,
    peaks=3,
    points=24,
    steps=(0.1, 0.04, 0.015, 0.005),
    reach=1,
    final_markets=4,
)


def rounded_for_ties(scores: Floats, values: Floats) -> Floats:
    """Round the scores, so that the noise of floats cannot break a tie. NaN ranks last.

    The unit is 10⁻¹⁰ of the best offer's largest value. It follows from that offer alone, since a large penalty in
    another must not make all the rest tie.
    """
    scores = np.nan_to_num(scores, nan=-np.inf)
    size = np.nan_to_num(np.abs(values[scores.argmax()])).max()
    rounded: Floats = np.round(scores / (1e-10 * (size or 1)))
    return rounded


def by_mean(figures: Floats) -> list[Floats]:
    """`Scores` for the highest mean of the first figure."""
    values = figures[:, :, 0]
    return [rounded_for_ties(values.mean(axis=1), values)]


def plans_only(ranked: Iterable[PostedOffer]) -> PostedOffer:
    """The first offer that reserves nothing."""
    return next(offer for offer in ranked if not offer.reserved)


def _tie_order(offer: PostedOffer) -> tuple[float, ...]:
    """Among equally good offers, the lowest B_R and fee come first, and then the cutoff with the fewest digits."""
    return offer.reserved, offer.fee, len(str(offer.cutoff)), offer.cutoff or 0


class Search:
    """Finds the best offers of a space. No offer is played twice in one market."""

    def __init__(self, space: OfferSpace, effort: Effort, play: Play, scores: Scores = by_mean) -> None:
        self._space = space
        self._effort = effort
        self._play = play
        self._scores = scores
        self._figures: dict[PostedOffer, Floats] = {}  # for each offer, a row for each market played so far

    def best_offers(self, always_kept: Sequence[PostedOffer] = (), progress: Progress = unwatched) -> list[PostedOffer]:
        """The best offers found, best first, with one that reserves nothing and with those that are `always_kept`."""
        space = self._space
        effort = self._effort
        stages = len(effort.steps) + 3
        bandwidths, fees, types = effort.grid
        cutoffs = space.cutoffs_at_types(types)
        if effort.far_cutoffs:
            cutoffs += space.cutoffs_of_every_size(effort.far_cutoffs)
        peaks = self._peaks(space.coarse_grid(bandwidths, fees, cutoffs), always_kept)
        progress(1 / stages)
        peaks = self._peaks([offer for peak in peaks for offer in space.across(peak, effort.points)], peaks)
        for done, step in enumerate(effort.steps, 2):
            progress(done / stages)
            peaks = self._peaks([offer for peak in peaks for offer in space.around(peak, step, effort.reach)], peaks)
        return self._ranked([*peaks, *always_kept], effort.final_markets)

    def best_cutoff(self, reserved: float, fee: float) -> PostedOffer:
        """The best offer with this bandwidth and this fee."""
        space = self._space
        effort = self._effort

        def best_of(cutoffs: Iterable[float | None]) -> PostedOffer:
            offers = [PostedOffer(reserved, fee, space.nearest_cutoff(reserved, cutoff)) for cutoff in cutoffs]
            return self._ranked(offers, effort.markets[-1])[0]

        best = best_of([None, *space.cutoffs_at_types(effort.points)])
        for step in effort.steps:
            best = best_of(best.cutoffs_nearby(step, reach=3))
        return best

    def _peaks(self, candidates: Iterable[PostedOffer], always_kept: Sequence[PostedOffer]) -> list[PostedOffer]:
        """Pick the best offer of each of the highest peaks, and the best for plans alone, by successive halving."""
        effort = self._effort
        candidates = list(dict.fromkeys(candidates))
        for markets, next_markets in pairwise(effort.markets):
            kept = effort.runs // next_markets
            if len(candidates) > kept:
                ranked = self._ranked(candidates, markets)
                # Half of those kept are the best of each peak in turn, since a narrow one looks poor at first.
                candidates = [*ranked[: kept // 2], *self._by_peak(ranked)[: kept // 2], plans_only(ranked)]
        ranked = self._ranked([*candidates, *always_kept], effort.markets[-1])
        return list(dict.fromkeys([*self._by_peak(ranked)[: effort.peaks], plans_only(ranked)]))

    def _by_peak(self, ranked: list[PostedOffer]) -> list[PostedOffer]:
        """Reorder ranked offers: first the best of each peak, then the second best of each, and so on."""
        seen = Counter[tuple[float, bool]]()
        rank_in_its_peak = {}
        for offer in ranked:
            peak = offer.reserved, offer.fee <= self._space.fee_min
            rank_in_its_peak[offer] = seen[peak]
            seen[peak] += 1
        return sorted(ranked, key=rank_in_its_peak.__getitem__)

    def _ranked(self, candidates: Iterable[PostedOffer], markets: int) -> list[PostedOffer]:
        """Play the candidates in so many markets, and sort them with the best first."""
        offers = sorted(set(candidates), key=_tie_order)
        self._play_up_to(offers, markets)
        scores = self._scores(np.array([self._figures[offer][:markets] for offer in offers]))
        keys = [-score for score in reversed(scores)]  # lexsort ascends, and goes by its last key first
        return [offers[index] for index in np.lexsort(keys)]

    def _play_up_to(self, offers: list[PostedOffer], markets: int) -> None:
        """Play each offer in those of the first `markets` that it has not yet met."""
        by_markets_met = defaultdict(list)
        for offer in offers:
            by_markets_met[len(self._figures.get(offer, ()))].append(offer)
        for met, alike in by_markets_met.items():
            if met < markets:
                for offer, figures in zip(alike, self._play(alike, range(met, markets)), strict=True):
                    self._figures[offer] = np.vstack([self._figures[offer], figures]) if met else figures
