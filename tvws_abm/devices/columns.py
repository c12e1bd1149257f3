"""Which column of a device list holds what, and in which unit.

A column's *role* is what it holds: type, valuation, snr_db, count or name. Throughout, `given` is `users.columns`,
which names the headings for some roles.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from difflib import get_close_matches
from functools import lru_cache, partial
from math import isclose

from tvws_abm import limits
from tvws_abm.files import numerals
from tvws_abm.files.tables import CURRENCY, HEADER_WITHIN, Sheet, number_and_unit
from tvws_abm.files.workbooks import Cell
from tvws_abm.text.words import key_name, shown, shown_list

NONE = "none"  # in `users.columns`: no column has this role
WITHOUT_THETA = (
    "If the list has no valuations, set users.type_of: to one θ for all rows, or to one for each kind of site, such as "
    "{hospital: 9, clinic: 4} with the heading of the kinds in users.columns.type"
)
# Ranks, which say how sure it is that a column has a role. Lower is surer.
NAMED = 0  # `users.columns` names it
EXACT = 1  # its heading is the role's name
ALIKE = 2  # its heading is another name for the role
ABSENT = 3  # it does not have the role
_THINGS = "(device|user|unit|link|node|radio|terminal|station|su|cpe)s"
_COUNT = "(counts?|qty|quantity)"
# Other headings for each role. These patterns match what `words_of` gives.
_ROLES = {
    "type": r"((user|su)_)?type(_(theta|θ))?|theta|θ",
    "valuation": r"((user|device|link)_)?valuation(_w|_per_\w+)?|willingness_to_pay|wtp",
    "snr_db": r"((link|mean|avg|average|median|measured)_)?(si?nr|signal_to_noise(_ratio)?)(_in)?(_db)?",
    "count": rf"({_THINGS}?_?)?{_COUNT}|((number|no|nr|num|n|total|{_COUNT})_?(of_?)?)?{_THINGS}",
    "name": r"(\w+_)?name|device",
}
_HINTS_AT_PLACES = "lat|latitude|lon|long|lng|longitude|x|y|wkt|geometry"
# A shapefile cuts a heading to ten letters, as in free_chann.
_HINTS_AT_FREE = r"(\w+_)?((free|available|vacant)_(\w+_)?(mhz|chann?(els?)?)|(mhz|channels)(_free|_available)?)"
_HINTS_AT_COUNTS = rf"n|num|number|amount|(\w+_)?({_COUNT}|{_THINGS}|anzahl|cantidad|nombre_de|quantité)(_\w+)?"
_ANGLE = r"\b(deg(rees?)?|rad(ians?)?)\b|°"  # a theta in these units is an antenna's, and no type
_SHARES = "shares?|percent(age)?s?|proportions?|fractions?"
# Each role's own unit, and its spellings. A type or a valuation may be in any currency, but must be per this unit.
_UNITS = {
    "type": ("MHz", r"(?i:mhz|megahertz)"),
    "valuation": ("Mbit/s", r"(?!MBp)(?i:m(ega)?(bps|bits?(/s(ec)?)?))|[Mm]b/s"),
    "snr_db": ("dB", r"(?i:(in )?db|snr_db|si?nr)"),
    "count": ("single devices", rf"(?i:n|#|pcs|pieces|count|{_THINGS})"),
}
MONEY = ("type", "valuation")
# Finds the unit that a type or a valuation is per, such as the kHz in "$/kHz".
_PER_WHAT = re.compile(
    r"(?<![a-z])(?:(?:[kmgt]i?|kilo|mega|giga)?(?:hz|hertz|bps|bits?|bytes?)|[kmgt]i?b"
    r"|(?<=per[ _])channel|(?<=/)channel)(?:/s(?:ec)?)?(?![a-z])",
    re.IGNORECASE,
)
BRACKETS = re.compile(r"[(\[（【](.*?)[)\]）】]")


@lru_cache(maxsize=1000)
def words_of(heading: str) -> str:
    """A heading's words in lower case, joined by "_", without what is in brackets."""
    text = key_name(BRACKETS.sub(" ", heading[:200]) or heading).replace("_", " ")
    text = re.sub(r"#\s*(?=of\b)", "no ", text)  # as in "# of devices"
    return "_".join(re.findall(r"[^\W_]+", text))


def is_named(given: Mapping[str, str], role: str) -> bool:
    """Whether `users.columns` gives a heading for this role."""
    return key_name(given.get(role, NONE)) != NONE


def _fit(heading: str, role: str, given: Mapping[str, str]) -> tuple[int, int]:
    """A heading's rank for a role and, to break ties, how loosely it fits, as without its unit. Lower is better."""
    name = key_name(heading)
    words = words_of(heading)
    if role in given and key_name(given[role]) in (name, words):
        return NAMED, (given[role] != heading) + (key_name(given[role]) != name)
    if role in given or any(key_name(wanted) in (name, words) for wanted in given.values()):
        return ABSENT, 0
    if key_name(re.sub(r"[()\[\]#]", " ", heading)) == role:
        return EXACT, 0
    if words == role == "valuation":  # a valuation's heading is expected to have a unit in brackets
        return EXACT, 1
    is_an_angle = role == "type" and re.search(_ANGLE, heading, re.IGNORECASE)
    if re.fullmatch(_ROLES[role], words) and not is_an_angle:
        return ALIKE, 0
    return ABSENT, 0


def _best_fits(headings: list[str], role: str, given: Mapping[str, str]) -> tuple[int, list[int]]:
    """The rank of the headings that fit a role best, and their indexes."""
    fits = [_fit(heading[:200], role, given) for heading in headings[: limits.COLUMNS]]
    best = min(fits, default=(ABSENT, 0))
    return best[0], [at for at, fit in enumerate(fits) if fit == best and best[0] != ABSENT]


def header_score(given: Mapping[str, str], headings: list[str]) -> tuple[int, int, int] | None:
    """How well a line would do as the header, or None if it has no heading for a type or an SNR.

    Higher is better. First count the roles that `users.columns` names, then all roles, then the exact headings.
    """
    if not any(_best_fits(headings, role, given)[1] for role in ("type", "snr_db")):
        return None
    ranks = [_best_fits(headings, role, given)[0] for role in _ROLES]
    return ranks.count(NAMED), -ranks.count(ABSENT), ranks.count(EXACT)


def header_score_without_theta(named: Sequence[str], headings: list[str]) -> tuple[int, int, int] | None:
    """Like `header_score`, for a list that gets θ from `users.type_of`. `named` has the headings that keys name.

    First count those, then the usual headings, and then all filled cells, of which a title has few.
    """
    names = {form for heading in headings[: limits.COLUMNS] for form in (key_name(heading), words_of(heading))}
    usual = "|".join([*_ROLES.values(), _HINTS_AT_PLACES])
    score = sum(key_name(name) in names for name in named), sum(bool(re.fullmatch(usual, name)) for name in names)
    return (*score, sum(map(bool, headings))) if any(score) else None


def _candidates(sheet: Sheet, given: Mapping[str, str], role: str) -> list[int]:
    """The columns that fit a role best. A heading that is only alike must also have numbers below it."""
    if is_named(given, role):
        return [find_named(sheet, given[role], f"users.columns.{role}")]
    rank, found = _best_fits(sheet.headings, role, given)
    if role == "name":
        return found[:1] if rank == ALIKE else found
    alike = [at for at, heading in enumerate(sheet.headings) if _fit(heading, role, given)[0] == ALIKE]
    if rank == EXACT and role != "type":  # but a "Type" beside a "Theta" may be a class of device
        return found
    return (found if rank == EXACT else []) + list(filter(sheet.has_a_number, alike))


def find_columns_without_theta(sheet: Sheet, given: Mapping[str, str]) -> dict[str, int]:
    """Like `find_columns`, for a list that gets θ from `users.type_of`: only its counts and names."""
    if not (sheet.found or sheet.begins_with_words):
        remedy = "Name one of its headings in users.columns, such as {name: Facility}"
        raise sheet.error(0, f"has no line that is known to be its header. {remedy}")
    return _one_column_each(sheet, {role: _candidates(sheet, given, role) for role in ("count", "name")})


def find_kinds(sheet: Sheet, given: Mapping[str, str]) -> int:
    """The column with the kinds that `users.type_of` gives values for."""
    if "type" in given:
        return find_named(sheet, given["type"], "users.columns.type")
    _, found = _best_fits(sheet.headings, "type", given)
    if len(found) != 1:
        problem = f"users.type_of needs the column with each site's kind, among {shown_list(sheet.headings)}"
        raise sheet.error(sheet.header_line, f"{problem}. Name it with users.columns.type")
    return found[0]


def find_columns(sheet: Sheet, given: Mapping[str, str], has_valuation: bool) -> dict[str, int]:
    """The index of each role's column. A header that is incomplete, ambiguous or in the wrong unit is refused.

    `has_valuation` says whether `users.valuation` is set.
    """
    headings = sheet.headings
    error = partial(sheet.error, sheet.header_line)
    candidates = {role: _candidates(sheet, given, role) for role in _ROLES if sheet.found}
    if not (candidates.get("type") or candidates.get("snr_db")):
        raise error(
            f"has no heading for θ, and neither has any other of the first {HEADER_WITHIN} lines. The list needs "
            f"numbers under `type`, or under `valuation` and `snr_db`. This line has "
            f"{shown_list(headings) or 'nothing'}. Say which heading holds what with users.columns, such as "
            f"{{valuation: Worth, snr_db: Link quality}}. {WITHOUT_THETA}"
        )
    if candidates["type"]:
        for role in _not_needed(sheet, given, candidates, has_valuation):
            candidates[role] = []
    if has_valuation and not candidates["snr_db"]:
        raise error("users.valuation needs a column of SNRs, but θ is given; drop the key, or set users.columns.type")
    if candidates["snr_db"] and not (candidates["valuation"] or has_valuation):
        remedy = "Set users.valuation to give all devices one, or name its column in users.columns"
        raise error(f"has SNRs but no valuation among {shown_list(headings)}. {remedy}")
    return _one_column_each(sheet, candidates)


def _not_needed(sheet: Sheet, given: Mapping[str, str], found: dict[str, list[int]], has_valuation: bool) -> list[str]:
    """The roles to drop from a list with types, which may also give θ by a valuation and an SNR.

    If it has both, and `users.columns` does not choose one, both stay. They must then agree in every row.
    """
    link = ["valuation", "snr_db"]
    names_the_link = bool(found["snr_db"]) and any(is_named(given, role) for role in link)
    if names_the_link:
        return [] if is_named(given, "type") else ["type"]
    has_snr = any(map(sheet.has_a_number, found["snr_db"]))
    has_a_link = has_snr and (has_valuation or any(map(sheet.has_a_number, found["valuation"])))
    return [] if has_a_link and not is_named(given, "type") else link


def _one_column_each(sheet: Sheet, candidates: dict[str, list[int]]) -> dict[str, int]:
    """Each role's column. It must be the only candidate, be in the right unit, and have no other role."""
    headings = sheet.headings
    error = partial(sheet.error, sheet.header_line)
    for role, found in candidates.items():
        if len(found) > 1:
            twice = f"the column `{role}` is given twice, as {shown_list([headings[at] for at in found])}"
            raise error(f"{twice}; keep one, or name one in users.columns.{role}")
        if found and role != "name" and (problem := wrong_unit(role, headings[found[0]])):
            raise error(problem)
    columns = {role: found[0] for role, found in candidates.items() if found}
    if len(set(columns.values())) < len(columns):
        raise error("users.columns gives one heading two roles; change one")
    return columns


def find_named(sheet: Sheet, name: str, key: str) -> int:
    """The index of the one column with this heading, which the scenario gives under `key`."""
    _, found = _best_fits(sheet.headings, "name", {"name": name})
    if len(found) != 1:
        how_many = "more than one" if found else "no"
        problem = f"has {how_many} heading {shown(name)}, which {key} names"
        raise sheet.error(sheet.header_line, f"{problem}. It has {shown_list(sheet.headings)}")
    return found[0]


def wrong_unit(role: str, heading: str) -> str | None:
    """What is wrong with the unit in a heading, if anything."""
    wanted, spellings = _UNITS[role]
    unit_pattern = _PER_WHAT if role in MONEY else BRACKETS
    for unit in unit_pattern.findall(heading):
        if re.fullmatch(spellings, unit.strip()):
            continue
        if role not in MONEY:
            remedy = f"Convert it if need be and drop {shown(unit)}, or choose with users.columns.{role}"
            return f"{shown(heading)} may not be in {wanted}. {remedy}"
        remedy = "Convert it, and change the heading"
        if re.fullmatch(_UNITS["type"][1], unit):
            remedy = f"A worth per MHz is θ itself: set users.columns.type to {shown(heading)}"
        return f"{shown(heading)} is per {unit}, not per {wanted}. {remedy}"
    return None


def is_own_unit(role: str, unit: str) -> bool:
    """Whether a unit in a cell is the one in which its role is read."""
    _, spellings = _UNITS[role]
    if role in MONEY:
        spellings = rf"{CURRENCY}|\S*? ?(/|per) ?({spellings})"
    return bool(re.fullmatch(spellings, unit))


def check_unused(sheet: Sheet, columns: dict[str, int], given: Mapping[str, str]) -> None:
    """Refuse an unused column that may hold counts, shares or valuations. `columns` has the columns in use."""
    error = partial(sheet.error, sheet.header_line)
    optional_roles = ["count", "valuation"] if "snr_db" in columns and "type" not in columns else ["count"]
    for role in optional_roles:
        if role not in columns and role not in given and (unheaded := sheet.unheaded()):
            raise error(f"{unheaded}, or set users.columns.{role} to {NONE} if it is not needed")
    if "count" in columns or "count" in given:
        return
    for at, heading in enumerate(sheet.headings):
        if not heading or at in columns.values() or at not in sheet.numbers or _hints_at_a_free_band(heading):
            continue
        if _hints_at_counts(heading) and all(_is_whole(number) for number, _ in sheet.numbers[at]):
            remedy = f"Set users.columns.count to {shown(heading)} if so, and to {NONE} if not"
            raise error(f"the column {shown(heading)} may hold counts. {remedy}")
        if _holds_shares(sheet, at):
            remedy = "If so, write them as whole numbers under the heading `count`, which users.total then scales"
            other = f"If each row is one device, set users.columns.count to {NONE}"
            raise error(f"the column {shown(heading)} may hold the rows' shares of the users. {remedy}. {other}")


def _holds_shares(sheet: Sheet, at: int) -> bool:
    """Whether a column is headed as shares, or speaks of shares or percentages and adds up to the whole."""
    heading = sheet.headings[at]
    if re.fullmatch(_SHARES, words_of(heading)):
        return True
    if not (re.search(f"{_SHARES}|%", key_name(heading)) or any(unit == "%" for _, unit in sheet.numbers[at])):
        return False
    written = [number for number, _ in filter(None, map(number_and_unit, sheet.cells_of_rows(at)))]
    try:
        total = sum(float(sheet.number(number, mark=numerals.common_mark(written))) for number in written)
    except ValueError:
        return False
    return any(isclose(total, whole, rel_tol=0.02) for whole in (1, 100))


def may_be_free(sheet: Sheet, given: Mapping[str, str], in_use: Collection[int]) -> tuple[str, str] | None:
    """The role and the heading of an unused column that may say what is free at each site, if no key has answered."""
    if given.keys() & {"free_mhz", "free_channels"}:
        return None
    for at, heading in enumerate(sheet.headings):
        if at not in in_use and _hints_at_a_free_band(heading):
            return "free_mhz" if "mhz" in heading.lower() else "free_channels", heading
    return None


def _hints_at_a_free_band(heading: str) -> bool:
    return bool(re.fullmatch(_HINTS_AT_FREE, words_of(re.sub("[()]", " ", heading))))


def _hints_at_counts(heading: str) -> bool:
    """Whether a heading suggests counts of devices, as "Qty ordered" and "Cuont" do."""
    words = words_of(heading)
    misspelled = words.startswith("c") and get_close_matches(words, ["count"], cutoff=0.8)
    return bool(re.fullmatch(_HINTS_AT_COUNTS, words) or (misspelled and words not in ("country", "county", "court")))


def _is_whole(number: Cell) -> bool:
    """Whether a number is written as a whole one, as 12, 1,200 and 12.0 are."""
    return bool(re.fullmatch(r"\d+(\D\d{3})*([.,]0+)?", str(number)))
