"""Finding the header and the data rows in a sheet, without ever dropping a measurement."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from dpjax.errors import InputError
from dpjax.files.numbers import parse_columns, readings
from dpjax.files.sheets import HEADER_ROWS, Row, Sheet
from dpjax.system.columns import bad_cell, locate, matches, tidy

_SYMBOL = (
    r"(?:[numµμcdhkMG]?(?:m|g|s|A|K|mol|Hz|N|Nm|Pa|bar|J|W|Wh|Ah|V|Ω|Ohm|F|H|T|l|L|t|rad)|"
    r"°\s?[CF]?|deg[CF]?|C|%|‰|ppm|ppb|rpm|U|min|h|d|psi|atm|dB|ft|in|lb|mph|hp|MWH|1|-|–|a\.u\.|units?)\^?-?\d?"
)
_UNIT = re.compile(rf"\[.*\]|\(.*\)|{_SYMBOL}(?:\s?[/·*]\s?{_SYMBOL})*")
_NO_READING = re.compile(r"\b(n[/.]?a|nan|null|none)\b|err|fail|fehl|over|miss|inval|[#<>]", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand |sub)?total|sum|summe|gesamt|mean|average|avg|mittelwert|median|std(ev)?", re.IGNORECASE)


def _blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def header_score(names: Sequence[str], cells: list[Any]) -> int:
    """How many of the names the row holds. With no names, how many cells of text, if it holds no number."""
    if names:
        cells = [cell for cell in cells if isinstance(cell, str) and cell]
        return sum(bool(matches(name, cells)) for name in names) if len(cells) < 5000 else 0
    return 0 if any(map(readings, cells)) else sum(not _blank(cell) for cell in cells)


def find_header(sheet: Sheet, names: Sequence[str]) -> tuple[int, int]:
    """The index of the first row that scores best as a header, and its score."""
    scores = [header_score(names, cells) for _, cells in sheet.rows[:HEADER_ROWS]]
    if not any(scores):
        scores = [min(header_score((), cells), 1) for _, cells in sheet.rows[:HEADER_ROWS]]
        return (scores.index(1) if 1 in scores else 0), 0
    return scores.index(max(scores)), max(scores)


def _is_units(cells: list[Any]) -> bool:
    """At least one cell is plainly a unit, and none is a number or a word for a failed reading."""
    # A row of ones is data, and a row of dashes may be a run that gave no reading.
    texts = [text for cell in cells if not _blank(cell) and (text := tidy(cell)) not in ("1", "-", "–")]
    if any(readings(text.strip("()")) or _NO_READING.search(text) for text in texts):
        return False
    return any(_UNIT.fullmatch(text) for text in texts)


def _check_shape(sheet: Sheet, header: list[Any], rows: list[Row], used: Sequence[int]) -> None:
    named = max(index for index, cell in enumerate(header) if not _blank(cell)) + 1
    numeric_until = max(
        (i + 1 for _, cells in rows[:200] for i, cell in enumerate(cells[:named]) if readings(cell)), default=0
    )
    for position, (number, cells) in enumerate(rows):
        where = f"{sheet.place}, row {number}"
        if sheet.delimiter is not None:
            if not all(map(_blank, cells[len(header) :])) or max(used) < len(cells) < numeric_until:
                raise InputError(
                    f"{where}: it has {len(cells)} cells under {len(header)} headers, so its columns may have slipped. "
                    "Give each row one cell per header, and quote any cell that holds the separator."
                )
            if sheet.delimiter and any("\n" in c and c.count(sheet.delimiter) >= max(named - 1, 2) for c in cells):
                raise InputError(
                    f"{where}: a quoted cell seems to swallow the rows below it. Close its quotation mark."
                )
        label = next((c for c in cells if isinstance(c, str) and _SUMMARY.fullmatch(c.strip(" :"))), None)
        if label and position >= max(len(rows) - 5, 1) and label not in rows[0][1]:
            raise InputError(
                f"{where}: {label!r} looks like a summary and not a measurement. Delete the row, or relabel it."
            )


def read_sheet(
    sheet: Sheet, names: Sequence[str], signals: Sequence[str], decimal: str | None, notes: list[str]
) -> dict[str, np.ndarray]:
    """The named columns. Whatever was passed over and might matter is added to `notes`."""
    if all(_blank(cell) for _, cells in sheet.rows for cell in cells):
        raise InputError(f"{sheet.place}: the table is empty. Add a header row and the measurements.")
    start, _ = find_header(sheet, names)
    number, header = sheet.rows[start]
    used = {name: locate(name, header, f"{sheet.place}, row {number}", signals) for name in names}
    for above, cells in sheet.rows[:start]:
        if all(index < len(cells) and readings(cells[index]) for index in used.values()):
            raise InputError(
                f"{sheet.place}, row {above}: there are numbers above the header. Move them below it, or delete them."
            )
    rows = [(n, cells) for n, cells in sheet.rows[start + 1 :] if not all(map(_blank, cells))]

    def pick(cells: list[Any]) -> list[Any]:
        return [cells[index] if index < len(cells) else None for index in used.values()]

    shown = sheet.place.replace("\\", "/").rpartition("/")[2]
    if rows and _is_units(pick(rows[0][1])):
        notes.append(f"{shown}: row {rows.pop(0)[0]} was read as units. They are not converted.")
    elif rows and not any(map(readings, pick(rows[0][1]))):
        first = bad_cell(sheet.place, rows[0][0], names[0], pick(rows[0][1])[0])
        raise InputError(f"{first} If this row holds units, put them in brackets, as in [kg] or [-].")
    if not rows:
        raise InputError(f"{sheet.place}: the table has a header but no rows. Add the measurements.")
    if sum(not _blank(cell) for cell in header) == 1 and rows[-1][0] - rows[0][0] >= len(rows):
        notes.append(f"{shown}: empty rows in its only column were passed over. Check that no reading is missing.")
    _check_shape(sheet, header, rows, list(used.values()))
    cells_by_name = dict(zip(used, zip(*(pick(cells) for _, cells in rows), strict=True), strict=True))
    return parse_columns(cells_by_name, [n for n, _ in rows], sheet.place, decimal, sheet.delimiter == ";")


def numeric_headers(sheet: Sheet) -> list[str]:
    """The headers of the columns that hold numbers, for a table whose signals are not known yet."""
    if not sheet.rows:
        return []
    start, _ = find_header(sheet, ())
    rows = [cells for _, cells in sheet.rows[start + 1 : start + 30] if not all(map(_blank, cells))]
    return [
        tidy(name)
        for index, name in enumerate(sheet.rows[start][1])
        if not _blank(name)
        and 2 * sum(index < len(cells) and bool(readings(cells[index])) for cells in rows) >= max(len(rows), 1)
    ]
