"""Small pricing problems, and their forecasts by enumeration."""

from fractions import Fraction as F

from tests.markets import game_of
from tvws_abm.theory.algorithm4 import printed_multiset
from tvws_abm.theory.search import Grid, PricingProblem


def expected_forecast(reference, rule):
    profiles = reference.equilibria()
    if rule == "guaranteed":
        return min(reference.accounts(profile)[0] for profile in profiles)
    if rule == "algorithm4":
        multiset = printed_multiset(*game_of(reference))
        return reference.paper_forecast(max(sorted(multiset), key=multiset.get))
    return reference.paper_forecast({"low": min, "high": max}[rule](map(sum, profiles)))


def small_pricing(game, reference, rule):
    step = reference.types[-1] / 2
    grid = Grid(F(6), int(reference.bandwidth // 6), F(0), 6 * step, step * 3 / 2)
    forecast, ties = ("guaranteed", "low") if rule == "guaranteed" else ("paper", rule)
    return PricingProblem(game.market, grid, reference.contract, forecast, ties)
