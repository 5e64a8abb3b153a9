"""A polynomial in place of a fitted curve, for the millions of passes of a loop. It is cheaper than the kernel's sum.

It stands in only within the box of the bench's rows, and only if it is true to far less than the curve's own deviation.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dpjax.methods.smooth import process
from dpjax.methods.smooth.process import Posterior
from dpjax.support.compilation import compiled

_BLOCK = 10_240  # points per call
_DEGREES, _MOST_TERMS = (4, 6, 8, 10), 130
_TYPICAL, _LARGEST = 0.05, 0.25  # of that deviation, by which the mean or an error may differ. And so may log(scale)


def _terms(columns: list[Any], count: int, one: Any) -> list[Any]:
    """So many products of the columns, by rising degree."""
    found = {(): one}
    powers = (itertools.combinations_with_replacement(range(len(columns)), degree) for degree in itertools.count(1))
    for each in itertools.islice(itertools.chain.from_iterable(powers), count - 1):
        found[each] = found[each[:-1]] * columns[each[-1]]  # type: ignore[index]
    return list(found.values())


class Polynomial(NamedTuple):
    """Its sets of coefficients are the mean, each system's error, and last the logarithm of their scale."""

    middle: Any  # [d], of the box
    half: Any  # [d]
    coefficients: Any  # [sets, 1 + terms], the first for the model's output

    def inside(self, points: np.ndarray) -> np.ndarray:
        return np.all(np.abs(points - self.middle) <= self.half, axis=-1)

    def at(self, points: np.ndarray, model: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """[points, 2]: the first set's value, and that of the set which is chosen for each point."""
        return process.in_blocks(_values_at, (self,), points, model, chosen, size=_BLOCK)


@compiled
def _values_at(polynomial: Polynomial, points: Array, model: Array, chosen: Array) -> Array:
    middle, half, coefficients = polynomial
    columns = [(points[:, axis] - middle[axis]) / half[axis] for axis in range(len(middle))]
    terms = [model, *_terms(columns, coefficients.shape[1] - 1, jnp.ones_like(model))]
    first = sum(term * each for term, each in zip(terms, coefficients[0], strict=True))
    return jnp.stack(
        [first, sum(term * each[chosen] for term, each in zip(terms, coefficients.T, strict=True))], axis=1
    )


def standing_in(
    posterior: Posterior, weights: Any, points: np.ndarray, model: np.ndarray, scale: np.ndarray, variance: np.ndarray
) -> Polynomial | None:
    """From `points` [rows, d] that fill the box. The first half is fitted, and the second tests the fit."""
    low, high, width = points.min(axis=0), points.max(axis=0), points.shape[1]
    if np.any(low == high):
        return None
    exact = process.in_blocks(process.all_means_at, (posterior, weights), points, model)
    columns, fitted = list((2 * points - low - high).T / (high - low)[:, None]), slice(len(points) // 2)
    for count in (math.comb(width + degree, degree) for degree in _DEGREES):
        if count > _MOST_TERMS:
            break
        basis, found, misses = np.column_stack([model, *_terms(columns, count, np.ones(len(model)))]), [], []
        for values, unit in ((exact, np.sqrt(variance)[:, None]), (np.log(scale)[:, None], 1.0)):
            found.append(np.linalg.lstsq((basis / unit)[fitted], (values / unit)[fitted], 1e-10)[0])
            misses.append((basis @ found[-1] - values) / unit)
        typical, largest = (
            np.sqrt(np.mean(np.hstack(misses)[fitted.stop :] ** 2, axis=0)),
            np.abs(misses[0][:, 0]).max(),
        )
        if max(typical[0], typical[-1], np.mean(typical)) <= _TYPICAL and largest <= _LARGEST:
            return Polynomial((low + high) / 2, (high - low) / 2, jnp.asarray(np.hstack(found).T))
    return None
