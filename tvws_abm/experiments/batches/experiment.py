"""What a batch is to run: its combinations, all checked beforehand, and each run's seed."""

import hashlib
import json
from collections.abc import Sequence
from itertools import product
from math import prod
from typing import Any, NamedTuple

from tvws_abm.errors import InputError
from tvws_abm.progress import Progress
from tvws_abm.results.cells import inert, printable
from tvws_abm.scenario import limits
from tvws_abm.scenario.changes import value_of
from tvws_abm.scenario.loading import Scenario, check_size, with_changes, without_names
from tvws_abm.scenario.schema import Spec, checked_episode
from tvws_abm.scenario.values import argument
from tvws_abm.simulation.fast import why_not_fast
from tvws_abm.simulation.own import OwnClasses

ENGINES = ("auto", "fast", "mesa")
_RUN_OVERHEAD = 1000  # an episode's fixed cost in the fast engine, in users
_AGENT_COST = 200  # an agent's cost, in users of the fast engine
_KEPT_TYPES = 100_000  # scenarios are kept from the check for the runs up to about this size, some 30 MB


class Combination(NamedTuple):
    place: int  # among the batch's combinations
    cells: tuple[Any, ...]  # its swept values, checked, as numbers or text for tables
    first_seed: int
    episodes: int
    fast: bool  # its engine
    weight: int  # roughly proportional to a run's time

    def seed(self, run: int) -> int:
        """Replicates count up from a hash, so they cannot collide; NumPy's seeding makes neighbors unrelated."""
        return (self.first_seed + run) % limits.SEED_RANGE

    @property
    def prefix(self) -> str:
        """How this combination's lines in runs.csv begin."""
        return "".join([f"{csv_cell(cell)}," for cell in self.cells])


def csv_cell(value: Any) -> str:
    """One cell, on one line."""
    if not isinstance(value, str):
        return str(value)
    text = inert(printable(value))
    return '"' + text.replace('"', '""') + '"' if "," in text or '"' in text else text


class Experiment:
    def __init__(
        self,
        scenario: Scenario,
        axes: dict[str, list[Any]],
        runs: int,
        engine: str,
        own: OwnClasses,
        progress: Progress,
    ) -> None:
        self.scenario, self.runs, self.engine, self.own = scenario, runs, engine, own
        self.columns = list(axes)
        size = prod(map(len, axes.values()))
        if size > limits.COMBINATIONS:
            raise InputError(f"sweep: passes the limit of {limits.COMBINATIONS:,} combinations; split it into several.")
        if size * runs > limits.BATCH_RUNS:
            raise InputError(f"runs: {size * runs:,} pass the limit of {limits.BATCH_RUNS:,} in a batch; split it.")
        # Only a caller's own users can tell that names are missing, and a long list of them is slow to copy.
        self._base = scenario if any(rule.own for rule in own.users) else without_names(scenario)
        self._changes = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]
        self._check_summary_size(axes.get("episodes", [scenario.spec.episodes]))
        self.files: dict[str, Any] = {}  # the users of each swept device list
        self._kept: dict[int, Scenario] = {}
        self._room = _KEPT_TYPES
        self.combinations: list[Combination] = []
        for index in range(size):
            progress(index / size)
            self.combinations.append(self._checked(index))
        if len({combination.cells for combination in self.combinations}) < size:
            raise InputError("sweep: a value is listed twice; list each once.")

    def _check_summary_size(self, episodes: list[Any]) -> None:
        """Before any combination is built, since that may take long."""
        default = Spec.model_fields["episodes"].default
        lengths = [argument("sweep: episodes", default if n is None else n, checked_episode) for n in episodes]
        if sum(lengths) * len(self._changes) > limits.SUMMARY_ROWS * len(lengths):
            problem = f"combinations × episodes passes the limit of {limits.SUMMARY_ROWS:,}"
            raise InputError(f"sweep: {problem}; split it into several.")

    def scenario_for(self, combination: Combination) -> Scenario:
        return self._kept.get(combination.place) or with_changes(self._base, self._changes[combination.place], "sweep")

    def _checked(self, index: int) -> Combination:
        changes = self._changes[index]
        try:
            scenario = with_changes(self._base, changes, "sweep")
            fast = self._is_fast(scenario)
        except InputError as error:
            which = ", ".join(f"{key}={str(value)[:60]}" for key, value in changes.items())
            raise InputError(f"{error} (With {which}.)" if which else str(error)) from None
        self._room -= sum(len(regime.pricing.market.types) + 30 for regime in scenario.timeline.regimes)
        if self._room > 0:
            self._kept[index] = scenario
        spec, cells = scenario.spec, []
        for key, given in changes.items():
            value = None if given is None else str(given) if key == "users.file" else value_of(spec, key)
            cells.append(value if isinstance(value, str | int | float) else json.dumps(value))
            if key == "users.file":
                self.files[str(given)] = {"types": spec.users.types, "counts": spec.users.counts}
        weight = (scenario.timeline.peak_users() * (1 if fast else _AGENT_COST) + _RUN_OVERHEAD) * spec.episodes
        return Combination(index, tuple(cells), self._first_seed(cells), spec.episodes, fast, weight)

    def _is_fast(self, scenario: Scenario) -> bool:
        needs_agents = why_not_fast(scenario, self.own.users)
        if needs_agents and self.engine == "fast":
            raise InputError(f"engine: fast knows only the paper's users, not {needs_agents}. Leave it at auto.")
        if needs_agents or self.engine == "mesa":
            way_round = f"They are needed for {needs_agents}." if needs_agents else "Use the fast engine."
            check_size(scenario, limits.MESA_USERS, "Mesa agents", way_round)
            return False
        check_size(scenario, limits.FAST_USERS, "in the fast engine", "Use `solve`, which does not simulate.")
        return True

    def _first_seed(self, cells: Sequence[Any]) -> int:
        identity = json.dumps([self.scenario.seed, sorted(zip(self.columns, cells, strict=True))])
        return int.from_bytes(hashlib.sha256(identity.encode()).digest()[:8]) % limits.SEED_RANGE

    def adopt(self, sweep: list[dict[str, Any]]) -> None:
        """Take the swept values as a folder has them. Format 1 kept the noise of computed floats, and seeded by it."""
        self.combinations = [
            combination._replace(cells=cells, first_seed=self._first_seed(cells))
            for combination, cells in zip(self.combinations, product(*(axis["values"] for axis in sweep)), strict=True)
        ]

    def identity(self) -> dict[str, Any]:
        """What must be equal for a folder to hold this experiment. Runs, engine and workers may differ."""
        columns = zip(*(combination.cells for combination in self.combinations), strict=True)
        sweep = [
            {"key": key, "values": list(dict.fromkeys(cells))} for key, cells in zip(self.columns, columns, strict=True)
        ]
        stored = {"seed": self.scenario.seed, "sweep": sweep, "files": self.files, "scenario": self.scenario.to_dict()}
        return self.own.names() | stored
