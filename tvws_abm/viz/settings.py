"""The page's controls, and the scenario that they add up to."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple, get_args
from urllib.parse import parse_qsl, urlencode

from tvws_abm import limits
from tvws_abm.devices.listed import coordinates_of
from tvws_abm.errors import InputError, dotted
from tvws_abm.scenario import schema, shipped_scenarios
from tvws_abm.scenario.loading import (
    Scenario,
    check_size,
    is_left_open,
    load_scenario,
    value_in,
    with_changes,
    with_written,
)
from tvws_abm.scenario.traits import rule_weights
from tvws_abm.simulation.own.classes import OwnClasses
from tvws_abm.simulation.rules import mix_for
from tvws_abm.theory.menus import Contract


class Control(NamedTuple):
    key: str
    label: str
    help: str
    options: tuple[str, ...] = ()  # empty if a number is typed


AUTOMATIC = "automatic"  # the text for a policy that is not stated, and so follows the market
_POLICIES = (AUTOMATIC, *get_args(schema.PolicyName))
# Our page shows these controls from the start, and FURTHER_CONTROLS under "More settings".
LESSON_CONTROLS = (
    Control("users.total", "Users N", "In the same shares"),
    Control("users.rule", "User rule", "How a user decides", get_args(schema.RuleName)),
    Control("users.noise", "Noise", "How much logit users err"),
    Control("operator.opening.reserved", "Opening MHz", "Episode 1; both or neither"),
    Control("operator.opening.fee", "Opening fee", "Episode 1; both or neither"),
    Control("users.activity", "Activity", "Share who act at once"),
    Control("market.range", "Range km", "Users contend this far"),
)
FURTHER_CONTROLS = (
    Control("seed", "Seed", "Picks the coin flips and the order"),
    Control("information", "Information", "Complete: the operator sees each type", get_args(schema.Information)),
    Control("users.behavior", "Behavior", "Fixed users never compare schemes", get_args(schema.Behavior)),
    Control("users.order", "Order", "Of turns, if there is no activity", get_args(schema.Order)),
    Control("users.min_gain", "Reluctance", "The gain that it takes to move a user"),
    Control("users.spread", "Spread", "How far users of one type differ"),
    Control("users.max_bandwidth", "Radio limit MHz", "The most that one device can use"),
    Control("operator.policy", "Policy", "Automatic: the one that fits the market", _POLICIES),
    Control("operator.contract", "Contract", "The paper's menu of plans, or the best", get_args(Contract)),
    Control("market.sharing", "Sharing", "Who takes up the shared band", get_args(schema.Sharing)),
    Control("users.area", "Area km", "The side of a square to scatter users in"),
    Control("market.reservation_cost", "Reserving cost ε0", "Scales what reserving costs"),
    Control("market.query_cost", "Query cost ε1", "The cost of answering one query"),
)
CONTROLS = LESSON_CONTROLS + FURTHER_CONTROLS
AS_STARTED = "(as started)"
MIXED = "mixed"  # the text for a `users.rule` that gives weights to several rules
_OPENING = ("operator.opening.reserved", "operator.opening.fee")
# Leaving such a control empty unsets its key.
_OPTIONAL = ("users.activity", "users.max_bandwidth", "market.range", "users.area")
_LABELS = {control.key: control.label for control in CONTROLS}
_OTHER_NAMES = {"behavior": "Behavior", "market.bandwidth": "the whole band"}  # for messages, besides _LABELS
# How an error names other keys, as in "cannot go with `information: complete`" or "more than market.bandwidth".
_KEY_AND_VALUE = r"`([\w.]+): (\w+)`"
_KEY = r"\w+(\.\w+)+"


def check_viewable(scenario: Scenario) -> None:
    check_size(scenario, limits.VIZ_USERS, "in the visualizer", "Lower users.total, or use `run`.")


def purpose(scenario: Scenario) -> str:
    """What a shipped scenario is for: the first paragraph of its file's opening comment. "" for other scenarios."""
    for path in shipped_scenarios().values():
        if path.resolve() == Path(scenario._written.origins[()]).resolve():
            lines = takewhile(lambda line: line.startswith("# "), path.read_text(encoding="utf-8").splitlines())
            return " ".join(line.removeprefix("# ") for line in lines)
    return ""


def in_labels(error: InputError, more_labels: Mapping[str, str] | None = None) -> str:
    """A scenario's error without its source, and with the controls' labels in place of their keys."""
    names = {**_OTHER_NAMES, **_LABELS, **(more_labels or {})}

    def setting(found: re.Match[str]) -> str:
        key, value = found.groups()
        return f"{names[key]} “{value}”" if key in names else found[0]

    path, problem = error._key_and_problem or ((), str(error))
    if path[:1] == ("events",) and len(path) > 3:  # the page posts prices in an event: events, its entry, set, the key
        path = path[3:]
    problem = re.sub(_KEY_AND_VALUE, setting, problem)
    problem = re.sub(_KEY, lambda key: names.get(key[0], key[0]), problem)
    return f"{names.get(dotted(path), dotted(path))}: {problem}" if path else problem


def needs_a_value(label: str) -> str:
    return f"{label}: needs a value."


def _texts(scenario: Scenario) -> dict[str, str]:
    """What each control says for this scenario."""
    values = {control.key: value_in(scenario, control.key) for control in CONTROLS}
    values["users.total"] = scenario.timeline.regimes[0].total
    values["market.sharing"] = scenario.spec.market.sharing or "unregistered"
    if is_left_open(scenario, "operator.policy"):
        values["operator.policy"] = AUTOMATIC
    return {key: _text(value) for key, value in values.items()}


def _text(value: object) -> str:
    if value is None:
        return ""
    return MIXED if isinstance(value, dict) else str(value)


@dataclass(frozen=True)
class Settings:
    """A loaded scenario, and what the controls now say."""

    started: Scenario  # the one with which the server was started
    own: OwnClasses
    chosen: str  # the name of a shipped scenario, or AS_STARTED
    purpose: str
    loaded: Scenario  # the chosen scenario, before any control changes it
    texts: dict[str, str]  # what each control says, by its key

    @classmethod
    def of(cls, started: Scenario, own: OwnClasses | None = None, chosen: str = AS_STARTED) -> "Settings":
        scenario = started if chosen == AS_STARTED else load_scenario(shipped_scenarios()[chosen])
        # A copy without the file's line numbers, which would mislead in messages about the controls.
        loaded = with_written(scenario, origins={(): "Settings"})
        return cls(started, own or OwnClasses(), chosen, purpose(scenario), loaded, _texts(scenario))

    @classmethod
    def from_query(cls, started: Scenario, query: str, own: OwnClasses) -> "Settings":
        """The settings in a page's address. It can name a shipped scenario and the controls' texts, and no more."""
        given = dict(parse_qsl(query, keep_blank_values=True))
        chosen = given.get("scenario", "")
        settings = cls.of(started, own, chosen if chosen in shipped_scenarios() else AS_STARTED)
        return replace(settings, texts={key: given.get(key, text)[:100] for key, text in settings.texts.items()})

    @cached_property
    def query(self) -> str:
        """These settings as part of the page's address, so that a reload keeps them."""
        scenario = {} if self.chosen == AS_STARTED else {"scenario": self.chosen}
        return urlencode(scenario | self.touched())

    def touched(self) -> dict[str, str]:
        """The controls that differ from the loaded scenario, with their texts."""
        loaded = _texts(self.loaded)
        return {key: text for key, text in self.texts.items() if text != loaded[key]}

    def options(self, control: Control) -> list[str]:
        """A drop-down's choices, to which the loaded scenario's own value is added, since it may be MIXED."""
        return list(dict.fromkeys([*control.options, _texts(self.loaded)[control.key]]))

    def overruled(self, control: Control) -> str | None:
        """The names of the caller's own classes that take this control's place. Empty or None if there are none."""
        names = self.own.names()
        return {"users.rule": ", ".join(names["user"] or ()), "operator.policy": names["policy"]}.get(control.key)

    def can_count(self, control: Control) -> bool:
        """Whether the control could change the run, with the others as they are."""
        strategic = self.texts["users.behavior"] != "fixed"
        rule = self.texts["users.rule"]
        scenarios_rules = rule_weights(self.loaded.spec.users) if rule == MIXED else [rule]
        rules = self.own.names()["user"] or scenarios_rules
        # `operator.prices` would override the opening prices.
        opening_applies = self.loaded.timeline.at(1).offer is None
        lists_coordinates = bool(coordinates_of(self.loaded.timeline.at(1).places))
        takes_turns_at_will = strategic and self.texts["information"] != "complete"
        # An event may take the activity away.
        is_always_at_once = bool(self.texts["users.activity"].strip()) and not self.loaded.spec.events
        return {
            "users.activity": takes_turns_at_will,
            "users.order": takes_turns_at_will and not is_always_at_once,
            "market.range": lists_coordinates or bool(self.texts["users.area"].strip()),
            "users.area": not lists_coordinates,
            "users.rule": strategic,
            "users.min_gain": strategic,
            "users.noise": strategic and "logit" in rules,
            "operator.contract": self.texts["information"] != "complete",
            "operator.opening.reserved": opening_applies,
            "operator.opening.fee": opening_applies,
        }.get(control.key, True)

    def with_text(self, key: str, text: str | None) -> "Settings":
        return replace(self, texts=self.texts | {key: text or ""})

    def outcome(self) -> Scenario | str:
        """The loaded scenario with the touched controls' values or, if that cannot run, a message that says why."""
        changes: dict[str, str | None] = dict(self.touched())
        if not any(self.texts[key].strip() for key in _OPENING):  # the policy picks the first prices
            changes = {key: text for key, text in changes.items() if key not in _OPENING} | {"operator.opening": None}
        for key, text in changes.items():
            if text is not None and not text.strip():
                if key not in _OPTIONAL:
                    return needs_a_value(_LABELS[key])
                changes[key] = None
        if changes.get("operator.policy") == AUTOMATIC:
            changes["operator.policy"] = None
        try:
            scenario = self.own.with_default_policy(with_changes(self.loaded, changes, "Settings"))
            if emptied := [_LABELS[key] for key in scenario._questions if key in _LABELS]:
                return f"{' and '.join(emptied)}: a real market needs a number, or the word {schema.UNLIMITED}."
            check_viewable(scenario)
            mix_for(scenario, self.own.users)
            self.own.check_against(scenario)
        except InputError as error:
            return in_labels(error)
        return scenario
