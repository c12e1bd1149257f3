"""Real commands that are interrupted, killed and starved of disk."""

import os
import signal
import subprocess
import time
from contextlib import suppress

import psutil
import pytest

import tvws_abm as tv
from tests.processes import PROGRAM, contents, started, wait_until

pytestmark = pytest.mark.slow

resource = pytest.importorskip("resource", reason="these tests need POSIX signals and limits")

RUNS = 1500
COMMAND = [*PROGRAM, "batch", "crowded", "--runs", str(RUNS), "--sweep", "users.total=100,200", "--out"]


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    tv.batch("crowded", RUNS, sweep={"users.total": [100, 200]}, out=folder, workers=1)
    return (folder / "runs.csv").read_bytes()


def midway(folder, process):
    """Wait for the first rows, and return the processes that the command has started."""
    wait_until(lambda: (folder / "runs.csv").exists() and (folder / "runs.csv").stat().st_size > 2000)
    return psutil.Process(process.pid).children(recursive=True)


def gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def finish(folder):
    subprocess.run([*COMMAND, folder, "--quiet"], check=True)
    return (folder / "runs.csv").read_bytes()


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_batch_leaves_no_worker_and_goes_on_to_the_same_rows(tmp_path, expected, stop, caplog):
    with started(*COMMAND, tmp_path, "--workers", 2) as process:
        children = midway(tmp_path, process)
        # A terminal sends Ctrl-C to the whole group; kill -9 hits the command alone.
        (os.killpg if stop == signal.SIGINT else os.kill)(process.pid, stop)
        _, errors = process.communicate(timeout=60)
    assert len(children) >= 2
    wait_until(lambda: all(map(gone, children)), 20)
    if stop == signal.SIGINT:
        assert process.returncode == 130
        assert "Traceback" not in errors
        assert f"--out {tmp_path}" in errors
    assert len((tmp_path / "runs.csv").read_bytes()) < len(expected)
    assert set(tv.read_results(tmp_path)) == {"manifest", "runs", "failures"}
    assert "is unfinished" in caplog.text
    assert finish(tmp_path) == expected


@pytest.mark.parametrize("delay", [0, 0.3])
def test_ctrl_c_while_workers_start_is_quiet(tmp_path, delay):
    def workers():
        with suppress(psutil.Error):
            return [child for child in psutil.Process(process.pid).children() if "LokyProcess" in str(child.cmdline())]

    with started(*COMMAND, tmp_path, "--workers", 2) as process:
        children = wait_until(workers)
        process.send_signal(signal.SIGSTOP)  # or it might end the workers before they can complain
        time.sleep(delay)
        os.killpg(process.pid, signal.SIGINT)
        time.sleep(1)
        process.send_signal(signal.SIGCONT)
        output, errors = process.communicate(timeout=60)
    said = [line for line in errors.splitlines() if line.strip() and "%" not in line]  # but for the progress bar
    assert process.returncode == 130, errors
    assert output == "", errors
    assert len(said) == 1, errors
    assert said[0].startswith("Interrupted"), errors
    wait_until(lambda: all(map(gone, children)), 20)


def test_a_killed_worker_costs_no_run(tmp_path, expected):
    with started(*COMMAND, tmp_path, "--workers", 2) as process:
        next(child for child in midway(tmp_path, process) if "popen_loky" in " ".join(child.cmdline())).kill()
        process.communicate(timeout=120)
    assert process.returncode == 0
    assert (tmp_path / "runs.csv").read_bytes() == expected


def test_a_full_disk_is_reported_and_the_batch_goes_on_later(tmp_path, expected):
    def fill_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))

    done = subprocess.run([*COMMAND, tmp_path], preexec_fn=fill_disk, capture_output=True, text=True)
    assert done.returncode == 1
    assert "Traceback" not in done.stderr
    assert "Finished runs are kept" in done.stderr
    assert finish(tmp_path) == expected


def test_a_folder_in_use_is_refused(tmp_path, expected):
    with started(*COMMAND, tmp_path, "--workers", 1) as process:
        midway(tmp_path, process)
        process.send_signal(signal.SIGSTOP)
        wait_until(lambda: psutil.Process(process.pid).status() == psutil.STATUS_STOPPED)
        before = contents(tmp_path)
        second = subprocess.run([*COMMAND, tmp_path], capture_output=True, text=True)
        assert second.returncode == 2
        assert "another command is writing" in second.stderr
        assert contents(tmp_path) == before
        process.send_signal(signal.SIGCONT)
        process.communicate(timeout=120)
    assert (tmp_path / "runs.csv").read_bytes() == expected
