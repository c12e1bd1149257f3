"""Mesa's own visualizer in a real Chromium: under `viz --mesa`, and as the manual's app.py."""

import re
import runpy
import socket
import sys
from contextlib import contextmanager

import pytest

import tvws_abm as tv
from tests.processes import ROOT, started, wait_until
from tests.viz.browser import (
    NAME,
    OFFLINE,
    check_that_a_foreign_host_or_origin_is_refused,
    choose,
    press,
    visualizer,
    watched,
)

pytestmark = pytest.mark.slow

pytest.importorskip("solara")
expect = pytest.importorskip("playwright.sync_api").expect

SMALL = {"name": NAME, "users.total": 12, "episodes": 1, "market.periods": 77}


@pytest.fixture(scope="module")
def url(browser):
    with visualizer("crowded", "--mesa", *(f"--set={key}={value}" for key, value in SMALL.items())) as address:
        yield address


@pytest.fixture
def page(tab, url):
    with watched(tab, url) as open_tab:
        yield open_tab()


def expect_the_end_of(page, scenario, **classes):
    row = tv.run(scenario, **classes).episodes.iloc[-1]
    expect(page.locator("#sign")).to_contain_text("Equilibrium")
    expect(page.locator("#slot")).to_have_text(str(row.slots))
    expect(page.locator("#story")).to_contain_text(f"earned {round(row.operator_utility, 2):g}.".replace("-", "−"))


@pytest.mark.quick
@pytest.mark.mesa_versions
def test_step_to_an_equilibrium_change_a_parameter_and_reset(page):
    scenario = tv.load_scenario("crowded").replace(SMALL)
    expect(page.locator(".v-toolbar__title")).to_have_text(NAME)
    for slot in range(1, tv.run(scenario).episodes["slots"][0] + 1):
        press(page, "Step")
        expect(page.locator("#slot")).to_have_text(str(slot))
    expect_the_end_of(page, scenario)
    for panel in ("#status", "#crowd", "#story", "#counts", "#operator", "#users"):
        expect(page.locator(panel)).to_be_in_viewport(ratio=1)
    page.locator("#crowd .user.registered").last.click()
    expect(page.locator("#tip")).to_contain_text("Stay registered")
    page.get_by_label("Users N").fill("9")
    choose(page, "Information", "complete")
    press(page, "Reset")
    expect(page.locator("#crowd .user")).to_have_count(9)
    expect(page.locator("#menu")).to_contain_text("77")
    press(page, "▶")
    expect_the_end_of(page, scenario.replace({"users.total": 9, "information": "complete"}))


def test_a_setting_that_cannot_run_gets_a_message(page):
    page.get_by_label("Opening MHz").fill("31")
    press(page, "Reset")
    expect(page.locator("#message")).to_contain_text("Opening MHz: must be whole channels of 6 MHz")
    page.locator("#table").scroll_into_view_if_needed()
    expect(page.locator("#message")).to_be_in_viewport(ratio=1)
    press(page, "Step")
    expect(page.locator("#slot")).to_have_text("1")
    page.get_by_label("Opening MHz").fill("36")
    press(page, "Reset")
    expect(page.locator("#reserved")).to_have_text("36 MHz")
    expect(page.locator("#message")).to_have_count(0)


@pytest.mark.mesa_versions
def test_clicks_during_play_do_not_freeze_it(page):
    page.get_by_label("Users N").fill("300")
    press(page, "Reset")
    expect(page.locator("#crowd .user")).to_have_count(300)
    page.get_by_role("slider").nth(0).press("Home")
    page.get_by_role("slider").nth(1).press("End")
    page.evaluate(
        """async () => { for (const label of Array(8).fill(["▶", "▶", "Step", "Reset"]).flat()) {
            const buttons = [...document.querySelectorAll('button')];
            buttons.find(button => button.textContent.trim().replace('❚❚', '▶') === label).click();
            await new Promise(done => setTimeout(done, 60));
        } }"""
    )
    choose(page, "Information", "complete")
    press(page, "Reset")
    expect(page.locator("#sign")).to_have_text("300 users want to switch")  # as only that market opens
    press(page, "Step")
    changes = SMALL | {"users.total": 300, "information": "complete"}
    expect_the_end_of(page, tv.load_scenario("crowded").replace(changes))


@pytest.mark.mesa_versions
def test_the_fields_are_closed_during_play(page):
    users = page.get_by_label("Users N")
    users.fill("300")
    press(page, "Reset")
    expect(page.locator("#crowd .user")).to_have_count(300)
    press(page, "▶")
    expect(users).to_be_disabled()
    press(page, "❚❚")
    users.fill("9")
    press(page, "Reset")
    expect(page.locator("#crowd .user")).to_have_count(9)
    press(page, "▶")
    expect(page.locator("#sign")).to_contain_text("Equilibrium")
    expect(users).to_be_enabled()


@pytest.mark.mesa_versions
@pytest.mark.parametrize("slot", [0, 1])
def test_reset_during_play_stops_at_slot_0(page, slot):
    page.get_by_role("slider").first.press("End")  # Play then sleeps for half a second before each step
    page.get_by_label("Users N").fill("20")
    press(page, "▶")
    expect(page.get_by_role("button", name="❚❚")).to_be_visible()
    page.wait_for_function("slot => document.getElementById('slot').textContent >= slot", arg=slot)
    press(page, "Reset")
    expect(page.locator("#crowd .user")).to_have_count(20)
    page.wait_for_timeout(1000)  # in which Play wakes up
    assert page.inner_text("#slot") == "0"
    press(page, "▶")
    expect(page.locator("#slot")).not_to_have_text("0")


@pytest.mark.mesa_versions
def test_ctrl_c_ends_the_server_during_play(tab):
    with visualizer("crowded", "--mesa", "--set=users.total=1000") as url:  # which fails unless the server ends
        tab.goto(url)
        press(tab, "▶")
        expect(tab.locator("#slot")).not_to_have_text("0")
    tab.goto("about:blank")


def test_a_foreign_host_or_origin_is_refused(url):
    check_that_a_foreign_host_or_origin_is_refused(url)


def test_ones_own_classes_outlast_a_reset_and_fail_with_a_message(tab, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import tvws_abm as tv\nclass Odd(tv.SecondaryUser):\n    def utility(self, scheme): return 7.5 * scheme\n"
        "    def step(self): super().step() if self.model.slot < 2 else 1 / 0\n"
        "class Picky(tv.Policy):\n    def offer(self, view): return tv.Offer(6, 42 / (view.users - 13))\n"
    )
    flags = "--user", f"{tmp_path}/mine.py:Odd", "--policy", f"{tmp_path}/mine.py:Picky", "--set=operator.opening=null"
    with visualizer("distr4", "--mesa", *flags) as url, watched(tab, url) as open_tab:
        page = open_tab()
        page.get_by_label("Users N").fill("20")
        press(page, "Reset")
        expect(page.locator("#fee")).to_have_text("6")
        press(page, "Step")
        expect(page.locator("#story")).to_contain_text("as Odd reckons it7.5")
        press(page, "Step")
        expect(page.locator("#message")).to_contain_text("mine.py, line 4, in step: ZeroDivisionError")
        page.get_by_label("Users N").fill("13")
        press(page, "Reset")
        expect(page.locator("#message")).to_contain_text(re.compile("line 6, in offer: ZeroDivisionError.*restarted"))
        expect(page.locator("#crowd .user")).to_have_count(20)


def check_that_it_plays_on_while_the_plot_reads_the_log_from_another_thread(page):
    page.get_by_role("slider").first.press("Home")  # no pause between steps
    page.get_by_label("Use Threads").check(force=True)
    hint = page.get_by_text("Increase play interval")
    expect(hint).to_be_visible()  # Mesa makes its buttons anew with it, and a click before that is lost
    press(page, "▶")
    # Mesa skips redraws here, and may skip the last. It disables Play once the run has ended.
    expect(page.get_by_role("button", name=re.compile("▶|❚❚"))).to_be_disabled()
    expect(page.locator("#slot")).not_to_have_text("1")
    expect(page.locator(".vue-grid-item img")).to_be_visible()
    expect(page.locator("body")).not_to_contain_text(re.compile("Traceback|error in"))
    page.get_by_label("Use Threads").uncheck(force=True)
    expect(hint).to_have_count(0)


def check_that_a_panel_is_kept_when_its_tile_is_resized(page):
    """A panel that was built anew would lose the keyboard's focus and the user that it follows."""
    panel = page.locator("#crowd").element_handle()
    tile = page.locator(".vue-grid-item").first
    size = tile.get_attribute("style")
    page.locator(".vue-resizable-handle").first.drag_to(page.locator("#story"))
    expect(tile).not_to_have_attribute("style", size)
    page.get_by_label("Use Threads").check(force=True)
    expect(page.get_by_text("Increase play interval")).to_be_visible()  # the server answered the resizing before this
    assert panel.evaluate("panel => panel.isConnected")


@contextmanager
def own_app(tab, path):
    """Serve an app with `solara run`, and show it in the tab."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = free.getsockname()

    def is_served():
        with socket.socket() as client:
            return client.connect_ex(address) == 0

    flags = "--host", address[0], "--port", address[1], "--production", "--no-open", "--no-check-version"
    with (
        started(sys.executable, "-m", "solara", "run", path, *flags, cwd=ROOT, env=OFFLINE, stderr=None),
        watched(tab, "http://{}:{}".format(*address)) as open_tab,
    ):
        wait_until(is_served)
        yield open_tab()


@pytest.mark.mesa_versions
def test_play_waits_for_the_redraw_of_a_click(tab):
    with own_app(tab, ROOT / "tests/viz/slow_redraw_app.py") as page:
        press(page, "▶")
        press(page, "Redraw")
        expect(page.locator("body")).to_contain_text(re.compile("Redrawn|Traceback"))
        assert "Too many renders" not in page.inner_text("body")
        expect(page.locator("#slot")).not_to_have_text(page.inner_text("#slot"))  # it plays on


@pytest.mark.mesa_versions
@pytest.mark.filterwarnings("ignore:.*solara_viz.py")  # Solara's, about Mesa's own code
def test_the_manuals_app(tab, tmp_path):
    manual = (ROOT / "docs/visualizer.md").read_text(encoding="utf-8")
    (tmp_path / "app.py").write_text(re.search(r'(?s)title="app.py"\n(.*?)```', manual)[1], encoding="utf-8")
    with own_app(tab, tmp_path / "app.py") as page:
        plot = page.locator(".vue-grid-item img")
        before = plot.get_attribute("src")
        press(page, "Step")
        expect(page.locator("#slot")).to_have_text("1")
        expect(plot).not_to_have_attribute("src", before)
        expect(page.locator("#crowd .user")).to_have_count(100)
        assert page.locator("#crowd").evaluate("panel => panel.scrollHeight <= panel.clientHeight")  # fits its tile
        check_that_it_plays_on_while_the_plot_reads_the_log_from_another_thread(page)
        page.get_by_role("slider").last.press("Home")
        press(page, "Reset")
        expect(page.locator("#crowd .user")).to_have_count(10)
        press(page, "▶")
        scenario = tv.load_scenario("crowded").replace({"users.total": 10, "episodes": 1})
        expect_the_end_of(page, scenario, user=runpy.run_path(f"{tmp_path}/app.py")["Loyal"])
        expect(page.locator("#story")).to_contain_text("as Loyal reckons it")
        check_that_a_panel_is_kept_when_its_tile_is_resized(page)
