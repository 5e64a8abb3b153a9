"""Kernels, which say when two values on an edge count as alike."""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dpjax.errors import InputError, concrete, finite_number
from dpjax.kernels.pytrees import Pytree
from dpjax.support.arrays import Array, traced

_UNROLLED_DIMENSIONS = 24  # above this, one term per dimension takes too long to compile


def _checked(lengthscale: Any) -> Any:
    if lengthscale is None or traced(lengthscale):
        return lengthscale
    values = tuple(finite_number(value, "a lengthscale") for value in np.ravel(np.asarray(lengthscale, dtype=object)))
    if not values or min(values) <= 0:
        raise InputError(f"the lengthscale is {lengthscale!r}. Give numbers above 0.")
    return values


class Kernel(Pytree):
    """Base class. For a kernel of your own, subclass it and write `evaluate`. The subclass may be an Equinox module.

    A kernel is a pytree. Its leaves are the floats and arrays that it stores, and those of its embedding.

    Args:
        lengthscale: One number, or one per dimension, in the signals' own units. `None` takes
            the scale from the data.
        embedding: Maps the edge's values [rows, dimensions] to features [rows, features], on
            which the kernel then acts. It need not be JAX, unless its weights are to be learned.
    """

    lengthscale: float | Sequence[float] | None = None
    embedding: Callable[[np.ndarray], Any] | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        """A subclass that is a dataclass gets the two fields. Equinox could not derive from a frozen one."""
        super().__init_subclass__(**options)
        missing = {name: Any for name in ("lengthscale", "embedding") if name not in cls.__annotations__}
        cls.__annotations__ = missing | cls.__annotations__
        if type(cls).__module__.startswith("equinox"):  # a module's own fields need no defaults, so they come first
            for name in missing:
                setattr(cls, name, dataclasses.field(default=None, kw_only=True))

    def __init__(
        self, lengthscale: float | Sequence[float] | None = None, embedding: Callable[[np.ndarray], Any] | None = None
    ) -> None:
        self.lengthscale, self.embedding = _checked(lengthscale), embedding

    def evaluate(self, x: Array, y: Array) -> Array:
        """k(x, y) for two points [dimensions], already divided by the lengthscale.

        It must be written in JAX, symmetric and positive semidefinite.
        """
        raise NotImplementedError

    def _matrix(self, x: Array, y: Array) -> Any:
        return jax.vmap(lambda a: jax.vmap(lambda b: self.evaluate(a, b))(y))(x)

    def _as_stated(self, edge: str) -> "Kernel":
        """For a study: with plain numbers, and its lengthscale checked, since an optimiser may have set it."""
        concrete(self, f"a number of the kernel {edge!r}")
        return with_lengthscale(self, _checked(self.lengthscale))


@dataclasses.dataclass(frozen=True)
class Radial(Kernel):
    """A kernel that depends on r² = Σ_d ((x_d − y_d) / ℓ_d)² alone."""

    lengthscale: float | Sequence[float] | None = None
    embedding: Callable[[np.ndarray], Any] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "lengthscale", _checked(self.lengthscale))

    def _profile(self, squared: Array) -> Array:
        raise NotImplementedError

    def _decay(self, squared: Array, value: Array) -> Array:
        """−2 dk/dr², given r² and k."""
        raise NotImplementedError

    def evaluate(self, x: Array, y: Array) -> Array:
        return self._profile(jnp.sum((x - y) ** 2))

    def _matrix(self, x: Array, y: Array) -> Array:
        return self._profile(squared_distances(x, y))


def _exp(values: Array) -> Array:
    """In their own array library, so that a fit on the host compiles nothing."""
    return values.__array_namespace__().exp(values)


class RBF(Radial):
    """k = exp(−r²/2), with r² = Σ_d ((x_d − y_d) / ℓ_d)². Arguments as for `Kernel`."""

    def _profile(self, squared: Array) -> Array:
        return _exp(-0.5 * squared)

    def _decay(self, squared: Array, value: Array) -> Array:
        return value


class IMQ(Radial):
    """k = (1 + r²)^(−1/2), with r² = Σ_d ((x_d − y_d) / ℓ_d)². Arguments as for `Kernel`."""

    def _profile(self, squared: Array) -> Array:
        return jax.lax.rsqrt(1.0 + squared)

    def _decay(self, squared: Array, value: Array) -> Array:
        return value**3


def _root(squared: Array) -> Array:
    """With a gradient of 0 and not NaN where two points coincide."""
    return squared.__array_namespace__().sqrt(squared + jnp.finfo(squared.dtype).tiny ** 0.5)


class Matern32(Radial):
    """k = (1 + s) exp(−s), with s = √3 r and r as for `RBF`: once differentiable. Arguments as for `Kernel`."""

    def _profile(self, squared: Array) -> Array:
        distance = _root(3 * squared)
        return (1 + distance) * _exp(-distance)

    def _decay(self, squared: Array, value: Array) -> Array:
        return 3 * value / (1 + _root(3 * squared))


class Matern52(Radial):
    """k = (1 + s + s²/3) exp(−s), with s = √5 r and r as for `RBF`: twice differentiable. Arguments as for `Kernel`."""

    def _profile(self, squared: Array) -> Array:
        distance = _root(5 * squared)
        return (1 + distance + 5 / 3 * squared) * _exp(-distance)

    def _decay(self, squared: Array, value: Array) -> Array:
        distance = _root(5 * squared)
        return 5 / 3 * value * (1 + distance) / (1 + distance + 5 / 3 * squared)


BUILT_IN: dict[str, type[Kernel]] = {"rbf": RBF, "imq": IMQ, "matern32": Matern32, "matern52": Matern52}


def kernel_name(kernel: Kernel) -> str:
    names = {kind: name for name, kind in BUILT_IN.items()}
    return names.get(type(kernel), type(kernel).__name__)


def is_built_in(kernel: Kernel) -> bool:
    return type(kernel) in BUILT_IN.values()


def with_lengthscale(kernel: Kernel, lengthscale: Any) -> Kernel:
    """A copy that keeps whatever a subclass has stored. Its constructor may take other arguments."""
    changed = copy.copy(kernel)
    object.__setattr__(changed, "lengthscale", lengthscale)
    return changed


def squared_distances(x: Array, y: Array) -> jax.Array:
    """[m, d], [n, d] -> [m, n]. From differences: ‖x‖² + ‖y‖² − 2xy cancels at small lengthscales."""
    if x.shape[1] > _UNROLLED_DIMENSIONS:
        return jnp.sum((x[:, None, :] - y[None, :, :]) ** 2, axis=-1)
    # One term per dimension lets XLA fuse the sum into a single vectorised loop.
    terms = [(a[:, None] - b[None, :]) ** 2 for a, b in zip(x.T, y.T, strict=True)]
    return sum(terms[1:], terms[0])
