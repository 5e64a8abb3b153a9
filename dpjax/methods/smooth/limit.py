"""From each plausible system's count of failing rows to F_max."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import betaincc, betaincinv, expit

from dpjax.support.arrays import Array, namespace
from dpjax.support.compilation import compiled

# The double-exponential rule for an integral from 0 to infinity (Takahasi and Mori, 1974), true to about 1e-9.
_STEPS = np.arange(-3.4, 2.2, 0.1)
_NODES = np.exp(np.pi / 2 * np.sinh(_STEPS))
_WEIGHTS = 0.1 * np.pi / 2 * np.cosh(_STEPS) * _NODES
_LOGITS, _HALVINGS = 30.0, 32  # within which F_max is sought, by bisection
_NONE = 1e-9  # in place of a count of 0, which no Beta distribution has


def beta_distribution(a: Array, b: Array) -> Callable[[Array], Array]:
    """The distribution functions of logit(X), for X ~ Beta(a, b). JAX's `betainc` has no derivative by a or b.

    The density is log-concave, so each tail is one decaying integral.
    """
    mode = jnp.log(a / b)

    def tail(start: Array, side: Array) -> Array:
        share = jax.nn.sigmoid(start)
        length = jax.lax.stop_gradient(1 / (abs(a - (a + b) * share) + jnp.sqrt((a + b) * share * (1 - share))))
        at = start + side * length * _NODES[:, None]
        log_density = a * (at - mode) - (a + b) * (jax.nn.softplus(at) - jax.nn.softplus(mode))
        return length * (_WEIGHTS @ jnp.exp(log_density))

    total = jax.vmap(tail, (None, 0))(mode, jnp.array([-1.0, 1.0])).sum(axis=0)

    def below(logit: Array) -> Array:
        outer = tail(logit, jnp.where(logit > mode, 1.0, -1.0)) / total
        return jnp.where(logit > mode, 1 - outer, outer)

    return below


def _bisected(rising: Callable[[Array], Array], middle: Array) -> Array:
    def halve(count: Array, middle: Array) -> Array:
        return middle - jnp.sign(rising(middle)) * _LOGITS / 2.0 ** (count + 1)

    return jax.lax.fori_loop(0, _HALVINGS, halve, middle)


@compiled
def _quantile_of_mixture(a: Array, b: Array, confidence: Array) -> Array:
    """The systems are a sample too, so the share of them that lies below is taken one standard error lower."""
    below = beta_distribution(a, b)

    def excess(logit: Array) -> Array:
        shares = below(logit)
        return jnp.mean(shares) - jnp.sqrt(jnp.var(shares) / len(shares) + np.finfo(float).tiny ** 0.5) - confidence

    return jax.nn.sigmoid(jax.lax.custom_root(excess, jnp.zeros(()), _bisected, lambda slope, y: y / slope(1.0)))


class Limit(NamedTuple):
    """A system's rate is the mean over the field rows, which get Dirichlet weights, with one more row that fails.

    Where each row fails or does not, that is the Beta distribution of Clopper and Pearson. Where noise decides, each
    row fails only in part, and the distribution is a narrower one with the right variance.
    """

    size: float  # the independent rows that the field stands for
    failing_fraction: float  # of its copies that a failing row typically fails in
    confidence: float

    def _beta(self, rates: Array | float, variances: Array | float, is_upper: bool = True) -> tuple[Array, Array]:
        """For a lower limit, the added row passes."""
        counts = namespace(self, rates).clip(rates, 0.0, 1 - 1e-12) * self.size
        # Row r fails in the fraction p_r. With the added row, the count has the mean Σp + 1 and the variance Σp² + 1,
        # to which that of the estimate adds. Their ratio is 1 for Clopper and Pearson.
        dispersion = (self.failing_fraction * counts + variances * self.size**2 + 1) / (counts + 1)
        if is_upper:
            return (counts + 1) / dispersion, (self.size - counts) / dispersion
        return counts / dispersion + _NONE, (self.size - counts + 1) / dispersion

    def draws(self, rates: np.ndarray, variances: np.ndarray, uniform: np.ndarray, is_upper: bool) -> np.ndarray:
        """Of each system's rate, for uniform numbers [draws, systems]."""
        return betaincinv(*self._beta(rates, variances, is_upper), uniform)

    def lower(self, rates: np.ndarray, variances: np.ndarray) -> float:
        """The counterpart of `over_systems`, which that many systems stay above."""
        a, b = self._beta(rates, variances, is_upper=False)
        low, high = -_LOGITS, _LOGITS
        for _ in range(_HALVINGS):
            above = betaincc(a, b, expit(middle := (low + high) / 2))
            is_held = above.mean() - above.std() / np.sqrt(len(above)) >= self.confidence
            low, high = (middle, high) if is_held else (low, middle)
        return float(expit(low)) if low > -_LOGITS else 0.0

    def of(self, rate: float) -> float:
        """For a single system."""
        return float(betaincinv(*self._beta(rate, 0.0), self.confidence))

    def allows(self, f_max: float) -> float:
        """The inverse of `of`. It is 0 where the rows are too few to prove so little."""
        from scipy.optimize import brentq  # slow to load

        return (
            float(brentq(lambda rate: self.of(rate) - f_max, 0.0, f_max, xtol=1e-6 * f_max))
            if self.of(0.0) < f_max
            else 0.0
        )

    def over_systems(self, rates: Array, variances: Array) -> Array:
        """The quantile of the rate over all systems, given each one's estimate and the variance of that."""
        return _quantile_of_mixture(*self._beta(rates, variances), self.confidence * np.float64(1))
