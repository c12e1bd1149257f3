"""The figures of the offers that a search has played so far, and how ties are broken."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from tvws_abm.scenario.prices import GroupPrice, PostedOffer
from tvws_abm.theory.exact import Floats

# Plays the offers in a range of markets. It returns an array indexed by [offer, market, figure].
Play = Callable[[Sequence[PostedOffer], range], Floats]


class Played:
    """Each offer's figures in the markets that it has met. All meet the same markets in turn, and none twice."""

    def __init__(self, play: Play) -> None:
        self._play = play
        self._figures: dict[PostedOffer, Floats] = {}

    def __getitem__(self, offer: PostedOffer) -> Floats:
        """The offer's figures, with a row for each market."""
        return self._figures[offer]

    def markets(self, offer: PostedOffer) -> int:
        """How many markets the offer has met."""
        return len(self._figures.get(offer, ()))

    def play_up_to(self, markets: Mapping[PostedOffer, int]) -> None:
        """Play each offer in further markets, until it has met so many."""
        by_range = defaultdict(list)
        for offer, wanted in markets.items():
            by_range[range(self.markets(offer), wanted)].append(offer)
        for unmet, offers in by_range.items():
            if unmet:
                for offer, figures in zip(offers, self._play(offers, unmet), strict=True):
                    self._figures[offer] = np.concatenate([self[offer], figures]) if unmet.start else figures


def in_tie_order(offers: Iterable[PostedOffer]) -> list[PostedOffer]:
    """The distinct offers, as they are preferred if equally good: by B_R, by fee, and by their plan's digits."""
    return sorted(dict.fromkeys(offers), key=_tie_key)


def _tie_key(offer: PostedOffer) -> tuple[Any, ...]:
    return offer.reserved, _by_prices(offer), sorted(map(_by_prices, offer.groups))


def _by_prices(prices: PostedOffer | GroupPrice) -> tuple[float, int, float]:
    price = prices.cutoff or prices.plan_price or 0
    return prices.fee, len(str(float(price))), price


def rounded_for_ties(scores: Floats, values: Floats) -> Floats:
    """Round the scores, so that the noise of floats cannot break a tie. NaN ranks last.

    The unit is 10⁻¹⁰ of the largest of the best offer's `values`. It follows from that offer alone, since a large
    penalty in another must not make all the rest tie.
    """
    size = np.fmax.reduce(np.abs(values), initial=0)
    rounded: Floats = np.round(np.where(np.isnan(scores), -np.inf, scores) / (1e-10 * (size or 1)))
    return rounded


def plans_only(ranked: Iterable[PostedOffer]) -> PostedOffer:
    """The first offer that reserves nothing."""
    return next(offer for offer in ranked if not offer.reserved)
