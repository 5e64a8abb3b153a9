"""A kernel's own numbers, as a method and a search take them. `kernels.forms` says which those are."""

from typing import Any, NamedTuple

import numpy as np

from dpjax.kernels.families import Kernel
from dpjax.kernels.forms import own_leaves, own_numbers
from dpjax.support.arrays import namespace

REACH = 8.0  # of a coordinate, to either side of 0
_PER_FACTOR, _PER_SIZE = 0.5, 0.25  # what a coordinate of 1 changes: a logarithm, or in units of a leaf's size


def own_key(edge: str) -> str:
    """Under which an edge's own numbers stand beside the log-lengthscales."""
    return f"{edge}, own numbers"


class Coordinates(NamedTuple):
    """Those of a search, which are 0 at the kernel as it is stated.

    A leaf that is positive throughout moves by factors, so that it stays so. Any other moves in units of its own size.
    """

    initial: np.ndarray
    by_factor: np.ndarray
    units: np.ndarray

    @classmethod
    def of(cls, kernel: Kernel) -> "Coordinates":
        leaves = [np.ravel(leaf).astype(float) for leaf in own_leaves(kernel) if np.size(leaf)]
        counts = [len(leaf) for leaf in leaves]
        by_factor = np.repeat([np.all(leaf > 0) for leaf in leaves], counts)
        sizes = np.repeat([np.sqrt(np.mean(leaf**2)) or 1.0 for leaf in leaves], counts)
        return cls(own_numbers(kernel), by_factor, np.where(by_factor, _PER_FACTOR, _PER_SIZE * sizes))

    def numbers(self, point: Any) -> Any:
        xp, change = namespace(point), self.units * point
        return xp.where(self.by_factor, self.initial * xp.exp(self.by_factor * change), self.initial + change)

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """Of each number, by its coordinate."""
        return self.units * np.where(self.by_factor, self.numbers(point), 1.0)
