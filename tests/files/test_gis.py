"""Synthetic sites in the formats of GIS programs."""

import json
import shutil
import sqlite3
import subprocess
import sys
import zipfile
from contextlib import closing
from math import log, pi, radians, tan
from pathlib import Path

import geopandas
import pytest
from shapely import Point, box

import tvws_abm as tv
from tests.processes import ROOT

SITES = [["Mühle", 9, 1, 44.31, -69.78], ["Ford", 4, 3, 44.8, -68.77]]
PLACES = [["type", "count", "latitude", "longitude"], *(site[1:] for site in SITES)]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def users(file, **keys):
    return tv.Scenario({"users": {"file": file} | keys}).to_dict()["users"]


def mercator(latitude, longitude):
    """EPSG:3857 by its formula, so that PROJ is not checked against itself."""
    return 6378137 * radians(longitude), 6378137 * log(tan(pi / 4 + radians(latitude) / 2))


def layer(**more):
    columns = dict(zip(("name", "type", "count"), zip(*SITES, strict=True), strict=False))
    return geopandas.GeoDataFrame(columns | more, geometry=[Point(mercator(*site[3:])) for site in SITES], crs=3857)


def zipped(*patterns):
    with zipfile.ZipFile("sites.zip", "w") as archive:
        for path in (path for pattern in patterns for path in Path().glob(pattern)):
            archive.write(path, f"survey/{path}")
            archive.writestr(f"__MACOSX/survey/._{path}", "x")
    return "sites.zip"


def placemark(name, theta, count, latitude, longitude):
    data = f'<Data name="type"><value>{theta}</value></Data><Data name="count"><value>{count}</value></Data>'
    point = f"<Point><coordinates>{longitude},{latitude},0</coordinates></Point>"
    return f"<Placemark><name>{name}</name><ExtendedData>{data}</ExtendedData>{point}</Placemark>"


def kml(body):
    text = f'<?xml version="1.0"?>\n<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{body}</Document></kml>'
    Path("sites.kml").write_text(text, encoding="utf-8")
    return "sites.kml"


@pytest.mark.parametrize("suffix", ["shp", "gpkg", "geojson", "kml"])
def test_each_format_gives_the_same_sites_in_degrees(suffix, caplog):
    if suffix == "kml":
        kml("".join(placemark(*site) for site in SITES))
    else:
        layer().to_file(f"sites.{suffix}")
    files = [f"sites.{suffix}", zipped("sites.[!z]*")] if suffix in ("shp", "kml") else [f"sites.{suffix}"]
    for file in files:
        assert users(file)["places"] == PLACES
        assert users(file)["names"] == [site[:3] for site in SITES]
    assert caplog.text == ""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_the_columns_that_a_gis_writes_to_kml_with_a_schema_are_read(encoding):
    fields = '<SimpleField name="type" type="float"/><SimpleField name="count" type="int"/>'
    body = "".join(placemark(*site) for site in SITES).replace("<value>", "").replace("</value></", "</Simple")
    body = body.replace("<Data", "<SimpleData").replace("<ExtendedData>", '<ExtendedData><SchemaData schemaUrl="#s">')
    body = body.replace("</ExtendedData>", "</SchemaData></ExtendedData>")
    file = Path(kml(f'<Schema name="s" id="s">{fields}</Schema><Folder><name>s</name>{body}</Folder>'))
    file.write_text(file.read_text(encoding="utf-8"), encoding=encoding)
    assert users(file)["places"] == users(zipped("sites.kml"))["places"] == PLACES


def test_a_column_of_kml_is_read_or_refused_but_never_lost():
    first, second = (placemark(*site) for site in SITES)
    more = '<ExtendedData><Data name="Höhe &amp; mast (m)"><value>7</value></Data>'
    assert users(kml(first + second.replace("<ExtendedData>", more)))["places"] == PLACES
    more = '<ExtendedData><SchemaData schemaUrl="#gone"><SimpleData name="zone">A</SimpleData></SchemaData>'
    with pytest.raises(tv.InputError, match=r"no Schema .* has the column 'zone'"):
        users(kml(first.replace("<ExtendedData>", more)))


@pytest.mark.parametrize("file", ["sites.gpkg", "sites.geojson", "sites.csv"])
def test_an_outline_is_a_site_at_its_centroid(file, caplog):
    shapes = [Point(-69.78, 44.31), box(-68.78, 44.7, -68.76, 44.9)]
    table = layer().set_geometry(shapes, crs=4326)
    table.to_csv(file, index=False) if file.endswith("csv") else table.to_file(file)
    assert users(file)["places"] == PLACES
    assert "Outlines are taken as sites at their centroids: " in caplog.text


def test_nad83_is_within_meters_of_wgs84():
    layer().set_geometry([Point(site[4], site[3]) for site in SITES], crs=4269).to_file("sites.geojson")
    assert "4269" in Path("sites.geojson").read_text(encoding="utf-8")
    assert users("sites.geojson")["places"][1] == pytest.approx(PLACES[1], abs=1e-4)


@pytest.mark.parametrize("kind", ["gpkg", "zip", "kml"])
def test_one_of_several_layers_must_be_named(kind):
    for at, name in enumerate(("North", "South")):
        layer()[at : at + 1].to_file(f"{name}.shp" if kind == "zip" else "sites.gpkg", layer=name)
    zipped("North.*", "South.*")
    kml(
        "".join(
            f"<Folder><name>{n}</name>{placemark(*s)}</Folder>" for n, s in zip(("North", "South"), SITES, strict=True)
        )
    )
    with pytest.raises(tv.InputError, match=r"has several layers\. Set users\.sheet to one of .*North'"):
        users(f"sites.{kind}")
    with pytest.raises(tv.InputError, match="has no layer 'East'"):
        users(f"sites.{kind}", sheet="East")
    assert users(f"sites.{kind}", sheet="south")["places"][1:] == PLACES[2:]


def test_values_keep_their_digits_and_their_gaps():
    table = layer(mast=[0.1, 2.5], ward=[7, None]).astype({"mast": "float32", "ward": "Int64"})
    table.to_file("sites.gpkg")
    assert users("sites.gpkg", attributes=["mast", "ward"])["attributes"][1:] == [[9, 1, 0.1, 7], [4, 3, 2.5, None]]


def test_a_change_in_another_part_of_a_shapefile_is_read():
    layer().to_file("sites.shp")
    layer(count=[5, 6]).to_file("other.shp")
    assert users("sites.shp")["counts"] == [3, 1]
    shutil.copy("other.dbf", "sites.dbf")
    assert users("sites.shp")["counts"] == [6, 5]


def test_the_last_edits_of_an_open_geopackage_are_read():
    layer().to_file("sites.gpkg", SPATIAL_INDEX="NO")
    with closing(sqlite3.connect("sites.gpkg", isolation_level=None)) as editor:
        editor.execute("PRAGMA journal_mode=WAL")
        editor.execute("UPDATE sites SET count = 8")
        assert users("sites.gpkg")["counts"] == [8, 8]


@pytest.mark.filterwarnings("ignore:Column names longer", "ignore:Normalized/laundered")
def test_a_heading_of_free_channels_that_a_shapefile_has_cut_is_not_passed_over():
    layer(free_channels=["21-25", "30-31"]).to_file("sites.shp")
    with pytest.raises(tv.InputError, match=r"users\.columns\.free_channels: free_chann"):
        tv.run({"users": {"file": "sites.shp", "max_bandwidth": 6}, "market.range": 5})


@pytest.mark.parametrize(
    ("lost", "cause"),
    [("dbf", "lacks its .dbf file"), ("shx", "lacks its .shx file"), ("prj", "feature 1: .*another coordinate system")],
)
def test_a_shapefile_without_one_of_its_parts_is_refused(lost, cause):
    layer().to_file("sites.shp")
    Path(f"sites.{lost}").unlink()
    for file in ("sites.shp", zipped("sites.[!z]*")):
        with pytest.raises(tv.InputError, match=cause):
            users(file)


@pytest.mark.parametrize("file", ["sites.gpkg", "sites.kml", "sites.dbf"])
def test_a_file_that_is_cut_short_is_refused(file):
    layer().to_file("sites.gpkg")
    layer().to_file("sites.shp")
    kml("".join(placemark(*site) for site in SITES))
    saved = Path(file).read_bytes()
    Path(file).write_bytes(saved[: len(saved) * 3 // 4])
    with pytest.raises(tv.InputError, match=r"sites\.\w+: cannot be read \(.*Export the layer"):
        users(file.replace("dbf", "shp"))


def test_no_link_is_followed():
    layer().to_file("other.gpkg")
    source = "<SrcDataSource>other.gpkg</SrcDataSource>"
    link = f'<OGRVRTDataSource><OGRVRTLayer name="other">{source}</OGRVRTLayer></OGRVRTDataSource>'
    for suffix in ("gpkg", "shp", "shx", "dbf"):
        Path(f"link.{suffix}").write_text(link)
    crs = {"type": "link", "properties": {"href": "other.prj"}}
    Path("link.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": [], "crs": crs}))
    with closing(sqlite3.connect("plain.gpkg")) as database:
        database.execute("CREATE TABLE sites (type)")
    for file, cause in (
        ("link.gpkg", "is a VRT file, which is not read"),
        (zipped("link.sh?", "link.dbf"), "is no shapefile"),
        ("link.geojson", "its crs does not name a coordinate system"),
        ("plain.gpkg", "is a database, but no GeoPackage"),
        (kml("<NetworkLink><Link><href>other.kml</href></Link></NetworkLink>"), "links are not followed"),
    ):
        with pytest.raises(tv.InputError, match=cause):
            users(file)


def test_a_plain_scenario_loads_no_library_for_other_files():
    command = [sys.executable, "-X", "importtime", ROOT / "run.py", ROOT / "scenarios/distr4.yaml"]
    imports = subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace", check=True).stderr
    loaded = {line.rpartition("|")[2].strip().partition(".")[0] for line in imports.splitlines()}
    assert "ruamel" in loaded
    assert not loaded & {"chardet", "openpyxl", "geopandas", "pyogrio", "pyproj", "shapely"}
