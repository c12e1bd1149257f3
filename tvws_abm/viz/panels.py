"""The panels by name, as HTML. Both pages, and a user's own, draw any `SpectrumMarket` through here."""

from collections.abc import Callable, Iterable
from functools import partial
from importlib.util import find_spec
from threading import RLock
from typing import Any, NamedTuple

from tvws_abm.errors import InputError, RunError
from tvws_abm.simulation.model import SpectrumMarket
from tvws_abm.simulation.own.failures import described
from tvws_abm.text.words import shown
from tvws_abm.viz import band, pricing, sites, story
from tvws_abm.viz.crowd import Crowd
from tvws_abm.viz.history import History
from tvws_abm.viz.moment import Moment
from tvws_abm.viz.svg import safe

NEEDS_THE_EXTRA = 'The visualizer needs the `viz` extra. In the checkout: make viz, or pip install ".[viz]"'


class Panel(NamedTuple):
    title: str
    body: Callable[[Moment], str]
    is_relevant: Callable[[Moment], bool] = lambda moment: True  # if not, our two pages leave it out


def _has_no_map(moment: Moment) -> bool:
    return not sites.has_coordinates(moment)


PANELS = {
    "status": Panel("", story.status),
    "crowd": Panel("Choices and utilities", lambda moment: Crowd(moment).html(), _has_no_map),
    "map": Panel("Sites and their choices", sites.site_map, sites.has_coordinates),
    "story": Panel("The last step", story.last_step),
    "counts": Panel("Registered (μ0) and unregistered (μ1)", lambda moment: History(moment).counts()),
    "operator": Panel("The operator's utility", lambda moment: History(moment).operator()),
    "users": Panel("The mean user's utility", lambda moment: History(moment).users()),
    "band": Panel("The band and the menu", band.band_and_menu),
    "beliefs": Panel("What the operator believes", pricing.beliefs, pricing.has_beliefs),
    "regret": Panel("Regret", pricing.regret, pricing.has_regret),
    "table": Panel("Episodes, latest first", pricing.episode_table),
}


def make_panel_component(name: str, page: int = 0) -> tuple[Callable[[SpectrumMarket], Any], int]:
    """One of the visualizer's panels, for the `components` of Mesa's `SolaraViz`. It needs the `viz` extra.

    It shows any `SpectrumMarket` or subclass, and is redrawn at each step.

    Args:
        name: status, crowd, map, story, counts, operator, users, band, beliefs, regret or table.
        page: the tab that it is on, as in Mesa's `make_plot_component`.

    Example:
        >>> components = [tv.make_panel_component("crowd"), tv.make_panel_component("regret", page=1)]
    """
    if not isinstance(name, str) or name not in PANELS:
        raise InputError(f"name: must be one of {', '.join(PANELS)}; not {shown(name)}.")
    if not find_spec("solara"):  # a module that lists its panels must load without the extra too
        return _without_solara, page
    from tvws_abm.viz.mesa_panel import panel_component

    return panel_component(partial(draw, names=[name])), page


def _without_solara(model: SpectrumMarket) -> None:
    raise RunError(NEEDS_THE_EXTRA)


def draw(moment: Moment, names: Iterable[str]) -> str:
    """The HTML of these panels. No step can run while they are drawn."""
    with step_lock(moment.model):
        return "".join(_section(moment, name) for name in names)


def draw_relevant(moment: Moment, names: Iterable[str]) -> str:
    """The HTML of those among these panels that have something to say about this market."""
    with step_lock(moment.model):
        return draw(moment, [name for name in names if PANELS[name].is_relevant(moment)])


def _section(moment: Moment, name: str) -> str:
    """One panel with its heading. If drawing fails in a stopped run or with a caller's code, it shows a message."""
    panel = PANELS[name]
    try:
        html = panel.body(moment)
    except Exception as error:  # drawing asks the users and the mechanism, and a caller's own may fail
        if moment.has_failed:
            html = '<p class="dim">This cannot be drawn, since an error has stopped the run.</p>'
        elif moment.has_own_code:
            message = str(error) if isinstance(error, RunError) else described(error)
            html = f'<p class="note invalid">{safe(message)}</p>'
        else:
            raise
    heading = f"<h3>{panel.title}</h3>" if panel.title else ""
    return f'<section id="{name}">{heading}{html}</section>'


def alert(message: str) -> str:
    return f'<p id="message" class="note invalid" role="alert">{safe(message)}</p>' if message else ""


def step_lock(model: SpectrumMarket) -> RLock:
    """The lock that a model's steps hold, since Mesa's Play steps from a thread of its own."""
    return model._step_lock.lock
