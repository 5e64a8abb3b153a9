"""Bayesian optimisation of a design, for comparison: constrained expected improvement (Gardner et al., 2014).

The cost is known, so only the guaranteed margin has a Gaussian process.
"""

import warnings

import jax
import numpy as np
from scipy.special import log_ndtr, ndtr
from scipy.stats import qmc
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, DotProduct

from dpjax.design.search import Search, Trial
from dpjax.tuning.candidates import REFIT_EVERY, best_candidate, first_kernel


def _scores(search: Search, mean: np.ndarray, deviation: np.ndarray, costs: np.ndarray, best: Trial) -> np.ndarray:
    """The logarithm of the expected gain: in cost where the margin holds, or else in the margin."""
    if search.by_cost and best.margin >= 0:
        return np.log(np.maximum(best.cost - costs, 1e-300)) + log_ndtr(mean / deviation)
    ahead = (mean - best.margin) / deviation
    return np.log(np.maximum(deviation * (ahead * ndtr(ahead) + np.exp(-(ahead**2) / 2) / np.sqrt(2 * np.pi)), 1e-300))


def bayesian(search: Search, start: np.ndarray, rng: np.random.Generator) -> None:
    """Until the budget ends."""
    low, width, size = search.box.low, np.maximum(search.box.high - search.box.low, 1e-9), len(start)
    first = low + width * qmc.LatinHypercube(size, seed=rng).random(min(2 * size + 2, 10))
    trials = [search.evaluate(point, with_gradient=False) for point in (search.box.clip(start), *first)]
    kernel = first_kernel(size) + ConstantKernel(1.0, (1e-3, 1e2)) * DotProduct(1.0, "fixed")  # a margin has a trend
    cost_of = jax.jit(
        jax.vmap(lambda point: search.cost(search.space.named(search.space.numbers(point))) if search.cost else 0.0)
    )
    while True:
        is_refitted = len(trials) % REFIT_EVERY == 0 or len(trials) == len(first) + 1
        process = GaussianProcessRegressor(
            kernel, alpha=1e-6, normalize_y=True, optimizer="fmin_l_bfgs_b" if is_refitted else None
        )
        margins = [trial.margin for trial in trials]
        with warnings.catch_warnings(action="ignore"):
            kernel = process.fit([(trial.point - low) / width for trial in trials], margins).kernel_
            assert search.best is not None
            best = search.best if search.by_cost else max(trials, key=lambda trial: trial.margin)

            def scores(
                units: np.ndarray, process: GaussianProcessRegressor = process, best: Trial = best
            ) -> np.ndarray:
                mean, deviation = process.predict(units, return_std=True)
                return _scores(search, mean, deviation + 1e-12, np.ravel(cost_of(low + width * units)), best)

            unit = best_candidate(scores, (best.point - low) / width, rng)
        trials.append(search.evaluate(low + width * unit, with_gradient=False))
