"""Prices that are set by hand, one for all or as a list, and what the page says of them."""

import pandas as pd
import pytest

import tvws_abm as tv
from tests.viz.markets import CROWDED, SPREAD, ended, text, words
from tvws_abm.viz.moment import Moment
from tvws_abm.viz.panels import PANELS, draw
from tvws_abm.viz.profit import profit_map
from tvws_abm.viz.session import Session
from tvws_abm.viz.sums import terms_in_words

DEVICES = pd.DataFrame({"type": [8, 5, 5, 5, 2], "count": 4, "region": ["city", "town", "port", None, "<b>farm"]})
GROUPS = {"city": {"fee": 74}, "<b>farm": {"fee": 10, "cutoff": 2}}
LISTED = tv.Scenario(
    {
        "episodes": 2,
        "users": {"file": DEVICES},
        "operator": {
            "policy": "optimize",
            "prices": {"reserved": 24, "fee": 40, "cutoff": 5, "by": "region", "groups": GROUPS},
        },
        "events": [{"episode": 2, "set": {"operator.prices": None}}],
    }
)


def do(session, action, *arguments):
    session.act(lambda: action(*arguments))
    assert not session.message


def end_episode(session):
    do(session, session.move, "to_episode_end")


def test_returning_control_after_the_last_episode_adds_one_for_the_policy():
    session = Session(CROWDED.replace({"episodes": 1, "operator.policy": "optimize"}))
    end_episode(session)
    do(session, session.set_prices, "12", "5")
    end_episode(session)
    do(session, session.hand_back)
    do(session, session.move, "step")
    assert session.model.episode == 3
    assert "The operator reprices" in words(session.model, "story")


@pytest.mark.parametrize(
    "scenario", [tv.load_scenario("distr4"), SPREAD.replace({"operator.policy": "simulate"})], ids=["paper", "played"]
)
def test_an_emptied_cutoff_is_no_longer_posted(scenario):
    session = Session(scenario)
    end_episode(session)
    for cutoff, posted in (("9", 9), ("", None)):
        do(session, session.set_prices, "24", "238", cutoff)
        end_episode(session)
        assert session.model.timeline.at(session.model.episode).offer.cutoff == posted


@pytest.mark.parametrize("policy", ["optimize", "simulate", "learn", "fixed"])
def test_the_opening_prices_are_the_policys_only_if_it_keeps_them(policy):
    scenario = CROWDED.replace({"episodes": 1, "operator.policy": policy})
    session = Session(scenario.replace({"operator.prices": {"reserved": 12, "fee": 5}}))
    end_episode(session)
    left_alone = scenario if policy == "fixed" else scenario.replace({"operator.opening": None})
    assert session.policy_earnings == {1: tv.run(left_alone).episodes["operator_utility"][0]}


def test_a_price_list_is_shown_with_each_groups_prices():
    model = ended(LISTED)
    band = words(model, "band")
    for row in (["city", "74", "5"], ["&lt;b&gt;farm", "10", "2"], ["all others", "40", "5"]):
        assert "</td><td>".join(row) in band
    for group in ("city", "town", "port", "unknown", "&lt;b&gt;farm"):
        assert f", region {group}. It" in words(model, "crowd")
    assert "<b>farm" not in draw(Moment(model), PANELS)


def test_a_price_list_is_never_called_one_fee():
    model = ended(LISTED)
    assert not profit_map(model).marks
    assert profit_map(model).prices_at(200, 100).reserved
    assert "<td>10 to 74</td>" in words(model, "table")
    model.step()
    assert "from 24 MHz at 10 to 74 by region, which earned" in words(model, "story")
    assert "<td>10 to 74</td>" in words(model, "table")
    assert "Prices by region" in words(model, "table")


def test_newcomers_have_a_group_too():
    model = ended(LISTED.replace({"events": None, "turnover": {"leave": 0.5, "arrive": 30}}), episodes=2)
    for user in model.users:
        assert ", region " in terms_in_words(user)


def test_an_offer_in_place_of_the_list_is_one_fee():
    model = tv.SpectrumMarket(LISTED)
    model.run_episode(tv.Offer(24, 33))
    model.step()
    assert "from 24 MHz at 33, which earned" in words(model, "story")
    assert "region" not in text(draw(Moment(model), PANELS))
