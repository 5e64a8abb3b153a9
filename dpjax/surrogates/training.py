"""One output's measurements, as the training set of a Gaussian process.

The process rests on *inducing points*: all operating points of a small bench, and well-spread ones of a large bench.
Every row is pooled into its nearest one, so all rows count at a cost that does not grow with them.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from dpjax.diagnostics.features import Standardiser, farthest_first, nearest_rows
from dpjax.support.tiles import padded
from dpjax.surrogates.gp import Correlation, Data, Hyperparameters, Posterior, Process, condition
from dpjax.surrogates.warps import Coordinates, Located, Scaling, Warp

SIZES = (150, 300, 600, 1_000)  # of the set of inducing points, which are tried in turn. Each run costs their square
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

    @classmethod
    def plain(cls, inputs: np.ndarray, values: np.ndarray) -> "Measurements":
        return cls(inputs, values, None, np.zeros(len(values)), ranked_points(inputs))


class Form(NamedTuple):
    log_inputs: bool
    log_output: bool
    with_model: bool


class Choice(NamedTuple):
    """All that a fit decides. A result keeps it as its certificate."""

    form: Form
    family: int
    size: int  # an index into SIZES
    hyperparameters: np.ndarray  # flat

    def posterior(self, data: Data) -> Posterior:
        process = Process(Hyperparameters.of(self.hyperparameters), Correlation(self.family), data)
        return condition(process)._replace(process=process)


class Pooled(NamedTuple):
    data: Data
    inducing_of: np.ndarray  # [rows]
    values: np.ndarray  # [rows], as they would be at their inducing points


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
        return choice.posterior(data).moments(self.points, self.rows.feature[self.first_rows])

    def _data(self, inducing_of: np.ndarray, values: np.ndarray, weights: np.ndarray) -> Data:
        counts = np.bincount(inducing_of, weights)
        means, first = np.bincount(inducing_of, weights * values) / counts, self.first_rows[: len(counts)]
        scatter = np.bincount(inducing_of, weights * (values - means[inducing_of]) ** 2)
        points, feature = self.rows.points[first], self.rows.feature[first]
        return Data(points, feature, means, counts, scatter, self.model_variance[: len(counts)]).padded()

    def unpooled(self, size: int) -> Data:
        """Only the rows at the inducing points themselves."""
        own = self.measured.point_of < SIZES[size]
        return self._data(self.measured.point_of[own], self.errors[own], np.ones(np.count_nonzero(own)))

    def pooled(self, choice: Choice) -> Pooled:
        """A row is moved to its inducing point along the fitted mean."""
        point_of, size = self.measured.point_of, min(SIZES[choice.size], len(self.first_rows))
        scaled = self.points / np.exp(Hyperparameters.of(choice.hyperparameters).lengthscales)
        inducing_of = np.concatenate([np.arange(size), nearest_rows(scaled[:size], scaled[size:])])[point_of]
        if self.measured.is_outcome:
            return self._propagated(choice, inducing_of)
        pooled = Pooled(self.unpooled(choice.size), inducing_of, self.errors)
        if size < len(self.first_rows):
            for _ in range(2):
                mean = self.moments(choice, pooled.data)[0]
                values = self.errors - mean[point_of] + mean[inducing_of]
                pooled = Pooled(self._data(inducing_of, values, np.ones(len(values))), inducing_of, values)
        return pooled

    def _propagated(self, choice: Choice, inducing_of: np.ndarray) -> Pooled:
        """Each outcome as the Gaussian measurement that tells as much (Rasmussen and Williams, section 3.6)."""
        point_of, signs = self.measured.point_of, 2 * self.measured.values - 1
        precision, pull, mean = np.full(len(signs), 0.1), 0.1 * signs, np.zeros(len(self.first_rows))
        for _ in range(_SWEEPS):
            values = pull / precision - mean[point_of] + mean[inducing_of]
            data = self._data(inducing_of, values, precision)
            mean, variance = self.moments(choice, data)
            cavity_variance = variance[point_of] / np.maximum(1 - variance[point_of] * precision, 0.01)
            cavity_mean = mean[point_of] + cavity_variance * (precision * mean[point_of] - pull)
            score = signs * cavity_mean / np.sqrt(1 + cavity_variance)
            ratio = np.exp(-(score**2) / 2 - log_ndtr(score)) / np.sqrt(2 * np.pi)
            bend = ratio * (score + ratio)
            site_precision = np.maximum(bend / (1 + cavity_variance * (1 - bend)), 1e-8)
            site_mean = cavity_mean + signs * np.sqrt(1 + cavity_variance) / (score + ratio)
            precision, pull = (precision + site_precision) / 2, (pull + site_precision * site_mean) / 2
        return Pooled(data._replace(scatter=0 * data.scatter), inducing_of, values)
