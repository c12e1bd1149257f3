"""The questions that the model puts to its users. Their answers, not the theory, end an episode and fill its row."""

import pickle
import random
from collections import Counter
from collections.abc import Sequence
from fractions import Fraction
from itertools import chain
from math import isfinite
from typing import NamedTuple

import numpy as np

from tvws_abm.errors import RunError
from tvws_abm.simulation.database import Database
from tvws_abm.simulation.users import RULES, FixedUser, SecondaryUser, exact_gain
from tvws_abm.theory.market import OUT, REGISTERED, UNREGISTERED, ZERO

# Taken at import, so that a method replaced later, on a class or on one agent, counts as changed.
_METHODS = ("utility", "wants_to_switch", "step", "switch")
_STOCK = {name: {getattr(rule, name) for rule in RULES.values()} for name in _METHODS}
_PAPERS = {name: {getattr(rule, name) for rule in (SecondaryUser, FixedUser)} for name in _METHODS}


def _all_among(users: Sequence[SecondaryUser], allowed: dict[str, set[object]], names: Sequence[str]) -> bool:
    return all(getattr(getattr(user, name), "__func__", None) in allowed[name] for name in names for user in users)


def as_in_the_paper(users: Sequence[SecondaryUser], *methods: str) -> bool:
    """Whether these methods, or all that matter, are the paper's in every user."""
    return _all_among(users, _PAPERS, methods or _METHODS)


def built_in(users: Sequence[SecondaryUser]) -> bool:
    """Whether all follow built-in rules, whose answers change only when somebody switches."""
    return _all_among(users, _STOCK, _METHODS)


class Witness:
    """One user who would switch, kept as proof that the episode is not over.

    Asking everybody after each slot would cost N questions. Say that the users A, B and C act in turn, and only B
    wants to switch. A's slot changes nothing, so B still does. After B's slot we ask C, then A, then B, and the
    episode is over if none of them would. So each user is asked about once for each time that it acts.

    A class of the caller's own may change its mind at any time, so then the witness is asked after every slot.
    """

    def __init__(self, users: Sequence[SecondaryUser], ask_always: bool) -> None:
        self._users, self._ask_always = users, ask_always  # in the order of their turns
        self._at, self._updates = 0, -1

    def exists(self, acted: SecondaryUser | None, updates: int) -> bool:
        users, at = self._users, self._at
        if acted is not None and acted is users[at]:
            at += 1
        elif updates == self._updates and not self._ask_always:
            return True
        self._updates = updates
        for place in chain(range(at, len(users)), range(at)):
            if users[place].wants_to_switch():
                self._at = place
                return True
        return False


def check_answers(user: SecondaryUser) -> None:
    """A draw at each question would make a run depend on how often the model asks. One that is kept is harmless."""
    if user.wants_to_switch() is None:
        raise RunError(f"{user.rule}.wants_to_switch() gave None. It must return True or False.")
    states = []
    for _ in range(4):  # another thread may draw from the shared generators too, but hardly each time
        user.utility(REGISTERED), user.utility(UNREGISTERED), user.wants_to_switch()
        private = [(owner.rng.bit_generator.state, owner.random.getstate()) for owner in (user, user.model)]
        states.append((private, random.getstate(), pickle.dumps(np.random.get_state())))
        if len(states) > 1 and states[-1] == states[-2]:
            return
    raise RunError(
        f"{user.rule} draws at random in utility() or wants_to_switch(), which the model may call at any time. "
        "Draw from self.rng in __init__() or step(), and keep the result."
    )


class Answers(NamedTuple):
    utilities: list[float]  # each user's, under its own scheme
    total: Fraction
    max_gain: Fraction


def closing_answers(users: Sequence[SecondaryUser], database: Database) -> Answers:
    """Ask each user what it gets under both schemes. Equal answers of like users are worked through once."""
    answers = [
        (user.type_index, user.scheme, user.utility(REGISTERED), user.utility(UNREGISTERED), 0) for user in users
    ]
    speakers, total, max_gain = dict(zip(answers, users, strict=True)), ZERO, ZERO
    for answer, alike in Counter(answers).items():
        user, (type_index, scheme, *by_scheme) = speakers[answer], answer
        staying = by_scheme[scheme]
        options = {UNREGISTERED, REGISTERED if database.is_open else UNREGISTERED} - {scheme}
        if not isfinite(staying) or any(by_scheme[other] == float("inf") for other in options):
            raise RunError(f"{user.rule}.utility() gave {by_scheme[:OUT]} at an episode's end; it must be finite.")
        if staying:
            total += alike * (database.exactly(type_index, scheme, scheme, staying) or Fraction(float(staying)))
        for other in options:
            if not by_scheme[other] < staying:  # rounding keeps order, so a lower float is a loss
                max_gain = max(max_gain, exact_gain(user, other, staying, by_scheme[other]))
    return Answers([answer[2 + answer[1]] for answer in answers], total, max_gain)
