"""`Scenario`: a checked experiment, from a file, a shipped name, a manifest or plain data."""

import io
import json
import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from difflib import get_close_matches
from os import PathLike
from os.path import exists, isdir, isfile
from pathlib import Path
from typing import Any, NamedTuple

from ruamel.yaml import YAML

from tvws_abm import limits
from tvws_abm.devices.device_list import DeviceList
from tvws_abm.devices.listed import FREE, NAMED_ONLY, coordinates_of
from tvws_abm.errors import InputError, KeyPath, KeyProblem, dotted
from tvws_abm.files.encodings import read_file
from tvws_abm.files.manifest import MANIFEST, is_manifest, read_manifest
from tvws_abm.files.yamltext import parse_yaml
from tvws_abm.scenario import shipped_scenarios
from tvws_abm.scenario.changes import (
    changed,
    flatten,
    gives_users_by_keys,
    touches_device_keys,
    value_of,
    withdrawn_prices,
)
from tvws_abm.scenario.defaults import FOLLOWING, OpenQuestions, Use
from tvws_abm.scenario.prices import PostedOffer, as_offer_spec
from tvws_abm.scenario.report import scenario_report
from tvws_abm.scenario.resolve import KnownLists, resolve
from tvws_abm.scenario.schema import Spec, checked_keys, checked_seed, is_stated, key_parts, with_values
from tvws_abm.scenario.traits import NO_OWN_CODE, OwnCode, Traits
from tvws_abm.scenario.upgrade import as_solved, stored_keys
from tvws_abm.scenario.values import argument, as_path, plain
from tvws_abm.text.commands import in_flow_style
from tvws_abm.text.layout import Report, Reported

log = logging.getLogger(__name__)

_TABLES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".ods", ".geojson", ".shp", ".gpkg", ".kml", ".kmz")
Origins = dict[KeyPath, str]  # where each key was written; the empty path stands for the whole scenario


class Stored(NamedTuple):
    """What a results folder says of its scenario, beside the keys."""

    made_with: Mapping[str, str] = {}  # the caller's code that made it, in words, by the argument that takes it
    left_open: tuple[str, ...] = ()  # the keys that hold only what was then their default
    as_solved: Mapping[str, None] = {}  # the changes under which `solve` repeats it


class Written(NamedTuple):
    """A scenario as it was written and then changed. All else follows from this."""

    keys: Spec  # those that are stated
    origins: Origins
    folder: Path  # in which device lists are found
    use: Use = Use()
    stored: Stored = Stored()
    typed: Mapping[str, str] = {}  # the changes that a command's flags made, as they were typed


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
            written = Written(checked_keys(plain(data)), origins, Path.cwd())
        self._resolve(written, {})

    def _resolve(self, written: Written, known: KnownLists) -> "Scenario":
        """Fill this scenario with what was written and with what that means, and return it."""
        with _located(written.origins):
            resolved = resolve(written.keys, written.folder, written.use, known)
        self._written = written
        self.spec, self.timeline, self._assumed, self._questions, self._devices, self._lists = resolved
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
        return scenario_report(self.spec, self.timeline, self._devices, self._assumed)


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
    return _scenario_of(_read(source), {})


def _scenario_of(written: Written, known: KnownLists) -> Scenario:
    return Scenario.__new__(Scenario)._resolve(written, known)


def load_with_changes(source: str, changes: Mapping[str, Any], blamed: str) -> Scenario:
    """Load a scenario and change keys in it. An error in a changed key names `blamed` as its origin.

    The scenario is resolved only with the changes, since its list may be unreadable without them.
    """
    written = _read(source)
    flat = _flat(changes, blamed, written.folder)
    if gives_users_by_keys(flat) or _is_from_results(written):  # these start from the users that it had
        return with_changes(_scenario_of(written, {}), changes, blamed)
    flat |= withdrawn_prices(written.keys, plain(changes))
    return _scenario_of(_changed(written, flat, blamed, None), {})


def stored_scenario(manifest: Mapping[str, Any], source: str) -> Scenario:
    """The scenario of a manifest. Its numbers are exact, so they are not rounded again."""
    origins: Origins = {(): source}
    with _located(origins):
        return _scenario_of(Written(checked_keys(stored_keys(manifest)), origins, Path.cwd()), {})


def _read(source: str | PathLike[str]) -> Written:
    """A scenario file's keys. A scenario without a name gets the file's."""
    path = _find(as_path("scenario", source))
    lines: dict[KeyPath, int] = {}
    stored = Stored()
    if is_manifest(path):
        manifest = read_manifest(path)
        data = stored_keys(manifest)
        left_open = tuple(key for key in FOLLOWING if key in (manifest.get("left_open") or ()))
        stored = Stored(_code_in(manifest), left_open, as_solved(manifest))
        if manifest.get("vary"):
            log.warning("%s was tuned with --vary, which its scenario does not hold; see its manifest.", path)
    elif path.suffix.lower() in _TABLES:
        remedy = f"Give a file such as sites.yaml, with the line: users.file: {in_flow_style(str(path))}"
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
    with _located(origins):
        return Written(checked_keys(data), origins, path.parent.absolute(), stored=stored)


def _code_in(manifest: Mapping[str, Any]) -> dict[str, str]:
    """The caller's code on which a folder's figures rest, in words, by the argument that takes it."""
    code = {}
    if manifest.get("offers_given"):
        code["policy"] = "offers given to run_episode"
    for role in ("policy", "user", "mechanism"):
        if classes := manifest.get(role):
            names = ", ".join(map(str, classes)) if isinstance(classes, dict | list) else classes
            code[role] = f"the {role} {names}"
    return code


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
    written = scenario._written
    flat = _flat(changes, source, written.folder)
    if not flat:
        return scenario
    flat |= withdrawn_prices(written.keys, plain(changes))
    if scenario._devices and gives_users_by_keys(flat):  # the list's name goes, but the market stays of its kind
        assumed = scenario._assumed
        flat = {key: assumed[key] for key in ("assume", "users.spread") if key in assumed} | flat
    known = {} if "users.file" in flat else scenario._lists  # a list that is named anew is read anew
    after = _scenario_of(_changed(written, flat, source, scenario._devices), known)
    if _is_from_results(written):
        with _located(after._written.origins):
            _check_without_the_list(scenario, flat, after)
    return after


def _changed(written: Written, flat: dict[str, Any], source: str, devices: DeviceList | None) -> Written:
    """What was written, with flattened changes that come from `source`."""
    flat = dict.fromkeys(written.stored.left_open) | flat  # a default follows a change in a folder, as in its scenario
    if flat.get("users.file") is not None and _is_shipped(written.origins.get(("assume",), "")):
        flat = {"assume": None} | flat  # a shipped scenario says that of its own users
    origins = _blaming(source, flat, written.origins)
    with _located(origins):
        return written._replace(
            keys=changed(written.keys, flat, devices), origins=origins, stored=Stored(written.stored.made_with)
        )


def _is_shipped(origin: str) -> bool:
    """Whether a key was written in a shipped scenario's file."""
    file = Path(origin.rpartition(", line ")[0]).resolve()
    return file in (path.resolve() for path in shipped_scenarios().values())


def _is_from_results(written: Written) -> bool:
    """Whether the users are those of a results folder, which keeps neither their list nor the keys for reading it."""
    return written.keys.users.file is None and is_manifest(Path(written.origins[()]))


def _check_without_the_list(stored: Scenario, flat: dict[str, Any], after: Scenario) -> None:
    """Refuse or warn of a change that a results folder may take in another way than its scenario would."""
    manifest = stored._written.origins[()]
    remedy = "change the original scenario"
    if flat.get("users.file") is not None:
        _check_keeps_the_columns(stored.spec, flat, after.spec)
        lacking = "does not hold users.columns, users.sheet, users.valuation or users.type_of"
        advice = f"If the first list had any, set them again, or {remedy}"
        log.warning("%s %s, so the new list is read without them. %s.", manifest, lacking, advice)
        return
    for key in flat.keys() - {f"users.columns.{role}" for role in NAMED_ONLY}:
        if key.startswith(("users.sheet", "users.valuation", "users.type_of", "users.columns", "users.doubtful")):
            raise KeyProblem(key, f"needs the device list, which a results folder lacks. Set users.file, or {remedy}")
    had_a_range, has_a_range = (any(r.range is not None for r in each.timeline.regimes) for each in (stored, after))
    if has_a_range and not had_a_range and not coordinates_of(after.spec.users.places):
        lacking = "was made without a range, so it holds no coordinates of a device list, and places are drawn"
        log.warning("%s %s. To use those of a list, %s.", manifest, lacking, remedy)


def _check_keeps_the_columns(stored: Spec, flat: dict[str, Any], after: Spec) -> None:
    """Refuse a folder's new list if zones or free bands would be lost, and no change says that they are to go."""
    had, has = (set(spec.users.places[0] if spec.users.places else ()) for spec in (stored, after))
    for lost, roles in (("zones", ("zone",)), ("free bands", FREE)):
        is_answered = "users.columns" in flat or any(f"users.columns.{role}" in flat for role in roles)
        for role in had.intersection(roles):
            if not (is_answered or has.intersection(roles)):
                problem = f"would lose the {lost}, since the heading that they came from is not stored"
                remedy = f"Also set users.columns.{role}: to its heading, or to null for none"
                raise KeyProblem("users.file", f"{problem}. {remedy}")


def for_use(scenario: Scenario, **use: Any) -> Scenario:
    """The scenario with the defaults of another use. The keywords are fields of `Use`."""
    written = scenario._written
    if written.stored.left_open:
        written = _changed(written, {}, written.origins[()], None)
    return _scenario_of(written._replace(use=written.use._replace(**use)), scenario._lists)


def with_written(scenario: Scenario, **fields: Any) -> Scenario:
    """A copy with other fields of `Written`. It is not resolved again, so they must not change what it means."""
    other = copy(scenario)
    other._written = scenario._written._replace(**fields)
    return other


def is_left_open(scenario: Scenario, key: str) -> bool:
    """Whether a key has only its default, so that it follows a change in other keys."""
    return key in scenario._written.stored.left_open or not is_stated(scenario._written.keys, key)


def as_stored(scenario: Scenario) -> dict[str, Any]:
    """A manifest's fields for the scenario: all its values, and which of them were not stated."""
    left_open = [key for key in FOLLOWING if is_left_open(scenario, key)]
    if scenario.spec.users.type_error and "users.type_error" in left_open:  # advice has assumed it, and a run would not
        left_open.remove("users.type_error")
    return {"left_open": left_open, "scenario": scenario.to_dict()}


def value_in(scenario: Scenario, key: str) -> Any:
    """A dotted key's value, as plain data. The keys for reading a list have theirs only as they were written."""
    is_read_away = scenario._devices and touches_device_keys({key: None})
    return value_of(scenario._written.keys if is_read_away else scenario.spec, key)


def changes_to_repeat(scenario: Scenario) -> dict[str, str]:
    """What --set must give for `run` to get this market from the same file: what was typed, and what advice assumes."""
    changes = dict(scenario._written.typed)
    in_a_run = for_use(scenario, is_advice=False)._assumed
    for key in ("assume", "users.type_error"):
        if scenario._assumed.get(key) != in_a_run.get(key):
            changes[key] = str(scenario._assumed[key])
    return changes


def check_answered(scenario: Scenario) -> None:
    """Refuse a real market that has left keys open. Until it is played, a change or a sweep may still give them."""
    if asked := scenario._questions:
        raise OpenQuestions.of(scenario._written.origins[()], asked)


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
    return _with_unchecked(scenario, {"seed": checked})


def _with_unchecked(scenario: Scenario, values: Mapping[str, Any]) -> Scenario:
    """A copy of the scenario with these keys stated, and with the same timeline."""
    other = with_written(scenario, keys=with_values(scenario._written.keys, values))
    other.spec = with_values(scenario.spec, values)
    return other


def with_offer(scenario: Scenario, offer: PostedOffer) -> Scenario:
    """The scenario with this offer as its `operator.prices` in every episode. No event may set that key.

    For speed, the offer is not checked. In each regime, `reserved` is rounded down to the channels that there are.
    """
    other = _with_unchecked(scenario, {"operator.prices": as_offer_spec(offer)})
    regimes = tuple(regime.posting(offer) for regime in scenario.timeline.regimes)
    other.timeline = replace(scenario.timeline, regimes=regimes)
    return other


def without_names(scenario: Scenario) -> Scenario:
    """A copy of the scenario without `users.names`."""
    other = _with_unchecked(scenario, {"users.names": None})
    other._lists = {source: devices.without_names() for source, devices in scenario._lists.items()}
    other._devices = scenario._devices and scenario._devices.without_names()
    return other


def refusal(scenario: Scenario, key: str, problem: str) -> InputError:
    """An error about a key, which says where the key was written."""
    return _error(scenario._written.origins, KeyProblem(key, problem))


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
