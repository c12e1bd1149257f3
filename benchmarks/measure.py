"""Timing, peak memory, and the line that reports a figure."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from tempfile import TemporaryDirectory
from time import perf_counter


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
            if hasattr(value, "cache_clear") and not isinstance(value, type):
                value.cache_clear()


def command_seconds(*arguments: object) -> float:
    """From starting `python` with these arguments until it has ended. It may cache bytecode, as it does by default."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    start = perf_counter()
    subprocess.run([sys.executable, *map(str, arguments)], check=True, env=environment, stdout=subprocess.DEVNULL)
    return perf_counter() - start


def in_new_process(setup: str, work: str, checkout: str = ".") -> tuple[float, float]:
    """Seconds for `work`, and the whole process's peak resident memory in MB. Needs Linux."""
    program = f"""
import os, re, time, tvws_abm
from tempfile import TemporaryDirectory
assert tvws_abm.__file__.startswith(os.getcwd())
{setup}
start = time.perf_counter()
{work}
print(time.perf_counter() - start, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
    elapsed, kilobytes = subprocess.check_output([sys.executable, "-c", program], cwd=checkout, text=True).split()
    return float(elapsed), int(kilobytes) * 1024 / 1e6


@contextmanager
def checked_out(revision: str) -> Iterator[str]:
    """A temporary folder with the files of a git revision."""
    with TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", revision])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield folder


def report(name: str, value: float, detail: str = "") -> None:
    decimals = 0 if value >= 1000 else 2
    print(f"{name:<62}{value:>14,.{decimals}f}  {detail}", flush=True)
