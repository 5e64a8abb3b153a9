"""*Sample paths*: one output's fitted mean, and the error by which each plausible system departs from it.

A system multiplies each leave-one-out residual by a random number, and fits a function through those values. So the
errors are large where the fit has been wrong. They are then scaled to the posterior's deviation.
"""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree
from scipy.special import chdtri

from dpjax.diagnostics.features import FAR
from dpjax.kernels.families import squared_distances
from dpjax.simulator.types import Draws
from dpjax.support.arrays import Array, Columns, columns_of, namespace, pytree
from dpjax.support.compilation import compiled
from dpjax.support.tiles import COHORT, lengthened, padded_columns, tiled
from dpjax.surrogates.gp import Correlation, Posterior, Process, Stated, condition
from dpjax.surrogates.lasting import Origins
from dpjax.surrogates.polynomials import Polynomial
from dpjax.surrogates.regression import NEGLIGIBLE, Regression
from dpjax.surrogates.sizes import Sizes
from dpjax.surrogates.streams import SYSTEMS, Streams
from dpjax.surrogates.units import Modes
from dpjax.surrogates.warps import Located, Scaling

# A posterior is exact only if the component was drawn from the process. This factor allows for its not being so. It is
# the least at which the bounds on the development seeds held.
INFLATION = 2.0
_FLATTENED = 0.9  # set there too: more would widen the bounds on plain noise by over 5%
_AVERAGED = 8  # rows. A fit that averages no more than these follows a peak, and gets a third of that or less
_ROUNDING = 1e-2  # of the posterior's least deviation, that float32 may cost
_NEIGHBOURS = 3  # inducing points, as far as which a residual that refutes smoothness may hold
_FEW = 5  # systems, and spikes, are padded to so many, so that most batches share one compilation


def inflation(regression: Regression, in_loop: bool) -> float:
    """It falls to 1 as the residuals become mere noise. Without a model that helps, it falls to its root.

    In a loop it stays whole. There the gradients decide how an error grows, and leaving rows out tests only values.
    """
    if in_loop:
        return INFLATION
    measured = regression.training.measured
    is_unaided = measured.is_unaided or (measured.model is not None and not regression.training.with_model)
    return INFLATION ** (1 - regression.noise_share / (1 + is_unaided))


class Multipliers(NamedTuple):
    """All that is random in the paths. It does not depend on the kernel."""

    of_residuals: Array  # [systems, inducing points]
    # [systems]. Averaging noise flattens a peak. Fitting the residuals once more shows where, and by part of how much.
    of_refit: Array
    # The least size of a residual, in its deviations. A rare outcome is a large residual by nature, and the spread of
    # outcomes follows from their mean. So they have one size, and a weight of 0 on the residuals themselves.
    least: float
    residual_weight: float
    slow: Array | None = None  # [systems, inducing points]: slow noise, as each system might have put it on the bench
    modes: Modes | None = None


class Expansion(NamedTuple):
    """Each path as a weighted sum of kernels and features. The first is the mean, and the others are errors.

    So the central system's "error" is the mean again. It always gets a factor of 0. Any modes of the units
    come last.
    """

    on_kernels: Array  # [systems, inducing points]
    on_features: Array  # [systems, features]

    def in_least_precision(self, posterior: Posterior) -> "Expansion":
        """With its kernels in float32, if their rounding is lost in the posterior's deviation at every bench row."""
        rounding = np.finfo(np.float32).eps * np.linalg.norm(self.on_kernels, axis=1).max()
        deviations = np.asarray(posterior.deviations)[posterior.process.data.counts > 0]
        if rounding > _ROUNDING * deviations.min() / len(deviations) ** 0.5:
            return self
        return self._replace(on_kernels=jax.device_put(np.float32(self.on_kernels)))


@compiled
def _expansion(posterior: Posterior, multipliers: Multipliers) -> Expansion:
    (hyperparameters, _, data, _), is_real = posterior.process, posterior.deviations > 0
    sizes = jnp.maximum(
        multipliers.least * posterior.deviations, multipliers.residual_weight * abs(posterior.residuals)
    )
    noise_shares = hyperparameters.noise_at(data.points) ** 2 / jnp.where(
        is_real, data.counts * posterior.deviations**2, 1
    )
    errors = multipliers.of_residuals * sizes + jnp.outer(multipliers.of_refit, posterior.residuals * noise_shares)
    if multipliers.slow is not None:
        errors += multipliers.slow
    weights = (errors.at[0].set(data.values) @ posterior.inverse_root.T) @ posterior.inverse_root * is_real
    features = posterior.process.features(data.points, data.model)
    expansion = Expansion(jnp.exp(2 * hyperparameters.amplitude) * weights, weights @ features)
    if multipliers.modes is None:
        return expansion
    return Expansion(*map(jnp.vstack, zip(expansion, multipliers.modes.expanded(posterior), strict=True)))


def _slow_noise(origins: Origins, sizes: Sizes, rng: np.random.Generator) -> np.ndarray:
    """[systems, rows]"""
    noise, order = rng.standard_normal((len(origins.groups), SYSTEMS + 1)), origins.order
    for before, row in itertools.pairwise(order):
        if origins.groups[before] == origins.groups[row]:
            kept = sizes.correlation ** (origins.times[row] - origins.times[before])
            noise[row] = kept * noise[before] + np.sqrt(1 - kept**2) * noise[row]
    return (noise * sizes.slow).T


class Spikes(NamedTuple):
    """The inducing points that refute smoothness. Each residual may be real, and hold in a ball around its point."""

    metric: np.ndarray  # [width, axes], from the process's coordinates to those of the balls
    centres: np.ndarray  # [spikes, axes]
    radii: np.ndarray  # [spikes]
    heights: np.ndarray  # [systems, spikes]

    @classmethod
    def of(cls, regression: Regression, normals: np.ndarray) -> "Spikes | None":
        if not len(refuting := regression.refuting_points):
            return None
        data = regression.posterior.process.data
        metric = regression.choice.scaled(np.eye(data.points.shape[1]))
        points, more = data.points[data.counts > 0] @ metric, -len(refuting) % _FEW
        radii = KDTree(points).query(points[refuting], [min(_NEIGHBOURS + 1, len(points))])[0][:, 0]
        heights = np.asarray(regression.posterior.residuals)[refuting] * normals[:, refuting]
        centres = np.pad(points[refuting], ((0, more), (0, 0)))
        return cls(metric, centres, np.pad(radii, (0, more)), np.pad(heights, ((0, 0), (0, more))))


class Values(NamedTuple):
    """Of the paths, in the process's units. Each array has the leading axes [systems, runs]."""

    points: Columns  # the inputs, in its coordinates
    baseline: Array  # see `Located`
    mean: Array
    error: Array
    modes: Array | None = None  # [MODES], of the units


def _axes(points: Array, process: Process) -> Array:
    """[points, axes], along which the bench has ends: the inputs, and any directions. All are in deviations."""
    if process.projection is None:
        return points
    xp, directions, counts = namespace(points, process), process.projection.directions, process.data.counts
    squares = counts @ (process.data.points @ directions) ** 2 / counts.sum()
    return xp.hstack([points, points @ directions / xp.sqrt(squares)])


@tiled(size=48, one_by_one=True)
def _unscaled(paths: "Paths", chosen: Array, runs: tuple[Columns, Array]) -> Values:
    """With the errors [runs, systems] of the chosen systems, before they are scaled.

    Leaving a row out tests no extrapolation, so an error grows by its own size per deviation outside the bench.
    """
    modes = np.arange(SYSTEMS + 1, len(paths.expansion.on_kernels))
    where, chosen = paths.locate(*runs), jnp.concatenate([np.append(0, modes), chosen])
    process, (on_kernels, on_features) = paths.posterior.process, paths.expansion

    def by_kernels() -> Array:
        near = process.quickly_near(where.points, on_kernels.dtype)
        features = process.features(where.points, where.feature)
        return jnp.matmul(on_kernels[chosen], near, precision="highest") + on_features[chosen] @ features.T

    values = paths.polynomial.unless_outside(chosen, where, by_kernels) if paths.polynomial else by_kernels()
    axes = _axes(where.points, process)
    beyond = (own - own.clip(low, high) for own, (low, high) in zip(axes.T, paths.ranges.T, strict=True))
    growth = 1 + jnp.sqrt(sum(distance**2 for distance in beyond) + np.finfo(float).tiny ** 0.5)
    of_units, errors = values[1 : 1 + len(modes)].T if len(modes) else None, values[1 + len(modes) :] * growth
    return Values(tuple(where.points.T[: len(runs[0])]), where.baseline, values[0], errors.T, of_units)


def _or_zeros(model: Array | None, inputs: Columns) -> Array:
    return np.zeros((1, inputs[0].shape[1])) if model is None else model


@tiled(size=4, one_by_one=True)
def _scale(paths: "Paths", _: None, runs: tuple[Columns, Array]) -> Array:
    """The posterior's deviation, over that of a function through values that err by the leave-one-out deviations."""
    where, posterior = paths.locate(*runs), paths.posterior

    def logarithm() -> Array:
        whitened = posterior.inverse_root @ posterior.process.cross_covariance(where.points, where.feature)
        variance = posterior.variance(whitened, where.points, where.feature)
        weights = posterior.inverse_root.T @ whitened
        of_errors = posterior.deviations**2 @ weights**2
        if posterior.slow is not None:
            of_errors += jnp.sum(weights * (posterior.slow @ weights), axis=0)
        return jnp.log(variance / jnp.maximum(of_errors, NEGLIGIBLE**2 * variance))[None] / 2

    row = np.array([-1])  # the polynomial's for that logarithm
    return jnp.exp(paths.polynomial.unless_outside(row, where, logarithm) if paths.polynomial else logarithm())[0]


@tiled(size=96)
def _of_spikes(spikes: Spikes, system: Array, points: Columns) -> Array:
    squared = squared_distances(jnp.asarray(spikes.centres), jnp.stack(points).T @ spikes.metric)
    inside = squared < spikes.radii[:, None] ** 2
    return spikes.heights[system] @ inside.astype(float)


@pytree
class Paths:
    scaling: Scaling
    ranges: np.ndarray  # [2, axes], of the bench's points. See `_axes`
    posterior: Posterior
    multipliers: Multipliers
    expansion: Expansion
    spikes: Spikes | None
    usual_scale: float  # of the errors, between the bench's rows
    polynomial: Polynomial | None = None  # which stands in for the expansion

    @classmethod
    def draw(
        cls,
        regression: Regression,
        streams: Streams,
        purpose: str,
        points: np.ndarray,
        rows_per_sample: float = 1.0,
        sizes: Sizes | None = None,
        modes: Modes | None = None,
    ) -> "Paths":
        """`points` numbers each row's operating point, for the streams. So many rows count as one independent one."""
        training, posterior = regression.training, regression.posterior
        (rows, width), counts = training.measured.inputs.shape, posterior.process.data.counts
        # The hyperparameters were chosen on these rows, which makes their residuals too small.
        left = rows - min(width + 2, rows / 2)
        # Where the residuals hang together, noise averages out no better than over that many times fewer rows.
        size = np.sqrt(rows / left * (1 + (rows_per_sample - 1) * regression.noise_share))
        degrees = max(left / rows_per_sample, 2.0)
        normals = streams.normals(purpose, points[training.first_rows[: np.count_nonzero(counts)]])
        students = normals * np.sqrt(degrees / chdtri(degrees, streams.quantiles(purpose)))[:, None]
        students = np.pad(students, ((0, 0), (0, len(counts) - students.shape[1])))

        of_residuals = size * inflation(regression, bool(streams.study.loop)) * students
        if training.measured.is_outcome:
            multipliers = Multipliers(of_residuals, np.zeros(SYSTEMS + 1), least=1.0, residual_weight=0.0)
        else:
            exponential = -np.log(streams.quantiles(f"flattening {purpose}"))
            of_refit = _FLATTENED * regression.noise_share**_AVERAGED * exponential
            multipliers = Multipliers(of_residuals, of_refit, least=0.5, residual_weight=1.0)
        slow, origins = None, posterior.process.data.origins
        if training.measured.has_slow_noise and sizes and origins:
            slow = np.zeros(students.shape)
            slow[:, counts > 0] = _slow_noise(origins.take(counts > 0), sizes, streams.generator(f"slow {purpose}"))
        multipliers = multipliers._replace(slow=slow, modes=modes)
        ranges = np.quantile(_axes(training.points, posterior.process), [0, 1], axis=0)
        spikes = Spikes.of(regression, students)
        expansion, study = _expansion(posterior, multipliers), streams.study
        if not study.loop or study.steps:  # a root is sought to far less than the rounding of float32
            expansion = expansion.in_least_precision(posterior)
        paths = cls(training.scaling, ranges, posterior, multipliers, expansion, spikes, np.float64(1))
        pairs = streams.generator(f"pairs {purpose}").integers(rows, size=(2, COHORT))
        model = None if training.measured.model is None else training.measured.model[pairs].mean(axis=0)[None]
        between = paths._scale(columns_of(training.measured.inputs[pairs].mean(axis=0)[None]), model)
        return dataclasses.replace(paths, usual_scale=np.sqrt(np.mean(between**2)))

    def with_kernel(self, stretch: Array, stated: tuple[Stated, ...]) -> "Paths":
        """Conditioned anew: at lengthscales that are longer by exp(stretch), and with any stated kernels."""
        hyperparameters, correlation, data, projection = self.posterior.process
        stretch = jnp.pad(stretch, (0, data.points.shape[1] - len(stretch)))
        longer = hyperparameters._replace(lengthscales=hyperparameters.lengthscales + stretch)
        projection = projection and projection._replace(directions=projection.directions * jnp.exp(-stretch)[:, None])
        posterior = condition(Process(longer, Correlation(correlation.family, stated), data, projection))
        changed = dataclasses.replace(self, posterior=posterior, expansion=_expansion(posterior, self.multipliers))
        if self.polynomial is None or self.polynomial.nodes is None:
            return changed
        return dataclasses.replace(
            changed, polynomial=self.polynomial.refitted(*changed.of_all(*self.polynomial.nodes))
        )

    def of_all(self, inputs: Columns, model: Array | None) -> tuple[Array, Array]:
        """For columns [1, runs], by the kernels: all of the expansion [runs, paths], and the errors' scale."""
        everyone, without_growth = np.arange(len(self.expansion.on_kernels))[None, None], self.ranges + [[-FAR], [FAR]]
        exact = dataclasses.replace(self, polynomial=None, ranges=without_growth)
        return exact._unscaled(inputs, model, everyone).error[0], exact._scale(inputs, model)[0]

    def locate(self, inputs: Columns, model: Array) -> Located:
        return self.scaling.locate(jnp.stack(padded_columns(inputs)).T, model)

    def _arguments(self, inputs: Columns, model: Array | None) -> tuple["Paths", tuple[Columns, Array]]:
        """For a compiled function, without what would only make it compile more often."""
        polynomial = self.polynomial and self.polynomial.without_nodes()
        needed = dataclasses.replace(self, multipliers=None, spikes=None, polynomial=polynomial)  # type: ignore[arg-type]
        # A polynomial is compiled for its own width anyway.
        return needed, (inputs if polynomial else padded_columns(inputs), _or_zeros(model, inputs))

    def _unscaled(self, inputs: Columns, model: Array | None, chosen: Array) -> Values:
        """`chosen` is [systems, cohorts, paths]."""
        paths, runs = self._arguments(inputs, model)
        return _unscaled(paths, chosen, runs)

    def _scale(self, inputs: Columns, model: Array | None) -> Array:
        """Of the errors. It costs the square of the inducing points, so it is taken only in the central system."""
        paths, runs = self._arguments(tuple(column[:1] for column in inputs), _or_zeros(model, inputs)[:1])
        return _scale(dataclasses.replace(paths, expansion=None), None, runs)  # type: ignore[arg-type]

    def at(self, inputs: Columns, model: Array | None, draws: Draws) -> Values:
        systems = draws.systems
        if len(systems) > 1 and all(len(column) == 1 for column in (*inputs, _or_zeros(model, inputs))):
            # All systems have the runs at the same points, so the kernels are computed once.
            count = _FEW if len(systems) <= _FEW else max(len(systems), SYSTEMS + 1)
            values = self._unscaled(inputs, model, lengthened(systems, count).T[None])
            error = values.error[0, :, : len(systems)].T
        else:
            values = self._unscaled(inputs, model, systems[..., None])
            error = values.error[..., 0]
        if len(systems) == 1:
            return values._replace(error=error)
        error = error * (self.usual_scale if draws.is_screening else self._scale(inputs, model))
        if self.spikes is not None:
            error = error + _of_spikes(self.spikes, systems, values.points)
        return values._replace(error=error)
