"""An app for `solara run`, in which Mesa's Play is sure to step during the redraw of a click.

Press ▶, and then Redraw. The app has none of our panels, since Play must keep pace without them too.
"""

import time
from threading import Event, current_thread

import solara
from mesa.visualization import SolaraViz
from mesa.visualization.utils import update_counter

import tvws_abm as tv

playing = Event()
redrawing = Event()


class Waiting(tv.SecondaryUser):
    def step(self):
        self.model.playing_thread = current_thread()
        playing.set()
        redrawing.wait()
        super().step()


def let_play_run_on(model):
    """Return once Play has asked for another redraw, or has had ample time to."""
    clock = model.clock
    deadline = time.monotonic() + 1
    while model.clock < clock + 2 and time.monotonic() < deadline:
        time.sleep(0.001)


@solara.component
def Slot(model):
    update_counter.get()
    clicked, set_clicked = solara.use_state(False)

    def click():
        playing.wait()
        set_clicked(True)

    if clicked and current_thread() is not model.playing_thread:
        redrawing.set()
        let_play_run_on(model)
    solara.Button("Redrawn" if clicked else "Redraw", on_click=click)
    solara.HTML("p", str(model.slot), attributes={"id": "slot"})


page = SolaraViz(
    tv.SpectrumMarket("crowded", user=Waiting, **{"users.total": 1000}),
    components=[Slot],
    model_params={"scenario": "crowded"},
    play_interval=1,
)
