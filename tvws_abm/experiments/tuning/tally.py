"""Who registers, buys, is served and pays, over many markets: the tables groups.csv and sites.csv."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from tvws_abm.scenario.attributes import kinds_of
from tvws_abm.scenario.listed import ListedDevices, coordinates_of
from tvws_abm.scenario.loading import Scenario
from tvws_abm.scenario.timeline import Regime
from tvws_abm.simulation.episodes.deals import Deals
from tvws_abm.simulation.population.doubt import DrawnMarket
from tvws_abm.theory.exact import Floats, Ints

_SUMS = ["users", "registered", "buyers", "served", "paid"]
GROUPS_CSV = ["attribute", "value", *_SUMS]


class Tally:
    """Adds up the users' deals at one offer, by their rows in the device list."""

    def __init__(self, priced_by: str | None) -> None:
        """`priced_by` is the attribute of the offer's price list, which makes groups even if it holds numbers."""
        self._priced_by = priced_by
        self._episodes = 0
        self._paid = 0.0
        # The markets may have different lists, if a key for reading them is varied. Each has `_SUMS` for each row.
        self._sums: dict[ListedDevices, Floats] = {}
        self._scenarios: dict[ListedDevices, Scenario] = {}

    def add(self, market: DrawnMarket, deals_by_episode: list[Deals]) -> None:
        scenario, episodes = market
        self._episodes += len(episodes)
        self._paid += sum(deals.paid.sum() for deals in deals_by_episode)
        devices = scenario.timeline.played()[-1].devices
        if not (devices.rows or scenario._devices or scenario.spec.users.names):
            return
        # Varying any other key makes the same list anew, and one sum is then enough for all markets.
        devices = next((known for known in self._sums if devices.rows and known.has_the_tables_of(devices)), devices)
        if devices not in self._sums:
            self._sums[devices] = np.zeros((devices.rows or len(_rows_without_a_table(scenario)), len(_SUMS)))
            self._scenarios[devices] = scenario
        sums = self._sums[devices]
        in_turn = None if devices.rows else _rows_in_turn(scenario, episodes[0].population.type_indexes)
        for (population, _), deals in zip(episodes, deals_by_episode, strict=True):
            rows = population.rows if in_turn is None else in_turn.take(population.ids, mode="clip")
            assert rows is not None
            is_served = deals.mhz > scenario.spec.users.unserved_up_to
            figures = np.column_stack([np.ones(population.size), deals.registered, deals.buys, is_served, deals.paid])
            np.add.at(sums, rows[rows >= 0], figures[rows >= 0])

    @property
    def mean_paid(self) -> float:
        """What all users together pay in an episode."""
        return float(self._paid / self._episodes)

    def groups(self) -> pd.DataFrame:
        """groups.csv: the means over all episodes, for each value of each text attribute, and for each priced group."""
        tables = [
            pd.DataFrame(sums, columns=_SUMS).assign(attribute=attribute, value=devices.labels(attribute))
            for devices, sums in self._sums.items()
            for attribute, kind in kinds_of(self._scenarios[devices].timeline.at(1).attributes).items()
            if kind == "text" or attribute == self._priced_by
        ]
        if not tables:
            return pd.DataFrame(columns=GROUPS_CSV)
        table = pd.concat(tables).groupby(["attribute", "value"]).sum() / self._episodes
        table["served"] /= table["users"]
        return table.reset_index()

    def sites(self) -> pd.DataFrame | None:
        """sites.csv: a device's chances and mean payment, for each row of the opening list. None without a list."""
        if not self._sums:
            return None
        tables = []
        for devices, sums in self._sums.items():
            sites = _descriptions(self._scenarios[devices])
            # Rows that are alike stay apart by their number among those.
            labels = [*(sites[heading] for heading in sites), sites.groupby(list(sites), dropna=False).cumcount()]
            tables.append(pd.DataFrame(sums[: len(sites)], pd.MultiIndex.from_arrays(labels), _SUMS))
        sums_of_all = pd.concat(tables)
        sums_of_all = sums_of_all.groupby(level=list(range(len(labels))), sort=False, dropna=False).sum()
        means = sums_of_all.div(sums_of_all["users"], axis=0)
        table = sums_of_all.index.droplevel(-1).to_frame(index=False)
        for heading, sum_name in (
            ("registers", "registered"),
            ("buys", "buyers"),
            ("served", "served"),
            ("paid", "paid"),
        ):
            if heading not in table:  # an attribute of that name keeps its meaning
                table[heading] = means[sum_name].to_numpy()
        return table


def _descriptions(scenario: Scenario) -> pd.DataFrame:
    """The name, any coordinates and any attributes of each row of the opening list."""
    regime = scenario.timeline.at(1)
    table = regime.attributes or regime.places
    if not table:
        return pd.DataFrame({"name": [name for name, _, _ in _rows_without_a_table(scenario)]})
    names = [name for name, _, _ in scenario.spec.users.names or ()]  # the rows that have one come first
    columns: dict[str, Any] = {"name": (names + [""] * len(table))[: len(table) - 1]}
    for heading in coordinates_of(regime.places):
        columns[heading] = np.asarray(regime.devices.place_column(heading))[: len(table) - 1]
    return pd.DataFrame(columns | _attribute_columns(regime))


def _attribute_columns(regime: Regime) -> dict[str, list[Any]]:
    header, *rows = regime.attributes or [[]]
    return {heading: [row[header.index(heading)] for row in rows] for heading in kinds_of(regime.attributes)}


def _rows_without_a_table(scenario: Scenario) -> list[tuple[str, float, int]]:
    """The name, θ and count of each row, if the list has no places or attributes. Unnamed rows of one θ are merged."""
    users = scenario.spec.users
    rows = [(name, theta, count) for name, theta, count in users.names or ()]
    if isinstance(users.types, list) and users.counts:
        unnamed = dict(zip(users.types, users.counts, strict=True))
        for _, theta, count in rows:
            unnamed[theta] -= count
        rows += [(f"type {theta:.12g}", theta, count) for theta, count in unnamed.items() if count > 0]
    return rows


def _rows_in_turn(scenario: Scenario, type_indexes: Ints) -> Ints:
    """The first users' rows among `_rows_without_a_table`, dealt out as their names are. A last −1 is for the rest."""
    rows_by_type: dict[float, list[int]] = defaultdict(list)
    for row, (_, theta, count) in enumerate(_rows_without_a_table(scenario)):
        rows_by_type[float(theta)] += [row] * min(count, len(type_indexes))
    regime = scenario.timeline.at(1)
    unused = [iter(rows_by_type[float(theta)]) for theta in regime.listed]
    return np.array([*(next(unused[index], -1) for index in regime.listed_indexes(type_indexes).tolist()), -1])
