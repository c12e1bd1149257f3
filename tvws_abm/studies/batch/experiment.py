"""What a batch is to run: its combinations, all checked beforehand, and each run's seed."""

import hashlib
import json
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import product
from math import ceil, prod
from typing import TYPE_CHECKING, Any, NamedTuple

from tvws_abm import limits
from tvws_abm.errors import InputError
from tvws_abm.files.csvwriter import csv_cell
from tvws_abm.market.doubt import timeline_of_a_run
from tvws_abm.market.episode import MARKET_WELFARE
from tvws_abm.market.population import check_neighbors, each_episode
from tvws_abm.results.market import Neighbors, StudySetting, neighbors_in_words
from tvws_abm.scenario.defaults import OpenQuestions
from tvws_abm.scenario.loading import Scenario, as_stored, check_size, for_use, value_in, with_changes, without_names
from tvws_abm.scenario.schema import Spec, checked_episode
from tvws_abm.scenario.traits import Traits
from tvws_abm.scenario.upgrade import swept_market
from tvws_abm.scenario.values import argument
from tvws_abm.simulation.own.classes import OwnClasses
from tvws_abm.studies.batch.notes import IN_SOME_ROWS, Notes
from tvws_abm.text.progress import Progress
from tvws_abm.text.words import printable

if TYPE_CHECKING:
    from tvws_abm.studies.batch.design import Design


DESIGN_ROW = "design_row"
_DEVICE_KEYS = {"types", "counts", "attributes", "places"}  # what the manifest keeps of a varied device list
_FEW = 50  # with more combinations, checking them all takes a while, so the extremes come first
_MOST_SAMPLED = 10  # a report counts neighbors in at most this many combinations
# The unit of the next two is the time that the fast engine takes for one user in one episode.
_RUN_OVERHEAD = 1000  # an episode's fixed cost
_AGENT_COST = 200  # the cost of one Mesa agent
_KEPT_TYPES = 100_000  # checked scenarios are cached for the runs until they hold this many types, about 30 MB


class Combination(NamedTuple):
    """One set of values of the varied keys, and what a batch needs to know to run it."""

    number: int  # its index among the batch's combinations, from 0
    cells: tuple[Any, ...]  # its varied values, checked, as numbers or text for tables
    first_seed: int  # run k has this seed plus k, and runs are numbered from 1
    episodes: int
    fast: bool  # whether the fast engine plays it
    weight: int  # roughly proportional to a run's time
    traits: Traits
    strategic: bool
    types: list[int]  # the most types in each episode, up to the last event

    def seed(self, run: int) -> int:
        """A run's seed. Seeds count up from a hash, so no two replicates share one.

        NumPy makes unrelated streams of consecutive seeds.
        """
        return (self.first_seed + run) % limits.SEED_RANGE

    @property
    def prefix(self) -> str:
        """How this combination's lines in runs.csv begin."""
        cells = (printable(cell) if isinstance(cell, str) else cell for cell in self.cells)  # each on one line
        return "".join(f"{csv_cell(cell)}," for cell in cells)


class Experiment:
    """The plan of a batch: each row of the design, if there is one, with each combination of the swept values.

    Each combination is run `runs` times. `axes` has each swept key's values. `combinations` is empty until `check`.
    """

    command = "batch"

    def __init__(
        self,
        scenario: Scenario,
        own: OwnClasses,
        *,
        runs: int = 1,
        axes: dict[str, list[Any]] | None = None,
        design: "Design | None" = None,
        paired: bool = False,
        engine: str = "auto",
        needs_names: bool = False,
        is_traced: bool = False,
    ) -> None:
        axes = axes or {}
        self.runs = runs
        self.design = design
        self.paired = paired
        self.engine = engine
        self.own = own
        self.is_traced = is_traced
        self._axes = axes
        self._keys = list(axes)
        self.columns = list(axes)
        rows: list[tuple[Any, ...]] = [()]
        if design:
            self._keys = [*design.keys, *axes]
            self.columns = [*self._keys, DESIGN_ROW]
            rows = design.rows
        self._per_row = prod(map(len, axes.values()))  # combinations for each row of the design
        self._needs_names = needs_names or own.sees_the_model()
        self._check_keys()
        self._check_size(self._per_row * len(rows), scenario)
        self._values = [row + swept for row in rows for swept in product(*axes.values())]
        self._begin_with(own.with_default_policy(scenario))

    def _begin_with(self, scenario: Scenario) -> None:
        """Take this as the scenario that is varied, with no combination checked yet."""
        self.scenario = scenario
        # A long list of users' names is slow to copy, and only a caller's code could read them.
        self._base = scenario if self._needs_names else without_names(scenario)
        self.files: dict[str, Any] = {}  # the users of each varied device list
        self.combinations: list[Combination] = []
        self._kept_scenarios: dict[int, Scenario] = {}
        self.notes = Notes(self._base, self.own, self._keys, self._values, self.design.notes if self.design else ())
        self._room = _KEPT_TYPES  # how many more types the kept scenarios may hold
        self._occurrences = Counter[tuple[Any, ...]]()  # counts each set of values, which a design may repeat
        self._default_policies: set[str] = set()  # of the combinations that state none

    def _check_keys(self) -> None:
        """Refuse a key that is varied twice, or that a caller's class overrides."""
        for key, times in Counter(self._keys).items():
            if times > 1:
                raise InputError(f"sweep: {key}: is also a column of the design; keep one.")
        for key, name, is_given in (
            ("operator.policy", "policy", self.own.policy is not None),
            ("users.rule", "user", bool(self.own.users)),
        ):
            if key in self._keys and is_given:
                raise InputError(f"{name}: takes the place of {key}, so varying that would change nothing; keep one.")

    def _check_size(self, size: int, scenario: Scenario) -> None:
        """Refuse a batch that passes a limit. This comes before any combination is built, which may take long."""
        if size > limits.COMBINATIONS:
            raise InputError(f"sweep: passes the limit of {limits.COMBINATIONS:,} combinations; split it into several.")
        if size * self.runs > limits.BATCH_RUNS:
            raise InputError(
                f"runs: {size * self.runs:,} pass the limit of {limits.BATCH_RUNS:,} in a batch; split it."
            )
        given = self._axes.get("episodes", [scenario.spec.episodes])
        if self.design and "episodes" in self.design.keys:
            given = [row[self.design.keys.index("episodes")] for row in self.design.rows]
        default = Spec.model_fields["episodes"].default
        lengths = [argument("episodes", default if n is None else n, checked_episode) for n in given]
        if sum(lengths) * size > limits.SUMMARY_ROWS * len(lengths):
            problem = f"combinations × episodes passes the limit of {limits.SUMMARY_ROWS:,}"
            raise InputError(f"sweep: {problem}; split it into several.")
        rows = sum(lengths) * size // len(lengths)
        if self.is_traced and rows > limits.TRACE_SUMMARY_ROWS:
            problem = f"combinations × episodes passes the limit of {limits.TRACE_SUMMARY_ROWS:,}"
            raise InputError(f"trace: {problem}. Use fewer, or no trace.")
        if self.is_traced and rows * self.runs > limits.TRACE_EPISODES:
            problem = f"combinations × runs × episodes passes the limit of {limits.TRACE_EPISODES:,}"
            raise InputError(f"trace: {problem}. Use fewer, or no trace.")

    def _check_traced_users(self, users: int) -> None:
        if users > limits.TRACE_USERS:
            raise InputError(
                f"trace: {users:,} users pass the limit of {limits.TRACE_USERS:,}. Use fewer, or no trace."
            )
        if min(users, self.runs) > limits.TRACE_VALUES:
            problem = f"the users and the runs both pass the limit of {limits.TRACE_VALUES:,}"
            raise InputError(f"trace: {problem}. Use fewer of either, or no trace.")

    def check(self, progress: Progress) -> None:
        """Fill `combinations`. Every scenario is built and checked now, so that none is found wrong hours later."""
        if len(self._values) > _FEW:
            for index in self._extremes():
                self._checked(index)
        self._fill(progress)
        if self._default_policies - {self.scenario._assumed.get("operator.policy")}:
            # Combinations are compared under one policy, which the manifest's scenario must have too.
            policy = "simulate" if "simulate" in self._default_policies else "optimize"
            self._begin_with(for_use(self.scenario, policy=policy))
            self._fill(progress)
        for cells, times in Counter(combination.cells for combination in self.combinations).items():
            if times > 1:
                which = self._in_words(cells)
                raise InputError(f"sweep: {which} is listed twice; list each value once.")

    def _extremes(self) -> list[int]:
        """The indices of the combinations in which a key is lowest or highest. Limits are passed there first.

        Among equals, the other numbers decide, since a limit may be on a product. Then the place in the batch does.
        """
        numbers = [[value if isinstance(value, int | float) else 0 for value in row] for row in self._values]
        totals = list(map(sum, numbers))
        found = set()
        for column in zip(*numbers, strict=True):
            ranks = list(zip(column, totals, range(len(column)), strict=True))
            found |= {min(ranks)[-1], max(ranks)[-1]}
        return sorted(found)

    def _fill(self, progress: Progress) -> None:
        for index in range(len(self._values)):
            progress(index / len(self._values))
            self.combinations.append(self.combination(index))

    def _in_words(self, values: Sequence[Any]) -> str:
        """The varied keys with these values, for a message. A design's row number after them is left out."""
        return ", ".join(f"{key}={str(value)[:60]}" for key, value in zip(self._keys, values, strict=False))

    def scenario_for(self, index: int) -> Scenario:
        """The scenario of the combination with this index."""
        if index in self._kept_scenarios:
            return self._kept_scenarios[index]
        source = self.design.origins[index // self._per_row] if self.design else "sweep"
        return with_changes(self._base, dict(zip(self._keys, self._values[index], strict=True)), source)

    def _checked(self, index: int) -> tuple[Scenario, Traits, bool]:
        """A combination's scenario, its traits, and whether the fast engine plays it. An error names its values."""
        try:
            scenario = self.scenario_for(index)
            self.own.check_against(scenario)
            traits = self.own.traits_in(scenario)
            fast = self._is_fast(scenario, traits)
            check_neighbors(scenario)
            if self.is_traced:
                self._check_traced_users(scenario.timeline.peak_users())
        except OpenQuestions:
            raise
        except InputError as error:
            which = self._in_words(self._values[index])
            if not which:
                raise InputError(str(error)) from None
            raise InputError(f"{error} (With {which}.)") from None
        return scenario, traits, fast

    def combination(self, index: int) -> Combination:
        """Build and check the combination with this index, and note what the report and the manifest say of it."""
        changes = dict(zip(self._keys, self._values[index], strict=True))
        scenario, traits, fast = self._checked(index)
        if policy := scenario._assumed.get("operator.policy"):
            self._default_policies.add(policy)
        self.notes.take(changes, scenario, traits)
        if source := [str(changes[key]) for key in ("users.file", "users.sheet") if key in changes]:
            self.files[", ".join(source)] = scenario.spec.users.model_dump(include=_DEVICE_KEYS, exclude_none=True)
        spec = scenario.spec
        timeline = scenario.timeline
        self._room -= sum(len(regime.pricing.market.types) + 30 for regime in timeline.regimes)
        if self._room > 0:
            self._kept_scenarios[index] = scenario
        cells = tuple(_cell(scenario, key, given) for key, given in changes.items())
        row = index // self._per_row
        self._occurrences[cells] += 1
        first_seed = self._first_seed(cells, self._occurrences[cells])
        if self.design and self.design.seeds:
            first_seed = self.design.seeds[row]
        user_cost = 1 if fast else _AGENT_COST
        up_to_last_event = range(1, min(timeline.regimes[-1].episode, spec.episodes) + 1)
        return Combination(
            number=index,
            cells=(*cells, row + 1) if self.design else cells,
            first_seed=first_seed,
            episodes=spec.episodes,
            fast=fast,
            weight=(timeline.peak_users() * user_cost + _RUN_OVERHEAD) * spec.episodes,
            traits=traits,
            strategic=spec.users.behavior == "strategic",
            types=[len(timeline.at(episode).listed) * spec.users.thetas_for_each_type for episode in up_to_last_event],
        )

    def _is_fast(self, scenario: Scenario, traits: Traits) -> bool:
        """Whether the fast engine plays this scenario. Raises an InputError if the chosen engine cannot play it."""
        needs_agents = traits.why_not_fast
        if not needs_agents and self.own.reporters:
            needs_agents = "reporters"
        if needs_agents and self.engine == "fast":
            raise InputError(f"engine: the fast engine does not support {needs_agents}. Leave it at auto.")
        if not needs_agents:  # these limits come first, so that the fast engine is advised only where it would do
            if traits.simulates or not traits.is_papers_market:
                check_size(scenario, limits.MESA_USERS, "in the compiled loop", "Use fewer.")
            check_size(scenario, limits.FAST_USERS, "in the fast engine", "Use `solve`, which does not simulate.")
        fast = not needs_agents and self.engine != "mesa"
        if not fast:
            advice = f"They are needed for {needs_agents}." if needs_agents else "Use the fast engine."
            check_size(scenario, limits.MESA_USERS, "Mesa agents", advice)
        return fast

    def _first_seed(self, cells: Sequence[Any], occurrence: int = 1) -> int:
        """A hash of the scenario's seed and, unless runs are paired, the varied values.

        A design row that is repeated gets a new seed at each `occurrence`.
        """
        varied = [] if self.paired else sorted(zip(self._keys, cells, strict=True))
        parts: list[Any] = [self.scenario.seed, varied]
        if occurrence > 1 and not self.paired:
            parts.append(occurrence)
        return int.from_bytes(hashlib.sha256(json.dumps(parts).encode()).digest()[:8]) % limits.SEED_RANGE

    def setting(self, with_pricing: bool = True) -> StudySetting:
        """The title and the opening lines of the report. `check` must have been called.

        Without `with_pricing`, nothing is said of the operator's policy, since other prices take its place.
        Neighbors are counted in episode 1 of the first run of some combinations, which are spread over the batch.
        """
        local = [combination for combination in self.combinations if combination.traits.is_local]
        neighbors = []
        for combination in local[:: ceil(len(local) / _MOST_SAMPLED) or 1]:
            seed = combination.seed(1)
            timeline = timeline_of_a_run(self.scenario_for(combination.number), seed)
            _, neighborhood = next(each_episode(timeline, seed))
            neighbors.append(Neighbors.of(neighborhood, timeline.at(1)))
        lines = neighbors_in_words(neighbors)
        if len(local) < len(self.combinations):
            lines = [type(line)(f"{IN_SOME_ROWS}{line}") for line in lines]  # a warning stays one
        return self.notes.setting(lines, with_pricing)

    def adopt(self, stored: Iterable[tuple[Any, ...]]) -> None:
        """Use each combination's swept values as a folder has stored them, and the seeds that follow from those."""
        if not self.design:
            self.combinations = [
                combination._replace(cells=cells, first_seed=self._first_seed(cells))
                for combination, cells in zip(self.combinations, stored, strict=True)
            ]

    def identity(self) -> dict[str, Any]:
        """The manifest's fields that must match for a folder to be resumed. Runs, engine and workers may differ."""
        by_column = zip(*(combination.cells for combination in self.combinations), strict=True)
        cells = dict(zip(self.columns, by_column, strict=True))
        design = None
        if self.design:
            design = [{"key": key, "values": cells[key][:: self._per_row]} for key in self.design.keys]
        return self.own.names() | {
            MARKET_WELFARE: self.own.adds_market_welfare or None,
            "seed": self.scenario.seed,
            "sweep": [{"key": key, "values": list(dict.fromkeys(cells[key]))} for key in self._axes],
            "design": design,
            "paired": self.paired,
            "files": self.files,
            **as_stored(self.scenario),
        }


def _cell(scenario: Scenario, key: str, given: Any) -> str | int | float:
    """A varied key's checked value, as a table shows it. What is neither a number nor text is written as JSON."""
    if given is None:
        return "null"
    if key == "users.file":
        return str(given)
    value = value_in(scenario, key)
    if isinstance(value, str | int | float):
        return value
    return json.dumps(swept_market(value) if key == "market" else value)
