"""The laws of one output's noise that its bench allows, one for each plausible system.

V residuals cut the line into V + 1 pieces, each about as likely as the next. A system draws their probabilities, as
the Bayesian bootstrap does. Only the shape of the two outer pieces is assumed.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, softmax

from dpjax.evidence.dependence import normal_scores
from dpjax.methods.smooth.parts import spread_evenly

# Degrees of freedom of the Student's t whose tail is assumed. Rows cannot choose it: one log-normal sample in ten looks
# so light that a fitted tail gives a false bound.
TAIL_DEGREES = 3
_GRID = np.linspace(-6.5, 6.5, 261)  # normal scores at which a law is kept
_LEAST_ROWS, _MOST_REGIONS = 15, 64
_DIFFERENT = 14.0  # χ² of two degrees, at which two parts of a bench get laws of their own. Chance gives it to 1 in 10


class Split(NamedTuple):
    region: int  # whose rows above the threshold become a new one
    axis: int
    threshold: float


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


def _regions(splits: list[Split], places: np.ndarray) -> np.ndarray:
    found = np.zeros(places.shape[:-1], int)
    for new, (region, axis, threshold) in enumerate(splits, 1):
        found[(found == region) & (places[..., axis] > threshold)] = new
    return found


def _beyond(ordered: np.ndarray, shares: np.ndarray, shape: float, chance: np.ndarray) -> np.ndarray:
    """How far past the largest value the tail has fallen to these `shares` [systems, ...] of its probability.

    The tail is a generalised Pareto law of this shape. Its scale is drawn given the largest values.
    """
    count = min(int(2 * np.sqrt(len(ordered))), len(ordered) - 1)
    excess = ordered[-count:] - ordered[-count - 1]
    if not excess.any():
        return np.zeros_like(shares)
    scales = np.mean(excess) * np.geomspace(0.05, 5, 200)
    likely = softmax(-count * np.log(scales) - (1 + 1 / shape) * np.log1p(shape * excess / scales[:, None]).sum(axis=1))
    scale = np.interp(np.append(0.5, chance), np.cumsum(likely), scales)[:, None]
    return (scale / shape + excess[-1]) * (np.minimum(shares, 1.0) ** -shape - 1)


def _quantiles(
    scores: np.ndarray, rows_as_one: float, shape: float, systems: int, rng: np.random.Generator
) -> np.ndarray:
    """[systems, grid]. The first system is the central one, in which every piece has its mean probability."""
    ordered, levels = np.sort(scores), ndtr(_GRID)
    ranks = np.unique(np.clip(np.round(levels * (len(scores) + 1)), 1, len(scores)).astype(int))
    worth = np.concatenate([[1.0], np.diff(ranks) / rows_as_one, [1.0]])
    pieces = np.vstack([worth, rng.gamma(worth, size=(systems - 1, len(worth)))])
    chance = spread_evenly(rng, systems - 1, 4)[rng.permutation(systems - 1)]
    pieces[1:, [-1, 0]] = -np.log(chance[:, :2])
    pieces /= pieces.sum(axis=1, keepdims=True)
    inner = np.array([np.interp(levels, each, ordered[ranks - 1]) for each in np.cumsum(pieces[:, :-1], axis=1)])
    above, below = (
        _beyond(ordered, levels[::-1] / pieces[:, -1:], shape, chance[:, 2]),
        _beyond(-ordered[::-1], levels / pieces[:, :1], shape, chance[:, 3]),
    )
    return inner + above - below


class Noise(NamedTuple):
    splits: list[Split]
    quantiles: np.ndarray  # [systems, regions, grid]

    @classmethod
    def of(
        cls,
        scores: np.ndarray,
        places: np.ndarray,
        rows_as_one: float,
        shape: float,
        systems: int,
        rng: np.random.Generator,
    ) -> "Noise":
        """From each row's residual, and the `places` [rows, k] on which its law may depend."""
        splits: list[Split] = []
        least, waiting = max(_LEAST_ROWS, len(scores) // _MOST_REGIONS), [0]
        while waiting:
            own = _regions(splits, places) == (region := waiting.pop(0))
            evidence, axis, threshold = _best_split(scores[own], places[own], least)
            if evidence > _DIFFERENT:
                splits.append(Split(region, axis, threshold))
                waiting += [region, len(splits)]
        regions = _regions(splits, places)
        laws = [
            _quantiles(scores[regions == each], rows_as_one, shape, systems, rng) for each in range(len(splits) + 1)
        ]
        return cls(splits, np.stack(laws, axis=1))

    def at(self, places: np.ndarray, chance: np.ndarray, system: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """The noise for standard normal `chance`. `factor` stretches a system's departure from the central one."""
        position = (np.clip(chance, _GRID[0], _GRID[-2]) - _GRID[0]) / (_GRID[1] - _GRID[0])
        index, part = position.astype(int), position - np.floor(position)
        index = index + len(_GRID) * _regions(self.splits, places) if self.splits else index
        below, above = self.quantiles.ravel()[:-1], self.quantiles.ravel()[1:]
        central, own = (
            (1 - part) * below.take(at) + part * above.take(at)
            for at in (index, index + system * self.quantiles[0].size)
        )
        return central + factor * (own - central)
