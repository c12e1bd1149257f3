"""An agent-based simulator of "A Hybrid Pricing Framework for TV White Space Database".

A database operator sells TV spectrum by registration and by query plans. Secondary users switch between the two until
nobody wants to, and the operator then reprices.

    >>> import tvws_abm as tv
    >>> result = tv.run("distr4")  # simulate a shipped scenario
    >>> result.episodes["fee"].tolist()
    [200.0, 238.0, 238.0]

`solve` gives the paper's prices, `tune` searches for better ones, and `compare` judges yours. `batch` and `sensitivity`
run studies, and `visualize` shows the market step by step. Subclass `SecondaryUser` or `Policy` to change the agents,
and `Mechanism` to change the market. `SpectrumMarket` is the Mesa model, and `make_panel_component` shows it in Mesa's
own visualizer. Each has its own `help`.

The names in `__all__` are the public API. Everything else may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.5.0"

if TYPE_CHECKING:
    from tvws_abm.errors import InputError, RunError
    from tvws_abm.results.reading import read_results
    from tvws_abm.scenario.loading import Scenario, load_scenario
    from tvws_abm.simulation.mechanism import Mechanism
    from tvws_abm.simulation.model import SpectrumMarket
    from tvws_abm.simulation.operator import DatabaseOperator
    from tvws_abm.simulation.policies.interface import MarketView, Offer, Policy
    from tvws_abm.simulation.users import SecondaryUser
    from tvws_abm.studies.batch.batch import batch
    from tvws_abm.studies.paper.reproduction import reproduce
    from tvws_abm.studies.run import run
    from tvws_abm.studies.sensitivity.sensitivity import sensitivity
    from tvws_abm.studies.solve.solve import algorithm4, solve
    from tvws_abm.studies.tune.compare import compare
    from tvws_abm.studies.tune.tune import tune
    from tvws_abm.theory.market import Scheme
    from tvws_abm.viz.panels import make_panel_component
    from tvws_abm.viz.server import visualize

__all__ = [
    "DatabaseOperator",
    "InputError",
    "MarketView",
    "Mechanism",
    "Offer",
    "Policy",
    "RunError",
    "Scenario",
    "Scheme",
    "SecondaryUser",
    "SpectrumMarket",
    "algorithm4",
    "batch",
    "compare",
    "load_scenario",
    "make_panel_component",
    "read_results",
    "reproduce",
    "run",
    "sensitivity",
    "solve",
    "tune",
    "visualize",
]

# Names load on first use, so that `--help` and batch workers do not wait for Mesa, pandas or Matplotlib.
_HOMES = {
    "errors": ("InputError", "RunError"),
    "studies.batch.batch": ("batch",),
    "studies.paper.reproduction": ("reproduce",),
    "studies.sensitivity.sensitivity": ("sensitivity",),
    "studies.run": ("run",),
    "studies.solve.solve": ("algorithm4", "solve"),
    "studies.tune.compare": ("compare",),
    "studies.tune.tune": ("tune",),
    "results.reading": ("read_results",),
    "scenario.loading": ("Scenario", "load_scenario"),
    "simulation.mechanism": ("Mechanism",),
    "simulation.model": ("SpectrumMarket",),
    "simulation.operator": ("DatabaseOperator",),
    "simulation.policies.interface": ("MarketView", "Offer", "Policy"),
    "simulation.users": ("SecondaryUser",),
    "theory.market": ("Scheme",),
    "viz.panels": ("make_panel_component",),
    "viz.server": ("visualize",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"tvws_abm.{module}"), name)
    raise AttributeError(f"module 'tvws_abm' has no attribute {name!r}")


def __dir__() -> "list[str]":
    return [*__all__, "__version__"]
