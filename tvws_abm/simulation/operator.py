"""The database operator as a Mesa agent."""

from fractions import Fraction

import mesa

from tvws_abm.errors import RunError
from tvws_abm.scenario.prices import PriceList
from tvws_abm.simulation.episodes.episode import EpisodeRow
from tvws_abm.simulation.policies.interface import Offer, Policy, Sales
from tvws_abm.simulation.policies.pricing import announce, announce_instead, decide, policy_for_a_run, sales_of
from tvws_abm.simulation.policies.simulate import Simulate, Trials
from tvws_abm.simulation.population.neighbors import Neighborhood
from tvws_abm.simulation.population.population import Population
from tvws_abm.theory.subgame import Subgame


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

    announced: Subgame  # this episode's prices and menu, with the users who face them
    trials: Trials  # can simulate offers on this episode's users; it does no work until it is asked

    def __init__(self, model: mesa.Model, policy: Policy | None) -> None:
        super().__init__(model)
        self.policy = policy_for_a_run(model.source, policy)
        self.history: list[Sales] = []

    def meet(self, arrived: Population, neighborhood: Neighborhood) -> None:
        """Learn who is there, and where, as an episode opens."""
        model = self.model
        self._arrived = arrived
        self.trials = Trials(model.source, model.timeline.at(model.episode), model.episode, arrived, neighborhood)
        if isinstance(self.policy, Simulate):
            self.policy.trials = self.trials

    def step(self) -> None:
        """Reprice, for the users who are there as an episode opens. Within an episode, the prices stand."""
        model = self.model
        if model.opening:
            types = model.timeline.at(model.episode).pricing.market.types
            counts = self._arrived.counts(len(types))
            self._decided = decide(self.policy, model.timeline, self.history, counts, model.source.seed)
            self.announced = announce(self._decided, model.timeline, model.episode, counts)

    def overrule(self, offer: Offer) -> None:
        """Announce this offer in place of the one from `step`. It must have passed `checked_offer`."""
        regime = self.model.timeline.at(self.model.episode)
        self.announced = announce_instead(offer, self._decided, regime, self.announced.game.counts)

    def played_forecast(self, price_list: PriceList | None) -> float | None:
        """The announced offer's mean profit in the operator's simulations. It is None unless the policy is simulate."""
        if not isinstance(self.policy, Simulate):
            return None
        return self.trials.forecast(self.announced, price_list)

    def observe(self, row: EpisodeRow, lowest_served: Fraction | None) -> None:
        """Add a finished episode's sales to the history."""
        self.history.append(sales_of(row, lowest_served))

    @property
    def reserved(self) -> float:
        return float(self.announced.prices.reserved)

    @property
    def fee(self) -> float:
        return float(self.announced.prices.fee)

    @property
    def cutoff(self) -> float | None:
        return None if self.announced.cutoff is None else float(self.announced.cutoff)

    def utility(self) -> float:
        """Fees and plan prices, less the costs of reserving and of queries, if Stage II were played now."""
        return float(self.model._accounts.takings().profit)

    def __repr__(self) -> str:
        return f"<DatabaseOperator policy={type(self.policy).__name__}>"

    def remove(self) -> None:
        raise RunError("The operator cannot be removed: there is no market without it.")
