"""Workbooks as grids of cells, with what their fast reader hides: errors, formulas without a value, percent formats."""

import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from dpjax import limits
from dpjax.errors import InputError, suggestion
from dpjax.files.sheets import Sheet
from dpjax.files.source import check_size, reading
from dpjax.system.columns import Uncomputed, tidy

_CELL_BYTES = 16  # in memory, for an empty one
_QUOTED = re.compile(r'"[^"]*"|\\.')
_ODS_ERROR = re.compile(rb'value-type="error"|<text:p>(#[A-Z/0]+[!?]|#N/A|Err:\d+)<')


class Percent(float):
    """A number that its cell shows a hundred times larger."""


def _archive(raw: bytes, path: Path) -> zipfile.ZipFile | None:
    """Of a zipped workbook. The old binary kind is none."""
    if not raw.startswith(b"PK"):
        return None
    archive = zipfile.ZipFile(io.BytesIO(raw))
    check_size(path, sum(entry.file_size for entry in archive.infolist()))
    return archive


def _cells(raw: bytes, sheets: Collection[str], with_formulas: bool) -> Iterator[tuple[str, Any]]:
    """Those of an xlsx file as the slower openpyxl sees them, each with the name of its sheet."""
    import openpyxl

    for sheet in openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=not with_formulas).worksheets:
        if sheet.title in sheets:
            sheet.reset_dimensions()  # files often state them wrongly
            yield from ((sheet.title, cell) for row in sheet.iter_rows() for cell in row if hasattr(cell, "row"))


def _reveal(raw: bytes, grids: dict[str, list[list[Any]]]) -> None:
    """Write into the grids what the fast reader hides."""
    blank_formulas = {}
    for name, cell in _cells(raw, grids, with_formulas=True):
        row = grids[name][cell.row - 1] if cell.row <= len(grids[name]) else []
        value = row[cell.column - 1] if cell.column <= len(row) else ""
        if cell.data_type == "e":
            _put(grids[name], cell, cell.value or "#VALUE!")
        elif cell.data_type == "f" and value == "":
            blank_formulas[name, cell.row, cell.column] = getattr(cell.value, "text", cell.value)
        elif type(value) in (int, float) and "%" in (form := cell.number_format) and "%" in _QUOTED.sub("", form):
            _put(grids[name], cell, Percent(value))
    # Only their saved values tell an error from an empty text, or from no value at all.
    for name, cell in _cells(raw, grids, with_formulas=False) if blank_formulas else ():
        formula = blank_formulas.get((name, cell.row, cell.column))
        if formula is not None and cell.data_type == "e":
            _put(grids[name], cell, cell.value or "#VALUE!")
        elif formula is not None and cell.value is None and cell.data_type == "n":
            _put(grids[name], cell, Uncomputed(formula))


def _shows_errors(raw: bytes, archive: zipfile.ZipFile | None, grids: dict[str, list[list[Any]]]) -> bool:
    """Whether an empty cell of the grids is known to be empty, once all that can be is revealed."""
    names = archive.namelist() if archive else []
    if archive and "content.xml" in names:
        return not _ODS_ERROR.search(archive.read("content.xml"))
    if "xl/workbook.xml" not in names:
        return False
    try:
        with warnings.catch_warnings(action="ignore"):
            _reveal(raw, grids)
    except (TypeError, ValueError, KeyError, IndexError):  # openpyxl is stricter about styles than exporters are
        if any(isinstance(cell, str) and "%" in cell for grid in grids.values() for row in grid for cell in row):
            raise  # a column in percent may hold fractions, which only their format shows
        return False
    return True


def _put(grid: list[list[Any]], cell: Any, value: Any) -> None:
    grid.extend([] for _ in range(cell.row - len(grid)))
    row = grid[cell.row - 1]
    row.extend([""] * (cell.column - len(row)))
    row[cell.column - 1] = value


def workbook_sheets(raw: bytes, path: Path, wanted: str | None) -> dict[str, Sheet]:
    from python_calamine import CalamineWorkbook

    with reading(path, "workbook", "Save it again, without a password, and without stray cells far from the table."):
        archive, book = _archive(raw, path), CalamineWorkbook.from_filelike(io.BytesIO(raw))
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
        transparent = _shows_errors(raw, archive, grids)

    def sheet_of(name: str, grid: list[list[Any]]) -> Sheet:
        head = list(enumerate(grid[: limits.HEADER_ROWS], 1))
        return Sheet(f"{path}, sheet {name!r}", head, lambda: enumerate(grid, 1), None, not transparent)

    return {name: sheet_of(name, grid) for name, grid in grids.items()}
