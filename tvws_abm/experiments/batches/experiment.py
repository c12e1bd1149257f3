"""What a batch is to run: its combinations, all checked beforehand, and each run's seed."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from itertools import islice, product
from math import prod
from typing import Any, NamedTuple

from tvws_abm.errors import InputError
from tvws_abm.results.cells import inert, printable
from tvws_abm.scenario import limits, numerals
from tvws_abm.scenario.changes import value_of
from tvws_abm.scenario.loading import Scenario, check_size, with_changes
from tvws_abm.scenario.text import key_name
from tvws_abm.scenario.yamltext import parse_yaml
from tvws_abm.simulation.fast import why_not_fast

_RUN_OVERHEAD = 1000  # an episode's fixed cost, in users


class Combination(NamedTuple):
    values: tuple[Any, ...]  # of the swept keys, as given
    cells: tuple[Any, ...]  # the same, checked, as numbers or text for tables
    first_seed: int
    episodes: int
    weight: int  # roughly proportional to a run's time

    def seed(self, run: int) -> int:
        """Replicates count up from a hash, so they cannot collide; NumPy's seeding makes neighbors unrelated."""
        return (self.first_seed + run) % limits.SEED_RANGE

    @property
    def prefix(self) -> str:
        """How this combination's lines in runs.csv begin."""
        return "".join(f"{csv_cell(cell)}," for cell in self.cells)

    def failure_prefix(self, run: int) -> str:
        """How a run's line in failures.csv begins, by which a resumed batch finds it again."""
        return f"{self.prefix}{run},{self.seed(run)},"


def csv_cell(value: Any) -> str:
    """One cell, on one line."""
    if not isinstance(value, str):
        return str(value)
    text = inert(printable(value))
    return '"' + text.replace('"', '""') + '"' if "," in text or '"' in text else text


def sweep_values(text: str, source: str) -> list[Any]:
    """V1,V2 or START:STOP:STEP, where STOP is included."""
    if text.count(":") not in (1, 2) or any(mark in text for mark in "[{\\/"):
        values: list[Any] = parse_yaml(f"[{text}]", source, numbered=False)[0]
        return values
    try:
        start, stop, step = (numerals.parse(part, ".") for part in text.split(":"))
    except ValueError:
        raise InputError(f"{source}: a range is three numbers, START:STOP:STEP.") from None
    if not step or (stop - start) / step < 0:
        raise InputError(f"{source}: a step of {step} never leads from {start} to {stop}.")
    if (stop - start) / step >= limits.COMBINATIONS:
        raise InputError(f"{source}: passes the limit of {limits.COMBINATIONS:,} combinations; use a larger step.")
    return [start + step * i for i in range(int((stop - start) // step) + 1)]


class Experiment:
    def __init__(self, scenario: Scenario, sweep: Mapping[str, Iterable[Any]], runs: int, engine: str) -> None:
        self.scenario, self.runs, self.engine = scenario, runs, engine
        axes = _axes(sweep)
        self.keys = list(axes)
        size = prod(map(len, axes.values()))
        if size > limits.COMBINATIONS:
            raise InputError(f"sweep: passes the limit of {limits.COMBINATIONS:,} combinations; split it into several.")
        if size * runs > limits.BATCH_RUNS:
            raise InputError(f"runs: {size * runs:,} pass the limit of {limits.BATCH_RUNS:,} in a batch; split it.")
        self.files: dict[str, Any] = {}  # the users of each swept device list
        self.combinations: list[Combination] = []
        rows = 0
        for values in product(*axes.values()):
            self.combinations.append(self._checked(values))
            if (rows := rows + self.combinations[-1].episodes) > limits.SUMMARY_ROWS:
                problem = f"combinations × episodes passes the limit of {limits.SUMMARY_ROWS:,}"
                raise InputError(f"sweep: {problem}; split it into several.")
        if len({combination.cells for combination in self.combinations}) < size:
            raise InputError("sweep: a value is listed twice; list each once.")

    def scenario_for(self, values: tuple[Any, ...]) -> Scenario:
        return with_changes(self.scenario, dict(zip(self.keys, values, strict=True)), "sweep")

    def _checked(self, values: tuple[Any, ...]) -> Combination:
        try:
            scenario = self.scenario_for(values)
            if self.engine == "mesa":
                check_size(scenario, limits.MESA_USERS, "Mesa agents", "Use the fast engine.")
            elif reason := why_not_fast(scenario, ()):
                raise InputError(f"engine: fast cannot run {reason}. Use mesa.")
            check_size(scenario, limits.FAST_USERS, "in the fast engine", "Use `solve`, which does not simulate.")
        except InputError as error:
            which = ", ".join(f"{key}={str(value)[:60]}" for key, value in zip(self.keys, values, strict=True))
            raise InputError(f"{error} (With {which}.)" if which else str(error)) from None
        spec, cells = scenario.spec, []
        for key, given in zip(self.keys, values, strict=True):
            value = None if given is None else str(given) if key == "users.file" else value_of(spec, key)
            cells.append(value if isinstance(value, str | int | float) else json.dumps(value))
            if key == "users.file":
                self.files[str(given)] = {"types": spec.users.types, "counts": spec.users.counts}
        identity = json.dumps([self.scenario.seed, sorted(zip(self.keys, cells, strict=True))])
        first_seed = int.from_bytes(hashlib.sha256(identity.encode()).digest()[:8]) % limits.SEED_RANGE
        weight = (scenario.timeline.peak_users() + _RUN_OVERHEAD) * spec.episodes
        return Combination(values, tuple(cells), first_seed, spec.episodes, weight)

    def identity(self) -> dict[str, Any]:
        """What must be equal for a folder to hold this experiment. Runs, engine and workers may differ."""
        columns = zip(*(combination.cells for combination in self.combinations), strict=True)
        sweep = [
            {"key": key, "values": list(dict.fromkeys(cells))} for key, cells in zip(self.keys, columns, strict=True)
        ]
        return {"seed": self.scenario.seed, "sweep": sweep, "files": self.files, "scenario": self.scenario.to_dict()}


def _axes(sweep: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    axes: dict[str, list[Any]] = {}
    for written, values in sweep.items():
        key = key_name(written)
        if key in ("seed", "name"):
            raise InputError(f"sweep: {key}: cannot be swept. Each run already has a seed of its own.")
        if key == "users":  # runs.csv has a column of that name
            raise InputError("sweep: users: cannot be swept whole. Sweep its keys, such as users.counts.")
        if key in axes:
            raise InputError(f"sweep: {key}: is given twice; keep one.")
        listed = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
        axes[key] = list(islice(values, limits.COMBINATIONS + 1)) if listed else []
        if not axes[key]:
            raise InputError(f"sweep: {key}: needs a list of one or more values.")
    return axes
