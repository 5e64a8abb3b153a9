"""Real signals keep to their values: a floor, an idle speed, a gear. Added noise does not, unless it is made to."""

from typing import Any, NamedTuple

import numpy as np

_FALSE_ALARMS = 0.05  # per signal


class Values(NamedTuple):
    """Where the fit would have put many bench rows and none lies, the signal does not go."""

    measured: np.ndarray  # sorted
    predicted: np.ndarray  # the quantiles of the fit's values on the bench that correspond to those
    closed: np.ndarray  # [rows + 1], each gap between the measured values, and beyond each end
    slack: np.ndarray  # the deviation of each of those quantiles from one bench to the next

    @classmethod
    def of(cls, measured: np.ndarray, predicted: np.ndarray) -> "Values":
        """`predicted` [copies, rows] are the bench's rows as the fit would give them."""
        measured, rows = np.sort(measured), len(measured)
        expected = np.bincount(np.searchsorted(measured, predicted.ravel()), minlength=rows + 1) / len(predicted)
        quantiles = np.sort(predicted, axis=None)[(np.arange(1, rows + 1) * predicted.size) // (rows + 1)]
        closed = expected > np.log(len(np.unique(measured)) / _FALSE_ALARMS)
        return cls(measured, quantiles, closed, np.std(np.sort(predicted, axis=1), axis=0, ddof=1))

    def like(self, values: np.ndarray, most: Any = np.inf) -> np.ndarray:
        """The measured value of the same rank. Past the outermost, a value keeps at `most` this much of its excess."""
        rank = np.searchsorted((self.predicted[1:] + self.predicted[:-1]) / 2, values)
        excess = values - np.clip(values, self.predicted[0], self.predicted[-1])
        found = self.measured[rank] + np.clip(excess, -most, most)
        return np.maximum(found, 0.0) if self.measured[0] == 0 else found

    def twins(self, values: np.ndarray, furthest: float) -> np.ndarray:
        """As a bench could show them: past its outermost row by no more than its outer rows lie apart."""
        like = self.like(values, np.min(self.measured[[3, -2]] - self.measured[[1, -4]]))
        return np.clip(like, values - furthest, values + furthest)

    def kept(self, values: np.ndarray, calm: np.ndarray, luck: np.ndarray) -> np.ndarray:
        """`calm` are the same values without their noise. Where the curve leaves the bench's values, so does noise.

        The bench's ranks are one sample. `luck` says by how many deviations each system takes them to be off.
        """
        if not self.closed.any():
            return values
        known = (calm >= self.predicted[0]) & (calm <= self.predicted[-1])
        like = self.like(values + luck * np.interp(values, self.predicted, self.slack))
        return np.where(self.closed[np.searchsorted(self.measured, values)] & known, like, values)
