"""The command line: arguments in, one library call, result out."""

import gc
import shlex
import sys
from pathlib import Path


def main() -> None:
    """Run the command line. Libraries are imported only here, so that a missing one can be explained."""
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("tvws-abm needs Python 3.11 or later.")
    # Modules and agents live until the end, so collecting garbage at Python's usual threshold would waste time.
    gc.set_threshold(50_000)
    try:
        from tvws_abm.cli.commands import execute

        code = execute(sys.argv[1:])
    except ModuleNotFoundError as error:
        if (error.name or "").startswith("tvws_abm"):
            raise
        sys.exit(_how_to_install(error.name))
    except KeyboardInterrupt:
        code = 130
    # Skip the garbage collection at exit, which takes a tenth of a short command's time.
    # Do not skip it after a caller's own code has run, since that code may have left files open.
    own_code_flags = ("--user", "--policy", "--mechanism", "--reporter")
    if not any(argument.startswith(own_code_flags) for argument in sys.argv):
        gc.freeze()
    sys.exit(code)


def _how_to_install(package: "str | None") -> str:
    checkout = Path(__file__).resolve().parents[2]
    target = "."
    if checkout != Path.cwd().resolve() and (checkout / "setup.cfg").exists():
        target = shlex.quote(str(checkout))
    advice = (
        f"The package {package} is not installed. Set up with `make run`, or with:\n  python -m pip install -e {target}"
    )
    if (checkout / ".venv").is_dir() and Path(sys.prefix).resolve() != checkout / ".venv":
        advice += "\nIf `make` has already set up the checkout, first do: source .venv/bin/activate"
    return advice
