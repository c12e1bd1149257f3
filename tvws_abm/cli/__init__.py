"""The command line: arguments in, one library call, result out."""

import gc
import shlex
import sys
from pathlib import Path


def main() -> None:
    """This module imports nothing from outside, so that it can explain what is missing."""
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("tvws-abm needs Python 3.11 or later.")
    gc.set_threshold(50_000)  # modules and agents live to the end, so the usual 700 has them searched in vain
    try:
        from tvws_abm.cli.commands import execute

        code = execute(sys.argv[1:])
    except ModuleNotFoundError as error:
        if (error.name or "").startswith("tvws_abm"):
            raise
        sys.exit(_how_to_install(error.name))
    except KeyboardInterrupt:
        code = 130
    # Taking the libraries apart costs a tenth of a short command. Only a caller's own code may have left files open.
    if not any(argument.startswith(("--user", "--policy", "--mechanism", "--reporter")) for argument in sys.argv):
        gc.freeze()
    sys.exit(code)


def _how_to_install(package: "str | None") -> str:
    checkout = Path(__file__).resolve().parents[2]
    target = (
        "." if checkout == Path.cwd().resolve() or not (checkout / "setup.cfg").exists() else shlex.quote(str(checkout))
    )
    advice = (
        f"The package {package} is not installed. Set up with `make run`, or with:\n  python -m pip install -e {target}"
    )
    if (checkout / ".venv").is_dir() and Path(sys.prefix).resolve() != checkout / ".venv":
        advice += "\nIf `make` has already set up the checkout, first do: source .venv/bin/activate"
    return advice
