"""The Mesa model. It holds the schedule: open an episode, play one slot, close the episode."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from tvws_abm.errors import RunError
from tvws_abm.market.at_once import Course
from tvws_abm.market.deals import Deals
from tvws_abm.market.doubt import timeline_of_a_run
from tvws_abm.market.episode import EpisodeRow
from tvws_abm.market.listing import names_and_attributes
from tvws_abm.market.population import DrawnEpisode, Population, Populations
from tvws_abm.scenario.loading import Scenario, ScenarioLike
from tvws_abm.simulation.engines.arguments import NOT_GIVEN, scenario_from
from tvws_abm.simulation.engines.mesa_base import CANNOT_GO_ON, MesaBase, interrupts_between_steps
from tvws_abm.simulation.episodes.accounts import accounts_for
from tvws_abm.simulation.episodes.database import Database
from tvws_abm.simulation.episodes.stage_one import StageOne
from tvws_abm.simulation.episodes.survey import closing_answers
from tvws_abm.simulation.logs.record import Record
from tvws_abm.simulation.logs.slots import SlotLog
from tvws_abm.simulation.mechanism import Mechanism, given_mechanism, mechanism_for_a_run
from tvws_abm.simulation.operator import DatabaseOperator
from tvws_abm.simulation.own.classes import OwnClasses, Reporters
from tvws_abm.simulation.own.reporters import reported_row
from tvws_abm.simulation.own.uses import written_in
from tvws_abm.simulation.policies.interface import Offer, Policy
from tvws_abm.simulation.repricing import Repricing, checked_offer
from tvws_abm.simulation.rules import UserClasses, assign_classes, mix_for
from tvws_abm.simulation.users import SecondaryUser
from tvws_abm.text.progress import Progress, unwatched
from tvws_abm.theory.exact import Ints
from tvws_abm.theory.payoffs import Outcome

if TYPE_CHECKING:
    from tvws_abm.results.run import RunResult

_STOPPED = "The model has been stopped before its end: `running` was set to False."


class SpectrumMarket(MesaBase):
    """One operator and its users, as a Mesa model. A new one stands at slot 0 of episode 1.

    A step is one slot or, once an episode is over, the operator's repricing.

    Args:
        scenario: a shipped name, a path, a dict or a `Scenario`.
        seed, rng: either one replaces the scenario's seed. From a NumPy generator a seed is drawn, and None
            gives a fresh one. `source.seed` has it.
        user: a subclass of `SecondaryUser`, or a dict of classes and rule names with their weights.
        policy: a `Policy`, in place of `operator.policy`.
        mechanism: a `Mechanism`, in place of the paper's.
        reporters: functions of the model by name, asked at each episode's end. They are further fields of its row.
        model_reporters, agent_reporters, agenttype_reporters, tables: more for `datacollector`, as Mesa takes them.
            `agent_reporters` are asked of the users only.
        kwargs: any scenario keys, as in `**{"users.total": 200}`. Mesa's sliders and `batch_run` pass them so.

    Attributes:
        users: the `SecondaryUser` agents, in ID order.
        operator: the `DatabaseOperator`.
        mechanism: this run's own copy of its `Mechanism`.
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
    _is_reporting = False  # while it is set, users draw from the reporters' stream
    _drawn: Sequence[DrawnEpisode] = ()  # the run's users, if they were drawn beforehand
    acted: SecondaryUser | None  # the user who acted in the last step, unless the operator did, or users move at once
    switched: bool  # whether anybody moved in it

    def __init__(
        self,
        scenario: ScenarioLike | None = None,
        rng: Any = NOT_GIVEN,
        *,
        user: UserClasses = None,
        policy: Policy | None = None,
        reporters: Reporters = None,
        mechanism: Mechanism | None = None,
        model_reporters: Mapping[str, Any] | None = None,
        agent_reporters: Mapping[str, Any] | None = None,
        agenttype_reporters: Mapping[type, Mapping[str, Any]] | None = None,
        tables: Mapping[str, Sequence[str]] | None = None,
        # Mesa 3.3's SolaraViz needs the name `kwargs`. `seed` comes through it too, since Mesa 3.5's batch_run would
        # overwrite a swept `seed` if that were a parameter of its own.
        **kwargs: Any,
    ) -> None:
        self.source = scenario_from(scenario, rng, kwargs)
        super().__init__(self.source.seed)
        self._slot_log = SlotLog(self, model_reporters, agent_reporters, agenttype_reporters, tables)
        other_code = [*written_in(type(self)).values(), *self._slot_log.reporters()]
        self._own_classes = OwnClasses.of(policy, user, reporters, mechanism, other_code)
        self.source = self._own_classes.with_default_policy(self.source)
        self._own_classes.check_against(self.source)
        self._user_rules = mix_for(self.source, self._own_classes.users)
        self.timeline = timeline_of_a_run(self.source, self.source.seed)
        self.min_gain = float(self.source.spec.users.min_gain)
        self.users: list[SecondaryUser] = []
        self.episode = 0
        self._populations = Populations(self.timeline, self.source.seed, self._drawn)
        self._is_new = True  # until play begins; only then may `run_episode` still price episode 1
        self._is_within_a_step = False  # stays True if an error stops a step halfway
        self._run_record = Record()
        self._mechanism = mechanism_for_a_run(self._own_classes.mechanism)
        self.operator = DatabaseOperator(self, self._own_classes.policy)
        self._open_episode(None)
        self._finish_step()

    def step(self) -> None:
        """Play one slot or, if the episode is over, open the next."""
        if self._is_within_a_step:
            raise RunError(CANNOT_GO_ON)
        if not self.running:
            return
        if self.episode_over:
            self._check_that_an_episode_is_left()
            self._check_users()
        self._is_within_a_step = True
        self._is_new = False
        self.clock += 1
        if self.episode_over:
            schemes = (user.scheme for user in self.users)
            self._open_episode(self.database.episode.arrived.with_schemes(schemes))
        else:
            self.slot += 1
            self._stage_one.play_a_slot()
            self.acted = self._stage_one.acted
            self.switched = self._stage_one.has_moved
        self._finish_step()
        self._is_within_a_step = False

    def _finish_step(self) -> None:
        """Close the episode if Stage I is over, and log the step."""
        if course := self._stage_one.ending():
            self._close_episode(course)
        if self._keeps_logs:
            self._slot_log.collect(self)
        if not self.running:
            self._count_a_last_step()

    def _check_that_an_episode_is_left(self) -> None:
        if self.episode == self.timeline.episodes:
            remedy = "Make the model with more episodes, as in SpectrumMarket(scenario, episodes=1000)"
            raise RunError(f"Episode {self.episode:,} was the scenario's last. {remedy}.")

    def _check_users(self) -> None:
        """Refuse a list of users that a caller has changed. Turns, terms and tables all go by a user's index in it."""
        if [user.user_id for user in self.users] != self.database.episode.arrived.ids.tolist():
            raise RunError(
                "model.users has been reordered or changed, but must stay in ID order. Sort or shuffle a copy. "
                "For turns at random, set `users.order` to random or shuffled."
            )

    def _open_episode(self, last: Population | None) -> None:
        """Begin Stage I: users come and go, the operator reprices, and the database publishes its prices.

        `last` has the users as the previous episode left them, and is None for episode 1.
        """
        self.episode += 1
        self.slot = 0
        self.opening = True  # only while this is set may users be made or removed, and the operator reprice
        self._params = self.timeline.at(self.episode).params
        self.operator.repricing = Repricing(self.source, self._populations, self.episode, last)
        self._dismiss_leavers(self.operator.repricing.arrived)
        self.operator.step()
        start = self._publish_prices()
        self._admit_newcomers(start)
        self._begin_play()

    def _dismiss_leavers(self, arrived: Population) -> None:
        """Remove the agents of users who have left. This precedes repricing, so their `remove` sees the old market."""
        present_ids = set(arrived.ids.tolist()) if self.users else set()  # episode 1 has nobody to look up
        leavers = [user for user in self.users if user.user_id not in present_ids]
        self.users = [user for user in self.users if user.user_id in present_ids]
        for leaver in leavers:
            leaver.remove()

    def _publish_prices(self) -> Population:
        """Make this episode's database and accounts, and give the existing agents their schemes and places for slot 0.

        Returns all users at slot 0, newcomers too.
        """
        self.acted = None
        self.switched = False
        self.episode_over = False
        # The mechanism is looked at anew, since a caller may have replaced a method of `Mechanism` itself.
        own = self._own_classes._replace(mechanism=given_mechanism(self._mechanism)).code()
        repricing = self.operator.repricing
        episode = repricing.announce(self.operator.decision, own, instead=self._run_record.offers.get(self.episode))
        start = episode.starting_population(episode.subgame)
        self.database = Database(episode, start, repricing.neighborhood, self.timeline.at(1).places)
        self._accounts = accounts_for(self._mechanism, self.database, self.users)
        # Newcomers have no agents yet, so the zip ends before them.
        for index, (user, (_, type_index, scheme)) in enumerate(zip(self.users, start.entries(), strict=False)):
            user.type_index = type_index  # an event may renumber the types
            user._scheme = scheme
            self.database.look_up(user, index)
        return start

    def _admit_newcomers(self, start: Population) -> None:
        """Make the newcomers' agents. Each joins `users` at once, since the next takes its index from that list."""
        first_new = len(self.users)  # newcomers have higher IDs than all who stay
        classes = assign_classes(self._user_rules, start.size - first_new, self.episode, self.source.seed)
        regime = self.timeline.at(self.episode)
        listed_indexes = regime.listed_indexes(start.type_indexes)[first_new:]
        rows = None if start.rows is None else start.rows[first_new:]
        devices = names_and_attributes(self.source, regime, self.episode, listed_indexes, rows)
        for entry, user_class, (name, attributes) in zip(start.entries(first_new), classes, devices, strict=True):
            # Passed through the model, so that subclasses keep the signature of their __init__.
            self.newcomers_attributes = attributes
            self.users.append(user_class(self, *entry, name))

    def _begin_play(self) -> None:
        """Get ready for the first slot, once all users are there."""
        self.opening = False
        if self._accounts.plans_can_change:
            self._accounts.hand_out_plans()
        self.database.updates = 0  # a scheme that a user takes before the first slot does not count as an update
        self._stage_one = StageOne(self.users, self.database, self._accounts, self._own_classes.has_users())

    def _close_episode(self, course: Course) -> None:
        """Play Stage II and record the episode: unregistered users buy from the menu, and everybody pays."""
        self._check_users()
        database = self.database
        accounts = self._accounts
        buyers, profit = accounts.takings()
        answers = closing_answers(self.users, accounts)
        outcome = Outcome(tuple(database.registered), buyers, database.mu1, profit, answers.total)
        schemes = (user.scheme for user in self.users)
        row = database.episode.row(outcome, answers.max_gain, course, schemes)
        self.rows.append(row)
        self.operator.observe(row, accounts.lowest_served(buyers))
        self._log_episode(outcome, answers.utilities)
        self.episode_over = True
        if self.episode == self.timeline.episodes:
            self.running = False
        if self._own_classes.reporters:
            self.rows[-1] = reported_row(self, self._own_classes.reporters)

    def _log_episode(self, outcome: Outcome, utilities: list[float]) -> None:
        if self._keeps_logs:
            self._run_record.episodes.add(self.database, self._accounts, outcome, self.users, utilities)

    def run_episode(self, offer: Offer | None = None) -> EpisodeRow:
        """Play one episode to its end, and return its row of episodes.csv.

        Args:
            offer: its prices, in place of the policy's and the scenario's. On a new model it prices episode 1.

        Example:
            >>> model = tv.SpectrumMarket("distr4")
            >>> model.run_episode(tv.Offer(24, 100)).fee, model.run_episode().fee
            (100.0, 238.0)
        """
        if self._is_new:
            if offer is not None:
                self._restart_with(offer)
        elif self.episode_over:
            self._open_next_with(offer)
        elif offer is not None:
            remedy = "Finish it with run_episode(), and give the offer to the next"
            raise RunError(f"Episode {self.episode:,} is under way, and its prices stand. {remedy}.")
        self._step_until(lambda: self.episode_over or not self.running)
        if not self.episode_over:
            raise RunError(_STOPPED)
        return self.rows[-1]

    def _restart_with(self, offer: Offer) -> None:
        """Reopen episode 1 of a new model at this offer. The agents stay, with any schemes that they were given."""
        checked = checked_offer(offer, self.source.timeline.at(1))
        # If B_R was 0, nobody could register. A user then gets the scheme that was last assigned to it, if any.
        chosen = [user.scheme if self.database.is_open else user._requested_scheme for user in self.users]
        self._run_record = Record()
        self._run_record.offers[1] = checked
        self.operator.history.clear()
        self.running = True
        self.steps = 0
        self._publish_prices()
        for user, scheme in zip(self.users, chosen, strict=True):
            if scheme is not None:
                user.scheme = scheme
        self._begin_play()
        self._finish_step()

    def _open_next_with(self, offer: Offer | None) -> None:
        """Open the next episode, at this offer if one is given."""
        self._check_that_an_episode_is_left()
        if not self.running:
            raise RunError(_STOPPED)
        if offer is not None:
            self._run_record.offers[self.episode + 1] = checked_offer(offer, self.source.timeline.at(self.episode + 1))
        self.step()

    def run_model(self, progress: Progress = unwatched) -> None:
        """Step to the end, and call `progress` now and then with the share done. Call it again after Ctrl-C."""
        self._step_until(lambda: not self.running, progress)

    def run_lean(self, progress: Progress) -> None:
        """Step to the end, for `run` and for batches.

        Mesa's own stepping costs as much as the slots do, so it is skipped unless a caller's code can see the model.
        """
        # `self.step` is wrapped by Mesa and by `MesaBase`. The class's own method is not.
        step = self.step if self._own_classes.sees_the_model() else partial(SpectrumMarket.step, self)
        while self.running:
            step()
            if self.clock % 1024 == 0 or self.episode_over:
                progress(self._share_done())

    def _step_until(self, is_done: Callable[[], bool], progress: Progress = unwatched) -> None:
        """Step until `is_done()`. Ctrl-C takes effect only between steps, so that the model can go on."""
        self._is_new = False
        with interrupts_between_steps() as interrupt_now:
            while not is_done():
                self.step()
                interrupt_now()
                if self.clock % 1024 == 0 or self.episode_over:
                    progress(self._share_done())

    def _share_done(self) -> float:
        """An estimate of how much of the run is done, from 0 to 1."""
        share_of_episode = 1 if self.episode_over else self._stage_one.share_done()
        return (self.episode - 1 + share_of_episode) / self.timeline.episodes

    def result(self) -> "RunResult":
        """The tables of the episodes that have ended, as `run` returns them."""
        from tvws_abm.results.run import RunResult  # only here, since reports stand above the model

        slots = self.datacollector.table()
        return RunResult.of(self._run_record, slots, self.source, self.operator.policy, self._own_classes)

    @property
    def rows(self) -> list[EpisodeRow]:
        return self._run_record.rows

    @property
    def mechanism(self) -> Mechanism:
        return self._mechanism

    @mechanism.setter
    def mechanism(self, value: object) -> None:
        raise RunError("mechanism: cannot be replaced in a model. Give it to a new one, as mechanism=.")

    @property
    def params(self) -> Mapping[str, Any]:
        return self._params

    @params.setter
    def params(self, value: object) -> None:
        raise RunError("params: holds the scenario's `params`. Set those, or keep your own under another name.")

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
            "datacollector: holds the model's own log, and cannot be replaced. Give the model what you would give "
            "mesa.DataCollector, such as model_reporters=. Or keep your collector under another name, "
            "and call its collect()."
        )


class _MarketWithoutLogs(SpectrumMarket):
    """The model of a batch, which keeps only the episodes' rows."""

    _keeps_logs = False

    def __init__(
        self,
        scenario: Scenario,
        seed: int,
        own: OwnClasses,
        drawn: Sequence[DrawnEpisode],
        deals: list[Deals] | None,
        traces: list[Ints] | None,
    ) -> None:
        self._drawn = drawn
        self._deals = deals
        self._traces = traces
        self._mu0_by_slot: list[int] = []
        super().__init__(scenario, seed, **own.arguments())

    def _finish_step(self) -> None:
        if self._traces is not None:
            self._mu0_by_slot.append(self.mu0)
        super()._finish_step()

    def _log_episode(self, outcome: Outcome, utilities: list[float]) -> None:
        if self._deals is not None:
            self._deals.append(self._accounts.all_deals(utilities, outcome.profit))
        if self._traces is not None:
            self._traces.append(np.array(self._mu0_by_slot))
            self._mu0_by_slot.clear()


def run_mesa(
    scenario: Scenario,
    seed: int,
    own: OwnClasses,
    progress: Progress = unwatched,
    drawn: Sequence[DrawnEpisode] = (),
    deals: list[Deals] | None = None,
    traces: list[Ints] | None = None,
) -> list[EpisodeRow]:
    """Play one run with agents, and return only its episodes' rows. The last three arguments are as in `run_fast`."""
    model = _MarketWithoutLogs(scenario, seed, own, drawn, deals, traces)
    model.run_lean(progress)
    if len(model.rows) < model.timeline.episodes:
        raise RunError(f"{_STOPPED} A study needs every episode of each run.")
    return model.rows
