"""A table as lines of text, against lines that are written out here."""

import subprocess
import sys

from tests.processes import ROOT
from tvws_abm.text.layout import Table, as_text
from tvws_abm.text.words import printable


def lines(table, width=None):
    return as_text([table], width).split("\n")


def test_cells_stay_as_they_are_written_and_headings_widen_no_column():
    table = Table(["Name", "Mean\nfee", "μ0"], [["007", "1,200.50", "1e5"], ["True", "0.10", "nan"]], text_columns=1)
    assert lines(table) == [
        "          Mean",
        "Name       fee   μ0",
        "───────────────────",
        "007   1,200.50  1e5",
        "True      0.10  nan",
    ]


def test_wide_characters_take_two_cells_and_accents_none():
    table = Table(["Who", "N"], [["東京", 1], ["e\u0301te\u0301", 2], ["กิน", 3]], text_columns=1)
    assert lines(table) == ["Who   N", "───────", "東京  1", "e\u0301te\u0301   2", "กิน    3"]


def test_control_characters_are_shown_and_not_obeyed():
    table = Table(["\x1b[2J", "N"], [["a\nb", 1], ["\x01", 2]], text_columns=1)
    assert lines(table) == [r"\x1b[2J  N", "──────────", r"a\nb     1", r"\x01     2"]


def test_words_wrap_at_spaces_and_numbers_never():
    table = Table(["Who", "Paid"], [["the well-off sites of the north", "1,234.5 ± 6.7"]], text_columns=1)
    assert lines(table, 33) == [
        "Who                          Paid",
        "─────────────────────────────────",
        "the well-off sites  1,234.5 ± 6.7",
        "of the north",
    ]


def test_a_wide_table_is_split_and_repeats_its_labels():
    table = Table(["Ep.", "A", "B", "C"], [[1, "10.00", "20.00", "30.00"]])
    first = ["Ep.      A      B", "─────────────────", "  1  10.00  20.00"]
    assert lines(table, 17) == [*first, "", "Ep.      C", "──────────", "  1  30.00"]


def test_a_table_without_rows_has_its_headings():
    assert lines(Table(["Who", "N"], [], text_columns=1)) == ["Who  N", "──────"]


def test_tabulate_is_loaded_only_for_a_table():
    program = "import sys, tvws_abm.text.layout; assert not {'tabulate', 'wcwidth'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)


def test_a_joiner_stays_in_a_word_while_control_and_direction_characters_are_escaped():
    assert printable("می\u200cروم \x1b \u202e") == "می\u200cروم \\x1b \\u202e"
