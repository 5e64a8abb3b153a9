"""The Gaussian process behind the misfit models and the SurrModel baseline."""

import warnings
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits


def fit_gaussian_process(inputs: np.ndarray, outputs: np.ndarray) -> Any:
    """A scikit-learn regressor with an RBF kernel of one lengthscale, on standardised inputs [rows, d]."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    def fit(lengthscale: float) -> Any:
        kernel = ConstantKernel(1.0, (1e-2, 1e3)) * RBF(lengthscale, (1e-2, 1e2)) + WhiteKernel(1e-2, (1e-6, 2.0))
        regressor = GaussianProcessRegressor(
            kernel, alpha=1e-10, optimizer="fmin_l_bfgs_b", n_restarts_optimizer=0, normalize_y=True
        )
        return make_pipeline(StandardScaler(), regressor).fit(inputs, outputs)

    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore", ConvergenceWarning)
        fits = [fit(share * np.sqrt(inputs.shape[1])) for share in (0.2, 1.0)]
    return max(fits, key=lambda pipeline: pipeline[-1].log_marginal_likelihood_value_)
