"""The inputs that a bench's lone rows leave in doubt. Each may show a peak, but neither its height nor its shape.

That peak may reach as far as the nearest ordinary rows: around the row, or along one input and across all others, as a
resonance does. Only one of these shapes is real, so the one that holds the most field is counted.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dpjax.support.arrays import Array, namespace
from dpjax.system.columns import spread

_PAST_THE_END = 3.0  # deviations of the bench, as far as which a peak at its last row may reach


def _shapes(row: np.ndarray, ordinary: np.ndarray, scale: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each as a row of `Doubts`."""
    low = np.max(ordinary, axis=0, where=ordinary <= row, initial=-np.inf)
    high = np.min(ordinary, axis=0, where=ordinary >= row, initial=np.inf)
    low = np.where(np.isinf(low), row - _PAST_THE_END * scale, low)
    high = np.where(np.isinf(high), row + _PAST_THE_END * scale, high)
    for axis in np.flatnonzero(high > low):
        yield (low + high) / 2, np.eye(len(row))[axis] * 2 / (high - low)[axis]
    if radius := KDTree(ordinary / scale).query(row / scale)[0]:
        yield row, 1 / (radius * scale)


class Doubts(NamedTuple):
    """Ellipsoids. Each array is [doubts, inputs]."""

    centres: np.ndarray
    shrink: np.ndarray  # 1 over the radius, and 0 along an input that has no say

    @classmethod
    def of(cls, bench: np.ndarray, lone_rows: np.ndarray, field: np.ndarray) -> "Doubts | None":
        """A row that an ordinary one repeats is a glitch, and leaves none."""
        ordinary, fullest = np.delete(bench, lone_rows, axis=0), []
        for row in bench[lone_rows] if len(ordinary) else ():
            if shapes := list(_shapes(row, ordinary, spread(bench))):
                fullest.append(shapes[cls._stacked(shapes).hold(field).sum(axis=1).argmax()])
        return cls._stacked(fullest) if fullest else None

    @classmethod
    def _stacked(cls, shapes: list[tuple[np.ndarray, np.ndarray]]) -> "Doubts":
        return cls(*map(np.array, zip(*shapes, strict=True)))

    def margins(self, points: Array) -> Array:
        """[doubts, points], for points [points, inputs]. They are negative inside."""
        xp = namespace(self, points)
        return xp.sum(((points - self.centres[:, None]) * self.shrink[:, None]) ** 2, axis=-1) - 1

    def hold(self, points: Array) -> Array:
        return self.margins(points) < 0
