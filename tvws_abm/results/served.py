"""Who registers, buys a plan or goes without, and who pays, by region or any other text attribute."""

import pandas as pd

from tvws_abm.devices.attributes import kinds_of
from tvws_abm.results.words import price, rounded
from tvws_abm.scenario.prices import PostedOffer
from tvws_abm.scenario.timeline import Regime
from tvws_abm.scenario.traits import FLAT_PRICE
from tvws_abm.text.layout import Table
from tvws_abm.text.words import shortened

MOST_GROUPS = 8  # the attributes share this many rows, but each may have at least three
MOST_PRICED = 12  # the rows for the attribute of a price list
EMPTY = "(empty)"


def makes_groups(values: int, users: float) -> bool:
    """Whether an attribute with so many values makes groups. A column of names or codes does not."""
    return values <= max(users / 2, 4)


def unfolded(groups: pd.DataFrame, room: int) -> list[str]:
    """The labels of the groups that get a row of their own, from a table with the `paid` and the `users` of each.

    If there is too little room, those that pay least share the last row.
    """
    if len(groups) <= room:
        return sorted(groups.index)
    ranked = groups.sort_index().sort_values(["paid", "users"], ascending=False, kind="stable")
    return sorted(ranked.index[: room - 1])


def who_is_served(users: pd.DataFrame, regime: Regime) -> Table:
    """A table of one episode's users, with a row for each value of each text attribute, and one for all.

    If the regime has a price list, its groups come first, with their prices.
    """
    by = regime.price_list.by if regime.price_list else None
    kinds = kinds_of(regime.attributes)
    others = [name for name in kinds if kinds[name] == "text" and makes_groups(users[name].nunique(), len(users))]
    others = [name for name in others if name != by]
    rooms = {by: MOST_PRICED} if by else {}
    rooms |= {name: max(MOST_GROUPS // (len(others) + bool(by)), 3) for name in others}
    prices = _prices_by_label(regime)
    no_prices = ["", ""] if by else []
    rows = []
    for name, room in rooms.items():
        labels = users[name].map(label_of)
        groups = users.groupby(labels)["paid"].agg(paid="sum", users="size")
        shown = unfolded(groups, room)
        for label in shown:
            own = prices.get(label, prices[None]) if name == by else no_prices
            rows.append([f"{shortened(name, 20)}: {shortened(label, 60)}", *own, *_figures(users[labels == label])])
        if folded := len(groups) - len(shown):
            rest = users[~labels.isin(shown)]
            rows.append([f"{shortened(name, 20)}: {folded:,} others", *no_prices, *_figures(rest)])
    rows.append(["all", *no_prices, *_figures(users)])
    figures = ["Users", "Register", "MHz each", "Buy a plan", "MHz each", "Go without", "Paid"]
    plan = "Plan" if FLAT_PRICE in regime.departures else "Cutoff"
    return Table(["Who", *(["Fee", plan] if by else []), *figures], rows, text_columns=1)


def label_of(value: object) -> str:
    """A value in users.csv, as a price list spells it. Pandas may have made 2.0 of 2."""
    if pd.isna(value) or value == "":
        return EMPTY
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _prices_by_label(regime: Regime) -> dict[str | None, list[str]]:
    """The cells for the fee and the cutoff of each group. Those of all other users are under None."""
    offer = regime.offer
    if not (offer and offer.price_list):
        return {}
    labels = [*(value or EMPTY for value in offer.price_list.values), None]
    return {
        label: [price(single.fee) if offer.reserved else "–", _plan_price(single)]
        for label, single in zip(labels, offer.singles(), strict=True)
    }


def _plan_price(single: PostedOffer) -> str:
    if single.plan_price is not None:
        return f"{price(single.plan_price)} flat"
    return price(single.cutoff) if single.cutoff else "–"


def _figures(users: pd.DataFrame) -> list[str]:
    """The table's figures for this group of users."""
    cells = [f"{len(users):,}"]
    for choice in ("registered", "plan"):
        mhz = users["received_mhz"][users["choice"] == choice]
        cells += [f"{len(mhz):,}", rounded(mhz.mean()) if len(mhz) else "–"]
    return [*cells, f"{(users['choice'] == 'neither').sum():,}", rounded(users["paid"].sum())]
