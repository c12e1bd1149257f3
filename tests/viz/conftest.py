import os

import pytest

import tvws_abm as tv
from tests.viz.browser import find_chromium, launch


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    api.expect.set_options(timeout=30_000)
    with api.sync_playwright() as playwright:
        if not find_chromium(playwright):
            (pytest.fail if os.environ.get("CI") else pytest.skip)("no Chromium: install one to test the page")
        yield launch(playwright)


@pytest.fixture(scope="module")
def tab(browser):
    """One tab for a module's tests. It keeps Solara's compiled scripts, and so loads a page twice as fast."""
    return browser.new_context().new_page()


@pytest.fixture(scope="session", autouse=True)
def compiled_loop():
    """Compile the loop into its cache beforehand, or the first page that plays offers might come too late."""
    tv.SpectrumMarket("province")
