"""The model as the page plays it: by slot, by switch, or by stride."""

from threading import RLock

from tvws_abm.scenario.loading import Scenario
from tvws_abm.simulation.model import SpectrumMarket
from tvws_abm.simulation.own import OwnClasses
from tvws_abm.simulation.survey import as_in_the_paper, built_in

STRIDES_AT_ONE_PACE = 50  # Play's strides double after so many, so that no episode goes on for minutes


class PageModel(SpectrumMarket):
    def __init__(self, scenario: Scenario, own: OwnClasses) -> None:
        self.switched = False  # whether the user of the last step did
        super().__init__(scenario, **own.arguments())
        self._strides = 0
        self._look_over()
        # The lock goes around Mesa's own step, which on 3.5 takes an event from a queue before it calls ours.
        self.lock, unlocked = RLock(), self.step

        def step() -> None:
            with self.lock:
                updates = self.database.updates
                if self.running:
                    unlocked()
                    self.switched = self.acted is not None and self.database.updates > updates
                    if self.acted is None:
                        self._strides = 0
                        self._look_over()

        self.step = step  # type: ignore[method-assign]

    def _look_over(self) -> None:
        self.built_in = built_in(self.users)
        self.as_in_the_paper = as_in_the_paper(self.users) and not any(user.min_gain for user in self.users)

    def to_next_switch(self) -> None:
        """Up to the next user who switches, or the operator's next repricing."""
        with self.lock:
            self.step()
            while self.acted and not (self.switched or self.episode_over):
                self.step()

    def to_episode_end(self) -> None:
        with self.lock:
            self.step()
            while not self.episode_over:
                self.step()

    def stride(self) -> None:
        """One move of Play: a switch for each hundred users."""
        with self.lock:
            for _ in range(-(-max(len(self.users), 1) // 100) * 2 ** (self._strides // STRIDES_AT_ONE_PACE)):
                self.to_next_switch()
                if self.episode_over or not self.acted:
                    break
            self._strides += 1
