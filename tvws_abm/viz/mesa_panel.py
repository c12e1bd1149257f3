"""One panel as a component of Mesa's `SolaraViz`."""

import os
from collections.abc import Callable
from typing import Any

import solara
from mesa.visualization.utils import update_counter

from tvws_abm.simulation.model import SpectrumMarket
from tvws_abm.viz.drawing import Drawing
from tvws_abm.viz.moment import Moment
from tvws_abm.viz.site_layout import Pointer

# With this, a redraw skips what has not changed. Otherwise any redraw wipes out the text that one is typing.
os.environ.setdefault("REACTON_FAST", "1")


def panel_component(draw: Callable[[Moment], str]) -> Callable[[SpectrumMarket], Any]:
    """A component that shows the HTML that `draw` gives for the model as it stands.

    Mesa also takes a plain function, but builds it anew whenever it lays out its tiles. The panel would then lose the
    keyboard's focus and the user that it follows.
    """

    @solara.component
    def Panel(model: SpectrumMarket) -> None:
        update_counter.get()  # Mesa increases this counter at each step, which redraws the component
        pointer, set_pointer = solara.use_state(Pointer())

        def on_map(action: list[Any]) -> None:
            set_pointer(lambda last: last.after(model.database, *action))

        Drawing(html=draw(Moment(model, pointer=pointer)), event_on_map=on_map)

    return Panel
