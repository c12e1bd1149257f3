"""A caller's own policy and user classes: checking them, loading them from a file, and reporting their errors."""

import logging
import pickle
import sys
import sysconfig
import traceback
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from os.path import isfile
from pathlib import Path
from site import getsitepackages, getusersitepackages
from types import ModuleType
from typing import Any, NamedTuple

import cloudpickle

from tvws_abm.errors import InputError, RunError
from tvws_abm.scenario.values import as_path
from tvws_abm.simulation.policies.interface import Policy, policy_name
from tvws_abm.simulation.rules import Mix, UserClasses, given_mix, weights_by_name
from tvws_abm.simulation.unseeded import GENERATORS, unseeded_draws
from tvws_abm.text.words import shown

log = logging.getLogger(__name__)


_LIBRARIES = (sysconfig.get_path("stdlib"), *getsitepackages(), getusersitepackages(), str(Path(__file__).parents[1]))


class OwnClasses(NamedTuple):
    policy: Policy | None = None
    users: Mix = ()

    @classmethod
    def of(cls, policy: Policy | None, user: UserClasses) -> "OwnClasses":
        """The arguments `policy=` and `user=`, checked."""
        name = policy_name(policy)
        if any(isinstance(held, GENERATORS) for held in getattr(policy, "__dict__", {}).values()):
            log.warning("%s holds a generator, so every run gets the same draws. Draw from view.rng instead.", name)
        mix = given_mix(user)
        seeded = {rule.own: "self.rng" for rule in mix if rule.own} | ({type(policy): "view.rng"} if name else {})
        for own, instead in seeded.items():
            if source := next(unseeded_draws(own, is_own_file), None):
                problem = "%s draws from %s, so a seed does not repeat its runs. Draw from %s instead."
                log.warning(problem, own.__name__, source, instead)
        return cls(policy, mix)

    def arguments(self) -> dict[str, Any]:
        """`of` in reverse."""
        return {"policy": self.policy, "user": {rule.user_class: rule.weight for rule in self.users} or None}

    def names(self) -> dict[str, Any]:
        """What a manifest calls them."""
        return {"policy": policy_name(self.policy), "user": weights_by_name(self.users)}


def is_own_file(filename: str) -> bool:
    """Whether code is the caller's, and not this package's or an installed library's."""
    return not filename.startswith("<frozen") and not any(Path(filename).is_relative_to(home) for home in _LIBRARIES)


def described(error: BaseException) -> str:
    """An error, with the last line of the caller's code that it came through."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if is_own_file(frame.filename)]
    where = f"{frames[-1].filename}, line {frames[-1].lineno}, in {frames[-1].name}: " if frames else ""
    return f"{where}{type(error).__name__}: {error}"


@contextmanager
def failures_explained(own: OwnClasses) -> Iterator[None]:
    """What a caller's classes raise becomes a `RunError`, with the original as its cause."""
    try:
        yield
    except Exception as error:
        if not any(own) or isinstance(error, InputError | RunError | MemoryError):
            raise
        raise RunError(f"The run failed: {described(error)}") from error


def load_class(flag: str, text: str, base: type) -> Any:
    """The class that FILE.py:CLASS names. Only a flag leads here: a scenario never names code to run."""
    file, _, name = text.rpartition(":")
    if not file or not name.isidentifier():
        raise InputError(f"{flag}: must be FILE.py:CLASS, such as mine.py:Loyal, not {shown(text)}.")
    path = as_path(flag, file)
    if not isfile(path):
        raise InputError(f"{flag}: there is no file {path}.")
    contents = vars(_module_at(flag, path))
    fitting = [key for key, found in contents.items() if isinstance(found, type) and base in found.__mro__[1:]]
    if name not in fitting:
        there = f"It has {', '.join(fitting)}" if fitting else "It has none"
        raise InputError(f"{flag}: {path} has no subclass of tvws_abm.{base.__name__} named {name}. {there}.")
    return contents[name]


def _module_at(flag: str, path: Path) -> Any:
    """The file as a module, run once. Its name cannot clash with a library's, whatever the file is called."""
    whole = path.resolve()
    name = f"_own_{zlib.crc32(bytes(whole)):08x}"
    if name not in sys.modules:
        sys.modules[name] = module = ModuleType(name)
        module.__file__ = str(whole)
        sys.path.append(str(whole.parent))  # for the modules beside it
        try:
            exec(compile(whole.read_bytes(), str(path), "exec"), vars(module))
        except Exception as error:
            del sys.modules[name]
            raise InputError(f"{flag}: {path} cannot be loaded: {described(error)}") from error
    return sys.modules[name]


class PoolUnusable(RunError):
    """Workers cannot do this batch, though the calling process may."""

    def __init__(self, cause: str, advice: str = "With --workers 1 the batch needs none.") -> None:
        super().__init__(cause, advice)
        self.cause, self.advice = cause, advice

    def __str__(self) -> str:
        return f"{self.cause} {self.advice}"


class Parcel(NamedTuple):
    pickled: bytes
    parts: tuple[tuple[str, str], ...] | None  # their fingerprint, if the worker has to import them


def packed(own: OwnClasses) -> Parcel:
    """By value, with the helpers and constants that they use. If one of those cannot travel, by name."""
    from tvws_abm.experiments.batches.fingerprint import Fingerprint

    fingerprint, before = Fingerprint(own), cloudpickle.list_registry_pickle_by_value()
    modules = [module for module in fingerprint.modules if module.__name__ not in before]
    try:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        return Parcel(cloudpickle.dumps(own), None)
    except Exception:
        pass
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    try:
        return Parcel(cloudpickle.dumps(own), tuple(fingerprint.parts.items()))
    except Exception as error:
        raise PoolUnusable(f"Your classes use something that cannot be sent to a worker ({error}).") from error


@lru_cache(maxsize=1)  # a worker gets the same parcel with every chunk
def unpacked(parcel: Parcel) -> OwnClasses:
    from tvws_abm.experiments.batches.fingerprint import Fingerprint

    try:
        own: OwnClasses = pickle.loads(parcel.pickled)
    except ModuleNotFoundError as error:
        raise PoolUnusable(f"A worker lacks the module {error.name}.", "Install it wherever workers run.") from None
    except Exception as error:
        raise PoolUnusable(f"A worker cannot load your classes ({type(error).__name__}: {error}).") from None
    if parcel.parts and (differing := dict(set(parcel.parts) ^ Fingerprint(own).parts.items())):
        raise PoolUnusable(f"A worker's copy of your classes is not the same ({', '.join(sorted(differing)[:5])}).")
    return own
