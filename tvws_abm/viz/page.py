"""The page. It is built on Solara, as Mesa's own pages are, with controls that know of episodes."""

import operator
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import solara
import solara.lab

from tvws_abm.errors import RunError
from tvws_abm.results.tables import csv_text
from tvws_abm.scenario import shipped_scenarios
from tvws_abm.scenario.loading import Scenario
from tvws_abm.simulation.own import failures_explained
from tvws_abm.viz import pricing
from tvws_abm.viz.panels import episode_panels, step_panels
from tvws_abm.viz.server import served
from tvws_abm.viz.session import PAUSE, PRICE_LABELS, Session
from tvws_abm.viz.settings import AS_STARTED, CONTROLS, Settings
from tvws_abm.viz.svg import safe

STYLE = Path(__file__).with_name("page.css").read_text(encoding="utf-8")
INTRODUCTION = "Users <b>register</b> for a reserved band, or share the rest and may buy a <b>plan</b>."
DWELL = 600  # ms for which Play shows an episode's end, if it runs on
Act = Callable[[Callable[[], None]], None]  # does something to the session, and redraws


@solara.component_vue("bridge.vue")
def Bridge(
    drawn: dict[str, Any],
    event_tick: Callable[..., None],
    event_press: Callable[..., None],
    event_pick: Callable[..., None],
) -> None:
    pass


def _html(html: str) -> None:
    solara.HTML(unsafe_innerHTML=html, classes=["part"])


@solara.component
def Buttons(session: Session, act: Act, playing: bool, running: bool) -> None:
    def button(label: str, action: Callable[[], None], **options: Any) -> None:
        solara.Button(label, on_click=partial(act, action), **({"outlined": True} | options))

    with solara.Div(classes=["tvws-buttons"]):
        button("Back", session.back)
        button("Step", partial(session.move, "step"), disabled=not running, color="primary", outlined=False)
        button("❚❚" if playing else "▶", session.toggle_play, disabled=not running, color="primary", outlined=False)
        button("Next switch", partial(session.move, "to_next_switch"), disabled=not running)
        button("End episode", partial(session.move, "to_episode_end"), disabled=not running)
        button("Reset", session.reset)


@solara.component
def Prices(session: Session, act: Act, typed: Any, may_set: bool, by_hand: bool) -> None:
    with solara.Div(classes=["tvws-settings"]):
        for at, label in enumerate(PRICE_LABELS.values()):
            solara.InputText(label, typed.value[at], partial(_retype, typed, at), continuous_update=True)
    with solara.Div(classes=["tvws-buttons"]):
        solara.Button(
            "Set prices", lambda: act(partial(session.set_prices, *typed.value)), disabled=not may_set, outlined=True
        )
        solara.Button("Return control", partial(act, session.hand_back), disabled=not by_hand, outlined=True)


def _retype(typed: Any, at: int, text: str) -> None:
    typed.value = tuple(text if place == at else old for place, old in enumerate(typed.value))


@solara.component
def SettingsForm(session: Session, act: Act, settings: Settings, applied: Scenario) -> None:
    def change(new: Callable[[Settings], Settings]) -> None:
        act(lambda: setattr(session, "settings", new(session.settings)))

    def choose(name: str) -> None:
        change(lambda old: Settings.of(old.started, old.own, name))

    def edit(key: str, text: str) -> None:
        change(lambda old: old.with_text(key, text))

    solara.Select("Scenario", [AS_STARTED, *shipped_scenarios()], settings.chosen, choose)
    with solara.Div(classes=["tvws-settings"]):
        for control in CONTROLS:
            text, on_value = settings.texts[control.key], partial(edit, control.key)
            if classes := settings.overruled(control):
                solara.InputText(control.label, classes, disabled=True)
            elif control.options:
                solara.Select(control.label, settings.options(control), text, on_value)
            else:
                solara.InputText(control.label, text, on_value, continuous_update=True)
    wanted = settings.outcome()
    if isinstance(wanted, str):
        style, note = "invalid", f"{wanted} Until then, Reset restarts the current run."
    elif wanted != applied:
        style, note = "waiting", "Your changes wait for Reset."
    else:
        style, note = "current", "These are the settings of the current run."
    _html(f'<p id="note" class="note {style}" role="status">{safe(note)}</p>')


@solara.component
def PlayOptions(session: Session) -> None:
    solara.Checkbox(label="Play runs on past equilibria", on_value=partial(setattr, session, "runs_on"), value=False)
    solara.Checkbox(label="Play shows idle slots", on_value=partial(setattr, session, "shows_idle_slots"), value=False)
    solara.SliderInt("Pause (ms)", PAUSE, min=10, max=1000, step=10, on_value=partial(setattr, session, "pause"))


@solara.component
def Downloads(session: Session) -> None:
    def log() -> bytes:
        with session.model.lock:
            return csv_text(session.model.datacollector.table()).encode()

    with solara.Div(classes=["tvws-buttons"]):
        solara.FileDownload(lambda: session.scenario_file().encode(), "scenario.yaml", "Scenario")
        solara.FileDownload(log, "slots.csv", "Log")
        solara.lab.ThemeToggle(enable_auto=False)


def _panels(session: Session, draw: Callable[..., str]) -> str:
    """Drawing questions the users, and a caller's own may fail at that."""
    try:
        with failures_explained(session.own):
            return draw(session.model, session.instead)
    except RunError as error:
        return f'<p class="note invalid">{safe(str(error))}</p>'


@solara.component
def Layout(children: list[Any]) -> None:
    solara.Div(children=children, style={"height": "100vh", "overflow": "auto"})


class StepPanels:
    """The panels that change with each step. They go straight to the browser, as Solara would walk the whole page."""

    def __init__(self, session: Session) -> None:
        self.session, self.count = session, 0
        self.widget: Any = None
        self.redraw()

    def redraw(self) -> None:
        session, self.count = self.session, self.count + 1
        self.drawn = {
            "count": self.count,  # so that Play's timer starts again even if all else is the same
            "panels": _panels(session, step_panels),
            "wait": session.playing and (DWELL if session.model.episode_over else session.pause),
            "query": session.settings.query,
        }
        if self.widget:
            self.widget.drawn = self.drawn


def _around_the_panels(session: Session) -> tuple[Any, ...]:
    """All that the rest of the page depends on. It is left alone until one of these changes."""
    model = session.model
    return model, model.episode, model.episode_over, session.playing, session.message, session.settings


@solara.component
def Page() -> None:
    query = solara.use_router().search or ""
    # Made here and not at module level, so that each tab has its own.
    session = solara.use_memo(lambda: Session(*served[0], query), [])
    solara.use_effect(lambda: lambda: session.model.release(), [])
    panels, typed = solara.use_memo(lambda: StepPanels(session), []), solara.use_reactive(("", ""))
    _, set_surroundings = solara.use_state(_around_the_panels(session), eq=operator.eq)

    def do(action: Callable[[], None]) -> None:
        session.act(action)
        panels.redraw()
        set_surroundings(_around_the_panels(session))

    def pick(shares: list[float]) -> None:
        typed.value = pricing.prices_at(session.model.database.subgame.pricing.grid, *shares)
        do(partial(session.set_prices, *typed.value))

    def press(key: str) -> None:
        keys = {"play": session.toggle_play, "step": lambda: session.move("step"), "back": session.back}
        do(keys[key])

    act = solara.use_memo(lambda: do, [])  # the same at each redraw, so that the controls need none
    model, subgame = session.model, session.model.database.subgame
    episodic = solara.use_memo(lambda: _panels(session, episode_panels), [model, model.episode, model.episode_over])
    profit = solara.use_memo(lambda: pricing.profit_map(subgame), [subgame])
    solara.Title("tvws-abm")
    solara.Style(STYLE)
    with solara.Div(classes=["tvws-page"]):
        with solara.Div(classes=["tvws-bar"]):
            Buttons(session, act, session.playing, model.running)
            _html(f'<p id="introduction"><b id="name">{safe(model.source.name)}</b> {INTRODUCTION}</p>')
        with solara.Div(classes=["tvws-body"]):
            with solara.Div(classes=["tvws"]):
                bridge = Bridge(
                    drawn=panels.drawn, event_tick=lambda *_: do(session.tick), event_press=press, event_pick=pick
                )
                _html(episodic)
            with solara.Div(classes=["tvws-side"]):
                hint = "Click it, or type." if model.episode_over else "Wait for equilibrium."
                heading = f"<h3>Be the operator</h3><small>Forecast profit. {hint}</small>"
                _html(f'<section id="profit">{heading}{profit}</section>')
                Prices(session, act, typed, model.episode_over, session.priced_by_hand)
                alert = f'<p id="message" class="note invalid" role="alert">{safe(session.message)}</p>'
                _html(alert if session.message else "")
                SettingsForm(session, act, session.settings, session.applied)
                PlayOptions(session)
                Downloads(session)
    solara.use_effect(lambda: setattr(panels, "widget", solara.get_widget(bridge)))
