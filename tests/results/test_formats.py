"""Stored folders of every format open, repeat and go on. They are never regenerated."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tvws_abm as tv
from tests.processes import contents
from tests.snapshots.studies import DESIGN, OWN, REGIONS, SHARING, VARY, Dice, Tiered
from tvws_abm.studies.batch.store import Store

HERE = Path(__file__).parent
FORMAT1 = HERE / "format1"
SWEEPS = {
    "batch": {"users.total": [10, 20]},
    "float-batch": {"market.reservation_cost": [0.1 * 3, 0.1 + 0.7], "users.order": ["random"]},
}


class Fussy(tv.Policy):
    def offer(self, view):
        if view.episode == 2 and view.users % 3 == 0:
            raise ValueError("no, thanks")
        return tv.Offer(12, 9)


def go_on(stored, folder, runs):
    if not folder.exists():
        shutil.copytree(stored, folder)
    policy = Fussy() if stored.name == "policy-batch" else None
    return tv.batch(stored, runs, sweep=SWEEPS.get(stored.name), policy=policy, out=folder)


def stored(pattern):
    return pytest.mark.parametrize(
        "folder", sorted(HERE.glob(f"format*/{pattern}")), ids=lambda path: "/".join(path.parts[-2:])
    )


@stored("*")
def test_a_folder_opens_whole(folder, caplog):
    before, results = contents(folder), tv.read_results(folder)
    for path in folder.glob("*.csv"):
        raw = pd.read_csv(path)
        assert results[path.stem].shape[0] == len(raw)
        assert [name for name in results[path.stem] if name in raw] == list(raw.columns)
    assert contents(folder) == before
    assert caplog.text == ""


@stored("*run")
def test_a_run_repeats_and_has_the_fields_added_since(folder):
    results, again = tv.read_results(folder), tv.run(folder)
    for name in ("episodes", "slots", "users", "types"):
        expected = getattr(again, name)
        if name == "episodes" and folder.parent == FORMAT1:  # format 1 did not say by how much `nash` was false
            expected = expected.assign(max_gain=expected["max_gain"].where(expected["nash"]))
        if name == "users":
            expected = expected.assign(received_mhz=np.nan)
        pd.testing.assert_frame_equal(results[name], expected, check_dtype=False)


@stored("solve")
def test_a_solution_repeats(folder):
    pd.testing.assert_frame_equal(tv.read_results(folder)["grid"], tv.solve(folder).grid)


@stored("*batch")
def test_a_batch_goes_on_with_its_rows_and_seeds(folder, tmp_path):
    before, result = tv.read_results(folder)["runs"], go_on(folder, tmp_path / "out", 10)
    kept = result.runs[result.runs["seed"].isin(before["seed"])].reset_index(drop=True)
    pd.testing.assert_frame_equal(kept, before)
    assert result.runs["run"].nunique() + len(result.failures) == 10
    assert (result.runs["seed"] - result.runs["run"]).nunique() == (before["seed"] - before["run"]).nunique()
    manifest = tv.read_results(tmp_path / "out")["manifest"]
    assert manifest["format_version"] == 6
    assert manifest["checksums"] == "runs.crc"
    assert manifest["versions"] == tv.read_results(folder)["manifest"]["versions"]
    assert len(go_on(folder, tmp_path / "out", 11).runs) >= len(result.runs)


@stored("*batch")
def test_a_batch_goes_on_and_keeps_notes_and_a_figure_that_it_cannot_know(folder, tmp_path):
    shutil.copytree(folder, out := tmp_path / "out")
    mine = {"summary.png": b"drawn over", "summary.csv": (out / "summary.csv").read_bytes() + b"my note"}
    for name, data in mine.items():
        (out / name).write_bytes(data)
    go_on(folder, out, 10)
    assert {name: contents(out)[name.replace(".", ".kept-1.")] for name in mine} == mine


STUDIES = {
    "own-classes": lambda folder, more: tv.batch(folder, 2 + more, out=folder, **OWN),
    "paired-design": lambda folder, more: tv.batch(folder, 2 + more, design=DESIGN, paired=True, out=folder),
    "sensitivity": lambda folder, more: tv.sensitivity(folder, VARY, samples=4, out=folder),
}


@pytest.mark.parametrize("study", STUDIES)
def test_a_study_goes_on_with_its_rows(study, tmp_path):
    shutil.copytree(HERE / "format2" / study, folder := tmp_path / "out")
    before, runs = tv.read_results(folder)["runs"], STUDIES[study](folder, 1).runs
    pd.testing.assert_frame_equal(runs[runs["run"] <= 2].reset_index(drop=True), before)
    assert runs["run"].max() == (1 if study == "sensitivity" else 3)


def test_a_run_with_attributes_and_a_reporter_repeats():
    folder = HERE / "format3/attributes"
    results, again = tv.read_results(folder), tv.run(folder, **REGIONS)
    for name in ("episodes", "slots", "types"):
        pd.testing.assert_frame_equal(results[name], getattr(again, name))
    pd.testing.assert_frame_equal(results["users"], again.users.assign(received_mhz=np.nan))
    assert set(results["users"]["code"]) == {"007", "=1+1", "NA"}


def test_a_batch_with_params_and_a_reporter_goes_on(tmp_path):
    shutil.copytree(HERE / "format3/params", folder := tmp_path / "out")
    before = tv.read_results(folder)["runs"]
    runs = tv.batch(folder, 3, sweep={"params.bonus": [0, 2.5]}, paired=True, out=folder, **REGIONS).runs
    pd.testing.assert_frame_equal(runs[runs["run"] <= 2].reset_index(drop=True), before)
    assert len(runs) == 1.5 * len(before)


def test_a_batch_that_swept_whole_sections_goes_on_and_a_new_one_has_its_seeds(tmp_path):
    shutil.copytree(HERE / "format5/sections", folder := tmp_path / "out")
    before = tv.read_results(folder)["runs"]
    sweep = {"market": [{"bandwidth": 48}, {"bandwidth": 54}]}
    for out in (folder, None):
        runs = tv.batch("crowded", 3, sweep=sweep, out=out).runs
        pd.testing.assert_frame_equal(runs[runs["run"] <= 2].reset_index(drop=True), before)


def test_a_tuning_repeats_in_the_same_markets_with_an_offer_as_good():
    folder = HERE / "format3/tune"
    results, again = tv.read_results(folder), tv.tune(folder, vary={"users.demand": (0.9, 1.1)}, runs=6, workers=1)
    stored, now = (runs.query("offer == 'paper'") for runs in (results["runs"], again.runs))
    pd.testing.assert_frame_equal(now, stored, check_dtype=False)
    old, new = (
        tv.batch(tv.load_scenario(folder).replace({"operator.prices": prices}), 200).runs["operator_utility"].mean()
        for prices in (results["manifest"]["prices"], again.prices)
    )
    assert new >= 0.99 * old


def assert_repeats(folder, **own):
    """Only the paper's forecast for another market is not given again."""
    results, again = tv.read_results(folder), tv.run(folder, **own)
    if again.scenario.spec.operator.policy != "simulate":
        assert results["episodes"]["forecast_utility"].notna().all()
        results["episodes"]["forecast_utility"] = np.nan
    for table in ("episodes", "slots", "types", "users"):
        pd.testing.assert_frame_equal(getattr(again, table)[results[table].columns], results[table])


def test_a_run_with_places_and_zones_repeats():
    assert_repeats(HERE / "format4/mechanism", mechanism=Tiered())


def test_a_run_of_simulate_repeats_with_offers_as_good():
    folder = HERE / "format4/simulate"
    stored, again = tv.read_results(folder)["episodes"], tv.run(folder).episodes
    assert again["users"].tolist() == stored["users"].tolist()
    assert again["operator_utility"].tolist() == pytest.approx(stored["operator_utility"].tolist(), rel=0.01)


STUDIES_WITH_PLACES = {
    "places": lambda folder: tv.batch(folder, 3, sweep=SHARING, paired=True, out=folder),
    "sensitivity": lambda folder: tv.sensitivity(folder, {"market.range": (2, 12)}, samples=4, out=folder),
}


@pytest.mark.parametrize("study", STUDIES_WITH_PLACES)
def test_a_study_with_places_goes_on_with_its_rows(study, tmp_path):
    shutil.copytree(HERE / "format4" / study, folder := tmp_path / "out")
    before, runs = tv.read_results(folder)["runs"], STUDIES_WITH_PLACES[study](folder).runs
    pd.testing.assert_frame_equal(runs[runs["run"] <= 2].reset_index(drop=True), before)
    assert runs["run"].max() == (1 if study == "sensitivity" else 3)


def test_the_rows_of_a_tuning_with_a_requirement_replay():
    results = tv.read_results(folder := HERE / "format4/tune")
    posted = tv.load_scenario(folder).replace({"operator.prices": results["manifest"]["prices"]})
    for row in results["runs"].query("offer == 'tuned'").itertuples():
        assert tv.run(posted, seed=row.seed).episodes["welfare"][0] == row.welfare
    assert results["requirements"]["holds"][0]


def test_a_stored_folder_refuses_other_code(tmp_path):
    shutil.copytree(HERE / "format2/own-classes", folder := tmp_path / "out")
    other = type("Dice", (Dice,), {"offer": lambda self, view: tv.Offer(6, 1)})
    with pytest.raises(tv.InputError, match="other code or parameters"):
        tv.batch(folder, 3, out=folder, **OWN | {"policy": other()})


def test_a_migrated_batch_is_what_a_new_one_would_be(tmp_path):
    go_on(FORMAT1 / "batch", tmp_path / "old", 3)
    tv.batch(FORMAT1 / "batch", 3, sweep=SWEEPS["batch"], out=tmp_path / "new")
    old, new = (contents(tmp_path / name) | {"manifest.json": None} for name in ("old", "new"))
    # Format 1 has no checksums that would show these tables to be unchanged.
    kept = {f"{name}.kept-1.csv": (FORMAT1 / f"batch/{name}.csv").read_bytes() for name in ("summary", "mu0")}
    assert old == new | kept


@pytest.mark.parametrize("writes", range(1, 6))
def test_a_kill_during_the_migration_loses_nothing(tmp_path, monkeypatch, writes):
    replace, done = Store._replace, []

    def replace_and_die(store, *arguments):
        if len(done) < writes:
            done.append(replace(store, *arguments))
        if len(done) == writes:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Store, "_replace", replace_and_die)
        go_on(FORMAT1 / "batch", tmp_path / "out", 2)
    expected = tv.read_results(FORMAT1 / "batch")["runs"]
    pd.testing.assert_frame_equal(tv.read_results(tmp_path / "out")["runs"], expected)
    monkeypatch.setattr(Store, "append", None)  # no run may need storing again
    pd.testing.assert_frame_equal(go_on(FORMAT1 / "batch", tmp_path / "out", 2).runs, expected)


def test_a_format_1_row_of_the_wrong_kind_is_refused(tmp_path):
    shutil.copytree(FORMAT1 / "batch", folder := tmp_path / "out")
    (folder / "runs.csv").write_text((folder / "runs.csv").read_text().replace(",6,12,True", ",6.0,12,True"))
    with pytest.raises(tv.InputError, match="lines 2–3: is not as this batch wrote it"):
        go_on(FORMAT1 / "batch", folder, 3)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_manifest_that_another_tool_rewrote_is_still_one(tmp_path, encoding):
    manifest = json.loads((FORMAT1 / "run/manifest.json").read_text())
    (tmp_path / "COPY.JSON").write_text(json.dumps(dict(reversed(manifest.items()))), encoding=encoding)
    assert tv.load_scenario(tmp_path / "COPY.JSON") == tv.load_scenario(FORMAT1 / "run")


def test_a_run_with_free_channels_and_a_price_list_repeats():
    assert_repeats(HERE / "format5/terms")


def test_the_rows_of_a_tuned_price_list_replay():
    results = tv.read_results(folder := HERE / "format5/tune")
    posted = tv.load_scenario(folder).replace({"operator.prices": results["manifest"]["prices"]})
    for seed, rows in results["runs"].query("offer == 'tuned'").groupby("seed"):
        assert tv.run(posted, seed=seed).episodes["welfare"].tolist() == rows["welfare"].tolist()
    assert results["groups"]["value"].tolist() == ["city", "rural"]


@pytest.mark.parametrize("folder", sorted(HERE.glob("format[1-5]/*")), ids=lambda path: "/".join(path.parts[-2:]))
def test_a_folder_from_before_assume_keeps_the_papers_defaults(folder):
    stored = tv.read_results(folder)["manifest"]["scenario"]
    now = tv.load_scenario(folder).to_dict()
    assert now["assume"] == "paper"
    assert now["operator"]["policy"] == stored["operator"]["policy"]
    assert now["market"] == stored["market"] | {"fixed_cost": 0, "customer_cost": 0, "support": 0}
    assert now["users"]["spread"] == 0


def test_a_stored_param_that_would_now_be_refused_stays_text(tmp_path):
    manifest = json.loads((HERE / "format3/params/manifest.json").read_text())
    manifest["scenario"] |= {"params": {"country": "NO"}, "events": [{"episode": 2, "set": {"params.cut": "10%"}}]}
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    scenario = tv.load_scenario(tmp_path).replace({"episodes": 2})
    assert dict(scenario.timeline.at(2).params) == {"country": "NO", "cut": "10%"}


def test_a_batch_that_had_other_defaults_says_how_to_go_on(tmp_path):
    shutil.copytree(HERE / "format4/places", folder := tmp_path / "out")
    as_written_then = tv.load_scenario(folder).replace({"operator.policy": None})
    with pytest.raises(tv.InputError, match=r"operator\.policy differing.* give the folder as the scenario"):
        tv.batch(as_written_then, 3, sweep=SHARING, paired=True, out=folder)


def test_a_real_market_with_a_spread_repeats_and_goes_on(tmp_path):
    results, again = tv.read_results(HERE / "format6/real"), tv.run(HERE / "format6/real")
    for table in ("episodes", "slots", "types", "users"):
        pd.testing.assert_frame_equal(getattr(again, table)[results[table].columns], results[table])
    shutil.copytree(HERE / "format6/real-sweep", folder := tmp_path / "out")
    before = tv.read_results(folder)["runs"]
    runs = tv.batch(folder, 3, sweep={"market.range": [5, "unlimited"]}, out=folder).runs
    pd.testing.assert_frame_equal(runs[runs["run"] <= 2].reset_index(drop=True), before)


def test_an_earlier_summary_gets_the_share_of_each_ending(tmp_path):
    shutil.copytree(HERE / "format5/sections", folder := tmp_path / "out")
    pd.read_csv(folder / "summary.csv").assign(settled_share=0.75).to_csv(folder / "summary.csv", index=False)
    summary = tv.read_results(folder)["summary"]
    assert summary[["cycle_share", "cut_off_share", "herd_share"]].drop_duplicates().values.tolist() == [[0, 0.25, 0]]
    assert set(tv.batch("herd", 1).summary) <= set(summary)
