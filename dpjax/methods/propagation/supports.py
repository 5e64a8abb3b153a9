"""What a component's programs choose weights for: operating points, or groups of them."""

from typing import NamedTuple

import numpy as np

from dpjax.kernels.mmd import Pool
from dpjax.methods.propagation.edge_data import Support


class Weighting(NamedTuple):
    """How one component's bench rows share the weights of its programs."""

    rows: Pool  # for its outputs, which differ between repeats
    points: Pool  # for its inputs, over its operating points
    low_rank: bool

    def on_inputs(self, points: np.ndarray) -> Support:
        return self._support(points, self.points)

    def on_outputs(self, rows: np.ndarray) -> Support:
        return self._support(rows, self.rows)

    def average(self, values: np.ndarray) -> np.ndarray:
        """One value per operating point -> one per weight."""
        return np.bincount(self.points.groups, self.points.shares * values)

    def _support(self, points: np.ndarray, pool: Pool) -> Support:
        alone = np.array_equal(pool.groups, np.arange(len(points)))
        return Support(points, None if alone else pool, self.low_rank)


def weighting(point_of_row: np.ndarray, points: Pool, low_rank: bool) -> Weighting:
    """Repeats share their operating point's part equally."""
    shares = (points.shares / np.bincount(point_of_row))[point_of_row]
    return Weighting(Pool(points.groups[point_of_row], shares, points.count), points, low_rank)
