"""The page in a real Chromium. Every test also fails on a console error or a request to another host."""

import json
import os
import re

import pytest

import tvws_abm as tv
from tests.viz.browser import find_chromium, launch, visualizer

pytest.importorskip("solara")
sync_api = pytest.importorskip("playwright.sync_api")
expect = sync_api.expect
expect.set_options(timeout=30_000)

NAME = "<img src=x onerror=alert(1)> {{7*7}}"


@pytest.fixture(scope="module")
def browser():
    with sync_api.sync_playwright() as playwright:
        if not find_chromium(playwright):
            (pytest.fail if os.environ.get("CI") else pytest.skip)("no Chromium: install one to test the page")
        yield launch(playwright)


@pytest.fixture(scope="module")
def url(browser):
    with visualizer("distr4", "--set", f"name={NAME}", "--set", "market.periods=77") as address:
        yield address


@pytest.fixture
def open_tab(browser, url):
    context, faults = browser.new_context(viewport={"width": 1400, "height": 900}), []
    context.on("console", lambda message: message.type == "error" and faults.append(message.text))
    context.on("weberror", lambda error: faults.append(error.error))
    context.on("request", lambda request: request.url.startswith((url, "data:", "blob:")) or faults.append(request.url))
    context.on("response", lambda response: response.status >= 400 and faults.append(response.url))

    def tab():
        page = context.new_page()
        page.goto(url)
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
    for panel in ("#status", "#crowd", "#story", "#counts", "#operator", "#users"):
        expect(page.locator(panel)).to_be_in_viewport(ratio=1)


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
