"""The model's `datacollector`: a row for each step, with the columns of slots.csv and a caller's own."""

from collections.abc import Callable, Mapping, Sequence
from struct import Struct
from typing import Any

import mesa
import numpy as np
import pandas as pd

from tvws_abm.errors import InputError
from tvws_abm.market.draws import Stream, generator
from tvws_abm.simulation.logs.reporting import Answers, Functions, as_dict, as_functions
from tvws_abm.simulation.logs.totals import Totals
from tvws_abm.simulation.own.reporters import drawing_from
from tvws_abm.text.words import shown

# Rows are packed into bytes, which is several times quicker and smaller than a list for each column. The codes are q
# for whole numbers and d for floats.
_COLUMNS = {
    "step": "q",
    "episode": "q",
    "slot": "q",
    "mu0": "q",
    "mu1": "q",
    "operator_utility": "d",
    "mean_user_utility": "d",
    "updates": "q",
    "want_to_switch": "q",
    "reserved": "d",
    "fee": "d",
    "seed": "q",  # not in slots.csv, but for the rows of Mesa's batch_run, which could not be repeated without
}
_ROW = Struct("".join(_COLUMNS.values()))
_NOT_ASKED = -1  # under `want_to_switch`


class _Column(Sequence[Any]):
    """A column of the packed rows, which reads as the list that Mesa would keep."""

    def __init__(self, rows: bytearray, name: str) -> None:
        self._rows = rows
        self._at = list(_COLUMNS).index(name)
        self._missing = _NOT_ASKED if name == "want_to_switch" else None

    def __len__(self) -> int:
        return len(self._rows) // _ROW.size

    def __getitem__(self, index: Any) -> Any:
        step = range(len(self))[index]
        if isinstance(step, range):
            return [self[each] for each in step]
        value = _ROW.unpack_from(self._rows, step * _ROW.size)[self._at]
        return None if value == self._missing else value

    def __repr__(self) -> str:
        return repr(self[:])


class SlotLog(mesa.DataCollector):
    """Mesa's collector, with the columns of slots.csv before any reporters of the caller's own.

    It fills Mesa's tables itself. Mesa's `collect` differs between versions, and would take far more time and memory.
    """

    def __init__(
        self,
        model: mesa.Model,
        model_reporters: Mapping[str, Any] | None,
        agent_reporters: Mapping[str, Any] | None,
        agenttype_reporters: Mapping[type, Mapping[str, Any]] | None,
        tables: Mapping[str, Sequence[str]] | None,
    ) -> None:
        super().__init__(
            as_functions("model_reporters", model_reporters, of_the_model=True),
            as_functions("agent_reporters", agent_reporters),
            _functions_by_class(agenttype_reporters),
            as_dict("tables", tables),
        )
        self._step_lock = model._step_lock
        # Stream 0 is free, since the reporters of an episode's end take that episode's number.
        self._rng = generator(Stream.REPORTERS, 0, model.source.seed)
        self._seed = model.source.seed
        self._rows = bytearray()  # one for each step
        self.model_vars: dict[str, Any] = {name: _Column(self._rows, name) for name in _COLUMNS} | self.model_vars
        self._collection_steps = _Column(self._rows, "step")  # where Mesa 3.5's batch_run looks for them

    def reporters(self) -> list[Callable[[Any], Any]]:
        """All the caller's reporters."""
        groups = (self.model_reporters, self.agent_reporters, *self.agenttype_reporters.values())
        return [reporter for group in groups for reporter in group.values()]

    def collect(self, model: mesa.Model) -> None:
        """Log the model as it is now. The model does so after each step, and another call replaces that row."""
        with self._step_lock.lock:
            if len(self._rows) > model.clock * _ROW.size:
                self._drop_rows_from(model.clock)
            self._log_the_market(model)
            if self.model_reporters or self.agent_reporters or self.agenttype_reporters:
                self._log_the_reporters(model)

    def _drop_rows_from(self, step: int) -> None:
        del self._rows[step * _ROW.size :]
        for name in self.model_reporters:
            del self.model_vars[name][step:]

    def _log_the_market(self, model: mesa.Model) -> None:
        if model.slot == 0:
            self._totals = Totals(model.users, model.database, model._accounts)
        elif model.slot == 1 or model.slot % len(model.users) == 0:
            # A caller may have replaced users' methods, most likely before slot 1. Check then, and after each round.
            self._totals.note_users_rules()
        database = model.database
        operator_utility, mean_user_utility = self._totals.utilities()
        wanting = self._totals.want_to_switch()
        self._rows += _ROW.pack(
            model.clock,
            model.episode,
            model.slot,
            database.mu0,
            database.mu1,
            operator_utility,
            mean_user_utility,
            database.updates,
            _NOT_ASKED if wanting is None else wanting,
            database.reserved_band,
            database.fee,
            self._seed,
        )

    def _log_the_reporters(self, model: mesa.Model) -> None:
        """Ask all reporters before any answer is stored, so that one which fails leaves no half of a row."""
        if model.slot == 0:
            self._answers = Answers(model)
        with drawing_from(self._rng, model):
            of_the_model = self._answers.about(model, self.model_reporters)
            # Agent reporters are for the users only, since they would fail on the operator.
            of_users = self._records(model.users, self.agent_reporters)
            by_class = {
                agent_class: self._records(_agents_of(agent_class, model), reporters)
                for agent_class, reporters in self.agenttype_reporters.items()
            }
        for name, answer in zip(self.model_reporters, of_the_model, strict=True):
            self.model_vars[name].append(answer)
        if of_users:
            self._agent_records[model.clock] = of_users
        if by_class:
            self._agenttype_records[model.clock] = by_class

    def _records(self, agents: Sequence[mesa.Agent], reporters: Functions) -> list[tuple[Any, ...]]:
        """A row for each agent, as Mesa keeps them: the step, the agent's ID, and the answers."""
        if not reporters:
            return []
        return [(agent.model.clock, agent.unique_id, *self._answers.about(agent, reporters)) for agent in agents]

    def table(self) -> pd.DataFrame:
        """The table of slots.csv."""
        with self._step_lock.lock:
            rows = np.frombuffer(self._rows, dtype=list(_COLUMNS.items()))
            columns = {name: rows[name].copy() for name in _COLUMNS if name != "seed"}
            del rows  # no row can be added while NumPy holds the bytes
        wanting = columns["want_to_switch"]
        if _NOT_ASKED in wanting:
            columns["want_to_switch"] = np.where(wanting == _NOT_ASKED, np.nan, wanting)
        return pd.DataFrame(columns, copy=False)

    def get_model_vars_dataframe(self) -> pd.DataFrame:
        with self._step_lock.lock:
            whole_rows = min(map(len, self.model_vars.values()))  # a step at which a reporter failed has no answers
            reported = {name: self.model_vars[name] for name in self.model_reporters}
            return pd.DataFrame(dict(self.table()[:whole_rows].items()) | reported)

    def get_agent_vars_dataframe(self) -> pd.DataFrame:
        with self._step_lock.lock:
            return super().get_agent_vars_dataframe()

    def get_agenttype_vars_dataframe(self, agent_type: type) -> pd.DataFrame:
        with self._step_lock.lock:
            return super().get_agenttype_vars_dataframe(agent_type)

    def get_table_dataframe(self, table_name: str) -> pd.DataFrame:
        with self._step_lock.lock:
            return super().get_table_dataframe(table_name)


def _functions_by_class(agenttype_reporters: object) -> dict[type, Functions]:
    """The argument `agenttype_reporters=`, checked."""
    functions = {}
    for agent_class, reporters in as_dict("agenttype_reporters", agenttype_reporters).items():
        if not (isinstance(agent_class, type) and issubclass(agent_class, mesa.Agent)):
            wanted = "a class of agents, such as tv.SecondaryUser"
            raise InputError(f"agenttype_reporters: each key must be {wanted}, not {shown(agent_class)}.")
        functions[agent_class] = as_functions(f"agenttype_reporters: {agent_class.__name__}", reporters)
    return functions


def _agents_of(agent_class: type, model: mesa.Model) -> list[mesa.Agent]:
    """The agents of just this class, as in Mesa. A class that is not among the run's users includes its subclasses."""
    if any(rule.user_class is agent_class for rule in model._user_rules):
        return [user for user in model.users if type(user) is agent_class]
    return [agent for agent in model.agents if isinstance(agent, agent_class)]
