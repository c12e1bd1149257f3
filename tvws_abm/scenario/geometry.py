"""Sites as points in km: where a latitude and a longitude are, and which sites are far from all the rest."""

from collections.abc import Sequence
from math import ceil

import numpy as np
from numpy.typing import NDArray

from tvws_abm.theory.exact import Floats

EARTH_RADIUS = 6371.0088  # km
_FEWEST_PLACES = 5  # with fewer, there is no "rest" to speak of
_STRAY_FACTOR = 4
_STRAY_KM = 50


def globe_points(latitudes: Sequence[float], longitudes: Sequence[float]) -> Floats:
    """The three coordinates of each site, in km from the middle of the Earth."""
    latitude = np.radians(latitudes)
    longitude = np.radians(longitudes)
    x = np.cos(latitude) * np.cos(longitude)
    y = np.cos(latitude) * np.sin(longitude)
    z = np.sin(latitude)
    return EARTH_RADIUS * np.column_stack([x, y, z])


def strays(points: Floats) -> NDArray[np.bool_]:
    """Whether each point is far from all the rest, as one with a lost sign or a typo is.

    Such points are at most a tenth of the places. They are over 50 km from the middle, and over four times as far from
    it as any of the rest.
    """
    places = np.unique(points, axis=0)
    if len(places) >= _FEWEST_PLACES:
        middle = np.median(places, axis=0)  # unlike the mean, it does not follow the strays
        distances = np.sort(np.linalg.norm(places - middle, axis=1))
        most = ceil(len(places) / 10)
        for farthest_of_the_rest, next_one in zip(distances[-most - 1 : -1], distances[-most:], strict=True):
            bound = max(_STRAY_FACTOR * farthest_of_the_rest, _STRAY_KM)
            if next_one > bound:
                return np.asarray(np.linalg.norm(points - middle, axis=1) > bound)
    return np.full(len(points), False)
