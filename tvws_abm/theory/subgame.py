"""What follows once the operator has announced its prices and its menu rule."""

from fractions import Fraction
from functools import cached_property, lru_cache

from tvws_abm.theory.equilibria import Equilibria, equilibria
from tvws_abm.theory.game import Game
from tvws_abm.theory.market import Counts, Prices
from tvws_abm.theory.menus import MenuRule
from tvws_abm.theory.payoffs import Payoffs
from tvws_abm.theory.responses import Responses
from tvws_abm.theory.search import PricingProblem, best_forecast, forecast_at
from tvws_abm.theory.solver import thresholds


class Subgame:
    """The game that users play at announced prices. Each part is worked out when it is first needed.

    The menu rule is designed for the `believed` users or, in a trial, starts at the type index `cutoff`.
    """

    believed: Game

    def __init__(
        self, pricing: PricingProblem, prices: Prices, counts: Counts, believed: Counts, cutoff: int | None
    ) -> None:
        self.pricing, self.prices, self.trial_cutoff = pricing, prices, cutoff
        # The same game if reserving cost nothing, which a sweep over that cost solves only once.
        self._free: Subgame = self
        if pricing.market.reservation_cost:
            self._free = subgame(pricing.without_reserving_cost, prices, counts, believed, cutoff)
        rule: MenuRule = (pricing.game(believed, cutoff) if self._free is self else self._free.believed).rule
        self.believed, self.game = Game(pricing.market, believed, rule), Game(pricing.market, counts, rule)

    @cached_property
    def payoffs(self) -> Payoffs:
        return Payoffs(self.game, self.prices)

    @cached_property
    def forecast(self) -> Fraction:
        """What the operator expects to earn from the users whom it believes in."""
        if self._free is self:
            return forecast_at(self.pricing, self.believed, self.prices).utility
        return self._free.forecast - self.pricing.market.cost(self.prices.reserved)

    @cached_property
    def responses(self) -> Responses:
        return Responses(*thresholds(self.game, self.prices)) if self._free is self else self._free.responses

    @cached_property
    def equilibria(self) -> Equilibria:
        return equilibria(self.game, self.prices)

    @cached_property
    def sure_utility(self) -> Fraction | None:
        """What the operator realizes, if that is the same in every equilibrium."""
        worst, best = self._free.equilibria.utility
        return worst - self.pricing.market.cost(self.prices.reserved) if worst == best else None

    @cached_property
    def informed(self) -> "Subgame":
        """What `policy: optimize` announces to these users. It is this very subgame if that is what was announced."""
        counts = self.game.counts
        prices = best_forecast(self.pricing, counts, None).prices
        if (prices, counts, None) == (self.prices, self.believed.counts, self.trial_cutoff):
            return self
        return subgame(self.pricing, prices, counts, counts, None)


# The replicates of a batch, and the episodes of a steady market, meet the same subgames again and again.
subgame = lru_cache(maxsize=64)(Subgame)
