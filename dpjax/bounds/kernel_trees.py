"""Between whole kernels, as `Objective` takes them, and the `LogScales` of a method."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpjax.errors import InputError, quoted
from dpjax.kernels.families import Kernel, with_lengthscale
from dpjax.kernels.forms import own_leaves, own_numbers, with_numbers
from dpjax.kernels.pytrees import is_real
from dpjax.methods.interface import LogScales, Method
from dpjax.methods.own_numbers import own_key
from dpjax.support.arrays import traced


def _are_alike(kernel: Any, stated: Kernel) -> bool:
    """In all but the lengthscale and the values of their own numbers. Nothing else of the first is ever used."""
    if not isinstance(kernel, Kernel):
        return False
    trees: list[Any] = [jax.tree.flatten(with_lengthscale(own, None)) for own in (kernel, stated)]
    (leaves, structure), (stated_leaves, stated_structure) = trees

    def is_alike(leaf: Any, other: Any) -> bool:
        if is_real(other) or traced(leaf):
            return is_real(leaf) == is_real(other) and np.shape(leaf) == np.shape(other)
        return np.array_equal(leaf, other)

    return structure == stated_structure and all(map(is_alike, leaves, stated_leaves))


def _count(lengthscale: Any) -> int:
    return sum(map(jnp.size, jax.tree.leaves(lengthscale)))


class KernelTrees(NamedTuple):
    method: Method

    @classmethod
    def of(cls, method: Method) -> "KernelTrees":
        for name in method.tunable:
            if name not in method.learned and own_leaves(method.kernels[name]):
                raise InputError(
                    f"kernels: {name!r} needs its own numbers as plain ones, so they have no gradient. Write the "
                    "kernel and its embedding with jax.numpy alone, and branch on no float."
                )
        return cls(method)

    def kernels(self, log_scales: LogScales) -> dict[str, Kernel]:
        """With JAX's arrays as their leaves."""
        found = {}
        for name in self.method.tunable:
            kernel = with_numbers(self.method.kernels[name], jnp.asarray(log_scales.get(own_key(name), ())))
            found[name] = with_lengthscale(kernel, jnp.exp(log_scales[name]))
        return found

    def log_scales(self, kernels: Any) -> dict[str, Array]:
        method, found = self.method, {}
        if not isinstance(kernels, Mapping) or set(kernels) != set(method.tunable):
            raise InputError(f"give a dict of kernels for exactly these edges: {quoted(method.tunable)}.")
        for name, kernel in kernels.items():
            initial = method.scales[name].initial
            is_alike = _are_alike(kernel, method.kernels[name])
            if not is_alike or _count(kernel.lengthscale) not in (0, 1, len(initial)):
                raise InputError(f"the kernel of {name!r} is not like that in `initial`. State it in the study first.")
            logs = initial if kernel.lengthscale is None else jnp.log(jnp.asarray(kernel.lengthscale))
            found[name] = jnp.broadcast_to(logs, initial.shape)
            if name in method.learned:
                found[own_key(name)] = jnp.asarray(own_numbers(kernel))
        return found
