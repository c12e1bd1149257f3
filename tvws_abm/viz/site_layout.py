"""Where each site is drawn on the map, and which one the reader points at. Points are in the picture's own units."""

from collections.abc import Sequence
from math import sqrt
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from tvws_abm.devices.geometry import strays
from tvws_abm.market.terms import free_bands
from tvws_abm.results.figures.map import fanned_out
from tvws_abm.simulation.episodes.database import Database

WIDTH = 540
HEIGHT = 470
MARGIN = 12
FOOT = 20  # the room for the scale, under the sites
SNAP = 14  # the pointer picks a site that is at most this far away
PAGES = 10  # PgUp and PgDn cross the map in this many jumps


class SiteLayout:
    """The points of one episode's sites, by user ID. North is up, and a km is as long in every direction."""

    def __init__(self, database: Database) -> None:
        positions = database.positions
        assert positions is not None
        ids = database.episode.arrived.ids.tolist()
        distance = database.episode.regime.range
        self.mark_radius = min(max(90 / sqrt(len(ids) + 1), 1.8), 5)
        if not ids:
            positions = np.zeros((1, 2))
        is_shown = ~strays(positions)  # the others fall outside the picture, or the rest would shrink to a dot
        self.users_not_shown = int((~is_shown).sum())
        # The longer side of the sites' bounding box, in km. If all share one place, the range or 1 km stands in.
        span = np.ptp(positions[is_shown], axis=0).max() or distance or 1
        gap = 2 * self.mark_radius * span / HEIGHT
        spread = fanned_out(positions, gap, distance)
        room = np.array([WIDTH, HEIGHT - FOOT]) - 2 * MARGIN
        extent = np.ptp(spread[is_shown], axis=0)
        self.units_per_km = 1 / max(*(extent / room), span / room.max())
        middle = spread[is_shown].min(axis=0) + extent / 2

        def by_id(kilometers: np.ndarray) -> dict[int, list[float]]:
            points = MARGIN + room / 2 + (kilometers - middle) * [self.units_per_km, -self.units_per_km]
            return dict(zip(ids, points.tolist(), strict=False))

        self.places = by_id(positions)  # where the sites really are
        self.marks = by_id(spread)  # where they are drawn: those that share a place are spread around it
        self.path_starts = {user_id: f"M{x:.1f} {y:.1f}" for user_id, (x, y) in self.marks.items()}
        self.scarce = _scarce(database)
        self._north_to_south = sorted(ids, key=lambda user_id: self.marks[user_id][::-1])

    def site_near(self, point: Sequence[float] | None) -> int | None:
        """The ID of the site whose mark is nearest to this point, if any is near."""
        if point is None or not self.marks:
            return None
        distances = np.hypot(*(np.array(list(self.marks.values())) - point).T)
        if distances.min() > SNAP:
            return None
        return list(self.marks)[distances.argmin()]

    def site_after(self, user_id: int | None, key: str) -> int | None:
        """The site to which pressing `key` leads from this one or, without a site to start from, the northernmost."""
        order = self._north_to_south
        if user_id not in self.marks:
            return order[0] if order else None
        page = max(len(order) // PAGES, 1)
        southward = {"ArrowDown": 1, "ArrowUp": -1, "PageDown": page, "PageUp": -page}.get(key, 0)
        return order[(order.index(user_id) + southward) % len(order)]


def _scarce(database: Database) -> list[tuple[str, str, list[int]]]:
    """The sites at which little or nothing is free: for each shade, its CSS class, its label and its users' IDs."""
    episode = database.episode
    free = free_bands(episode.regime, episode.arrived)
    if free is None:
        return []
    little = free.max(initial=0) / 3
    shades = (
        ("little-free", f"at most {little:.3g} MHz free", (free > 0) & (free <= little)),
        ("nothing-free", "nothing free", free == 0),
    )
    return [(style, label, episode.arrived.ids[mask].tolist()) for style, label, mask in shades if mask.any()]


_layouts: WeakKeyDictionary[Database, SiteLayout] = WeakKeyDictionary()


def layout_of(database: Database) -> SiteLayout:
    """The episode's layout, which is worked out once."""
    if database not in _layouts:
        _layouts[database] = SiteLayout(database)
    return _layouts[database]


class Pointer(NamedTuple):
    """The IDs of the site under the mouse, and of the site that a click or the keyboard has chosen to follow."""

    pointed: int | None = None
    followed: int | None = None

    def after(self, database: Database, action: str, point: Sequence[float] | None = None) -> "Pointer":
        """The pointer after an action in the browser: "move", "click", "release", "focus", or the name of a key."""
        if action == "release" or database.positions is None:
            return Pointer()
        layout = layout_of(database)
        if action == "move":
            return self._replace(pointed=layout.site_near(point))
        if action == "click":
            return self._replace(followed=layout.site_near(point))
        return self._replace(followed=layout.site_after(self.followed, action))
