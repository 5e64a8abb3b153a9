"""Reading the needed columns of a sheet, without ever dropping a measurement or letting a column slip."""

import collections
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dpjax import limits
from dpjax.errors import InputError
from dpjax.files import units
from dpjax.files.headers import MOST_UNDER, Header, blank, find_header, rows_under
from dpjax.files.numbers import parse_columns, readings
from dpjax.files.sheets import Row, Sheet
from dpjax.files.source import Reading, Request, Source
from dpjax.files.summaries import LAST_ROWS, check_last_rows
from dpjax.files.workbooks import Percent
from dpjax.system.columns import Headers, bad_cell, label_of, tidy, too_many_rows, without_unit

_OPTIONAL = re.compile(
    r"(comment|note|remark|kommentar|bemerkung|event|marker)\w*", re.IGNORECASE
)  # often left off a row
_FIRST_ROWS = 200  # from which the table's shape is judged
SURVEYED_ROWS = 200


def merit(names: Sequence[str], listed: Sequence[str] | None, head: list[Row]) -> tuple[int, ...]:
    """Of one way to split a text: whether it is perfect, how good it is, and whether it gives several columns."""
    if listed is not None:
        fitting = sum(len(cells) == len(listed) and any(map(readings, cells)) for _, cells in head[:_FIRST_ROWS])
        return 0, fitting, len(listed) > 1
    header = find_header(head, names)
    below = [cells for _, cells in head[header.position + 1 : header.position + 20 + MOST_UNDER]]
    numbers = sum(bool(readings(cell)) for cells in below for cell in cells[:_FIRST_ROWS])
    several = len(header.cells) > 1
    if not names:
        return 0, header.score * (numbers > 0), several
    return header.score == len(names) and several and numbers > 0, header.score, numbers > 0, several


def _stated_header(sheet: Sheet, listed: Sequence[str], found: Reading) -> Header:
    """The study's names stand for the file's own, if it has any."""
    first = next((index for index, (_, cells) in enumerate(sheet.head) if any(map(readings, cells))), 0)
    passed = [number for number, cells in sheet.head[:first] if not all(map(blank, cells))]
    if passed:
        found.note("text_passed", row=passed[-1])
    return Header(first - 1, list(listed), len(listed))


def _own_header(sheet: Sheet, names: Sequence[str]) -> Header:
    header = find_header(sheet.head, names)
    if not header.score and any(map(readings, header.cells)):
        raise InputError(
            f"{sheet.place}: there is no header row in its first {limits.HEADER_ROWS:,} rows. Add one, or name its "
            'columns in the study file, as in { path = "table.txt", columns = ["time", "x", "y"] }.'
        )
    return header


def _look(cells: Sequence[Any]) -> list[str]:
    return [
        "0" if readings(cell) else re.sub(r"\d", "1", re.sub(r"[^\d]", "a", str(cell).strip()[:1])) for cell in cells
    ]


def _check_above(sheet: Sheet, header: Header, first: list[Any], used: Sequence[int]) -> None:
    """A preamble may hold numbers, but not a row that looks like the data."""
    for number, cells in sheet.head[: max(header.position, 0)]:
        alike = all(a == b or "" in (a, b) for a, b in zip(_look(cells), _look(first), strict=False))
        # A label stands before the numbers of a setting, even where the runs leave that column empty.
        alike &= (_look(cells[:1]), _look(first[:1])) != (["a"], [""])
        if alike and all(index < len(cells) and readings(cells[index]) for index in used):
            raise InputError(
                f"{sheet.place}, row {number}: there are numbers above the header. Move them below it, or delete them."
            )


def _slipped(sheet: Sheet, number: int, cells: int, headers: int) -> str:
    return (
        f"{sheet.place}, row {number}: it has {cells} cells under {headers} headers, so its columns may have slipped. "
        "Give each row one cell per header, and quote any cell or name that holds the separator."
    )


def _data_rows(sheet: Sheet, header: Header, after: int, used: Sequence[int], found: Reading) -> Iterator[Row]:
    """The rows below row `after`, each checked against the header."""
    cells_named, last_used = header.cells, max(used)
    named = max(index for index, cell in enumerate(cells_named) if not blank(cell)) + 1
    sample = [cells for number, cells in sheet.head if number > after][:_FIRST_ROWS]
    numeric = max((i + 1 for cells in sample for i, cell in enumerate(cells[:named]) if readings(cell)), default=0)
    needed = (
        max(index for index, cell in enumerate(cells_named[:named]) if not index or not _OPTIONAL.fullmatch(tidy(cell)))
        + 1
    )
    widest, first, empty, last = 0, None, None, 0
    for row in sheet.rows():
        number, cells = row
        if number <= after:
            continue
        if all(map(blank, cells)):
            empty = empty or number
            continue
        if sheet.delimiter is not None:
            # Between spaces a missing cell leaves no trace, so no row may be short.
            short = len(cells) < needed if sheet.delimiter == " " else last_used < len(cells) < numeric
            if short or (len(cells) > len(cells_named) and not all(map(blank, cells[len(cells_named) :]))):
                raise InputError(_slipped(sheet, number, len(cells), len(cells_named)))
            if sheet.delimiter and any("\n" in c and c.count(sheet.delimiter) >= max(named - 1, 2) for c in cells):
                raise InputError(
                    f"{sheet.place}, row {number}: a quoted cell seems to swallow the rows below it. "
                    "Close its quotation mark."
                )
        widest, first, last = max(widest, len(cells)), first or row, number
        yield row
    if first is None:
        return
    if sheet.delimiter and widest < needed:
        found.objections.append(_slipped(sheet, first[0], widest, len(cells_named)))
    if empty and sheet.hides_errors:
        found.objections.append(
            f"{sheet.place}, row {empty}: the row is empty or holds only errors, which this kind of workbook does not "
            "tell apart. Delete it if it is empty, or save the workbook as xlsx."
        )
    elif empty and named == 1 and empty < last:
        found.note("empty_rows")


def _units(sheet: Sheet, header: Header, under: list[Row], used: dict[str, int]) -> dict[str, str]:
    """From the header, the rows under it, or LabVIEW's row of labels above it."""
    labelled = [cells for _, cells in sheet.head[: max(header.position, 0)] if cells[:1] == ["Y_Unit_Label"]]
    rows, found = [cells for _, cells in under] + labelled, {}
    for name, index in used.items():
        bare = tidy(header.cells[index]) == tidy(name) and units.signal_name(name) == name
        own = "" if bare else units.in_header(header.cells[index])
        spelled = [own, *(str(cells[index]) for cells in rows if index < len(cells))]
        if unit := next(filter(units.canonical, spelled), None):
            found[name] = unit.strip("[]()")
    return found


def _check_meaning(found: Reading, name: str, title: str, cells: Sequence[Any]) -> None:
    values = found.columns[name]
    if any(isinstance(cell, Percent) for cell in cells):
        if units.canonical(found.units.get(name, "")) == "%":
            found.objections.append(
                f"{found.place}: column {name!r} is formatted as percent, so a cell that shows {100 * values[0]:g}% "
                f"holds {values[0]:g}. Its header says percent. Store plain numbers in that unit."
            )
        found.note("percent", column=name, shown=100 * values[0], value=values[0])
        found.units[name] = units.FRACTION
    if len(name) == 1 and without_unit(title) != name:
        if without_unit(title) == "t" and len(values) > 2 and np.all(np.diff(values) > 0):
            found.objections.append(
                f"{found.place}: there is no column {name!r}, and the column {title!r} rises like a time. "
                f'Add the column, or map this one to it, as in columns = {{ t = "{name}" }}.'
            )
        found.note("letter_case", signal=name, column=title)


def read_sheet(sheet: Sheet, source: Source, request: Request) -> Reading:
    found, names = Reading(sheet.place, is_certain=sheet.is_certain), request.names
    if all(blank(cell) for _, cells in sheet.head for cell in cells):
        raise InputError(f"{sheet.place}: the table is empty. Add a header row and the measurements.")
    header = _own_header(sheet, names) if source.listed is None else _stated_header(sheet, source.listed, found)
    after = sheet.head[header.position][0] if header.position >= 0 else 0
    headers = Headers(header.cells, request.signals)
    names = [*names, *filter(headers.matches, request.optional)]
    used = {name: headers.locate(name, f"{sheet.place}, row {max(after, 1)}") for name in names}
    numbers = {name: index for name, index in used.items() if name not in request.labels}
    under = (
        rows_under(sheet.head, header, list((numbers or used).values())) if numbers and source.listed is None else []
    )
    if under and (after := under[-1][0]) == under[0][0]:
        found.note("units_row", row=after)
    elif under:
        found.note("settings_rows", first=under[0][0], last=after)
    found.units = _units(sheet, header, under, numbers)

    rows: list[int] = []
    cells: dict[str, list[Any]] = {name: [] for name in used}
    first: Row = (0, [])
    last: collections.deque[Row] = collections.deque(maxlen=LAST_ROWS)
    for number, row in _data_rows(sheet, header, after, list(used.values()), found):
        if rows:
            last.append((number, row))
        else:
            first = number, row
            _check_above(sheet, header, row, list(used.values()))
        if len(rows) == request.most_rows:
            raise too_many_rows(sheet.place, request.most_rows)
        rows.append(number)
        for name, index in used.items():
            cells[name].append(row[index] if index < len(row) else None)
    if not rows:
        raise InputError(f"{sheet.place}: the table has a header but no rows. Add the measurements.")
    found.rows = rows
    if request.time in numbers and not readings(cells[request.time][0]):  # it stays as it is, to be read as times
        del numbers[request.time]
    try:
        found.columns = parse_columns(
            {name: cells[name] for name in numbers}, rows, sheet.place, source.decimal, sheet.delimiter == ";"
        )
    finally:  # a summary is the cause of a cell that cannot be read, too
        check_last_rows(first, last, len(rows), list(found.columns.values()), sheet.place)
    for name, index in numbers.items():
        _check_meaning(found, name, tidy(header.cells[index]), cells[name])
    for name in set(used) - set(numbers):
        for number, cell in zip(rows, cells[name], strict=True):
            if blank(cell) or not label_of(cell) or str(cell).startswith(("#", "=")) and not str(cell)[1:2].isdigit():
                raise bad_cell(sheet.place, number, name, cell)
        found.columns[name] = np.array(cells[name], object)
    return found


def survey_sheet(sheet: Sheet) -> dict[str, list[Any]]:
    """The first cells of each named column, with numbers as numbers, for a table whose signals are not known yet."""
    header = find_header(sheet.head, ())
    if not header.score:
        return {}
    skipped = len(rows_under(sheet.head, header, range(len(header.cells))))
    rows = [cells for _, cells in sheet.head[header.position + 1 :] if not all(map(blank, cells))][skipped:][
        :SURVEYED_ROWS
    ]
    return {
        tidy(name): [next(iter(readings(cells[index]).values()), cells[index]) for cells in rows if index < len(cells)]
        for index, name in enumerate(header.cells)
        if not blank(name)
    }
