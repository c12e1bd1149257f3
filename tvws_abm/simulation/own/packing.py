"""Pickling a caller's own classes for another process, and loading them there."""

import io
import logging
import pickle
import sys
from collections.abc import Callable
from functools import cached_property, lru_cache
from os.path import isfile
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import cloudpickle

from tvws_abm.errors import RunError
from tvws_abm.simulation.own.classes import OwnClasses
from tvws_abm.simulation.own.failures import is_callers
from tvws_abm.simulation.own.flags import MODULE_PREFIX, module_at

log = logging.getLogger(__name__)

_CACHED_FUNCTION = type(lru_cache(print))


class PoolUnusable(RunError):
    """Workers cannot run this batch, though the calling process may be able to."""

    def __init__(self, cause: str, advice: str = "With --workers 1 the batch needs none.") -> None:
        super().__init__(cause, advice)
        self.cause = cause
        self.advice = advice

    def __str__(self) -> str:
        return f"{self.cause} {self.advice}"


class PackedClasses(NamedTuple):
    """`OwnClasses`, pickled for another process."""

    pickled: bytes
    by_name: bool = False  # whether the other process must import the classes itself
    files: tuple[Path, ...] = ()  # the files that flags have loaded, which no import would find


def packed(own: OwnClasses) -> PackedClasses:
    """Pickle a caller's classes for a worker.

    Their code is copied, with the functions and constants that they use ("by value"). If that fails, only their names
    are sent, with a warning, and the worker imports them. If that fails too, `PoolUnusable` is raised.
    """
    files = {name: vars(module).get("__file__") for name, module in _modules().items()}
    try:
        callers_modules = {name for name, file in files.items() if is_callers(file)}
        return PackedClasses(_pickled(own, by_value=callers_modules))
    except Exception as error:
        obstacle = error
    try:
        pickled = _pickled(own, by_value=set())
    except Exception as error:
        raise PoolUnusable(f"Your classes use something that cannot be sent to a worker ({error}).") from error
    log.warning("Your classes cannot be copied (%s), so other processes import them as their files now are.", obstacle)
    from_flags = tuple(Path(str(files[name])) for name in files if name.startswith(MODULE_PREFIX))
    return PackedClasses(pickled, by_name=True, files=from_flags)


def _modules() -> dict[str, ModuleType]:
    """The modules that are loaded, by name. Aliases are left out."""
    loaded = list(sys.modules.items())
    return {name: module for name, module in loaded if type(module) is ModuleType and module.__name__ == name}


def _pickled(own: OwnClasses, by_value: set[str]) -> bytes:
    """Pickle the classes, together with the code that they use from the modules in `by_value`."""

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, thing: Any) -> Any:
            """Send the caches of functools as empty ones, since they cannot be pickled by value."""
            if type(thing) is cached_property:
                return cached_property, (thing.func,), {"attrname": thing.attrname}
            if type(thing) is _CACHED_FUNCTION and thing.__module__ in {"__main__", *by_value}:
                return _cached, (thing.__wrapped__, thing.cache_parameters())
            return super().reducer_override(thing)

    modules = [sys.modules[name] for name in by_value - cloudpickle.list_registry_pickle_by_value()]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        stream = io.BytesIO()
        Pickler(stream).dump(own)
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    return stream.getvalue()


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    """Give a function a new, empty `lru_cache` as it is unpickled."""
    return lru_cache(**parameters)(function)


@lru_cache(maxsize=1)  # a worker gets the same classes with every chunk
def unpacked(classes: PackedClasses) -> OwnClasses:
    """Load packed classes in a worker."""
    try:
        for file in filter(isfile, classes.files):
            module_at(file)
        own: OwnClasses = pickle.loads(classes.pickled)
    except ModuleNotFoundError as error:
        if str(error.name).startswith(MODULE_PREFIX):
            files = " and ".join(map(str, classes.files))
            raise PoolUnusable(
                f"A worker lacks {files}.", "Put a copy at that path on each worker's machine."
            ) from None
        raise PoolUnusable(f"A worker lacks the module {error.name}.", "Install it wherever workers run.") from None
    except Exception as error:
        raise PoolUnusable(f"A worker cannot load your classes ({type(error).__name__}: {error}).") from None
    return own
