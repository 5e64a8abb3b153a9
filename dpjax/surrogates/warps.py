"""The coordinates in which a component is taken to be smooth. Products and ratios are linear in logarithms."""

from typing import NamedTuple

import jax
import numpy as np

from dpjax.diagnostics.features import FAR, Standardiser
from dpjax.diagnostics.winsorising import Winsoriser, outlier_winsoriser
from dpjax.support.arrays import Array, namespace
from dpjax.support.compilation import branch

# A logarithm turns into a line at this share of the least value seen, so that it is defined everywhere.
_LINEAR_BELOW = 0.01
_LARGEST_LOGARITHM = np.log(np.finfo(float).max) / 4


class Warp(NamedTuple):
    """Per column, the logarithm or the value itself."""

    knees: Array  # [columns], where the logarithm turns into a line; 0 for a column that stays as it is

    @classmethod
    def of(cls, values: np.ndarray, logarithmic: bool) -> "Warp":
        """Only columns [rows, columns] that are positive throughout can be logarithmic."""
        return cls(logarithmic * _LINEAR_BELOW * np.maximum(values.min(axis=0), 0.0))

    def __call__(self, values: Array) -> np.ndarray:
        xp = namespace(self, values)

        def warped() -> Array:
            ratio = values / xp.where(self.knees > 0, self.knees, 1.0)
            return xp.where(self.knees > 0, xp.log(xp.maximum(ratio, 1.0)) + xp.minimum(ratio - 1, 0.0), values)

        return branch(self.knees.any(), warped, lambda: values)

    def back(self, warped: Array) -> np.ndarray:
        xp = namespace(self, warped)

        def values() -> Array:
            ratio = xp.exp(xp.clip(warped, 0.0, _LARGEST_LOGARITHM)) + xp.minimum(warped, 0.0)
            return xp.where(self.knees > 0, self.knees * ratio, warped)

        return branch(self.knees.any(), values, lambda: warped)

    def derivative(self, values: np.ndarray) -> np.ndarray:
        return 1 / np.where(self.knees > 0, np.maximum(values, self.knees), 1.0)


class Coordinates(NamedTuple):
    """Warped, then standardised. An outlier is drawn in, or it would set the scale."""

    warp: Warp
    winsorise: Winsoriser
    standardise: Standardiser

    @classmethod
    def of(cls, values: np.ndarray, logarithmic: bool) -> "Coordinates":
        warp = Warp.of(values, logarithmic)
        winsorise = outlier_winsoriser(warp(values))
        return cls(warp, winsorise, Standardiser.of(winsorise(warp(values))))

    def __call__(self, values: Array) -> np.ndarray:
        """For values [rows, columns]. They are taken column by column, which is several times as fast."""
        warp, winsorise, standardise = jax.tree.map(lambda per_column: per_column[:, None], tuple(self))
        return standardise(winsorise(warp(values.T))).clip(-FAR, FAR).T


class Located(NamedTuple):
    """Runs, as a Gaussian process takes them."""

    points: np.ndarray  # [runs, padded width]
    feature: np.ndarray  # [runs]: the model's output, standardised
    baseline: np.ndarray  # [runs]: the warped output where the process is 0


class Scaling(NamedTuple):
    """Between a component's own units and those of its process: warped output = baseline + unit × process."""

    inputs: Coordinates
    output: Warp
    of_model: Standardiser
    model_weight: float  # 1, or 0 where the model is not used
    offset: float
    unit: float
    spread: float  # of the warped output

    def modelled(self, model: Array) -> np.ndarray:
        return self.model_weight * self.output(model)

    def locate(self, inputs: Array, model: Array) -> Located:
        """For inputs [runs, padded width], and the model's outputs there."""
        modelled = self.modelled(model)
        return Located(self.inputs(inputs), self.of_model(modelled).clip(-FAR, FAR), modelled + self.offset)

    def value(self, baseline: Array, process: Array | float) -> np.ndarray:
        return self.output.back(baseline + self.unit * process)
