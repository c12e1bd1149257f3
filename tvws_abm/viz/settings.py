"""The page's controls, and the scenario that they add up to."""

from dataclasses import dataclass
from typing import NamedTuple, get_args

from tvws_abm.errors import InputError
from tvws_abm.scenario import limits, schema
from tvws_abm.scenario.changes import value_of
from tvws_abm.scenario.loading import Scenario, check_size, stored_scenario, with_changes
from tvws_abm.theory.menus import Contract


class Control(NamedTuple):
    key: str
    label: str
    options: tuple[str, ...] = ()  # none for a number


CONTROLS = (
    Control("users.total", "Users N"),
    Control("seed", "Seed"),
    Control("information", "Information", get_args(schema.Information)),
    Control("users.behavior", "Behavior", get_args(schema.Behavior)),
    Control("operator.contract", "Contract", get_args(Contract)),
    Control("operator.policy", "Policy", get_args(schema.PolicyName)),
    Control("market.reservation_cost", "Reserving cost ε0"),
    Control("market.query_cost", "Query cost ε1"),
    Control("operator.opening.reserved", "Opening MHz"),
    Control("operator.opening.fee", "Opening fee"),
)
_OPENING = ("operator.opening.reserved", "operator.opening.fee")


def check_viewable(scenario: Scenario) -> None:
    check_size(scenario, limits.VIZ_USERS, "in the visualizer", "Lower users.total, or use `run`.")


def _texts(scenario: Scenario) -> dict[str, str]:
    values = {control.key: value_of(scenario.spec, control.key) for control in CONTROLS}
    values["users.total"] = scenario.timeline.regimes[0].total
    return {key: "" if value is None else str(value) for key, value in values.items()}


@dataclass(frozen=True)
class Settings:
    """A loaded scenario, and what the controls now say."""

    loaded: Scenario
    texts: dict[str, str]

    @classmethod
    def of(cls, scenario: Scenario) -> "Settings":
        # A copy without the file's line numbers, which would mislead in messages about the controls.
        return cls(stored_scenario(scenario.to_dict(), "Settings"), _texts(scenario))

    def with_text(self, key: str, text: str | None) -> "Settings":
        return Settings(self.loaded, self.texts | {key: text or ""})

    def outcome(self) -> Scenario | InputError:
        """The loaded scenario with only the touched controls changed, or why that cannot run."""
        loaded = _texts(self.loaded)
        changes: dict[str, str | None] = {key: text for key, text in self.texts.items() if text != loaded[key]}
        if not any(self.texts[key].strip() for key in _OPENING):  # the policy picks the first prices
            changes = {key: text for key, text in changes.items() if key not in _OPENING} | {"operator.opening": None}
        try:
            scenario = with_changes(self.loaded, changes, "Settings")
            check_viewable(scenario)
        except InputError as error:
            return error
        return scenario
