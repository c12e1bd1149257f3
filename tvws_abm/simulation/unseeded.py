"""Finding draws in a caller's classes that do not follow from the run's seed, by reading their code."""

import dis
from collections.abc import Callable, Iterator
from random import Random
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

GENERATORS = Random | np.random.Generator | np.random.RandomState


def unseeded_draws(cls: type, is_own_file: Callable[[str], bool]) -> Iterator[str]:
    """The shared or unseeded generators, as written, in a class and in the caller's functions that it names."""
    todo = [(name, member) for base in cls.__mro__ for name, member in vars(base).items()]
    seen = set()
    while todo:
        name, value = todo.pop()
        value = getattr(value, "fget", None) or getattr(value, "func", None) or getattr(value, "__wrapped__", value)
        if isinstance(value, GENERATORS) or isinstance(getattr(value, "__self__", None), GENERATORS):
            yield name
        elif isinstance(value, FunctionType) and value not in seen and is_own_file(value.__code__.co_filename):
            seen.add(value)
            todo += _globals_used(value.__code__, value.__globals__)


def _globals_used(code: CodeType, scope: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Each with its dotted name, such as `np.random.normal`. A generator that is made without a seed counts too."""
    name: str = ""
    value: Any = None
    for step in dis.get_instructions(code):
        if step.opname in ("LOAD_ATTR", "LOAD_METHOD") and isinstance(value, ModuleType):
            name, value = f"{name}.{step.argval}", getattr(value, step.argval, None)
        elif step.opname not in ("PUSH_NULL", "PRECALL"):
            makes_one = any(value is maker for maker in (Random, np.random.default_rng, np.random.RandomState))
            yield (f"{name}()", value()) if makes_one and step.opname == "CALL" else (name, value)
            name, value = (step.argval, scope.get(step.argval)) if step.opname == "LOAD_GLOBAL" else ("", None)
        if isinstance(step.argval, CodeType):
            yield from _globals_used(step.argval, scope)
