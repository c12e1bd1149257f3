"""Columns that were added after format 1, and what each is for rows that were stored without it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

# Each is given the stored columns (or one row's values) and the stored scenario.
Filler = Callable[[Mapping[str, Any], Mapping[str, Any]], Any]


def _rule(stored: Mapping[str, Any], scenario: Mapping[str, Any]) -> str:
    return "fixed" if scenario["users"].get("behavior") == "fixed" else "best_response"


EPISODE_FIELDS: dict[str, Filler] = {
    "settled": lambda *_: True,
    # Only fixed users ended out of equilibrium, and their rows do not say by how much.
    "max_gain": lambda stored, _: np.where(stored["nash"], 0.0, np.nan),
}
ADDED: dict[str, dict[str, Filler]] = {
    "episodes": EPISODE_FIELDS,
    "runs": EPISODE_FIELDS,
    "users": {"rule": _rule},
    "summary": {"settled_share": lambda *_: 1.0},
}
