"""Sentences about results that more than one report uses."""

from collections.abc import Iterable, Mapping
from itertools import groupby
from typing import Any

import pandas as pd

from tvws_abm.results.labels import key_in_words
from tvws_abm.scenario.description import setting_in_words
from tvws_abm.theory.exact import Real


def menu_in_words(menu: pd.DataFrame) -> str:
    served = menu[menu["queries"] > 0]
    if served.empty:
        return "no plan is on sale"
    cheapest, dearest = served["price"].iloc[[0, -1]]
    price = f"{cheapest:.6g}" if cheapest == dearest else f"{cheapest:.6g} to {dearest:.6g}, by type"
    return f"{served['queries'].iloc[0]:,} queries for {price}, meant for type {served['type'].iloc[0]:.6g} and above"


def span_of_sizes(low: int, high: int) -> str:
    return f"{low:,}" if low == high else f"{low:,} {'or' if high == low + 1 else 'to'} {high:,}"


def roles_in_words(types: Iterable[Real], counts: Iterable[int], roles: Iterable[str]) -> dict[str, str]:
    """Types with one role lie in a few ranges, however many types there are."""
    present = ((role, float(theta)) for theta, users, role in zip(types, counts, roles, strict=True) if users)
    ranges: dict[str, list[str]] = {"must": [], "may": [], "never": []}
    for role, members in groupby(present, key=lambda pair: pair[0]):
        first, *rest = (theta for _, theta in members)
        ranges[role].append(f"{first:.6g}–{rest[-1]:.6g}" if rest else f"{first:.6g}")
    return {
        f"{role.capitalize()} register": f"θ = {', '.join(spans)}" if spans else "none"
        for role, spans in ranges.items()
    }


def event_in_words(changes: Mapping[str, Any]) -> str:
    # New counts come with the withdrawal of an earlier total, which is no news.
    told = {key: value for key, value in changes.items() if (key, value) != ("users.total", None)}
    return "; ".join(f"{key_in_words(key)}: {setting_in_words(value)}" for key, value in told.items())
