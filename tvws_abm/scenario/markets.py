"""How a scenario's market differs from the paper's, for refusals and for reports."""

from collections.abc import Collection

from tvws_abm.scenario.loading import Scenario


def keys_beyond_the_paper(scenario: Scenario) -> list[str]:
    """The keys that make some episode differ from the paper's market, as messages name them."""
    keys = (key for regime in scenario.timeline.played() for key in regime.keys_beyond_the_paper())
    return list(dict.fromkeys(keys))


def market_in_words(scenario: Scenario, mechanism: str | None, varied: Collection[str] = ()) -> list[str]:
    """A report's lines on how this market differs from the paper's.

    `mechanism` is the name of a caller's own, if any. Keys in `varied` are left out, since the report's rows show them.
    """
    regimes = scenario.timeline.played()
    first = regimes[0]
    facts = []
    if mechanism:
        facts.append(f"the mechanism {mechanism}")
    if first.has_zones:
        facts.append("users contend only within their zone")
    if first.range is not None and not {"market", "market.range"} & set(varied):
        facts.append(f"users contend only within {first.range:,g} km")
    if first.sharing == "buyers" and not {"market", "market.sharing"} & set(varied):
        facts.append("only buyers share the unreserved band")
    lines = [f"Market: {'; '.join(facts)}."] if facts else []
    if mechanism and any(regime.sharing == "buyers" for regime in regimes):
        sharers = "unregistered users with θ at or above the cutoff"
        lines.append(f"The shared band is split among {sharers}, even if {mechanism} changes who buys.")
    return lines
