"""From a count of rows to F_max: the Clopper-Pearson limit, in a form that JAX can trace."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from dpjax.support.binomial import upper_limit

_KNOTS = 2_000  # spaced as the square, they leave the limit within a millionth of itself


@dataclasses.dataclass(frozen=True)
class Limit:
    rows: int  # that were carried through the graph
    certain: float  # of those, that count in full at any lengthscales
    contested: int  # that may count
    worth: float  # the independent samples that they stem from
    confidence: float

    def exact(self, count: float) -> float:
        return upper_limit(min((self.certain + count) / self.rows, 1.0), self.worth, self.confidence)

    @functools.cached_property
    def _chords(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        counts = max(self.contested, 1) * np.linspace(0, 1, _KNOTS) ** 2
        values = np.array([self.exact(count) for count in counts])
        slopes = np.diff(values) / np.diff(counts)
        return counts, values, np.concatenate([slopes[:1], slopes])

    def traced(self, count: Array) -> tuple[Array, Array]:
        """The limit and its slope, for a count of the contested rows.

        The limit is concave, so the chord before a knot, carried on, lies above it. Before the first chord,
        the value at its end does.
        """
        counts, values, slopes = self._chords
        knot = jnp.clip(jnp.sum(counts <= count) - 1, 0, _KNOTS - 1)
        slope = jnp.asarray(slopes)[knot]
        value = jnp.asarray(values)[knot] + slope * (count - jnp.asarray(counts)[knot])
        return jnp.minimum(jnp.where((knot == 0) & (count > 0), values[1], value), 1.0), slope
