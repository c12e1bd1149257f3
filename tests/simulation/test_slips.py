"""Slips in a caller's classes are refused, and sound classes are not."""

import random
import re
from collections import defaultdict
from typing import ClassVar

import numpy as np
import pytest

import tvws_abm as tv

MARKET = {"episodes": 1, "users": {"types": [2, 9], "counts": [3, 2]}, "operator.policy": "optimize"}


class Discounted(tv.Mechanism):
    def value(self, user, mhz):
        return 0.9 * user.theta * mhz


class Misspelled(Discounted):
    def bandwith(self, user, scheme):
        return 1.0


class Stubborn(tv.SecondaryUser):
    def want_to_switch(self):
        return False


class WithAHelper(Discounted):
    SURCHARGE: ClassVar = {2: 0, 9: 1}

    def prices(self, user):
        return self.SURCHARGE[user.theta]

    def value(self, user, mhz):
        return user.theta * mhz - self.prices(user)


class OnTheClass(tv.Mechanism):
    drawn: ClassVar = {}

    def value(self, user, mhz):
        if user.user_id not in self.drawn:
            self.drawn[user.user_id] = user.rng.uniform(0.5, 1.5)
        return user.theta * mhz * self.drawn[user.user_id]


class OnTheInstance(OnTheClass):
    def __init__(self):
        self.drawn = {}


class Counting(tv.Policy):
    seen: ClassVar = []

    def offer(self, view):
        self.seen.append(view.episode)
        return tv.Offer(6, 1)


class Plural(tv.Mechanism):
    def values(self, user, mhz):
        return 0


class Charging(tv.Mechanism):
    def fee(self, user):
        return 0


class Local(Discounted):
    def neighbors(self, user):
        return []


class Staged(tv.SecondaryUser):
    def advance(self):
        self.switch()


class StagedMarket(tv.SpectrumMarket):
    def step(self):
        super().step()
        self.agents.do("advance")


class Gossiping(tv.SecondaryUser):
    heard: ClassVar = defaultdict(list)

    def step(self):
        type(self).heard[self.theta].append(self.scheme)


class Tallying(tv.SecondaryUser):
    tally: ClassVar = {"slots": 0}

    def step(self):
        self.tally["slots"] += 1


class Extending(tv.SecondaryUser):
    slots: ClassVar = []

    def step(self):
        self.slots += [self.model.slot]


class WithItsOwnList(Extending):
    def __init__(self, *args):
        super().__init__(*args)
        self.slots = []


class ByAnotherName(tv.Mechanism):
    drawn: ClassVar = {}

    def value(self, user, mhz):
        drawn = self.drawn
        return mhz * drawn.setdefault(user.user_id, user.theta)


class Dice(tv.Policy):
    def __init__(self):
        self.dice = np.random.default_rng(0)

    def offer(self, view):
        return tv.Offer(6, self.dice.integers(9))


class Lucky(tv.SecondaryUser):
    dice = random.Random(0)

    def __init__(self, *args):
        super().__init__(*args)
        self.min_gain = self.dice.random()


class DrawnBeforehand(Dice):
    def __init__(self):
        super().__init__()
        self.fee = self.dice.integers(9)

    def offer(self, view):
        return tv.Offer(6, self.fee)


class TakingTheRuns(Dice):
    def offer(self, view):
        self.dice = view.rng
        return super().offer(view)


class WithConstants(tv.SecondaryUser):
    BONUS: ClassVar = {}
    EXEMPT: ClassVar = set()
    WEIGHTS: ClassVar = [1, 2]

    def utility(self, scheme):
        weights = self.WEIGHTS
        parts = [super().utility(scheme)]
        parts.append(self.BONUS.get(self.theta, 0) * weights[self.user_id in self.EXEMPT])
        return sum(parts)


class WithHiddenCalls(tv.SecondaryUser):
    def steps(self):
        return 1

    def utilities(self):
        return [self.utility(scheme) for scheme in tv.Scheme]

    def want_to_switch(self):
        return False

    def utility_of(self, scheme):
        return 0

    @property
    def is_restless(self):
        return any(user.want_to_switch() for user in self.model.users)


def total_steps(model):
    return sum(map(steps_of, model.users))


def steps_of(user):
    return user.steps() + user.utility_of(user.scheme)


class UsingItsNeighbors(Local):
    def bandwidth(self, user, scheme):
        return 6 / (1 + len(self.neighbors(user)))


class WithAHelperForTheScript(Discounted):
    def prices(self):
        return [1, 2]


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"mechanism": Misspelled()}, "mechanism: Misspelled.bandwith() is never called. Did you mean bandwidth()?"),
        ({"mechanism": Plural()}, "Plural.values() is never called. Did you mean value()?"),
        ({"user": Stubborn}, "user: Stubborn.want_to_switch() is never called. Did you mean wants_to_switch()?"),
        ({"mechanism": Charging()}, "Charging.fee() is never called: the model asks only bandwidth(), price()"),
        ({"mechanism": Local()}, "Local.neighbors() is never called"),
        ({"user": Staged}, "Staged.advance() is never called"),
        ({"mechanism": OnTheClass()}, "OnTheClass.drawn is made once for the class"),
        ({"mechanism": ByAnotherName()}, "ByAnotherName.drawn is made once for the class"),
        ({"policy": Counting()}, "Make it in __init__(), as self.seen"),
        ({"user": Gossiping}, "Gossiping.heard is made once"),
        ({"user": Tallying}, "Tallying.tally is made once"),
        ({"user": Extending}, "Extending.slots is made once"),
        ({"policy": Dice()}, "Dice.dice is a generator that all runs would share"),
        ({"user": Lucky}, "Remove it, and draw from self.rng"),
    ],
)
def test_a_slip_is_refused_before_any_run(own, message):
    for command in (tv.run, tv.batch, tv.SpectrumMarket):
        arguments = (MARKET, 2) if command is tv.batch else (MARKET,)
        with pytest.raises(tv.InputError, match=re.escape(message)):
            command(*arguments, **own)


@pytest.mark.parametrize(
    "own",
    [
        {"mechanism": Discounted()},
        {"mechanism": WithAHelper()},
        {"mechanism": OnTheInstance()},
        {"mechanism": UsingItsNeighbors()},
        {"mechanism": WithAHelperForTheScript()},
        {"mechanism": type("Unchanged", (tv.Mechanism,), {})()},
        {"policy": DrawnBeforehand()},
        {"policy": TakingTheRuns()},
        {"user": WithItsOwnList},
        {"user": WithConstants},
        {"user": WithHiddenCalls, "reporters": {"total_steps": total_steps}},
    ],
)
def test_a_sound_class_runs_without_a_note(own, caplog):
    tv.run(MARKET, **own)
    assert caplog.text == ""


def test_a_method_may_be_called_by_the_models_subclass_or_its_collector():
    StagedMarket(MARKET, user=Staged).step()
    tv.SpectrumMarket(MARKET, user=WithHiddenCalls, agent_reporters={"steps": [steps_of, []]})
