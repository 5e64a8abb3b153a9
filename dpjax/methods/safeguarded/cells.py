"""Cells of neighbouring bench rows, which the worst case must weight together.

Left free, each row's weight can follow that row's noise, or hop across the failure limit to its
neighbour, at almost no cost in MMD. No real input distribution does either, and more rows only offer
more such moves: the radius shrinks as 1/√rows, but the failing rows grow as the rows do. So the worst case would stay
near the root of the rate. With a fixed number of cells, it falls with the sampling noise instead.
"""

import heapq
from collections.abc import Callable

import numpy as np

from dpjax.diagnostics.features import Standardiser, evenly, nearest_rows, on_one_scale

CELLS = 100  # the size at which the programs are quick, and the worst case no larger than the sampling noise
# The trend counts for this much more than all inputs together, so that a cell's rows behave alike.
_TREND_WEIGHT = 2.0
_DIGITS = 6  # kept of a coordinate, and 3 more of a variance, so that rounding decides no tie
_POINTS = 2_000  # particles that are counted for a crowd, which bounds the cost
_CROWDING_CHANCE = 0.3  # per bench, at most. A false alarm costs only tightness, and a missed crowd validity


def _halves(points: np.ndarray, mass: np.ndarray) -> np.ndarray | None:
    """A mask that splits the mass evenly along the widest coordinate. None if all points coincide."""
    centred = points - np.average(points, axis=0, weights=mass)
    widths = np.where(np.ptp(points, axis=0) > 0, np.round(mass @ centred**2 / mass.sum(), _DIGITS + 3), -1.0)
    levels, level_of = np.unique(points[:, np.argmax(widths)], return_inverse=True)
    if len(levels) == 1:
        return None
    below = np.cumsum(np.bincount(level_of, mass))
    return level_of <= np.argmin(np.abs(2 * below[:-1] - below[-1]))


def find_cells(bench: np.ndarray, trend: Callable[[], np.ndarray], reaching: np.ndarray) -> np.ndarray:
    """The cell of each row of `bench`. Up to `CELLS` rows, each is its own.

    `trend` gives the fit's prediction for each row, a function of its inputs alone. The
    heaviest cell is split first, and half of all mass is that of the `reaching` particles, on their
    nearest rows. So where the field is concentrated, cells shrink to single rows.
    """
    if len(bench) <= CELLS:
        return np.arange(len(bench))
    distinct, first, point_of = np.unique(bench + 0.0, axis=0, return_index=True, return_inverse=True)
    standardise = Standardiser.of(distinct)
    inputs = standardise(distinct)
    nearest = nearest_rows(inputs, standardise(reaching))
    # Whole masses and rounded coordinates give a regular design the same cells in any units.
    mass = len(reaching) + len(inputs) * np.bincount(nearest, minlength=len(inputs))
    predicted = trend()[first]
    behaviour = _TREND_WEIGHT * np.sqrt(inputs.shape[1]) * Standardiser.of(predicted)(predicted)
    points = np.round(np.hstack([inputs, behaviour]), _DIGITS)

    cells, count = np.zeros(len(points), int), 1
    waiting = [(-mass.sum(), 0)]
    while waiting and count < CELLS:
        cell = heapq.heappop(waiting)[1]
        rows = np.flatnonzero(cells == cell)
        if (lower := _halves(points[rows], mass[rows])) is not None:
            cells[rows[~lower]] = count
            heapq.heappush(waiting, (-mass[rows[lower]].sum(), cell))
            heapq.heappush(waiting, (-mass[rows[~lower]].sum(), count))
            count += 1
    return cells[point_of.ravel()]


def crowds(bench: np.ndarray, points: np.ndarray, *, field_rows: int) -> bool:
    """Whether more of the field is nearest to some bench row than a sample of the bench's own distribution would be.

    Each of that sample's rows would be the last before the next bench row with a fixed chance, so the counts
    are geometric.
    """
    rows, scaled = on_one_scale(bench, evenly(points, _POINTS))
    distinct, repeats = np.unique(rows, axis=0, return_counts=True)
    samples = min(field_rows, _POINTS)
    shares = np.bincount(nearest_rows(distinct, scaled), minlength=len(distinct)) / len(scaled) / repeats
    return bool(samples * shares.max() > np.log(len(distinct) / _CROWDING_CHANCE) / np.log1p(len(bench) / samples))
