"""Finds a list's columns of coordinates, zones and free bands, and reads the table of places from them."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import compress
from math import isclose
from typing import Any, Literal

import numpy as np

from tvws_abm.devices import free_band
from tvws_abm.devices.attributes import FIRST_COLUMNS, CheckedTable, DeviceTable
from tvws_abm.devices.columns import BRACKETS, find_named, is_named, words_of
from tvws_abm.devices.geometry import exchanged, globe_points, strays
from tvws_abm.devices.listed import FREE, GLOBE, NAMED_ONLY, PLANE, checked_value
from tvws_abm.devices.own_values import as_number
from tvws_abm.files import gis, numerals
from tvws_abm.files.degrees import AXES, HEMISPHERE, degrees
from tvws_abm.files.tables import Doubt, NoValue, Sheet, number_and_unit
from tvws_abm.files.workbooks import Cell, Duration, FormattedNumber, Row
from tvws_abm.text.words import counted, folded, key_name, shown, shown_list
from tvws_abm.theory.exact import Floats

# Coordinates are required by a range, and optional if users.area can stand in. Without either, a real market reads
# them if there are any, and the paper's ignores them.
Coordinates = Literal["ignored", "required", "optional", "if_any"]
Columns = dict[str, list[Any]]  # the values that were read, by role

# These patterns match a heading's words, joined by "_".
_NAMES = {"latitude": "lat(itude?)?", "longitude": "lon(g|gitude?)?|lng", "x": "x|easting", "y": "y|northing"}
_KM = "kms?|kilomet(er|re)s?"
_DEGREES = "deg(rees?)?|dd"
_SEXAGESIMAL = "dms|ddm|dd?_?mm(_?ss)?"
_OTHER_UNITS = "c?m|met(er|re)s?|mi|miles?|nmi?|ft|feet|foot|yd|yards?|rad(ians?)?|gons?"
_PREFIX = "site|device|user|station|gps|geo|utm|point|pos|position|location|coord|decimal"
_SUFFIX = f"{_KM}|{_DEGREES}|{_SEXAGESIMAL}|{_OTHER_UNITS}|{HEMISPHERE}|in|dec|decimal|coord|coordinate|pos|wgs_?84"
_PART_OF_AN_ANGLE = "min(utes?)?|sec(onds?)?|dir(ection)?|hem(isphere)?|ref|n_?s|e_?w|north_south|east_west"
_ASSUMED_UNITS = dict.fromkeys(PLANE, _KM) | dict.fromkeys(GLOBE, f"(decimal_)?({_DEGREES})?_?[ne]?")
_ASSUMED_UNITS["free_mhz"] = "mhz"
_IF_NOTHING_IS_FREE = {"free_mhz": 0, "free_channels": "none"}

_NO_PLACE = re.compile(r"[-–—?.]*|#?n/a|n\.a\.", re.IGNORECASE)  # an empty cell; NA may be a zone's name
_MINUTES = re.compile(r"[0-5]?\d([.,]\d*)? ?['′’]?")
_TWO_ANGLES = re.compile(r"[(\[]?([-+−]?\d+[.°][^,;]*?)\s*[,; ]\s*([-+−]?\d+[.°][^,;]*)")  # as in "44.31, -69.78"
_FARTHEST_KM = 100_000  # a larger coordinate is probably in meters


class PlaceColumns:
    """The columns of a list that say where its devices are, and what is free there. It may have none."""

    def __init__(self, sheet: Sheet, given: Mapping[str, str], coordinates: Coordinates, width: float | None) -> None:
        """`given` is `users.columns`. With the `width` of a channel, free bands are found by their usual headings."""
        self._channel_width = width
        self._sheet = sheet
        self._given = given
        self._is_named = partial(is_named, given)
        self._taken = {key_name(heading) for heading in given.values()}  # the headings that have other roles
        self._error = partial(sheet.error, sheet.header_line)
        self._says_km = False  # whether a heading, a row of units or a cell has given the unit of x and y
        self._are_points = False  # whether one column of WKT points has both coordinates
        self.columns: dict[str, int] = {}  # each role's column, in the order of the table's headings
        if coordinates != "ignored":
            self.columns = self._find_coordinates(coordinates)
        for role in filter(self._is_named, NAMED_ONLY):
            self.columns[role] = find_named(sheet, given[role], f"users.columns.{role}")
        if self.columns.keys() >= set(FREE):
            raise self._error("users.columns has both free_mhz and free_channels; keep one, and set the other to null")
        if width and not self.columns.keys() & FREE:
            self.columns |= self._find_free_bands()
        if "free_mhz" in self.columns and free_band.has_other_unit(self._heading("free_mhz")):
            remedy = "Convert it if need be and write (MHz) in the heading, or name it as users.columns.free_channels"
            raise self._error(f"{shown(self._heading('free_mhz'))} may not be in MHz. {remedy}")

    def _heading(self, role: str) -> str:
        return self._sheet.headings[self.columns[role]]

    def _find_free_bands(self) -> dict[str, int]:
        """The columns that are headed as their roles, unless `users.columns` says that there is none."""
        found = {}
        for role in FREE:
            if role not in self._given and role not in self._taken and self._matching(role):
                found[role] = find_named(self._sheet, role, f"the default of users.columns.{role}")
        return found

    def _candidates(self, role: str) -> list[int]:
        """The columns that might hold this coordinate. There are none if `users.columns` sets it to `none`."""
        if self._is_named(role):
            return [find_named(self._sheet, self._given[role], f"users.columns.{role}")]
        if role in self._given:
            return []
        found = self._matching(f"(({_PREFIX})_?)?({_NAMES[role]})(_({_SUFFIX}))*")
        return [at for at in found if key_name(self._sheet.headings[at]) not in self._taken]

    def _matching(self, pattern: str) -> list[int]:
        """The indexes of the headings whose words match a pattern."""
        return [at for at, heading in enumerate(self._sheet.headings) if re.fullmatch(pattern, words_of(heading))]

    def _find_coordinates(self, coordinates: Coordinates) -> dict[str, int]:
        """The columns of latitude and longitude, or of x and y, or {} if they are optional and there is no pair.

        A pair that `users.columns` names wins over one that is found by its headings.
        """
        found = {role: self._candidates(role) for role in _NAMES}
        pairs = [pair for pair in (GLOBE, PLANE) if any(map(self._is_named, pair))]
        geometry = self._sheet.geometry
        if not pairs and geometry is not None:
            pairs = [GLOBE]
            found = {role: [geometry] for role in GLOBE}
        if not pairs:
            pairs = [pair for pair in (GLOBE, PLANE) if all(found[role] for role in pair)]
        if len(pairs) > 1:
            remedy = "Name only one pair in users.columns: latitude and longitude, or x and y"
            raise self._error(f"gives places both in degrees and as x and y. {remedy}")
        if not pairs:
            return self._without_a_pair(coordinates, [at for role in found for at in found[role]])
        if coordinates == "optional":
            self._sheet.note("users.area is not used, since the list gives the places")
        first, second = (found[role] for role in pairs[0])
        if first == second and len(first) == 1:
            return self._in_one_column(first[0])
        return {role: self._only_column(role, found[role]) for role in pairs[0]}

    def _without_a_pair(self, coordinates: Coordinates, lone: list[int]) -> dict[str, int]:
        """Find a column of WKT points, or explain why there are no places. `lone` has the columns of half a pair."""
        headings = self._sheet.headings
        joined = [at for at in range(len(headings)) if self._has(gis.is_wkt, at) or self._has(_are_two_angles, at)]
        remedy = "Name them with users.columns.latitude and longitude, or with users.columns.x and y in km"
        if coordinates == "if_any" and not joined:
            return {}
        if coordinates == "optional":
            if joined:
                self._sheet.note(f"Places are drawn in users.area. To read {shown(headings[joined[0]])}, drop that key")
            elif lone and not self._given.keys() & _NAMES:
                half = shown_list([headings[at] for at in lone])
                self._sheet.note(f"Places are drawn in users.area, since {half} is no pair. {remedy}")
            return {}
        if len(joined) > 1:
            problem = f"has places under each of {shown_list([headings[at] for at in joined])}"
            raise self._error(f"{problem}. Name one as both users.columns.latitude and users.columns.longitude")
        if joined:
            return self._in_one_column(joined[0])
        problem = f"market.range needs two columns of coordinates, but the list has {shown_list(headings)}"
        raise self._error(f"{problem}. {remedy}; or set users.area to draw the places at random")

    def _has(self, is_of_the_form: Callable[[Cell], bool], at: int) -> bool:
        """Whether most of a column's first cells are of some form."""
        cells = self._sheet.first_cells(at)
        return 2 * sum(map(is_of_the_form, cells)) > len(cells)

    def _in_one_column(self, at: int) -> dict[str, int]:
        """The columns if this one has both coordinates. Only WKT says which of the two comes first."""
        if at == self._sheet.geometry or self._has(gis.is_wkt, at):
            self._are_points = True
            return dict.fromkeys(GLOBE, at)
        if self._has(_are_two_angles, at):
            problem = f"{shown(self._sheet.headings[at])} has latitude and longitude in one cell, in an unknown order"
            remedy = "Split it with a spreadsheet's Data > Text to Columns, and head the two latitude and longitude"
            raise self._error(f"{problem}. {remedy}")
        raise self._error("users.columns gives one heading both coordinates; give each a column of its own")

    def _only_column(self, role: str, found: list[int]) -> int:
        """The one column among those `found`. It must hold the whole coordinate, and in the right unit."""
        headings = self._sheet.headings
        if len(found) != 1:
            how_many = "more than one" if found else "no"
            problem = f"has {how_many} column for {role} among {shown_list(headings)}"
            raise self._error(f"{problem}. Name one with users.columns.{role}")
        parts = self._matching(rf"(\w+_)?({_NAMES[role]})_?({_PART_OF_AN_ANGLE})")
        if parts and role in GLOBE and not self._is_named(role):
            raise self._error(self._part_in_words(parts[0], role))
        if complaint := _wrong_unit(role, headings[found[0]]):
            raise self._error(complaint)
        return found[0]

    def _may_be_a_part(self, at: int, role: str) -> str:
        """The clause that a column may hold an angle's minutes or its letter."""
        heading = self._sheet.headings[at]
        column = shown(heading) if heading else f"column {at + 1}"
        return f"{column} may hold a part of the {role}"

    def _part_in_words(self, at: int, role: str) -> str:
        return f"{self._may_be_a_part(at, role)}. Join the parts in one column, and name that with users.columns.{role}"

    def check_units(self, cells: list[Cell]) -> None:
        """Refuse a row of units below the header, unless it gives those that are assumed anyway, such as km."""
        for role, at in self.columns.items():
            if role not in _ASSUMED_UNITS or cells[at] in ("", self._heading(role)):
                continue
            if not re.fullmatch(_ASSUMED_UNITS[role], _all_words(str(cells[at]))):
                raise ValueError(f"{role}: has the unit {shown(cells[at])}; put it in the heading, in brackets")
            self._says_km |= role in PLANE

    def table(self, first_columns: DeviceTable, rows: Sequence[Row]) -> DeviceTable:
        """Make the table of places from a list's `rows`. `first_columns` has the type and count of each row."""
        if "free_channels" in self.columns:
            listed = [cells[self.columns["free_channels"]] for _, cells in rows]
            try:
                free_band.check_are_channels(self._heading("free_channels"), listed)
            except ValueError as problem:
                raise self._error(str(problem)) from None
        columns = {role: self._values(role, rows) for role in self.columns}
        if columns.keys() >= set(FREE):
            self._check_bands_agree(columns["free_channels"], columns.pop("free_mhz"), rows)
        if "latitude" in columns:
            if not self._are_points:
                self._check_for_parts(columns, rows)
            elif outlines := [line for line, cells in rows if gis.is_outline(cells[self.columns["latitude"]])]:
                self._sheet.note("Outlines are taken as sites at their centroids", *outlines)
            self._refuse_zeros(columns, rows)
            swapped = _lines(rows, exchanged(columns["latitude"], columns["longitude"]))
            what = "the site is far from most, and would be among them with its latitude and longitude exchanged"
            self._sheet.doubt(what, swapped, "Correct it")
            self._note_strays(globe_points(columns["latitude"], columns["longitude"]), rows)
        if "x" in columns:
            self._check_are_km(columns)
            self._note_strays(np.column_stack([columns["x"], columns["y"]]), rows)
        table = [[*first, *rest] for first, *rest in zip(first_columns, *columns.values(), strict=True)]
        return CheckedTable([[*FIRST_COLUMNS, *columns], *table])

    def _check_bands_agree(self, channels: list[Any], megahertz: list[float], rows: Sequence[Row]) -> None:
        """Refuse a row whose free channels are not its free MHz."""
        assert self._channel_width
        for (line, _), count, mhz in zip(rows, map(free_band.count_stored, channels), megahertz, strict=True):
            if not isclose(count * self._channel_width, mhz):
                listed = f"{shown(self._heading('free_channels'))} has {counted(count, 'channel')}"
                problem = f"{listed} of {self._channel_width:g} MHz, but {shown(self._heading('free_mhz'))} has {mhz:g}"
                remedy = "Check market.channel_width, or choose one with users.columns.free_channels or free_mhz"
                raise self._sheet.error(line, f"{problem}. {remedy}")

    def _check_for_parts(self, columns: Columns, rows: Sequence[Row]) -> None:
        """Refuse a column of minutes or letters that would move the sites.

        If `users.columns` names the coordinate, its rows are only doubtful, since the column may be harmless.
        """
        for at in self._possible_parts():
            texts = [str(cells[at]) for _, cells in rows]
            for role in GLOBE:
                moved = _against_their_signs(texts, columns[role], role)
                if _are_minutes(texts, columns[role]):
                    moved = list(map(bool, texts))
                if any(moved) and not self._is_named(role):
                    raise self._error(self._part_in_words(at, role))
                self._sheet.doubt(self._may_be_a_part(at, role), _lines(rows, moved), "Join the parts in one column")

    def _possible_parts(self) -> list[int]:
        """The columns that are headed like a part of an angle, or stand where one would."""
        possible = set(self._matching(rf"(\w+_)?({_PART_OF_AN_ANGLE})(_\w+)?"))
        first, second = sorted(self.columns[role] for role in GLOBE)
        if second > first + 1:  # as in "Lat, N/S, Long, E/W"
            possible |= {first + 1, second - 1, second + 1}
        return [at for at in range(len(self._sheet.headings)) if at in possible and at not in self.columns.values()]

    def _refuse_zeros(self, columns: Columns, rows: Sequence[Row]) -> None:
        """Refuse latitude 0 with longitude 0. That point is in the open sea, and lists use it for "unknown"."""
        places = zip(rows, columns["latitude"], columns["longitude"], strict=True)
        lines = sorted(line for (line, _), latitude, longitude in places if latitude == longitude == 0)
        if lines:
            remedy = "fill it in or remove the row. If a site is really there, write 0.000001"
            fault = "are both 0, which stands for an unknown place,"
            raise self._without_a_place(lines, NoValue("latitude and longitude", remedy, fault))

    def _without_a_place(self, lines: list[int], problem: NoValue) -> Doubt:
        """The error for rows that have no place. They cannot be kept, but they can be left out."""
        doubt = Doubt(f"{self._sheet.lacking(lines, problem)} To leave such rows out, set users.doubtful_rows to skip.")
        doubt.lines = lines
        return doubt

    def _note_strays(self, points: Floats, rows: Sequence[Row]) -> None:
        """Name the lines whose sites are far from all the rest."""
        if lines := _lines(rows, strays(points)):
            self._sheet.note("Warning: some sites are far from all the rest. Look for a lost sign or a typo", *lines)

    def _check_are_km(self, columns: Columns) -> None:
        """Refuse x and y that may be longitude and latitude, as GIS programs write them, unless they are to be kept."""
        if not (self._says_km or self._sheet.keeps_doubtful_rows) and _look_like_degrees(columns["x"], columns["y"]):
            x, y = (shown(self._heading(role)) for role in PLANE)
            if_so = "If they are, name them as users.columns.longitude and latitude, in place of x and y"
            if_not = "If they are km, add (km) to their headings, or set users.doubtful_rows to keep"
            raise self._error(f"{x} and {y} would be read as km, but look like degrees. {if_so}. {if_not}")

    def _values(self, role: str, rows: Sequence[Row]) -> list[Any]:
        """The checked values of one column."""
        at = self.columns[role]
        missing = sorted(line for line, cells in rows if _NO_PLACE.fullmatch(str(cells[at])))
        name = self._heading(role) if self._are_points and role in GLOBE else role
        if missing and role in FREE:
            remedy = f"fill it in, with {_IF_NOTHING_IS_FREE[role]} if nothing is free there, or remove the row"
            raise self._sheet.lacking(missing, NoValue(name, remedy))
        if missing:
            raise self._without_a_place(missing, NoValue(name))
        read = self._cell_reader(role, rows)
        values = []
        for line, cells in rows:
            try:
                values.append(checked_value(role, read(cells[at])))
            except ValueError as problem:
                raise self._sheet.error(line, f"{name}: {problem}") from None
        return values

    def _cell_reader(self, role: str, rows: Sequence[Row]) -> Callable[[Cell], Any]:
        """The function that reads a cell of this role's column."""
        if role == "zone":
            return partial(_zone, {})
        if role == "free_channels":
            return free_band.as_stored
        if role == "free_mhz":
            return partial(free_band.megahertz, self._sheet, self._decimal_mark([role], rows))
        if self._are_points:
            return lambda cell: gis.wkt_point(cell)[role]
        words = _all_words(self._heading(role))
        if role in GLOBE:
            hemisphere = _hemisphere(role, self._heading(role))
            return partial(_angle, role, hemisphere, _has_word(_SEXAGESIMAL, words))
        return partial(self._kilometers, self._decimal_mark(PLANE, rows), _has_word(_KM, words))

    def _decimal_mark(self, roles: Sequence[str], rows: Sequence[Row]) -> str | None:
        """The decimal mark that these columns show, if they agree."""
        numbers = (number_and_unit(cells[self.columns[role]]) for _, cells in rows for role in roles)
        return numerals.common_mark(number[0] for number in numbers if number)

    def _kilometers(self, mark: str | None, heading_says_km: bool, cell: Cell) -> Any:
        """Read an x or a y. `mark` is the decimal mark that those two columns show."""
        written, unit = number_and_unit(cell) or (cell, "")
        if unit and not re.fullmatch(_KM, unit.lower()):
            raise ValueError(f"must be in km, not {shown(cell)}; convert it, and drop {shown(unit)}")
        number = self._sheet.number(written, mark=mark)
        if unit or heading_says_km:
            self._says_km = True
        elif abs(as_number(number)) > _FARTHEST_KM:
            raise ValueError(f"{shown(cell)} looks like meters. Convert it to km, or add (km) to the heading if it is")
        return number

    def summary(self) -> list[str]:
        """Where the places came from, as parts of the line that says what was read."""
        parts = []
        for (first, second), unit in ((GLOBE, "degrees"), (PLANE, "km")):
            if first in self.columns and self._are_points:
                parts.append(f"places from the points in {shown(self._heading(first))}, in degrees")
            elif first in self.columns:
                parts.append(f"places from {shown(self._heading(first))} and {shown(self._heading(second))} in {unit}")
        for role, what in zip(NAMED_ONLY, ("zones", "free MHz", "free channels"), strict=True):
            if role in self.columns:
                parts.append(f"{what} from {shown(self._heading(role))}")
        return parts


def gives_units_of_places(cells: list[Cell]) -> bool:
    """Whether a row has units for two coordinates, and no number. That holds even if no coordinates are read."""
    unit = f"(decimal_)?({_KM}|{_DEGREES}|{_SEXAGESIMAL}|{_OTHER_UNITS})(_({HEMISPHERE}))?"
    units = [cell for cell in cells if re.fullmatch(unit, _all_words(str(cell)))]
    return len(units) >= 2 and not any(map(number_and_unit, cells))


def _lines(rows: Sequence[Row], are_chosen: Iterable[Any]) -> list[int]:
    return [line for line, _ in compress(rows, are_chosen)]


def _are_two_angles(cell: Cell) -> bool:
    return bool(_TWO_ANGLES.fullmatch(str(cell)[:100]))


def _are_minutes(texts: list[str], angles: list[float]) -> bool:
    """Whether a column could hold the minutes of these angles: they are whole, and it has numbers below 60."""
    filled = [text for text in texts if text]
    are_whole = all(angle == int(angle) for angle in angles)
    return are_whole and bool(filled) and all(map(_MINUTES.fullmatch, filled))


def _against_their_signs(texts: list[str], angles: list[float], role: str) -> list[bool]:
    """For a column that holds only this coordinate's letters, such as N and S: whether each is against its angle."""
    signs = {AXES[role].positive: 1, AXES[role].negative: -1}
    letters = [text[:1].upper() for text in texts]
    for text, letter in zip(texts, letters, strict=True):
        if text and (letter not in signs or not re.fullmatch(HEMISPHERE, text.lower())):
            return []
    return [signs.get(letter, 0) * angle < 0 for letter, angle in zip(letters, angles, strict=True)]


def _look_like_degrees(xs: list[float], ys: list[float]) -> bool:
    """Whether x and y could be a longitude and a latitude, in either order, with the decimals that those need."""
    smaller, larger = sorted([max(map(abs, xs)), max(map(abs, ys))])
    are_in_range = smaller <= AXES["latitude"].most and larger <= AXES["longitude"].most
    return are_in_range and any(number != round(number, 1) for number in xs + ys)


def _all_words(text: str) -> str:
    """A heading's words in lower case, joined by "_". Unlike `words_of`, it keeps those in brackets; ° is "deg"."""
    return "_".join(re.findall(r"[^\W_]+", re.sub("[°º˚]", " deg ", text[:200].casefold())))


def _has_word(pattern: str, words: str) -> bool:
    return bool(re.search(f"(^|_)({pattern})(_|$)", words))


def _hemisphere(role: str, heading: str) -> str:
    """The letter that a heading such as "Longitude (°W)" or "lat_s" gives its whole column, or else ""."""
    after_name = re.sub(f"^.*?({_NAMES[role]})(_|$)", "", _all_words(BRACKETS.sub(" ", heading)))
    for words in (*map(_all_words, BRACKETS.findall(heading)), after_name):
        if found := re.fullmatch(f"((in|decimal|{_DEGREES})_)*(?P<side>{HEMISPHERE})", words):
            return found["side"][0].upper()
    return ""


def _wrong_unit(role: str, heading: str) -> str | None:
    """What is wrong with the unit or the letter in a coordinate's heading, if anything."""
    words = _all_words(heading)
    if role in GLOBE:
        if _has_word(f"{_OTHER_UNITS}|{_KM}", words):
            return f"{shown(heading)} is not in degrees. Convert it, and change the heading"
        if _hemisphere(role, heading) not in ("", AXES[role].positive, AXES[role].negative):
            return f"{shown(heading)} has a letter that no {role} has. Change the heading, or users.columns.{role}"
    elif _has_word(_DEGREES, words):
        return f"{shown(heading)} is in degrees, not in km. Name the columns as users.columns.latitude and longitude"
    elif _has_word(_OTHER_UNITS, words) or (BRACKETS.search(heading) and not _has_word(_KM, words)):
        return f"{shown(heading)} may not be in km. Convert it if need be, and write (km) in the heading"
    return None


def _angle(role: str, hemisphere: str, heading_says_minutes: bool, cell: Cell) -> Any:
    """Read a latitude or a longitude."""
    if isinstance(cell, Duration):
        if cell.may_be_minutes:
            problem = f"is stored as the time {cell.as_angle}, but shown without its hours, so it could be two angles"
            raise ValueError(f"{problem}. Write it as in 33°55.5', or give it the format [h]:mm:ss")
        cell = cell.as_angle
    if heading_says_minutes and re.fullmatch(r"\D*\d+[.,]\d+\D*", str(cell)):
        remedy = "Write it as in 33°55'30\", or change the heading if it is in decimal degrees"
        raise ValueError(f"{shown(cell)} has no minutes, though its heading says so. {remedy}")
    if isinstance(cell, FormattedNumber) and cell.number < 0 and re.fullmatch("°? ?[NE]", cell.unit):
        cell = cell.number  # the format may have another section that shows negative numbers with S or W
    return degrees(str(cell), role, hemisphere)


def _zone(spellings: dict[str, str], cell: Cell) -> str:
    """Read a zone's name. `spellings` gathers the names so far, to refuse two that differ only in case or spacing."""
    zone = unicodedata.normalize("NFC", str(cell))  # an accent may be a character of its own
    first = spellings.setdefault(folded(zone), zone)
    if first != zone:
        problem = f"{shown(zone)} and {shown(first)} differ only in letter case or spacing"
        raise ValueError(f"{problem}. Spell them alike if they are one zone, and rename one if not")
    return zone
