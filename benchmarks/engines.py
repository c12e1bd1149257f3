"""The two engines against a plain Mesa model and against the first release; worker processes; and memory."""

import subprocess
import sys
from functools import partial
from statistics import fmean
from tempfile import TemporaryDirectory

from benchmarks import peer
from benchmarks.measure import against_release, in_new_process, report, seconds
from tvws_abm import SpectrumMarket, batch, load_scenario

SIZES = range(100, 1001, 100)


def command(*arguments: object) -> None:
    with TemporaryDirectory() as out:
        study = ["batch", "convergence", "--sweep", "users.total=100:1000:100", "--quiet", "--out", out]
        subprocess.run([sys.executable, "run.py", *study, *map(str, arguments)], check=True)


def the_papers_study() -> None:
    study = partial(batch, "convergence", 200, sweep={"users.total": SIZES}, workers=1)
    ours, theirs = study().runs, peer.study(SIZES, 10)
    assert {mu0 for mu0, _ in theirs} == set(ours["mu0"])
    assert abs(fmean(updates for _, updates in theirs) / ours["updates"].mean() - 1) < 0.02
    # They take turns, so that all three meet the same machine.
    jobs = partial(peer.study, SIZES, 200), partial(study, engine="mesa"), study
    plain, agents, fast = map(
        min, zip(*([seconds(job, 3 if job is study else 1) for job in jobs] for _ in range(2)), strict=True)
    )
    report(
        "Mesa engine ÷ plain Mesa peer, the paper's study",
        agents / plain,
        f"{agents:.1f} s against {plain:.1f} s",
        most=2,
    )
    report("Plain Mesa peer ÷ fast engine", plain / fast, f"{plain:.1f} s against {fast:.2f} s", least=25)
    whole = seconds(partial(command, "--runs", 200, "--workers", 1))
    report("  the fast engine as a whole command, with its figure: seconds", whole)


def since_the_first_release() -> None:
    work = (
        "with TemporaryDirectory() as out: execute(['distr4', '--set', 'users.total=100000', '--quiet', '--out', out])"
    )
    (before, had), (now, has) = against_release("from tvws_abm.cli.commands import execute", work)
    report("run distr4 with 100,000 users: release ÷ now", before / now, f"{before:.0f} s against {now:.0f} s", least=3)
    report("  peak MB", has, f"against {had:.0f}", most=400)
    setup = "from tvws_abm import batch, load_scenario\nbatch('distr1', 1)"
    costs = "batch('distr3', 1, sweep={'market.reservation_cost': [n / 100 for n in range(500)]}, workers=1)"
    moving = "batch(load_scenario('distr4').replace({'episodes': 30, 'turnover.leave': 0.1}), 20, workers=1)"
    for name, work, least in (("500 costs of reserving", costs, 3), ("30 episodes with 10% turnover", moving, 2)):
        (before, _), (now, _) = against_release(setup, work, repeats=3)
        report(f"{name}: release ÷ now", before / now, f"{before:.2f} s against {now:.2f} s", least=least)


def slot_seconds(users: int) -> float:
    """The mean over 50,000 slots, all from the first half of a round so that as many users switch."""
    scenario, total = load_scenario("convergence").replace({"users.total": users}), 0.0
    for seed in range(100_000 // users):
        model = SpectrumMarket(scenario, seed)
        total += seconds(partial(_step, model, users // 2))
        model.release()
    return total / 50_000


def _step(model: SpectrumMarket, slots: int) -> None:
    for _ in range(slots):
        model.step()


def scale() -> None:
    small, large = (min(slot_seconds(users) for _ in range(3)) for users in (1000, 100_000))
    detail = f"{large * 1e6:.1f} µs against {small * 1e6:.1f} µs"
    report("A Mesa slot at N = 100,000 ÷ one at N = 1,000", large / small, detail, most=1.5)
    setup = """from tvws_abm import batch, load_scenario
million = load_scenario('convergence').replace({'users.total': 10**6, 'operator.opening.fee': 0.001})"""
    elapsed, peak = in_new_process(setup, "assert batch(million, 1).runs.nash.all()")
    report("A million users at fee 0.001, fast engine: seconds", elapsed, most=1.5)
    report("  peak MB", peak, most=300)


def long_batches() -> None:
    one, two = (seconds(partial(command, "--runs", 20_000, "--workers", workers)) for workers in (1, 2))
    report("Throughput of two workers ÷ one, 200,000 runs", one / two, f"{one:.1f} s against {two:.1f} s", least=1.7)
    work = "with TemporaryDirectory() as out: batch('convergence', {}, workers=1, out=out)"
    few, many = (in_new_process("from tvws_abm import batch", work.format(runs))[1] for runs in (30_000, 300_000))
    report("Peak memory of 300,000 runs ÷ 30,000", many / few, f"{many:.0f} MB against {few:.0f} MB", most=1.3)


if __name__ == "__main__":
    the_papers_study()
    since_the_first_release()
    scale()
    long_batches()
