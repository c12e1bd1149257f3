import json
from fractions import Fraction as F

import numpy as np
import pytest

from tvws_abm import InputError, Scenario, load_scenario
from tvws_abm.files.yamltext import parse_yaml
from tvws_abm.scenario import shipped_scenarios

SAMPLE = """name: café
episodes: 10
information: complete
market:
  query_cost: 0.001
  bandwidth: 1200.5
users:
  types: [0.5, 1.5]
  counts: [1000, 2]
"""


@pytest.fixture
def load(tmp_path):
    def load_text(text):
        path = tmp_path / "market.yaml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_scenario(path)

    return load_text


@pytest.mark.parametrize(
    "variant",
    [
        *(
            SAMPLE.encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        SAMPLE.replace("\n", "\r\n"),
        SAMPLE.replace("\n", "\r"),
        SAMPLE.replace("\n", " \t\n\n"),
        SAMPLE.replace("  ", "\t"),
        SAMPLE.replace("  ", "\u00a0\u00a0"),
        SAMPLE.replace(": ", ":\t"),
        SAMPLE.replace(": ", ":\u00a0"),
        SAMPLE.upper().replace("CAFÉ", "café"),
        SAMPLE.replace("query_cost", '" Query Cost "').replace("users:", "Users  :"),
        SAMPLE.replace("0.001", "1e-3").replace("episodes: 10", "episodes: 010"),
        SAMPLE.replace("0.001", "'0.001'").replace("[1000, 2]", '["1000", " 2 "]'),
        SAMPLE.replace("0.001", "0,001").replace("1200.5", "1.200,5").replace("[0.5, 1.5]", "[0,5; 1,5]"),
        SAMPLE.replace("1200.5", "1,200.5").replace("[1000, 2]", "[1_000, 2.0]"),
        SAMPLE.replace("[1000, 2]", "\n    - 1 000\n    - 2"),
        SAMPLE.replace("bandwidth: 1200.5", "<<: &wide {bandwidth: 1200.5, query_cost: 9}"),
        SAMPLE.replace("market:\n  query_cost", "market.query_cost").replace("  bandwidth", "Market.Bandwidth"),
        SAMPLE.replace("1200.5", "1200.5 MHz").replace("2]", "2]\t# two types"),
        f"# Title\n---\n{SAMPLE}operator:\n---\n\x1a",
    ],
)
def test_a_scenario_reads_the_same_however_it_was_saved(load, variant):
    scenario = load(variant).to_dict()
    assert scenario == load(SAMPLE).to_dict()
    assert scenario["name"] == "café"
    assert scenario["episodes"] == 10
    assert scenario["users"]["counts"] == [1000, 2]


def test_json_works_too(load):
    data = load(SAMPLE).replace({"name": "📡"}).to_dict()
    assert load(json.dumps(data, indent="\t")) == load(json.dumps(data, separators=",:"))
    assert load(json.dumps(data, indent="\t")) == Scenario(data)


def test_valid_json_is_never_ambiguous(load):
    assert load('{"users": {"counts": [10,20, 30,\t1.000]}}').spec.users.counts == [10, 20, 30, 1]


def test_what_might_be_thousands_in_a_list_gets_a_note(load, caplog):
    assert load("users: {counts: [1,200]}").spec.users.counts == [1, 200]
    assert "line 1: users.counts: [1,200] is read as 2 numbers" in caplog.text


def test_shares_as_percentages_and_events_indented_with_tabs(load):
    spec = load(
        "users:\n\ttotal: 9\n\tshares: [20%, 0.8]\nevents:\n\t- episode: 2\n\t  set: {turnover.leave: 7 %}"
    ).spec
    assert spec.users.shares == [0.2, 0.8]
    assert spec.events[0].set == {"turnover.leave": 0.07}


@pytest.mark.slow
def test_a_long_file_reads_as_a_short_one_does(load):
    types = range(1, 2501)
    data = {"users": {"types": list(types), "total": 7000, "rule": {"logit": 1}, "names": [["é", n, 1] for n in types]}}
    data["events"] = [{"episode": 2, "set": {"users.shares": list(types), "market": {"periods": 3}}}]
    assert load(Scenario(data).to_yaml()) == load(json.dumps(data | {"name": "scenario"}))
    assert load(Scenario(data).to_yaml()) == Scenario(data)


def test_a_long_file_may_have_a_windows_path_in_braces(load):
    text = "# padding\n" * 4000 + "users: {total: 1}\nparams: {log: D:/logs/a.csv}"
    assert load(text).spec.params == {"log": "D:/logs/a.csv"}


@pytest.mark.parametrize("entry", ["1", "a b"])
def test_a_list_may_have_as_many_entries_as_the_limit(monkeypatch, entry):
    monkeypatch.setattr("tvws_abm.limits.TYPES", 3)
    assert len(parse_yaml(f"a: [{f'{entry}, ' * 3}]\nb: [1, 2]", "text")[0]["a"]) == 3
    with pytest.raises(InputError, match="text, line 1: has more entries than the limit of 3"):
        parse_yaml(f"a: [{f'{entry}, ' * 4}]", "text")


@pytest.mark.parametrize("name", ["007", "no", "1e3", "2024-01-01"])
def test_a_name_stays_as_typed(load, name):
    assert load(f"name: {name}\nusers: {{total: 1}}").name == name


USERS = "users:\n  counts: [1, 2]\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (USERS + "market:\n  bandwith: 3", r"line 4: market.bandwith: is not a known key. Did you mean bandwidth\?"),
        (USERS + "query_cost: 3", r"line 3: query_cost: .* Did you mean market.query_cost\?"),
        (USERS + "market.periods: 0", "line 3: market.periods: must be a whole number"),
        (USERS + "market.periods: 3\nmarket: {periods: 4}", "market.periods: is given twice"),
        (USERS + "market.period: 3", r"line 3: market.period: is not a known key. Did you mean periods\?"),
        (USERS + "market: {bandwidth: 60 GHz}", "must be a finite number, not '60 GHz'"),
        (USERS + "market: {query_cost: 5%}", "must be a finite number"),
        (USERS + "  valuation: 2", "line 3: users.valuation: is about a device list"),
        ("users:\n  counts: [30 200]", "line 2: users.counts: '.30 200.' is ambiguous"),
        (USERS + "market:\n\tperiods: 3", "line 4: .*indent with spaces"),
        ("user: {total: 3}", r"line 1: user: .* Did you mean users\?"),
        (USERS + "information: compleet", r"line 3: information: must be incomplete or complete.* mean complete\?"),
        (USERS + "seed: 1\nSeed: 2", r"line 4: seed: is given twice \(also on line 3\)"),
        (USERS + "seed: 1\n---\nseed: 2", "line 5: a second document"),
        (USERS + "episodes:", "line 3: episodes: must be a number, not nothing"),
        (USERS + "episodes: true", "must be a finite number, not 'true'"),
        (USERS + "market: {bandwidth: .inf}", "market.bandwidth: must be a finite number"),
        (USERS + "market: {bandwidth: NaN}", "market.bandwidth: must be a finite number"),
        (USERS + "market: {bandwidth: 1e999}", "market.bandwidth: must be at most"),
        (USERS + "market: {bandwidth: 0}", "must be above 0"),
        (USERS + "market: {query_cost: 0,5}", "write 1.5 or 1500"),
        (USERS + "market:\n  bandwidth: 1,500", "line 4: market.bandwidth: '1,500' is ambiguous"),
        (USERS + "market: 5", r"market: must be a set of keys \(bandwidth, "),
        (USERS + "  total: 1.000", "users.total: '1.000' is ambiguous"),
        (USERS + "  types: [0,5, 1,5]", "line 3: users.types: is ambiguous"),
        (USERS + "  types: [1, 2, 3]", "line 2: users.counts: has 2 entries, but there are 3 types"),
        (USERS + "  types: [2, 2.0]", r"users.types \(entry 2\): repeats the type 2"),
        (USERS + "  shares: uniform", "line 3: users.shares: contradicts users.counts"),
        (USERS + "  file: devices.csv", "users.counts: contradicts users.file"),
        (USERS + "  register_share: 1.5", "must be at most 1"),
        (
            "users:\n  counts:\n    - 1\n    - -2",
            r"line 4: users.counts \(entry 2\): must be a whole number of at least 0",
        ),
        ("users: {counts: [1.5]}", "must be a whole number"),
        ("users: {counts: [0, 0]}", "at least one user"),
        ("users: {types: 3}", "needs `counts`, or `total`"),
        ("users: {file: nowhere.csv}", "users.file: there is no file"),
        ("seed: 3", "users: is required"),
        (USERS + "operator: {opening: {reserved: 31, fee: 1}}", "whole channels of 6 MHz, such as 30"),
        (USERS + "operator: {opening: {reserved: 66, fee: 1}}", "more than market.bandwidth"),
        (USERS + "operator: {opening: {reserved: 6}}", "operator.opening.fee: is required"),
        (USERS + "operator: {fee: {min: 9, max: 1}}", "operator.fee.min: is above the highest fee"),
        (USERS + "information: complete\noperator: {policy: learn}", "line 4: operator.policy: learn contradicts"),
        (
            USERS + "events:\n- episode: 9\n  set:\n    market.bandwidth: -1",
            r"line 6: events \(entry 1\).set.market.band",
        ),
        (USERS + "events: [{episode: 2, set: {seed: 1}}]", "cannot change during a run"),
        (USERS + "events: [{episode: 2, set: {market.bandwith: 1}}]", r"Did you mean bandwidth\?"),
        (USERS + "events: [{episode: 2, set: {users.types: 3}}]", "has 2 entries, but there are 3 types"),
        (USERS + "name: !!python/object/apply:os.getcwd []", "is not allowed"),
        ("My market\n" + USERS, "line 2: is not valid YAML.*a title or comment needs '#'"),
        ("users: &a [*a]", "limit of 20 levels"),
        ("users: *a", "line 1: .*undefined alias 'a'"),
        ("users: " + "[" * 21 + "]" * 21, "line 1: .*limit of 20 levels"),
        (USERS + "  types: &both [0,5, 1,5]", "line 3: users.types: is ambiguous"),
        (
            "a0: &a0 x\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}, *a{n}, *a{n}]\n" for n in range(15)),
            "aliases expanded, it passes the limit of 5 MB",
        ),
        ("- 1\n- 2", "must be a set of keys"),
        ("# nothing", "has no keys"),
        (" \n", "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "is binary"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_an_error_names_the_file_the_line_the_key_and_the_cause(load, text, message):
    with pytest.raises(InputError, match=message) as error:
        load(text)
    assert "market.yaml" in str(error.value)


def test_a_folder_and_a_missing_file(tmp_path):
    with pytest.raises(InputError, match="is a folder"):
        load_scenario(tmp_path)
    with pytest.raises(InputError, match=r"no such file or shipped scenario. Did you mean crowded\?"):
        load_scenario("crowdd")


def test_lists_follow_the_order_of_the_types():
    users = {"types": [3, 1, 2], "counts": [30, 10, 20], "behavior": "fixed", "register_share": [0.3, 0.1, 0.2]}
    scenario = Scenario({"users": users, "operator": {"prior": [3, 1, 2]}, "turnover": {"shares": [3, 1, 2]}})
    regime = scenario.timeline.at(1)
    assert regime.pricing.market.types == (1, 2, 3)
    assert regime.counts(0) == (10, 20, 30)
    assert regime.turnover.shares == (1, 2, 3)
    assert regime.pricing.market.register_shares == (F("0.1"), F("0.2"), F("0.3"))
    assert scenario.timeline.prior == {1: 1, 2: 2, 3: 3}


@pytest.mark.parametrize(
    ("users", "counts"),
    [
        ({"total": 20}, (2,) * 10),
        ({"total": 9, "types": 3}, (3, 3, 3)),
        ({"total": 8, "shares": [0.25, 0.75]}, (2, 6)),
        ({"total": 30, "counts": np.array([1, 2])}, (10, 20)),
    ],
)
def test_ways_to_give_the_users(users, counts):
    assert Scenario({"users": users}).timeline.at(1).counts(0) == counts


def test_random_shares_follow_the_seed():
    regime = Scenario({"users": {"total": 100, "shares": "random"}}).timeline.at(1)
    assert regime.counts(1) == regime.counts(1)
    assert regime.counts(1) != regime.counts(2)
    assert sum(regime.counts(2)) == 100


@pytest.mark.parametrize(("top", "step"), [(10, 1), (1, F("0.1")), (16.7, 10), (0.01, F("0.001"))])
def test_the_default_fee_step_is_the_largest_power_of_ten_with_100_steps(top, step):
    grid = Scenario({"users": {"types": [top], "counts": [1]}}).timeline.at(1).pricing.grid
    assert grid.fee_max == 60 * F(str(top))
    assert grid.fee_step == step


def test_replace_leaves_the_original_and_withdraws_contradicting_keys():
    scenario = load_scenario("distr4")
    changed = scenario.replace({"users.shares": "uniform", "operator.opening": None, "market": {"periods": 7}})
    assert changed.timeline.at(1).counts(0) == (10,) * 10
    assert changed.timeline.opening is None
    assert changed.to_dict()["market"] == scenario.to_dict()["market"] | {"periods": 7}
    assert scenario == load_scenario("distr4")
    assert scenario != changed


@pytest.mark.parametrize("name", shipped_scenarios())
def test_a_scenario_survives_a_trip_through_yaml(load, name):
    assert load(load_scenario(name).to_yaml()) == load_scenario(name)
