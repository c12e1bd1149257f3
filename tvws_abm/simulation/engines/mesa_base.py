"""The base of our model: the same on Mesa 3.3 and 3.5, and safe to interrupt and to read from a thread."""

import signal
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from functools import partial
from itertools import count
from math import floor, isfinite
from threading import RLock, current_thread, main_thread
from typing import Any, NoReturn, Self

import mesa

from tvws_abm.errors import InputError, RunError
from tvws_abm.simulation.engines.mesa_play import note_earlier_play, pace_play

IS_MESA_3_3 = mesa.__version__.startswith("3.3.")
CANNOT_GO_ON = (
    "This model cannot go on: an error or an interrupt stopped an earlier step halfway. "
    "result() has the episodes that ended before it, and a new model with the same seed plays the run again."
)


class StepLock:
    """Holds the lock that each step takes. Mesa's Play steps in one thread, and its plots read the log in another."""

    def __init__(self) -> None:
        self.lock = RLock()
        self.is_in_a_step = False

    @contextmanager
    def held_for_a_step(self) -> Iterator[None]:
        """Hold the lock, and refuse a step that another step has called."""
        with self.lock:
            if self.is_in_a_step:
                raise RunError(
                    "A step cannot call step(), run_episode() or run_model(). A subclass calls super().step()."
                )
            self.is_in_a_step = True
            try:
                yield
            finally:
                self.is_in_a_step = False

    def __reduce__(self) -> tuple[Any, ...]:
        return StepLock, ()  # a copy of the model gets a lock of its own


class _WeakKey:
    """Stands for a model as the key of a dict, without keeping that model alive."""

    def __init__(self, model: mesa.Model) -> None:
        self._model = weakref.ref(model)
        self._hash = hash(model)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return other is self._model()


class MesaBase(mesa.Model):
    """`mesa.Model`, with the differences between Mesa's versions evened out."""

    # Our scenario is `source`. If Mesa 3.5 found a scenario of its own here, its Reset would pass that instead.
    scenario: Any = None
    running: bool
    clock: int  # the market's steps. Mesa's `steps` counts calls of `step`, which a subclass may override
    steps: int
    step: Any

    def __init__(self, seed: int) -> None:
        super().__init__(rng=seed)
        self.scenario = None
        self.clock = 0
        self._step_lock = StepLock()
        self.step = partial(self._guarded_step, self.step)
        self._number_agents_from(1)
        note_earlier_play(self)

    def _guarded_step(self, mesas_step: Callable[[], None]) -> None:
        """Take a step under the lock, and raise if the market took none. A loop of such steps would never end."""
        pace_play(self)
        with self._step_lock.held_for_a_step():
            steps = self.steps
            clock = self.clock
            was_running = self.running
            mesas_step()
            if self.steps == steps:  # after an exception, Mesa 3.5 silently takes no more steps
                raise RunError(CANNOT_GO_ON)
            if was_running and self.running and self.clock == clock:
                raise RunError(
                    f"{type(self).__name__}.step() must call super().step(), which gives a user its slot, "
                    "logs it and ends episodes. To change what a user does in its slot, override the user's step()."
                )
            if was_running and not self.running:
                self._count_a_last_step()

    if not IS_MESA_3_3:  # which has neither method. Mesa's own two would take their steps unguarded.

        def run_for(self, duration: float) -> None:
            """Advance Mesa's `time` by so much, with a step at each whole time."""
            self.run_until(self.time + duration)

        def run_until(self, end_time: float) -> None:
            """Advance Mesa's `time` to `end_time`, with a step at each whole time. Ctrl-C stops between two steps."""
            if not isfinite(end_time):
                raise InputError(f"The time {end_time} is never reached. To play to the end, call run_model().")
            mesas_run_until = super().run_until
            if end_time <= self.time:
                mesas_run_until(end_time)  # only warns
                return
            with interrupts_between_steps() as interrupt_now:
                while (time_of_step := floor(self.time) + 1.0) <= end_time:
                    self._guarded_step(partial(mesas_run_until, time_of_step))
                    interrupt_now()
            if self.time < end_time:  # a caller's events may be due after the last step
                with self._step_lock.lock:
                    mesas_run_until(end_time)

    def reset_rng(self, rng: Any = None) -> NoReturn:
        """Refused: the market's draws follow from the run's seed, and not from Mesa's generators."""
        raise RunError("A model cannot be seeded anew, since its users are drawn already. Make a new one, with seed=.")

    def reset_randomizer(self, seed: Any = None) -> NoReturn:
        self.reset_rng(seed)

    def _number_agents_from(self, first_id: int) -> None:
        """Set the next agent's `unique_id`, on Mesa 3.3 only.

        That version keeps the counters in a global table by model, where a plain key would keep the model alive.
        """
        if IS_MESA_3_3:
            key = _WeakKey(self)
            mesa.Agent._ids[key] = count(first_id)
            weakref.finalize(self, mesa.Agent._ids.pop, key, None)

    def _count_a_last_step(self) -> None:
        """Set `steps` as the run ends, since Mesa 3.3's `batch_run` takes row `steps` − 1 as the last one."""
        if IS_MESA_3_3:
            self.steps = self.clock + 1

    def __copy__(self) -> Self:
        """A deep copy. A shallow one would share its agents with this model, and its `step` would move this one."""
        return deepcopy(self)

    def __getstate__(self) -> dict[str, Any]:
        """The state for `deepcopy` and `pickle`, with the highest `unique_id`, from which a copy goes on counting."""
        return vars(self) | {"_last_id": max(agent.unique_id for agent in self.agents)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state
        self._number_agents_from(state["_last_id"] + 1)


@contextmanager
def interrupts_between_steps() -> Iterator[Callable[[], None]]:
    """Delay Ctrl-C until the yielded function is called. A second Ctrl-C interrupts at once.

    Nothing is delayed outside the main thread, or if the program has its own handler for Ctrl-C.
    """
    pressed = []

    def hold_back(*_: object) -> None:
        raise_if_pressed()
        pressed.append(True)

    def raise_if_pressed() -> None:
        if pressed:
            raise KeyboardInterrupt

    usual = signal.getsignal(signal.SIGINT)
    if usual is not signal.default_int_handler or current_thread() is not main_thread():
        yield raise_if_pressed
        return
    signal.signal(signal.SIGINT, hold_back)
    try:
        yield raise_if_pressed
    finally:
        signal.signal(signal.SIGINT, usual)
