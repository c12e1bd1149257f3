"""A scenario in words, for reports."""

from typing import NamedTuple

from tvws_abm.layout import Report, Table
from tvws_abm.scenario.changes import flatten
from tvws_abm.scenario.loading import Scenario


class Setting(NamedTuple):
    """Whom a batch was run with."""

    title: str  # for figures
    lines: list[str]  # for reports


def headline(scenario: Scenario) -> str:
    regime, spec = scenario.timeline.at(1), scenario.spec
    total, types = regime.total, len(regime.pricing.market.types)
    users = f"{total:,} {spec.users.behavior} user{'s' * (total != 1)} of {types:,} type{'s' * (types != 1)}"
    limit = f", at most {spec.users.max_bandwidth:g} MHz a device" if spec.users.max_bandwidth else ""
    return f"{scenario.name}: {users}, {spec.information} information{limit}"


def devices_read(scenario: Scenario) -> list[str]:
    source = scenario.spec.users._source
    return [source.summary] if source else []


def rules_in_words(scenario: Scenario, own: dict[str, float] | None) -> str:
    """Empty for the paper's users."""
    users = scenario.spec.users
    weights = own or (users.rule if isinstance(users.rule, dict) else {users.rule: 1})
    weights = {name: weight / sum(weights.values()) for name, weight in weights.items() if weight}
    if list(weights) == ["best_response"] and not users.min_gain:
        return ""
    parts = [" and ".join(name + f" ({share:.0%})" * (share < 1) for name, share in weights.items())]
    parts += [f"noise {users.noise:g}"] * ("logit" in weights) + [f"min_gain {users.min_gain:g}"] * bool(users.min_gain)
    return f"Users: {', '.join(parts)}."


def setting_in_words(value: object) -> str:
    """A key's value, cut short if it is a long list."""
    if isinstance(value, dict):
        return ", ".join(f"{key}: {setting_in_words(inner)}" for key, inner in value.items())
    if isinstance(value, list):
        return f"[{', '.join(map(setting_in_words, value[:12]))}{f', … ({len(value):,} in all)' * (len(value) > 12)}]"
    return "default" if value is None else str(value)


def scenario_report(scenario: Scenario) -> Report:
    """What a scenario shows of itself: the head of the terminal's report, and every key that has a value."""
    yield headline(scenario)
    yield from devices_read(scenario)
    yield ""
    data = scenario.to_dict()
    events = [(f"episode {event['episode']}", event["set"]) for event in data.pop("events", ())]
    data["users"].pop("names", None)
    rows = ((key, setting_in_words(value)) for key, value in (*flatten(data).items(), *events))
    yield Table(["Key", "Value"], rows, text_columns=2, most_rows=60)
