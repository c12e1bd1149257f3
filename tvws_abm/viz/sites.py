"""The map: each site at its place, marked by its choice.

A step must stay quick with thousands of sites. So all marks of one kind are a single SVG path, and only the site that
is pointed at has its neighbors and its sums worked out.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable

from tvws_abm.results.figures.map import off_the_map, scale_length
from tvws_abm.scenario.traits import ZONES
from tvws_abm.simulation.users import SecondaryUser
from tvws_abm.text.words import counted
from tvws_abm.viz import svg
from tvws_abm.viz.crowd import key_of_choices
from tvws_abm.viz.moment import Alike, Moment
from tvws_abm.viz.site_layout import HEIGHT, MARGIN, WIDTH, layout_of
from tvws_abm.viz.sums import sums_in_words, user_name, wish_in_words

NO_COORDINATES = (
    '<p class="dim">These users have no coordinates. Set <code>users.area</code>, '
    "or give a device list with coordinates and a <code>market.range</code>.</p>"
)
HINT = (
    '<p class="dim">Point at a site to see its range, its neighbors and its sums. Click it to follow it, until Esc. '
    "With the keyboard, Tab to the map: ↑ and ↓ go to the next site north and south, and PgUp and PgDn go further.</p>"
)
CLOSE = '<button class="close" aria-label="Stop following">×</button>'


def has_coordinates(moment: Moment) -> bool:
    return moment.model.database.positions is not None


def site_map(moment: Moment) -> str:
    return SiteMap(moment).html() if has_coordinates(moment) else NO_COORDINATES


def _circle(radius: float) -> str:
    """A circle around the pen's position, as relative SVG path commands. `_square` and `_triangle` work alike."""
    arc = f"a{radius:.1f} {radius:.1f} 0 1 0 "
    diameter = 2 * round(radius, 1)
    return f"m{-radius:.1f} 0{arc}{diameter:.1f} 0{arc}{-diameter:.1f} 0"


def _square(half: float) -> str:
    return f"m{-half:.1f} {-half:.1f}h{2 * half:.1f}v{2 * half:.1f}h{-2 * half:.1f}z"


def _triangle(half: float, lift: float) -> str:
    return f"m0 {-half - lift:.1f}l{half:.1f} {1.65 * half:.1f}h{-2 * half:.1f}z"


class SiteMap:
    def __init__(self, moment: Moment) -> None:
        self.moment = moment
        self.model = moment.model
        self.layout = layout_of(self.model.database)

    def html(self) -> str:
        pointer = self.moment.pointer
        is_following = pointer.followed in self.layout.marks
        chosen = pointer.followed if is_following else pointer.pointed
        everybody = self._marks(self.moment.asked)
        if chosen in self.layout.marks:
            user = next(user for user in self.model.users if user.user_id == chosen)
            (itself,) = self._answers_of([user])
            neighbors = self._answers_of(self._neighbors(user))
            layers = f'<g id="sites" class="faded">{everybody}</g>{self._surroundings(itself, neighbors)}'
            readout = f'<p id="site" aria-live="polite">{self._readout_text(itself, neighbors)}</p>'
            if is_following:
                readout += CLOSE
        else:
            layers = f'<g id="sites">{everybody}</g>'
            readout = f'<p id="site" aria-live="polite"></p>{HINT}'
        parts = [self._scarce(), self._scale(), self._not_shown(), layers, self._acting()]
        picture = svg.picture(WIDTH, HEIGHT, "Sites by place and choice", parts)
        shades = [(style, label) for style, label, _ in self.layout.scarce]
        return (
            key_of_choices(self.moment, *shades)
            + f'<div class="sites" tabindex="0" role="group" aria-label="Sites">{picture}</div>'
            + f'<div class="readout">{readout}</div>'
        )

    def _marks(self, asked: Iterable[Alike]) -> str:
        """These users' marks, as one path for each kind. The later kinds lie on top."""
        radius = self.layout.mark_radius
        shapes = {
            "wanting": _triangle(0.6 * radius, lift=1.5 * radius),  # above its mark, and under any other
            "neither": _circle(0.7 * radius),
            "preferring": _circle(0.9 * radius),
            "plan": _square(0.85 * radius),
            "registered": _circle(radius),
        }
        path_starts = self.layout.path_starts
        starts = defaultdict(list)
        for alike in asked:
            for user in alike.users:
                starts[alike.style].append(path_starts[user.user_id])
                if alike.wants_to_switch:
                    starts["wanting"].append(path_starts[user.user_id])
        paths = []
        for style, shape in shapes.items():
            commands = shape.join([*starts[style], ""])  # each start, followed by the shape
            paths.append(f'<path class="{style}" d="{commands}"/>')
        return f'<g stroke-width="{radius / 5:.1f}">{"".join(paths)}</g>'

    def _scarce(self) -> str:
        """A shade under the sites at which little is free."""
        shape = _circle(2.4 * self.layout.mark_radius)
        paths = []
        for style, _, user_ids in self.layout.scarce:
            commands = "".join(self.layout.path_starts[user_id] + shape for user_id in user_ids)
            paths.append(f'<path class="{style}" d="{commands}"/>')
        return "".join(paths)

    def _acting(self) -> str:
        """A ring around the user who acted in the last step or, if users move at once, around each who moved."""
        radius = self.layout.mark_radius
        if self.moment.is_at_once:
            ring = _circle(radius + 1.5)
            commands = "".join(self.layout.path_starts[user.user_id] + ring for user in self.moment.movers)
            return f'<path class="moved" d="{commands}"/>'
        places = (self.layout.marks[user.user_id] for user in self.moment.actors)
        return "".join(svg.circle(x, y, radius + 4, "acting") for x, y in places)

    def _scale(self) -> str:
        """The scale bar, with its length in km."""
        kilometers = scale_length(WIDTH / self.layout.units_per_km)
        length = kilometers * self.layout.units_per_km
        bar = f'<path class="scale" d="M{MARGIN} {HEIGHT - 12}v6h{length:.1f}v-6"/>'
        return bar + svg.text(MARGIN + length + 6, HEIGHT - 5, f"{kilometers:,g} km", "start")

    def _not_shown(self) -> str:
        """A note beside the scale bar, if some users are outside the picture."""
        users = self.layout.users_not_shown
        return svg.text(WIDTH - MARGIN, HEIGHT - 5, off_the_map(users), "end") if users else ""

    def _neighbors(self, user: SecondaryUser) -> list[SecondaryUser]:
        around = self.model.database.neighborhood.users_around(user._place_index)
        return [self.model.users[index] for index in around if self.model.users[index] is not user]

    def _answers_of(self, users: list[SecondaryUser]) -> list[Alike]:
        """The answers of these users alone, each in a group of its own."""
        wanted = set(users)
        return [alike._replace(users=[user]) for alike in self.moment.asked for user in alike.users if user in wanted]

    def _surroundings(self, itself: Alike, neighbors: list[Alike]) -> str:
        """The site's range, its neighbors in full color, and a ring around the site itself."""
        user_id = itself.users[0].user_id
        parts = []
        if distance := self.model.database.episode.regime.range:
            x, y = self.layout.places[user_id]
            radius = min(distance * self.layout.units_per_km, 2 * WIDTH)  # a larger one looks the same
            parts.append(svg.circle(x, y, radius, "range"))
        parts.append(f'<g id="neighbors">{self._marks(neighbors)}</g>{self._marks([itself])}')
        x, y = self.layout.marks[user_id]
        parts.append(svg.circle(x, y, self.layout.mark_radius + 3, "chosen"))
        return "".join(parts)

    def _readout_text(self, itself: Alike, neighbors: list[Alike]) -> str:
        user = itself.users[0]
        lines = [
            f"{user_name(user)}. {wish_in_words(itself)}",
            self._neighbors_in_words(user, neighbors),
            *sums_in_words(user).split("\n"),
        ]
        return "\n".join(map(svg.safe, lines))

    def _neighbors_in_words(self, user: SecondaryUser, neighbors: list[Alike]) -> str:
        episode = self.model.database.episode
        words = counted(len(neighbors), "neighbor")
        if episode.regime.range is not None:
            words += f" within {episode.regime.range:,g} km"
        if ZONES in episode.regime.departures and episode.arrived.places:
            zone = episode.arrived.places.zones[self.model.users.index(user)]
            words += f" in the zone {zone[:60]}"
        if not neighbors:
            return f"{words}."
        choices = Counter(alike.deal.choice for alike in neighbors)
        return f"{words}: {choices['registered']:,} registered, {choices['plan']:,} with a plan."
