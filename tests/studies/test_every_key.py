"""Each scenario key can be swept, changes what comes out, and can be changed in a results folder too."""

import json
from functools import partial
from pathlib import Path

import pandas as pd
import pytest

import tvws_abm as tv
from tvws_abm.cli.flags import load_with_flags
from tvws_abm.files.manifest import manifest_text
from tvws_abm.scenario.changes import touches_device_keys
from tvws_abm.scenario.loading import as_stored
from tvws_abm.scenario.schema import KEYS, SECTIONS
from tvws_abm.scenario.timeline import _CHANGEABLE
from tvws_abm.simulation.own.classes import OwnClasses
from tvws_abm.studies.batch.experiment import Experiment
from tvws_abm.text.commands import in_flow_style

BASE = {
    "assume": "paper",
    "episodes": 3,
    "users.counts": [4, 3, 3],
    "market.reservation_cost": 0.5,
    "operator.opening": {"reserved": 30, "fee": 10},
}
LIST = {"users.counts": None, "users.file": "a.csv"}
LINKS = LIST | {"users.columns.type": "none"}
HAND = {"operator.prices": {"reserved": 6, "fee": 1}}
EVENT = [{"episode": 2, "set": {"market.bandwidth": 48}}]
SITES = {"users.counts": None, "users.file": "sites.csv", "users.columns.count": "none", "market.range": 5}
BY_COUNTY = {"reserved": 6, "fee": 1, "by": "county", "groups": {"b": {"fee": 3}}}
LISTED = SITES | {"market.range": None, "users.attributes": ["county", "other"], "operator.prices": BY_COUNTY}
BUYERS = {"market.sharing": "buyers"}
PLANS = BUYERS | {"market.reservation_cost": 50, "users.max_bandwidth": 6, "episodes": 2}
OUTSIDE = LISTED | BUYERS | {"users.outside.by": "county"}
GLOBE = {"users.columns.latitude": "flat", "users.columns.longitude": "flat2", "users.doubtful_rows": "keep"}


def places(xs):
    return [["type", "count", "x", "y"], *([theta, 1, x, 0] for theta, x in enumerate(xs, 1))]


# Two values, and what else the scenario needs for them to matter.
CASES = {
    "assume": (["paper", "real"], {"users.max_bandwidth": 6}),
    "episodes": ([1, 2], {}),
    "information": (["incomplete", "complete"], {}),
    "market": ([{"bandwidth": 48}, {"bandwidth": 54}], {}),
    "market.bandwidth": ([48, 60], {}),
    "market.channel_width": ([6, 15], {"market.bandwidth": 54}),
    "market.periods": ([1, 100], {"market.query_cost": 0.01}),
    "market.reservation_cost": ([0, 1], {}),
    "market.reservation_exponent": ([1, 2], {}),
    "market.query_cost": ([0, 0.01], {}),
    "market.sharing": (["unregistered", "buyers"], {}),
    "market.range": ([5, 50], {"users.area": 100}),
    "market.fixed_cost": ([0, 5], {}),
    "market.customer_cost": ([0, 1], {}),
    "market.support": ([0, {"by": "county", "groups": {"b": 2}}], LISTED),
    "market.support.amount": ([0, 2], {}),
    "market.support.by": (["county", "other"], LISTED | {"market.support.by": "county", "market.support.groups.b": 2}),
    "market.support.groups": ([{"a": 1}, {"a": 2}], LISTED | {"market.support.by": "county"}),
    "users.outside": ([0, 9], BUYERS),
    "users.outside.amount": ([0, 9], BUYERS),
    "users.outside.by": (["county", "other"], OUTSIDE | {"users.outside.groups.b": 999}),
    "users.outside.groups": ([{"a": 1}, {"a": 999}], OUTSIDE),
    "operator.prices.plan_price": ([1, 2], HAND | BUYERS),
    "users.area": ([10, 100], {"market.range": 20, "users.area": 1}),
    "users.places": ([places([0, 1, 2]), places([0, 1, 9])], {"market.range": 5, "users.area": 1}),
    "users.columns.x": (["near", "far"], SITES | {"users.columns.x": "far", "users.columns.y": "flat"}),
    "users.columns.y": (["near", "far"], SITES | {"users.columns.x": "flat", "users.columns.y": "far"}),
    "users.columns.latitude": (["flat", "far"], SITES | GLOBE),
    "users.columns.longitude": (["flat2", "far"], SITES | GLOBE),
    "users.columns.zone": (["flat", "far"], SITES | {"market.range": None}),
    "users.columns.free_mhz": (["flat", "far"], SITES | {"market.range": None}),
    "users.columns.free_channels": (["few", "many"], SITES | {"market.range": None}),
    "users.channels": (["2-3", "4-9"], SITES | {"market.range": None, "users.columns.free_channels": "many"}),
    "users.type_of": (
        [2, {"a": 3, "b": 9}],
        SITES | {"market.range": None, "users.columns.type": "county", "users.type_of": 1},
    ),
    "users.types": ([3, [1, 2, 9]], {}),
    "users.counts": ([[1, 1, 1], [2, 1, 1]], {}),
    "users.total": ([5, 6], {}),
    "users.shares": (["uniform", [9, 0, 1]], {"users.types": 3}),
    "users.file": (["a.csv", "b.csv"], LIST),
    "users.sheet": (["a", "b"], LIST | {"users.file": "book.xlsx"}),
    "users.columns": ([{"type": "w"}, {"type": "type"}], LIST),
    "users.columns.type": (["w", "type"], LIST),
    "users.columns.valuation": (["w", "valuation"], LINKS),
    "users.columns.snr_db": (["w", "snr_db"], LINKS),
    "users.columns.count": (["w", "none"], LIST),
    "users.valuation": ([1, 2], LINKS | {"users.columns.valuation": "none", "users.valuation": 1}),
    "users.behavior": (["strategic", "fixed"], {}),
    "users.register_share": ([0.2, 0.8], {"users.behavior": "fixed"}),
    "users.order": (["cyclic", "random"], {}),
    "users.activity": ([0.2, 0.5], {}),
    "users.max_bandwidth": ([None, 2], {}),
    "users.rule": (["best_response", {"logit": 1, "farsighted": 1}], {"users.max_rounds": 3}),
    "users.min_gain": ([0, 50], {}),
    "users.noise": ([0.1, 50], {"users.rule": "logit", "users.max_rounds": 3}),
    "users.max_rounds": ([1, 2], {"users.rule": "logit"}),
    "users.demand": ([1, 1.5], {}),
    "users.type_error": ([0, 0.3], {}),
    "users.spread": ([0, 0.3], {}),
    "users.doubtful_rows": (["keep", "skip"], LIST | {"users.file": "sum.csv", "users.doubtful_rows": "keep"}),
    "users.start": (["random", "unregistered"], {}),
    "operator": ([{"policy": "fixed"}, {"policy": "optimize"}], {}),
    "operator.policy": (["optimize", "fixed"], {}),
    "operator.opening": ([None, {"reserved": 6, "fee": 1}], {}),
    "operator.opening.reserved": ([6, 12], {}),
    "operator.opening.fee": ([1, 2], {}),
    "operator.prices": ([None, {"reserved": 6, "fee": 1}], {}),
    "operator.prices.reserved": ([6, 12], HAND),
    "operator.prices.fee": ([1, 2], HAND),
    "operator.prices.cutoff": ([1.5, 2.5], HAND),
    "operator.prices.by": (["county", "other"], LISTED),
    "operator.prices.groups": ([{"b": {"fee": 2}}, {"a": {"cutoff": 0.5, "fee": 99}}], LISTED),
    "operator.contract": (["paper", "optimal"], {"users.types": [8, 9, 10], "users.counts": [80, 1, 19]}),
    "operator.forecast": (["paper", "guaranteed"], {}),
    "operator.ties": (["low", "high"], {}),
    "operator.fee": ([{"max": 20}, {"max": 30}], {}),
    "operator.fee.min": ([0, 179.5], {}),
    "operator.fee.max": ([20, 30], {}),
    "operator.fee.step": ([1, 7], {}),
    "operator.cutoff": ([{"step": 0.7}, {"step": 2}], PLANS),
    "operator.cutoff.min": ([1, 2.5], PLANS),
    "operator.cutoff.max": ([1, 2.5], PLANS),
    "operator.cutoff.step": ([1, 0.7], PLANS),
    "operator.plan_price": ([{"max": 5}, {"max": 7}], PLANS),
    "operator.plan_price.min": ([1, 70], PLANS),
    "operator.plan_price.max": ([1, 5], PLANS),
    "operator.plan_price.step": ([1, 7], PLANS),
    "operator.by": (
        ["county", "other"],
        SITES | PLANS | {"market.range": None, "users.attributes": ["county", "other"]},
    ),
    "operator.prior": ([[1, 1, 1], [9, 1, 0]], {"operator.policy": "learn"}),
    "turnover": ([None, {"leave": 0.5}], {}),
    "turnover.leave": ([0, 0.5], {}),
    "turnover.arrive": ([0, 5], {}),
    "turnover.shares": ([[1, 0, 0], [0, 0, 1]], {"turnover.arrive": 5}),
    "events": ([None, EVENT], {}),
}
NAMES = {"users.names": [[["a", 1, 1]], [["b", 1, 1]]], "users.columns.name": ["w", "type2"]}


@pytest.fixture(autouse=True)
def lists(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sites.csv").write_text(
        "type,near,far,flat,flat2,county,other,few,many\n1,0,0,1,1,A,A,none,2-9\n2,1,30,1,1,B,A,2-3,2-9\n3,2,60,1,1,B,B,4,1-7\n"
    )
    (tmp_path / "sum.csv").write_text("type\n1\n2\n4\n7\n")
    with pd.ExcelWriter("book.xlsx") as book:
        for name, row in (("a", "1,2,3,4,5"), ("b", "9,8,3,6,5")):
            (tmp_path / f"{name}.csv").write_text(f"type,w,valuation,snr_db,type2\n{row}\n")
            pd.read_csv(f"{name}.csv").to_excel(book, sheet_name=name, index=False)


def scenario(changes):
    data = {key: value for key, value in (BASE | changes).items() if value is not None}
    return tv.Scenario({"users.columns.type": "type"} | data if "users.file" in data else data)


def test_the_cases_cover_every_key():
    for_own_code = {"params", "users.attributes", "users.served_mhz"}  # tested in files of their own
    left = set(KEYS) - CASES.keys() - NAMES.keys() - for_own_code
    assert left == {"name", "currency", "seed", "users", "events.episode", "events.set"}


@pytest.mark.parametrize("key", CASES)
def test_a_key_can_be_swept_and_has_an_effect(key):
    values, changes = CASES[key]
    result = tv.batch(scenario(changes), 2, sweep={key: values}, paired=True)
    one, other = (rows.iloc[:, 1:].to_numpy().tolist() for _, rows in result.runs.groupby(key, sort=False))
    assert one != other
    assert len(result.failures) == 0
    assert key.rpartition(".")[2] in str(result)


def written(changes, key, value):
    """The keys of a scenario that is written with this value from the start."""
    data = BASE | changes
    if "users.file" in data:
        data = {"users.columns.type": "type"} | data
    data = {
        f"{name}.{inner}" if inner else name: each
        for name, given in data.items()
        for inner, each in (
            given.items() if given and name in ("operator.opening", "operator.prices") else [("", given)]
        )
    }
    if key == "users.shares" and value:
        data |= {"users.counts": None, "users.total": 10}
    if value is None or key == "operator.prices":
        data = {name: each for name, each in data.items() if not name.startswith(f"{key}.")}
    is_section = key in SECTIONS and isinstance(value, dict)
    data |= {f"{key}.{name}": each for name, each in value.items()} if is_section else {key: value}
    return {name: each for name, each in data.items() if each is not None}


def or_the_error(make):
    """All that a scenario means, or the section for which it is refused."""
    try:
        return make().to_dict()
    except tv.InputError as error:
        return (error._key_and_problem or ["the list"])[0][0]


AN_EVENTS_LIST = {"events": [{"episode": 2, "set": {"users.file": "sites.csv", "users.total": 7}}]}
REAL = {"assume": None, "users.max_bandwidth": 6, "market.reservation_cost": None}


@pytest.mark.parametrize("key", CASES)
@pytest.mark.parametrize("more", [{}, REAL | {"assume": "real"}, REAL | AN_EVENTS_LIST], ids=["paper", "real", "event"])
def test_however_a_key_is_changed_the_scenario_is_one_that_is_written_so(key, more):
    values, changes = CASES[key]
    changes = changes | more
    if "events" in more and changes.get("users.file") != "sites.csv":
        changes = changes | {"events": [{"episode": 2, "set": {"market.query_cost": 0.001}}]}
    Path("scenario.json").write_text(json.dumps({"name": "scenario"} | written(changes, "seed", 0)))
    for value in (*values, None):
        expected = or_the_error(lambda value=value: tv.Scenario(written(changes, key, value)))
        flag = f"{key}={in_flow_style(value)}"
        if key != "users.file" or value:  # there, null is a file's name
            assert or_the_error(partial(load_with_flags, "scenario.json", (flag,), None)) == expected
        if isinstance(or_the_error(partial(tv.load_scenario, "scenario.json")), dict):
            base = tv.load_scenario("scenario.json")
            assert or_the_error(partial(base.replace, {key: value})) == expected
            swept = Experiment(base, OwnClasses(), axes={key: [value]}, needs_names=True)
            assert or_the_error(partial(swept.scenario_for, 0)) == expected


def in_force(regime):
    """What decides the market of an episode, but for who is there by chance."""
    listed = regime.given_counts, regime.places, regime.channels, regime.attributes, regime.turnover
    listed += regime.outside, regime.support, regime.activity, regime.plan_grid, regime.priced_groups
    return regime.pricing, regime.offer, regime.range, regime.order, *listed


@pytest.mark.parametrize("key", [key for key in CASES if key.startswith(_CHANGEABLE)])
@pytest.mark.parametrize("more", [{}, REAL | {"assume": "real"}], ids=["paper", "real"])
def test_from_an_event_on_the_market_is_one_that_is_written_so(key, more):
    (first, second), changes = CASES[key]
    changes = changes | more | {"operator.opening": None, "users.max_bandwidth": 60}
    if "users.behavior" in changes:
        changes["assume"] = "paper"
    events = {"events": [{"episode": 2, "set": {key: second}}]}
    changing = tv.Scenario(written(changes | events, key, first))
    expected = in_force(tv.Scenario(written(changes, key, second)).timeline.at(1))
    assert in_force(changing.timeline.at(2)) == expected
    assert in_force(tv.Scenario(changing.to_dict()).timeline.at(2)) == expected


@pytest.mark.parametrize("key", NAMES)
def test_names_can_be_swept_and_reach_the_users(key):
    base = scenario(LIST if "columns" in key else {})
    one, other = (set(tv.run(base.replace({key: value})).users["name"]) for value in NAMES[key])
    assert one != other
    assert len(tv.batch(base, 1, sweep={key: NAMES[key]}).summary) == 6


def test_the_lowest_fee_bounds_the_search_and_a_policys_offer():
    market = scenario({"operator.opening": None, "operator.fee": {"min": 200.5, "max": 300}})
    cheap = type("Cheap", (tv.Policy,), {"offer": lambda self, view: tv.Offer(6, 1)})
    assert tv.run(market, policy=cheap()).episodes["fee"][0] == 200.5
    assert tv.solve(market).grid.query("reserved > 0")["mu0"].max() == 0
    assert tv.solve(market.replace({"operator.fee.min": 100.5})).fee == 179.5


ZONED = SITES | {
    "users.columns.x": "far",
    "users.columns.y": "flat",
    "users.columns.zone": "county",
    "users.attributes": ["near"],
    "market.range": 40,
}


def with_its_folder(original):
    """A scenario, and the one that its results folder holds. Only the manifest is written, which saves a run."""
    Path("folder").mkdir()
    Path("folder/manifest.json").write_text(manifest_text("run", **as_stored(original)))
    return original, tv.load_scenario("folder")


def changed(source, change):
    """The scenario with this change, or None if it is refused."""
    try:
        return source.replace(change)
    except tv.InputError:
        return None


def outcome(source, change):
    """The tables of a run with this change."""
    result = tv.run(source.replace(change))
    # A folder keeps its coordinates even if the range is taken off.
    return result.episodes.to_csv(), result.users.drop(columns=["x", "y"], errors="ignore").to_csv()


@pytest.mark.parametrize("key", CASES)
@pytest.mark.parametrize("has_zones", [False, True])
def test_a_folder_takes_a_change_as_its_scenario_does_or_says_that_it_cannot(key, has_zones, caplog):
    values, changes = CASES[key]
    original, folder = with_its_folder(scenario(ZONED) if has_zones else scenario(changes).replace({key: values[0]}))
    for value in (*values, None):
        change = {key: value} | ({"users.max_bandwidth": 6} if key == "assume" else {})
        caplog.clear()
        ours = changed(folder, change)
        needs_the_list = key in ("market.range", "users.area", "market.support") or key.endswith(".by")
        says_so = (touches_device_keys(change) or needs_the_list) and (ours is None or "manifest.json" in caplog.text)
        # A folder has the list's contents in place of its name, so these are not the same when taken away.
        if value is None and key in ("assume", "users.file", "users.counts", "users.places"):
            continue
        if not says_so and ours != changed(original, change):  # they may differ in what no run uses
            assert outcome(folder, change) == outcome(original, change)


@pytest.mark.parametrize("distance", [None, 40])
def test_a_folders_zones_can_be_taken_off_and_are_not_lost_with_a_new_list(distance):
    original, folder = with_its_folder(scenario(ZONED | {"market.range": distance}))
    again = {key: value for key, value in ZONED.items() if key.startswith("users.")}
    off = {"users.columns.zone": None}
    assert outcome(folder, off) == outcome(original, off) != outcome(original, {})
    with pytest.raises(tv.InputError, match=r"users.file: would lose the zones.* Also set users.columns.zone"):
        folder.replace({key: value for key, value in again.items() if key != "users.columns.zone"})
    assert outcome(folder, again) == outcome(original, {})
    assert outcome(folder, again | off) == outcome(original, off)


def test_a_folder_warns_that_it_lacks_the_coordinates_and_the_columns_of_its_list(caplog):
    original, folder = with_its_folder(scenario(ZONED | {"market.range": None, "users.columns.zone": None}))
    for change, warning in (
        ({"market.range": 5, "users.area": 10}, "holds no coordinates of a device list"),
        ({"users.file": "sites.csv"}, "does not hold users.columns"),
    ):
        original.replace(change)
        assert warning not in caplog.text
        folder.replace(change)
        assert warning in caplog.text
