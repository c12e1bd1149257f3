"""Finds the rows of a table that are totals of other rows, so that they are not read as data.

A row is dropped only if both its label and its arithmetic say that it is a sum. Other such rows are doubted or noted.
"""

import re
from array import array
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from contextlib import suppress
from math import isclose

from tvws_abm.errors import InputError
from tvws_abm.files.tables import Sheet, number_and_unit
from tvws_abm.files.workbooks import Cell
from tvws_abm.text.words import shown

# A word that suggests a sum, in several languages. The group `all` has the words that are only weak evidence.
_SUM = re.compile(
    r"\b((grand|sub|sous)?[- ]?tota(l|ls|le|ux|al|lt)|sum|summe|summa|suma|soma|somme|gesamt(summe)?|zwischensumme"
    r"|insgesamt|razem|итого|всего|Σ|合計|小計|合计|总计|합계|(?P<all>all|overall))\b",
    re.IGNORECASE,
)
_MEAN = re.compile("average|mean|median", re.IGNORECASE)
# A label that is nothing but a word such as "Total" or "Average".
_BARE = re.compile(rf"\W*((grand|sub)?[- ]?totals?|sum|{_MEAN.pattern})\W*", re.IGNORECASE)
_FEWEST_SUMMED = 3  # two small numbers often add up to the next by chance
_MIGHT_BE_SUMS = "Read like the other rows, though they might be sums"


class Sums:
    """Tells which rows of a table are sums of the others.

    Call `drops` for each row in turn, `add` for each row that is kept, and `finish` after the last.
    """

    def __init__(self, sheet: Sheet, count: int | None = None, name: int | None = None, cases: bool = False) -> None:
        """`count` and `name` are the indexes of the columns with each row's number of devices and its name, if any.

        With `cases`, the rows are those of a batch's design, where even a bare "Total" may be an ordinary row.
        """
        self._sheet = sheet
        self._count_column = count
        self._name_column = name
        self._is_design = cases
        self._label_columns = [at for at in range(len(sheet.headings)) if at == 0 or at not in sheet.numeric][:50]
        # Words that add nothing to a label: "Total count" and "All sites" mean no more than "Total".
        words = re.findall(r"\w+", " ".join([*sheet.headings, "count number of device site user"]).casefold())
        self._fillers = {*words, *(f"{word}s" for word in words)}
        self._above: list[Cell] = [""] * len(sheet.headings)  # the last filled cell of each column
        self._lines = array("q")  # the line of each row that was kept
        self._totals = array("q", [0])  # the running total of their counts
        self._numbers = [array("d") for _ in sheet.numeric]  # their numbers, by numeric column
        self._starts = [0]  # the index at which each group of rows starts: the first row, and each one after a sum
        self._refusal: InputError | None = None  # to be raised if no ordinary row follows

    def drops(self, line: int, cells: list[Cell], is_valid: bool) -> bool:
        """Whether a row is proven to be a sum. `is_valid` says whether it can be read as an ordinary row.

        A row that only looks like a sum is noted on the sheet, or refused with an InputError.
        """
        if self._sheet.geometry is not None and cells[self._sheet.geometry]:  # a feature on the map is a site
            return False
        is_a_sum = self._is_a_sum(line, cells, is_valid)
        if is_a_sum:
            self._starts.append(len(self._lines))
        self._above = [cell or last for cell, last in zip(cells, self._above, strict=False)]
        return is_a_sum

    def _is_a_sum(self, line: int, cells: list[Cell], is_valid: bool) -> bool:
        """Try each label of a row: its name or, if it has none, its first cell and its texts."""
        columns = self._label_columns
        if self._name_column is not None and cells[self._name_column] != "":
            columns = [self._name_column]
        for at in columns:
            label = str(cells[at])
            is_main_label = at in (0, self._name_column)  # another column may well say "all" of a real row
            word = _SUM.search(label)
            if word and (is_main_label or not word["all"]):
                summed = self._summed_rows(cells)
                if summed and self._names_a_sum(word, at, is_valid) and self._adds_up(word, cells, summed, is_valid):
                    return True
                if summed > 1 and not word["all"]:
                    self._sheet.note(_MIGHT_BE_SUMS, line)
            if is_main_label and _BARE.fullmatch(label):
                self._refuse(line, label)
                return False
        if is_valid:
            self._refusal = None
        return False

    def _names_a_sum(self, word: re.Match[str], at: int, is_valid: bool) -> bool:
        """Whether the whole label in column `at` names a sum. `word` is the part of it that suggests one."""
        rest = _SUM.sub("", word.string).strip(" :-").casefold()
        if self._fillers.issuperset(re.findall(r"\w+", rest)) or word[0].casefold().startswith("sub"):
            return True
        if word["all"]:
            return False
        # A spreadsheet labels the sum of the group "North" as "North Total". And a row that cannot be read as a
        # device cannot be a device that happens to have such a name.
        return rest == str(self._above[at]).casefold() or not is_valid

    def _adds_up(self, word: re.Match[str], cells: list[Cell], summed: int, is_valid: bool) -> bool:
        """Whether it is more than chance that a row's count is that of the `summed` rows above it."""
        if not is_valid:
            return True
        if summed == 1 and any(cells[at] != self._above[at] for at in self._sheet.numeric):
            return False  # the sum of one row would repeat that row
        # "Somme" is also a place, and small counts often add up by chance. So unless the word contains "total",
        # the summed rows must begin where a group does.
        return "total" in word[0].casefold() or len(self._lines) - summed in self._starts

    def _refuse(self, line: int, label: str) -> None:
        """Refuse a row that is labeled as a sum or a mean, either now or in `finish`.

        "Average" may stand between "Low" and "High", so a mean is refused only if no ordinary row follows it. In a
        design, that holds for a sum too.
        """
        problem = f"the row {shown(label)} looks like a sum or a mean of the others; remove or rename it"
        self._refusal = self._sheet.error(line, problem)
        if not (self._is_design or _MEAN.search(label)):
            raise self._refusal

    def _summed_rows(self, cells: list[Cell]) -> int:
        """How many of the rows just above add up to this row's count; 0 if no number of them does."""
        if self._count_column is None or not (count := number_and_unit(cells[self._count_column])):
            return 0
        with suppress(ValueError):
            before = self._totals[-1] - self._sheet.number(count[0], whole=True)
            start = bisect_left(self._totals, before)
            if before in self._totals[start : start + 1]:
                return len(self._lines) - start
        return 0

    def add(self, line: int, numbers: Iterable[float], count: int = 1) -> None:
        """Record a row that was read, with the numbers of its numeric columns. Doubt it if it sums up its group."""
        row = len(self._lines)
        start = self._starts[-1]
        in_the_group = self._totals[-1] - self._totals[start]
        self._lines.append(line)
        self._totals.append(self._totals[-1] + count)
        for column, number in zip(self._numbers, numbers, strict=True):
            column.append(number)
        if count and count == in_the_group and self._is_near_sum_or_mean(row, start, row):
            self._starts.append(row + 1)
            if row - start < _FEWEST_SUMMED:
                self._sheet.note(_MIGHT_BE_SUMS, line)
            else:
                self._doubt([line])

    def finish(self) -> None:
        """Raise any refusal that is still pending, and doubt the last rows if they sum up all the others."""
        if self._refusal:
            raise self._refusal
        rows = len(self._lines)
        # A table may end with up to three such rows, such as a sum and a mean of all the rows before `first`.
        for first in range(max(rows - 3, _FEWEST_SUMMED), rows):
            last_rows = range(first, rows)
            has_a_sum = any(self._is_the_sum(row, first) for row in last_rows)
            if has_a_sum and all(self._is_near_sum_or_mean(row, 0, first) for row in last_rows):
                self._doubt(self._lines[first:])

    def _is_the_sum(self, row: int, stop: int) -> bool:
        """Whether a row has exactly the sums of the rows before `stop`: of their counts, or else of all numbers."""
        if self._count_column is not None:
            return self._totals[row + 1] - self._totals[row] == self._totals[stop]
        return all(isclose(column[row], sum(column[:stop])) for column in self._numbers)

    def _is_near_sum_or_mean(self, row: int, start: int, stop: int) -> bool:
        """Whether each of a row's numbers is within 1.5% of the sum or the mean of the rows in [start, stop).

        A row that merely repeats the last of them does not count, and there must be at least two of them.
        """
        if stop - start < 2 or all(column[row] == column[stop - 1] for column in self._numbers):
            return False
        for column in self._numbers:
            total = sum(column[start:stop])
            mean = total / (stop - start)
            if not (isclose(column[row], total, rel_tol=0.015) or isclose(column[row], mean, rel_tol=0.015)):
                return False
        return True

    def _doubt(self, lines: Sequence[int]) -> None:
        # 6, 12, 18 and 36 may well be the cases of a design, or what the features of a GIS file are worth.
        if not self._is_design and self._sheet.geometry is None:
            self._sheet.doubt("the row sums up the rows above it", lines, "Remove it")
