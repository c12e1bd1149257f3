"""Users in columns by type: a mark for each user, or bars when there are too many, above each type's utilities."""

from bisect import bisect_right
from collections import Counter, defaultdict
from html import escape
from math import ceil
from statistics import fmean

from tvws_abm.results.tables import type_groups
from tvws_abm.simulation.users import SecondaryUser
from tvws_abm.text.words import printable
from tvws_abm.theory.market import OUT, REGISTERED, UNREGISTERED
from tvws_abm.viz import svg
from tvws_abm.viz.moment import Alike, Moment, has_three_choices
from tvws_abm.viz.sums import sums_in_words, three_utilities, two_utilities, user_name, wish_in_words

MOST_MARKS = 400  # with more users than this, bars are drawn
WIDTH = 540
LEFT = 112  # the x at which the columns begin
HEIGHT = 280
ROW_GAP = 3  # between two rows of the table
STYLES = ("registered", "plan", "preferring", "neither")
# drawing.vue writes the sums of the user who is pointed at into #tip.
READOUT = (
    '<div class="readout"><p id="tip" aria-live="polite"></p>'
    '<p class="dim">Point at a user to see its sums. Click it to follow it, until Esc. '
    "With the keyboard, Tab to the users: ↑ and ↓ go from user to user, and PgUp and PgDn from type to type.</p>"
    '<button class="close" aria-label="Stop following">×</button></div>'
)
_SCHEMES = {REGISTERED: "Registered", UNREGISTERED: "Unregistered", OUT: "Not paid"}
_CHOICES = {"registered": "Registered", "plan": "With a plan", "neither": "Without"}


def key_of_choices(moment: Moment, *more: tuple[str, str]) -> str:
    """The legend of the users' marks, with the number of users who have each, and any `more` entries."""
    totals = Counter[str]()
    for alike in moment.asked:
        totals[alike.style] += len(alike.users)
    model = moment.model
    has_plans = has_three_choices(model) or (model.episode_over and not moment.has_herded)
    names = {"registered": "registered", "plan": "with a plan" if has_plans else "would buy a plan"}
    if model.database.subgame.game.expected_mu0:
        names["preferring"] = "would rather register"
    names["neither"] = "going without" if has_three_choices(model) else "neither"
    entries = [(style, f"{totals[style]:,} {name}") for style, name in names.items()]
    ring = ("moved", f"{len(moment.movers):,} just moved") if moment.is_at_once else ("acting", "acting")
    return svg.key(*entries, ("wanting", "wants to switch"), ring, *more)


def _tip(text: str) -> str:
    """The attribute from which drawing.vue takes the text to show when an element is pointed at."""
    return 'data-tip="' + escape("\n".join(map(printable, text.split("\n")))) + '"'


def _mark(user: SecondaryUser, style: str, x: float, y: float, size: float) -> str:
    """A user's mark: a square if it has a plan, and otherwise a circle."""
    who = f'data-user="{svg.safe(user_name(user))}" class="user {style}"'
    if style == "plan":
        side = 0.68 * size
        return f'<rect x="{x - side / 2:.1f}" y="{y - side / 2:.1f}" width="{side:.1f}" height="{side:.1f}" {who}/>'
    radius = 0.3 * size if style == "neither" else 0.4 * size
    return f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{radius:.1f}" {who}/>'


def _triangle(x: float, y: float, size: float) -> str:
    """The sign on the mark of a user who wants to switch."""
    half = 0.2 * size
    return f'<path d="M{x:.1f} {y - half:.1f}l{half:.1f} {1.65 * half:.1f}h{-2 * half:.1f}z" class="wanting"/>'


class Crowd:
    """The panel at one moment. A column holds one type or, if there are many, several neighboring types."""

    def __init__(self, moment: Moment) -> None:
        self.moment = moment
        self.model = moment.model
        starts, self.labels = type_groups(self.model.database.subgame.game.market.types)
        self.starts = starts.tolist()  # each column's first type index
        self.column_width = (WIDTH - LEFT) / len(starts)
        self._sums_by_user: dict[SecondaryUser, str] = {}
        # The table has a row for the users of each scheme or choice, and in it a line for each of their options.
        self.has_three_choices = has_three_choices(self.model)
        if self.has_three_choices:
            self.rows = list(_CHOICES.values())
            self.options = ["register", "plan", "without"]
            self.line_height = 12
        else:
            not_registered = OUT if self.model.database.subgame.game.expected_mu0 else UNREGISTERED
            self.rows = [_SCHEMES[REGISTERED], _SCHEMES[not_registered]]
            self.options = ["stay", "switch"]
            self.line_height = 16
        self.row_height = len(self.options) * self.line_height + ROW_GAP
        self.base = HEIGHT - 20 - len(self.rows) * self.row_height  # the y of the line on which the columns stand

    def _sums_in_words(self, alike: Alike) -> str:
        """These users' sums. Marks and cells share one cached text, since writing it takes a third of a redraw."""
        user = alike.users[0]
        if user not in self._sums_by_user:
            self._sums_by_user[user] = sums_in_words(user)
        return self._sums_by_user[user]

    def _tip_text(self, alike: Alike) -> str:
        return f"{wish_in_words(alike)}\n{self._sums_in_words(alike)}"

    def _column(self, user: SecondaryUser) -> int:
        return bisect_right(self.starts, user.type_index) - 1

    def _middle(self, column: int) -> float:
        return LEFT + (column + 0.5) * self.column_width

    def _short_label(self, column: int) -> str:
        """A column's label or, if that is too long, its lowest type, with a + if types are grouped."""
        if len(self.labels[column]) <= 5:
            return self.labels[column]
        types = self.model.database.types
        lowest = types[self.starts[column]]
        return svg.short_number(lowest) if len(self.starts) == len(types) else f"{lowest:.2g}+"

    def html(self) -> str:
        parts = [svg.text(LEFT - 6, self.base + 15, "Type θ", "end")]
        for column in range(len(self.labels)):
            parts.append(svg.text(self._middle(column), self.base + 15, self._short_label(column), style="type"))
        parts += self._marks() if len(self.model.users) <= MOST_MARKS else self._bars()
        style = "many" if len(self.labels) > 10 else "few"
        picture = svg.picture(
            WIDTH,
            HEIGHT,
            "Users by type and choice",
            [f'<g class="{style}"><g>', *parts, "</g><g>", *self._table(), "</g></g>"],
        )
        users = f'<div class="users-by-type" tabindex="0" role="group" aria-label="Users">{picture}</div>'
        return key_of_choices(self.moment) + users + READOUT

    def _marks(self) -> list[str]:
        """A mark for each user. It keeps its position when the user switches, and changes its shape and color."""
        ranks = {}  # each user's position within its column
        totals = [0] * len(self.starts)
        for user in self.model.users:
            column = self._column(user)
            ranks[user] = totals[column]
            totals[column] += 1

        def mark_size(per_row: int) -> float:
            rows = max(ceil(max(totals) / per_row), 1)
            return min((self.column_width - 6) / per_row, (self.base - 4) / rows, 22)

        per_row = max(range(1, 40), key=mark_size)
        size = mark_size(per_row)
        ringed = set(self.moment.movers if self.moment.is_at_once else self.moment.actors)
        ring = (0.5 * size, "moved") if self.moment.is_at_once else (max(0.62 * size, 6), "acting")
        rings = []
        parts = []
        for column in range(len(totals)):
            left = LEFT + column * self.column_width + 1.5
            parts.append(svg.box(left, 0, self.column_width - 3, self.base + 2, "lane"))
        for alike in self.moment.asked:
            column = self._column(alike.users[0])
            style = alike.style
            parts.append(f'<g data-column="{column}" {_tip(self._tip_text(alike))}>')
            for user in alike.users:
                row, in_row = divmod(ranks[user], per_row)
                x = self._middle(column) + (in_row - (per_row - 1) / 2) * size
                y = self.base - (row + 0.5) * size
                parts.append(_mark(user, style, x, y, size))
                if alike.wants_to_switch:
                    parts.append(_triangle(x, y, size))
                if user in ringed:
                    rings.append(svg.circle(x, y, *ring))
            parts.append("</g>")
        return parts + rings

    def _bars(self) -> list[str]:
        """A bar for each column, stacked by choice."""
        stacks: list[dict[str, list[Alike]]] = [{style: [] for style in STYLES} for _ in self.starts]
        for alike in self.moment.asked:
            stacks[self._column(alike.users[0])][alike.style].append(alike)
        totals = [sum(len(alike.users) for part in stack.values() for alike in part) for stack in stacks]
        per_user = (self.base - 18) / max(totals)
        width = 0.7 * self.column_width
        movers = set(self.moment.movers) if self.moment.is_at_once else set()
        acting = set() if self.moment.is_at_once else set(map(self._column, self.moment.actors))
        rings = []
        parts = []
        for column, stack in enumerate(stacks):
            left = self._middle(column) - width / 2
            top = float(self.base)
            for style, part in stack.items():
                if not part:
                    continue
                users = sum(len(alike.users) for alike in part)
                wanting = sum(len(alike.users) for alike in part if alike.wants_to_switch)
                height = max(users * per_user, 2)  # a lone registrant must still show
                top -= height
                tip = f"{wanting:,} of {users:,} want to switch. One user's sums:\n{self._sums_in_words(part[0])}"
                if moved := sum(len(movers.intersection(alike.users)) for alike in part):
                    tip = f"{moved:,} just moved here. {tip}"
                    rings.append(svg.box(left, top, width, max(moved * per_user, 2), "moved"))
                name = f"Type {self.labels[column]}, {style}"
                parts.append(f'<g data-column="{column}" data-user="{name}" {_tip(tip)}>')
                parts.append(svg.box(left, top, width, height, f"bar {style}"))
                if wanting:
                    parts.append(svg.box(left + 0.4 * width, top, 0.2 * width, max(wanting * per_user, 2), "wanting"))
                parts.append("</g>")
            parts.append(svg.text(self._middle(column), top - 5, f"{totals[column]:,}", style="dim"))
            if column in acting:
                rings.append(svg.box(left - 2, top - 2, width + 4, self.base - top + 4, "acting"))
        return parts + rings

    def _table(self) -> list[str]:
        """Under each column, what its users would get from each of their options."""
        cells: dict[tuple[str, int], list[Alike]] = defaultdict(list)
        for alike in self.moment.asked:
            user = alike.users[0]
            row = _CHOICES[alike.deal.choice] if self.has_three_choices else _SCHEMES[user.scheme]
            cells[row, self._column(user)].append(alike)
        parts = []
        for index, row in enumerate(self.rows):
            top = self.base + 22 + index * self.row_height
            ys = [top + 11 + line * self.line_height for line in range(len(self.options))]
            parts.append(f'<path d="M0 {top}H{WIDTH}" class="rule"/>')
            parts.append(svg.text(0, fmean(ys), row, "start", "dim"))
            parts += [svg.text(LEFT - 6, y, option, "end", "dim") for y, option in zip(ys, self.options, strict=True)]
            for column in range(len(self.starts)):
                if cell := cells.get((row, column)):
                    parts.append(self._cell(cell, self._middle(column), ys))
        return parts

    def _utilities(self, user: SecondaryUser) -> tuple[float | None, ...]:
        return three_utilities(user) if self.has_three_choices else two_utilities(user, user.scheme)

    def _cell(self, cell: list[Alike], x: float, ys: list[int]) -> str:
        """The utility of each option, among the users of one column and row who have that option.

        The best is bold, and ≈ marks a mean over users who differ.
        """
        # A user for whom nothing is free has no choice, and would only blur the others' figures.
        cell = [alike for alike in cell if alike.users[0]._own_terms.can_register] or cell
        answers = [self._utilities(alike.users[0]) for alike in cell]
        lines: dict[int, Counter[float]] = defaultdict(Counter)  # by its y, the users who have each utility
        for alike, utilities in zip(cell, answers, strict=True):
            for y, utility in zip(ys, utilities, strict=True):
                if utility is not None:
                    lines[y][utility] += len(alike.users)
        means = {y: fmean(users.keys(), users.values()) for y, users in lines.items()}
        tip = self._tip_text(cell[0])
        if len(set(answers)) > 1:
            tip = f"One of these users: {tip}"
        parts = []
        for y, mean in means.items():
            sign = "≈" if len(lines[y]) > 1 else ""
            style = "sum better" if mean == max(means.values()) > min(means.values()) else "sum"
            parts.append(svg.text(x, y, sign + svg.short_number(mean), style=style))
        return f'<g class="sums" {_tip(tip)}>{"".join(parts)}</g>'
