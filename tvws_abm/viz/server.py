"""Serving the page on loopback: in this process for the command `viz`, and in a child process for `visualize`."""

import asyncio
import os
import pickle
import re
import socket
import subprocess
import sys
import warnings
import webbrowser
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryFile
from threading import Thread
from typing import Any

from tvws_abm.errors import RunError
from tvws_abm.scenario.loading import Scenario, ScenarioLike, load_scenario, with_seed
from tvws_abm.simulation.mechanism import Mechanism
from tvws_abm.simulation.model import SpectrumMarket
from tvws_abm.simulation.own.classes import OwnClasses
from tvws_abm.simulation.own.failures import failures_explained, shared_draws_noted
from tvws_abm.simulation.own.packing import PoolUnusable, packed, unpacked
from tvws_abm.simulation.policies.interface import Policy
from tvws_abm.simulation.rules import UserClasses
from tvws_abm.text.progress import in_notebook
from tvws_abm.viz.panels import NEEDS_THE_EXTRA
from tvws_abm.viz.settings import check_viewable

HOST = "127.0.0.1"
MOST_PAGES = 5  # beyond this, `visualize` closes its oldest page, so that rerunning a cell does not pile up servers
# The one scenario to show, with the caller's classes. Solara imports the page by name, so it cannot be given arguments.
served: list[tuple[Scenario, OwnClasses]] = []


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
    """Refuse a scenario, classes or an install with which the page could not start."""
    check_viewable(scenario)
    if not all(map(find_spec, ("solara", "uvicorn", "altair"))):
        raise RunError(NEEDS_THE_EXTRA)
    with failures_explained(own), shared_draws_noted(own):
        SpectrumMarket(scenario, **own.arguments())


def serve(
    scenario: Scenario,
    own: OwnClasses,
    port: int,
    *,
    open_browser: bool,
    ready: Callable[[str], None],
    mesa: bool = False,
) -> None:
    """Serve our page, or Mesa's `SolaraViz`, until interrupted. `ready` is called with the URL once it answers."""
    check_start(scenario, own)
    served[:] = [(scenario, own)]
    serve_page("tvws_abm.viz.mesa_page" if mesa else "tvws_abm.viz.page", port, open_browser=open_browser, ready=ready)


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
    # These two warnings do not concern a user: one is about Mesa's own code, the other about embedding over HTTPS.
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
    """Whether a request names loopback as its host, and comes from no other site.

    Any port will do, since a tunnel may change it. A site that points its own name at loopback (DNS rebinding) is
    refused, since the browser still sends that name as the host.
    """
    return bool(_LOOPBACK.fullmatch(host)) and (origin is None or origin.lower() == f"http://{host.lower()}")


class LocalOnly:
    """ASGI middleware that refuses pages and websockets unless `is_local`. Solara checks neither Host nor Origin."""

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


class Visualizer:
    """A running page. It ends with `close()`, or with the Python that started it.

    It has a process of its own, since Solara would take over a kernel's widgets.
    """

    def __init__(self, payload: bytes, height: int) -> None:
        self.url = ""
        self._height = height
        package = str(Path(__file__).parents[2])
        with TemporaryFile() as errors:
            self._server = subprocess.Popen(
                [
                    sys.executable,
                    "-c",
                    f"import sys; sys.path[:] = {[*map(str, sys.path), package]!r}; import {__name__} as m; m.child()",
                ],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                start_new_session=True,  # interrupting a cell must not stop the page
            )
            assert self._server.stdin and self._server.stdout
            with suppress(OSError), self._server.stdout as output:
                self._server.stdin.write(payload)
                self._server.stdin.flush()
                self.url = output.readline().decode().strip()
            if not self.url:
                self.close()
                errors.seek(0)
                last_line = errors.read().decode(errors="replace").strip().rpartition("\n")[2]
                raise RunError(f"The visualizer did not start. {last_line}")

    def close(self) -> None:
        self._server.kill()
        self._server.wait()
        with suppress(OSError):
            assert self._server.stdin
            self._server.stdin.close()

    def __repr__(self) -> str:
        return f"The visualizer is at {self.url}"

    def _repr_html_(self) -> str:
        frame = f'<iframe src="{self.url}" width="100%" height="{self._height}" style="border:0"></iframe>'
        return f'{frame}<a href="{self.url}" target="_blank">Open in a tab of its own</a>'


_running: deque[Visualizer] = deque()


def child() -> None:
    """Run the server in a `Visualizer`'s child process.

    It reads what to show from stdin, prints its address, and ends when the parent closes stdin.
    """
    scenario, classes = pickle.load(sys.stdin.buffer)

    def exit_with_parent() -> None:
        while os.read(0, 1):
            pass
        os._exit(0)

    def ready(url: str) -> None:
        print(url, file=address, flush=True)

    address = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # send prints to stderr, so that the parent reads only the address
    Thread(target=exit_with_parent, daemon=True).start()
    serve(scenario, unpacked(classes), 0, open_browser=False, ready=ready)


def visualize(
    scenario: ScenarioLike = "distr4",
    *,
    user: UserClasses = None,
    policy: Policy | None = None,
    mechanism: Mechanism | None = None,
    seed: int | None = None,
    height: int = 760,
    block: bool | None = None,
) -> Visualizer:
    """Show the page: in a notebook's cell, or else in the browser. It needs the `viz` extra.

    Args:
        scenario: a shipped name, a path, a dict or a `Scenario`.
        user, policy, mechanism, seed: as in `run`. Classes may be defined in the notebook.
        height: of the frame in a notebook, in pixels.
        block: whether to open a browser and wait for Ctrl-C. Default: only outside a notebook.

    Returns:
        The running page, with its `url` and `close()`. Let it be a cell's last line to see it there.
        Only the five latest pages stay alive.

    Example:
        >>> tv.visualize("crowded", seed=3)  # doctest: +SKIP
    """
    scenario = with_seed(load_scenario(scenario), seed)
    own = OwnClasses.of(policy, user, mechanism=mechanism)
    check_start(scenario, own)
    try:
        page = Visualizer(pickle.dumps((scenario, packed(own))), int(height))
    except PoolUnusable as error:
        problem = f"Your classes use something that cannot be sent to the page's server ({error.__cause__})."
        raise RunError(problem) from None
    _running.append(page)
    if len(_running) > MOST_PAGES:
        _running.popleft().close()
    if block is None:
        block = not in_notebook()
    if block:
        print(f"{page} (Ctrl-C stops it).", flush=True)
        webbrowser.open(page.url)
        with suppress(KeyboardInterrupt):
            page._server.wait()
        page.close()
    return page
