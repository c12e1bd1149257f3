"""Classes of a caller's own, for several test modules."""

from functools import cached_property

import tvws_abm as tv

REGISTERED, UNREGISTERED, _ = tv.Scheme


class Varied(tv.SecondaryUser):
    """Draws in every way that is allowed."""

    def __init__(self, *args):
        super().__init__(*args)
        self.min_gain = self.random.random()

    @cached_property
    def bonus(self):
        return self.rng.normal()

    def utility(self, scheme):
        return super().utility(scheme) + self.bonus * (scheme is REGISTERED)

    def step(self):
        if self.rng.random() < 0.7 and self.model.rng.random() < 0.9:
            super().step()


class Unchanged(tv.Mechanism):
    """Being a subclass, it is asked in floats."""
