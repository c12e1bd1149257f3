"""Who has chosen what, and why: a mark for each user, or bars when there are too many, above each type's sums."""

from bisect import bisect_right
from collections import Counter, defaultdict
from html import escape
from math import ceil
from operator import mul

from tvws_abm.results.tables import type_groups
from tvws_abm.simulation.users import SecondaryUser
from tvws_abm.text.words import printable
from tvws_abm.theory.market import OUT, REGISTERED, UNREGISTERED, Scheme
from tvws_abm.viz import svg
from tvws_abm.viz.story import Alike, Moment, sums_in_words

MOST_MARKS = 400
WIDTH, LEFT, BASE, LINE = 540, 112, 190, 16
STYLES = ("registered", "plan", "preferring", "neither")
# drawing.vue writes the sums of the user who is pointed at into #tip.
READOUT = (
    '<div class="readout"><p id="tip" aria-live="polite"></p>'
    '<p class="dim">Point at a user to see its sums. Click it to follow it, until Esc. '
    "With the keyboard, Tab to the users: ↑ and ↓ go from user to user, and PgUp and PgDn from type to type.</p>"
    '<button class="close" aria-label="Stop following">×</button></div>'
)
_ROWS = {REGISTERED: "Registered", UNREGISTERED: "Unregistered", OUT: "Not paid"}


def _tip(text: str) -> str:
    return 'data-tip="' + escape("\n".join(map(printable, text.split("\n")))) + '"'


def _mean(values: list[float], weights: list[int]) -> float:
    return float(sum(map(mul, values, weights)) / sum(weights))


def _mark(user: SecondaryUser, style: str, x: float, y: float, size: float) -> str:
    name = f" ({svg.safe(user.name[:60])})" if user.name else ""
    who, side = f'data-user="User {user.user_id}{name}" class="user {style}"', 0.68 * size
    if style == "plan":
        return f'<rect x="{x - side / 2:.1f}" y="{y - side / 2:.1f}" width="{side:.1f}" height="{side:.1f}" {who}/>'
    return f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{(0.3 if style == "neither" else 0.4) * size:.1f}" {who}/>'


def _triangle(x: float, y: float, size: float) -> str:
    half = 0.2 * size
    return f'<path d="M{x:.1f} {y - half:.1f}l{half:.1f} {1.65 * half:.1f}h{-2 * half:.1f}z" class="wanting"/>'


class Crowd:
    def __init__(self, moment: Moment) -> None:
        model = moment.model
        self.model, self.asked = model, moment.asked
        starts, self.labels = type_groups(model.database.subgame.game.market.types)
        self.starts, self.column = starts.tolist(), (WIDTH - LEFT) / len(starts)
        self.cutoff = model.database.payoffs.cutoff(model.mu1)
        self._written: dict[SecondaryUser, str] = {}

    def _sums_in_words(self, alike: Alike) -> str:
        """Marks and cells show the same sums, which take a third of a redraw to write."""
        if (user := alike.users[0]) not in self._written:
            self._written[user] = sums_in_words(self.model, alike)
        return self._written[user]

    def _told(self, alike: Alike) -> str:
        user = alike.users[0]
        rule = "" if user.rule == "best_response" else f", {user.rule}"
        wish = "wants to switch" if alike.wants_to_switch else "stays"
        return f"Type {svg.number(user.theta)}{rule}. It {wish}.\n{self._sums_in_words(alike)}"

    def _group(self, type_index: int) -> int:
        return bisect_right(self.starts, type_index) - 1

    def _short_label(self, group: int) -> str:
        types, label = self.model.database.subgame.game.market.types, self.labels[group]
        if len(label) <= 5:
            return label
        lowest = float(types[self.starts[group]])
        return svg.short_number(lowest) if len(self.starts) == len(types) else f"{lowest:.2g}+"

    def _style(self, alike: Alike) -> str:
        user = alike.users[0]
        if user.scheme is UNREGISTERED:
            return "plan" if user.type_index >= self.cutoff else "neither"
        return "registered" if user.scheme is REGISTERED else "preferring"

    def html(self) -> str:
        model, totals = self.model, Counter[str]()
        for alike in self.asked:
            totals[self._style(alike)] += len(alike.users)
        parts = [svg.text(LEFT - 6, BASE + 15, "Type θ", "end")]
        for group in range(len(self.labels)):
            parts.append(
                svg.text(LEFT + (group + 0.5) * self.column, BASE + 15, self._short_label(group), style="type")
            )
        parts += self._marks() if len(model.users) <= MOST_MARKS else self._bars()
        names = {"registered": "registered", "plan": "with a plan" if model.episode_over else "would buy a plan"}
        names |= {"preferring": "would rather register"} if model.database.subgame.game.expected_mu0 else {}
        entries = [(style, f"{totals[style]:,} {name}") for style, name in (names | {"neither": "neither"}).items()]
        schemes = [REGISTERED, OUT if "preferring" in names else UNREGISTERED]
        size = "many" if len(self.labels) > 10 else "few"
        picture = svg.picture(
            WIDTH,
            BASE + 26 + 4 * LINE,
            "Users by type and choice",
            [f'<g class="{size}"><g>', *parts, "</g><g>", *self._sums(schemes), "</g></g>"],
        )
        key = svg.key(*entries, ("wanting", "wants to switch"), ("acting", "acting"))
        return f'{key}<div class="users-by-type" tabindex="0" role="group" aria-label="Users">{picture}</div>{READOUT}'

    def _marks(self) -> list[str]:
        """Each user keeps its place, and shapes differ as well as colors."""
        model, column = self.model, self.column
        places, placed = {}, [0] * len(self.starts)
        for user in model.users:
            group = self._group(user.type_index)
            places[user], placed[group] = (group, placed[group]), placed[group] + 1

        def cell(across: int) -> float:
            return min((column - 6) / across, (BASE - 4) / max(ceil(max(placed) / across), 1), 22)

        across = max(range(1, 40), key=cell)
        size, ring = cell(across), ""
        parts = [svg.box(LEFT + group * column + 1.5, 0, column - 3, BASE + 2, "lane") for group in range(len(placed))]
        for alike in self.asked:
            style = self._style(alike)
            parts.append(f'<g data-column="{self._group(alike.users[0].type_index)}" {_tip(self._told(alike))}>')
            for user in alike.users:
                group, (row, place) = places[user][0], divmod(places[user][1], across)
                x, y = LEFT + (group + 0.5) * column + (place - (across - 1) / 2) * size, BASE - (row + 0.5) * size
                parts.append(_mark(user, style, x, y, size))
                if alike.wants_to_switch:
                    parts.append(_triangle(x, y, size))
                if user is model.acted:
                    ring = f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{max(0.62 * size, 6):.1f}" class="acting"/>'
            parts.append("</g>")
        return [*parts, ring]

    def _bars(self) -> list[str]:
        stacks: list[dict[str, list[Alike]]] = [{style: [] for style in STYLES} for _ in self.starts]
        for alike in self.asked:
            stacks[self._group(alike.users[0].type_index)][self._style(alike)].append(alike)
        totals = [sum(len(alike.users) for part in stack.values() for alike in part) for stack in stacks]
        per_user, width, parts, ring = (BASE - 18) / max(totals), 0.7 * self.column, [], ""
        for group, stack in enumerate(stacks):
            left, top = LEFT + (group + 0.15) * self.column, float(BASE)
            for style, part in ((style, part) for style, part in stack.items() if part):
                users = sum(len(alike.users) for alike in part)
                wanting = sum(len(alike.users) for alike in part if alike.wants_to_switch)
                height = max(users * per_user, 2)  # a lone registrant must still show
                top -= height
                told = f"{wanting:,} of {users:,} want to switch. One user's sums:\n{self._sums_in_words(part[0])}"
                name = f"Type {self.labels[group]}, {style}"
                parts.append(f'<g data-column="{group}" data-user="{name}" {_tip(told)}>')
                parts.append(svg.box(left, top, width, height, f"bar {style}"))
                if wanting:
                    parts.append(svg.box(left + 0.4 * width, top, 0.2 * width, max(wanting * per_user, 2), "wanting"))
                parts.append("</g>")
            parts.append(svg.text(left + width / 2, top - 5, f"{totals[group]:,}", style="dim"))
            if self.model.acted and group == self._group(self.model.acted.type_index):
                ring = svg.box(left - 2, top - 2, width + 4, BASE - top + 4, "acting")
        return [*parts, ring]

    def _sums(self, schemes: list[Scheme]) -> list[str]:
        """Under each type, what its users get by staying and by switching. The better is bold; ≈ marks a mean."""
        cells, parts = defaultdict(list), []
        for alike in self.asked:
            cells[alike.users[0].scheme, self._group(alike.users[0].type_index)].append(alike)
        for row, scheme in enumerate(schemes):
            y = BASE + 34 + row * (2 * LINE + 3)
            parts.append(f'<path d="M0 {y - 12}H{WIDTH}" class="rule"/>')
            parts.append(svg.text(0, y + LINE / 2, _ROWS[scheme], "start", "dim"))
            parts += [
                svg.text(LEFT - 6, y + at * LINE, verb, "end", "dim") for at, verb in enumerate(("stay", "switch"))
            ]
            for group in (group for group in range(len(self.starts)) if (scheme, group) in cells):
                cell = cells[scheme, group]
                values = [alike.staying for alike in cell], [alike.switching for alike in cell]
                means = [_mean(column, [len(alike.users) for alike in cell]) for column in values]
                parts.append(f'<g class="sums" {_tip(self._told(cell[0]))}>')
                for at, mean in enumerate(means[: 2 if self.model.database.is_open else 1]):
                    words = ("≈" if len(set(values[at])) > 1 else "") + svg.short_number(mean)
                    style = "sum better" if mean > means[1 - at] else "sum"
                    parts.append(svg.text(LEFT + (group + 0.5) * self.column, y + at * LINE, words, style=style))
                parts.append("</g>")
        return parts
