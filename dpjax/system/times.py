"""A log's time column as numbers, from numbers, date-times or durations."""

import contextlib
import re
import warnings
from typing import Any

import numpy as np

from dpjax.errors import InputError
from dpjax.system import columns

# Notations that pandas does not read, with the ones that it does.
_RESPELLINGS = (
    (re.compile(r"(:\d\d),(\d+)"), r"\1.\2"),  # a decimal comma
    (re.compile(r"^\d+:\d\d\.\d+$"), r"00:\g<0>"),  # minutes and seconds
    (re.compile(r"^\d+:\d\d$"), r"\g<0>:00"),
)


def _text(cell: Any) -> str:
    text = columns.tidy(cell.decode(errors="replace") if isinstance(cell, bytes) else cell)
    for pattern, replacement in _RESPELLINGS:
        text = pattern.sub(replacement, text)
    return text


def _readings(texts: list[str]) -> list[np.ndarray]:
    """As durations, and as date-times with the month or the day first. In seconds, and NaN where a cell is none."""
    import pandas as pd

    with warnings.catch_warnings(action="ignore"):
        parsed = [pd.to_timedelta(texts, errors="coerce")]
        if parsed[0].hasnans:
            for day_first in (False, True):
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
    readings = _readings([_text(cell) for cell in cells]) or [np.full(len(cells), np.nan)]
    # Only intervals matter, and the wrong order of day and month tears a log apart.
    best = min(readings, key=lambda times: (np.sum(np.isnan(times)), np.max(np.nan_to_num(times))))
    for row in np.flatnonzero(np.isnan(best)):
        raise InputError(
            f"{place}, row {row + 1 if rows is None else rows[row]}, column {name!r}: {_text(cells[row])[:60]!r} is no "
            "time like the others. Give numbers, date-times such as 2024-05-06 08:00:00, or durations such as 00:00:01."
        )
    return best
