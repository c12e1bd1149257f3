import csv
import json
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tvws_abm as tv
from tests.processes import contents
from tvws_abm.results.cells import inert, restored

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
    assert (stored["manifest"]["format_version"], stored["manifest"]["seed"]) == (2, 4)
    assert all((folder / name).read_bytes().startswith(b"\x89PNG") for name in ("convergence.png", "learning.png"))


@given(st.text("'=+-@\ta", max_size=4))
def test_making_a_cell_inert_loses_nothing(text):
    assert restored(inert(text)) == text
    assert not inert(text).startswith(tuple("=+-@\t"))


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


STORED = Path(__file__).with_name("format1")


def test_a_run_stored_in_format_1_opens_and_repeats():
    stored = tv.read_results(STORED / "run")
    assert set(stored) == {"manifest", "episodes", "slots", "users", "types"}
    again = tv.run(STORED / "run")
    for name in stored.keys() - {"manifest"}:
        pd.testing.assert_frame_equal(getattr(again, name)[stored[name].columns], stored[name], check_dtype=False)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_manifest_that_another_tool_rewrote_is_still_one(tmp_path, encoding):
    manifest = json.loads((STORED / "run/manifest.json").read_text())
    (tmp_path / "COPY.JSON").write_text(json.dumps(dict(reversed(manifest.items()))), encoding=encoding)
    assert tv.load_scenario(tmp_path / "COPY.JSON") == tv.load_scenario(STORED / "run")


def test_a_batch_stored_in_format_1_can_be_extended(tmp_path):
    for name, data in contents(STORED / "batch").items():
        (tmp_path / name).write_bytes(data)
    options = {"scenario": STORED / "batch", "runs": 3, "sweep": {"users.total": [10, 20]}}
    pd.testing.assert_frame_equal(tv.batch(**options, out=tmp_path).runs, tv.batch(**options).runs)
