"""Warnings of slips in a caller's classes that would otherwise change a figure in silence."""

import logging
import random
from collections.abc import Iterable, Iterator
from difflib import get_close_matches
from functools import lru_cache
from types import FunctionType

import numpy as np

log = logging.getLogger(__name__)

_GENERATORS = random.Random | np.random.Generator | np.random.RandomState


def warn_of_slips(own_class: type, instance: object, methods: Iterable[str], generator: str) -> None:
    """Warn of a misspelled method, and of state that would carry over from one run to the next.

    `instance` is the one that each run copies, or None for users, whom the model makes. `methods` are those that the
    model calls, and `generator` is the name of the one that the class should draw from.
    """
    name = own_class.__name__
    held = getattr(instance, "__dict__", {})
    if any(isinstance(value, _GENERATORS) for value in held.values()):
        log.warning("%s holds a generator, so every run gets the same draws. Draw from %s instead.", name, generator)
    for written, meant in _misspelled(own_class, methods):
        log.warning("%s.%s() is never called. Did you mean %s()?", name, written, meant)
    for store in _stores_on(own_class):
        if store not in held:
            shared = "is made once for the class, so what one run stores there is seen by the next"
            log.warning("%s.%s %s. For draws and other state, make it in __init__().", name, store, shared)


def _written(own_class: type) -> dict[str, object]:
    """What the caller has written in this class and its bases, by name."""
    bases = [base for base in reversed(own_class.__mro__) if not _is_inherited(base)]
    return {name: value for base in bases for name, value in vars(base).items() if not name.startswith("__")}


def _is_inherited(base: type) -> bool:
    return base.__module__.partition(".")[0] in ("tvws_abm", "mesa", "abc", "builtins", "typing")


def _misspelled(own_class: type, methods: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Each method that nothing calls, and that is spelled nearly as one which the class does not override."""
    written = _written(own_class)
    functions = {name: value for name, value in written.items() if isinstance(value, FunctionType)}
    called = {name for function in functions.values() for name in function.__code__.co_names}
    methods = list(methods)
    not_overridden = [method for method in methods if method not in written]
    for name in functions:
        if name not in methods and name not in called:
            for meant in get_close_matches(name.lower(), not_overridden, 1, cutoff=0.8):
                yield name, meant


@lru_cache(maxsize=64)  # the first run fills them, and later runs need the warning most
def _stores_on(own_class: type) -> list[str]:
    """The names of the empty dicts, lists and sets on a class, which can only be there to be filled."""
    written = _written(own_class)
    return [name for name, value in written.items() if isinstance(value, dict | list | set) and not value]
