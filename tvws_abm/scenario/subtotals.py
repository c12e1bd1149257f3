"""Rows of a device list that sum up others, and would double the market if they were read as devices."""

import logging
import re
from collections.abc import Callable
from contextlib import suppress

from tvws_abm.scenario.sheets import Cell, Sheet, is_remark
from tvws_abm.scenario.text import lines_in_words, shown

log = logging.getLogger(__name__)

_SUMS = (
    r"(grand|sub|sous)?[- ]?tota(l|ls|le|ux|al|lt)|sum|summe|summa|suma|soma|somme|gesamt(summe)?|zwischensumme"
    r"|insgesamt|razem|итого|всего|Σ|合計|小計|合计|总计|합계"
)
_ONLY_A_SUM = re.compile(rf"\W*({_SUMS}|all devices)\W*", re.IGNORECASE)
_ONLY_A_MEAN = re.compile(r"\W*(average|mean|median)\W*", re.IGNORECASE)
_HAS_A_SUM = re.compile(rf"\b({_SUMS}|all|overall)\b", re.IGNORECASE)


class Subtotals:
    """A sum is known by its label and by its arithmetic. With both it is passed over; one alone is never silent."""

    def __init__(self, sheet: Sheet, columns: dict[str, int]) -> None:
        self._sheet, self._counted = sheet, "count" in columns
        numeric = {at for role, at in columns.items() if role != "name"}
        self._name = columns.get("name")
        self._labels = [at for at in range(len(sheet.headings)) if at not in numeric or at == 0]
        self._total = self._rows = 0
        self._rows_before = {0: 0}  # by each running total since the last sum
        self._texts: dict[int, str] = {}  # of the last row
        self._passed: list[int] = []
        self._doubtful: list[int] = []
        self._last_is_sum: int | None = None

    def _summed_rows(self, count: int) -> int:
        """How many of the rows just above add up to this count."""
        before = 0 if count == self._total else self._rows_before.get(self._total - count, self._rows)
        return self._rows - before if self._counted else 0

    def passes_over(self, line: int, cells: list[Cell], count_of: Callable[[list[Cell]], int]) -> bool:
        texts = {at: cell for at in self._labels[:50] if at < len(cells) and isinstance(cell := cells[at], str)}
        above, self._texts = self._texts, texts
        labels = {at: text for at, text in texts.items() if _HAS_A_SUM.search(text) or _ONLY_A_MEAN.fullmatch(text)}
        if not labels or is_remark(cells):
            return False
        summed = 0
        with suppress(Exception):  # such a row need not have a valid count
            summed = self._summed_rows(count_of(cells))
        # Other columns may well say "all" or "total" of a real device.
        labels = {
            at: t for at, t in labels.items() if at in (0, self._name) or (summed > 1 and _ONLY_A_SUM.fullmatch(t))
        }
        if not labels:
            return False
        plain = [text for text in labels.values() if _ONLY_A_SUM.fullmatch(text) or _ONLY_A_MEAN.fullmatch(text)]
        # A spreadsheet calls the subtotal of the group "North" "North Total", even if the group has one row.
        of_group = any(_HAS_A_SUM.sub("", text).strip() == above.get(at) for at, text in labels.items())
        if (summed > 1 or (summed and (plain or of_group))) and not any(map(_ONLY_A_MEAN.fullmatch, plain)):
            self._passed.append(line)
            self._rows_before = {self._total: self._rows}
            return True
        if plain or summed:
            label = shown(next(iter(plain or labels.values())))
            raise self._sheet.error(line, f"the row {label} looks like a sum and not a device; remove or rename it")
        self._doubtful.append(line)
        return False

    def add(self, line: int, count: int) -> None:
        self._last_is_sum = line if self._counted and self._rows > 1 and count == self._total else None
        self._total, self._rows = self._total + count, self._rows + 1
        if self._counted:
            self._rows_before[self._total] = self._rows

    def note(self) -> None:
        source = self._sheet.source
        if self._passed:
            log.warning("%s: passed over as sums of the rows above: %s.", source, lines_in_words(self._passed))
        if doubtful := sorted({*self._doubtful, *filter(None, [self._last_is_sum])}):
            log.warning("%s: read as devices, though they might be sums: %s.", source, lines_in_words(doubtful))
