"""The panels as HTML, in two parts: what changes with each step, and what only with each episode."""

from collections.abc import Mapping

from tvws_abm.viz import pricing, story
from tvws_abm.viz.crowd import Crowd
from tvws_abm.viz.history import History
from tvws_abm.viz.session import PageModel
from tvws_abm.viz.story import ask


def _card(title: str, body: str, name: str) -> str:
    return f'<section id="{name}"><h3>{title}</h3>{body}</section>'


def step_panels(model: PageModel, instead: Mapping[int, float] | None = None) -> str:
    history, asked = History(model), ask(model)
    return (
        f'<header id="status">{story.status(model, asked)}</header>'
        + _card("Choices and utilities", Crowd(model, asked).html(), "crowd")
        + _card("The last step", story.last_step(model, (instead or {}).get(model.episode)), "story")
        + _card("Registered (μ0) and unregistered (μ1)", history.counts(), "counts")
        + _card("The operator's utility", history.operator(), "operator")
        + _card("The mean user's utility", history.users(), "users")
        + _card("The band and the menu", pricing.band_and_menu(model), "band")
    )


def episode_panels(model: PageModel, instead: Mapping[int, float] | None = None) -> str:
    return (
        _card("What the operator believes", pricing.beliefs(model), "beliefs")
        + _card("Regret", pricing.regret(model), "regret")
        + _card("Episodes, latest first", pricing.episode_table(model, instead or {}), "table")
    )
