"""Small markets beyond the paper's, and ways to read a panel."""

import math
import re
from html import unescape

import pandas as pd
import pytest

import tvws_abm as tv
from tests.markets import AS_IN_THE_PAPER
from tvws_abm.viz.moment import Moment
from tvws_abm.viz.panels import draw
from tvws_abm.viz.site_layout import layout_of

# The mill and the school are 20 km apart. The last two devices share a place.
SITES = pd.DataFrame(
    {
        "name": ["mill", "barn", "school", "clinic", "<b>pump"],
        "type": [9, 2, 8, 4, 3.5],
        "count": [1, 1, 1, 1, 2],
        "x": [0, 10, 20, 30, 60],
        "y": [0, 0, 0, 0, 25],
        "county": ["West", "West", "East", "East", "East"],
    }
)
LINE = tv.Scenario(
    {
        **AS_IN_THE_PAPER,
        "episodes": 2,
        "market": {"range": 10},
        "users": {"file": SITES, "start": "unregistered"},
        "operator": {"prices": {"reserved": 24, "fee": 100, "cutoff": 3}},
    }
)
CROWDED = tv.load_scenario("crowded").replace(AS_IN_THE_PAPER | {"users.total": 30, "operator.opening.fee": 40})
BUYERS = CROWDED.replace({"market.sharing": "buyers"})
FLAT = BUYERS.replace({"users.outside": 2, "operator.prices": {"reserved": 24, "fee": 25, "plan_price": 14}})
SPREAD = CROWDED.replace({"users.area": 100, "market.range": 30, "operator.opening.fee": 60})
ZONES = tv.Scenario(
    {
        **AS_IN_THE_PAPER,
        "users": {"file": SITES, "columns": {"zone": "county"}},
        "operator": {"prices": {"reserved": 24, "fee": 100, "cutoff": 3}},
    }
)


class Personal(tv.Mechanism):
    """Users of one type differ in all that they get and pay."""

    def bandwidth(self, user, scheme):
        return super().bandwidth(user, scheme) * (1 + user.user_id % 3)

    def value(self, user, mhz):
        return 3 * user.theta * math.log1p(mhz)

    def price(self, user, scheme):
        return super().price(user, scheme) / (1 + user.user_id % 2)


def ended(scenario, episodes=1, **own):
    model = tv.SpectrumMarket(scenario, **own)
    while len(model.rows) < episodes:
        model.step()
    return model


def do(session, action, *arguments):
    session.act(lambda: action(*arguments))
    assert not session.message


def choices(model):
    return {user: model.mechanism.choice(user) for user in model.users}


def marks_on_the_map(model, user_ids):
    layout = layout_of(model.database)
    return {(round(layout.marks[user_id][0], 1), round(layout.marks[user_id][1], 1)) for user_id in user_ids}


def words(model, name):
    """A panel's HTML, without the tags that only style its text."""
    return re.sub(r"\s+", " ", re.sub(r"</?(b|sub|span)\b[^>]*>", "", draw(Moment(model), [name])))


def text(html):
    return unescape(re.sub(r"<[^>]*>", "", html))


def figures(pattern, text):
    """The numbers that stand in place of each # of the pattern."""
    found = re.search(pattern.replace("#", r"(−?\d[\d,]*(?:\.\d+)?)"), text)
    assert found, text
    return [float(group.replace("−", "-").replace(",", "")) for group in found.groups()]


def shown_as(*values):
    return pytest.approx(list(values), abs=0.00501)
