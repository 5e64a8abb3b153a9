"""Workbooks as grids of cells, with what their fast reader hides: errors, formulas without a value, percent formats."""

import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from dpjax import limits
from dpjax.errors import InputError, suggestion
from dpjax.files.sheets import Sheet
from dpjax.files.source import check_size, reading
from dpjax.system.columns import Uncomputed, tidy

_CELL_BYTES = 16  # in memory, for an empty one
_HIDDEN = re.compile(
    rb"""t=["']e["']|(</(\w+:)?f>|<(\w+:)?f\b[^<>]*/>)\s*(<(\w+:)?v\s*/>|<(\w+:)?v></(\w+:)?v>)?\s*</"""
)
_PERCENT = re.compile(rb"""<(\w+:)?xf\b[^<>]*numFmtId=["'](9|10)["']|formatCode="[^"]*%""")
_QUOTED = re.compile(r'"[^"]*"|\\.')
_ODS_ERROR = re.compile(rb'value-type="error"|<text:p>(#[A-Z/0]+[!?]|#N/A|Err:\d+)<')


class Percent(float):
    """A number that its cell shows a hundred times larger."""


def _parts(raw: bytes, path: Path) -> dict[str, bytes]:
    """The XML in a zipped workbook, and nothing for the old binary kind."""
    if not raw.startswith(b"PK"):
        return {}
    archive = zipfile.ZipFile(io.BytesIO(raw))
    check_size(path, sum(entry.file_size for entry in archive.infolist()))
    return {name: archive.read(name) for name in archive.namelist() if name.endswith(".xml")}


def _reveal(raw: bytes, grids: dict[str, list[list[Any]]]) -> None:
    """Write into the grids what the slower openpyxl sees in an xlsx file."""
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        books = [openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=each) for each in (True, False)]
        for name in (each.title for each in books[0].worksheets if each.title in grids):
            for book in books:
                book[name].reset_dimensions()  # files often state them wrongly
            for cells, formulas in zip(books[0][name].iter_rows(), books[1][name].iter_rows(), strict=True):
                for cell, formula in zip(cells, formulas, strict=True):
                    if cell.data_type == "e":
                        _put(grids[name], formula, cell.value or "#VALUE!")
                    elif formula.data_type == "f" and cell.value is None and cell.data_type == "n":
                        _put(grids[name], formula, Uncomputed(getattr(formula.value, "text", formula.value)))
                    elif type(cell.value) in (int, float) and "%" in _QUOTED.sub("", cell.number_format):
                        _put(grids[name], formula, Percent(cell.value))


def _put(grid: list[list[Any]], cell: Any, value: Any) -> None:
    grid.extend([] for _ in range(cell.row - len(grid)))
    row = grid[cell.row - 1]
    row.extend([""] * (cell.column - len(row)))
    row[cell.column - 1] = value


def workbook_sheets(raw: bytes, path: Path, wanted: str | None) -> dict[str, Sheet]:
    from python_calamine import CalamineWorkbook

    with reading(path, "workbook", "Save it again, without a password, and without stray cells far from the table."):
        parts, book = _parts(raw, path), CalamineWorkbook.from_filelike(io.BytesIO(raw))
        names = book.sheet_names
        if wanted is not None:
            names = [name for name in names if name == wanted] or [
                name for name in names if tidy(name).casefold() == tidy(wanted).casefold()
            ]
            if not names:
                raise InputError(f"{path}: there is no sheet {wanted!r}. {suggestion(wanted, book.sheet_names)}")
        grids, cells = {}, 0
        for name in names:
            sheet = book.get_sheet_by_name(name)
            last_row, last_column = sheet.end or (0, 0)
            check_size(path, (cells := cells + (last_row + 1) * (last_column + 1)) * _CELL_BYTES)
            grids[name] = sheet.to_python(skip_empty_area=False)
        transparent = "xl/workbook.xml" in parts
        if transparent:
            marked = any(_HIDDEN.search(part) for name, part in parts.items() if "worksheets/" in name)
            if marked or _PERCENT.search(parts.get("xl/styles.xml", b"")):
                _reveal(raw, grids)
        elif "content.xml" in parts:
            transparent = not _ODS_ERROR.search(parts["content.xml"])

    def sheet_of(name: str, grid: list[list[Any]]) -> Sheet:
        head = list(enumerate(grid[: limits.HEADER_ROWS], 1))
        return Sheet(f"{path}, sheet {name!r}", head, lambda: enumerate(grid, 1), None, not transparent)

    return {name: sheet_of(name, grid) for name, grid in grids.items()}
