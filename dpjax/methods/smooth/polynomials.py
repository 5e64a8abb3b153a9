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

_BLOCK = 12_288  # points per call
_DEGREES, _MOST_TERMS = (4, 6, 8, 10), 130
_TYPICAL, _LARGEST = 0.05, 0.25  # of that deviation, by which the mean or an error may differ. And so may log(scale)


def _powers(width: int, count: int) -> list[tuple[int, ...]]:
    """So many products of the axes, by rising degree."""
    found = (itertools.combinations_with_replacement(range(width), degree) for degree in itertools.count())
    return list(itertools.islice(itertools.chain.from_iterable(found), count))


class Polynomial(NamedTuple):
    """Its sets of coefficients are the mean, each system's error, and last the logarithm of their scale."""

    middle: Any  # [d], of the box
    half: Any  # [d]
    coefficients: Any  # [1 + terms, sets], the first for the model's output

    def at(self, points: np.ndarray, model: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, ...]:
        """The first set's value, that of the set which is chosen for each point, and which lie outside the box."""
        return process.blockwise(_values_at, (self,), (chosen.astype(np.uint32), model, *points.T), _BLOCK)


@compiled
def _values_at(polynomial: Polynomial, chosen: Array, model: Array, *columns: Array) -> tuple[Array, ...]:
    middle, half, coefficients = polynomial
    scaled, powers = (jnp.stack(columns) - middle[:, None]) / half[:, None], _powers(len(middle), len(coefficients) - 1)

    def horner(own: list[Array]) -> Array:
        sums = dict(zip(powers, own[1:], strict=True))
        for each in powers[:0:-1]:
            sums[each[:-1]] += sums[each] * scaled[each[-1]]
        return own[0] * model + sums[()]

    own = [each.at[chosen].get(mode="promise_in_bounds") for each in coefficients]
    return horner(list(coefficients[:, 0])), horner(own), jnp.any(jnp.abs(scaled) > 1, axis=0)


def standing_in(
    posterior: Posterior, weights: Any, points: np.ndarray, model: np.ndarray, scale: np.ndarray, variance: np.ndarray
) -> Polynomial | None:
    """From `points` [rows, d] that fill the box. The first half is fitted, and the second tests the fit."""
    low, high, width = points.min(axis=0), points.max(axis=0), points.shape[1]
    if np.any(low == high):
        return None
    exact = process.in_blocks(process.all_means_at, (posterior, weights), points, model)
    scaled, fitted = (2 * points - low - high) / (high - low), slice(len(points) // 2)
    for count in (math.comb(width + degree, degree) for degree in _DEGREES):
        if count > _MOST_TERMS:
            break
        basis = np.column_stack([model, *(scaled[:, each].prod(axis=1) for each in _powers(width, count))])
        found, misses = [], []
        for values, unit in ((exact, np.sqrt(variance)[:, None]), (np.log(scale)[:, None], 1.0)):
            found.append(np.linalg.lstsq((basis / unit)[fitted], (values / unit)[fitted], 1e-10)[0])
            misses.append((basis @ found[-1] - values) / unit)
        typical, largest = (
            np.sqrt(np.mean(np.hstack(misses)[fitted.stop :] ** 2, axis=0)),
            np.abs(misses[0][:, 0]).max(),
        )
        if max(typical[0], typical[-1], np.mean(typical)) <= _TYPICAL and largest <= _LARGEST:
            return Polynomial(*map(jnp.asarray, ((low + high) / 2, (high - low) / 2, np.hstack(found))))
    return None
