"""A real server and a real Chromium, both on loopback. The benchmarks use them too."""

import json
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager

from tests.processes import ROOT

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


def find_chromium(playwright):
    names = ("chromium", "chromium-browser", "google-chrome", playwright.chromium.executable_path)
    return next(filter(None, map(shutil.which, names)), None)


def launch(playwright):
    return playwright.chromium.launch(executable_path=find_chromium(playwright), args=QUIET)


@contextmanager
def serving(*arguments):
    """Start a Python program that prints {"url": …}, and stop it with Ctrl-C afterwards."""
    server = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.PIPE, cwd=ROOT)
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
