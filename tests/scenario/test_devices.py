import math

import pytest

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
    def read_text(text):
        (tmp_path / "list.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        (tmp_path / "market.yaml").write_text("users: {file: list.csv}")
        users = load_scenario(tmp_path / "market.yaml").to_dict()["users"]
        return {key: users[key] for key in ("types", "counts", "names") if key in users}

    return read_text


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
        ("valuation,snr\n1,3\n", "no header was found"),
        ("type,Type\n1,2\n", "line 1: the column `type` is given twice"),
        ("type,valuation,snr_db\n1,2,3\n", "keep one of the two"),
        ("type,cuont\n1,2\n", "'cuont' may hold counts"),
        ("type,Quantity\n1,2\n", "'quantity' may hold counts"),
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
