"""A fixed, data-scaled view of a table, shared by the safeguards. Tuning never touches it."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from dpjax.system.columns import spread

TOUCHING = 1e-3  # standard deviations within which a point counts as on a bench row
FAR = 1e6  # standard deviations, at which distances are cut so that their squares stay exact enough
MOST_LEVELS, ROWS_PER_LEVEL = 10, 5  # a signal with so few values, each so often, is stepped
_BINS = 20  # along one input, in which a crowd is sought
_ALIKE = 0.25  # of the most crowded axis. One with less has no part in that crowd
_NUDGE = 1e-9
_JITTER = 1e-7  # on eigenvalues of a kernel matrix, far above their rounding


class Standardiser(NamedTuple):
    origin: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray) -> "Standardiser":
        return cls(points[0] + np.mean(points - points[0], axis=0), spread(points))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return (points - self.origin) / self.scale


def farthest_first(points: np.ndarray, count: int) -> np.ndarray:
    """The indices of so many standardised points, each the furthest from those before it."""
    by_axis, apart, chosen = points.T.copy(), np.full(len(points), np.inf), []
    for _ in range(min(count, len(points))):
        # On a regular design many are equally far, and rounding must not choose among them.
        chosen.append(np.argmax(apart >= apart.max() * (1 - _NUDGE)))
        apart = np.minimum(apart, np.sum((by_axis - by_axis[:, chosen[-1:]]) ** 2, axis=0))
        apart[chosen[-1]] = -np.inf
    return np.array(chosen)


def evenly(points: np.ndarray, most: int) -> np.ndarray:
    """At most this many rows, spread through the table."""
    return points[np.unique(np.linspace(0, len(points) - 1, min(most, len(points))).astype(int))]


def on_one_scale(bench: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both tables standardised alike, with no more say for the points than for the bench."""
    standardise = Standardiser.of(np.concatenate([bench, evenly(points, len(bench))]))
    return standardise(bench), standardise(points)


def extent(values: np.ndarray) -> tuple[float, float]:
    return float(values.min()), float(values.max())


def nearest_level(ordered: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Per value, the index of its gap among the sorted levels, and its distance from the nearer side."""
    slot, padded = np.searchsorted(ordered, values), np.concatenate([[-np.inf], ordered, [np.inf]])
    return slot, np.minimum(values - padded[slot], padded[slot + 1] - values)


def nudge(dimensions: int) -> np.ndarray:
    """On a regular design points lie midway between rows. This shift settles that, and not rounding."""
    return _NUDGE / np.sqrt(np.arange(2, dimensions + 2))


def nearest_rows(rows: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The index of the row nearest to each point. Both are standardised."""
    return KDTree(rows).query(np.clip(points, -FAR, FAR) + nudge(rows.shape[1]))[1]


def views(dimensions: int) -> list[slice]:
    """Each column alone, then all together. Among many dimensions, distances hide what happens in one."""
    return [slice(index, index + 1) for index in range(dimensions)] + [slice(None)] * (dimensions > 1)


def _crowding(values: np.ndarray, edges: np.ndarray) -> float:
    """The most by which the share of the values in two neighbouring bins exceeds that in the bins beside them."""
    return float(np.convolve(np.histogram(values, edges)[0] / len(values), [-0.5, -0.5, 1, 1, -0.5, -0.5]).max())


def views_of_crowds(bench: np.ndarray, field: np.ndarray) -> list[list[int]]:
    """The axes of each of the `views`, and the two or three along which the field is most crowded, unlike the bench."""
    axes, excess = list(range(bench.shape[1])), []
    for own, reaching in zip(bench.T, field.T, strict=True):
        edges = np.linspace(own.min(), own.max(), _BINS + 1)
        excess.append(round(_crowding(reaching, edges) - _crowding(own, edges), 9))
    order = np.argsort(excess, kind="stable")[::-1]
    alike = np.count_nonzero(np.array(excess) > _ALIKE * max(excess))
    crowded = [sorted(order[:count].tolist()) for count in (2, 3) if count <= alike and count < len(axes)]
    every = [axes[view] for view in views(len(axes))]
    return [*every[: len(axes)], *crowded, *every[len(axes) :]]


class SmoothFeatures:
    """Nyström features of the RBF kernel with this lengthscale, on the given landmarks."""

    def __init__(self, landmarks: np.ndarray, lengthscale: float | np.ndarray) -> None:
        self.landmarks, self.lengthscale = landmarks / lengthscale, lengthscale
        values, vectors = np.linalg.eigh(self._kernel(landmarks))
        # A jitter and not a cut-off, so that rounding in the data cannot switch a feature on or off.
        self.projection = vectors / np.sqrt(np.maximum(values, 0.0) + _JITTER)

    def _kernel(self, points: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * cdist(points / self.lengthscale, self.landmarks, "sqeuclidean"))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self._kernel(points) @ self.projection
