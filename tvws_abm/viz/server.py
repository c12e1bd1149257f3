"""Serving the page on loopback, in this process."""

import asyncio
import os
import socket
import warnings
import webbrowser
from collections.abc import Callable
from importlib.util import find_spec
from threading import Thread
from typing import NamedTuple

from tvws_abm.errors import RunError
from tvws_abm.scenario.loading import Scenario
from tvws_abm.simulation.own import OwnClasses, failures_explained
from tvws_abm.simulation.policies.interface import Policy
from tvws_abm.simulation.rules import UserClasses
from tvws_abm.viz.settings import check_viewable

HOST = "127.0.0.1"


class Start(NamedTuple):
    """What the page is started with."""

    scenario: Scenario
    user: UserClasses = None
    policy: Policy | None = None


served: list[Start] = []  # Solara imports the page by name, so this waits for it here


def _listen(port: int) -> socket.socket:
    try:
        listener = socket.create_server((HOST, port))
    except OSError as error:
        reason = os.strerror(error.errno or 0)
        raise RunError(
            f"Port {port} cannot be used ({reason}). Choose another with --port, or --port 0 for any."
        ) from None
    # Otherwise each of a redraw's small messages would wait for the one before to be acknowledged.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def serve(start: Start, port: int, *, open_browser: bool, ready: Callable[[str], None]) -> None:
    check_viewable(start.scenario)
    if not all(map(find_spec, ("solara", "altair", "uvicorn"))):
        raise RunError('The visualizer needs the `viz` extra. In the checkout: make viz, or pip install ".[viz]"')
    from tvws_abm.simulation.model import SpectrumMarket

    with failures_explained(OwnClasses.of(start.policy, start.user)):  # better here than as a broken page
        SpectrumMarket(start.scenario, user=start.user, policy=start.policy).release()
    served[:] = [start]
    serve_page("tvws_abm.viz.page", port, open_browser=open_browser, ready=ready)


def serve_page(module: str, port: int, *, open_browser: bool, ready: Callable[[str], None]) -> None:
    """Serve a module's `Page` until interrupted."""
    listener = _listen(port)
    url = f"http://{HOST}:{listener.getsockname()[1]}"
    # Solara reads these on import. Outside production mode it contacts other sites and watches files.
    os.environ.update(
        SOLARA_APP=module,
        SOLARA_MODE="production",
        SOLARA_TELEMETRY_MIXPANEL_ENABLE="false",
        SOLARA_ASSETS_PROXY="true",
        SOLARA_THEME_SHOW_BANNER="false",
    )
    # Neither concerns a user: one is about Mesa's own code, the other about embedding over HTTPS.
    warnings.filterwarnings("ignore", ".*solara_viz.py.*early return|Cookies with samesite")
    import uvicorn
    from solara.server.starlette import app

    server = uvicorn.Server(uvicorn.Config(app, log_level="error", timeout_graceful_shutdown=1))

    async def run() -> None:
        serving = asyncio.create_task(server.serve([listener]))
        while not (server.started or serving.done()):
            await asyncio.sleep(0.02)
        if server.started:
            ready(url)
            if open_browser:
                Thread(target=webbrowser.open, args=(url,), daemon=True).start()
        await serving

    with listener:
        asyncio.run(run())
