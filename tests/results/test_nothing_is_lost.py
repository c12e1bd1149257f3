"""A folder is held from the start, is written whole or not at all, and keeps whatever the user has put into it."""

import json
import signal
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import pandas as pd
import pytest

import tvws_abm as tv
from tests.processes import PROGRAM, ROOT, contents, started, wait_until
from tvws_abm.studies.batch import replay
from tvws_abm.studies.batch.experiment import Experiment

TINY = {"episodes": 2, "users": {"total": 10}}
SMALL = "distr4 --set users.total=6 --set episodes=1"
COMMANDS = {
    "run": f"run {SMALL}",
    "solve": f"solve {SMALL}",
    "tune": f"tune {SMALL} --runs 2 --workers 1",
    "batch": f"batch {SMALL} --runs 2",
    "sensitivity": f"sensitivity {SMALL} --vary market.reservation_cost=0:5 --samples 2",
    "reproduce": "reproduce",
}


class Fussy(tv.Policy):
    """Fails in about half of the runs."""

    def offer(self, view):
        if view.rng.random() < 0.4:
            raise ValueError("no")
        return tv.Offer(30, 10)


def stopped(out, runs=8, **options):
    """A batch that is stopped by Ctrl-C when half of it is done."""

    def interrupt(share):
        if share > 0.5:
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("tvws_abm.studies.batch.dispatch.CHUNK_SECONDS", 0)
        tv.batch(TINY, runs, out=out, workers=1, progress=interrupt, **options)


def annotate(path):
    path.write_bytes(path.read_bytes().replace(b"\n", b",my note\n") + b"seen")
    return path.read_bytes()


# The user's own files.


def test_files_that_a_batch_does_not_write_stay_and_are_not_read(tmp_path, caplog):
    tv.batch(TINY, 2, out=tmp_path)
    mine = dict.fromkeys(("differences.csv", "indices.csv", "summary.pdf", ".partial", ".lock"), b"mine")
    for name, data in mine.items():
        (tmp_path / name).write_bytes(data)
    tv.batch(TINY, 3, out=tmp_path)
    assert mine.items() <= contents(tmp_path).items()
    assert set(tv.read_results(tmp_path)) == {"manifest", "runs", "summary", "mu0", "failures"}
    assert caplog.text == ""


@pytest.mark.parametrize("runs", [2, 3])
@pytest.mark.parametrize("name", ["summary.csv", "mu0.csv", "summary.png", "failures.csv"])
def test_a_changed_file_is_kept_each_time(tmp_path, caplog, name, runs):
    tv.batch(TINY, 2, out=tmp_path / "out")
    kept = {}
    for number in (1, 2):
        path = tmp_path / "out" / name
        path.write_bytes(annotate(path) + b"%d" % number)
        kept[name.replace(".", f".kept-{number}.")] = path.read_bytes()
        tv.batch(TINY, runs, out=tmp_path / "out")
    tv.batch(TINY, runs, out=tmp_path / "direct")
    assert contents(tmp_path / "out") == contents(tmp_path / "direct") | kept
    assert all(copy in caplog.text for copy in kept)


def test_a_field_that_was_added_to_the_manifest_stays(tmp_path):
    tv.batch(TINY, 2, out=tmp_path)
    path = tmp_path / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"note": "for chapter 3"}))
    tv.batch(TINY, 3, out=tmp_path)
    assert tv.read_results(tmp_path)["manifest"]["note"] == "for chapter 3"


def test_our_own_figure_goes_when_it_is_out_of_date_and_not_before(tmp_path):
    tv.batch(TINY, 2, out=tmp_path, pdf=True)
    tv.batch(TINY, 2, out=tmp_path)
    assert (tmp_path / "summary.pdf").exists()
    tv.batch(TINY, 3, out=tmp_path)
    assert not (tmp_path / "summary.pdf").exists()


def test_notes_on_failures_are_kept_in_an_unfinished_batch(tmp_path):
    stopped(tmp_path, policy=Fussy())
    path = tmp_path / "failures.csv"
    path.write_bytes(noted := path.read_bytes().replace(b"ValueError", b"my note"))
    assert b"my note" in noted
    tv.batch(TINY, 8, out=tmp_path, policy=Fussy())
    assert contents(tmp_path)["failures.kept-1.csv"] == noted


def test_a_study_whose_runs_fail_leaves_no_copies_of_its_own_files(tmp_path):
    for _ in range(2):
        with pytest.raises(tv.RunError, match="runs failed"):
            tv.sensitivity(TINY, {"users.total": (5, 9)}, 2, policy=Fussy(), out=tmp_path)
    assert not list(tmp_path.glob("*.kept-*"))


@pytest.mark.parametrize("name", ["runs.csv", "failures.csv", "manifest.json"])
def test_an_edit_while_the_batch_runs_is_not_lost(tmp_path, name):
    edits = []

    def edit(share):
        if share == 1 and not edits and len((tmp_path / "runs.csv").read_bytes().splitlines()) == 3:
            edits.append(annotate(tmp_path / name))

    refusal = pytest.raises(tv.InputError, match="is not as this batch wrote it")
    with refusal if name == "runs.csv" else nullcontext():
        tv.batch(TINY, 1, out=tmp_path, progress=edit)
    assert edits[0] in contents(tmp_path).values()


def test_a_note_that_is_added_while_runs_are_replayed_is_not_cut_off(tmp_path, monkeypatch):
    tv.batch(TINY, 1, out=tmp_path)
    noted = (tmp_path / "runs.csv").read_bytes() + b"my note\n"
    monkeypatch.setattr(replay, "refuse_other_code", lambda *_: (tmp_path / "runs.csv").write_bytes(noted))
    with pytest.raises(tv.InputError, match="is not as this batch wrote it"):
        tv.batch(TINY, 2, out=tmp_path)
    assert (tmp_path / "runs.csv").read_bytes() == noted


def test_files_that_appear_during_the_work_cost_neither_them_nor_the_result(cli, monkeypatch):
    def solve(*arguments, **options):
        for name in ("log.txt", "menu.csv"):
            Path("out", name).write_text("mine")
        return real(*arguments, **options)

    real = tv.solve
    monkeypatch.setattr(tv, "solve", solve)
    assert cli("solve", "distr4", "--out", "out").code == 0
    assert contents("out")["log.txt"] == contents("out")["menu.kept-1.csv"] == b"mine"
    assert len(tv.read_results("out")["menu"])


# One command at a time.


@pytest.mark.parametrize("first", COMMANDS)
def test_each_command_holds_its_folder_before_it_works(cli, monkeypatch, first):
    solution = tv.solve("distr1")

    def work(*_, **__):
        for second in (lambda: solution.save("out"), lambda: tv.batch(TINY, 1, out="out")):
            with pytest.raises(tv.InputError, match="another command is writing"):
                second()
        raise KeyboardInterrupt

    if first in ("batch", "sensitivity"):
        monkeypatch.setattr(Experiment, "check", work)
    else:
        monkeypatch.setattr(tv, first, work)
    assert cli(*COMMANDS[first].split(), "--out", "out").code == 130
    assert not Path("out").exists()


def test_a_batch_from_python_holds_its_folder_while_it_is_checked(tmp_path):
    def intrude(share):
        with pytest.raises(tv.InputError, match="another command is writing"):
            tv.solve("distr1").save(tmp_path)

    tv.batch(TINY, 1, out=tmp_path, progress=intrude)


WAITING = """
import pathlib, time
def waiting(model):
    pathlib.Path("begun").touch()
    while not pathlib.Path("go").exists():
        time.sleep(0.02)
    return 1
"""


@pytest.mark.slow
def test_a_search_keeps_its_folder_from_every_other_process(cli):
    Path("mine.py").write_text(WAITING)
    with started(*PROGRAM, *COMMANDS["tune"].split(), "--reporter", "mine.py:waiting", "--out", "out") as search:
        wait_until(Path("begun").exists)
        for second in COMMANDS.values():
            code, _, err = cli(*second.split(), "--out", "out")
            assert code == 2
            assert "another command is writing" in err
        Path("go").touch()
        search.communicate(timeout=120)
    assert search.returncode == 0
    assert "offers" in tv.read_results("out")


# Whole or not at all.

# A command that is killed just before it opens or moves the file with a given name.
KILLED = """
import os, signal, sys
from tvws_abm.cli.commands import execute

def kill(event, arguments):
    if event == sys.argv[1] and str(arguments[0]).endswith(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(kill)
execute(sys.argv[3:])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.parametrize(
    ("command", "event", "name"),
    [
        ("run", "open", "users.csv"),
        ("run", "os.rename", "users.csv"),
        ("solve", "os.rename", "manifest.json"),
        ("tune", "open", "report.html"),
        ("batch", "open", "summary.png"),
        ("batch", "os.rename", "stage/manifest.json"),
    ],
)
def test_a_retry_after_a_kill_gives_the_whole_folder(cli, tmp_path, command, event, name):
    arguments = [*COMMANDS[command].split(), "--out", tmp_path / "out"]
    done = subprocess.run([sys.executable, "-c", KILLED, event, name, *arguments], cwd=ROOT, capture_output=True)
    assert done.returncode == -signal.SIGKILL, done.stderr
    assert Path("out/manifest.json").exists() == (command == "batch")
    assert cli(*arguments).code == 0
    retried = contents(Path("out").rename("retried"))
    cli(*arguments)
    assert retried == contents("out")


@pytest.mark.slow
@pytest.mark.parametrize(("command", "room"), [("run", 100), ("solve", 20_000), ("tune", 20_000)])
def test_a_full_disk_leaves_nothing_and_a_retry_works(cli, command, room):
    resource = pytest.importorskip("resource")

    def fill_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

    arguments = [*COMMANDS[command].split(), "--out", "out"]
    done = subprocess.run([*PROGRAM, *arguments], preexec_fn=fill_disk, capture_output=True, text=True)
    assert done.returncode == 1
    assert "the results could not be written" in done.stderr
    assert not Path("out").exists()
    assert cli(*arguments).code == 0


def test_ctrl_c_while_the_files_move_takes_them_back(tmp_path, monkeypatch):
    def replace(path, target):
        if path.name == "manifest.json":
            raise KeyboardInterrupt
        path.rename(target)

    monkeypatch.setattr(Path, "replace", replace)
    with pytest.raises(KeyboardInterrupt):
        tv.solve("distr1").save(tmp_path)
    assert contents(tmp_path) == {}


# Unfinished batches.


def test_an_unfinished_batch_says_so_and_shows_no_earlier_summary(tmp_path, caplog):
    options = {"sweep": {"users.total": [10, 11]}, "design": pd.DataFrame({"market.query_cost": [0, 0.01]})}
    tv.batch(TINY, 1, out=tmp_path, **options)
    annotate(tmp_path / "summary.csv")
    stopped(tmp_path, **options)
    stored = tv.read_results(tmp_path)
    assert set(stored) == {"manifest", "runs", "failures"}
    assert f"is unfinished: it has {len(stored['runs']) // 2} of 32 runs" in caplog.text
    assert f"give the same batch command with --out {tmp_path}" in caplog.text
    tv.batch(TINY, 8, out=tmp_path, **options)
    caplog.clear()
    assert "summary" in tv.read_results(tmp_path)
    assert caplog.text == ""


@pytest.mark.parametrize("cut", [1, 3, 60, 150])
@pytest.mark.parametrize("sweep", [None, {"episodes": [3]}])
def test_a_run_that_is_cut_short_is_not_read(tmp_path, cut, sweep):
    stopped(tmp_path, sweep=sweep)
    whole = tv.read_results(tmp_path)["runs"]
    (tmp_path / "runs.csv").write_bytes((tmp_path / "runs.csv").read_bytes()[:-cut])
    pd.testing.assert_frame_equal(tv.read_results(tmp_path)["runs"], whole[whole["run"] < whole["run"].max()])


def test_an_unfinished_batch_whose_rows_and_columns_were_sorted_loses_no_row(tmp_path):
    stopped(tmp_path)
    runs = pd.read_csv(tmp_path / "runs.csv")
    runs.iloc[::-1, ::-1].to_csv(tmp_path / "runs.csv", index=False)
    assert len(tv.read_results(tmp_path)["runs"]) == len(runs)
