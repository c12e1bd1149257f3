import datetime
import json
import math
from pathlib import Path

import pytest

import tvws_abm as tv
from tests.workbooks import workbook
from tvws_abm import InputError, load_scenario

SAMPLE = "name,type,count\ncafé,1.5,1200\nhub,0.25,10\nrelay,1.5,1\n"
USERS = {
    "types": [0.25, 1.5],
    "counts": [10, 1201],
    "names": [["café", 1.5, 1200], ["hub", 0.25, 10], ["relay", 1.5, 1]],
}
EUROPEAN = SAMPLE.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read_text(text, **keys):
        (tmp_path / "list.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        (tmp_path / "market.yaml").write_text(json.dumps({"users": {"file": "list.csv"} | keys}))
        users = load_scenario(tmp_path / "market.yaml").to_dict()["users"]
        return {key: users[key] for key in ("types", "counts", "names") if key in users}

    return read_text


ROWS = [("name", "type", "count"), ("café", 1.5, 1200), ("hub", "0.25", 10.0), ("relay", 1.5, 1)]


@pytest.mark.parametrize(
    "variant",
    [
        *(SAMPLE.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        SAMPLE.replace("\n", "\r\n"),
        SAMPLE.replace("\n", "\r"),
        SAMPLE.rstrip(),
        SAMPLE.replace(",", "\t"),
        SAMPLE.replace(",", " , "),
        SAMPLE.replace("\n", ",,\n"),
        SAMPLE.replace("\n", "\n\n,,\n"),
        SAMPLE.replace("name,type,count", '" Name ", TYPE ,Count'),
        SAMPLE.replace("0.25", "2.5e-1").replace(",10", ",010").replace(",1\n", ",1.0\n"),
        SAMPLE.replace("1.5", '"1.5"').replace("1200", '"1,200"'),
        SAMPLE.replace("1.5", '"1,5"'),
        "Devices by type, 2024\n\n" + SAMPLE,
        "type\n" + SAMPLE,
        "sep=;\n" + EUROPEAN,
        EUROPEAN.replace("1200", "1.200").replace("1,5", "1,500"),
        "country," + SAMPLE.replace("\n", "\nNO,").removesuffix("NO,"),
        *(
            SAMPLE.replace("count", heading)
            for heading in ("Qty", "Number of devices", "No. of Units", "# of devices", "device_count", "Count (pcs)")
        ),
        SAMPLE.replace("name,type", "Device name,θ"),
        "# " + SAMPLE.replace("hub", "# second site, by type, roughly, unchecked\n#\nhub"),
        SAMPLE.replace("hub", "name,type,count\nhub"),
        SAMPLE + "Total,,1211\n",
        SAMPLE.replace("relay", "Subtotal north,1.75,1210\nrelay") + "Subtotal,1.5,1\nGrand total:,3.25,1211\n",
        workbook(ROWS),
        workbook([["About this survey"]], [["Devices"], [], *((None, *row) for row in ROWS)], ROWS[:2]),
    ],
)
def test_a_device_list_reads_the_same_however_it_was_saved(read, variant):
    assert read(variant) == USERS


def test_types_from_valuation_and_snr(read):
    users = read("Valuation;SNR (dB)\n2;0\n0,5;−3,5\n1;20\n2;0\n")
    assert users["types"] == pytest.approx([0.5 * math.log2(1 + 10**-0.35), 2, math.log2(101)], rel=1e-11)
    assert users["counts"] == [1, 2, 1]


def test_a_single_column_may_have_decimal_commas(read):
    assert read("type\n1,5\n2\n1,5\n") == {"types": [1.5, 2], "counts": [2, 1]}


def test_an_unused_column_and_a_guessed_encoding_are_noted(read, caplog):
    read("type,côté\n1,x\n".encode("cp1252"))
    assert "Windows-1252" in caplog.text
    assert "not used: 'côté'" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("type;count\n1,250;3\n", "line 2: type: '1,250' is ambiguous"),
        ("type;count\n1.250;3\n", "line 2: type: '1.250' is ambiguous"),
        ("type,count\n1,1.000\n", "line 2: count: '1.000' is ambiguous"),
        ("type,count\n1,5,3\n", "line 2: has more values than the header"),
        ("type,count\n1,2\n\n2,-1\n", "line 4: count: must be a whole number of at least 0"),
        ("type,count\n1,2.5\n", "count: must be a whole number"),
        ("type,count\n1,\n", "count: has no value"),
        ("type\nnan\n", "line 2: type: must be a finite number"),
        ("type\n0\n", "type: must be above 0"),
        ("valuation,snr_db\n1,inf\n", "snr_db: must be a finite number"),
        ("worth,quality\n1,3\n", "has no heading for θ.*'worth', 'quality'.*users.columns"),
        ("site,SNR\na,3\n", "no valuation among 'site', 'SNR'. Set users.valuation"),
        ("valuation,SNR\n1,-\n1,3\n1,n/a\n", r"line 2: snr_db: has no value in 2 rows \(lines 2, 4\)"),
        ("valuation,SNR\n1,-128\n1,3\n1,-999\n", r"snr_db: is below -100 dB in 2 rows \(lines 2, 4\); remove a row"),
        ("valuation,SNR (linear)\n1,3\n", "may not be in dB"),
        *(
            (f"{heading},SNR\n1,3\n", f"is per {unit}, not per Mbit/s. Convert it")
            for heading, unit in {
                "Valuation ($/kbps)": "kbps",
                "valuation_per_gbps": "gbps",
                "WTP [€ per GB]": "GB",
                "Valuation ($/MB/s)": "MB/s",
                "Valuation ($/MBps)": "MBps",
                "Valuation ($ per channel)": "channel",
            }.items()
        ),
        ("Valuation ($/MHz),SNR\n1,3\n", "is θ itself: set users.columns.type"),
        ("Type ($/kHz)\n1\n", "is per kHz, not per MHz"),
        ("valuation,snr_db\n1,3 dBm\n", "snr_db: must be a finite number"),
        ("valuation,snr_db\n$1,3\n€1,3\n", "line 3: valuation: mixes the currencies"),
        ("type,Devices (thousands)\n1,3\n", "may not be in single devices"),
        ("type,Qty,Units\n1,3,4\n", "`count` is given twice, as 'Qty', 'Units'"),
        ("Name,Type,Valuation ($/Mbps),SNR (dB)\nA,1,2.5,18\n", "both give θ"),
        ("name,type,count\nA,1,4\nSubtotal,3,9\nB,2,3\n", "line 3: .* looks like a sum"),
        ("site,type,count\nA,1,4\nB,2,3\nAverage,1.5,3\n", "line 4: .* looks like a sum"),
        (workbook([("type",), (datetime.date(2024, 5, 1),)]), "sheet 'Sheet', line 2: type: must be a finite number"),
        (workbook([("type", "count"), (1, "=1+1")]), "line 2: count: has no value.*A formula"),
        (b"PK\x03\x04 torn", "cannot be read as an .xlsx workbook"),
        ("type,Type\n1,2\n", "line 1: the column `type` is given twice"),
        ("type,valuation,snr_db\n1,2,3\n", "keep one of the two"),
        ("Type,Valuation,SNR\nMobile,2,9\n", "'Type' and the valuation with 'SNR' both.*users.columns.type.* to none"),
        ("type,cuont\n1,2\n", "'cuont' may hold counts"),
        ("type,Devices installed\n1,2\n", "'Devices installed' may hold counts. Set users.columns.count"),
        ('type,name\n1,"open\n2,b\n3,c\n', "line 2: a quote opens here"),
        ("name,type\na,1\nb,2\nTotal,3\n", "line 4: .* looks like a sum"),
        ("type,count\n", "lists 0 devices"),
        ("", "is empty"),
        (b"\0\1\2\3\xff" * 9, "is binary"),
    ],
)
def test_a_fault_is_named_with_its_line(read, text, message):
    with pytest.raises(InputError, match=rf"list\.csv.*{message}"):
        read(text)


def test_an_event_may_bring_in_another_list(tmp_path):
    (tmp_path / "later.csv").write_text(SAMPLE, encoding="utf-8")
    (tmp_path / "market.yaml").write_text("users: {total: 5}\nevents: [{episode: 2, set: {users.file: later.csv}}]")
    scenario = load_scenario(tmp_path / "market.yaml")
    (tmp_path / "later.csv").unlink()
    assert load_scenario(scenario.to_dict()).timeline.at(2).counts(0) == (10, 1201)


LINK = [pytest.approx(2.5 * math.log2(1 + 10**1.8))]


@pytest.mark.parametrize(
    ("text", "keys", "types", "counts"),
    [
        ("Device name,Valuation ($/Mbps),SNR (dB),Qty\nA,2.5,18,4\n", {}, LINK, [4]),
        ("Valuation (EUR per Mbit/s per month),SNR\n2.5,18\n", {}, LINK, [1]),
        ("valuation_per_mbps,SNR\n2.5,18\n", {}, LINK, [1]),
        ("Valuation ($/MHz),SNR\n2.5,18\n", {"columns": {"type": "Valuation ($/MHz)"}}, [2.5], [1]),
        ("region,name,type,count\nS,C,5,2\nS Total,,5,2\n", {}, [5], [2]),
        ("Valuation （$/Mbps）,SNR （dB）\n2.5,18\n", {}, LINK, [1]),
        ("valuation,SNR\n$2.50,18 dB\n", {}, LINK, [1]),
        ("type,Mount,No.\n2,pole,7\n", {}, [2], [1]),
        ("Type,SNR (dB)\n1,18\n", {}, [1], [1]),
        ("site,SNR\na,18\n", {"valuation": 2.5}, LINK, [1]),
        ("valuation,SNR\n-,18\n2.5,18\n", {"valuation": 2.5}, LINK, [2]),
        (
            "Worth,Link Q,How many\n2.5,18,3\n",
            {"columns": {"valuation": "worth", "snr_db": "Link Q", "count": "How many"}},
            LINK,
            [3],
        ),
        ("Type,valuation,SNR\n1,2.5,18\n", {"columns": {"type": "none"}}, LINK, [1]),
        ("Type,valuation,SNR\n1,2.5,18\n", {"columns": {"snr_db": "SNR"}}, LINK, [1]),
        ("Type,valuation,SNR\n1,2.5,18\n", {"columns": {"type": "Type"}}, [1], [1]),
        ("Theta,WTP,SNR\n7,7,0\n", {}, [7], [1]),
        ("type,valuation,SNR\n2,,18\n", {}, [2], [1]),
        ("theta (deg),valuation,SNR\n120,2.5,18\n", {}, LINK, [1]),
        ("type,n\n2,40\n", {"columns": {"count": "none"}}, [2], [1]),
        ("type,count,Qty\n2,40,7\n", {}, [2], [40]),
        (workbook([("type", "count"), (1.125, 2)]), {}, [1.125], [2]),
    ],
)
def test_columns_as_analysts_have_them(read, text, keys, types, counts):
    users = read(text, **keys)
    assert users["types"] == types
    assert users["counts"] == counts


@pytest.mark.parametrize(
    ("text", "devices", "note"),
    [
        ("name,type,count\nA,1,4\n#12,2,3\n", 7, "in spite of the #: line 3"),
        ("name,type,count\nA,1,4\nB,2,3\nSubtotal,3,7\n", 7, "sums of the rows above: line 4"),
        ("type,count\n1,4\n2,3\n3,7\n", 14, "might be sums: line 4"),
        ("name,type,count\nA,1,4\nB,2,3\nTotal Farm,1,7\nC,1,1\n", 15, "might be sums: line 4"),
        ("Type,SNR (dB)\n1,18\n", 1, "not used: 'SNR (dB)'"),
    ],
)
def test_a_doubtful_reading_gets_a_note(read, caplog, text, devices, note):
    assert sum(read(text)["counts"]) == devices
    assert note in caplog.text


@pytest.mark.parametrize(
    ("text", "cause", "settings"),
    [
        ("Type,WTP,SNR\n1,7,0\n", "line 2: 'Type' and the valuation with 'SNR' both give θ", ["Type", "none"]),
        ("Type,θ\n1,7\n", "line 1: the column `type` is given twice, as 'Type', 'θ'", ["Type", "θ"]),
        ("Theta,valuation,snr_db\n7,1,0\n", "line 2: 'Theta' and the valuation with 'snr_db'", ["none", "Theta"]),
    ],
)
def test_two_sources_of_theta_are_refused_with_the_key_that_chooses(read, text, cause, settings):
    with pytest.raises(InputError, match=rf"{cause}.*users\.columns\.type"):
        read(text)
    assert [read(text, columns={"type": setting})["types"] for setting in settings] == [[1], [7]]


@pytest.mark.parametrize(
    "text", ["type,Mix\n1,80%\n2,20%\n", "type,Share\n1,0.8\n2,0.2\n", "type,Of all (%)\n1,80\n2,20\n"]
)
def test_a_column_of_shares_is_refused_and_the_advice_works(read, tmp_path, text):
    with pytest.raises(InputError, match=r"line 1: .* write them as whole numbers under the heading `count`"):
        read(text, total=5)
    assert read(text, columns={"count": "none"})["counts"] == [1, 1]
    read("type,count\n1,80\n2,20\n", total=5)
    assert load_scenario(tmp_path / "market.yaml").timeline.at(1).counts(0) == (4, 1)


def test_other_columns_of_numbers_are_only_named_as_unused(read, caplog):
    assert read("type,Floor,Poverty (%)\n1,2,14\n2,3,31\n")["counts"] == [1, 1]
    assert [record.getMessage().partition(": ")[2] for record in caplog.records] == [
        "These columns are not used: 'Floor', 'Poverty (%)'."
    ]


@pytest.mark.parametrize(
    ("names", "encoding", "called"),
    [
        ("学校 病院", "cp932", "CP932"),
        ("東京の学校 ルーター", "cp932", "CP932"),
        ("Müller Köln Peña", "cp850", "cp850"),
        ("Müller Øresund São", "cp1252", "Windows-1252"),
        ("Школа Больница Магазин", "cp1251", "Windows-1251"),
        ("Łódź Kraków Gdańsk Płock", "cp1250", "Windows-1250"),
        ("서울 학교 부산 병원", "cp949", "CP949"),
        ("Şanlıurfa Muğla İzmir Eskişehir", "cp1254", "Windows-1254"),
    ],
)
def test_other_code_pages(read, caplog, names, encoding, called):
    users = read(("name,type\n" + "".join(f"{name},2\n" for name in names.split())).encode(encoding))
    assert [name for name, _, _ in users["names"]] == names.split()
    assert called in caplog.text


@pytest.mark.parametrize("row", [" café ,1.5,1200", "café,1.5,1200,checked"])
def test_the_rest_of_a_line_does_not_sway_the_guess_of_a_code_page(read, row):
    assert read(f"name,type,count,notes\n{row}\n".encode("cp1252"))["names"] == [["café", 1.5, 1200]]


def test_a_code_page_may_show_only_at_the_end_of_a_long_file(read):
    text = "name,type,notes\n" + f"mill,2,{'x ' * 1000}\n" * 200 + "Школа,2\nБольница,2\n"
    assert read(text.encode("cp1251"))["names"][-1][0] == "Больница"


@pytest.mark.parametrize("text", ["valuation;snr_db\n€2,5;0\n", "type,lat,lon\n2.5,33.5°S,18.2°E\n"])
def test_the_signs_of_numbers_are_not_taken_for_letters(read, text):
    assert read(text.encode("cp1252"))["types"] == [2.5]


@pytest.mark.parametrize(
    ("name", "saved"), [("sites.csv", SAMPLE.encode()), ("Sites.XLSX", workbook(ROWS))], ids=["CSV", "workbook"]
)
def test_a_list_in_place_of_a_scenario_gets_advice_that_works(cli, name, saved):
    Path(name).write_bytes(saved)
    Path("sites.yaml").write_text(" ".join(cli("solve", name).err.split()).partition("with the line:")[2])
    assert "1,211 devices" in " ".join(cli("solve", "sites.yaml").out.split())


def test_the_report_says_what_was_read_and_flags_can_say_how(cli):
    Path("survey.csv").write_text("Site name,Link Q,Qty\na,18,4\nb,3,1\n")
    Path("market.yaml").write_text("users: {file: survey.csv}")
    flags = ("--set", "users.columns.snr_db=Link Q", "--set", "users.valuation=2", "--seed", 1)
    read = "survey.csv: 2 rows, 5 devices; θ from users.valuation = 2 and 'Link Q' in dB; counts from 'Qty'; names from"
    for command in (["run"], ["solve"], ["batch", "--runs", 1]):
        assert read in " ".join(cli(*command, "market.yaml", *flags).out.split())
    cli("batch", "market.yaml", *flags, "--runs", 1, "--sweep", "users.valuation=20,40", "--out", "out")
    poorer, richer = tv.read_results("out")["summary"].query("episode == 1")["welfare_mean"]
    assert richer > 1.9 * poorer
