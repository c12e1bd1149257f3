"""Coordinates and zones of synthetic device lists."""

from contextlib import nullcontext

import pandas as pd
import pytest

from tests.workbooks import book
from tvws_abm import InputError
from tvws_abm.devices.device_list import Reading, read_devices
from tvws_abm.devices.listed import checked_places
from tvws_abm.errors import KeyProblem
from tvws_abm.scenario.values import plain


@pytest.fixture
def read(tmp_path_factory):
    def read_saved(saved, coordinates="required", attributes=(), doubtful_rows=None, **columns):
        path = tmp_path_factory.mktemp("places") / "list"
        path.write_bytes(saved if isinstance(saved, bytes) else saved.encode())
        return read_devices(path, Reading(None, columns, None, None, list(attributes), coordinates, doubtful_rows))

    return read_saved


def one_site(first, second, headings="Lat;Long"):
    return f"type;{headings}\n2;{first};{second}\n"


@pytest.mark.parametrize(
    ("latitude", "longitude", "place"),
    [
        ("52.123", "−1.250", [52.123, -1.25]),
        ("52,123", "-1,250", [52.123, -1.25]),
        ("33.9 S", "E 18.4°", [-33.9, 18.4]),
        ("33.9° south", "-70.5W", [-33.9, -70.5]),
        ("12°30'36\"N", "0°45′18″ W", [12.51, -0.755]),
        ("12º 30’ 36''", "-0 45 18", [12.51, -0.755]),
        ("12:30:36", "0-45-18.0W", [12.51, -0.755]),
        ("S12°30.6'", "7 deg 1,5' E", [-12.51, 7.025]),
        ("10°20'", "1e-05", [10.333333333333, 0.00001]),
        ("90", "-180", [90, -180]),
        ("-90", "359.5", [-90, 359.5]),
    ],
)
def test_degrees_as_people_write_them(read, latitude, longitude, place):
    table = read(one_site(latitude, longitude)).users["places"]
    assert table == [["type", "count", "latitude", "longitude"], [2, 1, *place]]


@pytest.mark.parametrize(
    ("headings", "place"),
    [
        ("Latitude (°N);Longitude (°E)", {"latitude": 3, "longitude": 4}),
        ("Lng;Lat.", {"latitude": 4, "longitude": 3}),
        ("Latitude (°S);lon_w", {"latitude": -3, "longitude": -4}),
        ("Latitude (N/S);Longitude [degrees west]", {"latitude": 3, "longitude": -4}),
        ("GPS lat (WGS84);decimalLongitude", {"latitude": 3, "longitude": 4}),
        ("y (km);x_km", {"x": 4, "y": 3}),
        ("Easting;Northing", {"x": 3, "y": 4}),
    ],
)
def test_the_usual_headings_are_found(read, headings, place):
    header, row = read(one_site(3, 4, headings)).users["places"]
    assert dict(zip(header, row, strict=True)) == {"type": 2, "count": 1} | place


def test_a_letter_in_a_cell_overrides_that_of_the_heading(read):
    assert read(one_site("3 N", "4 E", "Lat (S);Long (W)")).users["places"][1][2:] == [3, 4]


def test_x_and_y_show_each_other_the_decimal_mark(read):
    assert read(one_site("1,250", "0,1 km", "x;y")).users["places"][1][2:] == [1.25, 0.1]


def test_a_heading_that_says_km_allows_any_size(read):
    assert read(one_site(512000, 0, "x (km);y (km)")).users["places"][1][2:] == [512000, 0]


def test_a_workbook_and_a_dataframe_give_places_too(read):
    saved = book([["type", "Lat", "Lon", "Cell"], [2, (52.123, '0.0"°N"'), (1.25, '0.0"°W"'), 7]])
    frame = pd.DataFrame({"type": [2], "Lat": [52.123], "Lon": [-1.25], "Cell": [7]})
    from_frame = read_devices(
        plain(frame, ("users", "file")), Reading(None, {"zone": "cell"}, None, None, [], "required")
    )
    assert from_frame.users["places"][1] == [2, 1, 52.123, -1.25, "7"]
    assert read(saved, zone="cell").users == from_frame.users


def test_a_format_may_have_a_letter_for_each_hemisphere(read):
    saved = book([["type", "Lat", "Lon"], [2, (-33.5, '0.0"°N";0.0"°S"'), 18]])
    assert read(saved).users["places"][1][2:] == [-33.5, 18]


SITES = "name,type,count,x,y,County\n,4,2,0.1,0.2,NA\nGone,4,0,,,\nMill,1,3,-7,8, 007 \nTotal,,5,,,\n"


def test_rows_are_in_the_order_of_the_attributes(read):
    users = read(SITES, attributes=["x", "county"], zone="County").users
    assert users["places"] == [["type", "count", "x", "y", "zone"], [1, 3, -7, 8, "007"], [4, 2, 0.1, 0.2, "NA"]]
    assert users["attributes"][1:] == [[1, 3, -7, "007"], [4, 2, 0.1, "NA"]]


def test_the_summary_says_where_the_places_came_from(read):
    assert "places from 'x' and 'y' in km; zones from 'County'." in read(SITES, zone="county").summary


def test_without_a_range_no_coordinate_is_read(read):
    users = read(SITES, "ignored", latitude="Nowhere", x="count").users
    assert users == {"types": [1, 4], "counts": [3, 2], "names": [("Mill", 1, 3)]}


def test_zones_need_no_range(read):
    assert read(SITES, "ignored", zone="County").users["places"][:2] == [["type", "count", "zone"], [1, 3, "007"]]


def test_an_accent_is_the_same_in_one_character_or_two(read):
    table = read("type,Area\n1,Is\u00e8re\n2,Ise\u0300re\n", "ignored", zone="Area").users["places"]
    assert table[1:] == [[1, 1, "Isère"], [2, 1, "Isère"]]


def test_an_area_gives_way_to_the_lists_places(read):
    assert "users.area is not used" in read(SITES, "optional").summary
    assert "places" not in read(SITES, "optional", x="none").users
    assert "drawn in users.area, since 'Lat' is no pair" in read(one_site(1, 2, "Lat;Lnog"), "optional").summary


def test_a_named_pair_wins_and_is_not_taken_for_counts(read):
    devices = read("type,Lat,Long,N,E\n2,50.5,1.5,30,40\n", x="E", y="N")
    assert devices.users["places"][1] == [2, 1, 40, 30]
    assert "users.columns.count" not in devices.summary


def test_a_row_of_units_may_confirm_them(read):
    assert read("type,x,y\n$/MHz,(km),km\n2,3,4\n").users["places"][1:] == [[2, 1, 3, 4]]


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        ("type,Long name\n2,a\n", "line 1: market.range needs .*users.columns.latitude.*users.columns.x.*users.area"),
        ("type,lat,lon\n2,1,1\n2,,1\n2,n/a,1\n", r"line 3: latitude: has no value in 2 rows \(lines 3, 4\); fill"),
        ("name,type,count,x,y\nA,2,1,0,0\nB,2,1,0,0\nTotal Gym,2,2,,\n", "line 4: x: has no value"),
        (one_site(120.5, 30), "line 2: latitude: must be from -90 to 90, not '120.5'. If .* swapped"),
        (one_site(1, 361), "longitude: must be from -180 to 360"),
        (one_site(1, -180.5), "longitude: must be from -180 to 360"),
        (one_site("12°60'", 1), "minutes or seconds of 60 or more"),
        (one_site("12°5'60\"", 1), "minutes or seconds of 60 or more"),
        (one_site("52.1 13.4", 1), "has decimals before its last part"),
        (one_site("52 7.5 30", 1), "has decimals before its last part"),
        (one_site("-12 N", 1), "sign that contradicts its letter"),
        (one_site(1, "+12 W"), "sign that contradicts its letter"),
        (one_site(1, -12, "Lat;Long (°W)"), "could be on either side"),
        (one_site("12 E", 1), "must have N or S as its letter"),
        (one_site("N 12 S", 1), "must be in degrees"),
        (one_site("12-05-24", 1), "must be in degrees"),
        (one_site("0.9 rad", 1), "must be in degrees"),
        (one_site(1, 1, "Lat (°E);Long"), "has a letter that no latitude has"),
        (one_site(1, 1, "lat_rad;lon_rad"), "line 1: 'lat_rad' is not in degrees. Convert it"),
        (one_site(52.073, 1, "Lat (DMS);Long"), "has no minutes, though its heading says so"),
        ("type,lat_degrees,lat_minutes,lon\n2,1,30,1\n", "'lat_minutes' may hold a part of the latitude"),
        ("type,Lat,Latitude,Long\n2,1,1,1\n", "more than one column for latitude"),
        ("type,Lat,Long,x,y\n2,1,1,1,1\n", "both in degrees and as x and y. Name only one pair"),
        *((one_site(1, 1, f"{x};y"), "may not be in km. Convert") for x in ("x (m)", "x_miles", "Easting [chains]")),
        (one_site(1, 1, "x (°);y (°)"), "is in degrees, not in km"),
        (one_site("300 ft", 1, "x;y"), "line 2: x: must be in km, not '300 ft'"),
        (book([["type", "x", "y"], [2, (300, '0" m"'), 1]]), "line 2: x: must be in km"),
        ("type,x,y\n$/MHz,m,m\n2,3,4\n", "line 2: x: has the unit 'm'"),
        (one_site(512000, 1, "Easting;Northing"), "looks like meters"),
        (one_site(1, -100_001, "x;y"), "y: '-100001' looks like meters"),
        (one_site("1,250", 1, "x;y"), "line 2: x: '1,250' is ambiguous"),
    ],
    ids=lambda value: "workbook" if isinstance(value, bytes) else None,
)
def test_a_doubtful_place_is_refused(read, saved, message):
    with pytest.raises(InputError, match=message):
        read(saved)


@pytest.mark.parametrize(
    ("saved", "columns", "message"),
    [
        ("type,Area\n2,Kent\n2,\n", {"zone": "Area"}, "line 3: zone: has no value"),
        ("type,Area\n2,Kent\n2,KENT\n", {"zone": "Area"}, "line 3: zone: 'KENT' and 'Kent' differ only in letter case"),
        ("type,Area\n2,Kent\n", {"zone": "County"}, "no heading 'County', which users.columns.zone names"),
        ("type,North\n2,1\n", {"latitude": "North"}, "no column for longitude.*users.columns.longitude"),
        ("type,At\n2,1\n", {"x": "At", "y": "At"}, "gives one heading both coordinates"),
    ],
)
def test_a_fault_in_a_named_column_is_refused(read, saved, columns, message):
    with pytest.raises(InputError, match=message):
        read(saved, "optional", **columns)


def test_a_stored_table_is_checked_once():
    table = checked_places([["type", "count", "x", "y", "zone"], ["2", "3", "-1.250", "0", "007"]])
    assert table[1] == [2, 3, -1.25, 0, "007"]
    assert checked_places(table) is table


@pytest.mark.parametrize("table", ["x", [], [["type", "count"], [1, 1]], [["type", "count", "zone"]]])
def test_a_stored_table_needs_its_header_and_a_row(table):
    with pytest.raises(ValueError, match="first line"):
        checked_places(table)


@pytest.mark.parametrize(
    "row", [[1, 1, 0, 0], [1, 0, 0, 0, "a"], [1, 1, 91, 0, "a"], [1, 1, 0, None, "a"], [1, 1, 0, 0, " "]]
)
def test_a_fault_in_a_stored_table_is_named_by_its_row(row):
    with pytest.raises(KeyProblem) as refusal:
        checked_places([["type", "count", "latitude", "longitude", "zone"], [1, 1, 0, 0, "a"], row])
    assert refusal.value.path == (2,)


def test_zero_with_zero_is_an_unknown_place_on_the_globe(read):
    with pytest.raises(InputError, match=r"line 3: latitude and longitude: are both 0, .* 2 rows \(lines 3, 5\)"):
        read("type,lat,lon\n2,1,1\n2,0,0\n2,0,1\n2,0.000 N,-0.0\n")


def test_the_equator_the_meridian_and_an_origin_in_km_are_places(read):
    assert len(read("type,count,lat,lon\n2,1,0,1\n2,1,1,0\n2,1,0,0.000001\n2,0,0,0\n").users["places"]) == 4
    assert read(one_site(0, 0, "x;y")).users["places"][1] == [2, 1, 0, 0]


@pytest.mark.parametrize(
    ("saved", "is_refused"),
    [
        (one_site(36.82, -1.29, "X;Y"), True),
        (one_site(-6.2, 106.85, "X;Y"), True),
        (one_site(359.25, 90, "X;Y"), True),
        (one_site(360.25, 90, "X;Y"), False),
        (one_site(91.25, -91, "X;Y"), False),
        (one_site(36.8, 10, "X;Y"), False),
        (one_site(36.82, -1.29, "X (km);Y (km)"), False),
        (one_site("36.82 km", "-1.29 km", "X;Y"), False),
        ("type,X,Y\n$/MHz,km,km\n2,36.82,-1.29\n", False),
    ],
)
def test_x_and_y_without_a_unit_are_refused_if_they_look_like_degrees(read, saved, is_refused):
    with pytest.raises(InputError, match=r"line 1: .* look like degrees") if is_refused else nullcontext():
        assert read(saved).users["places"][0][2:] == ["x", "y"]


def test_the_remedies_for_degrees_under_x_and_y_work(read):
    saved = one_site(36.82, -1.29, "X;Y")
    with pytest.raises(InputError, match=r"name them as users\.columns\.longitude and latitude"):
        read(saved)
    assert read(saved, doubtful_rows="keep").users["places"][1] == [2, 1, 36.82, -1.29]
    devices = read(saved, longitude="X", latitude="Y")
    assert devices.users["places"] == [["type", "count", "latitude", "longitude"], [2, 1, -1.29, 36.82]]
    assert "Warning" not in devices.summary


@pytest.mark.parametrize(
    ("headings", "cells", "message"),
    [
        ("Lat,N/S,Long,E/W", "1.5,S,30.5,E", "'N/S' may hold a part of the latitude"),
        ("Lat,,Long,Side", "1.5,N,30.5,w", "'Side' may hold a part of the longitude"),
        ("Lat,Long,Hemisphere", "1.5,30.5,South", "'Hemisphere' may hold a part of the latitude"),
        ("NS,Lat,EW,Long", "N,-1.5,E,30.5", "'NS' may hold a part of the latitude"),
        ("Lat,Min,Long,Min", "1,59.5,30,5", "'Min' may hold a part of the latitude"),
        ("Lat,,Long,Minuten,count", "0,7',0,5',1", "column 3 may hold a part of the latitude"),
    ],
)
def test_minutes_or_letters_in_a_column_of_their_own_are_refused(read, headings, cells, message):
    with pytest.raises(InputError, match=f"line 1: {message}. Join the parts"):
        read(f"type,{headings}\n2,{cells}\n")


@pytest.mark.parametrize(
    "saved",
    [
        "type,Lat,N/S,Long,E/W\n2,1.5,N,30.5,E\n2,-1.5,S,30.5,\n",
        "type,Lat,Long,Region\n2,1.5,30.5,North\n2,1.4,30.5,South\n",
        "type,Lat,Long,Direction\n2,1.5,30.5,S\n2,1.4,30.5,W\n",
        "type,Lat,Town,Long\n2,1.5,Selby,30.5\n",
        "type,Lat,Min,Long\n2,1,12,30\n2,1.5,12,30.5\n",
        "type,Lat,Min,Long\n2,1,60,30\n",
        "type,Lat,Long,Height\n2,1,30,12\n",
    ],
)
def test_a_column_that_would_move_no_site_is_passed_over(read, saved):
    assert "part of" not in read(saved).summary


@pytest.mark.parametrize("coordinates", ["required", "ignored"])
@pytest.mark.parametrize("top", ["lat,lon\n,,deg,deg", "lat,lon\nUnit,-,(°N),(°E)", "x,y\n,,[km],[km]"])
def test_a_row_of_units_under_the_coordinates_alone_is_passed_over(read, top, coordinates):
    devices = read(f"name,type,{top}\nMill,2,3,4\n", coordinates)
    assert devices.users["counts"] == [1]
    assert "Passed over as units: line 2." in devices.summary


@pytest.mark.parametrize(
    ("row", "message"),
    [(",,m,m,", "x: has the unit 'm'"), ("KM,,,,", "type: has no value"), ("Mill,,km,km,7", "type: has no value")],
)
def test_other_units_and_a_device_without_its_type_are_still_refused(read, row, message):
    with pytest.raises(InputError, match=f"line 2: {message}"):
        read(f"name,type,x,y,height\n{row}\nBarn,2,3,4,5\n")


VILLAGES = [(-20 - n / 10, 30 + n % 5 / 10) for n in range(18)]
CROSS = [(0, 0), (0, 1), (0, -1), (-1, 0)]


@pytest.mark.parametrize(
    ("headings", "sites", "lines"),
    [
        ("lat,lon", [(20.1, 30), *VILLAGES, (-20.5, 300.2)], "lines 2, 21"),
        ("lat,lon", [*VILLAGES, (20.5, 30.2), (20.5, 30.2), (20.5, 30.2)], "lines 20, 21, 22"),
        ("lat,lon", VILLAGES, None),
        ("lat,lon", [*VILLAGES[:17], (20, 30), (20.1, 30), (20.2, 30)], None),  # over a tenth: a second region
        ("lat,lon", [*((n / 10, 179.9) for n in range(9)), (0, -179.9)], None),
        ("x,y", [*((20 * x, 20 * y) for x, y in CROSS), (81, 0)], "line 6"),
        ("x,y", [*((20 * x, 20 * y) for x, y in CROSS), (80, 0)], None),
        ("x,y", [*CROSS, (51, 0)], "line 6"),
        ("x,y", [*CROSS, (50, 0)], None),
        ("x,y", [*CROSS[:3], (900, 0)], None),
    ],
)
def test_sites_that_are_far_from_all_the_rest_are_named(read, headings, sites, lines):
    devices = read(f"type,{headings}\n" + "".join(f"2,{first},{second}\n" for first, second in sites))
    assert devices.users["counts"] == [len(sites)]
    warning = f"Warning: some sites are far from all the rest. Look for a lost sign or a typo: {lines}."
    assert devices.summary.splitlines()[1:] == ([warning] if lines else [])


def with_a_time_as_latitude(hours, number_format):
    return book([["type", "Lat", "Lon"], [2, (hours / 24, number_format), 18]])


@pytest.mark.parametrize(
    ("hours", "number_format", "latitude"),
    [
        (33.925, "[h]:mm:ss", 33.925),
        (24, "[Red][hh]:mm", 24),
        (2.925, "h:mm:ss", 2.925),
        (33.000125, "mm:ss.0", 33.000125),
        (12.925, r"[h]\°mm\'ss\"\S", -12.925),
        (33.925, '"South "[h]:mm:ss', -33.925),
        (33.925, '[h]:mm:ss" N";[h]:mm:ss" S"', 33.925),
        (-33.925, '[h]:mm:ss" N";[h]:mm:ss" S"', -33.925),
    ],
)
def test_degrees_that_a_workbook_holds_as_a_time_are_read_as_it_shows_them(read, hours, number_format, latitude):
    assert read(with_a_time_as_latitude(hours, number_format)).users["places"][1][2:] == [latitude, 18]


@pytest.mark.parametrize(
    ("hours", "number_format", "message"),
    [
        (33.925, "[h]:mm:ss W", "must have N or S as its letter, not '33:55:30 W'"),
        (95, "[h]:mm:ss", "must be from -90 to 90, not '95:00:00'"),
        (33.925 / 60, "mm:ss.0", "is stored as the time 0:33:55.5, but shown without its hours"),
        (33.925, "d-mmm h:mm", "must be in degrees"),
    ],
)
def test_a_time_that_is_no_clear_angle_is_refused(read, hours, number_format, message):
    with pytest.raises(InputError, match=f"line 2: latitude: {message}"):
        read(with_a_time_as_latitude(hours, number_format))


def test_a_time_in_another_column_stays_a_time(read):
    users = read(with_a_time_as_latitude(9.5, 'h"h"mm'), "ignored", attributes=["Lat"]).users
    assert users["attributes"][1] == [2, 1, "09:30:00"]
