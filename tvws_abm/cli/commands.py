"""The commands. Each imports its heavy packages itself, so that `--help` comes at once."""

from collections.abc import Callable, Iterator
from difflib import get_close_matches
from os.path import exists
from typing import TYPE_CHECKING, Any

import click

from tvws_abm import __version__
from tvws_abm.cli.terminal import Terminal, complain, prepare_streams
from tvws_abm.errors import InputError, RunError

if TYPE_CHECKING:
    from tvws_abm.scenario.loading import Scenario

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def _together(*decorators: Decorator) -> Decorator:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


_scenario_options = _together(
    click.argument("source", metavar="SCENARIO"),
    click.option("--set", "changes", metavar="KEY=VALUE", multiple=True, help="Change a dotted key. Repeatable."),
    click.option("--seed", metavar="N", help="Use this seed in place of the scenario's."),
)
_report_options = _together(
    click.option("--json", "as_json", is_flag=True, help="Print one JSON object in place of the report."),
    click.option("--quiet", is_flag=True, help="Print no report and no progress."),
)
_output_options = _together(
    click.option("--out", metavar="DIR", help="The results folder. Default: a new one under results/."), _report_options
)


def _pairs(flag: str, arguments: tuple[str, ...]) -> Iterator[tuple[str, str]]:
    from tvws_abm.scenario.text import key_name, shown

    seen = set()
    for argument in arguments:
        written, _, value = argument.partition("=")
        if not written.strip() or not value.strip():
            raise InputError(f"{flag}: must be KEY=VALUE, such as market.bandwidth=48, not {shown(argument)}.")
        if (key := key_name(written)) in seen:
            raise InputError(f"{flag}: {key}: is given twice; keep one.")
        seen.add(key)
        yield key, value


def load_with_flags(source: str, changes: tuple[str, ...], seed: str | None) -> "Scenario":
    from tvws_abm.scenario.loading import load_scenario, with_changes
    from tvws_abm.scenario.yamltext import parse_yaml

    # Names and paths are text as they stand; `#` or `: ` in one must not be read as YAML.
    values = {
        key: text if key in ("name", "users.file") else parse_yaml(text, f"--set {key}", numbered=False)[0]
        for key, text in _pairs("--set", changes)
    }
    scenario = with_changes(load_scenario(source), values, "--set")
    return scenario if seed is None else with_changes(scenario, {"seed": seed}, "--seed")


@click.group(context_settings={"help_option_names": ["-h", "--help"]}, subcommand_metavar="[COMMAND] SCENARIO")
@click.version_option(__version__, prog_name="tvws-abm")
def cli() -> None:
    """Simulate hybrid pricing for a TV white space database.

    SCENARIO is a YAML or JSON file, a results folder, or the name of a shipped scenario such as distr4.
    With no command, it is run.
    """


@cli.command()
@_scenario_options
@_output_options
def run(source: str, changes: tuple[str, ...], seed: str | None, out: str | None, as_json: bool, quiet: bool) -> None:
    """Simulate the Mesa model."""
    scenario, terminal = load_with_flags(source, changes, seed), Terminal(as_json, quiet)
    from tvws_abm.cli.run_report import run_report
    from tvws_abm.experiments import single
    from tvws_abm.results.folder import destination, empty_folder
    from tvws_abm.results.tables import records

    with destination(out, f"run {scenario.name}") as folder, terminal.progress("Simulating") as progress:
        empty_folder(folder)
        result = single.run(scenario, progress=progress)
        result.save(folder)
    terminal.finish(lambda: {"episodes": records(result.episodes)}, run_report(result), folder)


@cli.command()
@_scenario_options
@click.option("--reserved", metavar="MHZ", help="With --fee: describe these prices, not the best ones.")
@click.option("--fee", metavar="AMOUNT", help="The registration fee that goes with --reserved.")
@click.option("--algorithm4", is_flag=True, help="Also run the paper's Algorithm 4 as printed (up to 16 types).")
@_output_options
def solve(
    source: str,
    changes: tuple[str, ...],
    seed: str | None,
    reserved: Any,
    fee: Any,
    algorithm4: bool,
    out: str | None,
    as_json: bool,
    quiet: bool,
) -> None:
    """Find the best prices, or every equilibrium at given prices."""
    scenario, terminal = load_with_flags(source, changes, seed), Terminal(as_json, quiet)
    from tvws_abm.cli.solve_report import solve_report
    from tvws_abm.experiments import solving
    from tvws_abm.results.folder import destination, empty_folder

    with destination(out, f"solve {scenario.name}") as folder:
        empty_folder(folder)
        solution = solving.solve(scenario, reserved, fee)
        multiset = solving.algorithm4(scenario, solution.reserved, solution.fee) if algorithm4 else None
        solution.save(folder)
    extra = {"algorithm4": multiset} if algorithm4 else {}
    terminal.finish(lambda: solution.to_dict() | extra, solve_report(solution, reserved is not None, multiset), folder)


@cli.command()
@_scenario_options
@click.option("--port", type=click.IntRange(0, 65535), default=8765, show_default=True, help="0 takes any free port.")
@click.option("--no-open", is_flag=True, help="Do not open a browser.")
@_report_options
def viz(
    source: str, changes: tuple[str, ...], seed: str | None, port: int, no_open: bool, as_json: bool, quiet: bool
) -> None:
    """Step through convergence in the browser."""
    scenario, terminal = load_with_flags(source, changes, seed), Terminal(as_json, quiet)
    from tvws_abm.viz.server import serve

    def ready(url: str) -> None:
        terminal.finish(lambda: {"url": url}, [f"The visualizer is at {url} (Ctrl-C stops it)."])

    serve(scenario, port, open_browser=not no_open, ready=ready)


@cli.command()
@_scenario_options
@click.option("--runs", metavar="R", required=True, help="Replicates of each combination.")
@click.option("--sweep", "sweeps", metavar="KEY=VALUES", multiple=True, help="V1,V2 or START:STOP:STEP. Repeatable.")
@click.option("--workers", metavar="W", help="Local processes. Default: one for each core, if the batch is long.")
@click.option("--engine", type=click.Choice(["fast", "mesa"]), default="fast", help="Both give the same rows.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
@_output_options
def batch(
    source: str,
    changes: tuple[str, ...],
    seed: str | None,
    sweeps: tuple[str, ...],
    out: str | None,
    as_json: bool,
    quiet: bool,
    **how: Any,
) -> None:
    """Run replicates and sweeps, for statistics.

    The same command with the same --out goes on from where it was stopped.
    """
    scenario, terminal = load_with_flags(source, changes, seed), Terminal(as_json, quiet)
    from tvws_abm.cli.batch_report import batch_report
    from tvws_abm.experiments.batches.batch import batch as run_batch
    from tvws_abm.experiments.batches.experiment import sweep_values
    from tvws_abm.results.folder import destination
    from tvws_abm.results.tables import records

    sweep = {key: sweep_values(text, f"--sweep {key}") for key, text in _pairs("--sweep", sweeps)}
    with destination(out, f"batch {scenario.name}") as folder:
        try:
            with terminal.progress("Running") as progress:
                result = run_batch(scenario, sweep=sweep, out=folder, progress=progress, **how)
        except KeyboardInterrupt:
            complain(f"Interrupted. To go on, give the same command with --out {folder}", label="")
            raise
    tables = {"summary": result.summary, "mu0": result.mu0, "failures": result.failures}
    terminal.finish(lambda: {name: records(table) for name, table in tables.items()}, batch_report(result), folder)
    if len(result.failures):
        first = result.failures.iloc[0]
        listed = f"{len(result.failures):,} runs failed; {folder / 'failures.csv'} lists them"
        raise RunError(f"{listed}. The first, with seed {first.seed}: {first.error}")


@cli.command()
@click.option("--seed", type=click.IntRange(0), metavar="N", default=0, help="Seeds the studies that draw at random.")
@_output_options
def reproduce(seed: int, out: str | None, as_json: bool, quiet: bool) -> None:
    """Rebuild the paper's figures and check its claims."""
    from tvws_abm.cli.terminal import table
    from tvws_abm.experiments.paper import reproduction
    from tvws_abm.results.folder import destination, empty_folder
    from tvws_abm.results.tables import records

    terminal = Terminal(as_json, quiet)
    with destination(out, "reproduce") as folder, terminal.progress("Reproducing") as progress:
        empty_folder(folder)
        result = reproduction.reproduce(seed=seed, progress=progress)
        result.save(folder)
    claims = table(["Claim", "Paper", "Ours", "Verdict"], result.claims.to_numpy(), text_columns=4)
    terminal.finish(lambda: {"claims": records(result.claims)}, [claims], folder)


def execute(arguments: list[str]) -> int:
    """Run a command line, and return its exit code."""
    prepare_streams()
    if arguments and arguments[0] not in (*cli.commands, "-h", "--help", "--version"):
        # A near miss of a command is left for Click to correct.
        mistyped = get_close_matches(arguments[0], cli.commands, cutoff=0.75) and not exists(arguments[0])
        arguments = arguments if mistyped else ["run", *arguments]
    try:
        cli.main(arguments, standalone_mode=False)
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except click.Abort:
        return 130
    except (InputError, RunError) as error:
        complain(str(error))
        return 2 if isinstance(error, InputError) else 1
    except MemoryError:
        complain("This machine has too little memory for that. Use fewer users, types or grid points.")
        return 1
    return 0
