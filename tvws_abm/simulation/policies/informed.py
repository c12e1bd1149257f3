"""The built-in policies of an operator that knows how many users each type has."""

from tvws_abm.simulation.policies.interface import MarketView, Offer, Policy
from tvws_abm.theory.market import Prices


class Optimize(Policy):
    """`policy: optimize`: search the whole grid for the market as it now is."""

    informed = True

    def offer(self, view: MarketView) -> Offer:
        return view.best_offer()


class KeepPrices(Policy):
    """`policy: fixed`: keep the opening prices, or else the best prices of the first episode."""

    informed = True

    def __init__(self, opening: Prices | None) -> None:
        self.kept = opening and Offer(*opening)

    def offer(self, view: MarketView) -> Offer:
        self.kept = self.kept or view.best_offer()
        return self.kept
