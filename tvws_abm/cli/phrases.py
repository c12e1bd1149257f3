"""Sentences that more than one report uses."""

import pandas as pd

from tvws_abm.scenario.loading import Scenario


def headline(scenario: Scenario) -> str:
    regime, spec = scenario.timeline.at(1), scenario.spec
    users = f"{regime.total:,} {spec.users.behavior} users of {len(regime.pricing.market.types):,} types"
    return f"{scenario.name}: {users}, {spec.information} information"


def menu_in_words(menu: pd.DataFrame) -> str:
    served = menu[menu["queries"] > 0]
    if served.empty:
        return "no plan is on sale"
    cheapest, dearest = served["price"].iloc[[0, -1]]
    price = f"{cheapest:.6g}" if cheapest == dearest else f"{cheapest:.6g} to {dearest:.6g}, by type"
    return f"{served['queries'].iloc[0]:,} queries for {price}, meant for type {served['type'].iloc[0]:.6g} and above"
