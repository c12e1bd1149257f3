"""A report's parts, laid out as HTML, or as text in which no number is ever split."""

import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from html import escape
from itertools import zip_longest
from math import isnan
from typing import Any, NamedTuple

from tvws_abm.text.words import printable, spelled

_NARROWEST = 16  # a column of words is never wrapped to fewer characters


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
        self.headings = ["\n".join(map(printable, heading.split("\n"))) for heading in headings]
        self.text_columns = text_columns
        self.labels = labels
        rows = list(rows)
        if len(rows) > most_rows:
            rows[most_rows // 2 : -most_rows // 2 + 1] = [["⋮"] * len(headings)]
        self.rows = [[printable(str(cell)) for cell in row] for row in rows]


Report = Iterable[str | Table]


def _wrapped(text: str, width: int, indent: str = "") -> list[str]:
    """A text as lines of this width, broken only at spaces."""
    if len(text) <= width:
        return [text]
    return textwrap.wrap(text, width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)


class _Block(NamedTuple):
    """Some columns of a table, as lines of text."""

    lines: list[str]
    width: int


def _block(table: Table, columns: Sequence[int], room: int) -> _Block:
    """These columns of a table, with their words wrapped to `room` characters."""
    from tabulate import tabulate  # only here, since workers and --json print no table
    from wcwidth import wcswidth

    def cell(text: str, column: int) -> str:
        return "\n".join(_wrapped(text, room)) if column < table.text_columns else text

    # Headings go in as rows, since tabulate would widen their columns. Their lines are paired from the last one up.
    last_first = (spelled(table.headings[column]).split("\n")[::-1] for column in columns)
    head = list(zip_longest(*last_first, fillvalue=""))[::-1]
    body = [[cell(spelled(row[column]), column) for column in columns] for row in table.rows]
    sides = ["left" if column < table.text_columns else "right" for column in columns]
    lines = tabulate([*head, *body], tablefmt="plain", colalign=sides, disable_numparse=True).split("\n")
    width = max(map(wcswidth, lines))
    lines.insert(len(head), spelled("─") * width)
    return _Block(lines, width)


def _table_lines(table: Table, width: int) -> list[str]:
    """A table as lines of text. If it is too wide, its words are wrapped, and then its columns are split."""
    columns = range(len(table.headings))
    longest = max((len(spelled(cell)) for row in table.rows for cell in row[: table.text_columns]), default=0)
    for room in (*range(min(longest, width), _NARROWEST, -2), _NARROWEST):
        whole = _block(table, columns, room)
        if whole.width <= width:
            return whole.lines
    # The blocks are shown one below another. Each starts with the label columns.
    labels = columns[: table.labels]
    blocks = [[*labels]]
    for column in columns[table.labels :]:
        if len(blocks[-1]) > len(labels) and _block(table, [*blocks[-1], column], _NARROWEST).width > width:
            blocks.append([*labels])
        blocks[-1].append(column)
    return [line for block in blocks for line in ("", *_block(table, block, _NARROWEST).lines)][1:]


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
