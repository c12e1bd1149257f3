"""From the keys as they were written to the market that they mean: device lists, defaults and events.

`resolve` is the only way there. A change is made to what was written, and is then resolved anew.
"""

import logging
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from os.path import exists
from pathlib import Path
from typing import Any, NamedTuple

from tvws_abm import limits
from tvws_abm.devices.attributes import checked_headings, is_table
from tvws_abm.devices.device_list import DeviceList, Reading, read_devices
from tvws_abm.devices.places import Coordinates
from tvws_abm.errors import KeyProblem
from tvws_abm.files.tables import Frame
from tvws_abm.scenario.changes import (
    changed,
    flatten,
    needs_a_list_read,
    touches_device_keys,
    value_of,
    withdrawn_prices,
)
from tvws_abm.scenario.defaults import Question, Use, is_real_by_default, questions, real_market, real_users
from tvws_abm.scenario.schema import DEVICE_KEYS, KEYS, UNLIMITED, EventSpec, Spec, is_stated, nested, with_values
from tvws_abm.scenario.timeline import Timeline, check_changeable
from tvws_abm.scenario.values import as_path
from tvws_abm.text.words import key_name

log = logging.getLogger(__name__)

KnownLists = Mapping[tuple[Path | Frame, Reading], DeviceList]


class Resolved(NamedTuple):
    """What a scenario's keys mean."""

    spec: Spec  # every key with its value, and with the contents of device lists in place of their names
    timeline: Timeline
    assumed: dict[str, Any]  # the values that the kind of market has decided: `assume`, the policy and real defaults
    questions: dict[str, Question]  # what it must still state before it can be played
    devices: DeviceList | None  # the list with which it opens
    lists: KnownLists  # all that were read for it


def resolve(stated: Spec, folder: Path, use: Use, known: KnownLists) -> Resolved:
    """Work out what the stated keys mean. Lists are found in `folder`, unless they are `known` from an earlier call."""
    lists = _Lists(stated, folder, known)
    devices = lists.read(stated, may_be_real=stated.assume != "paper")
    assume = stated.assume or ("real" if is_real_by_default(stated, devices, use) else "paper")
    for_the_run = {"assume": assume} | (real_users(stated, use) if assume == "real" else {})
    opening = _Stage.of(stated, devices, for_the_run)
    timeline, events = _follow_events(opening, lists, for_the_run)
    assumed = dict(opening.assumed)
    if not is_stated(stated, "operator.policy"):
        fits_the_paper = not any(regime.departures or regime.key_for_simulate for regime in timeline.played())
        assumed["operator.policy"] = use.policy or ("optimize" if fits_the_paper else "simulate")
    spec = with_values(opening.spec, assumed | {"events": events or None})
    return Resolved(spec, timeline, assumed, opening.questions, devices, lists.read_so_far)


def _follow_events(opening: "_Stage", lists: "_Lists", for_the_run: dict[str, Any]) -> tuple[Timeline, list[EventSpec]]:
    """The timeline, and the events as they are stored."""
    timeline = Timeline.opening_with(opening.spec, opening.assumed)
    events = list(opening.stated.events or ())
    regimes = list(timeline.regimes)
    stage = opening
    types_held = 0  # the sum of the events' numbers of types
    for at in sorted(range(len(events)), key=lambda at: events[at].episode):
        event = events[at]
        try:
            stage, changes = _after_event(stage, event, lists, for_the_run)
            _refuse_new_questions(opening, stage)
            regimes.append(timeline.regime_after(regimes[-1], event.episode, stage.spec, changes))
            regimes[-1].check_departures(stage.assumed)
        except KeyProblem as problem:
            raise KeyProblem(("events", at, "set", *problem.path), str(problem)) from None
        events[at] = event.model_copy(update={"set": changes})
        types_held += len(regimes[-1].listed)
        if types_held > limits.TYPE_EVENTS:
            raise KeyProblem("events", f"types × events passes the limit of {limits.TYPE_EVENTS:,}; use fewer events")
    return replace(timeline, regimes=tuple(regimes)), events


class _Stage(NamedTuple):
    """The scenario as it stands at the start, or after some events."""

    stated: Spec
    devices: DeviceList | None
    spec: Spec  # with the list and the defaults in it
    assumed: dict[str, Any]

    @classmethod
    def of(cls, stated: Spec, devices: DeviceList | None, for_the_run: dict[str, Any]) -> "_Stage":
        """`for_the_run` has the defaults that no event changes."""
        spec = stated
        if devices:
            users = stated.users.model_copy(update=dict.fromkeys(DEVICE_KEYS) | devices.users)
            spec = stated.model_copy(update={"users": users})
        defaults = for_the_run | (real_market(spec) if for_the_run["assume"] == "real" else {})
        assumed = {key: value for key, value in defaults.items() if not is_stated(stated, key)}
        return cls(stated, devices, with_values(spec, assumed), assumed)

    @property
    def questions(self) -> dict[str, Question]:
        return questions(self.spec, self.devices) if self.spec.assume == "real" else {}


def _after_event(
    before: _Stage, event: EventSpec, lists: "_Lists", for_the_run: dict[str, Any]
) -> tuple[_Stage, dict[str, Any]]:
    """The stage that an event begins, and its changes as they are stored: checked, and with no need of a list."""
    changes = flatten(event.set) | withdrawn_prices(before.stated, event.set)
    check_changeable(changes)
    reads_a_list = needs_a_list_read(changes)
    if changes.get("users.counts") or reads_a_list:
        changes.setdefault("users.total", None)  # otherwise an earlier total would rescale the new counts
    # Taking the list's name away takes no users away: they stay until an event gives others.
    effective = {key: value for key, value in changes.items() if (key, value) != ("users.file", None)}
    stated = changed(_lean(before.stated), effective, before.devices)
    devices = before.devices
    if reads_a_list or stated.users.file is None:
        devices = lists.read(stated, may_be_real=for_the_run["assume"] == "real")
    if reads_a_list and devices:
        log.warning("For episode %d: %s", event.episode, devices.summary.replace("\n", " "))
    after = _Stage.of(stated, devices, for_the_run)

    keys = list(changes)
    if reads_a_list:  # store the users that were read, in place of the keys that say how to read them
        keys = [key for key in keys if not touches_device_keys({key: None})] + ["users.types", "users.counts"]
    back_to_default = {key for key, value in changes.items() if value is None}
    stored = {key: None if key in back_to_default else value_of(after.spec, key) for key in keys}
    if reads_a_list and (after.spec.users.attributes or "users.attributes" in changes):
        stored["users.attributes"] = after.spec.users.attributes
    if reads_a_list and after.spec.users.places:
        stored["users.places"] = after.spec.users.places
    for key, value in after.assumed.items():  # a stored scenario states its defaults, so its events must follow them
        if value != before.assumed.get(key) or {key, key.partition(".")[0]} & back_to_default:
            stored[key] = value
    return after, stored


def _lean(stated: Spec) -> Spec:
    """The stated keys without the long ones that only the start needs, so that an event does not check those again."""
    return with_values(stated, {"events": None, "users.names": None})


def _refuse_new_questions(opening: _Stage, later: _Stage) -> None:
    for key, question in later.questions.items():
        if key not in opening.questions:
            raise KeyProblem(key, f"must be stated in a real market: {question.meaning}")


class _Lists:
    """Reads the device lists of one scenario. Those of its events get the same columns as the first."""

    def __init__(self, stated: Spec, folder: Path, known: KnownLists) -> None:
        self._stated = stated
        self._folder = folder
        self._known = known
        self.read_so_far: dict[tuple[Path | Frame, Reading], DeviceList] = {}

    def read(self, stage: Spec, may_be_real: bool) -> DeviceList | None:
        """The list that the scenario names at this stage, if any."""
        users = stage.users
        _check_one_way(stage)
        if users.file is None:
            return None
        attributes = users.attributes or []
        reading = Reading(
            sheet=users.sheet,
            columns=users.columns.model_dump(exclude_none=True) if users.columns else {},
            valuation=users.valuation,
            type_of=users.type_of,
            attributes=attributes + _grouping_attributes(self._stated, attributes),
            coordinates=wanted_coordinates(self._stated, may_be_real),
            doubtful_rows=users.doubtful_rows,
            channel_width=stage.market.channel_width if may_be_real else None,
        )
        file = users.file
        if isinstance(file, str):
            # Scenarios written on Windows separate folders with backslashes.
            file = self._folder / as_path("users.file", file.replace("\\", "/"))
        devices = self._known.get((file, reading)) or read_devices(_found(file), reading)
        self.read_so_far[file, reading] = devices
        return devices


def _found(file: Path | Frame) -> Path | Frame:
    """A list's path as messages give it, from the working folder if it is in there. A missing file is refused."""
    if isinstance(file, Frame):
        return file
    if file.is_relative_to(Path.cwd()):
        file = file.relative_to(Path.cwd())
    if not exists(file):
        raise KeyProblem("users.file", f"there is no file {file}. The path is relative to the scenario")
    return file


def _check_one_way(stated: Spec) -> None:
    """Refuse keys that give the users beside a device list, and keys for reading a list where there is none."""
    users = stated.users
    if users.file is None:
        for key in DEVICE_KEYS:
            value = getattr(users, key)
            if value is not None and not is_table(value):
                raise KeyProblem(("users", key), "is about a device list, and so needs users.file")
        return
    for rival in ("types", "counts", "shares", "names", "places"):
        if getattr(users, rival) is not None:
            raise KeyProblem(("users", rival), "contradicts users.file, which lists the users; keep one")
    if is_table(users.attributes):
        raise KeyProblem("users.attributes", "beside users.file, must be only its headings, such as [region, x, y]")
    if users.type_of is not None and users.valuation is not None:
        raise KeyProblem("users.type_of", "contradicts users.valuation, since each gives θ; keep one")


def _ever(stated: Spec, key: str) -> Iterator[Any]:
    """Each value that a key has at the start or gets from an event. Those of events are not checked yet."""
    yield value_of(stated, key)
    for event in stated.events or ():
        with suppress(KeyError, TypeError):
            value = nested(event.set)
            for part in key.split("."):
                value = value[part]
            yield value


def wanted_coordinates(stated: Spec, may_be_real: bool) -> Coordinates:
    """Whether a device list's coordinates are read, and whether it must have some.

    A range at any time needs them, unless `users.area` stands in. Without one, only a real market looks for them.
    """
    has_a_range = any(km is not None and key_name(str(km)) != UNLIMITED for km in _ever(stated, "market.range"))
    if not (has_a_range or may_be_real):
        return "ignored"
    if stated.users.area is not None:
        return "optional"
    return "required" if has_a_range else "if_any"


def _grouping_attributes(stated: Spec, headings: list[str]) -> list[str]:
    """The attributes that any key `by` names at any time, and that are not among these."""
    further: list[str] = []
    for key in (key for key in KEYS if key.endswith(".by")):
        unread = {key_name(name): name for name in _ever(stated, key) if isinstance(name, str)}
        for heading in (*headings, *further):
            unread.pop(key_name(heading), None)
        try:
            further += checked_headings(list(unread.values()))
        except ValueError as problem:
            raise KeyProblem(key, str(problem)) from None
    return further
