"""Lists as they really come: with free channels, with kinds in place of valuations, and from a GIS."""

import datetime
import io
import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import tvws_abm as tv

CHANNELS = {"columns.free_channels": "Channels"}
KINDS = {"columns.type": "Facility", "type_of": {"hospital": 9, "St. Mary clinic": 4, "closed": 0}}
FACILITIES = "Site name,Facility\nA, Hospital\nB,st.  mary CLINIC \nC,closed\nD,HOSPITAL\n"
PLACES = [["type", "count", "latitude", "longitude"], [9, 1, 44.31, -69.78], [4, 1, 44.8, -68.77]]


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def load_saved(saved, name="list.csv", distance=None, **users):
        Path(name).write_bytes(saved if isinstance(saved, bytes) else saved.encode())
        keys = {f"users.{key}": value for key, value in users.items()}
        return tv.Scenario(
            {"assume": "paper", "users.file": name} | keys | ({"market.range": distance} if distance else {})
        )

    return load_saved


def users_of(scenario):
    return scenario.to_dict()["users"]


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


@pytest.mark.parametrize(
    ("cell", "channels"),
    [
        ("14, 16, 21-25", 7),
        ("14 16 21 – 25", 7),
        ("14;16", 2),
        ("14,16", 2),
        ("Ch 14, ch. 16 and 21 to 23", 5),
        ("[14, 15]", 2),
        ("['14', '15']", 2),
        ("21-25, 23, 24-26,", 6),
        ("02-06", 5),
        ("{14, 15}", 2),
        pytest.param("14, 15," + " " * 2000 + "16, 17", 4, id="padded"),
        ("21", 1),
        ("None", 0),
        ("[]", 0),
    ],
)
def test_channels_as_people_write_them(load, cell, channels):
    scenario = load(f'type,Channels\n1,"{cell}"\n2,30-31\n', **CHANNELS)
    assert scenario.timeline.at(1).listed_free_mhz.tolist() == [6 * channels, 12]


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("14-Mar", "looks like a date"),
        ("3/14/2026", "looks like a date"),
        ("2026-03-14", "looks like a date"),
        ("14.03.2026", "looks like a date"),
        (datetime.datetime(2026, 3, 14), "looks like a date"),
        (14.16, "looks like a decimal"),
        ("21,3", "looks like a decimal"),
        ("1.41618E+11", "looks like a decimal"),
        (46095, "channels go from 1 to 69"),
        ("76-88", "For MHz, give their sum as free_mhz"),
        ("21 (36), 22 (30)", "with nothing else"),
        ("[[21, 25], [30, 36]]", "with nothing else"),
        ("[[21, 25]]", "with nothing else"),
        pytest.param("14, " * 600, "limit of 2,000 characters", id="endless"),
        (0, "write none if no channel is free"),
        (-4, "must be channels such as"),
        ("25-21", "runs backward"),
        ("all but 21", "must be channels such as"),
        ("21-", "must be channels such as"),
        (None, "with none if nothing is free there"),
    ],
)
def test_a_cell_that_is_no_list_of_channels_is_refused_with_its_line(load, cell, cause):
    with pytest.raises(tv.InputError, match=f"line 3: free_channels: .*{cause}"):
        load(workbook(["type", "Channels"], [2, "30-31"], [1, cell]), **CHANNELS)


def test_single_numbers_may_be_counts_and_the_remedy_works(load):
    with pytest.raises(tv.InputError, match="only single numbers, which may be counts"):
        load("type,Channels\n1,12\n2,none\n3,7\n", **CHANNELS)
    assert load("type,Channels\n1,ch 12\n3,7\n", **CHANNELS).timeline.at(1).listed_free_mhz.tolist() == [6, 6]


def test_free_mhz_is_a_number_in_that_unit(load):
    free = {"columns.free_mhz": "Free"}
    places = users_of(load("type;Free (MHz)\n1;7,5\n2;12 MHz\n3;0\n", **free))["places"]
    assert [row[2] for row in places[1:]] == [7.5, 12, 0]
    for saved, cause in (
        ("type,Free\n1,-6\n", "line 2: free_mhz: must be at least 0"),
        ("type,Free\n1,600 kHz\n", "line 2: free_mhz: must be a number of MHz"),
        ("type,Free\n1,\n", "with 0 if nothing is free there"),
        ("type,Free (kHz)\n1,6\n", "may not be in MHz"),
        ("type,Free (channels)\n1,6\n", "may not be in MHz"),
    ):
        with pytest.raises(tv.InputError, match=cause):
            load(saved, **free)
    with pytest.raises(tv.InputError, match="both free_mhz and free_channels"):
        load("type,Free,Channels\n1,6,2-3\n", **free, **CHANNELS)


def test_kinds_give_theta_whatever_their_case_and_spaces(load):
    scenario = load(FACILITIES, **KINDS)
    assert users_of(scenario)["names"] == [["A", 9, 1], ["B", 4, 1], ["D", 9, 1]]
    assert "θ from users.type_of by 'Facility'" in str(scenario)
    assert "Left out, since users.type_of gives their kind 0: line 4." in str(scenario)
    assert users_of(load(workbook(["Type"], [1], [2.0], [2]), type_of={1: 7, 2: 3}))["counts"] == [2, 1]


def test_kinds_that_stand_in_another_column_are_refused_with_the_key_that_names_it(load):
    sites = "type,region\n1.5,rural\n8,city\n"
    with pytest.raises(tv.InputError, match=r"in the column 'type', which has '1.5', '8'\. Name .*columns.type"):
        load(sites, type_of={"rural": 3, "city": 7})
    assert users_of(load(sites, type_of={"rural": 3, "city": 7}, columns={"type": "region"}))["types"] == [3, 7]


def test_a_list_in_place_of_a_scenario_is_refused_with_a_line_that_makes_one(tmp_path):
    table = tmp_path / "sites, north #2.csv"
    table.write_text("type\n4\n9\n")
    with pytest.raises(tv.InputError, match="is a table, not a scenario") as refused:
        tv.load_scenario(table)
    (tmp_path / "sites.yaml").write_text(str(refused.value).partition("with the line: ")[2])
    assert users_of(tv.load_scenario(tmp_path / "sites.yaml"))["types"] == [4, 9]


def test_kinds_without_a_value_are_refused_together(load):
    with pytest.raises(tv.InputError, match=r"line 6: users.type_of has no θ for 'Library', 'School'\. Give"):
        load(FACILITIES + "E,School\nF,Library\n", **KINDS)
    with pytest.raises(tv.InputError, match="line 6: Facility: has no value"):
        load(FACILITIES + "E,\n", **KINDS)
    with pytest.raises(tv.InputError, match=r"Name it with users.columns.type"):
        load(FACILITIES, type_of=KINDS["type_of"])
    with pytest.raises(tv.InputError, match=r"contradicts users.valuation"):
        load(FACILITIES, valuation=2, **KINDS)


@pytest.mark.parametrize("saved", [FACILITIES, "Type,Town\nschool,Bath\n"])
def test_a_list_without_valuations_is_told_of_type_of(load, saved):
    with pytest.raises(tv.InputError, match=r"If the list has no valuations, set users.type_of"):
        load(saved)


@pytest.mark.parametrize(
    "saved",
    [
        "Facility,Town\nMercy,Bath\nHope,Troy\n",
        "Stations\n\nSite name;Town\nMercy;Bath\n# a comment\nHope;Troy\n\nSource: a survey\n",
        "Site,Lat,Lon\n,deg,deg\nMercy,44,-69\nHope,45,-68\n",
        "name\nMercy\nHope\n",
        "Site,Qty\nMercy,1\nHope,1\nTotal,2\n",
        "name,Town,lat\nMercy,Bath,44\nHope,Troy,45\n,,\nSource:,a survey,\nUpdated:,2031-05-01,\n",
        "name,Town,lat\n#loc+name,#adm2 +name,#geo+lat\nMercy,Bath,44\nHope,Troy,45\n",
        "No,name,Town\n,#loc+name,#adm2\nA1,Mercy,Bath\nA2,Hope,Troy\n",
    ],
)
def test_one_theta_for_all_counts_only_the_sites(load, saved):
    users = users_of(load(saved, type_of=5))
    assert (users["types"], users["counts"]) == ([5], [2])


@pytest.mark.parametrize(
    ("saved", "cause"),
    [
        ("Mercy,12\nHope,30\n", "no line that is known to be its header"),
        ('name,Town\nMercy,"Bath\nHope,Troy\nFaith,Rome\n', "a quote opens here"),
        ("name,Town\nMercy,Bath\nTotal,\n", "looks like a sum"),
        ("name,Town,lat\nMercy,Bath,44\n\nSource,a survey\nAsk,the county\n", "lines 4, 5: the row may be a note"),
        ("name,Town,lat\n# checked, in May\nMercy,Bath,44\n", "line 2: the row may be a note"),
    ],
)
def test_one_theta_for_all_refuses_what_would_miscount(load, saved, cause):
    with pytest.raises(tv.InputError, match=cause):
        load(saved, type_of=5)


def test_type_of_is_set_swept_and_changed_by_an_event(load, cli):
    scenario = load(FACILITIES, **KINDS)
    assert users_of(scenario.replace({"users.type_of.St. Mary Clinic": 2}))["types"] == [2, 9]
    assert users_of(scenario.replace({"users.type_of": 3}))["counts"] == [4]
    assert users_of(scenario)["types"] == [4, 9]
    assert "users.type_of has 'hostel', but no row does" in str(scenario.replace({"users.type_of.hostel": 1}))
    runs = tv.batch(scenario, 1, design=pd.DataFrame({"users.type_of.closed": [0, 1], "label": ["a", "b"]})).runs
    assert runs.groupby("users.type_of.closed")["users"].max().tolist() == [3, 4]
    changed = scenario.replace({"events": [{"episode": 2, "set": {"users.type_of.closed": 1}}]})
    assert tv.run(changed).episodes["users"].tolist() == [3, 4, 4]
    Path("mine.yaml").write_text(
        "users: {file: list.csv, columns: {type: Facility}, max_bandwidth: 6}"
    )  # unreadable without the flags
    code, out, _ = cli(
        "mine.yaml", "--set", "users.type_of={hospital: 9, st. mary clinic: 4}", "--set", "users.type_of.closed=2"
    )
    assert (code, "4 strategic users of 3 types" in out) == (0, True)


def geojson(*geometries, **more):
    properties = [{"type": 9, "lat": 1, "lon": 2, "open": True}, {"type": 4, "ch": [14, 15]}]
    features = [
        {"type": "Feature", "geometry": g, "properties": p} for g, p in zip(geometries, properties, strict=False)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features} | more)


POINTS = {"type": "Point", "coordinates": [-69.78, 44.31, 30]}, {"type": "MultiPoint", "coordinates": [[-68.77, 44.8]]}


@pytest.mark.parametrize(
    "saved",
    [
        geojson(*POINTS),
        geojson(*POINTS, crs={"type": "name", "properties": {"name": "urn:ogc:def:crs:OGC:1.3:CRS84"}}).encode(
            "utf-16"
        ),
        'WKT,type\n"POINT (-69.78 44.31)",9\n"MultiPoint ((-68.77 44.8))",4\n',
        "type,the_geom\n9,SRID=4326;POINT Z (-69.78 44.31 12)\n4,point(-68.77 44.8)\n",
    ],
)
def test_points_from_a_gis_come_back_in_users_csv(load, saved, tmp_path):
    scenario = load(saved, distance=10)
    assert users_of(scenario)["places"] == PLACES
    users = tv.read_results(tv.run(scenario).save(tmp_path / "out"))["users"].query("episode == 1")
    assert users.sort_values("latitude")[["latitude", "longitude"]].to_numpy().tolist() == [
        row[2:] for row in PLACES[1:]
    ]


def test_a_pair_of_columns_wins_over_wkt_and_an_area_does_too(load):
    assert users_of(load("type,lat,lon,WKT\n9,1,2,POINT (3 4)\n", distance=10))["places"][1] == [9, 1, 1, 2]
    drawn = load("type,WKT\n9,POINT (3 4)\n", distance=10, area=50)
    assert "places" not in users_of(drawn)
    assert "To read 'WKT', drop that key" in str(drawn)
    twice = "type,a,b\n9,POINT (1 2),POINT (3 4)\n"
    with pytest.raises(tv.InputError, match=r"Name one as both users.columns.latitude"):
        load(twice, distance=10)
    assert users_of(load(twice, distance=10, columns={"latitude": "b", "longitude": "b"}))["places"][1] == [9, 1, 4, 3]


@pytest.mark.parametrize(
    ("saved", "cause"),
    [
        ('<?xml version="1.0"?>\n<gpx version="1.1"/>', "is GPX, which is not read.*ogr2ogr"),
        ('{"type": "Topology"}', "is TopoJSON"),
        ('[{"type": 9}]', "is JSON, but no GeoJSON"),
        *((f"{c}\n{geojson(*POINTS)}", "line 1: has a comment") for c in ("// May", "# May", "/* 1\nMay */")),
        ("{\n// May\n" + geojson(*POINTS)[1:], "line 2: has a comment, which JSON does not allow"),
        (geojson(*POINTS)[:-9], "is not valid JSON"),
        (geojson(POINTS[0], {"type": "Polygon", "coordinates": [3]}), "feature 2: must have a geometry"),
        (geojson({"type": "LineString", "coordinates": [[1, 2], [3, 4]]}), "feature 1: .*LINESTRING.*Centroids"),
        (geojson(POINTS[0], None), "feature 2: geometry: has no value"),
        (geojson(*POINTS, crs={"properties": {"name": "EPSG:999999"}}), "system .*999999"),
        (geojson(*POINTS, crs={"type": "name", "properties": None}), "its crs does not name a coordinate system"),
        ('type,WKT\n9,"POLYGON ((1 2, 3 4, 3 2))"\n', "line 2: WKT: .* is no closed outline"),
        ('type,WKT\n9,"POLYGON ((179 2, -179 2, -179 3, 179 2))"\n', "crosses itself or the date line"),
        pytest.param(f"type,WKT\n9,POINT ({'1' * 100_000})\n", "must have two numbers", id="endless digits"),
        (geojson({"type": "Point", "coordinates": [437000, 4906000]}), "feature 1: .*another coordinate system"),
        ('type,WKT\n9,"LINESTRING (1 2, 3 4)"\n', "line 2: WKT: is a LINESTRING"),
        ('type,WKT\n9,"MULTIPOINT (1 2, 3 4)"\n', "line 2: WKT: is a MULTIPOINT"),
        ("type,WKT\n9,SRID=26919;POINT (1 2)\n", "coordinate system EPSG:26919"),
        ("type,WKT\n9,POINT EMPTY\n", "must be a point"),
        ('type,Location\n9,"44.31, -69.78"\n', "'Location' has latitude and longitude in one cell.*Text to Columns"),
        ('type,Location\n9,"(44.31°N, 69.78°W)"\n', "in one cell"),
    ],
)
def test_other_forms_are_refused_by_name(load, saved, cause):
    with pytest.raises(tv.InputError, match=cause):
        load(saved, distance=10)


def test_a_band_that_is_given_as_channels_is_refused_with_a_remedy():
    with pytest.raises(tv.InputError, match=r"bandwidth: must be a number of MHz, not '14-36'\. For channels"):
        tv.load_scenario("channels").replace({"market.bandwidth": "14-36"})


def test_a_column_of_channels_that_is_headed_as_mhz_is_refused(load):
    with pytest.raises(tv.InputError, match=r"may hold MHz, and not channels\. .*free_mhz"):
        load("type,Channels (MHz)\n1,54-60\n", **CHANNELS)
    assert "places" in users_of(load("type,Channels (6 MHz)\n1,54-59\n", **CHANNELS))


@pytest.mark.parametrize("cell", ["54-60", "54 – 60, 60 – 66", "54 to 66", "47-54; 61-68"])
def test_frequencies_that_could_be_channels_are_refused_and_the_remedy_works(load, cell):
    with pytest.raises(tv.InputError, match=r"line 1: 'Channels' may hold MHz.*free_mhz.*ch 54-60"):
        load(f'type,Channels\n1,"{cell}"\n2,none\n3,60-66\n', **CHANNELS)
    for other, mhz in (("ch 60-66", 42), ("21-25", 30)):
        scenario = load(f"type,Channels\n1,54-60\n3,{other}\n", **CHANNELS)
        assert scenario.timeline.at(1).listed_free_mhz.tolist() == [42, mhz]


@pytest.mark.parametrize("kind", [list, tuple, set, np.array])
def test_a_dataframe_may_hold_channels_as_numpy_integers(kind):
    table = pd.DataFrame({"type": [3, 4], "free_channels": [kind(np.arange(14, 17)), kind(np.arange(20, 22))]})
    assert tv.Scenario({"users.file": table}).timeline.at(1).listed_free_mhz.tolist() == [18, 12]


def test_a_blank_kind_can_be_given_a_value(load):
    scenario = load(FACILITIES + "E,\n", **KINDS | {"type_of": KINDS["type_of"] | {"": 2}})
    assert users_of(scenario)["names"][-1] == ["E", 2, 1]
    assert "no row does" not in str(scenario)


def test_prices_can_go_by_a_column_of_kinds_that_is_called_type(load):
    scenario = load(FACILITIES.replace("Facility", "Type").replace("HOSPITAL", "Hospital"), type_of=KINDS["type_of"])
    offer = {"reserved": 6, "fee": 9, "by": "type", "groups": {"hospital": {"fee": 1}}}
    result = tv.run(scenario.replace({"operator.prices": offer, "episodes": 1}))
    users = tv.read_results(result.save("out"))["users"].set_index("name")
    assert users.loc["A", ["type", "type_as_listed"]].tolist() == [9, "Hospital"]
    again = tv.load_scenario("out").replace({"users.file": "list.csv", "users.type_of": KINDS["type_of"]})
    assert again.timeline.at(1).price_list == ("type_as_listed", (("Hospital", 1, None, None),))


def features(*properties):
    points = [{"type": "Point", "coordinates": [30 + at / 10, 1.5]} for at in range(len(properties))]
    listed = [{"id": 7 + at, "properties": each, "geometry": points[at]} for at, each in enumerate(properties)]
    return json.dumps({"type": "FeatureCollection", "features": listed})


def test_a_feature_is_a_site_whatever_its_name_and_its_numbers(load):
    saved = features(*({"name": name, "type": theta} for name, theta in (("A", 1), ("Total", 2), ("B", 4), ("C", 7))))
    assert users_of(load(saved))["types"] == [1, 2, 4, 7]


def test_a_features_id_is_a_column_unless_a_property_is_called_so(load):
    for properties, expected in (({"type": 2}, 7), ({"type": 2, "ID": 3}, 3)):
        assert users_of(load(features(properties), attributes=["id"]))["attributes"][1] == [2, 1, expected]


def test_half_an_emoji_becomes_a_question_mark(load):
    table = pd.DataFrame({"type": [2], "name": pd.Series(["A\ud83d"], dtype=object)})
    for scenario in (load(features({"type": 2, "name": "A\ud83d"})), tv.Scenario({"users.file": table})):
        assert users_of(scenario)["names"] == [["A?", 2, 1]]


def test_of_two_headings_that_differ_in_letter_case_the_one_that_is_named_is_read(load):
    saved = features({"type": 2, "name": "small", "Name": "capital"})
    with pytest.raises(tv.InputError, match=r"name one in users\.columns"):
        load(saved)
    names = [users_of(load(saved, columns={"name": heading}))["names"][0][0] for heading in ("name", "Name")]
    assert names == ["small", "capital"]


def test_a_feature_without_a_place_can_be_skipped(load):
    scenario = load(geojson(POINTS[0], None), distance=10, doubtful_rows="skip")
    assert users_of(scenario)["places"] == PLACES[:2]
    assert "Left out as doubtful: feature 2." in str(scenario)


def test_features_that_each_have_a_property_of_their_own_meet_the_limit_on_columns(load):
    with pytest.raises(tv.InputError, match="limit of 1,000 columns"):
        load(features(*({f"p{at}": 1} for at in range(1001))), type_of=5)
