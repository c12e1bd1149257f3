"""The page of `viz --mesa`: Mesa's `SolaraViz`, with its own controls and our panels."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import solara
from mesa.visualization import SolaraViz

from tvws_abm.errors import InputError, RunError
from tvws_abm.scenario.loading import Scenario
from tvws_abm.simulation.model import SpectrumMarket
from tvws_abm.simulation.own.classes import OwnClasses
from tvws_abm.simulation.own.failures import failures_explained
from tvws_abm.text.words import printable
from tvws_abm.viz.drawing import Drawing
from tvws_abm.viz.mesa_panel import panel_component
from tvws_abm.viz.moment import Moment
from tvws_abm.viz.panels import PANELS, alert, draw_relevant
from tvws_abm.viz.server import check_start, served
from tvws_abm.viz.settings import CONTROLS, Settings

STYLE = Path(__file__).with_name("mesa_page.css").read_text(encoding="utf-8")


class MesaPageModel(SpectrumMarket):
    """The model that Mesa's Reset makes from its Model Parameters. An error becomes a message, not a traceback.

    Those parameters may only be numbers and text. So each browser tab has a subclass, which holds the rest.
    """

    settings: ClassVar[Settings]
    applied: ClassVar[Scenario]  # the last scenario that could run

    def __init__(self, **kwargs: str | float) -> None:
        own = self.settings.own
        self.message = ""
        typed = {key: str(value) for key, value in kwargs.items()}  # Mesa 3.5 turns "50" into 50
        wanted = replace(self.settings, texts=self.settings.texts | typed).outcome()
        try:
            if isinstance(wanted, str):
                raise InputError(wanted)
            check_start(wanted, own)
            type(self).applied = wanted
        except (InputError, RunError) as error:
            self.message = f"{error} The last settings that could run were restarted."
        super().__init__(self.applied, **own.arguments())

    def step(self) -> None:
        try:
            with failures_explained(self.settings.own):
                super().step()
        except (InputError, RunError) as error:
            self.message = str(error)
            self.running = False


def model_for_a_tab(scenario: Scenario, own: OwnClasses) -> MesaPageModel:
    class TabModel(MesaPageModel):
        settings = Settings.of(scenario, own)
        applied = scenario

    return TabModel()


@solara.component_vue("mesa_fields.vue")
def FieldsClosedDuringPlay() -> None:
    """Disables the Model Parameters while Play runs."""


def _message(model: MesaPageModel) -> Any:
    return Drawing(html=alert(model.message))


def model_parameters(settings: Settings) -> dict[str, dict[str, Any]]:
    """The controls as Mesa takes them. Numbers get text fields, since a slider would round the scenario's value."""
    parameters = {}
    for control in CONTROLS:
        if settings.overruled(control):
            continue
        field: dict[str, Any] = {"type": "InputText", "label": control.label, "value": settings.texts[control.key]}
        if control.options:
            field |= {"type": "Select", "values": settings.options(control)}
        parameters[control.key] = field
    return parameters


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
    model = solara.use_memo(lambda: model_for_a_tab(scenario, own), [])
    solara.Title("tvws-abm")
    solara.Style(STYLE)
    FieldsClosedDuringPlay()
    parameters = model_parameters(model.settings)
    SolaraViz(model, components=COMPONENTS, model_params=parameters, name=printable(scenario.name))
