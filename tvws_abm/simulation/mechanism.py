"""The market's rules: what a user gets, what that is worth to it, and what it pays.

The methods of `Mechanism` state the paper's utilities, and accounts.py calls them for any subclass. For a plain
`Mechanism`, accounts.py instead computes those utilities in whole numbers with `theory.payoffs`, so that no decision
rests on a rounded number. A test checks that both ways agree.
"""

from copy import deepcopy
from math import inf
from typing import TYPE_CHECKING

from tvws_abm.errors import InputError
from tvws_abm.theory.market import OUT, REGISTERED, Scheme

if TYPE_CHECKING:
    from tvws_abm.simulation.users import SecondaryUser

QUESTIONS = ("bandwidth", "price", "value")  # the methods that the model calls, and that a subclass may override


class Mechanism:
    """The rules of the market, as in the paper. Subclass it, and override `bandwidth`, `price` or `value`.

    A user's utility is the value of its bandwidth less the price. An unregistered user buys a plan if one is on sale
    and leaves it at least its outside option. The operator earns what the users pay, less its costs.

    Give an instance as `mechanism=`. Each run gets its own copy, which is `model.mechanism`. The model may ask at any
    time, so the same state must give the same answer. For chance, draw once for each user and store the result.

    Example:
        >>> class HalfPrice(tv.Mechanism):
        ...     def price(self, user, scheme):
        ...         return super().price(user, scheme) / 2
        >>> market = tv.load_scenario("distr4").replace({"operator.policy": "optimize"})
        >>> users = tv.run(market, mechanism=HalfPrice()).users
        >>> users.query("choice == 'registered'")["paid"].unique().tolist()
        [100.0, 119.0]
    """

    __slots__ = ()  # forbids setting a method on a plain Mechanism(), where the model would never call it

    def bandwidth(self, user: "SecondaryUser", scheme: Scheme) -> float:
        """The MHz that the user gets under this scheme, if all the others stay put: its equal share of a band."""
        database = user.model.database
        if scheme is OUT:
            return 0.0
        if scheme is REGISTERED:
            share = user._own_terms.reserved_band / database.m0(user)
        else:
            share = user._own_terms.shared_band / database.m1(user)
        return min(share, database.radio_limit)

    def price(self, user: "SecondaryUser", scheme: Scheme) -> float:
        """What the user pays under this scheme: the fee, or a plan's price. It is `math.inf` if no plan is on sale."""
        terms = user._own_terms
        if scheme is OUT:
            return 0.0
        if scheme is REGISTERED:
            return terms.fee
        mhz = self.bandwidth(user, scheme)
        if user.model.database.sees_types:  # complete information: each user pays all that the plan is worth to it
            worth = self.value(user, mhz)
            if not terms.covers_queries(worth):
                return inf
            return worth
        return terms.plan_price(mhz)

    def value(self, user: "SecondaryUser", mhz: float) -> float:
        """What a bandwidth of `mhz` is worth to the user."""
        return user.theta * mhz

    def choice(self, user: "SecondaryUser") -> str:
        """What the user has chosen, as in users.csv: "registered", "plan" or "neither"."""
        return user.model._accounts.held(user).choice

    def neighbors(self, user: "SecondaryUser") -> "list[SecondaryUser]":
        """The other users with whom this one contends, in ID order. In the paper's market, that is all of them."""
        users = user.model._accounts.users
        around = user.model.database.neighborhood.users_around(user._place_index)
        # While newcomers are made, the later ones are not there yet.
        return [users[index] for index in around if index < len(users) and users[index] is not user]

    def position(self, user: "SecondaryUser") -> tuple[float, float] | None:
        """The user's x and y in km, or None if it has no coordinates. On the globe, x is east and y is north."""
        position: tuple[float, float] | None = user.model.database.position(user)
        return position


# Taken at import, so that a method replaced later on `Mechanism` itself counts as changed.
_PAPERS = [getattr(Mechanism, name) for name in QUESTIONS]


def is_papers(mechanism: Mechanism) -> bool:
    """Whether this is the paper's mechanism, with none of its methods replaced."""
    return type(mechanism) is Mechanism and [getattr(Mechanism, name) for name in QUESTIONS] == _PAPERS


def overrides_a_rule(mechanism: Mechanism) -> bool:
    """Whether any of the three methods differs from the paper's. If none does, a name may be misspelled."""
    return [getattr(getattr(mechanism, name), "__func__", None) for name in QUESTIONS] != _PAPERS


def given_mechanism(mechanism: object) -> Mechanism | None:
    """Check the argument `mechanism=` and return it, or return None if it is the paper's mechanism."""
    if mechanism is None:
        mechanism = Mechanism()
    if not isinstance(mechanism, Mechanism):
        raise InputError("mechanism: must be an instance of a subclass of tvws_abm.Mechanism, such as MyMechanism().")
    return None if is_papers(mechanism) else mechanism


def mechanism_for_a_run(given: Mechanism | None) -> Mechanism:
    """A copy of the caller's mechanism, or the paper's mechanism if none is given."""
    try:
        return Mechanism() if given is None else deepcopy(given)
    except TypeError as error:
        raise InputError(f"mechanism: each run needs a copy of it, which cannot be made ({error}).") from None
