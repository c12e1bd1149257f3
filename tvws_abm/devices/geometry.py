"""Sites as points in km: where a latitude and a longitude are, and which sites seem to be misplaced."""

from collections.abc import Sequence
from math import ceil

import numpy as np
from numpy.typing import NDArray

from tvws_abm.theory.exact import Floats

EARTH_RADIUS = 6371.0088  # km
_FEWEST_PLACES = 5  # with fewer, there is no "rest" to speak of
_STRAY_FACTOR = 4
_STRAY_KM = 50
_EXCHANGE_MOVES_KM = 1000
_AMONG_KM = 200


def globe_points(latitudes: Sequence[float], longitudes: Sequence[float]) -> Floats:
    """The three coordinates of each site, in km from the middle of the Earth."""
    latitude = np.radians(latitudes)
    longitude = np.radians(longitudes)
    x = np.cos(latitude) * np.cos(longitude)
    y = np.cos(latitude) * np.sin(longitude)
    z = np.sin(latitude)
    return EARTH_RADIUS * np.column_stack([x, y, z])


def exchanged(latitudes: Sequence[float], longitudes: Sequence[float]) -> NDArray[np.bool_]:
    """Whether each site seems to have its latitude and longitude exchanged.

    An exchange mirrors a site across the line on which the two are equal. So the sites on the emptier side of that
    line are suspect, if it would move most of them by over 1,000 km, and to within 200 km of a site on the other side.
    """
    is_above = np.greater(latitudes, longitudes)
    suspects = ~is_above if 2 * is_above.sum() >= len(is_above) else is_above
    found = np.full(len(suspects), False)
    if suspects.any():
        from scipy.spatial import KDTree  # only here, since it is slow to load

        listed = globe_points(latitudes, longitudes)
        mirrored = globe_points(longitudes, latitudes)
        to_the_others, _ = KDTree(listed[~suspects]).query(mirrored)
        moved = np.linalg.norm(mirrored - listed, axis=1)
        found = suspects & (np.abs(longitudes) <= 90) & (moved > _EXCHANGE_MOVES_KM) & (to_the_others < _AMONG_KM)
    return found & (2 * found.sum() > suspects.sum())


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
