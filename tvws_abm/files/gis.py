"""Sites as a GIS program saves them. A file becomes a table whose last column has each geometry as WKT, in degrees.

GeoPandas reads through GDAL, which picks a format by a file's contents, and has formats that open other files or the
network. So it never gets a user's path, but only a copy that is known to be a shapefile, a GeoPackage or KML. GeoJSON
is read as JSON: GDAL would follow a link to its coordinate system. GeoPandas is slow to load, and is imported late.
"""

import html
import io
import json
import re
import warnings
import zipfile
import zlib
from collections.abc import Collection
from contextlib import suppress
from math import isfinite
from os.path import isfile
from pathlib import Path, PurePath
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from tvws_abm import limits
from tvws_abm.errors import InputError
from tvws_abm.files.encodings import TextFile, decoded, read_bytes
from tvws_abm.files.workbooks import Cell
from tvws_abm.text.words import key_name, shortened, shown, shown_list

GEOMETRY = "geometry"  # the heading of that last column
_EXPORT = (
    "Export the layer as GeoJSON in EPSG:4326, with Export > Save Features As in QGIS or with: "
    "ogr2ogr -t_srs EPSG:4326 sites.geojson YOUR_FILE"
)
_CENTROIDS = "Give one point for each site, as Vector > Geometry Tools > Centroids does in QGIS"
_DECIMALS = 9  # of degrees that are worked out, which is a tenth of a millimeter
_SHAPEFILE = b"\x00\x00\x27\x0a"  # its first bytes
_BESIDE_A_SHAPEFILE = (".shx", ".dbf", ".prj", ".cpg")  # it needs the first two
_NOT_READ = {"gpx": "GPX", "FeatureCollection": "GML", "OGRVRTDataSource": "a VRT file"}  # by the root of the XML
# GDAL gives KML these columns, which say how a site is drawn, and any of the next ones that are empty.
_KML_LOOKS = ["altitudeMode", "tessellate", "extrude", "visibility", "drawOrder", "icon"]
_KML_EXTRAS = ["id", "Name", "description", "timestamp", "begin", "end"]
_COMMENT = re.compile(r"(#|//).*|/\*[\s\S]*?\*/")
_IN_DEGREES = re.compile(r"(.*\W)?(CRS:?84|4326|4979)", re.IGNORECASE)  # names of WGS 84
_WKT = re.compile(
    r"(SRID=(?P<system>\d+);\s*)?"
    r"(?P<kind>(MULTI)?(POINT|LINESTRING|POLYGON|CURVE|SURFACE)|GEOMETRYCOLLECTION)\s*Z?M?\s*(?P<rest>EMPTY|\(.*)",
    re.IGNORECASE | re.DOTALL,
)
_NUMBER = r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
_ONE_POINT = re.compile(rf"[(\s]+({_NUMBER})\s+({_NUMBER})(\s+{_NUMBER}){{0,2}}[)\s]+")  # it may have a height


def companions(path: Path) -> list[Path]:
    """The files beside this one that hold a part of its data: those of a shapefile, or a GeoPackage's last edits."""
    others = [path.with_name(f"{path.name}-wal")]
    if path.suffix.lower() == ".shp":
        others = [path.with_suffix(case(suffix)) for suffix in _BESIDE_A_SHAPEFILE for case in (str.lower, str.upper)]
    return list(filter(isfile, others))


def layer_rows(path: Path, data: bytes, layer: str | None) -> list[list[Cell]] | None:
    """A layer of a shapefile, a GeoPackage or KML as a table with its headings. None if it is another kind of file."""
    files = _files_for_gdal(path, data, layer)
    if not files:
        return None
    import geopandas

    with TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for name, contents in files.items():
            Path(folder, name).write_bytes(contents)
        copy = Path(folder, next(iter(files)))
        try:
            names = geopandas.list_layers(copy).dropna()["name"].tolist()  # without plain tables, such as styles
            name = names[0] if copy.suffix == ".shp" else _chosen(path, names, layer)
            table = geopandas.read_file(copy, layer=name, engine="pyogrio")
            if copy.suffix == ".kml":
                _check_no_column_is_lost(path, copy, names)
        except InputError:
            raise
        except Exception as error:  # GDAL, GEOS and PROJ each have their own
            cause = shortened(str(error).replace(str(copy), path.name).partition(";")[0], 150)
            raise InputError(f"{path}: cannot be read ({cause}). {_EXPORT}") from None
    places = _in_degrees(path, table.geometry.array, table.crs)
    table = table.drop(columns=table.geometry.name)
    if copy.suffix == ".kml":
        empty = [name for name in _KML_EXTRAS if name in table and table[name].isna().all()]
        table = table.drop(columns=_KML_LOOKS + empty, errors="ignore")
    columns = [[heading, *_cells(column)] for heading, column in table.items()]
    return [list(row) for row in zip(*columns, [GEOMETRY, *places], strict=True)]


def _files_for_gdal(path: Path, data: bytes, layer: str | None) -> dict[str, bytes]:
    """What GDAL is to read, by file name and with the main file first. Other GIS formats are refused by name."""
    if path.suffix.lower() in _BESIDE_A_SHAPEFILE:
        raise InputError(f"{path}: is part of a shapefile. Name its .shp file, or a zip file with all its parts.")
    if data.startswith(_SHAPEFILE):
        return _shapefile(path, {".shp": data} | {part.suffix.lower(): _read(part) for part in companions(path)})
    if data.startswith(b"SQLite format 3\x00"):
        if data[68:72] not in (b"GPKG", b"GP10", b"GP11"):
            raise InputError(f"{path}: is a database, but no GeoPackage. {_EXPORT}")
        return dict(zip(("sites.gpkg", "sites.gpkg-wal"), [data, *map(_read, companions(path))], strict=False))
    start = data[:2000].replace(b"\0", b"").decode("ascii", "ignore").lstrip()
    if start.startswith("<") and (root := re.search(r"<(?:\w+:)?(\w+)", re.sub("(?s)<!--.*?-->", "", start))):
        if root[1] == "kml":
            return _kml(path, data)
        if root[1] in _NOT_READ:
            raise InputError(f"{path}: is {_NOT_READ[root[1]]}, which is not read. {_EXPORT}")
    try:
        return _unzipped(path, zipfile.ZipFile(io.BytesIO(data)), layer) if data.startswith(b"PK\x03\x04") else {}
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, UnicodeError) as error:
        raise InputError(f"{path}: cannot be read as an .xlsx workbook or a zip file ({error}).") from None


def _read(path: Path) -> bytes:
    return read_bytes(path, limits.DEVICE_FILE_BYTES, "Export fewer features.")


def _unzipped(path: Path, archive: zipfile.ZipFile, layer: str | None) -> dict[str, bytes]:
    """Like `_files_for_gdal`, for a zip file. Each shapefile in it is a layer."""
    names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
    shapefiles = [name[:-4] for name in names if name.lower().endswith(".shp")]
    kml = [name for name in names if name.lower().endswith(".kml")]
    if not (shapefiles or kml):
        return {}
    if sum(part.file_size for part in archive.infolist()) > limits.DEVICE_FILE_BYTES:
        limit = f"{limits.DEVICE_FILE_BYTES // 10**6} MB"
        raise InputError(f"{path}: unpacked, it passes the limit of {limit}. Export only the layer with the sites.")
    if shapefiles:
        stem = _chosen(path, shapefiles, layer)
        return _shapefile(path, {name[-4:].lower(): archive.read(name) for name in names if name[:-4] == stem})
    if len(kml) > 1:
        raise InputError(f"{path}: has several KML files: {shown_list(kml)}. Unzip it, and name one.")
    return _kml(path, archive.read(kml[0]))


def _shapefile(path: Path, parts: dict[str, bytes]) -> dict[str, bytes]:
    """The files of a shapefile, from its parts by suffix."""
    for suffix in _BESIDE_A_SHAPEFILE[:2]:
        if suffix not in parts:
            raise InputError(f"{path}: the shapefile lacks its {suffix} file. Keep all its parts together.")
    if not parts[".shp"].startswith(_SHAPEFILE):
        raise InputError(f"{path}: its .shp file is no shapefile. {_EXPORT}")
    return {f"sites{suffix}": parts[suffix] for suffix in (".shp", *_BESIDE_A_SHAPEFILE) if suffix in parts}


def _kml(path: Path, data: bytes) -> dict[str, bytes]:
    """KML for GDAL, which then goes by the suffix: it finds only spaces where it looks for signs of other formats."""
    text = decoded(path, data).open().read()
    if re.search(r"<(\w+:)?NetworkLink\b", text):
        raise InputError(f"{path}: has a NetworkLink, and links are not followed. Save the sites themselves as KML.")
    without_declaration = re.sub(r"^\s*<\?xml\s[^>]*>", "", text)
    return {"sites.kml": b" " * 100_000 + without_declaration.encode()}


def _check_no_column_is_lost(path: Path, copy: Path, layers: list[str]) -> None:
    """Refuse KML with values that GDAL passes over, as it does if their Schema is missing or misplaced."""
    from pyogrio import read_info

    def letters(name: str) -> str:  # GDAL replaces other characters
        return re.sub("[^a-z]", "", name.lower())

    read = {letters(name) for layer in layers for name in read_info(copy, layer=layer)["fields"]}
    for name in re.findall(r"<(?:Simple)?Data\s+name=[\"']([^\"']*)", copy.read_text(encoding="utf-8")):
        if letters(html.unescape(name)) not in read:
            raise InputError(f"{path}: no Schema at the top of its Document has the column {shown(name)}. {_EXPORT}")


def _chosen(path: Path, layers: Collection[str], wanted: str | None) -> str:
    """The only layer, or the one that is wanted. Its name may leave out the folder that it has in a zip file."""
    found = list(layers)
    if wanted:
        alike = [name for name in layers if key_name(wanted) in (key_name(name), key_name(PurePath(name).name))]
        found = [wanted] if wanted in layers else alike
    if len(found) == 1:
        return found[0]
    if not layers:
        raise InputError(f"{path}: has no layer of sites.")
    problem = "has several layers" if found else f"has no layer {shown(wanted)}"
    raise InputError(f"{path}: {problem}. Set users.sheet to one of {shown_list(list(layers), most=40)}.")


def _in_degrees(path: Path, shapes: Any, system: Any) -> list[str]:
    """Geometries as WKT in WGS 84, or "" where there is none. Without a `system`, they are taken to be in degrees."""
    from geopandas import GeoSeries

    try:
        series = GeoSeries(shapes, crs=system or 4326).to_crs(4326)
    except RuntimeError:  # PROJ's errors are such
        name = shown(getattr(system, "name", system))
        raise InputError(f"{path}: its coordinate system {name} cannot be turned into degrees. {_EXPORT}") from None
    texts = series.to_wkt(rounding_precision=_DECIMALS, output_dimension=2)
    return list(texts.where(~(series.isna() | series.is_empty), ""))


def _cells(column: Any) -> list[Cell]:
    """The cells of a DataFrame's column. Whole numbers stay whole, though pandas makes them floats beside a gap."""
    cells: list[Cell] = []
    for value, is_missing in zip(column.to_numpy(), column.isna(), strict=True):
        if isinstance(value, np.floating):
            value = int(value) if value.is_integer() else float(str(value))  # str gives 0.1 for a float32 too
        elif isinstance(value, np.integer | np.bool_ | np.ndarray):
            value = value.tolist()
        cells.append("" if is_missing else _cell(value))
    return cells


def is_json(file: TextFile) -> bool:
    """Whether a file, apart from any comments, begins as JSON with keys does. A heading such as [type] does not."""
    return bool(re.match(r'[\s\[]*\{\s*"', _COMMENT.sub("", file.open().read(10_000))))


def feature_rows(path: Path, file: TextFile) -> list[list[Cell]]:
    """A GeoJSON file as a table: the headings, and a row for each feature."""
    try:
        document = json.load(file.open())
    except (ValueError, RecursionError) as error:
        if isinstance(error, json.JSONDecodeError) and _COMMENT.match(error.doc, error.pos):
            problem = "has a comment, which JSON does not allow; remove it"
            raise InputError(f"{path}, line {error.lineno}: {problem}.") from None
        raise InputError(f"{path}: is not valid JSON ({error}). {_EXPORT}") from None
    kind = document.get("type") if isinstance(document, dict) else None
    features = [document] if kind == "Feature" else None
    if kind == "FeatureCollection":
        features = document.get("features")
    if not isinstance(features, list):
        name = "TopoJSON" if kind == "Topology" else "JSON, but no GeoJSON FeatureCollection"
        raise InputError(f"{path}: is {name}. {_EXPORT}")
    places = []
    for number, feature in enumerate(features, 1):
        try:
            places.append(_as_wkt(feature))
        except ValueError as problem:
            raise InputError(f"{path}, feature {number}: {problem}.") from None
    if system := _other_system(path, document.get("crs")):
        from shapely import from_wkt

        places = _in_degrees(path, from_wkt([place or None for place in places], on_invalid="ignore"), system)
    properties = [feature.get("properties") or {} for feature in features]
    headings = list(dict.fromkeys(name for each in properties for name in each))
    if "id" not in map(key_name, headings) and any("id" in feature for feature in features):
        headings.append("id")
        properties = [each | {"id": feature.get("id")} for each, feature in zip(properties, features, strict=True)]
    if len(headings) >= limits.COLUMNS:
        raise InputError(f"{path}: its properties pass the limit of {limits.COLUMNS:,} columns. Export fewer.")
    rows = [
        [*(_cell(each.get(name)) for name in headings), place] for each, place in zip(properties, places, strict=True)
    ]
    return [[*headings, GEOMETRY], *rows]


def _other_system(path: Path, crs: Any) -> str | None:
    """The coordinate system that older GeoJSON may name, unless it is WGS 84."""
    match crs:
        case None:
            return None
        case {"properties": {"name": name} | {"code": name}} if _IN_DEGREES.fullmatch(str(name)):
            return None
        case {"properties": {"code": int(code)}}:
            return f"EPSG:{code}"
        case {"properties": {"name": str(name)}} if re.fullmatch(r"[\w:.]+", name):
            return name
    raise InputError(f"{path}: its crs does not name a coordinate system, such as EPSG:4269. {_EXPORT}")


def _as_wkt(feature: Any) -> str:
    """A feature's geometry as WKT, or "" if it has none. A malformed one raises a ValueError."""
    match feature:
        case {"properties": properties} if not isinstance(properties, dict | None):
            raise ValueError("its properties must be names with values")
        case {"geometry": None | {"coordinates": []}}:
            return ""
        case {"geometry": {"type": "Point", "coordinates": [int(x) | float(x), int(y) | float(y), *_]}}:
            return f"POINT ({x} {y})"
        case {"geometry": {"type": str(kind)}} if kind != "Point":
            from shapely.geometry import shape

            with suppress(Exception):  # it has no one error for coordinates of the wrong form
                return str(shape(feature["geometry"]).wkt)
    raise ValueError('must have a geometry such as {"type": "Point", "coordinates": [-69.7, 44.3]}')


def _cell(value: Any) -> Cell:
    """A property's value as a table's cell. A list, a flag or an object stays JSON."""
    if value is None or (isinstance(value, float) and not isfinite(value)):
        return ""
    if isinstance(value, bool | list | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    return value if isinstance(value, int | float) else str(value)


def is_wkt(cell: Cell) -> bool:
    """Whether a cell holds a geometry of any kind as well-known text, such as POINT (-69.7 44.3)."""
    return bool(_WKT.fullmatch(str(cell)))


def is_outline(cell: Cell) -> bool:
    found = _WKT.fullmatch(str(cell))
    return found is not None and found["kind"].upper().endswith("POLYGON")


def wkt_point(cell: Cell) -> dict[str, float]:
    """The `longitude` and the `latitude` of a WKT point, or of an outline's centroid. All else raises a ValueError."""
    found = _WKT.fullmatch(str(cell))
    if not found or found["rest"].upper() == "EMPTY":
        raise ValueError(f"must be a point such as POINT (-69.7 44.3), not {shown(cell)}")
    if found["system"] and not _IN_DEGREES.fullmatch(found["system"]):
        raise ValueError(f"is in the coordinate system EPSG:{found['system']}, and not in EPSG:4326. {_EXPORT}")
    kind = found["kind"].upper()
    if is_outline(cell):
        longitude, latitude = _centroid(f"{kind} {found['rest']}")
    elif kind.endswith("POINT") and (point := _ONE_POINT.fullmatch(found["rest"])):
        longitude, latitude = float(point[1]), float(point[2])
    elif kind == "POINT":
        raise ValueError(f"must have two numbers with a space between, as in POINT (-69.7 44.3), not {shown(cell)}")
    else:
        raise ValueError(f"is a {kind}, and not a point or an outline. {_CENTROIDS}")
    if not (-180 <= longitude <= 360 and abs(latitude) <= 90):
        problem = f"{shown(cell)} is no longitude and latitude, so it may be in another coordinate system"
        raise ValueError(f"{problem}. {_EXPORT}")
    return {"longitude": longitude, "latitude": latitude}


def _centroid(text: str) -> tuple[float, float]:
    from shapely import from_wkt

    outline = from_wkt(text, on_invalid="ignore")
    if outline is None or outline.is_empty:
        raise ValueError(f"{shown(text)} is no closed outline. {_CENTROIDS}")
    west, south, east, north = outline.bounds
    middle = outline.centroid
    # The centroid of one that crosses itself may lie anywhere.
    if 180 < east - west <= 360 or not (west <= middle.x <= east and south <= middle.y <= north):
        raise ValueError(f"{shown(text)} crosses itself or the date line. {_CENTROIDS}")
    return round(middle.x, _DECIMALS), round(middle.y, _DECIMALS)
