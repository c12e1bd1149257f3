"""`compare`: judge offers that are given, from Python, from files of offers or from results folders."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from os import PathLike
from os.path import abspath, exists, isdir
from pathlib import Path
from typing import Any, NamedTuple

from ruamel.yaml import YAML, YAMLError

from tvws_abm import limits
from tvws_abm.errors import InputError, KeyPath, dotted
from tvws_abm.files.encodings import read_file
from tvws_abm.files.manifest import MANIFEST, is_manifest, read_manifest
from tvws_abm.files.yamltext import parse_yaml
from tvws_abm.offers.goal import DEFAULT_RUNS
from tvws_abm.scenario.loading import Scenario, ScenarioLike, with_changes
from tvws_abm.scenario.prices import PostedOffer, offer_of
from tvws_abm.scenario.values import as_path
from tvws_abm.simulation.mechanism import Mechanism
from tvws_abm.simulation.own.classes import Reporters
from tvws_abm.simulation.own.failures import failures_explained
from tvws_abm.simulation.policies.interface import Offer
from tvws_abm.simulation.rules import UserClasses
from tvws_abm.studies.batch.runner import MOST_WORKERS, Runner
from tvws_abm.studies.tune.goals import read_goal, served_shares, with_attribute, without_prices
from tvws_abm.studies.tune.judge import Judge
from tvws_abm.studies.tune.request import Request, for_advice
from tvws_abm.studies.tune.result import Compared
from tvws_abm.studies.tune.verdicts import CURRENT
from tvws_abm.studies.tune.what_if import read_what_ifs
from tvws_abm.text.progress import Progress, part_of, watching
from tvws_abm.text.words import key_name, shown

MOST_OFFERS = 8
LONGEST_NAME = 60
_EXAMPLE = "brochure: {reserved: 24, fee: 49, plan_price: 29}"

Source = Mapping[str, Any] | str | PathLike[str]


def compare(
    scenario: ScenarioLike,
    offers: Source | Iterable[Source],
    *,
    what_if: Iterable[Mapping[str, Any]] | None = None,
    vary: Mapping[str, tuple[float, float] | list[Any]] | None = None,
    by: str | None = None,
    require: Iterable[str] | None = None,
    runs: int = DEFAULT_RUNS,
    user: UserClasses = None,
    mechanism: Mechanism | None = None,
    reporters: Reporters = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | bool = False,
) -> Compared:
    """Play up to eight offers in the same markets: which earns most, who loses by it, and what if the market changes.

    Any `operator.prices` of the scenario take part, as "current". The scenario is taken for a real market, unless it
    states `assume: paper`.

    Args:
        scenario: a shipped name, a path, a dict or a `Scenario`.
        offers: a dict of names, each with what `operator.prices` takes; a file of such offers; a results folder of
            `tune` or `compare`; or a list of any of these.
        by: the attribute, such as "region", that makes the groups of the report.
        what_if, vary, require, runs, user, mechanism, reporters, seed, workers, scheduler, progress: as in `tune`.

    Returns:
        The name of the best offer as `recommended`; the tables `offers`, `requirements`, `runs`, `effects`,
        `accounts`, `what_if` and `price_table`; the first offer's `prices`, `groups`, `sites` and `example`;
        `figure()` and `save(out)`.

    Example:
        >>> market = {"episodes": 1, "users": {"types": [2, 9], "counts": [6, 2], "max_bandwidth": 6}}
        >>> offers = {"low": tv.Offer(0, 0, plan_price=9), "high": tv.Offer(0, 0, plan_price=40)}
        >>> tv.compare(market, offers, runs=20).recommended
        'high'
    """
    scenario, own = for_advice(scenario, seed, user, mechanism, reporters)
    goal = read_goal(None, None, None, require, own.columns)
    scenario, shares = served_shares(scenario, goal, own.columns)
    if by is not None:
        scenario, by, _ = with_attribute(scenario, by, "by")
    given = _given(offers)
    scenario, named = _checked_offers(given, scenario)
    groups = next((offer.price_list for offer in named.values() if offer.price_list), None)
    request = Request("compare", scenario, own, goal, shares, groups, len(named)).in_markets(vary, runs)
    support = scenario.to_dict()["market"]["support"]
    others = [name for name, each in zip(named, given, strict=False) if each.support not in (None, support)]
    request = request._replace(for_other_support=others)
    with Runner(own, workers, scheduler) as runner, watching(progress, "Comparing") as report, failures_explained(own):
        fresh = request.fresh_markets(runner)
        judge = Judge(request, fresh, read_what_ifs(what_if, request, fresh), by)
        if not runner.optional:
            runner.start(MOST_WORKERS)
        judge.play(named, part_of(report, 0, 0.8))
        judgment = judge.judgment(progress=part_of(report, 0.8, 1))
        report(1)
    return Compared(judgment)


class Given(NamedTuple):
    """An offer that is not checked yet."""

    name: str
    prices: Any
    source: str  # its file, its folder, or the argument
    lines: Mapping[KeyPath, int] = {}  # of its keys in that file. The empty path stands for its name
    support: Any = None  # the `market.support` under which `tune` has found it

    def error(self, problem: str, path: KeyPath = ()) -> InputError:
        lines = (self.lines[path[:depth]] for depth in range(len(path), -1, -1) if path[:depth] in self.lines)
        where = next((f"{self.source}, line {line}" for line in lines), self.source)
        key = f": {dotted(path)}" if path else ""
        return InputError(f"{where}: {shown(self.name)}{key}: {problem}")


def _given(offers: Any) -> list[Given]:
    """All offers of the argument, with their names checked."""
    found: dict[str, Given] = {}
    for source in offers if isinstance(offers, list | tuple) else [offers]:
        for offer in _offers_in(source):
            if not 0 < len(offer.name) <= LONGEST_NAME:
                raise offer.error(f"a name must have from 1 to {LONGEST_NAME} characters.")
            if (first := found.setdefault(key_name(offer.name), offer)) is not offer:
                raise offer.error(f"is also the name of an offer in {first.source}; rename one.")
            if len(found) > MOST_OFFERS:
                raise offer.error(f"passes the limit of {MOST_OFFERS} offers; compare fewer.")
    if not found:
        raise InputError(f"offers: there are none. Give at least one, such as {_EXAMPLE}")
    return list(found.values())


def _offers_in(source: Any) -> Iterator[Given]:
    if isinstance(source, Mapping):
        yield from (Given(str(name).strip(), prices, "offers") for name, prices in source.items())
        return
    if not isinstance(source, str | PathLike):
        raise InputError(f"offers: must be a dict of names with their prices, or a path, not {shown(source)}.")
    path = as_path("offers", source)
    if not exists(path):
        raise InputError(f"{path}: there is no such file of offers, or folder of tune.")
    if isdir(path) or is_manifest(path):
        yield from _in_a_folder(path if isdir(path) else path.parent)
    else:
        yield from _in_a_file(path)


def _in_a_folder(folder: Path) -> Iterator[Given]:
    """The offer that `tune` has recommended, under the folder's name; or all that `compare` was given."""
    manifest = read_manifest(folder / MANIFEST) if exists(folder / MANIFEST) else {}
    if manifest.get("command") == "tune":
        support = manifest["scenario"]["market"].get("support", 0)
        yield Given(Path(abspath(folder)).name, manifest.get("prices"), str(folder), support=support)
    elif manifest.get("command") == "compare" and isinstance(manifest.get("offers"), dict):
        yield from (Given(name, prices, str(folder)) for name, prices in manifest["offers"].items())
    else:
        raise InputError(f"{folder}: is not a results folder of tune or compare, so it has no offer.")


def _in_a_file(path: Path) -> Iterator[Given]:
    text = read_file(path, limits.SCENARIO_BYTES, "Give a file with only the offers.").open().read()
    data, lines = parse_yaml(text, str(path))
    if not isinstance(data, dict) or not data:
        raise InputError(f"{path}: has no offers. Give each a name and its prices, as in {_EXAMPLE}")
    # Keys are read in a standard form, but a name is to stay as it is written.
    spellings: dict[str, str] = {}
    with suppress(YAMLError):
        for document in YAML(typ="base", pure=True).load_all(re.sub("[\t\u00a0]", " ", text)):
            spellings |= {key_name(name): name.strip() for name in document or ()}
    for key, prices in data.items():
        own_lines = {inner[1:]: line for inner, line in lines.items() if inner[0] == key}
        yield Given(spellings.get(key) or key, prices, str(path), own_lines)


def _checked_offers(given: list[Given], scenario: Scenario) -> tuple[Scenario, dict[str, PostedOffer]]:
    """The scenario with the attributes that the offers go by, and the offers by name, with any current prices last."""
    offers = {}
    current = scenario.timeline.at(1).offer
    unpriced = without_prices(scenario)
    for each in given:
        is_current = key_name(each.name) == CURRENT
        if is_current and current:
            raise each.error("is the name of the scenario's own operator.prices; rename it.")
        offers[CURRENT if is_current else each.name] = offer = _checked(each, unpriced)
        if offer.price_list:
            scenario, _, _ = with_attribute(scenario, offer.price_list.by, each.source)
    return scenario, offers | ({CURRENT: current} if current else {})


def _checked(given: Given, unpriced: Scenario) -> PostedOffer:
    """An offer, checked as the scenario would check its own."""
    prices = given.prices
    if isinstance(prices, Offer):
        prices = {name: value for name, value in prices._asdict().items() if value is not None}
    if not isinstance(prices, Mapping) or not prices:
        raise given.error(f"must be a name with a set of prices, as in {_EXAMPLE}")
    try:
        posted = with_changes(unpriced, {"operator.prices": prices}, "offers")
    except InputError as error:
        path, problem = error._key_and_problem or ((), str(error))
        raise given.error(problem, path[2:] if path[:2] == ("operator", "prices") else path) from None
    if not posted.spec.operator.prices:
        raise given.error(f"has no prices. Give them as in {_EXAMPLE}")
    return offer_of(posted.spec.operator.prices, posted.timeline.at(1).devices)
