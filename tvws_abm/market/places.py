"""Where users are: at the places of a device list, or at places that are drawn in `users.area`."""

from math import pi, sin
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvws_abm.devices.attributes import DeviceTable
from tvws_abm.devices.geometry import EARTH_RADIUS, globe_points
from tvws_abm.market.draws import Stream, generator
from tvws_abm.market.listing import once_for_a_table
from tvws_abm.scenario.timeline import Timeline
from tvws_abm.theory.exact import Floats, Ints


class Places(NamedTuple):
    """Where the users are, with one row for each user in ID order."""

    points: Floats  # in km: x and y on a plane, three coordinates on the globe, or none if there are only zones
    zones: NDArray[np.str_]  # each user's zone, or "" for everybody if there are no zones

    @property
    def on_the_globe(self) -> bool:
        return self.points.shape[1] == 3

    def straight_line(self, distance: float) -> float:
        """Convert km along the ground to km between two `points`. The two differ only on the globe: arc and chord."""
        if self.on_the_globe:
            return 2 * EARTH_RADIUS * sin(min(distance / EARTH_RADIUS, pi) / 2)
        return distance

    def keeping(self, stays: Ints) -> "Places":
        """The rows that a mask or an array of indexes selects."""
        return Places(self.points[stays], self.zones[stays])

    def followed_by(self, others: "Places") -> "Places":
        return Places(np.vstack([self.points, others.points]), np.append(self.zones, others.zones))


def newcomers_places(timeline: Timeline, episode: int, seed: int, users: int, rows: Ints | None) -> Places:
    """The places of so many newcomers, who have these `rows` among the regime's devices.

    They come from the device list, if it has places. Coordinates that it lacks are drawn in `users.area`, if given.
    """
    regime = timeline.at(episode)
    places = Places(np.empty((users, 0)), np.full(users, ""))
    if regime.places and rows is not None:
        places = _listed_places(regime.places).keeping(rows - regime.devices.first_row)
    if timeline.area and not places.points.shape[1]:
        points = generator(Stream.PLACES, episode, seed).uniform(0, timeline.area, (users, 2))
        places = places._replace(points=points)
    return places


@once_for_a_table
def _listed_places(table: DeviceTable) -> Places:
    """The place of each row of `users.places`."""
    columns = dict(zip(table[0], zip(*table[1:], strict=True), strict=True))
    rows = len(table) - 1
    zones = np.array(columns.get("zone", [""] * rows))
    if "x" in columns:
        return Places(np.column_stack([columns["x"], columns["y"]]).astype(float), zones)
    if "latitude" in columns:
        return Places(globe_points(columns["latitude"], columns["longitude"]), zones)
    return Places(np.empty((rows, 0)), zones)


def positions(places: Places | None, first_list: DeviceTable | None) -> Floats | None:
    """Each user's x and y in km, or None if users have no coordinates.

    The globe is flattened around the middle of the run's first device list, with north up. Distances and directions
    from that point are true (an azimuthal equidistant projection), so the date line and the poles are no special case.
    """
    if places is None or not places.points.shape[1]:
        return None
    if not (first_list and places.on_the_globe):
        return places.points
    x, y, z = _listed_places(first_list).points.mean(axis=0)
    latitude = np.arctan2(z, np.hypot(x, y))
    longitude = np.arctan2(y, x)
    # Unit vectors at that middle point. North is their cross product.
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    up = np.array([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)])
    eastward = places.points @ east
    northward = places.points @ np.cross(up, east)
    distance = EARTH_RADIUS * np.arctan2(np.hypot(eastward, northward), places.points @ up)
    bearing = np.arctan2(eastward, northward)
    return np.column_stack([distance * np.sin(bearing), distance * np.cos(bearing)])
