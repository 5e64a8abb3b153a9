"""Real signals keep to their values: a floor, an idle speed, a gear. Added noise does not, unless it is made to."""

import numpy as np

from dpjax.support.arrays import Array, namespace, pytree, static

_FALSE_ALARMS = 0.05  # per signal
_OUTER_ROWS = 3  # whose span says how far past them the next row may lie


@pytree
class Support:
    """A quantile mapping, from the values that the fit gives on its bench to the measured ones."""

    has_gaps: bool = static()  # the fit would have put many bench rows where none lies. The signal does not go there
    measured: np.ndarray  # sorted
    predicted: np.ndarray  # the quantiles of the fit's values that correspond to those
    is_gap: np.ndarray  # [rows + 1], between the measured values, and past each end
    slack: np.ndarray  # the deviation of each of those quantiles from one bench to the next
    overhang: float  # past the outermost row, that another bench could show

    @classmethod
    def of(cls, measured: np.ndarray, predicted: np.ndarray) -> "Support":
        """`predicted` [copies, rows] are the bench's rows as the fit would give them."""
        measured, rows = np.sort(measured), len(measured)
        expected = np.bincount(np.searchsorted(measured, predicted.ravel()), minlength=rows + 1) / len(predicted)
        quantiles = np.sort(predicted, axis=None)[(np.arange(1, rows + 1) * predicted.size) // (rows + 1)]
        is_gap = expected > np.log(len(np.unique(measured)) / _FALSE_ALARMS)
        # The outermost row is left out, as it may be an outlier.
        overhang = min(np.ptp(side[1 : _OUTER_ROWS + 1]) for side in (measured, measured[::-1]))
        slack = np.std(np.sort(predicted, axis=1), axis=0, ddof=1)
        return cls(bool(is_gap.any()), measured, quantiles, is_gap, slack, overhang)

    def mapped(self, values: Array, overhang: float = np.inf) -> Array:
        """The measured value of the same rank. Past the outermost, a value keeps at most this much of its excess."""
        xp = namespace(self, values)
        rank = xp.searchsorted((self.predicted[1:] + self.predicted[:-1]) / 2, values)
        excess = values - xp.clip(values, self.predicted[0], self.predicted[-1])
        mapped = xp.take(self.measured, rank) + xp.clip(excess, -overhang, overhang)
        return xp.where(self.measured[0] == 0, xp.maximum(mapped, 0.0), mapped)

    def kept_to(self, values: Array, noiseless: Array, normal: Array) -> Array:
        """With those in a gap mapped. But where the fit itself leaves the bench's values, so may its noise.

        The bench's ranks are one sample. `normal` says by how many deviations each system takes them to be off.
        """
        xp = namespace(self, values, normal)
        is_known = (noiseless >= self.predicted[0]) & (noiseless <= self.predicted[-1])
        mapped = self.mapped(values + normal * xp.interp(values, self.predicted, self.slack))
        return xp.where(xp.take(self.is_gap, xp.searchsorted(self.measured, values)) & is_known, mapped, values)
