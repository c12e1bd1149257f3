"""Panels in the browser, on any Solara page. drawing.vue has their behavior and their style."""

import solara


@solara.component_vue("drawing.vue")
def Drawing(html: str) -> None:
    pass
