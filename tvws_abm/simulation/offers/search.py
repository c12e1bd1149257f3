"""The search of `policy: simulate` for the offer that earns most. It knows nothing of how offers are played.

Profit is a sawtooth in the fee and the cutoff, with narrow peaks far apart. So the search begins with a coarse grid
of all offers, and then takes ever smaller steps around the best of several peaks. Each step uses successive halving:
all candidates are played in a few markets, and only the better ones go on to more.

A seed must keep its results, so this search never changes. `tune` has one of its own, which may.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tvws_abm.simulation.offers.played import Play, Played, in_tie_order, plans_only, rounded_for_ties
from tvws_abm.simulation.offers.space import OfferSpace, PostedOffer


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


class Search:
    """Finds the best offers of a space. No offer is played twice in one market."""

    def __init__(self, space: OfferSpace, effort: Effort, play: Play) -> None:
        self._space = space
        self._effort = effort
        self._played = Played(play)

    def best_offer(self) -> PostedOffer:
        """The best offer found."""
        space = self._space
        effort = self._effort
        bandwidths, fees, types = effort.grid
        peaks = self._peaks(space.coarse_grid(bandwidths, fees, space.cutoffs_at_types(types)), [])
        peaks = self._peaks([offer for peak in peaks for offer in space.across(peak, effort.points)], peaks)
        for step in effort.steps:
            peaks = self._peaks([offer for peak in peaks for offer in space.around(peak, step, effort.reach)], peaks)
        return self._ranked(peaks, effort.final_markets)[0]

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
            peak = self._space.peak_of(offer)
            rank_in_its_peak[offer] = seen[peak]
            seen[peak] += 1
        return sorted(ranked, key=rank_in_its_peak.__getitem__)

    def _ranked(self, candidates: Iterable[PostedOffer], markets: int) -> list[PostedOffer]:
        """Play the candidates in so many markets, and sort them with the best first."""
        offers = in_tie_order(candidates)
        self._played.play_up_to(dict.fromkeys(offers, markets))
        profits = np.array([self._played[offer][:markets, 0] for offer in offers])
        means = profits.mean(axis=1)
        scores = rounded_for_ties(means, profits[means.argmax()])
        return [offers[index] for index in np.argsort(-scores, kind="stable")]
