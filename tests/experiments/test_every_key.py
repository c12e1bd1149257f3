"""Each scenario key can be swept, changes what comes out, and can be changed in a results folder too."""

from pathlib import Path

import pandas as pd
import pytest

import tvws_abm as tv
from tvws_abm.files.manifest import manifest_text
from tvws_abm.scenario.changes import affects_reading
from tvws_abm.scenario.schema import KEYS

BASE = {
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
GLOBE = {"users.columns.latitude": "flat", "users.columns.longitude": "flat2"}


def places(xs):
    return [["type", "count", "x", "y"], *([theta, 1, x, 0] for theta, x in enumerate(xs, 1))]


# Two values, and what else the scenario needs for them to matter.
CASES = {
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
    "users.area": ([10, 100], {"market.range": 20, "users.area": 1}),
    "users.places": ([places([0, 1, 2]), places([0, 1, 9])], {"market.range": 5, "users.area": 1}),
    "users.columns.x": (["near", "far"], SITES | {"users.columns.x": "far", "users.columns.y": "flat"}),
    "users.columns.y": (["near", "far"], SITES | {"users.columns.x": "flat", "users.columns.y": "far"}),
    "users.columns.latitude": (["flat", "far"], SITES | GLOBE),
    "users.columns.longitude": (["flat2", "far"], SITES | GLOBE),
    "users.columns.zone": (["flat", "far"], SITES | {"market.range": None}),
    "users.columns.free_mhz": (["flat", "far"], SITES | {"market.range": None}),
    "users.columns.free_channels": (["few", "many"], SITES | {"market.range": None}),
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
    "users.max_bandwidth": ([None, 2], {}),
    "users.rule": (["best_response", {"logit": 1, "farsighted": 1}], {"users.max_rounds": 3}),
    "users.min_gain": ([0, 50], {}),
    "users.noise": ([0.1, 50], {"users.rule": "logit", "users.max_rounds": 3}),
    "users.max_rounds": ([1, 2], {"users.rule": "logit"}),
    "users.demand": ([1, 1.5], {}),
    "users.type_error": ([0, 0.3], {}),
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
    Path("folder/manifest.json").write_text(manifest_text("run", scenario=original.to_dict()))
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
    for change in ({key: value} for value in (*values, None)):
        caplog.clear()
        ours = changed(folder, change)
        says_so = (affects_reading(key) or key == "operator.prices.by") and (
            ours is None or "manifest.json" in caplog.text
        )
        if not says_so and ours != changed(original, change):  # they may differ in what no run uses
            assert outcome(folder, change) == outcome(original, change)


@pytest.mark.parametrize("distance", [None, 40])
def test_a_folders_zones_can_be_taken_off_and_are_not_lost_with_a_new_list(distance):
    original, folder = with_its_folder(scenario(ZONED | {"market.range": distance}))
    off = {"users.columns.zone": None}
    assert outcome(folder, off) == outcome(original, off) != outcome(original, {})
    with pytest.raises(tv.InputError, match=r"users.file: would lose the zones.* Also set users.columns.zone"):
        folder.replace({"users.file": "sites.csv"})
    again = {key: value for key, value in ZONED.items() if key.startswith("users.")}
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
