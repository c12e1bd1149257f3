"""The two engines, worker processes, and memory."""

import subprocess
import sys
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

import mesa

from benchmarks.measure import in_new_process, report, seconds
from tvws_abm import batch, load_scenario
from tvws_abm.simulation.model import SpectrumMarket

SIZES = range(100, 1001, 100)


class Collected(SpectrumMarket):
    """The same model without its logs, but with the collection at each step that `mesa.batch_run` needs."""

    def __init__(self, market: Any, replicate: int) -> None:
        super().__init__(market, seed=replicate)
        self.datacollector = mesa.DataCollector({"updates": "updates"})
        self.datacollector.collect(self)
        self.release()

    def step(self) -> None:
        super().step()
        self.datacollector.collect(self)


def command(*arguments: object) -> None:
    with TemporaryDirectory() as out:
        study = ["batch", "convergence", "--sweep", "users.total=100:1000:100", "--quiet", "--out", out]
        subprocess.run([sys.executable, "run.py", *study, *map(str, arguments)], check=True)


def the_papers_study() -> None:
    study = partial(batch, "convergence", 200, sweep={"users.total": SIZES}, workers=1)
    fast, agents = seconds(study, repeats=5), seconds(partial(study, engine="mesa"), repeats=2)
    report(
        "Mesa engine ÷ fast engine, the paper's study", agents / fast, f"{agents:.1f} s against {fast:.3f} s", least=50
    )
    markets = [load_scenario("convergence").replace({"users.total": size}) for size in SIZES]
    parameters = {"market": markets, "replicate": range(200)}
    theirs = seconds(partial(mesa.batch_run, Collected, parameters, max_steps=10**6, display_progress=False))
    report("mesa.batch_run ÷ fast engine", theirs / fast, f"{theirs:.1f} s")
    report("mesa.batch_run ÷ Mesa engine", theirs / agents)
    slow, quick = (
        seconds(partial(command, "--runs", 200, "--workers", 1, "--engine", name)) for name in ("mesa", "fast")
    )
    report("The same as whole commands, with start-up and figure", slow / quick, f"{slow:.1f} s against {quick:.1f} s")


def slot_seconds(users: int) -> float:
    """The mean over 50,000 slots, all from the first half of a round so that as many users switch."""
    scenario, total = load_scenario("convergence").replace({"users.total": users}), 0.0
    for seed in range(100_000 // users):
        model = SpectrumMarket(scenario, seed=seed)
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
    setup = "from tempfile import TemporaryDirectory\nfrom tvws_abm import batch"
    work = "with TemporaryDirectory() as out: batch('convergence', {}, workers=1, out=out)"
    few, many = (in_new_process(setup, work.format(runs))[1] for runs in (30_000, 300_000))
    report("Peak memory of 300,000 runs ÷ 30,000", many / few, f"{many:.0f} MB against {few:.0f} MB", most=1.3)


if __name__ == "__main__":
    the_papers_study()
    scale()
    long_batches()
