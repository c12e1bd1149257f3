"""A user's *terms*: the MHz that are free at its site, its fee and its cutoff. In the paper, all have the same."""

from bisect import bisect_left
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from tvws_abm.market.population import Population
from tvws_abm.scenario.prices import PostedOffer, PriceList
from tvws_abm.scenario.timeline import Regime
from tvws_abm.scenario.traits import FREE_BANDS
from tvws_abm.theory.exact import Floats, Ints, exact
from tvws_abm.theory.game import Game
from tvws_abm.theory.market import Prices
from tvws_abm.theory.menus import MenuRule
from tvws_abm.theory.payoffs import Payoffs

ROUNDING = 1e-12  # a difference of utilities below this share of their size may be mere rounding error


class Terms:
    """What some users face in an episode: as exact `payoffs`, and as floats for a mechanism and for the page."""

    def __init__(self, payoffs: Payoffs, only_buyers_share: bool) -> None:
        market = payoffs.game.market
        self.payoffs = payoffs
        self.reserved_band = float(payoffs.reserved_band)
        self.shared_band = float(payoffs.shared_band)
        self.fee = float(payoffs.prices.fee)
        self.can_register = payoffs.can_register
        # Whether the site's own band leaves it no part in the shared one.
        self.is_shut_out = not payoffs.shared_band and payoffs.reserved_band < market.bandwidth
        self.first_sharer = 0  # the lowest type index whose unregistered users take up the shared band
        if self.is_shut_out:
            self.first_sharer = len(market.types)
        elif only_buyers_share:
            self.first_sharer = min(payoffs.game.rule.type_indexes, default=len(market.types))

    def covers_queries(self, price: float) -> bool:
        """Whether a plan at this price brings in more than its queries cost."""
        return price > self._plan_cost

    def cutoff(self, mhz: float) -> float | None:
        """The θ whose valuation sets the price of a plan that gives `mhz`, or None if no such plan is sold."""
        rule = self.payoffs.game.rule
        # Find the first candidate cutoff whose worth covers the queries. The worths are in ascending order.
        lowest = bisect_left(rule.worth, True, key=lambda worth: self.covers_queries(float(worth) * mhz))
        if lowest == len(rule.worth):
            return None
        return float(rule.posted or rule.market.types[rule.type_indexes[lowest]])

    @cached_property
    def _plan_cost(self) -> float:
        """The cost of a plan's queries, ε1·M, raised slightly so that no price covers it by rounding error alone."""
        return float(self.payoffs.game.market.plan_cost) * (1 + ROUNDING)


class Segments(NamedTuple):
    """An episode's users, sorted into segments that have the same terms whatever the prices are."""

    of_users: Ints  # each user's segment, in ID order
    free: Floats  # the MHz that are free, by segment
    groups: Ints  # by segment, its index among a price list's groups, or their number if it has the offer's own prices


def free_bands(regime: Regime, population: Population) -> Floats | None:
    """Each user's F: the MHz that its row lists as free, up to the whole band. None if the lists do not say."""
    listed = regime.listed_free_mhz
    if listed is None:
        return None
    return np.minimum(listed[population.rows], float(regime.pricing.market.bandwidth))


def segments_of(regime: Regime, population: Population, price_list: PriceList | None) -> Segments:
    """Sort the users by their free band, and by their group on a price list."""
    bands = np.array([float(regime.pricing.market.bandwidth)])
    band_of: Ints = np.zeros(population.size, dtype=np.uint32)
    if FREE_BANDS in regime.departures and population.size:
        bands, band_of = np.unique(np.asarray(free_bands(regime, population)), return_inverse=True)
    if not (price_list and population.size):
        return Segments(band_of.astype(np.uint32, copy=False), bands, np.zeros(len(bands), dtype=np.intp))
    group_of = regime.devices.group_of(price_list.by, price_list.values)[population.rows]
    pairs, of_users = np.unique(group_of * len(bands) + band_of, return_inverse=True)
    return Segments(of_users.astype(np.uint32), bands[pairs % len(bands)], pairs // len(bands))


@lru_cache(maxsize=256)  # the episodes of a run mostly have the same terms, and `Payoffs` keeps what it has worked out
def terms_at(announced: Payoffs, only_buyers_share: bool, free: float, own: PostedOffer | None) -> Terms:
    """The terms of a segment, whose group may have its `own` price. `announced` has the offer's, on the whole band."""
    game = announced.game
    prices = announced.prices
    if own is None and free == float(game.market.bandwidth):
        return Terms(announced, only_buyers_share)
    if own:
        prices = Prices.of(prices.reserved, own.fee)
    if own and own.cutoff:
        game = _with_cutoff(game, own.cutoff)
    return Terms(Payoffs(game, prices, exact(free)), only_buyers_share)


@lru_cache(maxsize=64)  # a group's segments share one
def _with_cutoff(game: Game, cutoff: float) -> Game:
    return replace(game, rule=MenuRule.single(game.market, exact(cutoff)))
