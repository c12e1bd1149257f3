"""The Mesa model. It holds the schedule: open an episode, play one slot, close the episode."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import count, islice
from typing import Any

import mesa
import numpy as np
import pandas as pd

from tvws_abm import limits
from tvws_abm.errors import InputError, RunError
from tvws_abm.results.run import RunResult
from tvws_abm.scenario.loading import Scenario, ScenarioLike, check_size, load_scenario, with_changes, with_seed
from tvws_abm.scenario.own_values import NO_PARAMS, Named
from tvws_abm.scenario.schema import Spec
from tvws_abm.simulation.database import Database
from tvws_abm.simulation.doubt import timeline_of_a_run
from tvws_abm.simulation.episode import Episode, EpisodeRow
from tvws_abm.simulation.listing import listed_as
from tvws_abm.simulation.logs import EpisodeLog, SlotLog
from tvws_abm.simulation.operator import DatabaseOperator
from tvws_abm.simulation.own import OwnClasses, Reporters, given_reporters
from tvws_abm.simulation.policies.interface import Offer, Policy, policy_name
from tvws_abm.simulation.policies.pricing import checked_offer
from tvws_abm.simulation.population import Population, population_for
from tvws_abm.simulation.reporters import reported_row
from tvws_abm.simulation.rules import UserClasses, deal, given_mix, mix_for, weights_by_name
from tvws_abm.simulation.survey import Witness, as_in_the_paper, check_answers, closing_answers
from tvws_abm.simulation.users import SecondaryUser
from tvws_abm.text.progress import Progress, unwatched
from tvws_abm.theory.market import Scheme

_OLD_MESA = mesa.__version__.startswith("3.3.")
_LOST_RNG = (
    "rng is None, so this run has the scenario's own seed. On Mesa 3.5, batch_run drops an `rng` among its "
    "parameters: sweep `seed` there instead, or give the seeds to batch_run itself, as rng=[1, 2, 3]."
)


class SpectrumMarket(mesa.Model):
    """One operator and its users, as a Mesa model. A new one stands at slot 0 of episode 1.

    A step is one user's slot or, once an episode is over, the operator's repricing.

    Args:
        scenario: a shipped name, a path, a dict or a `Scenario`.
        seed, rng: either one replaces the scenario's seed. `rng` may also be a NumPy generator.
        user: a subclass of `SecondaryUser`, or a dict of classes and rule names with their weights.
        policy: a `Policy`, in place of `operator.policy`.
        reporters: functions of the model by name, asked at each episode's end. They are further fields of its row.
        model_reporters, agent_reporters: more for `datacollector`, as Mesa takes them. Agents here are the users.
        kwargs: any scenario keys, as in `**{"users.total": 200}`. Mesa's sliders and `batch_run` pass them so.

    Attributes:
        users: the `SecondaryUser` agents, in ID order.
        operator: the `DatabaseOperator`.
        episode, slot, mu0, mu1: where play stands.
        rows: those of episodes.csv so far, with their fields as attributes.
        params: the scenario's `params` in this episode, to read.
        datacollector: a row for each step, with the columns of slots.csv.

    Example:
        >>> model = tv.SpectrumMarket("crowded", seed=3)
        >>> model.run_model()
        >>> model.result().episodes["mu0"].tolist()
        [22, 1]
    """

    _keeps_logs = True
    scenario: Any = None  # ours is `source`; while Mesa 3.5 finds one of its own here, its Reset passes that instead
    params: Mapping[str, Any] = NO_PARAMS
    running: bool
    steps: int
    current: Episode
    acted: SecondaryUser | None  # in the last step, unless that was the operator's
    switched: bool  # whether it did

    def __init__(
        self,
        scenario: ScenarioLike | None = None,
        rng: Any = ...,
        *,
        user: UserClasses = None,
        policy: Policy | None = None,
        reporters: Reporters = None,
        model_reporters: Mapping[str, Any] | None = None,
        agent_reporters: Mapping[str, Any] | None = None,
        # Mesa 3.3's SolaraViz goes by this name. Were `seed` named, 3.5's batch_run would overwrite a swept one.
        **kwargs: Any,
    ) -> None:
        self.source = _scenario_from(scenario, rng, kwargs)
        check_size(self.source, limits.MESA_USERS, "Mesa agents", "Use `batch --runs 1` (the fast engine) or `solve`.")
        self._given, self._policy_name = given_mix(user), policy_name(policy)
        self._mix, self._reporters = mix_for(self.source, self._given), given_reporters(reporters)
        self._has_callers_users = any(rule.own for rule in self._mix)
        super().__init__(rng=self.source.seed)
        self.scenario, self.timeline = None, timeline_of_a_run(self.source, self.source.seed)
        self.min_gain = float(self.source.spec.users.min_gain)
        self.users: list[SecondaryUser] = []
        self.rows: list[EpisodeRow] = []
        self.clock = self.episode = 0
        self._offers: dict[int, Offer] = {}  # those given to `run_episode`, by episode
        self._was_run = False
        self._slot_log, self._episode_log = SlotLog(model_reporters, agent_reporters), EpisodeLog()
        try:
            self.operator = DatabaseOperator(self, policy)
            self._open_episode(None)
            self._after_a_step()
        except BaseException:
            self.release()
            raise

    def step(self) -> None:
        """Play one slot or, if the episode is over, open the next."""
        if not self.running:
            return
        self.clock += 1
        if self.episode_over:
            schemes = np.array([user.scheme for user in self.users], dtype=np.uint8)
            self._open_episode(self.arrived._replace(schemes=schemes))
        else:
            self.slot += 1
            self.acted, updates = self.users[next(self._turns)], self.database.updates
            self.acted.step()
            self.switched = self.database.updates > updates
        self._after_a_step()

    def run_episode(self, offer: Offer | None = None) -> EpisodeRow:
        """Play one episode to its end, and return its row of episodes.csv.

        Args:
            offer: its prices, in place of the policy's and the scenario's. On a new model it prices episode 1.

        Example:
            >>> model = tv.SpectrumMarket("distr4")
            >>> model.run_episode(tv.Offer(24, 100)).fee, model.run_episode().fee
            (100.0, 238.0)
        """
        is_new = self.clock == 0 and not self._was_run  # though episode 1 may have been over from the start
        if not (self.running or is_new):
            remedy = "For more, make the model with more, as in SpectrumMarket(scenario, episodes=1000)"
            raise RunError(f"Episode {self.episode:,} was the scenario's last. {remedy}.")
        if offer is not None:
            if not (self.episode_over or is_new):
                remedy = "Finish it with run_episode(), and give the offer to the next"
                raise RunError(f"Episode {self.episode:,} is under way, and its prices stand. {remedy}.")
            episode = 1 if is_new else self.episode + 1
            self._offers[episode] = checked_offer(offer, self.source.timeline.at(episode))
            if is_new:
                self._reopen()
        self._was_run = True
        if self.episode_over and not is_new:
            self.step()
        while not self.episode_over:
            self.step()
        return self.rows[-1]

    def _open_episode(self, last: Population | None) -> None:
        """Stage I begins: users come and go, the operator reprices, and the database publishes its prices."""
        self.episode += 1
        self.slot, self.opening = 0, True
        if isinstance(self.params, Named):  # or else a caller has put something of its own under that name
            self.params = self.timeline.at(self.episode).params
        self.arrived = population_for(self.episode, self.timeline, self.source.seed, last)
        self._dismiss_leavers()
        self.operator.step()
        self._admit_newcomers(self._publish())
        self._begin_play()

    def _reopen(self) -> None:
        """Put episode 1 at slot 0 of other prices. The agents stay, with any schemes that they were given."""
        chosen = [user.scheme if self.database.is_open else user._wished for user in self.users]
        self.rows.clear()
        self.operator.history.clear()
        self._slot_log.clear()
        self._episode_log, self.running = EpisodeLog(), True
        if _OLD_MESA:
            self.steps = 0
        self._publish()
        for user, scheme in zip(self.users, chosen, strict=True):
            if scheme is not None:
                user.scheme = scheme
        self._begin_play()
        self._after_a_step()

    def _dismiss_leavers(self) -> None:
        """Before the new prices and types, so that a class's `remove` sees the market that it has been in."""
        staying = set(self.arrived.ids.tolist()) if self.users else set()
        leavers = [user for user in self.users if user.user_id not in staying]
        self.users = [user for user in self.users if user.user_id in staying]
        for leaver in leavers:
            leaver.remove()

    def _publish(self) -> Iterator[tuple[int, int, Scheme]]:
        """Put the database and the users at slot 0. Returns the ID, type index and scheme of those still to come."""
        if self.episode in self._offers:
            self.operator.overrule(self._offers[self.episode])
        subgame = self.operator.announced
        self.acted, self.switched, self.episode_over = None, False, False
        self.current = Episode(self.episode, self.source.seed, self.timeline.at(self.episode), self.arrived, subgame)
        population = self.current.opening(subgame)
        self.database, entries = Database(subgame, population), population.entries()
        for user, (_, type_index, scheme) in zip(self.users, entries, strict=False):  # newcomers have higher IDs
            user.type_index, user._scheme = type_index, scheme  # an event may renumber the types
        return entries

    def _admit_newcomers(self, entries: Iterator[tuple[int, int, Scheme]]) -> None:
        """Each joins `users` once it is made, so the next finds it there."""
        classes = deal(self._mix, self.arrived.size - len(self.users), self.episode, self.source.seed)
        devices = listed_as(self.source, self.current, self.arrived.type_indexes[len(self.users) :])
        for entry, user_class, (name, attributes) in zip(entries, classes, devices, strict=True):
            self.newcomers_attributes = attributes  # not an argument, since callers' classes may spell those out
            self.users.append(user_class(self, *entry, name))

    def _begin_play(self) -> None:
        self.opening, self.database.updates = False, 0  # a scheme that a new user chooses for itself is no update
        self._turns = self.current.turns()
        in_turn = [self.users[at] for at in self.current.protocol.one_round(self.arrived)]
        self._witness = Witness(in_turn, ask_always=self._has_callers_users)
        one_of_each_class = {type(user): user for user in self.users}.values()
        self._noisy = any(user.never_settles for user in one_of_each_class)
        self._last_slot = len(self.users) * (self.source.spec.users.max_rounds or limits.DEFAULT_ROUNDS)
        if self._has_callers_users:
            for user in one_of_each_class:
                check_answers(user)

    def _after_a_step(self) -> None:
        """End the episode if nobody wants to switch, or if it has had its rounds. Then log the step."""
        if not (self.database.is_open and (self._noisy or self._witness.exists(self.acted, self.database.updates))):
            self._close_episode(settled=True)
        elif self.slot >= self._last_slot:
            if self.source.spec.users.max_rounds or self._noisy or not as_in_the_paper(self.users):
                self._close_episode(settled=False)
            else:  # the paper's users are sure to settle
                self._last_slot *= 2
        if self._keeps_logs:
            self._slot_log.collect(self)
        if not self.running:
            self.release()
            if _OLD_MESA:  # its batch_run takes the row `steps` − 1 for the last, which the row for step 0 upsets
                self.steps += 1

    def _close_episode(self, settled: bool) -> None:
        """Stage II: unregistered users buy from the menu, all pay, and each says what it has got."""
        answers = closing_answers(self.users, self.database)
        outcome = self.database.outcome()._replace(user_utility=answers.total)
        self.rows.append(self.current.row(outcome, answers.max_gain, self.database.updates, self.slot, settled))
        self.operator.observe(self.rows[-1])
        if self._keeps_logs:
            self._episode_log.add(self.current, outcome, self.users, answers.utilities)
        self.episode_over, self.running = True, self.episode < self.timeline.episodes
        if self._reporters:
            self.rows[-1] = reported_row(self, self._reporters)

    @property
    def mu0(self) -> int:
        return self.database.mu0

    @property
    def mu1(self) -> int:
        return self.database.mu1

    @property
    def datacollector(self) -> SlotLog:
        if not self._keeps_logs:
            raise RunError("A batch keeps no datacollector. Read model.mu0 and the like, and keep what you need.")
        return self._slot_log

    @datacollector.setter
    def datacollector(self, collector: object) -> None:
        raise RunError(
            "datacollector: holds the model's own log, and cannot be replaced. Add to it with model_reporters= and "
            "agent_reporters=, or keep your collector under another name and call its collect()."
        )

    def result(self) -> RunResult:
        """The tables of the episodes that have ended, as `run` returns them."""
        if not self.rows:
            raise RunError("No episode has ended yet. Call run_model() first.")
        scenario, slots, log = self.source, self.datacollector.table(), self._episode_log
        if self.running:
            scenario = with_changes(scenario, {"episodes": len(self.rows)}, "result()")
            slots = slots[slots["episode"] <= len(self.rows)]
        tables = pd.DataFrame(self.rows), slots, log.user_table(), log.type_table()
        offered = [episode for episode in self._offers if episode <= len(self.rows)]
        return RunResult(
            scenario, *tables, self.operator.policy, weights_by_name(self._given), self._policy_name, offered
        )

    def run_model(self, progress: Progress = unwatched) -> None:
        """Step to the end, and call `progress` now and then with the share done."""
        self._run(self.step, progress)

    def run_lean(self, progress: Progress) -> None:
        """`run_model` for a model that nobody else holds.

        Mesa's own count and record of the steps cost as much as the slots do, and are skipped if no code can read them.
        """
        is_watched = self._slot_log.is_watched = bool(self._has_callers_users or self._reporters)
        try:
            self._run(self.step if is_watched else partial(SpectrumMarket.step, self), progress)
        finally:
            self.release()

    def _run(self, step: Callable[[], None], progress: Progress) -> None:
        self._was_run = True
        while self.running:
            step()
            if self.clock % 1024 == 0 or self.episode_over:
                # Only noisy users' episodes have a known length. Others mostly take a few rounds.
                expected = self._last_slot if self._noisy else self.slot + 2 * len(self.users)
                within = 1 if self.episode_over else self.slot / expected
                progress((self.episode - 1 + within) / self.timeline.episodes)

    def release(self) -> None:
        """Mesa 3.3 keeps every model alive in a table. One that has ended drops its own entry; this drops any."""
        getattr(mesa.Agent, "_ids", {}).pop(self, None)

    def __getstate__(self) -> dict[str, Any]:
        """For `deepcopy` and `pickle`, which cannot copy the turns that are still to come."""
        return vars(self) | {"_turns": None, "_last_id": max(agent.unique_id for agent in self.agents)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state
        self._turns = islice(self.current.turns(), self.slot, None)
        if _OLD_MESA and self.running:
            mesa.Agent._ids[self] = count(state["_last_id"] + 1)


def _scenario_from(scenario: ScenarioLike | None, rng: Any, keys: dict[str, Any]) -> Scenario:
    if scenario is None:
        raise InputError(
            'scenario: is required, as in SpectrumMarket("crowded"). SolaraViz makes a new model at each Reset, '
            'so it also needs model_params={"scenario": "crowded"}.'
        )
    seed = keys.pop("seed", None)
    for name in keys:
        if "." not in name and name not in Spec.model_fields:
            raise TypeError(f"SpectrumMarket() got an unexpected keyword argument {name!r}")
    if rng is None and seed is None:
        warnings.warn(_LOST_RNG, stacklevel=3)
    elif rng is not None and rng is not ...:
        if seed is not None:
            raise InputError("seed: contradicts rng; keep one.")
        is_generator = isinstance(rng, np.random.Generator | np.random.BitGenerator | np.random.SeedSequence)
        seed = int(np.random.default_rng(rng).integers(limits.SEED_RANGE)) if is_generator else rng
    return with_seed(with_changes(load_scenario(scenario), keys, "SpectrumMarket()"), seed)


class _Unlogged(SpectrumMarket):
    _keeps_logs = False


def run_mesa(scenario: Scenario, seed: int, own: OwnClasses, progress: Progress = unwatched) -> list[EpisodeRow]:
    """The episode rows alone, as a batch needs them."""
    model = _Unlogged(scenario, seed, **own.arguments())
    model.run_lean(progress)
    return model.rows
