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
_ROUNDING = 0.05  # of a column's deviation, by which a rounded statistic may be off


def _is_summary(word: str, beside_first: Any, row: int, numbers: Sequence[np.ndarray], above: int) -> bool:
    """`beside_first` is the first row's cell in the word's column. So many rows stand `above` all summaries."""
    if _TOTAL.fullmatch(word) or blank(beside_first) or readings(beside_first):
        return True
    statistics = next(each for pattern, each in _STATISTICS.items() if pattern.fullmatch(word))

    def is_statistic(column: np.ndarray) -> bool:
        allowed = _ROUNDING * np.std(column[:above])
        return any(abs(column[row] - statistic(column[:above])) <= allowed for statistic in statistics)

    return bool(numbers) and all(map(is_statistic, numbers))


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
        beside_first = first[1][index] if index < len(first[1]) else None
        if _is_summary(cell.strip(" :"), beside_first, row, numbers, labelled[0][0]):
            raise InputError(
                f"{place}, row {number}: {cell!r} looks like a summary and not a measurement. "
                "Delete the row, or relabel it."
            )
