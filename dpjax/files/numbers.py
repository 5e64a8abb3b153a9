"""Numbers as people type them. The decimal mark is decided once per table, and never guessed."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dpjax.errors import InputError
from dpjax.system.columns import bad_cell, tidy

_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}([ '’]\d{3})+([.,]\d*)?")
_FORMS = {
    mark: re.compile(
        rf"[+-]?([1-9]\d{{0,2}}(\{group}\d{{3}})+(\{mark}\d*)?|(\d+(\{mark}\d*)?|\{mark}\d+)([eE][+-]?\d+)?)"
    )
    for mark, group in ((".", ","), (",", "."))
}


def readings(cell: Any) -> dict[str, float]:
    """The cell's value under each decimal mark that it can be read with."""
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return dict.fromkeys(".,", float(cell)) if math.isfinite(cell) else {}
    if not isinstance(cell, str):
        return {}
    # Superscripts and the like would otherwise be folded into plain digits.
    if not cell.isascii() and any(c.isnumeric() and not c.isdecimal() for c in cell):
        return {}
    text = cell.strip() if cell.isascii() else tidy(cell).replace("−", "-")
    if _SPACED.fullmatch(text):
        text = re.sub("[ '’]", "", text)
    found = {}
    for mark, group in ((".", ","), (",", ".")):
        if _FORMS[mark].fullmatch(text) and abs(value := float(text.replace(group, "").replace(mark, "."))) < 1e150:
            found[mark] = value
    return found


def parse_columns(
    cells: Mapping[str, Sequence[Any]], rows: Sequence[int], place: str, decimal: str | None, semicolons: bool
) -> dict[str, np.ndarray]:
    """`rows` holds the row numbers for messages. `decimal` is the mark that the study states, if any."""
    read = {name: [readings(cell) for cell in column] for name, column in cells.items()}
    counts = dict.fromkeys(".,", 0)
    for index, row in enumerate(rows):
        for name, column in read.items():
            if not column[index]:
                raise bad_cell(place, row, name, cells[name][index])
            if len(column[index]) == 1:
                counts[next(iter(column[index]))] += 1
    mark = decimal or ("," if counts[","] > counts["."] else ".")

    for name, column in read.items():
        # Only a cell with both marks shows that this column groups its thousands.
        grouped = any(isinstance(cell, str) and "." in cell and "," in cell for cell in cells[name])
        for row, cell, values in zip(rows, cells[name], column, strict=True):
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
    return {name: np.array([values[mark] for values in column]) for name, column in read.items()}
