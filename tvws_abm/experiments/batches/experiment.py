"""What a batch is to run: its combinations, all checked beforehand, and each run's seed."""

import hashlib
import json
import logging
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from difflib import get_close_matches
from functools import cached_property
from itertools import groupby, islice, product
from math import ceil, prod
from typing import TYPE_CHECKING, Any, NamedTuple

from tvws_abm import limits
from tvws_abm.errors import InputError
from tvws_abm.files.csvwriter import csv_cell
from tvws_abm.scenario.changes import value_of
from tvws_abm.scenario.loading import (
    Scenario,
    Setting,
    check_size,
    devices_read,
    papers_users,
    rules_in_words,
    with_changes,
    without_names,
)
from tvws_abm.scenario.markets import keys_beyond_the_paper, market_in_words
from tvws_abm.scenario.schema import Spec, checked_episode, is_param
from tvws_abm.scenario.values import argument
from tvws_abm.simulation.doubt import timeline_of_a_run
from tvws_abm.simulation.fast import why_not_fast
from tvws_abm.simulation.neighbors import neighbors_in_words
from tvws_abm.simulation.own import OwnClasses
from tvws_abm.simulation.population import check_neighbors, each_episode
from tvws_abm.simulation.rules import mix_for
from tvws_abm.text.progress import Progress
from tvws_abm.text.words import printable

if TYPE_CHECKING:
    from tvws_abm.experiments.batches.design import Design

log = logging.getLogger(__name__)

DESIGN_ROW = "design_row"
_LISTED = {"types", "counts", "attributes", "places"}  # what a folder notes of a varied device list
_MOST_LISTS = 10  # that a report describes
_MOST_SAMPLED = 10  # combinations whose neighbors a report counts
_RUN_OVERHEAD = 1000  # an episode's fixed cost in the fast engine, in users
_AGENT_COST = 200  # an agent's cost, in users of the fast engine
_KEPT_TYPES = 100_000  # scenarios are kept from the check for the runs up to about this size, some 30 MB


class Combination(NamedTuple):
    place: int  # among the batch's combinations
    cells: tuple[Any, ...]  # its varied values, checked, as numbers or text for tables
    first_seed: int
    episodes: int
    fast: bool  # its engine
    weight: int  # roughly proportional to a run's time
    bounded: bool  # whether the paper's bounds on updates hold
    local: bool  # whether some episode has a range or zones
    bounded_by_neighbors: bool  # whether 3E + N holds in their place
    strategic: bool
    types: list[int]  # T in each episode, up to the last event

    def seed(self, run: int) -> int:
        """Replicates count up from a hash, so they cannot collide; NumPy's seeding makes neighbors unrelated."""
        return (self.first_seed + run) % limits.SEED_RANGE

    @property
    def prefix(self) -> str:
        """How this combination's lines in runs.csv begin."""
        cells = (printable(cell) if isinstance(cell, str) else cell for cell in self.cells)  # each on one line
        return "".join(f"{csv_cell(cell)}," for cell in cells)


class Experiment:
    """Each row of the design, if there is one, with each combination of the swept values, `runs` times."""

    command = "batch"

    def __init__(
        self,
        scenario: Scenario,
        runs: int,
        axes: dict[str, list[Any]],
        design: "Design | None",
        paired: bool,
        engine: str,
        own: OwnClasses,
    ) -> None:
        self.scenario, self.runs, self.design, self.paired = scenario, runs, design, paired
        self.engine, self.own, self._axes = engine, own, axes
        self._keys = [*(design.keys if design else ()), *axes]
        self.columns = [*self._keys, DESIGN_ROW] if design else self._keys
        self._per_row = prod(map(len, axes.values()))
        self._check_keys()
        self._check_size(self._per_row * (len(design.rows) if design else 1))
        self._values = [row + swept for row in (design.rows if design else [()]) for swept in product(*axes.values())]
        # Only a caller's code can tell that names are missing, and a long list is slow to copy.
        self._base = scenario if own.sees_the_model() else without_names(scenario)
        self.files: dict[str, Any] = {}  # the users of each varied device list
        self.combinations: list[Combination] = []
        self._kept: dict[int, Scenario] = {}
        self._read: dict[str, None] = {}  # what was read of each device list, in the order met
        self._markets: dict[str, None] = {}  # how the combinations' markets differ from the paper's, in words
        self._idle = dict.fromkeys(self._keys, "")  # varied keys that have counted in no combination so far
        self._room, self._seen = _KEPT_TYPES, Counter[tuple[Any, ...]]()

    def _check_keys(self) -> None:
        for key, times in Counter(self._keys).items():
            if times > 1:
                raise InputError(f"sweep: {key}: is also a column of the design; keep one.")
        for key, name, given in (
            ("operator.policy", "policy", self.own.policy),
            ("users.rule", "user", self.own.users),
        ):
            if key in self._keys and given:
                raise InputError(f"{name}: takes the place of {key}, so varying that would change nothing; keep one.")

    def _check_size(self, size: int) -> None:
        """Before any combination is built, since that may take long."""
        if size > limits.COMBINATIONS:
            raise InputError(f"sweep: passes the limit of {limits.COMBINATIONS:,} combinations; split it into several.")
        if size * self.runs > limits.BATCH_RUNS:
            raise InputError(
                f"runs: {size * self.runs:,} pass the limit of {limits.BATCH_RUNS:,} in a batch; split it."
            )
        given = self._axes.get("episodes", [self.scenario.spec.episodes])
        if self.design and "episodes" in self.design.keys:
            given = [row[self.design.keys.index("episodes")] for row in self.design.rows]
        default = Spec.model_fields["episodes"].default
        lengths = [argument("episodes", default if n is None else n, checked_episode) for n in given]
        if sum(lengths) * size > limits.SUMMARY_ROWS * len(lengths):
            problem = f"combinations × episodes passes the limit of {limits.SUMMARY_ROWS:,}"
            raise InputError(f"sweep: {problem}; split it into several.")

    def check(self, progress: Progress) -> None:
        """Build every combination's scenario, so that none is found wrong hours later."""
        for place in range(len(self._values)):
            progress(place / len(self._values))
            self.combinations.append(self._checked(place))
        if len({combination.cells for combination in self.combinations}) < len(self._values):
            raise InputError("sweep: a value is listed twice; list each once.")

    def note_idle_keys(self) -> None:
        for key, reason in self._idle.items():
            log.warning("%s changes nothing here, since %s.", key, reason)
        known = self.scenario.spec.params or {}
        for name in (key.removeprefix("params.") for key in self._keys if is_param(key)):
            if name not in known and (meant := get_close_matches(name, known, 1, 0.75)):
                log.warning("params.%s is new to this scenario. Did you mean params.%s?", name, meant[0])

    def scenario_for(self, place: int) -> Scenario:
        if place in self._kept:
            return self._kept[place]
        source = self.design.origins[place // self._per_row] if self.design else "sweep"
        return with_changes(self._base, dict(zip(self._keys, self._values[place], strict=True)), source)

    def _checked(self, place: int) -> Combination:
        changes = dict(zip(self._keys, self._values[place], strict=True))
        try:
            scenario = self.scenario_for(place)
            self.own.check_against(scenario)
            fast = self._is_fast(scenario)
            check_neighbors(scenario)
        except InputError as error:
            which = ", ".join(f"{key}={str(value)[:60]}" for key, value in changes.items())
            raise InputError(f"{error} (With {which}.)" if which else str(error)) from None
        self._idle = {key: reason for key in self._idle if (reason := self._why_idle(key, changes, scenario))}
        self._read |= dict.fromkeys(devices_read(scenario) if len(self._read) < _MOST_LISTS else ())
        self._markets |= dict.fromkeys(market_in_words(scenario, self.own.names()["mechanism"], self._keys))
        spec, timeline, cells = scenario.spec, scenario.timeline, []
        self._room -= sum(len(regime.pricing.market.types) + 30 for regime in timeline.regimes)
        if self._room > 0:
            self._kept[place] = scenario
        for key, given in changes.items():
            value = None if given is None else str(given) if key == "users.file" else value_of(spec, key)
            cells.append(value if isinstance(value, str | int | float) else json.dumps(value))
        if source := [str(changes[key]) for key in ("users.file", "users.sheet") if key in changes]:
            self.files[", ".join(source)] = spec.users.model_dump(include=_LISTED, exclude_none=True)
        row = place // self._per_row
        self._seen[tuple(cells)] += 1
        first_seed = self._first_seed(cells, self._seen[tuple(cells)])
        eventful = range(1, min(timeline.regimes[-1].episode, spec.episodes) + 1)
        is_local = any(regime.is_local for regime in timeline.played())
        is_sure_to_settle = self._is_sure_to_settle(scenario)
        return Combination(
            place=place,
            cells=(*cells, row + 1) if self.design else tuple(cells),
            first_seed=self.design.seeds[row] if self.design and self.design.seeds else first_seed,
            episodes=spec.episodes,
            fast=fast,
            weight=(timeline.peak_users() * (1 if fast else _AGENT_COST) + _RUN_OVERHEAD) * spec.episodes,
            bounded=is_sure_to_settle and not is_local,
            local=is_local,
            bounded_by_neighbors=is_sure_to_settle and is_local,
            strategic=spec.users.behavior == "strategic",
            types=[len(timeline.at(episode).pricing.market.types) for episode in eventful],
        )

    def _is_sure_to_settle(self, scenario: Scenario) -> bool:
        if self.own.mechanism or any(regime.sharing == "buyers" for regime in scenario.timeline.played()):
            return False
        return papers_users(scenario, self.own.names()["user"], or_reluctant=True)

    @cached_property
    def _two_values(self) -> dict[str, list[Any]]:
        """Each key's first value and, if it has one, the next that differs."""
        columns = zip(self._keys, zip(*self._values, strict=True), strict=True)
        return {key: [value for value, _ in islice(groupby(values), 2)] for key, values in columns}

    def _why_idle(self, key: str, changes: dict[str, Any], scenario: Scenario) -> str | None:
        """Why a varied key changes nothing in this combination, if that is so."""
        if key.partition(".")[0] == "params" and not self.own.has_code():
            return "it needs a class or a reporter of your own"
        if need := _unmet_needs(scenario, self.own).get(key):
            return f"it needs {need}"
        other = next((value for value in self._two_values[key] if value != changes[key]), changes[key])
        with suppress(InputError):
            if other != changes[key] and with_changes(self._base, changes | {key: other}, "sweep") == scenario:
                return "its values all give the same scenario"
        return None

    def _is_fast(self, scenario: Scenario) -> bool:
        needs_agents = why_not_fast(scenario, self.own) or ("reporters" if self.own.reporters else None)
        if needs_agents and self.engine == "fast":
            raise InputError(f"engine: the fast engine does not support {needs_agents}. Leave it at auto.")
        if needs_agents or self.engine == "mesa":
            advice = f"They are needed for {needs_agents}." if needs_agents else "Use the fast engine."
            check_size(scenario, limits.MESA_USERS, "Mesa agents", advice)
            return False
        check_size(scenario, limits.FAST_USERS, "in the fast engine", "Use `solve`, which does not simulate.")
        return True

    def _first_seed(self, cells: Sequence[Any], occurrence: int = 1) -> int:
        """From the scenario's seed and, unless runs are paired, the varied values. A repeated row gets new seeds."""
        varied = [] if self.paired else sorted(zip(self._keys, cells, strict=True))
        parts: list[Any] = [self.scenario.seed, varied]
        if occurrence > 1 and not self.paired:
            parts.append(occurrence)
        return int.from_bytes(hashlib.sha256(json.dumps(parts).encode()).digest()[:8]) % limits.SEED_RANGE

    def setting(self) -> Setting:
        """Once it is checked. The rule of a sweep over rules stands in its rows instead."""
        names = self.own.names()
        varied = {"users", "users.rule", "users.noise", "users.min_gain"} & {*self._keys}
        lines = [*(self.design.notes if self.design else ()), *self._read]
        classes = list(names["user"] or ())
        if (names["user"] or not varied) and (rules := rules_in_words(self.scenario, names["user"])):
            lines.append(rules)
        if names["mechanism"]:
            classes.append(names["mechanism"])
        lines += [*self._markets, *self._neighbors_in_words()]
        if self.own.policy:
            classes.append(names["policy"])
            lines.append(f"Policy: {names['policy']}.")
            if not self.own.policy.informed:
                lines[-1] += " It is not told the users' types, since its class does not set informed = True."
        return Setting(f"{self.scenario.name} with {', '.join(classes)}" if classes else self.scenario.name, lines)

    def _neighbors_in_words(self) -> list[str]:
        """From episode 1 of the first run of some combinations, which are spread over the batch."""
        local = [combination for combination in self.combinations if combination.local]
        markets = []
        for combination in local[:: ceil(len(local) / _MOST_SAMPLED) or 1]:
            seed = combination.seed(1)
            timeline = timeline_of_a_run(self.scenario_for(combination.place), seed)
            regime, _, neighborhood = next(each_episode(timeline, seed))
            markets.append((regime, neighborhood))
        return neighbors_in_words(markets)

    def adopt(self, sweep: list[dict[str, Any]]) -> None:
        """Take the swept values as a folder has them. Format 1 kept the noise of computed floats, and seeded by it."""
        if not self.design:
            stored = product(*(axis["values"] for axis in sweep))
            self.combinations = [
                combination._replace(cells=cells, first_seed=self._first_seed(cells))
                for combination, cells in zip(self.combinations, stored, strict=True)
            ]

    def identity(self) -> dict[str, Any]:
        """What must be equal for a folder to hold this experiment. Runs, engine and workers may differ."""
        cells = dict(zip(self.columns, zip(*(c.cells for c in self.combinations), strict=True), strict=True))
        return self.own.names() | {
            "seed": self.scenario.seed,
            "sweep": [{"key": key, "values": list(dict.fromkeys(cells[key]))} for key in self._axes],
            "design": self.design
            and [{"key": key, "values": cells[key][:: self._per_row]} for key in self.design.keys],
            "paired": self.paired,
            "files": self.files,
            "scenario": self.scenario.to_dict(),
        }


def _unmet_needs(scenario: Scenario, own: OwnClasses) -> dict[str, str]:
    """The keys that play does not read in this scenario, each with what it needs."""
    spec, rules = scenario.spec, mix_for(scenario, own.users)
    strategic, incomplete = spec.users.behavior == "strategic", spec.information == "incomplete"
    needs = {
        "users.area": (own.sees_the_model() or "market.range" in keys_beyond_the_paper(scenario), "market.range"),
        "users.noise": (any(rule.own or rule.name == "logit" for rule in rules), "the rule logit"),
        "users.register_share": (not strategic, "`behavior: fixed`"),
        "users.order": (strategic and incomplete, "strategic users and incomplete information"),
        "users.start": (strategic and incomplete, "strategic users and incomplete information"),
        "operator.contract": (incomplete, "incomplete information"),
        "operator.prior": (bool(own.policy) or spec.operator.policy == "learn", "`policy: learn`"),
    }
    return {key: need for key, (met, need) in needs.items() if not met}
