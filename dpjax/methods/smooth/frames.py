"""One output's measurements, in the form that a Gaussian process takes.

The process rests on *anchors*: all operating points of a small bench, and well-spread ones of a large bench. Every
row is pooled into its nearest anchor, so all rows count at a cost that does not grow with them.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from dpjax.evidence.features import FAR, Standardiser, nearest_rows
from dpjax.methods.smooth import process
from dpjax.methods.smooth.process import Data, Parameters
from dpjax.methods.smooth.warps import Coordinates, Warp

ANCHORS = (150, 300, 600, 1_000)  # the sizes that are tried in turn. Each field row costs their square
_EXACT = 1e-9  # of an output's spread: a model this close to every measurement differs by rounding only
_USUAL_DOUBT = 4.0  # times the median variance of a model that was read off a table
_SWEEPS = 16  # of expectation propagation, each of which goes half of the way


class Sample(NamedTuple):
    """Measurements of one output, with its model's output at each."""

    inputs: np.ndarray  # [rows, dimensions]
    values: np.ndarray  # [rows]
    model: np.ndarray | None
    doubt: np.ndarray  # [rows], the deviation with which the model is known
    point_of: np.ndarray  # [rows], from `ranked_points`
    outcome: bool = False  # the values are 0 or 1, and the process is the probit of their probability
    unaided: bool = False  # they are a bench's, and no model vouches for their shape


class Choice(NamedTuple):
    """All that a fit decides. A result keeps it as its certificate."""

    log_inputs: bool
    log_output: bool
    with_model: bool
    family: int
    size: int  # an index into ANCHORS
    parameters: np.ndarray  # flat


class Pooled(NamedTuple):
    data: Data
    anchor_of: np.ndarray  # [rows]
    values: np.ndarray  # [rows], as they would be at their anchors


def ranked_points(inputs: np.ndarray) -> np.ndarray:
    """Per row, the rank of its operating point. In a large bench, each is the furthest from those before it."""
    points, point_of = np.unique(inputs + 0.0, axis=0, return_inverse=True)
    if len(points) <= ANCHORS[0]:
        return point_of.ravel()
    scaled, apart = Coordinates(inputs, False)(points).T.copy(), np.full(len(points), np.inf)
    ranks = np.full(len(points), len(points))
    for rank in range(min(len(points), ANCHORS[-1])):
        # On a regular design many are equally far, and rounding must not choose among them.
        ranks[furthest := np.argmax(apart >= apart.max() * (1 - _EXACT))] = rank
        apart = np.minimum(apart, np.sum((scaled - scaled[:, [furthest]]) ** 2, axis=0))
        apart[furthest] = -np.inf
    return np.argsort(np.argsort(ranks, kind="stable"))[point_of.ravel()]


class Frame:
    """A sample in the coordinates of a choice: the model's error, in units of its own size."""

    def __init__(self, sample: Sample, log_inputs: bool, log_output: bool, with_model: bool) -> None:
        self.sample, self.with_model = sample, with_model and sample.model is not None
        self._coordinates = Coordinates(sample.inputs, log_inputs)
        self.warp = Warp.of(sample.values[:, None], log_output)
        measured, modelled = self.warp(sample.values), self.warped_model(sample.model, len(sample.values))
        self._of_model, self.spread = Standardiser(modelled[:, None]), Standardiser(measured[:, None]).scale[0]
        errors = measured - modelled
        self.offset, self.unit = np.mean(errors), max(np.std(errors), _EXACT * self.spread)
        self.exact = bool(np.std(errors) <= _EXACT * self.spread) and not sample.outcome
        self.errors = (errors - self.offset) / self.unit
        self.first = np.unique(sample.point_of, return_index=True)[1]  # row of each operating point
        self.points, self.features = self.inputs(sample.inputs[self.first]), self.feature(modelled[self.first])
        doubt = (
            sample.doubt * self.warp.slope(sample.model) * self.with_model
            if sample.model is not None
            else 0 * sample.doubt
        )
        # The usual doubt is left to the process, or it would pass for noise. What exceeds it discounts a row.
        doubt = (doubt[self.first] / self.unit) ** 2
        self._doubt = np.maximum(doubt - np.median(doubt) * _USUAL_DOUBT, 0.0)

    def inputs(self, values: np.ndarray) -> np.ndarray:
        return np.clip(self._coordinates(values), -FAR, FAR)

    def warped_model(self, model: np.ndarray | None, rows: int) -> np.ndarray:
        return self.warp(model) if self.with_model and model is not None else np.zeros(rows)

    def feature(self, warped_model: np.ndarray) -> np.ndarray:
        return np.clip(self._of_model(warped_model), -FAR, FAR)

    def _data(self, anchor_of: np.ndarray, values: np.ndarray, weights: np.ndarray) -> Data:
        counts = np.bincount(anchor_of, weights)
        means, size = np.bincount(anchor_of, weights * values) / counts, len(counts)
        scatter = np.bincount(anchor_of, weights * (values - means[anchor_of]) ** 2)
        return process.padded(
            Data(self.points[:size], self.features[:size], means, counts, scatter, self._doubt[:size])
        )

    def anchors_alone(self, size: int) -> Data:
        own = self.sample.point_of < ANCHORS[size]
        return self._data(self.sample.point_of[own], self.errors[own], np.ones(len(own))[own])

    def moments(self, choice: Choice, data: Data) -> np.ndarray:
        """[2, operating points]: the posterior's mean and variance."""
        posterior = process.condition(Parameters.of(choice.parameters), choice.family, data)[0]
        return process.in_blocks(process.moments_at, (posterior, data.counts), self.points, self.features).T[:2]

    def pooled(self, choice: Choice) -> Pooled:
        """A row is moved to its anchor along the fitted mean."""
        point_of, size = self.sample.point_of, min(ANCHORS[choice.size], len(self.points))
        scaled = self.points / np.exp(choice.parameters[: self.points.shape[1]])
        anchor_of = np.concatenate([np.arange(size), nearest_rows(scaled[:size], scaled[size:])])[point_of]
        if self.sample.outcome:
            return self._propagated(choice, anchor_of)
        found = Pooled(self.anchors_alone(choice.size), anchor_of, self.errors)
        for _ in range(2 * (size < len(self.points))):
            mean = self.moments(choice, found.data)[0]
            values = self.errors - mean[point_of] + mean[anchor_of]
            found = Pooled(self._data(anchor_of, values, np.ones(len(values))), anchor_of, values)
        return found

    def _propagated(self, choice: Choice, anchor_of: np.ndarray) -> Pooled:
        """Each outcome as the Gaussian measurement that tells as much (Rasmussen and Williams, section 3.6)."""
        point_of, signs = self.sample.point_of, 2 * self.sample.values - 1
        precision, pull, mean = np.full(len(signs), 0.1), 0.1 * signs, np.zeros(len(self.points))
        for _ in range(_SWEEPS):
            values = pull / precision - mean[point_of] + mean[anchor_of]
            data = self._data(anchor_of, values, precision)
            mean, variance = self.moments(choice, data)
            spread = variance[point_of] / np.maximum(1 - variance[point_of] * precision, 0.01)
            centre = mean[point_of] + spread * (precision * mean[point_of] - pull)
            score = signs * centre / np.sqrt(1 + spread)
            ratio = np.exp(-(score**2) / 2 - log_ndtr(score)) / np.sqrt(2 * np.pi)
            bend = ratio * (score + ratio)
            new = np.maximum(bend / (1 + spread * (1 - bend)), 1e-8)
            precision, pull = (
                (precision + new) / 2,
                (pull + new * (centre + signs * np.sqrt(1 + spread) / (score + ratio))) / 2,
            )
        return Pooled(data._replace(scatter=0 * data.scatter), anchor_of, values)
