"""The change of variables A = T X Tᵀ in which ADMM iterates."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Whitening(NamedTuple):
    """T = basis · spectrum^(−1/2), from the eigenvectors and eigenvalues of a metric."""

    basis: Array
    spectrum: Array

    def outward(self, matrix: Array, power: int = 1) -> Array:
        """T M Tᵀ, or with power −1 the same for T⁻ᵀ."""
        transform = self.basis * self.spectrum ** (-power / 2)
        return transform @ matrix @ transform.T

    def inward(self, matrix: Array, power: int = 1) -> Array:
        """Tᵀ M T, or with power −1 the same for T⁻ᵀ."""
        transform = self.basis * self.spectrum ** (-power / 2)
        return transform.T @ matrix @ transform

    def inverse(self, semidefinite: Array, entrywise: Array) -> Array:
        """Entry by entry, the inverse of X -> semidefinite · X + entrywise · inward(outward(X))."""
        return 1 / (semidefinite + entrywise / jnp.outer(self.spectrum, self.spectrum))
