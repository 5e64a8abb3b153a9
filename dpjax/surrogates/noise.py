"""The distributions of one output's noise that its bench allows, one for each plausible system.

V residuals cut the line into V + 1 pieces, each about as likely as the next. A system draws their probabilities, as
the Bayesian bootstrap does. Only the shape of the two outer pieces is assumed.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr, softmax

from dpjax.diagnostics.dependence import normal_scores
from dpjax.support.arrays import Array

# Degrees of freedom of the Student's t whose tail is assumed. Rows cannot choose it: one log-normal sample in ten looks
# so light that a fitted tail gives a false bound.
TAIL_DEGREES = 3
_EXPONENTIAL = 0.01  # a tail index near enough to 0
_GRID = np.linspace(-6.5, 6.5, 261)  # normal scores at which a distribution is kept
_LEAST_ROWS, _MOST_REGIONS = 15, 64
_DIFFERENT = 14.0  # χ² of two degrees, at which two parts of a bench get their own. Chance gives it to 1 in 10


def _best_split(scores: np.ndarray, places: np.ndarray, least: int) -> tuple[float, int, float]:
    """Where the level and the spread of these scores differ most between the two sides of a threshold."""
    level, best = normal_scores(scores), (0.0, 0, 0.0)
    signs = np.column_stack([level, level**2])
    signs = (signs - signs.mean(axis=0)) / np.maximum(signs.std(axis=0), 1e-9)
    below = np.arange(1, len(scores))
    for axis, along in enumerate(np.round(places.T, 9)):
        order = np.argsort(along, kind="stable")
        evidence = np.sum(np.cumsum(signs[order], axis=0)[:-1] ** 2, axis=1) * len(scores) / (below * below[::-1])
        evidence = np.round(evidence, 6) * (np.diff(along[order]) > 0) * (np.minimum(below, below[::-1]) >= least)
        if evidence[at := np.argmax(evidence)] > best[0]:
            best = evidence[at], axis, along[order[at : at + 2]].mean()
    return best


def _regions(scores: np.ndarray, places: np.ndarray, rows_per_sample: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """A box [2, axes] for each part of the bench whose noise differs from the rest, with its scores."""
    least, regions = max(_LEAST_ROWS, len(scores) // _MOST_REGIONS), []
    waiting = [(np.outer([-np.inf, np.inf], np.ones(places.shape[1])), np.arange(len(scores)))]
    while waiting:
        box, rows = waiting.pop(0)
        evidence, axis, threshold = _best_split(scores[rows], places[rows], least)
        if evidence <= _DIFFERENT * rows_per_sample:
            regions.append((box, scores[rows]))
            continue
        lower, upper, is_above = box.copy(), box.copy(), places[rows, axis] > threshold
        lower[1, axis] = upper[0, axis] = threshold
        waiting += [(lower, rows[~is_above]), (upper, rows[is_above])]
    return regions


def _pareto_excess(ordered: np.ndarray, shares: np.ndarray, tail_index: float, of_scale: np.ndarray) -> np.ndarray:
    """How far past the largest value the tail has fallen to these `shares` [systems, grid] of its probability.

    The tail is a generalised Pareto distribution with this index ξ. Its scale is drawn given the largest values, at
    the quantile `of_scale` [systems − 1].
    """
    count = min(int(2 * np.sqrt(len(ordered))), len(ordered) - 1)
    excess = ordered[-count:] - ordered[-count - 1]
    if not excess.any():
        return np.zeros_like(shares)
    scales = np.mean(excess) * np.geomspace(0.05, 5, 200)
    fit = (1 + 1 / tail_index) * np.log1p(tail_index * excess / scales[:, None]).sum(axis=1)
    scale = np.interp(np.append(0.5, of_scale), np.cumsum(softmax(-count * np.log(scales) - fit)), scales)[:, None]
    return (scale / tail_index + excess[-1]) * (np.minimum(shares, 1.0) ** -tail_index - 1)


def _quantiles(
    scores: np.ndarray, rows_per_sample: float, in_logarithm: float, systems: int, rng: np.random.Generator
) -> np.ndarray:
    """[systems, grid]. The first system is the central one, in which every piece has its mean probability."""
    ordered, levels = np.sort(scores), ndtr(_GRID)
    ranks = np.unique(np.clip(np.round(levels * (len(scores) + 1)), 1, len(scores)).astype(int))
    sizes = np.concatenate([[1.0], np.diff(ranks) / rows_per_sample, [1.0]])
    pieces = np.vstack([sizes, rng.gamma(sizes, size=(systems - 1, len(sizes)))])
    # The tails decide the bound, so their draws are stratified. Their weights are Gamma(1), which is exponential.
    upper, lower, upper_scale, lower_scale = ((rng.permutation(systems - 1) + 0.5) / (systems - 1) for _ in range(4))
    pieces[1:, -1], pieces[1:, 0] = -np.log(upper), -np.log(lower)
    pieces /= pieces.sum(axis=1, keepdims=True)
    inner = np.array([np.interp(levels, ends, ordered[ranks - 1]) for ends in np.cumsum(pieces[:, :-1], axis=1)])

    of_upper, of_lower = levels[::-1] / pieces[:, -1:], levels / pieces[:, :1]
    above = _pareto_excess(ordered, of_upper, 1 / TAIL_DEGREES, upper_scale)
    below = _pareto_excess(-ordered[::-1], of_lower, 1 / TAIL_DEGREES, lower_scale)
    if in_logarithm:
        # The tail is assumed of the output itself. Large noise is further out if its logarithm's tail is exponential.
        exponential = _pareto_excess(ordered, of_upper, _EXPONENTIAL, upper_scale)
        above = np.maximum(np.log1p(in_logarithm * above) / in_logarithm, exponential)
    return inner + above - below


class Noise(NamedTuple):
    """Regions are padded with empty boxes, so that most outputs share one compilation."""

    boxes: np.ndarray  # [regions, 2, axes]
    extremes: np.ndarray  # [regions, 2]: the lowest and the highest score that the bench has there
    quantiles: Array  # [systems, regions, grid]

    @classmethod
    def of(
        cls,
        scores: np.ndarray,
        places: np.ndarray,
        rows_per_sample: float,
        in_logarithm: float,
        systems: int,
        rng: np.random.Generator,
    ) -> "Noise":
        """From each row's residual, and the `places` [rows, axes] on which its distribution may depend.

        Args:
            rows_per_sample: So many rows count as one independent one.
            in_logarithm: The noise's deviation if the output is fitted by its logarithm, and else 0.
        """
        boxes, own_scores = zip(*_regions(scores, places, rows_per_sample), strict=True)
        quantiles = np.stack(
            [_quantiles(own, rows_per_sample, in_logarithm, systems, rng) for own in own_scores], axis=1
        )
        more = 4 ** max(int(np.ceil(np.log2(len(boxes)) / 2)), 1) - len(boxes)
        return cls(
            np.pad(np.array(boxes), ((0, more), (0, 0), (0, 0))),
            np.pad([(own.min(), own.max()) for own in own_scores], ((0, more), (0, 0))),
            jax.device_put(np.pad(quantiles, ((0, 0), (0, more), (0, 0)))),
        )

    def without_tails(self) -> "Noise":
        """It never goes beyond what the bench has shown."""
        return self._replace(quantiles=jnp.clip(self.quantiles, self.extremes[:, :1], self.extremes[:, 1:]))

    def at(self, places: Sequence[Array], normal: Array, system: Array, factor: Array) -> tuple[Array, Array]:
        """The noise of some runs in one system, and where it lies in the assumed tail.

        `places` has one column per axis. `factor` stretches the system's departure from the central one.
        """

        def look_in(region: jax.Array, numbered: tuple) -> tuple[jax.Array, None]:
            number, (low, high) = numbered
            inside = [(along > low[axis]) & (along <= high[axis]) for axis, along in enumerate(places)]
            return jnp.where(functools.reduce(jnp.logical_and, inside), number, region), None

        regions = len(self.boxes)
        region, _ = jax.lax.scan(look_in, jnp.zeros(normal.shape, int), (jnp.arange(regions), self.boxes), unroll=4)
        position = (jnp.clip(normal, _GRID[0], _GRID[-2]) - _GRID[0]) / (_GRID[1] - _GRID[0])
        part = position - jnp.floor(position)

        def entry(table: Array, index: Array) -> Array:
            """By a flat index, which is several times as fast."""
            return jnp.ravel(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

        def quantile(number: Array | int) -> Array:
            index = (number * regions + region) * len(_GRID) + position.astype(int)
            return (1 - part) * entry(self.quantiles, index) + part * entry(self.quantiles, index + 1)

        noise = quantile(0) + factor * (quantile(system) - quantile(0))
        return noise, (noise < entry(self.extremes, 2 * region)) | (noise > entry(self.extremes, 2 * region + 1))
