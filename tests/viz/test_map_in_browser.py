"""The map of the sites in a real Chromium, on our page and on Mesa's."""

import pytest

import tvws_abm as tv
from tests.viz.browser import choose, press, visualizer, watched
from tvws_abm.viz.site_layout import layout_of

pytestmark = pytest.mark.slow

pytest.importorskip("solara")
expect = pytest.importorskip("playwright.sync_api").expect

SPREAD = {"users.total": 30, "users.area": 100, "market.range": 30}
MODEL = tv.SpectrumMarket("distr4", **SPREAD)


@pytest.fixture(scope="module", params=[[], ["--mesa"]], ids=["ours", "mesa"])
def url(browser, request):
    flags = [f"--set={key}={value}" for key, value in SPREAD.items()]
    with visualizer("distr4", *flags, *request.param) as address:
        yield address


@pytest.fixture
def page(tab, url):
    with watched(tab, url) as open_tab:
        yield open_tab()


def on_screen(page, user):
    """Where a user's mark is, in the window's pixels."""
    to_pixels = "(map, mark) => new DOMPoint(...mark).matrixTransform(map.getScreenCTM()).toJSON()"
    point = page.locator(".sites svg").evaluate(to_pixels, list(layout_of(MODEL.database).marks[user.user_id]))
    return point["x"], point["y"]


def test_a_site_is_pointed_at_followed_through_a_step_and_let_go(page):
    user = MODEL.users[7]
    told = page.locator("#site")
    expect(page.locator("#crowd")).to_have_count(0)
    page.mouse.move(*on_screen(page, user))
    expect(told).to_contain_text("User 7.")
    expect(told).to_contain_text(f"{len(MODEL.mechanism.neighbors(user))} neighbors within 30 km")
    expect(told).to_be_in_viewport(ratio=1)
    expect(page.locator("#map .range")).to_be_visible()
    page.mouse.move(5, 5)
    expect(told).to_be_empty()
    for let_go in (lambda: page.keyboard.press("Escape"), lambda: press(page, "Stop following")):
        page.mouse.click(*on_screen(page, user))
        press(page, "Step")
        expect(page.locator("#map svg .acting")).to_be_visible()
        expect(page.get_by_role("button", name="Stop following")).to_be_visible()
        expect(told).to_contain_text("User 7.")
        let_go()
        expect(told).to_be_empty()


@pytest.mark.parametrize("height", [650, 450])
def test_a_sites_sums_are_in_view_in_a_low_window(page, height):
    page.set_viewport_size({"width": 1366, "height": height})
    northmost = max(MODEL.users, key=lambda user: MODEL.mechanism.position(user)[1])
    page.mouse.move(*on_screen(page, northmost))
    expect(page.locator("#site")).to_contain_text(f"User {northmost.user_id}.")
    expect(page.locator("#site")).to_be_in_viewport(ratio=0.99)


def test_typed_text_outlasts_a_redraw(page):
    page.get_by_label("Users N").fill("17")
    page.mouse.move(*on_screen(page, MODEL.users[0]))
    expect(page.locator("#site")).to_contain_text("User 0.")
    press(page, "Reset")
    smaller = tv.SpectrumMarket("distr4", **SPREAD | {"users.total": 17})
    expect(page.locator("#counts")).to_contain_text(f"μ0 = {smaller.mu0}μ1 = {smaller.mu1}")


def test_the_keyboard_goes_from_site_to_site(page):
    southward = sorted(MODEL.users, key=lambda user: -MODEL.mechanism.position(user)[1])
    page.get_by_role("group", name="Sites").focus()
    page.keyboard.press("Shift+Tab")
    for key, rank in (("Tab", 0), ("ArrowDown", 1), ("PageDown", 4), ("ArrowUp", 3)):
        page.keyboard.press(key)
        expect(page.locator("#site")).to_contain_text(f"User {southward[rank].user_id}.")


def test_the_map_and_the_columns_take_turns_as_places_go_and_come(page):
    page.mouse.move(*on_screen(page, MODEL.users[0]))
    expect(page.locator("#site")).to_contain_text("User 0.")
    page.mouse.down()
    page.mouse.up()
    expect(page.get_by_role("button", name="Stop following")).to_be_visible()
    if page.get_by_role("button", name="More settings").count():
        press(page, "More settings")
    page.get_by_label("Range km").fill("")
    page.get_by_label("Area km").fill("")
    press(page, "Reset")
    expect(page.locator("#crowd .user")).to_have_count(30)
    expect(page.locator("#map")).to_have_count(0)
    expect(page.locator("#regret")).to_be_visible()
    page.get_by_label("Area km").fill("50")
    choose(page, "Sharing", "buyers")
    press(page, "Reset")
    expect(page.locator("#map")).to_contain_text("10 km")
    expect(page.locator("#crowd, #regret")).to_have_count(0)
