"""What a run keeps: a row for each step, and every user and type at each episode's end."""

from array import array
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from functools import partial
from math import nan
from operator import mul
from types import SimpleNamespace
from typing import Any

import mesa
import numpy as np
import pandas as pd

from tvws_abm import limits
from tvws_abm.errors import RunError
from tvws_abm.results.run import RunResult
from tvws_abm.scenario.attributes import USERS_CSV, kinds_of
from tvws_abm.scenario.loading import Scenario, with_changes
from tvws_abm.simulation.database import Database
from tvws_abm.simulation.episode import Episode, EpisodeRow
from tvws_abm.simulation.mesa_base import StepLock
from tvws_abm.simulation.own import OwnClasses
from tvws_abm.simulation.policies.interface import Offer, Policy
from tvws_abm.simulation.survey import as_in_the_paper
from tvws_abm.simulation.users import SecondaryUser
from tvws_abm.theory.market import OUT, REGISTERED, UNREGISTERED, Scheme
from tvws_abm.theory.payoffs import Outcome

# Arrays take a fifth of the memory that lists of numbers do. Their codes are q for whole numbers and d for floats.
_COLUMNS = {
    **dict.fromkeys(("step", "episode", "slot", "mu0", "mu1"), "q"),
    **dict.fromkeys(("operator_utility", "mean_user_utility"), "d"),
    "updates": "q",
}
_CHOICES = np.array(["registered", "plan", "neither"], dtype=object)


class Earnings:
    """The operator's utility and the paper's users' mean utility if Stage II were played now, at any N and T."""

    def __init__(self, database: Database) -> None:
        self._database, self._types = database, database.payoffs.types
        self._registered_types = sum(map(mul, database.registered, self._types))
        self._cutoff, self._buyers, self._buyer_types = len(self._types), 0, 0

    def record(self, type_index: int, old: Scheme) -> None:
        change = -1 if old is REGISTERED else 1
        self._registered_types += change * self._types[type_index]
        if old is not OUT and type_index >= self._cutoff:
            self._add_buyers(type_index, -change)

    def _add_buyers(self, type_index: int, users: int) -> None:
        self._buyers += users
        self._buyer_types += users * self._types[type_index]

    def now(self) -> tuple[float, float]:
        database = self._database
        cutoff = database.payoffs.cutoff(database.mu1)
        while self._cutoff > cutoff:
            self._cutoff -= 1
            self._add_buyers(self._cutoff, database.unregistered[self._cutoff])
        while self._cutoff < cutoff:
            self._add_buyers(self._cutoff, -database.unregistered[self._cutoff])
            self._cutoff += 1
        (a, b), (c, d) = database.payoffs.totals(
            database.mu0, self._registered_types, database.mu1, self._buyers, self._buyer_types
        )
        return a / b, c / d / max(database.subgame.game.size, 1)


class WouldSwitch:
    """How many of the paper's strategic users want to switch.

    An unregistered user does while μ0 < its type's `join`, and a registered one while μ0 > its `stay`. Users are
    counted by that threshold, so a change of μ0 by one concerns a single entry of each table. Say that three
    unregistered users have join = 5, and one of them takes μ0 from 4 to 5. It stops counting because it has moved,
    and the other two because they are in the entry for 5. Any registered user with stay = 4 starts to count.
    """

    def __init__(self, database: Database) -> None:
        self._database = database
        self._join, self._stay = database.subgame.play.thresholds()
        self._by_join, self._by_stay = Counter[int](), Counter[int]()
        for type_index, (join, stay) in enumerate(zip(self._join, self._stay, strict=True)):
            self._by_join[join] += database.unregistered[type_index]
            self._by_stay[stay] += database.registered[type_index]
        self.count = sum(n for join, n in self._by_join.items() if database.mu0 < join)
        self.count += sum(n for stay, n in self._by_stay.items() if database.mu0 > stay)

    def record(self, type_index: int, old: Scheme) -> None:
        change = -1 if old is REGISTERED else 1
        join, stay, before = self._join[type_index], self._stay[type_index], self._database.mu0 - change
        # First the user changes sides, at the old μ0; then μ0 moves between `lower` and `lower` + 1.
        self._by_join[join] -= change
        self._by_stay[stay] += change
        if before > stay:  # as a registered user, it wants to leave
            self.count += change
        if before < join:  # as an unregistered one, it wants to join
            self.count -= change
        lower = min(before, before + change)
        self.count += change * (self._by_stay[lower] - self._by_join[lower + 1])


class WouldPay:
    """How many fixed users are still to pay the fee."""

    def __init__(self, database: Database) -> None:
        payers = database.payoffs.fixed_registrations()
        self.count = sum(max(n - paid, 0) for n, paid in zip(payers, database.registered, strict=True))

    def record(self, type_index: int, old: Scheme) -> None:
        self.count -= 1


class Totals:
    """The figures that depend on the users: from running totals as far as they are the paper's, and else by asking."""

    def __init__(self, users: Sequence[SecondaryUser], database: Database) -> None:
        self._users, self._database = users, database
        self._earnings = Earnings(database)
        self._earned: tuple[float, float] | None = None  # as of the last switch
        self._papers_utility = as_in_the_paper(users, "utility")
        self._would_switch: WouldSwitch | WouldPay | None = None
        if as_in_the_paper(users, "utility", "wants_to_switch") and not any(user.min_gain for user in users):
            self._would_switch = (WouldSwitch if database.subgame.game.market.strategic else WouldPay)(database)
        database.on_switch = self._record

    def _record(self, type_index: int, old: Scheme) -> None:
        self._earnings.record(type_index, old)
        self._earned = None
        if self._would_switch:
            self._would_switch.record(type_index, old)

    def utilities(self) -> tuple[float, float]:
        """The operator's, and the mean user's."""
        self._earned = self._earned or self._earnings.now()
        users, (operator, mean) = self._users, self._earned
        if self._papers_utility:
            return operator, mean
        if len(users) > limits.ASKED_EACH_SLOT:
            return operator, nan
        return operator, sum(float(user.utility(user.scheme)) for user in users) / len(users)

    def want_to_switch(self) -> int | None:
        if not self._database.is_open:
            return 0
        if self._would_switch:
            return self._would_switch.count
        if len(self._users) > limits.ASKED_EACH_SLOT:
            return None
        return sum(1 for user in self._users if user.wants_to_switch())


class SlotLog(mesa.DataCollector):
    """Mesa's collector, with the columns of slots.csv before any reporters of the caller's own.

    Ours are not Mesa reporters: each of those is copied into a list, which takes far more time and memory.
    """

    is_watched = True  # if not, only `table` is read

    def __init__(
        self, model_reporters: Mapping[str, Any] | None, agent_reporters: Mapping[str, Any] | None, step_lock: StepLock
    ) -> None:
        # Mesa 3.5 notes when it collected only if it has a model reporter to call.
        self._model_reporters = {"episode": "episode", **(model_reporters or {})}
        self._agent_reporters = {name: _picklable(reporter) for name, reporter in (agent_reporters or {}).items()}
        self._step_lock = step_lock

    def clear(self) -> None:
        super().__init__(self._model_reporters, self._agent_reporters)
        self.columns: dict[str, Any] = {name: array(code) for name, code in _COLUMNS.items()} | {"want_to_switch": []}
        self.model_vars: dict[str, Any] = self.columns | self.model_vars

    def collect(self, model: mesa.Model) -> None:
        # Users may be changed by hand, above all before their first slot, so they are looked over once a round.
        if model.slot <= 1 or model.slot % len(model.users) == 0:
            self._totals = Totals(model.users, model.database)
        database, totals = model.database, self._totals
        place = model.clock, model.episode, model.slot, database.mu0, database.mu1
        row = *place, *totals.utilities(), database.updates, totals.want_to_switch()
        for column, value in zip(self.columns.values(), row, strict=True):
            column.append(value)
        if self.is_watched:
            super().collect(model)

    def get_model_vars_dataframe(self) -> pd.DataFrame:
        with self._step_lock.lock:
            reported = {name: self.model_vars[name] for name in self.model_reporters}
            return pd.DataFrame(dict(self.table().items()) | reported)

    def get_agent_vars_dataframe(self) -> pd.DataFrame:
        with self._step_lock.lock:
            return super().get_agent_vars_dataframe()

    def _record_agents(self, model: mesa.Model) -> Any:
        """Agent reporters are about users, and would fail on the operator. Mesa 3.3 does not copy their lists."""
        return map(deepcopy, super()._record_agents(SimpleNamespace(agents=model.users)))

    def table(self) -> pd.DataFrame:
        """slots.csv."""
        with self._step_lock.lock:
            columns = {name: np.array(self.columns[name]) for name in _COLUMNS}
            wanting = self.columns["want_to_switch"]
            columns["want_to_switch"] = np.array(wanting, dtype=float if None in wanting else np.int64)
        return pd.DataFrame(columns, copy=False)


def _picklable(reporter: Any) -> Any:
    """An agent reporter as a function. Mesa would wrap a name, or [function, arguments], in one that pickle refuses."""
    if isinstance(reporter, str):
        return partial(_called_with, getattr, [reporter, None])
    if isinstance(reporter, list):
        return partial(_called_with, *reporter)
    return reporter


def _called_with(function: Callable[..., Any], arguments: Sequence[Any], user: SecondaryUser) -> Any:
    return function(user, *arguments)


class EpisodeLog:
    """users.csv and types.csv."""

    def __init__(self) -> None:
        self._users: list[dict[str, Any]] = []
        self._types: list[dict[str, Any]] = []

    def add(self, episode: Episode, outcome: Outcome, users: Sequence[SecondaryUser], utilities: list[float]) -> None:
        subgame, type_indexes = episode.subgame, episode.arrived.type_indexes
        types, menu = np.array(subgame.game.market.types, dtype=float), subgame.payoffs.menu(outcome.mu1)
        schemes = np.array([user.scheme for user in users], dtype=np.uint8)
        queries, prices = (np.where(schemes == UNREGISTERED, np.array(menu[name])[type_indexes], 0) for name in menu)
        self._users.append(
            {
                "episode": np.full(len(users), episode.number),
                "user": episode.arrived.ids,
                "name": np.array([user.name for user in users], dtype=object),
                "type": types[type_indexes],
                "choice": _CHOICES[np.where(schemes == REGISTERED, 0, np.where(queries, 1, 2))],
                "queries": queries,
                "paid": np.where(schemes == REGISTERED, float(subgame.prices.fee), prices),
                "utility": np.array(utilities, dtype=float),
                "rule": np.array([user.rule for user in users], dtype=object),
            }
        )
        for name in kinds_of(episode.regime.attributes):
            self._users[-1][name] = np.array([user.attributes.get(name) for user in users], dtype=object)
        self._types.append(
            {
                "episode": np.full(len(types), episode.number),
                "type": types,
                "users": subgame.game.counts,
                "believed": subgame.believed.counts,
                "registered": outcome.registered,
                "buyers": outcome.buyers,
                **menu,
            }
        )

    def user_table(self) -> pd.DataFrame:
        table = _joined(self._users)
        for name in table.columns[len(USERS_CSV) :]:
            table[name] = table[name].tolist()  # pandas then finds out which attributes are numbers
        return table

    def type_table(self) -> pd.DataFrame:
        return _joined(self._types)


def _joined(episodes: list[dict[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame(
        {name: np.concatenate([episode[name] for episode in episodes]) for name in episodes[0]}, copy=False
    )


class Record:
    """All that a run has produced so far. It empties the collector that it is given, which a caller may hold."""

    def __init__(self, slots: SlotLog) -> None:
        slots.clear()
        self.slots = slots
        self.episodes = EpisodeLog()
        self.rows: list[EpisodeRow] = []
        self.offers: dict[int, Offer] = {}  # those given to `run_episode`, by episode

    def result(self, slots: pd.DataFrame, scenario: Scenario, policy: Policy, own: OwnClasses) -> RunResult:
        """The tables of the episodes that have ended."""
        ended = len(self.rows)
        if not ended:
            raise RunError("No episode has ended yet. Call run_model() first.")
        if ended < scenario.spec.episodes:
            scenario = with_changes(scenario, {"episodes": ended}, "result()")
            slots = slots[slots["episode"] <= ended]
        names = own.names()
        return RunResult(
            scenario=scenario,
            episodes=pd.DataFrame(self.rows),
            slots=slots,
            users=self.episodes.user_table(),
            types=self.episodes.type_table(),
            policy=policy,
            user=names["user"],
            _policy_name=names["policy"],
            _offers_given=[episode for episode in self.offers if episode <= ended],
        )
