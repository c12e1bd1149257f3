"""Writes values as they would be typed in a command, so that a report can say how to repeat something."""

import json
import re
import shlex
from string import ascii_letters, digits
from typing import Any

_PLAIN_WORDS = re.compile(r"[^\W\d_][\w.-]*( [\w.-]+)*")  # text that YAML takes as it stands
_APOSTROPHES = re.compile("(['‘’‚‛]+)")  # PowerShell takes them all for single quotes


def in_flow_style(value: Any) -> str:
    """Plain data as YAML on one line, as --set takes it."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{in_flow_style(key)}: {in_flow_style(inner)}" for key, inner in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(in_flow_style, value))}]"
    if isinstance(value, float):
        return f"{value:.15g}"
    if not isinstance(value, str) or not value.isprintable():
        return json.dumps(value, default=str)
    if _PLAIN_WORDS.fullmatch(value) and value.lower() != "null":
        return value
    return "'" + value.replace("'", "''") + "'"


def for_a_shell(argument: str) -> str:
    """An argument with the quotes that it needs in a POSIX shell and in PowerShell.

    Double quotes are preferred, since they work in Windows' own shell too.
    """
    if shlex.quote(argument) == argument:
        return argument
    if not re.search(r'["“”„$`\\!]', argument):
        return f'"{argument}"'
    if not _APOSTROPHES.search(argument):
        return f"'{argument}'"
    # No kind of quotes holds all of it. PowerShell joins quoted pieces only if the argument starts without a quote.
    rest = argument.lstrip(f"{ascii_letters}{digits}_./=-")
    pieces = (
        f'"{piece}"' if _APOSTROPHES.match(piece) else f"'{piece}'" for piece in _APOSTROPHES.split(rest) if piece
    )
    return argument.removesuffix(rest) + "".join(pieces)


def as_a_flag(flag: str, value: str) -> str:
    """A flag with its value, for a shell. A value that starts with a mark is joined to the flag, as quotes may need."""
    if value[:1].isascii() and value[:1].isalnum():
        return f"{flag} {for_a_shell(value)}"
    return for_a_shell(f"{flag}={value}")
