"""The paper's prices, and every equilibrium at given prices, without simulating."""

import logging
from dataclasses import replace
from fractions import Fraction
from itertools import starmap

import pandas as pd

from tvws_abm.errors import InputError
from tvws_abm.files import numerals
from tvws_abm.scenario.defaults import with_paper_remedy
from tvws_abm.scenario.loading import (
    Scenario,
    ScenarioLike,
    check_answered,
    load_scenario,
    refusal,
    with_changes,
    with_seed,
)
from tvws_abm.scenario.timeline import checked_prices
from tvws_abm.scenario.values import argument
from tvws_abm.studies.solve.result import Solution
from tvws_abm.theory.algorithm4 import MAX_PROFILES, MAX_TYPES, printed_multiset
from tvws_abm.theory.equilibria import Equilibria, equilibria
from tvws_abm.theory.market import Counts, Prices
from tvws_abm.theory.payoffs import NOTHING, Payoffs
from tvws_abm.theory.search import (
    PricingProblem,
    Surface,
    best_forecast,
    forecast_at,
    plans_only_among_buyers,
    single_schemes,
)

log = logging.getLogger(__name__)


def _papers_market(source: ScenarioLike) -> Scenario:
    """Load a scenario. One that the paper's formulas do not describe is refused, with the keys that make it so."""
    scenario = load_scenario(source)
    others = [departure.name for departure in scenario.timeline.at(1).departures]
    if others and (as_solved := scenario._written.stored.as_solved):
        log.warning("An earlier release solved this folder without %s, and so is it here.", " and ".join(others))
        return with_changes(scenario, as_solved, "solve")
    if scenario.spec.users.spread:
        others.append("users.spread")
    if mechanism := scenario._written.stored.made_with.get("mechanism"):
        others.append(mechanism)
    if others:
        problem = f"solve knows only the paper's market, and this one has {' and '.join(others)}. Use `run` or `tune`"
        keys = {departure.name: departure.key for departure in scenario.timeline.at(1).departures}
        problem = with_paper_remedy(problem, [keys.get(name, name) for name in others], scenario._assumed)
        raise InputError(f"{scenario._written.origins[()]}: {problem}.")
    if key := scenario.timeline.at(1).key_for_simulate:
        raise refusal(
            scenario, key, "solve knows only the paper's menu, whose cutoff is a type. Take it away, or use `tune`"
        )
    check_answered(scenario)
    return scenario


def _given_prices(pricing: PricingProblem, reserved: float | None, fee: float | None) -> Prices:
    """The caller's prices, checked against the market."""
    if reserved is None or fee is None:
        raise InputError("reserved and fee: give both prices, or neither.")
    amount = argument("fee", fee, numerals.real)
    prices: Prices = argument(
        "reserved", reserved, lambda mhz: checked_prices(pricing, numerals.megahertz(mhz), amount, "")
    )
    return prices


def _without_top_user(pricing: PricingProblem, counts: Counts) -> float:
    """The best forecast if one user of the highest type were not there."""
    top = max(type_index for type_index, users in enumerate(counts) if users)
    return float(best_forecast(pricing, (*counts[:top], counts[top] - 1, *counts[top + 1 :]), None).utility)


def _plans_only(pricing: PricingProblem, counts: Counts) -> float:
    """The forecast profit if nothing is reserved, so that only plans are sold."""
    return float(forecast_at(pricing, pricing.game(counts), Prices.of(0, 0)).utility)


def _margin(payoffs: Payoffs, found: Equilibria, mu0: int) -> tuple[float, float] | None:
    """The marginal registrant's θ and gain, or None if there is no such user.

    The marginal registrant is the one who gains least, but does not lose, by being among μ0 registered users.
    """
    if not mu0:
        return None
    game = payoffs.game
    gains = []
    for type_index, theta in enumerate(game.market.types):
        if not found.most[type_index]:
            continue
        if game.market.strategic:
            registered = payoffs.registered_utility(type_index, mu0)
            otherwise = payoffs.unregistered_utility(type_index, game.size - mu0 + 1)
        else:  # a fixed user expects all who prefer registration to register, and gets nothing if it declines
            registered = payoffs.registered_utility(type_index, game.expected_mu0)
            otherwise = NOTHING
        gain = Fraction(*registered) - Fraction(*otherwise)
        if gain >= 0:
            gains.append((float(theta), float(gain)))
    return min(gains, key=lambda pair: pair[1], default=None)


def solve(
    scenario: ScenarioLike, reserved: float | None = None, fee: float | None = None, *, seed: int | None = None
) -> Solution:
    """Describe every equilibrium of episode 1's market with the paper's users, without simulating.

    Any market but the paper's is refused.

    Args:
        scenario: a shipped name, a path, a dict or a `Scenario`.
        reserved, fee: B_R and r. Without them, the paper's are searched for: those with the best forecast.
        seed: replaces the scenario's seed, which matters only with `shares: random`.

    Returns:
        The fields of solution.csv, the tables `menu`, `types`, `schemes` and `grid`, `figure()` and `save(out)`.

    Example:
        >>> solution = tv.solve("distr4")
        >>> solution.reserved, solution.fee, solution.mu0
        (24.0, 238.0, 1)
    """
    scenario = with_seed(_papers_market(scenario), seed)
    regime = scenario.timeline.at(1)
    pricing = regime.pricing
    counts = regime.counts(scenario.seed)
    given = None
    if reserved is not None or fee is not None:
        given = _given_prices(pricing, reserved, fee)
    game = pricing.game(counts)
    surface = Surface(pricing, game)
    best = surface.best()
    expected = forecast_at(pricing, game, given) if given else best
    found = equilibria(game, expected.prices)
    payoffs = Payoffs(game, expected.prices)
    types = {"type": list(map(float, pricing.market.types))}
    roles = {"users": counts, "fewest": found.fewest, "most": found.most}
    schemes = zip(("hybrid", "registration only", "plans only"), (best, *single_schemes(pricing, counts)), strict=True)
    utility_worst, utility_best = found.utility
    welfare_worst, welfare_best = found.welfare
    return Solution(
        scenario=scenario,
        reserved=float(expected.prices.reserved),
        fee=float(expected.prices.fee),
        mu0=expected.mu0,
        mu0_low=found.low,
        mu0_high=found.high,
        forecast_utility=float(expected.utility),
        equilibria=found.count,
        equilibria_log10=found.count_log10,
        utility_worst=float(utility_worst),
        utility_best=float(utility_best),
        welfare_worst=float(welfare_worst),
        welfare_best=float(welfare_best),
        utility_without_top_user=_without_top_user(pricing, counts) if best.mu0 == 1 else None,
        menu=pd.DataFrame(types | payoffs.menu(game.mu1(expected.mu0))),
        types=pd.DataFrame(types | roles | {"registers": list(starmap(found.role, enumerate(counts)))}),
        schemes=pd.DataFrame(
            [(name, *map(float, top.prices), top.mu0, float(top.utility)) for name, top in schemes],
            columns=["scheme", "reserved", "fee", "mu0", "forecast_utility"],
        ),
        _surface=surface,
        _given=given is not None,
        _margin=_margin(payoffs, found, expected.mu0),
        _plans_if_optimal=_plans_only(replace(pricing, contract="optimal"), counts),
        _plans_if_only_buyers_share=float(plans_only_among_buyers(pricing.market, counts)),
    )


def algorithm4(scenario: ScenarioLike, reserved: float, fee: float) -> dict[int, int]:
    """Run the paper's Algorithm 4 as printed, on up to 16 types.

    Args:
        scenario: a shipped name, a path, a dict or a `Scenario`.
        reserved, fee: B_R and r.

    Returns:
        How often each μ0 is in the algorithm's multiset. Its estimate is the most common one.

    Example:
        >>> tv.algorithm4("distr1", reserved=60, fee=600)
        {0: 20, 1: 2}
    """
    scenario = _papers_market(scenario)
    regime = scenario.timeline.at(1)
    game = regime.pricing.game(regime.counts(scenario.seed))
    types = sum(n > 0 for n in game.counts)
    if not game.market.strategic:
        raise refusal(scenario, "users.behavior", "must be strategic for Algorithm 4")
    if types > MAX_TYPES or 2**types * (game.size + types) > MAX_PROFILES:
        problem = f"Algorithm 4 has limits of {MAX_TYPES} types and {MAX_PROFILES:,} profiles, 2^T·(N + T)"
        raise refusal(scenario, "users", f"{problem}. Plain `solve` gives every possible μ0 at any size.")
    return dict(sorted(printed_multiset(game, _given_prices(regime.pricing, reserved, fee)).items()))
