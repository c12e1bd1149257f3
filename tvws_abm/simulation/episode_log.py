"""What is kept of each finished episode: every user, and every type."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tvws_abm.simulation.episode import Episode
from tvws_abm.simulation.users import SecondaryUser
from tvws_abm.theory.market import REGISTERED, UNREGISTERED
from tvws_abm.theory.payoffs import Outcome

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
