"""F_max as a JAX function of the lengthscales.

Other lengthscales give a component another band. Each contested field row's interval is resized by the ratio of
that band to the fitted one, so no model runs again. The fitted band, a little narrowed, stays inside every envelope.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dpjax.kernels.families import Kernel
from dpjax.methods.smooth import process
from dpjax.methods.smooth.carrying import Visit
from dpjax.methods.smooth.process import BLOCK, Posterior
from dpjax.methods.smooth.response import Response
from dpjax.methods.smooth.survey import WIDEST
from dpjax.support.compilation import compiled

KEPT = 0.85  # of the fitted half-widths, which tuning cannot touch
# A row counts in full if its interval touches the failure region, and not at all if it is this much too short.
# That is no less than a plain count, and it has a gradient.
RAMP = 0.2
_MOST = WIDEST / (1 + RAMP)
_TINY = 1e-200


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Product:
    """A component's kernel. Its edges of one kernel type form one distance, and the types multiply."""

    family: Any  # the fitted one, where no kernel is stated
    factors: tuple[tuple[Kernel, tuple[int, ...]], ...] = dataclasses.field(metadata={"static": True})

    def matrix(self, a: Array, b: Array) -> Array:
        if not self.factors:
            return process.correlation(self.family, process.squared_distances(a, b))
        parts = [kernel._matrix(a[:, list(axes)], b[:, list(axes)]) for kernel, axes in self.factors]
        return jnp.prod(jnp.stack(parts), axis=0)


class Output(NamedTuple):
    """One output at the contested rows, in blocks."""

    posterior: Posterior
    kernel: Product
    width: Any  # β
    points: Any  # [blocks, BLOCK, width]
    model: Any  # [blocks, BLOCK]
    fitted: Any  # [blocks, 2, BLOCK], the mean and variance at the fitted lengthscales


def blocked(values: np.ndarray) -> np.ndarray:
    padding = [(0, -len(values) % BLOCK if len(values) else BLOCK), *[(0, 0)] * (values.ndim - 1)]
    return np.pad(values, padding).reshape(-1, BLOCK, *values.shape[1:])


def _moments(posterior: Posterior, kernel: Product, stretch: Array, points: Array, model: Array) -> Array:
    """The mean and variance at lengthscales that are longer by exp(stretch). All variances are scaled to fit."""
    data, parameters = posterior.data, posterior.parameters
    shrink = jnp.exp(-parameters.lengthscales - stretch)
    rows = data.points * shrink
    inverse_root, weights = process.invert(process.covariance(parameters, data, kernel.matrix(rows, rows)), data.values)
    size = jnp.maximum(data.values @ weights, _TINY) / jnp.maximum(data.values @ posterior.weights, _TINY)

    @jax.checkpoint
    def block(each: tuple[Array, Array]) -> Array:
        cross = process.cross_covariance(parameters, data, kernel.matrix(each[0] * shrink, rows), *each)
        return jnp.stack([cross @ weights, size * process.variance(parameters, inverse_root, cross, *each)])

    return lax.map(block, (points, model))


@compiled
def _ratio(output: Output, stretch: Array) -> Array:
    """The square of the band's half-width, and of its distance from the fitted mean, over the fitted half-width's."""
    found = _moments(output.posterior, output.kernel, stretch, output.points, output.model)
    moved = (found[:, 0] - output.fitted[:, 0]) / output.width
    return ((found[:, 1] + moved**2) / output.fitted[:, 1]).ravel()


@compiled
def _pull_back(output: Output, stretch: Array, by_ratio: Array) -> Array:
    return jnp.nan_to_num(jax.vjp(lambda stretch: _ratio(output, stretch), stretch)[1](by_ratio)[0])


def outputs_of(response: Response, visit: Visit, factors: tuple, confidence: float) -> list[Output]:
    """The outputs whose band a kernel can change."""
    found = []
    for envelope, model in zip(response.envelopes, visit.model.T, strict=True):
        if not (frame := envelope.frame).exact:
            posterior, points = envelope.posterior, frame.inputs(visit.inputs)
            points = blocked(np.pad(points, ((0, 0), (0, posterior.data.points.shape[1] - points.shape[1]))))
            feature = blocked(frame.feature(frame.warped_model(model, len(model))))
            mean, deviation = envelope.fitted(points.reshape(-1, points.shape[2]), feature.ravel()).T[:2]
            fitted = np.stack([blocked(mean), blocked(deviation**2)], axis=1)
            width = envelope.multiplier(confidence)
            found.append(
                jax.device_put(Output(posterior, Product(posterior.family, factors), width, points, feature, fitted))
            )
    return found


def counted(margins: Any, factor: Any) -> Any:
    """How far each row counts as failing when its half-widths are multiplied by the factor."""
    return (1 + (1 - margins / (factor + 1e-30)) / RAMP).clip(0.0, 1.0)


def _factors(shares: Array, ratios: Sequence[Sequence[Array]]) -> Array:
    squares = jnp.ones(len(shares))
    for share, each in zip(shares.T, ratios, strict=True):
        if each:
            # A band that cannot be computed counts as the widest.
            ratio = jnp.max(jnp.nan_to_num(jnp.stack(each), nan=_MOST**2), axis=0)
            squares += share * (jnp.clip(ratio, KEPT**2, _MOST**2) - 1)
    return jnp.sqrt(jnp.clip(squares, KEPT**2, _MOST**2))


@compiled
def _total(ratios: Sequence[Sequence[Array]], margins: Array, shares: Array) -> tuple[Any, Any]:
    def total(ratios: Sequence[Sequence[Array]]) -> tuple[Array, Array]:
        factors = _factors(shares, ratios)
        return jnp.sum(counted(margins, factors)), factors

    return jax.value_and_grad(total, has_aux=True)(ratios)


class Contest(NamedTuple):
    """The contested rows, padded to whole blocks with rows that never count."""

    margins: Any
    shares: Any  # [rows, components]
    outputs: dict[str, list[Output]]

    def tally(self, stretches: Mapping[str, Array], with_slopes: bool) -> tuple[Array, Array, dict[str, Array]]:
        """The rows that count, each row's factor, and the count's derivative by each component's stretches."""
        ratios = [[_ratio(output, stretches[name]) for output in each] for name, each in self.outputs.items()]
        (total, factors), by_ratios = _total(ratios, self.margins, self.shares)
        slopes = {}
        for (name, each), by_each in zip(self.outputs.items(), by_ratios, strict=True):
            pulled = (_pull_back(output, stretches[name], by) for output, by in zip(each, by_each, strict=True))
            slopes[name] = sum(pulled if with_slopes else (), jnp.zeros_like(stretches[name]))
        return total, factors, slopes
