"""The database operator as a Mesa agent."""

from typing import TYPE_CHECKING

import mesa

from tvws_abm.errors import RunError
from tvws_abm.scenario.loading import Scenario
from tvws_abm.simulation.policies.interface import Policy
from tvws_abm.simulation.policies.pricing import Pricer

if TYPE_CHECKING:
    from tvws_abm.simulation.model import SpectrumMarket


class DatabaseOperator(Pricer, mesa.Agent):
    """The operator (DO). The model makes it; to change how it prices, give the model a `Policy`.

    Attributes:
        reserved: B_R in this episode, in MHz.
        fee: r in this episode.
        policy: this run's own copy of its policy.
        history: what it saw of each finished episode, as in `MarketView.history`.

    Example:
        >>> model = tv.SpectrumMarket("distr4")
        >>> model.run_model()
        >>> model.operator.reserved, model.operator.fee, round(model.operator.utility(), 2)
        (24.0, 238.0, 223.87)
    """

    def __init__(self, model: "SpectrumMarket", scenario: Scenario, policy: Policy | None) -> None:
        mesa.Agent.__init__(self, model)
        Pricer.__init__(self, scenario, scenario.seed, policy)

    @property
    def reserved(self) -> float:
        return float(self.announced.prices.reserved)

    @property
    def fee(self) -> float:
        return float(self.announced.prices.fee)

    def utility(self) -> float:
        """Fees and plan prices, less the costs of reserving and of queries, if Stage II were played now."""
        return float(self.model.database.outcome().operator_utility)

    def remove(self) -> None:
        raise RunError("The operator cannot be removed: there is no market without it.")
