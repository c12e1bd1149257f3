"""Sentences that more than one report uses."""

import pandas as pd

from tvws_abm.scenario.loading import Scenario


def headline(scenario: Scenario) -> str:
    regime, spec = scenario.timeline.at(1), scenario.spec
    users = f"{regime.total:,} {spec.users.behavior} users of {len(regime.pricing.market.types):,} types"
    return f"{scenario.name}: {users}, {spec.information} information"


def devices_read(scenario: Scenario) -> list[str]:
    source = scenario.spec.users._source
    return [source.summary] if source else []


def menu_in_words(menu: pd.DataFrame) -> str:
    served = menu[menu["queries"] > 0]
    if served.empty:
        return "no plan is on sale"
    cheapest, dearest = served["price"].iloc[[0, -1]]
    price = f"{cheapest:.6g}" if cheapest == dearest else f"{cheapest:.6g} to {dearest:.6g}, by type"
    return f"{served['queries'].iloc[0]:,} queries for {price}, meant for type {served['type'].iloc[0]:.6g} and above"


def rules_in_words(scenario: Scenario, own: dict[str, float] | None) -> str:
    """Empty for the paper's users."""
    users = scenario.spec.users
    weights = own or (users.rule if isinstance(users.rule, dict) else {users.rule: 1})
    weights = {name: weight / sum(weights.values()) for name, weight in weights.items() if weight}
    if list(weights) == ["best_response"] and not users.min_gain:
        return ""
    parts = [" and ".join(name + f" ({share:.0%})" * (share < 1) for name, share in weights.items())]
    parts += [f"noise {users.noise:g}"] * ("logit" in weights) + [f"min_gain {users.min_gain:g}"] * bool(users.min_gain)
    return f"Users: {', '.join(parts)}."
