"""Rows that sum up the others. One is dropped only if both its label and its arithmetic say so."""

import re
from array import array
from bisect import bisect_left
from collections.abc import Iterable
from contextlib import suppress
from math import isclose

from tvws_abm.errors import InputError
from tvws_abm.files.tables import Sheet, amount
from tvws_abm.files.workbooks import Cell
from tvws_abm.text.words import shown

_SUM = re.compile(
    r"\b((grand|sub|sous)?[- ]?tota(l|ls|le|ux|al|lt)|sum|summe|summa|suma|soma|somme|gesamt(summe)?|zwischensumme"
    r"|insgesamt|razem|итого|всего|Σ|合計|小計|合计|总计|합계|(?P<all>all|overall))\b",
    re.IGNORECASE,
)
_BARE = re.compile(r"\W*((grand|sub)?[- ]?totals?|sum|average|mean|median)\W*", re.IGNORECASE)


class Sums:
    def __init__(self, sheet: Sheet, count: int | None = None, name: int | None = None, cases: bool = False) -> None:
        """`count` and `name` are the places of those columns.

        If the rows are `cases`, "Average" may stand between "Low" and "High", and is refused only at the end.
        """
        self._sheet, self._count, self._name, self._cases = sheet, count, name, cases
        self._labels = [at for at in range(len(sheet.headings)) if at == 0 or at not in sheet.numeric][:50]
        # "Total count" and "All sites" say no more than "Total".
        words = re.findall(r"\w+", " ".join([*sheet.headings, "count number of device site user"]).casefold())
        self._fillers = {*words, *(f"{word}s" for word in words)}
        self._above: list[Cell] = [""] * len(sheet.headings)  # the last filled cell of each column
        self._lines, self._totals = array("q"), array("q", [0])  # of the rows that were read; the counts so far
        self._numbers = [array("d") for _ in sheet.numeric]
        self._starts = [0]  # the first row, and each that follows a sum
        self._refusal: InputError | None = None  # of the last row

    def drops(self, line: int, cells: list[Cell], is_valid: bool) -> bool:
        """Whether a row is proven to be a sum. Its label is its name, or else any of its texts."""
        above, self._above = self._above, [cell or last for cell, last in zip(cells, self._above, strict=False)]
        for at in self._labels if self._name is None or cells[self._name] == "" else [self._name]:
            label, leads = str(cells[at]), at in (0, self._name)  # another column may well say "all" of a real row
            if (word := _SUM.search(label)) and (leads or not word["all"]) and (summed := self._summed_rows(cells)):
                # The sum of one row repeats that row.
                adds_up = summed > 1 or not is_valid or all(cells[n] == above[n] for n in self._sheet.numeric)
                # "Somme" is also a place, and some run of small counts will often add up to its count.
                if is_valid and "total" not in word[0].casefold():
                    adds_up &= len(self._lines) - summed in self._starts
                if adds_up and self._names_a_sum(word, str(above[at]), is_valid):
                    self._starts.append(len(self._lines))
                    return True
                if summed > 1 and not word["all"]:
                    self._doubt(line)
            if leads and _BARE.fullmatch(label):
                problem = f"the row {shown(label)} looks like a sum or a mean of the others; remove or rename it"
                self._refusal = self._sheet.error(line, problem)
                self._doubt(line)
                if not self._cases:
                    raise self._refusal
                return False
        self._refusal = None if is_valid else self._refusal
        return False

    def _names_a_sum(self, word: re.Match[str], above: str, is_valid: bool) -> bool:
        """Whether the whole label does, of which `word` is a part."""
        rest = _SUM.sub("", word.string).strip(" :-").casefold()
        if self._fillers.issuperset(re.findall(r"\w+", rest)) or word[0].casefold().startswith("sub"):
            return True
        # A spreadsheet calls the sum of the group "North" "North Total". What cannot be a device has no name.
        return not word["all"] and (rest == above.casefold() or not is_valid)

    def _summed_rows(self, cells: list[Cell]) -> int:
        """How many of the rows just above add up to this row's count."""
        with suppress(ValueError):
            if self._count is not None and (count := amount(cells[self._count])):
                before = self._totals[-1] - self._sheet.number(count[0], whole=True)
                if before in self._totals[(start := bisect_left(self._totals, before)) : start + 1]:
                    return len(self._lines) - start
        return 0

    def add(self, line: int, numbers: Iterable[float], count: int = 1) -> None:
        """A row that was read, with the numbers of its numeric columns."""
        row, total, start = len(self._lines), self._totals[-1], self._starts[-1]
        self._lines.append(line)
        self._totals.append(total + count)
        for column, number in zip(self._numbers, numbers, strict=True):
            column.append(number)
        if count == total - self._totals[start] and self._sums_up(row, start, row):
            self._doubt(line)
            self._starts.append(row + 1)

    def finish(self) -> None:
        """Name the last rows if, in whatever language, they look like sums or means."""
        rows = len(self._lines)
        if self._refusal:
            raise self._refusal
        if rows > 2 and self._totals[-1] == 2 * self._totals[-2]:
            self._doubt(self._lines[-1])
        for first in range(max(rows - 3, 0), rows):
            if all(self._sums_up(row, 0, first) for row in range(first, rows)):
                self._doubt(*self._lines[first:])

    def _sums_up(self, row: int, start: int, stop: int) -> bool:
        """Whether each of a row's numbers is near the sum or the mean of these rows, and not merely a repeat."""
        if stop - start < 2 or all(column[row] == column[stop - 1] for column in self._numbers):
            return False
        sums = ((column[row], sum(column[start:stop])) for column in self._numbers)
        return all(any(isclose(number, total / n, rel_tol=0.015) for n in (1, stop - start)) for number, total in sums)

    def _doubt(self, *lines: int) -> None:
        self._sheet.note("Read like the other rows, though they might be sums", *lines)
