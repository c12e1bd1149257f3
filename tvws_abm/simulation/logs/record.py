"""What a run keeps: a row for each step, and a row for every user and every type at each episode's end."""

from array import array
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from functools import partial
from math import fsum
from types import SimpleNamespace
from typing import Any

import mesa
import numpy as np
import pandas as pd

from tvws_abm.errors import RunError
from tvws_abm.results.market import neighbors_in_words
from tvws_abm.results.run import RunResult
from tvws_abm.scenario.attributes import kinds_of
from tvws_abm.scenario.listed import coordinates_of
from tvws_abm.scenario.loading import Scenario, traits_of, with_changes
from tvws_abm.simulation.engines.mesa_base import StepLock
from tvws_abm.simulation.episodes.accounts import Accounts
from tvws_abm.simulation.episodes.database import Database
from tvws_abm.simulation.episodes.episode import EpisodeRow
from tvws_abm.simulation.episodes.terms import free_bands
from tvws_abm.simulation.logs.totals import Totals
from tvws_abm.simulation.own.classes import OwnClasses
from tvws_abm.simulation.policies.interface import Offer, Policy
from tvws_abm.simulation.users import SecondaryUser
from tvws_abm.theory.payoffs import Outcome

# Arrays take a fifth of the memory that lists of numbers do. Their codes are q for whole numbers and d for floats.
_COLUMNS = {
    "step": "q",
    "episode": "q",
    "slot": "q",
    "mu0": "q",
    "mu1": "q",
    "operator_utility": "d",
    "mean_user_utility": "d",
    "updates": "q",
}


class SlotLog(mesa.DataCollector):
    """Mesa's collector, with the columns of slots.csv before any reporters of the caller's own.

    Those columns are filled directly. As Mesa reporters, they would take far more time and memory.
    A new log is not ready until `clear` is called, which `Record` does.
    """

    is_watched = True  # False if only `table` will be read, so that Mesa's own collecting can be skipped

    def __init__(
        self, model_reporters: Mapping[str, Any] | None, agent_reporters: Mapping[str, Any] | None, step_lock: StepLock
    ) -> None:
        # Mesa 3.5 records the time of a collection only if there is a model reporter, so there always is one.
        self._model_reporters = {"episode": "episode", **(model_reporters or {})}
        self._agent_reporters = {name: _picklable(reporter) for name, reporter in (agent_reporters or {}).items()}
        self._step_lock = step_lock

    def clear(self) -> None:
        """Empty the log. Mesa's own `__init__` is called here, since it makes the empty tables."""
        super().__init__(self._model_reporters, self._agent_reporters)
        self.columns: dict[str, Any] = {name: array(code) for name, code in _COLUMNS.items()} | {"want_to_switch": []}
        self.model_vars: dict[str, Any] = self.columns | self.model_vars

    def collect(self, model: mesa.Model) -> None:
        """Log the model as it is after a step."""
        if model.slot == 0:
            self._totals = Totals(model.users, model.database, model._accounts)
        elif model.slot == 1 or model.slot % len(model.users) == 0:
            # A caller may have replaced users' methods, most likely before slot 1. Check then, and after each round.
            self._totals.note_users_rules()
        database = model.database
        operator_utility, mean_user_utility = self._totals.utilities()
        row = (
            model.clock,
            model.episode,
            model.slot,
            database.mu0,
            database.mu1,
            operator_utility,
            mean_user_utility,
            database.updates,
            self._totals.want_to_switch(),
        )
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
        """Apply the agent reporters to the users only, since they would fail on the operator.

        The records are copied, which Mesa 3.3 does not do for values such as lists.
        """
        return map(deepcopy, super()._record_agents(SimpleNamespace(agents=model.users)))

    def table(self) -> pd.DataFrame:
        """The table of slots.csv."""
        with self._step_lock.lock:
            columns = {name: np.array(self.columns[name]) for name in _COLUMNS}
            wanting = self.columns["want_to_switch"]
            # None marks a slot in which users were not asked. It becomes NaN, which needs a column of floats.
            columns["want_to_switch"] = np.array(wanting, dtype=float if None in wanting else np.int64)
        return pd.DataFrame(columns, copy=False)


def _picklable(reporter: Any) -> Any:
    """An agent reporter in a form that can be pickled.

    Mesa would wrap an attribute's name, or [function, arguments], in a local function, which pickle refuses.
    """
    if isinstance(reporter, str):
        return partial(_called_with, getattr, [reporter, None])
    if isinstance(reporter, list):
        return partial(_called_with, *reporter)
    return reporter


def _called_with(function: Callable[..., Any], arguments: Sequence[Any], user: SecondaryUser) -> Any:
    return function(user, *arguments)


class EpisodeLog:
    """Gathers the tables of users.csv and types.csv, one episode at a time."""

    last: Database  # the database of the last episode that has ended
    overpaid: float  # what that episode's users paid beyond the value of their bandwidth

    def __init__(self) -> None:
        self._users: list[dict[str, Any]] = []
        self._types: list[dict[str, Any]] = []
        self._attributes: list[str] = []
        self.market_welfare: list[float] = []  # of each episode: its welfare without the users' own utilities
        self.most_places = 1  # in any episode

    def add(
        self,
        database: Database,
        accounts: Accounts,
        outcome: Outcome,
        users: Sequence[SecondaryUser],
        utilities: list[float],
    ) -> None:
        """Log an episode that has just ended. `utilities` has each user's, in ID order."""
        episode = database.episode
        subgame = episode.subgame
        self.last = database
        self.most_places = max(self.most_places, database.neighborhood.places)
        types = np.array(subgame.game.market.types, dtype=float)
        deals = [accounts.deal(user, user.scheme) for user in users]
        choices = np.array([deal.choice for deal in deals], dtype=object)
        columns = {
            "episode": np.full(len(users), episode.number),
            "user": episode.arrived.ids,
            "name": np.array([user.name for user in users], dtype=object),
            "type": types[episode.arrived.type_indexes],
            "choice": choices,
            "queries": np.where(choices == "plan", subgame.game.market.periods, 0),
            "paid": np.array([deal.price for deal in deals], dtype=float),
            "utility": np.array(utilities, dtype=float),
            "rule": np.array([user.rule for user in users], dtype=object),
        }
        self._attributes = list(kinds_of(episode.regime.attributes))
        for name in self._attributes:
            columns[name] = np.array([user.attributes.get(name) for user in users], dtype=object)
        # Scenarios had attributes before these columns were added, so an attribute of the same name wins.
        columns.setdefault("received_mhz", np.array([deal.mhz for deal in deals], dtype=float))
        columns.setdefault("neighbor_count", database.neighborhood.neighbor_counts)
        for heading in coordinates_of(episode.regime.places):
            columns.setdefault(heading, np.asarray(episode.regime.devices.place_column(heading))[episode.arrived.rows])
        if (free := free_bands(episode.regime, episode.arrived)) is not None:
            columns.setdefault("free_mhz", free)
        self._users.append(columns)
        self.market_welfare.append(fsum([outcome.operator_utility, *(deal.utility for deal in deals)]))
        self.overpaid = -sum(deal.utility for deal in deals if deal.utility < 0)
        self._types.append(
            {
                "episode": np.full(len(types), episode.number),
                "type": types,
                "users": subgame.game.counts,
                "believed": subgame.believed.counts,
                "registered": outcome.registered,
                "buyers": outcome.buyers,
                **accounts.menu(deals),
            }
        )

    def user_table(self, is_local: bool) -> pd.DataFrame:
        """The table of users.csv. It counts neighbors only if `is_local`: some episode has a range or zones."""
        table = _joined(self._users)
        if not is_local and "neighbor_count" not in self._attributes:
            del table["neighbor_count"]
        for name in self._attributes:
            table[name] = table[name].tolist()  # from a list, pandas infers a numeric type where one fits
        return table

    def type_table(self) -> pd.DataFrame:
        return _joined(self._types)


def _joined(episodes: list[dict[str, Any]]) -> pd.DataFrame:
    """One table from the columns of each episode."""
    return pd.DataFrame(
        {name: np.concatenate([episode[name] for episode in episodes]) for name in episodes[0]}, copy=False
    )


class Record:
    """All that a run has produced so far. The slot log is emptied and reused, since a caller may hold it."""

    def __init__(self, slots: SlotLog) -> None:
        slots.clear()
        self.slots = slots
        self.episodes = EpisodeLog()
        self.rows: list[EpisodeRow] = []
        self.offers: dict[int, Offer] = {}  # the offers given to `run_episode`, by episode

    def result(self, slots: pd.DataFrame, scenario: Scenario, policy: Policy, own: OwnClasses) -> RunResult:
        """The tables of the episodes that have ended. For an unfinished run, the scenario is cut short to match."""
        ended = len(self.rows)
        if not ended:
            raise RunError("No episode has ended yet. Call run_model() first.")
        if ended < scenario.spec.episodes:
            scenario = with_changes(scenario, {"episodes": ended}, "result()")
            slots = slots[slots["episode"] <= ended]
        names = own.names()
        last = self.episodes.last
        return RunResult(
            scenario=scenario,
            episodes=pd.DataFrame(self.rows),
            slots=slots,
            users=self.episodes.user_table(traits_of(scenario).is_local),
            types=self.episodes.type_table(),
            policy=policy,
            user=names["user"],
            _policy_name=names["policy"],
            _mechanism_name=names["mechanism"],
            _positions=last.positions,
            _neighbors=neighbors_in_words([last.neighborhood.for_a_report(last.episode.regime)]),
            _free=free_bands(last.episode.regime, last.episode.arrived),
            _overpaid=self.episodes.overpaid,
            _offers_given=[episode for episode in self.offers if episode <= ended],
            _market_welfare=tuple(self.episodes.market_welfare),
            _most_places=self.episodes.most_places,
        )
