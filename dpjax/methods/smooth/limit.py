"""From each plausible system's count of failing rows to F_max."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import betainc, betaincinv


class Limit(NamedTuple):
    """A system's rate is the mean over the field rows, which get Dirichlet weights, with one more row that fails.

    Where each row fails or does not, that is the Beta law of Clopper and Pearson. Where noise decides, each row
    fails only in part, and the law is a narrower one with the right variance.
    """

    worth: float  # the independent rows that the field stands for
    share: float  # of its copies that a failing row typically fails in
    confidence: float

    def of(self, rates: np.ndarray | float, variances: np.ndarray | float = 0.0) -> float:
        """The quantile of the rate over all systems, given each one's estimate and the variance of that.

        The systems are a sample too, so the share of them that lies below is taken one standard error lower.
        """
        counts = np.clip(np.atleast_1d(rates), 0.0, 1 - 1e-12) * self.worth
        spread = (self.share * counts + variances * self.worth**2 + 1) / (counts + 1)
        failing, passing = (counts + 1) / spread, (self.worth - counts) / spread

        def excess(log_rate: float) -> float:
            below = betainc(failing, passing, np.exp(log_rate))
            return np.mean(below) - np.std(below) / np.sqrt(len(below)) - self.confidence

        # A rate near zero with a large variance has a quantile that underflows.
        own = np.maximum(betaincinv(failing, passing, self.confidence), np.finfo(float).tiny)
        low, high = np.log([own.min(), own.max()])
        if excess(high) <= 0 or excess(low) >= 0:
            return float(own.max())
        return float(np.exp(brentq(excess, low, high, xtol=1e-7)))
