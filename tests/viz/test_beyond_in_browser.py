"""Herds, flat prices and a policy's price lists in a real Chromium, on our page and on Mesa's."""

import re

import pytest

import tvws_abm as tv
from tests.viz.browser import choose, press, visualizer, watched

pytestmark = pytest.mark.slow

pytest.importorskip("solara")
expect = pytest.importorskip("playwright.sync_api").expect

BY_REGION = """
import tvws_abm as tv

class ByRegion(tv.Policy):
    def offer(self, view):
        return tv.Offer(24, 45, plan_price=25, by="region", groups={"rural": {"plan_price": 10 + view.episode}})
"""


@pytest.mark.parametrize("flags", [[], ["--mesa"]], ids=["ours", "mesa"])
def test_a_herd_is_watched_until_it_is_cut_off_or_cycles(tab, flags):
    mu0 = tv.run("herd").slots["mu0"].tolist()
    with visualizer("herd", "--set=users.max_rounds=4", *flags) as url, watched(tab, url) as open_tab:
        page = open_tab()
        press(page, "Step")
        expect(page.locator("#deed")).to_have_text(f"{mu0[1]} registered, all together.")
        expect(page.locator("#crowd svg .moved")).to_have_count(mu0[1])
        press(page, "▶")
        expect(page.locator("#sign")).to_have_text("Cut off: the users herd")
        page.get_by_label("Activity").fill("1")
        press(page, "Reset")
        expect(page.locator("#story")).to_contain_text("all of them reconsider")
        press(page, "▶")
        expect(page.locator("#sign")).to_have_text("A cycle of 2 slots, with μ0 from 0 to 100")
        expect(page.locator("body")).not_to_contain_text(re.compile(r"\bnan\b"))
        page.get_by_label("Activity").fill("")
        if not flags:
            press(page, "More settings")
        choose(page, "Order", "shuffled")
        press(page, "Reset")
        expect(page.locator("#story")).to_contain_text("in a new order each round")


def test_a_flat_price_is_typed_and_then_kept_by_a_click_on_the_map(tab):
    flags = "--set=users.total=20", "--set=market.sharing=buyers", "--set=users.outside=2", "--set=market.fixed_cost=70"
    with visualizer("crowded", *flags) as url, watched(tab, url) as open_tab:
        page = open_tab()
        press(page, "End episode")
        expect(page.locator("#story .option")).to_have_count(3)
        expect(page.locator("#books")).to_contain_text("fixed 70")
        for label, price in (("MHz", "24"), ("fee", "25"), ("cutoff", "3"), ("flat price", "14")):
            page.get_by_label(f"Your {label}").fill(price)
        press(page, "Set prices")
        expect(page.locator("#message")).to_contain_text("Your flat price: contradicts the cutoff")
        page.get_by_label("Your cutoff").fill("")
        press(page, "Set prices")
        expect(page.locator("#flat")).to_have_text("14")
        expect(page.locator("#pointed")).to_contain_text("at a flat 14. Click it")
        page.get_by_label("Your flat price").fill("")
        page.locator("#surface").click(position={"x": 40, "y": 100})
        expect(page.locator("#episode")).to_have_text("3 of 3")
        expect(page.locator("#flat")).to_have_text("14")
        expect(page.get_by_label("Your flat price")).to_have_value("14")


@pytest.mark.parametrize("flags", [[], ["--mesa"]], ids=["ours", "mesa"])
def test_a_policys_price_list_changes(tab, tmp_path, flags):
    (tmp_path / "mine.py").write_text(BY_REGION)
    # Each episode has one slot, in which all act.
    keys = "operator.opening=null", "users.activity=1", "users.max_rounds=1"
    arguments = "--policy", f"{tmp_path}/mine.py:ByRegion", *(f"--set={key}" for key in keys), *flags
    with visualizer("channels", *arguments) as url, watched(tab, url) as open_tab:
        page = open_tab()
        expect(page.locator("#flat")).to_have_text("11 to 25")
        press(page, "Step")
        expect(page.locator("#map .moved").last).to_be_visible()
        press(page, "Step")
        expect(page.locator("#story")).to_contain_text("Prices have changed for rural.")
        expect(page.locator("#price-list")).to_contain_text("flat 12 was flat 11")
        expect(page.locator("#episodes")).to_contain_text("rural45flat 11")
