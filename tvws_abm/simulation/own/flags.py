"""Loading the classes and reporters that a command's flags name, as in --user mine.py:Loyal."""

import sys
import zlib
from collections.abc import Sequence
from os.path import isfile
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, get_args

from tvws_abm.errors import InputError
from tvws_abm.scenario.schema import RuleName
from tvws_abm.scenario.values import as_path
from tvws_abm.simulation.own.classes import NONE, Reporters
from tvws_abm.simulation.own.failures import described
from tvws_abm.simulation.rules import UserClasses
from tvws_abm.text.words import shown

MODULE_PREFIX = "_own_"  # begins the name of each module that a command-line flag has loaded


def users_from_flags(texts: Sequence[str]) -> UserClasses:
    """The argument `user=`, from the texts of --user. Each is a rule's name or FILE.py:CLASS, with an optional =WEIGHT.

    Code is named only by flags, and never by a scenario.
    """
    if list(texts) == [NONE]:
        return NONE
    mix: dict[Any, str] = {}
    for text in texts:
        from tvws_abm.simulation.users import SecondaryUser  # only here, since Mesa is slow to load

        entry = text
        weight = "1"
        if "=" in text.rpartition(":")[2]:  # an = before the colon is part of the path
            entry, weight = text.rsplit("=", 1)
        rule = entry
        if entry not in get_args(RuleName):
            rule = load_class("--user", entry, SecondaryUser)
        if rule in mix:
            raise InputError(f"--user: {entry}: is given twice; keep one.")
        mix[rule] = weight
    return mix or None


def instance_from_flag(flag: str, text: str | None, base: type) -> Any:
    """An instance of the class that --policy or --mechanism names. No flag gives None, and `none` stays as it is."""
    if text is None or text == NONE:
        return text
    own_class = load_class(flag, text, base)
    try:
        return own_class()
    except Exception as error:
        raise InputError(f"{flag}: {own_class.__name__}() cannot be made: {described(error)}.") from error


def reporters_from_flags(texts: Sequence[str]) -> Reporters:
    """The argument `reporters=`, from the texts of --reporter. Each column has its function's name."""
    reporters = {}
    for text in texts:
        path, name, contents = _named_file("--reporter", text, "FILE.py:FUNCTION, such as mine.py:rural_share")
        if not callable(contents.get(name)):
            functions = ", ".join(key for key, found in contents.items() if isinstance(found, FunctionType))
            raise InputError(f"--reporter: {path} has no function named {name}. It has {functions or 'none'}.")
        if name in reporters:
            raise InputError(f"--reporter: {name}: is given twice; keep one.")
        reporters[name] = contents[name]
    return reporters or None


def load_class(flag: str, text: str, base: type) -> Any:
    """Load the class that a flag's FILE.py:CLASS names. It must be a subclass of `base`, and not `base` itself."""
    path, name, contents = _named_file(flag, text, "FILE.py:CLASS, such as mine.py:Loyal")
    subclasses = [key for key, found in contents.items() if isinstance(found, type) and base in found.__mro__[1:]]
    if name not in subclasses:
        others = ", ".join(subclasses) or "none"
        raise InputError(f"{flag}: {path} has no subclass of tvws_abm.{base.__name__} named {name}. It has {others}.")
    return contents[name]


def _named_file(flag: str, text: str, form: str) -> tuple[Path, str, dict[str, Any]]:
    """Load the file of a flag's FILE.py:NAME. Returns its path, the name, and all that the file defines."""
    file, _, name = text.rpartition(":")
    if not file or not name.isidentifier():
        raise InputError(f"{flag}: must be {form}, not {shown(text)}.")
    path = as_path(flag, file)
    if not isfile(path):
        raise InputError(f"{flag}: there is no file {path}.")
    try:
        return path, name, vars(module_at(path))
    except Exception as error:
        raise InputError(f"{flag}: {path} cannot be loaded: {described(error)}") from error


def module_at(path: Path) -> ModuleType:
    """Load a file as a module, only once, and add its folder to `sys.path`.

    The module is named after a checksum of its path, so that it cannot clash with a library.
    """
    absolute = path.resolve()
    name = f"{MODULE_PREFIX}{zlib.crc32(bytes(absolute)):08x}"
    if name not in sys.modules:
        module = ModuleType(name)
        module.__file__ = str(absolute)
        sys.modules[name] = module
        sys.path.append(str(absolute.parent))  # so that it can import the modules beside it
        try:
            exec(compile(absolute.read_bytes(), str(path), "exec"), vars(module))
        except Exception:
            del sys.modules[name]
            raise
    return sys.modules[name]
