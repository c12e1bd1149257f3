"""Values from Python."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tvws_abm as tv

COST = "market.reservation_cost"


class Answers(tv.Policy):
    def __init__(self, answer):
        self.answer = answer

    def offer(self, view):
        return self.answer(view)


@pytest.mark.parametrize("width", [1.4, 0.2, 1.7, 0.07])
def test_a_policy_gets_the_channels_that_it_asks_for(width):
    market = {"episodes": 9, "market": {"bandwidth": 20, "channel_width": width}, "users": {"counts": [5, 5]}}
    policy = Answers(lambda view: tv.Offer(view.episode * view.channel_width, 5))
    assert tv.run(market, policy=policy).episodes["reserved"].tolist() == [round(n * width, 2) for n in range(1, 10)]


def test_a_computed_float_means_its_first_15_digits():
    computed = {COST: np.arange(1, -0.01, -0.1), "users.total": np.geomspace(8, 64, 4)[1:3]}
    typed = {COST: [n / 10 for n in range(10, -1, -1)], "users.total": [16, 32]}
    pd.testing.assert_frame_equal(*(tv.batch("convergence", 1, sweep=sweep).runs for sweep in (computed, typed)))
    narrow = tv.load_scenario("distr4").replace({"market.channel_width": np.float32(0.2)})
    assert tv.solve(narrow, 3 * 0.2, np.array(5.0)).reserved == 0.6
    with pytest.raises(tv.InputError, match="below the limit"):
        narrow.replace({COST: 1e-20})


def test_a_file_keeps_all_its_digits(tmp_path):
    (tmp_path / "market.yaml").write_text("users: {types: [0.30000000000000004], counts: [1]}")
    stored = tv.run(tv.load_scenario(tmp_path / "market.yaml").replace({"episodes": 1})).save(tmp_path / "out")
    assert tv.load_scenario(stored).spec.users.types == [0.1 * 3]


TABLE = pd.DataFrame({"theta": [1, 4, 9], "n": [1, 3, 2]}, index=[7, 2, 5])


@pytest.mark.parametrize(
    "users",
    [
        {"types": [1, 4, 9], "counts": pd.Series([1, 4, 4, 4, 9, 9]).value_counts()},
        {"types": [9, 1, 4], "counts": {4: 3, 9.0: 2, 1: 1}},
        {"types": TABLE["theta"], "counts": TABLE["n"].sort_values()},
        {"types": TABLE["theta"].to_numpy(), "counts": TABLE["n"].reset_index(drop=True)},
        {"types": {1: 1, 4: 3, 9: 2}.keys(), "counts": (n for n in (1, 3, 2))},
    ],
)
def test_labeled_values_are_matched_by_type(users):
    regime = tv.Scenario({"users": users}).timeline.at(1)
    assert regime.pricing.market.types == (1, 4, 9)
    assert regime.counts(0) == (1, 3, 2)


def test_labels_also_count_in_changes_events_and_offers():
    changes = {
        "users.counts": {3: 20, 2: 10, 1: 30},
        "events": [{"episode": 2, "set": {"users.counts": {2: 60, 3: 0, 1: 0}}}],
    }
    scenario = tv.Scenario({"episodes": 2, "users": {"counts": [1, 1, 1]}}).replace(changes)
    types = tv.run(scenario, policy=Answers(lambda view: view.best_offer({3: 1, 1: 2, 2: 3}))).types
    assert types["users"].tolist() == [30, 10, 20, 0, 60, 0]
    assert types["believed"].tolist() == [20, 30, 10] * 2
    assert scenario.replace(pd.Series({COST: 1})).spec.market.reservation_cost == 1


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: tv.Scenario({"users": {"counts": {1: 5, 4: 3}}}), "users.counts: has no value for type 2"),
        (lambda: tv.Scenario({"users": {"types": [1, 4, 9], "counts": TABLE["n"]}}), "Label it with exactly the types"),
        (lambda: tv.Scenario({"users": {"counts": pd.Series([1, 2], [1, 1])}}), "has a label twice"),
        (lambda: tv.Scenario({"users": {"counts": TABLE}}), "cannot be a whole table"),
        (lambda: tv.Scenario({"users": {"counts": {1, 2}}}), "must be a list"),
        (lambda: tv.Scenario({"users": {"counts": np.ones((2, 2))}}), "must be a number, not a list"),
        (lambda: tv.Scenario({"users": {"counts": b"ab"}}), "must be a list"),
        (lambda: tv.Scenario({"users": {"counts": [pd.NA]}}), "must be a number"),
        (lambda: tv.Scenario({"users": {"total": 1, "names": [0] * 2_000_001}}), "limit of 2,000,000"),
        (lambda: tv.load_scenario(None), "must be a set of keys|users: is required"),
        (lambda: tv.load_scenario("distr4").replace([1]), "needs a dict"),
        (lambda: tv.batch("distr4", 1, sweep=pd.DataFrame({COST: [1, 2]})), "sweep: must be a dict"),
        (lambda: tv.batch("distr4", 1, sweep=[{COST: 1}]), "sweep: must be a dict"),
        (lambda: tv.batch("distr4", 1, sweep={COST: np.array(3.0)}), "needs a list"),
        (lambda: tv.batch("distr4", [1]), "runs: must be a number"),
        (lambda: tv.batch("distr4", 1, out=3), "out: must be a path"),
        (lambda: tv.read_results(None), "folder: must be a path"),
        (lambda: tv.run("distr4", seed=1.5), "seed: must be a whole number"),
        (lambda: tv.run("distr4", progress="yes"), "progress: must be"),
        (lambda: tv.run("distr4", policy=Answers(lambda view: tv.Offer("6", None))), "prices must be finite"),
        (lambda: tv.run("distr4", policy=Answers(lambda view: view.best_offer(5))), "one for each type"),
        (lambda: tv.solve("distr4", [6], 1), "reserved: must be a number"),
    ],
)
def test_a_wrong_value_is_explained(attempt, message):
    with pytest.raises(tv.InputError, match=message):
        attempt()


@pytest.mark.parametrize("kind", [str, Path])
def test_one_rule_for_all_paths(tmp_path, monkeypatch, kind):
    (home := tmp_path / "home").mkdir()
    monkeypatch.chdir(tmp_path)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(home))
    for path in (Path("here.csv"), home / "there.csv"):
        path.write_text("type,count\n1,5\n2,3\n")
    for file in ("here.csv", "~/there.csv"):
        scenario = tv.load_scenario(kind("convergence")).replace({"users.file": kind(file), "users.total": None})
        assert scenario.spec.users.counts == [5, 3]
    tv.batch(scenario, 1, out=kind("~/out"))
    assert len(tv.read_results(kind("~/out"))["runs"]) == 1
    assert tv.load_scenario(kind("~/out")) == scenario
    assert not Path("~").exists()


DEVICES = pd.DataFrame({"name": ["Hill", None], "type": np.float32([1.1, 4]), "count": [5, 3], "spare": [1, 2]})


@pytest.mark.parametrize("table", [DEVICES, DEVICES.set_index("type"), DEVICES.convert_dtypes()])
def test_a_dataframe_is_a_device_list_that_the_scenario_no_longer_needs(table):
    expected = tv.Scenario({"users": {"types": [1.1, 4], "counts": [5, 3], "names": [["Hill", 1.1, 5]]}})
    table = table.copy()
    scenario = tv.Scenario({"users": {"file": table}})
    table["spare"] = 7
    assert tv.Scenario(scenario.to_dict()) == expected
    assert expected == expected.replace({"users.file": table})
    assert scenario.replace({"users.columns.count": "spare"}).spec.users.counts == [1, 2]


def test_dataframes_in_events_and_sweeps(tmp_path):
    events = [{"episode": 2, "set": {"users.file": DEVICES}}]
    scenario = tv.Scenario({"episodes": 2, "users": {"counts": [2]}, "events": events})
    assert tv.run(tv.Scenario(scenario.to_dict())).episodes["users"].tolist() == [2, 8]
    for runs in (1, 2):  # equal tables go on in the same folder
        sweep = {"users.file": [DEVICES.copy(), DEVICES.assign(count=1)]}
        result = tv.batch(scenario.replace({"events": None, "episodes": 1}), runs, sweep=sweep, out=tmp_path / "out")
    assert result.runs["users"].tolist() == [8, 8, 2, 2]
