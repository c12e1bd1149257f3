"""The page of `viz --mesa`: Mesa's `SolaraViz`, with its own controls and our panels."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import solara
from mesa.visualization import SolaraViz

from tvws_abm.errors import InputError, RunError
from tvws_abm.scenario.loading import Scenario
from tvws_abm.simulation.model import SpectrumMarket
from tvws_abm.simulation.own.failures import failures_explained
from tvws_abm.text.words import printable
from tvws_abm.viz.drawing import Drawing
from tvws_abm.viz.mesa_panel import panel_component
from tvws_abm.viz.moment import Moment
from tvws_abm.viz.panels import PANELS, alert, draw_relevant
from tvws_abm.viz.server import check_start, served
from tvws_abm.viz.settings import CONTROLS, Settings

STYLE = Path(__file__).with_name("mesa_page.css").read_text(encoding="utf-8")


@dataclass
class Tab:
    """What a browser tab keeps from one Reset to the next."""

    settings: Settings
    applied: Scenario  # the last scenario that could run


class MesaPageModel(SpectrumMarket):
    """The model that Mesa's Reset makes from its Model Parameters. An error becomes a message, not a traceback."""

    def __init__(self, tab: Tab, **kwargs: str) -> None:
        own = tab.settings.own
        self.message = ""
        wanted = replace(tab.settings, texts=tab.settings.texts | kwargs).outcome()
        try:
            if isinstance(wanted, str):
                raise InputError(wanted)
            check_start(wanted, own)
            tab.applied = wanted
        except (InputError, RunError) as error:
            self.message = f"{error} The last settings that could run were restarted."
        super().__init__(tab.applied, **own.arguments())
        self.tab = tab

    def step(self) -> None:
        try:
            with failures_explained(self.tab.settings.own):
                super().step()
        except (InputError, RunError) as error:
            self.message = str(error)
            self.running = False


def _message(model: MesaPageModel) -> Any:
    return Drawing(html=alert(model.message))


def model_parameters(settings: Settings) -> dict[str, dict[str, Any]]:
    """The controls as Mesa takes them. Numbers get text fields, since a slider would round the scenario's value."""
    return {
        control.key: {
            "type": "Select" if control.options else "InputText",
            "label": control.label,
            "value": settings.texts[control.key],
            "values": settings.options(control),
        }
        for control in CONTROLS
        if not settings.overruled(control)
    }


def _draw(name: str, moment: Moment) -> str:
    """A panel, unless it would only show that an operator who is told the types believes them."""
    if name == "beliefs" and moment.model.operator.policy.informed:
        return ""
    return draw_relevant(moment, [name])


COMPONENTS = [_message, *(panel_component(partial(_draw, name)) for name in PANELS)]


@solara.component
def Page() -> None:
    scenario, own = served[0]
    # Made here and not at module level, so that each tab has its own.
    tab = solara.use_memo(lambda: Tab(Settings.of(scenario, own), scenario), [])
    model = solara.use_memo(lambda: MesaPageModel(tab), [])
    solara.Title("tvws-abm")
    solara.Style(STYLE)
    parameters = {"tab": tab} | model_parameters(tab.settings)
    SolaraViz(model, components=COMPONENTS, model_params=parameters, name=printable(scenario.name))
