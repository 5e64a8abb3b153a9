"""Bayesian optimisation, as in the paper, through the `bayesian-optimization` package of the extra `bayes`."""

import contextlib
import io
import warnings
from typing import Any

import numpy as np
from bayes_opt import BayesianOptimization, acquisition
from scipy.stats import qmc

from dpjax.tuning.candidates import REFIT_EVERY, best_candidate, first_kernel
from dpjax.tuning.checkpoint import Evaluation
from dpjax.tuning.search import Finished, Search, loss_of


class _Improvement(acquisition.ExpectedImprovement):
    """Expected improvement on the unit cube, maximised over batches of candidates.

    The package polishes one point at a time by finite differences, which takes seconds per suggestion and
    would make gradient tuning look better than it is.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(xi=0.0)
        self.rng = rng

    def suggest(self, gp: Any, target_space: Any, *_: Any, **__: Any) -> Any:
        refit = len(target_space) % REFIT_EVERY == 0 or not hasattr(gp, "kernel_")
        gp.set_params(kernel=getattr(gp, "kernel_", gp.kernel), optimizer="fmin_l_bfgs_b" if refit else None)
        gp.fit(target_space.params, target_space.target)
        self.y_max, incumbent = target_space.target.max(), target_space.params[target_space.target.argmax()]
        return best_candidate(lambda points: self.base_acq(*gp.predict(points, return_std=True)), incumbent, self.rng)


def bayesian(search: Search, start: np.ndarray, rng: np.random.Generator) -> None:
    """It learns from all that the search has evaluated before."""
    low, width = search.space.lowest, np.maximum(search.space.highest - search.space.lowest, 1e-9)
    names = [f"{index:05d}" for index in range(len(start))]
    bounds, seed = dict.fromkeys(names, (0.0, 1.0)), int(rng.integers(2**31))
    optimiser = BayesianOptimization(
        None, bounds, _Improvement(rng), random_state=seed, verbose=0, allow_duplicate_points=True
    )
    optimiser.set_gp_params(kernel=first_kernel(len(start)), alpha=1e-6, normalize_y=True, n_restarts_optimizer=0)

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
