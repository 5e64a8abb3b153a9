"""Kernels, which say when two values on an edge count as alike."""

import copy
import dataclasses
import hashlib
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpjax.errors import InputError, StudyError, concrete, finite_number

_UNROLLED_DIMENSIONS = 24  # above this, one term per dimension takes too long to compile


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
        listed = np.ravel(np.asarray(concrete(self.lengthscale, "a kernel's own lengthscale"), dtype=object))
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


class Radial(Kernel):
    """A kernel that depends on r² = Σ_d ((x_d − y_d) / ℓ_d)² alone."""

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


def with_lengthscale(kernel: Kernel, lengthscale: np.ndarray) -> Kernel:
    """A copy that keeps whatever a subclass has stored. Its constructor may take other arguments."""
    changed = copy.copy(kernel)
    object.__setattr__(changed, "lengthscale", Kernel(lengthscale.tolist()).lengthscale)
    return changed


@dataclasses.dataclass(frozen=True)
class _Traced(Kernel):
    """A user's kernel as it was when traced. Two are equal only if they compute the same."""

    signature: str = ""
    program: Any = dataclasses.field(default=None, compare=False, repr=False)

    def evaluate(self, x: Array, y: Array) -> Array:
        return jax.core.eval_jaxpr(self.program.jaxpr, self.program.consts, x, y)[0]


def form_of(kernel: Kernel, dimensions: int, edge: str, kind: Any = np.float64) -> Kernel:
    """What compiled code depends on, so that one compilation serves every lengthscale.

    A subclass may keep its parameters anywhere, and its `==` need not know of them. So its traced
    program, for points of this `kind`, stands in for it.
    """
    if is_built_in(kernel):
        return type(kernel)()
    try:
        with jax.enable_x64(kind == np.float64):
            # A new function each time, or JAX would return the trace from before a parameter changed.
            program = jax.make_jaxpr(lambda x, y: kernel.evaluate(x, y))(*np.zeros((2, dimensions), kind))
    except (NotImplementedError, jax.errors.JAXTypeError):
        raise StudyError(f"kernels: {edge!r} cannot be evaluated. Write its evaluate(x, y) with jax.numpy.") from None
    concrete(program.consts, f"a parameter of the kernel {edge!r}")
    text = re.sub(r" at 0x\w+", "", str(program)).encode()
    constants = b"".join(np.asarray(each).tobytes() for each in program.consts)
    return _Traced(signature=hashlib.sha256(text + constants).hexdigest(), program=program)


def squared_distances(x: Array, y: Array) -> Array:
    """[m, d], [n, d] -> [m, n]. From differences: ‖x‖² + ‖y‖² − 2xy cancels at small lengthscales."""
    if x.shape[1] > _UNROLLED_DIMENSIONS:
        return jnp.sum((x[:, None, :] - y[None, :, :]) ** 2, axis=-1)
    # One term per dimension lets XLA fuse the sum into a single vectorised loop.
    terms = [(a[:, None] - b[None, :]) ** 2 for a, b in zip(x.T, y.T, strict=True)]
    return sum(terms[1:], terms[0])
