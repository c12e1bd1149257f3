"""How a scenario's market differs from the paper's, for refusals and for reports."""

from collections.abc import Collection

from tvws_abm.scenario.loading import Scenario
from tvws_abm.scenario.timeline import Regime


def keys_beyond_the_paper(scenario: Scenario) -> list[str]:
    """The keys by which some episode leaves the paper's market, as messages name them."""
    if any(regime.sharing == "buyers" for regime in _played(scenario)):
        return ["`market.sharing: buyers`"]
    return []


def market_in_words(scenario: Scenario, mechanism: str | None, varied: Collection[str] = ()) -> list[str]:
    """Lines for a report, or none in the paper's market. What is `varied` stands in the report's rows instead."""
    regimes = _played(scenario)
    only_buyers = any(regime.sharing == "buyers" for regime in regimes)
    facts = []
    if mechanism:
        facts.append(f"the mechanism {mechanism}")
    if regimes[0].sharing == "buyers" and "market.sharing" not in varied:
        facts.append("only buyers share the unreserved band")
    lines = [f"Market: {'; '.join(facts)}."] if facts else []
    if mechanism and only_buyers:
        lines.append(
            f"Those with θ at or above the cutoff count as sharing, whether or not they buy under {mechanism}."
        )
    return lines


def _played(scenario: Scenario) -> list[Regime]:
    """The regimes that some episode has."""
    timeline = scenario.timeline
    starts = sorted({regime.episode for regime in timeline.regimes if regime.episode <= timeline.episodes})
    return [timeline.at(episode) for episode in starts]
