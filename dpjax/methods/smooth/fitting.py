"""Choosing one output's Gaussian process by its likelihood. Tuning never touches this choice."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.optimize import minimize

from dpjax.evidence.features import FAR, Standardiser, evenly
from dpjax.methods.smooth.process import FAMILIES, Data, Parameters, loss_and_slope, padded, padded_width
from dpjax.methods.smooth.warps import Coordinates, Warp

_FITTED_POINTS = 150  # on which the parameters are chosen, since each step costs their cube
_EXACT = 1e-9  # of an output's spread: a model this close to every measurement differs by rounding only
_WORTH_A_LOGARITHM = 1.5  # the ratio of a signal's ends, below which its logarithm is nearly a line
_FIRST_STEPS, _STEPS = 30, 100  # of L-BFGS: enough to rank the candidates, then to settle
_USUAL_DOUBT = 4.0  # times the median variance of a model that was read off a table
_REFUSED = 1e30
_FLAT = 1e-6  # the relative fall of the loss at which it stops
# A choice must be this much likelier, as a logarithm, to replace a plainer or more cautious one.
_EVIDENCE = 3.0
# The noise's trend is kept gentle, or it would explain a step away as noise that sets in there.
_LOWEST = Parameters(np.log(0.03), np.log(1e-4), np.log(1e-4), np.log(1e-4), np.log(1e-7), -0.5)
_HIGHEST = Parameters(np.log(300.0), np.log(1e4), np.log(1e3), np.log(1e3), np.log(3.0), 0.5)
_SMOOTHEST = 1  # among FAMILIES
# The log-lengthscale above the usual one, and the log-noise: for a noisy component, and for a wavy one.
_STARTS = ((0.5, np.log(0.2)), (np.log(0.15), np.log(0.01)))


class Sample(NamedTuple):
    """Measurements of one output, with its model's output at each."""

    inputs: np.ndarray  # [rows, dimensions]
    values: np.ndarray  # [rows]
    model: np.ndarray | None
    doubt: np.ndarray  # [rows], the deviation with which the model is known


class Choice(NamedTuple):
    """All that a fit decides. A result keeps it as its certificate."""

    log_inputs: bool
    log_output: bool
    with_model: bool
    family: int
    parameters: np.ndarray  # flat

    def packed(self) -> np.ndarray:
        return np.hstack(self).astype(float)

    @classmethod
    def unpacked(cls, packed: np.ndarray) -> "Choice":
        """Within the limits of a fit, whatever the file holds."""
        parameters = np.clip(packed[4:], *_ends(len(Parameters.of(packed[4:]).lengthscales)))
        return cls(bool(packed[0]), bool(packed[1]), bool(packed[2]), int(packed[3]) % len(FAMILIES), parameters)


def _ends(width: int) -> list[np.ndarray]:
    return [Parameters(np.full(width, e[0]), *e[1:5], np.full(width, e[5])).flat() for e in (_LOWEST, _HIGHEST)]


class Frame:
    """A sample in the coordinates of a choice: the model's error, in units of its own size."""

    def __init__(self, sample: Sample, log_inputs: bool, log_output: bool, with_model: bool) -> None:
        self.sample, self.with_model = sample, with_model and sample.model is not None
        self._coordinates = Coordinates(sample.inputs, log_inputs)
        self.warp = Warp.of(sample.values[:, None], log_output)
        measured, modelled = self.warp(sample.values), self.warped_model(sample.model, len(sample.values))
        self._of_model, spread = Standardiser(modelled[:, None]), Standardiser(measured[:, None]).scale[0]
        errors = measured - modelled
        self.offset, self.unit = np.mean(errors), max(np.std(errors), _EXACT * spread)
        self.exact, self.spread = bool(np.std(errors) <= _EXACT * spread), spread
        self.errors = (errors - self.offset) / self.unit
        # Rows with equal inputs are left out together, or a row's twin would hide the error between points.
        _, self.first, point_of = np.unique(sample.inputs + 0.0, axis=0, return_index=True, return_inverse=True)
        self.point_of = point_of.ravel()
        counts = np.bincount(self.point_of)
        means = np.bincount(self.point_of, self.errors) / counts
        scatter = np.bincount(self.point_of, (self.errors - means[self.point_of]) ** 2)
        points, feature = self.inputs(sample.inputs[self.first]), self.feature(modelled[self.first])
        doubt = self.warped_doubt(sample.model, sample.doubt)[self.first] / self.unit
        # The usual doubt is left to the process, or it would pass for noise. What exceeds it discounts a row.
        excess = np.maximum(doubt**2 - np.median(doubt**2) * _USUAL_DOUBT, 0.0)
        self.data = Data(points, feature, means, counts * 1.0, scatter, excess)

    def inputs(self, values: np.ndarray) -> np.ndarray:
        return np.clip(self._coordinates(values), -FAR, FAR)

    def warped_model(self, model: np.ndarray | None, rows: int) -> np.ndarray:
        return self.warp(model) if self.with_model and model is not None else np.zeros(rows)

    def warped_doubt(self, model: np.ndarray | None, doubt: np.ndarray) -> np.ndarray:
        return doubt * self.warp.slope(model) if self.with_model and model is not None else np.zeros(len(doubt))

    def feature(self, warped_model: np.ndarray) -> np.ndarray:
        return np.clip(self._of_model(warped_model), -FAR, FAR)

    def subset(self, most: int) -> tuple[Data, np.ndarray]:
        """At most this many operating points, spread through the table, and their indices."""
        chosen = np.sort(evenly(np.argsort(self.first), most))
        return padded(Data(*(each[chosen] for each in self.data))), chosen


class _Candidate:
    """One frame's loss, in the output's own units so that frames can be compared."""

    def __init__(self, sample: Sample, form: tuple[Any, ...]) -> None:
        self.form, self.frame = form, Frame(sample, *form)
        data, chosen = self.frame.subset(_FITTED_POINTS)
        self.data, self.width = jax.device_put(data), data.points.shape[1]
        self.usual = np.log(np.sqrt(sample.inputs.shape[1]))
        values = sample.values[np.isin(self.frame.point_of, chosen)]
        self.change_of_units = float(np.sum(np.log(self.frame.unit / self.frame.warp.slope(values))))

    def loss(self, flat: np.ndarray, family: int) -> tuple[float, np.ndarray]:
        value, slope = loss_and_slope(flat, family, self.data, self.usual)
        value, slope = float(value), np.asarray(slope)
        # A matrix too ill-conditioned to factorise sends the line search back.
        return (value, slope) if np.isfinite(value + slope.sum()) else (_REFUSED, np.zeros_like(flat))

    def start(self, longer: float, noise: float) -> np.ndarray:
        return Parameters(np.full(self.width, self.usual + longer), 0.0, -1.0, -1.0, noise, np.zeros(self.width)).flat()

    def descend(self, start: np.ndarray, family: int, steps: int) -> tuple[float, Choice]:
        ends = _ends(self.width)
        options = {"maxiter": steps, "ftol": _FLAT, "maxcor": 20}
        found = minimize(self.loss, start, (family,), "L-BFGS-B", True, bounds=np.transpose(ends), options=options)
        return found.fun + self.change_of_units, Choice(self.form[0], self.form[1], self.form[2], family, found.x)


def _worth_a_logarithm(values: np.ndarray) -> bool:
    low, high = values.min(axis=0), values.max(axis=0)
    return bool(np.any((low > 0) & (high > _WORTH_A_LOGARITHM * low)))


def _least(tried: list[tuple[float, Choice]], read: bool) -> tuple[float, Choice]:
    """A model that is a function is kept unless it harms. One that was `read` brings doubt, and must help."""

    def cost(pair: tuple[float, Choice]) -> float:
        loss, choice = pair
        departures = choice.log_inputs, choice.log_output, choice.with_model == read, choice.family == _SMOOTHEST
        return loss + _EVIDENCE * sum(departures)

    return min(tried, key=cost)


def choose(sample: Sample) -> Choice:
    """The likeliest warps and kernel, with or without the model."""
    with_model, least = sample.model is not None, functools.partial(_least, read=bool(sample.doubt.any()))
    if Frame(sample, False, False, with_model).exact:
        width = padded_width(sample.inputs.shape[1])
        return Choice(False, False, with_model, 0, np.zeros(2 * width + 4))
    logarithms = [(False, True)[: 1 + _worth_a_logarithm(each)] for each in (sample.inputs, sample.values)]
    candidates = {form: _Candidate(sample, form) for form in itertools.product(*logarithms, {with_model, False})}
    tried = [each.descend(each.start(*_STARTS[0]), 0, _FIRST_STEPS) for each in candidates.values()]
    best = least(tried)[1]
    candidate = candidates[best[:3]]
    best = least([candidate.descend(start, 0, _STEPS) for start in (best.parameters, candidate.start(*_STARTS[1]))])[1]
    settled = [candidate.descend(best.parameters, family, _STEPS) for family in range(len(FAMILIES))]
    if best.with_model:
        # A rippled model can hide that the component itself is very smooth.
        alone = least([each for each in tried if not each[1].with_model])[1]
        settled.append(candidates[alone[:3]].descend(alone.parameters, _SMOOTHEST, _STEPS))
    return least(settled)[1]
