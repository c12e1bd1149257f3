"""A batch that was begun by a release which read its list's attribute as another kind."""

import json
from pathlib import Path

import pytest

import tvws_abm as tv

SCENARIO = {"episodes": 1, "users": {"file": "masts.csv", "attributes": ["height"]}}


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def begin(written, stored, **arguments):
    """Begin a batch on a list with these two heights, and store them as the earlier release did."""
    Path("masts.csv").write_text("type,count,height\n2,3,{}\n7,2,{}\n".format(*written))
    tv.batch(SCENARIO, 1, out="begun", **arguments)
    path = Path("begun/manifest.json")
    manifest = json.loads(path.read_text(encoding="utf-8"))
    for users in (manifest["scenario"]["users"], *manifest["files"].values()):
        for row, height in zip(users["attributes"][1:], stored, strict=True):
            row[2] = height
    path.write_text(json.dumps(manifest))


@pytest.mark.parametrize(("written", "stored"), [(["2.5", "2.50"], [2.5, 2.5]), (["12", "12.0"], ["12", "12.0"])])
def test_the_refusal_names_the_key_and_its_remedy_works(written, stored):
    begin(written, stored)
    with pytest.raises(tv.InputError, match=r"users\.attributes differing.* give the folder as the scenario"):
        tv.batch(SCENARIO, 2, out="begun")
    assert len(tv.batch("begun", 2, out="begun").runs) == 2
    assert [row[2] for row in tv.load_scenario("begun").spec.users.attributes[1:]] == stored


def test_a_batch_that_sweeps_lists_reads_them_anew_so_the_folder_is_no_remedy():
    sweep = {"users.file": ["masts.csv"]}
    begin(["2.5", "2.50"], [2.5, 2.5], sweep=sweep)
    with pytest.raises(tv.InputError, match=r"files\.masts\.csv\.attributes.* differing\)\. Choose another --out"):
        tv.batch(SCENARIO, 2, out="begun", sweep=sweep)
