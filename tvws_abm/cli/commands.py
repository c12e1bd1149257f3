"""The commands. Each imports its heavy packages itself, so that `--help` comes at once."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from copy import copy
from dataclasses import replace
from difflib import get_close_matches
from functools import partial
from os.path import exists
from typing import TYPE_CHECKING, Any

import click

import tvws_abm as tv
from tvws_abm.cli import flags
from tvws_abm.cli.terminal import Terminal, complain, give_up_output, prepare_streams, release_notes
from tvws_abm.errors import InputError, RunError
from tvws_abm.scenario import shipped_scenarios
from tvws_abm.text.words import shown_list

if TYPE_CHECKING:
    from tvws_abm.results.folder import Held


class _Command(click.Command):
    """A command that drops no flag's value, and whose help ends with examples."""

    def parse_args(self, context: click.Context, arguments: list[str]) -> list[str]:
        """Refuse a flag that takes one value and is given two. Click would keep the last."""
        # The arguments are first read as if every flag could be repeated.
        options = [copy(option) for option in self.params if isinstance(option, click.Option)]
        single = [option for option in options if not (option.multiple or option.is_flag)]
        for option in single:
            option.multiple = True
        given, _, _ = click.Command(self.name, params=[*options]).make_parser(context).parse_args(list(arguments))
        for option in single:
            values = list(dict.fromkeys(given.get(str(option.name), ())))
            if len(values) > 1:
                raise InputError(f"{option.opts[0]}: takes one value, but is given {shown_list(values)}; keep one.")
        return super().parse_args(context, arguments)

    def format_epilog(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        """Write the examples one to a line. Click would wrap them as prose."""
        with formatter.section("Examples"):
            for example in (self.epilog or "").splitlines():
                formatter.write(f"  {context.find_root().info_name} {example}\n")
        if self.name != "reproduce":
            with formatter.section("Shipped scenarios"):
                formatter.write_text(", ".join(shipped_scenarios()))


class _Program(_Command, click.Group):
    """The top-level command. Its own help ends with examples, and so does that of each subcommand."""

    command_class = _Command


@click.group(
    cls=_Program,
    context_settings={"help_option_names": ["-h", "--help"]},
    subcommand_metavar="[COMMAND] SCENARIO",
    epilog="distr4\nsolve radio\nviz crowded\nbatch convergence --runs 200 --sweep users.total=100:1000:100",
)
@click.version_option(tv.__version__, prog_name="tvws-abm")
def cli() -> None:
    """Simulate hybrid pricing for a TV white space database.

    SCENARIO is a YAML or JSON file, a results folder, or the name of a shipped scenario. With no command, it is run.
    """


@cli.command(epilog="run distr4 --seed 7\nrun crowded --set users.rule=farsighted\nrun crowded --user mine.py:Loyal")
@flags.scenario
@flags.own
@flags.reporters
@flags.pdf
@flags.output
def run(out: str | None, pdf: bool, **given: Any) -> None:
    """Simulate one run, agent by agent."""
    scenario, terminal, arguments = flags.read(**given)
    from tvws_abm.results.tables import records

    with _empty_folder(out, f"run {scenario.name}") as folder:
        result = tv.run(scenario, progress=terminal.shows_progress, **arguments)
        terminal.save_and_finish(
            partial(result.save, folder, pdf=pdf), lambda: {"episodes": records(result.episodes)}, result._report()
        )


@cli.command(epilog="solve distr4\nsolve distr4 --reserved 30 --fee 200\nsolve distr4 --set users.max_bandwidth=6")
@flags.scenario
@click.option("--reserved", metavar="MHZ", help="With --fee: describe these prices, not the paper's.")
@click.option("--fee", metavar="AMOUNT", help="The registration fee that goes with --reserved.")
@click.option("--algorithm4", is_flag=True, help="Also run the paper's Algorithm 4 as printed (up to 16 types).")
@flags.pdf
@flags.output
def solve(algorithm4: bool, out: str | None, pdf: bool, **given: Any) -> None:
    """Find the paper's prices, or every equilibrium at given prices."""
    scenario, terminal, prices = flags.read(**given)
    with _empty_folder(out, f"solve {scenario.name}") as folder:
        solution = tv.solve(scenario, **prices)
        multiset = tv.algorithm4(scenario, solution.reserved, solution.fee) if algorithm4 else None
        extra = {"algorithm4": multiset} if algorithm4 else {}
        terminal.save_and_finish(
            partial(solution.save, folder, pdf=pdf), lambda: solution.to_dict() | extra, solution._report(multiset)
        )


@cli.command(epilog="viz\nviz distr4 --mesa\nviz crowded --set users.rule=farsighted\nviz crowded --user mine.py:Loyal")
@click.argument("source", metavar="[SCENARIO]", default="distr4")
@flags.changing
@click.option("--mesa", is_flag=True, help="Show it in Mesa's own visualizer, SolaraViz.")
@click.option("--port", type=click.IntRange(0, 65535), default=8765, show_default=True, help="0 takes any free port.")
@click.option("--no-open", is_flag=True, help="Do not open a browser.")
@flags.own
@flags.report
def viz(mesa: bool, port: int, no_open: bool, **given: Any) -> None:
    """Watch the market in the browser, and set its prices."""
    scenario, terminal, classes = flags.read(**given)
    from tvws_abm.simulation.own.classes import OwnClasses
    from tvws_abm.viz.server import serve

    def ready(url: str) -> None:
        terminal.finish(lambda: {"url": url}, [f"The visualizer is at {url} (Ctrl-C stops it)."])

    serve(scenario, OwnClasses.of(**classes), port, open_browser=not no_open, ready=ready, mesa=mesa)


def _empty_folder(out: str | None, label: str) -> AbstractContextManager["Held"]:
    """Hold an empty results folder from before the work begins, so that no work is done in vain."""
    from tvws_abm.results.folder import hold_empty

    return hold_empty(out, label)


@contextmanager
def _resumable(out: str | None, label: str) -> Iterator["Held"]:
    """Hold the folder of a batch, which may have earlier runs. If the work stops, say which --out resumes it."""
    from tvws_abm.results.folder import hold, visible_files

    with hold(out, label) as folder:
        try:
            yield folder
        except KeyboardInterrupt:
            complain(f"Interrupted. To go on, give the same command with --out {folder.path}", label="")
            raise
        except RunError as error:
            if out is None and visible_files(folder.path):
                raise RunError(f"{error} (--out {folder.path})") from None
            raise error from None


@cli.command(
    epilog="batch convergence --runs 200 --sweep users.total=100:1000:100\n"
    "batch learning --runs 20 --sweep operator.policy=optimize,learn --paired\n"
    "batch crowded --runs 200 --sweep users.activity=0.05,0.2,0.5 --trace\n"
    "batch distr4 --runs 10 --design design.csv"
)
@flags.scenario
@click.option("--runs", metavar="R", required=True, help="Replicates of each combination.")
@click.option("--sweep", "sweeps", metavar="KEY=VALUES", multiple=True, help="V1,V2 or START:STOP:STEP. Repeatable.")
@click.option("--design", metavar="FILE", help="A table with a key in each column and a combination in each row.")
@click.option("--paired", is_flag=True, help="Give run k one seed in every combination, and report differences.")
@click.option("--trace", is_flag=True, help="Follow the registered users slot by slot, with bands over the runs.")
@click.option("--episode", metavar="N", help="Show only this episode in the report and the figure.")
@click.option(
    "--engine", type=click.Choice(["auto", "fast", "mesa"]), default="auto", help="auto: fast where it can be."
)
@flags.workers
@flags.own
@flags.reporters
@flags.pdf
@flags.output
def batch(sweeps: tuple[str, ...], out: str | None, **given: Any) -> None:
    """Run replicates, sweeps and designs, for statistics.

    The same command with the same --out goes on from where it was stopped.
    """
    scenario, terminal, arguments = flags.read(**given)
    from tvws_abm.results.tables import records
    from tvws_abm.studies.batch.design import sweep_values

    sweep = {key: sweep_values(text, f"--sweep {key}") for key, text in flags.pairs("--sweep", sweeps)}
    with _resumable(out, f"batch {scenario.name}") as folder:
        result = tv.batch(scenario, sweep=sweep, out=folder, progress=terminal.shows_progress, **arguments)
    tables = ["summary", "mu0", "failures"]
    if arguments["paired"]:
        tables.append("differences")
    if arguments["trace"]:
        tables.append("trace")
    terminal.finish(lambda: {name: records(getattr(result, name)) for name in tables}, result._report(), folder.path)
    if len(result.failures):
        first = result.failures.iloc[0]
        problem = f"{len(result.failures):,} runs failed; {folder.path / 'failures.csv'} lists them"
        raise RunError(f"{problem}. The first, with seed {first.seed}: {first.error}")


@cli.command(epilog="sensitivity radio --vary market.reservation_cost=0:5 --vary users.order=cyclic,random")
@flags.scenario
@click.option("--vary", metavar="KEY=VALUES", multiple=True, required=True, help="LOW:HIGH or A,B. Repeatable.")
@click.option("--samples", metavar="N", default="256", show_default=True, help="A power of two.")
@flags.workers
@flags.own
@flags.reporters
@flags.pdf
@flags.output
def sensitivity(out: str | None, **given: Any) -> None:
    """Find which inputs matter most, as Sobol indices.

    The same command with the same --out goes on from where it was stopped.
    """
    scenario, terminal, arguments = flags.read(**given)
    from tvws_abm.results.tables import records

    with _resumable(out, f"sensitivity {scenario.name}") as folder:
        result = tv.sensitivity(scenario, out=folder, progress=terminal.shows_progress, **arguments)
    terminal.finish(lambda: {"indices": records(result.indices)}, result._report(), folder.path)


@cli.command(
    epilog="tune province\ntune uncertain --percentile 5\n"
    'tune channels --by region --require "served[region=rural]>=80%"\n'
    'tune province --maximize welfare --require "operator_utility>=0"\n'
    "tune radio --vary users.demand=0.9:1.1 --vary users.min_gain=0:2 --maximize welfare"
)
@flags.scenario
@click.option(
    "--by", metavar="ATTRIBUTE", help="Find a fee and a cutoff for each value of this column, such as region."
)
@click.option(
    "--maximize", metavar="FIELD", help="An episode's field, served, or a reporter. Default: operator_utility."
)
@click.option("--minimize", metavar="FIELD", help="In place of --maximize.")
@click.option("--percentile", metavar="P", help="Aim at this percentile, such as 5, and not at the mean.")
@flags.judging
def tune(**given: Any) -> None:
    """Find the offer or the price list that does best, by simulated runs."""
    _judge(tv.tune, **given)


@cli.command(
    epilog="compare channels offers.yaml\n"
    "compare sites.yaml offers.yaml last-quarter/ --what-if users.demand=0.7 --what-if users.channels=21-36"
)
@flags.scenario
@click.argument("offers", nargs=-1, required=True)
@click.option("--by", metavar="ATTRIBUTE", help="Show who gains and loses by the values of this column.")
@flags.judging
def compare(**given: Any) -> None:
    """Judge up to eight offers: which is best, who loses, and what if.

    OFFERS are folders of tune, and files with a line for each offer, such as

    \b
      brochure: {reserved: 24, fee: 49, plan_price: 29}
    """
    _judge(tv.compare, **given)


def _judge(study: Callable[..., Any], out: str | None, pdf: bool, **given: Any) -> None:
    """Do the work of `tune` or `compare`."""
    scenario, terminal, arguments = flags.read(**given)
    from tvws_abm.studies.tune.repeating import Typed

    typed = Typed(flags.program(), flags.naming_code(given))
    with _empty_folder(out, f"{study.__name__} {scenario.name}") as folder:
        result = replace(study(scenario, progress=terminal.shows_progress, **arguments), typed=typed)
        terminal.save_and_finish(partial(result.save, folder, pdf=pdf), result.to_dict, result._report())


@cli.command(epilog="reproduce --out paper")
@click.option("--seed", type=click.IntRange(0), metavar="N", default=0, help="Seeds the studies that draw at random.")
@flags.output
def reproduce(seed: int, out: str | None, as_json: bool, quiet: bool) -> None:
    """Rebuild the paper's figures and check its claims."""
    from tvws_abm.results.tables import records

    terminal = Terminal(as_json, quiet)
    with _empty_folder(out, "reproduce") as folder:
        result = tv.reproduce(seed=seed, progress=terminal.shows_progress)
        terminal.save_and_finish(
            partial(result.save, folder), lambda: {"claims": records(result.claims)}, result._report()
        )


def execute(arguments: list[str]) -> int:
    """Run a command line, and return its exit code.

    A first argument that is not a command is taken as a scenario to `run`, unless it looks like a mistyped command.
    """
    # A batch may take hours, and the visualizer prints no report, so those give the notes on a list at once.
    prepare_streams(holds_back_notes=not {"batch", "sensitivity", "viz"} & set(arguments[:1]))
    if arguments and arguments[0] not in (*cli.commands, "-h", "--help", "--version"):
        meant = get_close_matches(arguments[0], cli.commands, n=1, cutoff=0.75)
        if meant and not exists(arguments[0]):
            complain(f"There is no command or file {arguments[0]}. Did you mean {meant[0]}?")
            return 2
        arguments = ["run", *arguments]
    try:
        with ExitStack() as at_the_end:
            at_the_end.callback(release_notes)
            cli.main(arguments, standalone_mode=False)
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except click.Abort as abort:
        if isinstance(abort.__cause__, EOFError):  # Click takes this for Ctrl-D, but no command reads a prompt
            raise abort.__cause__ from None
        return 130
    except InputError as error:
        complain(*error._lines())
        return 2
    except RunError as error:
        complain(str(error))
        return 1
    except MemoryError:
        complain("This machine has too little memory for that. Use fewer users, types or grid points.")
        return 1
    except OSError as error:
        give_up_output()
        if error.filename:
            complain(f"{error.filename}: {error.strerror}.")
        else:
            complain(f"{error.strerror or error}.")
        return 1
    return 0
