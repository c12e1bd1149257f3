"""Compiling the loop with Numba, and keeping its machine code from one program to the next.

Numba's own cache follows only the file of the compiled function, and not the named tuples that it takes. So each
version of the code gets a folder of its own. Any trouble with that folder costs only a compilation.
"""

import os
import shutil
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial, wraps
from pathlib import Path
from typing import Any
from uuid import uuid4

from platformdirs import user_cache_path

from tvws_abm.errors import RunError

try:
    import numba
except Exception as error:  # most often, NumPy is newer than this Numba allows
    raise RunError(
        f"This market is played in a compiled loop, but Numba cannot be loaded ({type(error).__name__}: {error}). "
        "Install it again: python -m pip install --upgrade --force-reinstall numba"
    ) from error

SOURCES = ("compiling.py", "loop.py", "playing.py")  # the files from which the machine code follows

# Without the GIL, a page's server goes on answering while offers are played. Inlining saves a fifth of the time.
compiled = partial(numba.njit, error_model="numpy", nogil=True, forceinline=True)
# For a function that makes no array. Counting the references to those that it is passed would take most of its time.
compiled_without_counting = partial(compiled, _nrt=False)


def compiled_and_cached(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `compiled`, for the function that Python calls. Its machine code includes all that it calls in turn.

    It is compiled or loaded at its first call, and all later calls must have arguments of the same types.
    """
    machine_code = None

    @wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal machine_code
        if machine_code is None:
            machine_code = _machine_code(function, tuple(map(numba.typeof, arguments)))
        return machine_code(*arguments)

    return call


def cache_folder() -> Path:
    """The folder for this code's machine code: under NUMBA_CACHE_DIR if that is set, or else in the user's cache."""
    sources = b"".join(Path(__file__).with_name(name).read_bytes() for name in SOURCES)
    checksum = zlib.crc32(sources + numba.__version__.encode())
    root = os.environ.get("NUMBA_CACHE_DIR") or user_cache_path("tvws-abm", appauthor=False)
    return Path(root, f"loop-{checksum:08x}")


def _machine_code(function: Callable[..., Any], signature: tuple[Any, ...]) -> Any:
    """Load the compiled function from its cache. If need be, compile it and store it there."""
    with suppress(Exception):  # a damaged file may raise anything
        return _through_the_cache(function, signature, cache_folder())
    return compiled([signature])(function)


def _through_the_cache(function: Callable[..., Any], signature: tuple[Any, ...], folder: Path) -> Any:
    # Numba's own probe must not fail: on Windows it would try two billion file names, and elsewhere other folders.
    folder.mkdir(parents=True, exist_ok=True)
    probe = folder / uuid4().hex
    probe.touch()
    probe.unlink()
    usual = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        return compiled([signature], cache=True)(function)
    except Exception:
        shutil.rmtree(folder)  # so that the next program can fill it anew
        raise
    finally:
        numba.config.CACHE_DIR = usual
