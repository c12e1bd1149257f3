"""Keeps the Play button of Mesa's visualizer in order. Play steps in a thread of its own, which has three faults.

- It sleeps between two steps, and takes the second even after a Reset, on the new model.
- It goes on after Ctrl-C, and so keeps the server's process alive.
- It asks for a redraw after each step. If another thread is drawing, as after a click, Solara has that one start over
  and lets Play go on. Play then asks again and again, until Solara gives up with "Too many renders triggered".
"""

import sys
import threading
import time
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import mesa

_paced_tabs: set[str] = set()
# For a model, the threads that browser tabs had started before it was made.
_earlier_threads: WeakKeyDictionary[mesa.Model, set[threading.Thread]] = WeakKeyDictionary()


def _tab_of(thread: threading.Thread) -> Any:
    """The browser tab that started this thread, as it does for Play. None for any other thread."""
    return getattr(thread, "current_context", None)  # which Solara's server sets


def note_earlier_play(model: mesa.Model) -> None:
    """Note any Play that runs as this model is made. It was started for another model."""
    others = set(threading.enumerate()) - {threading.current_thread()}
    if earlier := set(filter(_tab_of, others)):
        _earlier_threads[model] = earlier


def pace_play(model: mesa.Model) -> None:
    """If Play asks for this step, end it if it should have stopped, and otherwise make it wait for each redraw."""
    thread = threading.current_thread()
    tab = _tab_of(thread)
    if tab is None or "mesa.visualization" not in sys.modules:
        return
    from mesa.visualization.utils import update_counter
    from solara.util import CancelledError

    if thread in _earlier_threads.get(model, ()) or not threading.main_thread().is_alive():
        raise CancelledError  # on which Solara ends a thread quietly
    if tab.id in _paced_tabs:
        return
    _paced_tabs.add(tab.id)
    # Mesa asks for a redraw by increasing this counter. Subscribers are called in the thread that asks.
    unsubscribe = update_counter.subscribe(lambda _: _wait_for_the_redraw(tab))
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
