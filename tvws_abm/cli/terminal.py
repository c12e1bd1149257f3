"""What reaches the terminal. Results go to standard output; progress, notes and errors to standard error."""

import io
import json
import logging
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tvws_abm.results.cells import printable

MOST_ROWS = 40


def complain(message: str, label: str = "Error: ") -> None:
    print(label + printable(message), file=sys.stderr)


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        complain(record.getMessage(), label="Note: ")


def prepare_streams() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a legacy code page has no μ
    logging.getLogger("tvws_abm").handlers = [_Notes()]


def amount(value: float, decimals: int = 4) -> str:
    return f"{value:,.{decimals}f}" if value == 0 or 0.001 <= abs(value) < 1e9 else f"{value:.3e}"


def table(headings: Sequence[str], rows: Iterable[Iterable[Any]], text_columns: int = 0) -> Any:
    """A long table keeps its first and last rows; the CSV has them all."""
    from rich import box
    from rich.table import Table
    from rich.text import Text

    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for at, heading in enumerate(headings):
        grid.add_column(Text(heading), justify="left" if at < text_columns else "right", overflow="fold")
    rows = list(rows)
    if len(rows) > MOST_ROWS:
        rows[MOST_ROWS // 2 : -MOST_ROWS // 2 + 1] = [["⋮"] * len(headings)]
    for row in rows:
        grid.add_row(*(Text(printable(str(cell))) for cell in row))
    return grid


@dataclass(frozen=True)
class Terminal:
    as_json: bool
    quiet: bool

    @contextmanager
    def progress(self, label: str) -> Iterator[Callable[[float], None]]:
        """A bar that appears only if the work takes more than a moment, and only on a terminal."""
        from threading import Timer

        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

        console = Console(stderr=True)
        columns = label, BarColumn(), TaskProgressColumn(), TimeRemainingColumn(), "left"
        bar = Progress(*columns, console=console, transient=True, disable=self.quiet or not console.is_terminal)
        task, delay = bar.add_task(label, total=1, start=False), Timer(1, bar.start)

        def advance(share: float) -> None:
            if bar.tasks[0].started:
                bar.update(task, completed=share)
            else:  # work that was done before a restart must not count toward the pace
                bar.reset(task, completed=share)  # type: ignore[arg-type]

        delay.start()
        try:
            yield advance
        finally:
            delay.cancel()
            delay.join()
            if bar.live.is_started:
                bar.stop()

    def finish(self, data: Callable[[], dict[str, Any]], report: Iterable[Any], folder: Path | None = None) -> None:
        where = [f"Results: {folder}"] if folder else []
        if self.as_json:
            print(json.dumps(data(), allow_nan=False), flush=True)
            for line in where * (not self.quiet):
                complain(line, label="")
        elif not self.quiet:
            self._print([*report, *(["", *where] if where else [])])

    @staticmethod
    def _print(parts: list[Any]) -> None:
        from rich.console import Console
        from rich.text import Text

        console = Console(highlight=False, width=None if sys.stdout.isatty() else 130)
        for part in parts:
            if isinstance(part, str):
                console.print(Text(printable(part)), soft_wrap=True)
            else:
                console.print(part)
