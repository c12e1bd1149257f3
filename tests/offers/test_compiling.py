"""The loop's cache is used only by the code that made it, and any trouble with it costs only a compilation."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.processes import ROOT, wait_until
from tvws_abm.offers import compiling

# Reserving 6 MHz costs 6, and both users pay the fee of 20.
PROGRAM = """
import tvws_abm as tv
market = {"market": {"reservation_cost": 1, "reservation_exponent": 1, "query_cost": 50}, "episodes": 1}
market["users"] = {"types": [9], "counts": [2]}
market["operator"] = {"policy": "simulate", "prices": {"reserved": 6, "fee": 20, "cutoff": 99}}
print(tv.run(market).episodes["forecast_utility"][0])
"""


def double(number):
    return 2 * number


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def hits(function):
    """Load the function as a new program would, and say how often the cache served."""
    machine_code = compiling._machine_code(function, (compiling.numba.int64,))
    assert machine_code(21) == 42
    return machine_code.stats.cache_hits.total()


def test_the_second_program_finds_the_machine_code(cache):
    assert [hits(double), hits(double)] == [0, 1]
    assert list(cache.glob("loop-*/**/*.nbi"))


@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("damage", [b"", b"\0" * 100])
def test_a_damaged_cache_is_filled_anew(cache, files, damage):
    hits(double)
    (file,) = cache.rglob(files)
    file.write_bytes(damage)
    assert [hits(double) for _ in range(3)] == [0, 0, 1]


def test_a_folder_that_cannot_be_made_is_the_only_one_tried(cache, monkeypatch):
    cache.touch()  # a file in the folder's place stops even the superuser
    monkeypatch.setattr("tempfile.TemporaryFile", lambda **_: pytest.fail("Numba's probe hangs on Windows"))
    assert [hits(double), hits(double)] == [0, 0]


def test_a_disk_that_fills_while_the_code_is_stored(cache, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.replace", full)
    assert hits(double) == 0


@pytest.mark.slow
def test_an_edit_outside_the_loops_file_is_not_played_by_the_old_machine_code(cache, tmp_path):
    shutil.copytree(ROOT / "tvws_abm", tmp_path / "tvws_abm")

    def forecast():
        return subprocess.check_output([sys.executable, "-c", PROGRAM], cwd=tmp_path, text=True)

    assert forecast() == "34.0\n"
    file = tmp_path / "tvws_abm/offers/playing.py"
    first, second = "    plan_cost: float\n", "    reservation_cost: float\n"
    assert first + second in file.read_text()
    file.write_text(file.read_text().replace(first + second, second + first))
    assert forecast() == "34.0\n"


def test_a_numba_that_cannot_be_loaded_is_explained(tmp_path):
    (tmp_path / "numba.py").write_text("raise ImportError('Numba needs NumPy 2.0 or less')")
    command = [sys.executable, ROOT / "run.py", "province"]
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 1
    assert "Numba cannot be loaded (ImportError: Numba needs NumPy 2.0 or less). Install it again" in done.stderr
    assert "Traceback" not in done.stderr


def wait_for(flags):
    flags[0] = 1
    tries = 0
    while tries < 10**9 and np.random.random() >= flags[1]:  # the call makes the compiler read the flag anew
        tries += 1
    return tries < 10**9


def test_other_threads_go_on_while_compiled_code_runs(cache):
    flags = np.zeros(2)
    with ThreadPoolExecutor(1) as thread:
        was_answered = thread.submit(compiling.compiled_and_cached(wait_for), flags)
        wait_until(lambda: flags[0])
        flags[1] = 1
        assert was_answered.result()
