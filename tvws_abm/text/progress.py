"""Progress reports for long work: a bar in a terminal or a notebook, or calls to a caller's function."""

import io
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Timer
from time import perf_counter
from typing import Any

from tvws_abm.errors import InputError

Progress = Callable[[float], None]  # called with the share done, from 0 to 1


def unwatched(share: float) -> None:
    """The default: report to nobody."""


def part_of(progress: Progress, start: float, end: float) -> Progress:
    """The progress of a part of the work, which takes the whole from `start` to `end`."""
    return lambda share: progress(start + share * (end - start))


class Pace:
    """The progress of work in phases of unknown length, as the share of its whole time that has passed."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._start = perf_counter()
        self._share = 0.0

    def phase(self, seconds_after: float) -> Progress:
        """The progress of a phase that begins now, and after which about so many seconds will be left."""
        start = perf_counter()

        def report(done: float) -> None:
            now = perf_counter()
            if done > 0 and now > start:
                left = (now - start) * (1 - done) / done + seconds_after
                self._share = max(self._share, (now - self._start) / (now - self._start + left))
            self._progress(self._share)

        return report


@contextmanager
def watching(progress: Progress | bool | None, label: str, counts: bool = True) -> Iterator[Progress]:
    """Turn the argument `progress=` into the function to call during one phase of the work.

    True gives a bar with this label, and False or None reports nothing. A caller's own function is passed the share
    done, except in a phase that only prepares the work (`counts` is False), where it is always passed 0.
    """
    if progress is True:
        with _bar(label) as report:
            yield report
    elif not progress:
        yield unwatched
    elif not callable(progress):
        raise InputError(f"progress: must be True, False or a function of the share done, not {progress!r}.")
    elif counts:
        yield progress
    else:
        yield lambda share: progress(0)


@contextmanager
def _bar(label: str) -> Iterator[Progress]:
    """A bar that appears only if the work takes more than a moment, and is erased afterwards."""
    from tqdm import tqdm

    options: dict[str, Any] = {
        "miniters": 0,  # redraw even while the share stands still
        "smoothing": 0,  # estimate the time left from the average pace
        "ncols": 70,  # with a fixed size, it also shows on a terminal whose size is unknown
        "nrows": 20,
    }
    layout = "{desc} {percentage:5.1f}% |{bar:20}| {remaining} left"
    if in_notebook():
        layout = '{desc} <progress value="{n:.4f}"></progress> {percentage:.0f}%, {remaining} left'
        options |= {"file": _CellOutput(), "ncols": None, "mininterval": 0.25}
    with tqdm(desc=label, total=1, bar_format=layout, delay=0.7, leave=False, **options) as bar:
        started = False

        def report(share: float) -> None:
            nonlocal started
            if not started:  # work that was done before a restart must not count toward the pace
                started = True
                bar.initial = share
                bar.n = share
            bar.update(min(max(share, bar.n), 1) - bar.n)  # never backward, and never past 100%

        appear = Timer(1, bar.update, [0])  # show the bar after a second, even if nothing has been reported yet
        appear.start()
        try:
            yield report
        finally:
            appear.cancel()
            appear.join()


def in_notebook() -> bool:
    if "IPython" not in sys.modules:
        return False
    return hasattr(sys.modules["IPython"].get_ipython(), "kernel")


class _CellOutput(io.TextIOBase):
    """Shows the last line that was written as HTML, in a notebook cell's output.

    The bar of `tqdm.auto` needs ipywidgets, and a saved notebook keeps it as it was first drawn, half done.
    """

    def __init__(self) -> None:
        from IPython.display import DisplayHandle

        self._handle = DisplayHandle()
        self._draw = self._handle.display

    def write(self, text: str) -> int:
        if text:
            self._draw({"text/html": text.strip(), "text/plain": re.sub("<.*> ", "", text.strip())}, raw=True)
            self._draw = self._handle.update
        return len(text)
