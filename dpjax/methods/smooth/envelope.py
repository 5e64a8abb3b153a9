"""The envelope of one output: its fitted band, tested on the bench and widened where the bench demands it."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.spatial import KDTree
from scipy.special import stdtrit

from dpjax.methods.smooth import noise, process
from dpjax.methods.smooth.fitting import Choice, Frame, Sample
from dpjax.methods.smooth.process import Neighbourhoods, Parameters

# The band of a Gaussian process is exact only if the component was drawn from it. This is the allowance for
# its not being so: the least at which the bounds on the development seeds held. See docs/smooth.md.
_CAUTION = 1.75
_NOISY_CAUTION = 1.1  # where the band stems from noise, which needs no assumption about the component
_ALL_NOISE = 0.7  # the share of the residuals' variance that is noise, once the band only averages noise
_EXACT_POINTS = 1_000  # that the band rests on. Further ones only test it, as its cost is their square per field row
_NEIGHBOURS = 6  # over which a row widens the band. One event in V rows allows a rate of 4.7 / V
_ORDINARY = 2.0  # deviations by which a row may be missed before its neighbourhood is widened in proportion
_FALSE_ALARMS = 0.05  # per bench, for refuting rows where there is only noise
_REFUTING = 4.0  # deviations, where there is no noise; a Gaussian passes them once in 16,000
_PATCHY = 0.3  # deviations. The median residual of Gaussian noise is 0.67, and of heavy-tailed noise 0.55
_NEGLIGIBLE = 1e-4  # of the output's spread: a miss below this refutes nothing
_POINT_STEP = 512  # so that few sizes are compiled
_BEYOND = 1.0  # leaving a row out tests no extrapolation, so the band grows by this per deviation outside the bench


class Band(NamedTuple):
    """At some points, in the output's warped units."""

    mean: np.ndarray
    deviation: np.ndarray  # of the mean, with all widening for the bench's residuals
    noise: np.ndarray  # the deviation of a single run about the mean
    least: np.ndarray  # the half-width that refuting rows nearby demand


class Envelope:
    """Attributes:
    predicted, deviations: Per row of the sample, when its operating point is left out, in warped units.
    refuting: The rows that the fitted smoothness and noise cannot explain.
    """

    def __init__(self, sample: Sample, choice: Choice) -> None:
        self.choice, frame = choice, Frame(sample, *choice[:3])
        self.frame, self.parameters = frame, Parameters.of(choice.parameters)
        data, chosen = frame.subset(_EXACT_POINTS)
        self.posterior, *left_out = process.condition(self.parameters, choice.family, data)
        self._around = Neighbourhoods(*np.zeros((3, len(data.counts))))
        self._box = frame.data.points.min(axis=0), frame.data.points.max(axis=0)

        everywhere = self.fitted(frame.data.points, frame.data.model)
        means, own_noise = everywhere[:, 0], everywhere[:, 2]
        variances = everywhere[:, 1] ** 2 + frame.data.doubt
        residuals, deviations = (np.asarray(each)[: len(chosen)] for each in left_out)
        means[chosen] = frame.data.values[chosen] - residuals
        variances[chosen] = np.maximum(deviations**2 - own_noise[chosen] ** 2 / frame.data.counts[chosen], 0.0)

        self.misses = frame.errors - means[frame.point_of]
        deviations = np.sqrt(variances + own_noise**2)[frame.point_of]
        self.scores, noisy = self.misses / deviations, (own_noise[frame.point_of] / deviations) ** 2
        rows = len(self.scores)
        # Noise touches every row. Residuals that spare most rows are structure, and belong into the envelope.
        self._patchy = bool(np.median(np.abs(self.scores)) < _PATCHY)
        noisy *= not self._patchy
        limit = _REFUTING + noisy * max(noise.quantile(1 - _FALSE_ALARMS / (2 * rows)) - _REFUTING, 0.0)
        refuting = (np.abs(self.scores) > limit) & (np.abs(self.misses) * frame.unit > _NEGLIGIBLE * frame.spread)
        self.refuting = np.flatnonzero(refuting)
        self.predicted = frame.warp(sample.values) - self.misses * frame.unit
        self.deviations, self.noisy = deviations * frame.unit, float(np.mean(noisy))
        self.noise_share = min(float(np.mean(self.misses**2) * (frame.unit / frame.spread) ** 2), 1.0)
        # The parameters were chosen on these rows, which makes their residuals too small.
        spent = min(sample.inputs.shape[1] + 2, rows / 2)
        self._inflation = max(np.sqrt(np.mean(self.scores**2)), 1.0) * np.sqrt(rows / (rows - spent))
        self.rows = rows - spent
        self.noise = noise.Noise.of(self.scores, self.rows)
        demands = np.maximum(np.abs(self.scores) * np.sqrt(1 - noisy) / _ORDINARY, 1.0), np.abs(self.misses) * refuting
        self._around = jax.device_put(self._neighbourhoods(chosen, demands, len(data.counts)))

    def _neighbourhoods(self, chosen: np.ndarray, demands: tuple[np.ndarray, ...], size: int) -> Neighbourhoods:
        """Each row's demands go to the nearest of the chosen points, which is usually its own."""
        points = self.frame.data.points
        scaled = points / np.exp(self.parameters.lengthscales[: points.shape[1]])
        tree = KDTree(scaled[chosen])
        reach = tree.query(scaled[chosen], [min(_NEIGHBOURS + 1, len(chosen))])[0][:, 0] ** 2
        nearest, around = tree.query(scaled)[1][self.frame.point_of], np.zeros((3, size))
        around[0, : len(chosen)] = reach
        for gathered, demand in zip(around[1:], demands, strict=True):
            np.maximum.at(gathered, nearest, demand)
        return Neighbourhoods(*around)

    def fitted(self, points: np.ndarray, feature: np.ndarray) -> np.ndarray:
        return process.in_blocks(process.band_at, (self.posterior, self._around), points, feature)

    def discount(self, rows_as_one: float) -> None:
        """Where the residuals hang together, noise averages out no better than over that many times fewer rows."""
        self._inflation *= np.sqrt(1 + (rows_as_one - 1) * self.noisy)
        self.rows = max(self.rows / rows_as_one, 1.0)
        self.noise = noise.Noise.of(self.scores, self.rows)

    def multiplier(self, confidence: float) -> float:
        """β, the half-width of the envelope in deviations."""
        caution = _CAUTION + min(self.noisy / _ALL_NOISE, 1.0) * (_NOISY_CAUTION - _CAUTION)
        return caution * float(stdtrit(self.rows, (1 + confidence) / 2))

    def power(self, inputs: np.ndarray, model: np.ndarray) -> np.ndarray:
        """P(x): the MMD from each point to the best weighting of the bench, for a kernel of at most 1."""
        points, feature = self.frame.inputs(inputs), self.frame.feature(self.frame.warped_model(model, len(model)))
        linear = np.asarray(process.features(self.parameters, points, feature))
        prior = np.exp(2 * self.parameters.amplitude) + np.sum(linear**2, axis=1)
        return self.fitted(points, feature)[:, 1] / np.sqrt(prior)

    def covariance(self, inputs: np.ndarray, model: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Of the mean between all these points, and the variance of one more measurement at each."""
        frame = self.frame
        points, feature = frame.inputs(inputs), frame.feature(frame.warped_model(model, len(inputs)))
        padding = ((0, -len(points) % _POINT_STEP), (0, process.padded_width(points.shape[1]) - points.shape[1]))
        found = process.joint(self.posterior, np.pad(points, padding), np.pad(feature, padding[0]))
        return np.array(found[0])[: len(points), : len(points)].copy(), np.asarray(found[1])[: len(points)]

    def mean(self, inputs: np.ndarray, model: np.ndarray | None) -> np.ndarray:
        frame = self.frame
        modelled = frame.warped_model(model, len(inputs))
        if frame.exact:
            return modelled + frame.offset
        error = process.in_blocks(process.mean_at, (self.posterior,), frame.inputs(inputs), frame.feature(modelled))
        return modelled + frame.offset + frame.unit * error

    def band(self, inputs: np.ndarray, model: np.ndarray | None, doubt: np.ndarray) -> Band:
        frame = self.frame
        modelled, doubt = frame.warped_model(model, len(inputs)), frame.warped_doubt(model, doubt)
        if frame.exact:
            return Band(modelled + frame.offset, doubt, *np.zeros((2, len(inputs))))
        points = frame.inputs(inputs)
        error, deviation, scatter, factor, least = self.fitted(points, frame.feature(modelled)).T
        if self._patchy:
            deviation, scatter = np.hypot(deviation, scatter), np.zeros_like(scatter)
        beyond = np.linalg.norm(points - np.clip(points, *self._box), axis=1)
        deviation = frame.unit * deviation * self._inflation * np.maximum(factor, 1.0) * (1 + _BEYOND * beyond)
        mean = modelled + frame.offset + frame.unit * error
        return Band(mean, np.hypot(deviation, doubt), frame.unit * scatter, frame.unit * least)
