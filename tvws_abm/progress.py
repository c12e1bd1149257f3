"""How long work reports that it is advancing."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Timer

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
        with _bar(label) as report:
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
