"""Writes values as they would be typed in a command, so that a report can say how to repeat something."""

import json
import re
import shlex
from typing import Any

_PLAIN_WORDS = re.compile(r"[^\W\d_][\w.-]*( [\w.-]+)*")  # text that YAML takes as it stands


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
    """An argument with the quotes that it needs. Double quotes are preferred, since they work on Windows too."""
    quoted = shlex.quote(argument)
    if quoted == argument or re.search(r'["$`\\!]', argument):
        return quoted
    return f'"{argument}"'
