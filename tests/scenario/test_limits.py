"""Each limit refuses before the work starts: the commands run under a cap on memory and processor time."""

import os
import subprocess

import pytest

from tests.processes import PROGRAM

pytestmark = pytest.mark.slow

resource = pytest.importorskip("resource", reason="the caps need POSIX")

BOMB = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 15)
)
FILES = {
    "bomb.yaml": lambda: BOMB,
    "deep.yaml": lambda: "users: " + "[" * 100_000,
    "deep-aliases.yaml": lambda: "a0: &a0 [x]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}]\n" for n in range(1, 30)),
    "large.yaml": lambda: "# padding\n" * 500_001,
    "long.yaml": lambda: "users:\n  counts: [" + "1, " * 1_500_000 + "]",
    "types.csv": lambda: "type\n" + "\n".join(map(str, range(1, 100_002))),
}


def cap():
    resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
    resource.setrlimit(resource.RLIMIT_CPU, (30, 30))


@pytest.mark.parametrize(
    ("command", "limit"),
    [
        ("bomb.yaml", "aliases expanded, it passes the limit of 5 MB"),
        ("deep.yaml", "limit of 20 levels"),
        ("deep-aliases.yaml", "limit of 20 levels"),
        ("long.yaml", "line 2: has more entries than the limit of 100,000"),
        ("large.yaml", "limit of 5 MB"),
        ("distr1 --set users.file=large.csv", "limit of 200 MB"),
        ("distr1 --set users.file=types.csv", "limit of 100,000 distinct types"),
        ("convergence --set users.types=100001", "limit of 100,000"),
        ("distr1 --set users.total=2000001", "limit of 2,000,000 Mesa agents"),
        ("distr1 --set turnover.arrive=1e8", "turnover: 200,000,100 users pass the limit"),
        ("distr1 --set users.total=1e6 --set episodes=11", "users × episodes passes the limit"),
        ("convergence --set users.types=1e5 --set episodes=101", "types × episodes passes the limit"),
        ("batch distr1 --runs 1 --sweep users.total=10,20000001", "limit of 20,000,000 in the fast engine"),
        ("batch distr1 --runs 1 --engine mesa --set users.total=3e6", "limit of 2,000,000 Mesa agents"),
        ("batch distr1 --runs 1 --set market.sharing=buyers --set users.total=3e6", "2,000,000 in the compiled loop"),
        ("batch distr1 --runs 5000001 --sweep episodes=1,2", "limit of 10,000,000 in a batch"),
        ("batch distr1 --runs 1 --sweep users.total=1:1e12:1", "limit of 100,000 combinations"),
        ("solve distr1 --set users.total=1000000001", "limit of 1,000,000,000"),
        ("solve distr1 --set operator.fee.step=0.0001", "limit of 10,000,000 grid points"),
        ("solve convergence --set users.types=17 --algorithm4", "limits of 16 types"),
        ("solve convergence --set users.types=17 --set operator.ties=algorithm4", "limit of 16 types"),
        ("viz distr1 --set users.total=5001", "limit of 5,000 in the visualizer"),
    ],
)
def test_limit(tmp_path, command, limit):
    for name, text in FILES.items():
        if name in command:
            (tmp_path / name).write_text(text())
    with (tmp_path / "large.csv").open("wb") as sparse:
        sparse.truncate(200_000_001)
    # OpenBLAS reserves memory for each core.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(PROGRAM + command.split(), cwd=tmp_path, env=environment, preexec_fn=cap, capture_output=True)
    assert limit in done.stderr.decode()
    assert done.returncode == 2
    assert not list(tmp_path.glob("results/*"))
