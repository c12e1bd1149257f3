"""The reporters of Mesa's collector: the forms in which Mesa takes them, and what is kept of their answers."""

from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from functools import cached_property, partial
from inspect import isfunction, isroutine
from operator import attrgetter
from typing import Any

import mesa
from mesa.agent import AgentSet

from tvws_abm.errors import InputError, RunError
from tvws_abm.simulation.own.failures import described
from tvws_abm.text.words import shown

Functions = dict[str, Callable[[Any], Any]]  # by column, each a function of the model or of an agent


def as_dict(argument: str, given: object) -> dict[Any, Any]:
    """One of the collector's arguments, which must be a dict or None."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"{argument}: must be a dict, not {shown(given)}. For mesa.batch_run, put the dict in a list.")
    return dict(given)


def as_functions(argument: str, reporters: object, of_the_model: bool = False) -> Functions:
    """Reporters in any of Mesa's forms, as functions of one argument. Unlike Mesa's own, these can be pickled."""
    functions: Functions = {}
    for name, reporter in as_dict(argument, reporters).items():
        match reporter:
            case str():
                functions[name] = attrgetter(reporter)
            case [function, [*arguments]] if callable(function):
                functions[name] = partial(_call_alone if of_the_model else _call_on, function, arguments)
            case _ if not callable(reporter):
                forms = "an attribute's name, a function, or [function, [arguments]]"
                raise InputError(f"{argument}: {name}: must be {forms}, not {shown(reporter)}.")
            case _ if of_the_model and not (isfunction(reporter) or isinstance(reporter, partial)):
                functions[name] = partial(_call_alone, reporter, [])  # Mesa takes it for a method of the model
            case _:
                functions[name] = reporter
    return functions


def _call_on(function: Callable[..., Any], arguments: Sequence[Any], agent: mesa.Agent) -> Any:
    return function(agent, *arguments)


def _call_alone(function: Callable[..., Any], arguments: Sequence[Any], model: mesa.Model) -> Any:
    return function(*arguments)


class Answers:
    """Asks reporters during one episode, and copies what they give, since it may change later."""

    def __init__(self, model: mesa.Model) -> None:
        self._model = model
        self._agents = list(model.agents)  # held, so that no other object can get the `id` of one

    def about(self, subject: mesa.Model | mesa.Agent, reporters: Functions) -> list[Any]:
        """What each reporter says of the model, or of an agent."""
        answers = []
        for name, reporter in reporters.items():
            try:
                answers.append(self._kept(reporter(subject)))
            except Exception as error:
                which = f"At step {self._model.clock:,}, the reporter {name}"
                raise RunError(f"{which} failed: {described(error)}") from error
        return answers

    def _kept(self, value: Any) -> Any:
        """A copy of the value, with each agent in it replaced by its `unique_id`."""
        if value is None or isinstance(value, int | float | str):
            return value
        if isinstance(value, mesa.Agent):
            return value.unique_id
        if isroutine(value):
            raise TypeError(f"it gave the method {value.__name__}, and not its answer. Give a lambda that calls it.")
        if isinstance(value, mesa.Model | mesa.DataCollector):
            raise TypeError(f"it gave a whole {type(value).__name__}. Report the figures that you need of it.")
        if isinstance(value, AgentSet | type(self._model.agents)):
            value = list(value)
        memo: Any = ChainMap({}, self._stand_ins)  # deepcopy looks here for what it has copied already
        return deepcopy(value, memo)

    @cached_property
    def _stand_ins(self) -> dict[int, int | None]:
        """By `id`, what a copy gets in place of an object. Copying those would double the whole log at each step."""
        left_out = {id(self._model): None, id(self._model.datacollector): None}
        return {id(agent): agent.unique_id for agent in self._agents} | left_out

    def __getstate__(self) -> dict[str, Any]:
        """The state for `deepcopy` and `pickle`, without the stand-ins: in a copy, each object has another `id`."""
        return {"_model": self._model, "_agents": self._agents}
