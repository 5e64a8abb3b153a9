"""Telling a closing row of totals or means from a measurement whose level happens to have such a name."""

import re
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from dpjax.errors import InputError
from dpjax.files.headers import blank
from dpjax.files.numbers import readings
from dpjax.files.sheets import Row

LAST_ROWS = 5  # among which a summary is looked for
_TOTAL = re.compile(r"(grand |sub)?total|sum|summe|gesamt", re.IGNORECASE)
_STATISTICS: dict[re.Pattern[str], list[Callable[[np.ndarray], Any]]] = {
    re.compile(r"mean|average|avg|mittelwert", re.IGNORECASE): [np.mean],
    re.compile(r"median", re.IGNORECASE): [np.median],
    re.compile(r"std(ev)?", re.IGNORECASE): [np.std, lambda above: np.std(above, ddof=int(len(above) > 1))],
}
_ROUNDING = 0.05  # of a column's deviation, by which a statistic may be off beside its last digit


def _shows(value: float, statistics: Sequence[Callable[[np.ndarray], Any]], data: np.ndarray) -> bool:
    decimals = len(np.format_float_positional(value).partition(".")[2])
    allowed = max(_ROUNDING * np.std(data), 0.51 * 10.0**-decimals if decimals else 1e-9)
    return any(abs(value - statistic(data)) <= allowed for statistic in statistics)


def _is_summary(word: str, first_rows_cell: Any, row: int, numbers: Sequence[np.ndarray]) -> bool:
    """The cell is from the word's column."""
    if _TOTAL.fullmatch(word) or blank(first_rows_cell) or readings(first_rows_cell):
        return True
    statistics = next(each for pattern, each in _STATISTICS.items() if pattern.fullmatch(word))
    # Other summaries, such as a maximum, may stand between the data and this row.
    return bool(numbers) and any(
        all(_shows(column[row].item(), statistics, column[:data_rows]) for column in numbers)
        for data_rows in range(max(row - LAST_ROWS, 2), row + 1)
    )


def check_last_rows(first: Row, last: Collection[Row], count: int, numbers: Sequence[np.ndarray], place: str) -> None:
    """`last` are the last of so many rows, and `numbers` the needed columns, if they can be read.

    A word such as "std" is a level if its column holds other text, and its row is not that statistic of those above.
    """
    labelled = [
        (count - len(last) + offset, number, index, cell)
        for offset, (number, cells) in enumerate(last)
        for index, cell in enumerate(cells)
        if isinstance(cell, str)
        and cell not in first[1]
        and any(pattern.fullmatch(cell.strip(" :")) for pattern in (_TOTAL, *_STATISTICS))
    ]
    for row, number, index, cell in labelled:
        first_rows_cell = first[1][index] if index < len(first[1]) else None
        if _is_summary(cell.strip(" :"), first_rows_cell, row, numbers):
            raise InputError(
                f"{place}, row {number}: {cell!r} looks like a summary and not a measurement. "
                "Delete the row, or relabel it."
            )
