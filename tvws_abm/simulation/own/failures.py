"""Explaining what has gone wrong in a caller's own code: its errors, and draws that no seed repeats."""

import logging
import os
import pickle
import random
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from site import getsitepackages, getusersitepackages

import numpy as np

from tvws_abm.errors import InputError, RunError
from tvws_abm.simulation.own.classes import OwnClasses

log = logging.getLogger(__name__)

SEEDED_DRAWS = "Draw from self.rng in a user, from view.rng in a policy, and from model.rng in a reporter."
_LIBRARIES = (sysconfig.get_path("stdlib"), *getsitepackages(), getusersitepackages(), str(Path(__file__).parents[2]))
# Those folders as path prefixes: each ends in a separator, and comes with and without its links resolved.
_NOT_THE_CALLERS = tuple(os.path.join(path, "") for folder in _LIBRARIES for path in (folder, os.path.realpath(folder)))


def is_callers(filename: object) -> bool:
    """Whether code is the caller's, and not this package's or an installed library's."""
    if not isinstance(filename, str) or filename.startswith("<frozen"):
        return False
    if filename.startswith("<"):  # code that was typed at a prompt has a name such as <stdin>
        return True
    # Python may be reached through a link, as Homebrew's is.
    paths = (filename, os.path.realpath(filename))
    return not any(path.startswith(_NOT_THE_CALLERS) for path in paths)


def described(error: BaseException) -> str:
    """An error in words, with the last line of the caller's code in its traceback."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if is_callers(frame.filename)]
    what = f"{type(error).__name__}: {error}"
    if not frames:
        return what
    last = frames[-1]
    return f"{last.filename}, line {last.lineno}, in {last.name}: {what}"


@contextmanager
def failures_explained(own: OwnClasses) -> Iterator[None]:
    """If anything in `own` is set, turn an unexpected exception into a `RunError`, with the original as its cause."""
    try:
        yield
    except Exception as error:
        if not any(own) or isinstance(error, InputError | RunError | MemoryError):
            raise
        raise RunError(f"The run failed: {described(error)}") from error


@contextmanager
def shared_draws_noted(own: OwnClasses) -> Iterator[None]:
    """Warn if a caller's classes draw from the global generator of `random` or of NumPy."""

    def states() -> dict[str, bytes]:
        return {"random": pickle.dumps(random.getstate()), "np.random": pickle.dumps(np.random.get_state(legacy=False))}

    before = states()
    yield
    if not own.has_code():
        return
    moved = [name for name, state in states().items() if state != before[name]]
    if moved:
        note = "Your classes draw from %s, so a seed does not repeat this run. %s"
        log.warning(note, " and ".join(moved), SEEDED_DRAWS)
