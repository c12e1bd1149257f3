"""What a caller's code does with which names. It is read from the bytecode, since a prompt leaves no source."""

import dis
from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache, partial
from itertools import pairwise
from types import CodeType, FunctionType, MethodType
from typing import NamedTuple

_FILLING_METHODS = {"add", "append", "appendleft", "extend", "insert", "setdefault", "update"}


class Uses(NamedTuple):
    """The names that one function uses."""

    function: str
    read: set[str]  # attributes, and any text, since getattr and Mesa's `do` take names so
    assigned: set[str]  # as in self.name = {}
    filled: set[str]  # as in self.name[key] = 1, self.name.append(1) or self.name += [1]
    perhaps_filled: set[str]  # as in local = self.name, in a function that fills something


def written_in(own_class: type) -> dict[str, object]:
    """What the caller has written in this class and its bases, by name."""
    bases = [base for base in reversed(own_class.__mro__) if not _is_inherited(base)]
    return {name: value for base in bases for name, value in vars(base).items()}


def _is_inherited(base: type) -> bool:
    return base.__module__.partition(".")[0] in ("tvws_abm", "mesa", "abc", "builtins", "typing")


def uses_in(things: Iterable[object]) -> list[Uses]:
    """The uses in these methods and reporters, and in the functions of their modules that they call."""
    functions = [function for thing in things for function in _functions_in(thing)]
    uses = []
    for function in functions:  # the list grows on the way
        for code in _with_nested(function.__code__):
            uses.append(_uses(code, function.__name__))
            for name in code.co_names:
                called = function.__globals__.get(name)
                is_beside = isinstance(called, FunctionType) and called.__globals__ is function.__globals__
                if is_beside and called not in functions:
                    functions.extend(_functions_in(called))
    return uses


def _functions_in(thing: object) -> Iterator[FunctionType]:
    """The plain functions within a method, a property or a reporter. Anything else has none."""
    if isinstance(thing, FunctionType):
        yield thing
    if isinstance(thing, property):
        yield from _functions_in(thing.fget)
        yield from _functions_in(thing.fset)
    elif isinstance(thing, partial):
        for part in (thing.func, *thing.args):
            yield from _functions_in(part)
    elif isinstance(thing, cached_property):
        yield from _functions_in(thing.func)
    elif isinstance(thing, MethodType | classmethod | staticmethod):
        yield from _functions_in(thing.__func__)
    elif callable(thing) and hasattr(thing, "__wrapped__"):  # a decorated function
        yield from _functions_in(thing.__wrapped__)


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    """A function's code, and that of the lambdas and comprehensions in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)


@lru_cache(maxsize=1024)  # each run of a batch asks again
def _uses(code: CodeType, function: str) -> Uses:
    instructions = list(dis.get_instructions(code))
    # In `self.drawn[key] = 1`, the lookup of `drawn` and the storing both start at `self`. That ties them together.
    starts_of_filling = {_start(each) for each in instructions if _fills(each)}
    texts = {constant for constant in code.co_consts if isinstance(constant, str)}
    uses = Uses(function, read=texts, assigned=set(), filled=set(), perhaps_filled=set())
    for instruction, following in pairwise(instructions):
        name = instruction.argval
        is_filling = _start(instruction) in starts_of_filling
        if instruction.opname == "STORE_ATTR" and not is_filling:
            uses.assigned.add(name)
        elif _looks_up(instruction):
            uses.read.add(name)
            if is_filling:
                uses.filled.add(name)
            if starts_of_filling and following.opname.startswith("STORE_FAST"):
                uses.perhaps_filled.add(name)
    return uses


def _looks_up(instruction: dis.Instruction) -> bool:
    return instruction.opname in ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR")


def _fills(instruction: dis.Instruction) -> bool:
    if _looks_up(instruction):
        return instruction.argval in _FILLING_METHODS
    return instruction.opname == "STORE_SUBSCR" or instruction.argrepr in ("+=", "|=")


def _start(instruction: dis.Instruction) -> tuple[int | None, int | None]:
    """The line and the column at which the instruction's expression starts."""
    positions = instruction.positions or dis.Positions()
    return positions.lineno, positions.col_offset
