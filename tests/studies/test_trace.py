"""A batch's trace, against the slot logs of single runs, and whenever the batch is stopped."""

import json
import shutil
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import tvws_abm as tv
from tests.processes import PROGRAM, ROOT, contents, started, wait_until
from tvws_abm.studies.batch import dispatch, replay, trace, workers

CROWDED = tv.load_scenario("crowded").replace({"users.total": 20})
SWEEP = {"users.activity": [0.1, 0.6, 1]}


def crowded(runs, **options):
    return tv.batch(CROWDED, runs, **{"sweep": SWEEP, "trace": True, "workers": 1} | options)


def from_slot_logs(scenario, seeds, **own):
    """The trace at every slot, by pandas from each run's own log."""
    runs = [tv.run(scenario, seed=seed, **own) for seed in seeds]
    tables = []
    for episode in runs[0].episodes["episode"]:
        logs = [run.slots[run.slots["episode"] == episode].set_index("slot")["mu0"] for run in runs]
        mu0 = pd.concat(logs, axis=1).sort_index().ffill()
        endings = pd.DataFrame([run.episodes.iloc[episode - 1] for run in runs])
        table = {
            "episode": episode,
            "runs": len(runs),
            "settled_share": [(endings["settled"] & (endings["slots"] <= slot)).mean() for slot in mu0.index],
            "mu0_mean": mu0.mean(axis=1),
        }
        for name, share in (("p05", 0.05), ("median", 0.5), ("p95", 0.95)):
            table[f"mu0_{name}"] = mu0.quantile(share, axis=1)
        tables.append(pd.DataFrame(table).reset_index().set_index(["episode", "slot"]))
    return pd.concat(tables)


@pytest.mark.parametrize("engine", ["auto", "mesa"])
@pytest.mark.parametrize(
    "changes",
    [
        {"users.order": "random", "turnover.leave": 0.3},
        {"users.order": "shuffled", "users.max_rounds": 1},
        {"users.activity": 0.7, "users.max_rounds": 8},
        {"users.activity": 1},
        {"users.behavior": "fixed", "users.register_share": 0.6, "turnover.leave": 0.3},
        {"information": "complete"},
        {"users.rule": "logit", "users.max_rounds": 2},
        {"operator.opening.reserved": 0},
        pytest.param({"market.sharing": "buyers", "operator.policy": "fixed"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_trace_is_that_of_the_slot_logs(monkeypatch, changes, engine):
    monkeypatch.setattr(trace, "RUNS_AT_A_TIME", 4)
    scenario = CROWDED.replace(changes)
    study = tv.batch(scenario, 6, trace=True, engine=engine, workers=1)
    expected = from_slot_logs(scenario, study.runs["seed"].unique())
    pd.testing.assert_frame_equal(study.trace.set_index(["episode", "slot"]), expected, check_dtype=False)


def test_long_runs_are_thinned_and_stay_exact():
    scenario = CROWDED.replace({"users.activity": 0.003, "episodes": 1})
    study = tv.batch(scenario, 12, trace=True, workers=1)
    longest = study.runs["slots"].max()
    assert study.runs["slots"].min() < 1500 < longest < 4500  # so the runs themselves are thinned unequally
    assert study.trace["slot"].tolist() == [*range(0, longest, 9), longest]
    found = study.trace.set_index(["episode", "slot"])
    pd.testing.assert_frame_equal(found, from_slot_logs(scenario, study.runs["seed"]).loc[found.index])


@pytest.mark.parametrize(("rounds", "rows"), [(450, 501), (451, 169)])
def test_thinning_begins_past_500_slots_and_does_not_hide_a_swing(rounds, rows):
    scenario = tv.load_scenario("herd").replace({"users.activity": 0.9, "users.max_rounds": rounds})
    mu0 = tv.batch(scenario, 3, trace=True).trace["mu0_mean"]
    assert len(mu0) == rows
    assert mu0.diff().abs().min() > 30  # from one phase to the same, it is mostly under 10


def test_the_last_slot_agrees_with_the_summary():
    study = tv.batch("crowded", 30, sweep={"users.max_rounds": [1, 3]}, trace=True)
    columns = ["users.max_rounds", "episode", "runs", "settled_share", "mu0_mean", "mu0_median", "mu0_p95"]
    last = study.trace.groupby(columns[:2]).tail(1).reset_index(drop=True)
    pd.testing.assert_frame_equal(last[columns], study.summary[columns])


def test_the_command_writes_the_table_and_the_figure(cli):
    command = "batch crowded --runs 3 --sweep users.activity=null,0.2 --trace --pdf --json --out out"
    printed = json.loads(cli(*command.split()).out)["trace"]
    assert {"trace.csv", "trace.png", "trace.pdf"} <= contents("out").keys()
    stored = tv.read_results("out")["trace"]
    assert " ".join(stored) == "users.activity episode slot runs settled_share mu0_mean mu0_p05 mu0_median mu0_p95"
    assert stored["mu0_p05"].tolist() == [row["mu0_p05"] for row in printed]


def test_without_asking_there_is_no_trace(tmp_path):
    study = crowded(2, trace=False, out=tmp_path)
    assert study.trace is None
    assert not {"trace.csv", "trace.png", trace.TRACES} & contents(tmp_path).keys()
    with pytest.raises(tv.InputError, match="trace=True"):
        study.trace_figure()


class Fussy(tv.Policy):
    def offer(self, view):
        if view.users == 7 or view.rng.random() < 0.3:
            raise ValueError
        return tv.Offer(30, 10)


def test_failed_runs_are_left_out():
    study = tv.batch(CROWDED, 8, sweep={"users.total": [7, 9]}, policy=Fussy(), trace=True)
    seeds = study.runs["seed"].unique()
    assert 0 < len(seeds) < 8
    expected = from_slot_logs(CROWDED.replace({"users.total": 9}), seeds, policy=Fussy())
    pd.testing.assert_frame_equal(study.trace.set_index(["episode", "slot"]).iloc[:, 1:], expected)
    assert tv.batch(CROWDED.replace({"users.total": 7}), 1, policy=Fussy(), trace=True).trace.empty


# Going on.


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    crowded(6, out=(folder := tmp_path_factory.mktemp("whole")))
    return contents(folder)


@pytest.fixture
def played(monkeypatch):
    """The seeds of the runs that are played from now on."""
    seeds, play = [], workers.run_fast
    monkeypatch.setattr(workers, "run_fast", lambda *arguments: seeds.append(arguments[1]) or play(*arguments))
    return seeds


@pytest.mark.parametrize(
    ("before", "untraced"),
    [([(6, False)], 6), ([(3, False)], 6), ([(3, True)], 3), ([(2, True), (4, False)], 4), ([(6, True)], 0)],
    ids=str,
)
def test_a_batch_that_goes_on_plays_only_what_it_lacks_and_ends_the_same(tmp_path, whole, played, before, untraced):
    for runs, is_traced in before:
        crowded(runs, trace=is_traced, out=tmp_path)
    played.clear()
    crowded(6, out=tmp_path)
    assert contents(tmp_path) == whole
    assert len(played) == 3 * untraced + replay.REPLAYS


def test_workers_and_the_other_engine_go_on_to_the_same_trace(tmp_path, whole):
    crowded(2, trace=False, out=tmp_path)
    crowded(4, engine="mesa", out=tmp_path)
    crowded(6, workers=2, out=tmp_path)
    assert contents(tmp_path) == whole


def test_a_stopped_batch_keeps_its_traces(tmp_path, whole, played, monkeypatch):
    def interrupt(share):
        if len(played) == 10:
            raise KeyboardInterrupt

    monkeypatch.setattr(dispatch, "CHUNK_SECONDS", 0)
    with pytest.raises(KeyboardInterrupt):
        crowded(6, out=tmp_path, progress=interrupt)
    assert "trace" not in tv.read_results(tmp_path)
    played.clear()
    crowded(6, out=tmp_path)
    assert contents(tmp_path) == whole
    assert len(played) == 9 + replay.REPLAYS


@pytest.mark.slow
def test_a_killed_batch_goes_on_to_the_same_files(tmp_path):
    command = [*PROGRAM, "batch", "crowded", "--runs", 1500, "--trace", "--workers", 1, "--out"]
    traces = tmp_path / "killed" / trace.TRACES
    with started(*command, traces.parent):
        wait_until(lambda: traces.exists() and traces.stat().st_size > 50_000)
    assert not (traces.parent / "trace.csv").exists()
    for name in ("killed", "whole"):
        tv.batch("crowded", 1500, trace=True, workers=1, out=tmp_path / name)
    assert contents(tmp_path / "killed") == contents(tmp_path / "whole")


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        (trace.TRACES, lambda data: data[: len(trace.OPENING) + 5]),
        (trace.TRACES, lambda data: data[:-3]),
        (trace.TRACES, lambda data: data[:900] + bytes(500)),
        (trace.TRACES, lambda data: data[:900] + bytes([data[900] ^ 1]) + data[901:]),
        (trace.TRACES, lambda data: data[: len(trace.OPENING) + 8] + b"\xff" * 50),
        ("runs.csv", lambda data: data[: len(data) // 2]),
    ],
)
def test_what_is_cut_or_damaged_is_played_again(tmp_path, whole, name, damage):
    for other, data in whole.items():
        (tmp_path / other).write_bytes(damage(data) if other == name else data)
    crowded(6, out=tmp_path)
    assert contents(tmp_path) == whole


def test_traces_that_are_deleted_meanwhile_stop_the_batch(tmp_path, whole, played):
    def delete(share):
        if len(played) > 3:
            (tmp_path / trace.TRACES).unlink(missing_ok=True)

    with pytest.raises(tv.RunError, match="deleted while the batch ran"):
        crowded(6, out=tmp_path, progress=delete)
    crowded(6, out=tmp_path)
    assert whole.items() <= contents(tmp_path).items()


def test_the_traces_of_another_batch_are_not_taken(tmp_path, whole):
    crowded(6, seed=5, out=tmp_path / "other")
    crowded(6, trace=False, out=tmp_path / "out")
    shutil.copy(tmp_path / "other" / trace.TRACES, tmp_path / "out")
    crowded(6, out=tmp_path / "out")
    assert contents(tmp_path / "out") == whole


def test_a_users_files_are_kept(tmp_path, whole):
    crowded(6, trace=False, out=tmp_path)
    for name in ("runs.mu0", "trace.csv"):
        (tmp_path / name).write_bytes(b"mine")
    assert "trace" not in tv.read_results(tmp_path)
    crowded(6, out=tmp_path)
    assert contents(tmp_path) == whole | {"runs.kept-1.mu0": b"mine", "trace.kept-1.csv": b"mine"}


def test_a_folder_of_the_first_format_has_no_trace_and_can_get_one(tmp_path):
    shutil.copytree(ROOT / "tests/results/format1/batch", folder := tmp_path / "out")
    (folder / "trace.csv").write_text("collected by hand")
    assert "trace" not in tv.read_results(folder)
    old, new = (tv.batch(folder, 3, sweep={"users.total": [10, 20]}, trace=True, out=out) for out in (folder, None))
    pd.testing.assert_frame_equal(old.trace, new.trace)


def test_a_trace_goes_once_it_is_out_of_date(tmp_path):
    first = crowded(2, out=tmp_path, pdf=True)
    crowded(2, trace=False, out=tmp_path)
    pd.testing.assert_frame_equal(tv.read_results(tmp_path)["trace"], first.trace)
    crowded(3, trace=False, out=tmp_path)
    assert not list(tmp_path.glob("trace*"))
    assert "trace" not in tv.read_results(tmp_path)


def test_a_stored_run_that_now_goes_otherwise_gets_no_trace(tmp_path, monkeypatch):
    seed = crowded(20, trace=False, out=tmp_path).runs.query("run == 2")["seed"].iloc[0]  # not one of the samples
    before, play = contents(tmp_path), workers.run_fast
    monkeypatch.setattr(workers, "run_fast", lambda scenario, its, *rest: play(scenario, its + (its == seed), *rest))
    with pytest.raises(tv.InputError, match=f"run 2, with seed {seed}, now gives other results"):
        crowded(20, out=tmp_path)
    assert all(contents(tmp_path)[name] == before[name] for name in ("runs.csv", "summary.csv"))
    assert "trace.csv" not in contents(tmp_path)


# Sizes.


@pytest.mark.parametrize(
    ("runs", "changes", "limit"),
    [
        (1, {"episodes": 2501}, "combinations × episodes passes the limit of 5,000"),
        (250_001, {}, "runs × episodes passes the limit of 1,000,000"),
        (1, {"users.total": 2_000_001}, "users pass the limit of 2,000,000"),
        (20_001, {"users.total": 20_001}, "both pass the limit of 20,000"),
    ],
)
def test_too_large_a_trace_is_refused_before_any_run(played, runs, changes, limit):
    with pytest.raises(tv.InputError, match=f"trace: .*{limit}"):
        tv.batch(CROWDED.replace(changes), runs, sweep={"users.activity": [0.1, 0.2]}, trace=True)
    assert not played


@pytest.mark.slow
def test_memory_does_not_grow_with_the_runs(monkeypatch):
    peaks, statistics = [], trace.TraceFile.statistics

    def measured(*arguments):
        tracemalloc.start()
        found = list(statistics(*arguments))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        return found

    monkeypatch.setattr(trace.TraceFile, "statistics", measured)
    for runs in (1, 200, 2000):  # the first loads SciPy
        tv.batch(tv.load_scenario("convergence").replace({"users.total": 400}), runs, trace=True, workers=1)
    assert peaks[2] < 1.3 * peaks[1]


# The figure.


def test_the_figure_has_a_line_and_a_band_for_each_combination_and_episode():
    study = crowded(6, sweep={"users.activity": [0.1, 0.3]})
    figure = study.trace_figure()
    assert [text.get_text() for text in figure.legends[0].texts] == ["0.1", "0.3"]
    for episode, upper, lower in zip((1, 2), figure.axes[:2], figure.axes[2:], strict=True):
        assert upper.get_title() == f"Episode {episode}"
        combinations = study.trace[study.trace["episode"] == episode].groupby("users.activity")
        for (_, rows), line, band, share in zip(combinations, upper.lines, upper.collections, lower.lines, strict=True):
            assert line.get_xydata().tolist() == rows[["slot", "mu0_median"]].to_numpy().tolist()
            assert list(share.get_ydata()) == list(100 * rows["settled_share"])
            edges = np.vstack([rows[["slot", "mu0_p05"]], rows[["slot", "mu0_p95"]]])
            assert set(map(tuple, band.get_paths()[0].vertices)) == set(map(tuple, edges))
    assert [panel.get_title() for panel in study.trace_figure(2).axes] == ["Episode 2", ""]


def test_a_figure_of_many_combinations_and_episodes_shows_some():
    market = CROWDED.replace({"episodes": 5, "turnover.leave": 0.5})
    figure = tv.batch(market, 2, sweep={"users.total": range(10, 33)}, trace=True).trace_figure()
    assert "12 of 23 combinations" in figure.get_suptitle()
    assert [text.get_text() for text in figure.legends[0].texts] == list(map(str, range(10, 33, 2)))
    assert len({line.get_color() for line in figure.axes[0].lines}) == 12
    assert [panel.get_title() for panel in figure.axes[:2]] == ["Episode 1", "Episode 5"]


@pytest.mark.parametrize(
    ("varied", "labels"),
    [
        ({"design": {"users.total": [9, 8], "users.activity": [0.5, 1]}}, ["9, 0.5", "8, 1"]),
        ({"design": {"users.total": [9, 8, 9]}}, ["1", "2", "3"]),
        ({"sweep": {"users.shares": [[1] * 10, list(range(10))]}}, ["1", "2"]),
        ({"sweep": {"episodes": [1, 2]}}, ["1", "2"]),
        ({"sweep": {"params.name": ["$\\x$", "_b"]}}, [r"\$\x\$", " b"]),
    ],
)
def test_the_legend_tells_the_combinations_apart(varied, labels):
    figure = tv.batch(CROWDED, 2, trace=True, **varied).trace_figure()
    assert [text.get_text() for text in figure.legends[0].texts] == labels
