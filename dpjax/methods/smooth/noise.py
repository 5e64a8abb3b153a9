"""The noise of one output, in units of its fitted deviation: heavy-tailed, and no lighter than its residuals."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

# V rows show nothing of a tail beyond 1/V. Student's t with these degrees of freedom stands in for it.
DEGREES = 5
_SHOULDERS = (0.95, 0.985)  # the furthest quantiles that 100 residuals still show
_UNIT_VARIANCE = np.sqrt((DEGREES - 2) / DEGREES)
_GAUSSIAN_KURTOSIS = 3.0


def quantile(level: float) -> float:
    return float(_UNIT_VARIANCE * stdtrit(DEGREES, level))


def draw(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return _UNIT_VARIANCE * rng.standard_t(DEGREES, shape)


class Noise(NamedTuple):
    below: float  # stretches of the two tails, for skewed noise
    above: float
    error: float  # the relative standard error of the deviation

    @classmethod
    def of(cls, scores: np.ndarray, rows: float) -> "Noise":
        """From standardised residuals that are worth this many independent ones."""
        tails = np.max(
            [np.quantile(scores, [1 - each, each]) * [-1, 1] / quantile(each) for each in _SHOULDERS], axis=0
        )
        kurtosis = max(np.mean(scores**4) / max(np.mean(scores**2) ** 2, np.finfo(float).tiny), _GAUSSIAN_KURTOSIS)
        below, above = np.maximum(tails, 1.0)
        # A tail that had to be stretched rests on a few rows, and half of the stretch may be missing.
        return cls(below, above, float(np.hypot(np.sqrt((kurtosis - 1) / (4 * rows)), (max(below, above) - 1) / 2)))

    def shaped(self, draws: np.ndarray) -> np.ndarray:
        return draws * np.where(draws > 0, self.above, self.below)
