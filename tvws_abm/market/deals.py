"""All users' deals at an episode's end, as arrays, and who counts as served. `tune` gets them from either engine."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvws_abm.market.episode import Episode
from tvws_abm.market.neighbors import Neighborhood
from tvws_abm.market.population import Population
from tvws_abm.scenario.timeline import Regime
from tvws_abm.theory.exact import Floats, Ints
from tvws_abm.theory.market import RESERVED, SHARED
from tvws_abm.theory.payoffs import Profit

Mask = NDArray[np.bool_]


class Deals(NamedTuple):
    """Stage II of one episode. Each array has an entry for each user, in ID order."""

    registered: Mask
    buys: Mask  # a plan
    mhz: Floats
    paid: Floats
    utility: Floats
    profit: Profit  # if users herd, all of this is only their last slot's


class ServedShare(NamedTuple):
    """The figure `served`, or `served[ATTRIBUTE=VALUE]`: the share of all users, or of one group, who are served."""

    attribute: str | None = None
    value: str = ""

    def members(self, regime: Regime, population: Population) -> Mask:
        """Which users the share is taken of."""
        if self.attribute is None:
            return np.full(population.size, True)
        return np.asarray(regime.devices.group_of(self.attribute, (self.value,))[population.rows] == 0)


def deals_at_the_end(episode: Episode, bands: Ints, neighborhood: Neighborhood, profit: Profit) -> Deals:
    """The deals under the paper's mechanism, once Stage I has left the users in these bands."""
    registered = bands == RESERVED
    sharing = bands == SHARED
    m0, m1 = (neighborhood.count_within_reach(band)[neighborhood.place_of] for band in (registered, sharing))
    in_its_band = np.where(registered, m0, np.where(sharing, m1, 1))
    # A deal is worked out in whole numbers, once for all users who are alike.
    columns = episode.segments.of_users, episode.arrived.type_indexes, bands, in_its_band
    sizes = len(episode.terms), len(episode.regime.pricing.market.types), 3, len(bands) + 1
    distinct, index_of = np.unique(np.ravel_multi_index(columns, sizes), return_inverse=True)
    situations = zip(*(column.tolist() for column in np.unravel_index(distinct, sizes)), strict=True)
    figures = []
    for segment, type_index, band, users in situations:
        mhz, price, utility, divisor = episode.terms[segment].payoffs.deal(type_index, band, users, users)
        figures.append((mhz, price / divisor, utility / divisor))
    mhz_of, paid_by, utility_of = np.reshape(figures, (-1, 3))[index_of].T
    return Deals(registered, sharing & (mhz_of > 0), mhz_of, paid_by, utility_of, profit)
