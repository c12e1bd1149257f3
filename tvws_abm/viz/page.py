"""The page: Mesa's SolaraViz for Step, Play and Reset, with our settings and panels around it."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import solara
from mesa.visualization import SolaraViz
from mesa.visualization.utils import force_update, update_counter

from tvws_abm.results.tables import csv_text
from tvws_abm.scenario.loading import Scenario, load_scenario
from tvws_abm.scenario.shipped import shipped_scenarios
from tvws_abm.viz.panels import episode_panels, step_panels
from tvws_abm.viz.server import served
from tvws_abm.viz.session import PageModel, Session
from tvws_abm.viz.settings import CONTROLS, Settings
from tvws_abm.viz.svg import safe

STYLE = Path(__file__).with_name("page.css").read_text(encoding="utf-8")
TITLE = "Hybrid pricing of TV white space"
AS_STARTED = "(as started)"
INTRODUCTION = (
    "An operator sells TV spectrum in two ways. A user may <b>register</b>: pay a fee and share a reserved band. "
    "Or it stays in the shared band, and may buy a <b>plan</b> of queries. The more users on a side, the less each "
    "gets, so they take turns to switch until nobody wants to. Then the operator sets new prices."
)


@solara.component
def Panels(model: PageModel) -> None:
    update_counter.get()
    with model.session.lock:
        stepwise = step_panels(model)
        episodic = solara.use_memo(lambda: episode_panels(model), [model, model.episode, model.episode_over])
    opening = f'<p id="introduction"><b id="name">{safe(model.source.name)}</b> {INTRODUCTION}</p>'
    with solara.Div(classes=["tvws"]):
        for html in (opening, stepwise, episodic):
            solara.HTML(unsafe_innerHTML=html, classes=["part"])


@solara.component
def Jumps(model: Any, on_reopened: Callable[[], None]) -> None:
    def jump(move: Callable[[PageModel], None]) -> None:
        move(model.value)
        force_update()

    def back() -> None:
        ended = not model.value.running
        model.value = model.value.one_step_back()
        if ended:
            on_reopened()

    with solara.Row(gap="6px", classes=["tvws-buttons"]):
        solara.Button("Back", on_click=back, outlined=True)
        solara.Button("Next switch", on_click=partial(jump, PageModel.to_next_switch), outlined=True)
        solara.Button("End episode", on_click=partial(jump, PageModel.to_episode_end), outlined=True)


@solara.component
def SettingsForm(session: Session, running: Scenario) -> None:
    settings, set_settings = solara.use_state(session.settings)
    chosen, set_chosen = solara.use_state(AS_STARTED)

    def change(new: Settings) -> None:
        session.settings = new
        set_settings(new)

    def choose(name: str) -> None:
        set_chosen(name)
        change(Settings.of(served[0].scenario if name == AS_STARTED else load_scenario(shipped_scenarios()[name])))

    def edit(key: str, text: str) -> None:
        change(session.settings.with_text(key, text))

    solara.Select("Scenario", [AS_STARTED, *shipped_scenarios()], chosen, choose)
    with solara.Div(classes=["tvws-settings"]):
        for control in CONTROLS:
            text, on_value = settings.texts[control.key], partial(edit, control.key)
            if control.options:
                solara.Select(control.label, list(control.options), text, on_value)
            else:
                solara.InputText(control.label, text, on_value, continuous_update=True)
    wanted = settings.outcome()
    if not isinstance(wanted, Scenario):
        style, note = "invalid", f"{wanted} Until then, Reset restarts the current run."
    elif wanted != running:
        style, note = "waiting", "Your changes wait for Reset."
    else:
        style, note = "current", "These are the settings of the current run."
    solara.HTML(unsafe_innerHTML=f'<p id="note" class="{style}" role="status">{safe(note)}</p>')


@solara.component
def Downloads(session: Session) -> None:
    def log() -> bytes:
        with session.lock:
            return csv_text(session.model.datacollector.table()).encode()

    with solara.Row(gap="6px", classes=["tvws-buttons"]):
        solara.FileDownload(lambda: session.model.source.to_yaml().encode(), "scenario.yaml", "Scenario")
        solara.FileDownload(log, "slots.csv", "Log")


@solara.component
def Page() -> None:
    # Made here and not at module level, so that each tab has its own.
    session = solara.use_memo(lambda: Session(*served[0]), [])
    model = solara.use_reactive(solara.use_memo(lambda: session.model, []))
    solara.use_effect(lambda: lambda: session.model.release(), [])
    shifted, set_shifted = solara.use_state(False)
    solara.Title("tvws-abm")
    solara.Style(STYLE)
    # Its title bar and sidebar show; its own tiles, which cannot be laid out, stay empty and hidden.
    with solara.Div(style={"display": "none"}):
        SolaraViz(model, model_params={"session": session}, name=TITLE)
    with solara.Sidebar():
        with solara.Column(classes=["tvws-side"], gap="8px"):
            Jumps(model, on_reopened=lambda: set_shifted(not shifted))
            SettingsForm(session, model.value.source)
            Downloads(session)
        # Mesa disables its buttons for good when a run ends. Moving them one place in the sidebar makes new ones.
        if shifted:
            solara.Div()
    Panels(model.value)
