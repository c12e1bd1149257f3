"""Who registers, buys, is served, pays and gains under one offer over many markets, and the operator's books."""

from collections import Counter, defaultdict
from collections.abc import Collection
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tvws_abm.devices.attributes import kinds_of
from tvws_abm.devices.listed import ListedDevices, coordinates_of
from tvws_abm.market.deals import Deals
from tvws_abm.market.doubt import DrawnMarket
from tvws_abm.market.population import Population
from tvws_abm.results.books import COSTS, INCOMES, OVERHEAD, PARTS, parts_of
from tvws_abm.results.served import MOST_PRICED, makes_groups
from tvws_abm.scenario.loading import Scenario
from tvws_abm.scenario.timeline import Regime
from tvws_abm.theory.exact import Floats, Ints

FIGURES = ["users", "registered", "buyers", "served", "paid", "surplus"]
EFFECTS = ["attribute", "value", *FIGURES]
_SERVED = FIGURES.index("served")


class Groups(NamedTuple):
    """The groups of a report: the values of one attribute. If those are many, the smallest are taken together."""

    attribute: str | None = None
    values: tuple[str, ...] = ()
    others: int = 0  # how many values share the last group

    @classmethod
    def of(cls, scenario: Scenario, asked: Collection[str | None]) -> "Groups":
        """Those of the first attribute that is `asked` for, or else of the first with text that makes groups."""
        regime = scenario.timeline.played()[-1]
        texts = (name for name, kind in kinds_of(regime.attributes).items() if kind == "text")
        fitting = [name for name in texts if makes_groups(len(set(regime.devices.labels(name))), regime.total)]
        attribute = next(filter(None, (*asked, *fitting)), None)
        if attribute is None:
            return cls()
        sizes = Counter(regime.devices.labels(attribute))
        largest = sizes.most_common(MOST_PRICED if len(sizes) <= MOST_PRICED else MOST_PRICED - 1)
        return cls(attribute, tuple(sorted(value for value, _ in largest)), len(sizes) - len(largest))

    @property
    def size(self) -> int:
        return len(self.values) + bool(self.others)

    def of_users(self, regime: Regime, population: Population) -> Ints:
        """Each user's group. One who is in none has an index past the last."""
        if self.attribute is None:
            return np.zeros(population.size, dtype=int)
        return np.asarray(regime.devices.group_of(self.attribute, self.values)[population.rows])


class Service(NamedTuple):
    """What one offer does for the users and for the operator. All are means over the episodes of all markets."""

    effects: pd.DataFrame  # its rows of effects.csv
    sites: pd.DataFrame | None  # sites.csv, or None without a device list
    by_group: pd.DataFrame  # the `FIGURES` for each of the report's groups, and in a last row for all users
    surplus: pd.DataFrame  # with a column for each of those rows, and a row for each market
    books: dict[str, float]  # by the `PARTS` of the profit

    @property
    def of_all(self) -> pd.Series:
        return self.by_group.iloc[-1]

    @property
    def customers(self) -> float:
        return float(self.of_all["registered"] + self.of_all["buyers"])

    @property
    def customers_to_break_even(self) -> int | None:
        """How many customers like the average one cover the reserving and the fixed cost. None if no number does."""
        books = self.books
        overhead = sum(books[part] for part in OVERHEAD)
        margin = sum(books[part] for part in INCOMES) - sum(books[part] for part in COSTS if part not in OVERHEAD)
        if margin > 0:
            return ceil(round(self.customers * overhead / margin, 9))
        return None if overhead or margin else 0

    def buying(self, attribute: str) -> list[str]:
        """The values of an attribute whose users buy any plans."""
        return list(self.effects["value"][(self.effects["attribute"] == attribute) & (self.effects["buyers"] > 0)])


def _summed(figures: Floats, indexes: Ints, size: int) -> Floats:
    """The users' figures, added up in so many rows. `indexes` has each user's row."""
    return np.column_stack([np.bincount(indexes, column, size)[:size] for column in figures.T]).astype(float)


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
    """Adds up the deals at one offer, by the groups of the report and by the rows of the device list."""

    def __init__(self, groups: Groups, priced_by: Collection[str] = ()) -> None:
        """`priced_by` has the attributes of price lists, which make groups even if they hold numbers."""
        self._groups = groups
        self._always = {groups.attribute, *priced_by}
        self._episodes = 0
        self._by_market: list[Floats] = []  # each is a `Service.by_group`
        self._books = np.zeros(len(PARTS))
        # The markets may have different lists, if a key for reading them is varied. Each has `FIGURES` for each row.
        self._sums: dict[ListedDevices, Floats] = {}
        self._scenarios: dict[ListedDevices, Scenario] = {}
        self._shares: dict[ListedDevices, dict[str, _SharesServed]] = {}  # by attribute

    def add(self, market: DrawnMarket, deals_by_episode: list[Deals]) -> None:
        """Add one market."""
        self._episodes += len(deals_by_episode)
        by_episode = []
        for deals in deals_by_episode:
            self._books += parts_of(deals.profit)
            is_served = market.scenario.spec.users.is_served(deals.mhz)
            columns = np.ones(len(is_served)), deals.registered, deals.buys, is_served, deals.paid, deals.utility
            by_episode.append(np.column_stack(columns))
        self._add_by_group(market, by_episode)
        self._add_by_row(market, by_episode)

    def _add_by_group(self, market: DrawnMarket, by_episode: list[Floats]) -> None:
        tables = []
        for number, (drawn, figures) in enumerate(zip(market.episodes, by_episode, strict=True), 1):
            groups = self._groups.of_users(market.scenario.timeline.at(number), drawn.population)
            tables.append([*_summed(figures, groups, self._groups.size), figures.sum(axis=0)])
        means = np.mean(tables, axis=0)
        users, served = np.transpose(tables)[[0, _SERVED]]
        # As in a requirement, a share is its mean over the episodes in which the group has users.
        with_users = np.count_nonzero(users, axis=1)
        means[:, _SERVED] = (served / np.maximum(users, 1)).sum(axis=1) / np.where(with_users, with_users, np.nan)
        self._by_market.append(means)

    def _add_by_row(self, market: DrawnMarket, by_episode: list[Floats]) -> None:
        scenario, episodes = market
        devices = scenario.timeline.played()[-1].devices
        if not (devices.rows or scenario._devices or scenario.spec.users.names):
            return
        # Varying any other key makes the same list anew, and one sum is then enough for all markets.
        devices = next((known for known in self._sums if devices.rows and known.has_the_tables_of(devices)), devices)
        if devices not in self._sums:
            self._sums[devices] = np.zeros((devices.rows or len(_rows_without_a_table(scenario)), len(FIGURES)))
            self._scenarios[devices] = scenario
            kinds = kinds_of(scenario.timeline.at(1).attributes)
            grouping = (name for name, kind in kinds.items() if kind == "text" or name in self._always)
            self._shares[devices] = {name: _SharesServed(devices.labels(name)) for name in grouping}
        sums = self._sums[devices]
        in_turn = None if devices.rows else _rows_in_turn(scenario, episodes[0].population.type_indexes)
        served_by_row = []
        for (population, _), figures in zip(episodes, by_episode, strict=True):
            rows = population.rows if in_turn is None else in_turn.take(population.ids, mode="clip")
            assert rows is not None
            is_listed = rows >= 0
            sums += _summed(figures[is_listed], rows[is_listed], len(sums))
            served_by_row.append((rows[is_listed], figures[is_listed, _SERVED]))
        for of_an_attribute in self._shares[devices].values():
            of_an_attribute.add(served_by_row)

    def service(self) -> Service:
        by_market = np.array(self._by_market)
        by_group = pd.DataFrame({name: pd.DataFrame(by_market[:, :, at]).mean() for at, name in enumerate(FIGURES)})
        surplus = pd.DataFrame(by_market[:, :, FIGURES.index("surplus")])
        books = dict(zip(PARTS, (self._books / self._episodes).tolist(), strict=True))
        return Service(self._effects(), self._sites(), by_group, surplus, books)

    def _effects(self) -> pd.DataFrame:
        """The means over all episodes, for each value of each text attribute, and of each that has prices."""
        tables = []
        for devices, sums in self._sums.items():
            for attribute, shares in self._shares[devices].items():
                by_row = pd.DataFrame(sums / self._episodes, columns=FIGURES).assign(value=devices.labels(attribute))
                tables += [table.assign(attribute=attribute) for table in (by_row, shares.table())]
        if not tables:
            return pd.DataFrame(columns=EFFECTS)
        table = pd.concat(tables).groupby(["attribute", "value"]).sum()
        return table.assign(served=table["shares"] / table["markets"]).reset_index()[EFFECTS]

    def _sites(self) -> pd.DataFrame | None:
        """sites.csv: a device's chances and mean payment, for each row of the opening list. None without a list."""
        if not self._sums:
            return None
        tables = []
        for devices, sums in self._sums.items():
            sites = _descriptions(self._scenarios[devices])
            # Rows that are alike stay apart by their number among those.
            labels = [*(sites[heading] for heading in sites), sites.groupby(list(sites), dropna=False).cumcount()]
            tables.append(pd.DataFrame(sums[: len(sites)], pd.MultiIndex.from_arrays(labels), FIGURES))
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
