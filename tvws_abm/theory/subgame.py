"""What follows once the operator has announced its prices and its menu rule."""

from fractions import Fraction
from functools import cached_property, lru_cache

from tvws_abm.theory.equilibria import Equilibria, equilibria
from tvws_abm.theory.exact import exact
from tvws_abm.theory.game import Game
from tvws_abm.theory.market import Counts, Prices
from tvws_abm.theory.menus import MenuRule
from tvws_abm.theory.payoffs import Payoffs
from tvws_abm.theory.search import PricingProblem, best_forecast, forecast_at
from tvws_abm.theory.solver import Thresholds, thresholds


class Response:
    """How users respond to announced prices, and the revenue that results.

    The arguments are those of `Subgame`, but in `pricing` reserving must be free. The operator's utility is then its
    revenue.
    """

    def __init__(
        self, pricing: PricingProblem, prices: Prices, counts: Counts, believed: Counts, cutoff: Fraction | None
    ) -> None:
        self._pricing = pricing
        self._prices = prices
        self._believed = pricing.game(believed, cutoff)
        self.rule = self._believed.rule
        self._game = Game(pricing.market, counts, self.rule)
        self._thresholds: dict[float, Thresholds] = {}

    def thresholds(self, min_gain: float = 0) -> Thresholds:
        if min_gain not in self._thresholds:
            self._thresholds[min_gain] = thresholds(self._game, self._prices, exact(min_gain))
        return self._thresholds[min_gain]

    @cached_property
    def expected_revenue(self) -> Fraction:
        """The revenue that the operator forecasts from the users whom it believes in."""
        return forecast_at(self._pricing, self._believed, self._prices).utility

    @cached_property
    def sure_revenue(self) -> Fraction | None:
        """The revenue if it is the same in every equilibrium, and otherwise None."""
        worst, best = equilibria(self._game, self._prices).utility
        return worst if worst == best else None


class Subgame:
    """What users face once prices are announced, and what the operator earns. Each part is computed on first use.

    `counts` are the real users, and `believed` are those whom the operator thinks it faces. The menu rule is designed
    for the `believed` users. If a `cutoff` is given, it sets the menu instead.
    """

    def __init__(
        self, pricing: PricingProblem, prices: Prices, counts: Counts, believed: Counts, cutoff: Fraction | None
    ) -> None:
        self.pricing = pricing
        self.prices = prices
        self.cutoff = cutoff
        self.response = response(pricing.without_reserving_cost, prices, counts, believed, cutoff)
        self.believed = Game(pricing.market, believed, self.response.rule)
        self.game = Game(pricing.market, counts, self.response.rule)
        self.payoffs = Payoffs(self.game, prices)

    @cached_property
    def forecast(self) -> Fraction:
        """What the operator expects to earn from the users whom it believes in."""
        best = best_forecast(self.pricing, self.game.counts, None)  # cached, since the regret needs it anyway
        if self.prices == best.prices and self.believed.counts == self.game.counts and self.cutoff is None:
            return best.utility
        return self.response.expected_revenue - self.payoffs.reserving_cost

    @cached_property
    def payoffs_at_a_known_cutoff(self) -> Payoffs:
        """The payoffs if the cutoff is set before anybody is counted, as it must be if only buyers share the band.

        If no cutoff was given, it is the lowest type that the menu serves at the μ1 that the operator expects.
        """
        if self.cutoff is not None:
            return self.payoffs
        market = self.game.market
        expected = forecast_at(self.pricing, self.believed, self.prices)
        lowest = self.payoffs.lowest_served(self.believed.mu1(expected.mu0))
        rule = MenuRule(market, [], []) if lowest is None else MenuRule.single(market, lowest)
        return Payoffs(Game(market, self.game.counts, rule), self.prices)

    @cached_property
    def sure_utility(self) -> Fraction | None:
        """What the operator realizes if that is the same in every equilibrium, and otherwise None."""
        if self.response.sure_revenue is None:
            return None
        return self.response.sure_revenue - self.payoffs.reserving_cost

    @cached_property
    def equilibria(self) -> Equilibria:
        return equilibria(self.game, self.prices)

    @cached_property
    def informed(self) -> "Subgame":
        """The subgame that `policy: optimize` would announce to the real users: the paper's prices and their menu."""
        counts = self.game.counts
        return subgame(self.pricing, best_forecast(self.pricing, counts, None).prices, counts, counts, None)


# Replicates and steady markets meet the same subgames again and again.
subgame = lru_cache(maxsize=64)(Subgame)
# In a sweep over the cost of reserving, the subgames differ, but the users' response is the same.
response = lru_cache(maxsize=64)(Response)
