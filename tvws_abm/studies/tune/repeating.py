"""The commands that the reports give: one that repeats the study, and the flags that post its offer."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from os.path import relpath
from pathlib import Path
from typing import Any, NamedTuple

from tvws_abm.files.tables import Frame
from tvws_abm.scenario.changes import touches_device_keys
from tvws_abm.scenario.loading import changes_to_repeat
from tvws_abm.scenario.schema import stated_keys
from tvws_abm.studies.tune.findings import Findings, WhatIf
from tvws_abm.text.commands import as_a_flag, for_a_shell, in_flow_style

AS_WRITTEN = "scenario.json"
TABLE = "list.csv"  # where that scenario expects a list that was a DataFrame
# The folders of an absolute path that stands alone, after KEY=, or among choices.
_FOLDERS = re.compile(r"""(?:^|(?<=[=\[])|(?<=, )|(?<=[=\[ ]['"]))(?:[A-Za-z]:)?[/\\](?:[^,]*[/\\])?""")


class Typed(NamedTuple):
    """What only a command line knows. The defaults are for a call from Python."""

    program: str = "tvws-abm"
    code: Sequence[tuple[str, str]] = ()  # the flags that name the caller's code, with their values


class Repetition(NamedTuple):
    """How to repeat a study."""

    command: str
    also_needed: list[str]  # in words: what the command cannot name


def without_folders(text: str) -> str:
    """A text with only the last name of each absolute path. The analyst's folders are not for the page's reader."""
    return _FOLDERS.sub("", text)


def needs_the_list(findings: Findings) -> bool:
    """Whether a varied key or a what-if says how to read the list. A manifest has only what was read."""
    keys = [each.key for each in findings.study.varied]
    keys += [key for case in findings.cases for key in case.what_if.changes]
    return bool(findings.study.scenario._devices) and touches_device_keys(dict.fromkeys(keys))


def as_written(findings: Findings, folder: Path) -> bytes:
    """The scenario with the keys that were stated, as a file in that folder. It names its lists, and holds none."""
    written = findings.study.scenario._written

    def relocated(value: Any, key: str = "") -> Any:
        if isinstance(value, dict):
            return {name: relocated(inner, f"{key}.{name}") for name, inner in value.items()}
        if isinstance(value, list):
            return [relocated(inner, key) for inner in value]
        if isinstance(value, str) and key.endswith(".users.file"):
            value = str(written.folder / Path(value).expanduser())
            with suppress(ValueError):  # it is on another drive
                value = relpath(value, folder)
        return TABLE if isinstance(value, Frame) else value

    return json.dumps(relocated(stated_keys(written.keys)), indent=2, ensure_ascii=False).encode()


def repetition(findings: Findings, typed: Typed, folder: Path) -> Repetition:
    """The folder stands in for the scenario, with its list and its seed, and in `compare` for the offers too."""
    study = findings.study
    goal = study.goal
    here = without_folders(folder.as_posix())
    if not re.match(r"[A-Za-z\d.]", here):
        here = f"./{here}"
    sources = [f"{here}/{AS_WRITTEN}" if needs_the_list(findings) else here, *([] if findings.searched else [here])]
    flags: list[tuple[str, object]] = [("--by", study.by)]
    if goal.minimize or goal.field != "operator_utility":
        flags.append(("--minimize" if goal.minimize else "--maximize", goal.field))
    flags += [("--require", requirement) for requirement in goal.requirements]
    flags += [("--vary", each.flag) for each in study.varied]
    flags += [("--what-if", _as_an_argument(case.what_if)) for case in findings.cases]
    flags += [("--percentile", goal.percentile), ("--runs", findings.verdicts.markets), *typed.code]
    words = [typed.program, "tune" if findings.searched else "compare", *map(for_a_shell, sources)]
    words += [as_a_flag(flag, without_folders(str(value))) for flag, value in flags if value is not None]

    also_needed = []
    code = [*(study.code["user"] or ()), study.code["mechanism"], *(study.code["reporters"] or ())]
    if any(code) and not typed.code:
        also_needed.append(f"your own code: {', '.join(filter(None, code))}")
    if needs_the_list(findings) and isinstance(study.scenario._written.keys.users.file, Frame):
        also_needed.append(f"your table of sites, as {TABLE} in that folder")
    return Repetition(" ".join(words), also_needed)


def _as_an_argument(what_if: WhatIf) -> str | None:
    """What --what-if takes for it. The default needs none."""
    if len(what_if.changes) > 1:
        return in_flow_style(dict(what_if.changes))
    return what_if.name if what_if.changes else None


def flag_for(prices: dict[str, Any]) -> str:
    """The flag that posts these prices."""
    return as_a_flag("--set", f"operator.prices={in_flow_style(prices)}")


def flags_to_post(findings: Findings) -> str:
    """The flags by which another command gets this market and the recommended offer from the same scenario."""
    study = findings.study
    changes = changes_to_repeat(study.scenario)
    if study.code["mechanism"]:
        changes["operator.policy"] = study.scenario.spec.operator.policy
    kept = (f"{key}={value}" for key, value in changes.items() if not key.startswith("operator.prices"))
    return " ".join([*(as_a_flag("--set", change) for change in kept), flag_for(findings.best.offer.prices())])
