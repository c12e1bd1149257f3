"""Users who move at once against a plain Mesa model, and what `--trace` costs."""

from argparse import ArgumentParser
from math import sqrt
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from benchmarks.measure import command_seconds, in_new_process, report
from benchmarks.peer_at_once import ACTIVITY

PAPERS_STUDY = "batch convergence --sweep users.total=100:1000:100"
AT_ONCE = f"{PAPERS_STUDY} --set users.activity={ACTIVITY}"
STUDIES = {"users who move at once": AT_ONCE, "the paper's study": PAPERS_STUDY}
LARGE = "batch convergence --set users.total=100000 --set users.activity=0.5"


def study_seconds(command: str, runs: int) -> float:
    with TemporaryDirectory() as out:
        return command_seconds("run.py", *command.split(), "--runs", runs, "--out", out)


def check_the_means(ours: pd.DataFrame, theirs: pd.DataFrame) -> None:
    """The two draw otherwise, so their means over all sizes may differ by chance: up to four standard errors."""
    assert set(ours["mu0"]) == set(theirs["mu0"])
    for name in ("updates", "slots"):
        variances = sum(runs.groupby("users.total")[name].var().mean() for runs in (ours, theirs))
        mine, other = ours[name].mean(), theirs[name].mean()
        report(f"  mean {name}, the peer's ÷ ours", other / mine, f"{other:.1f} against {mine:.1f}")
        assert abs(mine - other) < 4 * sqrt(variances / len(ours))


def against_the_peer(runs: int, tries: int) -> None:
    plain, ours = [], []
    # Here and below the sides take turns, so that they meet the same machine.
    for _ in range(tries):
        with TemporaryDirectory() as out:
            ours.append(command_seconds("run.py", *AT_ONCE.split(), "--runs", runs, "--out", out))
            plain.append(command_seconds("-m", "benchmarks.peer_at_once", runs, Path(out, "peer.csv")))
            tables = [pd.read_csv(Path(out, name)) for name in ("runs.csv", "peer.csv")]
    detail = f"{min(plain):.1f} s against {min(ours):.2f} s"
    report("Moving at once: the whole peer ÷ our whole command", min(plain) / min(ours), detail)
    check_the_means(*tables)


def time_of_a_trace(runs: int, tries: int) -> None:
    for name, command in STUDIES.items():
        times = [(study_seconds(f"{command} --trace", runs), study_seconds(command, runs)) for _ in range(tries)]
        traced, plain = map(min, zip(*times, strict=True))
        report(f"With --trace ÷ without, {name}", traced / plain, f"{traced:.2f} s against {plain:.2f} s")


def peak_memory(command: str, runs: int) -> float:
    """In MB. There are no workers, so that one process holds it all."""
    arguments = f"{command} --trace --runs {runs} --workers 1 --quiet --out".split()
    work = f"with TemporaryDirectory() as out: assert execute([*{arguments}, out]) == 0"
    return in_new_process("from tvws_abm.cli.commands import execute", work)[1]


def memory_of_a_trace(runs: int) -> None:
    for name, command in (STUDIES | {"N = 100,000": LARGE}).items():
        few, many = peak_memory(command, runs), peak_memory(command, 10 * runs)
        detail = f"{many:.0f} MB against {few:.0f} MB"
        report(f"Peak memory, {10 * runs:,} traces ÷ {runs}, {name}", many / few, detail)


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200, help="for each number of users")
    parser.add_argument("--tries", type=int, default=3, help="of each command, of which the quickest counts")
    arguments = parser.parse_args()
    against_the_peer(arguments.runs, arguments.tries)
    time_of_a_trace(arguments.runs, arguments.tries)
    memory_of_a_trace(arguments.runs)
