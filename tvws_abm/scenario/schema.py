"""The scenario's keys with the paper's defaults, and the check that turns plain data into a `Spec`."""

from collections.abc import Callable, Mapping, Sequence
from difflib import get_close_matches
from functools import partial
from typing import Annotated, Any, Literal, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from tvws_abm import limits
from tvws_abm.devices.attributes import checked_attributes
from tvws_abm.devices.free_band import checked_channels
from tvws_abm.devices.listed import checked_places
from tvws_abm.devices.own_values import checked_params
from tvws_abm.errors import KeyPath, KeyProblem
from tvws_abm.files import numerals
from tvws_abm.files.tables import DoubtfulRows, Frame
from tvws_abm.scenario.values import LabeledValues, in_order_of
from tvws_abm.text.words import key_name, name_key, shown
from tvws_abm.theory.forecast import ForecastRule, Ties
from tvws_abm.theory.menus import Contract

Check = Callable[[Any], Any]
RuleName = Literal["best_response", "farsighted", "logit"]  # simulation/users.py has a class for each
UNLIMITED = "unlimited"
_STARTS = {"random": 0.5, "unregistered": 0}  # the chance to start registered that each word stands for


def _checked(check: Check) -> BeforeValidator:
    """A pydantic validator that replaces a key's value with what `check` returns. A ValueError refuses the value."""
    # Older pydantic would take a check's optional second argument for one of its own.
    return BeforeValidator(lambda value: check(value))


def _one_of(options: Any, value: Any) -> str:
    """The name among the `Literal` options that a value spells, in any letter case."""
    names = get_args(options)
    name = key_name(value) if isinstance(value, str) else ""
    if name not in names:
        nearest = "".join(f". Did you mean {match}?" for match in get_close_matches(name[:60], names, 1))
        raise ValueError(f"must be {', '.join(names[:-1])} or {names[-1]}, not {shown(value)}{nearest}")
    return name


def _choice(options: Any) -> BeforeValidator:
    return _checked(partial(_one_of, options))


def _each(check: Check, most: int = limits.TYPES) -> Check:
    """Make a check for a list that is not empty, which applies `check` to each entry."""

    def check_all(values: Any) -> list[Any]:
        if not isinstance(values, list) or not values:
            given = "an empty one" if values == [] else shown(values)
            raise ValueError(f"must be a list such as [1, 2, 3], not {given}")
        if len(values) > most:
            raise ValueError(f"has more entries than the limit of {most:,}")
        checked = []
        try:
            for value in values:
                checked.append(check(value))
        except ValueError as problem:
            raise KeyProblem((len(checked),), str(problem)) from None
        return checked

    return check_all


def _one_or_list(one: Check, many: Check) -> BeforeValidator:
    """A validator that checks a list with `many`, and any other value with `one`."""
    return _checked(lambda value: many(value) if isinstance(value, list) else one(value))


_positive = partial(numerals.real, positive=True)
_width = partial(numerals.megahertz, positive=True)
_share = numerals.part
_weight = partial(numerals.part, most=limits.LARGEST_NUMBER)
checked_episode = partial(numerals.whole, least=1, most=limits.EPISODES)
checked_seed = partial(numerals.whole, least=0, most=2**63 - 1)
_count = partial(numerals.whole, least=0, most=limits.SOLVE_USERS)


def _kilometers(value: Any, positive: bool = False) -> float:
    if isinstance(value, str):
        value = numerals.without_unit(value, "km")
    return numerals.real(value, positive=positive)


def _or_unlimited(check: Check) -> BeforeValidator:
    """A validator for a limit, which takes the word `unlimited` too."""

    def check_limit(value: Any) -> Any:
        if isinstance(value, str) and key_name(value) == UNLIMITED:
            return UNLIMITED
        if isinstance(value, str) and not any(map(str.isdigit, value)):
            raise ValueError(f"must be a number or {UNLIMITED}, not {shown(value)}")
        return check(value)

    return _checked(check_limit)


def _factor(value: Any) -> float:
    """Check a factor above 0, which may be written as a percentage."""
    return _positive(_weight(value))


def _activity(value: Any) -> float:
    activity = _share(value)
    if activity < limits.LEAST_ACTIVITY:
        raise ValueError(f"must be a chance from {limits.LEAST_ACTIVITY:f} to 1, not {shown(value)}")
    return activity


def _start(value: Any) -> str | float:
    if isinstance(value, str) and not any(map(str.isdigit, value)):
        if key_name(value) not in _STARTS:
            raise ValueError(f"must be random, unregistered or a chance from 0 to 1, not {shown(value)}")
        return key_name(value)
    return _share(value)


def _weights(values: Any) -> list[float]:
    weights = _each(_weight)(values)
    if not any(weights):
        raise ValueError("must have at least one weight above 0")
    return weights


def _named_shares(value: Any) -> str:
    if not isinstance(value, str) or key_name(value) not in ("uniform", "random"):
        raise ValueError(f"must be uniform, random or a list of weights, not {shown(value)}")
    return key_name(value)


def _rule(value: Any) -> str | dict[str, float]:
    """Check `users.rule`: one rule, or weights. Weights are put in a fixed order, since the draw depends on it."""
    if not isinstance(value, dict):
        return _one_of(RuleName, value)
    weights = {}
    for name, weight in value.items():
        try:
            weights[_one_of(RuleName, name)] = _weight(weight)
        except ValueError as problem:
            raise KeyProblem((name,), str(problem)) from None
    if not any(weights.values()):
        raise ValueError("must have at least one weight above 0")
    return {name: weights[name] for name in get_args(RuleName) if name in weights}


def _text(value: Any, longest: int = 200) -> str:
    if value is None or isinstance(value, dict | list):
        raise ValueError(f"must be text, not {shown(value)}")
    text = str(value).strip().encode(errors="replace").decode()
    if not 0 < len(text) <= longest:
        raise ValueError(f"must have from 1 to {longest:,} characters")
    return text


def _file(value: Any) -> str | Frame:
    return value if isinstance(value, Frame) else _text(value, 4096)


def _name_row(row: Any) -> list[Any]:
    if not isinstance(row, list | tuple) or len(row) != 3:
        raise ValueError("must be [name, type, count]")
    name, theta, count = row
    return [_text(name, 200_000), _positive(theta), _count(count)]


def _by_name(check: Check, example: str, value: Any) -> dict[str, Any]:
    """Check names of the user's own, each with a value. They are sorted, so that their order does not matter."""
    if not isinstance(value, dict):
        raise ValueError(f"must be a set of names with their values, such as {example}, not {shown(value)}")
    checked = {}
    for name, inner in value.items():
        try:
            if name_key(name) in checked:
                raise ValueError("is given twice; keep one")
            checked[name_key(name)] = check(inner)
        except ValueError as problem:
            raise KeyProblem((str(name), *getattr(problem, "path", ())), str(problem)) from None
    return dict(sorted(checked.items()))


def _type_of(value: Any) -> float | dict[str, float]:
    """Check `users.type_of`: θ for each kind of site, or one for all."""
    if isinstance(value, dict | list):
        return _by_name(numerals.real, "{hospital: 9, clinic: 4}", value)
    return _positive(value)


def _group_price(value: Any) -> dict[str, float]:
    """Check one group's entry in `operator.prices.groups`."""
    checks: dict[str, Check] = {"fee": numerals.real, "cutoff": _positive, "plan_price": numerals.real}
    if not isinstance(value, dict):
        raise ValueError(f"must be a set of prices, such as {{fee: 30, cutoff: 2.5}}, not {shown(value)}")
    checked = {}
    for name, price in value.items():
        try:
            if name not in checks:
                raise ValueError(f"is not a known key. Allowed here: {', '.join(checks)}")
            if price is not None:
                checked[name] = checks[name](price)
        except ValueError as problem:
            raise KeyProblem((str(name),), str(problem)) from None
    return {name: checked[name] for name in checks if name in checked}


def _places(value: Any) -> Any:
    return None if value is None else checked_places(value)


def _changes(value: Any) -> dict[str, Any]:
    if not isinstance(value, dict) or not value:
        raise ValueError("must be a set of keys with their new values, such as {market.bandwidth: 48}")
    return value


Number = int | float
Amount = Annotated[Number, _checked(numerals.real)]
Positive = Annotated[Number, _checked(_positive)]
Width = Annotated[Number, _checked(_width)]
Heading = Annotated[str, _checked(_text)]
Weights = Annotated[list[Number], _checked(_weights)]
EpisodeNumber = Annotated[int, _checked(checked_episode)]
Assume = Literal["paper", "real"]
Information = Literal["incomplete", "complete"]
Sharing = Literal["unregistered", "buyers"]
Behavior = Literal["strategic", "fixed"]
Order = Literal["cyclic", "random", "shuffled"]
PolicyName = Literal["optimize", "fixed", "learn", "simulate"]


class Section(BaseModel):
    """A group of keys in a scenario. It is immutable, and refuses unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, value: Any) -> Any:
        """Give an empty section its defaults, and cut a section with unknown keys down to the first of those.

        Pydantic then refuses that key alone. It would otherwise list them all, and a wrong file may have millions.
        """
        if isinstance(value, dict):
            for key in value:
                if key not in cls.model_fields:
                    return {key: value[key]}
        return {} if value is None else value


AnySection = TypeVar("AnySection", bound=Section)


class AmountsSpec(Section):
    """An amount of money for each user, by its group."""

    amount: Amount = 0  # for the users of no listed group
    by: Heading | None = None
    groups: Annotated[dict[str, Any], _checked(partial(_by_name, numerals.real, "{rural: 20}"))] | None = None


def _for_all_or_by_group(key: str) -> BeforeValidator:
    """A validator for a key that has one amount for all users, or an `AmountsSpec`."""

    def check(value: Any) -> Any:
        if not isinstance(value, dict):
            return numerals.real(value)
        try:
            return checked_section(AmountsSpec, key, value)
        except KeyProblem as problem:  # pydantic puts the key in front again
            raise KeyProblem(problem.path[len(key.split(".")) :], str(problem)) from None

    return _checked(check)


class MarketSpec(Section):
    bandwidth: Width = 60
    channel_width: Width = 6
    periods: Annotated[int, _checked(partial(numerals.whole, least=1, most=10**9))] = 100
    reservation_cost: Amount = 3
    reservation_exponent: Annotated[Number, _checked(partial(_positive, most=limits.LARGEST_EXPONENT))] = 1.2
    query_cost: Amount = 0
    sharing: Annotated[Sharing, _choice(Sharing)] | None = None  # None is `unregistered`
    range: Annotated[Number | str, _or_unlimited(_kilometers)] | None = None
    fixed_cost: Amount = 0
    customer_cost: Amount = 0
    support: Annotated[Number | AmountsSpec, _for_all_or_by_group("market.support")] = 0

    @property
    def range_km(self) -> float | None:
        """`range`, or None if there is no limit."""
        return None if isinstance(self.range, str) else self.range


class ColumnsSpec(Section):
    type: Heading | None = None
    valuation: Heading | None = None
    snr_db: Heading | None = None
    count: Heading | None = None
    name: Heading | None = None
    latitude: Heading | None = None
    longitude: Heading | None = None
    x: Heading | None = None
    y: Heading | None = None
    zone: Heading | None = None
    free_mhz: Heading | None = None
    free_channels: Heading | None = None


class UsersSpec(Section):
    # A list of θ, or a number T for the types 1 to T.
    types: (
        Annotated[
            int | list[Number], _one_or_list(partial(numerals.whole, least=1, most=limits.TYPES), _each(_positive))
        ]
        | None
    ) = None
    counts: Annotated[list[int], _checked(_each(_count))] | None = None
    total: Annotated[int, _checked(_count)] | None = None
    shares: Annotated[str | list[Number], _one_or_list(_named_shares, _weights)] | None = None
    file: Annotated[Any, _checked(_file)] | None = None  # a path, or a Frame
    sheet: Heading | None = None
    columns: ColumnsSpec | None = None
    valuation: Positive | None = None
    type_of: Annotated[Any, _checked(_type_of)] | None = None  # one θ, or a θ for each kind
    doubtful_rows: Annotated[DoubtfulRows, _choice(DoubtfulRows)] | None = None
    names: Annotated[list[Any], _checked(_each(_name_row, limits.MESA_USERS))] | None = None
    behavior: Annotated[Behavior, _choice(Behavior)] = "strategic"
    register_share: Annotated[Number | list[Number], _one_or_list(_share, _each(_share))] = 0.2
    order: Annotated[Order, _choice(Order)] = "cyclic"
    activity: Annotated[Number, _checked(_activity)] | None = None
    max_bandwidth: Annotated[Number | str, _or_unlimited(_width)] | None = None
    served_mhz: Annotated[Number, _checked(numerals.megahertz)] | None = None
    rule: Annotated[str | dict[str, Number], _checked(_rule)] = "best_response"
    min_gain: Amount = 0
    noise: Positive = 1
    max_rounds: Annotated[int, _checked(partial(numerals.whole, least=1, most=limits.ROUNDS))] | None = None
    demand: Annotated[Number, _checked(_factor)] = 1
    type_error: Annotated[Number, _checked(_share)] = 0
    spread: Annotated[Number, _checked(_share)] = 0
    start: Annotated[Number | str, _checked(_start)] = "random"
    attributes: Annotated[Any, _checked(checked_attributes)] = None  # headings, or the table that was read
    area: Annotated[Number, _checked(partial(_kilometers, positive=True))] | None = None
    places: Annotated[Any, _checked(_places)] = None  # the table that was read
    channels: Annotated[str, _checked(checked_channels)] | None = None
    outside: Annotated[Number | AmountsSpec, _for_all_or_by_group("users.outside")] = 0

    @property
    def radio_limit(self) -> float | None:
        """`max_bandwidth`, or None if there is no limit."""
        return None if isinstance(self.max_bandwidth, str) else self.max_bandwidth

    @property
    def chance_to_start_registered(self) -> float:
        return _STARTS[self.start] if isinstance(self.start, str) else self.start

    @property
    def thetas_for_each_type(self) -> int:
        """How many different θ the users of one listed type can have: one for each hundredth of the `spread`."""
        return 1 + 2 * round(100 * self.spread)

    @property
    def unserved_up_to(self) -> float:
        """A user is served if it gets more MHz than this. It is just under `served_mhz`, for the sake of rounding."""
        return (self.served_mhz or 0) * (1 - 1e-12)

    def is_served(self, mhz: Any) -> Any:
        """Whether a user who gets these MHz counts as served. They may be an array."""
        return mhz > self.unserved_up_to


class PricesSpec(Section):
    reserved: Annotated[Number, _checked(numerals.megahertz)]
    fee: Amount


class OfferSpec(PricesSpec):
    cutoff: Positive | None = None
    plan_price: Amount | None = None
    by: Heading | None = None
    groups: Annotated[dict[str, Any], _checked(partial(_by_name, _group_price, "{rural: {fee: 30}}"))] | None = None


class FeeSpec(Section):
    min: Amount = 0
    max: Amount | None = None
    step: Positive | None = None


class PlanPriceSpec(Section):
    min: Amount | None = None
    max: Amount | None = None
    step: Positive | None = None


class OperatorSpec(Section):
    policy: Annotated[PolicyName, _choice(PolicyName)] = "optimize"
    opening: PricesSpec | None = None
    prices: OfferSpec | None = None
    contract: Annotated[Contract, _choice(Contract)] = "paper"
    forecast: Annotated[ForecastRule, _choice(ForecastRule)] = "paper"
    ties: Annotated[Ties, _choice(Ties)] = "low"
    fee: FeeSpec = FeeSpec()
    prior: Weights | None = None
    cutoff: PlanPriceSpec | None = None
    plan_price: PlanPriceSpec | None = None
    by: Heading | None = None


class TurnoverSpec(Section):
    leave: Annotated[Number, _checked(_share)] = 0
    arrive: Annotated[Number, _checked(partial(numerals.real, most=limits.SOLVE_USERS))] | None = None
    shares: Weights | None = None


class EventSpec(Section):
    episode: EpisodeNumber
    set: Annotated[dict[str, Any], _checked(_changes)]


class Spec(Section):
    """A whole scenario, with each value checked by itself. timeline.py checks how the keys fit together.

    A `Spec` is either *stated*, and knows which keys were written, or *resolved*, with all that resolve.py adds.
    """

    name: Annotated[str, _checked(_text)] = "scenario"
    currency: Annotated[str, _checked(partial(_text, longest=30))] | None = None
    assume: Annotated[Assume, _choice(Assume)] | None = None
    seed: Annotated[int, _checked(checked_seed)] = 0
    episodes: EpisodeNumber = 3
    information: Annotated[Information, _choice(Information)] = "incomplete"
    market: MarketSpec = MarketSpec()
    users: UsersSpec
    operator: OperatorSpec = OperatorSpec()
    turnover: TurnoverSpec | None = None
    events: list[EventSpec] | None = None
    params: Annotated[dict[str, Any] | None, _checked(checked_params)] = None


def keys_of(section: type[BaseModel] = Spec, prefix: str = "") -> list[str]:
    """Every dotted key, sections included."""
    keys = []
    for name, field in section.model_fields.items():
        keys.append(prefix + name)
        for inner in _sections_in(field.annotation):
            keys += keys_of(inner, f"{prefix}{name}.")
    return keys


def _sections_in(annotation: Any) -> list[type[BaseModel]]:
    """The `Section` classes in a field's annotation, such as `EventSpec` in `list[EventSpec] | None`."""
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return [annotation]
    return [section for inner in get_args(annotation) for section in _sections_in(inner)]


KEYS = keys_of()
SECTIONS = {key.rpartition(".")[0] for key in KEYS} - {"events"} | {"params"}  # "" is the scenario as a whole
# The keys of `users` for reading a list.
DEVICE_KEYS = ("file", "sheet", "columns", "valuation", "type_of", "doubtful_rows", "attributes")
# The keys that hold names of the user's own, each of which can be set alone, with the keys that are under a name.
_WITH_NAMES = {
    "users.type_of": (),
    "users.outside.groups": (),
    "market.support.groups": (),
    "operator.prices.groups": ("fee", "cutoff", "plan_price"),
}
AMOUNTS = ("users.outside", "market.support")  # the keys that take a number or an `AmountsSpec`
# The keys that may hold a list with one entry for each type.
_FOLLOW_THE_TYPES = (
    ("users", "counts"),
    ("users", "shares"),
    ("users", "register_share"),
    ("operator", "prior"),
    ("turnover", "shares"),
)


def is_param(key: str) -> bool:
    """Whether a key is under `params`. Any name is allowed there, so `KEYS` does not have them."""
    return key.startswith("params.")


def is_named_entry(key: str) -> bool:
    """Whether a key is that of one kind of site, or of one group. `KEYS` does not have those either."""
    return key.startswith(tuple(f"{holder}." for holder in _WITH_NAMES))


def key_parts(key: str) -> list[str]:
    """The parts of a dotted key. A name of the user's own is one part, even if it has dots."""
    if is_param(key):
        return key.split(".", 1)
    for holder, inner_keys in _WITH_NAMES.items():
        if key.startswith(f"{holder}."):
            rest = key.removeprefix(f"{holder}.")
            name, _, last = rest.rpartition(".")
            if name and last in inner_keys:
                return [*holder.split("."), name_key(name), last]
            return [*holder.split("."), name_key(rest)]
    return key.split(".")


def checked_keys(data: Any) -> Spec:
    """Check each value by itself. No device list is read."""
    return checked_section(Spec, "", _by_type(nested(data)))


def checked_section(section: type[AnySection], key: str, data: Any) -> AnySection:
    """Check the data of the section that has this dotted key."""
    try:
        return section.model_validate(data)
    except ValidationError as error:
        # A misspelled key also makes the right one missing; the typo is the better lead.
        errors = error.errors()
        found = next((each for each in errors if each["type"] == "extra_forbidden"), errors[0])
        raise _explain((*filter(None, key.split(".")), *found["loc"]), found) from None


def stated_keys(section: Section) -> dict[str, Any]:
    """The keys that were written, as data for `checked_keys`. Values are not copied, so that tables stay checked."""
    data = {}
    for name, value in section:
        if value is None or name not in section.model_fields_set:
            continue
        if isinstance(value, Section):
            value = stated_keys(value)
        elif name == "events":
            value = list(map(stated_keys, value))
        data[name] = value
    return data


def is_stated(stated: Spec, key: str) -> bool:
    """Whether a dotted key was written, and is not only at its default."""
    section: Any = stated
    for name in key.split("."):
        if name not in section.model_fields_set or getattr(section, name) is None:
            return False
        section = getattr(section, name)
    return True


def with_values(spec: Spec, values: Mapping[str, Any]) -> Spec:
    """A copy with these dotted keys set. They are at most one section deep, and are not checked."""
    for key, value in values.items():
        section, _, name = key.rpartition(".")
        if section:
            value = getattr(spec, section).model_copy(update={name: value})
        spec = spec.model_copy(update={section or name: value})
    return spec


def nested(data: Any, path: tuple[str, ...] = ()) -> Any:
    """The data with each dotted key, such as `operator.fee.max: 48`, put into its sections."""
    if not isinstance(data, dict) or ".".join(path) not in SECTIONS:
        return data
    sections: dict[str, Any] = {}
    for written, value in data.items():
        key, _, rest = str(written).partition(".")
        if ".".join((*path, key)) in _WITH_NAMES and rest:
            for part in reversed(key_parts(".".join((*path, written)))[len(path) + 1 :]):
                value = {part: value}
        elif ".".join((*path, key)) not in SECTIONS:
            key = written
        elif rest:
            value = {rest: value}
        _merge(sections, key, nested(value, (*path, str(key))), path)
    return sections


def _merge(section: dict[str, Any], key: str, value: Any, path: tuple[str, ...]) -> None:
    """Put a value into a section. Two parts of one section are joined, and any other repeated key is refused."""
    full_key = ".".join(map(str, (*path, key)))
    has_parts = full_key in SECTIONS or full_key.startswith(tuple(_WITH_NAMES))
    if section.get(key) is None:
        section[key] = value
    elif isinstance(section[key], dict) and isinstance(value, dict) and has_parts:
        section[key] = dict(section[key])  # so that the caller's stays as it is
        for name, inner in value.items():
            _merge(section[key], name, inner, (*path, key))
    elif value is not None:
        raise KeyProblem((*path, key), "is given twice; keep one")


def _by_type(data: Any) -> Any:
    """The data with each `LabeledValues` turned into a list in the order of `users.types`."""
    if not isinstance(data, dict) or not isinstance(data.get("users"), dict):
        return data
    copies = {name: dict(section) for name, section in data.items() if isinstance(section, dict)}
    data = data | copies  # so that the caller's sections stay as they are
    types = data["users"].get("types")
    row_labels = []
    if isinstance(types, LabeledValues):  # a DataFrame's column; its other columns have the same row labels
        row_labels = list(types)
        types = list(types.values())
        data["users"]["types"] = types
    for section, name in _FOLLOW_THE_TYPES:
        if not isinstance(data.get(section), dict):
            continue
        values = data[section].get(name)
        if not isinstance(values, LabeledValues):
            continue
        has_row_labels = bool(row_labels) and values.keys() == set(row_labels)
        labels = row_labels if has_row_labels else _listed_types(types, len(values))
        data[section][name] = in_order_of(labels, values, (section, name))
    return data


def _listed_types(types: Any, size: int) -> Sequence[float]:
    """The types that an unchecked `users.types` gives. If it is not set, they are 1 to `size`."""
    try:
        if isinstance(types, list):
            return list(map(numerals.real, types))
        if types is not None:
            size = numerals.whole(types, 1, limits.TYPES)
        return range(1, size + 1)
    except ValueError as problem:
        raise KeyProblem("users.types", str(problem)) from None


def _explain(path: KeyPath, found: Any) -> KeyProblem:
    """One of pydantic's errors, in our own words."""
    match found["type"]:
        case "extra_forbidden":
            return unknown_key(path)
        case "missing":
            example = ", for example {counts: [10, 10, 10]}" if path == ("users",) else ""
            return KeyProblem(path, f"is required{example}")
        case "model_type":
            return KeyProblem(path, f"must be a set of keys ({', '.join(_keys_in(path))}), not {shown(found['input'])}")
        case "list_type":
            return KeyProblem(path, f"must be a list, not {shown(found['input'])}")
    problem = found.get("ctx", {}).get("error", found["msg"])
    return KeyProblem((*path, *getattr(problem, "path", ())), str(problem))


def _keys_in(path: KeyPath) -> list[str]:
    """The names of the keys in a section."""
    section = ".".join(part for part in path if isinstance(part, str))
    return [key.rpartition(".")[2] for key in KEYS if key.rpartition(".")[0] == section]


def _nearest_key(written: str, allowed: list[str]) -> str | None:
    """The key that was probably meant: one of the `allowed` names of its section, or a key elsewhere."""
    # Reversed, so that the earlier key wins where two have the same last part.
    by_last_part = {key.rpartition(".")[2]: key for key in reversed(KEYS)}
    if written in by_last_part:  # a key that exists elsewhere was probably indented wrongly
        return by_last_part[written]
    if matches := get_close_matches(written, allowed, 1):
        return matches[0]
    if matches := get_close_matches(written.rpartition(".")[2], by_last_part, 1, 0.75):
        return by_last_part[matches[0]]
    return None


def unknown_key(path: KeyPath) -> KeyProblem:
    """The problem with an unknown key, with a guess at what was meant."""
    written = str(path[-1])[:100]
    allowed = _keys_in(path[:-1])
    problem = "is not a known key."
    if written.isdigit():
        problem += " Inside {…} a comma separates keys: write 1.5 or 1500, and not 1,5 or 1,500."
    elif nearest := _nearest_key(written, allowed):
        problem += f" Did you mean {nearest}?"
    if allowed:
        problem += f" Allowed here: {', '.join(allowed)}"
    return KeyProblem(path, problem)
