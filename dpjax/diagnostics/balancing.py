"""Weights that carry one sample onto another: ridge-regularised entropy balancing."""

import numpy as np
from scipy.special import logsumexp, softmax

from dpjax.diagnostics.features import SmoothFeatures, Standardiser, evenly

_LANDMARKS = 96  # about one feature per row of a usual bench
_LENGTHSCALE = 0.7  # standard deviations, times √dimensions: what 100 rows can resolve
_BLOCK = 2_500  # rows whose features are held at once. More would not fit a processor's cache
_USUAL_ROWS = 100
_USUAL_RIDGE = 0.02  # leaves alone a gap in the means that chance explains, and shrinks with that gap
# Each dimension's mean is balanced as well, so that no shift hides among many dimensions.
_LINEAR_WEIGHT = 0.5
_LINEAR_REACH = 4.0  # standard deviations, beyond which a row pulls no harder
_CHANCE = 1.5  # times its mean, which the squared gap between two samples of one distribution stays under mostly
# Newton's method needs about ten steps. It takes full ones below the first decrement, and ends at the second.
_STEPS, _QUADRATIC, _SOLVED, _SHORTEST = 100, 1e-6, 1e-18, 1e-9


def balance(source: np.ndarray, target: np.ndarray, *, samples: int | None = None) -> np.ndarray:
    """The weights on `source` closest to uniform whose feature means come close to those of `target`.

    If `target` stems from this many `samples`, the part of the gap that chance explains is left alone. Chasing
    it would cost effective rows and correct nothing.
    """
    standardise = Standardiser.of(target)
    # Where the target is constant, the source's own spread is the only scale there is.
    scale = np.where(np.ptp(target, axis=0) > 0, standardise.scale, Standardiser.of(source).scale)
    standardise = standardise._replace(scale=scale)
    source, target = standardise(source), standardise(target)
    landmarks = np.concatenate([evenly(source, _LANDMARKS // 2), evenly(target, _LANDMARKS // 2)])
    smooth = SmoothFeatures(landmarks, _LENGTHSCALE * np.sqrt(source.shape[1]))

    def features(points: np.ndarray) -> np.ndarray:
        return np.hstack([smooth(points), _LINEAR_WEIGHT * np.clip(points, -_LINEAR_REACH, _LINEAR_REACH)])

    ridge = _USUAL_RIDGE * np.sqrt(_USUAL_ROWS / min(len(source), len(target)))

    def moments(points: np.ndarray) -> np.ndarray:
        found = features(points)
        return np.append(found.sum(axis=0), 0.0 if samples is None else np.vdot(found, found))

    blocks = np.array_split(target, -(-len(target) // _BLOCK))
    *means, square = np.sum([moments(block) for block in blocks], axis=0) / len(target)
    own, wanted, explained = features(source), np.array(means), 0.0
    gap = wanted - own.mean(axis=0)
    if samples is not None:
        chance = (square - wanted @ wanted) * (1 / len(np.unique(source, axis=0)) + 1 / samples)
        # The square lets a clear shift through almost whole.
        explained = min(_CHANCE * chance / max(gap @ gap, _SOLVED), 1.0) ** 2
        # A large source loses next to nothing by the chase, and weights near the field leave smaller radii.
        explained *= min(_USUAL_ROWS / len(source), 1.0) ** 2
    return _tilt(own - wanted + explained * gap, ridge)


def _tilt(gaps: np.ndarray, ridge: float) -> np.ndarray:
    """softmax(gaps·θ) at the θ that minimises logsumexp(gaps·θ) + ridge‖θ‖²/2, by Newton's method."""

    def loss(tilt: np.ndarray) -> float:
        return logsumexp(gaps @ tilt) + ridge * tilt @ tilt / 2

    tilt = np.zeros(gaps.shape[1])
    for _ in range(_STEPS):
        weights = softmax(gaps @ tilt)
        mean = weights @ gaps
        slope = mean + ridge * tilt
        curvature = (gaps.T * weights) @ gaps - np.outer(mean, mean) + ridge * np.eye(len(tilt))
        step = np.linalg.solve(curvature, slope)
        decrement, length = slope @ step, 1.0
        while decrement > _QUADRATIC and length > _SHORTEST:
            if loss(tilt - length * step) <= loss(tilt) - length * decrement / 4:
                break
            length /= 2
        tilt -= length * step
        if decrement < _SOLVED:
            break
    return softmax(gaps @ tilt)


def effective_rows(weights: np.ndarray) -> float:
    """Kish's effective sample size."""
    return float(1 / np.sum(weights**2))
