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

from tvws_abm.errors import InputError, RunError
from tvws_abm.files.manifest import PAGE
from tvws_abm.text.layout import Report, as_text
from tvws_abm.text.words import SPELL_OUT, printable


def complain(*lines: str, label: str = "Error: ") -> None:
    """Print a message on standard error, if that can be written."""
    if sys.stderr:
        with suppress(OSError):
            line_start = "\r" if sys.stderr.isatty() else ""  # to write over any progress bar
            print(line_start + label + "\n".join(map(printable, lines)), file=sys.stderr)


class _Notes(logging.Handler):
    """Prints each logged note once, however many combinations of a sweep give rise to it.

    Notes on a device list can be held back for a report that has them too.
    """

    def __init__(self, holds_back: bool) -> None:
        super().__init__()
        self._said: set[str] = set()
        self._holds_back = holds_back
        self.held: list[str] = []
        self.printed: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        note = record.getMessage()
        if note in self._said:
            return
        self._said.add(note)
        if self._holds_back and record.name == "tvws_abm.files.tables":
            self.held.append(note)
        else:
            self.printed.append(note)
            complain(note, label="Note: ")


def prepare_streams(holds_back_notes: bool) -> None:
    """Make both streams spell out characters that they cannot encode, and print the package's log as notes."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL_OUT)
    logging.getLogger("tvws_abm").handlers = [_Notes(holds_back_notes)]


def _handlers() -> list[_Notes]:
    return [handler for handler in logging.getLogger("tvws_abm").handlers if isinstance(handler, _Notes)]


def release_notes(are_reported: bool = False) -> None:
    """Print the notes that were held back or, if a report has given them, drop them."""
    for handler in _handlers():
        for note in [] if are_reported else handler.held:
            complain(note, label="Note: ")
        handler.held = []


def _without_printed_notes(report: Report) -> Report:
    """A report without the lines that were printed as notes already, perhaps after the name of their file."""
    printed = [f": {note}" for handler in _handlers() for note in handler.printed]
    for part in report:
        if not (isinstance(part, str) and any(note.endswith(f": {part}") for note in printed)):
            yield part


def _write(text: str, where: str) -> None:
    """Print on standard output. If that fails, the error ends with `where`, which names the results folder."""
    try:
        if sys.stdout is None:
            raise OSError(0, "it is closed")
        print(text, flush=True)
    except OSError as error:
        give_up_output()
        raise RunError(f"Standard output cannot be written: {error.strerror}. {where}".strip()) from None


def give_up_output() -> None:
    """Send standard output to the null device.

    After a failed write, Python would otherwise try again to flush the stream at exit, and print a traceback.
    """
    with suppress(OSError, AttributeError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@dataclass(frozen=True)
class Terminal:
    """A command's output, as --json and --quiet ask for it."""

    as_json: bool
    quiet: bool

    @property
    def shows_progress(self) -> bool:
        return not self.quiet and sys.stderr is not None and sys.stderr.isatty()

    def save_and_finish(self, save: Callable[[], Path], data: Callable[[], dict[str, Any]], report: Report) -> None:
        """Save a command's result, and `finish`. It is printed even if it cannot be saved, as on a full disk."""
        try:
            folder = save()
        except (InputError, RunError):
            self.finish(data, report)
            raise
        self.finish(data, report, folder)

    def finish(self, data: Callable[[], dict[str, Any]], report: Report, folder: Path | None = None) -> None:
        """Print a command's result, either `data()` as JSON or the report, and say where its folder is.

        With --json, the folder is named on standard error. --quiet drops the report and the folder, but not the JSON.
        """
        where = f"Results: {printable(str(folder))}" if folder else ""
        if self.as_json:
            _write(json.dumps(data(), allow_nan=False), where)
            if where and not self.quiet:
                complain(where, label="")
        elif not self.quiet:
            width = shutil.get_terminal_size().columns if sys.stdout and sys.stdout.isatty() else None
            text = as_text(_without_printed_notes(report), width)
            if where:
                text += f"\n\n{where}"
            if folder and (folder / PAGE).exists():
                text += f"\nThe page to hand over: {printable(str(folder / PAGE))}"
            _write(text, where)
            release_notes(are_reported=True)
