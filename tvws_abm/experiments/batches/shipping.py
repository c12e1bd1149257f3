"""Getting a caller's own classes into another process, unchanged."""

import pickle
from functools import lru_cache
from typing import NamedTuple

import cloudpickle

from tvws_abm.errors import RunError
from tvws_abm.experiments.batches.fingerprint import Fingerprint
from tvws_abm.simulation.own import OwnClasses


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
    try:
        own: OwnClasses = pickle.loads(parcel.pickled)
    except ModuleNotFoundError as error:
        raise PoolUnusable(f"A worker lacks the module {error.name}.", "Install it wherever workers run.") from None
    except Exception as error:
        raise PoolUnusable(f"A worker cannot load your classes ({type(error).__name__}: {error}).") from None
    if parcel.parts and (differing := dict(set(parcel.parts) ^ Fingerprint(own).parts.items())):
        raise PoolUnusable(f"A worker's copy of your classes is not the same ({', '.join(sorted(differing)[:5])}).")
    return own
