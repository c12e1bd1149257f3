"""Prices that are set by hand or by a policy, one for all or as a list, and what the page says of them."""

import re

import pandas as pd
import pytest

import tvws_abm as tv
from tests.viz.markets import CROWDED, SPREAD, do, ended, text, words
from tvws_abm.simulation.own.classes import OwnClasses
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
    for row in (["city", "74", "cutoff 5"], ["&lt;b&gt;farm", "10", "cutoff 2"], ["all others", "40", "cutoff 5"]):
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


def test_the_map_under_a_price_list_is_that_of_one_price_for_all():
    single = LISTED.replace({"market.sharing": "buyers", "operator.prices": {"reserved": 24, "fee": 40, "cutoff": 5}})
    listed = LISTED.replace({"market.sharing": "buyers"})
    assert (profit_map(ended(listed)).cells == profit_map(ended(single)).cells).all()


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


def by_region(farms):
    groups = {"city": {"fee": 74, "plan_price": 30}, "<b>farm": farms}
    return tv.Offer(24, 40, plan_price=20, by="region", groups=groups)


class Brochures(tv.Policy):
    OFFERS = (
        by_region({"fee": 10, "plan_price": 5}),
        by_region({"fee": 12, "cutoff": 1.5}),
        by_region({"fee": 12, "cutoff": 1.5}),
        tv.Offer(24, 40, plan_price=20),
        tv.Offer(24, 40, plan_price=25),
    )

    def offer(self, view):
        return self.OFFERS[view.episode - 1]


UNPRICED = tv.Scenario(
    {"episodes": 5, "market": {"sharing": "buyers"}, "users": {"file": DEVICES, "attributes": ["region"]}}
)


def test_a_policys_prices_are_told_as_they_change():
    model = tv.SpectrumMarket(UNPRICED, policy=Brochures())
    stories = []
    bands = []
    for episode in range(1, 6):
        if episode > 1:
            model.step()
        stories.append(words(model, "story"))
        bands.append(words(model, "band"))
        while not model.episode_over:
            model.step()
    assert "opens with 24 MHz reserved at a fee of 10 to 74, with prices by region" in stories[0]
    assert "<td>city</td><td>74</td><td>flat 30</td>" in bands[0]
    assert "Prices have changed for &lt;b&gt;farm." in stories[1]
    assert "<td>12 <small>was 10</small></td><td>cutoff 1.5 <small>was flat 5</small></td>" in bands[1]
    assert bands[1].count("was ") == 2
    assert "keeps its prices" in stories[2]
    assert "changed" not in stories[2]
    assert "was " not in bands[2]
    assert "from 24 MHz at 12 to 74 by region" in stories[3]
    assert "reprices only its plans" in stories[4]
    assert "a flat 25, however many share the band. Last episode: flat 20." in stories[4]


def test_the_table_has_each_episodes_price_list():
    table = words(ended(UNPRICED, episodes=5, policy=Brochures()), "table")
    rows = [re.findall("<td>(.*?)</td>", row)[:4] for row in table.split("<tr>")[2:]]
    assert rows[:2] == [["5", "24", "40", "flat 25"], ["4", "24", "40", "flat 20"]]
    assert rows[6:] == [
        ["2", "24", "12 to 74", "cutoff 1.5, flat 20 to 30"],
        ["", "&lt;b&gt;farm", "12", "cutoff 1.5"],
        ["", "city", "74", "flat 30"],
        ["", "all others", "40", "flat 20"],
        ["1", "24", "10 to 74", "flat 5 to 30"],
        ["", "&lt;b&gt;farm", "10", "flat 5"],
        ["", "city", "74", "flat 30"],
        ["", "all others", "40", "flat 20"],
    ]


def test_ones_own_prices_replace_a_policys_list_and_are_compared_with_it():
    session = Session(UNPRICED, OwnClasses(policy=Brochures()))
    end_episode(session)
    assert profit_map(session.model).caption.endswith("in place of the price list, played with plans at a flat 20.")
    do(session, session.set_prices, "24", "33")
    end_episode(session)
    assert session.model.database.episode.offer.prices() == {"reserved": 24, "fee": 33, "plan_price": 20}
    left_alone = tv.run(UNPRICED, policy=Brochures()).episodes["operator_utility"][1]
    assert session.policy_earnings == {2: pytest.approx(left_alone)}
