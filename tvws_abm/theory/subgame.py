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


class Play:
    """What users do at announced prices, and the revenue that comes of it. The cost of reserving plays no part."""

    def __init__(
        self, pricing: PricingProblem, prices: Prices, counts: Counts, believed: Counts, cutoff: Fraction | None
    ) -> None:
        self._pricing, self._prices, self._believed = pricing, prices, pricing.game(believed, cutoff)
        self.rule = self._believed.rule
        self._game = Game(pricing.market, counts, self.rule)
        self._thresholds: dict[float, Thresholds] = {}

    def thresholds(self, min_gain: float = 0) -> Thresholds:
        if min_gain not in self._thresholds:
            self._thresholds[min_gain] = thresholds(self._game, self._prices, exact(min_gain))
        return self._thresholds[min_gain]

    @cached_property
    def expected_revenue(self) -> Fraction:
        return forecast_at(self._pricing, self._believed, self._prices).utility

    @cached_property
    def sure_revenue(self) -> Fraction | None:
        """If it is the same in every equilibrium."""
        worst, best = equilibria(self._game, self._prices).utility
        return worst if worst == best else None


class Subgame:
    """The users' play, with the operator's accounts. Each part is worked out when it is first needed.

    The menu rule is designed for the `believed` users, or else has the given `cutoff`.
    """

    def __init__(
        self, pricing: PricingProblem, prices: Prices, counts: Counts, believed: Counts, cutoff: Fraction | None
    ) -> None:
        self.pricing, self.prices, self.cutoff = pricing, prices, cutoff
        self.play = play(pricing.without_reserving_cost, prices, counts, believed, cutoff)
        self.believed, self.game = (Game(pricing.market, users, self.play.rule) for users in (believed, counts))
        self.payoffs = Payoffs(self.game, prices)

    @cached_property
    def forecast(self) -> Fraction:
        """What the operator expects to earn from the users whom it believes in."""
        best = best_forecast(self.pricing, self.game.counts, None)  # every episode needs it for its regret
        if (self.prices, self.believed.counts, self.cutoff) == (best.prices, self.game.counts, None):
            return best.utility
        return self.play.expected_revenue - self.payoffs.reserving_cost

    @cached_property
    def payoffs_at_a_known_cutoff(self) -> Payoffs:
        """The payoffs if the cutoff is set before anybody is counted, as it must be where only buyers share.

        Unless one is posted, it is the lowest type that the menu serves at the μ1 that the operator expects.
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
        """What the operator realizes, if that is the same in every equilibrium."""
        return None if self.play.sure_revenue is None else self.play.sure_revenue - self.payoffs.reserving_cost

    @cached_property
    def equilibria(self) -> Equilibria:
        return equilibria(self.game, self.prices)

    @cached_property
    def informed(self) -> "Subgame":
        """What `policy: optimize` announces to these users."""
        counts = self.game.counts
        return subgame(self.pricing, best_forecast(self.pricing, counts, None).prices, counts, counts, None)


# Replicates and steady markets meet the same subgames again and again, and a sweep over the cost the same play.
subgame, play = lru_cache(maxsize=64)(Subgame), lru_cache(maxsize=64)(Play)
