"""The paper's convergence study against a plain Mesa model; heavy work; worker processes; and memory."""

from functools import partial
from statistics import fmean
from tempfile import TemporaryDirectory

from benchmarks import peer
from benchmarks.measure import command_seconds, in_new_process, report, seconds
from tvws_abm import SpectrumMarket, batch, load_scenario

TRIES = 2
HEAVY_WORK = {
    "500 costs of reserving": (
        "batch('distr3', 1, sweep={'market.reservation_cost': [n / 100 for n in range(500)]}, workers=1)"
    ),
    "20 runs of 30 episodes with 10% turnover": (
        "batch(load_scenario('distr4').replace({'episodes': 30, 'turnover.leave': 0.1}), 20, workers=1)"
    ),
    "the convergence study, fast engine": (
        "batch('convergence', 200, sweep={'users.total': range(100, 1001, 100)}, workers=1)"
    ),
    "run distr4 with 100,000 users": (
        "with TemporaryDirectory() as out: execute(['distr4', '--set', 'users.total=100000', '--quiet', '--out', out])"
    ),
}


def study_command(runs: int, *options: object) -> float:
    with TemporaryDirectory() as out:
        study = "batch", "convergence", "--runs", runs, "--sweep", "users.total=100:1000:100"
        return command_seconds("run.py", *study, "--out", out, *options)


def whole_commands() -> None:
    # Here and below the sides take turns, so that they meet the same machine.
    tries = [(command_seconds("benchmarks/peer.py"), study_command(peer.RUNS)) for _ in range(TRIES)]
    plain, ours = map(min, zip(*tries, strict=True))
    report("The whole peer ÷ our whole command", plain / ours, f"{plain:.1f} s against {ours:.2f} s")


def engines() -> None:
    study = partial(batch, "convergence", peer.RUNS, sweep={"users.total": peer.SIZES}, workers=1)
    ours, theirs = study().runs, peer.study(peer.SIZES, 10)
    assert {mu0 for mu0, _ in theirs} == set(ours["mu0"])
    assert abs(fmean(updates for _, updates in theirs) / ours["updates"].mean() - 1) < 0.02
    plain_study, mesa_study = partial(peer.study, peer.SIZES, peer.RUNS), partial(study, engine="mesa")
    tries = [(seconds(plain_study), seconds(mesa_study), seconds(study)) for _ in range(TRIES)]
    plain, agents, fast = map(min, zip(*tries, strict=True))
    report("The peer ÷ the fast engine", plain / fast, f"{plain:.1f} s against {fast:.2f} s")
    report("The Mesa engine ÷ the peer", agents / plain, f"{agents:.1f} s against {plain:.1f} s")


def only_buyers() -> None:
    def study(sharing: str) -> float:
        scenario = load_scenario("convergence").replace({"market.sharing": sharing})
        return seconds(partial(batch, scenario, 20, sweep={"users.total": peer.SIZES}, workers=1, engine="mesa"))

    tries = [(study("buyers"), study("unregistered")) for _ in range(TRIES)]
    buyers, papers = map(min, zip(*tries, strict=True))
    report(
        "`sharing: buyers` ÷ the paper's market, Mesa engine", buyers / papers, f"{buyers:.1f} s against {papers:.1f} s"
    )


def heavy_work() -> None:
    setup = "from tvws_abm import batch, load_scenario\nfrom tvws_abm.cli.commands import execute\nbatch('distr1', 1)"
    for name, work in HEAVY_WORK.items():
        elapsed, peak = min(in_new_process(setup, work) for _ in range(TRIES))
        report(f"{name}: seconds", elapsed, f"{peak:.0f} MB")


def slot_seconds(users: int) -> float:
    """The mean over 50,000 slots, all from the first half of a round so that as many users switch."""
    scenario, total = load_scenario("convergence").replace({"users.total": users}), 0.0
    for seed in range(100_000 // users):
        model = SpectrumMarket(scenario, seed)
        total += seconds(partial(_step, model, users // 2))
    return total / 50_000


def _step(model: SpectrumMarket, slots: int) -> None:
    for _ in range(slots):
        model.step()


def scale() -> None:
    small, large = (min(slot_seconds(users) for _ in range(3)) for users in (1000, 100_000))
    detail = f"{large * 1e6:.1f} µs against {small * 1e6:.1f} µs"
    report("A Mesa slot at N = 100,000 ÷ one at N = 1,000", large / small, detail)
    setup = """from tvws_abm import batch, load_scenario
million = load_scenario('convergence').replace({'users.total': 10**6, 'operator.opening.fee': 0.001})"""
    elapsed, peak = in_new_process(setup, "assert batch(million, 1).runs.nash.all()")
    report("A million users at fee 0.001, fast engine: seconds", elapsed, f"{peak:.0f} MB")


def long_batches() -> None:
    one, two = (study_command(20_000, "--workers", workers) for workers in (1, 2))
    report("Throughput of two workers ÷ one, 200,000 runs", one / two, f"{one:.1f} s against {two:.1f} s")
    work = "with TemporaryDirectory() as out: batch('convergence', {}, workers=1, out=out)"
    few, many = (in_new_process("from tvws_abm import batch", work.format(runs))[1] for runs in (30_000, 300_000))
    report("Peak memory of 300,000 runs ÷ 30,000", many / few, f"{many:.0f} MB against {few:.0f} MB")


if __name__ == "__main__":
    whole_commands()
    engines()
    only_buyers()
    heavy_work()
    scale()
    long_batches()
