"""How a table is read, as docs/devices.md says it, on synthetic device lists."""

from pathlib import Path

import pandas as pd
import pytest
from openpyxl.worksheet._reader import WorkSheetParser

import tvws_abm as tv
from tests.workbooks import book, edited


@pytest.fixture
def read(tmp_path):
    """The count of each type, and the report."""

    def read_saved(saved, **keys):
        (tmp_path / "list").write_bytes(saved if isinstance(saved, bytes) else saved.encode())
        scenario = tv.Scenario({"users": {"file": tmp_path / "list"} | keys})
        users = scenario.spec.users
        return dict(zip(users.types, users.counts, strict=True)), " ".join(str(scenario).split())

    return read_saved


LINK = ["valuation", "snr_db", "count"]  # at 0 dB, θ is the valuation
FORMULA = book([["type", "count"], [2, 6], [5, "=B2-6"]])
EMPTY_VALUE, CALCULATED = r"<v ?/>|<v></v>", (' fullCalcOnLoad="1"', "")
HEAD = "name,type,count\nMill,1,3\nPier,4,5\n"
THREE_AND_FIVE = {1: 3, 4: 5}


@pytest.mark.parametrize(
    ("saved", "market"),
    [
        (book([LINK, [(1.125, '"$"#,##0.00'), (0, '+0.0" dB";-0.0" dB"'), (4, '0\\ "pcs"')]]), {1.125: 4}),
        (book([LINK, [(3, '#,##0.00\\ "zł"'), 0, (4000, '#,##0,"k"')], [(2, "[$zł-415] 0"), 0, 1]]), {3: 4000, 2: 1}),
        (book([["type", "count"], [3 * 1.4, 100 * 1.1], [1 / 3, (2, "0.00E+00")]]), {4.2: 110, 1 / 3: 2}),
        (
            book([["type", "count"], [2, (6, '0" masts"')], [3, (7, '[=0]"none";0')], [4, (8, "000")]]),
            {2: 6, 3: 7, 4: 8},
        ),
        (book([["type"], [(2.75, "# ?/8")], [(3, '[=0]"-";0.0')]]), {2.75: 1, 3: 1}),
        (book([["Valuation_x000D_\n($/Mbps)", "SNR_x000d_\n(dB)"], [2, 0]]), {2: 1}),
        (book([LINK, [7, 0, 1], [None, 0, 2], [5, 0, 4]], merged=["A2:A3"]), {7: 3, 5: 4}),
        (book([["type", "count"], [7, 2]], merged=["A2:A3", "B2:B3"]), {7: 2}),
        (book([["type", None, "count"], [7, None, 2]], merged=["A1:B1", "A2:B2"]), {7: 2}),
        (book([["Qty", "Link"], [None, "WTP", "SNR"], [9, 2, 0]], merged=["A1:A2", "B1:C1"]), {2: 9}),
        (edited(book([["type"], [1]], ["C1:D2"]), ("C1:D2", "C1:XFD99999")), {1: 1}),
        (edited(book([["type"], [1, 9]], ["C5:D5"]), ("C5:D5", "A2:B2")), {1: 1}),  # the merge covers the 9
        (book([["type", "count", "cost"], [2, 6, "=A2*B2"], [None, None, "=A3*B3"]]), {2: 6}),
        (edited(FORMULA, (EMPTY_VALUE, "<v>0</v>"), CALCULATED), {2: 6, 5: 0}),
        (edited(FORMULA, (EMPTY_VALUE, "<v>8</v>")), {2: 6, 5: 8}),
        ("User type,WTP,SNR\nclinic,2,0\n", {2: 1}),
        ("type,valuation,snr_db\n6.92,2,10\n", {6.92: 1}),
        ("type,Avg SNR,Link SNR\n6,1,2\n", {6: 1}),
        ("type,Units,Devices online\n6,$/MHz,yes\n", {6: 1}),
        ("type,Amount\n6,19.99\n", {6: 1}),
        ("type,RadioCount\n6,11\n", {6: 11}),
        ('type,count,notes\n1.375,2,"7,5 km"\n"Total, both",2,\n', {1.375: 2}),
        ("type;count;height\n1,375;2;7.5\n0,5;1.200;3.5\n", {1.375: 2, 0.5: 1200}),
        ("name;type\n#1;1,375\n#2;0,5\n", {1.375: 1, 0.5: 1}),
        (HEAD + "All Hallows,4,8\nTotal Fitness,4,16\n", {1: 3, 4: 29}),
        (HEAD + "Total Pier,2,5\n", {1: 3, 4: 5, 2: 5}),
        (HEAD + "Summe,2,5\n", {1: 3, 4: 5, 2: 5}),
        (HEAD + "Quay,1,1\nSomme,4,6\n", {1: 4, 4: 11}),
        (HEAD + "Summe,5,8\nQuay,1,1\nDock,1,1\nSumme,2,2\n", {1: 5, 4: 5}),
        (HEAD + "Somme,4,7\n", {1: 3, 4: 12}),
        ("owner,name,type,count\nEDF,A,1,3\nEDF,B,4,5\nTotal,C,4,8\n", {1: 3, 4: 13}),
        ("type,count,band\n1,3,UHF\n4,5,VHF\n4,8,all\n", {1: 3, 4: 13}),
        *((HEAD + f"{label},5,8\n", THREE_AND_FIVE) for label in ("Summe", "All", "Total (all sites)", "合計")),
        (HEAD + "Total east,,8\n", THREE_AND_FIVE),
        ("area,type,count\nEast,1,3\n,4,5\nEast Total,5,8\nGrand Total,5,8\n", THREE_AND_FIVE),
        ('"Device\r\ntype note",type,"Qty\r\n(pcs)"\r\nx,1,3\r\ny,4,5\r\n', THREE_AND_FIVE),
        ('type,count,notes\n1,3,"Needs:\nmast, cable, roof"\n4,5,\n', THREE_AND_FIVE),
        ('name,type,address,lat,lon\nA,3,"1 Hill Road\nUpton",1.5,30\n', {3: 1}),
        ('name,type,address,lat,lon\nA,3,"1 Hill Road\nUpton, 04330",1.5,30\n', {3: 1}),
        (HEAD + "\nSource:,a survey\n", THREE_AND_FIVE),
        pytest.param(f"{'Is the link down in the rainy season?,' * 400}type\n{'x,' * 400}3\n", {3: 1}, id="survey"),
        pytest.param(f"type,notes\n3,{'x' * 200_000}\n", {3: 1}, id="long cell"),
        pytest.param(f"{'q,' * 999}type\n{'x,' * 999}3\n", {3: 1}, id="as many columns as the limit"),
        (",type\n0,1\n1,4\n", {1: 1, 4: 1}),
        ("Coast,2031\n,type,count\n1,1,3\n2,4,5\n", THREE_AND_FIVE),
        ("Type:,Survey\n2031,May\n\n" + HEAD, THREE_AND_FIVE),
        ("Type,Survey\nYear,2031\n\n" + HEAD, THREE_AND_FIVE),
    ],
    ids=lambda value: "workbook" if isinstance(value, bytes) else None,
)
def test_the_market_is_the_one_that_a_person_reads(read, saved, market):
    assert read(saved)[0] == market


def test_the_default_valuation_fills_only_cells_without_one(read):
    market, report = read("valuation,snr_db,count\n1.375,0,4\nn.a.,0,2\n,0,1\n", valuation=9)
    assert market == {1.375: 4, 9: 3}
    assert "users.valuation in 2 rows" in report


@pytest.mark.parametrize(
    ("saved", "devices", "sentence"),
    [
        ("Coast survey\n\n" + HEAD, 8, "Passed over above the header: line 1."),
        (HEAD + "#9,2,x\n#8,,1\n", 8, "Passed over as comments: lines 4, 5."),
        (HEAD + "\nCounted in spring\nBy the council,,\n", 8, "Passed over as notes below the table: lines 5, 6."),
        (HEAD + HEAD, 16, "Passed over as the header again: line 4."),
        ("valuation,SNR,count\nEUR/Mbps,(dB),\n2,0,8\n", 8, "Passed over as units: line 2."),
        (HEAD + "Total,,8\n", 8, "Passed over as sums of the rows above: line 4."),
        (HEAD + "Yhteensä,2.5,8\nQuay,9,1\n", 17, "might be sums: line 4."),
        ("type,,count\n1,x,3\n4,,5\n", 8, "Cells under no heading are not used: line 2."),
        ("type,count,Height\n1,3,2.5\n", 3, "These columns are not used: 'Height'."),
        (book([["type"], [1]], Spare=[["type"], [2]]), 1, "Only the sheet 'Sheet' is read, not 'Spare'."),
    ],
    ids=lambda value: "workbook" if isinstance(value, bytes) else None,
)
def test_the_report_accounts_for_every_cell(read, saved, devices, sentence):
    market, report = read(saved)
    assert sum(market.values()) == devices
    assert sentence in report


def test_a_plain_list_has_nothing_to_account_for(read, caplog):
    report = read("name,type,count\nA,2,1\nB,2,1\nC,2,1\nAll Hallows,2,1\n")[1]
    assert "names from 'name'. Defaults" in report
    assert caplog.text == ""


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        (FORMULA, "line 3: count: .*never calculated"),
        (edited(FORMULA, (EMPTY_VALUE, "<v>0</v>")), "line 3: count: .*never calculated"),
        (book([["type", "Qty"], ["=1+1", "=2+2"]]), "line 2: type: .*never calculated"),
        (book([["type", "Qty"], [1, "=2+2"]]), "line 2: Qty: .*never calculated"),
        (
            book([LINK, [(1, "£0"), 0, 1], [(1, "0 [$€-2]"), 0, 1]]),
            "line 3: valuation: mixes the currencies '£' and '€'",
        ),
        (book([LINK, [1, (-80, '0" dBm"'), 1]]), "snr_db: must be a finite number, not '-80 dBm'"),
        (book([LINK, [(1, '0" $/kbps"'), 0, 1]]), "valuation: must be a finite number"),
        (book([["type", "count"], [1, (1, "0%")]]), "count: must be a finite number, not '100%'"),
        (book([["type"], [(0.07, "0%")]]), "type: must be a finite number, not '7%'"),
        (edited(book([["type"], [1]]), ("</sheets>", "")), ".xlsx workbook .+ Open it in a spreadsheet"),
        (edited(book([["type"], [1]]), ("</sheetData>", "")), ".xlsx workbook .+ Open it in a spreadsheet"),
        (edited(book([["type"], [1]]), ('<family val="2"', '<family val="34"')), r"\(Max value is 14\). Open it in"),
        (book([["type", "count", "note"], [1, 9, "a"], [None, None, "b"]], ["A2:A3", "B2:B3"]), "count: is merged"),
        (book([["type", "count"], [1, 9], [2]], merged=["B2:B3"]), "line 3: count: is merged.*Unmerge it"),
        ("valuation,SNR\n$,dBm\n1,3\n", "line 2: valuation: must be a finite number"),
        ('type,count\n"1,5",1\n2.5,1\n"1,250",1\n', "line 4: type: '1,250' is ambiguous"),
        ("name,type\nA,high\nB,2\n", "line 2: type: must be a finite number"),
        ("Site,Many,Link,\n,,Valuation,SNR\nA,9,2,0\n", "line 2: column 2 has numbers but no heading"),
        ("Many,Link,\n,Valuation,SNR\n9,2,0\n", "line 2: column 1 has numbers but no heading"),
        (book([["type"], [1, 9], [2, 7]]), "column 2 has numbers but no heading.*users.columns.count"),
        ("type\n3\n\n" + HEAD, "line 4: is a second header, so the rows from line 2 would be lost"),
        (HEAD + "\nname,count,type\nQuay,7,2\n", "line 5: type: must be a finite number"),
        (HEAD + "Quay,,\n", "line 4: type: has no value"),
        (HEAD + "\nSouth,,\nQuay,2,2\n", "line 5: .*put # before it"),
        (HEAD + "Quay,2,\nTotal,,9\n", "line 4: count: has no value"),
        (HEAD + "Total,2,5\n", "line 4: the row 'Total' looks like a sum"),
        (HEAD + "All Hallows,,8\n", "line 4: type: has no value"),
        ('name,type,count\n"Mill,1,3\n"Pier",4,5\n', "line 2: a quote opens here"),
        ('type,count,notes\n1,3,"\n4,5,"\n', "line 2: a quote opens here"),
        ('type,count,notes\n1,3,"open\n4,5\n', "line 2: a quote opens here"),
        ("name,type\nMill,2\n\nYear:,2031\n", "line 4: the row may be a note"),
        pytest.param(f"{'q,' * 1000}type\n{'x,' * 1000}3\n", "line 1: passes the limit of 1,000 columns", id="wide"),
    ],
    ids=lambda value: "workbook" if isinstance(value, bytes) else None,
)
def test_what_would_be_lost_or_guessed_is_refused(read, saved, message):
    with pytest.raises(tv.InputError, match=message):
        read(saved)


def test_a_sheet_can_be_chosen(read, cli):
    saved = book([["Column", "Type"], ["count", "integer"]], **{"Sites #2": [["type", "count"], [2, 6]]})
    with pytest.raises(tv.InputError, match=r"not 'Sites #2'\. To read another, set users\.sheet"):
        read(saved)
    with pytest.raises(tv.InputError, match=r"has no sheet 'Site'\. It has 'Sheet', 'Sites #2'"):
        read(saved, sheet="Site")
    with pytest.raises(tv.InputError, match=r"is not a workbook.*users.sheet"):
        read(HEAD, sheet="Sheet")
    Path("sites.xlsx").write_bytes(saved)
    flags = ("--set", "users.file=sites.xlsx", "--set", "users.sheet=sites #2")
    assert "1 row, 6 devices" in " ".join(cli("solve", "distr4", *flags).out.split())


def test_a_fault_in_a_dataframe_is_named_by_its_row():
    with pytest.raises(tv.InputError, match=r"DataFrame \w+, row 2: count: has no value"):
        tv.Scenario({"users": {"file": pd.DataFrame({"type": [1, 2], "count": [3, None]})}})


@pytest.mark.parametrize("format_id", [14, 31, 56, 58, 71])
def test_a_date_in_any_built_in_format_is_no_number(read, format_id):
    saved = edited(book([["type"], [(46086, "0.00")]]), ('numFmtId="2"', f'numFmtId="{format_id}"'))
    with pytest.raises(tv.InputError, match="line 2: type: must be a finite number, not '2026-03-05"):
        read(saved)


def test_the_size_that_a_sheet_states_does_not_matter(read):
    for size in ("A1", "A1:XFD1048576"):
        assert read(edited(book([["type", "count"], [2, 6]]), ("A1:B2", size)))[0] == {2: 6}


def test_each_cell_of_a_workbook_is_parsed_once(read, monkeypatch):
    parse_cell, parsed = WorkSheetParser.parse_cell, []

    def counted(parser, element):
        parsed.append(element.get("r"))
        return parse_cell(parser, element)

    monkeypatch.setattr(WorkSheetParser, "parse_cell", counted)
    assert read(edited(FORMULA, (EMPTY_VALUE, "<v>8</v>")))[0] == {2: 6, 5: 8}
    assert parsed == ["A1", "B1", "A2", "B2", "A3", "B3"]
