"""The Mesa model. It holds the schedule: open an episode, play one slot, close the episode."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import chain, islice, repeat
from typing import Any

import mesa
import numpy as np
import pandas as pd

from tvws_abm import limits
from tvws_abm.errors import InputError, RunError
from tvws_abm.results.run import RunResult
from tvws_abm.scenario.loading import Scenario, ScenarioLike, check_size, load_scenario, with_changes, with_seed
from tvws_abm.simulation.database import Database
from tvws_abm.simulation.episode import Episode, EpisodeRow
from tvws_abm.simulation.logs import EpisodeLog, SlotLog
from tvws_abm.simulation.operator import DatabaseOperator
from tvws_abm.simulation.own import OwnClasses
from tvws_abm.simulation.policies.interface import Policy, policy_name
from tvws_abm.simulation.population import Population, first_population, next_population
from tvws_abm.simulation.rules import Mix, UserClasses, deal, given_mix, mix_for, weights_by_name
from tvws_abm.simulation.survey import Witness, as_in_the_paper, check_answers, closing_answers
from tvws_abm.simulation.users import SecondaryUser
from tvws_abm.text.progress import Progress, unwatched
from tvws_abm.theory.exact import exact
from tvws_abm.theory.market import Scheme


class SpectrumMarket(mesa.Model):
    """One operator and its users, as a Mesa model. A new one stands at slot 0 of episode 1.

    A step is one user's slot or, once an episode is over, the operator's repricing.

    Args:
        scenario: a shipped name, a path, a dict or a `Scenario`.
        seed, rng: either one replaces the scenario's seed. `rng` may also be a NumPy generator.
        user: a subclass of `SecondaryUser`, or a dict of classes and rule names with their weights.
        policy: a `Policy`, in place of `operator.policy`.
        model_reporters, agent_reporters: more for `datacollector`, as Mesa takes them. Agents here are the users.

    Attributes:
        users: the `SecondaryUser` agents, in ID order.
        operator: the `DatabaseOperator`.
        episode, slot, mu0, mu1: where play stands.
        datacollector: a row for each step, with the columns of slots.csv.

    Example:
        >>> model = tv.SpectrumMarket("crowded", seed=3)
        >>> model.run_model()
        >>> model.result().episodes["mu0"].tolist()
        [22, 1]
    """

    logged = True
    scenario: Any = None  # ours is `source`; while Mesa 3.5 finds one of its own here, its Reset passes that instead
    running: bool
    steps: int
    current: Episode
    acted: SecondaryUser | None  # in the last step, unless that was the operator's

    def __init__(
        self,
        scenario: ScenarioLike,
        rng: Any = None,
        *,
        user: UserClasses = None,
        policy: Policy | None = None,
        model_reporters: Mapping[str, Any] | None = None,
        agent_reporters: Mapping[str, Any] | None = None,
        **kwargs: Any,  # takes `seed`: were that named, Mesa 3.5's batch_run would overwrite a swept one with None
    ) -> None:
        self.source = with_seed(load_scenario(scenario), _chosen_seed(rng, kwargs))
        check_size(self.source, limits.MESA_USERS, "Mesa agents", "Use `batch --runs 1` (the fast engine) or `solve`.")
        self._given, self._policy_name = given_mix(user), policy_name(policy)
        self._mix = mix_for(self.source, self._given)
        self._own_users = any(rule.own for rule in self._mix)
        super().__init__(rng=self.source.seed)
        self.scenario = None
        self.min_gain = float(self.source.spec.users.min_gain)
        self.users: list[SecondaryUser] = []
        self.rows: list[EpisodeRow] = []
        self.clock = self.episode = 0
        if self.logged:
            self.datacollector, self._episode_log = SlotLog(model_reporters, agent_reporters), EpisodeLog()
        try:
            self.operator = DatabaseOperator(self, self.source, policy)
            self._open_episode(first_population(self.source.timeline.at(1), self.source.seed))
            self._look()
        except BaseException:
            self.release()
            raise

    def step(self) -> None:
        """Play one slot or, if the episode is over, open the next."""
        if not self.running:
            return
        self.clock += 1
        if self.episode_over:
            self._open_episode(self._population_after_turnover())
        else:
            self.slot += 1
            self.acted = self.users[next(self._turns)]
            self.acted.step()
        self._look()

    def _open_episode(self, arrived: Population) -> None:
        """Stage I begins: the operator announces its prices, and the database publishes them."""
        self.episode += 1
        self.slot, self.acted, self.episode_over = 0, None, False
        regime = self.source.timeline.at(self.episode)
        subgame = self.operator.announce(regime, arrived.counts(len(regime.pricing.market.types)))
        self.current = Episode(self.episode, self.source.seed, regime, arrived, subgame)
        population = self.current.opening()
        self.database = Database(subgame, population)
        self.admitting = True
        self.users = admit(self, self._mix, population)
        self.admitting = False
        self._turns = chain.from_iterable(block.users.tolist() for block in self.current.turns())
        in_turn = [self.users[at] for at in self.current.protocol.one_round(population).tolist()]
        self._witness = Witness(in_turn, ask_always=self._own_users)
        one_of_each = dict(zip(map(type, self.users), self.users, strict=True)).values()
        self._noisy = any(user.never_settles for user in one_of_each)
        self._last_slot = len(self.users) * (self.source.spec.users.max_rounds or limits.DEFAULT_ROUNDS)
        for user in one_of_each if self._own_users else ():
            check_answers(user)

    def _look(self) -> None:
        """After each step: end the episode if nobody wants to switch, or if it has had its rounds."""
        if not (self.database.is_open and (self._noisy or self._witness.exists(self.acted, self.database.updates))):
            self._close_episode(settled=True)
        elif self.slot >= self._last_slot:
            if self.source.spec.users.max_rounds or self._noisy or not as_in_the_paper(self.users):
                self._close_episode(settled=False)
            else:  # the paper's users are sure to settle
                self._last_slot *= 2
        if self.logged:
            self.datacollector.collect(self)
        if not self.running:
            self.release()
            if self.logged:
                self.datacollector.finish(self)

    def _close_episode(self, settled: bool) -> None:
        """Stage II: unregistered users buy from the menu, all pay, and each says what it has got."""
        answers = closing_answers(self.users, self.database)
        outcome = self.database.outcome()._replace(user_utility=answers.total)
        self.rows.append(self.current.row(outcome, self.database.updates, self.slot, settled, answers.max_gain))
        self.operator.observe(self.rows[-1])
        if self.logged:
            self._episode_log.add(self.current, outcome, self.users, answers.utilities)
        self.episode_over, self.running = True, self.episode < self.source.timeline.episodes

    def _population_after_turnover(self) -> Population:
        schemes = np.array([user.scheme for user in self.users], dtype=np.uint8)
        number, left = self.episode + 1, self.current.arrived._replace(schemes=schemes)
        return next_population(left, self.current.regime, self.source.timeline.at(number), number, self.source.seed)

    @property
    def mu0(self) -> int:
        return self.database.mu0

    @property
    def mu1(self) -> int:
        return self.database.mu1

    def result(self) -> RunResult:
        """The tables of the episodes that have ended, as `run` returns them."""
        if not self.rows:
            raise RunError("No episode has ended yet. Call run_model() first.")
        scenario, slots, log = self.source, self.datacollector.table(copy=self.running), self._episode_log
        if self.running:
            scenario = with_changes(scenario, {"episodes": len(self.rows)}, "result()")
            slots = slots[slots["episode"] <= len(self.rows)]
        tables = pd.DataFrame(self.rows), slots, log.user_table(), log.type_table()
        return RunResult(scenario, *tables, self._policy_name, weights_by_name(self._given))

    def run_model(self, progress: Progress = unwatched) -> None:
        """Step to the end, and call `progress` now and then with the share done."""
        self._run(self.step, progress)

    def run_lean(self, progress: Progress) -> None:
        """`run_model` for a model that nobody else holds. Mesa's count of steps is skipped if no class can read it."""
        try:
            self._run(self.step if self._own_users else partial(SpectrumMarket.step, self), progress)
        finally:
            self.release()

    def _run(self, step: Callable[[], None], progress: Progress) -> None:
        while self.running:
            step()
            if self.clock % 1024 == 0 or self.episode_over:
                # Only noisy users' episodes have a known length. Others mostly take a few rounds.
                expected = self._last_slot if self._noisy else self.slot + 2 * len(self.users)
                within = 1 if self.episode_over else self.slot / expected
                progress((self.episode - 1 + within) / self.source.timeline.episodes)

    def release(self) -> None:
        """Mesa 3.3 keeps every model alive in a table. One that has ended drops its own entry; this drops any."""
        getattr(mesa.Agent, "_ids", {}).pop(self, None)


def _chosen_seed(rng: Any, keywords: dict[str, int | None]) -> int | None:
    seed = keywords.pop("seed", None)
    if keywords:
        raise TypeError(f"SpectrumMarket() got an unexpected keyword argument {next(iter(keywords))!r}")
    if seed is not None and rng is not None:
        raise InputError("seed: contradicts rng; keep one.")
    if isinstance(rng, np.random.Generator | np.random.BitGenerator | np.random.SeedSequence):
        return int(np.random.default_rng(rng).integers(limits.SEED_RANGE))
    return rng if seed is None else seed


class _Unlogged(SpectrumMarket):
    logged = False


def run_mesa(scenario: Scenario, seed: int, own: OwnClasses, progress: Progress = unwatched) -> list[EpisodeRow]:
    """The episode rows alone, as a batch needs them."""
    model = _Unlogged(scenario, seed, **own.arguments())
    model.run_lean(progress)
    return model.rows


def admit(model: "SpectrumMarket", mix: Mix, population: Population) -> list[SecondaryUser]:
    """Leavers go, newcomers are created, and the rest stay themselves. Returns the users in ID order."""
    present, users, schemes = {user.user_id: user for user in model.users}, [], list(Scheme)
    entries = zip(population.ids.tolist(), population.type_indexes.tolist(), population.schemes.tolist(), strict=True)
    staying = int(np.searchsorted(population.ids, max(present, default=-1), "right"))  # newcomers have higher IDs
    for user_id, type_index, scheme in islice(entries, staying):
        user = present.pop(user_id)
        user.type_index, user._scheme = type_index, schemes[scheme]  # an event may renumber the types
        users.append(user)
    for leaver in present.values():
        leaver.remove()
    classes, dealt = (
        [rule.user_class for rule in mix],
        deal(mix, population.size - staying, model.episode, model.source.seed),
    )
    names = _names_by_type_index(model.source, model.episode)
    for (user_id, type_index, scheme), rule in zip(entries, dealt, strict=True):
        name = next(names[type_index], "") if type_index in names else ""
        users.append(classes[rule](model, user_id, type_index, schemes[scheme], name))
    return users


def _names_by_type_index(scenario: Scenario, episode: int) -> dict[int, Iterator[str]]:
    """Only the first users have names."""
    if episode > 1 or not scenario.spec.users.names:
        return {}
    names = defaultdict(list)
    for name, theta, count in scenario.spec.users.names:
        names[theta].append(repeat(name, count))
    index = {theta: at for at, theta in enumerate(scenario.timeline.at(1).pricing.market.types)}
    return {index[exact(theta)]: chain.from_iterable(runs) for theta, runs in names.items() if exact(theta) in index}
