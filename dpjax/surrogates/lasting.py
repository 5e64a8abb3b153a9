"""The errors that *last* beyond one row, as terms of a Gaussian process's covariance.

A *unit* has an effect of its own: an offset, a tilt along the inputs and the model, and a curve. The effects of a
bench's units sum to zero, so the process's smooth part is their mean. *Slow noise* is correlated from each of a unit's
rows to the next, and forgets exponentially.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dpjax.support.arrays import Array

_STRETCH = 4  # consecutive rows. Only neighbours can tell slow noise, or a unit's effect, from white noise
_GOLDEN = 0.6180339887498949  # its multiples spread evenly over the unit interval


class Origins(NamedTuple):
    """On which unit each row was measured, and when."""

    groups: Array  # [rows], numbered from 0
    times: Array  # [rows], counted in rows, or in a log's steps
    units: Array | float  # on the whole bench

    def take(self, rows: np.ndarray) -> "Origins":
        return Origins(self.groups[rows], self.times[rows], self.units)

    @property
    def order(self) -> np.ndarray:
        """Of the rows: unit by unit, and each in its time."""
        return np.lexsort([self.times, self.groups])

    def contrast(self, other: "Origins") -> Array:
        """[rows, other rows]: the correlation of effects that sum to zero."""
        return (self.groups[:, None] == other.groups) - 1 / self.units

    def correlation(self, other: "Origins", memory: Array) -> Array:
        """[rows, other rows], of slow noise."""
        lags = jnp.abs(self.times[:, None] - other.times)
        return (self.groups[:, None] == other.groups) * jnp.exp(-lags * jnp.exp(-memory))


class Lasting(NamedTuple):
    """Hyperparameters, as logarithms."""

    unit_size: Array  # the size of a unit's effect
    tilt: Array  # its variance, over that of the offset
    curve: Array
    slow: Array  # the deviation of slow noise
    memory: Array  # the time in which its correlation falls by a factor of e

    @property
    def unit_variances(self) -> Array:
        """Of the offset, the tilt and the curve."""
        return jnp.exp(2 * self.unit_size) * jax.nn.softmax(jnp.stack([0.0, self.tilt, self.curve]))


def unit_kernels(near: Array, first: tuple[Array, Array], second: tuple[Array, Array]) -> Array:
    """[3, first, second], in the order of `unit_variances`, between two sets of points with their model's outputs."""
    return jnp.stack([jnp.ones_like(near), jnp.column_stack(first) @ jnp.column_stack(second).T, near])


def _ranks_within(groups: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Each entry's place among those of its group, in the order of the keys."""
    order = np.lexsort([keys, groups])
    ranks = np.empty(len(groups), int)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks


def ranked_rows(origins: Origins) -> np.ndarray:
    """Per row, a rank. The first ones come in short stretches, from all units and from all over their time."""
    groups = origins.groups
    stretch, within = np.divmod(_ranks_within(groups, origins.times), _STRETCH)
    turn = _ranks_within(groups, (stretch + groups * _GOLDEN) * _GOLDEN % 1) // _STRETCH
    return np.argsort(np.lexsort([within, groups * _GOLDEN % 1, turn]))
