"""The database operator as a Mesa agent."""

from fractions import Fraction

import mesa

from tvws_abm.errors import RunError
from tvws_abm.market.episode import EpisodeRow
from tvws_abm.simulation.policies.interface import Policy, Sales
from tvws_abm.simulation.policies.pricing import policy_for_a_run
from tvws_abm.simulation.repricing import Repricing, sales_of


class DatabaseOperator(mesa.Agent):
    """The operator (DO). The model makes it; to change how it prices, give the model a `Policy`.

    Attributes:
        reserved: B_R in this episode, in MHz.
        fee: r in this episode. On a price list, it is the list's own fee, for users of no listed group.
        cutoff: the posted cutoff, or None if the menu follows from a contract.
        policy: this run's own copy of its policy.
        history: what it saw of each finished episode, as in `MarketView.history`.

    Example:
        >>> model = tv.SpectrumMarket("distr4")
        >>> model.run_model()
        >>> model.operator.reserved, model.operator.fee, round(model.operator.utility(), 2)
        (24.0, 238.0, 223.87)
    """

    repricing: Repricing  # of the present episode. The model sets it as users arrive

    def __init__(self, model: mesa.Model, policy: Policy | None) -> None:
        super().__init__(model)
        self.policy = policy_for_a_run(model.source, policy)
        self.history: list[Sales] = []

    def step(self) -> None:
        """Reprice, for the users who are there as an episode opens. Within an episode, the prices stand."""
        if self.model.opening:
            self.decision = self.repricing.decide(self.policy, self.history)

    def observe(self, row: EpisodeRow, lowest_served: Fraction | None) -> None:
        """Add a finished episode's sales to the history."""
        self.history.append(sales_of(row, lowest_served))

    @property
    def reserved(self) -> float:
        return float(self.model.database.subgame.prices.reserved)

    @property
    def fee(self) -> float:
        return float(self.model.database.subgame.prices.fee)

    @property
    def cutoff(self) -> float | None:
        cutoff = self.model.database.subgame.cutoff
        return None if cutoff is None else float(cutoff)

    def utility(self) -> float:
        """Fees and plan prices, less the costs of reserving and of queries, if Stage II were played now."""
        return float(self.model._accounts.takings().profit.total)

    def __repr__(self) -> str:
        return f"<DatabaseOperator policy={type(self.policy).__name__}>"

    def remove(self) -> None:
        raise RunError("The operator cannot be removed: there is no market without it.")
