"""The model's `datacollector`: a row for each step, and any reporters of the caller's own."""

from array import array
from collections.abc import Mapping
from math import nan
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import mesa
import numpy as np
import pandas as pd

from tvws_abm.scenario import limits
from tvws_abm.simulation.protocols import FixedPreferences
from tvws_abm.simulation.survey import as_in_the_paper, built_in
from tvws_abm.simulation.tally import Earnings, WouldPay, WouldSwitch
from tvws_abm.theory.market import Scheme

if TYPE_CHECKING:
    from tvws_abm.simulation.model import SpectrumMarket

# Arrays take a fifth of the memory that lists of numbers do.
_COLUMNS = {
    **dict.fromkeys(("step", "episode", "slot", "mu0", "mu1"), "q"),
    **dict.fromkeys(("operator_utility", "mean_user_utility"), "d"),
    "updates": "q",
}


class Totals:
    """The figures that depend on the users: from running totals where they are the paper's, and else by asking."""

    def __init__(self, model: "SpectrumMarket") -> None:
        self._users, self._database = users, database = model.users, model.database
        self._earnings = Earnings(database)
        self._papers_utility = as_in_the_paper(users, "utility")
        self._counter: WouldPay | WouldSwitch | None = None
        if self._papers_utility and as_in_the_paper(users, "wants_to_switch") and not any(u.min_gain for u in users):
            self._counter = (WouldPay if isinstance(model.current.protocol, FixedPreferences) else WouldSwitch)(
                database
            )
        self._lasting = self._counter is not None or built_in(users)
        self._last: tuple[float, float, int | None] | None = None
        database.on_switch = self._record

    def _record(self, type_index: int, old: Scheme) -> None:
        self._last = None
        self._earnings.record(type_index, old)
        if self._counter:
            self._counter.record(type_index, old)

    def now(self) -> tuple[float, float, int | None]:
        """The operator's utility, the mean user's, and how many want to switch."""
        if self._last and self._lasting:
            return self._last
        users, (operator, mean) = self._users, self._earnings.now()
        affordable, wanting = len(users) <= limits.ASKED_EACH_SLOT, None
        if not self._papers_utility:
            mean = sum(float(user.utility(user.scheme)) for user in users) / len(users) if affordable else nan
        if self._counter:
            wanting = self._counter.count
        elif not self._database.is_open:
            wanting = 0
        elif affordable:
            wanting = sum(1 for user in users if user.wants_to_switch())
        self._last = operator, mean, wanting
        return self._last


class SlotLog(mesa.DataCollector):
    """Mesa's collector, except that our own columns skip its copying, which would take most of a step's time."""

    def __init__(self, model_reporters: Mapping[str, Any] | None, agent_reporters: Mapping[str, Any] | None) -> None:
        super().__init__(model_reporters, agent_reporters)
        self._has_reporters = bool(model_reporters or agent_reporters)
        self.columns: dict[str, Any] = {name: array(code) for name, code in _COLUMNS.items()} | {"want_to_switch": []}
        self._appends = [column.append for column in self.columns.values()]
        self.model_vars: dict[str, Any] = self.columns | self.model_vars
        # Mesa 3.5 notes when it collected, but only if it has a model reporter to call.
        self._times = None if model_reporters else getattr(self, "_collection_steps", None)

    def collect(self, model: "SpectrumMarket") -> None:
        # Users may be changed by hand, above all before their first slot, so they are looked over once a round.
        if model.slot <= 1 or model.slot % len(model.users) == 0:
            self._totals = Totals(model)
        database, totals = model.database, self._totals.now()
        step, episode, slot, mu0, mu1, operator, mean, updates, wanting = self._appends
        step(model.clock), episode(model.episode), slot(model.slot)
        mu0(database.mu0), mu1(database.mu1), updates(database.updates)
        operator(totals[0]), mean(totals[1]), wanting(totals[2])
        if self._times is not None:
            self._times.append(model.time)
        if self._has_reporters:
            super().collect(model)

    def get_model_vars_dataframe(self) -> pd.DataFrame:
        own = {name: self.model_vars[name] for name in self.model_reporters}
        return pd.DataFrame(dict(self.table().items()) | own)

    def finish(self, model: "SpectrumMarket") -> None:
        """Before 3.4, `mesa.batch_run` reports the row `steps` − 1 as the last, which the row for step 0 upsets."""
        if not hasattr(self, "_collection_steps"):
            model.steps += 1

    def _record_agents(self, model: "SpectrumMarket") -> Any:
        """Agent reporters are about users, and would fail on the operator."""
        return super()._record_agents(SimpleNamespace(agents=model.users))

    def table(self, copy: bool = True) -> pd.DataFrame:
        """slots.csv. Without a copy, the log cannot grow any more."""
        columns = {name: (np.array if copy else np.asarray)(self.columns[name]) for name in _COLUMNS}
        wanting = self.columns["want_to_switch"]
        columns["want_to_switch"] = np.array(wanting, dtype=float if None in wanting else np.int64)
        return pd.DataFrame(columns, copy=False)
