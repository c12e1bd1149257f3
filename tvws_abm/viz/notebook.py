"""`visualize`: the page from Python. It has a process of its own, since Solara would take over a kernel's widgets."""

import os
import pickle
import subprocess
import sys
import webbrowser
from collections import deque
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile
from threading import Thread

from tvws_abm.errors import RunError
from tvws_abm.scenario.loading import ScenarioLike, load_scenario, with_seed
from tvws_abm.simulation.own import OwnClasses, PoolUnusable, packed, unpacked
from tvws_abm.simulation.policies.interface import Policy
from tvws_abm.simulation.rules import UserClasses
from tvws_abm.text.progress import in_notebook
from tvws_abm.viz.server import check_start, serve

MOST_PAGES = 5  # running a cell again and again must not fill the machine with servers


class Visualizer:
    """A running page. It ends with `close()`, or with the Python that started it."""

    def __init__(self, payload: bytes, height: int) -> None:
        self._height, package = height, str(Path(__file__).parents[2])
        with TemporaryFile() as errors:
            self._server = subprocess.Popen(
                [
                    sys.executable,
                    "-c",
                    f"import sys; sys.path[:] = {[*sys.path, package]!r}; import {__name__} as m; m.child()",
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
            if not getattr(self, "url", ""):
                self.close()
                errors.seek(0)
                said = errors.read().decode(errors="replace").strip().rpartition("\n")[2]
                raise RunError(f"The visualizer did not start. {said}")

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
    """The server's process. It reads what to show, prints its address, and ends when its parent closes the pipe."""
    scenario, parcel = pickle.load(sys.stdin.buffer)

    def watch() -> None:
        while os.read(0, 1):
            pass
        os._exit(0)

    def ready(url: str) -> None:
        print(url, file=address, flush=True)

    address = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # whatever a caller's classes print must not pass for the address
    Thread(target=watch, daemon=True).start()
    serve(scenario, unpacked(parcel), 0, open_browser=False, ready=ready)


def visualize(
    scenario: ScenarioLike = "distr4",
    *,
    user: UserClasses = None,
    policy: Policy | None = None,
    seed: int | None = None,
    height: int = 760,
    block: bool | None = None,
) -> Visualizer:
    """Show the page: in a notebook's cell, or else in the browser. It needs the `viz` extra.

    Args:
        scenario: a shipped name, a path, a dict or a `Scenario`.
        user, policy, seed: as in `run`. Classes may be defined in the notebook.
        height: of the frame in a notebook, in pixels.
        block: whether to open a browser and wait for Ctrl-C. Default: only outside a notebook.

    Returns:
        The running page, with its `url` and `close()`. Let it be a cell's last line to see it there.

    Example:
        >>> tv.visualize("crowded", seed=3)  # doctest: +SKIP
    """
    scenario, own = with_seed(load_scenario(scenario), seed), OwnClasses.of(policy, user)
    check_start(scenario, own)
    try:
        page = Visualizer(pickle.dumps((scenario, packed(own))), int(height))
    except PoolUnusable as error:
        raise RunError(error.cause.replace("a worker", "the page's server")) from None
    _running.append(page)
    if len(_running) > MOST_PAGES:
        _running.popleft().close()
    if not in_notebook() if block is None else block:
        print(f"{page} (Ctrl-C stops it).", flush=True)
        webbrowser.open(page.url)
        with suppress(KeyboardInterrupt):
            page._server.wait()
        page.close()
    return page
