"""The inputs that a bench's lone rows leave in doubt. Each may show a peak, but neither its height nor its shape.

That peak may reach as far as the nearest ordinary rows: around the row, or along one input and across all others, as a
resonance does. Where the row lies beyond all others along a fit's directions, it may also be a cliff across that end.
Only one of these shapes is real, so the one that holds the most field is counted.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dpjax.support.arrays import Array, namespace
from dpjax.system.columns import spread

_PAST_THE_END = 3.0  # deviations of the bench, as far as which a peak at its last row may reach

Shape = tuple[np.ndarray, np.ndarray, np.ndarray]  # a row of `Doubts`
LoneRows = Mapping[int, Sequence[np.ndarray]]  # each with the normals [inputs] of any ends at which it lies


def _between(row: np.ndarray, ordinary: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along each axis, the nearest ordinary values below and above the row's."""
    low = np.max(ordinary, axis=0, where=ordinary <= row, initial=-np.inf)
    high = np.min(ordinary, axis=0, where=ordinary >= row, initial=np.inf)
    return (
        np.where(np.isinf(low), row - _PAST_THE_END * scale, low),
        np.where(np.isinf(high), row + _PAST_THE_END * scale, high),
    )


def _shapes(row: np.ndarray, ordinary: np.ndarray, scale: np.ndarray, ends: Sequence[np.ndarray]) -> Iterator[Shape]:
    (low, high), none = _between(row, ordinary, scale), np.zeros(len(row))
    for axis in np.flatnonzero(high > low):
        yield (low + high) / 2, np.eye(len(row))[axis] * 2 / (high - low)[axis], none
    if radius := KDTree(ordinary / scale).query(row / scale)[0]:
        yield row, 1 / (radius * scale), none
    for normal in ends:
        low, high = _between(row @ normal, ordinary @ normal, np.std(ordinary @ normal))
        if high > low:
            yield normal * (low + high) / 2 / (normal @ normal), none, normal * 2 / (high - low)


class Doubts(NamedTuple):
    """Ellipsoids, and slanted slabs. Each array is [doubts, inputs]."""

    centres: np.ndarray
    shrink: np.ndarray  # 1 over the radius, and 0 along an input that has no say
    across: np.ndarray  # a slab's normal, over half of its thickness

    @classmethod
    def of(cls, bench: np.ndarray, lone_rows: LoneRows, field: np.ndarray) -> "Doubts | None":
        """A row that an ordinary one repeats is a glitch, and leaves none."""
        ordinary, fullest = np.delete(bench, np.array(list(lone_rows), int), axis=0), []
        if not len(ordinary):
            return None
        for row, ends in lone_rows.items():
            # A fit may also have taken earlier outputs as inputs. They follow the bench's own.
            own_ends = [normal[: bench.shape[1]] for normal in ends]
            if shapes := list(_shapes(bench[row], ordinary, spread(bench), own_ends)):
                fullest.append(shapes[cls._stacked(shapes).hold(field).sum(axis=1).argmax()])
        return cls._stacked(fullest) if fullest else None

    @property
    def axes(self) -> list[np.ndarray]:
        """For each, the inputs that have a say."""
        return [*map(np.flatnonzero, abs(self.shrink) + abs(self.across))]

    @classmethod
    def _stacked(cls, shapes: list[Shape]) -> "Doubts":
        return cls(*map(np.array, zip(*shapes, strict=True)))

    def margins(self, points: Array) -> Array:
        """[doubts, points], for points [points, inputs]. They are negative inside."""
        xp = namespace(self, points)
        apart = points - self.centres[:, None]
        return xp.sum((apart * self.shrink[:, None]) ** 2, axis=-1) + xp.sum(apart * self.across[:, None], -1) ** 2 - 1

    def hold(self, points: Array) -> Array:
        return self.margins(points) < 0
