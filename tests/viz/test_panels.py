"""What the page is made of, without a browser."""

import re
import socket
import sys
import threading
from copy import deepcopy

import pandas as pd
import pytest

import tvws_abm as tv
from tests.viz.markets import text
from tvws_abm.scenario import shipped_scenarios
from tvws_abm.simulation.own.classes import OwnClasses
from tvws_abm.viz import server
from tvws_abm.viz.moment import Moment
from tvws_abm.viz.panels import PANELS, draw, step_lock
from tvws_abm.viz.profit import profit_map
from tvws_abm.viz.session import Session
from tvws_abm.viz.settings import CONTROLS, Settings
from tvws_abm.viz.sums import sums_in_words

UNUSUAL = [
    {"users.total": 1},
    {"users.total": 600, "users.min_gain": 1, "users.max_bandwidth": 0.5},
    {"users.total": 5000, "users.counts": None, "users.types": 3000},
    {"turnover": {"leave": 1, "arrive": 0}},
    {"turnover": {"leave": 1, "arrive": 0}, "users.area": 10, "market.range": 0, "users.total": 1},
    {"operator.opening": None, "market.bandwidth": 1, "operator.fee.max": 0},
    {"users.type_error": 0.2, "operator.prices": {"reserved": 6, "fee": 0, "cutoff": 99}},
    {"users.behavior": "fixed", "users.register_share": 1, "operator.opening.reserved": 60},
    {"turnover": {"leave": 1, "arrive": 0}, "users.activity": 0.5, "market.sharing": "buyers", "users.outside": 1},
    {"users.total": 600, "users.activity": 1, "market.sharing": "buyers", "users.outside": 0.1, "episodes": 9},
    {"users.total": 9, "users.rule": "logit", "market.sharing": "buyers", "users.outside": 9, "market.query_cost": 1},
    {"market.sharing": "buyers", "operator.prices": {"reserved": 60, "fee": 9, "plan_price": 0}},
]


def panels(model):
    return draw(Moment(model), PANELS)


@pytest.mark.parametrize(
    ("name", "changes"), [*((name, {}) for name in shipped_scenarios()), *(("distr1", changes) for changes in UNUSUAL)]
)
def test_every_kind_of_market_can_be_drawn(name, changes):
    model = Session(tv.load_scenario(name).replace(changes)).model
    for move in (model.step, model.to_next_switch, model.to_episode_end) * 3:
        html = panels(model) + profit_map(model).html()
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
        for found in re.findall(pattern, panels(model)):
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
    assert "(&lt;b&gt;x)" in panels(model)


@pytest.mark.parametrize(
    ("key", "text", "message"),
    [
        ("users.total", "5001", "Users N: 5,001 users pass the limit of 5,000 in the visualizer. Lower Users N"),
        ("seed", "", "Seed: needs a value"),
        ("operator.opening.fee", "x", "Opening fee: must be a finite number"),
        ("users.max_bandwidth", "0", "Radio limit MHz: must be above 0"),
    ],
)
def test_a_wrong_control_is_explained(key, text, message):
    assert Settings.of(tv.load_scenario("distr4")).with_text(key, text).outcome().startswith(message)


def test_a_busy_port_and_a_missing_extra_get_one_line(cli, monkeypatch):
    monkeypatch.setattr(server, "find_spec", lambda name: True)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        code, _, err = cli("viz", "distr4", "--no-open", "--port", taken.getsockname()[1])
    assert (code, err.count("\n"), "--port" in err) == (1, 1, True)
    monkeypatch.setattr(server, "find_spec", lambda name: None)
    code, _, err = cli("viz", "distr4")
    assert (code, err.count("\n"), ".[viz]" in err) == (1, 1, True)


def session(name, **changes):
    return Session(tv.load_scenario(name).replace(changes))


@pytest.mark.parametrize(("changes", "most"), [({}, 80), ({"users.total": 5000, "operator.opening.fee": 0.2}, 110)])
def test_play_reaches_an_equilibrium_in_few_moves_and_waits_there(changes, most):
    played, moves = session("crowded", **changes), 0
    played.toggle_play()
    while played.playing:
        played.tick()
        moves += 1
    assert (played.model.episode, played.model.rows[0].nash, 20 < moves < most) == (1, True, True)


def test_steps_from_two_threads_do_not_hang():
    for _ in range(40):
        model = session("crowded", **{"users.total": 200}).model
        step_lock(model)
        threads = [
            threading.Thread(target=move, daemon=True) for move in (model.to_episode_end, model.step, model.step)
        ]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join(30)
            assert not thread.is_alive()


def test_a_copy_of_a_shown_model_steps_by_itself():
    model = tv.SpectrumMarket("crowded")
    panels(model)
    copy = deepcopy(model)
    copy.step()
    assert (model.slot, copy.slot) == (0, 1)


@pytest.mark.parametrize("name", ["learning", "mixed"])
def test_what_the_policy_would_have_earned_is_what_it_earns_when_left_alone(name):
    played = session(name, episodes=3)
    for action in (
        played.model.to_episode_end,
        lambda: played.set_prices("12", "5"),
        lambda: played.move("to_episode_end"),
    ):
        played.act(action)
    left_alone = tv.run(played.applied).episodes["operator_utility"][1]
    assert (played.message, played.policy_earnings, played.model.rows[1].fee) == ("", {2: left_alone}, 5)


def test_prices_set_by_hand_hold_until_an_event_lifts_them():
    events = [
        {"episode": 2, "set": {"operator.prices": {"reserved": 30, "fee": 700}}},
        {"episode": 3, "set": {"market.bandwidth": 20}},
        {"episode": 4, "set": {"market.bandwidth": None, "operator.prices": None}},
    ]
    episodes = tv.run(tv.load_scenario("distr4").replace({"events": events, "episodes": 4})).episodes
    assert episodes[["reserved", "fee"]].to_numpy().tolist() == [[30, 200], [30, 700], [18, 700], [24, 238]]


def test_no_panel_misleads():
    changing = session("changing").model
    for _ in range(31):
        changing.to_episode_end()
    assert "Bandwidth (MHz): 48" in text(panels(changing))
    dots = [
        float(x) for x in re.findall(r'cx="([\d.]+)" cy="[^"]*" r="[^"]*" class="realized operator"', panels(changing))
    ]
    assert (len(dots), max(dots) - min(dots) > 170) == (31, True)
    assert panels(session("fixed").model).count('class="user preferring"') == 20
    assert "informed operator" not in panels(session("complete").model)
    distr4 = session("distr4").model
    assert "<span>−408</span><span>−204</span>" in profit_map(distr4).html()
    assert "if ended now: 10,534" in text(panels(distr4))
    for _ in range(2):
        distr4.to_episode_end()
    first, second = map(float, re.findall(r'cy="([\d.]+)" r="4" class="realized operator"', panels(distr4)))
    assert first - second > 22  # of 114 pixels


def test_the_table_of_a_users_own_class_has_its_own_utilities():
    flat = type("Flat", (tv.SecondaryUser,), {"utility": lambda self, scheme: 40 + scheme + self.user_id % 2})
    model = Session(tv.load_scenario("distr1").replace({"users.total": 600}), OwnClasses.of(None, flat)).model
    model.to_episode_end()
    html = panels(model)
    assert all(40 <= float(mean) <= 42 for mean in re.findall(r">≈([\d.]+)<", html) or [0])
    assert not re.search(r"predicted|other equilibria|\bnan\b", html)


@pytest.mark.parametrize(
    ("name", "changes", "sign", "words"),
    [
        ("crowded", {"users.min_gain": 2}, "no switch gains enough to bother", "it takes more than 2 to move one"),
        (
            "fixed",
            {},
            "these users never compare their options",
            "reckoned that all 20 who prefer registration would pay, but 8 did",
        ),
    ],
)
def test_an_end_that_is_no_equilibrium_says_why(name, changes, sign, words):
    model = Session(tv.load_scenario(name).replace(changes)).model
    model.to_episode_end()
    shown = text(panels(model))
    assert f"Settled: {sign}" in shown and words in shown


def test_the_download_says_that_own_classes_are_needed():
    scenario = tv.load_scenario("distr4")
    own = OwnClasses.of(None, type("Mine", (tv.SecondaryUser,), {}))
    assert Session(scenario, own).scenario_file() == "# For the same run, give --user again.\n" + scenario.to_yaml()
    assert Session(scenario).scenario_file() == scenario.to_yaml()


@pytest.mark.parametrize("name", shipped_scenarios())
def test_a_shipped_scenario_says_what_it_is_for(name):
    chosen = Settings.of(tv.load_scenario("distr4"), chosen=name).purpose
    assert chosen == Settings.of(tv.load_scenario(name).replace({"seed": 3})).purpose
    assert 30 < len(chosen) < 200 and chosen.endswith(".") and not re.search(r"`|#|\.yaml|run\.py", chosen)


def test_an_edited_copy_does_not_borrow_the_purpose_of_a_shipped_scenario(tmp_path):
    (tmp_path / "distr4.yaml").write_text(tv.load_scenario("distr3").replace({"name": "distr4"}).to_yaml())
    assert Settings.of(tv.load_scenario(tmp_path / "distr4.yaml")).purpose == ""


OTHER_TEXTS = {
    "users.rule": "farsighted",
    "users.noise": "40",
    "users.min_gain": "3",
    "operator.contract": "optimal",
    "operator.opening.reserved": "12",
    "operator.opening.fee": "33",
    "market.range": "20",
    "users.area": "50",
    "users.activity": "0.5",
    "users.order": "shuffled",
}


@pytest.mark.parametrize(
    ("name", "changes", "hidden"),
    [
        ("crowded", {}, "Noise, Range km"),
        ("mixed", {}, "Range km"),
        ("crowded", {"users.area": 100, "users.total": 20}, "Noise"),
        ("province", {"episodes": 1}, "Noise, Area km"),
        ("complete", {}, "Noise, Activity, Range km, Order, Contract"),
        ("fixed", {}, "User rule, Noise, Activity, Range km, Order, Reluctance, Contract"),
        ("herd", {}, "Noise, Range km, Order"),
        ("noisy", {"operator.prices": {"reserved": 6, "fee": 2}, "episodes": 1}, "Opening MHz, Opening fee, Range km"),
    ],
)
def test_a_hidden_setting_could_not_have_changed_the_run(name, changes, hidden):
    settings = Settings.of(tv.load_scenario(name).replace(changes))
    controls = [control for control in CONTROLS if not settings.can_count(control)]
    assert ", ".join(control.label for control in controls) == hidden
    for control in controls:
        wanted = settings.with_text(control.key, OTHER_TEXTS[control.key]).outcome()
        if isinstance(wanted, str):
            assert control.label in wanted  # which brings the control back
        else:
            assert tv.run(wanted).slots.equals(tv.run(settings.loaded).slots)


def test_panels_show_any_subclass_and_notice_users_changed_by_hand():
    class Stubborn(tv.SpectrumMarket):
        def __init__(self):
            super().__init__("crowded")
            self.users[-1].min_gain = 1000

    model = Stubborn()
    model.step()
    assert "predicted" in panels(tv.SpectrumMarket("crowded")) and "predicted" not in panels(model)
    assert f"{sum(user.wants_to_switch() for user in model.users)} users want to switch" in panels(model)
    with pytest.raises(tv.InputError, match=r"name: must be one of status, crowd, .*; not 'mu0'"):
        tv.make_panel_component("mu0")


def test_without_solara_a_panel_can_be_listed_and_says_what_it_needs_when_it_is_drawn(monkeypatch):
    monkeypatch.setitem(sys.modules, "solara", None)
    component, _ = tv.make_panel_component("crowd")
    with pytest.raises(tv.RunError, match="needs the `viz` extra"):
        component(tv.SpectrumMarket("crowded"))


def test_a_class_that_fails_when_it_is_drawn_gets_a_message():
    model = tv.SpectrumMarket("crowded", user=type("Mine", (tv.SecondaryUser,), {}))
    model.users[0].utility = lambda scheme: 1 / 0
    assert re.search(r"test_panels.py, line \d+, in &lt;lambda&gt;: ZeroDivisionError", panels(model))


def test_an_empty_price_is_explained():
    played = session("distr4")
    played.move("to_episode_end")
    played.act(lambda: played.set_prices("12", " "))
    assert played.message == "Your fee: needs a value."


def test_classes_that_cannot_be_sent_to_the_page_are_refused():
    pytest.importorskip("solara")
    locked = type("Locked", (tv.SecondaryUser,), {"lock": threading.Lock()})
    with pytest.raises(tv.RunError, match=r"cannot be sent to the page's server \(.*lock"):
        tv.visualize(user=locked, block=False)


def test_a_tuned_offer_can_be_entered_with_its_cutoff():
    session = Session(tv.load_scenario("distr4").replace({"users.total": 20}))
    session.model.to_episode_end()
    session.act(lambda: session.set_prices("6", "0", "-1"))
    assert session.message.startswith("Your cutoff: must be")
    session.act(lambda: session.set_prices("6", "0", " 9,5 "))
    assert (session.message, session.model.operator.cutoff) == ("", 9.5)


def test_a_sites_sums_and_the_map_show_its_own_band_and_prices():
    sites = pd.DataFrame({"type": 9, "x": [0, 50, 99], "y": 0, "free": [18, 60, 0], "kind": ["a", "b", "b"]})
    prices = {"reserved": 24, "fee": 100, "cutoff": 3, "by": "kind", "groups": {"a": {"fee": 7}}}
    keys = {"users.file": sites, "users.columns.free_mhz": "free", "market.range": 1, "operator.prices": prices}
    model = tv.SpectrumMarket(keys | {"market.bandwidth": 60, "users.max_bandwidth": "unlimited"})
    narrow, whole, empty = sorted(model.users, key=model.mechanism.position)
    assert "no shared band is free at its site" in sums_in_words(narrow)
    assert "9 × 18 MHz ÷ 1 user − 7 fee" in sums_in_words(narrow)
    assert "9 × 24 MHz ÷ 1 user − 100 fee" in sums_in_words(whole)
    assert "Register: nothing is free at its site" in sums_in_words(empty)
    shown = text(panels(model))
    for words in ("1 user wants to switch", "7 to 100", "with prices by kind", "at most 20 MHz free", "nothing free"):
        assert words in shown


@pytest.mark.parametrize(
    ("changes", "why"),
    [
        ({"users.min_gain": 1000}, "It stays. It takes a gain of more than 1,000 to move it."),
        ({"users.behavior": "fixed", "operator.opening.fee": 0}, "It stays. It never compares the schemes."),
        ({"users.rule": "farsighted"}, "It foresees where the others will end."),
    ],
)
def test_a_user_who_passes_up_its_better_option_says_why(changes, why):
    assert why in panels(tv.SpectrumMarket("crowded", **changes))
    assert why not in panels(tv.SpectrumMarket("crowded"))


def test_algorithm_1_ends_with_the_sums_of_the_next_user():
    model = tv.SpectrumMarket("complete")
    row = model.run_episode()
    types = sorted((user.theta for user in model.users), reverse=True)
    story = text(draw(Moment(model), ["story"]))
    assert re.search(rf"Registration stops at User \d+, of type {types[row.mu0]:g}\. Register: 0 ", story)
    assert f"÷ {row.mu0 + 1} users − 10 fee). Stay unregistered: 0 " in story
    assert "That is a tie" in story
    model = tv.SpectrumMarket("complete", **{"operator.opening.fee": 11})
    model.run_episode()
    assert "Register: −" in panels(model)
    assert "That is a tie" not in panels(model)
