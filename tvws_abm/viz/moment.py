"""A market between two steps, as the panels read it."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from math import isnan
from typing import NamedTuple
from weakref import WeakKeyDictionary

from tvws_abm.market.episode import has_herded
from tvws_abm.scenario.traits import BUYERS
from tvws_abm.simulation.episodes.accounts import Deal
from tvws_abm.simulation.episodes.database import Database
from tvws_abm.simulation.episodes.survey import as_in_the_paper, built_in
from tvws_abm.simulation.model import SpectrumMarket
from tvws_abm.simulation.users import SecondaryUser
from tvws_abm.theory.market import OUT
from tvws_abm.viz.site_layout import Pointer


class Alike(NamedTuple):
    """A group of users who get the same deal and agree on whether to switch, so that asking one is enough."""

    users: list[SecondaryUser]
    deal: Deal  # what each gets and pays as things stand
    wants_to_switch: bool  # or to take or drop a plan
    style: str  # their marks' CSS class: `deal.choice`, or "preferring" for fixed users who have not paid


_Answers = tuple[Deal, bool, str]  # the fields of `Alike`, without its users
# For each episode that is shown, the answers at its last redraw, by situation. Most can be used again, since a switch
# changes only the situations of that user and its neighbors.
_last_answers: WeakKeyDictionary[Database, dict[Hashable, _Answers]] = WeakKeyDictionary()


def _ask(user: SecondaryUser) -> _Answers:
    accounts = user.model._accounts
    deal = accounts.held(user)
    style = "preferring" if user.scheme is OUT else deal.choice
    return deal, accounts.wants_to_move(user), style


def has_three_choices(model: SpectrumMarket) -> bool:
    """Whether going without is a choice, beside registering and a plan."""
    return BUYERS in model.database.episode.traits.departures


class Moment:
    """A market between two steps.

    Attributes:
        policy_earnings: what the policy would have earned in the episodes that were priced by hand. NaN if
            its users would have herded.
        pointer: the site whose neighbors and sums the map shows.
    """

    def __init__(
        self, model: SpectrumMarket, policy_earnings: Mapping[int, float] | None = None, pointer: Pointer | None = None
    ) -> None:
        self.model = model
        self.policy_earnings = policy_earnings or {}
        self.pointer = pointer or Pointer()

    @cached_property
    def asked(self) -> list[Alike]:
        """All users in groups, with their answers. A caller's code may tell any two apart, so then each is a group."""
        if self.has_own_code:
            return [Alike([user], *_ask(user)) for user in self.model.users]
        groups = self._by_situation()
        known = _last_answers.get(self.model.database, {})
        answers = {situation: known.get(situation) or _ask(users[0]) for situation, users in groups.items()}
        _last_answers[self.model.database] = answers
        return [Alike(users, *answers[situation]) for situation, users in groups.items()]

    def _by_situation(self) -> dict[Hashable, list[SecondaryUser]]:
        """The users by situation: all that the built-in rules and the paper's mechanism look at within an episode.

        On a price list, groups are kept apart even if they pay the same, since a user's sums name its group.
        """
        situation = self.model.database.situation
        price_list = self.model.database.episode.regime.price_list
        groups: dict[Hashable, list[SecondaryUser]] = defaultdict(list)
        for user in self.model.users:
            price_group = price_list and user.attributes[price_list.by]
            groups[situation(user), user._scheme, user.rule, user.min_gain, price_group].append(user)
        return groups

    @cached_property
    def wanting(self) -> set[SecondaryUser]:
        """The users who want to switch."""
        return {user for alike in self.asked if alike.wants_to_switch for user in alike.users}

    @property
    def is_at_once(self) -> bool:
        """Whether this episode's users move at once."""
        return self.model.database.episode.regime.activity is not None

    @property
    def actors(self) -> Sequence[SecondaryUser]:
        """The users who acted in the last step. There are none in the operator's."""
        return self.model._stage_one.actors

    @property
    def movers(self) -> Sequence[SecondaryUser]:
        """The actors who switched, or took or dropped a plan."""
        return self.model._stage_one.movers

    @property
    def mu0_before(self) -> int:
        """μ0 before the last slot."""
        mu0: int = self.model.datacollector.model_vars["mu0"][self.model.clock - 1]
        return mu0

    @property
    def has_herded(self) -> bool:
        """Whether the episode has ended with its users in a herd, so that its last slot is no result."""
        return self.model.episode_over and has_herded(self.model.rows[-1])

    @cached_property
    def has_own_code(self) -> bool:
        """Whether a caller's mechanism or user class has a say in the users' answers."""
        return not (self.model._accounts.is_exact and built_in(self.model.users))

    @property
    def is_papers_market(self) -> bool:
        return self.model.database.episode.traits.is_papers_market

    @property
    def has_played_forecast(self) -> bool:
        """Whether the forecast comes from playing the offer ahead (`policy: simulate`), and not from formulas."""
        return self.model.database.episode.played_forecast is not None

    @property
    def forecast(self) -> float | None:
        """What the operator expects to earn. Beyond the paper's market it knows only if it has played the offer."""
        forecast = self.model.database.episode.forecast
        return None if isnan(forecast) else forecast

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
