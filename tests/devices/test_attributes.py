"""`users.attributes`: further columns of a device list, from the file to the users and back from a folder."""

import json
import shutil
from decimal import Decimal
from pathlib import Path

import pandas as pd
import pytest

import tvws_abm as tv
from tests.workbooks import book, edited
from tvws_abm.devices.attributes import USERS_CSV

LIST = """name,type,count,Region,x (km),code,=note
,4,2,coast,-1.5,007,TRUE
hill,4,1,rural,2,12,=1+1
school,9,3,town,,5,NA
gone,9,0,nowhere,n/a,6,
mill,4,1,rural,1e3,8,
"""
NAMES = ["region", "x", "code", "=note"]
ROWS = {
    "": (4, "coast", -1.5, "007", "TRUE"),
    "hill": (4, "rural", 2, "12", "=1+1"),
    "school": (9, "town", None, "5", "NA"),
    "mill": (4, "rural", 1000, "8", ""),
}
TURNOVER = {"turnover": {"leave": 0.5}, "episodes": 4}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("list.csv").write_text(LIST)
    Path("two.csv").write_text("type,count,region\n4,300,rural\n4,100,town\n9,5,coast\n")
    Path("new.csv").write_text("type,count,region\n4,500,island\n7,5,moor\n")


def market(file="list.csv", attributes=NAMES, **changes):
    return tv.Scenario({"users": {"file": file, "attributes": attributes}}).replace(changes)


def described(scenario):
    return [(user.name, user.theta, *user.attributes.values()) for user in tv.SpectrumMarket(scenario).users]


def test_each_user_has_its_own_row():
    users = described(market())
    assert sorted(name for name, *_ in users) == ["", "", "hill", "mill", "school", "school", "school"]
    assert all(tuple(values) == ROWS[name] for name, *values in users)
    assert "attributes 'region' as text, 'x' as numbers, 'code' as text" in str(market())
    assert "not used" not in str(market())


def test_a_class_has_them_as_it_is_made_and_can_only_read_them():
    class Local(tv.SecondaryUser):
        def __init__(self, model, user_id, type_index, scheme, name):
            super().__init__(model, user_id, type_index, scheme, name)
            self.region = self.attributes["Region"]

    users = tv.SpectrumMarket(market(), user=Local).users
    assert [user.region for user in users] == [ROWS[user.name][1] for user in users]
    with pytest.raises(KeyError, match=r"users.attributes has no 'y'. It has region, x, code"):
        users[0].attributes["y"]
    with pytest.raises(TypeError):
        users[0].attributes["x"] = 1


def test_a_workbook_and_a_dataframe_give_the_same():
    table = pd.read_csv("list.csv", dtype={"code": str}, keep_default_na=False).query("count > 0").iloc[:, :-1]
    table["x (km)"] = pd.to_numeric(table["x (km)"])
    table.to_excel("list.xlsx", index=False)
    assert market(table, NAMES[:3]) == market("list.xlsx", NAMES[:3])
    assert market(table, NAMES[:3]) == market("list.csv", NAMES[:3])


def test_a_columns_own_numbers_show_its_decimal_mark():
    Path("eu.csv").write_text("type;x\n4;1,250\n9;3,5\n")
    assert sorted(described(market("eu.csv", ["x"]))) == [("", 4, 1.25), ("", 9, 3.5)]
    Path("eu.csv").write_text("type;x\n4;7\n9;1,250\n")
    with pytest.raises(tv.InputError, match=r"eu.csv, line 3: x: '1,250' is ambiguous"):
        market("eu.csv", ["x"])


def column_of(*cells, types=(2, 3, 4), delimiter=","):
    rows = (f'{theta}{delimiter}"{cell}"\n' for theta, cell in zip(types, cells, strict=False))
    return f"type{delimiter}a\n{''.join(rows)}".encode()


def formatted(number_format, *cells):
    return book([["type", "a"], *([theta, (cell, number_format)] for theta, cell in enumerate(cells, 2))])


@pytest.mark.parametrize(
    ("saved", "values"),
    [
        (column_of("35,41", "22"), ["35,41", "22"]),
        (column_of("35,41", "22", types=(2.5, 3), delimiter=";"), ["35,41", "22"]),
        (column_of("3.1", "3.2", types=("2,5", 3), delimiter=";"), ["3.1", "3.2"]),
        (column_of("3,1", "1.200", types=("2,5", 3), delimiter=";"), [3.1, 1200]),
        (column_of("3.1", "1,200", "3.1"), [3.1, 1200, 3.1]),
        (column_of("4.2", "4.20"), ["4.2", "4.20"]),
        (column_of("12", "12.0", "12.00"), [12, 12, 12]),
        (column_of("120,0", "120", "0,5", delimiter=";"), [120, 120, 0.5]),
        (column_of("12", "12.0", "1.2e1"), ["12", "12.0", "1.2e1"]),
        (formatted("General", 12, "12.0"), [12, 12]),
        (column_of("002E3", "17"), ["002E3", "17"]),
        (column_of("0", "", "-1"), [0, None, -1]),
        (formatted("@", "4.2", "4.20"), ["4.2", "4.20"]),
        (formatted("General", 4.2, "4.20"), ["4.2", "4.20"]),
        (formatted("General", 4, "4", "east_x000D_"), ["4", "4", "east"]),
        (formatted("00000", 501, 90210), ["00501", "90210"]),
        (formatted('"S"-00-00', 102), ["S-01-02"]),
        (formatted("[$€-2] #,##0", 3400, 0.5), [3400, 0.5]),
        (formatted("0.0%", 0.07, 0), [0.07, 0]),
        (formatted("# ?/2", 1.5), [1.5]),
    ],
    ids=lambda value: "list" if isinstance(value, bytes) else str(value),
)
def test_reading_and_storing_lose_nothing(saved, values):
    Path("saved").write_bytes(saved)
    scenario = market("saved", ["a"])
    Path("dumped.yaml").write_text(scenario.to_yaml(), encoding="utf-8")
    Path("dumped.json").write_text(json.dumps(scenario.to_dict()))
    for source in (scenario, scenario.to_dict(), "dumped.yaml", "dumped.json"):
        assert [row[2] for row in tv.load_scenario(source).spec.users.attributes[1:]] == values


@pytest.mark.parametrize(
    ("saved", "note"),
    [
        (column_of("7", "35,41"), "since the list's decimal mark is '.'. If it holds numbers, write their decimals"),
        (column_of("35,41", delimiter="\t"), "'a' is read as numbers with a decimal comma"),
        (column_of("4.2", "4.20"), "'4.2' and '4.20' would be one number. If it holds numbers, write equal ones alike"),
    ],
)
def test_a_note_says_how_doubtful_numerals_were_read(saved, note):
    Path("saved").write_bytes(saved)
    assert note in " ".join(str(market("saved", ["a"])).split())


def test_an_infinite_attribute_is_refused():
    with pytest.raises(tv.InputError, match="row 2: a: must be a finite number"):
        market(pd.DataFrame({"type": [2, 3], "a": [1, float("inf")]}), ["a"])


def test_true_and_false_stay_text_with_a_warning(caplog):
    listed = market(pd.DataFrame({"type": [2, 5], "rural": [True, False]}), ["rural"])
    assert sorted(values[-1] for values in described(listed)) == ["False", "True"]
    assert "use 1 and 0 for a flag" in caplog.text


def test_a_stray_word_among_numbers_is_named(caplog):
    Path("stray.csv").write_text("type,x\n4,1.5\n4,\n4,NA\n4,2.5\n")
    assert sorted(values[-1] for values in described(market("stray.csv", ["x"]))) == ["", "1.5", "2.5", "NA"]
    assert "'x' is mostly numbers, but is read as text for its other cells: line 4." in caplog.text


@pytest.mark.parametrize("saved_again", [False, True])
def test_text_stays_text_in_a_folder_that_stands_in_for_the_list(saved_again):
    scenario = market(**TURNOVER)
    result = tv.run(scenario)
    assert list(result.users) == [*USERS_CSV, *NAMES, "received_mhz"]
    table = result.save("out") / "users.csv"
    assert ",'=1+1" in table.read_text()
    if saved_again:
        header, _, rows = table.read_text().partition("\n")
        table.write_text(f"{header.upper()}\n{rows}".replace(",", ";"))
    pd.testing.assert_frame_equal(tv.read_results("out")["users"], result.users)
    Path("list.csv").unlink()
    Path("dumped.yaml").write_text(scenario.to_yaml())
    for source in ("out", "dumped.yaml"):
        pd.testing.assert_frame_equal(tv.run(source).users, result.users)


@pytest.mark.parametrize("changes", [{}, {"users.total": 30}, {"users.rule": "logit", "users.max_rounds": 2}])
def test_a_seed_keeps_all_its_other_results(changes):
    described, plain = (tv.run(market(attributes=names, **TURNOVER, **changes)) for names in (NAMES, None))
    pd.testing.assert_frame_equal(described.users.drop(columns=["name", *NAMES]), plain.users.drop(columns="name"))
    pd.testing.assert_frame_equal(described.slots, plain.slots)


@pytest.mark.parametrize("changes", [{"turnover.leave": 1}, {"users.total": 2000}, {"users.total": 200}])
def test_others_take_after_the_devices_of_their_type_in_proportion(changes):
    users = tv.run(market("two.csv", ["region"], episodes=2, **changes)).users.query("episode == 2")
    assert set(users.query("type == 9")["region"]) == {"coast"}
    assert (users.query("type == 4")["region"] == "rural").mean() == pytest.approx(0.75, abs=0.07)


def test_the_top_of_a_list_does_not_act_first():
    users = tv.run(market("two.csv", ["region"], episodes=1)).users.query("type == 4")
    assert (users["region"][:100] == "rural").mean() == pytest.approx(0.75, abs=0.12)


def test_a_sample_of_the_list_keeps_each_name_with_its_row():
    samples = [described(market(seed=seed, **{"users.total": 3})) for seed in range(12)]
    assert {(name, *values) for sample in samples for name, *values in sample} == {(n, *v) for n, v in ROWS.items()}


def test_they_follow_their_listed_type_when_the_types_change_order():
    Path("close.csv").write_text("type,count,listed\n4,3,4\n4.01,5,4.01\n")
    orders = set()
    for seed in range(6):
        changes = {"seed": seed, "users.type_error": 0.3, "users.demand": 2} | TURNOVER
        users = tv.run(market("close.csv", ["listed"], **changes)).users
        assert users.query("episode == 1").groupby("listed").size().to_dict() == {4: 3, 4.01: 5}
        assert users.groupby("listed")["type"].nunique().tolist() == [1, 1]
        orders.add(users.groupby("listed")["type"].first().is_monotonic_increasing)
    assert orders == {True, False}


@pytest.mark.parametrize("stored", [False, True])
def test_an_event_brings_a_new_list(stored):
    scenario = market("two.csv", ["region"])
    events = [{"episode": 2, "set": {"users.file": "new.csv"}}, {"episode": 3, "set": {"users.total": 600}}]
    result = tv.run((tv.Scenario(scenario.to_dict()) if stored else scenario).replace({"events": events}))
    regions = result.users.query("episode == 2").groupby(["type", "region"]).size().to_dict()
    assert regions == {(4, "island"): 500, (7, "moor"): 5}
    assert set(result.users.query("user > 510")["region"]) == {"island", "moor"}
    assert "Attributes: [region] of 2 rows" in str(result)
    Path("new.csv").unlink()
    pd.testing.assert_frame_equal(tv.run(result.save("out")).users, result.users)


def test_an_event_that_would_bring_the_first_attributes_gets_a_note(caplog):
    event = {"episode": 2, "set": {"users.file": "new.csv", "users.attributes": ["region"]}}
    result = tv.run(market("two.csv", None, events=[event]))
    assert "region" not in result.users
    assert "For episode 2: users.attributes is not used, since the run begins without any" in caplog.text


def test_the_key_is_changed_and_swept_as_others_are():
    assert market().replace({"users.attributes": ["code"]}) == market(attributes=["code"])
    stored = tv.Scenario(market("two.csv", ["region"]).to_dict())
    assert stored.replace({"users.file": "new.csv"}) == market("new.csv", ["region"])
    assert stored.replace({"users.attributes": None}) == market("two.csv", None)
    reporters = {"kept": lambda model: len(model.users[0].attributes)}
    runs = tv.batch(market(episodes=1), 1, sweep={"users.attributes": [["x"], NAMES]}, reporters=reporters).runs
    assert runs["kept"].tolist() == [1, 4]


def test_a_batch_over_lists_does_not_go_on_with_other_attributes():
    def study():
        return tv.batch(market("two.csv", ["region"]), 1, sweep={"users.file": ["two.csv", "new.csv"]}, out="out")

    study()
    Path("new.csv").write_text(Path("new.csv").read_text().replace("moor", "heath"))
    with pytest.raises(tv.InputError, match=r"files.new.csv.attributes differing"):
        study()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"users.attributes": ["regoin"]},
            "has no heading 'regoin', which users.attributes or a grouping names. It has 'type'",
        ),
        ({"users.attributes": ["Name"]}, "'Name' is already a column of users.csv"),
        ({"users.attributes": ["region", "Region"]}, "'Region' is given twice"),
        ({"users.attributes": "region"}, r"users.attributes: must be a list .* such as \[region"),
        ({"users.attributes": [["type", "count", "a"], [4, 1]]}, r"\(entry 2\): must have 3 values"),
        ({"users.attributes": [["region"], ["rural"]]}, r"needs the line \[type, count"),
        ({"users.types": [4, 8]}, "users.attributes: the list has no device of type 8. List one"),
        ({"users.counts": [1, 1], "users.attributes": ["region"]}, "users.attributes: .* needs users.file"),
        ({"events": [{"episode": 2, "set": {"users.types": [4, 8]}}]}, r"entry 1.*no device of type 8"),
        ({"events": [{"episode": 2, "set": {"users.attributes": None}}]}, "a run keeps the same ones"),
        ({"events": [{"episode": 2, "set": {"users.file": "coded.csv"}}]}, "'numbers'} here, but {'region': 'text'"),
        ({"users.file": "unused.csv", "turnover.shares": [1, 1]}, "no device of type 9"),
    ],
)
def test_what_is_refused(changes, message):
    Path("coded.csv").write_text("type,region\n4,1\n")
    Path("unused.csv").write_text("type,count,region\n4,1,rural\n9,0,town\n")
    with pytest.raises(tv.InputError, match=message):
        market("two.csv", ["region"], **changes)


def test_a_damaged_table_in_a_manifest_is_named():
    shutil.copytree(tv.run(market()).save("out"), "damaged")
    manifest = json.loads(Path("out/manifest.json").read_text())
    manifest["scenario"]["users"]["attributes"] = ["region"]
    Path("damaged/manifest.json").write_text(json.dumps(manifest))
    with pytest.raises(tv.InputError, match=r"manifest.json: is not a readable manifest"):
        tv.read_results("damaged")


@pytest.mark.parametrize("minus", ["-", "−"])
def test_either_minus_sign_leaves_a_decimal_comma_as_it_is(minus):
    Path("comma.csv").write_text(f"type;x (km);y (km)\n1,5;{minus}1,250;0\n2,5;3,5;0\n", encoding="utf-8")
    model = tv.SpectrumMarket(market("comma.csv", ["x"], **{"market.range": 10, "users.max_bandwidth": 6}))
    assert sorted(user.attributes["x"] for user in model.users) == [-1.25, 3.5]
    assert sorted(model.mechanism.position(user) for user in model.users) == [(-1.25, 0), (3.5, 0)]


@pytest.mark.parametrize("minus", ["-", "−"])
def test_either_minus_sign_leaves_a_number_ambiguous(minus):
    Path("comma.csv").write_text(f"valuation;snr_db\n1;{minus}1.250\n", encoding="utf-8")
    with pytest.raises(tv.InputError, match="is ambiguous"):
        market("comma.csv", None)


@pytest.mark.parametrize("number", [10**400, Decimal("NaN")], ids=["vast", "nan"])
def test_a_stored_attribute_that_no_float_can_hold_is_refused(number):
    table = [["type", "count", "a"], [1, 1, number]]
    with pytest.raises(tv.InputError, match=r"users\.attributes: must be a finite number"):
        tv.Scenario({"users": {"types": [1], "counts": [1], "attributes": table}})


def test_values_that_differ_only_in_letter_case_stay_apart_with_a_note(caplog):
    Path("case.csv").write_text("type,region\n1,Remote\n2,town\n3,remote \n4,Remote\n")
    users = tv.run(market("case.csv", ["region"])).users
    assert set(users["region"]) == {"Remote", "remote", "town"}
    assert "'region' has both 'Remote' and 'remote', which count as two values" in caplog.text
    assert "spell them alike: line 4." in caplog.text


@pytest.mark.parametrize(("setting", "year"), [("", 2000), (' date1904="1"', 2004)])
def test_a_date_counts_from_the_day_that_its_workbook_names(setting, year):
    Path("saved").write_bytes(edited(formatted("yyyy-mm-dd", 36526), (r"<workbookPr\b", f"<workbookPr{setting}")))
    assert market("saved", ["a"]).spec.users.attributes[1][2].startswith(f"{year}-01-0")
