"""Refusing slips in a caller's classes that would otherwise change a figure in silence."""

import random
from collections import deque
from collections.abc import Sequence
from difflib import get_close_matches
from inspect import signature
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from tvws_abm.errors import InputError
from tvws_abm.simulation.mechanism import QUESTIONS, Mechanism, overrides_a_rule
from tvws_abm.simulation.own.uses import Uses, uses_in, written_in

_GENERATORS = random.Random | np.random.Generator | np.random.RandomState


class Role(NamedTuple):
    """What the model asks of one kind of class."""

    argument: str
    generator: str  # the one that the class should draw from
    called: tuple[str, ...]  # the methods that the model calls
    never_called: tuple[str, ...]  # inherited methods that it does not


POLICY = Role("policy", "view.rng", ("offer",), ())
USER = Role("user", "self.rng", ("utility", "wants_to_switch", "step"), ("advance",))
MECHANISM = Role("mechanism", "user.rng", QUESTIONS, ("choice", "neighbors", "position"))


class Given(NamedTuple):
    """One of a caller's classes."""

    role: Role
    own_class: type
    instance: object = None  # the one that each run copies. Users have none, since the model makes them

    @property
    def held(self) -> dict[str, Any]:
        return getattr(self.instance, "__dict__", {})

    def refusal(self, name: str, problem: str) -> InputError:
        return InputError(f"{self.role.argument}: {self.own_class.__name__}.{name} {problem}.")


def refuse_slips(classes: Sequence[Given], other_code: Sequence[object]) -> None:
    """Refuse a method that the model would never call, and state that all runs would share.

    `other_code` has the caller's other functions, such as reporters, which may use the classes' helpers.
    """
    if not classes:
        return
    methods = [method for given in classes for method in written_in(given.own_class).values()]
    uses = uses_in([*methods, *other_code])
    for given in classes:
        _refuse_idle_methods(given, uses)
        _refuse_stores(given, uses)
        _refuse_generators(given, uses)


def _refuse_idle_methods(given: Given, uses: Sequence[Uses]) -> None:
    """Refuse a method that nothing calls, if it seems to be meant for the model."""
    role = given.role
    written = written_in(given.own_class)
    not_overridden = [name for name in role.called if name not in written | given.held]
    changes_nothing = isinstance(given.instance, Mechanism) and not overrides_a_rule(given.instance)
    for name, method in written.items():
        if not isinstance(method, FunctionType) or name.startswith("_") or name in role.called:
            continue
        if any(name in each.read for each in uses if each.function != name):
            continue
        if_a_helper = f"If it is a helper, name it _{name}"
        for meant in get_close_matches(name.lower(), not_overridden, 1, cutoff=0.8):
            if _could_replace(method, getattr(given.own_class, meant)):
                raise given.refusal(f"{name}()", f"is never called. Did you mean {meant}()? {if_a_helper}")
        if name in role.never_called or changes_nothing:
            asked = ", ".join(f"{each}()" for each in role.called)
            raise given.refusal(f"{name}()", f"is never called: the model asks only {asked}. {if_a_helper}")


def _could_replace(method: FunctionType, meant: FunctionType) -> bool:
    """Whether a method takes as many arguments as the model would give it."""
    try:
        signature(method).bind(*signature(meant).parameters)
    except TypeError:
        return False
    return True


def _refuse_stores(given: Given, uses: Sequence[Uses]) -> None:
    """Refuse a dict, list or set on the class that the code fills, unless each instance gets its own."""
    for name, value in written_in(given.own_class).items():
        if not isinstance(value, dict | list | set | deque):
            continue
        is_filled = any(name in each.filled or (name in each.perhaps_filled and not value) for each in uses)
        is_replaced = name in given.held or any(name in each.assigned for each in uses)
        if is_filled and not is_replaced:
            problem = "is made once for the class, so what one run stores there would be seen by the next"
            raise given.refusal(name, f"{problem}. Make it in __init__(), as self.{name}")


def _refuse_generators(given: Given, uses: Sequence[Uses]) -> None:
    """Refuse a generator that is made before the run, and drawn from within it."""
    # The `__init__` of a policy or a mechanism is over before any run, while a user's is part of one.
    in_a_run = [each for each in uses if given.instance is None or each.function != "__init__"]
    for name, value in (written_in(given.own_class) | given.held).items():
        if not isinstance(value, _GENERATORS):
            continue
        if any(name in each.read for each in in_a_run) and not any(name in each.assigned for each in in_a_run):
            problem = "is a generator that all runs would share, whatever their seeds"
            raise given.refusal(name, f"{problem}. Remove it, and draw from {given.role.generator}")
