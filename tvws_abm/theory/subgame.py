"""What follows once the operator has announced its prices and its menu rule."""

from fractions import Fraction
from functools import cached_property, lru_cache

import numpy as np

from tvws_abm.theory.equilibria import Equilibria, equilibria
from tvws_abm.theory.exact import Ints
from tvws_abm.theory.game import Game
from tvws_abm.theory.market import Counts, Prices
from tvws_abm.theory.menus import MenuRule
from tvws_abm.theory.nash import max_gain
from tvws_abm.theory.payoffs import Outcome, Payoffs
from tvws_abm.theory.search import PricingProblem, forecast_at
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
        self._free: Subgame = (
            self  # the same game if reserving cost nothing, which a sweep over that cost solves only once
        )
        if pricing.market.reservation_cost:
            self._free = subgame(pricing.without_reserving_cost, prices, counts, believed, cutoff)
        rule: MenuRule = (pricing.game(believed, cutoff) if self._free is self else self._free.believed).rule
        self.believed, self.game = Game(pricing.market, believed, rule), Game(pricing.market, counts, rule)
        self._endings: dict[Counts, tuple[Outcome, Fraction]] = {}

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
    def thresholds(self) -> tuple[Ints, Ints]:
        return thresholds(self.game, self.prices) if self._free is self else self._free.thresholds

    @cached_property
    def state_limits(self) -> tuple[Ints, Ints]:
        """The thresholds as a sign and a limit for each type and scheme. `dynamics.converge` explains them."""
        join, stay = self.thresholds
        return np.tile([-1, 1], len(join)), np.column_stack((-stay, join)).ravel()

    @cached_property
    def equilibria(self) -> Equilibria:
        return equilibria(self.game, self.prices)

    @cached_property
    def sure_utility(self) -> Fraction | None:
        """What the operator realizes, if that is the same in every equilibrium."""
        worst, best = self._free.equilibria.utility
        return worst - self.pricing.market.cost(self.prices.reserved) if worst == best else None

    def ending(self, registered: Counts) -> tuple[Outcome, Fraction]:
        """Stage II with the paper's users, and the most that one would gain by switching. Replicates share a few."""
        if registered not in self._endings:
            if len(self._endings) > 8:
                self._endings.clear()
            self._endings[registered] = self.payoffs.settle(registered), max_gain(self.payoffs, registered)
        return self._endings[registered]


# The replicates of a batch, and the episodes of a steady market, meet the same subgames again and again.
subgame = lru_cache(maxsize=64)(Subgame)
