"""One output's measurements, as the training set of a Gaussian process.

The process rests on *inducing points*: all operating points of a small bench, and well-spread ones of a large bench.
Every row is pooled into its nearest one, so all rows count at a cost that does not grow with them.

With several units, an operating point and its pool are those of one unit. Under slow noise no two rows are alike, so
none is pooled: those that are no inducing points only test the fit.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from dpjax.diagnostics.features import FAR, Standardiser, farthest_first, nearest_rows
from dpjax.support.tiles import padded
from dpjax.surrogates.gp import Correlation, Data, Hyperparameters, Posterior, Process, Projection, condition
from dpjax.surrogates.lasting import Origins, ranked_rows
from dpjax.surrogates.warps import Coordinates, Located, Scaling, Warp

SIZES = (150, 300, 600, 1_000)  # of the set of inducing points, which are tried in turn. Each run costs their square
MOST_DIRECTIONS = 3
_EXACT = 1e-9  # of an output's spread: a model this close to every measurement differs by rounding only
_USUAL_VARIANCE = 4.0  # times the median variance of a model that was read off a table
_SWEEPS = 16  # of expectation propagation, each of which goes half of the way


class Measurements(NamedTuple):
    """Of one output, with its model's output at each."""

    inputs: np.ndarray  # [rows, dimensions]
    values: np.ndarray  # [rows]
    model: np.ndarray | None
    model_deviation: np.ndarray  # [rows], with which the model is known
    point_of: np.ndarray  # [rows], from `ranked_points`
    is_outcome: bool = False  # the values are 0 or 1, and the process is the probit of their probability
    is_unaided: bool = False  # they are a bench's, and no model vouches for their shape
    origins: Origins | None = None  # where the fit has lasting terms
    has_slow_noise: bool = False

    @classmethod
    def plain(cls, inputs: np.ndarray, values: np.ndarray) -> "Measurements":
        return cls(inputs, values, None, np.zeros(len(values)), ranked_points(inputs))

    def take(self, rows: np.ndarray) -> "Measurements":
        return self._replace(
            inputs=self.inputs[rows],
            values=self.values[rows],
            model=None if self.model is None else self.model[rows],
            model_deviation=self.model_deviation[rows],
            point_of=np.unique(self.point_of[rows], return_inverse=True)[1],
            origins=self.origins and self.origins.take(rows),
        )

    def with_origins(self, origins: Origins, has_slow_noise: bool = False) -> "Measurements":
        """For a fit with lasting terms. Without slow noise, those need several units."""
        if origins.units == 1 and not has_slow_noise:
            return self
        point_of = ranks = ranked_rows(origins)
        if not has_slow_noise:
            keys = np.column_stack([origins.groups, self.inputs + 0.0])[np.argsort(ranks)]
            _, first, point_of = np.unique(keys, axis=0, return_index=True, return_inverse=True)
            point_of = np.argsort(np.argsort(first))[point_of.ravel()][ranks]
        return self._replace(point_of=point_of, origins=origins, has_slow_noise=has_slow_noise)


class Form(NamedTuple):
    log_inputs: bool
    log_output: bool
    with_model: bool


class Directions(NamedTuple):
    """Those of a kernel with a projection. See `projecting`."""

    matrix: np.ndarray  # [inputs, directions]
    optimism: float  # the residuals of unseen rows over the leave-one-out ones, and at least 1

    @property
    def padded(self) -> np.ndarray:
        return padded(self.matrix.T).T


class Choice(NamedTuple):
    """All that a fit decides. A result keeps it as its certificate."""

    form: Form
    family: int
    size: int  # an index into SIZES
    hyperparameters: np.ndarray  # flat
    directions: Directions | None = None

    def scaled(self, points: np.ndarray) -> np.ndarray:
        """In the coordinates in which the kernel measures their distances."""
        own = points / np.exp(Hyperparameters.of(self.hyperparameters).lengthscales)
        return np.hstack([own, points @ self.directions.padded]) if self.directions else own

    @property
    def log_lengthscales(self) -> np.ndarray:
        """[width]: how far the kernel reaches along each input alone."""
        own = Hyperparameters.of(self.hyperparameters).lengthscales
        return -np.log(np.linalg.norm(self.scaled(np.eye(len(own))), axis=1)) if self.directions else own

    def posterior(self, data: Data) -> Posterior:
        process = Process(Hyperparameters.of(self.hyperparameters), Correlation(self.family), data)
        if self.directions:  # a first pass takes them as known. Its weights define the tangents
            matrix, optimism = self.directions
            doubts = optimism * np.sqrt(np.mean(matrix**2, axis=0))
            without_doubt = Projection(self.directions.padded, doubts, np.zeros(len(data.values)), np.float64(optimism))
            weights = np.asarray(condition(process._replace(projection=without_doubt)).weights)
            process = process._replace(projection=without_doubt._replace(weights=weights))
        return condition(process)._replace(process=process)


class Pooled(NamedTuple):
    data: Data
    inducing_of: np.ndarray  # [rows]
    values: np.ndarray  # [rows], as they would be at their inducing points
    is_pooled: np.ndarray  # [rows]


def ranked_points(inputs: np.ndarray) -> np.ndarray:
    """Per row, the rank of its operating point. In a large bench, each is the furthest from those before it."""
    points, point_of = np.unique(inputs + 0.0, axis=0, return_inverse=True)
    if len(points) <= SIZES[0]:
        return point_of.ravel()
    first, ranks = farthest_first(Coordinates.of(inputs, False)(points), SIZES[-1]), np.full(len(points), len(points))
    ranks[first] = np.arange(len(first))
    return np.argsort(np.argsort(ranks, kind="stable"))[point_of.ravel()]


class TrainingSet(NamedTuple):
    """Measurements in the coordinates of a form: the model's error, in units of its own size."""

    measured: Measurements
    scaling: Scaling
    rows: Located
    errors: np.ndarray  # [rows]
    first_rows: np.ndarray  # of each operating point, by rank
    model_variance: np.ndarray  # [operating points], as far as it is unusual
    model_matches: bool  # the model has no error but an offset

    @classmethod
    def of(cls, measured: Measurements, form: Form) -> "TrainingSet":
        inputs, warp = padded(measured.inputs), Warp.of(measured.values[:, None], form.log_output)
        weight = float(form.with_model and measured.model is not None)
        model = np.zeros(len(inputs)) if measured.model is None else measured.model
        warped, modelled = warp(measured.values), weight * warp(model)
        errors, spread = warped - modelled, Standardiser.of(warped[:, None]).scale[0]
        offset, unit = np.mean(errors), max(np.std(errors), _EXACT * spread)
        coordinates, of_model = Coordinates.of(inputs, form.log_inputs), Standardiser.of(modelled[:, None])
        scaling = Scaling(coordinates, warp, of_model, np.float64(weight), offset, np.float64(unit), spread)

        first_rows = np.unique(measured.point_of, return_index=True)[1]
        # The usual variance is left to the process, or it would pass for noise. What exceeds it discounts a row.
        variance = (weight * measured.model_deviation * warp.derivative(model) / unit)[first_rows] ** 2
        unusual = np.maximum(variance - np.median(variance) * _USUAL_VARIANCE, 0.0)
        model_matches = bool(np.std(errors) <= _EXACT * spread) and not measured.is_outcome
        return cls(
            measured,
            scaling,
            scaling.locate(inputs, model),
            (errors - offset) / unit,
            first_rows,
            unusual,
            model_matches,
        )

    @property
    def with_model(self) -> bool:
        return bool(self.scaling.model_weight)

    @property
    def points(self) -> np.ndarray:
        """The operating points, by rank."""
        return self.rows.points[self.first_rows]

    def moments(self, choice: Choice, data: Data) -> np.ndarray:
        """[2, operating points]: the posterior's mean and variance."""
        where, origins = (self.points, self.rows.feature[self.first_rows]), self.measured.origins
        if origins is None:
            return choice.posterior(data).moments(*where)
        return choice.posterior(data).of_rows(*where, origins.take(self.first_rows))[:2]

    def has_enough_points(self, choice: Choice) -> bool:
        """Whether the other rows differ from the inducing points by noise more than by what the process leaves open."""
        size = SIZES[choice.size]
        if size >= min(len(self.first_rows), SIZES[-1]) or self.measured.origins is not None:
            return True
        variance = self.moments(choice, self.unpooled(choice.size))[1, size:]
        noise = Hyperparameters.of(choice.hyperparameters).noise_at(self.points[size:])
        return bool(np.mean(variance / (variance + noise**2)) < 0.5)

    def _data(self, inducing_of: np.ndarray, values: np.ndarray, weights: np.ndarray) -> Data:
        counts = np.bincount(inducing_of, weights)
        means, first = np.bincount(inducing_of, weights * values) / counts, self.first_rows[: len(counts)]
        scatter = np.bincount(inducing_of, weights * (values - means[inducing_of]) ** 2)
        points, feature = self.rows.points[first], self.rows.feature[first]
        origins = self.measured.origins and self.measured.origins.take(first)
        return Data(points, feature, means, counts, scatter, self.model_variance[: len(counts)], origins).padded()

    def unpooled(self, size: int) -> Data:
        """Only the rows at the inducing points themselves."""
        own = self.measured.point_of < SIZES[size]
        return self._data(self.measured.point_of[own], self.errors[own], np.ones(np.count_nonzero(own)))

    def pooled(self, choice: Choice) -> Pooled:
        """A row is moved to its inducing point along the fitted mean."""
        point_of, size = self.measured.point_of, min(SIZES[choice.size], len(self.first_rows))
        scaled = choice.scaled(self.points)
        groups = np.zeros(len(scaled))
        if self.measured.origins is not None:
            groups = self.measured.origins.groups[self.first_rows]
            scaled = np.column_stack([scaled, FAR * groups])  # so that no row is pooled into another unit
        inducing_of = np.concatenate([np.arange(size), nearest_rows(scaled[:size], scaled[size:])])[point_of]
        is_pooled = point_of < size if self.measured.has_slow_noise else groups[inducing_of] == groups[point_of]
        if self.measured.is_outcome:
            return self._propagated(choice, inducing_of, is_pooled)
        data, values = self.unpooled(choice.size), self.errors
        if np.any(point_of[is_pooled] >= size):
            for _ in range(2):
                mean = self.moments(choice, data)[0]
                values = self.errors - mean[point_of] + mean[inducing_of]
                data = self._data(inducing_of, values, 1.0 * is_pooled)
        return Pooled(data, inducing_of, values, is_pooled)

    def _propagated(self, choice: Choice, inducing_of: np.ndarray, is_pooled: np.ndarray) -> Pooled:
        """Each outcome as the Gaussian measurement that tells as much (Rasmussen and Williams, section 3.6)."""
        point_of, signs = self.measured.point_of, 2 * self.measured.values - 1
        precision, pull, mean = np.full(len(signs), 0.1), 0.1 * signs, np.zeros(len(self.first_rows))
        for _ in range(_SWEEPS):
            values = pull / precision - mean[point_of] + mean[inducing_of]
            data, counted = self._data(inducing_of, values, precision * is_pooled), precision * is_pooled
            mean, variance = self.moments(choice, data)
            cavity_variance = variance[point_of] / np.maximum(1 - variance[point_of] * counted, 0.01)
            cavity_mean = mean[point_of] + cavity_variance * (counted * mean[point_of] - pull * is_pooled)
            score = signs * cavity_mean / np.sqrt(1 + cavity_variance)
            ratio = np.exp(-(score**2) / 2 - log_ndtr(score)) / np.sqrt(2 * np.pi)
            bend = ratio * (score + ratio)
            site_precision = np.maximum(bend / (1 + cavity_variance * (1 - bend)), 1e-8)
            site_mean = cavity_mean + signs * np.sqrt(1 + cavity_variance) / (score + ratio)
            precision, pull = (precision + site_precision) / 2, (pull + site_precision * site_mean) / 2
        return Pooled(data._replace(scatter=0 * data.scatter), inducing_of, values, is_pooled)
