"""A scenario in words: what it shows of itself, and the lines with which other reports begin."""

from collections.abc import Mapping
from typing import Any

from tvws_abm.devices.attributes import FIRST_COLUMNS, is_table
from tvws_abm.devices.device_list import DeviceList
from tvws_abm.scenario.changes import flatten
from tvws_abm.scenario.schema import Spec
from tvws_abm.scenario.timeline import Timeline
from tvws_abm.text.layout import Report, Table
from tvws_abm.text.words import counted


def headline(spec: Spec, timeline: Timeline) -> str:
    """A report's first line: the scenario's name, its users and its kind of information."""
    regime = timeline.at(1)
    users = counted(regime.total, f"{spec.users.behavior} user")
    types = counted(len(regime.pricing.market.types), "type")
    line = f"{spec.name}: {users} of {types}, {spec.information} information"
    if spec.users.radio_limit:
        line += f", at most {spec.users.radio_limit:g} MHz a device"
    if spec.currency:
        line += f", money in {spec.currency}"
    return line


def devices_read(devices: DeviceList | None) -> list[str]:
    """A report's lines on what was read from the device list, if there is one."""
    return devices.summary.split("\n") if devices else []


def defaults_in_words(spec: Spec, assumed: Mapping[str, Any], with_policy: bool = True) -> str:
    """A report's line on the kind of market, with the values that were assumed and are not the paper's."""
    whose = "a real market's" if spec.assume == "real" else "the paper's"
    values = [f"{key}={assumed[key]}" for key in sorted(assumed) if key.startswith(("market.", "users."))]
    if with_policy and assumed.get("operator.policy") == "simulate":
        values.append("operator.policy=simulate")
    which = f", so {', '.join(values)}" if values else ""
    return f"Defaults: {whose} (assume: {spec.assume}){which}."


def value_in_words(value: object) -> str:
    """A key's value in words. A long list is cut short."""
    if isinstance(value, list) and is_table(value) and value[0][:2] == FIRST_COLUMNS:
        return f"{value_in_words(value[0][2:])} of {counted(len(value) - 1, 'row')}"
    if isinstance(value, dict):
        return ", ".join(f"{key}: {value_in_words(inner)}" for key, inner in value.items())
    if isinstance(value, list):
        more = f", … ({len(value):,} in all)" if len(value) > 12 else ""
        return f"[{', '.join(map(value_in_words, value[:12]))}{more}]"
    return "default" if value is None else str(value)


def scenario_report(spec: Spec, timeline: Timeline, devices: DeviceList | None, assumed: Mapping[str, Any]) -> Report:
    """What a scenario shows of itself: the head of the terminal's report, and its keys, except for `users.names`."""
    yield headline(spec, timeline)
    yield from devices_read(devices)
    yield defaults_in_words(spec, assumed)
    yield ""
    data = spec.model_dump(mode="json", exclude_none=True)
    events = [(f"episode {event['episode']}", event["set"]) for event in data.pop("events", ())]
    data["users"].pop("names", None)
    rows = ((key, value_in_words(value)) for key, value in (*flatten(data).items(), *events))
    yield Table(["Key", "Value"], rows, text_columns=2, most_rows=60)
