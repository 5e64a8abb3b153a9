"""Values that are probably no measurements: fill and overload codes, and benches in another unit."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dpjax.support.sentences import Note
from dpjax.system import columns
from dpjax.system.rows import is_among

# What loggers and instruments write for "no reading": rows of nines, the ends of integer types, and
# the fill values of LAS, Campbell and SCPI.
_NINES = re.compile(r"-99(\.9+)?|-?9{3,}(\.9+)?")
_CODES = (-999.25, -6999, -7999, 6999, 7999, -8888, 32767, -32767, -32768, 65535, 2**31 - 1, -(2**31), 2**32 - 1)
_HUGE = 1e19  # and beyond: overloads such as 9.9E+37, netCDF's fill value, the largest float
_APART = 0.5  # of the span of a column's other values, by which a code stands outside them
_APART_IN_SIGN = 0.05  # the same, where it alone has its sign
_HUGE_APART = 1e3

_NEAREST_RUNS = 20  # of the simulation, which stand for "such inputs"
_RUNS = 5_000
_FAR, _WILD = 3.0, 30.0  # the simulation's deviations, by which most rows, or any row, must lie outside those runs


def _looks_coded(value: float) -> bool:
    digits = f"{value:.7g}" if abs(value) < 1e6 else f"{value:.15g}"
    return abs(value) >= _HUGE or value in _CODES or bool(_NINES.fullmatch(digits))


def first_code(values: np.ndarray, known: Sequence[float]) -> tuple[int, float] | None:
    """The row and value of the first code in a signal [rows, d], apart from the known ones.

    A code stands outside the signal's other values, so that 9999 among speeds up to 12,000 is none.
    """
    if values.dtype.kind != "f":
        return None
    usable = ~is_among(values, known)
    levels = np.unique(values[usable])
    low, high = 0, len(levels)
    while low < high and _looks_coded(levels[low]):
        low += 1
    while low < high and _looks_coded(levels[high - 1]):
        high -= 1
    others, codes = levels[low:high], []
    if not len(others):  # a quantity such as a count of atoms is huge throughout, and a constant may be anything
        coded = len(levels) == 1 and not 0 < levels[0] < _HUGE
        return (int(np.argmax(usable.any(axis=1))), float(levels[0])) if coded else None
    span = np.ptp(others)
    for code in (*levels[:low], *levels[high:]):
        apart = max(others[0] - code, code - others[-1])
        least = _APART_IN_SIGN if code < 0 <= others[0] else _APART
        if apart > (_HUGE_APART * np.max(np.abs(others)) if abs(code) >= _HUGE else least * span):
            codes.append(code)
    places = np.argwhere(np.isin(values, codes))
    return (int(places[0, 0]), float(values[tuple(places[0])])) if len(places) else None


def code_remedy(value: float, form: str, code: str = "code", **place: Any) -> Note:
    """`form` shows where the key goes, with {} for it."""
    real, failed = (form.format(f"{key} = [{value:.15g}]") for key in ("real_values", "failed_values"))
    return Note(code, value=value, real=real, failed=failed, **place)


def mismatches(
    component: str, bench: tuple[np.ndarray, np.ndarray], runs: tuple[np.ndarray, np.ndarray], labels: Sequence[str]
) -> Iterator[str]:
    """Warnings of bench outputs far from all that the simulation gives there. Each pair is inputs and outputs."""
    from scipy.spatial import KDTree

    inputs, outputs = (each[:: -(-len(each) // _RUNS)] for each in runs)
    low, high = inputs.min(axis=0), inputs.max(axis=0)
    rows = np.flatnonzero(np.all((bench[0] >= low) & (bench[0] <= high), axis=1))
    if not len(rows):
        return
    scale = columns.spread(inputs)
    nearest = KDTree(inputs / scale).query(bench[0][rows] / scale, range(1, min(_NEAREST_RUNS, len(inputs)) + 1))[1]
    for label, measured, simulated in zip(labels, bench[1][rows].T, outputs.T, strict=True):
        if not np.ptp(simulated):
            continue
        near = simulated[nearest]
        apart = np.maximum(near.min(axis=1) - measured, measured - near.max(axis=1)) / np.std(simulated)
        if np.median(apart) > _FAR:
            typical = {"measured": np.median(measured), "simulated": np.median(near)}
            yield Note("other_unit", component=component, signal=label, **typical)
        elif len(wild := rows[apart > _WILD] + 1):
            yield Note("wild_rows", component=component, signal=label, rows=wild)
