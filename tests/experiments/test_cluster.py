"""A real Dask scheduler and workers, on loopback."""

import json
import os
import socket
import subprocess
import sys
from contextlib import ExitStack

import pandas as pd
import pytest

import tvws_abm as tv
from tests.processes import ROOT, started, wait_until
from tvws_abm.experiments.batches.pools import ClusterPool

distributed = pytest.importorskip("distributed")


@pytest.fixture
def cluster(tmp_path):
    home = tmp_path / "cluster"
    home.mkdir()
    options = {"cwd": home, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    options["env"] = os.environ | {"PYTHONPATH": str(ROOT)}
    dask, local = (
        (sys.executable, "-m", "dask"),
        ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
    )
    with ExitStack() as stack:
        contact = home / "scheduler.json"
        stack.enter_context(started(*dask, "scheduler", *local, "--port", 0, "--scheduler-file", contact, **options))
        wait_until(lambda: contact.exists() and contact.read_text().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        command = (*dask, "worker", address, *local, "--nthreads", 1, "--no-nanny")
        workers = [stack.enter_context(started(*command, **options)) for _ in range(2)]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=90)
        yield address, workers


def test_a_cluster_gives_the_same_rows_though_a_worker_is_killed(cluster, tmp_path):
    address, workers = cluster
    devices = tmp_path / "list.csv"
    devices.write_text("type,count\n1.5,60\n4,30\n9,10\n")
    scenario = tv.load_scenario("crowded").replace({"users.file": devices})
    devices.unlink()  # workers cannot be reading it
    shares = []

    def kill_one_midway(share):
        if share > 0.2 and workers[0].poll() is None:
            shares.append(share)
            workers[0].kill()
            workers[0].wait()

    result = tv.batch(scenario, 4000, scheduler=address, progress=kill_one_midway)
    assert shares[0] < 0.9
    assert result.failures.empty
    pd.testing.assert_frame_equal(result.runs, tv.batch(scenario, 4000, workers=1).runs)


def test_a_malformed_address_is_bad_input():
    with pytest.raises(tv.InputError, match="is not an address"):
        tv.batch("distr1", 1, scheduler="tcp://127.0.0.1:port")


def test_no_scheduler_at_the_address(monkeypatch):
    monkeypatch.setattr(ClusterPool, "PATIENCE", 1)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(tv.RunError, match="No Dask scheduler answers"):
            tv.batch("distr1", 1, scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}")
