"""A real server and a real Chromium, both on loopback. The benchmarks use them too."""

import http.client
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import closing, contextmanager

from tests.processes import ROOT

# Solara fetches a script that it lacks from the web. At this address that fails, without a request.
OFFLINE = os.environ | {"SOLARA_ASSETS_CDN": "offline:/", "SOLARA_TELEMETRY_MIXPANEL_ENABLE": "false"}
NAME = "<img src=x onerror=alert(1)> {{7*7}}"  # which a page must show as text
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


def find_chromium(playwright):
    names = ("chromium", "chromium-browser", "google-chrome", playwright.chromium.executable_path)
    return next(filter(None, map(shutil.which, names)), None)


def launch(playwright):
    return playwright.chromium.launch(executable_path=find_chromium(playwright), args=QUIET)


@contextmanager
def serving(*arguments):
    """Start a Python program that prints {"url": …}, and stop it with Ctrl-C afterwards."""
    server = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.PIPE, cwd=ROOT, env=OFFLINE)
    try:
        yield json.loads(server.stdout.readline())["url"]
    finally:
        server.send_signal(signal.SIGINT)
        try:
            server.wait(20)
        finally:
            server.kill()
            server.stdout.close()


def visualizer(scenario, *arguments):
    return serving("run.py", "viz", scenario, "--port", "0", "--no-open", "--json", *arguments)


@contextmanager
def watched(tab, url):
    """Gives a function that opens the page, in this tab unless given another.

    A console error, or a request to another host, fails the test.
    """
    faults = []
    listeners = {
        "console": lambda message: message.type == "error" and faults.append(message.text),
        "weberror": lambda error: faults.append(error.error),
        "request": lambda request: request.url.startswith((url, "data:", "blob:")) or faults.append(request.url),
        "response": lambda response: response.status >= 400 and faults.append(response.url),
    }

    def open_tab(query="", page=tab):
        page.set_viewport_size({"width": 1280, "height": 720})
        page.mouse.move(0, 0)
        page.goto(f"{url}/?{query}")
        page.wait_for_selector("#slot:text-is('0')")
        return page

    for event, listener in listeners.items():
        tab.context.on(event, listener)
    try:
        yield open_tab
        assert not faults
    finally:
        for event, listener in listeners.items():
            tab.context.remove_listener(event, listener)
        tab.goto("about:blank")  # which ends the page's run


def press(page, label):
    page.get_by_role("button", name=re.compile(f"{label}$", re.IGNORECASE)).click()


def choose(page, label, option):
    page.locator(".v-select", has_text=label).click()
    page.get_by_role("option", name=option, exact=True).click()


def check_that_a_foreign_host_or_origin_is_refused(url):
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
