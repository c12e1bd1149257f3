"""The lines of a report on its market: the users' rules, how it departs from the paper's, and who has neighbors."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tvws_abm.scenario.loading import Scenario, traits_of
from tvws_abm.scenario.timeline import Regime
from tvws_abm.scenario.traits import BUYERS, RANGE, ZONES, OwnCode, rule_weights
from tvws_abm.theory.exact import Ints


class StudySetting(NamedTuple):
    """What the runs of a batch, or of `tune`, were made with, in words."""

    title: str  # for figures
    lines: list[str]  # for reports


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


def market_in_words(scenario: Scenario, mechanism: str | None, varied: Collection[str] = ()) -> list[str]:
    """A report's lines on how this market differs from the paper's.

    `mechanism` is the name of a caller's own, if any. Keys in `varied` are left out, since the report's rows show them.
    """
    first = scenario.timeline.at(1)
    facts = []
    if mechanism:
        facts.append(f"the mechanism {mechanism}")
    if ZONES in first.departures:
        facts.append("users contend only within their zone")
    if first.range is not None and not {"market", "market.range"} & set(varied):
        facts.append(f"users contend only within {first.range:,g} km")
    if BUYERS in first.departures and not {"market", "market.sharing"} & set(varied):
        facts.append("only buyers share the unreserved band")
    lines = [f"Market: {'; '.join(facts)}."] if facts else []
    if mechanism and BUYERS in traits_of(scenario).departures:
        sharers = "unregistered users with θ at or above the cutoff"
        lines.append(f"The shared band is split among {sharers}, even if {mechanism} changes who buys.")
    return lines


class Neighbors(NamedTuple):
    """What a report needs to know of one episode's neighbors."""

    regime: Regime
    counts: Ints  # how many each user has
    places: int
    range_matters: bool  # whether the range separates any two users of one zone
    has_pairs: bool  # whether any two places are within range of each other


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
            return ["Warning: nobody has a neighbor, since each zone has a single user."]
        if all(episode.places == 1 for episode in episodes):
            return ["Warning: everybody is everybody's neighbor, since there is only one zone."]
    elif not counts.any():
        return [f"Warning: nobody has a neighbor. {check}"]
    elif not any(episode.range_matters for episode in episodes):
        whom = "everybody in a zone" if ZONES in episodes[0].regime.departures else "everybody"
        return [usual, f"Warning: the range reaches {whom}, so it changes nothing. {check}"]
    elif not any(episode.has_pairs for episode in episodes):
        return [usual, f"Warning: nobody has a neighbor at another place. {check}"]
    return [usual]
