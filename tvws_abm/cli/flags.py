"""The flags that several commands share, and the code that turns their text into the library's arguments."""

import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import click

import tvws_abm as tv
from tvws_abm.cli.terminal import Terminal
from tvws_abm.errors import InputError

if TYPE_CHECKING:
    from tvws_abm.scenario.loading import Scenario

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def together(*decorators: Decorator) -> Decorator:
    """Combine decorators into one, as if they were stacked in this order."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


changing = together(
    click.option("--set", "changes", metavar="KEY=VALUE", multiple=True, help="Change a dotted key. Repeatable."),
    click.option("--seed", metavar="N", help="Use this seed in place of the scenario's."),
)
scenario = together(click.argument("source", metavar="SCENARIO"), changing)
user_and_mechanism = together(
    click.option(
        "--user",
        metavar="FILE.py:CLASS",
        multiple=True,
        help="Your own users. Repeat it for a mix, with =WEIGHT after each class or built-in rule.",
    ),
    click.option("--mechanism", metavar="FILE.py:CLASS", help="Your own rules for what users get and pay."),
)
own = together(user_and_mechanism, click.option("--policy", metavar="FILE.py:CLASS", help="Your own pricing policy."))
reporters = click.option(
    "--reporter", "reporters", metavar="FILE.py:FUNCTION", multiple=True, help="A figure of your own. Repeatable."
)
report = together(
    click.option("--json", "as_json", is_flag=True, help="Print one JSON object in place of the report."),
    click.option("--quiet", is_flag=True, help="Print no report and no progress."),
)
output = together(
    click.option("--out", metavar="DIR", help="The results folder. Default: a new one under results/."), report
)
pdf = click.option("--pdf", is_flag=True, help="Save the figures as PDF too.")
workers = together(
    click.option("--workers", metavar="W", help="Local processes. Default: one for each core, if the work is long."),
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster."),
)
judging = together(
    click.option(
        "--require", metavar='"FIELD>=X"', multiple=True, help="Or <=. A bound on a field's mean. Repeatable."
    ),
    click.option(
        "--what-if",
        metavar="KEY=VALUE",
        multiple=True,
        help="Play the offers with this change too. Repeatable. Default: valuations a fifth lower.",
    ),
    click.option("--vary", metavar="KEY=VALUES", multiple=True, help="A key in doubt: LOW:HIGH or A,B. Repeatable."),
    click.option("--runs", metavar="N", default="500", show_default=True, help="Fresh markets to judge the offers in."),
    workers,
    user_and_mechanism,
    reporters,
    pdf,
    output,
)


def pairs(flag: str, arguments: tuple[str, ...]) -> Iterator[tuple[str, str]]:
    """Split each KEY=VALUE of a repeated flag into the key, in standard form, and the value's text.

    A key that is given twice is refused.
    """
    from tvws_abm.text.words import key_name, shown

    seen = set()
    for argument in arguments:
        written, _, value = argument.partition("=")
        if not written.strip() or not value.strip():
            raise InputError(f"{flag}: must be KEY=VALUE, such as market.bandwidth=48, not {shown(argument)}.")
        key = key_name(written)
        if key in seen:
            raise InputError(f"{flag}: {key}: is given twice; keep one.")
        seen.add(key)
        yield key, value


def _value(flag: str, key: str, text: str) -> Any:
    """A key's value, from the text that a flag gives it."""
    from tvws_abm.files.yamltext import parse_yaml

    # Names, paths and headings are text as they stand; `#` or `: ` in one must not be read as YAML.
    if key in ("name", "users.file"):
        return text
    if key.startswith(("users.columns.", "users.sheet", "currency")) and text != "null":
        return text
    return parse_yaml(text, f"{flag} {key}", numbered=False)[0]


def load_with_flags(source: str, changes: tuple[str, ...], seed: str | None) -> "Scenario":
    """Load a scenario, and apply --set and --seed to it."""
    from tvws_abm.scenario.loading import load_with_changes, with_seed, with_written

    typed = dict(pairs("--set", changes))
    values = {key: _value("--set", key, text) for key, text in typed.items()}
    scenario = with_seed(load_with_changes(source, values, "--set"), seed, "--seed: seed")
    return with_written(scenario, typed=typed | ({"seed": seed} if seed else {}))


def _what_if(argument: str) -> Any:
    """The changes of one --what-if: KEY=VALUE, or several keys in braces."""
    from tvws_abm.files.yamltext import parse_yaml

    if argument.lstrip().startswith("{"):
        return parse_yaml(argument, "--what-if", numbered=False)[0]
    return {key: _value("--what-if", key, text) for key, text in pairs("--what-if", (argument,))}


def program() -> str:
    """How this program was started, for a command that is printed."""
    return "python run.py" if sys.argv[0].endswith("run.py") else "tvws-abm"


def naming_code(given: dict[str, Any]) -> list[tuple[str, str]]:
    """The flags that name a caller's own users, mechanism and reporters, as they were typed."""
    typed = {"--user": given["user"], "--mechanism": [given["mechanism"]], "--reporter": given["reporters"]}
    return [(flag, value) for flag, values in typed.items() for value in values if value]


def read(
    source: str, changes: tuple[str, ...], seed: str | None, as_json: bool, quiet: bool, **others: Any
) -> tuple["Scenario", Terminal, dict[str, Any]]:
    """Turn a command's flags into its scenario, its terminal, and keyword arguments for the library's function.

    Flags that name a caller's code, such as --user, load and run that file. Flags not handled here are passed on.
    """
    scenario = load_with_flags(source, changes, seed)
    if "user" in others:
        from tvws_abm.simulation.own import flags as loading

        others["user"] = loading.users_from_flags(others["user"])
        others["mechanism"] = loading.instance_from_flag("--mechanism", others["mechanism"], tv.Mechanism)
        if "policy" in others:
            others["policy"] = loading.instance_from_flag("--policy", others["policy"], tv.Policy)
        if "reporters" in others:
            others["reporters"] = loading.reporters_from_flags(others["reporters"])
    if "vary" in others:
        from tvws_abm.studies.vary import vary_values

        others["vary"] = {key: vary_values(text, f"--vary {key}") for key, text in pairs("--vary", others["vary"])}
    if "what_if" in others:
        others["what_if"] = list(map(_what_if, others["what_if"])) or None
    return scenario, Terminal(as_json, quiet), others
