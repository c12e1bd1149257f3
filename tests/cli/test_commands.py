import json
import os
import random
import re
import signal
import subprocess
import sys
from pathlib import Path

import click
import pytest

import tvws_abm as tv
from tests.processes import PROGRAM, ROOT, contents, started
from tvws_abm.cli import commands
from tvws_abm.studies.batch import workers


def test_the_main_job(cli):
    code, out, err = cli(ROOT / "scenarios/distr4.yaml")
    assert code == 0
    assert err == ""
    assert all(figure in out for figure in ("123.8236", "224.4514", "223.8696", "Registered: 1 of type 10"))
    assert "optimal contract" not in out
    (folder,) = Path("results").iterdir()
    assert str(folder) in out
    assert set(contents(folder)) == {
        "episodes.csv",
        "slots.csv",
        "users.csv",
        "types.csv",
        "accounts.csv",
        "prices.csv",
        "convergence.png",
        "manifest.json",
    }


def test_json_is_one_object_with_the_rows_of_the_csv(cli):
    printed = json.loads(cli("--json", "distr4", "--out", "out", "--seed", 7, "--set", "Episodes = 2").out)
    stored = tv.read_results("out")
    assert printed == {"episodes": stored["episodes"].to_dict("records")}
    assert len(printed["episodes"]) == 2
    assert stored["manifest"]["seed"] == 7


def test_quiet_prints_nothing_and_each_run_gets_a_new_folder(cli):
    assert [cli("solve", "distr4", "--quiet") for _ in range(2)] == [(0, "", "")] * 2
    assert len(list(Path("results").iterdir())) == 2


def test_a_clearly_better_contract_is_pointed_out(cli):
    changes = ("users.types=[8,9,10]", "users.counts=[80,1,19]", "market.reservation_cost=50")
    assert "optimal contract would earn 480.0000" in cli("distr4", *(f"--set={change}" for change in changes)).out


def test_solve(cli):
    found = json.loads(cli("solve", "distr1", "--reserved", 60, "--fee", 600, "--algorithm4", "--json").out)
    assert found["mu0_low"] == 0
    assert found["mu0_high"] == 1
    assert found["equilibria"] == 11
    assert found["algorithm4"] == {"0": 20, "1": 2}
    assert {
        "reserved",
        "fee",
        "mu0",
        "forecast_utility",
        "equilibria_log10",
        "utility_worst",
        "utility_best",
        "menu",
    } < set(found)
    assert "May register:    θ = 7–10" in cli("solve", "distr4", "--reserved", 30, "--fee", 200).out


def test_a_batch_row_can_be_replayed(cli):
    sweeps = ("--sweep", "users.shares=random,[1,2,3,4,5,6,7,8,9,10]", "--sweep", "market.query_cost=0:0.01:0.01")
    assert cli("batch", "crowded", "--runs", 2, *sweeps, "--out", "out").code == 0
    runs = tv.read_results("out")["runs"]
    for _, rows in list(runs.groupby("seed", sort=False))[1::4]:
        flags = [f"--set={key}={rows[key].iloc[0]}" for key in runs.columns[:2]]
        replayed = json.loads(cli("crowded", "--seed", rows["seed"].iloc[0], *flags, "--json").out)["episodes"]
        assert replayed == rows.iloc[:, 4:].to_dict("records")


def test_a_batch_with_failed_runs_exits_1(cli, monkeypatch):
    monkeypatch.setattr(workers, "run_fast", lambda *_: 1 / 0)
    code, out, err = cli("batch", "distr1", "--runs", 2, "--json")
    assert code == 1
    assert len(json.loads(out)["failures"]) == 2
    assert "2 runs failed" in err


def test_thousands_of_types_stay_readable(cli):
    draw = random.Random(0).uniform
    Path("list.csv").write_text(
        "valuation,snr_db\n" + "".join(f"{draw(0.2, 2):.3f},{draw(0, 25):.2f}\n" for _ in range(2000))
    )
    for command in (["run"], ["solve"], ["batch", "--runs", 2]):
        code, out, _ = cli(*command, "devices", "--set", "users.file=list.csv", "--set", "operator.policy=learn")
        assert code == 0
        assert len(out) < 2500


def test_a_name_stays_text_and_steers_no_path(cli):
    name = "../../[bold]x[/] \x1b[2J $\\frac{$"
    code, out, _ = cli("distr4", "--set", f"name={name}")
    assert code == 0
    assert out.startswith(name.replace("\x1b", r"\x1b"))
    assert [path.name[:-16] for path in Path("results").iterdir()] == ["run-bold-x-2j-frac"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("nowhere.yaml", "no such file"),
        ("slove distr4", "solve"),
        ("distr4 --set market.bandwith=3", "--set: market.bandwith: is not a known key. Did you mean bandwidth?"),
        ("distr4 --set episodes", "KEY=VALUE"),
        ("distr4 --set seed=1 --set seed=2", "given twice"),
        ("distr4 --seed -1", "--seed: seed: must be a whole number"),
        ("distr4 --out earlier", "is not empty"),
        ("distr4 --out earlier/kept.txt", "it is a file"),
        ("distr4 --out earlier/kept.txt/below", "cannot be the results folder"),
        ("reproduce --out earlier", "is not empty"),
        ("solve distr4 --reserved 30", "give both prices"),
        ("solve distr4 --reserved 30 --fee nan", "fee: must be a finite number"),
        ("batch distr4", "--runs"),
        ("batch distr4 --runs 0", "runs: must be a whole number of at least 1"),
        ("batch distr4 --runs 1 --out earlier", "holds no batch"),
        ("batch distr4 --runs 1 --workers 2 --scheduler x", "contradicts"),
    ],
)
def test_a_mistake_exits_2_and_touches_nothing(cli, arguments, message):
    Path("earlier").mkdir()
    Path("earlier/kept.txt").write_text("kept")
    code, out, err = cli(*arguments.split())
    assert code == 2
    assert out == ""
    assert message in err
    assert contents("earlier") == {"kept.txt": b"kept"}
    assert not list(Path().glob("results/*"))


def test_without_dependencies_the_install_command_is_printed():
    done = subprocess.run([sys.executable, "-S", ROOT / "run.py", "distr4"], capture_output=True, text=True)
    assert done.returncode == 1
    assert "pip install" in done.stderr
    assert "Traceback" not in done.stderr


def test_help_loads_no_heavy_package():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", ROOT / "run.py", "--help"], capture_output=True, text=True
    )
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "click" in loaded
    assert not loaded & {"numpy", "pandas", "mesa", "matplotlib", "pydantic", "tqdm", "scipy"}


@pytest.mark.slow
def test_a_long_run_shows_a_progress_bar_and_ctrl_c_exits_130(tmp_path):
    screen, terminal = pytest.importorskip("pty").openpty()
    command = (*PROGRAM, "crowded", "--set", "users.total=100000")
    with started(*command, cwd=tmp_path, stderr=terminal, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(terminal)
        shown = b""
        while b"Simulating" not in shown:
            shown += os.read(screen, 4096)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
    os.close(screen)
    assert not list(tmp_path.glob("results/*"))


@pytest.mark.parametrize("command", ["changing --set episodes=3", "solve distr4", "batch crowded --runs 3"])
@pytest.mark.parametrize("columns", [70, 30])
def test_a_narrow_terminal_splits_no_number(cli, monkeypatch, command, columns):
    wide = cli(*command.split(), "--out", "wide").out.rpartition("Results")[0]
    monkeypatch.setenv("COLUMNS", str(columns))
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    narrow = cli(*command.split(), "--out", "narrow").out.rpartition("Results")[0]
    assert max(map(len, narrow.splitlines())) <= columns
    assert set(re.findall(r"[\d.,]+", narrow)) == set(re.findall(r"[\d.,]+", wide))


@pytest.mark.slow
def test_a_file_that_ones_own_class_leaves_open_is_written_out(tmp_path):
    code = "import tvws_abm as tv\nclass Mine(tv.SecondaryUser):\n    log = open('log.txt', 'w')\n    log.write('kept')"
    (tmp_path / "mine.py").write_text(code)
    subprocess.run([*PROGRAM, "batch", "distr4", "--runs", "1", "--user=mine.py:Mine"], cwd=tmp_path, check=True)
    assert (tmp_path / "log.txt").read_text() == "kept"


@pytest.mark.slow
def test_output_that_is_full_closed_or_in_a_legacy_code_page(tmp_path):
    def run(**options):
        return subprocess.run([*PROGRAM, "solve", "distr4"], cwd=tmp_path, stderr=subprocess.PIPE, **options)

    legacy = run(stdout=subprocess.PIPE, env=os.environ | {"PYTHONIOENCODING": "cp1252"}).stdout.decode("cp1252")
    assert "Registered, mu0" in legacy
    assert "theta = 10" in legacy
    assert "?" not in legacy
    if not Path("/dev/full").exists():
        pytest.skip("no device that is always full")
    with open("/dev/full", "w") as full:
        for done in (run(stdout=full), run(preexec_fn=lambda: os.close(1))):
            assert done.returncode == 1
            assert done.stderr.count(b"\n") == 1
            assert b"Results: results" in done.stderr


@pytest.mark.parametrize(
    ("command", "table"),
    [
        (["run"], "episodes"),
        (["batch", "--runs", 2], "runs"),
        (["sensitivity", "--vary", "users.total=5:9", "--samples", 2], "runs"),
    ],
)
def test_a_reporter_from_a_file_is_a_column(cli, tmp_path, command, table):
    (tmp_path / "mine.py").write_text("def twice(model):\n    return 2 * model.mu1\n")
    assert cli(*command, "convergence", "--reporter", "mine.py:twice", "--out", "out").code == 0
    rows = tv.read_results("out")[table]
    assert rows["twice"].tolist() == (2 * rows["mu1"]).tolist()


def test_only_ctrl_c_exits_with_130(cli, monkeypatch):
    def fail_with(error):
        def fail(*_, **__):
            raise error

        monkeypatch.setattr("tvws_abm.studies.solve.solve.solve", fail)
        return cli("solve", "distr4")

    assert fail_with(KeyboardInterrupt).code == 130
    with pytest.raises(EOFError):
        fail_with(EOFError)


@pytest.mark.parametrize(
    ("command", "result"),
    [(["run"], "At the end of episode"), (["solve"], "The paper's prices"), (["tune", "--runs", 2], "To post it")],
)
def test_a_result_is_printed_though_the_disk_is_full(cli, monkeypatch, command, result):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("tvws_abm.results.folder.write_table", full)
    code, out, err = cli(*command, "distr4", "--set", "users.total=6", "--set", "episodes=1")
    assert code == 1
    assert result in out
    assert "Results:" not in out
    assert "could not be written: No space left on device" in err


@pytest.mark.parametrize("flags", [[], ["--quiet"], ["--json"], ["--user", "missing.py:Mine"]])
def test_a_note_on_a_list_is_given_once_with_a_report_or_without(cli, flags):
    Path("list.csv").write_text("type,remark\n4,old\n")
    _, out, err = cli("distr4", "--set", "users.file=list.csv", *flags)
    assert (out.count("not used: 'remark'"), err.count("not used: 'remark'")) == ((0, 1) if flags else (1, 0))


@pytest.mark.parametrize(
    "command", ["batch --runs 1", "batch --runs 1 --json", "sensitivity --samples 2 --vary market.query_cost=0:1"]
)
def test_a_study_gives_a_note_on_a_list_once_and_before_its_runs(cli, command):
    Path("list.csv").write_text("type,remark\n4,old\n")
    code, out, err = cli(*command.split(), "distr4", "--set", "users.file=list.csv")
    assert (code, out.count("not used: 'remark'"), err.count("not used: 'remark'")) == (0, 0, 1)


def test_a_note_on_a_design_is_given_once(cli):
    Path("design.csv").write_text("bandwidth\n48\n")
    _, out, err = cli("batch", "distr4", "--runs", 1, "--design", "design.csv")
    assert (out + err).count("was taken for market.bandwidth") == 1


SINGLE_FLAGS = [
    (name, option.opts[0])
    for name, command in commands.cli.commands.items()
    for option in command.params
    if isinstance(option, click.Option) and not (option.multiple or option.is_flag)
]


@pytest.mark.parametrize(("command", "flag"), SINGLE_FLAGS)
def test_a_flag_that_takes_one_value_refuses_two(cli, command, flag):
    code, out, err = cli(command, "distr4", flag, "a", f"{flag}=b")
    assert (code, out) == (2, "")
    assert err == f"Error: {flag}: takes one value, but is given 'a', 'b'; keep one.\n"
    assert not list(Path().iterdir())


def test_a_flag_may_repeat_its_value(cli):
    assert cli("solve", "distr4", "--seed", 3, "--seed", 3, "--quiet", "--quiet") == (0, "", "")
