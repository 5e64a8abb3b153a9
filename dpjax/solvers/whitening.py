"""The change of variables A = T X Tᵀ in which ADMM iterates."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Whitening(NamedTuple):
    """T = basis · spectrum^(−1/2), from the eigenvectors and eigenvalues of a metric.

    A basis may span only a part of the space. X is then the part of A that lies within it.
    """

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

    def completed(self, matrix: Array, whole: Array) -> Array:
        """`outward(matrix)`, with all that the basis does not span taken from `whole`."""
        if self.basis.shape[0] == self.basis.shape[1]:
            return self.outward(matrix)
        return whole + self.outward(matrix - self.inward(whole, -1))

    def inverse(self, semidefinite: Array, entrywise: Array) -> Array:
        """Entry by entry, the inverse of X -> semidefinite · X + entrywise · inward(outward(X))."""
        return 1 / (semidefinite + entrywise / jnp.outer(self.spectrum, self.spectrum))
