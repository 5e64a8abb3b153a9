"""One output's fitted Gaussian process, and its test: each bench row against what the other rows predict."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from dpjax.diagnostics.doubt import LoneRows
from dpjax.support.tiles import lengthened, padded
from dpjax.surrogates import gp
from dpjax.surrogates.gp import Hyperparameters, Posterior
from dpjax.surrogates.training import Choice, Measurements, TrainingSet
from dpjax.surrogates.warps import Located

_DEGREES, _FALSE_ALARMS = 5, 0.05  # a bench with noise of this Student's t has refuting rows so often
_REFUTING = 4.0  # deviations, where there is no noise; a Gaussian passes them once in 16,000
NEGLIGIBLE = 1e-4  # of the output's spread: a residual below this refutes nothing
_NOISY = 0.1  # the share of the residuals' variance from which noise counts
_POINT_STEP = 512  # so that few sizes are compiled


def largest_of_noise(scores: np.ndarray, degrees: int, false_alarms: float) -> float:
    """Among so many scores, if they are Student's t. The ordinary rows give its scale, so a few cannot hide."""
    scale = np.quantile(np.abs(scores), 0.9) / stdtrit(degrees, 0.95)
    return scale * stdtrit(degrees, 1 - false_alarms / (2 * len(scores)))


def _most_explained(scores: np.ndarray, noise_share: float) -> float:
    """The largest score that refutes nothing."""
    return max(_REFUTING, noise_share * largest_of_noise(scores, _DEGREES, _FALSE_ALARMS))


class Regression(NamedTuple):
    training: TrainingSet
    choice: Choice
    posterior: Posterior
    # Per row, when its inducing point is left out, in the process's units:
    predicted: np.ndarray
    deviations: np.ndarray
    scores: np.ndarray  # its noise, in units of the fitted deviation
    noise_share: float  # of the leave-one-out residuals' variance
    # Those that the fitted smoothness and noise cannot explain:
    refuting_rows: np.ndarray
    refuting_points: np.ndarray  # inducing points
    of_unit: np.ndarray  # per row, the fitted effect of its unit
    lone_rows: LoneRows = {}  # among the refuting ones. See `peaks`

    @classmethod
    def of(cls, measured: Measurements, choice: Choice) -> "Regression":
        training = TrainingSet.of(measured, choice.form)
        data, inducing_of, values, is_pooled = training.pooled(choice)
        posterior, counts = choice.posterior(data), data.counts[inducing_of]
        residuals, deviations = np.asarray(posterior.residuals), np.asarray(posterior.deviations)
        noise = posterior.process.hyperparameters.noise_at(data.points)[inducing_of]
        within = values - data.values[inducing_of]
        scores = within / noise + residuals[inducing_of] / deviations[inducing_of] / np.sqrt(counts)
        row_residuals = within + residuals[inducing_of]
        row_deviations = np.sqrt(np.maximum(deviations[inducing_of] ** 2 - noise**2 / counts, 0.0) + noise**2)
        of_unit = np.zeros(len(values))
        if measured.origins is not None:
            mean, variance, of_unit = posterior.of_rows(*training.rows[:2], measured.origins)
            noise = np.where(is_pooled, noise, posterior.process.hyperparameters.noise_at(training.rows.points))
            row_residuals = np.where(
                is_pooled, row_residuals, (values if measured.is_outcome else training.errors) - mean
            )
            row_deviations = np.where(is_pooled, row_deviations, np.sqrt(variance + noise**2))
            scores = np.where(is_pooled, scores, row_residuals / row_deviations)
        if measured.is_outcome:
            none, predicted = np.zeros(0, int), values - row_residuals
            return cls(training, choice, posterior, predicted, row_deviations, scores, 1.0, none, none, of_unit)

        unforeseen = noise**2
        if measured.has_slow_noise and (lasting := posterior.process.hyperparameters.lasting):
            unforeseen += np.exp(2 * lasting.slow) * np.tanh(np.exp(-lasting.memory))  # by its two neighbours
        noise_share = float(np.mean(np.minimum(unforeseen / row_deviations**2, 1.0)))
        limit = _most_explained(scores, noise_share)
        negligible = NEGLIGIBLE * training.scaling.spread / training.scaling.unit
        rows = np.flatnonzero(np.abs(row_residuals) > np.maximum(limit * row_deviations, negligible))
        points = np.flatnonzero(np.abs(residuals) > np.maximum(limit * deviations, negligible))
        predicted = training.errors - row_residuals
        return cls(training, choice, posterior, predicted, row_deviations, scores, noise_share, rows, points, of_unit)

    @property
    def hyperparameters(self) -> Hyperparameters:
        return self.posterior.process.hyperparameters

    @property
    def has_noise(self) -> bool:
        is_slow = self.training.measured.has_slow_noise
        return (self.noise_share > _NOISY or is_slow) and not self.training.model_matches

    @property
    def directions(self) -> int:
        """Of its kernel's projection, or 0 without one."""
        return self.choice.directions.matrix.shape[1] if self.choice.directions else 0

    @property
    def units(self) -> int:
        """Those that it has met, among its inducing points."""
        data = self.posterior.process.data
        return 1 if data.origins is None else len(np.unique(data.origins.groups[data.counts > 0]))

    @property
    def residuals(self) -> np.ndarray:
        """Leave-one-out, in the output's own units."""
        training = self.training
        stretch = training.scaling.unit / training.scaling.output.derivative(training.measured.values)
        return (training.errors - self.predicted) * stretch * (not training.model_matches)

    @property
    def relative_residuals(self) -> np.ndarray:
        """Leave-one-out, as shares of the warped output's spread."""
        training = self.training
        return (training.errors - self.predicted) * training.scaling.unit / training.scaling.spread

    @property
    def most_explained(self) -> float:
        """In deviations."""
        return _most_explained(self.scores, self.noise_share)

    def residuals_of(self, unseen: Measurements) -> tuple[np.ndarray, np.ndarray]:
        """Of rows that it was not fitted to, with their deviations. Both are in the process's units."""
        scaling, where = self.training.scaling, self.locate(unseen.inputs, unseen.model)
        if unseen.origins is None or self.training.model_matches:
            mean, variance = self.moments(where)
        else:
            mean, variance, _ = self.posterior.of_rows(where.points, where.feature, unseen.origins)
        noise = 0.0 if self.training.model_matches else self.hyperparameters.noise_at(where.points)
        return (scaling.output(unseen.values) - where.baseline) / scaling.unit - mean, np.sqrt(variance + noise**2)

    def locate(self, inputs: np.ndarray, model: np.ndarray | None = None) -> Located:
        """For inputs [rows, dimensions]."""
        return self.training.scaling.locate(padded(inputs), np.zeros(len(inputs)) if model is None else model)

    def moments(self, where: Located) -> np.ndarray:
        """[2, rows]: the process's mean and its variance."""
        if self.training.model_matches:
            return np.zeros((2, len(where.points)))
        return self.posterior.moments(where.points, where.feature)

    def trend(self, where: Located) -> np.ndarray:
        """The output without its noise."""
        return self.training.scaling.value(where.baseline, self.moments(where)[0])

    def power(self, where: Located) -> np.ndarray:
        """P(x)²: the squared MMD from each point to the best weighting of the bench, for a kernel of at most 1.

        P(x)² = k(x, x) − k(x)ᵀK⁻¹k(x), and the error at x is k(x)ᵀK⁻¹ times that on the bench, give or take a multiple
        of P(x). So the fit is the default method's idea, applied to one field row at a time.
        """
        amplitude, slope, rescaling = np.exp(2 * np.array(self.hyperparameters[1:4]))
        prior = amplitude + slope * (1 + np.sum(where.points**2, axis=1)) + rescaling * where.feature**2
        return self.moments(where)[1] / prior

    def covariance(self, where: Located) -> tuple[np.ndarray, np.ndarray]:
        """Of the mean between all these points, and the variance of one more measurement at each."""
        count = len(where.points)
        points, feature = (lengthened(values, count + -count % _POINT_STEP) for values in where[:2])
        covariance, noise = gp.joint(self.posterior, points, feature)
        return np.asarray(covariance)[:count, :count].copy(), np.asarray(noise)[:count]


Regress = Callable[[str, Measurements], Regression]  # takes a name for the fit too
