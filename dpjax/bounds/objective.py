"""F_max as a function that JAX can differentiate, compile and map."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpjax.errors import InputError, concrete, quoted
from dpjax.kernels.families import Kernel, with_lengthscale
from dpjax.methods.interface import Accuracy, Method, Settings, working_on
from dpjax.methods.registry import prepare
from dpjax.support.arrays import traced
from dpjax.support.compilation import compiled, rounded_up
from dpjax.system.study import Study

LogScales = dict[str, Array]


def differentiable(method: Method, accuracy: Accuracy) -> Any:
    """log-lengthscales -> F_max, in float64 inside whatever precision the caller uses.

    JAX applies its transformations after a function has returned, when float64 may be off again. So
    value and gradient are computed together behind custom rules, and no transformation looks inside.
    """

    def value_and_gradients(free: LogScales) -> tuple[Array, LogScales]:
        if not method.traceable and traced(free):
            raise InputError("a cvxpylayers layer cannot run under jit or vmap. Use backend='jax'.")
        kind = jnp.result_type(float, *free.values())
        with jax.enable_x64(True):
            # A lengthscale that is no number bounds nothing. No solver gets to see it.
            sound = jnp.all(jnp.stack([True, *(jnp.all(jnp.isfinite(leaf)) for leaf in free.values())]))
            scales = {name: jnp.where(sound, free[name].astype(jnp.float64), method.initial[name]) for name in free}
            found = method.evaluate(method.initial | scales, accuracy, with_gradient=True)
            bound, gradients = jnp.where(sound, found.f_max, 1.0), found.gradients
            value = rounded_up(bound, kind)
            return value, {name: jnp.where(bound < 1, gradients[name], 0).astype(free[name].dtype) for name in free}

    both: Any = value_and_gradients
    if method.traceable:
        mapped = jax.custom_batching.custom_vmap(value_and_gradients)

        @mapped.def_vmap
        def one_at_a_time(size: int, batched: Any, free: LogScales) -> tuple[Any, Any]:
            # Solves take unequal numbers of iterations, so a batch in lockstep would wait for its slowest.
            full = {k: v if batched[0][k] else jnp.broadcast_to(v, (size, *v.shape)) for k, v in free.items()}
            found = jax.lax.map(mapped, full)
            return found, jax.tree.map(lambda _: True, found)

        both = compiled(lambda free: mapped(free))

    @jax.custom_jvp
    def f_max(free: LogScales) -> Array:
        return both(free)[0]

    @f_max.defjvp
    def f_max_jvp(primals: tuple[LogScales], tangents: tuple[LogScales]) -> tuple[Array, Array]:
        value, gradients = both(primals[0])
        return value, sum((gradients[name] @ tangents[0][name] for name in gradients), jnp.zeros_like(value))

    return f_max


class Objective:
    """The certified F_max as a pure function of the log-lengthscales. Arguments as for `tune`.

    Call it with a dict shaped like `initial`. `jax.grad` works with both back ends, and `jax.jit` and
    `jax.vmap` with the JAX back end. Where a program is infeasible, or a lengthscale is not a
    finite number, it gives the trivial bound 1.

    Attributes:
        initial: Edge name -> log-lengthscales [dimensions], for every edge that can be tuned.
        lowest, highest: The box within which `tune` searches, in the same form.
    """

    def __init__(
        self,
        study: Study,
        *,
        method: str = "safeguarded",
        backend: str = "jax",
        confidence: float = 0.95,
        seed: int = 0,
        derivative: str = "envelope",
    ) -> None:
        with working_on(study):
            self._method = prepare(study, Settings(method, backend, confidence, seed, derivative))
        self._function = differentiable(self._method, Accuracy.GRADIENT)
        scales = {name: self._method.scales[name] for name in self._method.tunable}
        self.initial = {name: jnp.asarray(each.initial) for name, each in scales.items()}
        self.lowest = {name: jnp.asarray(each.lowest) for name, each in scales.items()}
        self.highest = {name: jnp.asarray(each.highest) for name, each in scales.items()}

    def __call__(self, log_lengthscales: Mapping[str, Any]) -> Array:
        if not isinstance(log_lengthscales, Mapping) or set(log_lengthscales) != set(self.initial):
            raise InputError(f"give a dict of log-lengthscales for exactly these edges: {quoted(self.initial)}.")
        free = {name: 1.0 * jnp.asarray(values) for name, values in log_lengthscales.items()}
        for name, values in free.items():
            if values.shape not in ((), (1,), self.initial[name].shape):
                raise InputError(
                    f"edge {name!r} has shape {values.shape}. Give {len(self.initial[name])} log-lengthscales."
                )
        return self._function({name: jnp.broadcast_to(free[name], start.shape) for name, start in self.initial.items()})

    def kernels(self, log_lengthscales: Mapping[str, Any]) -> dict[str, Kernel]:
        """The kernels at these values, for `dpjax.bound(study, kernels=...)`."""
        concrete(dict(log_lengthscales), "a lengthscale for `kernels`")
        return {
            name: with_lengthscale(self._method.kernels[name], np.exp(np.asarray(values, float)))
            for name, values in log_lengthscales.items()
        }
