"""A report's parts, laid out as HTML, or as text in which no number is ever split."""

import textwrap
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from itertools import zip_longest
from math import isnan
from typing import Any

from tvws_abm.text.words import printable, spelled

GAP = "  "  # between the columns of a table


def amount(value: float, decimals: int = 4) -> str:
    """A number for a report, with fixed decimals. A tiny or vast one is in scientific notation, and NaN is a dash."""
    if isnan(value):
        return "–"
    if value == 0 or 0.001 <= abs(value) < 1e9:
        return f"{value:,.{decimals}f}"
    return f"{value:.3e}"


class Table:
    """A table in a report. If it has more than `most_rows` rows, a row of ⋮ replaces those in the middle.

    The first `text_columns` columns hold words, which are set flush left and may wrap. The first `labels` columns name
    the row, and are repeated if the table is too wide and must be split.
    """

    def __init__(
        self,
        headings: Sequence[str],
        rows: Iterable[Iterable[Any]],
        text_columns: int = 0,
        labels: int = 1,
        most_rows: int = 40,
    ) -> None:
        self.headings = list(headings)
        self.text_columns = text_columns
        self.labels = labels
        rows = list(rows)
        if len(rows) > most_rows:
            rows[most_rows // 2 : -most_rows // 2 + 1] = [["⋮"] * len(headings)]
        self.rows = [[printable(str(cell)) for cell in row] for row in rows]


Report = Iterable[str | Table]


def _length(text: str) -> int:
    """The width of a text in a terminal, where East Asian characters take two cells and accents none."""
    visible = (char for char in text if not unicodedata.combining(char))
    return sum(2 if unicodedata.east_asian_width(char) in "WF" else 1 for char in visible)


def _wrapped(text: str, width: int, indent: str = "") -> list[str]:
    """A text as lines of this width, broken only at spaces."""
    if _length(text) <= width:
        return [text]
    return textwrap.wrap(text, width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)


def _table_lines(table: Table, width: int) -> Iterator[str]:
    """A table as lines of text. If it is too wide, its words are wrapped, and then its columns are split."""
    # cells[row][column] is the list of that cell's lines. Row 0 has the headings.
    cells = [[spelled(heading).split("\n") for heading in table.headings]]
    cells += [[[spelled(cell)] for cell in row] for row in table.rows]

    def widths() -> list[int]:
        return [max(_length(line) for row in cells for line in row[column]) for column in range(len(table.headings))]

    def fits(columns: Iterable[int]) -> bool:
        return sum(widths()[column] + len(GAP) for column in columns) - len(GAP) <= width

    # Wrap the text columns ever more narrowly, but to no less than 16 characters, until the table fits.
    text_columns = range(table.text_columns)
    if text_columns:
        for room in range(max(widths()), 15, -2):
            if fits(range(len(table.headings))):
                break
            for row, original in zip(cells[1:], table.rows, strict=True):
                for column in text_columns:
                    row[column] = _wrapped(spelled(original[column]), room)
    # Split the columns into blocks that fit, to be shown one below another. Each block starts with the label columns.
    blocks = [list(range(table.labels))]
    for column in range(table.labels, len(table.headings)):
        if len(blocks[-1]) > table.labels and not fits([*blocks[-1], column]):
            blocks.append(list(range(table.labels)))
        blocks[-1].append(column)
    sizes = widths()

    def line_of(block: list[int], line: Sequence[str]) -> str:
        padded = []
        for column, text in zip(block, line, strict=True):
            space = " " * (sizes[column] - _length(text))
            padded.append(text + space if column in text_columns else space + text)
        return GAP.join(padded).rstrip()

    for block in blocks:
        if block is not blocks[0]:
            yield ""
        # Headings of several lines are aligned at the bottom, so their lines are paired from the last one up.
        heading = zip_longest(*(cells[0][column][::-1] for column in block), fillvalue="")
        yield from reversed([line_of(block, line) for line in heading])
        yield spelled("─") * (sum(sizes[column] + len(GAP) for column in block) - len(GAP))
        for row in cells[1:]:
            for line in zip_longest(*(row[column] for column in block), fillvalue=""):
                yield line_of(block, line)


def as_text(report: Report, width: int | None = None) -> str:
    """A report as text that standard output can encode.

    Without a `width`, sentences are not wrapped, and tables are fitted to 130 characters.
    """
    lines: list[str] = []
    for part in report:
        if isinstance(part, Table):
            lines += _table_lines(part, width or 130)
        else:
            indent = "    " if part.startswith(" ") else ""
            lines += _wrapped(spelled(printable(part)), width or 10**9, indent)
    return "\n".join(lines)


def _html(text: str) -> str:
    # Notebooks read $…$ as a formula, unless each $ stands in an element of its own. Backslashes can open one too.
    return escape(text).replace("$", "<span>$</span>").replace("\\", "<span>\\</span>").replace("\n", "<br>")


def _html_table(table: Table) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        sides = ("left" if column < table.text_columns else "right" for column in range(len(cells)))
        return "".join(
            f'<{tag} style="text-align:{side}">{_html(cell)}</{tag}>' for side, cell in zip(sides, cells, strict=True)
        )

    head = row("th", table.headings)
    body = "".join(f"<tr>{row('td', cells)}</tr>" for cells in table.rows)
    return f'<table style="margin:0.5em 0"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'


def as_html(report: Report) -> str:
    """A report as HTML, for a notebook."""
    parts = []
    for part in report:
        if isinstance(part, Table):
            parts.append(_html_table(part))
        else:
            parts.append(f'<div style="white-space:pre-wrap">{_html(printable(part))}</div>')
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Reported(ABC):
    """A base for objects that show a report: as text under `print` and at a prompt, and as HTML in a notebook."""

    @abstractmethod
    def _report(self) -> Report: ...

    def __repr__(self) -> str:
        return as_text(self._report())

    def _repr_html_(self) -> str:
        return as_html(self._report())
