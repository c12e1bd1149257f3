"""`users.type_error`: the true types of one run, drawn around those that the scenario lists."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from fractions import Fraction
from typing import TypeVar

from tvws_abm.scenario.loading import Scenario
from tvws_abm.scenario.timeline import Regime, Timeline
from tvws_abm.simulation.draws import Stream, generator
from tvws_abm.theory.exact import exact

DIGITS = 5  # so few keep the arithmetic in 64 bits
T = TypeVar("T")


def timeline_of_a_run(scenario: Scenario, seed: int) -> Timeline:
    """The scenario's timeline, with each listed type multiplied by a factor of its own for the whole run."""
    timeline, error = scenario.timeline, scenario.spec.users.type_error
    if timeline.is_drawn or not error:
        return timeline
    listed = dict.fromkeys(theta for regime in timeline.regimes for theta in regime.listed)
    factors = dict(
        zip(listed, generator(Stream.TYPES, 1, seed).uniform(1 - error, 1 + error, len(listed)), strict=True)
    )
    drawn = [
        [float(theta) * factors[name] for name, theta in zip(regime.listed, regime.pricing.market.types, strict=True)]
        for regime in timeline.regimes
    ]
    for digits in range(DIGITS, 18):  # more only if two types would be the same
        rounded = [[float(f"{theta:.{digits}g}") for theta in types] for types in drawn]
        if all(len(set(types)) == len(types) for types in rounded):
            break
    regimes = (_with_types(regime, types, seed) for regime, types in zip(timeline.regimes, rounded, strict=True))
    return replace(timeline, regimes=tuple(regimes), is_drawn=True)


def with_drawn_types(scenario: Scenario, seed: int) -> Scenario:
    """The scenario for this seed alone, so that several runs of it need not draw its types again."""
    drawn = copy(scenario)
    drawn.timeline = timeline_of_a_run(scenario, seed)
    return drawn


def _with_types(regime: Regime, types: list[float], seed: int) -> Regime:
    """The types may have changed their order, and every list by type follows them."""
    order = sorted(range(len(types)), key=types.__getitem__)

    def in_order(values: Sequence[T]) -> tuple[T, ...]:
        return tuple(values[at] for at in order)

    market, grid, turnover = regime.pricing.market, regime.pricing.grid, regime.turnover
    ascending: tuple[Fraction, ...] = tuple(map(exact, in_order(types)))
    market = replace(
        market, types=ascending, register_shares=market.register_shares and in_order(market.register_shares)
    )
    if not regime.capped:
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
