"""What a component would output near its bench rows, judging by its bench alone.

Real signals are skewed, and keep to clusters. So the regression runs in whichever coordinates predict best, and
a draw that falls between clusters, by no more than the regression's own error, goes to a measured output.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dpjax.evidence.dependence import normal_scores
from dpjax.evidence.features import evenly
from dpjax.evidence.regression import Regression
from dpjax.evidence.taming import bulk, without_wild

_TRIAL_ROWS = 150  # on which the coordinates are compared
_BETTER = 0.8  # the share of the plain error that other coordinates must beat
_TAIL = 0.1  # of the rows, whose slope carries a map past its last one
_SKEWED = 2.0  # the ratio of a positive signal's ends, below which its logarithm is nearly a line
_CLUSTER_GAP = 0.2  # of an output's range, that is empty between two clusters
_CLUSTER_ROWS = 3
_WITHIN = 3.0  # errors of the regression


class _Map(NamedTuple):
    """A monotone map of each column, piecewise linear through these knots and straight beyond them."""

    knots: list[tuple[np.ndarray, np.ndarray]]

    @classmethod
    def through(cls, values: np.ndarray, images: np.ndarray) -> "_Map":
        knots = []
        for column, image in zip(values.T, images.T, strict=True):
            levels, first = np.unique(column, return_index=True)
            knots.append((levels, image[first]) if len(levels) > 1 else (np.array([0.0, 1.0]),) * 2)
        return cls(knots)

    def __call__(self, values: np.ndarray, back: bool = False) -> np.ndarray:
        mapped = []
        for column, pair in zip(values.T, self.knots, strict=True):
            (x, y), inner = pair[::-1] if back else pair, max(int(_TAIL * len(pair[0])), 1)
            slopes = [(y[a] - y[b]) / (x[a] - x[b]) if x[a] != x[b] else 0.0 for a, b in ((inner, 0), (-1, -1 - inner))]
            beyond = slopes[0] * np.minimum(column - x[0], 0) + slopes[1] * np.maximum(column - x[-1], 0)
            mapped.append(np.interp(column, x, y) + beyond)
        return np.column_stack(mapped)


def _scores(values: np.ndarray) -> np.ndarray:
    return np.column_stack([normal_scores(column) for column in values.T])


def _maps(values: np.ndarray) -> tuple[_Map, _Map, _Map]:
    """Plain, logarithmic where that is possible, and by rank."""
    plain = without_wild(values)[0]
    skewed = (plain.min(axis=0) > 0) & (plain.max(axis=0) > _SKEWED * plain.min(axis=0))
    logarithmic = np.where(skewed, np.log(np.where(skewed, plain, 1.0)), plain)
    return _Map.through(values, plain), _Map.through(values, logarithmic), _Map.through(values, _scores(values))


def _clustered(outputs: np.ndarray) -> bool:
    ordered = np.sort(without_wild(outputs)[0], axis=0)
    gaps = np.diff(ordered, axis=0)[_CLUSTER_ROWS - 1 : len(ordered) - _CLUSTER_ROWS]
    return bool(np.any(gaps > _CLUSTER_GAP * np.ptp(ordered, axis=0)))


class Emulator:
    """Of one component, from a bench of `inputs` [rows, d] and `outputs` [rows, k]."""

    def __init__(self, inputs: np.ndarray, outputs: np.ndarray) -> None:
        self._outputs, trial = outputs, evenly(np.arange(len(inputs)), _TRIAL_ROWS)
        into, out = _maps(inputs), _maps(outputs)
        tried: dict[bytes, tuple[float, Any, Any, Regression]] = {}
        for first, second in ((into[0], out[0]), (into[1], out[1]), (into[2], out[2])):
            x, y = first(inputs[trial]), second(outputs[trial])
            if (key := x.tobytes() + y.tobytes()) not in tried:
                fit = Regression(x, y)
                # Ranks judge all coordinates alike, and see clusters and tails as well as the bulk.
                error = np.mean((out[2](second(y - fit.residuals(), back=True)) - out[2](outputs[trial])) ** 2)
                tried[key] = np.round(error * (1.0 if tried else _BETTER), 9), first, second, fit
        _, self._into, self._out, self._fit = min(tried.values(), key=lambda each: each[0])
        if len(trial) < len(inputs):
            self._fit = Regression(self._into(inputs), self._out(outputs))

    def trend(self, at: np.ndarray) -> np.ndarray:
        """The regression alone, for each row of `at`."""
        return self._out(self._fit.trend(self._into(at)), back=True)

    def error(self) -> np.ndarray:
        """The root mean square of each output's leave-one-out residuals."""
        predicted = self._out(self._out(self._outputs) - self._fit.residuals(), back=True)
        return np.sqrt(np.mean(np.subtract(*without_wild(self._outputs, predicted)) ** 2, axis=0))

    def misses(self) -> np.ndarray:
        """The leave-one-out residuals [rows, k] over their root mean square."""
        return self._fit.misses()

    def unexplained(self) -> np.ndarray:
        """The residuals' share of each output's variance."""
        low, high = bulk(self._out(self._outputs))
        spread = np.var(np.clip(self._out(self._outputs), low, high), axis=0)
        return np.minimum(self._fit.error() ** 2 / np.maximum(spread, np.finfo(float).tiny ** 0.5), 1.0)

    def draw(self, at: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One draw of the outputs for each row of `at`."""
        return self._as_measured(self._fit.draw(self._into(at), rng))

    def at(self, at: np.ndarray, chance: np.ndarray, luck: np.ndarray, widening: float) -> np.ndarray:
        """See `Regression.at`."""
        return self._as_measured(self._fit.at(self._into(at), chance, luck, widening))

    def fails(self, at: np.ndarray) -> np.ndarray:
        """Where it has no outputs to give."""
        return np.zeros(len(at), bool)

    def _as_measured(self, drawn: np.ndarray) -> np.ndarray:
        outputs, measured = self._out(drawn, back=True), self._out(self._outputs)
        if _clustered(self._outputs):
            unit = np.maximum(self._fit.error(), 1e-9 * (np.ptp(measured, axis=0) + 1e-9))
            distances, nearest = KDTree(measured / unit).query(drawn / unit, p=np.inf)
            outputs = np.where((distances <= _WITHIN)[:, None], self._outputs[nearest], outputs)
        return outputs


class Itself(Emulator):
    """An exact component needs no emulating. Some of its `outputs` [rows, k] stand in where its model fails."""

    def __init__(self, model: Callable[[np.ndarray], np.ndarray], outputs: np.ndarray) -> None:
        self._model, self._outputs = model, outputs

    def trend(self, at: np.ndarray) -> np.ndarray:
        return np.where(np.isfinite(found := self._model(at)), found, self._outputs[0])

    def fails(self, at: np.ndarray) -> np.ndarray:
        return ~np.all(np.isfinite(self._model(at)), axis=1)

    def error(self) -> np.ndarray:
        return np.zeros(self._outputs.shape[1])

    unexplained = error

    def draw(self, at: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.trend(at)

    def at(self, at: np.ndarray, chance: np.ndarray, luck: np.ndarray, widening: float) -> np.ndarray:
        return self.trend(at)
