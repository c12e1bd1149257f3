"""Serving the page on loopback, in this process."""

import asyncio
import os
import re
import socket
import warnings
import webbrowser
from collections.abc import Callable
from importlib.util import find_spec
from threading import Thread
from typing import Any

from tvws_abm.errors import RunError
from tvws_abm.scenario.loading import Scenario
from tvws_abm.simulation.own import OwnClasses, failures_explained
from tvws_abm.viz.model import PageModel
from tvws_abm.viz.settings import check_viewable

HOST = "127.0.0.1"
served: list[tuple[Scenario, OwnClasses]] = []  # Solara imports the page by name, so these wait for it here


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


def check_start(scenario: Scenario, own: OwnClasses) -> None:
    """What would break the page is better refused before it is served."""
    check_viewable(scenario)
    if not all(map(find_spec, ("solara", "uvicorn"))):
        raise RunError('The visualizer needs the `viz` extra. In the checkout: make viz, or pip install ".[viz]"')
    with failures_explained(own):
        PageModel(scenario, own).release()


def serve(scenario: Scenario, own: OwnClasses, port: int, *, open_browser: bool, ready: Callable[[str], None]) -> None:
    check_start(scenario, own)
    served[:] = [(scenario, own)]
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

    # On loopback, compressing a redraw takes longer than sending it.
    server = uvicorn.Server(
        uvicorn.Config(LocalOnly(app), log_level="error", timeout_graceful_shutdown=1, ws_per_message_deflate=False)
    )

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


_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?", re.IGNORECASE)


def is_local(host: str, origin: str | None) -> bool:
    """Any port will do, since a tunnel may change it. A site that points its own name at us still sends that name."""
    return bool(_LOOPBACK.fullmatch(host)) and (origin is None or origin.lower() == f"http://{host.lower()}")


class LocalOnly:
    """ASGI middleware, for pages and websockets alike. Solara itself checks neither header."""

    def __init__(self, app: Any) -> None:
        self.app = app

    async def __call__(self, scope: dict[str, Any], receive: Any, send: Any) -> None:
        headers = {name: value.decode("latin-1") for name, value in scope.get("headers", ())}
        if scope["type"] == "lifespan" or is_local(headers.get(b"host", ""), headers.get(b"origin")):
            await self.app(scope, receive, send)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close", "code": 1008})
        else:
            await send({"type": "http.response.start", "status": 403, "headers": [(b"content-type", b"text/plain")]})
            await send({"type": "http.response.body", "body": b"This page is served to 127.0.0.1 and localhost only."})
