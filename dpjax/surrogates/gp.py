"""A Gaussian process: its covariance, its posterior, and its leave-one-out residuals.

The covariance is amplitude² k(x, x′) + Σ slope_j² φ_j(x) φ_j(x′), plus noise. The features φ are a constant, the
inputs, and the model's output. So the process may tilt and rescale the model, or discard it. A bench with several
units, or with slow noise, has the terms of `lasting` too. A kernel with a projection has the tangents of `directions`
among its features. Fits and variances are in float64, since their terms cancel.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jax.typing import DTypeLike

from dpjax.kernels.families import RBF, Kernel, Matern32, Matern52, squared_distances
from dpjax.support.arrays import Array, namespace, pytree, static
from dpjax.support.compilation import compiled
from dpjax.support.tiles import padded_width, tiled
from dpjax.surrogates.lasting import Lasting, Origins, unit_kernels

FAMILIES = (Matern52(), RBF(), Matern32())
# Of the prior variance. It keeps the Cholesky factor exact to 1e-6, and is part of every variance.
JITTER = 1e-10
_ROW_STEP = 50  # inducing points are padded to a multiple of this, so that most components share one compilation
NOISE_TREND_ENDS = (-2.5, 2.5)  # standard deviations of an input, beyond which the noise's trend is not extended


class Hyperparameters(NamedTuple):
    """Logarithms, but for the noise's trend. Lengths are in standard deviations of the inputs."""

    lengthscales: Array  # [width]
    amplitude: Array
    slope: Array  # of the constant and the inputs
    rescaling: Array  # of the model
    noise: Array
    noise_trend: Array  # [width], of the noise's logarithm
    lasting: Lasting | None = None

    @classmethod
    def of(cls, flat: Array) -> "Hyperparameters":
        width = padded_width((len(flat) - 4 - len(Lasting._fields)) // 2)
        end = 2 * width + 4
        lasting = Lasting._make(flat[end:]) if len(flat) > end else None
        return cls._make([flat[:width], *flat[width : width + 4], flat[width + 4 : end], lasting])

    def features(self, points: Array, model: Array) -> Array:
        """[points, width + 2], each times its slope."""
        linear = jnp.exp(self.slope) * jnp.pad(points, ((0, 0), (1, 0)), constant_values=1.0)
        return jnp.column_stack([linear, jnp.exp(self.rescaling) * model])

    def noise_at(self, points: Array) -> Array:
        """The noise's standard deviation."""
        xp = namespace(self, points)
        return xp.exp(self.noise + xp.clip(points, *NOISE_TREND_ENDS) @ self.noise_trend)

    @property
    def jitter(self) -> Array:
        return JITTER * (jnp.exp(2 * self.amplitude) + jnp.exp(2 * self.slope) + jnp.exp(2 * self.rescaling))


def noise_level(logarithm: Array, trend: Array, columns: Iterable[Array]) -> Array:
    """The same for another trend, column by column."""
    moved = sum(slope * column.clip(*NOISE_TREND_ENDS) for slope, column in zip(trend, columns, strict=True))
    return namespace(logarithm, moved).exp(logarithm + moved)


@pytree
class Stated:
    """A kernel's form, for some axes."""

    kernel: Kernel
    axes: tuple[int, ...] = static()


@pytree
class Correlation:
    """k, for points that are divided by their lengthscales."""

    family: Array | int  # an index into FAMILIES. It is no part of the structure, so all share one compilation
    stated: tuple[Stated, ...] = ()  # they multiply, and so does the family on any other axes

    def profile(self, squared: Array) -> Array:
        return lax.switch(self.family, [kernel._profile for kernel in FAMILIES], squared)

    def __call__(self, a: Array, b: Array) -> Array:
        if not self.stated:
            return self.profile(squared_distances(a, b))
        factors = [own.kernel._matrix(a[:, list(own.axes)], b[:, list(own.axes)]) for own in self.stated]
        if others := [axis for axis in range(a.shape[1]) if all(axis not in own.axes for own in self.stated)]:
            factors.append(self.profile(squared_distances(a[:, others], b[:, others])))
        return jnp.prod(jnp.stack(factors), axis=0)


class Data(NamedTuple):
    """One row per inducing point, standardised. Rows of padding have a count of 0, and columns are 0."""

    points: Array  # [rows, width]
    model: Array  # [rows], the model's output
    values: Array  # [rows], the mean of the measurements, less the model
    counts: Array  # [rows], of those measurements
    scatter: Array  # [rows], their sum of squares about that mean
    model_variance: Array  # [rows], with which the model is known there
    origins: Origins | None = None

    def padded(self) -> "Data":
        def longer(values: Array) -> Array:
            more = -len(self.points) % _ROW_STEP
            return np.pad(values, [(0, more), (0, 0)][: values.ndim]) if np.ndim(values) else values

        return jax.tree.map(longer, self)


class Projection(NamedTuple):
    directions: Array  # [width, directions]
    doubts: Array  # [directions], the prior deviation of each one's numbers
    weights: Array  # [rows], of the mean that takes the directions as known
    optimism: Array | float  # a factor on the leave-one-out residuals


def _squared_by_products(own: Array, others: Array) -> Array:
    """[own, others]. It cancels for short lengthscales, but only long ones give weights that magnify that."""
    left = jnp.column_stack([-2 * own, jnp.ones(len(own)), jnp.sum(own**2, axis=1)])
    right = jnp.vstack([others.T, sum(along**2 for along in others.T), jnp.ones(len(others))])
    return jnp.maximum(left @ right, 0.0)


class Process(NamedTuple):
    hyperparameters: Hyperparameters
    correlation: Correlation
    data: Data
    projection: Projection | None = None

    def scaled(self, points: Array) -> Array:
        own = points * jnp.exp(-self.hyperparameters.lengthscales)
        return jnp.hstack([own, points @ self.projection.directions]) if self.projection else own

    def near(self, a: Array, b: Array) -> Array:
        """k between two sets of points."""
        return self.correlation(self.scaled(a), self.scaled(b))

    def quickly_near(self, points: Array, precision: DTypeLike) -> Array:
        """k between the inducing points and these, with their distances from one product of matrices."""
        if self.correlation.stated:
            return self.near(self.data.points, points)
        squared = _squared_by_products(self.scaled(self.data.points), self.scaled(points))
        return self.correlation.profile(squared.astype(precision))

    def features(self, points: Array, model: Array) -> Array:
        """[points, features], each times its prior deviation."""
        linear = self.hyperparameters.features(points, model)
        if self.projection is None:
            return linear
        (directions, doubts, weights, _), own = self.projection, self.data.points
        squared = _squared_by_products(self.scaled(points), self.scaled(own))
        by_squared = jax.jvp(self.correlation.profile, (squared,), (jnp.ones_like(squared),))[1]
        pulls = 2 * jnp.exp(2 * self.hyperparameters.amplitude) * by_squared * weights
        slopes = doubts * (pulls.sum(axis=1, keepdims=True) * (points @ directions) - pulls @ (own @ directions))
        return jnp.hstack([linear, (slopes[:, :, None] * points[:, None, :]).reshape(len(points), -1)])

    def cross_covariance(self, points: Array, model: Array) -> Array:
        """[inducing points, points]"""
        data = self.data
        linear = self.features(data.points, data.model) @ self.features(points, model).T
        smooth = jnp.exp(2 * self.hyperparameters.amplitude) * self.near(data.points, points)
        return (smooth + linear) * (data.counts > 0)[:, None]

    def unit_covariance(self, points: Array, model: Array) -> Array:
        """[inducing points, points], of one unit's effect."""
        lasting, data = self.hyperparameters.lasting, self.data
        assert lasting is not None
        kernels = unit_kernels(self.near(data.points, points), (data.points, data.model), (points, model))
        return jnp.tensordot(lasting.unit_variances, kernels, 1) * (data.counts > 0)[:, None]

    def lasting_covariances(self, points: Array, model: Array, origins: Origins) -> tuple[Array, Array]:
        """[inducing points, rows]: of the units' effects, and of slow noise."""
        lasting, own = self.hyperparameters.lasting, self.data.origins
        assert lasting is not None and own is not None
        slow = jnp.exp(2 * lasting.slow) * own.correlation(origins, lasting.memory) * (self.data.counts > 0)[:, None]
        return own.contrast(origins) * self.unit_covariance(points, model), slow

    def prior_variance(self, points: Array, model: Array) -> Array:
        features = self.features(points, model)
        return jnp.exp(2 * self.hyperparameters.amplitude) + jnp.sum(features**2, axis=1)

    def noise_variance(self) -> Array:
        """Of each inducing point's value. It is 1 in the padding."""
        hyperparameters, data = self.hyperparameters, self.data
        of_mean = hyperparameters.noise_at(data.points) ** 2 / jnp.where(data.counts > 0, data.counts, 1)
        return jnp.where(data.counts > 0, of_mean + data.model_variance + hyperparameters.jitter, 1.0)


def inverse_root_of(matrix: Array) -> Array:
    """L⁻¹, for the matrix LLᵀ."""
    return solve_triangular(jnp.linalg.cholesky(matrix), jnp.eye(len(matrix)), lower=True)


class Posterior(NamedTuple):
    process: Process
    inverse_root: Array  # of the covariance
    weights: Array  # covariance⁻¹ values
    # [inducing points], when each is left out in turn. They are 0 in the padding:
    residuals: Array  # times any projection's optimism
    deviations: Array  # of those residuals
    slow: Array | None  # the covariance of slow noise among them

    def variance(self, whitened: Array, points: Array, model: Array) -> Array:
        """Of the mean. `whitened` is the inverse root times the cross covariance."""
        left = self.process.prior_variance(points, model) - jnp.ones(len(whitened)) @ whitened**2
        return jnp.maximum(left, 0.0) + self.process.hyperparameters.jitter

    def moments(self, points: np.ndarray, model: np.ndarray) -> np.ndarray:
        """[2, points]: the mean and its variance."""
        return np.concatenate(_moments(self, None, (points[None], model[None])))

    def of_rows(self, points: np.ndarray, model: np.ndarray, origins: Origins) -> np.ndarray:
        """[3, rows]: the same with the lasting terms, and then the effect of each row's unit."""
        return np.concatenate(_of_rows(self, None, tuple(own[None] for own in (points, model, *origins[:2]))))


@compiled
def condition(process: Process) -> Posterior:
    data, is_real, slow = process.data, process.data.counts > 0, None
    signal = process.cross_covariance(data.points, data.model)
    if data.origins is not None:
        of_units, slow = process.lasting_covariances(data.points, data.model, data.origins)
        signal, slow = signal + of_units + slow, slow * is_real
    inverse_root = inverse_root_of(signal * is_real + jnp.diag(process.noise_variance()))
    weights, precision = (inverse_root @ data.values) @ inverse_root, jnp.sum(inverse_root**2, axis=0)
    residuals = is_real * weights / precision * (process.projection.optimism if process.projection else 1.0)
    return Posterior(process, inverse_root, weights, residuals, is_real * precision**-0.5, slow)


@tiled(size=8, one_by_one=True)
def _moments(posterior: Posterior, _: None, where: tuple[Array, Array]) -> tuple[Array, Array]:
    cross = posterior.process.cross_covariance(*where)
    return posterior.weights @ cross, posterior.variance(posterior.inverse_root @ cross, *where)


@tiled(size=8, one_by_one=True)
def _of_rows(posterior: Posterior, _: None, rows: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array]:
    process, (points, model, groups, times) = posterior.process, rows
    lasting, own = process.hyperparameters.lasting, process.data.origins
    assert lasting is not None and own is not None
    of_units, slow = process.lasting_covariances(points, model, Origins(groups, times, own.units))
    cross, (offset, tilt, curve) = process.cross_covariance(points, model) + of_units + slow, lasting.unit_variances
    of_unit = (1 - 1 / own.units) * (offset + tilt * (jnp.sum(points**2, axis=1) + model**2) + curve)
    prior = process.prior_variance(points, model) + of_unit + jnp.exp(2 * lasting.slow)
    variance = jnp.maximum(prior - jnp.sum((posterior.inverse_root @ cross) ** 2, axis=0), 0.0)
    return posterior.weights @ cross, variance + process.hyperparameters.jitter, posterior.weights @ of_units


@compiled
def joint(posterior: Posterior, points: Array, model: Array) -> tuple[Array, Array]:
    """The covariance of the mean between points, and the variance of a measurement at each."""
    process, hyperparameters = posterior.process, posterior.process.hyperparameters
    whitened, linear = (
        posterior.inverse_root @ process.cross_covariance(points, model),
        process.features(points, model),
    )
    prior = jnp.exp(2 * hyperparameters.amplitude) * process.near(points, points) + linear @ linear.T
    covariance = prior + hyperparameters.jitter * jnp.eye(len(points)) - whitened.T @ whitened
    slow = 0.0 if hyperparameters.lasting is None else jnp.exp(2 * hyperparameters.lasting.slow)
    return covariance, hyperparameters.noise_at(points) ** 2 + slow + hyperparameters.jitter
