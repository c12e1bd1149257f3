"""Stage I among the agents: whose slot is next, and when the stage is over."""

from collections.abc import Sequence
from functools import partial
from itertools import islice
from typing import Any

from tvws_abm import limits
from tvws_abm.market.at_once import Course, Cycle, States
from tvws_abm.market.protocols import AtOnce
from tvws_abm.simulation.episodes.accounts import Accounts
from tvws_abm.simulation.episodes.database import Database
from tvws_abm.simulation.episodes.survey import as_in_the_paper, built_in, check_answers, check_mechanism
from tvws_abm.simulation.users import SecondaryUser
from tvws_abm.theory.market import UNREGISTERED, Scheme


class StageOne:
    """Hands out one episode's slots, and tells when its users have settled, cycle or must be cut off."""

    def __init__(
        self,
        users: Sequence[SecondaryUser],
        database: Database,
        accounts: Accounts,
        has_own_users: bool,
    ) -> None:
        self._users = users
        self._database = database
        self._accounts = accounts
        self._traits = database.episode.traits
        # A caller's code may make a user change its mind at any time, and not only after a switch.
        self._has_own_code = has_own_users or not accounts.is_exact
        episode = database.episode
        protocol = episode.protocol
        self._is_at_once = isinstance(protocol, AtOnce)
        self._turns = episode.turns()
        self._slot = 0
        self._slot_limit = protocol.slots_in(self._traits.max_rounds or limits.DEFAULT_ROUNDS, len(users))
        # All users, in the order in which they are asked whether they want to switch.
        self._in_turn = [users[index] for index in protocol.one_round(episode.arrived)]
        self.acted: SecondaryUser | None = None  # in the last slot, unless users move at once
        self.has_moved = False  # whether anybody has, in that slot
        self._actors: Sequence[SecondaryUser] = ()  # these two are kept only if users move at once
        self._movers: Sequence[SecondaryUser] = ()
        self._witness = len(users) - 1  # the index in `_in_turn` of the last user who was found to want to switch
        self._updates_when_asked = -1  # the database's count of updates when users were last asked
        one_of_each_class = {type(user): user for user in users}.values()
        self._never_settles = database.is_open and any(user.never_settles for user in one_of_each_class)
        self._states = States() if isinstance(protocol, AtOnce) and protocol.all_act else None
        if not accounts.is_exact:
            check_mechanism(accounts, users)
        if has_own_users:
            for user in one_of_each_class:
                check_answers(user)
            # A class may draw when it is first asked. That must come before its first step, with or without a log.
            for user in users:
                accounts.wants_to_move(user)

    @property
    def actors(self) -> Sequence[SecondaryUser]:
        """The users who acted in the last slot."""
        return (self.acted,) if self.acted else self._actors

    @property
    def movers(self) -> Sequence[SecondaryUser]:
        """Those of them who moved."""
        return (self.acted,) if self.acted and self.has_moved else self._movers

    def play_a_slot(self) -> None:
        self._slot += 1
        updates = self._database.updates
        if self._is_at_once:
            self._act_at_once([self._users[index] for index in next(self._turns).tolist()])
        else:
            self.acted = self._users[next(self._turns)]
            self._act(self.acted)
        self.has_moved = self._database.updates > updates

    def _act_at_once(self, actors: list[SecondaryUser]) -> None:
        moves: dict[SecondaryUser, tuple[Scheme, int]] = {}
        for user in actors:
            moves |= self._database.moves_of(partial(self._act, user))
        for user, (scheme, band) in moves.items():
            self._database.move(user, scheme, band)
        self._actors = actors
        self._movers = list(moves)

    def _act(self, user: SecondaryUser) -> None:
        """The user's own step decides its scheme. If it is then unregistered, it takes or drops a plan."""
        user.step()
        if self._accounts.plans_can_change and self._accounts.would_change_plans(user):
            self._database.move(user, UNREGISTERED, self._accounts.band_if_unregistered(user))

    def ending(self) -> Course | None:
        """How the stage has ended, or None if it goes on. It is asked once at each slot."""
        if self._nobody_wants_to_switch():
            return Course(self._database.updates, self._slot)
        is_cut_off = self._slot >= self._slot_limit and self._is_out_of_rounds()
        cycle = self._cycle(self._states, is_cut_off) if self._states else None
        if not (cycle or is_cut_off):
            return None
        is_herding = cycle is not None or (self._is_at_once and not self._never_settles)
        return Course(self._database.updates, self._slot, False, cycle, is_herding)

    def _cycle(self, states: States, is_cut_off: bool) -> Cycle | None:
        """Best responses leave nothing to chance, so a state that comes back is a cycle.

        Other code may draw, remember or look at the clock. Its cycle counts only if it has lasted half of all slots.
        """
        states.add(bytes(user._band for user in self._users))
        if self._accounts.is_exact and not self._never_settles and built_in(self._users):
            return states.cycle()
        return states.cycle(lasting=(self._slot + 1) // 2) if is_cut_off else None

    def _nobody_wants_to_switch(self) -> bool:
        """Whether the users have settled. Noisy users never have, while they can register.

        Asking everybody after each slot would cost N questions, so one user who would switch is kept as a witness,
        and is asked again only after it has acted or somebody has moved. If it no longer would, the search goes on
        against the order of play, since a witness whose slot is far off lasts longest.
        """
        if self._never_settles:
            return False
        users = self._in_turn
        is_as_asked = self._database.updates == self._updates_when_asked and not self._has_own_code
        if is_as_asked and users[self._witness] not in self._actors and users[self._witness] is not self.acted:
            return False
        if not (self._database.is_open or self._accounts.plans_can_change):
            return True
        self._updates_when_asked = self._database.updates
        wants_to_move = self._accounts.wants_to_move
        for index in range(self._witness, self._witness - len(users), -1):
            if wants_to_move(users[index]):
                self._witness = index % len(users)
                return False
        return True

    def _is_out_of_rounds(self) -> bool:
        """Whether the limit on slots holds. Users who are sure to settle have none, unless one is set."""
        if self._traits.max_rounds or not self._is_sure_to_settle():
            return True
        self._slot_limit *= 2  # check again later, since a caller may change the users meanwhile
        return False

    def _is_sure_to_settle(self) -> bool:
        """The agents are asked, and not the scenario, since a caller may have changed them."""
        return self._traits.bounds_updates and not self._never_settles and as_in_the_paper(self._users)

    def share_done(self) -> float:
        """An estimate of how much of the stage is done, for a progress bar. Users who settle take a few rounds."""
        if self._never_settles:
            return self._slot / self._slot_limit
        return self._slot / (self._slot + self._database.episode.protocol.slots_in(2, len(self._users)))

    def __getstate__(self) -> dict[str, Any]:
        """The state for `deepcopy` and `pickle`, which cannot copy the iterator of turns.

        The episode is stored in its place, and `__setstate__` makes the iterator again from that.
        """
        return vars(self) | {"_turns": self._database.episode}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state
        self._turns = islice(state["_turns"].turns(), self._slot, None)
