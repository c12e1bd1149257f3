"""What a real market means by the keys that it does not state, and which keys it must state.

The paper's defaults are those in schema.py. `assume: real` puts these in their place.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

from tvws_abm.devices.device_list import DeviceList
from tvws_abm.devices.listed import coordinates_of, widest_free_band
from tvws_abm.errors import InputError
from tvws_abm.scenario.schema import UNLIMITED, PolicyName, Spec
from tvws_abm.text.commands import for_a_shell, in_flow_style
from tvws_abm.text.words import printable

FOR_THE_PAPER = "For the paper's market, state `assume: paper`"
# The keys whose defaults follow from other keys, or from the command, and can do so without the device list.
FOLLOWING = (
    "market.bandwidth",
    "market.sharing",
    "market.reservation_cost",
    "users.start",
    "users.served_mhz",
    "users.type_error",
    "operator.policy",
)


class Use(NamedTuple):
    """What a command adds to a scenario's defaults. A key that is stated holds in any use."""

    is_advice: bool = False  # whether it recommends prices, as `tune` does
    policy: PolicyName | None = None  # the default, if more than this scenario decides it, as in a sweep


def is_real_by_default(stated: Spec, devices: DeviceList | None, use: Use) -> bool:
    """Whether advice is asked for, or the users come from a list with coordinates, zones, free channels or kinds."""
    if devices and ("places" in devices.users or devices.may_be_free or stated.users.type_of is not None):
        return True
    return use.is_advice


def real_users(stated: Spec, use: Use) -> dict[str, Any]:
    """The defaults of a real market that hold for the whole run."""
    defaults: dict[str, Any] = {"users.start": "unregistered", "users.served_mhz": 1}
    if stated.users.type_of is not None:  # one θ for a whole kind can only be its mean
        defaults["users.spread"] = 0.5
    if use.is_advice:
        defaults["users.type_error"] = 0.2
    return defaults


def real_market(spec: Spec) -> dict[str, Any]:
    """The defaults of a real market that follow its list from event to event. `spec` has that list read."""
    widest = widest_free_band(spec.users.places, spec.market.channel_width, spec.users.channels)
    return {
        "market.bandwidth": widest or 60,
        "market.sharing": "buyers",
        "market.reservation_cost": 0,
    }


class Question(NamedTuple):
    """A key that a real market must state."""

    usual: Any
    meaning: str


def questions(spec: Spec, devices: DeviceList | None) -> dict[str, Question]:
    """The keys that a real market has left open. No default would do, since a wrong guess changes the advice."""
    asked = {}
    if spec.market.range is None and coordinates_of(spec.users.places):
        asked["market.range"] = Question(15, f"the km within which sites contend, or {UNLIMITED}")
    if spec.users.max_bandwidth is None:
        meaning = f"the MHz that one radio can use, or {UNLIMITED}. IEEE 802.11af bonds one to four channels"
        asked["users.max_bandwidth"] = Question(2 * spec.market.channel_width, meaning)
    if devices and devices.may_be_free:
        role, heading = devices.may_be_free
        asked[f"users.columns.{role}"] = Question(heading, "if that column says what is free at each site; or none")
    return asked


class OpenQuestions(InputError):
    """A real market lacks keys that are never guessed. The message has a line to paste for each."""

    @classmethod
    def of(cls, source: str, asked: Mapping[str, Question]) -> "OpenQuestions":
        to_paste = [f"{key}: {in_flow_style(usual)}  # {meaning}" for key, (usual, meaning) in asked.items()]
        flags = [f"--set {for_a_shell(f'{key}={usual}')}" for key, (usual, _) in asked.items()]
        lines = [
            f"{source}: a real market must state {' and '.join(asked)}. Add this, with your own values:",
            *to_paste,
            f"Or give {' '.join(flags)}",
            f"{FOR_THE_PAPER}.",
        ]
        return cls("\n".join(map(printable, lines)))

    def _lines(self) -> list[str]:
        return str(self).split("\n")


def with_paper_remedy(problem: str, causes: Iterable[str | None], assumed: Collection[str]) -> str:
    """A refusal's words, with the advice to assume the paper's market if that removes all the keys that cause it."""
    return f"{problem}. {FOR_THE_PAPER}" if all(key in assumed for key in causes) else problem
