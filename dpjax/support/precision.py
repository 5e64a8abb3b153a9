"""Functions that compute in float64, whatever precision their caller uses."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from dpjax.errors import InputError
from dpjax.support.compilation import compiled


def sealed(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """A function of `data`, which a batch shares, and of `free` arguments: compiled, in float64, and fit for `vmap`.

    JAX applies its transformations after a function has returned, when float64 may be off again. So none may look
    inside, and the caller must supply any derivative.
    """
    mapped = jax.custom_batching.custom_vmap(function)

    @mapped.def_vmap
    def one_at_a_time(size: int, batched: Any, data: Any, free: Any) -> tuple[Any, Any]:
        # Solves take unequal numbers of iterations, so a batch in lockstep would wait for its slowest.
        def in_full(leaf: jax.Array, has_axis: bool) -> jax.Array:
            return leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))

        results = jax.lax.map(lambda own: mapped(data, own), jax.tree.map(in_full, free, batched[1]))
        return results, jax.tree.map(lambda _: True, results)

    closed = jax.custom_jvp(lambda data, free: mapped(data, free))

    @closed.defjvp
    def refuse(*_: Any) -> Any:
        raise InputError("dpjax gives first derivatives only. For a second one, take finite differences of `grad`.")

    return in_float64(compiled(lambda data, free: closed(data, free)))


def in_float64(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """The same for a function that cannot be traced."""

    def wrapped(data: Any, free: Any) -> Any:
        free = jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), free)  # no longer weakly typed
        with jax.enable_x64(True):
            return function(data, free)

    return wrapped
