"""F_max as a function that JAX can differentiate, compile and map."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpjax.compilation import compiled
from dpjax.errors import InputError, quoted
from dpjax.kernels import Kernel
from dpjax.method.plan import Plan, Settings, make_plan, working_on
from dpjax.method.walk import FINE, gradient, walk
from dpjax.solvers.backends import backend_named
from dpjax.solvers.programs import Effort
from dpjax.system.study import Study

LogScales = dict[str, Array]


def differentiable(plan: Plan, effort: Effort) -> Any:
    """log-lengthscales -> F_max, in float64 inside whatever precision the caller uses.

    JAX applies its transformations after a function has returned, when float64 may be off again. So
    value and gradient are computed together behind custom rules, and no transformation looks inside.
    """
    backend, traceable = backend_named(plan.settings.backend), plan.settings.backend == "jax"

    def value_and_slopes(free: LogScales) -> tuple[Array, LogScales]:
        if not traceable and any(isinstance(leaf, jax.core.Tracer) for leaf in free.values()):
            raise InputError("a cvxpylayers layer cannot run under jit or vmap. Use backend='jax'.")
        kind = jnp.result_type(float, *free.values())
        with jax.enable_x64(True):
            scales = plan.initial | {name: leaf.astype(jnp.float64) for name, leaf in free.items()}
            found = walk(plan, backend, scales, effort)
            slopes = gradient(plan, found, scales)
            value = found.f_max.astype(kind)
            value = jnp.where(value < found.f_max, jnp.nextafter(value, jnp.ones((), kind)), value)
            return value, {name: jnp.where(found.f_max < 1, slopes[name], 0).astype(free[name].dtype) for name in free}

    both: Any = value_and_slopes
    if traceable:
        mapped = jax.custom_batching.custom_vmap(value_and_slopes)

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
        value, slopes = both(primals[0])
        return value, sum((slopes[name] @ tangents[0][name] for name in slopes), jnp.zeros_like(value))

    return f_max


class Objective:
    """The certified F_max as a pure function of the log-lengthscales. Arguments as for `bound`.

    Call it with a dict shaped like `initial`. `jax.grad` works with both back ends, and `jax.jit` and
    `jax.vmap` with the JAX back end. Where a program is infeasible it gives the trivial bound 1.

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
    ) -> None:
        with working_on(study):
            self._plan = make_plan(study, Settings(method, backend, confidence, seed))
        self._function = differentiable(self._plan, FINE)
        scales = {name: self._plan.edges[name].scales for name in self._plan.tunable}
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
        return {
            name: dataclasses.replace(self._plan.edges[name].kernel, lengthscale=np.exp(np.asarray(values, float)))
            for name, values in log_lengthscales.items()
        }
