"""Who registers, buys, is served and pays, over many markets: the tables groups.csv and sites.csv."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tvws_abm.devices.attributes import kinds_of
from tvws_abm.devices.listed import ListedDevices, coordinates_of
from tvws_abm.market.deals import Deals
from tvws_abm.market.doubt import DrawnMarket
from tvws_abm.scenario.loading import Scenario
from tvws_abm.scenario.timeline import Regime
from tvws_abm.theory.exact import Floats, Ints

_SUMS = ["users", "registered", "buyers", "served", "paid"]
GROUPS_CSV = ["attribute", "value", *_SUMS]


class Service(NamedTuple):
    """Who registers, buys, is served and pays at one offer. The numbers are means over the episodes of all markets."""

    groups: pd.DataFrame  # groups.csv
    sites: pd.DataFrame | None  # sites.csv, or None without a device list
    users: float
    registered: float
    buyers: float
    served: float  # a share
    paid: float
    paid_for_plans: float

    def buying(self, attribute: str) -> list[str]:
        """The values of an attribute whose users buy any plans."""
        return list(self.groups["value"][(self.groups["attribute"] == attribute) & (self.groups["buyers"] > 0)])


class _SharesServed:
    """Each group's share served, as a requirement takes it: a mean over episodes, and then over markets."""

    def __init__(self, labels: list[str]) -> None:
        """`labels` has the group of each row of the list."""
        self._group_of, self._values = pd.factorize(np.array(labels, dtype=object))
        self._sums = np.zeros(len(self._values))
        self._markets = np.zeros(len(self._values))  # in which the group has users

    def add(self, episodes: list[tuple[Ints, Floats]]) -> None:
        """Add one market. Each of its episodes has the users' rows, and whether each user is served."""
        shares = np.zeros(len(self._values))
        with_users = np.zeros(len(self._values))
        for rows, is_served in episodes:
            users = np.bincount(self._group_of[rows], minlength=len(shares))
            shares += np.bincount(self._group_of[rows], is_served, len(shares)) / np.maximum(users, 1)
            with_users += users > 0
        self._sums += shares / np.maximum(with_users, 1)
        self._markets += with_users > 0

    def table(self) -> pd.DataFrame:
        return pd.DataFrame({"value": self._values, "shares": self._sums, "markets": self._markets})


class Tally:
    """Adds up the users' deals at one offer, by their rows in the device list."""

    def __init__(self, priced_by: str | None) -> None:
        """`priced_by` is the attribute of the offer's price list, which makes groups even if it holds numbers."""
        self._priced_by = priced_by
        self._episodes = 0
        self._totals = np.zeros(5)  # the users, the registered, the buyers, what all pay, and what the buyers pay
        self._served: list[float] = []  # the share in each market that has users
        # The markets may have different lists, if a key for reading them is varied. Each has `_SUMS` for each row.
        self._sums: dict[ListedDevices, Floats] = {}
        self._scenarios: dict[ListedDevices, Scenario] = {}
        self._shares: dict[ListedDevices, dict[str, _SharesServed]] = {}  # by attribute

    def add(self, market: DrawnMarket, deals_by_episode: list[Deals]) -> None:
        scenario, episodes = market
        self._episodes += len(episodes)
        served = [scenario.spec.users.is_served(deals.mhz) for deals in deals_by_episode]
        if shares := [is_served.mean() for is_served in served if len(is_served)]:
            self._served.append(sum(shares) / len(shares))
        for registered, buys, _, paid, *_ in deals_by_episode:
            self._totals += len(paid), registered.sum(), buys.sum(), paid.sum(), paid[buys].sum()
        devices = scenario.timeline.played()[-1].devices
        if not (devices.rows or scenario._devices or scenario.spec.users.names):
            return
        # Varying any other key makes the same list anew, and one sum is then enough for all markets.
        devices = next((known for known in self._sums if devices.rows and known.has_the_tables_of(devices)), devices)
        if devices not in self._sums:
            self._sums[devices] = np.zeros((devices.rows or len(_rows_without_a_table(scenario)), len(_SUMS)))
            self._scenarios[devices] = scenario
            kinds = kinds_of(scenario.timeline.at(1).attributes)
            grouping = (name for name, kind in kinds.items() if kind == "text" or name == self._priced_by)
            self._shares[devices] = {name: _SharesServed(devices.labels(name)) for name in grouping}
        sums = self._sums[devices]
        in_turn = None if devices.rows else _rows_in_turn(scenario, episodes[0].population.type_indexes)
        served_by_row = []
        for (population, _), deals, is_served in zip(episodes, deals_by_episode, served, strict=True):
            rows = population.rows if in_turn is None else in_turn.take(population.ids, mode="clip")
            assert rows is not None
            figures = np.column_stack([np.ones(population.size), deals.registered, deals.buys, is_served, deals.paid])
            np.add.at(sums, rows[rows >= 0], figures[rows >= 0])
            served_by_row.append((rows[rows >= 0], is_served[rows >= 0].astype(float)))
        for of_an_attribute in self._shares[devices].values():
            of_an_attribute.add(served_by_row)

    def service(self) -> Service:
        users, registered, buyers, paid, for_plans = (self._totals / self._episodes).tolist()
        served = float(np.mean(self._served or [0]))
        return Service(self._groups(), self._sites(), users, registered, buyers, served, paid, for_plans)

    def _groups(self) -> pd.DataFrame:
        """groups.csv: the means over all episodes, for each value of each text attribute, and for each priced group."""
        tables = []
        for devices, sums in self._sums.items():
            for attribute, shares in self._shares[devices].items():
                by_row = pd.DataFrame(sums / self._episodes, columns=_SUMS).assign(value=devices.labels(attribute))
                tables += [table.assign(attribute=attribute) for table in (by_row, shares.table())]
        if not tables:
            return pd.DataFrame(columns=GROUPS_CSV)
        table = pd.concat(tables).groupby(["attribute", "value"]).sum()
        return table.assign(served=table["shares"] / table["markets"]).reset_index()[GROUPS_CSV]

    def _sites(self) -> pd.DataFrame | None:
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
