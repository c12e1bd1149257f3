"""Panels in the browser, on any Solara page. drawing.vue has their behavior and their style."""

from collections.abc import Callable
from typing import Any

import solara


@solara.component_vue("drawing.vue")
def Drawing(html: str, event_on_map: Callable[[list[Any]], None] | None = None) -> None:
    """Shows the panels' HTML. At each action on the map, `event_on_map` gets [action, point] for `Pointer.after`."""
