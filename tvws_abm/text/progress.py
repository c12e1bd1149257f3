"""How long work reports that it is advancing."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Timer
from time import monotonic

from tvws_abm.errors import InputError

Progress = Callable[[float], None]  # called with the share done, from 0 to 1


def unwatched(share: float) -> None:
    """The default: report to nobody."""


@contextmanager
def watching(progress: Progress | bool | None, label: str, counts: bool = True) -> Iterator[Progress]:
    """What to call during one phase of the work, for the argument `progress=`.

    A caller's function hears of a phase that only prepares (`counts` is False) as a share of 0.
    """
    if progress is True:
        with (_notebook_bar if in_notebook() else _bar)(label) as report:
            yield report
    elif not progress:
        yield unwatched
    elif callable(progress):
        yield progress if counts else lambda share: progress(0)
    else:
        raise InputError(f"progress: must be True, False or a function of the share done, not {progress!r}.")


@contextmanager
def _bar(label: str) -> Iterator[Progress]:
    """A bar that appears only if the work takes more than a moment, and goes afterwards."""
    from tqdm import tqdm

    layout = "{desc} {percentage:5.1f}% |{bar:20}| {remaining} left"
    # It redraws also while the share stands still, judges by the whole pace, and shows on a terminal of unknown size.
    options = {"miniters": 0, "smoothing": 0, "ncols": 70, "nrows": 20}
    with tqdm(desc=label, total=1, bar_format=layout, delay=0.7, leave=False, **options) as bar:
        started = False

        def report(share: float) -> None:
            nonlocal started
            if not started:  # work that was done before a restart must not count toward the pace
                started, bar.initial, bar.n = True, share, share
            bar.update(min(max(share, bar.n), 1) - bar.n)

        appear = Timer(1, bar.update, [0])  # even if the first report is long in coming
        appear.start()
        try:
            yield report
        finally:
            appear.cancel()
            appear.join()


def in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


@contextmanager
def _notebook_bar(label: str) -> Iterator[Progress]:
    """The same as plain HTML in the cell's output, which needs no widgets."""
    from IPython.display import DisplayHandle
    from tqdm import tqdm

    handle, shown, start, due = DisplayHandle(), False, (0.0, -1.0), monotonic() + 0.7

    def report(share: float) -> None:
        nonlocal shown, start, due
        start = (monotonic(), share) if start[1] < 0 else start
        if monotonic() > due:
            gone, done = monotonic() - start[0], share - start[1]
            left = tqdm.format_interval(gone / done * (1 - share)) if done > 0 else "?"
            bar = f'{label} <progress value="{share:.4f}"></progress> {share:.0%}, {left} left'
            (handle.update if shown else handle.display)(
                {"text/html": bar, "text/plain": f"{label} {share:.0%}"}, raw=True
            )
            shown, due = True, monotonic() + 0.25

    try:
        yield report
    finally:
        if shown:
            handle.update({"text/html": "", "text/plain": ""}, raw=True)
