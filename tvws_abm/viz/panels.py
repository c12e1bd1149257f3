"""The panels as HTML, in two parts: what changes with each step, and what only with each episode."""

from tvws_abm.viz import pricing, story
from tvws_abm.viz.crowd import crowd
from tvws_abm.viz.history import History
from tvws_abm.viz.session import PageModel


def _card(title: str, body: str, name: str) -> str:
    return f'<section id="{name}"><h3>{title}</h3>{body}</section>'


def step_panels(model: PageModel) -> str:
    history = History(model)
    return (
        f'<header id="status">{story.status(model)}</header>'
        + _card("Who has chosen what", crowd(model), "crowd")
        + _card("The last step", story.last_step(model), "story")
        + _card("Registered (μ0) and unregistered (μ1)", history.counts(), "counts")
        + _card("The operator's utility", history.operator(), "operator")
        + _card("The mean user's utility", history.users(), "users")
        + _card("The band and the menu", pricing.band_and_menu(model), "band")
    )


def episode_panels(model: PageModel) -> str:
    profit = pricing.profit_map(model.database.subgame)
    return (
        _card("Forecast profit at every price", profit, "profit")
        + _card("Episodes, latest first", pricing.episode_table(model), "table")
        + _card("What the operator believes", pricing.beliefs(model), "beliefs")
        + _card("Regret", pricing.regret(model), "regret")
    )
