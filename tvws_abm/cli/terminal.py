"""What reaches the terminal. Results go to standard output; progress, notes and errors to standard error."""

import io
import json
import logging
import os
import shutil
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tvws_abm.errors import RunError
from tvws_abm.text.layout import Report, as_text
from tvws_abm.text.words import SPELL_OUT, printable


def complain(message: str, label: str = "Error: ") -> None:
    if sys.stderr:
        with suppress(OSError):
            line_start = "\r" if sys.stderr.isatty() else ""  # over a progress bar
            print(line_start + label + printable(message), file=sys.stderr)


class _Notes(logging.Handler):
    """Each note once, however many combinations of a sweep give rise to it."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (note := record.getMessage()) not in self._said:
            self._said.add(note)
            complain(note, label="Note: ")


def prepare_streams() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL_OUT)
    logging.getLogger("tvws_abm").handlers = [_Notes()]


def _write(text: str, where: str) -> None:
    try:
        if sys.stdout is None:
            raise OSError(0, "it is closed")
        print(text, flush=True)
    except OSError as error:
        give_up_output()
        raise RunError(f"Standard output cannot be written: {error.strerror}. {where}".strip()) from None


def give_up_output() -> None:
    """Python would otherwise try once more as it exits, and print a traceback."""
    with suppress(OSError, AttributeError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@dataclass(frozen=True)
class Terminal:
    as_json: bool
    quiet: bool

    @property
    def shows_progress(self) -> bool:
        return not self.quiet and sys.stderr is not None and sys.stderr.isatty()

    def finish(self, data: Callable[[], dict[str, Any]], report: Report, folder: Path | None = None) -> None:
        where = f"Results: {printable(str(folder))}" if folder else ""
        if self.as_json:
            _write(json.dumps(data(), allow_nan=False), where)
            if where and not self.quiet:
                complain(where, label="")
        elif not self.quiet:
            width = shutil.get_terminal_size().columns if sys.stdout and sys.stdout.isatty() else None
            text = as_text(report, width)
            _write(f"{text}\n\n{where}" if where else text, where)
