"""A regression that can also draw outputs, in the coordinates that it is given.

Kernel ridge regression gives the trend. Each prediction then gets the leave-one-out residual of
a nearby bench row, so that both noise and the regression's own error reach the next component.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from dpjax.evidence.features import FAR, SmoothFeatures, Standardiser, evenly
from dpjax.support.randomness import seeded

_LANDMARKS = 300  # more cost their cube, and change the particles little
_LENGTHSCALES = (0.12, 0.25, 0.5, 1.0, 2.0, 4.0)  # standard deviations, times √dimensions
_RIDGES = np.logspace(-6, 2, 9)  # from exact data to pure noise
_BLOCK = 5_000  # rows predicted at once, which bounds the memory
_INTERCEPT = 10.0  # as a feature, large enough for the ridge to spare it
_NUDGE = 0.5  # standard deviations, by which an input is moved to see how much it matters
_TINY = 1e-9  # keeps a division defined
_EXACT = 1e-6  # of an output's spread: a smaller error is rounding
MOST_LEVELS, ROWS_PER_LEVEL = 10, 5  # an output with so few values, each so often, is stepped
# An output saturates where this share of its rows, and at least this many, lie within this share of its span of an end.
_PILE, _PILED_ROWS, _AT_END = 0.1, 5, 0.01
_DONORS = 2  # times √rows, or times the repeats: enough for a varied noise, and still local
_TAIL = 2.0  # times as fast as a Gaussian one, a quantile runs on beyond the donors
_SHAKE = 1e-5  # standard deviations
_NEIGHBOURS_AT_ONCE = 10**6


class _Fit(NamedTuple):
    error: float
    smooth: SmoothFeatures
    coefficients: np.ndarray
    residuals: np.ndarray  # leave-one-out

    def predict(self, points: np.ndarray) -> np.ndarray:
        blocks = np.array_split(points, -(-len(points) // _BLOCK))
        return np.concatenate([_design(self.smooth, block) @ self.coefficients for block in blocks])


def _design(smooth: SmoothFeatures, points: np.ndarray) -> np.ndarray:
    # The linear part carries a trend past the last bench row, where the smooth part fades.
    return np.hstack([smooth(points), points, np.full((len(points), 1), _INTERCEPT)])


def _fit(points: np.ndarray, values: np.ndarray, lengthscale: np.ndarray) -> _Fit:
    """The ridge with the least leave-one-out error."""
    smooth = SmoothFeatures(evenly(points, _LANDMARKS), lengthscale)
    design = _design(smooth, points)
    spectrum, basis = np.linalg.eigh(design.T @ design)
    rotated = design @ basis
    along, squares, spectrum, fits = values @ rotated, rotated**2, np.maximum(spectrum, 0.0), []
    for ridge in _RIDGES:
        inverse = 1 / (spectrum + ridge)
        coefficients = inverse * along
        residuals = (values - rotated @ coefficients) / np.maximum(1 - squares @ inverse, _TINY)
        fits.append(_Fit(float(np.mean(residuals**2)), smooth, basis @ coefficients, residuals))
    return min(fits, key=lambda fit: fit.error)


def _best_fit(points: np.ndarray, values: np.ndarray) -> _Fit:
    """Search one lengthscale for all dimensions, then again with each stretched by how little it matters."""
    dimensions = points.shape[1]

    def search(shape: np.ndarray) -> _Fit:
        return min((_fit(points, values, scale * shape) for scale in _LENGTHSCALES), key=lambda fit: fit.error)

    even = search(np.full(dimensions, np.sqrt(dimensions)))
    if dimensions == 1:
        return even
    probes = evenly(points, _LANDMARKS)
    here = even.predict(probes)
    relevance = np.array([np.mean((even.predict(probes + _NUDGE * axis) - here) ** 2) for axis in np.eye(dimensions)])
    relevance = np.sqrt(relevance) + _TINY
    return min(even, search(np.sqrt(np.sum(relevance) / relevance)), key=lambda fit: fit.error)


def _respect_shape(predicted: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Keep to the levels of a discrete output, and within the stops of one that saturates."""
    levels = np.unique(measured)
    if len(levels) <= max(1, min(MOST_LEVELS, len(measured) // ROWS_PER_LEVEL)):
        return levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, predicted)]
    near = _AT_END * (levels[-1] - levels[0])
    piled = [
        np.sum(np.abs(measured - end) <= near) >= max(_PILED_ROWS, _PILE * len(measured)) for end in levels[[0, -1]]
    ]
    return np.clip(predicted, levels[0] if piled[0] else -np.inf, levels[-1] if piled[1] else np.inf)


def _donor_count(rows: int, repeats: float) -> int:
    return int(min(rows, np.ceil(_DONORS * max(np.sqrt(rows), repeats))))


def _donors(points: np.ndarray, queries: np.ndarray, repeats: float, rng: np.random.Generator) -> np.ndarray:
    """For each query, one of its nearest rows at random."""
    count = _donor_count(len(points), repeats)
    # The jitter settles ties between equally near rows, which rounding would settle otherwise.
    tree = KDTree(points + _SHAKE * rng.standard_normal(points.shape))
    ranks, shaken = rng.integers(count, size=len(queries)), queries + _SHAKE * rng.standard_normal(queries.shape)
    donors, size = np.empty(len(queries), int), max(1, _NEIGHBOURS_AT_ONCE // count)
    for start in range(0, len(queries), size):
        block = slice(start, start + size)
        nearest = tree.query(shaken[block], range(1, count + 1))[1]
        donors[block] = nearest[np.arange(len(nearest)), ranks[block]]
    return donors


class Regression:
    """Of one component, from a bench of `inputs` [rows, d] and `outputs` [rows, k]."""

    def __init__(self, inputs: np.ndarray, outputs: np.ndarray) -> None:
        self._standardise, self._units = Standardiser(inputs), Standardiser(outputs)
        self._outputs, self._points = outputs, self._standardise(inputs)
        # Rows with equal inputs are left out together, or a row's twin would hide the error between points.
        self._rows_at: dict[bytes, list[int]] = {}
        for index, row in enumerate(inputs + 0.0):
            self._rows_at.setdefault(bytes(row), []).append(index)
        groups = np.empty(len(inputs), int)
        for group, rows in enumerate(self._rows_at.values()):
            groups[rows] = group
        distinct = self._points[[rows[0] for rows in self._rows_at.values()]]
        self._fits, residuals = [], []
        for values in self._units(outputs).T:
            means = np.bincount(groups, values) / np.bincount(groups)
            self._fits.append(_best_fit(distinct, means))
            residuals.append(self._fits[-1].residuals[groups] + values - means[groups])
        self._residuals = np.column_stack(residuals)

    def _queries(self, at: np.ndarray) -> np.ndarray:
        return np.clip(self._standardise(at), -FAR, FAR)

    def trend(self, at: np.ndarray) -> np.ndarray:
        """The regression alone, for each row of `at`."""
        queries = self._queries(at)
        return np.column_stack([fit.predict(queries) for fit in self._fits]) * self._units.scale + self._units.origin

    def error(self) -> np.ndarray:
        """The root mean square of each output's leave-one-out residuals."""
        return np.sqrt(np.mean(self._residuals**2, axis=0)) * self._units.scale

    def residuals(self) -> np.ndarray:
        """Leave-one-out [rows, k]."""
        return self._residuals * self._units.scale

    def misses(self) -> np.ndarray:
        """The leave-one-out residuals [rows, k] over their root mean square. An exact fit leaves only rounding."""
        return self._residuals / np.maximum(self.error() / self._units.scale, _EXACT)

    @functools.cached_property
    def _local(self) -> tuple[KDTree, np.ndarray, np.ndarray]:
        """Some rows, the sorted residuals around each [rows, donors, k], and a root of the outputs' correlations."""
        # As many operating points as without repeats, since one point's rows all share the fit's error there.
        count = round(_donor_count(len(self._rows_at), 1) * len(self._points) / len(self._rows_at))
        shaken = self._points + _SHAKE * seeded(0).standard_normal(self._points.shape)
        centres = evenly(shaken, _LANDMARKS)
        around = np.sort(self.residuals()[KDTree(shaken).query(centres, range(1, count + 1))[1]], axis=1)
        products = self.misses().T @ self.misses() / len(shaken) + _EXACT * np.eye(around.shape[2])
        return KDTree(centres), around, np.linalg.cholesky(products) / np.sqrt(np.diag(products))[:, None]

    def at(self, at: np.ndarray, chance: np.ndarray, luck: np.ndarray, widening: float) -> np.ndarray:
        """The outputs with the nearby residuals' quantile for standard normal `chance` [rows, k].

        `luck` [rows, 2, k] says by how many deviations the level and the spread of those few are taken to be off.
        `widening` is a factor on the noise.
        """
        tree, around, root = self._local
        near, count, chance = tree.query(self._queries(at))[1][:, None], around.shape[1], chance @ root.T
        scores, outputs = ndtri((np.arange(count) + 0.5) / count), np.arange(around.shape[2])
        rank, spread = np.interp(chance, scores, np.arange(count)), around.std(axis=1)[near, outputs]
        lower, upper = (around[near, each(rank).astype(int), outputs] for each in (np.floor, np.ceil))
        # What the nearby rows have not met may be as large as the misses anywhere on the bench.
        beyond = _TAIL * np.maximum(spread, self.error()) * (chance - np.clip(chance, *scores[[0, -1]]))
        noise = lower + rank % 1 * (upper - lower) + beyond
        luck = luck / np.sqrt(_donor_count(len(self._rows_at), 1))
        return self._shaped(at, widening * noise * np.exp(luck[:, 1] / np.sqrt(2)) + spread * luck[:, 0])

    def _shaped(self, at: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        pairs = zip((self.trend(at) + residuals).T, self._outputs.T, strict=True)
        return np.column_stack([_respect_shape(*pair) for pair in pairs])

    def draw(self, at: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One draw of the outputs for each row of `at`."""
        donors = _donors(self._points, self._queries(at), len(self._points) / len(self._rows_at), rng)
        drawn = self._shaped(at, self._residuals[donors] * self._units.scale)
        # At a point that the bench has measured, there is nothing to guess.
        for index, row in enumerate(at + 0.0):
            if rows := self._rows_at.get(bytes(row), []):
                drawn[index] = self._outputs[rng.choice(rows)]
        return drawn
