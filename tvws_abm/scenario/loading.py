"""`Scenario`: a checked experiment, from a file, a shipped name, a manifest or plain data."""

import io
import json
import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from difflib import get_close_matches
from os import PathLike
from os.path import exists, isdir, isfile
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML

from tvws_abm import limits
from tvws_abm.errors import InputError, KeyPath, KeyProblem, dotted
from tvws_abm.files.encodings import read_file
from tvws_abm.files.manifest import MANIFEST, is_manifest, read_manifest
from tvws_abm.files.yamltext import parse_yaml
from tvws_abm.scenario import shipped_scenarios
from tvws_abm.scenario.changes import affects_reading, apply_in_place, flatten, revised, withdrawn_prices
from tvws_abm.scenario.listed import NAMED_ONLY
from tvws_abm.scenario.prices import PriceList, as_offer_spec
from tvws_abm.scenario.report import scenario_report
from tvws_abm.scenario.schema import Spec, checked_seed, key_parts, nested, validate, wanted_coordinates
from tvws_abm.scenario.timeline import build_timeline
from tvws_abm.scenario.traits import NO_OWN_CODE, OwnCode, Traits
from tvws_abm.scenario.values import argument, as_path, plain
from tvws_abm.text.layout import Report, Reported
from tvws_abm.theory.exact import exact
from tvws_abm.theory.market import Prices

log = logging.getLogger(__name__)

Origins = dict[KeyPath, str]  # where each key was written; the empty path stands for the whole scenario


class Scenario(Reported):
    """An immutable, checked scenario.

    Args:
        data: the keys of a scenario file, nested or dotted. A list by type may also be a dict or a Series that is
            labeled with the types.

    Example:
        >>> mine = tv.Scenario({"users": {"types": [1, 4, 9], "counts": [50, 30, 5]}})
        >>> mine.replace({"market.bandwidth": 48}).to_dict()["market"]["bandwidth"]
        48
    """

    def __init__(self, data: Mapping[str, Any]) -> None:
        origins: Origins = {(): "scenario"}
        with _located(origins):
            self._build(plain(data), origins, Path())

    def _build(self, data: Any, origins: Origins, folder: Path) -> "Scenario":
        """Fill this scenario from plain data or a checked `Spec`, and return it. Device lists are found in `folder`."""
        with _located(origins):
            spec = data if isinstance(data, Spec) else validate(data, folder)
            self.spec, self.timeline = build_timeline(spec, folder)
        self._origins = origins
        self._folder = folder
        return self

    @property
    def name(self) -> str:
        return self.spec.name

    @property
    def seed(self) -> int:
        return self.spec.seed

    def replace(self, changes: Mapping[str, Any]) -> "Scenario":
        """A copy with dotted keys changed, as by `--set`. None restores a key's default."""
        return with_changes(self, changes, "replace()")

    def to_dict(self) -> dict[str, Any]:
        """Every key with its default filled in, and device files read. It needs no other file."""
        data: dict[str, Any] = json.loads(self.spec.model_dump_json(exclude_none=True))
        return data

    def to_yaml(self) -> str:
        writer = YAML(typ="safe", pure=True)
        text = io.StringIO()
        writer.default_flow_style = None
        writer.representer.sort_base_mapping_type_on_output = False
        writer.dump(self.to_dict(), text)
        return text.getvalue()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scenario) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.name, self.seed))

    def _report(self) -> Report:
        return scenario_report(self.spec, self.timeline)


ScenarioLike = Scenario | Mapping[str, Any] | str | PathLike[str]


def load_scenario(source: ScenarioLike) -> Scenario:
    """Read and check a scenario.

    Args:
        source: the name of a shipped scenario, a YAML or JSON file, a results folder or its manifest, or a dict.

    Example:
        >>> tv.load_scenario("distr4").replace({"seed": 7}).seed
        7
    """
    if isinstance(source, Scenario):
        return source
    if not isinstance(source, str | PathLike):
        return Scenario(source)
    return Scenario.__new__(Scenario)._build(*_read(source))


def load_with_changes(source: str, changes: Mapping[str, Any], blamed: str) -> Scenario:
    """Load a scenario and change keys in it. An error in a changed key names `blamed` as its origin.

    Changes to how a device list is read are made before loading, since the list may be unreadable without them.
    """
    data, origins, folder = _read(source)
    flat = _flat(changes, blamed, folder)
    early = {key: value for key, value in flat.items() if affects_reading(key)}
    with _located(origins):
        data = nested(data)
        users = data.get("users") if isinstance(data, dict) else None
        if early and isinstance(users, dict) and users.get("file"):
            data = apply_in_place(data, early)
            origins = _blaming(blamed, early, origins)
    scenario = Scenario.__new__(Scenario)._build(data, origins, folder)
    return with_changes(scenario, changes, blamed)


def stored_scenario(data: Any, source: str) -> Scenario:
    """A scenario from data that was stored with results. Its numbers are exact, so they are not rounded again."""
    return Scenario.__new__(Scenario)._build(data, {(): source}, Path())


def _read(source: str | PathLike[str]) -> tuple[Any, Origins, Path]:
    """A scenario file's data, where each key was written, and the file's folder.

    A scenario without a name gets the file's. For a manifest, warnings say what else its results depended on.
    """
    path = _find(as_path("scenario", source))
    lines: dict[KeyPath, int] = {}
    if is_manifest(path):
        manifest = read_manifest(path)
        data = manifest["scenario"]
        for role in ("policy", "user", "mechanism", "reporters"):
            if classes := manifest.get(role):
                names = ", ".join(map(str, classes)) if isinstance(classes, dict | list) else classes
                log.warning("%s was made with the %s %s; pass it again to get the same results.", path, role, names)
        if manifest.get("vary"):
            log.warning("%s was tuned with --vary, which its scenario does not hold; see its manifest.", path)
        if manifest.get("offers_given"):
            log.warning("%s was priced through run_episode; its scenario alone gives other results.", path)
    elif path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".ods", ".geojson"):
        remedy = f"Name a device list in a scenario's users.file, as in: distr4 --set users.file={path}"
        raise InputError(f"{path}: is a table, not a scenario. {remedy}")
    else:
        file = read_file(path, limits.SCENARIO_BYTES, "Put the users in a device list (`users.file`).")
        data, lines = parse_yaml(file.open().read(), str(path))
    if data is None:
        raise InputError(f"{path}: has no keys. A scenario needs at least `users`.")
    origins: Origins = {(): str(path)}
    for key, line in lines.items():
        origins[_undotted(key)] = f"{path}, line {line}"
    if isinstance(data, dict) and data.get("name") is None:
        data["name"] = path.stem.strip()[:200] or "scenario"
    return data, origins, path.parent


def _undotted(path: KeyPath) -> KeyPath:
    """A key's path with its dotted names split, so that ("a.b", 0) becomes ("a", "b", 0)."""
    parts: list[str | int] = []
    for part in path:
        if isinstance(part, str):
            parts += part.split(".")
        else:
            parts.append(part)
    return tuple(parts)


def _find(path: Path) -> Path:
    """The file that a shipped name, a results folder or a path stands for."""
    shipped = shipped_scenarios()
    if str(path) in shipped and not isfile(path):
        return shipped[str(path)]
    if isdir(path) and isfile(path / MANIFEST):
        return path / MANIFEST
    if exists(path):
        return path
    nearest = "".join(f" Did you mean {name}?" for name in get_close_matches(path.stem[:100], shipped, 1))
    raise InputError(f"{path}: there is no such file or shipped scenario.{nearest} Shipped: {', '.join(shipped)}.")


def with_changes(scenario: Scenario, changes: Mapping[str, Any], source: str) -> Scenario:
    """`Scenario.replace`, but an error in a changed key names `source` as its origin, such as "--set"."""
    flat = _flat(changes, source, scenario._folder)
    if not flat:
        return scenario
    flat |= withdrawn_prices(scenario.spec, plain(changes))
    origins = _blaming(source, flat, scenario._origins)
    with _located(origins):
        spec = revised(scenario.spec, flat, scenario._folder)
        may_need_the_list = "events" in flat or any(map(affects_reading, flat))  # an event may bring a range
        if may_need_the_list and _is_from_results(scenario):
            _check_without_the_list(scenario, flat, spec)
    return Scenario.__new__(Scenario)._build(spec, origins, scenario._folder)


def _is_from_results(scenario: Scenario) -> bool:
    """Whether the users are those of a results folder, which keeps neither their list nor the keys for reading it."""
    return not scenario.spec.users._source and is_manifest(Path(scenario._origins[()]))


def _check_without_the_list(stored: Scenario, flat: dict[str, Any], changed: Spec) -> None:
    """Refuse or warn of a change that a results folder may take in another way than its scenario would."""
    manifest = stored._origins[()]
    remedy = "change the original scenario"
    if flat.get("users.file") is not None:
        lacking = "does not hold users.columns, users.sheet, users.valuation or users.type_of"
        advice = f"If the first list had any, set them again, or {remedy}"
        log.warning("%s %s, so the new list is read without them. %s.", manifest, lacking, advice)
        return
    for key in flat.keys() - {f"users.columns.{role}" for role in NAMED_ONLY}:
        if key.startswith(("users.sheet", "users.valuation", "users.type_of", "users.columns")):
            raise KeyProblem(key, f"needs the device list, which a results folder lacks. Set users.file, or {remedy}")
    if wanted_coordinates(stored.spec) == "ignored" and wanted_coordinates(changed) == "optional":
        lacking = "was made without a range, so it holds no coordinates of a device list, and places are drawn"
        log.warning("%s %s. To use those of a list, %s.", manifest, lacking, remedy)


def _flat(changes: Any, source: str, folder: Path) -> dict[str, Any]:
    """A caller's changes as plain data under dotted keys.

    A `users.file` that is not in the scenario's `folder` is looked for in the working folder.
    """
    with _located({(): source}):
        changes = plain(changes)
        if not isinstance(changes, dict):
            raise KeyProblem((), "needs a dict of dotted keys with their values, such as {'market.bandwidth': 48}")
        flat = flatten(changes)
    file = flat.get("users.file")
    if isinstance(file, str) and not exists(folder / file) and exists(file):
        flat["users.file"] = str(Path(file).absolute())  # a path typed in a shell is relative to the working folder
    return flat


def _blaming(source: str, flat: dict[str, Any], origins: Origins) -> Origins:
    """New origins, in which the changed keys come from `source`. So do their sections, if those had no origin."""
    paths = {tuple(key_parts(key)) for key in flat}
    blamed: Origins = {path[:-1]: source for path in paths}
    for path, where in origins.items():
        is_changed = any(path[:depth] in paths for depth in range(1, len(path) + 1))
        if not is_changed:
            blamed[path] = where
    return blamed | dict.fromkeys(paths, source)


def with_seed(scenario: Scenario, seed: object, name: str = "seed") -> Scenario:
    """The scenario with another seed, if one is given. The timeline does not depend on it, and is not built again.

    `name` is what an error calls the seed.
    """
    if seed is None:
        return scenario
    checked = argument(name, seed, checked_seed)
    return _with_spec(scenario, scenario.spec.model_copy(update={"seed": checked}))


def _with_spec(scenario: Scenario, spec: Spec) -> Scenario:
    """A copy of the scenario with another `Spec` and the same timeline. Nothing is checked."""
    other = Scenario.__new__(Scenario)
    vars(other).update(vars(scenario), spec=spec)
    return other


def with_offer(
    scenario: Scenario, reserved: float, fee: float, cutoff: float | None, price_list: PriceList | None = None
) -> Scenario:
    """The scenario with this offer as its `operator.prices` in every episode. No event may set that key.

    For speed, the offer is not checked. In each regime, `reserved` is rounded down to the channels that there are.
    """
    offer = as_offer_spec(reserved, fee, cutoff, price_list)
    operator = scenario.spec.operator.model_copy(update={"prices": offer})
    other = _with_spec(scenario, scenario.spec.model_copy(update={"operator": operator}))
    exact_cutoff = exact(cutoff) if cutoff else None
    regimes = []
    for regime in scenario.timeline.regimes:
        whole_channels = regime.pricing.grid.clamp(Prices.of(reserved, 0)).reserved
        regimes.append(regime.posting(Prices.of(whole_channels, fee), exact_cutoff, price_list))
    other.timeline = replace(scenario.timeline, regimes=tuple(regimes))
    return other


def without_names(scenario: Scenario) -> Scenario:
    """A copy of the scenario without `users.names`."""
    users = scenario.spec.users.model_copy(update={"names": None})
    return _with_spec(scenario, scenario.spec.model_copy(update={"users": users}))


def refusal(scenario: Scenario, key: str, problem: str) -> InputError:
    """An error about a key, which says where the key was written."""
    return _error(scenario._origins, KeyProblem(key, problem))


def check_size(scenario: Scenario, limit: int, where: str, remedy: str) -> None:
    """Refuse a scenario that would have more users than the limit, and blame the key that brings them.

    `where` says where the limit holds, as in "in the visualizer".
    """
    users = scenario.timeline.peak_users()
    if users <= limit:
        return
    if scenario.timeline.regimes[0].total > limit:
        key = "users.counts" if scenario.spec.users.total is None else "users.total"
    elif scenario.spec.events:
        key = "events"
    else:
        key = "turnover"
    raise refusal(scenario, key, f"{users:,} users pass the limit of {limit:,} {where}. {remedy}")


def _error(origins: Origins, problem: KeyProblem) -> InputError:
    """The error for a problem with a key. It begins with where the key, or else its nearest section, was written."""
    path = problem.path
    candidates = [path[:depth] for depth in range(len(path), -1, -1)]
    where = next(origins[candidate] for candidate in candidates if candidate in origins)
    text = str(problem)
    if not text.endswith((".", "?")):
        text += "."
    error = InputError(f"{where}: {dotted(path)}: {text}" if path else f"{where}: {text}")
    error._key_and_problem = path, text
    return error


@contextmanager
def _located(origins: Origins) -> Iterator[None]:
    """Turn a `KeyProblem` into an `InputError` that says where the key was written."""
    try:
        yield
    except KeyProblem as problem:
        raise _error(origins, problem) from None


def traits_of(scenario: Scenario, own: OwnCode = NO_OWN_CODE) -> Traits:
    """What holds in every episode of a run."""
    declared = (departure for regime in scenario.timeline.played() for departure in regime.departures)
    return Traits.of(scenario.spec, declared, own)
