"""Who registers, buys a plan or goes without, by region or any other text attribute."""

import pandas as pd

from tvws_abm.results.words import rounded
from tvws_abm.scenario.attributes import kinds_of
from tvws_abm.scenario.loading import Scenario
from tvws_abm.text.layout import Table

MOST_GROUPS = 8  # the attributes share this many rows, but each may have at least three


def who_is_served(users: pd.DataFrame, scenario: Scenario) -> Table:
    """A table of one episode's users, with a row for each value of each text attribute, and one for all.

    Where an attribute has too many values, the rarest share a row.
    """
    kinds = kinds_of(scenario.timeline.at(1).attributes)
    # A column of names or codes, in which most users differ, makes no groups.
    attributes = [name for name in kinds if kinds[name] == "text" and users[name].nunique() <= max(len(users) / 2, 4)]
    rows = []
    for name in attributes:
        values = users[name].replace("", "(empty)")
        by_frequency = values.value_counts().sort_index().sort_values(ascending=False, kind="stable").index
        room = max(MOST_GROUPS // len(attributes), 3)
        shown = by_frequency if len(by_frequency) <= room else by_frequency[: room - 1]
        rows += [_served(f"{name}: {value}"[:40], users[values == value]) for value in sorted(shown)]
        if others := len(by_frequency) - len(shown):
            rows.append(_served(f"{name}: {others:,} others", users[~values.isin(shown)]))
    headings = ["Who", "Users", "Register", "MHz each", "Buy a plan", "MHz each", "Go without"]
    return Table(headings, [*rows, _served("all", users)], text_columns=1)


def _served(label: str, users: pd.DataFrame) -> list[str]:
    """The table's row for this group of users."""
    cells = [label, f"{len(users):,}"]
    for choice in ("registered", "plan"):
        mhz = users["received_mhz"][users["choice"] == choice]
        cells += [f"{len(mhz):,}", rounded(mhz.mean()) if len(mhz) else "–"]
    return [*cells, f"{(users['choice'] == 'neither').sum():,}"]
