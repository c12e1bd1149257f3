"""`users.type_of`: θ for a list that has none, from the kind of each site, or one θ for all."""

from collections.abc import Mapping

from tvws_abm.devices.columns import find_kinds
from tvws_abm.files.tables import NoValue, Sheet
from tvws_abm.files.workbooks import Cell
from tvws_abm.text.words import name_key, shown, shown_list

TypeOf = float | Mapping[str, float]  # the kinds are in the form of `name_key`


class Kinds:
    """Gives each row of a list its θ. `column` has the kinds, and is None if one θ is for all."""

    def __init__(self, sheet: Sheet, given: Mapping[str, str], type_of: TypeOf) -> None:
        """`given` is `users.columns`."""
        self._sheet = sheet
        self._type_of = type_of
        self.column = None
        if not isinstance(type_of, Mapping):
            return
        self.column = find_kinds(sheet, given)
        listed = {name_key(cell): str(cell) for cell in sheet.cells_of_rows(self.column)}
        if not listed.keys() & type_of.keys():
            problem = f"none of the kinds in users.type_of is in the column {shown(sheet.headings[self.column])}"
            has = f"which has {shown_list(list(listed.values()))}"
            raise sheet.error(sheet.header_line, f"{problem}, {has}. Name their column with users.columns.type")
        self._missing = sorted(kind for key, kind in listed.items() if key not in type_of)
        if unused := [kind for kind in type_of if kind and kind not in listed]:
            sheet.note(f"users.type_of has {shown_list(unused)}, but no row does")

    def theta(self, cells: list[Cell]) -> float:
        """A row's θ, where 0 leaves the row out. A kind without a value raises a ValueError."""
        if not isinstance(self._type_of, Mapping):
            return self._type_of
        assert self.column is not None
        kind = cells[self.column]
        if kind == "" and "" not in self._type_of:
            raise NoValue(self._sheet.headings[self.column], 'fill it in, or give "" a θ in users.type_of')
        if name_key(kind) not in self._type_of:
            problem = f"users.type_of has no θ for {shown_list(self._missing or [str(kind)], most=40)}"
            raise ValueError(f"{problem}. Give each kind one, or 0 to leave its rows out")
        return self._type_of[name_key(kind)]

    def __str__(self) -> str:
        """Where θ comes from, for the line that says what was read."""
        if self.column is None:
            return f"users.type_of = {self._type_of}"
        return f"users.type_of by {shown(self._sheet.headings[self.column])}"
