"""The page in a real Chromium. Every test also fails on a console error or a request to another host."""

import json
import random
import re

import pytest

import tvws_abm as tv
from tests.viz.browser import (
    NAME,
    check_that_a_foreign_host_or_origin_is_refused,
    choose,
    press,
    serving,
    visualizer,
    watched,
)
from tvws_abm.viz.moment import Moment
from tvws_abm.viz.panels import draw
from tvws_abm.viz.profit import plans_of_the_map
from tvws_abm.viz.session import Session

pytestmark = pytest.mark.slow

pytest.importorskip("solara")
expect = pytest.importorskip("playwright.sync_api").expect


@pytest.fixture(scope="module")
def url(browser):
    with visualizer("distr4", "--set", f"name={NAME}", "--set", "market.periods=77") as address:
        yield address


@pytest.fixture
def open_tab(tab, url):
    with watched(tab, url) as open_tab:
        yield open_tab


def download(page, label, path):
    with page.expect_download() as started:
        page.locator(".tvws-buttons").get_by_role("button", name=label).click()
    started.value.save_as(path)
    return path


def round_trip(page, reserved):
    """Point at a row of the profit map, and wait for the server's words on it.

    Messages keep their order, so the page then shows the outcome of all that it sent before.
    """
    box = page.evaluate("document.getElementById('surface').getBoundingClientRect().toJSON()")  # even amid a redraw
    row = reserved / 6 + 0.5
    page.locator("#surface").hover(position={"x": box["width"] * 0.9, "y": box["height"] * (1 - row / 11)})
    expect(page.locator("#pointed")).to_contain_text(f"{reserved} MHz at a fee of")
    page.mouse.move(5, 5)


def expect_that_play_is_off(page):
    """Any move that Play or a key still had to make is on the page once this returns."""
    round_trip(page, reserved=48)  # Play's timer is now set, if it ever will be
    # A page's timers fire in order, however busy the machine is. Play's longest wait is 600 ms.
    page.evaluate("new Promise(done => setTimeout(done, 601))")
    round_trip(page, reserved=54)
    expect(page.get_by_role("button", name="▶")).to_be_visible()


def test_the_first_screen_and_a_step(open_tab, url):
    page = open_tab()
    assert url.startswith("http://127.0.0.1:")
    expect(page.locator("#name")).to_have_text(NAME)
    expect(page.locator("#crowd .user")).to_have_count(100)
    press(page, "Step")
    expect(page.locator("#slot")).to_have_text("1")
    expect(page.locator("#crowd svg .acting")).to_have_count(1)
    expect(page.locator("#story .option")).to_have_count(2)
    expect(page.locator("#sign")).to_have_text("52 users want to switch")
    expect(page.locator("#crowd svg .wanting")).to_have_count(52)
    reset, status = page.get_by_role("button", name="Reset").bounding_box(), page.locator("#status").bounding_box()
    assert reset["x"] + reset["width"] < status["x"]
    press(page, "End episode")
    expect(page.locator("#others")).to_be_visible()
    for panel in ("#status", "#crowd", "#story", "#counts", "#operator", "#users", "#surface"):
        expect(page.locator(panel)).to_be_in_viewport(ratio=1)


def test_a_narrow_screen_shows_the_buttons_with_whatever_is_watched(open_tab):
    page = open_tab()
    page.set_viewport_size({"width": 390, "height": 760})
    for panel in ("#crowd", "#counts"):
        page.locator(panel).scroll_into_view_if_needed()
        expect(page.locator(panel)).to_be_in_viewport(ratio=0.99)
        expect(page.get_by_role("button", name="Step")).to_be_in_viewport(ratio=1)
    assert page.locator("#crowd").bounding_box()["width"] <= 390


def test_an_equilibrium_explains_itself(open_tab):
    page = open_tab()
    press(page, "End episode")
    expect(page.locator("#others")).to_contain_text("There are 31 other equilibria")
    expect(page.locator("#others")).to_contain_text(
        "Must register: none. May register: θ = 7–10. Never register: θ = 1–6"
    )
    expect(page.locator("#crowd .sums").last).to_have_text("1.52−50")
    page.locator("#crowd .user.plan").last.hover()
    page.locator("#crowd .user.registered").click()
    page.mouse.move(5, 5)
    expect(page.locator("#tip")).to_contain_text("Stay registered: 10 (7 × 30 MHz ÷ 1 user − 200 fee)")
    press(page, "Step")
    expect(page.locator("#tip")).to_contain_text("Stay registered: −70 (7 × 24 MHz ÷ 1 user − 238 fee)")
    page.locator("#status").click()
    page.locator("#crowd g[data-tip^='Type 10'] .user").first.hover()
    expect(page.locator("#tip")).to_contain_text("Register: −118 (10 × 24 MHz ÷ 2 users − 238 fee)")


def test_a_followed_user_is_marked_covers_nothing_and_is_let_go(open_tab):
    page = open_tab()
    tip, user = page.locator("#tip"), page.locator("#crowd .user.plan").last
    for let_go in (lambda: page.keyboard.press("Escape"), lambda: press(page, "Stop following")):
        user.click()
        page.mouse.move(5, 5)
        expect(tip).to_contain_text(page.locator("#crowd .followed").get_attribute("data-user"))
        sums, picture, card = (page.locator(part).bounding_box() for part in ("#tip", "#crowd svg", "#crowd"))
        assert picture["y"] + picture["height"] <= sums["y"] < sums["y"] + sums["height"] <= card["y"] + card["height"]
        let_go()
        expect(tip).to_be_empty()
        expect(page.locator(".followed")).to_have_count(0)


def test_the_map_tells_before_a_click_and_a_near_miss_means_the_marked_prices(open_tab):
    page = open_tab()
    press(page, "End episode")
    expect(page.locator("#others")).to_be_visible()
    assert page.locator("#surface").bounding_box()["height"] > 200
    dot = page.locator("#profit svg .highest").bounding_box()
    y = dot["y"] + dot["height"] / 2
    page.mouse.move(dot["x"] + 40, y)
    expect(page.locator("#pointed")).to_have_text(re.compile(r"^24 MHz at a fee of 3\d\d: forecast −13.55$"))
    page.mouse.move(dot["x"] + dot["width"] + 2, y)
    expect(page.locator("#pointed")).to_have_text("24 MHz at a fee of 238: forecast 224.45 (the highest)")
    page.mouse.click(dot["x"] + dot["width"] + 2, y)
    expect(page.locator("#story")).to_contain_text("Your prices earned 223.87")
    expect(page.get_by_label("Your fee")).to_have_value("238")


def test_the_keyboard_alone_will_do(open_tab):
    page = open_tab("users.total=10&scenario=crowded")
    expect(page.locator("#keys")).to_be_in_viewport(ratio=1)

    def tab_to(target):
        for _ in range(20):
            page.keyboard.press("Tab")
            if target.evaluate("element => element === document.activeElement"):
                return
        pytest.fail("Tab does not reach it")

    tab_to(page.get_by_role("button", name="End episode"))
    page.keyboard.press("Space")
    expect(page.locator("#sign")).to_contain_text("Equilibrium")
    expect_that_play_is_off(page)
    expect(page.locator("#episode")).to_have_text("1 of 2")
    tab_to(page.get_by_role("group", name="Users"))
    for key, theta in (("Shift", 1), ("ArrowUp", 2), ("PageUp", 3), ("ArrowDown", 2)):
        page.keyboard.press(key)
        expect(page.locator("#tip")).to_contain_text(f"Type {theta}. It stays.")
    tab_to(page.get_by_label("Your MHz"))
    page.keyboard.type("12")
    page.keyboard.press("Tab")
    page.keyboard.type("9\n")
    expect(page.locator("#story")).to_contain_text("Your prices earned")
    expect(page.locator("#status")).to_contain_text("12 MHzFee r9")
    page.keyboard.type("0")
    tab_to(button := page.get_by_role("button", name="Set prices"))
    page.keyboard.press("Enter")
    expect(page.locator("#episodes tr")).to_have_count(4)
    expect(page.locator("#fee")).to_have_text("90")
    expect(button).to_be_focused()


@pytest.mark.mesa_versions
def test_being_the_operator(open_tab, tmp_path, cli):
    page = open_tab()
    expect(page.get_by_role("button", name="Set prices")).to_be_disabled()
    press(page, "End episode")
    page.get_by_label("Your MHz").fill("31")
    page.get_by_label("Your fee").fill("100")
    press(page, "Set prices")
    expect(page.locator("#message")).to_contain_text("Your MHz: must be whole channels of 6 MHz")
    page.get_by_label("Your MHz").fill("30")
    press(page, "Set prices")
    expect(page.locator("#story")).to_contain_text("The policy would have earned 223.87")
    expect(page.locator("#fee")).to_have_text("100")
    expect(page.locator("#profit")).to_contain_text("Click it")
    box = page.locator("#surface").bounding_box()
    page.mouse.click(box["x"] + box["width"] * 0.25, box["y"] + box["height"] * (1 - 8.5 / 11))
    expect(page.locator("#reserved")).to_have_text("48 MHz")
    expect(page.locator("#story")).to_contain_text("That was the last episode")
    assert abs(float(page.locator("#fee").inner_text()) - 150) < 6
    page.get_by_label("Your fee").fill("7")
    press(page, "Set prices")
    expect(page.locator("#episode")).to_have_text("4 of 4")
    expect(page.locator("#story")).to_contain_text("Your prices earned")
    expect(page.locator("#episodes tr")).to_have_count(5)
    scenario = download(page, "Scenario", tmp_path / "scenario.yaml")
    assert json.loads(cli(scenario, "--json", "--out", "out").out)["episodes"][1]["fee"] == 100
    assert download(page, "Log", tmp_path / "log.csv").read_bytes() == (tmp_path / "out/slots.csv").read_bytes()


def test_handing_control_back(open_tab):
    page = open_tab()
    press(page, "End episode")
    expect(page.locator("#others")).to_be_visible()
    page.locator("#surface").click(position={"x": 20, "y": 20})
    expect(page.locator("#episode")).to_have_text("2 of 3")
    press(page, "Return control")
    expect(page.locator("#story")).to_contain_text("Your prices earned")
    press(page, "Step")
    expect(page.locator("#story")).to_contain_text("The operator reprices")
    expect(page.locator("#fee")).to_have_text("238")


def test_a_click_on_the_map_fills_the_form_each_time(open_tab):
    page = open_tab()
    for _ in range(2):
        page.get_by_label("Your MHz").fill("12")
        page.get_by_label("Your cutoff").fill("9")
        page.locator("#profit svg .highest").click(force=True)
        expect(page.get_by_label("Your MHz")).to_have_value("24")
        expect(page.get_by_label("Your cutoff")).to_have_value("")


def test_a_second_enter_does_not_stop_play(open_tab):
    page = open_tab("users.total=10")
    press(page, "End episode")
    expect(page.locator("#sign")).to_contain_text("Equilibrium")
    page.get_by_label("Your MHz").fill("30")
    page.get_by_label("Your fee").fill("1")
    page.locator("#profit form").evaluate("form => { form.requestSubmit(); form.requestSubmit(); }")
    expect(page.locator("#story")).to_contain_text("Your prices earned")
    expect(page.locator("#episode")).to_have_text("2 of 3")
    expect(page.locator("#message")).to_have_count(0)


def test_the_name_and_the_purpose_are_those_of_what_runs(open_tab):
    page = open_tab()
    choose(page, "Scenario", "province")
    expect(page.locator("#note")).to_contain_text("wait for Reset")
    expect(page.locator("#name")).to_have_text(NAME)
    press(page, "Reset")
    page.get_by_label("Range km").fill("abc")
    expect(page).to_have_url(re.compile("range=abc"))
    page.reload()
    expect(page.locator("#message")).to_contain_text("province was started without them")
    expect(page.locator("#purpose")).to_contain_text("province 200 synthetic sites")
    expect(page.locator("#map")).to_be_visible()
    expect(page.get_by_label("Range km")).to_have_value("abc")


def test_a_message_leaves_the_downloads_free_and_can_be_closed(open_tab):
    page = open_tab()
    message = page.locator("#message")
    page.get_by_label("Users N").fill("abc")
    expect(page.locator("#note.invalid")).to_be_visible()
    for _ in range(2):
        press(page, "Reset")
        expect(message).to_be_in_viewport(ratio=1)
        page.locator(".tvws-page").evaluate("page => page.scrollIntoView(false)")
        foot = page.locator(".tvws-foot").bounding_box()
        assert foot["y"] + foot["height"] <= message.bounding_box()["y"]
        press(page, "Close")
        expect(message).to_have_count(0)


def test_play_waits_at_an_equilibrium_and_keys_work(open_tab):
    page = open_tab("users.total=10")
    for key, slot in (("ArrowRight", "1"), ("ArrowRight", "2"), ("ArrowLeft", "1")):
        page.keyboard.press(key)
        expect(page.locator("#slot")).to_have_text(slot)
    page.keyboard.press("Space")
    expect(page.locator("#sign")).to_contain_text("Equilibrium")
    expect(page.get_by_role("button", name="▶")).to_be_enabled()
    expect_that_play_is_off(page)
    expect(page.locator("#episode")).to_have_text("1 of 3")
    page.get_by_label("Users N").press("ArrowRight")
    round_trip(page, reserved=48)
    expect(page.locator("#episode")).to_have_text("1 of 3")


def test_a_reload_keeps_the_scenario_and_the_settings(open_tab):
    page = open_tab()
    choose(page, "Scenario", "crowded")
    expect(page.get_by_label("Noise")).to_have_count(0)
    choose(page, "User rule", "logit")
    press(page, "More settings")
    for label, text in (("Noise", "3"), ("Reluctance", "1"), ("Radio limit MHz", "6"), ("Users N", "12")):
        page.get_by_label(label).fill(text)
    expect(page).to_have_url(re.compile("users.total=12"))
    page.reload()
    expect(page.locator("#name")).to_have_text("crowded")
    expect(page.locator("#crowd .user")).to_have_count(12)
    expect(page.get_by_label("Noise")).to_have_value("3")
    expect(page.get_by_label("Reluctance")).to_have_value("1")  # a changed setting is not folded away
    press(page, "End episode")
    expect(page.locator("#sign")).to_contain_text("Not settled")
    expect(page.locator("#counts")).not_to_contain_text("predicted")


def test_many_rapid_mixed_clicks_leave_it_working(open_tab):
    page, rng = open_tab("scenario=crowded&users.total=300"), random.Random(0)
    page.get_by_label("Play runs on").check(force=True)
    labels = rng.choices(["▶", "▶", "End episode", "Step", "Back", "Next switch", "Reset"], k=120)
    page.evaluate(
        """async labels => { for (const label of labels) {
            const buttons = [...document.querySelectorAll('.tvws-bar button')];
            buttons.find(button => button.textContent.trim().replace('❚❚', '▶') === label).click();
            await new Promise(done => setTimeout(done, 8));
        } }""",
        labels,
    )
    page.get_by_label("Users N").fill("7")
    expect(page.locator("#note")).to_contain_text("wait for Reset")
    press(page, "Reset")
    expect(page.locator("#crowd .user")).to_have_count(7)
    press(page, "Step")
    expect(page.locator("#slot")).to_have_text("1")


def test_a_foreign_host_or_origin_is_refused(url):
    check_that_a_foreign_host_or_origin_is_refused(url)


def test_a_users_class_from_the_command_line(tab, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import tvws_abm as tv\nclass Odd(tv.SecondaryUser):\n    def utility(self, scheme): return 7.5 * scheme\n"
        "    def step(self): super().step() if self.model.slot < 3 else 1 / 0\n"
    )
    with (
        serving("run.py", "viz", "--port", 0, "--no-open", "--json", "--user", f"{tmp_path}/mine.py:Odd") as url,
        watched(tab, url) as open_tab,
    ):
        page = open_tab()
        press(page, "Step")
        expect(page.locator("#story")).to_contain_text("as Odd reckons it7.5")
        press(page, "End episode")
        expect(page.locator("#message")).to_contain_text("mine.py, line 4, in step: ZeroDivisionError")


def test_jumps_repricing_and_stepping_back(open_tab):
    page = open_tab()
    press(page, "Next switch")
    expect(page.locator("#deed")).to_have_text("It deregistered.")
    press(page, "End episode")
    expect(page.locator("#sign")).to_contain_text("Equilibrium")
    expect(page.locator("#episodes")).to_contain_text("123.82")
    expect(page.locator("#pointed")).to_contain_text("Click it")
    ending = page.locator(".tvws-panels").inner_html()
    press(page, "Step")
    expect(page.locator("#story")).to_contain_text("to 24 MHz reserved at a fee of 238. It expects to earn 224.45")
    press(page, "Back")
    expect(page.locator("#episode")).to_have_text("1 of 3")
    expect(page.locator("#episodes")).to_contain_text("123.82")
    expect(page.locator(".tvws-panels")).to_have_js_property("innerHTML", ending)


def test_play_to_the_end_then_back_and_on(open_tab):
    page = open_tab()
    page.get_by_label("Users N").fill("10")
    expect(page.locator("#note")).to_contain_text("wait for Reset")
    press(page, "Reset")
    expect(page.locator("#crowd .user")).to_have_count(10)
    page.get_by_label("Play runs on").check(force=True)
    press(page, "▶")
    expect(page.locator("#story")).to_contain_text("That was the last episode")
    expect(page.locator("#sign")).to_contain_text("Equilibrium")
    expect(page.get_by_role("button", name="▶").or_(page.get_by_role("button", name="❚❚"))).to_be_disabled()
    press(page, "Back")
    expect(page.locator("#episode")).to_have_text("2 of 3")
    press(page, "Step")
    expect(page.locator("#episode")).to_have_text("3 of 3")


def test_reset_during_play_stops_at_slot_0(open_tab):
    page = open_tab()
    for _ in range(2):
        press(page, "▶")
        expect(page.locator("#slot")).not_to_have_text(re.compile("^[012]$"))
        press(page, "Reset")
        expect(page.locator("#slot")).to_have_text("0")
        expect_that_play_is_off(page)
        expect(page.locator("#slot")).to_have_text("0")


def test_reset_twice_keeps_the_changes_and_the_download_repeats_the_run(open_tab, tmp_path, cli):
    page = open_tab()
    page.get_by_label("Users N").fill("1000")
    press(page, "More settings")
    page.get_by_label("Seed").fill("5")
    choose(page, "Contract", "optimal")
    for _ in range(2):
        press(page, "Step")
        expect(page.locator("#slot")).to_have_text("1")
        press(page, "Reset")
        expect(page.locator("#slot")).to_have_text("0")
        expect(page.locator("#note")).to_contain_text("current run")
    expect(page.locator("#crowd .bar").first).to_be_visible()
    for _ in range(3):
        press(page, "End episode")
    expect(page.locator("#story")).to_contain_text("That was the last episode")
    scenario = download(page, "Scenario", tmp_path / "scenario.yaml")
    changes = {"name": NAME, "market.periods": 77, "users.total": 1000, "seed": 5, "operator.contract": "optimal"}
    assert tv.load_scenario(scenario) == tv.load_scenario("distr4").replace(changes)
    assert len(json.loads(cli(scenario, "--json", "--out", "out").out)["episodes"]) == 3
    assert download(page, "Log", tmp_path / "log.csv").read_bytes() == (tmp_path / "out/slots.csv").read_bytes()


def test_an_invalid_combination_gives_a_message_and_the_page_lives_on(open_tab):
    page = open_tab()
    press(page, "More settings")
    choose(page, "Policy", "learn")
    choose(page, "Information", "complete")
    expect(page.locator("#note")).to_contain_text("learn contradicts")
    press(page, "Reset")
    press(page, "Step")
    expect(page.locator("#slot")).to_have_text("1")
    choose(page, "Scenario", "learning")
    expect(page.get_by_label("Opening fee")).to_have_value("")
    press(page, "Reset")
    expect(page.locator("#episode")).to_have_text("1 of 30")
    press(page, "End episode")
    expect(page.locator("#regret")).to_contain_text("26.95 so far")
    expect(page.locator("#beliefs rect")).to_have_count(20)
    press(page, "Fewer settings")
    expect(page.locator("#purpose")).to_contain_text("An operator that knows the types")
    for panel in ("#beliefs", "#regret", "#operator"):
        expect(page.locator(panel)).to_be_in_viewport(ratio=1)


def test_each_tab_has_its_own_model(open_tab):
    one = open_tab()
    with one.context.new_page() as two:
        open_tab(page=two)
        press(one, "End episode")
        expect(one.locator("#sign")).to_contain_text("Equilibrium")
        press(two, "Step")
        expect(two.locator("#slot")).to_have_text("1")
        expect(one.locator("#slot")).to_have_text("106")


def test_a_setting_that_cannot_run_is_seen_without_scrolling(open_tab):
    page = open_tab()
    page.get_by_label("Users N").fill("9000")
    expect(page.locator("#note.invalid")).to_be_in_viewport(ratio=1)
    press(page, "Reset")
    expect(page.locator("#message")).to_contain_text("the last ones were restarted")


def test_patched_panels_are_those_of_a_fresh_drawing(open_tab):
    page, model = open_tab("scenario=crowded"), Session(tv.load_scenario("crowded")).model
    same = """(html) => {
        const fresh = document.createElement("div"), shown = (node) => document.getElementById(node.id);
        fresh.innerHTML = html;
        return [...fresh.children].every((node) => node.isEqualNode(shown(node)));
    }"""
    moves = {"Step": model.step, "Next switch": model.to_next_switch, "End episode": model.to_episode_end}
    for label in ["Step", "Next switch", "Next switch", "End episode", "Step", "Step", "End episode"]:
        press(page, label)
        moves[label]()
        page.wait_for_function(
            same, arg=draw(Moment(model), ["status", "crowd", "story", "counts", "operator", "users", "band"])
        )
        expect(page.locator("#status")).to_have_count(1)


def test_the_pause_slider_keeps_its_place_through_an_episode(open_tab):
    page = open_tab()
    slider = page.get_by_role("slider")
    slider.press("Home")
    expect(slider).to_have_attribute("aria-valuenow", "10")
    press(page, "▶")
    expect(page.locator("#sign.settled")).to_be_visible()
    expect(slider).to_have_attribute("aria-valuenow", "10")


def test_going_to_a_scenario_with_places_setting_prices_there_and_coming_back(open_tab):
    page = open_tab()
    choose(page, "Scenario", "province")
    press(page, "Reset")
    expect(page.locator("#map .readout")).to_be_in_viewport(ratio=1)
    expect(page.locator("#pointed")).to_contain_text("Offers played at cutoff")
    press(page, "End episode")
    expect(page.locator("#pointed")).to_contain_text("Click it")
    page.locator("#surface").hover(position={"x": 90, "y": 100})
    expect(page.locator("#pointed")).to_have_text(re.compile(r"^30 MHz at a fee of \d+: [\d,.]+ when played$"))
    fee = re.search(r"fee of (\d+)", page.locator("#pointed").inner_text())[1]
    page.locator("#surface").click(position={"x": 90, "y": 100})
    expect(page.locator("#fee")).to_have_text(fee)
    cutoff = plans_of_the_map(tv.SpectrumMarket("province")).cutoff
    assert float(page.get_by_label("Your cutoff").input_value()) == cutoff
    choose(page, "Scenario", "crowded")
    press(page, "Reset")
    expect(page.locator("#crowd .user")).to_have_count(100)
    expect(page.locator("#pointed")).to_contain_text("The forecast profit")
    expect(page.get_by_label("Range km")).to_have_count(0)


def test_a_mechanism_from_the_command_line(tab, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import tvws_abm as tv\nclass Flat(tv.Mechanism):\n"
        "    def value(self, user, mhz): return 250 / (user.model.episode < 3)\n"
    )
    flags = "--mechanism", f"{tmp_path}/mine.py:Flat", "--set=users.total=10", "--set=operator.policy=optimize"
    with visualizer("distr4", *flags) as url, watched(tab, url) as open_tab:
        page = open_tab()
        expect(page.locator("#pointed")).to_contain_text("There is no profit map")
        press(page, "End episode")
        expect(page.locator("#story")).to_contain_text("MHz, worth 250, − 200 fee")
        page.get_by_label("Your MHz").fill("12")
        page.get_by_label("Your fee").fill("5")
        press(page, "Set prices")
        expect(page.locator("#story")).to_contain_text("Your prices earned")
        press(page, "Step")
        expect(page.locator("#message")).to_contain_text("Flat.value() for user 0")
        press(page, "Back")
        expect(page.locator("#story")).to_contain_text("Your prices earned")
