"""The profit map where it comes from played offers, and the page under `policy: simulate`."""

import pytest

import tvws_abm as tv
from tests.viz.markets import BUYERS, CROWDED, LINE, SPREAD, Personal, ended, figures, shown_as, words
from tvws_abm.simulation.policies.simulate import Trials
from tvws_abm.viz.moment import Moment
from tvws_abm.viz.panels import PANELS, draw_relevant
from tvws_abm.viz.profit import profit_map
from tvws_abm.viz.session import Session

SIMULATED = SPREAD.replace({"operator.policy": "simulate", "episodes": 3})
# Nobody has a neighbor, so the order of play and the start change nothing.
APART = LINE.replace({"market.range": 1})


def middle_of(profit, row, column):
    left, top, width, height = figures('id="surface" x="#" y="#" width="#" height="#"', profit.html())
    rows, columns = profit.cells.shape
    return left + width * (column + 0.5) / columns, top + height * (1 - (row + 0.5) / rows)


def played(session, *actions):
    for action in actions:
        session.act(action)
        assert not session.message
    return session


@pytest.mark.parametrize("cell", [(0, 0), (3, 5), (6, 14), (10, 40)])
def test_a_cell_and_its_readout_have_what_a_run_earns_at_those_prices(cell):
    profit = profit_map(tv.SpectrumMarket(APART))
    prices = profit.prices_at(*middle_of(profit, *cell))
    offer = {"reserved": float(prices.reserved), "fee": float(prices.fee), "cutoff": 3}
    earned = ended(APART.replace({"operator.prices": offer})).rows[0].operator_utility
    assert profit.cells[cell] == pytest.approx(earned)
    assert figures(": # when played", profit.in_words(prices)) == shown_as(earned)
    assert profit.caption == "Offers played at cutoff 3."


@pytest.mark.parametrize(
    ("scenario", "caption"),
    [
        (CROWDED, "The forecast profit"),
        (BUYERS, "Offers played at cutoff"),
        (CROWDED.replace({"operator.policy": "simulate"}), "Offers played"),
        (BUYERS.replace({"operator.opening.reserved": 60}), "Offers played with no plans"),
        (CROWDED.replace({"operator.policy": "simulate", "information": "complete"}), "Offers as they were played"),
    ],
)
def test_the_map_says_where_it_comes_from(scenario, caption):
    assert profit_map(tv.SpectrumMarket(scenario)).caption.startswith(caption)


def test_there_is_no_map_under_a_callers_mechanism():
    assert profit_map(tv.SpectrumMarket(CROWDED, mechanism=Personal())) is None


def test_under_simulate_every_panel_has_the_forecast_of_its_plays():
    model = tv.SpectrumMarket(SIMULATED)
    forecast = tv.run(SIMULATED).episodes["forecast_utility"][0]
    profit = profit_map(model)
    assert figures("expects to earn #, as in its own plays", words(model, "story")) == shown_as(forecast)
    assert figures(": # when played", profit.in_words(profit.marks["current"])) == shown_as(forecast)
    model.run_episode()
    assert "paper's market" not in draw_relevant(Moment(model), PANELS)


def test_a_played_forecast_that_misses_is_not_explained_by_the_papers_formulas():
    model = ended(CROWDED.replace({"operator.policy": "simulate", "users.rule": "logit", "users.noise": 50}))
    assert "The forecast is a mean over plays" in words(model, "story")


def test_replays_under_simulate_repeat_no_search_and_give_the_run_of_the_scenario(monkeypatch):
    searched = []
    best_offer = Trials.best_offer
    monkeypatch.setattr(Trials, "best_offer", lambda trials: searched.append(trials._episode) or best_offer(trials))
    session = Session(SIMULATED)

    def finish():
        session.move("to_episode_end")

    played(session, finish, finish, session.back, session.back, finish)
    assert searched == [1, 2]
    played(session, lambda: session.set_prices("12", "40"), finish)
    assert searched == [1, 2, 3, 3]  # for one's own prices, and for what the policy would have earned
    assert session.model.result().episodes.equals(tv.run(session.model.source).episodes)
    assert session.policy_earnings == {3: tv.run(SIMULATED).episodes["operator_utility"][2]}
