"""Sites as a GIS program saves them. GeoJSON points and WKT points are read, and other forms are refused by name."""

import io
import json
import re
import zipfile
from contextlib import suppress
from math import isfinite
from pathlib import Path
from typing import Any

from tvws_abm.errors import InputError
from tvws_abm.files.encodings import TextFile
from tvws_abm.files.workbooks import Cell
from tvws_abm.text.words import shown

GEOMETRY = "geometry"  # the heading under which a GeoJSON feature's point is given, as WKT
_EXPORT = (
    "Export the layer as GeoJSON in EPSG:4326, with Export > Save Features As in QGIS or with: "
    "ogr2ogr -t_srs EPSG:4326 sites.geojson YOUR_FILE"
)
_CENTROIDS = "Give one point for each site, as Vector > Geometry Tools > Centroids does in QGIS"
_BY_FIRST_BYTES = {b"\x00\x00\x27\x0a": "a shapefile", b"SQLite format 3\x00": "a GeoPackage or another database"}
_BY_SUFFIX = {".dbf": "part of a shapefile", ".prj": "part of a shapefile"}
_BY_PACKED_SUFFIX = {".kml": "KMZ (zipped KML)", ".shp": "a zipped shapefile"}
_BY_ROOT_ELEMENT = {"kml": "KML", "gpx": "GPX", "FeatureCollection": "GML"}
_IN_DEGREES = re.compile(r"(.*\W)?(CRS:?84|4326|4979)", re.IGNORECASE)  # names of WGS 84
_WKT = re.compile(
    r"(SRID=(?P<system>\d+);\s*)?"
    r"(?P<kind>(MULTI)?(POINT|LINESTRING|POLYGON|CURVE|SURFACE)|GEOMETRYCOLLECTION)\s*Z?M?\s*(?P<rest>EMPTY|\(.*)",
    re.IGNORECASE | re.DOTALL,
)
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_ONE_POINT = re.compile(rf"[(\s]+({_NUMBER})\s+({_NUMBER})(\s+{_NUMBER}){{0,2}}[)\s]+")  # it may have a height


def refuse_other_formats(path: Path, data: bytes) -> None:
    """Refuse a file in a GIS format that is not read, and say which format it is."""
    names = [name for start, name in _BY_FIRST_BYTES.items() if data.startswith(start)]
    if path.suffix.lower() in _BY_SUFFIX:
        names.append(_BY_SUFFIX[path.suffix.lower()])
    with suppress(zipfile.BadZipFile, ValueError, NotImplementedError):
        packed = zipfile.ZipFile(io.BytesIO(data)).namelist()
        names += [name for suffix, name in _BY_PACKED_SUFFIX.items() if any(f.lower().endswith(suffix) for f in packed)]
    start = data[:2000].replace(b"\0", b"").decode("ascii", "ignore").lstrip()
    if start.startswith("<"):
        names += [name for root, name in _BY_ROOT_ELEMENT.items() if re.search(rf"<(\w+:)?{root}\b", start)]
    if names:
        raise InputError(f"{path}: is {names[0]}, which is not read. {_EXPORT}")


def is_json(file: TextFile) -> bool:
    """Whether a file begins as JSON with keys does. A heading such as [type] does not."""
    return bool(re.match(r'[\s\[]*\{\s*"', file.open().read(1000)))


def feature_rows(path: Path, file: TextFile) -> list[list[Cell]]:
    """A GeoJSON file as a table: the headings, and a row for each feature. Its point is in the last column."""
    try:
        document = json.load(file.open())
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid JSON ({error}). {_EXPORT}") from None
    kind = document.get("type") if isinstance(document, dict) else None
    features = [document] if kind == "Feature" else None
    if kind == "FeatureCollection":
        features = document.get("features")
    if not isinstance(features, list):
        name = "TopoJSON" if kind == "Topology" else "JSON, but no GeoJSON FeatureCollection"
        raise InputError(f"{path}: is {name}. {_EXPORT}")
    _check_system(path, document)
    points = []
    for number, feature in enumerate(features, 1):
        try:
            points.append(_as_wkt(feature))
        except ValueError as problem:
            raise InputError(f"{path}, feature {number}: {problem}.") from None
    properties = [feature.get("properties") or {} for feature in features]
    headings = list(dict.fromkeys(name for each in properties for name in each))
    rows = [
        [*(_cell(each.get(name)) for name in headings), point] for each, point in zip(properties, points, strict=True)
    ]
    return [[*headings, GEOMETRY], *rows]


def _check_system(path: Path, document: dict[str, Any]) -> None:
    """Refuse a file that names another coordinate system than degrees in WGS 84, as older GeoJSON may."""
    system = document.get("crs")
    with suppress(TypeError, KeyError):
        system = system["properties"].get("name") or system["properties"]["code"]  # type: ignore[index]
    if system is not None and not _IN_DEGREES.fullmatch(str(system)):
        raise InputError(f"{path}: is in the coordinate system {shown(system)}, and not in EPSG:4326. {_EXPORT}")


def _as_wkt(feature: Any) -> str:
    """A feature's point as WKT, or "" if it has no geometry. Any other geometry raises a ValueError."""
    match feature:
        case {"properties": properties} if not isinstance(properties, dict | None):
            raise ValueError("its properties must be names with values")
        case {"geometry": None | {"coordinates": []}}:
            return ""
        case {"geometry": {"type": "Point", "coordinates": [int(x) | float(x), int(y) | float(y), *_]}}:
            return f"POINT ({x} {y})"
        case {"geometry": {"type": "MultiPoint", "coordinates": [only]}}:
            return _as_wkt({"geometry": {"type": "Point", "coordinates": only}})
        case {"geometry": {"type": str(kind)}} if kind != "Point":
            raise ValueError(f"is a {shown(kind)}, and not a point. {_CENTROIDS}")
    raise ValueError('must have a geometry such as {"type": "Point", "coordinates": [-69.7, 44.3]}')


def _cell(value: Any) -> Cell:
    """A property's value as a table's cell. A list, a flag or an object stays JSON."""
    if value is None or (isinstance(value, float) and not isfinite(value)):
        return ""
    if isinstance(value, bool | list | dict):
        return json.dumps(value, ensure_ascii=False)
    return value


def is_wkt(cell: Cell) -> bool:
    """Whether a cell holds a geometry of any kind as well-known text, such as POINT (-69.7 44.3)."""
    return bool(_WKT.fullmatch(str(cell)))


def wkt_point(cell: Cell) -> dict[str, float]:
    """The `longitude` and the `latitude` of a WKT point. Anything else raises a ValueError."""
    found = _WKT.fullmatch(str(cell))
    if not found or found["rest"].upper() == "EMPTY":
        raise ValueError(f"must be a point such as POINT (-69.7 44.3), not {shown(cell)}")
    if found["system"] and not _IN_DEGREES.fullmatch(found["system"]):
        raise ValueError(f"is in the coordinate system EPSG:{found['system']}, and not in EPSG:4326. {_EXPORT}")
    kind = found["kind"].upper()
    point = _ONE_POINT.fullmatch(found["rest"])
    if kind == "POINT" and not point:
        raise ValueError(f"must have two numbers with a space between, as in POINT (-69.7 44.3), not {shown(cell)}")
    if not (point and kind.endswith("POINT")):
        raise ValueError(f"is a {kind}, and not a point. {_CENTROIDS}")
    longitude = float(point[1])
    latitude = float(point[2])
    if not (-180 <= longitude <= 360 and abs(latitude) <= 90):
        problem = f"{shown(cell)} is no longitude and latitude, so it may be in another coordinate system"
        raise ValueError(f"{problem}. {_EXPORT}")
    return {"longitude": longitude, "latitude": latitude}
