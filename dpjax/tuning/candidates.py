"""What Bayesian optimisation on the unit cube needs, whatever it optimises."""

from collections.abc import Callable

import numpy as np
from sklearn.gaussian_process.kernels import ConstantKernel, Kernel, Matern, WhiteKernel

REFIT_EVERY = 5  # evaluations. Fitting the process's own parameters is most of its cost, and they move slowly
_CANDIDATES = 500
_SPREADS = (0.4, 0.2, 0.08, 0.03, 0.01)


def first_kernel(size: int) -> Kernel:
    """One lengthscale per dimension, starting long as suits many dimensions, and noise for inexact values."""
    matern = Matern(np.full(size, 0.3 * np.sqrt(size)), (0.02, 50.0), nu=2.5)
    return ConstantKernel(1.0, (0.05, 50.0)) * matern + WhiteKernel(1e-3, (1e-6, 0.1))


def best_candidate(
    score: Callable[[np.ndarray], np.ndarray], incumbent: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Where the score of points [points, dimensions] is highest. Batches are far quicker than finite differences."""
    size = len(incumbent)

    def best(candidates: np.ndarray) -> np.ndarray:
        return candidates[np.nan_to_num(score(candidates)).argmax()]

    def around(point: np.ndarray, spread: float) -> np.ndarray:
        moved = rng.random((_CANDIDATES, size)) < rng.uniform(0.2, 1, (_CANDIDATES, 1))
        return np.clip(point + spread * moved * rng.standard_normal((_CANDIDATES, size)), 0, 1)

    point = best(np.vstack([rng.random((2 * _CANDIDATES, size)), around(incumbent, 0.2), around(incumbent, 0.03)]))
    for spread in _SPREADS:
        point = best(np.vstack([point, around(point, spread)]))
    return point
