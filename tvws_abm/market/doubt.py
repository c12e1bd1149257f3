"""The market of one run: its true types, drawn around the listed ones, and its users."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple, TypeVar

from tvws_abm.market.draws import Stream, generator
from tvws_abm.market.population import DrawnEpisode, each_episode
from tvws_abm.market.spread import with_spread
from tvws_abm.scenario.loading import Scenario, with_changes, with_seed
from tvws_abm.scenario.timeline import Regime, Timeline
from tvws_abm.theory.exact import exact

TYPE_DIGITS = 5  # significant digits of a drawn type. Few digits keep the exact arithmetic within 64 bits
T = TypeVar("T")


def timeline_of_a_run(scenario: Scenario, seed: int) -> Timeline:
    """The scenario's timeline with this seed's true types. If they are drawn already, it is returned as it is."""
    timeline = scenario.timeline
    users = scenario.spec.users
    if timeline.is_drawn or not (users.type_error or users.spread):
        return timeline
    if users.type_error:
        timeline = _with_errors(timeline, users.type_error, seed)
    if users.spread:
        timeline = with_spread(timeline, users.spread, seed)
    return replace(timeline, is_drawn=True)


def as_listed(scenario: Scenario) -> Scenario:
    """The scenario without doubt about its types. A spread is no doubt, so it stays."""
    return with_changes(scenario, {"users.type_error": 0}, "tune") if scenario.spec.users.type_error else scenario


def _with_errors(timeline: Timeline, error: float, seed: int) -> Timeline:
    """Each listed type draws one factor within 1 ± `users.type_error`, and keeps it for the whole run."""
    listed = dict.fromkeys(theta for regime in timeline.regimes for theta in regime.listed)
    rng = generator(Stream.TYPES, 1, seed)
    factors = dict(zip(listed, rng.uniform(1 - error, 1 + error, len(listed)), strict=True))
    drawn = []  # the types of each regime
    for regime in timeline.regimes:
        pairs = zip(regime.listed, regime.pricing.market.types, strict=True)
        drawn.append([float(theta) * factors[listed_theta] for listed_theta, theta in pairs])
    regimes = (_with_types(regime, types, seed) for regime, types in zip(timeline.regimes, _round(drawn), strict=True))
    return replace(timeline, regimes=tuple(regimes))


def _round(drawn: list[list[float]]) -> list[list[float]]:
    """Each regime's types, rounded to `TYPE_DIGITS`, or to more digits if two of them would become equal."""
    for digits in range(TYPE_DIGITS, 18):
        rounded = [[float(f"{theta:.{digits}g}") for theta in types] for types in drawn]
        if all(len(set(types)) == len(types) for types in rounded):
            break
    return rounded


class DrawnMarket(NamedTuple):
    """All that chance decides of a run before any price is set. It is drawn once for all offers played in it."""

    scenario: Scenario  # with the run's seed, and its true types
    episodes: list[DrawnEpisode]


def draw_market(scenario: Scenario, seed: int) -> DrawnMarket:
    """The market that an engine would make from this seed."""
    drawn = with_seed(scenario, seed)
    drawn.timeline = timeline_of_a_run(scenario, seed)
    return DrawnMarket(drawn, list(each_episode(drawn.timeline, seed)))


def with_types_times(market: DrawnMarket, factor: Fraction) -> DrawnMarket:
    """The same market, but with every θ multiplied by a factor."""
    scenario = copy(market.scenario)
    regimes = []
    for regime in scenario.timeline.regimes:
        types = tuple(theta * factor for theta in regime.pricing.market.types)
        pricing = replace(regime.pricing, market=replace(regime.pricing.market, types=types))
        regimes.append(replace(regime, pricing=pricing))
    scenario.timeline = replace(scenario.timeline, regimes=tuple(regimes))
    return market._replace(scenario=scenario)


def _with_types(regime: Regime, types: list[float], seed: int) -> Regime:
    """The regime with these types. Drawn types may change rank, so they are sorted, and every list by type with them.

    Unless the scenario sets the highest fee, that follows the new types.
    """
    order = sorted(range(len(types)), key=types.__getitem__)

    def in_order(values: Sequence[T]) -> tuple[T, ...]:
        return tuple(values[index] for index in order)

    market = regime.pricing.market
    grid = regime.pricing.grid
    turnover = regime.turnover
    ascending: tuple[Fraction, ...] = tuple(map(exact, in_order(types)))
    register_shares = market.register_shares
    if register_shares:
        register_shares = in_order(register_shares)
    market = replace(market, types=ascending, register_shares=register_shares)
    if not regime.has_fee_max:
        grid = replace(grid, fee_max=max(market.highest_worth, grid.fee_min))
    if turnover and turnover.shares:
        turnover = turnover._replace(shares=in_order(turnover.shares))
    return replace(
        regime,
        pricing=replace(regime.pricing, market=market, grid=grid),
        given_counts=in_order(regime.counts(seed)),
        turnover=turnover,
        listed=in_order(regime.listed),
    )
