"""The operator's books and its prices, as accounts.csv and prices.csv have them."""

from dataclasses import fields
from math import nan
from typing import Any

import pandas as pd

from tvws_abm.results.served import EMPTY
from tvws_abm.scenario.prices import PostedOffer
from tvws_abm.theory.payoffs import Profit

PARTS = [field.name for field in fields(Profit)]
INCOMES = PARTS[:3]
COSTS = PARTS[3:]
OVERHEAD = ("reserving", "fixed")  # the costs that do not go with the number of customers
PRICES = ["group", "reserved", "fee", "cutoff", "plan_price"]


def parts_of(profit: Profit | None) -> list[float]:
    """The `PARTS` of a profit. They are NaN for an episode that has none."""
    return [nan] * len(PARTS) if profit is None else [float(getattr(profit, part)) for part in PARTS]


def price_table(offers: dict[Any, PostedOffer], heading: str) -> pd.DataFrame:
    """The table of prices.csv. The offers' keys stand under the `heading`, and each offer's own prices come first."""
    rows = []
    for key, offer in offers.items():
        labels = ["", *(group.value or EMPTY for group in offer.groups)]
        for group, single in zip(labels, [offer, *offer.by_group()], strict=True):
            fee = single.fee if offer.reserved else 0
            rows.append((key, group, offer.reserved, fee, single.cutoff, single.plan_price))
    return pd.DataFrame(rows, columns=[heading, *PRICES]).astype(dict.fromkeys(PRICES[1:], float))
