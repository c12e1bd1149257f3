"""One browser tab's model, and the moves that the page adds to Mesa's."""

from threading import RLock, Thread, current_thread

from tvws_abm.scenario.loading import Scenario
from tvws_abm.simulation.model import SpectrumMarket
from tvws_abm.simulation.policies.interface import Policy
from tvws_abm.simulation.rules import UserClasses
from tvws_abm.viz.settings import Settings


class Session:
    def __init__(self, scenario: Scenario, user: UserClasses = None, policy: Policy | None = None) -> None:
        self.settings, self.user, self.policy = Settings.of(scenario), user, policy
        self.lock = RLock()  # Play steps in a thread of its own, while clicks step and draw in another
        self.model: PageModel = PageModel(self, scenario)


class PageModel(SpectrumMarket):
    """Mesa's Reset calls `PageModel(session=…)`, which must never raise: the page would be lost."""

    def __init__(self, session: Session, again: Scenario | None = None) -> None:
        wanted = again or session.settings.outcome()
        self.session, self.switched = session, False
        scenario = wanted if isinstance(wanted, Scenario) else session.model.source
        super().__init__(scenario, user=session.user, policy=session.policy)
        self._steppers: set[Thread] = set()
        self._overtaken: set[Thread] = set()
        if hasattr(session, "model"):
            session.model.release()
            # Mesa's Play takes one more step after a Reset has stopped it. That step is not for this model.
            self._overtaken = set() if again else session.model._steppers - {current_thread()}
        session.model = self

    def step(self) -> None:
        with self.session.lock:
            if current_thread() in self._overtaken:
                self._overtaken.remove(current_thread())
                return
            self._steppers.add(current_thread())
            updates = self.database.updates
            super().step()
            self.switched = self.acted is not None and self.database.updates > updates

    def to_next_switch(self) -> None:
        """Up to the next user who switches, or the operator's next repricing."""
        with self.session.lock:
            self.step()
            while self.running and self.acted and not (self.switched or self.episode_over):
                self.step()

    def to_episode_end(self) -> None:
        with self.session.lock:
            self.step()
            while not self.episode_over:
                self.step()

    def one_step_back(self) -> "PageModel":
        """A run is fixed by its seed, so the step before is found by playing it again."""
        with self.session.lock:
            earlier = PageModel(self.session, self.source)
            for _ in range(self.clock - 1):
                earlier.step()
            return earlier
