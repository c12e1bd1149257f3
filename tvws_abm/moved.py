"""The former names of classes that a pickled scenario or result of an earlier release refers to."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

# Each former name, and where that thing is now. Both are within tvws_abm.
MOVED = {
    "scenario.attributes._CheckedTable": "scenario.attributes.CheckedTable",
    "scenario.loading.Setting": "results.market.StudySetting",
    "scenario.places._CheckedTable": "scenario.attributes.CheckedTable",
    "simulation.episode.EpisodeRow": "simulation.episodes.episode.EpisodeRow",
    "simulation.neighbors.Neighborhood": "simulation.population.neighbors.Neighborhood",
    "simulation.offers.playing.Market": "moved.Discarded",
    "simulation.offers.playing.Rules": "moved.Discarded",
    "simulation.offers.playing.Run": "moved.Discarded",
    "simulation.places.Places": "simulation.population.places.Places",
    "simulation.population.Population": "simulation.population.population.Population",
    "simulation.reporters._row": "simulation.own.reporters._row",
}


class Discarded:
    """Stands in for the arrays that an operator kept of its last plays. Nothing reads them once a run has ended."""

    def __new__(cls, *_: object) -> "Discarded":
        return super().__new__(cls)


def former_names(module: str) -> Any:
    """A `__getattr__` for this module, which finds what has moved out of it or has been renamed."""

    def find(name: str) -> Any:
        now = MOVED.get(f"{module}.{name}".removeprefix("tvws_abm."))
        if now is None:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, _, name = now.rpartition(".")
        return getattr(import_module(f"tvws_abm.{home}"), name)

    return find


def stand_in_for(*modules: str) -> None:
    """Let pickle import these modules, which are gone. They hold nothing but their former names."""
    for module in modules:
        sys.modules[module] = ModuleType(module)
        vars(sys.modules[module])["__getattr__"] = former_names(module)
