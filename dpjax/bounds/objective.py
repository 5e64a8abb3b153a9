"""F_max as a function that JAX can differentiate, compile and map."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpjax.bounds.kernel_trees import KernelTrees
from dpjax.errors import InputError, choice, concrete, probability, quoted
from dpjax.kernels.families import Kernel, with_lengthscale
from dpjax.methods.interface import Accuracy, Method, Settings, Value, working_on
from dpjax.methods.notes import SAYS_NOTHING
from dpjax.methods.registry import prepare
from dpjax.methods.space import Space
from dpjax.support.arrays import Tree, traced
from dpjax.support.compilation import rounded_up
from dpjax.support.precision import in_float64, sealed
from dpjax.system.study import Study

LogScales = dict[str, Array]
_ARGUMENTS = {
    "lengthscales": "log-lengthscales for exactly these edges",
    "parameters": "values for exactly these parameters",
    "limits": "limits with exactly these keys",
}
_ACCURACIES = {"fine": Accuracy.GRADIENT, "search": Accuracy.SEARCH}


def _with_own_gradient(evaluate: Callable[[Any, Tree], tuple[Array, Tree]], data: Any, traceable: bool) -> Any:
    """A function of a pytree, from one that takes `data` too and gives the value with its gradient."""
    both = sealed(evaluate) if traceable else in_float64(evaluate)

    @jax.custom_jvp
    def function(free: Tree) -> Array:
        return both(data, free)[0]

    @function.defjvp
    def function_jvp(primals: tuple[Tree], tangents: tuple[Tree]) -> tuple[Array, Array]:
        value, gradients = both(data, primals[0])
        moves = jax.tree.leaves(jax.tree.map(jnp.vdot, gradients, tangents[0]))
        return value, sum(moves, jnp.zeros_like(value))

    return function


def _where_sound(
    evaluate: Callable[[Tree], tuple[Array, Tree]], free: Tree, initial: Tree, worst: float
) -> tuple[Array, Tree]:
    """In float64, and back in the caller's precision. What is no number gives the `worst` value, and is never run."""
    leaves = jax.tree.leaves(free)
    kind = jnp.result_type(np.float32, *leaves)
    with jax.enable_x64(True):
        sound = jnp.all(jnp.stack([True, *(jnp.all(jnp.isfinite(leaf)) for leaf in leaves)]))
        value, gradients = evaluate(
            jax.tree.map(lambda leaf, start: jnp.where(sound, leaf.astype(jnp.float64), start), free, initial)
        )
        sound &= ~jnp.isnan(value)
        value = jnp.where(sound, value, worst)
        kept = jax.tree.map(
            lambda own, leaf: jnp.where(sound & jnp.isfinite(own), own, 0).astype(leaf.dtype),
            gradients,
            free,
        )
        return rounded_up(value, kind), kept


def _gradient(method: Method, scales: LogScales, value: Value, key: str) -> Array:
    """At 100% F_max is flat. A descent is sent to hopeful lengthscales, or to longer ones if it is infeasible."""
    gradient = value.gradients.get(key, jnp.zeros_like(scales[key]))
    if key not in method.tunable:  # a kernel's own numbers
        return jnp.where(value.infeasible, 0.0, gradient)
    is_at_fault = value.blocked.get(key, False) | ~jnp.any(jnp.array([False, *value.blocked.values()]))
    way_out = jnp.where(value.infeasible, -1.0 * is_at_fault, jnp.clip(scales[key] - method.hopeful(key), -1.0, 1.0))
    return jnp.where(value.f_max > SAYS_NOTHING, way_out, gradient)


def differentiable(method: Method, accuracy: Accuracy) -> Any:
    """Entries of the method's `LogScales` -> F_max, in float64 inside whatever precision the caller uses."""

    def at(scales: LogScales) -> tuple[Array, LogScales]:
        value = method.evaluate(method.initial | scales, accuracy, with_gradient=True)
        return jnp.minimum(value.f_max, 1.0), {key: _gradient(method, scales, value, key) for key in scales}

    def evaluate(_: None, free: LogScales) -> tuple[Array, LogScales]:
        if not method.traceable and traced(free):
            raise InputError("a cvxpylayers layer cannot run under jit or vmap. Use backend='jax'.")
        initial: dict[str, Any] = {name: method.initial[name] for name in free}
        return _where_sound(at, free, initial, 1.0)

    return _with_own_gradient(evaluate, None, method.traceable)


def _by_autodiff(function: Callable[[Any, Tree], Array], data: Any, initial: Tree, worst: float) -> Any:
    def evaluate(data: Any, free: Tree) -> tuple[Array, Tree]:
        # Or XLA would try to work out, as it compiles a caller's `jit`, all that follows from the data alone.
        at = jax.value_and_grad(functools.partial(function, jax.lax.optimization_barrier(data)))
        return _where_sound(at, free, initial, worst)

    return _with_own_gradient(evaluate, data, traceable=True)


class Objective:
    """F_max as a pure JAX function. The other arguments are those of `tune`.

    Call it with a pytree shaped like `initial`. `jax.grad` works with both back ends, and `jax.jit` and
    `jax.vmap` with the JAX back end. Where a program is infeasible, a kernel is not semidefinite, or a value is not
    finite, it gives 1. F_max is flat there. So a descent then gets a direction toward useful lengthscales.

    Args:
        wrt: What it is a function of. "lengthscales": edge name -> their logarithms, for every edge that can be
            tuned. "kernels": those edges -> whole kernels. "parameters": name -> value. "limits": the failure's
            signals -> "above" and "below". The last two need the smooth method, and estimate what `bound` gives at
            those values: a run near a limit fails in part, and sensors' offsets and shared noise stay as they were
            worst at the study's own values.
        accuracy: Of the convex programs. "fine" certifies each, and gives gradients to about a percent. "search"
            solves them as roughly as a step of `tune`, and gives an estimate. `bound` then certifies the kernels found.

    Attributes:
        initial: The study's own values.
        lowest, highest: The box within which `tune` or `optimize` searches, in the same form.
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
        wrt: str = "lengthscales",
        accuracy: str = "fine",
    ) -> None:
        own_accuracy = _ACCURACIES[choice(accuracy, _ACCURACIES, "accuracy")]
        self._wrt = choice(wrt, [*_ARGUMENTS, "kernels"], "'wrt'")
        # The benches may cover other values than the study's own.
        settings = Settings(method, backend, confidence, seed, derivative, planning=wrt == "parameters")
        with working_on(study):
            if wrt == "parameters" and not study.parameters:
                raise InputError("the study has no parameters. Name the inputs that are chosen in its 'parameters'.")
            self._method = prepare(study, settings)
            self._of_study = self._method.as_function(wrt) if wrt in ("parameters", "limits") else None
            self._trees = KernelTrees.of(self._method) if wrt == "kernels" else None
        if own := self._of_study:
            self._function = _by_autodiff(own.f_max, own.data, own.initial, 1.0)
            box = [own.initial, own.lowest, own.highest]
        else:
            self._function, space = differentiable(self._method, own_accuracy), Space(self._method)
            box = [space.log_scales(point) for point in (space.initial, space.lowest, space.highest)]
        self.initial: Any
        self.lowest: Any
        self.highest: Any
        if self._trees:
            self.initial, self.lowest, self.highest = map(self._trees.kernels, box)
        else:
            box = box if own else [{name: end[name] for name in self._method.tunable} for end in box]
            self.initial, self.lowest, self.highest = jax.tree.map(jnp.asarray, box)
        self._margins: dict[float, Any] = {}

    def _shaped(self, values: Any, like: Any, place: str = "") -> Any:
        if isinstance(like, Mapping):
            if not isinstance(values, Mapping) or set(values) != set(like):
                raise InputError(f"give a dict of {_ARGUMENTS[self._wrt]}: {quoted(like)}.")
            return {name: self._shaped(values[name], like[name], name) for name in like}
        given = 1.0 * jnp.asarray(values)
        if given.shape != like.shape and not (given.size == 1 and given.ndim <= like.ndim):
            raise InputError(f"{place!r} has shape {given.shape}. Give {like.size} {self._wrt.removesuffix('s')}(s).")
        return jnp.broadcast_to(given, like.shape)

    def __call__(self, values: Mapping[str, Any]) -> Array:
        if self._trees:
            return self._function(self._trees.log_scales(values))
        return self._function(self._shaped(values, self.initial))

    def margin(self, values: Mapping[str, Any], rate: float) -> Array:
        """The margin to failure that is guaranteed at this rate, by the parameters or the limits.

        It is about 0 where F_max is that rate, and above 0 where F_max is less. Unlike F_max it has a gradient where
        every run fails, and where none does. Its unit is the spread of the failure's signal on its bench.
        """
        if (own := self._of_study) is None:
            raise InputError("a margin is by the parameters or by the limits. Give that as 'wrt'.")
        if (rate := probability(rate, "rate")) not in self._margins:
            self._margins[rate] = _by_autodiff(functools.partial(own.margin, rate=rate), own.data, own.initial, -np.inf)
        return self._margins[rate](self._shaped(values, self.initial))

    def kernels(self, log_lengthscales: Mapping[str, Any]) -> dict[str, Kernel]:
        """The kernels at these values, for `dpjax.bound(study, kernels=...)`."""
        concrete(dict(log_lengthscales), "a lengthscale for `kernels`")
        if self._trees:
            return dict(log_lengthscales)
        return {
            name: with_lengthscale(self._method.kernels[name], np.exp(np.asarray(values, float)))._as_stated(name)
            for name, values in log_lengthscales.items()
        }
