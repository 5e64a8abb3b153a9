"""A Gaussian process in JAX: its likelihood, its leave-one-out residuals, and its band at new points.

The covariance is amplitude² k(x, x′) + Σ slope_j² φ_j(x) φ_j(x′), plus noise. The features φ are a constant,
the inputs, and the model's output. So the process may tilt and rescale the model, or discard it.
"""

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
# Of the prior variance. It keeps the Cholesky factor exact to 1e-6, and is part of every band.
_JITTER = 1e-10
# Tables are padded to multiples of these, so that most components share one compilation.
_ROW_STEP, _WIDTH_STEP = 50, 4
_NOISE_REACH = 2.5  # standard deviations of an input, beyond which the noise's trend is not extended
# Weak priors. They matter where the bench says little, and then favour a wider band.
_LENGTHSCALE_PRIOR = 1.5  # the deviation of a log-lengthscale from that of the data's scale
_AMPLITUDE_PRIOR = 4.0
_NOISE_TREND_PRIOR = 0.2  # of the noise's logarithm, per standard deviation of an input
_NEAREST = 1.2  # a bench row this much further than the nearest one is still a neighbour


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

    def flat(self) -> np.ndarray:
        return np.hstack(self)


class Data(NamedTuple):
    """One row per operating point, standardised. Rows of padding have a count of 0, and columns are 0."""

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


class Neighbourhoods(NamedTuple):
    """What each bench row demands of the band around it."""

    reach: Any  # [rows], a squared distance in lengthscales
    factor: Any  # [rows], on the deviation
    least: Any  # [rows], a half-width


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


def _jitter(parameters: Parameters) -> Any:
    return _JITTER * sum(jnp.exp(2 * each) for each in (parameters.amplitude, parameters.slope, parameters.rescaling))


def covariance(parameters: Parameters, data: Data, correlations: Array) -> Array:
    real, linear = data.counts > 0, features(parameters, data.points, data.model)
    signal = (jnp.exp(2 * parameters.amplitude) * correlations + linear @ linear.T) * jnp.outer(real, real)
    own = noise_at(parameters, data.points) ** 2 / jnp.maximum(data.counts, 1) + data.doubt + _jitter(parameters)
    return signal + jnp.diag(jnp.where(real, own, 1.0))


def _own_covariance(parameters: Parameters, family: Array, data: Data) -> Array:
    return covariance(parameters, data, correlation(family, _distances(parameters, data.points, data.points)))


def invert(matrix: Array, values: Array) -> tuple[Array, Array]:
    """L⁻¹ and matrix⁻¹ values."""
    inverse_root = solve_triangular(jnp.linalg.cholesky(matrix), jnp.eye(len(matrix)), lower=True)
    return inverse_root, (inverse_root @ values) @ inverse_root


@compiled
def loss_and_slope(flat: Any, family: Any, data: Data, usual: Any) -> tuple[Any, Any]:
    """The negative log posterior of the parameters. `usual` is the log-lengthscale that the prior expects."""

    def rest(flat: Array) -> Array:
        parameters = Parameters.of(flat)
        noise = noise_at(parameters, data.points)
        repeats = jnp.maximum(data.counts - 1, 0) @ jnp.log(noise) + jnp.sum(data.scatter / noise**2) / 2
        prior = jnp.sum((parameters.lengthscales - usual) ** 2) / _LENGTHSCALE_PRIOR**2
        prior += (parameters.amplitude / _AMPLITUDE_PRIOR) ** 2
        prior += jnp.sum(parameters.noise_trend**2) / _NOISE_TREND_PRIOR**2
        return repeats + prior / 2

    matrix, pull_back = jax.vjp(lambda flat: _own_covariance(Parameters.of(flat), family, data), flat)
    inverse_root, weights = invert(matrix, data.values)
    fit = data.values @ weights / 2 - jnp.sum(jnp.log(jnp.diag(inverse_root)))
    value, slope = jax.value_and_grad(rest)(flat)
    return fit + value, slope + pull_back((inverse_root.T @ inverse_root - jnp.outer(weights, weights)) / 2)[0]


@compiled
def condition(parameters: Parameters, family: Any, data: Data) -> tuple[Posterior, Array, Array]:
    """The posterior, and each operating point's residual and its deviation when that point is left out."""
    inverse_root, weights = invert(_own_covariance(parameters, family, data), data.values)
    precision = jnp.sum(inverse_root**2, axis=0)
    return Posterior(data, parameters, family, inverse_root, weights), weights / precision, precision**-0.5


def cross_covariance(parameters: Parameters, data: Data, correlations: Array, points: Array, model: Array) -> Array:
    linear = features(parameters, points, model) @ features(parameters, data.points, data.model).T
    return (jnp.exp(2 * parameters.amplitude) * correlations + linear) * (data.counts > 0)


def variance(parameters: Parameters, inverse_root: Array, cross: Array, points: Array, model: Array) -> Array:
    prior = jnp.exp(2 * parameters.amplitude) + jnp.sum(features(parameters, points, model) ** 2, axis=1)
    return jnp.maximum(prior - jnp.sum((cross @ inverse_root.T) ** 2, axis=1), 0.0) + _jitter(parameters)


@compiled
def mean_at(posterior: Posterior, points: Array, model: Array) -> Array:
    data, parameters = posterior.data, posterior.parameters
    near = correlation(posterior.family, _distances(parameters, points, data.points)) @ posterior.weights
    linear = features(parameters, points, model) @ (posterior.weights @ features(parameters, data.points, data.model))
    return jnp.exp(2 * parameters.amplitude) * near + linear


@compiled
def band_at(posterior: Posterior, around: Neighbourhoods, points: Array, model: Array) -> Array:
    """Per point: the mean, its deviation, the noise, and the factor and least half-width from rows nearby."""
    data, parameters = posterior.data, posterior.parameters
    squared = _distances(parameters, points, data.points)
    cross = cross_covariance(parameters, data, correlation(posterior.family, squared), points, model)
    deviation = jnp.sqrt(variance(parameters, posterior.inverse_root, cross, points, model))
    nearest = jnp.min(jnp.where(data.counts > 0, squared, jnp.inf), axis=1, keepdims=True)
    near = squared <= jnp.maximum(around.reach, _NEAREST**2 * nearest)
    demands = (jnp.max(jnp.where(near, each, 0.0), axis=1) for each in (around.factor, around.least))
    return jnp.stack([cross @ posterior.weights, deviation, noise_at(parameters, points), *demands], axis=1)


@compiled
def joint(posterior: Posterior, points: Any, model: Any) -> tuple[Array, Array]:
    """The covariance of the mean between points, and the variance of a measurement at each."""
    data, parameters = posterior.data, posterior.parameters
    near, own = (correlation(posterior.family, _distances(parameters, points, each)) for each in (data.points, points))
    explained = cross_covariance(parameters, data, near, points, model) @ posterior.inverse_root.T
    linear, jitter = features(parameters, points, model), _jitter(parameters)
    prior = jnp.exp(2 * parameters.amplitude) * own + linear @ linear.T + jitter * jnp.eye(len(points))
    return prior - explained @ explained.T, noise_at(parameters, points) ** 2 + jitter


def in_blocks(function: Any, fixed: tuple, points: np.ndarray, model: np.ndarray) -> np.ndarray:
    """`function(*fixed, points, model)` on blocks of one size, so that it compiles once for any number of rows."""
    rows, width = points.shape
    points = np.pad(points, ((0, -rows % BLOCK), (0, padded_width(width) - width)))
    model = np.pad(model, (0, -rows % BLOCK))
    parts = [function(*fixed, points[at : at + BLOCK], model[at : at + BLOCK]) for at in range(0, rows, BLOCK)]
    return np.concatenate(parts)[:rows]
