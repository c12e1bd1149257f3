import os
import pickle
import subprocess
import sys

import pandas as pd
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tvws_abm as tv
from tests.processes import ROOT, contents
from tvws_abm.simulation.own.classes import OwnClasses
from tvws_abm.studies.batch import dispatch, replay, runner
from tvws_abm.studies.batch.design import sweep_values
from tvws_abm.studies.batch.experiment import Experiment
from tvws_abm.studies.batch.workers import Chunk, run_fast

SWEEP = {"users.total": [20, 40], "users.order": ["cyclic", "random"]}


def crowded(runs, **options):
    return tv.batch("crowded", runs, **{"sweep": SWEEP} | options)


def test_seeds_differ_fit_a_spreadsheet_and_depend_only_on_a_runs_identity():
    runs = crowded(30).runs.query("episode == 1")
    assert runs["seed"].is_unique
    assert runs["seed"].max() < 10**11
    assert runs["slots"].nunique() > 20
    alone = crowded(2, sweep={"users.order": ["random"], "users.total": ["40"]}).runs.query("episode == 1")
    assert alone["seed"].tolist() == runs["seed"].tolist()[90:92]
    other = tv.batch(tv.load_scenario("crowded").replace({"seed": 1}), 30, sweep=SWEEP).runs
    assert not set(other["seed"]) & set(runs["seed"])


def test_engine_workers_and_chunk_size_make_no_difference(monkeypatch):
    expected = crowded(6, workers=1).runs
    pd.testing.assert_frame_equal(crowded(6, engine="mesa").runs, expected)
    pd.testing.assert_frame_equal(crowded(6, workers=2).runs, expected)
    monkeypatch.setattr(dispatch, "CHUNK_SECONDS", 0)
    pd.testing.assert_frame_equal(crowded(6).runs, expected)


def test_workers_start_only_for_a_batch_that_is_long_enough(monkeypatch):
    pools, real = [], runner.LocalPool
    monkeypatch.setattr("loky.cpu_count", lambda: 2)
    monkeypatch.setattr(runner, "LocalPool", lambda workers, own: pools.append(workers) or real(workers, own))
    small = crowded(3).runs
    assert not pools
    monkeypatch.setattr(dispatch, "TRIAL_SECONDS", 0)
    monkeypatch.setattr(dispatch, "WORTH_WORKERS_SECONDS", 0)
    pd.testing.assert_frame_equal(crowded(3).runs, small)
    assert pools == [2]
    assert not [child for child in psutil.Process().children() if "popen_loky" in " ".join(child.cmdline())]


def test_a_worker_of_the_fast_engine_loads_no_large_library():
    program = """
import sys, pickle
from tvws_abm.studies.batch import cluster
from tvws_abm.studies.batch import workers
print(workers.run_chunk(*pickle.load(sys.stdin.buffer)).errors, {"pandas", "scipy", "mesa"} & set(sys.modules))
"""
    experiment = Experiment(tv.load_scenario("crowded"), OwnClasses())
    experiment.check(lambda share: None)
    task = pickle.dumps((Chunk(experiment.combinations[0], experiment.scenario, [1]), OwnClasses()))
    done = subprocess.run([sys.executable, "-c", program], input=task, capture_output=True, cwd=ROOT)
    assert done.stdout.strip() == b"{} set()", done.stderr


def test_an_error_of_the_progress_function_stops_the_batch_and_is_no_failed_run(tmp_path):
    def cancel(share):
        if share:
            raise TimeoutError

    with pytest.raises(TimeoutError):
        crowded(1, out=tmp_path, progress=cancel)
    assert [len(tv.read_results(tmp_path)[name]) for name in ("runs", "failures")] == [0, 0]


class Counting(tv.Policy):
    offers = 0

    def offer(self, view):
        Counting.offers += 1
        return tv.Offer(30, 10)


def test_raising_runs_adds_only_the_new_ones(tmp_path):
    crowded(3, out=tmp_path / "raised", policy=Counting())
    Counting.offers = 0
    crowded(5, out=tmp_path / "raised", policy=Counting())
    new, replayed, episodes = 2 * 4, replay.REPLAYS + 1, 2
    assert Counting.offers == (new + replayed) * episodes
    crowded(5, out=tmp_path / "direct", policy=Counting())
    assert contents(tmp_path / "raised") == contents(tmp_path / "direct")


@pytest.mark.parametrize(
    "study",
    [
        lambda out: crowded(2, out=out),
        lambda out: tv.sensitivity("crowded", {"users.total": (5, 9)}, 2, out=out),
    ],
)
def test_a_change_to_the_package_is_found_without_code_of_ones_own(tmp_path, monkeypatch, study):
    study(tmp_path)
    before = contents(tmp_path)

    def changed(*arguments):
        return [row._replace(welfare=row.welfare + 1) for row in run_fast(*arguments)]

    monkeypatch.setattr("tvws_abm.studies.batch.workers.run_fast", changed)
    with pytest.raises(tv.InputError, match=r"run 1, with seed \d+, now gives other results"):
        study(tmp_path)
    assert contents(tmp_path) == before


class Fussy(tv.Policy):
    """Fails in some runs: by an exception, or by taking its process down."""

    def __init__(self, fatal=False):
        self.fatal = fatal

    def offer(self, view):
        if view.episode == 2 and view.users % 4 == 0:
            if self.fatal:
                os._exit(1)
            raise ValueError("=no,\nthanks")
        return tv.Offer(30, 10)


def fussy(runs, **options):
    scenario = tv.load_scenario("crowded").replace({"turnover.leave": 0.5, "users.total": 20})
    return tv.batch(scenario, runs, **{"policy": Fussy()} | options)


def test_a_failed_run_is_recorded_with_its_seed_and_the_rest_finish():
    result = fussy(20)
    assert 0 < len(result.failures) < 20
    assert sorted({*result.failures["run"], *result.runs["run"]}) == list(range(1, 21))
    assert set(result.summary["runs"]) == {20 - len(result.failures)}
    assert set(result.failures["error"]) == {r"ValueError: =no,\nthanks"}
    with pytest.raises(tv.RunError, match="in offer: ValueError") as error:
        tv.run(result.scenario.replace({"seed": result.failures["seed"][0]}), policy=Fussy())
    assert isinstance(error.value.__cause__, ValueError)


@pytest.mark.slow
def test_a_run_that_kills_its_worker_is_singled_out():
    lost, raised = fussy(6, policy=Fussy(fatal=True), workers=2, trace=True), fussy(6, trace=True)
    assert lost.failures["seed"].tolist() == raised.failures["seed"].tolist() != []
    assert set(lost.failures["error"]) == {"its worker died (EXIT(1))"}
    pd.testing.assert_frame_equal(lost.runs, raised.runs)
    pd.testing.assert_frame_equal(lost.trace, raised.trace)


@pytest.mark.slow
def test_a_run_that_killed_its_worker_is_not_tried_again_in_this_process(tmp_path, monkeypatch):
    home = os.getpid()

    class Deadly(tv.Policy):
        def offer(self, view):
            assert os.getpid() != home
            os._exit(1)

    monkeypatch.setattr("loky.cpu_count", lambda: 2)
    for workers in (2, None):
        result = fussy(1, policy=Deadly(), workers=workers, out=tmp_path)
        assert result.failures["error"].tolist() == ["its worker died (EXIT(1))"]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    fussy(8, out=folder, sweep={"users.shares": [[1] * 10, "random"]})
    return contents(folder)


@pytest.mark.slow
@settings(max_examples=25)
@given(share=st.floats(0, 1))
def test_a_file_cut_at_any_byte_is_completed(whole, tmp_path_factory, share):
    folder = tmp_path_factory.mktemp("cut")
    for name, data in whole.items():
        (folder / name).write_bytes(data[: int(share * len(data))] if name == "runs.csv" else data)
    fussy(8, out=folder, sweep={"users.shares": [[1] * 10, "random"]})
    assert contents(folder) == whole


def test_a_folder_that_holds_something_else_is_refused_and_left_whole(tmp_path):
    crowded(3, out=tmp_path)
    before = contents(tmp_path)
    for attempt, message in (
        (lambda: crowded(3, out=tmp_path, sweep={"users.total": [20]}), r"different experiment \(sweep"),
        (lambda: tv.batch("distr1", 3, out=tmp_path, sweep=SWEEP), "operator.opening.fee"),
        (lambda: crowded(3, out=tmp_path, policy=Counting()), r"\(policy"),
        (lambda: crowded(2, out=tmp_path), "already holds 3 runs"),
    ):
        with pytest.raises(tv.InputError, match=message):
            attempt()
        assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda lines: [*lines[:2], b"junk\n", *lines[2:]], "line 3"),
        (lambda lines: lines[:1] + lines[3:], "run 1 is missing"),
        (lambda lines: [*lines[:4], lines[4].replace(b",True,20,", b",True,21,"), *lines[5:]], "lines 4–5"),
        (lambda lines: [lines[0], lines[1].replace(b",True,20,", b",True,20.0,"), *lines[2:]], "lines 2–3"),
        (lambda lines: lines + lines[1:3], "run 1 twice"),
        (lambda lines: [*lines, b"checked by me"], "at its end"),
        (lambda lines: [*lines[:-1], lines[-1].strip() + b",my note"], "at its end"),
        (lambda lines: [line.replace(b",", b";") for line in lines], "line 1"),
    ],
)
def test_an_edited_file_is_refused_and_left_whole(tmp_path, edit, message):
    crowded(3, out=tmp_path)
    (tmp_path / "runs.csv").write_bytes(b"".join(edit((tmp_path / "runs.csv").read_bytes().splitlines(True))))
    before = contents(tmp_path)
    with pytest.raises(tv.InputError, match=message):
        crowded(3, out=tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("saved", [lambda text: text.replace("\n", "\r\n"), lambda text: "\ufeff" + text + "\n"])
def test_a_file_with_other_line_ends_goes_on_among_stray_files(tmp_path, saved):
    crowded(2, out=tmp_path)
    (tmp_path / "runs.csv").write_bytes(saved((tmp_path / "runs.csv").read_text()).encode())
    for name in (".DS_Store", "._runs.csv", "my notes.csv"):
        (tmp_path / name).write_bytes(b"\0\xff")
    pd.testing.assert_frame_equal(crowded(3, out=tmp_path).runs, crowded(3).runs)
    assert set(tv.read_results(tmp_path)) == {"manifest", "runs", "summary", "mu0", "failures"}


def test_a_swept_sheet_that_was_edited_is_another_experiment(tmp_path):
    def study(devices):
        with pd.ExcelWriter(tmp_path / "list.xlsx") as book:
            for sheet, count in (("north", 3), ("south", devices)):
                pd.DataFrame({"type": [2], "count": [count]}).to_excel(book, sheet_name=sheet, index=False)
        market = {"episodes": 1, "users": {"file": tmp_path / "list.xlsx", "sheet": "north"}}
        return tv.batch(market, 1, sweep={"users.sheet": ["north", "south"]}, out=tmp_path / "out")

    assert study(5).runs["users"].tolist() == [3, 5]
    with pytest.raises(tv.InputError, match=r"different experiment \(files.south"):
        study(6)


def test_rows_without_their_checksums_are_refused(tmp_path):
    crowded(2, out=tmp_path)
    (tmp_path / "runs.crc").unlink()
    with pytest.raises(tv.InputError, match=r"runs\.crc: is missing"):
        crowded(3, out=tmp_path)


def test_a_result_never_shows_another_batchs_rows(tmp_path, monkeypatch):
    small = crowded(1, out=tmp_path)
    monkeypatch.setattr("tvws_abm.studies.batch.result.KEPT_BYTES", 0)
    large, untouched = crowded(1, out=tmp_path), crowded(2, out=tmp_path)
    assert len(small.runs) == 8
    assert len(untouched.runs) == 16
    with pytest.raises(tv.RunError, match="has changed"):
        len(large.runs)


def test_too_large_a_summary_is_refused_before_any_combination_is_built():
    with pytest.raises(tv.InputError, match="combinations × episodes"):
        crowded(1, sweep={"users.total": range(1, 90_911), "episodes": [11]}, progress=lambda _: pytest.fail("checked"))


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ({"market.bandwidth": [60, 24]}, r"more than market.bandwidth.*\(With market.bandwidth=24"),
        ({"users.totl": [1]}, r"Did you mean total\?"),
        ({"users.total": [4, 5, 5.0]}, "users.total=5 is listed twice"),
        ({"name": ["a", "b"]}, "name: cannot be swept. It changes no result"),
        ({"users.total": 5}, "needs a list"),
        ({"seed": [1, 2]}, "cannot be swept"),
        ({"users": [{"total": 5}]}, "cannot be swept whole"),
    ],
)
def test_every_combination_is_checked_before_any_run(tmp_path, sweep, message):
    with pytest.raises(tv.InputError, match=message):
        crowded(1, out=tmp_path / "out", sweep=sweep)
    assert not (tmp_path / "out").exists()


def test_sweep_values():
    assert list(map(str, sweep_values("0.1:0.3:0.1", ""))) == ["0.1", "0.2", "0.3"]
    assert sweep_values("3:1:-1", "") == [3, 2, 1]
    assert sweep_values("[1,2],[3,4]", "") == [["1", "2"], ["3", "4"]]
    for wrong in ("1:5", "1:5:0", "5:1:1", "a:b:c"):
        with pytest.raises(tv.InputError, match="--sweep"):
            sweep_values(wrong, "--sweep")
