"""Slips in a caller's classes get a warning, and sound classes get none."""

from typing import ClassVar

import pytest

import tvws_abm as tv

MARKET = {"episodes": 1, "users": {"types": [2, 9], "counts": [3, 2]}}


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


@pytest.mark.parametrize(
    ("own", "warning"),
    [
        ({"mechanism": Misspelled()}, "Misspelled.bandwith() is never called. Did you mean bandwidth()?"),
        ({"user": Stubborn}, "Stubborn.want_to_switch() is never called. Did you mean wants_to_switch()?"),
        ({"mechanism": OnTheClass()}, "OnTheClass.drawn is made once for the class"),
        ({"policy": Counting()}, "Counting.seen is made once for the class"),
    ],
)
def test_a_slip_gets_a_warning_each_time(own, warning, caplog):
    tv.run(MARKET, **own)
    tv.batch(MARKET, 2, **own)
    assert caplog.text.count(warning) == 2


@pytest.mark.parametrize("mechanism", [Discounted(), WithAHelper(), OnTheInstance()])
def test_a_sound_class_gets_none(mechanism, caplog):
    tv.run(MARKET, mechanism=mechanism)
    assert caplog.text == ""
