"""An agent-based simulator of "A Hybrid Pricing Framework for TV White Space Database".

The names in `__all__` are the public API. Everything else may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from tvws_abm.errors import InputError, RunError
    from tvws_abm.experiments.batches.batch import batch
    from tvws_abm.experiments.paper.reproduction import reproduce
    from tvws_abm.experiments.single import run
    from tvws_abm.experiments.solving import algorithm4, solve
    from tvws_abm.results.folder import read_results
    from tvws_abm.scenario.loading import Scenario, load_scenario
    from tvws_abm.simulation.policy import MarketView, Offer, Policy

__all__ = [
    "InputError",
    "MarketView",
    "Offer",
    "Policy",
    "RunError",
    "Scenario",
    "algorithm4",
    "batch",
    "load_scenario",
    "read_results",
    "reproduce",
    "run",
    "solve",
]

# Names load on first use, so that `--help` and batch workers do not wait for Mesa, pandas or Matplotlib.
_HOMES = {
    "errors": ("InputError", "RunError"),
    "experiments.batches.batch": ("batch",),
    "experiments.paper.reproduction": ("reproduce",),
    "experiments.single": ("run",),
    "experiments.solving": ("algorithm4", "solve"),
    "results.folder": ("read_results",),
    "scenario.loading": ("Scenario", "load_scenario"),
    "simulation.policy": ("MarketView", "Offer", "Policy"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"tvws_abm.{module}"), name)
    raise AttributeError(f"module 'tvws_abm' has no attribute {name!r}")


def __dir__() -> "list[str]":
    return [*__all__, "__version__"]
