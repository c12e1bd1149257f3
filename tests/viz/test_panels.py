"""What the page is made of, without a browser."""

import re
import socket

import pytest

import tvws_abm as tv
from tvws_abm.scenario.shipped import shipped_scenarios
from tvws_abm.viz import server
from tvws_abm.viz.panels import episode_panels, step_panels
from tvws_abm.viz.session import Session
from tvws_abm.viz.settings import Settings

UNUSUAL = [
    {"users.total": 1},
    {"users.total": 5000, "users.counts": None, "users.types": 3000},
    {"turnover": {"leave": 1, "arrive": 0}},
    {"operator.opening": None, "market.bandwidth": 1, "operator.fee.max": 0},
    {"users.behavior": "fixed", "users.register_share": 1, "operator.opening.reserved": 60},
]


@pytest.mark.parametrize(
    ("name", "changes"), [*((name, {}) for name in shipped_scenarios()), *(("distr1", changes) for changes in UNUSUAL)]
)
def test_every_kind_of_market_can_be_drawn(name, changes):
    model = Session(tv.load_scenario(name).replace(changes)).model
    for move in (model.step, model.to_next_switch, model.to_episode_end) * 3:
        html = step_panels(model) + episode_panels(model)
        assert not re.search(r"\b(nan|inf)\b", re.sub(r'base64,[^"]*', "", html))
        if len(model.users) <= 400:
            assert html.count('class="user registered"') == model.database.mu0
            assert html.count('class="user ') == len(model.users)
        move()


def test_the_sums_in_the_story_give_the_utilities_beside_them():
    model, checked = Session(tv.load_scenario("crowded")).model, 0
    for _ in range(60):
        model.step()
        pattern = r"<small>(\d+) × (\d+) MHz ÷ (\d+) users − ([\d.]+) [a-z ]+</small></div><b>([−\d.e]+)</b>"
        for found in re.findall(pattern, step_panels(model)):
            theta, band, users, price, utility = (float(text.replace("−", "-")) for text in found)
            assert theta * band / users - price == pytest.approx(utility, abs=0.011)
            checked += 1
    assert checked > 60


def test_a_users_name_stays_text():
    model = Session(
        tv.Scenario(
            {"users": {"counts": [9], "names": [["<b>x", 1, 9]]}, "operator": {"opening": {"reserved": 6, "fee": 99}}}
        )
    ).model
    model.step()
    assert "(&lt;b&gt;x)" in step_panels(model)


@pytest.mark.parametrize(
    ("key", "text", "message"),
    [("users.total", "5001", "limit of 5,000"), ("seed", "", "seed: must be"), ("operator.opening.fee", "x", "finite")],
)
def test_a_wrong_control_is_explained(key, text, message):
    assert message in str(Settings.of(tv.load_scenario("distr4")).with_text(key, text).outcome())


def test_a_busy_port_and_a_missing_extra_get_one_line(cli, monkeypatch):
    monkeypatch.setattr(server, "find_spec", lambda name: True)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        code, _, err = cli("viz", "distr4", "--no-open", "--port", taken.getsockname()[1])
    assert (code, err.count("\n"), "--port" in err) == (1, 1, True)
    monkeypatch.setattr(server, "find_spec", lambda name: None)
    code, _, err = cli("viz", "distr4")
    assert (code, err.count("\n"), ".[viz]" in err) == (1, 1, True)
