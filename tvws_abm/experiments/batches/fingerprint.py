"""A record of the code and parameters behind a caller's classes, by which a folder knows them again."""

import dis
import hashlib
import pickle
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property, partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from tvws_abm.simulation.own import OwnClasses, is_own_file

_BOOKKEEPING = ("_abc_impl", "_datasets")  # what ABC and Mesa put into a class


def _digest(text: str | bytes) -> str:
    return hashlib.sha256(text.encode(errors="replace") if isinstance(text, str) else text).hexdigest()[:16]


def _is_own(module: ModuleType | None) -> bool:
    """A notebook's or a prompt's module has no file, and neither has one that is built into Python."""
    file, name = getattr(module, "__file__", None), getattr(module, "__name__", "")
    return is_own_file(file) if file else name.partition(".")[0] not in sys.stdlib_module_names


def _instructions(code: CodeType) -> Iterator[tuple[str, Any]]:
    """What the code does, nested functions included. Comments, docstrings and line numbers play no part."""
    for step in dis.get_instructions(code):
        if isinstance(step.argval, CodeType):
            yield from _instructions(step.argval)
        elif step.opname != "NOP":
            yield step.opname, step.argval


class Fingerprint:
    """Walks from the classes through their methods to the functions, constants and objects that these use.

    `parts` has an entry for each named thing, such as {"policy.fee": "50", "Fee.offer": "3f1c…"}. Numbers stand as
    they are, so that a message can quote them, and all else as a hash. Libraries count by name alone.
    """

    def __init__(self, own: OwnClasses) -> None:
        self.parts: dict[str, str] = {}
        self.modules: set[ModuleType] = set()  # the caller's own that were met
        self._seen: dict[int, Any] = {}
        if own.policy is not None:
            self._note_all("policy.", _attributes(own.policy))
            self._note("policy", type(own.policy))
        for rule in own.users:
            self._note(f"user {rule.name}", rule.own)

    def _note(self, name: str, value: Any) -> None:
        text = self._text(value)
        text = text if isinstance(value, int | float | None) else _digest(text)
        while self.parts.setdefault(name, text) != text:  # two things of one name
            name += "'"

    def _note_all(self, prefix: str, values: Mapping[str, Any]) -> None:
        for name, value in values.items():
            self._note(prefix + name, value)

    def _first_visit(self, value: Any) -> bool:
        if id(value) in self._seen:
            return False
        self._seen[id(value)] = value
        return True

    def _is_own(self, value: Any) -> bool:
        module = value if isinstance(value, ModuleType) else sys.modules.get(value.__module__)
        if _is_own(module) and module:
            self.modules.add(module)
        return _is_own(module)

    def _text(self, value: Any) -> str:
        if isinstance(value, int | float | str | bytes | complex | range | None):
            return repr(value)
        if isinstance(value, ModuleType):
            return "a module" if self._is_own(value) else value.__name__
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, FunctionType) and self._is_own(value):
            return self._function(value)
        if inner := _wrapped(value):
            return self._text(inner)
        if isinstance(value, list | tuple | set | frozenset | dict) or self._is_own(type(value)):
            return self._contents(value)
        try:
            return _digest(value.to_csv() if hasattr(value, "to_csv") else pickle.dumps(value, 4))
        except Exception:  # an open file or a lock has no value to record
            return type(value).__name__

    def _contents(self, value: Any) -> str:
        if not self._first_visit(value):
            return "itself"
        if isinstance(value, set | frozenset):
            texts = sorted(map(self._text, value))
        elif isinstance(value, list | tuple | dict):
            texts = list(map(self._text, value.items() if isinstance(value, dict) else value))
        else:
            texts = [self._text(type(value)), self._text(_attributes(value))]
        del self._seen[id(value)]
        return f"({', '.join(texts)})"

    def _class(self, cls: type) -> str:
        if self._is_own(cls) and self._first_visit(cls):
            members = {
                name: member
                for name, member in vars(cls).items()
                if name not in _BOOKKEEPING and (not name.startswith("__") or isinstance(member, FunctionType))
            }
            self._note_all(f"{cls.__name__}.", members | {"bases": cls.__bases__})
        return cls.__name__

    def _function(self, function: FunctionType) -> str:
        if not self._first_visit(function):
            return function.__name__
        steps = list(_instructions(function.__code__))
        words = list(dict.fromkeys(argument for _, argument in steps if isinstance(argument, str)))
        used = {
            name: function.__globals__[name]
            for op, name in steps
            if op == "LOAD_GLOBAL" and name in function.__globals__
        }
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # a variable that has no value yet
                used[name] = cell.cell_contents
        imported = [sys.modules[name] for op, name in steps if op == "IMPORT_NAME" and name in sys.modules]
        for module in (*used.values(), *imported):
            if isinstance(module, ModuleType) and self._is_own(module):
                self._note_all("", {word: vars(module)[word] for word in words if word in vars(module)})
        self._note_all("", used)
        return self._text([steps, function.__defaults__, function.__kwdefaults__])


def _attributes(value: Any) -> dict[str, Any]:
    slots = (name for cls in type(value).__mro__ for name in vars(cls).get("__slots__", ()))
    return getattr(value, "__dict__", {}) | {name: getattr(value, name) for name in slots if hasattr(value, name)}


def _wrapped(value: Any) -> Any:
    """What a property, a method or a decorator holds."""
    if isinstance(value, property):
        return value.fget, value.fset
    if isinstance(value, cached_property | partial):
        return value.func, getattr(value, "args", ()), getattr(value, "keywords", {})
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    return getattr(value, "__wrapped__", None) if callable(value) or isinstance(value, classmethod) else None
