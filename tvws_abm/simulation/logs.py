"""What a run keeps: a row for each step, and every user and type at each episode's end."""

from array import array
from collections import Counter
from collections.abc import Mapping, Sequence
from math import nan
from operator import mul
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import mesa
import numpy as np
import pandas as pd

from tvws_abm import limits
from tvws_abm.simulation.database import Database
from tvws_abm.simulation.episode import Episode
from tvws_abm.simulation.protocols import FixedPreferences
from tvws_abm.simulation.survey import as_in_the_paper, built_in
from tvws_abm.simulation.users import SecondaryUser
from tvws_abm.theory.market import OUT, REGISTERED, UNREGISTERED, Scheme
from tvws_abm.theory.payoffs import Outcome

if TYPE_CHECKING:
    from tvws_abm.simulation.model import SpectrumMarket


class Earnings:
    """The operator's utility and the paper's users' mean utility, if Stage II were played now."""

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
        responses = database.subgame.responses
        self._join, self._stay = responses.join, responses.stay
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
        self.count += change * ((before > stay) - (before < join))
        lower = min(before, before + change)
        self.count += change * (self._by_stay[lower] - self._by_join[lower + 1])


class WouldPay:
    """How many fixed users are still to pay the fee."""

    def __init__(self, database: Database) -> None:
        payers = database.payoffs.fixed_registrations()
        self.count = sum(max(n - paid, 0) for n, paid in zip(payers, database.registered, strict=True))

    def record(self, type_index: int, old: Scheme) -> None:
        self.count -= 1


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


_CHOICES = np.array(["registered", "plan", "neither"], dtype=object)


class EpisodeLog:
    def __init__(self) -> None:
        self._users: list[dict[str, Any]] = []
        self._types: list[dict[str, Any]] = []

    def add(self, episode: Episode, outcome: Outcome, users: Sequence[SecondaryUser], utilities: list[float]) -> None:
        subgame, type_indexes = episode.subgame, episode.arrived.type_indexes
        types, menu = np.array(subgame.game.market.types, dtype=float), subgame.payoffs.menu(outcome.mu1)
        schemes = np.array([user.scheme for user in users], dtype=np.uint8)
        queries, prices = (np.array(menu[name])[type_indexes] * (schemes == UNREGISTERED) for name in menu)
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
        return _joined(self._users)

    def type_table(self) -> pd.DataFrame:
        return _joined(self._types)


def _joined(episodes: list[dict[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame(
        {name: np.concatenate([episode[name] for episode in episodes]) for name in episodes[0]}, copy=False
    )
