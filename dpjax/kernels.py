"""Kernels, which say when two values on an edge count as alike."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpjax.errors import InputError, finite_number

__all__ = ["IMQ", "RBF", "Kernel"]

_UNROLLED_DIMENSIONS = 24


@dataclasses.dataclass(frozen=True)
class Kernel:
    """Base class. For a kernel of your own, subclass it and write `evaluate`.

    Args:
        lengthscale: One number, or one per dimension, in the signals' own units. `None` takes
            the scale from the data.
        embedding: Maps the edge's values [rows, dimensions] to features [rows, features], on
            which the kernel then acts. It need not be JAX.
    """

    lengthscale: float | Sequence[float] | None = None
    embedding: Callable[[np.ndarray], Any] | None = None

    def __post_init__(self) -> None:
        if self.lengthscale is None:
            return
        listed = np.ravel(np.asarray(self.lengthscale, dtype=object))
        values = tuple(finite_number(value, "a lengthscale") for value in listed)
        if not values or min(values) <= 0:
            raise InputError(f"the lengthscale is {self.lengthscale!r}. Give numbers above 0.")
        object.__setattr__(self, "lengthscale", values)

    def evaluate(self, x: Array, y: Array) -> Array:
        """k(x, y) for two points [dimensions], already divided by the lengthscale.

        It must be written in JAX, symmetric and positive semidefinite.
        """
        raise NotImplementedError

    def _matrix(self, x: Array, y: Array) -> Array:
        return jax.vmap(lambda a: jax.vmap(lambda b: self.evaluate(a, b))(y))(x)

    def _form(self) -> Self:
        """What compiled code depends on, so that one compilation serves every lengthscale."""
        return dataclasses.replace(self, lengthscale=None, embedding=None)


class Radial(Kernel):
    """A kernel that depends on r² = Σ_d ((x_d − y_d) / ℓ_d)² alone."""

    def _profile(self, squared: Array) -> Array:
        raise NotImplementedError

    def _decay(self, value: Array) -> Array:
        """−2 dk/dr², given k."""
        raise NotImplementedError

    def evaluate(self, x: Array, y: Array) -> Array:
        return self._profile(jnp.sum((x - y) ** 2))

    def _matrix(self, x: Array, y: Array) -> Array:
        return self._profile(squared_distances(x, y))


class RBF(Radial):
    """k = exp(−r²/2), with r² = Σ_d ((x_d − y_d) / ℓ_d)². Arguments as for `Kernel`."""

    def _profile(self, squared: Array) -> Array:
        return jnp.exp(-0.5 * squared)

    def _decay(self, value: Array) -> Array:
        return value


class IMQ(Radial):
    """k = (1 + r²)^(−1/2), with r² = Σ_d ((x_d − y_d) / ℓ_d)². Arguments as for `Kernel`."""

    def _profile(self, squared: Array) -> Array:
        return jax.lax.rsqrt(1.0 + squared)

    def _decay(self, value: Array) -> Array:
        return value**3


BUILT_IN: dict[str, type[Kernel]] = {"rbf": RBF, "imq": IMQ}


def kernel_name(kernel: Kernel) -> str:
    names = {kind: name for name, kind in BUILT_IN.items()}
    return names.get(type(kernel), type(kernel).__name__)


def is_built_in(kernel: Kernel) -> bool:
    return type(kernel) in BUILT_IN.values()


def squared_distances(x: Array, y: Array) -> Array:
    """[m, d], [n, d] -> [m, n]. From differences: ‖x‖² + ‖y‖² − 2xy cancels at small lengthscales."""
    if x.shape[1] > _UNROLLED_DIMENSIONS:
        return jnp.sum((x[:, None, :] - y[None, :, :]) ** 2, axis=-1)
    # One term per dimension lets XLA fuse the sum into a single vectorised loop.
    terms = [(a[:, None] - b[None, :]) ** 2 for a, b in zip(x.T, y.T, strict=True)]
    return sum(terms[1:], terms[0])
