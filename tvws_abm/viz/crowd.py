"""Who has chosen what: a mark for each user, or bars when there are too many."""

from bisect import bisect_right

import numpy as np

from tvws_abm.results.tables import type_groups
from tvws_abm.simulation.model import SpectrumMarket
from tvws_abm.theory.market import Scheme
from tvws_abm.viz import svg

MOST_MARKS = 400
WIDTH, HEIGHT, BASE = 560, 250, 214
CHOICES = ("registered", "plan", "neither")


def crowd(model: SpectrumMarket) -> str:
    database, game = model.database, model.database.subgame.game
    starts, labels = type_groups(game.market.types)
    cutoff = database.payoffs.cutoff(database.mu1)
    buyers = [0] * cutoff + database.unregistered[cutoff:]
    users, registered, buying = (np.add.reduceat(n, starts) for n in (game.counts, database.registered, buyers))
    stacks = np.transpose([registered, buying, users - registered - buying])
    column = WIDTH / len(starts)
    if len(model.users) <= MOST_MARKS:
        parts = _marks(model, starts.tolist(), cutoff, column, int(users.max()))
    else:
        parts = _bars(stacks, column, bisect_right(starts, model.acted.type_index) - 1 if model.acted else None)
    for group, label in enumerate(labels):
        first, dash, last = label.partition("–")
        middle = (group + 0.5) * column
        parts.append(svg.text(middle, BASE + 15, first + dash, style="dim" if len(first) > 3 or dash else ""))
        parts.append(svg.text(middle, BASE + 27, last, style="dim") if dash else "")
    parts.append(svg.text(WIDTH / 2, HEIGHT + 3, "Type θ: what one MHz is worth to the user", style="dim"))
    names = ("registered", "bought a plan" if model.episode_over else "would buy a plan", "neither")
    entries = [(style, f"{n:,} {name}") for style, n, name in zip(CHOICES, stacks.sum(axis=0), names, strict=True)]
    picture = svg.picture(WIDTH, HEIGHT + 8, "Users by type and choice", parts)
    return svg.key(*entries, ("acting", "acting now")) + picture


def _marks(model: SpectrumMarket, starts: list[int], cutoff: int, column: float, tallest: int) -> list[str]:
    """Each user keeps its place, and shapes differ as well as colors."""

    def cell(across: int) -> float:
        return min((column - 14) / across, (BASE - 4) / max(-(-tallest // across), 1), 26)

    across = max(range(1, 40), key=cell)
    size, placed = cell(across), [0] * len(starts)
    parts = [svg.box(group * column + 3, 0, column - 6, BASE + 2, "lane") for group in range(len(starts))]
    for user in model.users:
        group = bisect_right(starts, user.type_index) - 1
        row, place = divmod(placed[group], across)
        placed[group] += 1
        x, y = (group + 0.5) * column + (place - (across - 1) / 2) * size, BASE - (row + 0.5) * size
        if user.scheme is Scheme.UNREGISTERED and user.type_index >= cutoff:
            parts.append(svg.box(x - 0.34 * size, y - 0.34 * size, 0.68 * size, 0.68 * size, "user plan"))
        else:
            style, radius = ("registered", 0.4) if user.scheme is Scheme.REGISTERED else ("neither", 0.3)
            parts.append(f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{radius * size:.1f}" class="user {style}"/>')
        if user is model.acted:
            parts.append(f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{max(0.62 * size, 6):.1f}" class="acting"/>')
    return parts


def _bars(stacks: np.ndarray, column: float, acting: int | None) -> list[str]:
    per_user, parts = (BASE - 22) / stacks.sum(axis=1).max(), []
    for group, stack in enumerate(stacks.tolist()):
        left, top = (group + 0.15) * column, float(BASE)
        for style, users in zip(CHOICES, stack, strict=True):
            if users:
                height = max(users * per_user, 2)  # a lone registrant must still show
                top -= height
                parts.append(svg.box(left, top, 0.7 * column, height, f"bar {style}"))
        parts.append(svg.text(left + 0.35 * column, top - 6, f"{sum(stack):,}", style="dim"))
        if group == acting:
            parts.append(svg.box(left - 3, top - 3, 0.7 * column + 6, BASE - top + 5, "acting"))
    return parts
