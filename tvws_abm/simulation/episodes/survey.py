"""Questions to the users and the mechanism: checks of a caller's code, and the utilities at an episode's end."""

import pickle
import random
from collections import Counter
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial
from math import inf, isfinite
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from tvws_abm.errors import RunError
from tvws_abm.market.terms import Terms
from tvws_abm.simulation.episodes.accounts import Accounts
from tvws_abm.simulation.users import RULES, FixedUser, SecondaryUser, exact_gain
from tvws_abm.theory.market import REGISTERED, UNREGISTERED, ZERO, Scheme

_METHODS = ("utility", "wants_to_switch", "step", "switch")
# For each of those methods, its versions in all built-in rules, and in the paper's two kinds of users. They are taken
# at import, so that a method replaced later, on a class or on one agent, counts as changed.
_BUILT_IN = {name: {getattr(rule, name) for rule in RULES.values()} for name in _METHODS}
_PAPERS = {name: {getattr(rule, name) for rule in (SecondaryUser, FixedUser)} for name in _METHODS}


def _all_among(users: Sequence[SecondaryUser], allowed: dict[str, set[object]], names: Sequence[str]) -> bool:
    """Whether, in every user, each method with one of these names is among the `allowed` functions."""
    try:
        return all(allowed[name].issuperset(map(attrgetter(f"{name}.__func__"), users)) for name in names)
    except AttributeError:  # something that is no method has taken the place of one
        return False


def as_in_the_paper(users: Sequence[SecondaryUser], *methods: str) -> bool:
    """Whether every user has the paper's version of these methods. By default, all of `_METHODS` are checked."""
    return _all_among(users, _PAPERS, methods or _METHODS)


def built_in(users: Sequence[SecondaryUser]) -> bool:
    """Whether all users follow built-in rules, whose answers change only when somebody switches."""
    return _all_among(users, _BUILT_IN, _METHODS)


def check_answers(user: SecondaryUser) -> None:
    """Refuse this user's class if its `wants_to_switch` gives None, or if it draws random numbers at each question.

    With such draws, a run would depend on how often the model asks.
    """
    if user.wants_to_switch() is None:
        raise RunError(f"{user.rule}.wants_to_switch() gave None. It must return True or False.")
    if _draws(user, lambda: (user.utility(REGISTERED), user.utility(UNREGISTERED), user.wants_to_switch())):
        raise RunError(
            f"{user.rule} draws at random in utility() or wants_to_switch(), which the model may call at any time. "
            "Draw from self.rng in __init__() or step(), and keep the result."
        )


def check_mechanism(accounts: Accounts, users: Sequence[SecondaryUser]) -> None:
    """Refuse a mechanism that gives two answers to one question, or that draws random numbers."""
    for user in users:
        for scheme in (REGISTERED, UNREGISTERED):
            mhz = accounts.ask("bandwidth", user, scheme)
            for method, argument in (("bandwidth", scheme), ("value", mhz), ("price", scheme)):
                ask = partial(accounts.ask, method, user, argument)
                # Comparing the generators' states is slow, so it is done for the first user only.
                if ask() != ask() or (user is users[0] and _draws(user, ask)):
                    raise RunError(
                        f"{accounts.question(method, user)} draws at random or changes something, but the model may "
                        "ask at any time. Draw once for each user, from user.rng, and keep the result."
                    )


def _draws(user: SecondaryUser, ask: Callable[[], object]) -> bool:
    """Whether `ask` draws random numbers at every call. Drawing once and keeping the result is harmless."""
    states = []
    # One call that moves no generator clears `ask`. It gets several, as another thread may draw from the global ones.
    for _ in range(4):
        ask()
        private = [(owner.rng.bit_generator.state, owner.random.getstate()) for owner in (user, user.model)]
        states.append((private, random.getstate(), pickle.dumps(np.random.get_state())))
        if len(states) > 1 and states[-1] == states[-2]:
            return False
    return True


class Answers(NamedTuple):
    """What the users say at an episode's end."""

    utilities: list[float]  # each user's, under its own scheme
    total: Fraction  # the sum of those
    max_gain: Fraction  # the most that a user could gain by switching


class _Answer(NamedTuple):
    """One user's utilities at an episode's end. Equal answers are processed only once."""

    terms: Terms
    type_index: int
    scheme: Scheme
    if_registered: float
    if_unregistered: float  # with the better of a plan and of going without
    forgone: Fraction | int  # what an unregistered user loses by having the worse of those two

    def under(self, scheme: Scheme) -> float:
        if scheme is REGISTERED:
            return self.if_registered
        if scheme is UNREGISTERED:
            return self.if_unregistered
        return 0


def closing_answers(users: Sequence[SecondaryUser], accounts: Accounts) -> Answers:
    """Ask each user for its utility under both schemes, and find the total and the largest gain from any move."""
    # Plain tuples, since they are several times quicker to make.
    answers = [
        (
            user._own_terms,
            user.type_index,
            user._scheme,
            user.utility(REGISTERED),
            user.utility(UNREGISTERED),
            accounts.plans_can_change and accounts.gain_from_changing_plans(user),
        )
        for user in users
    ]
    user_by_answer = dict(zip(answers, users, strict=True))  # one user stands for all who gave its answer
    utilities = {}
    total = ZERO
    max_gain = ZERO
    for fields, group_size in Counter(answers).items():
        user = user_by_answer[fields]
        answer = _Answer(*fields)
        staying = answer.under(answer.scheme)
        options = {UNREGISTERED, REGISTERED} if answer.terms.can_register else {UNREGISTERED}
        options.discard(answer.scheme)
        if not isfinite(staying) or any(answer.under(other) == inf for other in options):
            both = [answer.if_registered, answer.if_unregistered]
            raise RunError(f"{user.rule}.utility() gave {both} at an episode's end; it must be finite.")
        utility = accounts.exactly(user, user.scheme, staying) if staying else ZERO
        if utility is None:
            utility = Fraction(float(staying))
        if answer.forgone:
            utility -= answer.forgone
            max_gain = max(max_gain, Fraction(answer.forgone))
        utilities[fields] = float(utility)
        total += group_size * utility
        for other in options:
            if not answer.under(other) < staying:  # rounding keeps order, so a lower float is a loss
                max_gain = max(max_gain, answer.forgone + exact_gain(user, other, staying, answer.under(other)))
    return Answers([utilities[fields] for fields in answers], total, max_gain)
