"""What a run keeps: its episodes' rows, and a row for every user and every type at each episode's end."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from tvws_abm.devices.attributes import kinds_of
from tvws_abm.devices.listed import coordinates_of
from tvws_abm.market.episode import EpisodeRow
from tvws_abm.market.terms import free_bands
from tvws_abm.scenario.prices import PostedOffer
from tvws_abm.simulation.episodes.accounts import Accounts
from tvws_abm.simulation.episodes.database import Database
from tvws_abm.simulation.repricing import Decision
from tvws_abm.simulation.users import SecondaryUser
from tvws_abm.theory.payoffs import Outcome, Profit


class EpisodeLog:
    """Gathers the tables of users.csv and types.csv, one episode at a time."""

    last: Database  # the database of the last episode that has ended
    overpaid: float  # what that episode's users paid beyond the value of their bandwidth

    def __init__(self) -> None:
        self._users: list[dict[str, Any]] = []
        self._types: list[dict[str, Any]] = []
        self._attributes: list[str] = []
        self.market_welfare: list[float] = []  # of each episode: its welfare without the users' own utilities
        self.offers: list[PostedOffer] = []  # as each episode has announced it
        self.cutoffs: list[Fraction | None] = []  # of each episode's menu, for users whose plan has no posted price
        self.profits: list[Profit] = []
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
        self.offers.append(episode.offer)
        self.cutoffs.append(episode.payoffs.game.rule.posted or accounts.lowest_served(outcome.buyers))
        self.profits.append(outcome.profit)
        self.most_places = max(self.most_places, database.neighborhood.places)
        types = np.array(subgame.game.market.types, dtype=float)
        deals = list(map(accounts.held, users))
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
        self.market_welfare.append(accounts.market_welfare(deals, outcome.profit))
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
    """What a run's episodes have produced so far."""

    def __init__(self) -> None:
        self.episodes = EpisodeLog()
        self.rows: list[EpisodeRow] = []
        self.offers: dict[int, Decision] = {}  # the offers given to `run_episode`, by episode
