"""A new unit for each run.

The effects of the measured units are a sample of curves. A new one is a random combination of that sample's principal
*modes*, so it may be an offset, a gain or any other shape that they show. Each plausible system draws the spread and
the mean of all units as the textbook posterior of a normal sample has them. That holds at every input at once.

Real units are seldom normal. So a system also draws each mode's *skew*: the deviation of the logarithm of a log-normal
distribution, with the sign of its long side.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import chdtri, ndtri

from dpjax.simulator.types import Draws
from dpjax.support.arrays import Array, Columns, columns_of, namespace, pytree, side_by_side, static
from dpjax.support.compilation import compiled
from dpjax.support.tiles import for_each_run
from dpjax.surrogates.gp import Posterior
from dpjax.surrogates.regression import Regression
from dpjax.surrogates.sizes import spread_factors
from dpjax.surrogates.streams import Streams

MODES = 8  # of one output. The last is an offset, which holds the variance of all further ones
_NEGLIGIBLE = 1e-4  # of the units' variance: a mode with less is left out
Spreads = Mapping[tuple[int, ...], float]  # stated ones, by the columns of their signals
_FALSE_ALARMS = 0.01  # per output, that its units refute a true spread

_USUAL_SKEW, _MOST_SKEW = 0.3, 1.0  # the deviation of its prior, and its limit
# The variance with which one unit shows the skew. The first is that of a normal sample, and sets the estimate. A sample
# that has missed a long tail looks both narrow and even, so the doubt about that estimate falls by the second.
_VARIANCE_PER_UNIT, _DOUBT_PER_UNIT = 2 / 3, 4.0


def _doubt_of_skew(units: float) -> float:
    return (_USUAL_SKEW**-2 + units / _DOUBT_PER_UNIT) ** -0.5


def _skewed(normals: Array, skews: Array) -> Array:
    """With a mean of 0. As the skew goes to 0, they stay as they are."""
    xp = namespace(normals, skews)
    skews = xp.where(abs(skews) > 1e-6, xp.clip(skews, -_MOST_SKEW, _MOST_SKEW), 1e-6)
    return (xp.expm1(skews * normals) - xp.expm1(skews**2 / 2)) / skews


def _correction(posterior: Posterior, units: Array | float) -> tuple[Array, Array]:
    """G and B, for which the covariance of the measured units' effects is G + G B G. G is their prior one.

    That is the mean over the units of each one's effect times itself, as the posterior has it.
    """
    process, weights = posterior.process, jnp.asarray(posterior.weights)
    data, is_real = process.data, jnp.greater(process.data.counts, 0)
    assert data.origins is not None
    surprise = jnp.outer(weights, weights) - posterior.inverse_root.T @ posterior.inverse_root
    prior = process.unit_covariance(data.points, data.model) * is_real
    return prior, data.origins.contrast(data.origins) * surprise * jnp.outer(is_real, is_real) / (units - 1)


@compiled
def _sample_covariance(posterior: Posterior, units: Array) -> tuple[Array, Array]:
    prior, correction = _correction(posterior, units)
    return prior + prior @ correction @ prior, prior


class Modes(NamedTuple):
    """Of one output's units, on its process's scale."""

    directions: Array  # [MODES − 1, inducing points]: the eigenvectors of their covariance, over the eigenvalues' roots
    rest: float  # the deviation that those leave
    units: float  # that the fit has met

    def expanded(self, posterior: Posterior) -> tuple[Array, Array]:
        """As weights on the kernels and on the features, as in `Expansion`."""
        hyperparameters, _, data, _ = posterior.process
        assert hyperparameters.lasting is not None
        prior, correction = _correction(posterior, self.units)
        weights = jnp.pad(self.directions + self.directions @ prior @ correction, ((0, 1), (0, 0)))
        offset, tilt, curve = hyperparameters.lasting.unit_variances
        constant = (offset * weights.sum(axis=1)).at[-1].set(self.rest)
        linear = jnp.column_stack([constant, tilt * weights @ data.points]) / jnp.exp(hyperparameters.slope)
        on_model = tilt * weights @ data.model / jnp.exp(hyperparameters.rescaling)
        return curve * weights, jnp.column_stack([linear, on_model])


class MeasuredUnits(NamedTuple):
    """What the measured units show of one output."""

    modes: Modes
    shares: np.ndarray  # [MODES], of the variance
    scores: np.ndarray  # [units, MODES]: how much of each mode each unit has
    deviations: np.ndarray  # [inducing points], on the output's own scale

    @classmethod
    def of(cls, regression: Regression) -> "MeasuredUnits":
        posterior, units, training = regression.posterior, np.float64(regression.units), regression.training
        origins, count = posterior.process.data.origins, np.count_nonzero(posterior.process.data.counts)
        assert origins is not None
        covariance, prior = map(np.asarray, _sample_covariance(posterior, units))
        values, vectors = (own[..., :-MODES:-1] for own in np.linalg.eigh(covariance))
        total = max(np.trace(covariance), np.finfo(float).tiny)
        values = np.where(values > _NEGLIGIBLE * total, values, 0.0)
        signs = np.sign(np.sqrt(np.arange(1, len(vectors) + 1)) @ vectors)  # which rounding would choose otherwise
        directions = (vectors * signs / np.sqrt(np.where(values > 0, values, np.inf))).T
        rest = max(total - values.sum(), 0.0)

        by_row = np.asarray(posterior.weights)[:count, None] * (prior @ directions.T)[:count]
        sums = np.transpose([np.bincount(origins.groups[:count], own, int(origins.units)) for own in by_row.T])
        is_met = np.isin(np.arange(len(sums)), origins.groups[:count])[:, None]
        scores = np.pad(is_met * (sums - sums.mean(axis=0, where=is_met)), ((0, 0), (0, 1)))
        first = training.measured.values[training.first_rows[:count]]
        stretch = training.scaling.unit / training.scaling.output.derivative(first)
        deviations = np.sqrt(np.maximum(np.diag(covariance)[:count], 0.0)) * stretch
        return cls(Modes(directions, np.sqrt(rest / count), units), np.append(values, rest) / total, scores, deviations)

    @property
    def skews(self) -> np.ndarray:
        """[MODES], the best estimates. A small one is a third of the skewness."""
        units, variances = self.modes.units, np.sum(self.scores**2, axis=0) / (self.modes.units - 1)
        third = np.sum(self.scores**3, axis=0) * units / ((units - 1) * max(units - 2, 1))
        skewness = third / np.where(variances > 0, variances, 1.0) ** 1.5
        return np.clip(skewness / 3, -_MOST_SKEW, _MOST_SKEW) * units / (units + _VARIANCE_PER_UNIT / _USUAL_SKEW**2)

    def refutes(self, spread: float) -> bool:
        """Whether the units differ by more than this deviation allows, at some input."""
        degrees = self.modes.units - 1
        is_seen = np.sum(self.scores[:, 0] ** 2) > degrees / 2  # the first mode stems from the rows, and not the prior
        return bool(is_seen and degrees * self.deviations.max() ** 2 > spread**2 * chdtri(degrees, _FALSE_ALARMS))


class OutputUnits(NamedTuple):
    """A fit whose units' effects are drawn from its sample."""

    column: int
    sample: MeasuredUnits
    factors: np.ndarray  # [systems], see `Sizes.unit_factors`


@pytree
class Units:
    """Of one component. It turns a run's last normals into its unit's amount of each mode, or of a stated spread."""

    learnt: tuple[int, ...] = static()  # the output columns that take `MODES` normals each, in order
    stated: tuple[tuple[int, ...], ...] = static()  # the columns of each signal with a spread, which share one normal
    mattering: tuple[int, ...] = static()  # of all those normals
    mixing: np.ndarray  # [normals, normals], which gives the outputs the correlation that their units show
    scales: np.ndarray  # [systems, normals]
    means: np.ndarray  # [systems, normals], of all units, less that of the measured ones
    skews: np.ndarray  # [systems, normals]

    @classmethod
    def of(cls, learnt: Sequence[OutputUnits], spreads: Spreads, units: float, streams: Streams) -> "Units | None":
        """From so many measured `units`, which is infinite where their mean is known."""
        if not (count := MODES * len(learnt) + len(spreads)):
            return None
        modes = [(own.column, mode) for own in learnt for mode in range(MODES)] + [(own[0], 0) for own in spreads]
        quantiles, mixing = np.transpose([streams.mean_quantiles(*mode) for mode in modes]), np.eye(count)
        if len(learnt) > 1:
            scores = np.hstack([own.sample.scores / np.sqrt(own.sample.modes.units - 1) for own in learnt])
            owner = np.repeat(np.arange(len(learnt)), MODES)
            values, vectors = np.linalg.eigh(np.where(owner[:, None] == owner, np.eye(len(owner)), scores.T @ scores))
            mixing[: len(owner), : len(owner)] = vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T
        scales = [own.factors for own in learnt for _ in range(MODES)]
        scales += [np.full(len(quantiles), spread) for spread in spreads.values()]
        shares = np.concatenate([*(own.sample.shares for own in learnt), np.ones(len(spreads))])
        mattering = tuple(np.flatnonzero(shares > _NEGLIGIBLE).tolist())
        means, skews = ndtri(quantiles) @ mixing / np.sqrt(units), np.zeros((len(quantiles), count))
        if learnt:
            estimates = np.concatenate([own.sample.skews for own in learnt])
            doubts = (
                ndtri([streams.quantiles(f"skew {streams.outputs[column]} {mode}") for column, mode in modes]).T
                @ mixing
            )
            skews[:, : len(estimates)] = estimates + _doubt_of_skew(units) * doubts[:, : len(estimates)]
            skews[0, : len(estimates)] = estimates
        columns = tuple(own.column for own in learnt)
        return cls(columns, tuple(spreads), mattering, mixing, np.transpose(scales), means, skews)

    @property
    def normals(self) -> int:
        return MODES * len(self.learnt) + len(self.stated)

    def __call__(self, normals: Columns, draws: Draws) -> tuple[dict[int, Array], dict[int, Array]]:
        """By column: the amounts [systems, runs, MODES] of the learnt ones, and the offsets of the stated ones."""
        xp, runs, factors = namespace(normals, draws), normals[0].shape[1], draws.factors[..., None]

        def drawn(values: Array) -> Array:
            return for_each_run(values[0] + factors * (xp.take(values, draws.systems, axis=0) - values[0]), runs)

        amounts = side_by_side(normals) @ self.mixing if len(self.learnt) > 1 else side_by_side(normals)
        amounts = _skewed(amounts, drawn(self.skews)) if self.learnt else amounts
        amounts = drawn(self.scales) * (draws.widening * amounts + drawn(self.means))
        learnt = {column: amounts[..., MODES * place : MODES * (place + 1)] for place, column in enumerate(self.learnt)}
        offsets = zip(self.stated, columns_of(amounts[..., MODES * len(self.learnt) :]), strict=True)
        return learnt, {column: offset for columns, offset in offsets for column in columns}

    def from_more(self, units: float, more: float, streams: Streams) -> "Units":
        """As if so many more had been measured, and had shown the same. Infinitely many leave no doubt."""
        quantiles, learnt = streams.spread_quantiles(), np.arange(self.normals) < MODES * len(self.learnt)
        powers = np.zeros(len(quantiles))
        if learnt.any() and np.isfinite(more):
            now, then = (np.log(spread_factors(count, quantiles)) for count in (units, units + more))
            powers = np.clip(np.divide(then, now, out=powers, where=now != 0), 0.0, 1.0)
        scales = np.where(learnt, self.scales ** powers[:, None], self.scales)
        skews = self.skews[0] + (self.skews - self.skews[0]) * _doubt_of_skew(units + more) / _doubt_of_skew(units)
        return dataclasses.replace(self, scales=scales, means=self.means * np.sqrt(units / (units + more)), skews=skews)
