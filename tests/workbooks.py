"""Small workbooks, as the bytes of their files."""

import io
import re
import zipfile

import openpyxl


def book(rows, merged=(), hidden=(), **other_sheets):
    """A workbook. A cell may be a pair of a value and its format."""
    workbook, file = openpyxl.Workbook(), io.BytesIO()
    for line, row in enumerate(rows, 1):
        for column, cell in enumerate(row, 1):
            value, number_format = cell if isinstance(cell, tuple) else (cell, "General")
            workbook.active.cell(line, column, value).number_format = number_format
    for area in merged:
        workbook.active.merge_cells(area)
    for line in hidden:
        workbook.active.row_dimensions[line].hidden = True
    for title, other_rows in other_sheets.items():
        sheet = workbook.create_sheet(title)
        for row in other_rows:
            sheet.append(row)
    workbook.save(file)
    return file.getvalue()


def edited(workbook, *replacements):
    """As another program would have saved it."""
    source, file = zipfile.ZipFile(io.BytesIO(workbook)), io.BytesIO()
    with zipfile.ZipFile(file, "w") as copy:
        for name in source.namelist():
            text = source.read(name).decode()
            for pattern, new in replacements:
                text = re.sub(pattern, new, text)
            copy.writestr(name, text)
    return file.getvalue()


def workbook(*sheets):
    book, saved = openpyxl.Workbook(write_only=True), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(saved)
    return saved.getvalue()
