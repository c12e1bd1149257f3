import csv
import io
import json
import re
import shutil
from importlib.metadata import version
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import tvws_abm as tv
from tests.processes import contents
from tvws_abm.files.csvwriter import csv_line
from tvws_abm.results.tables import write_table
from tvws_abm.text.words import inert, restored

DRAWS = True
TINY = {"episodes": 1, "users": {"total": 10}, "params": {"site": "x"}}
HOSTILE = ["=1+1", "+x", "-x", "@x", "'=x", "NA", "007", 'a,"b"', "a\rb", "$\\frac{$", "\x1b[31m"]


def test_a_saved_run_reads_back_and_repeats_without_its_device_list(tmp_path):
    with (tmp_path / "list.csv").open("w", newline="") as stream:
        csv.writer(stream).writerows([("type", "name"), *enumerate(HOSTILE, 1)])
    result = tv.run(
        {"name": "$\\frac{$ 📡", "seed": 4, "users": {"file": tmp_path / "list.csv"}, "turnover": {"arrive": 1}}
    )
    folder = result.save(tmp_path / "out")
    (tmp_path / "list.csv").unlink()

    stored, again = tv.read_results(folder), tv.run(folder)
    for name in ("episodes", "slots", "users", "types"):
        pd.testing.assert_frame_equal(stored[name], getattr(result, name), check_dtype=False)
        pd.testing.assert_frame_equal(getattr(again, name), getattr(result, name))
    assert result.users.query("episode == 1").sort_values("type")["name"].tolist() == HOSTILE
    with (folder / "users.csv").open(newline="", encoding="utf-8") as stream:
        assert not any(row["name"].startswith(tuple("=+-@")) for row in csv.DictReader(stream))
    assert stored["manifest"]["format_version"] == 6
    assert stored["manifest"]["seed"] == 4
    assert all((folder / name).read_bytes().startswith(b"\x89PNG") for name in ("convergence.png", "learning.png"))


def formulas_in(text):
    """The cells that a spreadsheet would run, whichever mark it splits at."""
    rows = (row for mark in ",;\t" for row in csv.reader(io.StringIO(text, newline=""), delimiter=mark))
    return [cell for row in rows for cell in row if re.match(r"[=+@]|-(?!\d)", cell)]


@given(st.text("'=+-@\t\r\n;,\" a", max_size=6))
@example("a;=1;")
@example("a\t=1")
@example("a\n=1")
@example('a;"=1')
@example("a;'=1")
def test_a_text_is_no_formula_at_any_separator_and_loses_nothing(text):
    assert restored(inert(text)) == text
    assert not formulas_in(csv_line([text, 1, text]))


SPLIT = ["Hill;=1+1;", "Hill\t@x", "Hill;'=1", "a;b"]


def test_names_headings_and_values_with_separators_stay_text_and_read_back_whole(tmp_path):
    with (tmp_path / "list.csv").open("w", newline="") as stream:
        csv.writer(stream).writerows([("type", "name", "a;=b"), *((3, name, name) for name in SPLIT)])
    scenario = {"episodes": 1, "users": {"file": tmp_path / "list.csv", "attributes": ["a;=b"]}}
    users = tv.read_results(tv.run(scenario).save(tmp_path / "run"))["users"]
    assert sorted(users["name"]) == sorted(users["a;=b"]) == sorted(SPLIT)
    assert not formulas_in((tmp_path / "run/users.csv").read_text())
    for runs in (1, 2):
        tv.batch(TINY, runs, sweep={"params.site": ["Hill;=1+1;", "Hill;'=1"]}, out=tmp_path / "batch")
    assert tv.read_results(tmp_path / "batch")["summary"]["params.site"].tolist() == ["Hill;=1+1;", "Hill;'=1"]
    assert not any(formulas_in(path.read_text()) for path in tmp_path.glob("batch/*.csv"))


def test_a_batch_of_format_5_with_semicolons_reads_whole_and_goes_on(tmp_path):
    shutil.copytree(Path(__file__).parent / "format5/semicolons", tmp_path, dirs_exist_ok=True)
    sites = ["a;b", "c;=1", "d;'=1", "e,;-f"]
    before = tv.read_results(tmp_path)["runs"]
    assert before["params.site"].tolist() == sites
    runs = tv.batch(tmp_path, 2, sweep={"params.site": sites}, out=tmp_path).runs
    pd.testing.assert_frame_equal(runs[runs["run"] == 1].reset_index(drop=True), before)
    assert not formulas_in((tmp_path / "runs.csv").read_text())


def test_earlier_results_are_never_overwritten(tmp_path):
    tv.solve("distr1").save(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(tv.InputError, match="is not empty"):
        tv.solve("distr2").save(tmp_path)
    assert contents(tmp_path) == before


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "manifest.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(tv.InputError, match=r"format_version: is 99.*upgrade"):
        tv.read_results(tmp_path)


def test_what_a_system_leaves_in_a_folder_does_not_make_it_full(tmp_path):
    (tmp_path / ".DS_Store").write_text("x")
    assert "grid" in tv.read_results(tv.solve("distr1").save(tmp_path))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    return tv.run("devices").save(tmp_path_factory.mktemp("saved"))


def saved_again(saved, folder, name, change, encoding="utf-8"):
    shutil.copytree(saved, folder, dirs_exist_ok=True)
    (folder / f"{name}.csv").write_text(change((saved / f"{name}.csv").read_text("utf-8")), encoding)
    return tv.read_results(folder)[name]


def with_delimiter(mark):
    def change(text):
        csv.writer(changed := io.StringIO(), delimiter=mark).writerows(csv.reader(io.StringIO(text)))
        return changed.getvalue()

    return change


@pytest.mark.parametrize("name", ["episodes", "users"])
@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (with_delimiter(";"), "utf-8-sig"),
        (with_delimiter("\t"), "utf-16"),
        ("My results\n\n{}".format, "utf-8"),
        (lambda text: text.replace("\n", ",,\n").replace("\n", "\n,,,\n", 2), "utf-8"),
        (lambda text: text.replace(head := text.partition("\n")[0], head.replace("_", " ").title()), "utf-8"),
        (lambda text: with_delimiter(";")(text).replace(";", "; "), "utf-8"),
    ],
)
def test_a_table_that_was_saved_again_reads_the_same_with_a_note(saved, tmp_path, caplog, name, change, encoding):
    expected = tv.read_results(saved)[name]
    assert not caplog.text
    pd.testing.assert_frame_equal(saved_again(saved, tmp_path, name, change, encoding), expected)
    assert "has been changed since it was written" in caplog.text


def test_a_column_of_notes_is_kept(saved, tmp_path):
    def change(text):
        head, *rows = text.splitlines()
        return "\n".join([f"{head},notes", *(f"{row},see page 2" for row in rows)])

    expected = tv.read_results(saved)["episodes"].assign(notes="see page 2")
    pd.testing.assert_frame_equal(saved_again(saved, tmp_path, "episodes", change), expected)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: with_delimiter(";")(text).replace(".", ","),
        lambda text: text.replace("True", "WAHR"),
        lambda text: text.partition("\n")[2],
        lambda text: text[:-40],
        lambda text: text + "Total,,5\n",
    ],
)
def test_a_table_that_cannot_be_read_rightly_is_refused(saved, tmp_path, change):
    with pytest.raises(tv.InputError, match=r"episodes\.csv: is not a table"):
        saved_again(saved, tmp_path, "episodes", change)


def test_a_row_of_totals_is_named_by_its_number(saved, tmp_path):
    with pytest.raises(tv.InputError, match=r"row 4 has 'Total' under episode"):
        saved_again(saved, tmp_path, "episodes", lambda text: text + "Total,,5\n")


@pytest.mark.parametrize("cell", ["7", "many", ""])
def test_a_cell_that_should_hold_a_list_is_named_by_its_row_and_column(saved, tmp_path, cell):
    with pytest.raises(tv.InputError, match=r"row 1 has .* under registered_by_type"):
        saved_again(saved, tmp_path, "episodes", lambda text: re.sub(r'"\[.*?\]"', cell, text, count=1))


def test_a_table_longer_than_one_block_has_one_header(tmp_path):
    table = pd.DataFrame({"step": range(120_000)})
    write_table(table, tmp_path / "long.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "long.csv"), table)


@pytest.mark.parametrize(("min_gain", "expected"), [(0, True), (0.5, False)])
def test_reluctant_users_are_not_taken_for_the_papers(min_gain, expected):
    scenario = tv.load_scenario("distr4").replace({"users.total": 10, "users.min_gain": min_gain})
    assert tv.run(scenario).as_in_the_paper == expected


def test_a_manifest_has_the_versions_of_the_libraries_that_decide_results(tmp_path):
    stored = tv.read_results(tv.solve("distr4").save(tmp_path))["manifest"]["versions"]
    for package in ("mesa", "numpy", "pandas", "scipy", "numba"):
        assert stored[package] == version(package)
