"""The numbers behind each figure of the paper."""

from dataclasses import replace
from fractions import Fraction
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from tvws_abm.scenario.loading import load_scenario
from tvws_abm.studies.batch.batch import batch
from tvws_abm.theory.equilibria import equilibria
from tvws_abm.theory.exact import apportion
from tvws_abm.theory.game import design_game
from tvws_abm.theory.market import Counts, Prices
from tvws_abm.theory.menus import Contract
from tvws_abm.theory.payoffs import Payoffs
from tvws_abm.theory.search import PricingProblem, Surface, best_forecast, single_schemes

INFORMATION = ("complete", "incomplete")
STRATEGIC = "strategic"
GAMMAS = {"fixed, γ = 0.2": 0.2, "fixed, γ = 0.5": 0.5}
RANDOM_DRAWS = 100  # how many random distributions each mean is taken over
# Three ways to draw a random distribution, since the paper does not say which it used.
DRAWS = ("uniform types", "uniform weights", "Dirichlet shares")


def _market(distribution: int, changes: dict[str, Any]) -> tuple[PricingProblem, Counts]:
    """The pricing problem and the users of one of the paper's distributions, with these keys changed."""
    regime = load_scenario(f"distr{distribution}").replace(changes).timeline.at(1)
    return regime.pricing, regime.counts(0)


def _random_counts(rng: np.random.Generator, draw: str, types: int) -> Counts:
    """100 users, spread over the types in one of the ways of `DRAWS`."""
    if draw == DRAWS[0]:
        return tuple(rng.multinomial(100, np.full(types, 1 / types)).tolist())
    weights = rng.random(types) if draw == DRAWS[1] else rng.exponential(size=types)
    return apportion(weights.tolist(), 100)


def _cost_curve(pricing: PricingProblem, counts: Counts, **labels: Any) -> pd.DataFrame:
    """The paper's prices for ε0 = 0, 0.01 … 7, with the `labels` as further columns.

    The utilities are those of the equilibrium in which the highest types register.
    """
    game = pricing.game(counts)
    surface = Surface(pricing, game)
    equilibria_at = cache(partial(equilibria, game))  # the same few prices are chosen again and again
    rows = []
    for hundredths in range(701):
        market = replace(pricing.market, reservation_cost=Fraction(hundredths, 100))
        prices, mu0, forecast = surface.best(market)
        outcome = equilibria_at(prices).highest_first[mu0]
        # The outcome was worked out at the scenario's own ε0, so swap that cost of reserving for this row's.
        realized = replace(outcome.profit, reserving=market.cost(prices.reserved)).total
        values = market.reservation_cost, *prices, forecast, realized, outcome.user_utility / game.size
        rows.append((*labels.values(), *map(float, values), mu0))
    columns = "reservation_cost reserved fee forecast_utility operator_utility mean_user_utility mu0"
    return pd.DataFrame(rows, columns=[*labels, *columns.split()])


def behavior() -> pd.DataFrame:
    """Fixed against strategic users: Distr. 1 under complete information."""
    curves = []
    for query_cost in (0.05, 0.1):
        for users, gamma in (*GAMMAS.items(), (STRATEGIC, None)):
            changes = {"information": "complete", "market.query_cost": query_cost}
            if gamma:
                changes |= {"users.behavior": "fixed", "users.register_share": gamma}
            curves.append(_cost_curve(*_market(1, changes), query_cost=query_cost, users=users))
    return pd.concat(curves, ignore_index=True)


def information() -> pd.DataFrame:
    """Distr. 1 to 3 under both kinds of information. `ties: high` is added where it can matter: under incomplete."""
    curves = []
    for known, ties in (("complete", "low"), ("incomplete", "low"), ("incomplete", "high")):
        for number in (1, 2, 3):
            market = _market(number, {"information": known, "operator.ties": ties})
            curves.append(_cost_curve(*market, information=known, ties=ties, distribution=f"Distr. {number}"))
    return pd.concat(curves, ignore_index=True)


def schemes(seed: int) -> pd.DataFrame:
    """The best forecast of hybrid pricing and of each scheme alone, at ε0 = 3. "Random" is a mean over many draws."""
    rng = np.random.default_rng([1, seed])
    populations = []
    for number in (1, 2, 3):
        _, counts = _market(number, {})
        populations.append((f"Distr. {number}", counts))
    populations += [("Random", _random_counts(rng, DRAWS[0], 10)) for _ in range(RANDOM_DRAWS)]
    rows = []
    for known in INFORMATION:
        pricing, _ = _market(1, {"information": known})
        for name, counts in populations:
            forecasts = best_forecast(pricing, counts, None), *single_schemes(pricing, counts)
            rows.append((known, name, *(float(best.utility) for best in forecasts)))
    table = pd.DataFrame(rows, columns=["information", "distribution", "hybrid", "registration_only", "plans_only"])
    return table.groupby(["information", "distribution"], as_index=False).mean()


def menus() -> pd.DataFrame:
    """Algorithm 2's menus at B_R = 30 for 50 unregistered users."""
    tables = []
    for number in range(1, 6):
        pricing, counts = _market(number, {})
        plans = Payoffs(pricing.game(counts), Prices.of(30, 0)).menu(50)
        tables.append(pd.DataFrame({"distribution": f"Distr. {number}", "type": range(1, 11)} | plans))
    return pd.concat(tables, ignore_index=True)


def contracts(seed: int) -> pd.DataFrame:
    """Algorithm 2 against the optimal contract, with nothing reserved, on random distributions of 100 users."""
    rng = np.random.default_rng([2, seed])
    pricing, _ = _market(1, {})
    market = pricing.market
    rows = []
    both: tuple[Contract, ...] = ("paper", "optimal")
    for draw in DRAWS:
        for types in range(5, 31):
            market = replace(market, types=tuple(map(Fraction, range(1, types + 1))))
            for _ in range(RANDOM_DRAWS):
                counts = _random_counts(rng, draw, types)
                games = (design_game(market, counts, contract) for contract in both)
                outcomes = (Payoffs(game, Prices.of(0, 0)).outcome((0,) * types) for game in games)
                rows.append((draw, types, *(float(outcome.operator_utility) for outcome in outcomes)))
    table = pd.DataFrame(rows, columns=["draw", "types", "algorithm2", "optimal"])
    table = table.groupby(["draw", "types"], as_index=False).mean()
    return table.assign(ratio=table["algorithm2"] / table["optimal"])


def convergence(seed: int) -> pd.DataFrame:
    """Algorithm 3 at prices (30, 200) with uniform types, 200 runs for each N."""
    scenario = load_scenario("convergence").replace({"seed": seed})
    summary = batch(scenario, 200, sweep={"users.total": range(100, 1001, 100)}, workers=1).summary
    return summary.rename(columns={"users.total": "users"}).filter(
        regex="^(users|runs|bound|linear|nash|updates|slots)"
    )
