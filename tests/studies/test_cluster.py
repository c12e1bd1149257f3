"""A real Dask scheduler and workers, on loopback."""

import importlib
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from threading import Thread

import pandas as pd
import pytest

import tvws_abm as tv
from tests.processes import ROOT, started, wait_until
from tvws_abm.studies.batch.cluster import ClusterPool
from tvws_abm.studies.batch.workers import PULSE

pytestmark = pytest.mark.slow

distributed = pytest.importorskip("distributed")


DASK = (sys.executable, "-m", "dask")
LOCAL = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
TINY = {"episodes": 1, "users": {"total": 10}}


class Cluster:
    def __init__(self, stack, home):
        self.stack, self.home, contact = stack, home, home / "scheduler.json"
        self.scheduler = self._start("scheduler", *LOCAL, "--port", 0, "--scheduler-file", contact)
        wait_until(lambda: contact.exists() and contact.read_text().endswith("}"))
        self.address = json.loads(contact.read_text())["address"]

    def _start(self, *arguments, package=ROOT):
        options = {"cwd": self.home, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        return self.stack.enter_context(
            started(*DASK, *arguments, env=os.environ | {"PYTHONPATH": str(package)}, **options)
        )

    def add_workers(self, count, package=ROOT):
        with distributed.Client(self.address, set_as_default=False) as client:
            wanted = len(client.nthreads()) + count
            command = ("worker", self.address, *LOCAL, "--nthreads", 1, "--no-nanny")
            workers = [self._start(*command, package=package) for _ in range(count)]
            client.wait_for_workers(wanted, timeout=90)
        return workers


@pytest.fixture
def cluster(tmp_path):
    (tmp_path / "cluster").mkdir()
    with ExitStack() as stack:
        yield Cluster(stack, tmp_path / "cluster")


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """A cluster with one worker, for the tests that leave it as it is."""
    with ExitStack() as stack:
        cluster = Cluster(stack, tmp_path_factory.mktemp("cluster"))
        cluster.add_workers(1)
        yield cluster


def test_a_cluster_gives_the_same_rows_though_a_worker_is_killed(cluster, tmp_path):
    address, workers = cluster.address, cluster.add_workers(2)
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

    result = tv.batch(scenario, 1500, scheduler=address, progress=kill_one_midway)
    assert shares[0] < 0.9
    assert result.failures.empty
    pd.testing.assert_frame_equal(result.runs, tv.batch(scenario, 1500, workers=1).runs)


def test_a_cluster_gives_the_same_trace_also_of_runs_that_were_stored_without(shared, tmp_path):
    options = {"sweep": {"users.activity": [0.1, 0.5]}, "out": tmp_path}
    tv.batch("crowded", 4, **options)
    traced = tv.batch("crowded", 9, trace=True, scheduler=shared.address, **options)
    pd.testing.assert_frame_equal(traced.trace, tv.batch("crowded", 9, trace=True, **options | {"out": None}).trace)


def test_a_batch_goes_on_when_dask_pauses_its_workers(cluster, monkeypatch):
    cluster.add_workers(2)
    polls = count()
    warnings = []

    def pause_at(share_of_memory, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = share_of_memory

    def give_up_in_the_end(share):
        assert next(polls) < 100

    with distributed.Client(cluster.address, set_as_default=False) as client:

        def resume_the_second(warning):
            warnings.append(warning)
            client.run(pause_at, 0.8, workers=list(client.nthreads())[1:])

        client.run(pause_at, 1e-9)
        wait_until(lambda: {worker["status"] for worker in client.scheduler_info()["workers"].values()} == {"paused"})
        monkeypatch.setattr("tvws_abm.studies.batch.cluster.log.warning", resume_the_second)
        there = tv.batch(TINY, 8, scheduler=cluster.address, progress=give_up_in_the_end).runs
    pd.testing.assert_frame_equal(there, tv.batch(TINY, 8).runs)
    assert len(warnings) == 1
    assert "All Dask workers are paused" in warnings[0]


def test_an_adaptive_cluster_grows_from_no_worker_and_shrinks_again(tmp_path):
    last = tmp_path / "two workers have played"

    class Slow(tv.Policy):
        """Takes its time until a second worker has played a run."""

        def offer(self, view):
            (tmp_path / str(os.getpid())).touch()
            if len(list(tmp_path.iterdir())) > 1:
                last.touch()
            time.sleep(0 if last.exists() else 0.2)
            return tv.Offer(24, 50)

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, threads_per_worker=1, **local) as adaptive:
        adaptive.adapt(minimum=0, maximum=2, interval="200ms")
        there = tv.batch(TINY, 200, policy=Slow(), scheduler=adaptive.scheduler_address)
        assert last.exists()
        wait_until(lambda: not adaptive.scheduler.workers)
    pd.testing.assert_frame_equal(there.runs, tv.batch(TINY, 200, policy=Slow(), workers=1).runs)


def test_tune_gives_the_same_on_a_cluster(shared):
    market = {"assume": "paper", "episodes": 1, "users": {"types": [2, 9], "counts": [4, 2], "type_error": 0.2}}
    here, there = (tv.tune(market, runs=4, **where) for where in ({"workers": 1}, {"scheduler": shared.address}))
    assert there.prices == here.prices
    pd.testing.assert_frame_equal(there.runs, here.runs)


def test_classes_from_a_module_that_workers_lack_are_sent_by_value(shared, tmp_path, monkeypatch):
    (tmp_path / "only_here.py").write_text(
        "import tvws_abm as tv\nFEE = 1\n"
        "class Mine(tv.Policy):\n    def offer(self, view): return tv.Offer(30, FEE + view.rng.integers(9))\n"
        "class Slow(tv.SecondaryUser):\n    def step(self): self.rng.random() < 0.5 and super().step()\n"
        "import threading\nLOCK = threading.Lock()\n"
        "class Locked(Mine):\n    def offer(self, view):\n        with LOCK: return super().offer(view)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    mine = importlib.import_module("only_here")
    mine.FEE = 20
    own = {"policy": mine.Mine(), "user": mine.Slow}
    there = tv.batch(TINY, 6, scheduler=shared.address, **own).runs
    pd.testing.assert_frame_equal(there, tv.batch(TINY, 6, **own).runs)
    with pytest.raises(tv.RunError, match=r"lacks the module only_here\. Install it"):
        tv.batch(TINY, 2, scheduler=shared.address, policy=mine.Locked())


def test_a_late_worker_with_other_code_changes_no_run(cluster, tmp_path):
    shutil.copytree(ROOT / "tvws_abm", tmp_path / "other/tvws_abm")
    draws = tmp_path / "other/tvws_abm/market/draws.py"
    draws.write_text(draws.read_text().replace("USERS = 1", "USERS = 9"))
    cluster.add_workers(1)
    late = []

    def add_one_midway(share):
        if share and not late:
            late.extend(cluster.add_workers(1, package=tmp_path / "other"))

    with pytest.raises(tv.RunError, match=r"The Dask worker tcp://127\.0\.0\.1:\d+ needs tvws-abm .* but has"):
        tv.batch("crowded", 10**5, scheduler=cluster.address, progress=add_one_midway, out=tmp_path / "out")
    kept = tv.read_results(tmp_path / "out")["runs"]
    pd.testing.assert_frame_equal(kept, tv.batch("crowded", kept["run"].max()).runs)


def test_a_deadly_run_costs_at_most_three_workers(cluster):
    workers, deadly = cluster.add_workers(4), tv.batch(TINY, 40).runs["seed"][30]

    class Deadly(tv.Policy):
        def offer(self, view):
            return os._exit(1) if view._seed == deadly else tv.Offer(24, 50)

    result = tv.batch(TINY, 40, scheduler=cluster.address, policy=Deadly())
    assert result.failures["run"].tolist() == [31]
    assert len(result.runs) == 39
    assert sum(worker.poll() is not None for worker in workers) <= 3


@contextmanager
def delayed(address, seconds):
    """A loopback address that leads to `address`, with everything arriving so much later."""

    def forward(source, target):
        with ThreadPoolExecutor(1) as line, suppress(OSError):
            while data := source.recv(2**20):
                line.submit(deliver, target, data, time.monotonic() + seconds)
        with suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)

    def deliver(target, data, due):
        time.sleep(max(due - time.monotonic(), 0))
        target.sendall(data)

    def accept():
        with suppress(OSError):
            while True:
                near = sockets.enter_context(server.accept()[0])
                far = sockets.enter_context(socket.create_connection(("127.0.0.1", int(address.rpartition(":")[2]))))
                for ends in ((near, far), (far, near)):
                    Thread(target=forward, args=ends, daemon=True).start()

    with ExitStack() as sockets, socket.create_server(("127.0.0.1", 0)) as server:
        Thread(target=accept, daemon=True).start()
        yield f"tcp://127.0.0.1:{server.getsockname()[1]}"


def test_a_batch_finishes_over_a_link_that_is_slower_than_its_pulse(shared):
    polls = count()

    def give_up_in_the_end(share):
        assert next(polls) < 100

    with delayed(shared.address, 0.6 * PULSE) as address:
        there = tv.batch(TINY, 3, scheduler=address, progress=give_up_in_the_end).runs
    pd.testing.assert_frame_equal(there, tv.batch(TINY, 3).runs)


def test_a_cluster_with_another_python_is_refused_before_anything_is_sent(shared, monkeypatch):
    monkeypatch.setattr("platform.python_version", lambda: "3.99.1")
    monkeypatch.setattr(distributed.Client, "submit", lambda *_, **__: pytest.fail("sent"))
    with pytest.raises(tv.RunError, match=rf"runs Python 3\.{sys.version_info.minor}, and this program 3\.99"):
        tv.batch(TINY, 1, scheduler=shared.address)


def test_a_scheduler_that_is_lost_is_named(cluster, monkeypatch):
    monkeypatch.setattr(ClusterPool, "PATIENCE", 2)
    monkeypatch.setattr("tvws_abm.studies.batch.cluster.log.warning", lambda *_: cluster.scheduler.kill())
    with pytest.raises(tv.RunError, match=r"The Dask scheduler at \S+ was lost"):
        tv.batch(TINY, 1, scheduler=cluster.address)


def test_a_scheduler_that_is_lost_midway_is_named_and_fails_no_run(cluster, monkeypatch, tmp_path):
    monkeypatch.setattr(ClusterPool, "PATIENCE", 2)
    cluster.add_workers(1)

    def kill_it_midway(share):
        if share:
            cluster.scheduler.kill()

    with pytest.raises(tv.RunError, match=r"The Dask scheduler at \S+ was lost"):
        tv.batch("crowded", 10**5, scheduler=cluster.address, progress=kill_it_midway, out=tmp_path / "out")
    assert tv.read_results(tmp_path / "out")["failures"].empty


def test_a_malformed_address_is_bad_input():
    with pytest.raises(tv.InputError, match="is not an address"):
        tv.batch("distr1", 1, scheduler="tcp://127.0.0.1:port")


def test_no_scheduler_at_the_address(monkeypatch):
    monkeypatch.setattr(ClusterPool, "PATIENCE", 1)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(tv.RunError, match="No Dask scheduler answers"):
            tv.batch("distr1", 1, scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}")
