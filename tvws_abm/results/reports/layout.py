"""A report's parts, and their layout as text in which no number is ever split."""

import textwrap
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import zip_longest
from typing import Any

from tvws_abm.results.cells import printable

MOST_ROWS = 40
GAP = "  "


def amount(value: float, decimals: int = 4) -> str:
    return f"{value:,.{decimals}f}" if value == 0 or 0.001 <= abs(value) < 1e9 else f"{value:.3e}"


class Table:
    """A long table keeps its first and last rows; the CSV has them all.

    The first `text_columns` are words, which may wrap. The first `labels` say which row it is.
    """

    def __init__(
        self, headings: Sequence[str], rows: Iterable[Iterable[Any]], text_columns: int = 0, labels: int = 1
    ) -> None:
        self.headings, self.text_columns, self.labels = list(headings), text_columns, labels
        rows = list(rows)
        if len(rows) > MOST_ROWS:
            rows[MOST_ROWS // 2 : -MOST_ROWS // 2 + 1] = [["⋮"] * len(headings)]
        self.rows = [[printable(str(cell)) for cell in row] for row in rows]


Report = Iterable[str | Table]


def _length(text: str) -> int:
    """In a terminal's cells."""
    return sum(0 if unicodedata.combining(char) else 1 + (unicodedata.east_asian_width(char) in "WF") for char in text)


def _wrapped(text: str, width: int, indent: str = "") -> list[str]:
    """Lines break at spaces only."""
    if _length(text) <= width:
        return [text]
    return textwrap.wrap(text, width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)


def _table_lines(table: Table, width: int, spelled: Callable[[str], str]) -> Iterator[str]:
    cells = [[spelled(heading).split("\n") for heading in table.headings]]
    cells += [[[spelled(cell)] for cell in row] for row in table.rows]

    def widths() -> list[int]:
        return [max(_length(line) for row in cells for line in row[at]) for at in range(len(table.headings))]

    def fits(columns: Iterable[int]) -> bool:
        return sum(widths()[at] + len(GAP) for at in columns) - len(GAP) <= width

    texts = range(table.text_columns)
    for room in range(max(widths()), 15, -2) if texts else ():
        if fits(range(len(table.headings))):
            break
        for row, original in zip(cells[1:], table.rows, strict=True):
            row[: len(texts)] = [_wrapped(spelled(original[at]), room) for at in texts]
    # Columns that do not fit go on below, with the labels again.
    blocks = [list(range(table.labels))]
    for at in range(table.labels, len(table.headings)):
        if len(blocks[-1]) > table.labels and not fits([*blocks[-1], at]):
            blocks.append(list(range(table.labels)))
        blocks[-1].append(at)
    sizes = widths()

    def line_of(block: list[int], line: Sequence[str]) -> str:
        spaces = [" " * (sizes[at] - _length(text)) for at, text in zip(block, line, strict=True)]
        padded = (
            text + space if at in texts else space + text for at, text, space in zip(block, line, spaces, strict=True)
        )
        return GAP.join(padded).rstrip()

    for block in blocks:
        yield from [""] * (block is not blocks[0])
        heading = zip_longest(*(cells[0][at][::-1] for at in block), fillvalue="")
        yield from reversed([line_of(block, line) for line in heading])
        yield spelled("─") * (sum(sizes[at] + len(GAP) for at in block) - len(GAP))
        for row in cells[1:]:
            yield from (line_of(block, line) for line in zip_longest(*(row[at] for at in block), fillvalue=""))


def as_text(report: Report, width: int | None = None, spelled: Callable[[str], str] = str) -> str:
    """Without a `width`, sentences are not broken. `spelled` puts text into the characters that the screen has."""
    lines: list[str] = []
    for part in report:
        if isinstance(part, Table):
            lines += _table_lines(part, width or 130, spelled)
        else:
            lines += _wrapped(spelled(printable(part)), width or 10**9, indent="    " * part.startswith(" "))
    return "\n".join(lines)
