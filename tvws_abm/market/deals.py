"""All users' deals at an episode's end, as arrays, and who counts as served. `tune` gets them from either engine."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvws_abm.market.episode import Episode
from tvws_abm.market.neighbors import Neighborhood
from tvws_abm.market.population import Population
from tvws_abm.scenario.timeline import Regime
from tvws_abm.theory.exact import Floats, Ints
from tvws_abm.theory.market import REGISTERED, UNREGISTERED

Mask = NDArray[np.bool_]


class Deals(NamedTuple):
    """Each array has an entry for each user, in ID order."""

    registered: Mask
    buys: Mask  # a plan
    mhz: Floats
    paid: Floats


class ServedShare(NamedTuple):
    """The figure `served`, or `served[ATTRIBUTE=VALUE]`: the share of all users, or of one group, who are served."""

    attribute: str | None = None
    value: str = ""

    def members(self, regime: Regime, population: Population) -> Mask:
        """Which users the share is taken of."""
        if self.attribute is None:
            return np.full(population.size, True)
        return np.asarray(regime.devices.group_of(self.attribute, (self.value,))[population.rows] == 0)


def deals_at_the_end(episode: Episode, schemes: Ints, neighborhood: Neighborhood) -> Deals:
    """The deals under the paper's mechanism, once Stage I has left the users in these schemes."""
    registered = schemes == REGISTERED.value
    sharing = (schemes == UNREGISTERED.value) & episode.would_share
    m0, m1 = (neighborhood.count_within_reach(band)[neighborhood.place_of] for band in (registered, sharing))
    mhz = np.zeros(len(schemes))
    paid = np.zeros(len(schemes))

    segments = episode.segments.of_users
    bands, fees = np.array([(terms.reserved_band, terms.fee) for terms in episode.terms])[segments[registered]].T
    mhz[registered] = np.minimum(bands / m0[registered], float(episode.subgame.game.market.max_bandwidth or np.inf))
    paid[registered] = fees

    # Who buys is decided in whole numbers, once for all users of one segment, type and m1.
    sizes = len(episode.terms), len(episode.regime.pricing.market.types), len(schemes) + 1
    keys = np.ravel_multi_index((segments[sharing], episode.arrived.type_indexes[sharing], m1[sharing]), sizes)
    distinct, key_of = np.unique(keys, return_inverse=True)
    plans = np.zeros((len(distinct), 2))
    situations = zip(*(column.tolist() for column in np.unravel_index(distinct, sizes)), strict=True)
    for row, (segment, type_index, sharers) in enumerate(situations):
        payoffs = episode.terms[segment].payoffs
        price, divisor = payoffs.plan_price(type_index, sharers)
        if price:
            plans[row] = payoffs.plan_mhz(sharers), price / divisor
    mhz[sharing], paid[sharing] = plans[key_of].T
    return Deals(registered, sharing & (paid > 0), mhz, paid)
