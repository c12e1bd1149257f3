"""Rows that would change the figures if they are not what they seem. All lists are synthetic."""

import pytest

import tvws_abm as tv
from tests.workbooks import book

VILLAGES = "".join(f"v{n},2,{-20 - n / 10},{30 + n % 5 / 10}\n" for n in range(8))
TURNED = "".join(f"t{n},2,{30.2 + n / 10},-20.5\n" for n in range(3))
NAMED = {"columns": {"latitude": "Breite", "longitude": "Länge"}}
# The list, any keys that it needs, the doubtful lines, and its devices with and without them.
CASES = {
    "a sum": ("name,type\nmill,9\nbarn,2\nschool,8\nAll sites,19\n", {}, "line 5", 4, 3),
    "a mean and a sum": ("name,type\nA,1\nB,2\nC,4\nSnitt,2.33\nYhteensä,7\n", {}, "lines 5, 6", 5, 3),
    "a sum of counts": ("name,type,count\nA,1,3\nB,2,5\nC,6,1\nKaikki,3,9\nD,7,2\n", {}, "line 5", 20, 11),
    "hidden rows": (book([["type", "count"], [1, 3], [4, 5], [2, 1], [7, 2]], hidden=[3, 5]), {}, "lines 3, 5", 11, 4),
    "a merged name": (book([["name", "type"], ["A", 1], [None, 2]], merged=["A2:A3"]), {}, "line 3", 2, 1),
    "repeats": (
        "name,type,x,y\n,2,0,0\nMill,2,0,0\nMill,2,0,1\n,2,0,0\nMill,3,0,0\nMILL,2,0,1\n",
        {},
        "lines 6, 7",
        6,
        4,
    ),
    "exchanged degrees": (f"name,type,lat,lon\n{VILLAGES}{TURNED}", {}, "lines 10, 11, 12", 11, 8),
    "a letter beside an angle": ("type,Breite,N/S,Länge\n2,1.5,S,30.5\n2,1.6,N,30.5\n", NAMED, "line 2", 2, 1),
}


@pytest.fixture
def load(tmp_path):
    def load_saved(saved, **keys):
        (tmp_path / "list").write_bytes(saved if isinstance(saved, bytes) else saved.encode())
        return tv.Scenario({"users": {"file": tmp_path / "list"} | keys})

    return load_saved


@pytest.mark.parametrize("case", CASES)
def test_they_are_refused_with_their_lines_until_they_are_kept_or_skipped(load, case):
    saved, keys, lines, kept, without = CASES[case]
    with pytest.raises(tv.InputError, match=rf"list.*, {lines}: .*users\.doubtful_rows"):
        load(saved, **keys)
    for answer, devices, note in (("keep", kept, "Read like the others, though"), ("skip", without, "Left out as")):
        scenario = load(saved, doubtful_rows=answer, **keys)
        assert scenario.timeline.at(1).total == devices
        assert [line for line in str(scenario).splitlines() if line.startswith(note) and line.endswith(f": {lines}.")]


def test_rows_without_a_place_can_be_skipped_but_not_kept(load):
    saved = "name,type,lat,lon\nA,2,44.5,-69\nB,3,,\nC,4,0,0\nD,5,44.6,-69\n"
    for answer in (None, "keep"):
        with pytest.raises(tv.InputError, match=r"line 3: latitude: has no value.*users\.doubtful_rows to skip"):
            load(saved, doubtful_rows=answer)
    scenario = load(saved, doubtful_rows="skip")
    assert scenario.spec.users.types == [2, 5]
    assert "Left out as doubtful: lines 3, 4." in str(scenario)


def test_a_hidden_row_that_is_skipped_need_not_be_readable(load):
    saved = book([["type", "count"], [1, 3], ["old", "=1+1"]], hidden=[3])
    assert load(saved, doubtful_rows="skip").spec.users.counts == [3]


@pytest.mark.parametrize(
    "saved",
    [
        "type\n1\n2\n3\n4\n5\n6\n",
        "type\n2\n4\n6\n4\n",
        "type,count\n1,10\n2,10\n3,10\n4,30\n",
        "type,lat,lon\n2,13.06,5.24\n2,11.85,13.16\n2,6.45,3.39\n2,4.96,8.33\n2,12,8.52\n2,5.5,10.5\n",  # around 9, 9
        "type,lat,lon\n2,50,10\n2,52,13\n2,48,2\n2,40,-3\n2,10,50\n2,-1,37\n2,19,73\n",  # one pair by chance
    ],
)
def test_an_ordinary_list_is_not_doubted(load, saved, caplog):
    assert load(saved).timeline.at(1).total >= saved.count("\n") - 1
    assert "doubt" not in caplog.text
    assert "sums" not in caplog.text
