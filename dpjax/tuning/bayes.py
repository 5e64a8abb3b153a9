"""Bayesian optimisation, as in the paper, through the `bayesian-optimization` package."""

import warnings

import numpy as np
from threadpoolctl import threadpool_limits

from dpjax.errors import InputError
from dpjax.tuning.search import Finished, Search, Strategy, loss_of

_REFIT_EVERY = 5


def bayesian() -> Strategy:
    try:
        from bayes_opt import BayesianOptimization, acquisition
    except ImportError:
        raise InputError(
            "Bayesian optimisation needs the extra 'bayes'. In the dpjax checkout, run: pip install '.[bayes]'"
        ) from None
    from scipy.stats import qmc
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

    def strategy(search: Search, start: np.ndarray, rng: np.random.Generator) -> None:
        low, width = search.space.lowest, np.maximum(search.space.highest - search.space.lowest, 1e-9)
        names = [f"{index:05d}" for index in range(len(start))]
        optimiser = BayesianOptimization(
            None,
            dict.fromkeys(names, (0.0, 1.0)),
            acquisition.ExpectedImprovement(xi=0.0),
            random_state=int(rng.integers(2**31)),
            verbose=0,
            allow_duplicate_points=True,
        )
        # One lengthscale per dimension, starting long as suits many dimensions, and noise for the inexact solves.
        matern = Matern(np.full(len(start), 0.3 * np.sqrt(len(start))), (0.02, 50.0), nu=2.5)
        kernel = ConstantKernel(1.0, (0.05, 50.0)) * matern + WhiteKernel(1e-3, (1e-6, 0.1))
        optimiser.set_gp_params(kernel=kernel, n_restarts_optimizer=0)

        def observe(unit: np.ndarray) -> None:
            found = search.evaluate(low + width * unit, with_slope=False)
            optimiser.register(
                dict(zip(names, (found.point - low) / width, strict=True)), -loss_of(found.value)
            )

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            observe((start - low) / width)
            for unit in qmc.LatinHypercube(len(start), seed=rng).random(min(2 * len(start) + 2, 10)):
                observe(unit)
            while len(search.evaluations) < search.budget:
                # Fitting the GP's own parameters is most of its cost, and they move slowly.
                refit = len(search.evaluations) % _REFIT_EVERY == 0 or not hasattr(optimiser._gp, "kernel_")
                optimiser.set_gp_params(
                    kernel=getattr(optimiser._gp, "kernel_", kernel),
                    optimizer="fmin_l_bfgs_b" if refit else None,
                )
                with threadpool_limits(1):
                    suggestion = optimiser.acquisition_function.suggest(
                        optimiser._gp,
                        optimiser.space,
                        n_random=2000,
                        n_smart=2,
                        random_state=int(rng.integers(2**31)),
                    )
                observe(np.asarray(suggestion))
        raise Finished("budget")

    return strategy
