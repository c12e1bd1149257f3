"""Timing, peak memory, and the line that reports a figure beside its target."""

import subprocess
import sys
from collections.abc import Callable
from tempfile import TemporaryDirectory
from time import perf_counter

FIRST_RELEASE = "72c06d4"


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The best of several tries, each with the package's caches empty."""
    times = []
    for _ in range(repeats):
        forget()
        start = perf_counter()
        work()
        times.append(perf_counter() - start)
    return min(times)


def forget() -> None:
    for name, module in list(sys.modules.items()):
        for value in vars(module).values() if name.startswith("tvws_abm") else ():
            if hasattr(value, "cache_clear"):
                value.cache_clear()


def in_new_process(setup: str, work: str, checkout: str = ".") -> tuple[float, float]:
    """Seconds for `work`, and the whole process's peak resident memory in MB. Needs Linux."""
    program = f"""
import re, time
from tempfile import TemporaryDirectory
{setup}
start = time.perf_counter()
{work}
print(time.perf_counter() - start, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
    elapsed, kilobytes = subprocess.check_output([sys.executable, "-c", program], cwd=checkout, text=True).split()
    return float(elapsed), int(kilobytes) * 1024 / 1e6


def against_release(setup: str, work: str, repeats: int = 1) -> list[tuple[float, float]]:
    """`in_new_process` for the first release, taken from git's history, and for this checkout. They take turns."""
    with TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", FIRST_RELEASE])
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        assert subprocess.check_output([sys.executable, "run.py", "--version"], cwd=release).endswith(b"0.1.0\n")
        tries = [[in_new_process(setup, work, checkout) for checkout in (release, ".")] for _ in range(repeats)]
    return [min(own) for own in zip(*tries, strict=True)]


def report(name: str, value: float, detail: str = "", least: float | None = None, most: float | None = None) -> None:
    verdict = ""
    if least is not None:
        verdict = f"at least {least:,g}: {'met' if value >= least else 'MISSED'}"
    if most is not None:
        verdict = f"at most {most:,g}: {'met' if value <= most else 'MISSED'}"
    print(f"{name:<62}{value:>14,.{0 if value >= 100 else 2}f}  {verdict:<24}{detail}", flush=True)
