"""Learning a Gaussian process's hyperparameters by gradient: damped Newton steps on their posterior density."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dpjax.kernels.families import squared_distances
from dpjax.support.arrays import Array
from dpjax.support.compilation import Compiled
from dpjax.surrogates.gp import Correlation, Data, Hyperparameters, Process, inverse_root_of
from dpjax.surrogates.lasting import Lasting, unit_kernels

# The deviations of weak priors. They matter where the bench says little, and give every fit one best point.
NOISE_TREND_PRIOR = 0.2
_PRIOR = (1.5, 4.0, 10.0, 10.0, 30.0, NOISE_TREND_PRIOR)  # in the order of `Hyperparameters`
_LASTING_PRIOR = Lasting(unit_size=30.0, tilt=4.0, curve=4.0, slow=30.0, memory=2.5)
_HIDDEN = 1.5  # the loss per factor of e by which an unaided fit's amplitude is below half of its noise
# Repeats that read alike show that there is no noise. But below this share of the rows, they may be copies of a row.
_COPIES, ALIKE = 0.1, 1e-24
_STEPS = 60


def flat(values: tuple[float, ...], width: int) -> np.ndarray:
    """One vector, from one number for each field of `Hyperparameters`."""
    return np.hstack([np.full(width, values[0]), *values[1:5], np.full(width, values[5])])


class Prior(NamedTuple):
    """Its arrays are flat."""

    mean: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    # 1 where no model vouches for the shape. A bump that noise hides in part can send the amplitude to 0, and then no
    # system has it. So such a fit needs evidence for an amplitude below half of the noise.
    unaided: float
    slow: float  # 1 where the fit has slow noise


def _penalty(point: Array, data: Data, prior: Prior) -> Array:
    """The loss but for the inducing points' values: that of the prior, and of the scatter among repeats."""
    hyperparameters = Hyperparameters.of(point)
    noise = hyperparameters.noise_at(data.points)
    degrees, read_alike = jnp.maximum(data.counts - 1, 0), data.scatter < ALIKE
    are_copies = read_alike & (degrees @ read_alike < _COPIES * data.counts.sum())
    repeats = jnp.where(are_copies, 0, degrees) @ jnp.log(noise) + jnp.sum(data.scatter / noise**2) / 2
    hidden = jax.nn.softplus(4 * (hyperparameters.noise - hyperparameters.amplitude - np.log(2))) / 4
    penalty, widths = repeats + prior.unaided * _HIDDEN * hidden, flat(_PRIOR, data.points.shape[1])
    if (lasting := hyperparameters.lasting) is not None and data.origins is not None:
        # The prior of a lasting size is flat in its logarithm, down to the least that the white noise lets one see
        # (Box and Tiao, 1973). So no fit says that the size is 0.
        rows, units = data.counts.sum(), data.origins.units
        for size, averaged, weight in (
            (lasting.unit_size, rows / units, units > 1),
            (lasting.slow, rows**0.5, prior.slow),
        ):
            penalty += weight * jax.nn.softplus(2 * (hyperparameters.noise - size) - jnp.log(averaged))
        widths = np.append(widths, _LASTING_PRIOR)
    return penalty + jnp.sum(((point - prior.mean) / widths) ** 2) / 2


def _lasting_terms(fitted: Lasting, near: Array, data: Data) -> Array:
    """[5, rows, rows]: those of the units, that of slow noise, and its derivative by the memory."""
    assert data.origins is not None
    origins, rows = data.origins, (data.points, data.model)
    slow = jax.jvp(lambda memory: origins.correlation(origins, memory), (fitted.memory,), (jnp.ones(()),))
    return jnp.concatenate([origins.contrast(origins) * unit_kernels(near, rows, rows), jnp.stack(slow)])


def _lasting_variances(lasting: Lasting, fitted: Lasting) -> Array:
    """On those terms, near the fitted hyperparameters."""
    slow = jnp.exp(2 * lasting.slow) * jnp.stack([1.0, lasting.memory - fitted.memory])
    return jnp.concatenate([lasting.unit_variances, slow])


def _by_lengthscales(scaled: Array, weighted: Array) -> Array:
    """Σ_j weighted_ij (x_i − x_j)², for each point i and each axis, by products of matrices."""
    sums = weighted @ jnp.column_stack([scaled**2, scaled, jnp.ones(len(scaled))])
    width = scaled.shape[1]
    return sums[:, :width] - 2 * scaled * sums[:, width:-1] + scaled**2 * sums[:, -1:]


@Compiled
def loss_and_derivatives(point: Array, family: Array, data: Data, prior: Prior) -> tuple[Array, Array, Array]:
    """The negative log posterior, its gradient, and the average information (Gilmour, Thompson and Cullis, 1995).

    With the covariance K and the weights w = K⁻¹y, the gradient is Σ (K⁻¹ − wwᵀ) ∘ ∂K / 2, and the information is
    (∂K w)ᵀ K⁻¹ (∂K w) / 2. Autodiff takes the hyperparameters that only scale a term of K. Those of the lengthscales
    are written out, which takes no further matrix for each.
    """
    hyperparameters, correlation, is_real = Hyperparameters.of(point), Correlation(family), jnp.greater(data.counts, 0)
    scaled = jnp.exp(-hyperparameters.lengthscales) * data.points
    squared, both_real = squared_distances(scaled, scaled), jnp.outer(is_real, is_real)
    near, decay = jax.jvp(correlation.profile, (squared,), (jnp.ones_like(squared),))
    linear = 1 + data.points @ data.points.T
    matrices = jnp.stack([near, linear, data.model[:, None] * data.model])
    amplitudes = jnp.exp(2 * hyperparameters.amplitude)
    if (fitted := hyperparameters.lasting) is not None and data.origins is not None:
        matrices = jnp.concatenate([matrices, _lasting_terms(fitted, near, data)])
        amplitudes += fitted.unit_variances[-1] * data.origins.contrast(data.origins)
    matrices, decay = matrices * both_real, decay * both_real * (squared > 0) * -2 * amplitudes

    def terms(point: Array) -> tuple[Array, Array]:
        """K = Σ variances × matrices + diag(noise)"""
        own = Hyperparameters.of(point)
        variances = jnp.exp(2 * jnp.stack([own.amplitude, own.slope, own.rescaling]))
        if own.lasting is not None and fitted is not None:
            variances = jnp.append(variances, _lasting_variances(own.lasting, fitted))
        return variances, Process(own, correlation, data).noise_variance()

    (variances, noise), pull_back = jax.vjp(terms, point)
    inverse_root = inverse_root_of(jnp.sum(variances[:, None, None] * matrices, axis=0) + jnp.diag(noise))
    weights = (inverse_root @ data.values) @ inverse_root
    loss = data.values @ weights / 2 - jnp.sum(jnp.log(jnp.diag(inverse_root)))

    by_covariance = (inverse_root.T @ inverse_root - jnp.outer(weights, weights)) / 2
    by_variances = matrices.reshape(len(matrices), -1) @ by_covariance.ravel()
    (gradient,) = pull_back((by_variances, jnp.diag(by_covariance)))
    gradient = gradient.at[: scaled.shape[1]].set(_by_lengthscales(scaled, by_covariance * decay).sum(axis=0))

    def covariance_times_weights(point: Array) -> Array:
        variances, noise = terms(point)
        return variances @ (matrices @ weights) + noise * weights

    moved = jax.jacfwd(covariance_times_weights)(point)
    moved = inverse_root @ moved.at[:, : scaled.shape[1]].set(_by_lengthscales(scaled, decay * weights))
    return (
        loss + _penalty(point, data, prior),
        gradient + jax.grad(_penalty)(point, data, prior),
        moved.T @ moved / 2 + jax.hessian(_penalty)(point, data, prior),
    )


def descend(start: np.ndarray, family: int, data: Data, prior: Prior, tolerance: float) -> tuple[float, np.ndarray]:
    """The least loss, and its point. It ends once a step promises less than the tolerance.

    With no line search and no memory, rounding does not grow into another fit.
    """

    function = loss_and_derivatives.like(start, family, data, prior)

    def evaluated(point: np.ndarray) -> list[np.ndarray]:
        return [np.asarray(values) for values in function(point, family, data, prior)]

    point, damping = np.clip(start, prior.lowest, prior.highest), 1.0
    loss, gradient, curvature = evaluated(point)
    if not np.isfinite(loss):
        return np.inf, point
    for _ in range(_STEPS):
        free = np.where(gradient > 0, point > prior.lowest, point < prior.highest)
        step = -np.linalg.solve(curvature * np.outer(free, free) + damping * np.eye(len(point)), gradient * free)
        if -gradient @ step / 2 < tolerance:
            break
        trial = np.clip(point + step / max(np.abs(step).max() / 2, 1.0), prior.lowest, prior.highest)
        at_trial = evaluated(trial)
        # A matrix too ill-conditioned to factorise gives NaN, which is no better.
        if at_trial[0] < loss:
            point, damping, (loss, gradient, curvature) = trial, max(damping / 3, 0.01), at_trial
        else:
            damping = max(4 * damping, 1.0)
    return float(loss), point
