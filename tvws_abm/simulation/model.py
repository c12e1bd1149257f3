"""The Mesa model. `step()` is the paper's algorithm."""

from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction
from itertools import chain, repeat
from typing import NamedTuple

import mesa
import numpy as np

from tvws_abm.scenario.loading import Scenario
from tvws_abm.simulation.agents import DatabaseOperator, Move, SecondaryUser
from tvws_abm.simulation.database import Database
from tvws_abm.simulation.desk import Decision, Desk
from tvws_abm.simulation.dynamics import check_bound
from tvws_abm.simulation.episode import Episode, EpisodeRow
from tvws_abm.simulation.logs import Logs
from tvws_abm.simulation.policy import Policy
from tvws_abm.simulation.population import Population, first_population, next_population
from tvws_abm.theory.exact import exact
from tvws_abm.theory.game import Game, Outcome
from tvws_abm.theory.market import ZERO, Scheme
from tvws_abm.theory.menus import NO_PLAN
from tvws_abm.theory.nash import is_nash


class Finished(NamedTuple):
    row: EpisodeRow
    decision: Decision
    game: Game
    outcome: Outcome


class SpectrumMarket(mesa.Model):
    """One operator and its users, over a scenario's episodes. A new model stands at slot 0 of episode 1."""

    running: bool
    slot: int  # of this episode
    updates: int
    move: Move | None  # the last step, unless that was the operator's

    def __init__(
        self, scenario: Scenario, policy: Policy | None = None, run_seed: int | None = None, logged: bool = True
    ) -> None:
        self.run_seed = scenario.seed if run_seed is None else run_seed
        super().__init__(rng=self.run_seed)
        self.timeline = scenario.timeline
        self.operator = DatabaseOperator(self, Desk(scenario, policy))
        self.users: list[SecondaryUser] = []  # in ID order
        self.finished: list[Finished] = []
        self.logs = Logs() if logged else None
        self.clock = 0  # steps taken
        self._names = _names_by_type(scenario)
        self.open_episode(1, first_population(self.timeline.at(1), self.run_seed))
        self._names.clear()  # those who arrive later have none
        self._after_move()

    def step(self) -> None:
        """One user's slot or, once an episode is over, the operator's repricing."""
        if not self.running:
            return
        self.clock += 1
        if self.settled:
            self.open_episode(self.episode.number + 1, self._users_after_turnover())
        else:
            self.move = self.users[next(self._turns)].step(self.database)
            self.slot += 1
            self.updates += self.move.switched
            check_bound(self.updates, len(self.users))
        self._after_move()

    def _after_move(self) -> None:
        if self.logs:
            self.logs.slots.collect(self)
        if self.settled:
            self.close_episode()

    @property
    def settled(self) -> bool:
        """Whether nobody wants to switch."""
        return self.database.want_to_switch == 0

    def open_episode(self, number: int, arrived: Population) -> None:
        """Stage I begins: the operator announces its prices."""
        regime = self.timeline.at(number)
        counts = arrived.counts(len(regime.pricing.market.types))
        self.operator.set_prices(regime.pricing, counts)
        decision = self.operator.decision
        self.episode = Episode(number, self.run_seed, regime, decision, decision.faced_by(counts), arrived)
        population = self.episode.opening()
        self._seat(population)
        self.database = Database(self.episode.game, decision.prices, population)
        self._turns = chain.from_iterable(block.users.tolist() for block in self.episode.turns())
        self.move = None
        self.slot = self.updates = 0

    def close_episode(self) -> None:
        """Stage II: the operator publishes its menu, unregistered users pick their plans, and all pay."""
        database, game = self.database, self.episode.game
        menu = self.operator.publish_menu(database.mu1)
        registered, buyers = [0] * len(game.counts), [0] * len(game.counts)
        payments = user_utility = ZERO
        for user in self.users:
            if user.scheme is Scheme.UNREGISTERED:
                user.choose_plan(menu)
            if user.scheme is Scheme.REGISTERED or user.plan.queries:
                (buyers if user.plan.queries else registered)[user.type_index] += 1
                payments += user.payment(database)
                user_utility += user.utility(user.scheme, database)
        utility = self.operator.utility(payments, sum(user.plan.queries for user in self.users))
        outcome = Outcome(tuple(registered), tuple(buyers), database.mu1, menu, utility, user_utility)
        self.operator.desk.observe(self.operator.decision, outcome)
        row = self.episode.row(outcome, self.updates, self.slot, is_nash(game, database.prices, outcome.registered))
        self.finished.append(Finished(row, self.operator.decision, game, outcome))
        if self.logs:
            self.logs.users.collect(self)
        self.running = self.episode.number < self.timeline.episodes

    def _users_after_turnover(self) -> Population:
        episode = self.episode
        population = episode.arrived._replace(schemes=np.array([user.scheme for user in self.users], dtype=np.uint8))
        number = episode.number + 1
        return next_population(population, episode.regime, self.timeline.at(number), number, self.run_seed)

    def _seat(self, population: Population) -> None:
        """Make the agents match the roster: leavers go, newcomers are created, and the rest stay themselves."""
        present = {user.user_id: user for user in self.users}
        types, schemes, self.users = self.episode.game.market.types, list(Scheme), []
        for user_id, type_index, scheme in zip(*(column.tolist() for column in population[:3]), strict=True):
            user = present.pop(user_id, None)
            if user is None:
                name = next(self._names.get(types[type_index], iter(())), "") if self._names else ""
                user = SecondaryUser(self, user_id, types[type_index], name)
            user.type_index, user.scheme, user.plan = type_index, schemes[scheme], NO_PLAN
            self.users.append(user)
        for leaver in present.values():
            leaver.remove()

    def release(self) -> None:
        """Mesa 3.3 keeps every model alive in a class-level table unless its entry is dropped."""
        getattr(mesa.Agent, "_ids", {}).pop(self, None)


def _names_by_type(scenario: Scenario) -> dict[Fraction, Iterator[str]]:
    names = defaultdict(list)
    for name, theta, count in scenario.spec.users.names or ():
        names[theta].append(repeat(name, count))
    return {exact(theta): chain.from_iterable(runs) for theta, runs in names.items()}


def run_mesa(scenario: Scenario, seed: int, policy: Policy | None = None) -> list[EpisodeRow]:
    """The episode rows alone, as a batch needs them."""
    model = SpectrumMarket(scenario, policy, seed, logged=False)
    try:
        while model.running:
            model.step()
    finally:
        model.release()
    return [finished.row for finished in model.finished]
