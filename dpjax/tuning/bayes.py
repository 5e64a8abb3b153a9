"""Bayesian optimisation, as in the paper, through the `bayesian-optimization` package of the extra `bayes`."""

import contextlib
import io
import warnings
from typing import Any

import numpy as np
from bayes_opt import BayesianOptimization, acquisition
from scipy.stats import qmc
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from dpjax.tuning.checkpoint import Evaluation
from dpjax.tuning.search import Finished, Search, loss_of

_REFIT_EVERY = 5
_CANDIDATES = 500
_SPREADS = (0.4, 0.2, 0.08, 0.03, 0.01)


class _Improvement(acquisition.ExpectedImprovement):
    """Expected improvement on the unit cube, maximised over batches of candidates.

    The package polishes one point at a time by finite differences, which takes seconds per suggestion and
    would make gradient tuning look better than it is.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(xi=0.0)
        self.rng = rng

    def suggest(self, gp: Any, target_space: Any, *_: Any, **__: Any) -> Any:
        # Fitting the GP's own parameters is most of its cost, and they move slowly.
        refit = len(target_space) % _REFIT_EVERY == 0 or not hasattr(gp, "kernel_")
        gp.set_params(kernel=getattr(gp, "kernel_", gp.kernel), optimizer="fmin_l_bfgs_b" if refit else None)
        gp.fit(target_space.params, target_space.target)
        self.y_max, size = target_space.target.max(), target_space.dim

        def best(candidates: np.ndarray) -> np.ndarray:
            return candidates[np.nan_to_num(self.base_acq(*gp.predict(candidates, return_std=True))).argmax()]

        def around(point: np.ndarray, spread: float) -> np.ndarray:
            moved = self.rng.random((_CANDIDATES, size)) < self.rng.uniform(0.2, 1, (_CANDIDATES, 1))
            return np.clip(point + spread * moved * self.rng.standard_normal((_CANDIDATES, size)), 0, 1)

        incumbent = target_space.params[target_space.target.argmax()]
        point = best(
            np.vstack([self.rng.random((2 * _CANDIDATES, size)), around(incumbent, 0.2), around(incumbent, 0.03)])
        )
        for spread in _SPREADS:
            point = best(np.vstack([point, around(point, spread)]))
        return point


def bayesian(search: Search, start: np.ndarray, rng: np.random.Generator) -> None:
    """It learns from all that the search has evaluated before."""
    low, width = search.space.lowest, np.maximum(search.space.highest - search.space.lowest, 1e-9)
    names = [f"{index:05d}" for index in range(len(start))]
    bounds, seed = dict.fromkeys(names, (0.0, 1.0)), int(rng.integers(2**31))
    optimiser = BayesianOptimization(
        None, bounds, _Improvement(rng), random_state=seed, verbose=0, allow_duplicate_points=True
    )
    # One lengthscale per dimension, starting long as suits many dimensions, and noise for the inexact solves.
    matern = Matern(np.full(len(start), 0.3 * np.sqrt(len(start))), (0.02, 50.0), nu=2.5)
    kernel = ConstantKernel(1.0, (0.05, 50.0)) * matern + WhiteKernel(1e-3, (1e-6, 0.1))
    optimiser.set_gp_params(kernel=kernel, alpha=1e-6, normalize_y=True, n_restarts_optimizer=0)

    def register(found: Evaluation) -> None:
        # The package announces a repeated point on standard output, which belongs to the result.
        with contextlib.redirect_stdout(io.StringIO()):
            optimiser.register(dict(zip(names, (found.point - low) / width, strict=True)), -loss_of(found.value))

    def observe(unit: np.ndarray) -> None:
        register(search.evaluate(low + width * unit, with_gradient=False))

    for known in search.evaluations or [search.evaluate(start, with_gradient=False)]:
        register(known)
    for unit in qmc.LatinHypercube(len(start), seed=rng).random(min(2 * len(start) + 2, 10)):
        observe(unit)
    while len(search.evaluations) < search.budget:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            suggestion = optimiser.suggest()
        observe(np.array([suggestion[name] for name in names]))
    raise Finished("budget")
