"""A caller's own classes and reporters: loading them, explaining their failures, and sending them to workers."""

import io
import logging
import os
import pickle
import random
import sys
import sysconfig
import traceback
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, lru_cache
from keyword import iskeyword
from os.path import isfile
from pathlib import Path
from site import getsitepackages, getusersitepackages
from types import FunctionType, ModuleType
from typing import Any, NamedTuple, get_args

import cloudpickle
import numpy as np

from tvws_abm.errors import InputError, RunError
from tvws_abm.scenario.loading import Scenario, refusal
from tvws_abm.scenario.markets import keys_beyond_the_paper
from tvws_abm.scenario.schema import RuleName, Spec
from tvws_abm.scenario.values import as_path
from tvws_abm.simulation.episodes.episode import EpisodeRow
from tvws_abm.simulation.mechanism import Mechanism, given_mechanism, overrides_a_rule
from tvws_abm.simulation.policies.interface import Policy, policy_name
from tvws_abm.simulation.population.rules import Mix, UserClasses, given_mix, mix_for, weights_by_name
from tvws_abm.text.words import key_name, shown

log = logging.getLogger(__name__)

SEEDED_DRAWS = "Draw from self.rng in a user, from view.rng in a policy, and from model.rng in a reporter."
_GENERATORS = random.Random | np.random.Generator | np.random.RandomState
_LIBRARIES = (sysconfig.get_path("stdlib"), *getsitepackages(), getusersitepackages(), str(Path(__file__).parents[2]))
# Those folders as path prefixes: each ends in a separator, and comes with and without its links resolved.
_NOT_THE_CALLERS = tuple(os.path.join(path, "") for folder in _LIBRARIES for path in (folder, os.path.realpath(folder)))
_CACHED_FUNCTION = type(lru_cache(print))
_MODULE_PREFIX = "_own_"  # begins the name of each module that a command-line flag has loaded
# Names that no reporter may have: columns that may stand beside its own, and columns that are always read back as text.
_RESERVED_NAMES = {*EpisodeRow._fields, *Spec.model_fields, "run", "design_row", "offer", "rule"}

Reporters = Mapping[str, Callable[[Any], Any]] | None  # functions of the model, by the name of their column


class Reporter(NamedTuple):
    name: str
    function: Callable[[Any], Any]


def given_reporters(reporters: Reporters) -> tuple[Reporter, ...]:
    """The argument `reporters=`, checked."""
    if reporters is None:
        return ()
    if not isinstance(reporters, Mapping):
        raise InputError("reporters: must be a dict of names and functions, such as {'share': lambda model: …}.")
    taken = set(_RESERVED_NAMES)
    for name, function in reporters.items():
        if not (isinstance(name, str) and name.isidentifier()) or name.startswith("_") or iskeyword(name):
            problem = "needs a name of letters, digits and _ that starts with a letter and is no keyword of Python"
            raise InputError(f"reporters: {shown(name)}: {problem}.")
        if key_name(name) in taken:
            raise InputError(f"reporters: {name}: is already the name of a column or a key; choose another.")
        if not callable(function):
            raise InputError(f"reporters: {name}: must be a function that takes the model, not {shown(function)}.")
        taken.add(key_name(name))
    return tuple(Reporter(*entry) for entry in reporters.items())


class OwnClasses(NamedTuple):
    """What a caller has given for a run: a policy, user classes, reporters and a mechanism."""

    policy: Policy | None = None
    users: Mix = ()
    reporters: tuple[Reporter, ...] = ()
    mechanism: Mechanism | None = None

    @classmethod
    def checked(
        cls, policy: Policy | None, user: UserClasses, reporters: Reporters, mechanism: Mechanism | None
    ) -> "OwnClasses":
        """Check the arguments `policy=`, `user=`, `reporters=` and `mechanism=`, and gather them."""
        policy_name(policy)  # refuses anything that is no Policy
        return cls(policy, given_mix(user), given_reporters(reporters), given_mechanism(mechanism))

    @classmethod
    def of(
        cls, policy: Policy | None, user: UserClasses, reporters: Reporters = None, mechanism: Mechanism | None = None
    ) -> "OwnClasses":
        """Like `checked`, but also warn of a generator that every run would copy, or a mechanism with no new rule."""
        own = cls.checked(policy, user, reporters, mechanism)
        for instance, remedy in ((policy, "view.rng"), (mechanism, "user.rng")):
            if any(isinstance(held, _GENERATORS) for held in getattr(instance, "__dict__", {}).values()):
                note = "%s holds a generator, so every run gets the same draws. Draw from %s instead."
                log.warning(note, type(instance).__name__, remedy)
        if own.mechanism is not None and not overrides_a_rule(own.mechanism):
            note = "%s overrides none of bandwidth(), price() and value(), so it has the paper's rules."
            log.warning(note, type(mechanism).__name__)
        return own

    def check_against(self, scenario: Scenario) -> None:
        """Refuse a rule or a policy that assumes the paper's market, if this market differs from it."""
        policy = None if self.policy is not None else scenario.spec.operator.policy
        departures = keys_beyond_the_paper(scenario)
        if self.mechanism is not None:
            departures.insert(0, f"the mechanism {type(self.mechanism).__name__}")
        if not departures:
            return
        departure = departures[0]
        if any(rule.name == "farsighted" and not rule.own for rule in mix_for(scenario, self.users)):
            problem = f"farsighted foresees the equilibria of the paper's market, so it cannot go with {departure}"
            if self.users:
                raise InputError(f"user: {problem}.")
            raise refusal(scenario, "users.rule", problem)
        if policy == "simulate" and self.mechanism is not None:
            problem = f"simulate plays offers under the paper's mechanism, so it cannot go with {departure}"
            raise refusal(scenario, "operator.policy", f"{problem}. Set it to optimize, and post the offer of `tune`")
        if policy == "learn":
            problem = f"learn takes its sales to come from the paper's market, so it cannot go with {departure}"
            raise refusal(scenario, "operator.policy", problem)

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the reporters' columns, which follow an episode's own fields."""
        return tuple(reporter.name for reporter in self.reporters)

    def has_users(self) -> bool:
        """Whether some users are of a caller's own class, and not of a built-in rule."""
        return any(rule.own for rule in self.users)

    def sees_the_model(self) -> bool:
        """Whether a caller's code can look at the model. User classes, reporters and mechanisms can; policies can't."""
        return self.has_users() or bool(self.reporters) or self.mechanism is not None

    def has_code(self) -> bool:
        return self.policy is not None or self.sees_the_model()

    def arguments(self) -> dict[str, Any]:
        """The arguments of `SpectrumMarket` that give these classes."""
        user = {rule.user_class: rule.weight for rule in self.users}
        return {
            "policy": self.policy,
            "user": user or None,
            "reporters": dict(self.reporters) or None,
            "mechanism": self.mechanism,
        }

    def names(self) -> dict[str, Any]:
        """The names of the classes and reporters, as a manifest stores them."""
        return {
            "policy": policy_name(self.policy),
            "user": weights_by_name(self.users),
            "reporters": list(self.columns) or None,
            "mechanism": type(self.mechanism).__name__ if self.mechanism is not None else None,
        }


def users_from_flags(texts: Sequence[str]) -> UserClasses:
    """The argument `user=`, from the texts of --user. Each is a rule's name or FILE.py:CLASS, with an optional =WEIGHT.

    Code is named only by flags, and never by a scenario.
    """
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
    """An instance of the class that --policy or --mechanism names, or None."""
    if text is None:
        return None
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
        return path, name, vars(_module_at(path))
    except Exception as error:
        raise InputError(f"{flag}: {path} cannot be loaded: {described(error)}") from error


def _module_at(path: Path) -> ModuleType:
    """Load a file as a module, only once, and add its folder to `sys.path`.

    The module is named after a checksum of its path, so that it cannot clash with a library.
    """
    absolute = path.resolve()
    name = f"{_MODULE_PREFIX}{zlib.crc32(bytes(absolute)):08x}"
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


def _is_callers(filename: object) -> bool:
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
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if _is_callers(frame.filename)]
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
        callers_modules = {name for name, file in files.items() if _is_callers(file)}
        return PackedClasses(_pickled(own, by_value=callers_modules))
    except Exception as error:
        obstacle = error
    try:
        pickled = _pickled(own, by_value=set())
    except Exception as error:
        raise PoolUnusable(f"Your classes use something that cannot be sent to a worker ({error}).") from error
    log.warning("Your classes cannot be copied (%s), so other processes import them as their files now are.", obstacle)
    from_flags = tuple(Path(str(files[name])) for name in files if name.startswith(_MODULE_PREFIX))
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
            _module_at(file)
        own: OwnClasses = pickle.loads(classes.pickled)
    except ModuleNotFoundError as error:
        if str(error.name).startswith(_MODULE_PREFIX):
            files = " and ".join(map(str, classes.files))
            raise PoolUnusable(
                f"A worker lacks {files}.", "Put a copy at that path on each worker's machine."
            ) from None
        raise PoolUnusable(f"A worker lacks the module {error.name}.", "Install it wherever workers run.") from None
    except Exception as error:
        raise PoolUnusable(f"A worker cannot load your classes ({type(error).__name__}: {error}).") from None
    return own
