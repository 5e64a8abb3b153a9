"""A polynomial in place of the sample paths, for the millions of passes of a loop. It is cheaper than their kernels.

It stands in only within a box around the bench's rows, and only if it is true to far less than the posterior's own
deviation there.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from dpjax.support.arrays import Array, Columns, namespace, pytree
from dpjax.surrogates.warps import Located

_DEGREES, _MOST_TERMS = (4, 6, 8, 10), 130
_TYPICAL, _LARGEST = 0.05, 0.25  # of that deviation, by which the mean or an error may differ. And so may log(scale)


def _powers(width: int, count: int) -> list[tuple[int, ...]]:
    """So many products of the axes, by rising degree."""
    products = (itertools.combinations_with_replacement(range(width), degree) for degree in itertools.count())
    return list(itertools.islice(itertools.chain.from_iterable(products), count))


@pytree
class Polynomial:
    box: np.ndarray  # [2, inputs], in the process's coordinates
    # [sets, 1 + terms], the first for the model's output. The sets are the mean, each error, any modes, and log(scale).
    coefficients: Array
    nodes: tuple[Columns, np.ndarray | None] | None = None  # the inputs that it was fitted at, and the model there
    projections: np.ndarray | None = None  # [2, 1 + terms, nodes], from the paths there and from log(scale)

    def without_nodes(self) -> "Polynomial":
        return Polynomial(self.box, self.coefficients)

    def refitted(self, paths: Array, scale: Array) -> "Polynomial":
        """To these values at its nodes."""
        assert self.projections is not None
        xp = namespace(paths, scale)
        coefficients = xp.vstack([(self.projections[0] @ paths).T, self.projections[1] @ xp.log(scale)])
        return dataclasses.replace(self, coefficients=coefficients)

    def unless_outside(self, chosen: Array, where: Located, exact: Callable[[], Array]) -> Array:
        """The chosen sets' values [sets, runs]. The `exact` ones are computed only if some run lies outside the box."""
        scaled = [
            (2 * along - low - high) / (high - low)
            for along, (low, high) in zip(where.points.T, self.box.T, strict=False)
        ]
        outside = functools.reduce(jnp.maximum, map(abs, scaled)) > 1
        values = self._at(chosen, [jnp.clip(along, -1, 1) for along in scaled], where.feature)
        return jax.lax.cond(outside.any(), lambda: jnp.where(outside, exact(), values), lambda: values)

    def _at(self, chosen: Array, scaled: list[Array], feature: Array) -> Array:
        powers, coefficients = (
            _powers(len(scaled), self.coefficients.shape[1] - 1),
            self.coefficients[chosen].T[..., None],
        )
        sums = dict(zip(powers, coefficients[1:], strict=True))
        for power in powers[:0:-1]:  # Horner's rule
            sums[power[:-1]] += sums[power] * scaled[power[-1]]
        return coefficients[0] * feature + sums[()]


def standing_in(
    nodes: tuple[Columns, np.ndarray | None],
    where: Located,
    paths: np.ndarray,
    scale: np.ndarray,
    deviation: np.ndarray,
) -> Polynomial | None:
    """From the paths at nodes that fill a box. The first half of those is fitted, and the second tests the fit."""
    width = len(nodes[0])
    points, half = where.points[:, :width], len(paths) // 2
    box = np.quantile(points, [0, 1], axis=0)
    if np.any(box[0] == box[1]):
        return None
    scaled = (2 * points - box[0] - box[1]) / (box[1] - box[0])
    for count in (math.comb(width + degree, degree) for degree in _DEGREES):
        if count > _MOST_TERMS:
            break
        basis = np.column_stack([where.feature, *(scaled[:, power].prod(axis=1) for power in _powers(width, count))])
        weighted = np.linalg.pinv(basis[:half] / deviation[:half, None], 1e-10) / deviation[:half]
        projections = np.stack([weighted, np.linalg.pinv(basis[:half], 1e-10)])
        polynomial = Polynomial(box, np.zeros(0), jax.tree.map(lambda values: values[:, :half], nodes), projections)
        polynomial = polynomial.refitted(paths[:half], scale[:half])
        fitted = basis[half:] @ polynomial.coefficients.T
        apart = (fitted[:, :-1] - paths[half:]) / deviation[half:, None]
        of_mean, of_errors = np.sqrt(np.mean(apart[:, 0] ** 2)), np.sqrt(np.mean((apart[:, 1:].T * scale[half:]) ** 2))
        of_scale = np.sqrt(np.mean((fitted[:, -1] - np.log(scale[half:])) ** 2))
        if max(of_mean, of_errors, of_scale) <= _TYPICAL and np.abs(apart[:, 0]).max() <= _LARGEST:
            return polynomial
    return None
