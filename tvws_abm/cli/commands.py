"""The commands. Each imports its heavy packages itself, so that `--help` comes at once."""

from difflib import get_close_matches
from os.path import exists
from typing import Any

import click

from tvws_abm import __version__
from tvws_abm.cli import flags
from tvws_abm.cli.flags import load_with_flags, own_classes
from tvws_abm.cli.terminal import Terminal, complain, give_up_output, prepare_streams
from tvws_abm.errors import InputError, RunError

Texts = tuple[str, ...]


@click.group(context_settings={"help_option_names": ["-h", "--help"]}, subcommand_metavar="[COMMAND] SCENARIO")
@click.version_option(__version__, prog_name="tvws-abm")
def cli() -> None:
    """Simulate hybrid pricing for a TV white space database.

    SCENARIO is a YAML or JSON file, a results folder, or the name of a shipped scenario such as distr4.
    With no command, it is run.
    """


@cli.command()
@flags.scenario
@flags.own
@flags.output
def run(source: str, changes: Texts, seed: str | None, out: str | None, as_json: bool, quiet: bool, **own: Any) -> None:
    """Simulate the Mesa model."""
    scenario, terminal = load_with_flags(source, changes, seed), Terminal(as_json, quiet)
    from tvws_abm.experiments import single
    from tvws_abm.results.folder import destination, empty_folder
    from tvws_abm.results.reports.run import run_report
    from tvws_abm.results.tables import records

    with destination(out, f"run {scenario.name}") as folder:
        empty_folder(folder)
        result = single.run(scenario, **own_classes(**own), progress=terminal.shows_progress)
        result.save(folder)
    terminal.finish(lambda: {"episodes": records(result.episodes)}, run_report(result), folder)


@cli.command()
@flags.scenario
@click.option("--reserved", metavar="MHZ", help="With --fee: describe these prices, not the best ones.")
@click.option("--fee", metavar="AMOUNT", help="The registration fee that goes with --reserved.")
@click.option("--algorithm4", is_flag=True, help="Also run the paper's Algorithm 4 as printed (up to 16 types).")
@flags.output
def solve(
    source: str,
    changes: Texts,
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
    from tvws_abm.experiments import solving
    from tvws_abm.results.folder import destination, empty_folder
    from tvws_abm.results.reports.solve import solve_report

    with destination(out, f"solve {scenario.name}") as folder:
        empty_folder(folder)
        solution = solving.solve(scenario, reserved, fee)
        multiset = solving.algorithm4(scenario, solution.reserved, solution.fee) if algorithm4 else None
        solution.save(folder)
    extra = {"algorithm4": multiset} if algorithm4 else {}
    terminal.finish(lambda: solution.to_dict() | extra, solve_report(solution, reserved is not None, multiset), folder)


@cli.command()
@flags.scenario
@click.option("--port", type=click.IntRange(0, 65535), default=8765, show_default=True, help="0 takes any free port.")
@click.option("--no-open", is_flag=True, help="Do not open a browser.")
@flags.own
@flags.report
def viz(
    source: str, changes: Texts, seed: str | None, port: int, no_open: bool, as_json: bool, quiet: bool, **own: Any
) -> None:
    """Step through convergence in the browser."""
    scenario, terminal = load_with_flags(source, changes, seed), Terminal(as_json, quiet)
    from tvws_abm.viz.server import Start, serve

    def ready(url: str) -> None:
        terminal.finish(lambda: {"url": url}, [f"The visualizer is at {url} (Ctrl-C stops it)."])

    serve(Start(scenario, **own_classes(**own)), port, open_browser=not no_open, ready=ready)


@cli.command()
@flags.scenario
@click.option("--runs", metavar="R", required=True, help="Replicates of each combination.")
@click.option("--sweep", "sweeps", metavar="KEY=VALUES", multiple=True, help="V1,V2 or START:STOP:STEP. Repeatable.")
@click.option("--workers", metavar="W", help="Local processes. Default: one for each core, if the batch is long.")
@click.option(
    "--engine", type=click.Choice(["auto", "fast", "mesa"]), default="auto", help="auto: fast where it can be."
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
@flags.own
@flags.output
def batch(
    source: str,
    changes: Texts,
    seed: str | None,
    sweeps: Texts,
    out: str | None,
    as_json: bool,
    quiet: bool,
    **how: Any,
) -> None:
    """Run replicates and sweeps, for statistics.

    The same command with the same --out goes on from where it was stopped.
    """
    scenario, terminal = load_with_flags(source, changes, seed), Terminal(as_json, quiet)
    from tvws_abm.experiments.batches.batch import batch as run_batch
    from tvws_abm.experiments.batches.sweep import sweep_values
    from tvws_abm.results.folder import destination
    from tvws_abm.results.reports.batch import batch_report
    from tvws_abm.results.tables import records

    sweep = {key: sweep_values(text, f"--sweep {key}") for key, text in flags.pairs("--sweep", sweeps)}
    how |= own_classes(how.pop("users"), how.pop("policy"))
    with destination(out, f"batch {scenario.name}") as folder:
        try:
            result = run_batch(scenario, sweep=sweep, out=folder, progress=terminal.shows_progress, **how)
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
@flags.output
def reproduce(seed: int, out: str | None, as_json: bool, quiet: bool) -> None:
    """Rebuild the paper's figures and check its claims."""
    from tvws_abm.experiments.paper import reproduction
    from tvws_abm.results.folder import destination, empty_folder
    from tvws_abm.results.reports.layout import Table
    from tvws_abm.results.tables import records

    terminal = Terminal(as_json, quiet)
    with destination(out, "reproduce") as folder:
        empty_folder(folder)
        result = reproduction.reproduce(seed=seed, progress=terminal.shows_progress)
        result.save(folder)
    claims = Table(["Claim", "Paper", "Ours", "Verdict"], result.claims.to_numpy(), text_columns=4)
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
    except OSError as error:
        give_up_output()
        complain(f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror or error}.")
        return 1
    return 0
