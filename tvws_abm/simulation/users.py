"""Secondary users: the paper's, and one subclass for each other rule."""

from collections.abc import Mapping
from fractions import Fraction
from functools import cached_property
from math import exp, isfinite, isnan
from random import Random
from typing import Any

import mesa
import numpy as np

from tvws_abm.devices.attributes import NO_ATTRIBUTES
from tvws_abm.errors import RunError
from tvws_abm.market.draws import Stream, generator
from tvws_abm.market.terms import ROUNDING, Terms
from tvws_abm.theory.exact import exact
from tvws_abm.theory.market import OUT, REGISTERED, RESERVED, UNREGISTERED, Scheme, other_scheme


class SecondaryUser(mesa.Agent):
    """A secondary user (SU) who takes the better scheme, as in the paper. Subclass it to change the users.

    Override `utility`, `wants_to_switch` or `step`, and give the class as `user=`. The model makes the agents, so an
    `__init__` of your own should take `*args` and pass them on.

    Attributes:
        theta: its type θ, what one MHz is worth to it.
        scheme: its strategy, a `Scheme`.
        rng, random: NumPy's and Python's generators, its own, which follow from the run's seed.
        min_gain: the gain that it takes to move it. Default: the scenario's `users.min_gain`.
        never_settles: set this in a class that never stops acting at random. Episodes then last `users.max_rounds`.
        user_id, name, rule: as in users.csv.
        attributes: its values in the device list, under the headings in `users.attributes`. They are read-only.

    Example:
        >>> class Loyal(tv.SecondaryUser):
        ...     def utility(self, scheme):
        ...         return super().utility(scheme) + (3 if scheme is tv.Scheme.REGISTERED else 0)
        >>> tv.run("crowded", user=Loyal).episodes["mu0"].tolist()
        [30, 1]
    """

    rule = "best_response"
    min_gain: Any = None
    never_settles = False
    attributes: Mapping[str, Any] = NO_ATTRIBUTES
    _requested_scheme: Scheme | None = None  # the last one assigned to `scheme`, even if registering was closed
    # The database sets these as each episode opens.
    _place_index: int
    _own_terms: Terms
    _band: int

    def __init_subclass__(cls, **keywords: Any) -> None:
        """Name a subclass's rule after the class, unless it sets `rule` itself."""
        super().__init_subclass__(**keywords)
        cls.rule = vars(cls).get("rule", cls.__name__)

    def __init__(self, model: mesa.Model, user_id: int, type_index: int, scheme: Scheme, name: str) -> None:
        if not model.opening:
            raise RunError("Users cannot be made by hand. Bring them in with `turnover` or an event.")
        super().__init__(model)
        self.user_id = user_id
        self.type_index = type_index
        self._scheme = scheme
        self.name = name
        model.database.look_up(self, len(model.users))  # this user is the next to join `model.users`
        if self.min_gain is None:
            self.min_gain = model.min_gain
        if model.newcomers_attributes is not NO_ATTRIBUTES:
            self.attributes = model.newcomers_attributes

    def utility(self, scheme: Scheme) -> float:
        """The mechanism's value less its price, if all the others stay put. An override may give any real number.

        Being unregistered is worth the better of a plan and of going without.
        """
        utility: float = self.model._accounts.utility(self, scheme)
        return utility

    def wants_to_switch(self) -> bool:
        """Whether switching gains more than `min_gain`. The model may ask at any time, so it must change nothing."""
        other = other_scheme(self._scheme)
        staying = self.utility(self._scheme)
        switching = self.utility(other)
        margin: float = switching - staying - self.min_gain
        if abs(margin) > ROUNDING * (abs(staying) + abs(switching)):
            return margin > 0.0
        # A near tie, which floats cannot decide, or a utility that is not finite.
        return exact_gain(self, other, staying, switching, beyond=self.min_gain) > 0

    def step(self) -> None:
        """Take one slot."""
        if self.wants_to_switch():
            self.switch()

    def switch(self) -> None:
        """Deregister, or register. Nobody can register while B_R = 0, or where nothing is free."""
        if not self._own_terms.can_register:
            return
        if self._scheme is REGISTERED:
            self.model.database.move(self, UNREGISTERED, self.model._accounts.band_if_unregistered(self))
        else:
            self.model.database.move(self, REGISTERED, RESERVED)

    @property
    def scheme(self) -> Scheme:
        """The user's strategy. Assigning the other scheme calls `switch`, so it has no effect while B_R = 0."""
        return self._scheme

    @scheme.setter
    def scheme(self, scheme: Scheme) -> None:
        if scheme is not self._scheme:
            if scheme is not other_scheme(self._scheme):
                raise RunError(f"A user that is {self._scheme!r} cannot become {scheme!r}. Use its switch().")
            self.switch()
        self._requested_scheme = scheme

    @property
    def theta(self) -> float:
        theta: float = self.model.database.types[self.type_index]
        return theta

    @property
    def rng(self) -> np.random.Generator:
        return self.model.rng if self.model._is_reporting else self._own_rng

    @property
    def random(self) -> Random:
        return self.model.random if self.model._is_reporting else self._own_random

    # With a stream for each user, what one draws does not depend on when the model questions the others.
    @cached_property
    def _own_rng(self) -> np.random.Generator:
        return generator(Stream.ONE_USER, self.user_id, self.model.source.seed)

    @cached_property
    def _own_random(self) -> Random:
        return Random(f"{self.user_id} {self.model.source.seed}")

    def __repr__(self) -> str:
        """One line. Mesa 3.5 would show every attribute, and so a user's friends, and theirs."""
        return f"<{type(self).__name__} user_id={self.user_id} {self._scheme.name}>"

    def remove(self) -> None:
        if not self.model.opening:
            raise RunError(
                "A user cannot be removed by hand, since prices and turns are set for those present. "
                "Let users leave between episodes, with `turnover` or an event."
            )
        super().remove()


class FarsightedUser(SecondaryUser):
    """Foresees the others: if its type has the same scheme in every equilibrium, it takes that scheme at once."""

    rule = "farsighted"

    def wants_to_switch(self) -> bool:
        subgame = self.model.database.subgame
        role = subgame.equilibria.role(self.type_index, subgame.game.counts[self.type_index])
        if role == "may":  # the equilibria leave this user's scheme open, so it best responds
            return super().wants_to_switch()
        must_register = role == "must"
        is_registered = self.scheme is REGISTERED
        return must_register != is_registered


class LogitUser(SecondaryUser):
    """Noisy: it switches with a chance that rises with its gain."""

    rule = "logit"
    never_settles = True

    def step(self) -> None:
        other = other_scheme(self.scheme)
        gain = self.utility(other) - self.utility(self.scheme) - self.min_gain
        log_odds = gain / self.model.source.spec.users.noise
        chance = 1 / (1 + exp(min(-log_odds, 700)))  # exp overflows past 709
        if self.rng.random() < chance:
            self.switch()


class FixedUser(SecondaryUser):
    """Does not compare schemes. If it prefers registration it starts OUT, and only decides whether to pay."""

    rule = "fixed"

    def wants_to_switch(self) -> bool:
        if self.scheme is not OUT or not self.model.database.is_open:
            return False
        return bool(self.model._accounts.utility_if_all_pay(self) >= 0)


# The built-in classes by rule name. A subclass that is defined below this line is not among them.
RULES = {built_in.rule: built_in for built_in in (SecondaryUser, *SecondaryUser.__subclasses__())}


def exact_gain(user: SecondaryUser, other: Scheme, staying: float, switching: float, beyond: float = 0) -> Fraction:
    """A user's gain from switching to `other`, less `beyond`, without the error that floats would add.

    `staying` and `switching` are its two utilities, as floats. An infinite gain or loss is returned as 1 or −1.

    The paper's utilities are redone in fractions. For any other utilities, a difference within rounding is a tie: a
    user who gets 0.1 + 0.2 by switching and 0.3 by staying is indifferent, though floats make the first larger.
    """
    margin = switching - staying - beyond
    if isnan(margin):
        raise RunError(f"{user.rule}.utility() gave {staying} and {switching}, which cannot be compared.")
    if not isfinite(margin):
        return Fraction(1 if margin > 0 else -1)
    before = user.model._accounts.exactly(user, user.scheme, staying)
    after = user.model._accounts.exactly(user, other, switching)
    if before is not None and after is not None:
        return Fraction(after - before - exact(beyond))
    if abs(margin) > ROUNDING * (abs(staying) + abs(switching)):
        return Fraction(float(margin))
    return Fraction(0)
