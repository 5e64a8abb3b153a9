"""One output's fitted curve, its test on the bench, and the errors by which plausible systems depart from it."""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import chdtri, stdtrit

from dpjax.methods.smooth import polynomials, process
from dpjax.methods.smooth.frames import Choice, Frame, Sample
from dpjax.methods.smooth.parts import Part
from dpjax.methods.smooth.process import Parameters, Posterior

# A posterior is exact only if the component was drawn from the process. This is the allowance for its not being so:
# the least at which the bounds on the development seeds held. Averaging noise has its own, in `drawn`.
CAUTION = 2.0
_FLATTENED = 0.9  # set there too: more would widen the bounds on plain noise by over 5%
_AVERAGED = 8  # rows. A fit that averages no more than these follows a peak, and gets a third of that or less
_FALSE_ALARMS = 0.05  # per bench, for refuting rows where there is only noise
_REFUTING = 4.0  # deviations, where there is no noise; a Gaussian passes them once in 16,000
_NEGLIGIBLE = 1e-4  # of the output's spread: a miss below this refutes nothing
_NOISY = 0.1  # the share of the misses' variance from which noise counts
_NEIGHBOURS = 3  # anchors, as far as which a miss that refutes smoothness may hold
_POINT_STEP = 512  # so that few sizes are compiled


class Spike(NamedTuple):
    """An anchor that refutes smoothness. Its miss may be real, and hold nearby."""

    anchor: int
    reach: float  # in lengthscales


class Curve(NamedTuple):
    frame: Frame
    choice: Choice
    posterior: Posterior
    left_out: np.ndarray  # [2, anchors], each one's miss when it is left out, and the deviation of that
    spikes: list[Spike]
    # Per row of the sample, when its anchor is left out, in the frame's units:
    predicted: np.ndarray
    deviations: np.ndarray
    scores: np.ndarray  # its noise, in units of the fitted deviation
    refuting: np.ndarray  # the rows that the fitted smoothness and noise cannot explain
    noisy: float  # the share of the misses' variance that is noise
    # From `drawn`:
    normals: Any = None  # [systems, anchors]
    weights: Any = None  # see `process.expansions`. The first is the fitted mean, and the others are errors
    looped: bool = False
    polynomial: polynomials.Polynomial | None = None

    @classmethod
    def of(cls, sample: Sample, choice: Choice) -> "Curve":
        frame, parameters = Frame(sample, *choice[:3]), Parameters.of(choice.parameters)
        data, anchor_of, values = frame.pooled(choice)
        posterior, *left_out = process.condition(parameters, choice.family, data)
        (residuals, deviations), counts = map(np.asarray, left_out), data.counts[anchor_of]
        noise = process.deviation_at(parameters, data.points)[anchor_of]
        own = residuals / deviations
        within = values - data.values[anchor_of]
        scores, misses = within / noise + own[anchor_of] / np.sqrt(counts), within + residuals[anchor_of]
        spread = np.sqrt(np.maximum(deviations[anchor_of] ** 2 - noise**2 / counts, 0.0) + noise**2)
        noisy = 1.0 if sample.outcome else float(np.mean((noise / spread) ** 2))
        # What heavy-tailed noise explains, judged by the ordinary rows so that a few large misses do not hide.
        explained = (
            np.quantile(np.abs(scores), 0.9) / stdtrit(5, 0.95) * stdtrit(5, 1 - _FALSE_ALARMS / (2 * len(scores)))
        )
        limit = np.inf if sample.outcome else max(_REFUTING, noisy * explained)

        def refutes(misses: np.ndarray, deviations: np.ndarray) -> np.ndarray:
            return np.abs(misses) > np.maximum(limit * deviations, _NEGLIGIBLE * frame.spread / frame.unit)

        real, scaled = data.counts > 0, data.points / np.exp(parameters.lengthscales)
        reach = KDTree(scaled[real]).query(scaled, [min(_NEIGHBOURS + 1, np.sum(real))])[0][:, 0]
        spikes = [Spike(int(anchor), reach[anchor]) for anchor in np.flatnonzero(refutes(residuals, deviations))]
        predicted, refuting = (
            (values if sample.outcome else frame.errors) - misses,
            np.flatnonzero(refutes(misses, spread)),
        )
        left_out = np.stack([residuals, deviations]) * real
        return cls(frame, choice, posterior, left_out, spikes, predicted, spread, scores, refuting, noisy)

    @property
    def parameters(self) -> Parameters:
        return Parameters.of(self.choice.parameters)

    @property
    def has_noise(self) -> bool:
        return self.noisy > _NOISY and not self.frame.exact

    def error_of(self, values: np.ndarray, model: np.ndarray | None) -> np.ndarray:
        """What the model leaves of these values."""
        return self.frame.warp(values) - (
            self.frame.warp(model) if self.frame.with_model and model is not None else 0.0
        )

    @property
    def caution(self) -> float:
        """Without a model, all of the shape must come from the process. So half of the allowance always stays.

        In a loop all of it does. There the slopes decide how an error grows, and leaving rows out tests only values.
        """
        return CAUTION if self.looped else CAUTION ** (1 - self.noisy / (1 + self.frame.sample.unaided))

    def drawn(self, part: Part, purpose: str, points: np.ndarray, rows_as_one: float = 1.0) -> "Curve":
        """With its errors in each system. `points` numbers each row's operating point, for the part's draws."""
        if self.frame.exact:
            return self
        curve, (rows, width) = self._replace(looped=bool(part.study.loop)), self.frame.sample.inputs.shape
        # The parameters were chosen on these rows, which makes their residuals too small.
        left = rows - min(width + 2, rows / 2)
        # Where the residuals hang together, noise averages out no better than over that many times fewer rows.
        size = np.sqrt(rows / left * (1 + (rows_as_one - 1) * self.noisy)) * curve.caution
        degrees = max(left / rows_as_one, 2.0)
        misses, deviations = self.left_out
        normals = part.normals(purpose, points[self.frame.first[: np.count_nonzero(deviations)]])
        own = normals * np.sqrt(degrees / chdtri(degrees, part.quantiles(purpose)))[:, None]
        own = np.pad(own, ((0, 0), (0, len(misses) - own.shape[1])))
        # A rare outcome is a large miss by nature, and the spread of outcomes follows from their mean.
        errors = size * own * (deviations if self.frame.sample.outcome else np.maximum(deviations / 2, np.abs(misses)))
        if not self.frame.sample.outcome:
            # Averaging noise flattens a peak. Fitting the residuals once more shows where, and by part of how much.
            # Each system adds an exponential multiple of that fit.
            data, real = self.posterior.data, deviations > 0
            noise = process.deviation_at(self.parameters, np.asarray(data.points)) ** 2
            residuals = misses * noise / np.where(real, np.asarray(data.counts) * deviations**2, 1.0)
            multiples = -_FLATTENED * self.noisy**_AVERAGED * np.log(part.quantiles(f"flattening {purpose}"))
            errors += np.outer(multiples, residuals)
        errors[0] = self.posterior.data.values
        return curve._replace(normals=own, weights=process.expansions(self.posterior, errors))

    def located(self, inputs: np.ndarray, model: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Inputs [rows, d] in the frame's coordinates, the warped model, and the model as a feature."""
        modelled = self.frame.warped_model(model, len(inputs))
        return self.frame.inputs(inputs), modelled, self.frame.feature(modelled)

    def quickened(self, inputs: np.ndarray, model: np.ndarray | None) -> "Curve":
        """With a polynomial that stands in for it, if one does. The `inputs` fill the box of its bench."""
        points, _, feature = self.located(inputs, model)
        variance, scale = self._variance_and_scale(points, feature)
        found = polynomials.standing_in(self.posterior, self.weights, points, feature, scale, variance)
        return self._replace(polynomial=found)

    def _variance_and_scale(self, points: np.ndarray, feature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The posterior's variance, and its deviation over that of the drawn errors."""
        _, variance, drawn = process.in_blocks(
            process.moments_at, (self.posterior, self.left_out[1]), points, feature
        ).T
        return variance, np.sqrt(variance / np.maximum(drawn, _NEGLIGIBLE**2 * variance))

    def _scale(self, points: np.ndarray, feature: np.ndarray) -> np.ndarray:
        if self.polynomial is None:
            return self._variance_and_scale(points, feature)[1]
        _, logarithm, outside = self.polynomial.at(points, feature, np.full(len(points), len(self.normals)))
        found = np.exp(logarithm * ~outside)
        if outside.any():
            found[outside] = self._variance_and_scale(points[outside], feature[outside])[1]
        return found

    def _means(self, points: np.ndarray, feature: np.ndarray, system: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `process.means_at`."""
        exact = functools.partial(process.in_blocks, process.means_at, (self.posterior, self.weights))
        if self.polynomial is None:
            return tuple(exact(points, feature, system).T)
        mean, errors, outside = self.polynomial.at(points, feature, system)
        if len(at := np.flatnonzero(outside)):
            mean[at], errors[at] = exact(points[at], feature[at], system[at]).T
        return mean, errors

    def at(self, points: np.ndarray, feature: np.ndarray, system: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the error, in the frame's units, for `points` [systems, ..., d]. The first system is central.

        The mean is a weighted sum of the anchors' values, and an error is the same sum of their drawn misses. It is
        scaled to the posterior's deviation where the central system has the run.
        """
        width, known, shape = points.shape[-1], self.frame.points, np.broadcast_shapes(feature.shape, system.shape)
        flat = (
            np.broadcast_to(points, (*shape, width)).reshape(-1, width),
            *(np.broadcast_to(each, shape).ravel() for each in (feature, system)),
        )
        mean, errors = (each.reshape(shape) for each in self._means(*flat))
        if not system.any():
            return mean, 0 * errors
        scale = self._scale(points[0].reshape(-1, width), feature[0].ravel()).reshape(feature.shape[1:])
        errors, lengths = errors * scale * (system > 0), np.exp(self.parameters.lengthscales[:width])
        for anchor, reach in self.spikes:
            near = np.sum(((points - known[anchor]) / lengths) ** 2, axis=-1) < reach**2
            errors += near * self.left_out[0, anchor] * self.normals[system, anchor]
        # Leaving a row out tests no extrapolation, so an error grows by its size per deviation outside the bench.
        beyond = points - np.clip(points, known.min(axis=0), known.max(axis=0))
        return mean, errors * (1 + np.sqrt(np.einsum("...i,...i", beyond, beyond)))

    def moments(self, inputs: np.ndarray, model: np.ndarray | None) -> np.ndarray:
        """[2, rows]: the mean and its variance, in the frame's units."""
        points, _, feature = self.located(inputs, model)
        return process.in_blocks(process.moments_at, (self.posterior, self.left_out[1]), points, feature).T[:2]

    def power(self, inputs: np.ndarray, model: np.ndarray | None) -> np.ndarray:
        """P(x)²: the squared MMD from each point to the best weighting of the bench, for a kernel of at most 1."""
        points, _, feature = self.located(inputs, model)
        amplitude, slope, rescaling = np.exp(2 * np.array(self.parameters[1:4]))
        return self.moments(inputs, model)[1] / (
            amplitude + slope * (1 + np.sum(points**2, 1)) + rescaling * feature**2
        )

    def covariance(self, inputs: np.ndarray, model: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Of the mean between all these points, and the variance of one more measurement at each."""
        points, _, feature = self.located(inputs, model)
        padding = ((0, -len(points) % _POINT_STEP), (0, process.padded_width(points.shape[1]) - points.shape[1]))
        found = process.joint(self.posterior, np.pad(points, padding), np.pad(feature, padding[0]))
        return np.array(found[0])[: len(points), : len(points)].copy(), np.asarray(found[1])[: len(points)]
