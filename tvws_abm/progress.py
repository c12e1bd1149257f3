"""How long work reports that it is advancing."""

from collections.abc import Callable

Progress = Callable[[float], None]  # called with the share done, from 0 to 1


def unwatched(share: float) -> None:
    """The default: report to nobody."""
