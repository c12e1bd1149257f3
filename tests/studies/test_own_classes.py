"""A caller's classes in batches and on the command line, and what a folder remembers of them."""

import gc
import json
import multiprocessing
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import mesa
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tvws_abm as tv
from tests.own_classes import Varied
from tests.processes import ROOT, contents
from tvws_abm.simulation.own.flags import users_from_flags
from tvws_abm.studies.batch import dispatch

TINY = {"episodes": 1, "users": {"total": 10}}
MINE = """
import tvws_abm as tv
import helper

BONUS = 3

class Loyal(tv.SecondaryUser):
    def utility(self, scheme):
        return super().utility(scheme) + helper.scaled(BONUS) * (scheme is tv.Scheme.REGISTERED)

class Dice(tv.Policy):
    def offer(self, view):
        return tv.Offer(30, view.rng.integers(5, 50))
"""


@pytest.fixture
def mine(cli):
    """Writes the user's two files, and forgets what was loaded from them."""

    def write(text=MINE, helper="def scaled(x):\n    return x\n"):
        Path("mine.py").write_text(text)
        Path("helper.py").write_text(helper)
        for name in [name for name in sys.modules if name == "helper" or name.startswith("_own_")]:
            del sys.modules[name]

    path, sys.dont_write_bytecode = list(sys.path), True
    write()
    yield write
    sys.path[:], sys.dont_write_bytecode = path, False


@pytest.fixture
def eager(monkeypatch):
    """Makes any batch long enough for workers."""
    monkeypatch.setattr("loky.cpu_count", lambda: 2)
    monkeypatch.setattr(dispatch, "TRIAL_SECONDS", 0)
    monkeypatch.setattr(dispatch, "WORTH_WORKERS_SECONDS", 0)


class Dice(tv.Policy):
    def offer(self, view):
        return tv.Offer(30, view.rng.integers(5, 50))


def test_one_and_two_workers_give_the_rows_of_run_for_classes_that_draw():
    own = {"user": {Varied: 1, "farsighted": 1}, "policy": Dice()}
    one, two = (tv.batch("crowded", 4, workers=workers, **own).runs for workers in (1, 2))
    pd.testing.assert_frame_equal(one, two)
    assert one["fee"][1::2].nunique() > 1
    replayed = tv.run("crowded", seed=two["seed"].iloc[-1], **own).episodes
    pd.testing.assert_frame_equal(two[-2:].reset_index()[replayed.columns], replayed)


def test_the_default_engine_picks_and_the_fast_one_refuses_what_it_would_get_wrong():
    sweep = {"users.rule": ["best_response", "farsighted"], "users.min_gain": [0, 2], "users.max_rounds": [None, 1]}
    pd.testing.assert_frame_equal(
        *(tv.batch("crowded", 1, sweep=sweep, engine=engine).runs for engine in ("auto", "mesa"))
    )
    with pytest.raises(tv.InputError, match="the fast engine does not support the rule farsighted"):
        tv.batch("crowded", 1, sweep=sweep, engine="fast")
    assert len(tv.batch("province", 1, sweep={"users.max_rounds": [None, 1]}, engine="fast").runs) == 4
    with pytest.raises(tv.InputError, match="not support the rule Varied"):
        tv.batch("crowded", 1, user=Varied, engine="fast")
    assert len(tv.batch("crowded", 1, user=tv.SecondaryUser, engine="fast").runs) == 2


@pytest.mark.slow
def test_classes_from_the_command_line(cli, mine):
    flags = ("--user", "mine.py:Loyal", "--policy", "mine.py:Dice")
    headline, _, users, *_ = cli("crowded", *flags, "--out", "run").out.splitlines()
    assert headline.endswith("policy Dice, seed 0")
    assert users.startswith("Users: Loyal.")
    assert cli("batch", "crowded", "--runs", 3, "--workers", 2, *flags, "--out", "batch").code == 0
    assert set(tv.read_results("batch")["runs"]["mu0"][::2]) <= {
        (cheaper := tv.solve("crowded", 30, 7)).mu0_low,
        cheaper.mu0_high,
    }
    assert "made with the user Loyal. Give --user again" in cli("run", "run", "--policy", "mine.py:Dice").err
    assert cli("run", "run", *flags, "--out", "again").code == 0
    assert tv.read_results("again")["users"].equals(tv.read_results("run")["users"])
    assert cli("run", "run", "--user", "none", "--policy", "none").code == 0
    out = cli("crowded", "--user", "mine.py:Loyal=1", "--user", "farsighted=3").out
    assert "Loyal (25%) and farsighted (75%)" in out


@pytest.mark.parametrize(
    ("flag", "text", "message"),
    [
        ("--user", "mine.py", "must be FILE.py:CLASS"),
        ("--user", "yours.py:Loyal", "there is no file yours.py"),
        ("--user", "mine.py:Dice", "no subclass of tvws_abm.SecondaryUser named Dice. It has Loyal."),
        ("--policy", "bad.py:X", "bad.py, line 2, in <module>: NameError"),
        ("--policy", "needy.py:Needy", "Needy() cannot be made"),
    ],
)
def test_a_wrong_class_is_explained(cli, mine, flag, text, message):
    Path("bad.py").write_text("\nnothing\n")
    Path("needy.py").write_text("import tvws_abm as tv\nclass Needy(tv.Policy): pass\n")
    code, _, err = cli("crowded", flag, text)
    assert code == 2, err
    assert message in err, err


def test_a_folder_knows_the_code_that_filled_it(cli, mine):
    command = ("batch", "crowded", "--user", "mine.py:Loyal", "--set", "users.total=10", "--out", "out", "--runs")
    assert cli(*command, 1).code == 0
    before = contents("out")
    for change, outcome in (
        ({"text": MINE.replace("BONUS = 3", "BONUS = 4")}, "gives other results"),
        ({"text": MINE.replace(") + helper", ") - helper")}, "gives other results"),
        ({"helper": "def scaled(x):\n    return 2 * x\n"}, "gives other results"),
        ({"helper": "def scaled(x):\n    return x / 0\n"}, "fails (ZeroDivisionError"),
    ):
        mine(**change)
        for runs in (1, 2):
            code, _, err = cli(*command, runs)
            assert code == 2, err
            assert outcome in " ".join(err.split()), err
            assert contents("out") == before, err
    mine(
        MINE.replace(
            "    def utility(self, scheme):", '    # Why.\n\n    def utility(self, scheme):\n        """Doc."""'
        )
    )
    assert cli(*command, 2).code == 0


class Fee(tv.Policy):
    def __init__(self, fee):
        self.fee = fee

    def offer(self, view):
        return tv.Offer(24, np.max(self.fee))


@pytest.mark.parametrize(("fee", "other"), [(50, 200), (np.arange(60), np.arange(60) * (np.arange(60) != 59))])
def test_a_folder_knows_the_parameters(tmp_path, fee, other):
    tv.batch(TINY, 2, policy=Fee(fee), out=tmp_path)
    with pytest.raises(tv.InputError, match=r"other code or parameters: run 1, with seed \d+, now gives other"):
        tv.batch(TINY, 4, policy=Fee(other), out=tmp_path)
    assert len(tv.batch(TINY, 4, policy=Fee(fee * 1), out=tmp_path).runs) == 4


def test_a_change_that_shows_in_one_combination_is_found_wherever_its_value_is_kept(tmp_path):
    def policy(fees):
        lookup = np.vectorize(lambda users: fees.get(users, 50))
        return type("Listed", (tv.Policy,), {"offer": lambda self, view: tv.Offer(24, int(lookup(view.users)))})()

    options = {"sweep": {"users.total": range(10, 18)}, "out": tmp_path}
    tv.batch(TINY, 5, policy=policy({}), **options)
    for users in range(10, 18):
        with pytest.raises(tv.InputError, match="other code or parameters"):
            tv.batch(TINY, 6, policy=policy({users: 51}), **options)


def test_other_code_that_gives_the_same_runs_goes_on(tmp_path, caplog):
    tv.batch(TINY, 2, policy=Fee(50), out=tmp_path)
    assert len(tv.batch(TINY, 3, policy=Fee([stats.norm.cdf(0) * 100, 7]), out=tmp_path).runs) == 3
    assert caplog.text == ""


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_state_on_a_class_gets_a_note_and_the_batch_cannot_go_on(tmp_path, caplog, workers):
    class Rising(tv.Policy):
        fee = 0

        def offer(self, view):
            type(self).fee += 1
            return tv.Offer(24, self.fee)

    assert len(tv.batch(TINY, 2, policy=Rising(), workers=1, out=tmp_path).runs) == 2
    assert caplog.text.count("a seed does not repeat its runs") == 1
    before = contents(tmp_path)
    with pytest.raises(tv.InputError, match=r"now gives other results.* a seed does not repeat"):
        tv.batch(TINY, 4, policy=Rising(), workers=workers, out=tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_stored_runs_are_replayed_on_the_workers_that_were_asked_for(tmp_path):
    home = os.getpid()

    def deadly(self, view):
        assert os.getpid() != home
        os._exit(1)

    tv.batch(TINY, 1, policy=Fee(50), out=tmp_path)
    with pytest.raises(tv.InputError, match=r"now fails \(its worker died"):
        tv.batch(TINY, 2, policy=type("Fee", (tv.Policy,), {"offer": deadly})(), workers=2, out=tmp_path)


CACHED = """
import functools, threading
import tvws_abm as tv

@functools.cache
def bonus(depth):
    return 1 + bonus(depth - 1) if depth else 0

class Loyal(tv.SecondaryUser):
    @functools.cached_property
    def extra(self):
        return bonus(3)

    def utility(self, scheme):
        return super().utility(scheme) + self.extra * (scheme is tv.Scheme.REGISTERED)
"""
LOCKED = CACHED.replace("return bonus(3)", "with LOCK: return bonus(DEPTH)") + "LOCK, DEPTH = threading.Lock(), 3\n"


@pytest.mark.slow
@pytest.mark.parametrize("text", [CACHED, LOCKED], ids=["by value", "by name"])
def test_classes_with_caches_or_locks_reach_the_workers(cli, mine, text):
    mine(text)
    code, _, err = cli("batch", "crowded", "--runs", 3, "--workers", 2, "--user", "mine.py:Loyal", "--out", "out")
    assert code == 0, err
    assert ("cannot be copied" in err) == (text == LOCKED), err
    assert set(tv.read_results("out")["runs"]["mu0"][::2]) == {30}  # the paper's users make 22


@pytest.mark.slow
def test_a_class_with_caches_travels_from_a_script_or_a_notebook():
    program = CACHED + "print(*set(tv.batch('crowded', 2, user=Loyal, workers=2).runs['mu0'][::2]))"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, cwd=ROOT)
    assert done.stdout == "30\n"
    assert done.stderr == ""


@pytest.mark.slow
def test_a_worker_that_imports_other_code_is_not_believed(mine):
    mine(LOCKED)
    own = {"user": users_from_flags(["mine.py:Loyal"])}
    Path("mine.py").write_text(LOCKED.replace("Lock(), 3", "Lock(), 9"))
    with pytest.raises(tv.RunError, match="copy of your classes is not the same"):
        tv.batch("crowded", 2, workers=2, out="out", **own)
    assert tv.read_results("out")["runs"].empty


def test_every_version_that_wrote_stays_on_record(tmp_path, caplog):
    tv.batch(TINY, 2, out=tmp_path)
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    manifest["versions"]["numpy"] = "1.0.0"
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    for runs in (3, 4):
        tv.batch(TINY, runs, out=tmp_path)
    manifest = tv.read_results(tmp_path)["manifest"]
    assert [used["numpy"] for used in (manifest["versions"], *manifest["later_versions"])] == ["1.0.0", np.__version__]
    assert "begun with NumPy 1.0.0" in caplog.text


def test_all_failed_runs_are_tried_again(tmp_path):
    seeds = tv.batch(TINY, 4).runs["seed"]

    class Flaky(tv.Policy):
        def __init__(self, *failing):
            self.failing = {seeds[run - 1] for run in failing}

        def offer(self, view):
            if view._seed in self.failing:
                raise KeyError("not this time")
            return tv.Offer(24, 50)

    results = [tv.batch(TINY, 4, policy=Flaky(*failing), out=tmp_path / "again") for failing in ([1, 3], [1], [])]
    assert [result.failures["run"].tolist() for result in results] == [[1, 3], [1], []]
    tv.batch(TINY, 4, policy=Flaky(), out=tmp_path / "direct")
    again, direct = (contents(tmp_path / name) | {"manifest.json": None} for name in ("again", "direct"))
    assert again == direct


def test_code_may_be_mended_while_no_run_has_succeeded(tmp_path):
    broken = tv.batch(TINY, 2, policy=Fee("x"), out=tmp_path)
    with pytest.raises(tv.RunError, match="every run failed"):
        broken.figure()
    assert tv.batch(TINY, 2, policy=Fee(50), out=tmp_path).failures.empty


def test_failed_runs_leave_no_model_behind():
    def alive():
        gc.collect()
        return sum(isinstance(thing, mesa.Model) for thing in gc.get_objects())

    before = alive()
    assert len(tv.batch(TINY, 20, engine="mesa", policy=Fee("x")).failures) == 20
    assert alive() <= before


def test_workers_that_we_chose_give_way_to_a_class_that_cannot_travel(eager, caplog):
    with open(os.devnull, "w") as log:

        class Logging(tv.Policy):
            def offer(self, view):
                print(view.episode, file=log)
                return tv.Offer(24, 50)

        assert len(tv.batch(TINY, 30, policy=Logging()).runs) == 30
        assert "goes on in this process" in caplog.text
        with pytest.raises(tv.RunError, match=r"cannot be sent to a worker.*--workers 1"):
            tv.batch(TINY, 30, policy=Logging(), workers=2)


@pytest.mark.slow
def test_workers_that_we_chose_give_way_if_runs_fail_only_there(eager):
    home = os.getpid()

    class Homely(tv.Policy):
        def offer(self, view):
            assert os.getpid() == home
            return tv.Offer(24, 50)

    result = tv.batch(TINY, 30, policy=Homely())
    assert result.runs["run"].tolist() == list(range(1, 31))
    assert len(result.failures) == 0


def test_workers_that_we_chose_give_way_where_none_can_start(eager, monkeypatch):
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)  # as inside a caller's own Pool
    assert len(tv.batch(TINY, 30).runs) == 30
    with pytest.raises(tv.RunError, match="do not start"):
        tv.batch(TINY, 30, workers=2)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_progress_is_heard_of_while_checking_and_within_one_run(workers):
    class Slow(tv.Policy):
        def offer(self, view):
            time.sleep(0.1)
            return tv.Offer(24, 50)

    shares = []
    tv.batch(TINY | {"episodes": 12}, 2, policy=Slow(), workers=workers, progress=shares.append)
    assert shares[:2] == [0, 0]
    assert shares[-1] == 1
    assert shares == sorted(shares)
    assert any(0 < share < 0.5 for share in shares)


UNSEEDED = """
import random
from random import gauss
import numpy as np
from scipy import stats
import tvws_abm as tv
shared = np.random.default_rng(1)
def helper():
    return [np.random.normal() for _ in range(2)][0]
def imported_late():
    import random as late
    return late.random()
class User(tv.SecondaryUser):
    def __init__(self, *args):
        super().__init__(*args)
        self.bonus = {}
    def utility(self, scheme):
        return super().utility(scheme) + self.bonus
class Pricing(tv.Policy):
    def offer(self, view):
        return tv.Offer(6, random.uniform(0, 9))
"""
SEEDED = [
    "np.random.default_rng(self.user_id).random() + random.Random(3).random()",
    "self.rng.random() + self.random.random() + np.sqrt(2)",
]
SHARED = {
    "np.random.random()": "np.random",
    "random.uniform(1, 2)": "random",
    "gauss(0, 1)": "random",
    "helper()": "np.random",
    "imported_late()": "random",
    "stats.norm.rvs()": "np.random",
}


@pytest.mark.parametrize("draw", [*SHARED, *SEEDED, "shared.random()", "np.random.default_rng().random()"])
def test_draws_that_no_seed_repeats_get_a_note(cli, draw):
    Path("draws.py").write_text(UNSEEDED.format(draw))
    flags = ("convergence", "--set", "users.total=10", "--user", "draws.py:User")
    notes = re.findall(r"draw from (\S+), so a seed .*? from self.rng", " ".join(cli("run", *flags).err.split()))
    assert notes == ([SHARED[draw]] if draw in SHARED else [])
    assert ("does not repeat" in " ".join(cli("batch", *flags, "--runs", 2).err.split())) == (draw not in SEEDED)


def test_a_policy_that_draws_from_a_shared_generator_gets_a_note(cli):
    Path("draws.py").write_text(UNSEEDED.format(0))
    assert "draw from random, so a seed" in cli("run", "convergence", "--policy", "draws.py:Pricing").err


def test_a_batch_says_whose_classes_ran_and_which_lists_it_read(tmp_path):
    for name, devices in (("a", 3), ("b", 5)):
        (tmp_path / f"{name}.csv").write_text(f"type,count\n2,{devices}\n")
    policy = type("Flat", (tv.Policy,), {"offer": lambda self, view: tv.Offer(6, 1)})()
    files = {"users.file": [tmp_path / "a.csv", tmp_path / "b.csv"]}
    result = tv.batch(TINY, 1, sweep=files, user=Varied, policy=policy)
    for words in ("Users: Varied.", "Policy: Flat.", "a.csv: 1 row, 3 devices", "b.csv: 1 row, 5 devices"):
        assert words in " ".join(str(result).split())
    assert "with Varied, Flat" in result.figure().get_suptitle()


@pytest.mark.slow
def test_a_standard_library_that_is_reached_through_a_link_is_not_the_callers(tmp_path):
    (tmp_path / "opt").symlink_to(sys.base_prefix)
    program = f"""
import statistics, sys
sys.base_prefix = {str(tmp_path / "opt")!r}
sys.modules.pop("sysconfig", None)
from tvws_abm.simulation.own.failures import described
try:
    statistics.fmean([])
except ValueError as error:
    print(described(error))
"""
    said = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True)
    assert said.startswith("<string>, line 7")
