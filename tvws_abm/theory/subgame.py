"""What follows once the operator has announced its prices and its menu rule."""

from fractions import Fraction
from functools import cached_property, lru_cache

from tvws_abm.theory.equilibria import Equilibria, equilibria
from tvws_abm.theory.exact import exact
from tvws_abm.theory.game import Game
from tvws_abm.theory.market import Counts, Prices
from tvws_abm.theory.payoffs import Payoffs
from tvws_abm.theory.search import PricingProblem, best_forecast, forecast_at
from tvws_abm.theory.solver import Thresholds, thresholds


class Subgame:
    """The game that users play at announced prices. Each part is worked out when it is first needed.

    The menu rule is designed for the `believed` users or else has the given `cutoff`.
    """

    def __init__(
        self, pricing: PricingProblem, prices: Prices, counts: Counts, believed: Counts, cutoff: Fraction | None
    ) -> None:
        self.pricing, self.prices, self.cutoff = pricing, prices, cutoff
        self.believed = pricing.game(believed, cutoff)
        self.game = Game(pricing.market, counts, self.believed.rule)
        self.payoffs = Payoffs(self.game, prices)
        self._thresholds: dict[float, Thresholds] = {}

    @cached_property
    def forecast(self) -> Fraction:
        """What the operator expects to earn from the users whom it believes in."""
        return forecast_at(self.pricing, self.believed, self.prices).utility

    def thresholds(self, min_gain: float = 0) -> Thresholds:
        if min_gain not in self._thresholds:
            self._thresholds[min_gain] = thresholds(self.game, self.prices, exact(min_gain))
        return self._thresholds[min_gain]

    @cached_property
    def equilibria(self) -> Equilibria:
        return equilibria(self.game, self.prices)

    @cached_property
    def sure_utility(self) -> Fraction | None:
        """What the operator realizes, if that is the same in every equilibrium."""
        worst, best = self.equilibria.utility
        return worst if worst == best else None

    @cached_property
    def informed(self) -> "Subgame":
        """What `policy: optimize` announces to these users."""
        counts = self.game.counts
        return subgame(self.pricing, best_forecast(self.pricing, counts, None).prices, counts, counts, None)


# The replicates of a batch, and the episodes of a steady market, meet the same subgames again and again.
subgame = lru_cache(maxsize=64)(Subgame)
