"""From a click on Step to the redrawn page, in a real Chromium."""

from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

from playwright.sync_api import sync_playwright

from benchmarks.measure import report
from tests.viz.browser import launch, serving, visualizer
from tvws_abm import load_scenario

CLICKS = 60
# On the maps, a site has about ten neighbors.
MARKETS: dict[str, dict[str, float]] = {
    "N = 100": {"users.total": 100},
    "N = 1,000": {"users.total": 1000},
    "a map of 1,000 sites": {"users.total": 1000, "users.area": 350, "market.range": 20, "operator.opening.fee": 30},
    "a map of 5,000 sites": {"users.total": 5000, "users.area": 790, "market.range": 20, "operator.opening.fee": 30},
}
# The clock stops after the frame that shows the new slot has been painted.
CLICK = """() => new Promise(done => {
    const slot = () => document.querySelector('#slot').textContent, before = slot(), start = performance.now();
    new MutationObserver((_, watcher) => {
        if (slot() === before) return;
        watcher.disconnect();
        requestAnimationFrame(() => setTimeout(() => done(performance.now() - start)));
    }).observe(document.body, {childList: true, subtree: true, characterData: true});
    [...document.querySelectorAll('button')].find(button => button.textContent.trim() === 'Step').click();
})"""


def opened(browser: Any, url: str) -> Any:
    page = browser.new_page(viewport={"width": 1400, "height": 900})
    page.goto(url)
    page.wait_for_selector("#slot")
    page.wait_for_timeout(1500)
    return page


def milliseconds(*pages: Any) -> list[float]:
    """Medians. The pages take turns, so that both meet the same machine."""
    times: list[list[float]] = [[] for _ in pages]
    for _ in range(CLICKS):
        for page, taken in zip(pages, times, strict=True):
            taken.append(page.evaluate(CLICK))
            page.wait_for_timeout(30)
    for page in pages:
        page.close()
    return list(map(median, times))


def write_market(path: Path, changes: dict[str, float]) -> None:
    # A random order and a low fee make the episode outlast the clicks.
    lasting = {"users.order": "random", "operator.opening.fee": 1000 / changes["users.total"]}
    market = load_scenario("crowded").replace({"operator.policy": "optimize"})
    path.write_text(market.replace(lasting | changes).to_yaml())


def against_text(browser: Any, path: Path) -> None:
    for name, changes in MARKETS.items():
        write_market(path, changes)
        with visualizer(path) as ours, serving("-m", "benchmarks.text_page", path) as plain:
            full, text = milliseconds(opened(browser, ours), opened(browser, plain))
        report(f"Our page ÷ a text-only Mesa page, {name}", full / text, f"{full:.0f} ms against {text:.0f} ms")


def late_against_early(browser: Any, path: Path) -> None:
    write_market(path, {"users.total": 1000})
    with visualizer(path) as url:
        old = opened(browser, url)
        old.get_by_role("button", name="End episode").click()
        old.wait_for_selector("#sign.settled")
        slots = old.locator("#slot").text_content()
        assert int(slots.replace(",", "")) >= 5000
        old.get_by_role("button", name="Step").click()
        old.wait_for_selector("#sign:not(.settled)")
        late, early = milliseconds(old, opened(browser, url))
    report(f"After {slots} slots ÷ at the start", late / early, f"{late:.0f} ms against {early:.0f} ms")


def pace(browser: Any) -> None:
    for name, flags in (
        ("crowded", ()),
        ("5,000 users", ("--set=users.total=5000", "--set=operator.opening.fee=0.2")),
    ):
        with visualizer("crowded", *flags) as url:
            page = opened(browser, url)
            start = perf_counter()
            page.get_by_role("button", name="▶").click()
            page.wait_for_selector("#sign.settled", timeout=300_000)
            report(f"Play to the first equilibrium, {name}: seconds", perf_counter() - start)


if __name__ == "__main__":
    with sync_playwright() as playwright, TemporaryDirectory() as scratch:
        chromium = launch(playwright)
        against_text(chromium, Path(scratch) / "scenario.yaml")
        late_against_early(chromium, Path(scratch) / "scenario.yaml")
        pace(chromium)
