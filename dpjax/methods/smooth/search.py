"""Searching a stated field for the likeliest ways in which runs are lost.

A *point* holds the normal scores of the stated inputs and of the noise, so its distance from the origin says how rare
it is. Each searcher is an evolution strategy of its own, whose steps are smooth in the margins. So a rounding error
moves the outcome but little, where resampling or clustering would make it another one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from dpjax.system.distributions import FURTHEST

_ROUNDS, _SEARCHERS = 2, 24
_WIDEST = 3.5  # deviations, of the draws among which a searcher starts. The narrowest has 1
_STARTS, _DRAWS = 400, 96  # per searcher, and per searcher and step
_STEPS = np.geomspace(2.0, 0.5, 10)  # deviations
_AVERAGED = 3  # last steps
_PENALTY, _CHOOSING = 3.0, 1.3  # for passing, and the sharpness of a step's weights, both in deviations
_CLOSER, _CLOSER_DRAWS = np.geomspace(0.3, 3e-4, 7), 24  # steps into a narrow region
_EXPONENT = 80.0  # beyond which no weight matters, and single precision ends


class Judged(NamedTuple):
    """Of points."""

    margins: np.ndarray  # to failure, in a pessimistic system
    outside: np.ndarray  # of a bench, in that system
    lost: np.ndarray  # for either reason, in the central system


Judge = Callable[[np.ndarray], Judged]


class Found(NamedTuple):
    centres: np.ndarray  # [searchers, dimensions]
    arrived: np.ndarray  # [searchers], the share of each one's last draws that had found what it sought
    lost: np.ndarray  # [points, dimensions], all that were met


def log_density(centres: np.ndarray, shares: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Of unit normals around the centres, over that of the standard one."""
    centres, shares, points = (values.astype(np.float32) for values in (centres, shares, points))
    exponents = points @ centres.T - np.sum(centres**2, axis=1) / 2
    ratios = np.exp(exponents.clip(-_EXPONENT, _EXPONENT, out=exponents), out=exponents) @ shares
    return np.log(ratios.astype(float) + np.exp(-_EXPONENT))


def _step(centres: np.ndarray, normals: np.ndarray, margins: np.ndarray) -> np.ndarray:
    """Toward the origin, among the draws [searchers, draws] that fail or come nearest to it."""
    outward = centres / np.maximum(np.linalg.norm(centres, axis=1, keepdims=True), 1.0)
    middle = np.median(margins, axis=1, keepdims=True)
    scale = np.mean(np.abs(margins - middle), axis=1, keepdims=True) + 1e-9
    passing = np.arcsinh((np.maximum(margins, 0.0) - np.maximum(middle, 0.0)) / scale)
    costs = np.einsum("sdk,sk->sd", normals, outward) + _PENALTY * passing
    weights = softmax(-_CHOOSING * costs / (np.std(costs, axis=1, keepdims=True) + 1e-3), axis=1)
    return np.einsum("sd,sdk->sk", weights, normals)


def search(judge: Judge, dimensions: int, rng: np.random.Generator) -> Found:
    """Two searchers in three seek failures, and the third seeks where the benches end."""
    met, centres, arrived = [], np.zeros((0, dimensions)), np.zeros(0)
    leaving, each = np.arange(_SEARCHERS)[:, None] % 3 == 2, np.arange(_SEARCHERS)

    def margins_at(points: np.ndarray) -> np.ndarray:
        flat = np.clip(points, -FURTHEST, FURTHEST).reshape(-1, dimensions)
        margins, outside, lost = judge(flat)
        met.append(flat[lost])
        return np.where(leaving, 1.0 - 1.001 * outside.reshape(points.shape[:2]), margins.reshape(points.shape[:2]))

    for _ in range(_ROUNDS):
        widths = np.geomspace(1, _WIDEST, _SEARCHERS)[:, None, None]
        points = np.clip(widths * rng.standard_normal((_SEARCHERS, _STARTS, dimensions)), -FURTHEST, FURTHEST)
        margins = margins_at(points)
        # Of the failing draws the likeliest, and in a later round the one that the centres so far explain least.
        costs = log_density(centres, arrived + 1e-9, points) if len(centres) else np.sum(points**2, axis=2)
        start = np.where(margins.min(axis=1) < 0, np.where(margins < 0, costs, np.inf).argmin(1), margins.argmin(1))
        best, least = points[each, start], margins[each, start]
        path = [best]
        for size in _STEPS:
            normals = rng.standard_normal((_SEARCHERS, _DRAWS, dimensions))
            margins = margins_at(path[-1][:, None] + size * normals)
            path.append(np.clip(path[-1] + size * _step(path[-1], normals, margins), -FURTHEST, FURTHEST))
        centres = np.vstack([centres, np.mean(path[-_AVERAGED:], axis=0)])
        arrived = np.append(arrived, np.mean(margins < 0, axis=1))
        # A region may be too narrow for those steps. It is enough to meet one of its points.
        for size in _CLOSER:
            points = best[:, None] + size * rng.standard_normal((_SEARCHERS, _CLOSER_DRAWS, dimensions))
            margins = margins_at(points)
            better = margins.min(axis=1) < least
            best, least = (
                np.where(better[:, None], points[each, margins.argmin(1)], best),
                np.minimum(least, margins.min(1)),
            )
    return Found(centres, arrived, np.concatenate(met))
