"""The page in a real Chromium. Every test also fails on a console error or a request to another host."""

import http.client
import json
import random
import re
from contextlib import closing

import pytest

import tvws_abm as tv
from tests.viz.browser import serving, visualizer
from tvws_abm.viz.panels import step_panels
from tvws_abm.viz.session import Session

pytest.importorskip("solara")
expect = pytest.importorskip("playwright.sync_api").expect
expect.set_options(timeout=30_000)

NAME = "<img src=x onerror=alert(1)> {{7*7}}"


@pytest.fixture(scope="module")
def url(browser):
    with visualizer("distr4", "--set", f"name={NAME}", "--set", "market.periods=77") as address:
        yield address


@pytest.fixture
def open_tab(browser, url):
    context, faults = browser.new_context(viewport={"width": 1280, "height": 720}), []
    context.on("console", lambda message: message.type == "error" and faults.append(message.text))
    context.on("weberror", lambda error: faults.append(error.error))
    context.on("request", lambda request: request.url.startswith((url, "data:", "blob:")) or faults.append(request.url))
    context.on("response", lambda response: response.status >= 400 and faults.append(response.url))

    def tab(query=""):
        page = context.new_page()
        page.goto(f"{url}/?{query}")
        expect(page.locator("#slot")).to_have_text("0")
        return page

    yield tab
    found = list(faults)
    context.close()
    assert not found


def press(page, label):
    page.get_by_role("button", name=re.compile(f"{label}$", re.IGNORECASE)).click()


def choose(page, label, option):
    page.locator(".v-select", has_text=label).click()
    page.get_by_role("option", name=option, exact=True).click()


def download(page, label, path):
    with page.expect_download() as started:
        page.locator(".tvws-buttons").get_by_role("button", name=label).click()
    started.value.save_as(path)
    return path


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
    press(page, "End episode")
    expect(page.locator("#others")).to_be_visible()
    for panel in ("#status", "#crowd", "#story", "#counts", "#operator", "#users", "#map"):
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
    box = page.locator("#map").bounding_box()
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
    page.locator("#map").click(position={"x": 20, "y": 20})
    expect(page.locator("#episode")).to_have_text("2 of 3")
    press(page, "Return control")
    expect(page.locator("#story")).to_contain_text("Your prices earned")
    press(page, "Step")
    expect(page.locator("#story")).to_contain_text("The operator reprices")
    expect(page.locator("#fee")).to_have_text("238")


def test_play_waits_at_an_equilibrium_and_keys_work(open_tab):
    page = open_tab("users.total=10")
    for key, slot in (("ArrowRight", "1"), ("ArrowRight", "2"), ("ArrowLeft", "1")):
        page.keyboard.press(key)
        expect(page.locator("#slot")).to_have_text(slot)
    page.keyboard.press("Space")
    expect(page.locator("#sign")).to_contain_text("Equilibrium")
    expect(page.get_by_role("button", name="▶")).to_be_enabled()
    page.wait_for_timeout(900)  # longer than Play dwells when it runs on
    expect(page.locator("#episode")).to_have_text("1 of 3")
    page.get_by_label("Seed").press("ArrowRight")
    page.wait_for_timeout(200)
    expect(page.locator("#episode")).to_have_text("1 of 3")


def test_a_reload_keeps_the_scenario_and_the_settings(open_tab):
    page = open_tab()
    choose(page, "Scenario", "crowded")
    choose(page, "User rule", "logit")
    for label, text in (("Noise", "3"), ("Reluctance", "1"), ("Radio limit MHz", "6"), ("Users N", "12")):
        page.get_by_label(label).fill(text)
    expect(page).to_have_url(re.compile("users.total=12"))
    page.reload()
    expect(page.locator("#name")).to_have_text("crowded")
    expect(page.locator("#crowd .user")).to_have_count(12)
    expect(page.get_by_label("Noise")).to_have_value("3")
    press(page, "End episode")
    expect(page.locator("#sign")).to_contain_text("Not settled")
    expect(page.locator("#counts")).not_to_contain_text("predicted")


def test_many_rapid_mixed_clicks_leave_it_working(open_tab):
    page, draw = open_tab("scenario=crowded&users.total=300"), random.Random(0)
    page.get_by_label("Play runs on").check(force=True)
    labels = draw.choices(["▶", "▶", "End episode", "Step", "Back", "Next switch", "Reset"], k=120)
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
    port = int(url.rpartition(":")[2])
    upgrade = {
        "Connection": "Upgrade",
        "Upgrade": "websocket",
        "Sec-WebSocket-Version": "13",
        "Sec-WebSocket-Key": "A" * 22 + "==",
    }

    def status(path, **headers):
        with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=20)) as connection:
            connection.request("GET", path, headers=headers)
            return connection.getresponse().status

    socket_path = "/jupyter/api/kernels/k/channels?session_id=s"
    assert (status("/"), status("/", Host=f"localhost:{port}"), status(socket_path, Origin=url, **upgrade)) == (
        200,
        200,
        101,
    )
    for foreign in (
        {"Host": "other.example"},
        {"Host": "localhost.other.example"},
        {"Origin": "http://other.example"},
        {"Origin": "null"},
    ):
        assert (status("/", **foreign), status(socket_path, **foreign, **upgrade)) == (403, 403)


def test_a_users_class_from_the_command_line(browser, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import tvws_abm as tv\nclass Odd(tv.SecondaryUser):\n    def utility(self, scheme): return 7.5 * scheme\n"
        "    def step(self): super().step() if self.model.slot < 3 else 1 / 0\n"
    )
    with serving("run.py", "viz", "--port", 0, "--no-open", "--json", "--user", f"{tmp_path}/mine.py:Odd") as address:
        page = browser.new_page()
        page.goto(address)
        press(page, "Step")
        expect(page.locator("#story")).to_contain_text("as Odd reckons it7.5")
        press(page, "End episode")
        expect(page.locator("#message")).to_contain_text("mine.py, line 4, in step: ZeroDivisionError")
        page.close()


def test_jumps_repricing_and_stepping_back(open_tab):
    page = open_tab()
    press(page, "Next switch")
    expect(page.locator("#deed")).to_have_text("It deregistered.")
    press(page, "End episode")
    expect(page.locator("#sign")).to_contain_text("Equilibrium")
    expect(page.locator("#episodes")).to_contain_text("123.82")
    ending = page.locator(".tvws").inner_html()
    press(page, "Step")
    expect(page.locator("#story")).to_contain_text("to 24 MHz reserved at a fee of 238. It expects to earn 224.45")
    press(page, "Back")
    expect(page.locator("#episode")).to_have_text("1 of 3")
    expect(page.locator("#episodes")).to_contain_text("123.82")
    assert page.locator(".tvws").inner_html() == ending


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
        page.wait_for_timeout(400)  # several of Play's intervals
        expect(page.locator("#slot")).to_have_text("0")


def test_reset_twice_keeps_the_changes_and_the_download_repeats_the_run(open_tab, tmp_path, cli):
    page = open_tab()
    page.get_by_label("Users N").fill("1000")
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


def test_each_tab_has_its_own_model(open_tab):
    one, two = open_tab(), open_tab()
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
        const fresh = document.createElement("div"), shown = document.querySelector("#status").parentNode;
        fresh.innerHTML = html;
        return [...fresh.children].every((node, at) => node.isEqualNode(shown.children[at]));
    }"""
    moves = {"Step": model.step, "Next switch": model.to_next_switch, "End episode": model.to_episode_end}
    for label in ["Step", "Next switch", "Next switch", "End episode", "Step", "Step", "End episode"]:
        press(page, label)
        moves[label]()
        page.wait_for_function(same, arg=step_panels(model))
        expect(page.locator("#status")).to_have_count(1)


def test_the_pause_slider_keeps_its_place_through_an_episode(open_tab):
    page = open_tab()
    slider = page.get_by_role("slider")
    slider.press("Home")
    expect(slider).to_have_attribute("aria-valuenow", "10")
    press(page, "▶")
    expect(page.locator("#sign.settled")).to_be_visible()
    expect(slider).to_have_attribute("aria-valuenow", "10")
