"""How a run on a map scales, what it costs beside the paper's market, and how soon too many neighbors are refused."""

from math import pi, sqrt
from tempfile import TemporaryDirectory

from benchmarks.measure import command_seconds, in_new_process, report

TRIES = 2
RANGE = 10  # km
SETUP = """from tvws_abm import InputError, load_scenario, run
papers = load_scenario('distr4').replace({{'operator.policy': 'optimize'}})
run(papers.replace({{'users.area': 100, 'market.range': 20}}))
market = papers.replace({keys})"""
REFUSED = """try:
    run(market)
except InputError:
    pass
else:
    raise SystemExit('it was not refused')"""


def spread(users: int, neighbors: int = 10) -> dict[str, float]:
    """The keys that give so many users about so many neighbors each."""
    return {"users.total": users, "market.range": RANGE, "users.area": round(RANGE * sqrt(pi * users / neighbors))}


def main() -> None:
    markets: dict[str, dict[str, float]] = {
        "small": spread(10_000),
        "large": spread(100_000),
        "papers": {"users.total": 100_000},
        # The two sizes reprice differently, so only their first episodes are at the same prices.
        "small, episode 1": spread(10_000) | {"episodes": 1},
        "large, episode 1": spread(100_000) | {"episodes": 1},
    }
    tries: dict[str, list[tuple[float, float]]] = {name: [] for name in markets}
    for _ in range(TRIES):  # the sides take turns, so that they meet the same machine
        for name, keys in markets.items():
            tries[name].append(in_new_process(SETUP.format(keys=keys), "run(market)"))
    best = {name: min(tried) for name, tried in tries.items()}
    small, small_peak = best["small"]
    large, large_peak = best["large"]
    papers, papers_peak = best["papers"]
    small_first, _ = best["small, episode 1"]
    large_first, _ = best["large, episode 1"]
    _, idle = in_new_process(SETUP.format(keys={}), "pass")
    report("100,000 sites ÷ 10,000: time", large / small, f"{large:.1f} s against {small:.1f} s")
    report("  in episode 1 alone", large_first / small_first, f"{large_first:.1f} s against {small_first:.1f} s")
    grown = f"{large_peak - idle:.0f} MB against {small_peak - idle:.0f} MB"
    report("100,000 sites ÷ 10,000: memory beyond the libraries'", (large_peak - idle) / (small_peak - idle), grown)
    detail = f"{papers:.1f} s and {papers_peak:.0f} MB there, {large_peak:.0f} MB here"
    report("100,000 sites ÷ the paper's market of that size", large / papers, detail)
    elapsed, peak = in_new_process(SETUP.format(keys=spread(100_000, neighbors=10_000)), REFUSED)
    report("Refusing 100,000 sites with 10,000 neighbors each: seconds", elapsed, f"{peak - idle:.0f} MB")


def engines() -> None:
    def command(engine: str) -> float:
        changes = [f"--set={key}={value}" for key, value in spread(1000).items()]
        with TemporaryDirectory() as out:
            options = ("--runs", 1000, "--engine", engine, "--workers", 1, "--quiet", "--out", out)
            return command_seconds("run.py", "batch", "distr4", "--set=operator.policy=optimize", *changes, *options)

    fast = min(command("fast") for _ in range(TRIES))  # the first try may compile the loop
    mesa = command("mesa")
    report("A batch of 1,000 sites: Mesa engine ÷ fast engine", mesa / fast, f"{mesa:.1f} s against {fast:.1f} s")


if __name__ == "__main__":
    main()
    engines()
