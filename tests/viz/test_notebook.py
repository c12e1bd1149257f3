"""A real Jupyter kernel, and the page that it serves in a real Chromium."""

import re
import sys
import threading
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import psutil
import pytest

import tvws_abm as tv
from tests.processes import ROOT, wait_until
from tests.viz.browser import OFFLINE, watched

pytestmark = pytest.mark.slow

nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")
pytest.importorskip("solara")


@pytest.fixture
def kernel(tmp_path):
    """Runs one cell at a time, and gives its outputs."""
    notebook = nbformat.v4.new_notebook()
    client = nbclient.NotebookClient(notebook, timeout=200, resources={"metadata": {"path": tmp_path}})

    def run(source):
        notebook.cells.append(nbformat.v4.new_code_cell(source))
        return client.execute_cell(notebook.cells[-1], len(notebook.cells) - 1).outputs

    with client.setup_kernel():
        yield run


def shown(outputs, kind):
    return [output["data"][kind] for output in outputs if kind in output.get("data", {})]


@contextmanager
def serving_html(html):
    """Stands in for Jupyter's own page, which is on localhost and so of another site than 127.0.0.1."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()
            self.wfile.write(html.encode())

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://localhost:{server.server_port}"
        finally:
            server.shutdown()


def test_the_example_notebook_runs_and_shows_pictures_and_reports(kernel):
    cells = [cell.source for cell in nbformat.read(ROOT / "docs/example.ipynb", 4).cells if cell.cell_type == "code"]
    outputs = [output for source in cells for output in kernel(source)]
    assert len(shown(outputs, "image/png")) == sum(".figure(" in source for source in cells) >= 3
    html = "".join(shown(outputs, "text/html"))
    assert all(part in html for part in ("<table", "223.8696", "run by run", "matters most", "<iframe"))
    assert not [output for output in outputs if output.get("name") == "stderr"]


def test_a_users_text_stays_text_and_the_bar_suits_the_notebook(kernel, browser):
    name = r"<img src=x onerror=alert(1)> $a$ \\(b\\)"
    outputs = kernel(
        f"import tvws_abm as tv\nmarket = tv.load_scenario('distr4').replace({{'name': {name!r}}})\nmarket"
    )
    outputs += kernel("tv.run(market)") + kernel("print(tv.run(market))")
    page = browser.new_page()
    for html, text in zip(shown(outputs, "text/html"), shown(outputs, "text/plain"), strict=True):
        page.set_content(html)
        assert (page.locator("img").count(), page.inner_text("body").startswith(name), text.startswith(name)) == (
            0,
            True,
            True,
        )
        assert sorted(page.inner_text("body").split()) == sorted(text.replace("─", " ").split())
    assert outputs[-1]["text"].strip() == shown(outputs, "text/plain")[-1].strip()
    kernel("import time, IPython\nIPython.display.DisplayHandle.update = lambda *_, raw: None  # or the bar goes again")
    slow = "class Slow(tv.Policy):\n    def offer(self, view): return time.sleep(0.5) or tv.Offer(6, 1)\n"
    outputs = kernel(slow + "_ = tv.run(market, policy=Slow(), progress=True)")
    assert [output["output_type"] for output in outputs] == ["display_data"]
    assert "<progress" in shown(outputs, "text/html")[0]


def test_visualize_shows_a_notebooks_class_without_blocking_or_leaving_the_machine(kernel, browser):
    expect = pytest.importorskip("playwright.sync_api").expect
    (frame,) = shown(
        kernel(
            "import os, tvws_abm as tv\nBONUS = 7.25\nclass Mine(tv.SecondaryUser):\n"
            "    def utility(self, scheme): return BONUS * scheme\n"
            "page = tv.visualize('crowded', user=Mine, seed=3)\npage"
        ),
        "text/html",
    )
    url, (pid,) = re.search(r'src="(.*?)"', frame)[1], shown(kernel("page._server.pid"), "text/plain")
    page, requests = browser.new_page(), []
    page.on("request", lambda request: requests.append(request.url))
    with serving_html(frame) as notebook:
        page.goto(notebook)
        page.frame_locator("iframe").get_by_role("button", name="Step").click()
        expect(page.frame_locator("iframe").locator("#story")).to_contain_text("as Mine reckons it7.25", timeout=30_000)
    assert all(request.startswith((url, notebook, "data:")) for request in requests)
    page.close()
    server = psutil.Process(int(pid))
    kernel("page._server.stdin.close()")  # as when the kernel ends
    wait_until(lambda: not server.is_running() or server.status() == psutil.STATUS_ZOMBIE, 20)


def test_visualize_works_with_a_path_object_in_sys_path(tab, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "path", [*sys.path, tmp_path])
    monkeypatch.setenv("SOLARA_ASSETS_CDN", OFFLINE["SOLARA_ASSETS_CDN"])
    with closing(tv.visualize("crowded", block=False)) as served, watched(tab, served.url) as open_tab:
        assert open_tab().inner_text("#name") == "crowded"
