"""The coordinates in which a component is taken to be smooth. Products and ratios are linear in logarithms."""

from typing import NamedTuple

import numpy as np

from dpjax.evidence.features import Standardiser
from dpjax.evidence.taming import wild_taming

# A logarithm turns into a line at this share of the least value seen, so that it is defined everywhere.
_LINEAR_BELOW = 0.01


class Warp(NamedTuple):
    """Per column, the logarithm or the value itself."""

    knees: np.ndarray  # [columns], where the logarithm turns into a line; 0 for a column that stays as it is

    @classmethod
    def of(cls, values: np.ndarray, logarithmic: bool) -> "Warp":
        """Only columns [rows, columns] that are positive throughout can be logarithmic."""
        return cls(logarithmic * _LINEAR_BELOW * np.maximum(values.min(axis=0), 0.0))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if not self.knees.any():
            return values
        ratio = values / np.where(self.knees > 0, self.knees, 1.0)
        return np.where(self.knees > 0, np.log(np.maximum(ratio, 1.0)) + np.minimum(ratio - 1, 0.0), values)

    def back(self, warped: np.ndarray) -> np.ndarray:
        if not self.knees.any():
            return warped
        largest = np.log(np.finfo(float).max) / 4
        ratio = np.exp(np.clip(warped, 0.0, largest)) + np.minimum(warped, 0.0)
        return np.where(self.knees > 0, self.knees * ratio, warped)

    def slope(self, values: np.ndarray) -> np.ndarray:
        return 1 / np.where(self.knees > 0, np.maximum(values, self.knees), 1.0)


class Coordinates:
    """Warped, then standardised on the rows given. A wild row is drawn in, or it would set the scale."""

    def __init__(self, values: np.ndarray, logarithmic: bool) -> None:
        self.warp = Warp.of(values, logarithmic)
        self._tame = wild_taming(self.warp(values))
        self._standardise = Standardiser(self._tame(self.warp(values)))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self._standardise(self._tame(self.warp(values)))
