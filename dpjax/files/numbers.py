"""Numbers as people type them. The decimal mark is decided once per table, and never guessed."""

import contextlib
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dpjax.errors import InputError
from dpjax.system.columns import BOOLEANS, bad_cell, tidy

_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}([ '’]\d{3})+([.,]\d*)?")
_FORMS = {
    mark: re.compile(
        rf"[+-]?([1-9]\d{{0,2}}(\{group}\d{{3}})+(\{mark}\d*)?|(\d+(\{mark}\d*)?|\{mark}\d+)([eEdDqQ][+-]?\d+)?)"
    )
    for mark, group in ((".", ","), (",", "."))
}
_EXPONENT = str.maketrans("dDqQ", "eeee")
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})")  # Fortran drops the letter before three digits
_PLAIN = {mark: re.compile(rf"[-+0-9eE\{mark}\n]*") for mark in ".,"}
_LONGEST = 400  # characters of a number
_SAMPLE = 2_000  # rows from which a long table's decimal mark is read


def readings(cell: Any) -> dict[str, float]:
    """The cell's value under each decimal mark that it can be read with."""
    if isinstance(cell, int | float):
        return dict.fromkeys(".,", float(cell)) if math.isfinite(cell) else {}
    if not isinstance(cell, str) or len(cell) > _LONGEST:
        return {}
    # Superscripts and the like would otherwise be folded into plain digits.
    if not cell.isascii() and any(c.isnumeric() and not c.isdecimal() for c in cell):
        return {}
    text = cell.strip() if cell.isascii() else tidy(cell).replace("−", "-")
    text = BOOLEANS.get(text.casefold(), text)
    if bare := _BARE_EXPONENT.fullmatch(text):
        text = "e".join(bare.groups())
    if _SPACED.fullmatch(text):
        text = re.sub("[ '’]", "", text)
    found = {}
    for mark, group in ((".", ","), (",", ".")):
        if (
            _FORMS[mark].fullmatch(text)
            and abs(value := float(text.translate(_EXPONENT).replace(group, "").replace(mark, "."))) < 1e150
        ):
            found[mark] = value
    return found


def parse_columns(
    cells: Mapping[str, Sequence[Any]], rows: Sequence[int], place: str, decimal: str | None, semicolons: bool
) -> dict[str, np.ndarray]:
    """`rows` holds the row numbers for messages. `decimal` is the mark that the study states, if any."""
    if len(rows) > _SAMPLE:
        with contextlib.suppress(ValueError, TypeError):  # then each cell is looked at, and the fault is named
            first = {name: column[:_SAMPLE] for name, column in cells.items()}
            mark = _parse_each(first, rows[:_SAMPLE], place, decimal, semicolons)[1]
            return {name: _plain(column, mark, decimal is None and semicolons) for name, column in cells.items()}
    return _parse_each(cells, rows, place, decimal, semicolons)[0]


def _plain(column: Sequence[Any], mark: str, doubtful: bool) -> np.ndarray:
    """A column of nothing but digits, signs and this mark, all at once. A `doubtful` mark must be in the sample."""
    text = "\n".join(column)
    unseen = doubtful and mark in text and not any(mark in cell for cell in column[:_SAMPLE])
    if unseen or not _PLAIN[mark].fullmatch(text):
        raise ValueError
    values = np.array(text.replace(mark, ".").split("\n"), float)
    if len(values) != len(column) or not np.all(np.abs(values) < 1e150):
        raise ValueError
    return values


def _parse_each(
    cells: Mapping[str, Sequence[Any]], rows: Sequence[int], place: str, decimal: str | None, semicolons: bool
) -> tuple[dict[str, np.ndarray], str]:
    read = {name: [tuple(readings(cell).items()) for cell in column] for name, column in cells.items()}
    counts = dict.fromkeys(".,", 0)
    for index, row in enumerate(rows):
        for name, column in read.items():
            if not column[index]:
                raise bad_cell(place, row, name, cells[name][index], cells[name])
            if len(column[index]) == 1:
                counts[column[index][0][0]] += 1
    mark = decimal or ("," if counts[","] > counts["."] else ".")

    for name, column in read.items():
        # Only a cell with both marks shows that this column groups its thousands.
        grouped = any(isinstance(cell, str) and "." in cell and "," in cell for cell in cells[name])
        for row, cell, values in zip(rows, cells[name], map(dict, column), strict=True):
            where = f"{place}, row {row}, column {name!r}: {cell!r}"
            if mark not in values:
                raise InputError(f"{where} does not use the table's decimal mark {mark!r}. Use one mark throughout.")
            if decimal is None and len(set(values.values())) > 1:
                as_decimal = mark in cell
                if not (counts[mark] or not semicolons if as_decimal else grouped):
                    raise InputError(
                        f"{where} could be {values['.']:g} or {values[',']:g}. "
                        'State the mark in the study file, as in { path = "table.csv", decimal = "," }.'
                    )
    return {name: np.array([dict(values)[mark] for values in column]) for name, column in read.items()}, mark
