"""Keeps the Play button of Mesa's visualizer from outrunning the redraw.

Play steps in a thread of its own, and asks for a redraw after each step. Usually that thread then draws, which sets its
pace. But if another thread is drawing, as after a click, Solara has that one start over and lets Play go on at once.
Play then asks again before each attempt is done, until Solara gives up with "Too many renders triggered".
"""

import sys
import time
from functools import partial
from typing import Any

_paced_tabs: set[str] = set()


def pace_play() -> None:
    """If Mesa's visualizer is taking this step, make its browser tab wait for each redraw from now on."""
    # Looked up and not imported, since importing Solara's server would take over a notebook's widgets.
    solara_tabs = sys.modules.get("solara.server.kernel_context")
    mesa_utils = sys.modules.get("mesa.visualization.utils")
    if not (solara_tabs and mesa_utils and solara_tabs.has_current_context()):
        return
    tab = solara_tabs.get_current_context()
    if tab.id in _paced_tabs:
        return
    _paced_tabs.add(tab.id)
    # Mesa asks for a redraw by increasing this counter. Subscribers are called in the thread that asks.
    unsubscribe = mesa_utils.update_counter.subscribe(lambda _: _wait_for_the_redraw(tab))
    tab.on_close(unsubscribe)
    tab.on_close(partial(_paced_tabs.discard, tab.id))


def _wait_for_the_redraw(tab: Any) -> None:
    """Return once no other thread is drawing this tab."""
    from reacton.core import get_render_context

    page = tab.app_object
    if page is None or get_render_context(required=False) is page:  # a thread that draws must not wait for itself
        return
    # The lock is only watched. Solara would leave any redraw to the thread that holds it.
    while page.thread_lock.locked():
        time.sleep(0.002)
