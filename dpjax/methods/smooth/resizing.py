"""F_max as a JAX function of the lengthscales.

Other lengthscales give a component another posterior deviation where runs are near the limit. Every system's
departure from the central one is stretched by the ratio of that deviation to the fitted one, so no model runs again.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpjax.kernels.families import Kernel
from dpjax.methods.smooth import process
from dpjax.methods.smooth.process import Posterior
from dpjax.methods.smooth.response import Response
from dpjax.support.compilation import compiled, on_host

KEPT = 0.9  # of the departures at the fitted lengthscales, which tuning cannot touch. Systems are drawn at this size
FACTORS = np.geomspace(1, 4, 13)  # on the drawn departures, at which F_max is computed
_TARGETS = 256  # runs at which deviations are compared
_TINY = 1e-200


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Product:
    """A component's kernel. Its edges of one kernel type form one distance, and the types multiply."""

    family: Any  # the fitted one, where no kernel is stated
    factors: tuple[tuple[Kernel, tuple[int, ...]], ...] = dataclasses.field(metadata={"static": True})

    def matrix(self, a: Array, b: Array) -> Array:
        others = [axis for axis in range(a.shape[1]) if all(axis not in axes for _, axes in self.factors)]
        parts = [kernel._matrix(a[:, list(axes)], b[:, list(axes)]) for kernel, axes in self.factors]
        parts += (
            [process.correlation(self.family, process.squared_distances(a[:, others], b[:, others]))] if others else []
        )
        return jnp.prod(jnp.stack(parts), axis=0)


class Target(NamedTuple):
    """One curve at the runs that matter."""

    posterior: Posterior
    kernel: Product
    points: Any  # [runs, width]
    model: Any  # [runs]
    weights: Any  # [runs], which sum to 1
    fitted: Any  # [2, runs], the mean and variance at the fitted lengthscales


def targets_of(response: Response, inputs: np.ndarray, weights: np.ndarray, factors: tuple) -> list[Target]:
    """For the curves whose deviation a kernel can change, given the runs at its `inputs` and how much each matters."""
    chosen = np.argsort(-weights, kind="stable")[np.arange(_TARGETS) % len(weights)]
    weights, found = weights[chosen] * (np.arange(_TARGETS) < len(weights)), []
    for curve, handed, model in response.curves_at(inputs[chosen]):
        points, _, feature = curve.located(handed, model)
        points = np.pad(points, ((0, 0), (0, curve.posterior.data.points.shape[1] - points.shape[1])))
        kernel = Product(curve.posterior.family, factors)
        found.append(
            Target(curve.posterior, kernel, points, feature, weights / weights.sum(), curve.moments(handed, model))
        )
    return jax.device_put(found)


@compiled
def _ratio_and_slope(target: Target, stretch: Array) -> tuple[Array, Array]:
    """The variance at lengthscales that are longer by exp(stretch), over the fitted one. A moved mean adds to it."""
    posterior, kernel, points, model, shares, (mean, variance) = target
    data, parameters = posterior.data, posterior.parameters

    def ratio(stretch: Array) -> Array:
        shrink = jnp.exp(-parameters.lengthscales - jnp.pad(stretch, (0, points.shape[1] - len(stretch))))
        rows = data.points * shrink
        inverse_root, weights = process.invert(
            process.covariance(parameters, data, kernel.matrix(rows, rows)), data.values
        )
        # All variances are scaled to fit the bench as well as before.
        size = jnp.maximum(data.values @ weights, _TINY) / jnp.maximum(data.values @ posterior.weights, _TINY)
        cross = process.cross_covariance(parameters, data, kernel.matrix(points * shrink, rows), points, model)
        found = size * process.variance(parameters, cross @ inverse_root.T, points, model)
        return shares @ ((found + (cross @ weights - mean) ** 2 / 4) / variance)

    value, slope = jax.value_and_grad(ratio)(stretch)
    # A posterior that cannot be computed counts as the widest.
    return jnp.nan_to_num(value, nan=FACTORS[-1] ** 2), jnp.nan_to_num(slope)


@compiled
def _total(ratios: Sequence[Sequence[Array]], parts: Any, bounds: Any) -> tuple[Any, Any]:
    def total(ratios: Sequence[Sequence[Array]]) -> tuple[Array, Array]:
        squares = jnp.stack([jnp.max(jnp.stack([KEPT**2, *each])) for each in ratios]) / KEPT**2
        factor = jnp.sqrt(1 + parts @ (squares - 1))
        return jnp.interp(factor, FACTORS, bounds), factor

    return jax.value_and_grad(total, has_aux=True)(ratios)


class Resizing(NamedTuple):
    targets: Mapping[str, list[Target]]  # by component
    parts: np.ndarray  # [components], of the departures' variance
    bounds: np.ndarray  # F_max at FACTORS

    def at(self, stretches: Mapping[str, Array]) -> tuple[Array, Array, dict[str, Array]]:
        """F_max, the factor on the drawn departures, and F_max's derivative by each component's stretches."""
        found = [[_ratio_and_slope(target, stretches[name]) for target in each] for name, each in self.targets.items()]
        (f_max, factor), by_ratios = _total([[ratio for ratio, _ in each] for each in found], self.parts, self.bounds)
        found, by_ratios = on_host((found, by_ratios))
        slopes = {
            name: sum((by * slope for by, (_, slope) in zip(by_each, each, strict=True)), 0 * stretches[name])
            for name, by_each, each in zip(self.targets, by_ratios, found, strict=True)
        }
        return f_max, factor, slopes
