"""Sentences about results that more than one report uses."""

import pandas as pd


def menu_in_words(menu: pd.DataFrame) -> str:
    served = menu[menu["queries"] > 0]
    if served.empty:
        return "no plan is on sale"
    cheapest, dearest = served["price"].iloc[[0, -1]]
    price = f"{cheapest:.6g}" if cheapest == dearest else f"{cheapest:.6g} to {dearest:.6g}, by type"
    return f"{served['queries'].iloc[0]:,} queries for {price}, meant for type {served['type'].iloc[0]:.6g} and above"


def span_of_sizes(low: int, high: int) -> str:
    return f"{low:,}" if low == high else f"{low:,} {'or' if high == low + 1 else 'to'} {high:,}"
