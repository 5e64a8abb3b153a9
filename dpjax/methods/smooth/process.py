"""A Gaussian process in JAX: its likelihood, its leave-one-out residuals, and its drawn errors at new points.

The covariance is amplitude² k(x, x′) + Σ slope_j² φ_j(x) φ_j(x′), plus noise. The features φ are a constant,
the inputs, and the model's output. So the process may tilt and rescale the model, or discard it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from dpjax.kernels.families import RBF, Matern32, Matern52, squared_distances
from dpjax.support.compilation import compiled

FAMILIES = (Matern52(), RBF(), Matern32())
BLOCK = 2_048  # points per call; their kernel values against 100 rows then fit a processor's cache
# Of the prior variance. It keeps the Cholesky factor exact to 1e-6, and is part of every variance.
_JITTER = 1e-10
# Tables are padded to multiples of these, so that most components share one compilation.
_ROW_STEP, _WIDTH_STEP = 50, 4
_HIDDEN = 1.5  # the loss per factor of e by which an unaided fit's amplitude is below half of its noise
_NOISE_REACH = 2.5  # standard deviations of an input, beyond which the noise's trend is not extended


class Parameters(NamedTuple):
    """Logarithms, but for the last. Lengths are in standard deviations of the inputs."""

    lengthscales: Any  # [width]
    amplitude: Any
    slope: Any  # of the constant and the inputs
    rescaling: Any  # of the model
    noise: Any
    noise_trend: Any  # [width]

    @classmethod
    def of(cls, flat: Any) -> "Parameters":
        width = (len(flat) - 4) // 2
        return cls._make([flat[:width], *flat[width : width + 4], flat[width + 4 :]])

    def flat(self, width: int) -> np.ndarray:
        return np.hstack([np.broadcast_to(self[0], width), *self[1:5], np.broadcast_to(self[5], width)])


# The deviations of weak priors. They matter where the bench says little, and give every fit one best point.
PRIOR = Parameters(lengthscales=1.5, amplitude=4.0, slope=10.0, rescaling=10.0, noise=30.0, noise_trend=0.2)


class Data(NamedTuple):
    """One row per anchor, standardised. Rows of padding have a count of 0, and columns are 0."""

    points: Any  # [rows, width]
    model: Any  # [rows], the model's output
    values: Any  # [rows], the mean of the measurements, less the model
    counts: Any  # [rows], of those measurements
    scatter: Any  # [rows], their sum of squares about that mean
    doubt: Any  # [rows], the variance with which the model is known there


class Posterior(NamedTuple):
    data: Data
    parameters: Parameters
    family: Any  # an index into FAMILIES
    inverse_root: Array  # L⁻¹, for the covariance LLᵀ
    weights: Array  # covariance⁻¹ values


def padded_width(width: int) -> int:
    return -(-width // _WIDTH_STEP) * _WIDTH_STEP


def padded(data: Data) -> Data:
    rows, width = data.points.shape
    more = -rows % _ROW_STEP
    points = np.pad(data.points, ((0, more), (0, padded_width(width) - width)))
    return Data(points, *(np.pad(each, (0, more)) for each in data[1:]))


def correlation(family: Array, squared: Array) -> Array:
    return lax.switch(family, [kernel._profile for kernel in FAMILIES], squared)


def _distances(parameters: Parameters, a: Array, b: Array) -> Array:
    shrink = jnp.exp(-parameters.lengthscales)
    return squared_distances(a * shrink, b * shrink)


def features(parameters: Parameters, points: Any, model: Any) -> Array:
    linear = jnp.exp(parameters.slope) * jnp.pad(points, ((0, 0), (1, 0)), constant_values=1.0)
    return jnp.column_stack([linear, jnp.exp(parameters.rescaling) * model])


def noise_at(parameters: Parameters, points: Array) -> Array:
    return jnp.exp(parameters.noise + jnp.clip(points, -_NOISE_REACH, _NOISE_REACH) @ parameters.noise_trend)


def deviation_at(parameters: Parameters, points: np.ndarray, trend: np.ndarray | None = None) -> np.ndarray:
    """The same on the host, for points [..., d] without padding, and perhaps for other trends [..., d]."""
    trend = parameters.noise_trend[: points.shape[-1]] if trend is None else trend
    return np.exp(parameters.noise + np.einsum("...i,...i", np.clip(points, -_NOISE_REACH, _NOISE_REACH), trend))


def _jitter(parameters: Parameters) -> Any:
    return _JITTER * sum(jnp.exp(2 * each) for each in (parameters.amplitude, parameters.slope, parameters.rescaling))


def _diagonal(parameters: Parameters, data: Data) -> Array:
    real = data.counts > 0
    own = noise_at(parameters, data.points) ** 2 / jnp.where(real, data.counts, 1) + data.doubt + _jitter(parameters)
    return jnp.where(real, own, 1.0)


def covariance(parameters: Parameters, data: Data, correlations: Array) -> Array:
    real, linear = data.counts > 0, features(parameters, data.points, data.model)
    signal = (jnp.exp(2 * parameters.amplitude) * correlations + linear @ linear.T) * jnp.outer(real, real)
    return signal + jnp.diag(_diagonal(parameters, data))


def _own_covariance(parameters: Parameters, family: Array, data: Data) -> Array:
    return covariance(parameters, data, correlation(family, _distances(parameters, data.points, data.points)))


def invert(matrix: Array, values: Array) -> tuple[Array, Array]:
    """L⁻¹ and matrix⁻¹ values."""
    inverse_root = solve_triangular(jnp.linalg.cholesky(matrix), jnp.eye(len(matrix)), lower=True)
    return inverse_root, (inverse_root @ values) @ inverse_root


@compiled
def loss_and_derivatives(flat: Any, family: Any, data: Data, usual: Any, unaided: Any) -> tuple[Any, Any, Any]:
    """The negative log posterior of the parameters, its gradient, and the average information as its curvature.

    `usual` is the mean of the prior. The curvature is that of Gilmour, Thompson and Cullis (1995).
    A bump that noise hides in part can send the amplitude to 0, and then no system has it. With no model to vouch for
    a straight line, an `unaided` fit needs evidence for an amplitude below half of the noise.
    """

    def rest(flat: Array) -> Array:
        own, noise = Parameters.of(flat), noise_at(Parameters.of(flat), data.points)
        repeats = jnp.maximum(data.counts - 1, 0) @ jnp.log(noise) + jnp.sum(data.scatter / noise**2) / 2
        hidden = unaided * _HIDDEN * jax.nn.softplus(4 * (own.noise - own.amplitude - np.log(2))) / 4
        return repeats + hidden + jnp.sum(((flat - usual) / PRIOR.flat(data.points.shape[1])) ** 2) / 2

    parameters, real = Parameters.of(flat), data.counts > 0
    matrix, pull_back = jax.vjp(lambda flat: _own_covariance(Parameters.of(flat), family, data), flat)
    inverse_root, weights = invert(matrix, data.values)
    slope = pull_back((inverse_root.T @ inverse_root - jnp.outer(weights, weights)) / 2)[0]

    # The matrix's derivatives times the weights. Those by the lengthscales are written out, at the cost of one.
    squared, scaled = _distances(parameters, data.points, data.points), data.points * jnp.exp(-parameters.lengthscales)
    near, decay = jax.jvp(lambda each: correlation(family, each), (squared,), (jnp.ones_like(squared),))
    decay *= -2 * jnp.exp(2 * parameters.amplitude) * jnp.outer(real, weights) * (squared > 0)
    by_lengths = scaled**2 * jnp.sum(decay, axis=1, keepdims=True) - 2 * scaled * (decay @ scaled) + decay @ scaled**2

    def others(flat: Array) -> Array:
        own = Parameters.of(flat)
        linear = features(own, data.points, data.model)
        smooth = jnp.exp(2 * own.amplitude) * (near @ weights) + linear @ (weights @ linear)
        return real * (smooth + _diagonal(own, data) * weights)

    moved = inverse_root @ jax.jacfwd(others)(flat).at[:, : scaled.shape[1]].set(by_lengths)
    fit = data.values @ weights / 2 - jnp.sum(jnp.log(jnp.diag(inverse_root)))
    return fit + rest(flat), slope + jax.grad(rest)(flat), moved.T @ moved / 2 + jax.hessian(rest)(flat)


@compiled
def condition(parameters: Parameters, family: Any, data: Data) -> tuple[Posterior, Array, Array]:
    """The posterior, and each anchor's residual and its deviation when that anchor is left out."""
    inverse_root, weights = invert(_own_covariance(parameters, family, data), data.values)
    precision = jnp.sum(inverse_root**2, axis=0)
    return Posterior(data, parameters, family, inverse_root, weights), weights / precision, precision**-0.5


def cross_covariance(parameters: Parameters, data: Data, correlations: Array, points: Array, model: Array) -> Array:
    linear = features(parameters, points, model) @ features(parameters, data.points, data.model).T
    return (jnp.exp(2 * parameters.amplitude) * correlations + linear) * (data.counts > 0)


def variance(parameters: Parameters, whitened: Array, points: Array, model: Array) -> Array:
    """`whitened` is the cross covariance times L⁻ᵀ."""
    prior = jnp.exp(2 * parameters.amplitude) + jnp.sum(features(parameters, points, model) ** 2, axis=1)
    return jnp.maximum(prior - jnp.sum(whitened**2, axis=1), 0.0) + _jitter(parameters)


def _correlations(posterior: Posterior, points: Array) -> Array:
    return correlation(posterior.family, _distances(posterior.parameters, points, posterior.data.points))


def _moments(posterior: Posterior, points: Array, model: Array) -> tuple[Array, Array, Array]:
    cross = cross_covariance(posterior.parameters, posterior.data, _correlations(posterior, points), points, model)
    whitened = cross @ posterior.inverse_root.T
    return cross @ posterior.weights, variance(posterior.parameters, whitened, points, model), whitened


@compiled
def moments_at(posterior: Posterior, misses: Array, points: Array, model: Array) -> Array:
    """[points, 3]: the mean, its variance, and its variance if the anchors' values erred independently by `misses`."""
    mean, spread, whitened = _moments(posterior, points, model)
    return jnp.stack([mean, spread, (whitened @ posterior.inverse_root) ** 2 @ misses**2], axis=1)


@compiled
def expansions(posterior: Posterior, values: Array) -> tuple[Array, Array]:
    """The means for several sets of `values` [sets, anchors], as weights on the correlations and on the features."""
    data, parameters = posterior.data, posterior.parameters
    weights = (values @ posterior.inverse_root.T) @ posterior.inverse_root * (data.counts > 0)
    return jnp.exp(2 * parameters.amplitude) * weights, weights @ features(parameters, data.points, data.model)


@compiled
def means_at(posterior: Posterior, weights: tuple[Array, Array], points: Array, model: Array, chosen: Array) -> Array:
    """[points, 2]: the first of those means, and the one that is chosen for each point."""
    bases = _correlations(posterior, points), features(posterior.parameters, points, model)
    first = sum(basis @ each[0] for basis, each in zip(bases, weights, strict=True))
    own = sum(jnp.sum(basis * each[chosen], axis=1) for basis, each in zip(bases, weights, strict=True))
    return jnp.stack([first, own], axis=1)


@compiled
def all_means_at(posterior: Posterior, weights: tuple[Array, Array], points: Array, model: Array) -> Array:
    """[points, sets]"""
    return (
        _correlations(posterior, points) @ weights[0].T + features(posterior.parameters, points, model) @ weights[1].T
    )


@compiled
def joint(posterior: Posterior, points: Any, model: Any) -> tuple[Array, Array]:
    """The covariance of the mean between points, and the variance of a measurement at each."""
    data, parameters = posterior.data, posterior.parameters
    near, own = (correlation(posterior.family, _distances(parameters, points, each)) for each in (data.points, points))
    explained = cross_covariance(parameters, data, near, points, model) @ posterior.inverse_root.T
    linear, jitter = features(parameters, points, model), _jitter(parameters)
    prior = jnp.exp(2 * parameters.amplitude) * own + linear @ linear.T + jitter * jnp.eye(len(points))
    return prior - explained @ explained.T, noise_at(parameters, points) ** 2 + jitter


def blockwise(function: Any, fixed: tuple, tables: Sequence[np.ndarray], size: int) -> Any:
    """`function(*fixed, *tables)` on blocks of one size, so that it compiles once for any number of rows."""

    def block(table: np.ndarray, at: int) -> np.ndarray:
        own = table[at : at + size]
        return (
            own if len(own) == size else np.concatenate([own, np.zeros((size - len(own), *own.shape[1:]), own.dtype)])
        )

    rows = len(tables[0])
    parts = [function(*fixed, *(block(each, at) for each in tables)) for at in range(0, rows, size)]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:rows], *parts)


def in_blocks(function: Any, fixed: tuple, points: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """For the functions above, whose points are padded."""
    filled = np.zeros((len(points), padded_width(points.shape[1])))
    filled[:, : points.shape[1]] = points
    return blockwise(function, fixed, (filled, *others), BLOCK)
