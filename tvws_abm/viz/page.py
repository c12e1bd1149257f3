"""Our own page. It is built on Solara, as Mesa's is, with controls that know of episodes."""

import operator
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, SupportsFloat

import solara
import solara.lab

from tvws_abm.results.tables import csv_text
from tvws_abm.scenario import shipped_scenarios
from tvws_abm.scenario.loading import Scenario
from tvws_abm.viz.drawing import Drawing
from tvws_abm.viz.moment import Moment
from tvws_abm.viz.panels import alert, draw_relevant, step_lock
from tvws_abm.viz.profit import ProfitMap, plans_of_the_map, profit_map
from tvws_abm.viz.server import served
from tvws_abm.viz.session import PAUSE, Session
from tvws_abm.viz.settings import AS_STARTED, FURTHER_CONTROLS, LESSON_CONTROLS, Control, Settings
from tvws_abm.viz.site_layout import Pointer
from tvws_abm.viz.svg import safe

STYLE = Path(__file__).with_name("page.css").read_text(encoding="utf-8")
STEP_PANELS = ("status", "crowd", "map", "story", "counts", "operator", "users", "band")
EPISODE_PANELS = ("beliefs", "regret", "table")
SHORTCUTS = "Keys: → Step, ← Back, Space ▶"
EPISODE_END_PAUSE = 600  # the ms for which Play shows an episode's end, before it goes on to the next
Act = Callable[[Callable[[], None]], None]  # does something to the session, and redraws
Event = Callable[..., None]


@solara.component_vue("bridge.vue")
def Bridge(next_move: dict[str, int] | None, query: str, event_tick: Event, event_press: Event) -> None:
    """Runs Play's timer in the browser, reports keys that are pressed, and keeps `query` in the page's address."""


@solara.component_vue("operator.vue")
def OperatorCard(
    picture: str,
    caption: str,
    pointed: str,
    picked: dict[str, Any],
    prices_plans: bool,
    may_set: bool,
    by_hand: bool,
    event_point: Event,
    event_pick: Event,
    event_set_prices: Event,
    event_hand_back: Event,
) -> None:
    """Shows the profit map and the form for prices.

    `pointed` is the text for the prices under the mouse. `picked` has the form's texts after a click on the map.
    """


def _html(html: str) -> None:
    solara.HTML(unsafe_innerHTML=html, classes=["part"])


@solara.component
def Buttons(session: Session, act: Act, playing: bool, running: bool) -> None:
    def button(label: str, action: Callable[[], None], usable: bool = True, main: bool = False) -> None:
        look = {"color": "primary"} if main else {"outlined": True}
        solara.Button(label, partial(act, action), attributes={"aria-disabled": "false" if usable else "true"}, **look)

    with solara.Div(classes=["tvws-bar", "tvws-buttons"]):
        button("Back", session.back)
        button("Step", partial(session.move, "step"), running, main=True)
        button("❚❚" if playing else "▶", session.toggle_play, running, main=True)
        button("Next switch", partial(session.move, "to_next_switch"), running)
        button("End episode", partial(session.move, "to_episode_end"), running)
        button("Reset", session.reset)


def _caption(profit: ProfitMap | None, may_set: bool) -> str:
    when = "Set prices at an episode's end."
    if profit is None:
        return f"There is no profit map, since offers cannot be played ahead under a mechanism of your own. {when}"
    return f"{profit.caption} {'Click it, or type.' if may_set else when}"


def _field_text(price: SupportsFloat | None) -> str:
    """A price with all its digits, since a rounded cutoff may leave out the type that it stands for."""
    return "" if price is None else str(float(price)).removesuffix(".0")


@solara.component
def BeTheOperator(session: Session, act: Act, episode: tuple[Scenario, int], may_set: bool, by_hand: bool) -> None:
    """The profit map and the form for prices. The map is made anew when `episode`, (scenario, number), changes."""
    profit = solara.use_memo(lambda: profit_map(session.model), [*episode])
    picture = solara.use_memo(lambda: profit.html() if profit else "", [profit])
    point, set_point = solara.use_state(None)
    picked, set_picked = solara.use_state({"clicks": 0, "texts": []})

    def pick(point: list[float]) -> None:
        if profit:
            texts = list(map(_field_text, (*profit.prices_at(*point), *plans_of_the_map(session.model))))
            # Clicks are counted, so that a second one on the same point fills the form again.
            set_picked({"clicks": picked["clicks"] + 1, "texts": texts})
            act(partial(session.set_prices, *texts))

    OperatorCard(
        picture=picture,
        caption=_caption(profit, may_set),
        pointed=profit.in_words(profit.prices_at(*point)) if profit and point else "",
        picked=picked,
        prices_plans=not session.model.database.sees_types,
        may_set=may_set,
        by_hand=by_hand,
        event_point=set_point,
        event_pick=pick,
        event_set_prices=lambda typed: act(partial(session.set_prices, *typed)),
        event_hand_back=lambda *_: act(session.hand_back),
    )


@solara.component
def SettingsForm(session: Session, act: Act, settings: Settings, applied: Scenario) -> None:
    """The controls, and a note on whether they match `applied`, the scenario of the last Reset."""
    unfolded, set_unfolded = solara.use_state(any(control.key in settings.touched() for control in FURTHER_CONTROLS))
    wanted = settings.outcome()
    problem = wanted if isinstance(wanted, str) else ""

    def field(control: Control) -> None:
        # A control that could change nothing is hidden, unless the error message names it.
        if not settings.can_count(control) and control.label not in problem:
            return
        text = settings.texts[control.key]

        def edit(typed: str) -> None:
            act(partial(session.edit, control.key, typed))

        with solara.Div().key(control.key):
            if classes := settings.overruled(control):
                solara.InputText(control.label, classes, disabled=True)
            elif control.options:
                solara.Select(control.label, settings.options(control), text, edit)
            else:
                solara.InputText(control.label, text, edit, continuous_update=True)
            _html(f"<small>{control.help}</small>")

    with solara.Div(classes=["tvws-settings"]):
        with solara.Div():
            names = [AS_STARTED, *shipped_scenarios()]
            solara.Select("Scenario", names, settings.chosen, lambda name: act(partial(session.choose, name)))
            _html("<small>The market to start from</small>")
        for control in LESSON_CONTROLS:
            field(control)
        with solara.Div().key("more"):
            solara.Button(
                "Fewer settings" if unfolded else "More settings", lambda: set_unfolded(not unfolded), outlined=True
            )
            _html(f'<small id="keys">{SHORTCUTS}</small>')
    with solara.Div(classes=["tvws-settings", "further"]):
        for control in FURTHER_CONTROLS if unfolded else ():
            field(control)
    if problem:
        style = "invalid"
        note = f"{problem} Until then, Reset restarts the current run."
    elif wanted != applied:
        style = "waiting"
        note = "Your changes wait for Reset."
    else:
        style = "current"
        note = "These are the settings of the current run."
    _html(f'<p id="note" class="note {style}" role="status">{safe(note)}</p>')


@solara.component
def Foot(session: Session) -> None:
    def log() -> bytes:
        with step_lock(session.model):  # a download runs in another thread
            return csv_text(session.model.datacollector.table()).encode()

    with solara.Div(classes=["tvws-foot"]):
        solara.Checkbox(
            label="Play runs on past equilibria",
            on_value=partial(setattr, session, "plays_past_episode_end"),
            value=False,
        )
        solara.Checkbox(
            label="Play shows idle slots", on_value=partial(setattr, session, "shows_idle_slots"), value=False
        )
        solara.SliderInt("Pause (ms)", PAUSE, min=10, max=1000, step=10, on_value=partial(setattr, session, "pause"))
        with solara.Div(classes=["tvws-buttons"]):
            solara.FileDownload(lambda: session.scenario_file().encode(), "scenario.yaml", "Scenario")
            solara.FileDownload(log, "slots.csv", "Log")
            solara.lab.ThemeToggle(enable_auto=False)


@solara.component
def Message(session: Session, act: Act, message: str) -> None:
    with solara.Div(classes=["tvws-message"]):
        if message:
            _html(alert(message))
            solara.Button("Close", partial(act, session.close_message), outlined=True)


@solara.component
def Layout(children: list[Any]) -> None:
    solara.Div(children=children, style={"height": "100vh", "overflow": "auto"})


class EachStep:
    """Redraws what changes with each step: the panels, and Play's timer.

    It writes straight to their widgets, since a redraw by Solara walks the whole page.
    """

    def __init__(self, session: Session) -> None:
        self.session = session
        self.moves = 0
        self.pointer = Pointer()
        self.widgets: list[Any] = []  # those of the panels and of the bridge, once `Page` has made them
        self.redraw()

    def redraw(self) -> None:
        session = self.session
        self.moment = Moment(session.model, session.policy_earnings, self.pointer)
        self.moves += 1  # so that Play's timer starts again even if its wait is the same
        wait = EPISODE_END_PAUSE if session.model.episode_over else session.pause
        self.next_move = {"number": self.moves, "wait": wait} if session.playing else None
        self._send()

    def point(self, action: list[Any]) -> None:
        """Follow an action on the map. The users are not asked again, and Play's timer runs on."""
        pointer = self.pointer.after(self.session.model.database, *action)
        if pointer != self.pointer:
            self.pointer = pointer
            self.moment.pointer = pointer
            self._send()

    def _send(self) -> None:
        self.panels = draw_relevant(self.moment, STEP_PANELS)
        if self.widgets:
            panels, bridge = self.widgets
            panels.html = self.panels
            bridge.next_move = self.next_move


def _around_the_panels(session: Session) -> tuple[Any, ...]:
    """The state on which all but the step's panels depend. Solara redraws that part only when this changes."""
    model = session.model
    return model, model.episode, model.episode_over, session.playing, session.message, session.settings


@solara.component
def Page() -> None:
    query = solara.use_router().search or ""
    # Made here and not at module level, so that each tab has its own.
    session = solara.use_memo(lambda: Session(*served[0], query), [])
    each_step = solara.use_memo(lambda: EachStep(session), [])
    _, set_surroundings = solara.use_state(_around_the_panels(session), eq=operator.eq)

    def do(action: Callable[[], None]) -> None:
        session.act(action)
        each_step.redraw()
        set_surroundings(_around_the_panels(session))

    def press(key: str) -> None:
        keys = {"play": session.toggle_play, "step": lambda: session.move("step"), "back": session.back}
        do(keys[key])

    # Keep the first `do`. A new function at each redraw would make Solara redraw the controls too.
    act = solara.use_memo(lambda: do, [])
    model = session.model
    settings = session.settings
    episode_panels = solara.use_memo(
        lambda: draw_relevant(Moment(model, session.policy_earnings), EPISODE_PANELS),
        [model, model.episode, model.episode_over],
    )
    solara.Title("tvws-abm")
    solara.Style(STYLE)
    with solara.Div(classes=["tvws", "tvws-page"]):
        Buttons(session, act, session.playing, model.running)
        _html(f'<p id="purpose"><b id="name">{safe(model.source.name)}</b> {safe(session.purpose)}</p>')
        SettingsForm(session, act, settings, session.applied)
        with solara.Div(classes=["tvws-panels", "informed" if model.operator.policy.informed else "learning"]):
            panels = Drawing(html=each_step.panels, event_on_map=each_step.point)
            BeTheOperator(session, act, (model.source, model.episode), model.episode_over, session.priced_by_hand)
            Drawing(html=episode_panels)
        Foot(session)
        Message(session, act, session.message)
        bridge = Bridge(
            next_move=each_step.next_move,
            query=settings.query,
            event_tick=lambda *_: do(session.tick),
            event_press=press,
        )
    solara.use_effect(lambda: each_step.widgets.extend(map(solara.get_widget, (panels, bridge))), [])
