"""The tables of a results folder: the columns that every format has, and how to fill in those added later."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

_EPISODE = (
    "episode reserved fee mu0 mu1 registered_by_type buyers operator_utility forecast_utility mean_user_utility "
    "welfare updates slots nash users informed_utility regret"
)
_USER = "episode user name type choice queries paid utility"
_COST_CURVE = "reservation_cost reserved fee forecast_utility operator_utility mean_user_utility mu0"
# By command and table, the columns that every format has, separated by spaces.
COLUMNS = {
    "run": {
        "episodes": _EPISODE,
        "slots": "step episode slot mu0 mu1 operator_utility mean_user_utility updates want_to_switch",
        "users": _USER,
        "types": "episode type users believed registered buyers queries price",
    },
    "solve": {
        "solution": "reserved fee mu0 mu0_low mu0_high forecast_utility equilibria equilibria_log10 "
        "utility_worst utility_best welfare_worst welfare_best",
        "menu": "type queries price",
        "types": "type users fewest most registers",
        "schemes": "scheme reserved fee mu0 forecast_utility",
        "grid": "reserved fee mu0 forecast_utility",
    },
    "batch": {
        "runs": f"run seed {_EPISODE}",
        "summary": "episode runs",
        "mu0": "episode mu0 runs share",
        "failures": "run seed error",
        "differences": "episode runs",
    },
    "sensitivity": {"runs": f"run seed {_EPISODE}", "failures": "run seed error", "indices": "output key"},
    "tune": {
        "offers": "offer reserved fee cutoff mean ci_low ci_high p05 p95 loss_share operator_utility "
        "mean_user_utility welfare mu0",
        "runs": f"run seed {_EPISODE} offer",  # in the file, `offer` and any varied keys come first
        "fees": "offer fee runs mean p05 p95",
        "requirements": "offer requirement mean ci_low ci_high holds",
        "users": _USER,
        "groups": "attribute value users registered buyers served paid",
        "sites": "name registers buys served paid",
    },
    "reproduce": {
        **dict.fromkeys(("behavior_reservation", "behavior_utility"), _COST_CURVE),
        **dict.fromkeys(("information_reservation", "information_utility"), _COST_CURVE),
        "schemes": "information distribution hybrid registration_only plans_only",
        "menus": "distribution type queries price",
        "contracts": "draw types algorithm2 optimal ratio",
        "convergence": "users runs bound nash_share",
        "claims": "claim paper ours verdict",
    },
}

# A filler gives the values of a column that an older table lacks.
# It takes the stored columns (or one row's values) and the stored scenario.
Filler = Callable[[Mapping[str, Any], Mapping[str, Any]], Any]


def _unknown(stored: Mapping[str, Any], scenario: Mapping[str, Any]) -> float:
    return np.nan


def _rule(stored: Mapping[str, Any], scenario: Mapping[str, Any]) -> str:
    """The users' rule, for a format that did not store it. The only rules then were `fixed` and `best_response`."""
    return "fixed" if scenario["users"].get("behavior") == "fixed" else "best_response"


# The fields of an episode's row that were added after format 1, in the order of their columns.
EPISODE_FIELDS: dict[str, Filler] = {
    "settled": lambda *_: True,
    # In those formats only fixed users ended out of equilibrium, and their rows do not say what they could gain.
    "max_gain": lambda stored, _: np.where(stored["nash"], 0.0, np.nan),
}
# By table, the columns that were added after format 1.
ADDED: dict[str, dict[str, Filler]] = {
    "episodes": EPISODE_FIELDS,
    "runs": EPISODE_FIELDS,
    "users": {"rule": _rule, "received_mhz": _unknown},
    "summary": {"settled_share": lambda *_: 1.0, "linear_bound": _unknown}
    | {f"{time}_p{share:02}": _unknown for time in ("updates", "slots") for share in (5, 25, 75)}
    | {"operator_utility_p05": _unknown, "operator_utility_p95": _unknown},
    "fees": dict.fromkeys(("goal_mean", "goal_p05", "goal_p95"), _unknown) | {"holds": lambda *_: True},
    "solution": {"utility_without_top_user": _unknown},
}


def with_prices(slots: "pd.DataFrame", episodes: "pd.DataFrame | None") -> "pd.DataFrame":
    """slots.csv with the prices, which up to format 5 only episodes.csv had."""
    for column in ("reserved", "fee"):
        if column not in slots:
            prices = {} if episodes is None else dict(zip(episodes["episode"], episodes[column], strict=True))
            slots[column] = slots["episode"].map(prices)
    return slots


# Columns that a table may lack. Only markets with places have those of users.csv and summary.csv.
OPTIONAL = {
    "slots": ("reserved", "fee"),
    "users": ("neighbor_count", "latitude", "longitude", "x", "y", "free_mhz"),
    "summary": ("neighbor_bound",),
}
# Studies whose users have a utility of their own have this column after the reporters', and treat it as one of those.
MARKET_WELFARE = "market_welfare"
