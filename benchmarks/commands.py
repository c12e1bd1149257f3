"""Whether any command has become slower: whole commands, beside the same at an earlier revision."""

from argparse import ArgumentParser
from pathlib import Path
from shlex import split
from tempfile import TemporaryDirectory

from benchmarks.measure import checked_out, command_seconds, report

POSTED = "--set 'operator.prices={reserved: 36, fee: 37, cutoff: 5.5}' --set operator.policy=fixed --workers 1"
# Each with its number of tries, of which the quickest counts. The first may have to compile.
COMMANDS = {
    "run": ("run distr4", 6),
    "run-large": ("run distr4 --set users.total=100000", 3),
    "run-map": ("run channels", 4),
    "solve": ("solve distr4", 6),
    "study": ("batch convergence --runs 200 --sweep users.total=100:1000:100", 10),
    "batch-fast": (f"batch province --runs 500 {POSTED}", 4),
    "batch-mesa": (f"batch province --runs 50 --engine mesa {POSTED}", 4),
    "sensitivity": ("sensitivity radio --vary market.reservation_cost=0:5 --vary users.max_bandwidth=2:12", 3),
    "reproduce": ("reproduce", 2),
}


def seconds_in(checkout: str, command: str) -> float:
    with TemporaryDirectory() as out:
        return command_seconds(Path(checkout, "run.py"), *split(command), "--out", out)


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("revision")
    parser.add_argument("names", nargs="*", default=COMMANDS, help=f"some of {', '.join(COMMANDS)}; default: all")
    arguments = parser.parse_args()
    with checked_out(arguments.revision) as old:
        for name in arguments.names:
            command, tries = COMMANDS[name]
            # The sides take turns, so that they meet the same machine.
            times = [(seconds_in(".", command), seconds_in(old, command)) for _ in range(tries)]
            now, then = map(min, zip(*times, strict=True))
            report(f"{name}: now ÷ at {arguments.revision}", now / then, f"{now:.2f} s against {then:.2f} s")


if __name__ == "__main__":
    main()
