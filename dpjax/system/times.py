"""A log's time column as numbers, from numbers, date-times or durations."""

import contextlib
import re
import warnings
from typing import Any

import numpy as np

from dpjax.errors import InputError
from dpjax.system import columns

_DECIMAL_COMMA = re.compile(r"(?<=\d),(?=\d)")
_TWO_PARTS = re.compile(r"\d+:\d\d(\.\d+)?")  # of a clock


def _text(cell: Any) -> str:
    return columns.tidy(cell.decode(errors="replace") if isinstance(cell, bytes) else cell)


def _respelt(texts: list[str]) -> list[str]:
    """As pandas reads them. A clock of two parts shows hours and minutes, unless one of its times has a fraction."""
    texts = [_DECIMAL_COMMA.sub(".", text) for text in texts]
    form = "00:{}" if any(_TWO_PARTS.fullmatch(text) and "." in text for text in texts) else "{}:00"
    return [form.format(text) if _TWO_PARTS.fullmatch(text) else text for text in texts]


def _day_may_be_first(text: str) -> tuple[bool, ...]:
    """Never after the year, and always between dots."""
    if re.match(r"\d{4}", text):
        return (False,)
    return (True,) if re.match(r"\d\d?\.\d\d?\.", text) else (False, True)


def _readings(texts: list[str]) -> list[np.ndarray]:
    """As durations, and as date-times with the month or the day first. In seconds, and NaN where a cell is none."""
    import pandas as pd

    with warnings.catch_warnings(action="ignore"):
        parsed = [pd.to_timedelta(texts, errors="coerce")]
        if parsed[0].hasnans:
            for day_first in _day_may_be_first(texts[0]):
                parsed.append(pd.to_datetime(texts, errors="coerce", format="mixed", dayfirst=day_first, utc=True))
    return [np.asarray((times - times.min()).total_seconds()) for times in parsed if not times.isna().all()]


def seconds(values: Any, name: str, place: str, rows: Any = None) -> Any:
    """Numbers stay as they are. Anything else counts from the earliest time. `rows` are the rows' numbers."""
    cells = np.ravel(np.asarray(values))
    if cells.dtype.kind not in "OSUmM" or not len(cells):
        return values
    with contextlib.suppress(ValueError):
        float(_text(cells[0]))
        return values
    readings = _readings(_respelt([_text(cell) for cell in cells])) or [np.full(len(cells), np.nan)]
    # Only intervals matter, and the wrong order of day and month tears a log apart.
    best = min(readings, key=lambda times: (np.sum(np.isnan(times)), np.max(np.nan_to_num(times))))
    for row in np.flatnonzero(np.isnan(best)):
        raise InputError(
            f"{place}, row {row + 1 if rows is None else rows[row]}, column {name!r}: {_text(cells[row])[:60]!r} is no "
            "time like the others. Give numbers, date-times such as 2024-05-06 08:00:00, or durations such as 00:00:01."
        )
    return best
