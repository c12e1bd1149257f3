"""The lines of a report on its market: the users' rules, how it departs from the paper's, and who has neighbors."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tvws_abm.market.neighbors import Neighborhood
from tvws_abm.scenario.loading import Scenario, traits_of
from tvws_abm.scenario.prices import Amounts
from tvws_abm.scenario.timeline import Regime
from tvws_abm.scenario.traits import (
    BUYERS,
    CUSTOMER_COST,
    FIXED_COST,
    FLAT_PRICE,
    OUTSIDE,
    RANGE,
    SUPPORT,
    ZONES,
    OwnCode,
    Traits,
    rule_weights,
)
from tvws_abm.text.words import counted
from tvws_abm.theory.exact import Ints

OWN_UTILITIES = "Welfare counts your users' own utilities, though nobody pays for what those add."


class InputWarning(str):
    """A report's line that says that an input looks mistaken."""

    @property
    def what(self) -> str:
        return self.replace("Warning: ", "", 1)


class StudySetting(NamedTuple):
    """What the runs of a batch, or of `tune`, were made with, in words."""

    title: str  # for figures
    lines: list[str]  # for reports
    currency: str | None = None


def rules_in_words(scenario: Scenario, mix: Mapping[str, float] | None) -> str:
    """A report's line on the users' rules. It is empty for the paper's users."""
    if traits_of(scenario, OwnCode(user=mix)).has_papers_users:
        return ""
    users = scenario.spec.users
    weights = rule_weights(users, mix)
    total = sum(weights.values())
    rules = []
    for name, weight in weights.items():
        if weight == total:
            rules.append(name)
        else:
            rules.append(f"{name} ({weight / total:.0%})")
    parts = [" and ".join(rules)]
    if "logit" in weights:
        parts.append(f"noise {users.noise:g}")
    if users.min_gain:
        parts.append(f"min_gain {users.min_gain:g}")
    return f"Users: {', '.join(parts)}."


def departures_in_words(scenario: Scenario, mechanism: str | None) -> list[str]:
    """How episode 1 departs from the paper's market, as clauses. `mechanism` is the name of a caller's own, if any."""
    first = scenario.timeline.at(1)
    clauses = []
    if mechanism:
        clauses.append(f"the mechanism {mechanism}")
    if ZONES in first.departures:
        clauses.append("users contend only within their zone")
    if RANGE in first.departures:
        clauses.append(f"users contend only within {first.range:,g} km")
    if BUYERS in first.departures:
        clauses.append("only buyers share the unreserved band")
    if first.price_list:
        clauses.append(f"operator.prices differ by {first.price_list.by}")
    if first.activity:
        clauses.append(f"users move at once, each with a chance of {first.activity:g} in a slot")
    if FLAT_PRICE in first.departures:
        clauses.append("plans have a flat price")
    if OUTSIDE in first.departures:
        clauses.append(f"a user who goes without gains {_amounts_in_words(first.outside)}")
    market = first.pricing.market
    if FIXED_COST in first.departures:
        clauses.append(f"a fixed cost of {float(market.fixed_cost):,.10g}")
    if CUSTOMER_COST in first.departures:
        clauses.append(f"each customer costs {float(market.customer_cost):,.10g}")
    if SUPPORT in first.departures:
        clauses.append(f"a served user brings support of {_amounts_in_words(first.support)}")
    return clauses


def _amounts_in_words(given: Amounts) -> str:
    ends = " to ".join(f"{end:,.10g}" for end in sorted({min(given.amounts), max(given.amounts)}))
    return f"{ends}, by {given.by}" if given.by else ends


def market_in_words(clauses: Sequence[str]) -> list[str]:
    """A report's line on the market, from some of its `departures_in_words`. The paper's market needs none."""
    return [f"Market: {'; '.join(clauses)}."] if clauses else []


def what_assumes_the_paper(scenario: Scenario, traits: Traits, is_priced_by_the_caller: bool) -> list[str]:
    """Why there is no forecast, if the market is not the paper's and the operator does not play it."""
    if traits.is_papers_market or traits.simulates:
        return []
    no_forecast = "There is no forecast or regret, since the paper's formulas do not describe this market."
    if is_priced_by_the_caller or scenario.timeline.at(scenario.spec.episodes).offer:
        return [no_forecast]
    return [f"Under policy {scenario.spec.operator.policy}, these are the paper's prices. {no_forecast}"]


class Neighbors(NamedTuple):
    """What a report needs to know of one episode's neighbors."""

    regime: Regime
    counts: Ints  # how many each user has
    places: int
    range_matters: bool  # whether the range separates any two users of one zone
    has_pairs: bool  # whether any two places are within range of each other

    @classmethod
    def of(cls, near: Neighborhood, regime: Regime) -> "Neighbors":
        return cls(regime, near.neighbor_counts, near.places, near.range_matters, len(near.reach) > near.places)


def neighbors_in_words(episodes: Sequence[Neighbors]) -> list[str]:
    """A report's lines on how many neighbors users have, with a warning if the range or zones look mistaken."""
    episodes = [episode for episode in episodes if any(each.is_local for each in episode.regime.departures)]
    counts = np.concatenate([[], *(episode.counts for episode in episodes)])
    if not len(counts):
        return []
    who = "Users" if len(episodes) == 1 else "In a sample of the runs, users"
    usual = f"{who} have {counts.mean():,.1f} neighbors on average, from {counts.min():,.0f} to {counts.max():,.0f}."
    check = "Check that market.range and any x and y are in km."
    if any(RANGE not in episode.regime.departures for episode in episodes):
        if not counts.any():
            return [InputWarning("Warning: nobody has a neighbor, since each zone has a single user.")]
        if all(episode.places == 1 for episode in episodes):
            return [InputWarning("Warning: everybody is everybody's neighbor, since there is only one zone.")]
    elif not counts.any():
        return [InputWarning(f"Warning: nobody has a neighbor. {check}")]
    elif not any(episode.range_matters for episode in episodes):
        whom = "everybody in a zone" if ZONES in episodes[0].regime.departures else "everybody"
        return [usual, InputWarning(f"Warning: the range reaches {whom}, so it changes nothing. {check}")]
    elif not any(episode.has_pairs for episode in episodes):
        return [usual, InputWarning(f"Warning: nobody has a neighbor at another place. {check}")]
    return [usual]


def free_band_in_words(regime: Regime) -> list[str]:
    """A report's lines on what is free at the listed sites, and on how much of it the market's band cuts off."""
    listed = regime.listed_free_mhz
    if listed is None or not regime.places:
        return []
    sites = np.array([row[1] for row in regime.places[1:]])  # how many each row stands for
    listed = listed[regime.devices.first_row :]
    band = float(regime.pricing.market.bandwidth)
    free = np.minimum(listed, band)
    spread = f"from {free.min():,g} to {free.max():,g} MHz, and {np.average(free, weights=sites):,.1f} on average"
    with_nothing = sites[free == 0].sum()
    nothing = f"Nothing is free at {counted(with_nothing, 'site')}." if with_nothing else "Every site has some."
    line = f"Free at a site: {spread}. {nothing}"
    if cut := sites[listed > band].sum():
        line += f" More is free at {counted(cut, 'site')}, up to {listed.max():,g} MHz, but it is not on sale."
    return [line]
