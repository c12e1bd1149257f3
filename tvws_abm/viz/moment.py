"""A market between two steps, as the panels read it."""

from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

from tvws_abm.simulation.accounts import Deal
from tvws_abm.simulation.model import SpectrumMarket
from tvws_abm.simulation.survey import as_in_the_paper, built_in
from tvws_abm.simulation.users import SecondaryUser
from tvws_abm.theory.market import OUT
from tvws_abm.viz.site_layout import Pointer


class Alike(NamedTuple):
    """Users who give the same answers."""

    users: list[SecondaryUser]
    deal: Deal  # under their present scheme
    wants_to_switch: bool

    @property
    def style(self) -> str:
        """How they are marked: by their choice, or as "preferring" if they are fixed users who have not paid."""
        if self.users[0].scheme is OUT:
            return "preferring"
        return self.deal.choice


class Moment:
    """A market between two steps.

    Attributes:
        instead: what the policy would have earned in the episodes that were priced by hand.
        pointer: the site whose neighbors and sums the map shows.
    """

    def __init__(
        self, model: SpectrumMarket, instead: Mapping[int, float] | None = None, pointer: Pointer | None = None
    ) -> None:
        self.model = model
        self.instead = instead or {}
        self.pointer = pointer or Pointer()

    @cached_property
    def asked(self) -> list[Alike]:
        """All users, with their answers. One user is asked for each group."""
        deal = self.model._accounts.deal
        is_open = self.model.database.is_open
        asked = []
        for users in self._groups():
            user = users[0]
            asked.append(Alike(users, deal(user, user.scheme), is_open and bool(user.wants_to_switch())))
        return asked

    def _groups(self) -> list[list[SecondaryUser]]:
        """The users, grouped by all that the built-in rules look at. A caller's code may tell any two apart."""
        users = self.model.users
        if self.has_own_code:
            return [[user] for user in users]
        groups = defaultdict(list)
        for user in users:
            groups[user._place_index, user.type_index, user.scheme, user.rule, user.min_gain].append(user)
        return list(groups.values())

    @cached_property
    def has_own_code(self) -> bool:
        """Whether a caller's mechanism or user class has a say in the users' answers."""
        return not (self.model._accounts.is_exact and built_in(self.model.users))

    @property
    def is_papers_market(self) -> bool:
        return self.model._accounts.is_exact and self.model.database.episode.is_papers_market

    @cached_property
    def theory_applies(self) -> bool:
        """Whether these are the paper's users in the paper's market.

        The agents are asked, not the scenario, since a subclass of the model may have changed them.
        """
        if not self.is_papers_market:
            return False
        users = [alike.users[0] for alike in self.asked]
        return as_in_the_paper(users) and not any(user.min_gain for user in users)

    @property
    def has_failed(self) -> bool:
        """Whether an error has stopped a step halfway. Panels hold the step's lock, so no step is under way."""
        return self.model._is_within_a_step
