"""A user's *terms*: what is free at its site, its prices and its outside option. In the paper, all have the same."""

from bisect import bisect_left
from dataclasses import replace
from fractions import Fraction
from functools import cached_property, lru_cache
from math import inf
from typing import Any, NamedTuple

import numpy as np

from tvws_abm.devices.listed import ListedDevices
from tvws_abm.market.population import Population
from tvws_abm.scenario.prices import Amounts, PostedOffer, PriceList
from tvws_abm.scenario.timeline import Regime
from tvws_abm.scenario.traits import FREE_BANDS
from tvws_abm.theory.exact import Floats, Ints, exact
from tvws_abm.theory.game import Game
from tvws_abm.theory.market import Prices
from tvws_abm.theory.menus import MenuRule
from tvws_abm.theory.payoffs import OwnTerms, Payoffs

ROUNDING = 1e-12  # a difference of utilities below this share of their size may be mere rounding error


class Terms:
    """What some users face in an episode: as exact `payoffs`, and as floats for a mechanism and for the page."""

    def __init__(self, payoffs: Payoffs) -> None:
        self.payoffs = payoffs
        self.reserved_band = payoffs.reserved_band
        self.shared_band = payoffs.shared_band
        self.fee = float(payoffs.prices.fee)
        self.flat_price = None if payoffs.own.plan_price is None else float(payoffs.own.plan_price)
        self.outside = float(payoffs.own.outside)
        self.can_register = payoffs.can_register
        # Whether the site's own band leaves it no part in the shared one.
        self.is_shut_out = not self.shared_band and self.reserved_band < float(payoffs.game.market.bandwidth)

    def covers_queries(self, price: float) -> bool:
        """Whether a plan at this price brings in more than its queries cost."""
        return price > self._plan_cost

    def plan_price(self, mhz: float) -> float:
        """The price of a plan that gives `mhz`, which is infinite if no such plan is sold."""
        if self.flat_price is not None:
            return self.flat_price if mhz else inf
        rule = self.payoffs.game.rule
        # Find the first candidate cutoff whose worth covers the queries. The worths are in ascending order.
        lowest = bisect_left(rule.worth, True, key=lambda worth: self.covers_queries(float(worth) * mhz))
        if lowest == len(rule.worth):
            return inf
        return float(rule.posted or rule.market.types[rule.type_indexes[lowest]]) * mhz

    @cached_property
    def _plan_cost(self) -> float:
        """The cost of a plan's queries, ε1·M, raised slightly so that no price covers it by rounding error alone."""
        return float(self.payoffs.game.market.plan_cost) * (1 + ROUNDING)


class Segments(NamedTuple):
    """An episode's users, sorted into segments that have the same terms whatever the prices are."""

    of_users: Ints  # each user's segment, in ID order
    free: Floats  # the MHz that are free, by segment
    groups: Ints  # by segment, its index among a price list's groups, or their number if it has the offer's own prices
    outside: Floats  # by segment
    support: Floats  # by segment


def free_bands(regime: Regime, population: Population) -> Floats | None:
    """Each user's F: the MHz that its row lists as free, up to the whole band. None if the lists do not say."""
    listed = regime.listed_free_mhz
    if listed is None:
        return None
    return np.minimum(listed[population.rows], float(regime.pricing.market.bandwidth))


def segments_of(regime: Regime, population: Population, price_list: PriceList | None) -> Segments:
    """Sort the users by their free band, their group on a price list, their outside option and their support."""
    market = regime.pricing.market
    listed_free = (regime.pricing.grid.channel_width, regime.channels) if FREE_BANDS in regime.departures else None
    by_group = (price_list.by, price_list.values) if price_list else (None, ())
    of_rows, *columns = _segments_of_rows(
        regime.devices, float(market.bandwidth), listed_free, by_group, regime.outside, regime.support
    )
    if len(of_rows) == 1 or not population.size:  # an empty market has one segment too
        return Segments(np.zeros(population.size, dtype=np.uint32), *(column[:1] for column in columns))
    of_users = of_rows[population.rows]
    has_users = np.bincount(of_users, minlength=len(columns[0])) > 0
    renumbered = (has_users.cumsum() - 1).astype(np.uint32)
    return Segments(renumbered[of_users], *(column[has_users] for column in columns))


@lru_cache(maxsize=16)  # the runs of a study mostly share these
def _segments_of_rows(
    devices: ListedDevices,
    bandwidth: float,
    listed_free: tuple[Fraction, str | None] | None,
    by_group: tuple[str | None, tuple[str, ...]],
    outside: Amounts,
    support: Amounts,
) -> Segments:
    """The segments if each listed row were a user, or for a single user if rows make no difference.

    `listed_free` has the arguments for `devices.free_mhz`, if some sites lack the whole band.
    """

    def group_of(by: str | None, values: tuple[str, ...]) -> Any:
        return 0 if by is None else devices.group_of(by, values)

    # Each of these is an array with an entry for each row, or else one number for all.
    free: Any = devices.free_mhz(*listed_free) if listed_free else bandwidth
    amounts = (np.take(each.amounts, group_of(each.by, each.values)) for each in (outside, support))
    rows = np.column_stack(np.broadcast_arrays(np.minimum(free, bandwidth), group_of(*by_group), *amounts))
    distinct, of_rows = np.unique(rows, axis=0, return_inverse=True)
    free, groups, *amounts_by_segment = distinct.T.copy()
    return Segments(of_rows.ravel(), free, groups.astype(np.intp), *amounts_by_segment)


@lru_cache(maxsize=256)  # the episodes of a run mostly have the same terms, and `Payoffs` keeps what it has worked out
def terms_at(
    announced: Payoffs, only_buyers_share: bool, single: PostedOffer, free: float, outside: float, support: float
) -> Terms:
    """The terms of a segment, which gets a `single` offer. `announced` has the offer's own, on the whole band."""
    game = announced.game
    if single.cutoff and single.cutoff != float(game.rule.posted or 0):
        game = _with_cutoff(game, single.cutoff)
    flat = None if single.plan_price is None else exact(single.plan_price)
    own_band = None if free == float(game.market.bandwidth) else exact(free)
    own = OwnTerms(own_band, only_buyers_share, flat, exact(outside), exact(support))
    prices = Prices.of(announced.prices.reserved, single.fee)
    is_as_announced = (game, prices, own) == (announced.game, announced.prices, announced.own)
    return Terms(announced if is_as_announced else Payoffs(game, prices, own))


@lru_cache(maxsize=64)  # a group's segments share one
def _with_cutoff(game: Game, cutoff: float) -> Game:
    return replace(game, rule=MenuRule.single(game.market, exact(cutoff)))
